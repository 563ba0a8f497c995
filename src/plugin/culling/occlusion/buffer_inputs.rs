//! What an occlusion buffer was drawn from. While that stays the same, the buffer is not drawn again.

use std::sync::{Arc, Weak};

use bevy::prelude::*;

use crate::{
    bsp::LevelBsp,
    hiz::{OcclusionView, SourceFlags},
    plugin::{
        culling::occluders::{DynamicOccluder, PlacedLevel},
        level::{OccluderShape, TreeId},
    },
};

/// All that decides a buffer's contents, but for the roles of the levels' meshes, which are asked for as they are met.
#[derive(PartialEq)]
pub struct BufferInputs {
    view: OcclusionView,
    /// In the order of drawing, as are the levels.
    dynamic_occluders: Vec<DynamicOccluderInputs>,
    levels: Vec<LevelInputs>,
}

#[derive(PartialEq)]
struct DynamicOccluderInputs {
    shape: Identity<OccluderShape>,
    transform: GlobalTransform,
    flags: SourceFlags,
}

#[derive(PartialEq)]
struct LevelInputs {
    id: TreeId,
    bsp: Identity<LevelBsp>,
    transform: GlobalTransform,
    has_large_surfaces: bool,
}

/// Compares by address, since an edit makes a new tree or shape. The weak pointer keeps the address from being reused.
struct Identity<T>(Weak<T>);

impl<T> PartialEq for Identity<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}

impl BufferInputs {
    pub fn new(view: &OcclusionView, movers: &[(DynamicOccluder, SourceFlags)], levels: &[PlacedLevel]) -> Self {
        let mover_inputs = |(mover, role): &(DynamicOccluder, SourceFlags)| DynamicOccluderInputs {
            shape: Identity(Arc::downgrade(mover.shape)),
            transform: *mover.transform,
            flags: *role,
        };
        let level_inputs = |placed: &PlacedLevel| LevelInputs {
            id: placed.id,
            bsp: Identity(Arc::downgrade(&placed.level.bsp)),
            transform: *placed.transform,
            has_large_surfaces: placed.level.large_surface_count > 0,
        };
        Self {
            view: *view,
            dynamic_occluders: movers.iter().map(mover_inputs).collect(),
            levels: levels.iter().map(level_inputs).collect(),
        }
    }
}
