use glam::{Affine3A, DVec3, Vec3, Vec3A, Vec4};
use smallvec::SmallVec;

use super::{
    bounds::{Bounds, is_in_coordinate_range},
    clip::clip_polygon,
};

/// A flat convex polygon of four corners, or of three with the last one repeated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quad {
    /// Counter-clockwise when the normal points at the viewer.
    pub corners: [Vec3; 4],
    pub normal: Vec3,
    /// The mesh that it came from, in the caller's numbering.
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
    /// From the least and the greatest signed distance of the polygon's corners.
    #[inline]
    pub fn from_distance_range<T: PartialOrd + std::ops::Neg<Output = T> + Copy>(
        least: T,
        greatest: T,
        thickness: T,
    ) -> Self {
        match (greatest > thickness, least < -thickness) {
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

    /// Cuts a convex polygon into quads.
    pub fn split_polygon(polygon: &[Vec3], normal: Vec3, source: u32, quads: &mut Vec<Self>) {
        let mut push = |corners| quads.push(Self { corners, normal, source });
        for next in (1..polygon.len().saturating_sub(1)).step_by(2) {
            let [a, b, c] = [polygon[0], polygon[next], polygon[next + 1]];
            let Some(&d) = polygon.get(next + 2) else {
                push([a, b, c, c]);
                continue;
            };
            // Rounding can turn a very short edge any way, and its line would then cut the quad.
            // A triangle is convex however its corners are rounded.
            let lengths = Vec4::from([b - a, c - b, d - c, a - d].map(Vec3::length_squared));
            if lengths.min_element() > lengths.max_element() * 1e-6 {
                push([a, b, c, d]);
            } else {
                push([a, b, c, c]);
                push([a, c, d, d]);
            }
        }
    }

    /// The corners, without a triangle's repeated one.
    pub fn distinct_corners(&self) -> &[Vec3] {
        &self.corners[..if self.corners[2] == self.corners[3] { 3 } else { 4 }]
    }

    pub fn area(&self) -> f32 {
        let [a, b, c, d] = self.corners;
        (c - a).cross(d - b).length() * 0.5
    }

    #[inline]
    pub fn bounds(&self) -> Bounds {
        Bounds::from_points(self.corners)
    }

    /// The plane as `(normal, offset)`: its dot product with `(point, 1)` is the signed distance.
    pub fn plane(&self) -> Vec4 {
        self.normal.extend(-self.normal.dot(self.corners[0]))
    }

    /// Whether a homogeneous point is on its front side.
    #[inline]
    pub fn is_front_facing(&self, viewpoint: Vec4) -> bool {
        self.normal.dot(viewpoint.truncate() - self.corners[0] * viewpoint.w) > 0.0
    }

    /// The front stays the side from which the corners run counter-clockwise, as on a GPU.
    /// `None` if the transform flattens it to a line or sends it out of range.
    pub fn transformed(&self, transform: &Affine3A, source: u32) -> Option<Self> {
        let [x, y, z] = [0, 1, 2].map(|axis| transform.matrix3.col(axis));
        let normal = y.cross(z) * self.normal.x + z.cross(x) * self.normal.y + x.cross(y) * self.normal.z;
        let corners = self.corners.map(|corner| transform.transform_point3(corner));
        let normal = normal.as_dvec3().try_normalize()?.as_vec3();
        corners.into_iter().all(is_in_coordinate_range).then_some(Self { corners, normal, source })
    }

    /// Corners within `thickness` of the plane count as on it.
    #[inline]
    pub fn plane_side(&self, plane: Vec4, thickness: f32) -> PlaneSide {
        let distances = Vec4::from(self.corners.map(|corner| plane.truncate().dot(corner) + plane.w));
        PlaneSide::from_distance_range(distances.min_element(), distances.max_element(), thickness)
    }

    /// Adds the part in front of `plane` to `parts`.
    pub fn clip(&self, plane: Vec4, thickness: f32, parts: &mut Vec<Self>) {
        let plane = plane.as_dvec4();
        let distance = |corner: Vec3| {
            let distance = plane.dot(corner.as_dvec3().extend(1.0));
            if distance.abs() > f64::from(thickness) { distance } else { 0.0 }
        };
        // From the lesser end whichever side is kept, so that both halves get the same corner.
        let between = |a: Vec3, b: Vec3, _| {
            let (a, b) = if a.to_array() < b.to_array() { (a, b) } else { (b, a) };
            DVec3::lerp(a.into(), b.into(), distance(a) / (distance(a) - distance(b))).as_vec3()
        };
        let mut kept = SmallVec::<[Vec3; 8]>::new();
        clip_polygon(self.distinct_corners(), distance, between, &mut kept);
        kept.dedup();
        Self::split_polygon(&kept, self.normal, self.source, parts);
    }

    /// How far along the ray it is hit, from either side, if before `reach`.
    ///
    /// The outline is widened by the rounding error, so no ray slips between two neighbours.
    #[inline]
    pub fn intersect_ray(&self, origin: Vec3A, direction: Vec3A, reach: f32) -> Option<f32> {
        let normal = Vec3A::from(self.normal);
        let distance = normal.dot(Vec3A::from(self.corners[0]) - origin) / normal.dot(direction);
        if !(0.0..=reach).contains(&distance) {
            return None;
        }
        let (point, bounds) = (origin + direction * distance, self.bounds());
        let slack = (point.abs() + origin.abs()).max_element() * (4.0 * f32::EPSILON);
        let inside = |index: usize| {
            let (from, to) = (Vec3A::from(self.corners[index]), Vec3A::from(self.corners[(index + 1) % 4]));
            // From the nearer end, or a far corner's rounding would move the whole edge.
            let offset =
                if point.distance_squared(from) < point.distance_squared(to) { point - from } else { point - to };
            (to - from).cross(offset).dot(normal) >= -(slack + offset.length() * 4.0 * f32::EPSILON) * from.distance(to)
        };
        (bounds.distance_squared(point) <= slack * slack && (0..4).all(inside)).then_some(distance)
    }
}
