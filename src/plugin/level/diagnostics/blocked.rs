//! Warns of whatever keeps an occluder from working for more than a second, and lists it for the panel.

use std::time::Duration;

use bevy::{
    asset::VisitAssetDependencies,
    ecs::{archetype::Archetype, system::SystemParam},
    platform::collections::HashMap,
    prelude::*,
    utils::Parallel,
};

use crate::plugin::{
    diagnostics::entity_names::EntityNames, level::reasons::NotOccluding, materials::custom_types::CustomMaterialTypes,
    warmup::NotReadyReason,
};

/// A cause is reported once it has lasted longer than this.
const WARNING_DELAY: Duration = Duration::from_secs(1);
/// It must also have lasted this many frames, since the first frames of a game may each take a second.
const MIN_BLOCKED_FRAMES: u32 = 30;
/// A cause is over when it has not been met for this many frames. A camera need not be active in each.
const MAX_GAP_FRAMES: u32 = 8;
/// The table of intervals is never shrunk to less room than for twice this many.
const MIN_KEPT_INTERVALS: usize = 64;

/// What keeps an occluder from working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlockedReason {
    /// Something about its mesh, its material or its components.
    Mesh(NotOccluding),
    /// Bevy's renderer does not draw it.
    Renderer(NotReadyReason),
    /// Bevy's renderer draws it with a texture that the game has since replaced.
    ReplacedTexture,
    /// It is changed after culling, so the frame's lists are made again.
    ChangedLate,
    /// The entity is a camera, for which no occluder works.
    CameraMovesLate,
}

impl BlockedReason {
    /// The nearest of the reasons that a game can see.
    pub fn public_reason(self) -> NotOccluding {
        match self {
            Self::Mesh(reason) => reason,
            Self::Renderer(_) | Self::ReplacedTexture => NotOccluding::NotOnGpu,
            Self::ChangedLate | Self::CameraMovesLate => NotOccluding::Moving,
        }
    }

    /// The cause and its remedy. `material` is the name of the mesh's custom material type.
    fn advice(self, material: Option<&str>) -> String {
        let advice = match self {
            Self::Mesh(NotOccluding::Loading) => "its mesh, its material or a texture has not loaded. Check its paths.",
            Self::Mesh(NotOccluding::OutsideAabb) => {
                "its Aabb does not hold its mesh. Remove the Aabb, and Bevy makes a new one."
            }
            Self::Mesh(NotOccluding::Moving) => {
                "its vertices keep changing, it moves after culling, or too many meshes move. \
                 Mark it NeverOccludes, or Occluder if it only moves."
            }
            Self::Mesh(reason) => return format!("{reason}. {}", reason.remedy(material)),
            Self::Renderer(NotReadyReason::Changed) => {
                "its material or its mesh keeps changing. \
                 An animated custom material needs SolidMaterialPlugin, and no RenderAssetBytesPerFrame."
            }
            Self::Renderer(NotReadyReason::Uploading) => {
                "its mesh, its material or a texture is not on the GPU. \
                 Check that they load, and have RenderAssetUsages::RENDER_WORLD."
            }
            Self::Renderer(NotReadyReason::SkippedBeforeUpload) => {
                "it came into view while RenderAssetBytesPerFrame held its mesh back, and Bevy may not draw it. \
                 Mark its Mesh3d as changed."
            }
            Self::Renderer(NotReadyReason::Compiling) => {
                "its pipeline has not compiled. If that lasts, look for an error in its shaders."
            }
            Self::Renderer(NotReadyReason::SpecializationFailed) => {
                "its material cannot draw its mesh. Bevy's own error says why."
            }
            Self::Renderer(NotReadyReason::MissingDeferredPrepass) => {
                "its material is deferred and the camera has no DeferredPrepass, so Bevy does not draw it."
            }
            Self::Renderer(NotReadyReason::CastsNoShadows) => "it casts no shadow.",
            Self::ReplacedTexture => {
                "its texture was replaced, and Bevy still draws the old one. Edit the material to bring it up to date."
            }
            Self::ChangedLate => {
                "it is changed after culling, which undoes that frame's culling. Change it before PostUpdate."
            }
            Self::CameraMovesLate => "the camera is moved after culling. Move it before TransformSystems::Propagate.",
        };
        advice.into()
    }
}

/// A run of frames in which one cause blocked one entity.
struct BlockedInterval {
    started_at: Duration,
    first_frame: u32,
    latest_frame: u32,
}

impl BlockedInterval {
    /// Whether it is long enough to report.
    fn has_lasted(&self, now: Duration) -> bool {
        let frames = self.latest_frame.wrapping_sub(self.first_frame);
        now.saturating_sub(self.started_at) > WARNING_DELAY && frames >= MIN_BLOCKED_FRAMES
    }
}

/// A cause that has blocked some entities for long enough to report.
struct LastingCause {
    reason: BlockedReason,
    /// One of those entities.
    example: Entity,
    entity_count: usize,
}

/// The occluders that have lately been found not to work, and for how long.
#[derive(Resource, Default)]
pub struct BlockedOccluders {
    /// What each thread has recorded since the last report. An entry may be there several times.
    this_frame: Parallel<Vec<(Entity, BlockedReason)>>,
    intervals: HashMap<(Entity, BlockedReason), BlockedInterval>,
    frame: u32,
    /// The causes that have had their warning.
    warned: Vec<BlockedReason>,
    /// A sentence for each cause that has lasted, for the panel.
    pub messages: Vec<String>,
}

impl BlockedOccluders {
    /// Notes that an entity is blocked in this frame. Any thread may call it.
    pub fn record(&self, entity: Entity, reason: BlockedReason) {
        self.this_frame.borrow_local_mut().push((entity, reason));
    }

    /// Starts or extends an interval for each of this frame's records, and drops the intervals that are over.
    fn end_frame(&mut self, now: Duration) {
        self.frame = self.frame.wrapping_add(1);
        let frame = self.frame;
        for record in self.this_frame.iter_mut().flat_map(|records| records.drain(..)) {
            let new_interval = BlockedInterval { started_at: now, first_frame: frame, latest_frame: frame };
            self.intervals.entry(record).or_insert(new_interval).latest_frame = frame;
        }

        // While a level loads, all of its meshes may be blocked. That room is given back.
        self.intervals.retain(|_, interval| frame.wrapping_sub(interval.latest_frame) <= MAX_GAP_FRAMES);
        self.intervals.shrink_to(self.intervals.len().max(MIN_KEPT_INTERVALS) * 2);
    }

    fn lasting_causes(&self, now: Duration) -> Vec<LastingCause> {
        // There are few reasons, so a list serves to group by them.
        let mut causes: Vec<LastingCause> = Vec::new();
        for (&(entity, reason), interval) in &self.intervals {
            if !interval.has_lasted(now) {
                continue;
            }
            match causes.iter_mut().find(|cause| cause.reason == reason) {
                Some(cause) => cause.entity_count += 1,
                None => causes.push(LastingCause { reason, example: entity, entity_count: 1 }),
            }
        }
        causes
    }
}

/// All that is read to word a message.
#[derive(SystemParam)]
pub struct BlockedMessageParams<'w, 's> {
    names: EntityNames<'w, 's>,
    material_types: Res<'w, CustomMaterialTypes>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    asset_server: Option<Res<'w, AssetServer>>,
    meshes: Query<'w, 's, (&'static Archetype, &'static Mesh3d, Option<&'static MeshMaterial3d<StandardMaterial>>)>,
}

impl BlockedMessageParams<'_, '_> {
    /// A message that names a cause, an entity that it blocks, and the remedy.
    fn describe(&self, cause: &LastingCause) -> String {
        let &LastingCause { reason, example, entity_count } = cause;
        let name = self.names.describe(example);
        let others = if entity_count > 1 { format!(" and {} more", entity_count - 1) } else { String::new() };
        let material = self.meshes.get(example).ok().and_then(|(archetype, ..)| self.material_types.name_in(archetype));
        let advice = reason.advice(material);
        let missing = self.missing_file(example).map_or(String::new(), |path| format!(" It lacks {path:?}."));
        format!("Occlusion culling does not work for {name}{others}: {advice}{missing}")
    }

    /// The path of the entity's mesh, its `StandardMaterial` or one of its textures, if that has not loaded.
    fn missing_file(&self, entity: Entity) -> Option<String> {
        let server = self.asset_server.as_ref()?;
        let (_, mesh, material_handle) = self.meshes.get(entity).ok()?;

        let mut assets = vec![mesh.id().untyped()];
        if let Some(handle) = material_handle {
            assets.push(handle.id().untyped());
            if let Some(material) = self.materials.as_ref().and_then(|materials| materials.get(handle)) {
                material.visit_dependencies(&mut |texture| assets.push(texture));
            }
        }

        // An asset that was made in code has no path, and the server does not call it loaded.
        let mut unloaded = assets.into_iter().filter(|&id| !server.is_loaded(id));
        unloaded.find_map(|id| Some(server.get_path(id)?.to_string()))
    }
}

/// Lists the causes that have lasted. Each gets one warning, however many entities it blocks.
pub fn report_blocked(
    mut blocked: ResMut<BlockedOccluders>,
    time: Option<Res<Time<Real>>>,
    message_params: BlockedMessageParams,
) {
    // In an app with no clock, no cause ever lasts.
    let now = time.map_or(Duration::ZERO, |time| time.elapsed());
    blocked.end_frame(now);

    blocked.messages.clear();
    for cause in blocked.lasting_causes(now) {
        let message = message_params.describe(&cause);
        if !blocked.warned.contains(&cause.reason) {
            blocked.warned.push(cause.reason);
            warn!("{message}");
        }
        blocked.messages.push(message);
    }
    // The causes come out of a hash map, so the messages are sorted to keep their order steady in the panel.
    blocked.messages.sort();
}
