//! Chooses and orders the occluders.

use bevy::prelude::*;

use crate::{
    bsp::Bsp,
    geometry::{Bounds, ConvexVolume, Overlap},
    plugin::culling::occluders::{DynamicOccluder, Occluders, PlacedLevel},
};

/// Of the restless meshes in view, this many of the largest on screen are drawn.
pub const MAX_MOVING_LEVEL_MESHES: usize = 48;

/// Keeps those that look largest from the eye.
pub fn keep_largest_on_screen(movers: &mut Vec<(Bounds, DynamicOccluder)>, count: usize, eye: Vec3A) {
    if movers.len() > count {
        movers.select_nth_unstable_by_key(count, |(bounds, _)| {
            (bounds.distance_squared(eye) / bounds.relative_surface_area()).to_bits()
        });
        movers.truncate(count);
    }
}

/// The world-space box of a tree, if it is in the frustum.
pub fn bounds_in_view(tree: &Bsp, transform: &GlobalTransform, frustum: &ConvexVolume) -> Option<Bounds> {
    let bounds = tree.bounds()?.transformed(&transform.affine());
    (frustum.overlap(&bounds) != Overlap::Outside).then_some(bounds)
}

pub fn dynamic_occluders_near_to_far<'a>(
    occluders: &'a Occluders,
    frustum: &ConvexVolume,
    eye: Vec3A,
) -> Vec<DynamicOccluder<'a>> {
    let with_bounds = |mover: DynamicOccluder<'a>| Some((bounds_in_view(mover.tree, mover.transform, frustum)?, mover));
    let mut movers: Vec<_> = occluders.moving_level_meshes().filter_map(with_bounds).collect();
    keep_largest_on_screen(&mut movers, MAX_MOVING_LEVEL_MESHES, eye);
    movers.extend(occluders.explicit_occluders().filter_map(with_bounds));
    movers.sort_unstable_by_key(|(bounds, mover)| (bounds.distance_squared(eye).to_bits(), mover.entity));
    movers.into_iter().map(|(_, mover)| mover).collect()
}

pub fn levels_near_to_far<'a>(occluders: &'a Occluders, frustum: &ConvexVolume, eye: Vec3A) -> Vec<PlacedLevel<'a>> {
    let with_distance = |placed: PlacedLevel<'a>| {
        let trees = placed.level.bsp.trees().into_iter();
        let bounds = trees.filter_map(|tree| bounds_in_view(tree, placed.transform, frustum));
        let distance = bounds.map(|bounds| bounds.distance_squared(eye).to_bits()).min()?;
        Some((distance, placed))
    };
    let mut levels: Vec<_> = occluders.visible_levels().filter_map(with_distance).collect();
    levels.sort_unstable_by_key(|(distance, placed)| (*distance, placed.id));
    levels.into_iter().map(|(_, placed)| placed).collect()
}
