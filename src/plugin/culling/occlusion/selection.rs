//! Chooses the occluders that a camera draws, and orders them from near to far so that the first hide the rest.
//!
//! The sort keys are the bits of squared distances, which order as the distances do since none is negative.

use bevy::prelude::*;

use crate::{
    bsp::Bsp,
    geometry::{Bounds, ConvexVolume, Overlap},
    plugin::culling::occluders::{DynamicOccluder, Occluders, PlacedLevel},
};

/// Of the levels' moving meshes in view, this many of the largest on screen are drawn.
const MAX_MOVING_LEVEL_MESHES: usize = 48;

/// Of the visible instances that their level has too many of to copy, this many of the largest on screen are drawn.
const MAX_INSTANCES: usize = 48;

/// A dynamic occluder and its box in world space.
pub struct BoundedOccluder<'a> {
    pub bounds: Bounds,
    pub occluder: DynamicOccluder<'a>,
}

/// The dynamic occluders in the frustum. Those with the `Occluder` component are exempt from the limit.
pub fn dynamic_occluders_near_to_far<'a>(
    occluders: &'a Occluders,
    frustum: &ConvexVolume,
    eye: Vec3A,
) -> Vec<BoundedOccluder<'a>> {
    let if_in_view = |occluder: DynamicOccluder<'a>| {
        let bounds = bounds_in_view(occluder.tree, occluder.transform, frustum)?;
        Some(BoundedOccluder { bounds, occluder })
    };
    let mut selected: Vec<_> = occluders.moving_level_meshes().filter_map(if_in_view).collect();
    keep_largest_on_screen(&mut selected, MAX_MOVING_LEVEL_MESHES, eye);
    selected.extend(occluders.explicit_occluders().filter_map(if_in_view));

    // The entity breaks ties, so that a still scene has the same order in every frame.
    selected.sort_unstable_by_key(|item| (item.bounds.distance_squared(eye).to_bits(), item.occluder.entity));
    selected
}

/// The levels that have a tree in the frustum.
pub fn levels_near_to_far<'a>(occluders: &'a Occluders, frustum: &ConvexVolume, eye: Vec3A) -> Vec<PlacedLevel<'a>> {
    let with_distance = |placed: PlacedLevel<'a>| {
        let trees = placed.level.bsp.trees().into_iter();
        let bounds = trees.filter_map(|tree| bounds_in_view(tree, placed.transform, frustum));
        // A level is as near as the nearer of its trees, and is left out if neither is in view.
        let distance = bounds.map(|bounds| bounds.distance_squared(eye).to_bits()).min()?;
        Some((distance, placed))
    };
    let mut levels: Vec<_> = occluders.visible_levels().filter_map(with_distance).collect();
    levels.sort_unstable_by_key(|(distance, placed)| (*distance, placed.id));
    levels.into_iter().map(|(_, placed)| placed).collect()
}

/// Keeps the instances that are worth drawing, from near to far.
pub fn select_instances(instances: &mut Vec<BoundedOccluder>, eye: Vec3A) {
    keep_largest_on_screen(instances, MAX_INSTANCES, eye);
    instances.sort_unstable_by_key(|instance| instance.bounds.distance_squared(eye).to_bits());
}

/// Keeps the `count` occluders that look largest from the eye, in no particular order.
fn keep_largest_on_screen(occluders: &mut Vec<BoundedOccluder>, count: usize, eye: Vec3A) {
    if occluders.len() > count {
        occluders.select_nth_unstable_by_key(count, |BoundedOccluder { bounds, .. }| {
            // Area on screen falls with the square of the distance. The inverse puts the largest first, and is zero for
            // a box around the eye.
            let inverse_screen_area = bounds.distance_squared(eye) / bounds.relative_surface_area();
            inverse_screen_area.to_bits()
        });
        occluders.truncate(count);
    }
}

/// The world-space box of a tree, if it is in the frustum.
fn bounds_in_view(tree: &Bsp, transform: &GlobalTransform, frustum: &ConvexVolume) -> Option<Bounds> {
    let bounds = tree.bounds()?.transformed(&transform.affine());
    (frustum.overlap(&bounds) != Overlap::Outside).then_some(bounds)
}
