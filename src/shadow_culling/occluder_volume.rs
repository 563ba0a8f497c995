//! The space that one polygon hides from a viewpoint. It is exact: there is no grid of samples to close a gap.

use glam::{DVec3, DVec4, Vec4Swizzles};
use smallvec::SmallVec;

use crate::geometry::{Bounds, ConvexOutline, Quad, clip_to_plane};

/// An occluder reaches past its edges by this fraction of its largest coordinate, so that neighbours leave no seam.
const SEAM_TOLERANCE: f64 = 8.0 * f32::EPSILON as f64;
/// A polygon is edge-on if the dot product of its plane with the viewpoint is no greater than this.
const MIN_VIEWPOINT_DISTANCE: f64 = 1e-6;

/// The space behind a convex polygon, as seen from a viewpoint.
#[derive(Clone)]
pub struct OccluderVolume {
    /// The polygon's own plane, and then one through the viewpoint and each edge. All point inwards.
    planes: SmallVec<[DVec4; 6]>,
}

impl OccluderVolume {
    /// The volume behind `outline`, which runs counter-clockwise about `normal`. `None` if it is seen edge-on, or has
    /// fewer than three edges.
    pub fn new(outline: &[DVec3], normal: DVec3, viewpoint: DVec4) -> Option<Self> {
        let plane = normal.extend(-normal.dot(outline[0]));
        let max_coordinate = outline.iter().map(|corner| corner.abs().max_element()).fold(0.0, f64::max);
        let seam_width = max_coordinate * SEAM_TOLERANCE;
        // A viewpoint within rounding error of the plane is on neither side for certain. For a direction, this is a
        // cosine and not a distance.
        let viewpoint_distance = plane.dot(viewpoint);
        if viewpoint_distance.abs() <= (seam_width * viewpoint.w).max(MIN_VIEWPOINT_DISTANCE) {
            return None;
        }

        // Seen from behind, the polygon has every plane flipped.
        let facing = viewpoint_distance.signum();
        let mut planes = SmallVec::from_slice(&[plane * -facing]);
        for (index, &from) in outline.iter().enumerate() {
            let to = outline[(index + 1) % outline.len()];
            // An edge of no length bounds nothing.
            let Some(edge_direction) = (to - from).try_normalize() else { continue };
            // The side passes through the viewpoint, and through the edge moved outwards by the seam's width.
            let on_widened_edge = from + edge_direction.cross(normal) * seam_width;
            let towards_viewpoint = viewpoint.xyz() - on_widened_edge * viewpoint.w;
            let inwards = towards_viewpoint.cross(edge_direction).try_normalize()? * facing;
            planes.push(inwards.extend(-inwards.dot(on_widened_edge)));
        }

        let edge_count = planes.len() - 1;
        (edge_count >= 3).then_some(Self { planes })
    }

    /// The volume behind a quad, if [`OccluderVolume::new`] finds one.
    pub fn from_quad(quad: &Quad, viewpoint: DVec4) -> Option<Self> {
        let corners = quad.corners.map(DVec3::from);
        Self::new(&corners[..quad.distinct_corners().len()], quad.normal.into(), viewpoint)
    }

    /// The volume behind the part of a quad that is inside `clip_plane`, if there is one.
    pub(super) fn from_clipped_quad(quad: &Quad, clip_plane: DVec4, viewpoint: DVec4) -> Option<Self> {
        let corners = quad.corners.map(DVec3::from);
        let outline = clip_to_plane(&corners[..quad.distinct_corners().len()], clip_plane)?;
        Self::new(&outline, quad.normal.into(), viewpoint)
    }

    /// The polygon's plane, pointing away from the viewpoint.
    pub fn occluder_plane(&self) -> DVec4 {
        self.planes[0]
    }

    /// The planes through the polygon's edges.
    pub fn side_planes(&self) -> &[DVec4] {
        &self.planes[1..]
    }

    /// Makes the volume start this much farther behind the polygon.
    pub(super) fn push_back(&mut self, distance: f64) {
        self.planes[0].w -= distance;
    }

    /// Whether the polygon hides all of a box.
    #[inline]
    pub fn contains_box(&self, bounds: &Bounds) -> bool {
        let center = bounds.center().as_dvec3().extend(1.0);
        let half_size = bounds.half_size().as_dvec3();
        // The centre must be farther inside each plane than the box extends along that plane's normal.
        self.planes.iter().all(|plane| plane.dot(center) > plane.xyz().abs().dot(half_size))
    }

    pub(super) fn contains_point(&self, point: DVec3) -> bool {
        self.planes.iter().all(|plane| plane.dot(point.extend(1.0)) > 0.0)
    }

    /// Adds the parts of a polygon that are outside the volume to `outside_parts`.
    pub(super) fn subtract_from(&self, mut polygon: ConvexOutline, outside_parts: &mut Vec<ConvexOutline>) {
        // Each plane cuts off one convex part. What is left at the end is inside them all, and is dropped.
        for &plane in &self.planes {
            if polygon.iter().any(|corner| plane.dot(corner.extend(1.0)) < 0.0) {
                outside_parts.extend(clip_to_plane(&polygon, -plane));
                let Some(inside) = clip_to_plane(&polygon, plane) else { return };
                polygon = inside;
            }
        }
    }
}
