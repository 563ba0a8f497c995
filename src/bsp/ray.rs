use glam::Vec3A;

use super::{Branch, Bsp};
use crate::{
    geometry::{Quad, QuadPacket},
    simd::{eight::*, *},
};

/// A ray that misses a polygon by this share of an edge's length may count as meeting it.
const GRAZING: f32 = 1e-3;

impl Bsp {
    /// The nearest polygon that `accept` lets the ray hit before `reach`, and how far along it is.
    /// Distances are in lengths of `direction`.
    pub fn cast_ray(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        mut reach: f32,
        mut accept: impl FnMut(&Quad) -> bool,
    ) -> Option<(Quad, f32)> {
        let mut nearest = None;
        self.walk(origin.extend(1.0), |node, _| {
            if !node.bounds.meets_ray(origin, direction, reach) {
                return false;
            }
            for quad in self.quads(node) {
                if let Some(distance) = quad.hit(origin, direction, reach)
                    && accept(&quad)
                {
                    reach = distance;
                    nearest = Some((quad, distance));
                }
            }
            true
        });
        nearest
    }

    /// Visits the polygons that a ray meets or grazes before `reach`, roughly near to far, with how
    /// far along they are. `visit` returns the new reach, and a negative one ends the walk. It may
    /// skip those under `min_area`. Being fast, and not exact, it is for finding candidates.
    pub fn along_ray(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        reach: f32,
        min_area: f32,
        visit: &mut dyn FnMut(Quad, f32) -> f32,
    ) {
        let Some((root, bounds)) = self.branches().first().zip(self.bounds()) else { return };
        let (inverse, slack) =
            (direction.recip().clamp(Vec3A::MIN, Vec3A::MAX), bounds.magnitude() * 8.0 * f32::EPSILON);
        let mut search = RaySearch { tree: self, origin, direction, inverse, slack, reach, min_area, visit };
        dispatch!(level(), simd => search.open(simd, root));
    }
}

struct RaySearch<'a> {
    tree: &'a Bsp,
    origin: Vec3A,
    direction: Vec3A,
    inverse: Vec3A,
    /// Boxes are this much larger, for rounding.
    slack: f32,
    reach: f32,
    min_area: f32,
    visit: &'a mut dyn FnMut(Quad, f32) -> f32,
}

impl RaySearch<'_> {
    #[inline(never)]
    fn open<S: Simd>(&mut self, simd: S, branch: &Branch) {
        simd.vectorize(
            #[inline(always)]
            || {
                let (mut entry, mut exit) = (splat8(simd, 0.0), splat8(simd, self.reach));
                for axis in 0..3 {
                    let low =
                        (branch.boxes.min[axis].load(simd) - (self.origin[axis] + self.slack)) * self.inverse[axis];
                    let high =
                        (branch.boxes.max[axis].load(simd) - (self.origin[axis] - self.slack)) * self.inverse[axis];
                    (entry, exit) = (entry.at_least(low.at_most(high)), exit.at_most(low.at_least(high)));
                }
                let is_large = Floats8::load_array(simd, branch.largest_areas).simd_ge(self.min_area);
                let (met, entries) = (bits8(entry.simd_le(exit) & is_large) & branch.used, entry.to_array());
                for slot in branch.near_to_far(simd, self.origin.extend(1.0), met) {
                    let child = branch.children[slot] as usize;
                    match branch.leaves >> slot & 1 == 1 {
                        _ if entries[slot] > self.reach => {}
                        true => self.visit_leaf(simd, self.tree.leaves()[child].packets()),
                        false => self.open(simd, &self.tree.branches()[child]),
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn visit_leaf<S: Simd>(&mut self, simd: S, packets: &[QuadPacket]) {
        for packet in packets {
            let (met, distances) = lanes_on_ray(simd, packet, self.origin, self.direction);
            for lane in set_bits(met) {
                if distances[lane] <= self.reach {
                    self.reach = (self.visit)(packet.quad(lane), distances[lane]);
                }
            }
        }
    }
}

/// A bit for each polygon that the ray meets or grazes, and how far along each one's plane is.
#[inline(always)]
fn lanes_on_ray<S: Simd>(simd: S, packet: &QuadPacket, origin: Vec3A, direction: Vec3A) -> (u32, [f32; LANES]) {
    let (origin, direction) = (Vectors::splat(simd, origin.into()), Vectors::splat(simd, direction.into()));
    let normal = Vectors::load(simd, &packet.normal);
    let distance = normal.dot(Vectors::load(simd, &packet.corners[0]) - origin) / normal.dot(direction);
    let point = origin + direction * distance;
    let mut inside = distance;
    for index in 0..4 {
        let from = Vectors::load(simd, &packet.corners[index]);
        let edge = Vectors::load(simd, &packet.corners[(index + 1) % 4]) - from;
        inside = inside.min(edge.dot(edge).mul_add(GRAZING, edge.cross(point - from).dot(normal)));
    }
    (bits(inside.simd_ge(0.0)) & ((1 << packet.len) - 1), distance.to_array())
}
