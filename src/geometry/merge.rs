//! Joins coplanar triangles into convex polygons by removing shared edges (after Hertel and
//! Mehlhorn, 1983), and drops the corners that end up on a straight edge.

use std::collections::VecDeque;

use bevy::platform::collections::HashMap;
use glam::{DVec3, Vec3};
use smallvec::SmallVec;

use super::{bounds::Bounds, quad::Quad};
use crate::time_slicing::{ITEMS_PER_YIELD, yield_if_expired};

/// Keeps each join a constant amount of work.
const MAX_CORNERS: usize = 12;

type IndexLoop = SmallVec<[u32; 6]>;

struct MergedPolygon {
    /// Empty once it has been joined to another.
    indices: IndexLoop,
    normal: Vec3,
    area: f32,
}

struct CoplanarMerger<'a> {
    positions: &'a [Vec3],
    polygons: Vec<MergedPolygon>,
    /// The polygon on the left of each directed edge. Entries may be out of date.
    edge_owners: HashMap<[u32; 2], u32>,
}

/// The surface of `triangles` in as few quads as greedy joining finds, all with source 0.
/// Triangles without area are left out.
pub async fn merge_coplanar(positions: &[Vec3], triangles: &[[u32; 3]]) -> Vec<Quad> {
    let welded = weld(positions).await;
    let mut merger = CoplanarMerger {
        positions,
        polygons: Vec::with_capacity(triangles.len()),
        edge_owners: HashMap::with_capacity(triangles.len() * 3),
    };
    for step in triangles.chunks(ITEMS_PER_YIELD) {
        step.iter().for_each(|triangle| merger.add_triangle(triangle.map(|index| welded[index as usize])));
        yield_if_expired().await;
    }

    // First in, first out: polygons grow at one pace, so the edges of a grid's cells keep matching.
    let mut queue: VecDeque<usize> = (0..merger.polygons.len()).collect();
    while !queue.is_empty() {
        for _ in 0..ITEMS_PER_YIELD {
            let Some(index) = queue.pop_front() else { break };
            if merger.merge_with_neighbor(index) {
                queue.push_back(index);
            }
        }
        yield_if_expired().await;
    }

    let mut quads = Vec::with_capacity(merger.polygons.len());
    for step in merger.polygons.chunks(ITEMS_PER_YIELD) {
        for polygon in step {
            let corners: SmallVec<[Vec3; MAX_CORNERS]> =
                polygon.indices.iter().map(|&at| positions[at as usize]).collect();
            Quad::split_polygon(&corners, polygon.normal, 0, &mut quads);
        }
        yield_if_expired().await;
    }
    quads.shrink_to_fit();
    quads
}

/// For each position, the index of the first that is the same.
async fn weld(positions: &[Vec3]) -> Vec<u32> {
    let (mut first_at, mut welded) = (HashMap::with_capacity(positions.len()), Vec::with_capacity(positions.len()));
    for step in positions.chunks(ITEMS_PER_YIELD) {
        for &position in step {
            // Adding zero turns -0.0 into 0.0, so that the two weld.
            let key = (position + 0.0).to_array().map(f32::to_bits);
            welded.push(*first_at.entry(key).or_insert(welded.len() as u32));
        }
        yield_if_expired().await;
    }
    welded
}

fn edges(outline: &[u32]) -> impl Iterator<Item = [u32; 2]> {
    outline.iter().zip(outline.iter().cycle().skip(1)).map(|(&from, &to)| [from, to])
}

impl CoplanarMerger<'_> {
    fn position(&self, index: u32) -> DVec3 {
        self.positions[index as usize].into()
    }

    fn add_triangle(&mut self, corners: [u32; 3]) {
        let [a, b, c] = corners.map(|index| self.position(index));
        let cross = (b - a).cross(c - a);
        if let Some(normal) = cross.try_normalize() {
            let outline = IndexLoop::from_slice(&corners);
            self.polygons.push(MergedPolygon {
                indices: outline,
                normal: normal.as_vec3(),
                area: cross.length() as f32,
            });
            self.register_edges(self.polygons.len() - 1);
        }
    }

    fn register_edges(&mut self, index: usize) {
        for edge in edges(&self.polygons[index].indices) {
            self.edge_owners.insert(edge, index as u32);
        }
    }

    /// Tries the longest edge first, which pairs the two halves of a rectangle.
    fn merge_with_neighbor(&mut self, index: usize) -> bool {
        let mut candidates: SmallVec<[(f64, [u32; 2]); MAX_CORNERS]> = edges(&self.polygons[index].indices)
            .map(|edge| (self.position(edge[0]).distance_squared(self.position(edge[1])), edge))
            .collect();
        candidates.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for (_, [from, to]) in candidates {
            let Some(other) = self.edge_owners.get(&[to, from]).map(|&other| other as usize) else {
                continue;
            };
            if other != index
                && let Some(joined) = self.try_merge(&self.polygons[index], &self.polygons[other], [from, to])
            {
                self.polygons[other].indices.clear();
                self.polygons[index] = joined;
                self.register_edges(index);
                return true;
            }
        }
        false
    }

    /// The union of `a`, which has the edge, and `b`, which has its reverse, if flat and convex.
    fn try_merge(&self, a: &MergedPolygon, b: &MergedPolygon, [from, to]: [u32; 2]) -> Option<MergedPolygon> {
        if a.normal.dot(b.normal) < 0.9999 {
            return None;
        }
        let in_a = edges(&a.indices).position(|edge| edge == [from, to])?;
        let in_b = edges(&b.indices).position(|edge| edge == [to, from])?;
        let around = |polygon: &MergedPolygon, edge: usize| -> IndexLoop {
            polygon.indices.iter().cycle().skip(edge + 1).take(polygon.indices.len() - 1).copied().collect()
        };
        let mut ring = around(a, in_a);
        ring.extend(around(b, in_b));

        // Only the rounding of the input is forgiven, or a real opening could be closed.
        let bounds = Bounds::from_points(ring.iter().map(|&at| self.positions[at as usize]));
        let tolerance =
            f64::from((bounds.max_abs_coordinate() * 2.0 * f32::EPSILON).min(bounds.half_size().max_element() * 2e-4));
        let normal = if a.area >= b.area { a.normal } else { b.normal };
        let (up, base) = (normal.as_dvec3(), self.position(from));
        if ring.iter().any(|&at| up.dot(self.position(at) - base).abs() > tolerance) {
            return None;
        }

        for seam in [from, to] {
            let at = ring.iter().position(|&corner| corner == seam)?;
            let [before, here, after] =
                [at + ring.len() - 1, at, at + 1].map(|at| self.position(ring[at % ring.len()]));
            let bulge = (here - before).cross(after - before).dot(up);
            let straight = bulge.abs() <= tolerance * before.distance(after);
            if straight && (here - before).dot(after - here) > 0.0 {
                ring.remove(at);
            } else if bulge <= 0.0 {
                return None;
            }
        }
        (3..=MAX_CORNERS).contains(&ring.len()).then_some(MergedPolygon {
            indices: ring,
            normal,
            area: a.area + b.area,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time_slicing::run_to_completion;

    /// A grid of unit squares in the XY plane, unwelded, without the squares that `hole` names.
    fn grid(size: u32, hole: impl Fn(u32, u32) -> bool) -> Vec<Quad> {
        let (mut positions, mut triangles) = (Vec::new(), Vec::new());
        for (x, y) in (0..size * size).map(|at| (at % size, at / size)).filter(|&(x, y)| !hole(x, y)) {
            let base = positions.len() as u32;
            positions
                .extend([(0, 0), (1, 0), (1, 1), (0, 1)].map(|(i, j)| Vec3::new((x + i) as f32, (y + j) as f32, 0.0)));
            triangles.extend([[base, base + 1, base + 2], [base, base + 2, base + 3]]);
        }
        run_to_completion(merge_coplanar(&positions, &triangles))
    }

    #[test]
    fn a_grid_becomes_a_few_quads() {
        let quads = grid(16, |_, _| false);
        assert!(quads.len() <= 4, "{} quads", quads.len());
        assert_eq!(quads.iter().map(Quad::area).sum::<f32>(), 256.0);
    }

    #[test]
    fn holes_stay_open_and_the_rest_stays_covered() {
        let hole = |x, y| (x * 7 + y * 3) % 5 == 0;
        let quads = grid(12, hole);
        for (x, y) in (0..144).map(|at| (at % 12, at / 12)) {
            let origin = glam::Vec3A::new(x as f32 + 0.37, y as f32 + 0.58, 1.0);
            let hits =
                quads.iter().filter(|quad| quad.intersect_ray(origin, glam::Vec3A::NEG_Z, 2.0).is_some()).count();
            assert_eq!(hits, usize::from(!hole(x, y)), "square {x}, {y}");
        }
    }

    #[test]
    fn a_slight_fold_is_kept() {
        let positions = [Vec3::ZERO, Vec3::X, Vec3::new(1.0, 1.0, 0.0), Vec3::new(0.0, 1.0, 1e-4)];
        assert_eq!(run_to_completion(merge_coplanar(&positions, &[[0, 1, 2], [0, 2, 3]])).len(), 2);
    }
}
