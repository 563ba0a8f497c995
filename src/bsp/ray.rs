//! Casts rays through a tree: exactly for the nearest hit, or with SIMD for every polygon that may be hit.

use fearless_simd::Level;
use glam::Vec3A;

use super::{tree::Bsp, wide_node::WideNode};
use crate::{
    geometry::{BoxPacket, Quad, QuadPacket},
    simd::{eight::*, *},
};

/// A ray that misses a polygon by this fraction of an edge's length may count as meeting it.
const EDGE_TOLERANCE: f32 = 1e-3;

impl Bsp {
    /// The nearest polygon that a ray hits within `max_distance` and that `accept` passes, with its distance.
    pub fn cast_ray(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        mut max_distance: f32,
        mut accept: impl FnMut(&Quad) -> bool,
    ) -> Option<(Quad, f32)> {
        let mut nearest = None;
        self.walk(origin.extend(1.0), |node, _| {
            // Once there is a hit, this also skips every node that lies beyond it.
            if !node.bounds.intersects_ray(origin, direction, max_distance) {
                return false;
            }

            // Clusters are only roughly in order, so a hit shortens the ray but does not end the walk.
            for quad in self.quads(node) {
                if let Some(distance) = quad.intersect_ray(origin, direction, max_distance)
                    && accept(&quad)
                {
                    max_distance = distance;
                    nearest = Some((quad, distance));
                }
            }
            true
        });
        nearest
    }

    /// Visits the polygons that a ray meets or grazes within `max_distance`, roughly near to far, with their distances.
    /// It is fast and not exact, so it is for finding candidates. It may skip polygons under `min_area`.
    ///
    /// `visit` returns the new `max_distance`, and a negative one ends the walk.
    pub fn visit_ray_candidates(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        max_distance: f32,
        min_area: f32,
        visit: &mut dyn FnMut(Quad, f32) -> f32,
    ) {
        let Some(root) = self.wide_nodes().first() else { return };
        let Some(bounds) = self.bounds() else { return };
        let mut traversal = RayTraversal {
            simd_level: detected_level(),
            tree: self,
            origin,
            direction,
            // The inverse is kept finite, so that a ray along a box's face gives 0 and not NaN.
            inverse_direction: direction.recip().clamp(Vec3A::MIN, Vec3A::MAX),
            box_margin: bounds.max_abs_coordinate() * 8.0 * f32::EPSILON,
            max_distance,
            min_area,
            visit,
        };
        traversal.visit_wide_node(root);
    }
}

/// The state of [`Bsp::visit_ray_candidates`].
struct RayTraversal<'a> {
    tree: &'a Bsp,
    origin: Vec3A,
    direction: Vec3A,
    inverse_direction: Vec3A,
    /// Boxes count as this much larger, for rounding.
    box_margin: f32,
    simd_level: Level,
    max_distance: f32,
    min_area: f32,
    visit: &'a mut dyn FnMut(Quad, f32) -> f32,
}

impl RayTraversal<'_> {
    /// The recursion cannot be inlined, so each call has a `dispatch!` of its own.
    #[inline(never)]
    fn visit_wide_node(&mut self, node: &WideNode) {
        dispatch!(self.simd_level, simd => self.visit_slots(simd, node));
    }

    #[inline(always)]
    fn visit_slots<S: Simd>(&mut self, simd: S, node: &WideNode) {
        // Find the slots whose boxes the ray meets, and which hold a polygon that is large enough.
        let (entry, exit) = self.entry_and_exit(simd, &node.boxes);
        let is_large = Floats8::load_array(simd, node.largest_areas).simd_ge(self.min_area);
        let hit_mask = movemask8(entry.simd_le(exit) & is_large) & node.occupied_mask;

        let entry_distances = entry.to_array();
        for slot in node.near_to_far(simd, self.origin.extend(1.0), hit_mask) {
            // A nearer slot may have shortened the ray.
            if entry_distances[slot] > self.max_distance {
                continue;
            }

            let child = node.children[slot] as usize;
            if node.is_leaf(slot) {
                self.visit_leaf(simd, self.tree.leaves()[child].packets());
            } else {
                self.visit_wide_node(&self.tree.wide_nodes()[child]);
            }
        }
    }

    /// The distances at which the ray enters and leaves each box, by the slab test. It misses those that it leaves
    /// first.
    #[inline(always)]
    fn entry_and_exit<S: Simd>(&self, simd: S, boxes: &BoxPacket) -> (Floats8<S>, Floats8<S>) {
        let mut entry = splat8(simd, 0.0);
        let mut exit = splat8(simd, self.max_distance);
        for axis in 0..3 {
            // Moving the origin by the margin is the same as growing the boxes, and is done once for all lanes.
            let origin = self.origin[axis];
            let to_min = (boxes.min[axis].load(simd) - (origin + self.box_margin)) * self.inverse_direction[axis];
            let to_max = (boxes.max[axis].load(simd) - (origin - self.box_margin)) * self.inverse_direction[axis];
            // The ray meets the two sides in either order, depending on the sign of its direction.
            entry = entry.at_least(to_min.at_most(to_max));
            exit = exit.at_most(to_min.at_least(to_max));
        }
        (entry, exit)
    }

    #[inline(always)]
    fn visit_leaf<S: Simd>(&mut self, simd: S, packets: &[QuadPacket]) {
        for packet in packets {
            let hits = intersect_ray_packet(simd, packet, self.origin, self.direction);
            for lane in set_bits(hits.mask) {
                // Each visit may shorten the ray for the lanes that follow.
                if hits.distances[lane] <= self.max_distance {
                    self.max_distance = (self.visit)(packet.quad(lane), hits.distances[lane]);
                }
            }
        }
    }
}

/// Where a ray meets the polygons of a packet.
struct PacketHits {
    /// A bit for each polygon that the ray meets or grazes.
    mask: u32,
    /// The distance to each polygon's plane.
    distances: [f32; LANES],
}

#[inline(always)]
fn intersect_ray_packet<S: Simd>(simd: S, packet: &QuadPacket, origin: Vec3A, direction: Vec3A) -> PacketHits {
    let origin = Vec3x16::splat(simd, origin.into());
    let direction = Vec3x16::splat(simd, direction.into());
    let normal = Vec3x16::load(simd, &packet.normal);
    // Find where the ray meets each polygon's plane.
    let distance = normal.dot(Vec3x16::load(simd, &packet.corners[0]) - origin) / normal.dot(direction);
    let point = origin + direction * distance;

    // A hit is ahead of the origin and inside every edge, so the least of those five values is not negative.
    let mut least = distance;
    for index in 0..4 {
        let from = Vec3x16::load(simd, &packet.corners[index]);
        let edge = Vec3x16::load(simd, &packet.corners[(index + 1) % 4]) - from;
        // This is the point's distance inside the edge, times the edge's length. The tolerance is scaled to match. A
        // triangle's edge of no length gives 0, which passes.
        let edge_function = edge.cross(point - from).dot(normal);
        least = least.min(edge.dot(edge).mul_add(EDGE_TOLERANCE, edge_function));
    }
    PacketHits { mask: movemask(least.simd_ge(0.0)) & packet.used_mask(), distances: distance.to_array() }
}
