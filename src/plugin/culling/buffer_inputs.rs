//! What an occlusion buffer was drawn from. While that stays the same, the buffer is not drawn again.

use std::sync::{Arc, Weak};

use bevy::prelude::*;

use super::occluders::{Mover, PlacedLevel};
use crate::{
    bsp::LevelBsp,
    hiz::{Role, View},
    plugin::level::{Shape, TreeId},
};

/// All that decides a buffer's contents, but for the roles of the levels' meshes, which are asked for as they are met.
#[derive(PartialEq)]
pub struct BufferInputs {
    view: View,
    /// In the order of drawing, as are the levels.
    movers: Vec<MoverInputs>,
    levels: Vec<LevelInputs>,
}

#[derive(PartialEq)]
struct MoverInputs {
    shape: Identity<Shape>,
    transform: GlobalTransform,
    role: Role,
}

#[derive(PartialEq)]
struct LevelInputs {
    id: TreeId,
    bsp: Identity<LevelBsp>,
    transform: GlobalTransform,
    has_sheets: bool,
}

/// Compares by address, since an edit makes a new tree or shape. The weak pointer keeps the address from being reused.
struct Identity<T>(Weak<T>);

impl<T> PartialEq for Identity<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}

impl BufferInputs {
    pub fn new(view: &View, movers: &[(Mover, Role)], levels: &[PlacedLevel]) -> Self {
        let mover_inputs = |(mover, role): &(Mover, Role)| MoverInputs {
            shape: Identity(Arc::downgrade(mover.shape)),
            transform: *mover.transform,
            role: *role,
        };
        let level_inputs = |placed: &PlacedLevel| LevelInputs {
            id: placed.id,
            bsp: Identity(Arc::downgrade(&placed.level.bsp)),
            transform: *placed.transform,
            has_sheets: placed.level.sheets > 0,
        };
        Self {
            view: *view,
            movers: movers.iter().map(mover_inputs).collect(),
            levels: levels.iter().map(level_inputs).collect(),
        }
    }
}
