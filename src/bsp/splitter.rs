//! Chooses how to divide a set of polygons. Candidates are scored on a sample by the surface area heuristic (MacDonald
//! and Booth, 1990), which weighs balance, cut polygons and empty space together.

use std::cmp::Reverse;

use glam::{Vec3, Vec4};
use smallvec::SmallVec;

use super::partition::{classify_quad, quad_bounds};
use crate::{
    geometry::{Bounds, PlaneSide, Quad},
    simd::LANES,
    time_slicing::select_nth,
};

/// The most polygons that a candidate is scored on.
const SAMPLE_SIZE: usize = 96;
/// How many of the sample's largest polygons offer their planes.
const POLYGON_PLANE_CANDIDATES: usize = 6;
/// A plane that cuts more than this fraction of the polygons costs more than its order saves.
const MAX_SPLIT_FRACTION: f32 = 0.12;
/// Neither side may get less than this fraction, which keeps the tree shallow.
const MIN_SIDE_FRACTION: f32 = 0.15;
/// What a cut polygon adds to the cost, in polygons of the parent: it is set up and stored twice.
const SPLIT_COST: f32 = 1.5;
/// The discount for a plane that holds all the area of the largest polygons. Such a plane is a wall, and a wall
/// separates things that cannot see each other.
const COPLANAR_DISCOUNT: f32 = 0.5;

type QuadSample = SmallVec<[Quad; SAMPLE_SIZE]>;

/// Up to [`SAMPLE_SIZE`] of the polygons, at even steps.
fn sample_quads(quads: &[Quad]) -> QuadSample {
    let step = quads.len().div_ceil(SAMPLE_SIZE);
    quads.iter().step_by(step).copied().collect()
}

/// The cheapest splitting plane, or `None` if these polygons are better left as a cluster.
pub(super) fn choose_plane(quads: &[Quad], thickness: f32) -> Option<Vec4> {
    let mut sample = sample_quads(quads);
    let mut candidates = SmallVec::<[Vec4; 16]>::new();

    // Each axis offers three planes near the median. They pass through corners, where a level's walls tend to end.
    for axis in 0..3 {
        let mut coordinates: SmallVec<[f32; SAMPLE_SIZE]> = sample.iter().map(|quad| quad.corners[0][axis]).collect();
        coordinates.sort_unstable_by(f32::total_cmp);
        for eighths in [3, 4, 5] {
            let coordinate = coordinates[coordinates.len() * eighths / 8];
            candidates.push(Vec3::AXES[axis].extend(-coordinate));
        }
    }

    // The largest polygons offer their own planes. Areas are not negative, so their bits have their order.
    sample.sort_by_cached_key(|quad| Reverse(quad.area().to_bits()));
    candidates.extend(sample.iter().take(POLYGON_PLANE_CANDIDATES).map(Quad::plane));
    // On a grid, neighbouring candidates are often the same plane, which need be scored only once.
    candidates.dedup();

    let scored = candidates.into_iter().filter_map(|plane| Some((plane_cost(&sample, plane, thickness)?, plane)));
    let (_, cheapest) = scored.min_by(|(a, _), (b, _)| a.total_cmp(b))?;
    Some(cheapest)
}

/// The polygons of a sample that lie wholly on one side of a candidate.
struct SideTally {
    count: f32,
    bounds: Bounds,
}

impl SideTally {
    const EMPTY: Self = Self { count: 0.0, bounds: Bounds::EMPTY };

    fn add(&mut self, quad: &Quad) {
        self.count += 1.0;
        self.bounds = self.bounds.union(quad.bounds());
    }

    /// The work of the side's polygons, weighted by the chance that it is visited.
    fn cost(&self) -> f32 {
        self.count * self.bounds.relative_surface_area()
    }
}

/// The cost of splitting a sample, which is sorted from the largest polygon down. `None` if the plane cuts too many
/// polygons, or leaves too few on a side.
fn plane_cost(sample: &[Quad], plane: Vec4, thickness: f32) -> Option<f32> {
    // Polygons that span the plane are only counted. Nothing is cut until a plane has been chosen.
    let mut front = SideTally::EMPTY;
    let mut back = SideTally::EMPTY;
    let mut cut_count = 0.0;
    for quad in sample {
        match classify_quad(quad, plane, thickness) {
            PlaneSide::Front => front.add(quad),
            PlaneSide::Back | PlaneSide::Coplanar => back.add(quad),
            PlaneSide::Spanning => cut_count += 1.0,
        }
    }

    let total = sample.len() as f32;
    let min_side_count = total * MIN_SIDE_FRACTION;
    if cut_count > total * MAX_SPLIT_FRACTION || front.count < min_side_count || back.count < min_side_count {
        return None;
    }

    // A cut polygon lies on both sides, so its cost is weighted by the box around them both.
    let cut_cost = cut_count * SPLIT_COST * front.bounds.union(back.bounds).relative_surface_area();
    let discount = coplanar_discount(sample, plane, thickness);
    Some((front.cost() + back.cost() + cut_cost) * (1.0 - discount))
}

/// [`COPLANAR_DISCOUNT`], scaled by how much of the area of a sorted sample's largest polygons lies in the plane.
fn coplanar_discount(sample: &[Quad], plane: Vec4, thickness: f32) -> f32 {
    let largest = sample.iter().take(POLYGON_PLANE_CANDIDATES);
    let coplanar = largest.clone().filter(|quad| quad.plane_side(plane, thickness) == PlaneSide::Coplanar);
    let coplanar_area: f32 = coplanar.map(Quad::area).sum();
    let total_area: f32 = largest.map(Quad::area).sum();
    // The floor avoids dividing 0 by 0 if the polygons have no area.
    COPLANAR_DISCOUNT * coplanar_area / total_area.max(f32::MIN_POSITIVE)
}

/// How a cluster's polygons have been halved.
pub(super) struct ClusterSplit {
    /// It separates the centres of the two parts.
    pub plane: Vec4,
    /// The length of the back part, which comes first and fills whole packets.
    pub back_len: usize,
}

/// Reorders a cluster of more than one packet into a back part and a front part.
pub(super) async fn split_cluster_at_median(quads: &mut [Quad]) -> ClusterSplit {
    debug_assert!(quads.len() > LANES, "a cluster of one packet is a leaf");
    let axis = cheapest_axis(quads);
    let packet_count = quads.len().div_ceil(LANES);
    // Halving by packets leaves only the last leaf of the cluster with spare lanes.
    let back_len = (packet_count / 2) * LANES;

    select_nth(quads, back_len, |quad| doubled_center(quad, axis)).await;
    // The plane passes through the centre of the median polygon, which is half of its key.
    let plane = Vec3::AXES[axis].extend(-0.5 * doubled_center(&quads[back_len], axis));
    ClusterSplit { plane, back_len }
}

/// Twice the midpoint of a quad's diagonal along an axis, which is a cheap key to sort by.
fn doubled_center(quad: &Quad, axis: usize) -> f32 {
    quad.corners[0][axis] + quad.corners[2][axis]
}

/// The axis along which halving a sample gives the boxes with the least surface area.
fn cheapest_axis(quads: &[Quad]) -> usize {
    let mut sample = sample_quads(quads);
    let middle = sample.len() / 2;
    let costs = [0, 1, 2].map(|axis| {
        sample.select_nth_unstable_by(middle, |a, b| doubled_center(a, axis).total_cmp(&doubled_center(b, axis)));
        let (back, front) = sample.split_at(middle);
        quad_bounds(back).relative_surface_area() + quad_bounds(front).relative_surface_area()
    });
    Vec3::from(costs).min_position()
}
