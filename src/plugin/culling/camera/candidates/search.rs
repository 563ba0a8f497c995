//! Finds a camera's candidates by testing boxes against its frustum and its occlusion buffer.
//!
//! An octree's cells are tested before their entities, as in Greene, Kass and Miller, "Hierarchical Z-Buffer
//! Visibility" (1993).

use bevy::prelude::*;
use smallvec::SmallVec;

use super::{candidate::Candidate, occluded_entities::OccludedEntities};
use crate::{
    geometry::{Bounds, Overlap},
    octree::{VisitedCell, WALK_BATCH_SIZE},
    plugin::{
        culling::{
            occlusion::MAX_BOXES_PER_MASK,
            test_throttle::{TestThrottle, ThrottlePolicy},
            view::CameraView,
        },
        diagnostics::stats::CameraStats,
        index::EntityIndex,
        level::Levels,
    },
};

/// The entities that one camera may see, and those that it was found not to.
#[derive(Default)]
pub struct Candidates {
    pub list: Vec<Candidate>,
    pub occluded: OccludedEntities,
    /// If there is detail to test them against later, the boxes of the occludable candidates, which start `list`.
    pub(super) boxes: Vec<Bounds>,
    /// The candidates that wait to be tested against the buffer together, and their boxes.
    pending: Vec<Candidate>,
    pending_boxes: Vec<Bounds>,
}

impl Candidates {
    /// Starts afresh with a camera's candidates. `layer_members` are all the entities that it draws, if they are few.
    pub fn find(
        &mut self,
        layer_members: Option<&[Entity]>,
        index: &EntityIndex,
        view: &CameraView,
        levels: &Levels,
        stats: &mut CameraStats,
    ) {
        self.list.clear();
        self.boxes.clear();
        self.occluded.reset(&view.layers);
        match layer_members {
            Some(entities) => self.find_among(entities, index, view),
            None => self.find_in_octrees(index, view, levels, stats),
        }
        debug_assert!(self.boxes.len() <= self.list.len(), "each box belongs to a candidate");
    }

    fn find_in_octrees(&mut self, index: &EntityIndex, view: &CameraView, levels: &Levels, stats: &mut CameraStats) {
        let has_buffer = view.occlusion.buffer().is_some();
        // The occludable entities go first, so that `boxes` lines up with the start of `list`.
        for (octree, tests_occlusion) in [(&index.occludable, has_buffer), (&index.frustum_only, false)] {
            let mut cell_culler = CellCuller { view, index, tests_occlusion, outside_count: 0, occluded_count: 0 };
            let mut throttle = TestThrottle::new(ThrottlePolicy::CAMERA_OCCLUSION);
            let culls_by_frustum = view.settings.frustum;
            let keeps_boxes = tests_occlusion && view.occlusion.has_detail();

            let visit_entity = |entity, bounds: &Bounds, cell: CellState| {
                let overlap = frustum_overlap(view, bounds, cell.frustum_overlap);
                // A box that is wholly inside is sure to pass Bevy's frustum test, so only one on the edge needs it.
                let candidate = Candidate::new(entity, culls_by_frustum && overlap == Overlap::Partial);
                if overlap == Overlap::Outside && culls_by_frustum {
                    stats.outside_frustum += 1;
                } else if cell.is_occluded {
                    self.occluded.add(candidate, index);
                } else if tests_occlusion && overlap != Overlap::Outside && throttle.should_test() {
                    // The buffer tests many boxes at once, so they wait until there is one for each bit of the mask.
                    self.pending.push(candidate.with_occlusion_test());
                    self.pending_boxes.push(*bounds);
                    if self.pending.len() == MAX_BOXES_PER_MASK && self.test_pending(view, levels, index) {
                        throttle.record_culled();
                    }
                } else {
                    // The entity is not tested against the buffer, so it stays.
                    self.list.push(candidate);
                    if keeps_boxes {
                        self.boxes.push(*bounds);
                    }
                }
            };
            octree.walk_in_batches(CellState::ROOT, |cells| cell_culler.cull(cells), visit_entity);
            self.test_pending(view, levels, index);

            // The entities of the cells that the walk did not enter are counted in bulk.
            stats.outside_frustum += cell_culler.outside_count;
            self.occluded.add_confirmed(cell_culler.occluded_count);
        }

        // Entities without a usable box are in no cell, and are left to Bevy's tests.
        let unbounded = index.occludable.unbounded().chain(index.frustum_only.unbounded());
        self.list.extend(unbounded.map(|entity| Candidate::new(entity, view.settings.frustum)));
    }

    /// Tests the pending candidates, and lists those that may be visible. Returns whether any was occluded.
    fn test_pending(&mut self, view: &CameraView, levels: &Levels, index: &EntityIndex) -> bool {
        let visible_mask = view.occlusion.visible_mask(&self.pending_boxes);
        let any_occluded = (visible_mask.count_ones() as usize) < self.pending.len();

        let pending = self.pending.drain(..).zip(self.pending_boxes.drain(..));
        for (bit, (candidate, bounds)) in pending.enumerate() {
            if visible_mask >> bit & 1 == 0 {
                self.occluded.add(candidate, index);
                continue;
            }
            // The test by polygons is about to look the entity up.
            levels.prefetch_member(candidate.entity);
            self.list.push(candidate);
            if view.occlusion.has_detail() {
                self.boxes.push(bounds);
            }
        }
        any_occluded
    }

    /// Tests a few entities one by one, and leaves the frustum to Bevy's own test.
    fn find_among(&mut self, entities: &[Entity], index: &EntityIndex, view: &CameraView) {
        let has_buffer = view.occlusion.buffer().is_some();
        let mut untested = Vec::new();
        for &entity in entities {
            let candidate = Candidate::new(entity, view.settings.frustum);
            // The buffer would call a box that is off screen occluded, so such a box is not tested.
            let bounds = index.occludable.bounds_of(entity).filter(|bounds| has_buffer && view.frustum_touches(bounds));
            match bounds {
                Some(bounds) if view.occlusion.occludes(&bounds) => self.occluded.add(candidate, index),
                Some(bounds) => {
                    self.list.push(candidate.with_occlusion_test());
                    if view.occlusion.has_detail() {
                        self.boxes.push(bounds);
                    }
                }
                None => untested.push(candidate),
            }
        }
        // These have no entry in `boxes`, so they go last.
        self.list.append(&mut untested);
    }
}

/// What a walk of an octree knows of a cell, and hands down to its children and its entities.
#[derive(Clone, Copy)]
struct CellState {
    frustum_overlap: Overlap,
    /// An occluded cell is entered only to count its entities.
    is_occluded: bool,
}

impl CellState {
    const ROOT: Self = Self { frustum_overlap: Overlap::Partial, is_occluded: false };
}

/// Tests the cells of one octree, and counts the entities of those that the walk need not enter.
struct CellCuller<'a> {
    view: &'a CameraView,
    index: &'a EntityIndex,
    tests_occlusion: bool,
    outside_count: usize,
    occluded_count: usize,
}

impl CellCuller<'_> {
    /// Updates the states of a batch of cells. A cell that loses its state is not entered.
    #[inline]
    fn cull(&mut self, cells: &mut [VisitedCell<CellState>]) {
        if self.view.settings.octree {
            self.test(cells);
        }
        // With layers, ranges or hidden meshes about, an occluded cell's entities have to be counted one by one.
        if !self.index.has_view_filtered() {
            self.skip_occluded(cells);
        }
    }

    /// Tests each cell against the frustum, and those that pass against the occlusion buffer together.
    #[inline]
    fn test(&mut self, cells: &mut [VisitedCell<CellState>]) {
        let culls_by_frustum = self.view.settings.frustum;
        let mut cell_indices = SmallVec::<[usize; WALK_BATCH_SIZE]>::new();
        let mut boxes = SmallVec::<[Bounds; WALK_BATCH_SIZE]>::new();
        for (cell_index, cell) in cells.iter_mut().enumerate() {
            let Some(state) = &mut cell.state else { continue };
            state.frustum_overlap = frustum_overlap(self.view, &cell.bounds, state.frustum_overlap);

            // The buffer also rejects what is off screen, which must stay if the frustum stage is off.
            let may_test = self.tests_occlusion && (culls_by_frustum || state.frustum_overlap == Overlap::Inside);
            if state.frustum_overlap == Overlap::Outside && culls_by_frustum {
                self.outside_count += cell.item_count;
                cell.state = None;
            } else if may_test && !state.is_occluded {
                // A cell that inherits `is_occluded` lies within its parent's box, and needs no test.
                cell_indices.push(cell_index);
                boxes.push(cell.bounds);
            }
        }

        let visible_mask = self.view.occlusion.visible_mask(&boxes);
        for (bit, &cell_index) in cell_indices.iter().enumerate() {
            if let Some(state) = &mut cells[cell_index].state {
                state.is_occluded = visible_mask >> bit & 1 == 0;
            }
        }
    }

    /// Counts and skips the occluded cells that are wholly in the frustum, of which stock Bevy would list every entity.
    #[inline]
    fn skip_occluded(&mut self, cells: &mut [VisitedCell<CellState>]) {
        for cell in cells {
            if cell.state.is_some_and(|state| state.is_occluded && state.frustum_overlap == Overlap::Inside) {
                self.occluded_count += cell.item_count;
                cell.state = None;
            }
        }
    }
}

/// How a box lies in the frustum. It needs a test only if the cell that holds it crosses the frustum's edge.
#[inline(always)]
fn frustum_overlap(view: &CameraView, bounds: &Bounds, cell_overlap: Overlap) -> Overlap {
    if cell_overlap == Overlap::Partial { view.frustum_volume.overlap(bounds) } else { cell_overlap }
}
