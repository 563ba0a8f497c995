//! The depth sort of Newell, Newell and Sancha (1972).
//!
//! Polygons are sorted by their farthest point. Before the farthest is painted, it is tested against
//! each that overlaps it in depth, cheapest test first. One that it would cover is marked and moved
//! ahead of it. Meeting a marked polygon again means a cycle, which a split breaks.

use glam::DVec3;
use smallvec::SmallVec;

use super::{
    face_priorities::is_convex,
    piece::{ScreenPolygon, TrianglePiece, clip_to_half_plane, range_over_polygon},
    rect_overlap::RectOverlapIndex,
    visibility_buffer::VisibilityBuffer,
};
use crate::geometry::PlaneSide;

/// Outlines that overlap by less than this many pixels only touch.
const OVERLAP_TOLERANCE: f64 = 1e-7;

/// One triangle's place in the sorted list, with those of its pieces that are not painted yet.
struct SortEntry {
    pieces: SmallVec<[usize; 2]>,
    /// The instance, if it is convex: its faces need no tests among themselves.
    convex_object: Option<u32>,
}

struct SortedPolygon {
    piece: TrianglePiece,
    entry: usize,
    nearest: f64,
    is_marked: bool,
}

/// A polygon that is waiting to be painted, and the first entry that it is not yet cleared against.
struct PendingPolygon {
    polygon: usize,
    next_entry: usize,
}

enum PolygonRelation {
    /// It covers no part of the other.
    DoesNotObscure,
    Obscures,
    Pierces,
}

struct DepthSorter {
    polygons: Vec<SortedPolygon>,
    entries: Vec<SortEntry>,
    /// Each entry's farthest depth, which rises along the list.
    farthest: Vec<f64>,
    overlap_index: RectOverlapIndex,
    pending: Vec<PendingPolygon>,
}

pub(super) fn resolve(screen: &mut VisibilityBuffer) {
    let ids: Vec<u32> = screen.opaque_triangles().map(|(id, _)| id).collect();
    paint_sorted(screen, &ids);
}

pub(super) fn paint_sorted(screen: &mut VisibilityBuffer, ids: &[u32]) {
    let pieces =
        ids.iter().map(|&id| TrianglePiece::new(id, screen.triangle(id))).filter(|piece| !piece.polygon.is_empty());
    let mut pieces: Vec<_> =
        pieces.map(|piece| (range_over_polygon(&piece.polygon, piece.depth_plane).0, piece)).collect();
    pieces.sort_by(|a, b| a.0.total_cmp(&b.0));
    let extents = RectOverlapIndex::new(
        pieces.iter().map(|(_, piece)| screen.triangle(piece.triangle_id).pixel_bounds).collect(),
        screen.size,
    );
    let mut sorter = DepthSorter {
        polygons: Vec::new(),
        entries: Vec::new(),
        farthest: Vec::new(),
        overlap_index: extents,
        pending: Vec::new(),
    };
    for (entry, (farthest, piece)) in pieces.into_iter().enumerate() {
        let triangle = screen.triangle(piece.triangle_id);
        let convex_object = Some(triangle.instance).filter(|&instance| is_convex(screen.surfaces.scene, instance));
        sorter.farthest.push(farthest);
        sorter.entries.push(SortEntry { pieces: SmallVec::new(), convex_object });
        sorter.add(piece, entry);
    }
    for first in 0..sorter.entries.len() {
        while let Some(&polygon) = sorter.entries[first].pieces.first() {
            sorter.push_pending(polygon, first);
            while !sorter.pending.is_empty() {
                sorter.step(screen, first);
            }
        }
    }
}

/// Tests 4 to 6: the two plane-side tests, then the overlap of the projections.
fn classify_pair(p: &TrianglePiece, q: &TrianglePiece) -> PolygonRelation {
    if matches!(p.side(q.facing_plane()), PlaneSide::Back | PlaneSide::Coplanar)
        || matches!(q.side(p.facing_plane()), PlaneSide::Front | PlaneSide::Coplanar)
    {
        return PolygonRelation::DoesNotObscure;
    }
    let mut overlap: ScreenPolygon = p.polygon.clone();
    for (&from, &to) in q.polygon.iter().zip(q.polygon.iter().cycle().skip(1)) {
        // An edge that clipping has left with no length has no direction.
        if from.distance(to) > OVERLAP_TOLERANCE {
            let inwards = (to - from).perp().normalize();
            overlap = clip_to_half_plane(&overlap, DVec3::from((inwards, -inwards.dot(from) - OVERLAP_TOLERANCE)));
        }
    }
    match p.side_within(&overlap, q.facing_plane()) {
        PlaneSide::Back | PlaneSide::Coplanar => PolygonRelation::DoesNotObscure,
        PlaneSide::Front => PolygonRelation::Obscures,
        PlaneSide::Spanning => PolygonRelation::Pierces,
    }
}

impl DepthSorter {
    fn add(&mut self, piece: TrianglePiece, entry: usize) {
        self.entries[entry].pieces.push(self.polygons.len());
        self.polygons.push(SortedPolygon {
            nearest: range_over_polygon(&piece.polygon, piece.depth_plane).1,
            piece,
            entry,
            is_marked: false,
        });
    }

    fn remove(&mut self, polygon: usize) {
        self.entries[self.polygons[polygon].entry].pieces.retain(|other| *other != polygon);
    }

    fn push_pending(&mut self, polygon: usize, next: usize) {
        self.polygons[polygon].is_marked = true;
        self.pending.push(PendingPolygon { polygon, next_entry: next });
    }

    /// Paints the polygon that waits at the front, or deals with the first thing that stops it.
    fn step(&mut self, screen: &mut VisibilityBuffer, first: usize) {
        let top = self.pending.len() - 1;
        let PendingPolygon { polygon: p, next_entry: next } = self.pending[top];
        let (own, nearest) = (self.polygons[p].entry, self.polygons[p].nearest);
        // Tests 1 to 3: the extents in depth, x and y.
        let (mut next, end) = (next, self.farthest.partition_point(|&farthest| farthest < nearest));
        while let Some(entry) = self.overlap_index.first_overlapping(own, next..end) {
            next = entry + 1;
            let object = self.entries[own].convex_object;
            if entry == own || (object.is_some() && object == self.entries[entry].convex_object) {
                continue;
            }
            self.pending[top].next_entry = entry;
            for q in self.entries[entry].pieces.clone() {
                match classify_pair(&self.polygons[p].piece, &self.polygons[q].piece) {
                    PolygonRelation::DoesNotObscure => {}
                    PolygonRelation::Pierces => return self.split(screen, top, q),
                    PolygonRelation::Obscures if !self.polygons[q].is_marked => {
                        screen.work.swaps += 1;
                        return self.push_pending(q, first);
                    }
                    PolygonRelation::Obscures => {
                        if let Some((place, cutter)) = self.find_cycle_split(q) {
                            return self.split(screen, place, cutter);
                        }
                    }
                }
            }
        }
        self.pending.pop();
        self.remove(p);
        self.polygons[p].piece.paint(screen);
    }

    /// In the cycle that starts at `start`: the place of a polygon, and another whose plane cuts it.
    /// Every true cycle has such a pair; one made of rounding errors may not.
    fn find_cycle_split(&self, start: usize) -> Option<(usize, usize)> {
        let cycle = self.pending.iter().rposition(|waiting| waiting.polygon == start)?..self.pending.len();
        let piece = |place: usize| &self.polygons[self.pending[place].polygon].piece;
        let mut pairs = cycle.clone().rev().flat_map(|cut| cycle.clone().map(move |cutter| (cut, cutter)));
        pairs
            .find(|&(cut, cutter)| piece(cut).side(piece(cutter).facing_plane()) == PlaneSide::Spanning)
            .map(|(cut, cutter)| (cut, self.pending[cutter].polygon))
    }

    /// Splits the waiting polygon at `place`. It and those ahead of it go back into the list.
    fn split(&mut self, screen: &mut VisibilityBuffer, place: usize, cutter: usize) {
        screen.work.splits += 1;
        let polygon = self.pending[place].polygon;
        for waiting in self.pending.drain(place..) {
            self.polygons[waiting.polygon].is_marked = false;
        }
        self.remove(polygon);
        let [front, back] = self.polygons[polygon].piece.split(self.polygons[cutter].piece.facing_plane());
        for half in [back, front] {
            self.add(half, self.polygons[polygon].entry);
        }
    }
}
