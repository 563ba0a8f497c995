//! Chooses how to divide a set of polygons. Candidates are scored on a sample by the surface area
//! heuristic (MacDonald and Booth, 1990), which weighs balance, splits and empty space together.

use glam::{Vec3, Vec4};
use smallvec::SmallVec;

use super::partition::{classify_quad, quad_bounds};
use crate::{
    geometry::{Bounds, PlaneSide, Quad},
    simd::LANES,
    time_slicing::select_nth,
};

const SAMPLE_SIZE: usize = 96;
/// How many of the sample's largest polygons offer their planes.
const POLYGON_PLANE_CANDIDATES: usize = 6;
/// A plane that cuts more than this share of the polygons costs more than its order saves.
const MAX_SPLIT_FRACTION: f32 = 0.12;
/// Neither side may get less than this share, which keeps the tree shallow.
const MIN_SIDE_FRACTION: f32 = 0.15;
/// What a split adds to the cost, in polygons of the parent: it is set up and stored twice.
const SPLIT_COST: f32 = 1.5;
/// The discount for a plane that holds all the area. Walls separate what cannot see each other.
const COPLANAR_DISCOUNT: f32 = 0.5;

type QuadSample = SmallVec<[Quad; SAMPLE_SIZE]>;

fn sample_quads(quads: &[Quad]) -> QuadSample {
    quads.iter().step_by(quads.len().div_ceil(SAMPLE_SIZE)).copied().collect()
}

/// The cheapest plane, or `None` if these polygons are better left as a cluster.
pub(super) fn choose_plane(quads: &[Quad], thickness: f32) -> Option<Vec4> {
    let mut sample = sample_quads(quads);
    let mut planes = SmallVec::<[Vec4; 16]>::new();
    for axis in 0..3 {
        // Through a corner, where a level's walls tend to end.
        let mut ends: SmallVec<[f32; SAMPLE_SIZE]> = sample.iter().map(|quad| quad.corners[0][axis]).collect();
        ends.sort_unstable_by(f32::total_cmp);
        planes.extend([3, 4, 5].map(|eighths| Vec3::AXES[axis].extend(-ends[ends.len() * eighths / 8])));
    }
    sample.sort_by_cached_key(|quad| std::cmp::Reverse(quad.area().to_bits()));
    planes.extend(sample.iter().take(POLYGON_PLANE_CANDIDATES).map(Quad::plane));
    planes.dedup();

    let scored = planes.into_iter().filter_map(|plane| Some((plane_cost(&sample, plane, thickness)?, plane)));
    scored.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, plane)| plane)
}

fn plane_cost(sample: &[Quad], plane: Vec4, thickness: f32) -> Option<f32> {
    let mut sides = [(0.0, Bounds::EMPTY); 2];
    let mut splits = 0.0;
    for quad in sample {
        let (count, bounds) = match classify_quad(quad, plane, thickness) {
            PlaneSide::Front => &mut sides[0],
            PlaneSide::Back | PlaneSide::Coplanar => &mut sides[1],
            PlaneSide::Spanning => {
                splits += 1.0;
                continue;
            }
        };
        *count += 1.0;
        *bounds = bounds.union(quad.bounds());
    }
    let total = sample.len() as f32;
    if splits > total * MAX_SPLIT_FRACTION || sides.iter().any(|side| side.0 < total * MIN_SIDE_FRACTION) {
        return None;
    }
    let walls = sample.iter().take(POLYGON_PLANE_CANDIDATES);
    let in_plane: f32 =
        walls.clone().filter(|quad| quad.plane_side(plane, thickness) == PlaneSide::Coplanar).map(Quad::area).sum();
    let discount = COPLANAR_DISCOUNT * in_plane / walls.map(Quad::area).sum::<f32>().max(f32::MIN_POSITIVE);
    let visits: f32 = sides.iter().map(|(count, bounds)| count * bounds.relative_surface_area()).sum();
    Some((visits + splits * SPLIT_COST * sides[0].1.union(sides[1].1).relative_surface_area()) * (1.0 - discount))
}

/// Reorders a cluster into a back part, whose length is returned, and a front part. The back part
/// fills whole packets.
pub(super) async fn split_cluster_at_median(quads: &mut [Quad]) -> (Vec4, usize) {
    let (axis, back_len) = (cheapest_axis(quads), (quads.len().div_ceil(LANES) / 2) * LANES);
    select_nth(quads, back_len, |quad| doubled_center(quad, axis)).await;
    (Vec3::AXES[axis].extend(-0.5 * doubled_center(&quads[back_len], axis)), back_len)
}

fn doubled_center(quad: &Quad, axis: usize) -> f32 {
    quad.corners[0][axis] + quad.corners[2][axis]
}

fn cheapest_axis(quads: &[Quad]) -> usize {
    let mut sample = sample_quads(quads);
    let costs = [0, 1, 2].map(|axis| {
        let middle = sample.len() / 2;
        sample.select_nth_unstable_by(middle, |a, b| doubled_center(a, axis).total_cmp(&doubled_center(b, axis)));
        quad_bounds(&sample[..middle]).relative_surface_area() + quad_bounds(&sample[middle..]).relative_surface_area()
    });
    Vec3::from(costs).min_position()
}
