//! Composes a shader with its imports and defs into naga's IR, by Bevy's own cache. No other file knows how.

use std::sync::{Arc, Mutex};

use bevy::{
    prelude::*,
    render::render_resource::{DownlevelFlags, WgpuFeatures},
    shader::{ShaderCache, ShaderCacheError, ShaderCacheSource, ShaderDefVal, ValidateShader},
};

use crate::{locking::lock, shader::CompileError};

/// So many that Bevy's shaders keep their lights in storage buffers.
const STORAGE_BUFFER_BINDINGS: u32 = 16;

#[derive(Clone)]
pub enum VariantError {
    /// The shader or an import has not loaded.
    NotLoaded,
    Compile(CompileError),
}

/// The main thread only notes edits. They are applied by whoever composes next.
pub struct ShaderComposer {
    pending_edits: Mutex<Vec<(AssetId<Shader>, Option<Shader>)>>,
    cache: Mutex<ShaderCache<naga::Module, ()>>,
}

fn load_module(_: &(), source: ShaderCacheSource, _: &ValidateShader) -> Result<naga::Module, ShaderCacheError> {
    match source {
        ShaderCacheSource::Naga(module) => Ok(module),
        ShaderCacheSource::Wgsl(text) => naga::front::wgsl::parse_str(&text).map_err(|error| error.to_string()),
        ShaderCacheSource::SpirV(_) => Err("it is SPIR-V".into()),
    }
    .map_err(ShaderCacheError::CreateShaderModule)
}

impl ShaderComposer {
    pub fn new(shaders: &Assets<Shader>) -> Self {
        Self {
            pending_edits: Mutex::new(shaders.iter().map(|(id, shader)| (id, Some(shader.clone()))).collect()),
            cache: Mutex::new(ShaderCache::new((), WgpuFeatures::all(), DownlevelFlags::all(), load_module)),
        }
    }

    pub fn queue_edit(&self, id: AssetId<Shader>, shader: Option<&Shader>) {
        lock(&self.pending_edits).push((id, shader.cloned()));
    }

    pub fn compose(&self, id: AssetId<Shader>, defs: &[ShaderDefVal]) -> Result<Arc<naga::Module>, VariantError> {
        let mut cache = lock(&self.cache);
        let edits = std::mem::take(&mut *lock(&self.pending_edits));
        for (id, shader) in edits {
            match shader {
                Some(mut shader) => {
                    shader
                        .shader_defs
                        .push(ShaderDefVal::UInt("AVAILABLE_STORAGE_BUFFER_BINDINGS".into(), STORAGE_BUFFER_BINDINGS));
                    cache.set_shader(id, shader)
                }
                None => cache.remove(id),
            };
        }
        cache.get(0, id, defs).map_err(|error| match error {
            ShaderCacheError::ShaderNotLoaded(_) | ShaderCacheError::ShaderImportNotYetAvailable => {
                VariantError::NotLoaded
            }
            ShaderCacheError::ProcessShaderError(error) => VariantError::Compile(format!(
                "it does not compile:\n{}",
                error.emit_to_string(&cache.composer).trim_end()
            )),
            ShaderCacheError::CreateShaderModule(fault) => VariantError::Compile(fault),
        })
    }
}
