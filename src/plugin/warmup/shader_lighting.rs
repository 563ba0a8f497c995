//! Tells from a custom material's shaders whether it can show a point or spot light.
//!
//! A custom material may ignore shadows, so every light that reaches it must be kept. But many read no light at all, and
//! a sky dome reaches every light. A shader gets at the lights through one binding, which it or a module that it imports
//! must name. This looks for that name in the text, so an `#ifdef` or a comment only errs towards keeping a light.

use bevy::{
    platform::collections::{HashMap, HashSet},
    prelude::*,
    shader::{ShaderImport, Source},
};

use super::state::PipelineWarmup;
use crate::bevy_compat::culling::light_binding::{
    LOCAL_LIGHTS_BINDING, VIEW_BINDINGS_MODULE, is_bevys_module, may_be_view_group,
};

/// Gives each group of meshes its answer. It runs before culling, so an edited shader counts in the frame that draws it.
pub(super) fn find_unlit_groups(
    mut warmup: ResMut<PipelineWarmup>,
    mut answers: Local<HashMap<AssetId<Shader>, bool>>,
    mut events: If<MessageReader<AssetEvent<Shader>>>,
    shaders: If<Res<Assets<Shader>>>,
) {
    // Any shader may be a module that others import.
    if events.read().count() > 0 {
        answers.clear();
    }
    for group in &mut warmup.groups {
        let mut may_read = |&shader| *answers.entry(shader).or_insert_with(|| may_read_local_lights(shader, &shaders));
        // A deferred mesh is lit by a later pass, whatever its own shaders do.
        group.is_unlit = !group.is_deferred && !group.shaders.is_empty() && !group.shaders.iter().any(&mut may_read);
    }
}

/// Searches a shader and all that it imports.
fn may_read_local_lights(root: AssetId<Shader>, shaders: &Assets<Shader>) -> bool {
    let Some(root) = shaders.get(root) else { return true };
    let mut pending = vec![root];
    let mut visited = HashSet::<&ShaderImport>::default();
    while let Some(shader) = pending.pop() {
        if names_local_lights(shader) {
            return true;
        }
        // A module that is not loaded is not compiled in either.
        for import in shader.imports.iter().filter(|&import| visited.insert(import)) {
            pending.extend(shaders.iter().map(|(_, module)| module).filter(|module| module.import_path == *import));
        }
    }
    false
}

fn names_local_lights(shader: &Shader) -> bool {
    let Source::Wgsl(text) = &shader.source else { return true };
    let module = shader.import_path.module_name();
    // That module only declares the binding.
    if *module == VIEW_BINDINGS_MODULE {
        return false;
    }
    // A game could declare the same binding under a name of its own.
    let declares_view_binding = !is_bevys_module(&module) && text.split("@group").skip(1).any(may_be_view_group);
    text.contains(LOCAL_LIGHTS_BINDING) || declares_view_binding || !shader.additional_imports.is_empty()
}
