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

const WARNING_DELAY: Duration = Duration::from_secs(1);
/// The first frames of a game may each take a second.
const MIN_BLOCKED_FRAMES: u32 = 30;
/// A cause is over when it has not been met for this many frames. A camera need not be active in each.
const MAX_GAP_FRAMES: u32 = 8;

/// What keeps an occluder from working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlockedReason {
    Mesh(NotOccluding),
    Renderer(NotReadyReason),
    ReplacedTexture,
    /// It is changed after culling, so the frame's lists are made again.
    ChangedLate,
    /// The entity is a camera, for which no occluder works.
    CameraMovesLate,
}

impl BlockedReason {
    /// What the public types call it.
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
                "its vertices keep changing, it moves after culling, or too many meshes move. Mark it NeverOccludes, or Occluder if it only moves."
            }
            Self::Mesh(reason) => return format!("{reason}. {}", reason.remedy(material)),
            Self::Renderer(NotReadyReason::Changed) => {
                "its material or its mesh keeps changing. An animated custom material needs SolidMaterialPlugin, and no RenderAssetBytesPerFrame."
            }
            Self::Renderer(NotReadyReason::Uploading) => {
                "its mesh, its material or a texture is not on the GPU. Check that they load, and have RenderAssetUsages::RENDER_WORLD."
            }
            Self::Renderer(NotReadyReason::SkippedBeforeUpload) => {
                "it came into view while RenderAssetBytesPerFrame held its mesh back, and Bevy may not draw it. Mark its Mesh3d as changed."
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

#[derive(Resource, Default)]
pub struct BlockedOccluders {
    /// This frame's. One may be there several times.
    this_frame: Parallel<Vec<(Entity, BlockedReason)>>,
    intervals: HashMap<(Entity, BlockedReason), BlockedInterval>,
    frame: u32,
    warned: Vec<BlockedReason>,
    /// A sentence for each cause that has lasted.
    pub messages: Vec<String>,
}

impl BlockedOccluders {
    pub fn record(&self, entity: Entity, blocker: BlockedReason) {
        self.this_frame.borrow_local_mut().push((entity, blocker));
    }

    /// For each cause that has lasted, one of its entities and their number.
    fn end_frame(&mut self, now: Duration) -> Vec<(BlockedReason, Entity, usize)> {
        self.frame = self.frame.wrapping_add(1);
        let frame = self.frame;
        for key in self.this_frame.iter_mut().flat_map(|met| met.drain(..)) {
            let new = BlockedInterval { started_at: now, first_frame: frame, latest_frame: frame };
            self.intervals.entry(key).or_insert(new).latest_frame = frame;
        }
        self.intervals.retain(|_, spell| frame.wrapping_sub(spell.latest_frame) <= MAX_GAP_FRAMES);
        self.intervals.shrink_to(self.intervals.len().max(64) * 2);

        let mut lasting: Vec<(BlockedReason, Entity, usize)> = Vec::new();
        for (&(entity, blocker), spell) in &self.intervals {
            let frames = spell.latest_frame.wrapping_sub(spell.first_frame);
            if now.saturating_sub(spell.started_at) <= WARNING_DELAY || frames < MIN_BLOCKED_FRAMES {
                continue;
            }
            match lasting.iter_mut().find(|(own, ..)| *own == blocker) {
                Some((_, _, count)) => *count += 1,
                None => lasting.push((blocker, entity, 1)),
            }
        }
        lasting
    }
}

#[derive(SystemParam)]
pub struct BlockedMessageParams<'w, 's> {
    names: EntityNames<'w, 's>,
    material_types: Res<'w, CustomMaterialTypes>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    asset_server: Option<Res<'w, AssetServer>>,
    meshes: Query<'w, 's, (&'static Archetype, &'static Mesh3d, Option<&'static MeshMaterial3d<StandardMaterial>>)>,
}

impl BlockedMessageParams<'_, '_> {
    fn describe(&self, blocker: BlockedReason, entity: Entity, count: usize) -> String {
        let others = if count > 1 { format!(" and {} more", count - 1) } else { String::new() };
        let material = self.meshes.get(entity).ok().and_then(|(archetype, ..)| self.material_types.name_in(archetype));
        let missing = self.missing_file(entity).map_or(String::new(), |path| format!(" It lacks {path:?}."));
        format!(
            "Occlusion culling does not work for {}{others}: {}{missing}",
            self.names.describe(entity),
            blocker.advice(material)
        )
    }

    fn missing_file(&self, entity: Entity) -> Option<String> {
        let server = self.asset_server.as_ref()?;
        let (_, mesh, material) = self.meshes.get(entity).ok()?;
        let mut assets = vec![mesh.id().untyped()];
        assets.extend(material.map(|material| material.id().untyped()));
        if let Some(material) = material.and_then(|material| self.materials.as_ref()?.get(material)) {
            material.visit_dependencies(&mut |texture| assets.push(texture));
        }
        assets.into_iter().filter(|&id| !server.is_loaded(id)).find_map(|id| Some(server.get_path(id)?.to_string()))
    }
}

/// Each cause gets one warning, however many entities it blocks.
pub fn report_blocked(
    mut blocked: ResMut<BlockedOccluders>,
    time: Option<Res<Time<Real>>>,
    describer: BlockedMessageParams,
) {
    blocked.messages.clear();
    for (blocker, entity, count) in blocked.end_frame(time.map_or(Duration::ZERO, |time| time.elapsed())) {
        let message = describer.describe(blocker, entity, count);
        if !blocked.warned.contains(&blocker) {
            blocked.warned.push(blocker);
            warn!("{message}");
        }
        blocked.messages.push(message);
    }
    blocked.messages.sort();
}
