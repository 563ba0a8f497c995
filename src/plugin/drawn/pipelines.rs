//! Which kinds of mesh have their pipelines compiled, for each pass.

use std::{hash::BuildHasher, mem::discriminant, sync::Mutex};

use bevy::{
    camera::visibility::VisibilityRange,
    ecs::{archetype::Archetype, query::QueryData},
    pbr::{Lightmap, MeshPipelineKey, StandardMaterialKey},
    platform::{collections::HashMap, hash::FixedHasher},
    prelude::*,
    render::{
        render_resource::{CachedRenderPipelineId, Face},
        view::RetainedViewEntity,
    },
};

use crate::locking::lock;

/// Views that share their pipelines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Pass {
    Camera(Entity),
    SunShadows,
    LampShadows,
}

/// Meshes that are drawn with the same pipelines. It may tell apart more than Bevy does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(u64);

/// What of an entity, besides its mesh and its material, goes into a pipeline. Other plugins' components
/// may bring pipelines of their own, so all of them count.
#[derive(QueryData)]
pub struct Traits {
    pub archetype: &'static Archetype,
    pub range: Option<&'static VisibilityRange>,
    lightmap: Option<&'static Lightmap>,
}

impl Kind {
    pub fn new(traits: &TraitsItem, mesh_layout: u64, material: u64) -> Self {
        let variants = (traits.range.map(VisibilityRange::is_abrupt), traits.lightmap.map(|map| map.bicubic_sampling));
        Self(FixedHasher.hash_one((traits.archetype.id(), variants, mesh_layout, material)))
    }

    /// A number that is the same for materials with the same pipelines.
    pub fn of_standard(material: &StandardMaterial) -> u64 {
        let modes = (discriminant(&material.alpha_mode), discriminant(&material.opaque_render_method));
        FixedHasher.hash_one((StandardMaterialKey::from(material), modes))
    }
}

/// A mesh that is listed until its kind is known to be drawn.
pub struct Trial {
    pub entity: Entity,
    /// It is not listed before this frame.
    pub start: u64,
    pub listing: Option<Listing>,
}

/// A run of frames in which a view has listed a mesh.
#[derive(Clone, Copy)]
pub struct Listing {
    pub view: RetainedViewEntity,
    pub first: u64,
    pub latest: u64,
}

impl Trial {
    pub fn note_listed(&mut self, view: RetainedViewEntity, frame: u64) {
        let since = self.listing.filter(|old| old.view == view && old.latest + 1 == frame);
        self.listing = Some(Listing { view, first: since.map_or(frame, |old| old.first), latest: frame });
    }
}

/// That a kind was drawn, and how.
#[derive(Clone, Copy)]
pub struct Proof {
    pub frame: u64,
    pub cull_mode: Option<Face>,
    pub writes_depth: bool,
}

#[derive(Default)]
pub struct PassState {
    pub proven: HashMap<Kind, Proof>,
    pub trials: HashMap<Kind, Trial>,
    /// What the proofs rest on. All are void if the key changes, or a pipeline is compiled again.
    pub pipelines: Vec<CachedRenderPipelineId>,
    pub view_key: Option<MeshPipelineKey>,
    /// Every mesh has been looked at.
    pub is_swept: bool,
}

#[derive(Resource, Default)]
pub struct Pipelines {
    pub frame: u64,
    pub passes: HashMap<Pass, PassState>,
    /// Walls that were found to be of an unproven kind.
    wanted: Mutex<Vec<Entity>>,
}

impl Pipelines {
    /// If there is none, the entity will be tried.
    pub fn proof(&self, pass: Pass, kind: Kind, entity: Entity) -> Option<Proof> {
        let state = self.passes.get(&pass)?;
        let proof = state.proven.get(&kind).copied();
        if proof.is_none() && !state.trials.contains_key(&kind) {
            lock(&self.wanted).push(entity);
        }
        proof
    }

    /// Whether a trial needs a view of this pass. One that takes long may never end: a material can have no shadows.
    pub fn is_waiting_for(&self, pass: Pass) -> bool {
        const PATIENCE: u64 = 30;
        let is_young = |trial: &Trial| trial.listing.is_none_or(|listing| listing.latest - listing.first < PATIENCE);
        let mut trials = self.passes.get(&pass).into_iter().flat_map(|state| state.trials.values());
        trials.any(|trial| trial.start <= self.frame && is_young(trial))
    }

    pub fn take_wanted(&mut self) -> Vec<Entity> {
        std::mem::take(&mut lock(&self.wanted))
    }
}
