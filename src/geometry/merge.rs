//! Joins coplanar triangles into convex polygons by removing shared edges (after Hertel and Mehlhorn, 1983), and drops
//! the corners that end up on a straight edge.

use std::collections::VecDeque;

use bevy::platform::collections::HashMap;
use glam::{DVec3, Vec3};
use smallvec::SmallVec;

use super::{bounds::Bounds, quad::Quad};
use crate::time_slicing::{ITEMS_PER_YIELD, yield_if_expired};

/// The most corners of a merged polygon, which keeps each merge a constant amount of work.
const MAX_CORNERS: usize = 12;
/// Polygons whose normals have a smaller dot product are not coplanar.
const MIN_NORMAL_DOT: f32 = 0.9999;
/// However far a polygon is from the origin, it may bend by no more than this fraction of its half size.
const MAX_RELATIVE_TOLERANCE: f32 = 2e-4;

/// A polygon's corners, as indices of positions.
type IndexLoop = SmallVec<[u32; 6]>;

/// A directed edge, as the indices of its start and its end.
type Edge = [u32; 2];

/// A flat convex polygon made of one or more triangles.
struct MergedPolygon {
    /// Empty once the polygon has been merged into another.
    indices: IndexLoop,
    normal: Vec3,
    /// Twice the area. It is only compared, to choose between two normals.
    doubled_area: f32,
}

/// A mesh whose polygons are being merged.
struct CoplanarMerger<'a> {
    positions: &'a [Vec3],
    polygons: Vec<MergedPolygon>,
    /// The polygon on the left of each edge. Entries may be out of date.
    edge_owners: HashMap<Edge, u32>,
}

/// The surface of `triangles` in as few quads as greedy merging finds, all with source 0. Triangles without area are
/// left out.
pub async fn merge_coplanar(positions: &[Vec3], triangles: &[[u32; 3]]) -> Vec<Quad> {
    // Meshes repeat a position wherever its other attributes differ. Shared edges are found by index, so those copies
    // must first become one.
    let welded = weld(positions).await;
    let mut merger = CoplanarMerger {
        positions,
        polygons: Vec::with_capacity(triangles.len()),
        edge_owners: HashMap::with_capacity(triangles.len() * 3),
    };
    for batch in triangles.chunks(ITEMS_PER_YIELD) {
        for triangle in batch {
            merger.add_triangle(triangle.map(|index| welded[index as usize]));
        }
        yield_if_expired().await;
    }

    merger.merge_all().await;
    merger.to_quads().await
}

/// For each position, the index of the first that is equal to it.
async fn weld(positions: &[Vec3]) -> Vec<u32> {
    let mut first_indices = HashMap::with_capacity(positions.len());
    let mut welded = Vec::with_capacity(positions.len());
    for batch in positions.chunks(ITEMS_PER_YIELD) {
        for &position in batch {
            // Adding zero turns -0.0 into 0.0, so that the two weld.
            let key = (position + 0.0).to_array().map(f32::to_bits);
            // The length of `welded` is the index of this position.
            let first_index = *first_indices.entry(key).or_insert(welded.len() as u32);
            welded.push(first_index);
        }
        yield_if_expired().await;
    }
    welded
}

fn edges(indices: &[u32]) -> impl Iterator<Item = Edge> {
    let ends = indices.iter().cycle().skip(1);
    indices.iter().zip(ends).map(|(&from, &to)| [from, to])
}

/// A polygon's corners from the end of one of its edges round to the start of that edge, which is left out.
fn corners_after_edge(indices: &[u32], edge_index: usize) -> impl Iterator<Item = u32> {
    indices.iter().cycle().skip(edge_index + 1).take(indices.len() - 1).copied()
}

impl CoplanarMerger<'_> {
    fn position(&self, index: u32) -> DVec3 {
        self.positions[index as usize].into()
    }

    /// Adds a triangle as a polygon of its own, unless it has no area.
    fn add_triangle(&mut self, corners: [u32; 3]) {
        let [a, b, c] = corners.map(|index| self.position(index));
        let cross = (b - a).cross(c - a);
        let Some(normal) = cross.try_normalize() else { return };

        self.polygons.push(MergedPolygon {
            indices: IndexLoop::from_slice(&corners),
            normal: normal.as_vec3(),
            doubled_area: cross.length() as f32,
        });
        self.register_edges(self.polygons.len() - 1);
    }

    fn register_edges(&mut self, polygon: usize) {
        for edge in edges(&self.polygons[polygon].indices) {
            self.edge_owners.insert(edge, polygon as u32);
        }
    }

    /// Gives each polygon turns at merging, until it fails to.
    async fn merge_all(&mut self) {
        // The queue is first in, first out: polygons grow at one rate, so the edges of a grid's cells keep matching.
        let mut queue: VecDeque<usize> = (0..self.polygons.len()).collect();
        while !queue.is_empty() {
            for _ in 0..ITEMS_PER_YIELD {
                let Some(polygon) = queue.pop_front() else { break };
                if self.merge_with_neighbor(polygon) {
                    // The grown polygon has new edges, so it gets another turn.
                    queue.push_back(polygon);
                }
            }
            yield_if_expired().await;
        }
    }

    /// Merges one neighbour into a polygon, and returns whether any could be.
    fn merge_with_neighbor(&mut self, polygon: usize) -> bool {
        // The longest edge is tried first, which pairs the two halves of a rectangle.
        let squared_length = |[from, to]: Edge| self.position(from).distance_squared(self.position(to));
        let mut candidates: SmallVec<[(f64, Edge); MAX_CORNERS]> =
            edges(&self.polygons[polygon].indices).map(|edge| (squared_length(edge), edge)).collect();
        candidates.sort_unstable_by(|(a, _), (b, _)| b.total_cmp(a));

        for (_, [from, to]) in candidates {
            // A neighbour with the same winding has the edge in reverse.
            let Some(&neighbor) = self.edge_owners.get(&[to, from]) else { continue };
            let neighbor = neighbor as usize;
            if neighbor != polygon
                && let Some(merged) = self.try_merge(&self.polygons[polygon], &self.polygons[neighbor], [from, to])
            {
                // The neighbour stays in the list as an empty polygon, so that no index changes.
                self.polygons[neighbor].indices.clear();
                self.polygons[polygon] = merged;
                self.register_edges(polygon);
                return true;
            }
        }
        false
    }

    /// The union of `a`, which has the edge, and `b`, which has its reverse, if that is flat and convex.
    fn try_merge(&self, a: &MergedPolygon, b: &MergedPolygon, [from, to]: Edge) -> Option<MergedPolygon> {
        if a.normal.dot(b.normal) < MIN_NORMAL_DOT {
            return None;
        }

        // The owner of an edge may be out of date, so a polygon may lack the edge.
        let edge_in_a = edges(&a.indices).position(|edge| edge == [from, to])?;
        let edge_in_b = edges(&b.indices).position(|edge| edge == [to, from])?;
        // The union's outline runs round `a` from `to`, and then round `b` from `from`.
        let mut indices: IndexLoop = corners_after_edge(&a.indices, edge_in_a).collect();
        indices.extend(corners_after_edge(&b.indices, edge_in_b));

        // The union must be flat, in the plane of the larger polygon.
        let tolerance = self.tolerance(&indices);
        let normal = if a.doubled_area >= b.doubled_area { a.normal } else { b.normal };
        let up = normal.as_dvec3();
        let base = self.position(from);
        if indices.iter().any(|&index| up.dot(self.position(index) - base).abs() > tolerance) {
            return None;
        }

        // Only the ends of the removed edge can have become straight or concave.
        for end in [from, to] {
            let place = indices.iter().position(|&index| index == end)?;
            let [previous, corner, next] = [place + indices.len() - 1, place, place + 1]
                .map(|place| self.position(indices[place % indices.len()]));
            // This is how far the corner stands out from the line between its neighbours, times that line's length.
            let convexity = (corner - previous).cross(next - previous).dot(up);
            let is_collinear = convexity.abs() <= tolerance * previous.distance(next);
            // A corner on a straight edge goes. One at which the outline turns inwards or doubles back ends the merge.
            if is_collinear && (corner - previous).dot(next - corner) > 0.0 {
                indices.remove(place);
            } else if convexity <= 0.0 {
                return None;
            }
        }

        let doubled_area = a.doubled_area + b.doubled_area;
        (3..=MAX_CORNERS).contains(&indices.len()).then_some(MergedPolygon { indices, normal, doubled_area })
    }

    /// How far a corner may be off a polygon's plane, or off a straight edge. Only the rounding of the input is
    /// forgiven, or a real opening could be closed.
    fn tolerance(&self, indices: &[u32]) -> f64 {
        let bounds = Bounds::from_points(indices.iter().map(|&index| self.positions[index as usize]));
        let rounding_error = bounds.max_abs_coordinate() * 2.0 * f32::EPSILON;
        let limit = bounds.half_size().max_element() * MAX_RELATIVE_TOLERANCE;
        f64::from(rounding_error.min(limit))
    }

    /// Cuts the merged polygons into quads.
    async fn to_quads(&self) -> Vec<Quad> {
        let mut quads = Vec::with_capacity(self.polygons.len());
        for batch in self.polygons.chunks(ITEMS_PER_YIELD) {
            for polygon in batch {
                // A polygon that was merged into another has no corners, and gives no quads.
                let corners: SmallVec<[Vec3; MAX_CORNERS]> =
                    polygon.indices.iter().map(|&index| self.positions[index as usize]).collect();
                Quad::split_polygon(&corners, polygon.normal, 0, &mut quads);
            }
            yield_if_expired().await;
        }
        quads.shrink_to_fit();
        quads
    }
}

#[cfg(test)]
mod tests {
    use glam::Vec3A;

    use super::*;
    use crate::time_slicing::run_to_completion;

    /// Merges a grid of unit squares in the XY plane, which are not welded, and of which some are holes.
    fn grid(size: u32, is_hole: impl Fn(u32, u32) -> bool) -> Vec<Quad> {
        let mut positions = Vec::new();
        let mut triangles = Vec::new();
        for y in 0..size {
            for x in (0..size).filter(|&x| !is_hole(x, y)) {
                let base = positions.len() as u32;
                let origin = Vec3::new(x as f32, y as f32, 0.0);
                positions.extend([origin, origin + Vec3::X, origin + Vec3::X + Vec3::Y, origin + Vec3::Y]);
                triangles.extend([[base, base + 1, base + 2], [base, base + 2, base + 3]]);
            }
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
        let is_hole = |x, y| (x * 7 + y * 3) % 5 == 0;
        let quads = grid(12, is_hole);
        for y in 0..12 {
            for x in 0..12 {
                let origin = Vec3A::new(x as f32 + 0.37, y as f32 + 0.58, 1.0);
                let hits = quads.iter().filter(|quad| quad.intersect_ray(origin, Vec3A::NEG_Z, 2.0).is_some()).count();
                assert_eq!(hits, usize::from(!is_hole(x, y)), "square {x}, {y}");
            }
        }
    }

    #[test]
    fn a_slight_fold_is_kept() {
        let positions = [Vec3::ZERO, Vec3::X, Vec3::new(1.0, 1.0, 0.0), Vec3::new(0.0, 1.0, 1e-4)];
        assert_eq!(run_to_completion(merge_coplanar(&positions, &[[0, 1, 2], [0, 2, 3]])).len(), 2);
    }
}
