use glam::Vec3A;

use super::{tree::Bsp, wide_node::WideNode};
use crate::{
    geometry::{Quad, QuadPacket},
    simd::{eight::*, *},
};

/// A ray that misses a polygon by this share of an edge's length may count as meeting it.
const EDGE_TOLERANCE: f32 = 1e-3;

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
            if !node.bounds.intersects_ray(origin, direction, reach) {
                return false;
            }
            for quad in self.quads(node) {
                if let Some(distance) = quad.intersect_ray(origin, direction, reach)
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
    pub fn visit_ray_candidates(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        reach: f32,
        min_area: f32,
        visit: &mut dyn FnMut(Quad, f32) -> f32,
    ) {
        let Some((root, bounds)) = self.wide_nodes().first().zip(self.bounds()) else { return };
        let (inverse, slack) =
            (direction.recip().clamp(Vec3A::MIN, Vec3A::MAX), bounds.max_abs_coordinate() * 8.0 * f32::EPSILON);
        let mut search = RayTraversal {
            level: detected_level(),
            tree: self,
            origin,
            direction,
            inverse_direction: inverse,
            box_margin: slack,
            max_distance: reach,
            min_area,
            visit,
        };
        search.visit_wide_node(root);
    }
}

struct RayTraversal<'a> {
    tree: &'a Bsp,
    origin: Vec3A,
    direction: Vec3A,
    inverse_direction: Vec3A,
    /// Boxes are this much larger, for rounding.
    box_margin: f32,
    level: fearless_simd::Level,
    max_distance: f32,
    min_area: f32,
    visit: &'a mut dyn FnMut(Quad, f32) -> f32,
}

impl RayTraversal<'_> {
    #[inline(never)]
    fn visit_wide_node(&mut self, branch: &WideNode) {
        dispatch!(self.level, simd => {
            let (mut entry, mut exit) = (splat8(simd, 0.0), splat8(simd, self.max_distance));
            for axis in 0..3 {
                let low = (branch.boxes.min[axis].load(simd) - (self.origin[axis] + self.box_margin))
                    * self.inverse_direction[axis];
                let high = (branch.boxes.max[axis].load(simd) - (self.origin[axis] - self.box_margin))
                    * self.inverse_direction[axis];
                (entry, exit) = (entry.at_least(low.at_most(high)), exit.at_most(low.at_least(high)));
            }
            let is_large = Floats8::load_array(simd, branch.largest_areas).simd_ge(self.min_area);
            let (met, entries) =
                (movemask8(entry.simd_le(exit) & is_large) & branch.occupied_mask, entry.to_array());
            for slot in branch.near_to_far(simd, self.origin.extend(1.0), met) {
                let child = branch.children[slot] as usize;
                match branch.leaf_mask >> slot & 1 == 1 {
                    _ if entries[slot] > self.max_distance => {}
                    true => self.visit_leaf(simd, self.tree.leaves()[child].packets()),
                    false => self.visit_wide_node(&self.tree.wide_nodes()[child]),
                }
            }
        });
    }

    #[inline(always)]
    fn visit_leaf<S: Simd>(&mut self, simd: S, packets: &[QuadPacket]) {
        for packet in packets {
            let (met, distances) = intersect_ray_packet(simd, packet, self.origin, self.direction);
            for lane in set_bits(met) {
                if distances[lane] <= self.max_distance {
                    self.max_distance = (self.visit)(packet.quad(lane), distances[lane]);
                }
            }
        }
    }
}

/// A bit for each polygon that the ray meets or grazes, and how far along each one's plane is.
#[inline(always)]
fn intersect_ray_packet<S: Simd>(simd: S, packet: &QuadPacket, origin: Vec3A, direction: Vec3A) -> (u32, [f32; LANES]) {
    let (origin, direction) = (Vec3x16::splat(simd, origin.into()), Vec3x16::splat(simd, direction.into()));
    let normal = Vec3x16::load(simd, &packet.normal);
    let distance = normal.dot(Vec3x16::load(simd, &packet.corners[0]) - origin) / normal.dot(direction);
    let point = origin + direction * distance;
    let mut inside = distance;
    for index in 0..4 {
        let from = Vec3x16::load(simd, &packet.corners[index]);
        let edge = Vec3x16::load(simd, &packet.corners[(index + 1) % 4]) - from;
        inside = inside.min(edge.dot(edge).mul_add(EDGE_TOLERANCE, edge.cross(point - from).dot(normal)));
    }
    (movemask(inside.simd_ge(0.0)) & ((1 << packet.len) - 1), distance.to_array())
}
