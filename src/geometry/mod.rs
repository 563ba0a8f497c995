//! Boxes, convex polygons and the operations on them that the algorithms share.

mod bounds;
mod box_packet;
mod coincident_faces;
mod convex;
mod frustum;
mod merge;
mod quad;
mod swept_box;

pub use bounds::Bounds;
pub use box_packet::BoxPacket;
pub use coincident_faces::remove_coincident_faces;
pub use convex::{ConvexOutline, Polyhedron, clip_to_plane, outline_center};
pub use frustum::{ConvexVolume, Overlap};
pub use merge::merge_coplanar;
pub use quad::{PlaneSide, Quad, QuadPacket};
pub use swept_box::SweptBox;

/// Geometry farther than this from its origin is not used: products of three coordinates and a
/// viewport size must stay finite in `f32`.
pub const MAX_COORDINATE: f32 = 1e9;

/// Whether a point is finite and within [`MAX_COORDINATE`].
pub fn is_in_coordinate_range(point: glam::Vec3) -> bool {
    point.abs().cmple(glam::Vec3::splat(MAX_COORDINATE)).all()
}

/// Keeps the part of a convex polygon where `distance` is not negative (Sutherland and Hodgman).
///
/// `between` always runs from the kept vertex to the lost one, so two polygons that share an edge
/// get the same new vertex to the last bit.
pub fn clip_polygon<V: Copy>(
    polygon: &[V],
    distance: impl Fn(V) -> f64,
    between: impl Fn(V, V, f64) -> V,
    kept: &mut impl Extend<V>,
) {
    let Some(&first) = polygon.first() else { return };
    let mut b = distance(first);
    for (&from, &to) in polygon.iter().zip(polygon[1..].iter().chain([&first])) {
        let a = std::mem::replace(&mut b, distance(to));
        if a >= 0.0 {
            kept.extend([from]);
        }
        if a > 0.0 && b < 0.0 {
            kept.extend([between(from, to, a / (a - b))]);
        } else if a < 0.0 && b > 0.0 {
            kept.extend([between(to, from, b / (b - a))]);
        }
    }
}
