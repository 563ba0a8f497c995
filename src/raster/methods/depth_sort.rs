//! The depth sort of Newell, Newell and Sancha (1972).
//!
//! Polygons are sorted by their farthest point. Before the farthest, P, is painted, it is tested against each polygon Q
//! that overlaps it in depth, cheapest test first. A Q that P would wrongly cover is marked and moved ahead of it.
//! Meeting a marked polygon again means a cycle, which a split breaks.

use glam::DVec3;
use smallvec::SmallVec;

use super::{
    face_priorities::is_convex,
    piece::{ScreenPolygon, TrianglePiece, clip_to_half_plane},
    rect_overlap::RectOverlapIndex,
    visibility_buffer::VisibilityBuffer,
};
use crate::geometry::PlaneSide;

/// Outlines that overlap by less than this many pixels only touch.
const OVERLAP_TOLERANCE: f64 = 1e-7;

/// One triangle's place in the sorted list.
struct SortEntry {
    /// The polygons that are left of the triangle and are not painted yet.
    unpainted: SmallVec<[usize; 2]>,
    /// The instance, if it is convex: its faces need no tests among themselves.
    convex_instance: Option<u32>,
}

/// A triangle, or a piece that a split has made of one.
struct SortedPolygon {
    piece: TrianglePiece,
    /// The index of its triangle's entry.
    entry: usize,
    nearest_depth: f64,
    /// Whether it has been moved ahead, and not put back since.
    is_marked: bool,
}

/// A polygon that is waiting to be painted.
struct PendingPolygon {
    polygon: usize,
    /// The first entry that it is not yet cleared against.
    next_entry: usize,
}

/// What P does to Q, as the eye sees them.
enum PolygonRelation {
    /// P is in front of no part of Q, so it may be painted first.
    DoesNotObscure,
    Obscures,
    /// P is partly in front of Q and partly behind it.
    Pierces,
}

/// The cut of a pending polygon by the plane of another polygon.
struct Split {
    /// An index into [`DepthSorter::pending`].
    pending_index: usize,
    /// An index into [`DepthSorter::polygons`].
    cutter: usize,
}

struct DepthSorter {
    /// Every polygon that has been made, painted or not.
    polygons: Vec<SortedPolygon>,
    /// From far to near.
    entries: Vec<SortEntry>,
    /// Each entry's farthest depth, which rises along the list.
    farthest_depths: Vec<f64>,
    /// Each entry's rectangle on screen.
    overlap_index: RectOverlapIndex,
    /// A stack of marked polygons. Each has to be painted before the one under it.
    pending: Vec<PendingPolygon>,
}

pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer) {
    let ids: Vec<u32> = screen.opaque_triangles().map(|(id, _)| id).collect();
    paint_sorted(screen, &ids);
}

/// Paints some of the screen's triangles in an order that is right among themselves.
pub(super) fn paint_sorted(screen: &mut VisibilityBuffer, ids: &[u32]) {
    let mut sorter = DepthSorter::new(screen, ids);

    // Each piece of the farthest triangle is painted in turn, after whatever has to go before it.
    for first_entry in 0..sorter.entries.len() {
        while let Some(&polygon) = sorter.entries[first_entry].unpainted.first() {
            sorter.push_pending(polygon, first_entry);
            while !sorter.pending.is_empty() {
                sorter.step(screen, first_entry);
            }
        }
    }
}

/// Tests 4 to 6: the two plane-side tests, then the overlap of the projections.
fn classify_pair(p: &TrianglePiece, q: &TrianglePiece) -> PolygonRelation {
    // P cannot obscure Q if all of it is behind Q's plane, or all of Q is in front of P's.
    if matches!(p.side(q.facing_plane()), PlaneSide::Back | PlaneSide::Coplanar)
        || matches!(q.side(p.facing_plane()), PlaneSide::Front | PlaneSide::Coplanar)
    {
        return PolygonRelation::DoesNotObscure;
    }

    // Only the part of P that is over Q on screen matters.
    match p.side_within(&intersect_outlines(&p.polygon, &q.polygon), q.facing_plane()) {
        PlaneSide::Back | PlaneSide::Coplanar => PolygonRelation::DoesNotObscure,
        PlaneSide::Front => PolygonRelation::Obscures,
        PlaneSide::Spanning => PolygonRelation::Pierces,
    }
}

/// The part of `p` that is inside `q` by more than the tolerance.
fn intersect_outlines(p: &ScreenPolygon, q: &ScreenPolygon) -> ScreenPolygon {
    let mut overlap = p.clone();
    for (&from, &to) in q.iter().zip(q.iter().cycle().skip(1)) {
        // An edge that clipping has left with no length has no direction.
        if from.distance(to) > OVERLAP_TOLERANCE {
            // With clockwise corners and `y` down, `perp` points into the polygon.
            let inwards = (to - from).perp().normalize();
            let line = DVec3::from((inwards, -inwards.dot(from) - OVERLAP_TOLERANCE));
            overlap = clip_to_half_plane(&overlap, line);
        }
    }
    overlap
}

impl DepthSorter {
    /// Sorts triangles by their farthest points.
    fn new(screen: &VisibilityBuffer, ids: &[u32]) -> Self {
        let pieces = ids.iter().map(|&id| TrianglePiece::new(id, screen.triangle(id)));
        let on_screen = pieces.filter(|piece| !piece.polygon.is_empty());
        let mut far_to_near: Vec<_> = on_screen.map(|piece| (piece.farthest_depth(), piece)).collect();
        far_to_near.sort_by(|(a, _), (b, _)| a.total_cmp(b));

        let rects = far_to_near.iter().map(|(_, piece)| screen.triangle(piece.triangle_id).pixel_bounds).collect();
        let mut sorter = Self {
            polygons: Vec::new(),
            entries: Vec::new(),
            farthest_depths: Vec::new(),
            overlap_index: RectOverlapIndex::new(rects, screen.size),
            pending: Vec::new(),
        };
        for (entry, (farthest_depth, piece)) in far_to_near.into_iter().enumerate() {
            let instance = screen.triangle(piece.triangle_id).instance;
            let convex_instance = is_convex(screen.surfaces.scene, instance).then_some(instance);
            sorter.farthest_depths.push(farthest_depth);
            sorter.entries.push(SortEntry { unpainted: SmallVec::new(), convex_instance });
            sorter.add(piece, entry);
        }
        sorter
    }

    fn add(&mut self, piece: TrianglePiece, entry: usize) {
        let nearest_depth = piece.nearest_depth();
        self.entries[entry].unpainted.push(self.polygons.len());
        self.polygons.push(SortedPolygon { piece, entry, nearest_depth, is_marked: false });
    }

    /// Takes a polygon out of the sorted list, once it is painted or split.
    fn remove(&mut self, polygon: usize) {
        let entry = self.polygons[polygon].entry;
        self.entries[entry].unpainted.retain(|other| *other != polygon);
    }

    /// Marks a polygon, and moves it ahead of all others.
    fn push_pending(&mut self, polygon: usize, next_entry: usize) {
        self.polygons[polygon].is_marked = true;
        self.pending.push(PendingPolygon { polygon, next_entry });
    }

    /// Paints the polygon on top of the stack, or deals with the first thing that stops it. The entries before
    /// `first_entry` are all painted.
    fn step(&mut self, screen: &mut VisibilityBuffer, first_entry: usize) {
        let top = self.pending.len() - 1;
        let PendingPolygon { polygon: p, mut next_entry } = self.pending[top];
        let SortedPolygon { entry: own_entry, nearest_depth, .. } = self.polygons[p];
        let convex_instance = self.entries[own_entry].convex_instance;

        // Tests 1 to 3: the extents in depth, x and y. The entries from `end_entry` on are wholly nearer than P, and
        // the index finds those before it whose rectangles overlap P's.
        let end_entry = self.farthest_depths.partition_point(|&farthest| farthest < nearest_depth);
        while let Some(entry) = self.overlap_index.first_overlapping(own_entry, next_entry..end_entry) {
            next_entry = entry + 1;

            // Pieces of one triangle never overlap, and nor do the drawn faces of a convex instance.
            if entry == own_entry
                || (convex_instance.is_some() && convex_instance == self.entries[entry].convex_instance)
            {
                continue;
            }

            // If P has to wait, its tests go on from this entry.
            self.pending[top].next_entry = entry;
            for q in self.entries[entry].unpainted.clone() {
                match classify_pair(&self.polygons[p].piece, &self.polygons[q].piece) {
                    PolygonRelation::DoesNotObscure => {}
                    // No order is right for these two, so P is cut by Q's plane.
                    PolygonRelation::Pierces => return self.split(screen, Split { pending_index: top, cutter: q }),
                    // Q must be painted before P, so it goes on top of the stack, and its own tests start afresh.
                    PolygonRelation::Obscures if !self.polygons[q].is_marked => {
                        screen.work.swaps += 1;
                        return self.push_pending(q, first_entry);
                    }
                    PolygonRelation::Obscures => {
                        // Q has been moved ahead already, so there is a cycle.
                        if let Some(split) = self.find_cycle_split(q) {
                            return self.split(screen, split);
                        }
                    }
                }
            }
        }

        // P obscures nothing that is left, so it is safe to paint.
        self.pending.pop();
        self.remove(p);
        self.polygons[p].piece.paint(screen);
    }

    /// Finds two polygons, in the cycle that starts at polygon `start`, of which one's plane cuts the other. Every true
    /// cycle has such a pair; one made of rounding errors may not.
    fn find_cycle_split(&self, start: usize) -> Option<Split> {
        // Each polygon on the stack waits for the one above it, so the cycle is the stack from `start` up.
        let cycle_start = self.pending.iter().rposition(|pending| pending.polygon == start)?;
        for pending_index in (cycle_start..self.pending.len()).rev() {
            let piece = &self.polygons[self.pending[pending_index].polygon].piece;
            for &PendingPolygon { polygon: cutter, .. } in &self.pending[cycle_start..] {
                if piece.side(self.polygons[cutter].piece.facing_plane()) == PlaneSide::Spanning {
                    return Some(Split { pending_index, cutter });
                }
            }
        }
        None
    }

    /// Replaces a pending polygon by its two halves. They and the polygons that were ahead of it go back into the list.
    fn split(&mut self, screen: &mut VisibilityBuffer, Split { pending_index, cutter }: Split) {
        screen.work.splits += 1;
        let polygon = self.pending[pending_index].polygon;
        for pending in self.pending.drain(pending_index..) {
            self.polygons[pending.polygon].is_marked = false;
        }
        self.remove(polygon);

        // The halves keep the triangle's place in the list, since its farthest depth and its rectangle bound them too.
        let entry = self.polygons[polygon].entry;
        let [front, back] = self.polygons[polygon].piece.split(self.polygons[cutter].piece.facing_plane());
        self.add(back, entry);
        self.add(front, entry);
    }
}
