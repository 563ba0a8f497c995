//! Corrects a camera's candidates.

use bevy::{ecs::entity::EntityHashMap, prelude::*};

use super::{candidate::Candidate, search::Candidates};
use crate::{
    geometry::{Bounds, Overlap},
    hiz::Occludee,
    plugin::{
        culling::{occluders::Occluders, view::CameraView},
        index::EntityIndex,
        level::OccluderView,
    },
};

/// Detail seldom hides all of a part of a level that takes more than this share of the screen.
const MAX_LEVEL_MESH_SCREEN_FRACTION: f32 = 0.01;

/// A depth bias moves a mesh in Bevy's order. With more than 1 either way it neither occludes nor is occluded.
const MAX_SORT_BIAS: f32 = 2.0;

impl Candidates {
    /// Bevy draws blended meshes from far to near by their centres, with no depth test among them. One that is
    /// behind a blended wall shows all the same if its centre is nearer. Returns their boxes.
    pub fn restore_missorted_blended_meshes(&mut self, index: &EntityIndex, view: &CameraView) -> Vec<Bounds> {
        let plane = view.pose.depth_plane();
        let depths_of = |centres: Bounds| {
            let middle = plane.dot(centres.center().extend(1.0));
            let reach = centres.half_size().dot(Vec3A::from_vec4(plane.abs()));
            middle - reach..middle + reach
        };
        let farthest_of =
            |&wall| index.depth_sort_candidate(wall).map_or(f32::MAX, |wall| depths_of(wall.center_bounds).end);
        let walls = view.occlusion.blended_occluders.iter().filter(|_| view.pass.is_some());
        // With several steps of refraction, which mesh gets which step depends on all of them.
        let farthest =
            if view.has_multi_step_transmission { Some(f32::MAX) } else { walls.map(farthest_of).reduce(f32::max) };
        let Some(farthest) = farthest.filter(|_| view.occlusion.buffer().is_some()) else { return Vec::new() };
        let (mut listed, mut boxes): (EntityHashMap<usize>, _) =
            (self.list.iter().map(|candidate| candidate.entity).zip(0..).collect(), Vec::new());
        for (entity, mesh) in index.depth_sort_candidates() {
            let in_view = |bounds: &Bounds| view.frustum_volume.overlap(bounds) != Overlap::Outside;
            let Some(bounds) = index.occludable.bounds_of(entity).filter(in_view) else { continue };
            if depths_of(mesh.center_bounds).start <= farthest + MAX_SORT_BIAS {
                let candidate = Candidate { entity, test_frustum: view.settings.frustum, test_occlusion: false };
                match listed.remove(&entity) {
                    Some(place) => self.list[place] = candidate,
                    None => {
                        self.list.push(candidate);
                        self.occluded.restored.push(candidate);
                    }
                }
                boxes.push(bounds);
            }
        }
        boxes
    }

    /// Drops the parts of levels that show no polygon, and then what the levels' detail hides.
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
        let (mut places, mut demands, mut instances) = (Vec::new(), Vec::new(), Vec::new());
        let has_instances = occluders.levels.trees.values().any(|level| level.own_tree_count > 0);
        let mut boxes = self.boxes.iter();
        let mut kept = 0;
        self.list.retain_mut(|candidate| {
            let bounds = boxes.next().filter(|_| candidate.test_occlusion);
            let by_polygons = candidate
                .test_occlusion
                .then(|| view.occlusion.occludes_polygons(candidate.entity, occluders))
                .flatten();
            if by_polygons == Some(true) {
                self.occluded.add(*candidate, index);
                return false;
            }
            candidate.test_occlusion &= by_polygons.is_none();
            let instance = bounds
                .filter(|_| has_instances)
                .and_then(|&bounds| Some((bounds, occluders.instanced_occluder(candidate.entity)?)));
            let is_part = by_polygons.is_some() || instance.is_some();
            instances.extend(instance);
            places.extend(bounds.map(|_| kept));
            demands.extend(bounds.map(|&bounds| Occludee {
                bounds,
                max_screen_fraction: if is_part { MAX_LEVEL_MESH_SCREEN_FRACTION } else { 1.0 },
            }));
            kept += 1;
            true
        });
        if !demands.is_empty() && view.occlusion.draw_detail(&demands, instances, viewer, occluders) {
            let boxes: Vec<_> = demands.iter().map(|demand| demand.bounds).collect();
            for (places, boxes) in places.chunks(64).zip(boxes.chunks(64)).rev() {
                let shown = view.occlusion.visible_mask(boxes);
                for bit in (0..places.len()).rev().filter(|bit| shown >> bit & 1 == 0) {
                    self.occluded.add(self.list.swap_remove(places[bit]), index);
                }
            }
        }
    }
}
