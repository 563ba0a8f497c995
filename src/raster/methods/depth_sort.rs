//! The depth sort of Newell, Newell and Sancha (1972).
//!
//! Polygons are sorted by their farthest point. Before the farthest is painted, it is tested against
//! each that overlaps it in depth, cheapest test first. One that it would cover is marked and moved
//! ahead of it. Meeting a marked polygon again means a cycle, which a split breaks.

use glam::DVec3;
use smallvec::SmallVec;

use super::{
    extents::Extents,
    piece::{Outline, Piece, clipped, range_on},
    schumacker::is_convex,
    screen::Screen,
};
use crate::geometry::Side;

/// Outlines that overlap by less than this many pixels only touch.
const TOUCHING: f64 = 1e-7;

/// One triangle's place in the sorted list, with those of its pieces that are not painted yet.
struct Entry {
    pieces: SmallVec<[usize; 2]>,
    /// The instance, if it is convex: its faces need no tests among themselves.
    convex_object: Option<u32>,
}

struct Polygon {
    piece: Piece,
    entry: usize,
    nearest: f64,
    is_marked: bool,
}

/// A polygon that is waiting to be painted, and the first entry that it is not yet cleared against.
struct Waiting {
    polygon: usize,
    next: usize,
}

enum Relation {
    /// It covers no part of the other.
    Clear,
    Covers,
    Pierces,
}

struct Sorter {
    polygons: Vec<Polygon>,
    entries: Vec<Entry>,
    /// Each entry's farthest depth, which rises along the list.
    farthest: Vec<f64>,
    extents: Extents,
    waiting: Vec<Waiting>,
}

pub(super) fn resolve(screen: &mut Screen) {
    let ids: Vec<u32> = screen.opaque_triangles().map(|(id, _)| id).collect();
    paint_sorted(screen, &ids);
}

pub(super) fn paint_sorted(screen: &mut Screen, ids: &[u32]) {
    let pieces = ids.iter().map(|&id| Piece::new(id, screen.triangle(id))).filter(|piece| !piece.outline.is_empty());
    let mut pieces: Vec<_> = pieces.map(|piece| (range_on(&piece.outline, piece.plane).0, piece)).collect();
    pieces.sort_by(|a, b| a.0.total_cmp(&b.0));
    let extents = Extents::new(pieces.iter().map(|(_, piece)| screen.triangle(piece.id).rect).collect(), screen.size);
    let mut sorter =
        Sorter { polygons: Vec::new(), entries: Vec::new(), farthest: Vec::new(), extents, waiting: Vec::new() };
    for (entry, (farthest, piece)) in pieces.into_iter().enumerate() {
        let triangle = screen.triangle(piece.id);
        let convex_object = Some(triangle.instance).filter(|&instance| is_convex(screen.surfaces.scene, instance));
        sorter.farthest.push(farthest);
        sorter.entries.push(Entry { pieces: SmallVec::new(), convex_object });
        sorter.add(piece, entry);
    }
    for first in 0..sorter.entries.len() {
        while let Some(&polygon) = sorter.entries[first].pieces.first() {
            sorter.wait(polygon, first);
            while !sorter.waiting.is_empty() {
                sorter.step(screen, first);
            }
        }
    }
}

/// Tests 4 to 6: the two plane-side tests, then the overlap of the projections.
fn relation(p: &Piece, q: &Piece) -> Relation {
    if matches!(p.side(q.facing_plane()), Side::Back | Side::On)
        || matches!(q.side(p.facing_plane()), Side::Front | Side::On)
    {
        return Relation::Clear;
    }
    let mut overlap: Outline = p.outline.clone();
    for (&from, &to) in q.outline.iter().zip(q.outline.iter().cycle().skip(1)) {
        // An edge that clipping has left with no length has no direction.
        if from.distance(to) > TOUCHING {
            let inwards = (to - from).perp().normalize();
            overlap = clipped(&overlap, DVec3::from((inwards, -inwards.dot(from) - TOUCHING)));
        }
    }
    match p.side_within(&overlap, q.facing_plane()) {
        Side::Back | Side::On => Relation::Clear,
        Side::Front => Relation::Covers,
        Side::Both => Relation::Pierces,
    }
}

impl Sorter {
    fn add(&mut self, piece: Piece, entry: usize) {
        self.entries[entry].pieces.push(self.polygons.len());
        self.polygons.push(Polygon {
            nearest: range_on(&piece.outline, piece.plane).1,
            piece,
            entry,
            is_marked: false,
        });
    }

    fn take_out(&mut self, polygon: usize) {
        self.entries[self.polygons[polygon].entry].pieces.retain(|other| *other != polygon);
    }

    fn wait(&mut self, polygon: usize, next: usize) {
        self.polygons[polygon].is_marked = true;
        self.waiting.push(Waiting { polygon, next });
    }

    /// Paints the polygon that waits at the front, or deals with the first thing that stops it.
    fn step(&mut self, screen: &mut Screen, first: usize) {
        let top = self.waiting.len() - 1;
        let Waiting { polygon: p, next } = self.waiting[top];
        let (own, nearest) = (self.polygons[p].entry, self.polygons[p].nearest);
        // Tests 1 to 3: the extents in depth, x and y.
        let (mut next, end) = (next, self.farthest.partition_point(|&farthest| farthest < nearest));
        while let Some(entry) = self.extents.first_overlapping(own, next..end) {
            next = entry + 1;
            let object = self.entries[own].convex_object;
            if entry == own || (object.is_some() && object == self.entries[entry].convex_object) {
                continue;
            }
            self.waiting[top].next = entry;
            for q in self.entries[entry].pieces.clone() {
                match relation(&self.polygons[p].piece, &self.polygons[q].piece) {
                    Relation::Clear => {}
                    Relation::Pierces => return self.split(screen, top, q),
                    Relation::Covers if !self.polygons[q].is_marked => {
                        screen.work.swaps += 1;
                        return self.wait(q, first);
                    }
                    Relation::Covers => {
                        if let Some((place, cutter)) = self.find_cut(q) {
                            return self.split(screen, place, cutter);
                        }
                    }
                }
            }
        }
        self.waiting.pop();
        self.take_out(p);
        self.polygons[p].piece.paint(screen);
    }

    /// In the cycle that starts at `start`: the place of a polygon, and another whose plane cuts it.
    /// Every true cycle has such a pair; one made of rounding errors may not.
    fn find_cut(&self, start: usize) -> Option<(usize, usize)> {
        let cycle = self.waiting.iter().rposition(|waiting| waiting.polygon == start)?..self.waiting.len();
        let piece = |place: usize| &self.polygons[self.waiting[place].polygon].piece;
        let mut pairs = cycle.clone().rev().flat_map(|cut| cycle.clone().map(move |cutter| (cut, cutter)));
        pairs
            .find(|&(cut, cutter)| piece(cut).side(piece(cutter).facing_plane()) == Side::Both)
            .map(|(cut, cutter)| (cut, self.waiting[cutter].polygon))
    }

    /// Splits the waiting polygon at `place`. It and those ahead of it go back into the list.
    fn split(&mut self, screen: &mut Screen, place: usize, cutter: usize) {
        screen.work.splits += 1;
        let polygon = self.waiting[place].polygon;
        for waiting in self.waiting.drain(place..) {
            self.polygons[waiting.polygon].is_marked = false;
        }
        self.take_out(polygon);
        let [front, back] = self.polygons[polygon].piece.split(self.polygons[cutter].piece.facing_plane());
        for half in [back, front] {
            self.add(half, self.polygons[polygon].entry);
        }
    }
}
