//! The polygon that the BSP trees hold and the occlusion buffer draws.

use glam::{Affine3A, DVec3, Vec3, Vec3A, Vec4};
use smallvec::SmallVec;

use super::{
    bounds::{Bounds, is_in_coordinate_range},
    clip::clip_polygon,
};

/// Four corners make two triangles, not one quad, if the shortest edge is no more than this fraction of the longest,
/// in squared lengths.
const MIN_SQUARED_EDGE_RATIO: f32 = 1e-6;

/// A flat convex polygon of four corners, or a triangle with its last corner repeated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quad {
    /// Counter-clockwise when the normal points at the viewer.
    pub corners: [Vec3; 4],
    pub normal: Vec3,
    /// The index, in its tree, of the mesh that it came from.
    pub source: u32,
}

/// Where a polygon lies with respect to a plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlaneSide {
    Front,
    Back,
    Coplanar,
    Spanning,
}

impl PlaneSide {
    /// Classifies a polygon by the least and the greatest signed distance of its corners. Corners within `thickness` of
    /// the plane count as on it.
    #[inline]
    pub fn from_distance_range<T: PartialOrd + std::ops::Neg<Output = T> + Copy>(min: T, max: T, thickness: T) -> Self {
        let reaches_front = max > thickness;
        let reaches_back = min < -thickness;
        match (reaches_front, reaches_back) {
            (true, true) => Self::Spanning,
            (true, false) => Self::Front,
            (false, true) => Self::Back,
            (false, false) => Self::Coplanar,
        }
    }
}

impl Quad {
    pub fn shares_source(&self, other: &Self) -> bool {
        self.source == other.source
    }

    /// Cuts a convex polygon into a fan of quads about its first corner, and adds them to `quads`.
    pub fn split_polygon(polygon: &[Vec3], normal: Vec3, source: u32, quads: &mut Vec<Self>) {
        let mut push = |corners| quads.push(Self { corners, normal, source });
        // Each quad uses up two more corners. If only one is left over at the end, it makes a triangle.
        for next in (1..polygon.len().saturating_sub(1)).step_by(2) {
            let a = polygon[0];
            let b = polygon[next];
            let c = polygon[next + 1];
            let Some(&d) = polygon.get(next + 2) else {
                push([a, b, c, c]);
                continue;
            };

            // Rounding can turn a very short edge any way, and its line would then cut the quad. A triangle is convex
            // however its corners are rounded.
            let squared_lengths = Vec4::from([b - a, c - b, d - c, a - d].map(Vec3::length_squared));
            if squared_lengths.min_element() > squared_lengths.max_element() * MIN_SQUARED_EDGE_RATIO {
                push([a, b, c, d]);
            } else {
                push([a, b, c, c]);
                push([a, c, d, d]);
            }
        }
    }

    /// The corners, without a triangle's repeated one.
    pub fn distinct_corners(&self) -> &[Vec3] {
        let count = if self.corners[2] == self.corners[3] { 3 } else { 4 };
        &self.corners[..count]
    }

    pub fn area(&self) -> f32 {
        // Half of the cross product of the diagonals, which holds for a triangle too.
        let [a, b, c, d] = self.corners;
        (c - a).cross(d - b).length() * 0.5
    }

    #[inline]
    pub fn bounds(&self) -> Bounds {
        Bounds::from_points(self.corners)
    }

    /// The plane that the quad lies in, with the same front.
    pub fn plane(&self) -> Vec4 {
        self.normal.extend(-self.normal.dot(self.corners[0]))
    }

    /// Whether a homogeneous point is on the quad's front side.
    #[inline]
    pub fn is_front_facing(&self, viewpoint: Vec4) -> bool {
        // This is the offset to a point if `w` is 1, and the direction itself if `w` is 0.
        let towards_viewpoint = viewpoint.truncate() - self.corners[0] * viewpoint.w;
        self.normal.dot(towards_viewpoint) > 0.0
    }

    /// The quad after a transform, with a new source. The front stays the side from which the corners run
    /// counter-clockwise, as on a GPU. `None` if the transform flattens it to a line or sends it out of range.
    pub fn transformed(&self, transform: &Affine3A, source: u32) -> Option<Self> {
        // The cofactor matrix transforms a normal as it does the cross product of two edges, under a mirror too.
        let [x, y, z] = [0, 1, 2].map(|axis| transform.matrix3.col(axis));
        let normal = y.cross(z) * self.normal.x + z.cross(x) * self.normal.y + x.cross(y) * self.normal.z;
        // In `f32`, the squared length could overflow or underflow under an extreme scale.
        let normal = normal.as_dvec3().try_normalize()?.as_vec3();

        let corners = self.corners.map(|corner| transform.transform_point3(corner));
        let is_in_range = corners.into_iter().all(is_in_coordinate_range);
        is_in_range.then_some(Self { corners, normal, source })
    }

    /// Where the quad lies with respect to a plane. Corners within `thickness` of the plane count as on it.
    #[inline]
    pub fn plane_side(&self, plane: Vec4, thickness: f32) -> PlaneSide {
        let distances = Vec4::from(self.corners.map(|corner| plane.truncate().dot(corner) + plane.w));
        PlaneSide::from_distance_range(distances.min_element(), distances.max_element(), thickness)
    }

    /// Adds the part in front of `plane` to `parts`. Corners within `thickness` of the plane count as on it.
    pub fn clip(&self, plane: Vec4, thickness: f32, parts: &mut Vec<Self>) {
        let plane = plane.as_dvec4();
        let distance = |corner: Vec3| {
            let distance = plane.dot(corner.as_dvec3().extend(1.0));
            // A corner that counts as on the plane is kept by both sides, and cuts off no sliver.
            if distance.abs() > f64::from(thickness) { distance } else { 0.0 }
        };
        // An edge is cut from its lesser end whichever side is kept, so that both halves get the same corner.
        let cut_edge = |a: Vec3, b: Vec3, _| {
            let (from, to) = if a.to_array() < b.to_array() { (a, b) } else { (b, a) };
            let fraction = distance(from) / (distance(from) - distance(to));
            DVec3::lerp(from.into(), to.into(), fraction).as_vec3()
        };

        let mut kept = SmallVec::<[Vec3; 8]>::new();
        clip_polygon(self.distinct_corners(), distance, cut_edge, &mut kept);
        // A cut that is very near a corner may round to that corner.
        kept.dedup();
        Self::split_polygon(&kept, self.normal, self.source, parts);
    }

    /// How far along a ray it hits the quad, from either side, if within `max_distance`.
    ///
    /// The outline is widened by the rounding error, so no ray slips between two neighbours.
    #[inline]
    pub fn intersect_ray(&self, origin: Vec3A, direction: Vec3A, max_distance: f32) -> Option<f32> {
        let normal = Vec3A::from(self.normal);
        let distance = normal.dot(Vec3A::from(self.corners[0]) - origin) / normal.dot(direction);
        // A ray that is parallel to the plane gives infinity or NaN, and so fails here too.
        if !(0.0..=max_distance).contains(&distance) {
            return None;
        }

        let point = origin + direction * distance;
        let point_error = (point.abs() + origin.abs()).max_element() * (4.0 * f32::EPSILON);
        let is_inside_edge = |index: usize| {
            let from = Vec3A::from(self.corners[index]);
            let to = Vec3A::from(self.corners[(index + 1) % 4]);
            // The offset is from the nearer end, or a far corner's rounding would move the whole edge.
            let nearer_end = if point.distance_squared(from) < point.distance_squared(to) { from } else { to };
            let offset = point - nearer_end;
            let tolerance = point_error + offset.length() * 4.0 * f32::EPSILON;
            // The left side is the point's distance inside the edge, times the edge's length.
            (to - from).cross(offset).dot(normal) >= -tolerance * from.distance(to)
        };

        // Widened edges meet far beyond a sharp corner, so the point must be near the quad's box too.
        let is_near_bounds = self.bounds().distance_squared(point) <= point_error * point_error;
        (is_near_bounds && (0..4).all(is_inside_edge)).then_some(distance)
    }
}
