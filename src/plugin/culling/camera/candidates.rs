//! Narrows the octree's entities down to those that one camera may see, by their boxes alone.

use bevy::{ecs::entity::EntityHashMap, prelude::*};
use smallvec::SmallVec;

use super::occluded_entities::{Candidate, OccludedEntities};
use crate::{
    geometry::{Bounds, Overlap},
    hiz::Occludee,
    octree::{VisitedCell, WALK_BATCH_SIZE},
    plugin::{
        culling::{occluders::Occluders, view::CameraView},
        diagnostics::stats::CameraStats,
        index::EntityIndex,
        level::{Levels, OccluderView},
    },
};

/// Detail seldom hides all of a part of a level that takes more than this share of the screen.
const MAX_LEVEL_MESH_SCREEN_FRACTION: f32 = 0.01;

/// A depth bias moves a mesh in Bevy's order. With more than 1 either way it neither occludes nor is occluded.
const MAX_SORT_BIAS: f32 = 2.0;

/// Where thousands of entities in a row turn out to be visible, as in an open field, testing each
/// costs more than it saves. Only one in a few is tested then, until one is found hidden.
#[derive(Default)]
struct OcclusionTestThrottle {
    visible_in_a_row: usize,
}

impl OcclusionTestThrottle {
    const MAX_VISIBLE_IN_A_ROW: usize = 4096;
    const SAMPLE_INTERVAL: usize = 16;

    #[inline]
    fn should_test(&mut self) -> bool {
        self.visible_in_a_row += 1;
        self.visible_in_a_row < Self::MAX_VISIBLE_IN_A_ROW
            || self.visible_in_a_row.is_multiple_of(Self::SAMPLE_INTERVAL)
    }

    #[inline]
    fn record_occluded(&mut self) {
        self.visible_in_a_row = 0;
    }
}

/// What a walk of the octree knows of a cell.
#[derive(Clone, Copy)]
struct CellState {
    frustum_overlap: Overlap,
    /// It is entered only to count its entities.
    is_occluded: bool,
}

#[derive(Default)]
pub struct Candidates {
    pub list: Vec<Candidate>,
    pub occluded: OccludedEntities,
    /// The box of each, if there is detail to test them against later.
    boxes: Vec<Bounds>,
    /// Those that wait to be tested against the buffer together.
    pending: Vec<Candidate>,
    pending_boxes: Vec<Bounds>,
}

impl Candidates {
    /// `few` are all the entities that the camera draws, if it has only a few.
    pub fn find(
        &mut self,
        few: Option<&[Entity]>,
        index: &EntityIndex,
        view: &CameraView,
        levels: &Levels,
        counts: &mut CameraStats,
    ) {
        self.list.clear();
        self.boxes.clear();
        self.occluded.reset(&view.layers);
        match few {
            Some(entities) => self.find_among(entities, index, view),
            None => self.find_in_octrees(index, view, levels, counts),
        }
    }

    fn find_in_octrees(&mut self, index: &EntityIndex, view: &CameraView, levels: &Levels, counts: &mut CameraStats) {
        let settings = view.settings;
        let overlap_of = |bounds: &Bounds, inherited| {
            if inherited == Overlap::Partial { view.frustum_volume.overlap(bounds) } else { inherited }
        };
        for (tree, occlusion) in [(&index.occludable, view.occlusion.buffer().is_some()), (&index.frustum_only, false)]
        {
            let mut outside_in_cells = 0;
            let mut hidden_in_cells = 0;
            let enter = |batch: &mut [VisitedCell<CellState>]| {
                let (mut places, mut boxes) =
                    (SmallVec::<[usize; WALK_BATCH_SIZE]>::new(), SmallVec::<[Bounds; WALK_BATCH_SIZE]>::new());
                for (place, cell) in batch.iter_mut().enumerate().filter(|_| settings.octree) {
                    let Some(state) = &mut cell.state else { continue };
                    state.frustum_overlap = overlap_of(&cell.bounds, state.frustum_overlap);
                    // The buffer also rejects what is off screen, which must stay if the frustum stage is off.
                    let may_test = occlusion && (settings.frustum || state.frustum_overlap == Overlap::Inside);
                    if state.frustum_overlap == Overlap::Outside && settings.frustum {
                        outside_in_cells += cell.item_count;
                        cell.state = None;
                    } else if may_test && !state.is_occluded {
                        places.push(place);
                        boxes.push(cell.bounds);
                    }
                }
                let shown = view.occlusion.visible_mask(&boxes);
                for (bit, &place) in places.iter().enumerate() {
                    if let Some(state) = &mut batch[place].state {
                        state.is_occluded = shown >> bit & 1 == 0;
                    }
                }
                // A hidden cell's population is its count, unless some of that may not be in stock Bevy's list.
                let is_counted_whole =
                    |state: &mut CellState| state.is_occluded && state.frustum_overlap == Overlap::Inside;
                for cell in batch.iter_mut().filter(|_| !index.has_view_filtered()) {
                    if cell.state.take_if(is_counted_whole).is_some() {
                        hidden_in_cells += cell.item_count;
                    }
                }
            };
            let (keeps_boxes, mut credit) =
                (occlusion && view.occlusion.has_detail(), OcclusionTestThrottle::default());
            let root = CellState { frustum_overlap: Overlap::Partial, is_occluded: false };
            tree.walk_in_batches(root, enter, |entity, bounds, cell| {
                let overlap = overlap_of(bounds, cell.frustum_overlap);
                let test_frustum = settings.frustum && overlap == Overlap::Partial;
                let candidate = Candidate { entity, test_frustum, test_occlusion: false };
                if overlap == Overlap::Outside && settings.frustum {
                    counts.outside_frustum += 1;
                } else if cell.is_occluded {
                    self.occluded.add(candidate, index);
                } else if occlusion && overlap != Overlap::Outside && credit.should_test() {
                    self.pending.push(Candidate { test_occlusion: true, ..candidate });
                    self.pending_boxes.push(*bounds);
                    if self.pending.len() == 64 && self.test_pending(view, levels, index) {
                        credit.record_occluded();
                    }
                } else {
                    self.list.push(candidate);
                    self.boxes.extend(keeps_boxes.then_some(*bounds));
                }
            });
            self.test_pending(view, levels, index);
            counts.outside_frustum += outside_in_cells;
            self.occluded.add_confirmed(hidden_in_cells);
        }
        let unbounded = index.occludable.unbounded().chain(index.frustum_only.unbounded());
        self.list.extend(unbounded.map(|entity| Candidate {
            entity,
            test_frustum: settings.frustum,
            test_occlusion: false,
        }));
    }

    /// Lists those of the untested that may show. Returns whether any was hidden.
    fn test_pending(&mut self, view: &CameraView, levels: &Levels, index: &EntityIndex) -> bool {
        let shown = view.occlusion.visible_mask(&self.pending_boxes);
        let has_hidden = (shown.count_ones() as usize) < self.pending.len();
        for (bit, (candidate, bounds)) in self.pending.drain(..).zip(self.pending_boxes.drain(..)).enumerate() {
            if shown >> bit & 1 == 0 {
                self.occluded.add(candidate, index);
                continue;
            }
            levels.prefetch_member(candidate.entity);
            self.list.push(candidate);
            self.boxes.extend(view.occlusion.has_detail().then_some(bounds));
        }
        has_hidden
    }

    fn find_among(&mut self, entities: &[Entity], index: &EntityIndex, view: &CameraView) {
        let mut others = Vec::new();
        for &entity in entities {
            let candidate = Candidate { entity, test_frustum: view.settings.frustum, test_occlusion: false };
            let bounds = index.occludable.bounds_of(entity).filter(|_| view.occlusion.buffer().is_some());
            match bounds.filter(|bounds| view.frustum_volume.overlap(bounds) != Overlap::Outside) {
                Some(bounds) if view.occlusion.occludes(&bounds) => self.occluded.add(candidate, index),
                Some(bounds) => {
                    self.list.push(Candidate { test_occlusion: true, ..candidate });
                    self.boxes.extend(view.occlusion.has_detail().then_some(bounds));
                }
                None => others.push(candidate),
            }
        }
        self.list.append(&mut others);
    }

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
