//! Composes a shader with its imports and defs into naga's IR, with Bevy's own shader cache. No other file uses that
//! cache, so a change of Bevy's shader language is met here.

use std::sync::{Arc, Mutex};

use bevy::{
    prelude::*,
    render::render_resource::{DownlevelFlags, WgpuFeatures},
    shader::{ShaderCache, ShaderCacheError, ShaderCacheSource, ShaderDefVal, ValidateShader},
};

use crate::{
    bevy_compat::shaders::materials::{STORAGE_BUFFER_BINDINGS, STORAGE_BUFFER_BINDINGS_DEF},
    locking::lock,
    shader::CompileError,
};

/// The cache notes which pipelines use each shader. We make no use of that, so all have this id.
const PIPELINE_ID: usize = 0;

/// Why a variant has no programs.
#[derive(Clone)]
pub enum VariantError {
    /// The shader or one of its imports has not loaded, but may yet.
    NotLoaded,
    Compile(CompileError),
}

/// A change to a shader asset.
struct ShaderEdit {
    id: AssetId<Shader>,
    /// `None` if it was removed.
    shader: Option<Shader>,
}

/// Composes shaders on any thread.
///
/// The main thread only queues edits, so that it does not wait for the cache. Whichever thread composes next applies
/// them.
pub struct ShaderComposer {
    pending_edits: Mutex<Vec<ShaderEdit>>,
    cache: Mutex<ShaderCache<naga::Module, ()>>,
}

impl ShaderComposer {
    /// Begins with the shaders that have loaded so far.
    pub fn new(shaders: &Assets<Shader>) -> Self {
        let loaded = shaders.iter().map(|(id, shader)| ShaderEdit { id, shader: Some(shader.clone()) });
        Self {
            pending_edits: Mutex::new(loaded.collect()),
            // Every feature is claimed, so that it is left to our compiler to say what cannot run.
            cache: Mutex::new(ShaderCache::new((), WgpuFeatures::all(), DownlevelFlags::all(), load_module)),
        }
    }

    /// Notes that a shader was added or changed, or with `None` that it was removed.
    pub fn queue_edit(&self, id: AssetId<Shader>, shader: Option<&Shader>) {
        lock(&self.pending_edits).push(ShaderEdit { id, shader: shader.cloned() });
    }

    /// Resolves a shader's imports and directives, and parses it.
    pub fn compose(&self, id: AssetId<Shader>, defs: &[ShaderDefVal]) -> Result<Arc<naga::Module>, VariantError> {
        // The edits are applied under the cache's lock, so that two threads cannot apply them out of order.
        let mut cache = lock(&self.cache);
        self.apply_edits(&mut cache);

        cache.get(PIPELINE_ID, id, defs).map_err(|error| match error {
            ShaderCacheError::ShaderNotLoaded(_) | ShaderCacheError::ShaderImportNotYetAvailable => {
                VariantError::NotLoaded
            }
            ShaderCacheError::ProcessShaderError(error) => {
                // The composer has the sources, from which the report quotes the faulty lines.
                let report = error.emit_to_string(&cache.composer);
                VariantError::Compile(format!("it does not compile:\n{}", report.trim_end()))
            }
            ShaderCacheError::CreateShaderModule(reason) => VariantError::Compile(reason),
        })
    }

    fn apply_edits(&self, cache: &mut ShaderCache<naga::Module, ()>) {
        // The queue is locked only for this swap, so the main thread never waits for the work below.
        let edits = std::mem::take(&mut *lock(&self.pending_edits));
        for ShaderEdit { id, shader } in edits {
            if let Some(mut shader) = shader {
                // Bevy's pipeline cache gives every shader this def.
                let def = ShaderDefVal::UInt(STORAGE_BUFFER_BINDINGS_DEF.into(), STORAGE_BUFFER_BINDINGS);
                shader.shader_defs.push(def);
                cache.set_shader(id, shader);
            } else {
                cache.remove(id);
            }
        }
    }
}

/// Stands where Bevy's renderer would make a GPU's shader module.
fn load_module(_: &(), source: ShaderCacheSource, _: &ValidateShader) -> Result<naga::Module, ShaderCacheError> {
    let module = match source {
        ShaderCacheSource::Naga(module) => Ok(module),
        ShaderCacheSource::Wgsl(text) => naga::front::wgsl::parse_str(&text).map_err(|error| error.to_string()),
        ShaderCacheSource::SpirV(_) => Err("it is SPIR-V".into()),
    };
    module.map_err(ShaderCacheError::CreateShaderModule)
}
