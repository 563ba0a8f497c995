//! Chooses how to divide a set of polygons. Candidates are scored on a sample by the surface area
//! heuristic (MacDonald and Booth, 1990), which weighs balance, splits and empty space together.

use glam::{Vec3, Vec4};
use smallvec::SmallVec;

use super::build::{bounds_of, placement};
use crate::{
    geometry::{Bounds, Quad, Side},
    simd::LANES,
    slices::select_nth,
};

const SAMPLE: usize = 96;
/// How many of the sample's largest polygons offer their planes.
const WALL_CANDIDATES: usize = 6;
/// A plane that cuts more than this share of the polygons costs more than its order saves.
const MAX_SPLIT_SHARE: f32 = 0.12;
/// Neither side may get less than this share, which keeps the tree shallow.
const MIN_SIDE_SHARE: f32 = 0.15;
/// What a split adds to the cost, in polygons of the parent: it is set up and stored twice.
const SPLIT_COST: f32 = 1.5;
/// The discount for a plane that holds all the area. Walls separate what cannot see each other.
const WALL_DISCOUNT: f32 = 0.5;

type Sample = SmallVec<[Quad; SAMPLE]>;

fn sample_of(quads: &[Quad]) -> Sample {
    quads.iter().step_by(quads.len().div_ceil(SAMPLE)).copied().collect()
}

/// The cheapest plane, or `None` if these polygons are better left as a cluster.
pub(super) fn choose_plane(quads: &[Quad], thickness: f32) -> Option<Vec4> {
    let mut sample = sample_of(quads);
    let mut planes = SmallVec::<[Vec4; 16]>::new();
    for axis in 0..3 {
        // Through a corner, where a level's walls tend to end.
        let mut ends: SmallVec<[f32; SAMPLE]> = sample.iter().map(|quad| quad.corners[0][axis]).collect();
        ends.sort_unstable_by(f32::total_cmp);
        planes.extend([3, 4, 5].map(|eighths| Vec3::AXES[axis].extend(-ends[ends.len() * eighths / 8])));
    }
    sample.sort_by_cached_key(|quad| std::cmp::Reverse(quad.area().to_bits()));
    planes.extend(sample.iter().take(WALL_CANDIDATES).map(Quad::plane));
    planes.dedup();

    let scored = planes.into_iter().filter_map(|plane| Some((plane_cost(&sample, plane, thickness)?, plane)));
    scored.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, plane)| plane)
}

fn plane_cost(sample: &[Quad], plane: Vec4, thickness: f32) -> Option<f32> {
    let mut sides = [(0.0, Bounds::EMPTY); 2];
    let mut splits = 0.0;
    for quad in sample {
        let (count, bounds) = match placement(quad, plane, thickness) {
            Side::Front => &mut sides[0],
            Side::Back | Side::On => &mut sides[1],
            Side::Both => {
                splits += 1.0;
                continue;
            }
        };
        *count += 1.0;
        *bounds = bounds.union(quad.bounds());
    }
    let total = sample.len() as f32;
    if splits > total * MAX_SPLIT_SHARE || sides.iter().any(|side| side.0 < total * MIN_SIDE_SHARE) {
        return None;
    }
    let walls = sample.iter().take(WALL_CANDIDATES);
    let in_plane: f32 = walls.clone().filter(|quad| quad.side(plane, thickness) == Side::On).map(Quad::area).sum();
    let discount = WALL_DISCOUNT * in_plane / walls.map(Quad::area).sum::<f32>().max(f32::MIN_POSITIVE);
    let visits: f32 = sides.iter().map(|(count, bounds)| count * bounds.exposure()).sum();
    Some((visits + splits * SPLIT_COST * sides[0].1.union(sides[1].1).exposure()) * (1.0 - discount))
}

/// Reorders a cluster into a back part, whose length is returned, and a front part. The back part
/// fills whole packets.
pub(super) async fn halve_cluster(quads: &mut [Quad]) -> (Vec4, usize) {
    let (axis, back_len) = (cheapest_axis(quads), (quads.len().div_ceil(LANES) / 2) * LANES);
    select_nth(quads, back_len, |quad| doubled_centre(quad, axis)).await;
    (Vec3::AXES[axis].extend(-0.5 * doubled_centre(&quads[back_len], axis)), back_len)
}

fn doubled_centre(quad: &Quad, axis: usize) -> f32 {
    quad.corners[0][axis] + quad.corners[2][axis]
}

fn cheapest_axis(quads: &[Quad]) -> usize {
    let mut sample = sample_of(quads);
    let costs = [0, 1, 2].map(|axis| {
        let middle = sample.len() / 2;
        sample.select_nth_unstable_by(middle, |a, b| doubled_centre(a, axis).total_cmp(&doubled_centre(b, axis)));
        bounds_of(&sample[..middle]).exposure() + bounds_of(&sample[middle..]).exposure()
    });
    Vec3::from(costs).min_position()
}
