//! Corrects the candidates that boxes gave: it drops more by polygons and by detail, and puts back the blended meshes
//! that Bevy's sorting would show.

use std::ops::Range;

use bevy::{ecs::entity::EntityHashMap, prelude::*};

use super::{candidate::Candidate, search::Candidates};
use crate::{
    geometry::Bounds,
    hiz::Occludee,
    plugin::{
        culling::{
            occluders::Occluders,
            occlusion::{MAX_BOXES_PER_MASK, selection::BoundedOccluder},
            view::CameraView,
        },
        index::EntityIndex,
        level::OccluderView,
    },
};

/// Detail seldom hides all of a level's mesh that takes more than this share of the screen.
const MAX_LEVEL_MESH_SCREEN_FRACTION: f32 = 0.01;

/// A depth bias moves a mesh in Bevy's order. A mesh with 1 or more is not occluded, and one with -1 or less does not
/// occlude, so a mesh is moved in front of an occluder by this much at most.
const MAX_SORT_BIAS: f32 = 2.0;

/// The input of the detail pass.
#[derive(Default)]
struct DetailWork<'a> {
    /// The boxes of the candidates that detail might hide.
    occludees: Vec<Occludee>,
    /// For each occludee, its index in the list of candidates. They ascend.
    list_indices: Vec<usize>,
    /// The candidates that occlude by trees of their own.
    instances: Vec<BoundedOccluder<'a>>,
}

impl Candidates {
    /// Drops the levels' meshes that show no polygon, and then what the levels' detail hides.
    pub fn cull_by_polygons_and_detail(
        &mut self,
        view: &mut CameraView,
        viewer: &OccluderView,
        occluders: &Occluders,
        index: &EntityIndex,
    ) {
        if view.occlusion.buffer().is_none() {
            return;
        }
        let DetailWork { occludees, list_indices, instances } = self.cull_by_polygons(view, occluders, index);
        if !occludees.is_empty() && view.occlusion.draw_detail(&occludees, instances, viewer, occluders) {
            self.cull_by_detail(&occludees, &list_indices, view, index);
        }
    }

    /// Drops the meshes whose polygons were all hidden when their level was drawn, and gathers what is left for the
    /// detail pass.
    fn cull_by_polygons<'a>(
        &mut self,
        view: &CameraView,
        occluders: &'a Occluders,
        index: &EntityIndex,
    ) -> DetailWork<'a> {
        let has_instances = occluders.levels.trees.values().any(|level| level.own_tree_count > 0);
        let mut work = DetailWork::default();
        let mut boxes = self.boxes.iter();
        // This is the index that the current candidate will have once the dropped ones are gone.
        let mut kept_count = 0;
        self.list.retain_mut(|candidate| {
            // The boxes are in step with the list, so every candidate takes its turn.
            let bounds = boxes.next();
            // A candidate that skipped the buffer's test, or that cannot be occluded, skips these tests too.
            if !candidate.tests.occlusion {
                kept_count += 1;
                return true;
            }

            let by_polygons = view.occlusion.occludes_polygons(candidate.entity, occluders);
            if by_polygons == Some(true) {
                self.occluded.add(*candidate, index);
                return false;
            }
            // If a polygon shows, so does the oriented box around it.
            candidate.tests.occlusion = by_polygons.is_none();

            // There are boxes only if there is detail to draw.
            if let Some(&bounds) = bounds {
                let mut is_level_mesh = by_polygons.is_some();
                if has_instances && let Some(occluder) = occluders.instanced_occluder(candidate.entity) {
                    is_level_mesh = true;
                    work.instances.push(BoundedOccluder { bounds, occluder });
                }
                let max_screen_fraction = if is_level_mesh { MAX_LEVEL_MESH_SCREEN_FRACTION } else { 1.0 };
                work.occludees.push(Occludee { bounds, max_screen_fraction });
                work.list_indices.push(kept_count);
            }
            kept_count += 1;
            true
        });
        work
    }

    /// Tests the occludees again, with the detail in the buffer.
    fn cull_by_detail(
        &mut self,
        occludees: &[Occludee],
        list_indices: &[usize],
        view: &CameraView,
        index: &EntityIndex,
    ) {
        let boxes: Vec<_> = occludees.iter().map(|occludee| occludee.bounds).collect();
        let batches = list_indices.chunks(MAX_BOXES_PER_MASK).zip(boxes.chunks(MAX_BOXES_PER_MASK));

        // Going backwards, `swap_remove` moves only candidates that have had their turn.
        for (list_indices, boxes) in batches.rev() {
            let visible_mask = view.occlusion.visible_mask(boxes);
            for (bit, &list_index) in list_indices.iter().enumerate().rev() {
                if visible_mask >> bit & 1 == 0 {
                    self.occluded.add(self.list.swap_remove(list_index), index);
                }
            }
        }
    }

    /// Lists the blended meshes that may show through a blended occluder, and returns their boxes.
    ///
    /// Bevy draws blended meshes from far to near by their centres, with no depth test among them. One that is behind a
    /// blended occluder shows all the same if its centre is nearer.
    pub fn restore_missorted_blended_meshes(&mut self, index: &EntityIndex, view: &CameraView) -> Vec<Bounds> {
        let depth_plane = view.pose.depth_plane();
        let Some(farthest_depth) = farthest_missorted_depth(index, view, depth_plane) else { return Vec::new() };

        // The search kept no full list of the occluded, so every sorted mesh is looked at, listed or not.
        let list_indices: EntityHashMap<usize> = self.list.iter().map(|candidate| candidate.entity).zip(0..).collect();
        let mut boxes = Vec::new();
        for (entity, mesh) in index.depth_sort_candidates() {
            let Some(bounds) = index.occludable.bounds_of(entity) else { continue };
            // The mesh is drawn after an occluder if its centre can be the nearer of the two.
            let may_show = view.frustum_touches(&bounds)
                && depth_range(mesh.center_bounds, depth_plane).start <= farthest_depth + MAX_SORT_BIAS;
            if !may_show {
                continue;
            }

            // A mesh that is still listed is replaced too, so that no later test finds it occluded.
            let candidate = Candidate::new(entity, view.settings.frustum);
            if let Some(&list_index) = list_indices.get(&entity) {
                self.list[list_index] = candidate;
            } else {
                self.list.push(candidate);
                self.occluded.restored.push(candidate);
            }
            boxes.push(bounds);
        }
        boxes
    }
}

/// The depth up to which a blended mesh's centre may get it drawn over an occluder. `None` if no mesh can be.
fn farthest_missorted_depth(index: &EntityIndex, view: &CameraView, depth_plane: Vec4) -> Option<f32> {
    // With no buffer, nothing was occluded.
    view.occlusion.buffer()?;
    // With several steps of refraction, which mesh gets which step depends on all of them.
    if view.has_multi_step_transmission {
        return Some(f32::MAX);
    }
    // Only Bevy's renderer has this fault.
    view.pass?;

    let farthest_center = |&occluder| match index.depth_sort_candidate(occluder) {
        Some(mesh) => depth_range(mesh.center_bounds, depth_plane).end,
        // With no centre on record, the occluder could be sorted behind anything.
        None => f32::MAX,
    };
    view.occlusion.blended_occluders.iter().map(farthest_center).reduce(f32::max)
}

/// The depths along the view that a box spans.
fn depth_range(bounds: Bounds, depth_plane: Vec4) -> Range<f32> {
    let middle = depth_plane.dot(bounds.center().extend(1.0));
    // Each axis adds its half size times the normal's share of it, which reaches the box's farthest corner.
    let half_extent = bounds.half_size().dot(Vec3A::from_vec4(depth_plane.abs()));
    middle - half_extent..middle + half_extent
}
