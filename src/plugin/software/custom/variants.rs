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
    composer::{Composer, Failure},
    draw_state::DrawState,
    material::{CustomMaterial, ViewKey},
};
use crate::shader::{Fault, Pipeline, Setting, Stage, Surface, link};

/// Where a `StandardMaterial`'s uniform has its flags. Knowing them leaves out the maps that it does not have.
const FLAGS_WORD: u32 = 40;
/// An import that is still missing after this many frames in which no shader has loaded is reported.
const PATIENCE: u32 = 300;

type Compiled = Result<Arc<Pipeline>, Failure>;
type Job = Arc<LazyLock<Compiled, Box<dyn FnOnce() -> Compiled + Send>>>;

#[derive(PartialEq, Eq, Hash)]
struct Key {
    surface: Surface,
    material: (TypeId, ErasedMaterialKey),
    flags: Option<u32>,
    view: ViewKey,
    layout: MeshVertexBufferLayoutRef,
}

struct Variant {
    state: Result<Arc<DrawState>, Fault>,
    /// `None` once a shader has changed.
    job: Option<Job>,
    /// It is drawn with while an edit compiles.
    latest: Option<Arc<Pipeline>>,
}

pub enum Progress {
    Ready(Arc<Pipeline>),
    Compiling,
    /// What cannot be drawn, and why.
    Failed(String),
}

#[derive(Default)]
pub struct Cache {
    /// Games with no custom material never make one.
    composer: Option<Arc<Composer>>,
    variants: HashMap<Key, Variant>,
    quiet_frames: u32,
}

#[derive(SystemParam)]
pub struct Variants<'w, 's> {
    shaders: Res<'w, Assets<Shader>>,
    events: MessageReader<'w, 's, AssetEvent<Shader>>,
    server: Res<'w, AssetServer>,
    captures: Query<'w, 's, (), Or<(With<Screenshot>, With<Readback>)>>,
    windows: Query<'w, 's, (), With<RawHandleWrapper>>,
    cache: Local<'s, Cache>,
}

impl Variants<'_, '_> {
    pub fn refresh(&mut self) {
        let Cache { composer, variants, quiet_frames } = &mut *self.cache;
        *quiet_frames = quiet_frames.saturating_add(1);
        for event in self.events.read() {
            let (AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id }) = *event else {
                continue;
            };
            composer.iter().for_each(|composer| composer.note(id, self.shaders.get(id)));
            *quiet_frames = 0;
            for Variant { job, .. } in variants.values_mut() {
                // A new shader can only mend one that lacked it.
                job.take_if(|job| !event.is_added(id) || !matches!(LazyLock::get(job), Some(Ok(_))));
            }
        }
    }

    /// The state is known at once, unless the material refuses the mesh.
    pub fn get(
        &mut self,
        material: &CustomMaterial,
        view: ViewKey,
        layout: &MeshVertexBufferLayoutRef,
    ) -> (Option<Arc<DrawState>>, Progress) {
        let Cache { composer, variants, quiet_frames } = &mut *self.cache;
        let flags = material.base_words().and_then(|words| words.get(FLAGS_WORD as usize).copied());
        let variant = variants
            .entry(Key {
                surface: material.surface,
                material: material.key.clone(),
                flags,
                view,
                layout: layout.clone(),
            })
            .or_insert_with(|| {
                let state = (material.specialize)(view, layout).map(|descriptor| Arc::new(DrawState::new(descriptor)));
                Variant { state, job: None, latest: None }
            });
        let state = match &variant.state {
            Ok(state) => state,
            Err(fault) => {
                return (
                    None,
                    Progress::Failed(format!("the material {} on one of its meshes ({fault})", material.name)),
                );
            }
        };
        let own_vertex_shader = Some(&state.descriptor.vertex.shader)
            .filter(|shader| Some(shader.id()) != material.traits.native_vertex_shader);
        let job = variant.job.get_or_insert_with(|| {
            let composer = composer.get_or_insert_with(|| Arc::new(Composer::new(&self.shaders))).clone();
            let setting = Setting {
                surface: material.surface,
                layers: state.layers(),
                known_word: flags.map(|flags| (FLAGS_WORD, flags)),
            };
            begin(composer, state.clone(), own_vertex_shader.is_some(), setting)
        });

        // A window goes on without it, but a picture that is kept must be complete.
        let must_wait = self.windows.is_empty() || !self.captures.is_empty();
        let shaders =
            || own_vertex_shader.into_iter().chain(state.descriptor.fragment.iter().map(|fragment| &fragment.shader));
        let has_failed = |shader: &Handle<Shader>| matches!(self.server.load_state(shader), LoadState::Failed(_));
        let fault = match if must_wait { Some(LazyLock::force(job)) } else { LazyLock::get(job) } {
            Some(Ok(pipeline)) => {
                return (Some(state.clone()), Progress::Ready(variant.latest.insert(pipeline.clone()).clone()));
            }
            Some(Err(Failure::Fault(fault))) => fault,
            Some(_) if shaders().any(has_failed) => "it did not load",
            Some(_) if *quiet_frames > PATIENCE => "it or one of its imports has not loaded",
            _ => return (Some(state.clone()), variant.latest.clone().map_or(Progress::Compiling, Progress::Ready)),
        };
        let mut paths: Vec<_> = shaders()
            .map(|shader| self.shaders.get(shader).map_or_else(|| path_of(shader), |own| own.path.clone()))
            .collect();
        paths.dedup();
        let what = format!("the material {} with the shader {} ({fault})", material.name, paths.join(" and "));
        (Some(state.clone()), Progress::Failed(what))
    }
}

fn path_of(shader: &Handle<Shader>) -> String {
    shader.path().map_or_else(|| shader.id().to_string(), ToString::to_string)
}

fn begin(composer: Arc<Composer>, state: Arc<DrawState>, has_vertex_shader: bool, setting: Setting) -> Job {
    let work = move || {
        let work = AssertUnwindSafe(|| compile(&composer, &state, has_vertex_shader, setting));
        catch_unwind(work).unwrap_or_else(|_| Err(Failure::Fault("compiling it panicked".into())))
    };
    let job: Job = Arc::new(LazyLock::new(Box::new(work)));
    let wanted = Arc::downgrade(&job);
    if let Some(pool) = AsyncComputeTaskPool::try_get() {
        pool.spawn(async move { _ = wanted.upgrade().inspect(|job| _ = LazyLock::force(job)) }).detach();
    }
    job
}

fn compile(composer: &Composer, state: &DrawState, has_vertex_shader: bool, setting: Setting) -> Compiled {
    let (vertex, fragment) = (&state.descriptor.vertex, state.descriptor.fragment.as_ref());
    let fragment = fragment.ok_or_else(|| Failure::Fault("it has no fragment shader".into()))?;
    let vertex_module =
        has_vertex_shader.then(|| composer.compose(vertex.shader.id(), &vertex.shader_defs)).transpose()?;
    let module = &*composer.compose(fragment.shader.id(), &fragment.shader_defs)?;
    let vertex = vertex_module.as_deref().map(|module| Stage { module, name: vertex.entry_point.as_deref() });
    let fragment = Stage { module, name: fragment.entry_point.as_deref() };
    link(vertex, fragment, setting, !state.alpha.is_blended()).map(Arc::new).map_err(Failure::Fault)
}
