//! Compiles each material's shaders for each kind of mesh and view, in the background, and again when one is edited.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, LazyLock},
};

use bevy::{
    asset::LoadState,
    ecs::system::SystemParam,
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
    material::{CustomMaterial, MaterialKey, MeshViewKey},
};
use crate::{
    bevy_compat::shaders::{bindings::STANDARD_UNIFORM_BINDING, layouts::StandardMaterialLayout},
    shader::{
        CompileError, CompileOptions, MaterialDomain, ShaderEntryPoint, ShaderPipeline, SpecializationConstant, link,
    },
};

/// An import that is still missing after this many frames in which no shader has loaded is reported.
const IMPORT_TIMEOUT_FRAMES: u32 = 300;

type CompileResult = Result<Arc<ShaderPipeline>, VariantError>;
/// A compilation that runs once, on whichever thread forces it first: a background task, or a frame that must wait.
type CompileJob = Arc<LazyLock<CompileResult, Box<dyn FnOnce() -> CompileResult + Send>>>;

/// All that a variant's programs depend on, besides the text of its shaders.
#[derive(PartialEq, Eq, Hash)]
struct VariantKey {
    domain: MaterialDomain,
    material: MaterialKey,
    /// The flags of the `StandardMaterial` that it extends. Compiling for them leaves out the maps that it lacks.
    base_flags: Option<u32>,
    view: MeshViewKey,
    layout: MeshVertexBufferLayoutRef,
}

/// One entry of the cache.
struct ShaderVariant {
    /// An error if the material refuses the mesh.
    draw_state: Result<Arc<DrawState>, CompileError>,
    /// `None` until it is first needed, and again once a shader has changed.
    job: Option<CompileJob>,
    /// The last programs that compiled, which are used while an edit compiles.
    last_compiled: Option<Arc<ShaderPipeline>>,
}

/// How far a variant's shaders are.
pub enum CompileStatus {
    Ready(Arc<ShaderPipeline>),
    Compiling,
    /// Says what cannot be drawn and why, in words for a warning.
    Failed(String),
}

/// What is known of a variant in this frame.
pub struct VariantStatus {
    /// It is known before the shaders compile. `None` if the material refuses the mesh.
    pub draw_state: Option<Arc<DrawState>>,
    pub shaders: CompileStatus,
}

/// Every variant that has been asked for.
#[derive(Default)]
pub struct VariantCache {
    /// It copies every shader, so it is not made until a custom material is drawn.
    composer: Option<Arc<ShaderComposer>>,
    variants: HashMap<VariantKey, ShaderVariant>,
    frames_since_shader_event: u32,
}

/// The cache of variants, with what it needs of the world.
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
    /// Takes in the edits to shaders, and drops the compilations that they may affect. Call it once a frame.
    pub fn refresh(&mut self) {
        let cache = &mut *self.cache;
        cache.frames_since_shader_event = cache.frames_since_shader_event.saturating_add(1);

        for event in self.events.read() {
            let (AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id }) = *event else {
                continue;
            };
            cache.frames_since_shader_event = 0;
            if let Some(composer) = &cache.composer {
                composer.queue_edit(id, self.shaders.get(id));
            }

            // Any variant may import an edited shader. A new shader can only mend a variant that lacked it.
            for variant in cache.variants.values_mut() {
                let has_compiled = variant.job.as_ref().is_some_and(|job| matches!(LazyLock::get(job), Some(Ok(_))));
                if !(event.is_added(id) && has_compiled) {
                    variant.job = None;
                }
            }
        }
    }

    /// Looks up a material's variant for a view and a mesh, and begins to compile it if need be.
    pub fn get_or_compile(
        &mut self,
        material: &CustomMaterial,
        view: MeshViewKey,
        layout: &MeshVertexBufferLayoutRef,
    ) -> VariantStatus {
        let cache = &mut *self.cache;
        // The key names no asset, so materials that differ only in their uniforms or images share a variant.
        let base_flags = base_flags(material);
        let key = VariantKey {
            domain: material.domain,
            material: material.key.clone(),
            base_flags,
            view,
            layout: layout.clone(),
        };
        let variant = cache.variants.entry(key).or_insert_with(|| ShaderVariant::new(material, view, layout));
        // A refusal is cached too, so the material's `specialize` is not called again in each frame.
        let state = match &variant.draw_state {
            Ok(state) => state,
            Err(reason) => {
                let what = format!("the material {} on one of its meshes ({reason})", material.name);
                return VariantStatus { draw_state: None, shaders: CompileStatus::Failed(what) };
            }
        };

        // Begin to compile, unless that has been done since the last edit.
        let job = variant.job.get_or_insert_with(|| {
            let composer = cache.composer.get_or_insert_with(|| Arc::new(ShaderComposer::new(&self.shaders)));
            spawn_compile_job(CompileRequest {
                composer: composer.clone(),
                state: state.clone(),
                has_vertex_shader: custom_vertex_shader(material, state).is_some(),
                options: compile_options(material, state, base_flags),
            })
        });

        // A window can go on without the material for some frames, but an image that is kept must be complete.
        let must_wait = self.windows.is_empty() || !self.captures.is_empty();
        // Forcing compiles on this thread, or blocks until the task that has begun to is done.
        let result = if must_wait { Some(LazyLock::force(job)) } else { LazyLock::get(job) };

        let failed = |reason: &str| CompileStatus::Failed(describe_failure(material, state, &self.shaders, reason));
        let failed_to_load =
            |shader: &Handle<Shader>| matches!(self.asset_server.load_state(shader), LoadState::Failed(_));
        let shaders = match result {
            Some(Ok(pipeline)) => {
                variant.last_compiled = Some(pipeline.clone());
                CompileStatus::Ready(pipeline.clone())
            }
            Some(Err(VariantError::Compile(reason))) => failed(reason),
            // The asset server knows whether the shader itself has failed. A missing import shows only by the time that
            // passes.
            Some(Err(VariantError::NotLoaded)) if shaders_to_run(material, state).any(failed_to_load) => {
                failed("it did not load")
            }
            Some(Err(VariantError::NotLoaded)) if cache.frames_since_shader_event > IMPORT_TIMEOUT_FRAMES => {
                failed("it or one of its imports has not loaded")
            }
            // It is still loading or compiling, so the programs from before the edit are used, if there are any.
            Some(Err(VariantError::NotLoaded)) | None => {
                variant.last_compiled.clone().map_or(CompileStatus::Compiling, CompileStatus::Ready)
            }
        };
        VariantStatus { draw_state: Some(state.clone()), shaders }
    }
}

impl ShaderVariant {
    /// Specialises the material's pipeline. Its shaders are not compiled yet.
    fn new(material: &CustomMaterial, view: MeshViewKey, layout: &MeshVertexBufferLayoutRef) -> Self {
        let descriptor = (material.specialize)(view, layout);
        let draw_state = descriptor.map(|descriptor| Arc::new(DrawState::new(descriptor)));
        Self { draw_state, job: None, last_compiled: None }
    }
}

/// The flags of the `StandardMaterial` that a material extends.
fn base_flags(material: &CustomMaterial) -> Option<u32> {
    material.base_uniform_words()?.get(StandardMaterialLayout::FLAGS_WORD as usize).copied()
}

fn compile_options(material: &CustomMaterial, state: &DrawState, base_flags: Option<u32>) -> CompileOptions {
    let specialization_constant = base_flags.map(|value| SpecializationConstant {
        binding: STANDARD_UNIFORM_BINDING,
        word_index: StandardMaterialLayout::FLAGS_WORD,
        value,
    });
    CompileOptions { domain: material.domain, lighting_features: state.lighting_features(), specialization_constant }
}

/// A variant's vertex shader, unless it is the one that the renderer has native code for.
fn custom_vertex_shader<'a>(material: &CustomMaterial, state: &'a DrawState) -> Option<&'a Handle<Shader>> {
    let shader = &state.descriptor.vertex.shader;
    (Some(shader.id()) != material.properties.default_vertex_shader).then_some(shader)
}

/// The shaders of a variant that are compiled.
fn shaders_to_run<'a>(material: &CustomMaterial, state: &'a DrawState) -> impl Iterator<Item = &'a Handle<Shader>> {
    let fragment_shader = state.descriptor.fragment.as_ref().map(|fragment| &fragment.shader);
    custom_vertex_shader(material, state).into_iter().chain(fragment_shader)
}

/// Names a material and its shaders for a warning, with the reason why they cannot run.
fn describe_failure(material: &CustomMaterial, state: &DrawState, assets: &Assets<Shader>, reason: &str) -> String {
    let path_of = |handle: &Handle<Shader>| match (assets.get(handle), handle.path()) {
        (Some(shader), _) => shader.path.clone(),
        (None, Some(path)) => path.to_string(),
        (None, None) => handle.id().to_string(),
    };

    // Both stages may be in one file.
    let mut paths: Vec<_> = shaders_to_run(material, state).map(path_of).collect();
    paths.dedup();
    format!("the material {} with the shader {} ({reason})", material.name, paths.join(" and "))
}

/// All that another thread needs to compile a variant.
struct CompileRequest {
    composer: Arc<ShaderComposer>,
    state: Arc<DrawState>,
    has_vertex_shader: bool,
    options: CompileOptions,
}

impl CompileRequest {
    /// Composes the variant's shaders, and links them.
    fn compile(&self) -> CompileResult {
        let vertex = &self.state.descriptor.vertex;
        let Some(fragment) = &self.state.descriptor.fragment else {
            return Err(VariantError::Compile("it has no fragment shader".into()));
        };

        let compose_vertex = || self.composer.compose(vertex.shader.id(), &vertex.shader_defs);
        let vertex_module = self.has_vertex_shader.then(compose_vertex).transpose()?;
        let fragment_module = self.composer.compose(fragment.shader.id(), &fragment.shader_defs)?;

        let vertex_entry =
            vertex_module.as_deref().map(|module| ShaderEntryPoint { module, name: vertex.entry_point.as_deref() });
        let fragment_entry = ShaderEntryPoint { module: &fragment_module, name: fragment.entry_point.as_deref() };
        // `DrawState` counts a surface as blended unless it is opaque and writes depth.
        let writes_depth = !self.state.blend_mode.is_blended();
        link(vertex_entry, fragment_entry, self.options, writes_depth).map(Arc::new).map_err(VariantError::Compile)
    }
}

/// Begins to compile in the background. With no task pool, the job runs when it is forced.
fn spawn_compile_job(request: CompileRequest) -> CompileJob {
    // A panic would poison the job, and reach the frame that waits for it.
    let compile = move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| request.compile()));
        outcome.unwrap_or_else(|_| Err(VariantError::Compile("compiling it panicked".into())))
    };
    let job: CompileJob = Arc::new(LazyLock::new(Box::new(compile)));

    // The task's reference is weak, so that a job which an edit drops before its turn is never run.
    let weak_job = Arc::downgrade(&job);
    if let Some(pool) = AsyncComputeTaskPool::try_get() {
        let task = pool.spawn(async move {
            if let Some(job) = weak_job.upgrade() {
                LazyLock::force(&job);
            }
        });
        task.detach();
    }
    job
}
