//! Works round a fault of lavapipe that makes Bevy's own `OcclusionCulling` drop visible meshes.
//!
//! Asked for a texture's size at a mip level that differs between invocations, lavapipe answers for the first of a
//! batch. Bevy then reads the wrong part of its depth pyramid. Which meshes are lost depends on their neighbours in the
//! list, so culling some changes it. The same size is worked out from that of the first level instead.

use bevy::{asset::AssetEventSystems, prelude::*, render::renderer::RenderAdapterInfo, shader::Source};

use crate::bevy_compat::culling::render_world::{OCCLUSION_SHADER_PATH, ORIGINAL_MIP_SIZE, PATCHED_MIP_SIZE};

/// Lavapipe names its adapter after the rasteriser that it runs on.
const ADAPTER_NAME: &str = "llvmpipe";

pub(super) fn build(app: &mut App) {
    let adapter = app.world().get_resource::<RenderAdapterInfo>();
    if adapter.is_some_and(|adapter| adapter.name.contains(ADAPTER_NAME)) {
        app.add_systems(PostUpdate, patch_shader.after(AssetEventSystems));
    }
}

/// Edits the shader's source whenever it is loaded, before the render world extracts it.
fn patch_shader(mut events: MessageReader<AssetEvent<Shader>>, mut shaders: ResMut<Assets<Shader>>) {
    for event in events.read() {
        let (AssetEvent::Added { id } | AssetEvent::Modified { id }) = *event else { continue };
        // The edit is untracked, since the render world is about to take the shader anyway.
        let Some(shader) = shaders.get_mut_untracked(id) else { continue };

        // On Windows the path has backslashes.
        let is_occlusion_shader = shader.path.replace('\\', "/").ends_with(OCCLUSION_SHADER_PATH);
        if is_occlusion_shader && let Source::Wgsl(source) = &mut shader.source {
            *source = source.replace(ORIGINAL_MIP_SIZE, PATCHED_MIP_SIZE).into();
        }
    }
}
