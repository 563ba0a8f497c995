//! Narrows the octree's entities down to those that one camera may see, by their boxes alone.

use bevy::prelude::*;
use smallvec::SmallVec;

use super::{candidate::Candidate, occluded_entities::OccludedEntities};
use crate::{
    geometry::{Bounds, Overlap},
    octree::{VisitedCell, WALK_BATCH_SIZE},
    plugin::{culling::view::CameraView, diagnostics::stats::CameraStats, index::EntityIndex, level::Levels},
};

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
    pub(super) boxes: Vec<Bounds>,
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
}
