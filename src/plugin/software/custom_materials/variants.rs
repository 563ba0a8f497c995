//! Compiles each material's shaders for each kind of mesh and view, in the background, and again when one is edited.

use std::{
    any::TypeId,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, LazyLock},
};

use bevy::{
    asset::LoadState,
    ecs::system::SystemParam,
    material::key::ErasedMaterialKey,
    mesh::MeshVertexBufferLayoutRef,
    platform::collections::HashMap,
    prelude::*,
    render::{gpu_readback::Readback, view::screenshot::Screenshot},
    tasks::AsyncComputeTaskPool,
    window::RawHandleWrapper,
};

use super::{
    composer::{ShaderComposer, VariantError},
    draw_state::DrawState,
    material::{CustomMaterial, MeshViewKey},
};
use crate::shader::{CompileError, CompileOptions, MaterialDomain, ShaderEntryPoint, ShaderPipeline, link};

/// Where a `StandardMaterial`'s uniform has its flags. Knowing them leaves out the maps that it does not have.
const FLAGS_WORD_INDEX: u32 = 40;
/// An import that is still missing after this many frames in which no shader has loaded is reported.
const IMPORT_TIMEOUT_FRAMES: u32 = 300;

type CompileResult = Result<Arc<ShaderPipeline>, VariantError>;
type CompileJob = Arc<LazyLock<CompileResult, Box<dyn FnOnce() -> CompileResult + Send>>>;

#[derive(PartialEq, Eq, Hash)]
struct VariantKey {
    domain: MaterialDomain,
    material: (TypeId, ErasedMaterialKey),
    flags: Option<u32>,
    view: MeshViewKey,
    layout: MeshVertexBufferLayoutRef,
}

struct ShaderVariant {
    draw_state: Result<Arc<DrawState>, CompileError>,
    /// `None` once a shader has changed.
    job: Option<CompileJob>,
    /// It is drawn with while an edit compiles.
    last_compiled: Option<Arc<ShaderPipeline>>,
}

pub enum CompileStatus {
    Ready(Arc<ShaderPipeline>),
    Compiling,
    /// What cannot be drawn, and why.
    Failed(String),
}

#[derive(Default)]
pub struct VariantCache {
    /// Games with no custom material never make one.
    composer: Option<Arc<ShaderComposer>>,
    variants: HashMap<VariantKey, ShaderVariant>,
    frames_since_shader_event: u32,
}

#[derive(SystemParam)]
pub struct ShaderVariants<'w, 's> {
    shaders: Res<'w, Assets<Shader>>,
    events: MessageReader<'w, 's, AssetEvent<Shader>>,
    asset_server: Res<'w, AssetServer>,
    captures: Query<'w, 's, (), Or<(With<Screenshot>, With<Readback>)>>,
    windows: Query<'w, 's, (), With<RawHandleWrapper>>,
    cache: Local<'s, VariantCache>,
}

impl ShaderVariants<'_, '_> {
    pub fn refresh(&mut self) {
        let VariantCache { composer, variants, frames_since_shader_event: quiet_frames } = &mut *self.cache;
        *quiet_frames = quiet_frames.saturating_add(1);
        for event in self.events.read() {
            let (AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id }) = *event else {
                continue;
            };
            composer.iter().for_each(|composer| composer.queue_edit(id, self.shaders.get(id)));
            *quiet_frames = 0;
            for ShaderVariant { job, .. } in variants.values_mut() {
                // A new shader can only mend one that lacked it.
                job.take_if(|job| !event.is_added(id) || !matches!(LazyLock::get(job), Some(Ok(_))));
            }
        }
    }

    /// The state is known at once, unless the material refuses the mesh.
    pub fn get_or_compile(
        &mut self,
        material: &CustomMaterial,
        view: MeshViewKey,
        layout: &MeshVertexBufferLayoutRef,
    ) -> (Option<Arc<DrawState>>, CompileStatus) {
        let VariantCache { composer, variants, frames_since_shader_event: quiet_frames } = &mut *self.cache;
        let flags = material.base_uniform_words().and_then(|words| words.get(FLAGS_WORD_INDEX as usize).copied());
        let variant = variants
            .entry(VariantKey {
                domain: material.domain,
                material: material.pipeline_key.clone(),
                flags,
                view,
                layout: layout.clone(),
            })
            .or_insert_with(|| {
                let state = (material.specialize)(view, layout).map(|descriptor| Arc::new(DrawState::new(descriptor)));
                ShaderVariant { draw_state: state, job: None, last_compiled: None }
            });
        let state = match &variant.draw_state {
            Ok(state) => state,
            Err(fault) => {
                return (
                    None,
                    CompileStatus::Failed(format!("the material {} on one of its meshes ({fault})", material.name)),
                );
            }
        };
        let own_vertex_shader = Some(&state.descriptor.vertex.shader)
            .filter(|shader| Some(shader.id()) != material.properties.default_vertex_shader);
        let job = variant.job.get_or_insert_with(|| {
            let composer = composer.get_or_insert_with(|| Arc::new(ShaderComposer::new(&self.shaders))).clone();
            let setting = CompileOptions {
                domain: material.domain,
                lighting_features: state.lighting_features(),
                specialization_constant: flags.map(|flags| (FLAGS_WORD_INDEX, flags)),
            };
            spawn_compile_job(composer, state.clone(), own_vertex_shader.is_some(), setting)
        });

        // A window goes on without it, but a picture that is kept must be complete.
        let must_wait = self.windows.is_empty() || !self.captures.is_empty();
        let shaders =
            || own_vertex_shader.into_iter().chain(state.descriptor.fragment.iter().map(|fragment| &fragment.shader));
        let has_failed = |shader: &Handle<Shader>| matches!(self.asset_server.load_state(shader), LoadState::Failed(_));
        let fault = match if must_wait { Some(LazyLock::force(job)) } else { LazyLock::get(job) } {
            Some(Ok(pipeline)) => {
                return (
                    Some(state.clone()),
                    CompileStatus::Ready(variant.last_compiled.insert(pipeline.clone()).clone()),
                );
            }
            Some(Err(VariantError::Compile(fault))) => fault,
            Some(_) if shaders().any(has_failed) => "it did not load",
            Some(_) if *quiet_frames > IMPORT_TIMEOUT_FRAMES => "it or one of its imports has not loaded",
            _ => {
                return (
                    Some(state.clone()),
                    variant.last_compiled.clone().map_or(CompileStatus::Compiling, CompileStatus::Ready),
                );
            }
        };
        let mut paths: Vec<_> = shaders()
            .map(|shader| self.shaders.get(shader).map_or_else(|| path_of(shader), |own| own.path.clone()))
            .collect();
        paths.dedup();
        let what = format!("the material {} with the shader {} ({fault})", material.name, paths.join(" and "));
        (Some(state.clone()), CompileStatus::Failed(what))
    }
}

fn path_of(shader: &Handle<Shader>) -> String {
    shader.path().map_or_else(|| shader.id().to_string(), ToString::to_string)
}

fn spawn_compile_job(
    composer: Arc<ShaderComposer>,
    state: Arc<DrawState>,
    has_vertex_shader: bool,
    setting: CompileOptions,
) -> CompileJob {
    let work = move || {
        let work = AssertUnwindSafe(|| compile(&composer, &state, has_vertex_shader, setting));
        catch_unwind(work).unwrap_or_else(|_| Err(VariantError::Compile("compiling it panicked".into())))
    };
    let job: CompileJob = Arc::new(LazyLock::new(Box::new(work)));
    let wanted = Arc::downgrade(&job);
    if let Some(pool) = AsyncComputeTaskPool::try_get() {
        pool.spawn(async move { _ = wanted.upgrade().inspect(|job| _ = LazyLock::force(job)) }).detach();
    }
    job
}

fn compile(
    composer: &ShaderComposer,
    state: &DrawState,
    has_vertex_shader: bool,
    setting: CompileOptions,
) -> CompileResult {
    let (vertex, fragment) = (&state.descriptor.vertex, state.descriptor.fragment.as_ref());
    let fragment = fragment.ok_or_else(|| VariantError::Compile("it has no fragment shader".into()))?;
    let vertex_module =
        has_vertex_shader.then(|| composer.compose(vertex.shader.id(), &vertex.shader_defs)).transpose()?;
    let module = &*composer.compose(fragment.shader.id(), &fragment.shader_defs)?;
    let vertex =
        vertex_module.as_deref().map(|module| ShaderEntryPoint { module, name: vertex.entry_point.as_deref() });
    let fragment = ShaderEntryPoint { module, name: fragment.entry_point.as_deref() };
    link(vertex, fragment, setting, !state.alpha.is_blended()).map(Arc::new).map_err(VariantError::Compile)
}
