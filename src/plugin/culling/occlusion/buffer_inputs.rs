//! What an occlusion buffer was drawn from. While that stays the same, the buffer is not drawn again.

use std::sync::{Arc, Weak};

use bevy::prelude::*;

use super::drawing::FlaggedOccluder;
use crate::{
    bsp::LevelBsp,
    hiz::{OcclusionView, SourceFlags},
    plugin::{
        culling::occluders::PlacedLevel,
        level::{OccluderShape, TreeId},
    },
};

/// All that decides a buffer's contents, but for the flags of the levels' meshes, which are asked for as they are met.
#[derive(PartialEq)]
pub struct BufferInputs {
    view: OcclusionView,
    /// In the order of drawing, as are the levels.
    dynamic_occluders: Vec<DynamicOccluderInputs>,
    levels: Vec<LevelInputs>,
}

impl BufferInputs {
    pub fn new(view: &OcclusionView, dynamic_occluders: &[FlaggedOccluder], levels: &[PlacedLevel]) -> Self {
        Self {
            view: *view,
            dynamic_occluders: dynamic_occluders.iter().map(DynamicOccluderInputs::new).collect(),
            levels: levels.iter().map(LevelInputs::new).collect(),
        }
    }
}

/// What one dynamic occluder adds to a buffer.
#[derive(PartialEq)]
struct DynamicOccluderInputs {
    shape: Identity<OccluderShape>,
    transform: GlobalTransform,
    flags: SourceFlags,
}

impl DynamicOccluderInputs {
    fn new(FlaggedOccluder { occluder, flags }: &FlaggedOccluder) -> Self {
        Self { shape: Identity(Arc::downgrade(occluder.shape)), transform: *occluder.transform, flags: *flags }
    }
}

/// What one level adds to a buffer.
#[derive(PartialEq)]
struct LevelInputs {
    id: TreeId,
    bsp: Identity<LevelBsp>,
    transform: GlobalTransform,
    has_large_surfaces: bool,
}

impl LevelInputs {
    fn new(placed: &PlacedLevel) -> Self {
        Self {
            id: placed.id,
            bsp: Identity(Arc::downgrade(&placed.level.bsp)),
            transform: *placed.transform,
            has_large_surfaces: placed.level.large_surface_count > 0,
        }
    }
}

/// Compares by address, since an edit makes a new tree or shape. The weak pointer keeps the address from being reused.
struct Identity<T>(Weak<T>);

impl<T> PartialEq for Identity<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}
