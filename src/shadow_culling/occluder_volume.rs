//! What walls hide from a viewpoint, exactly: no grid of samples can close a gap here.

use glam::{DVec3, DVec4, Vec4Swizzles};
use smallvec::SmallVec;

use crate::geometry::{Bounds, ConvexOutline, Quad, clip_to_plane};

/// Walls reach this share of their coordinates past their edges, so that neighbours leave no seam.
const SEAM_TOLERANCE: f64 = 8.0 * f32::EPSILON as f64;

/// The space behind a convex polygon.
#[derive(Clone)]
pub struct OccluderVolume {
    /// The polygon's own, and then one through each edge. All point inwards.
    pub(super) planes: SmallVec<[DVec4; 6]>,
}

impl OccluderVolume {
    /// `None` if the polygon is seen edge-on. `outline` runs counter-clockwise about `normal`.
    pub fn new(outline: &[DVec3], normal: DVec3, viewpoint: DVec4) -> Option<Self> {
        let plane = normal.extend(-normal.dot(outline[0]));
        let seam = outline.iter().map(|corner| corner.abs().max_element()).fold(0.0, f64::max) * SEAM_TOLERANCE;
        let side = plane.dot(viewpoint);
        if side.abs() <= (seam * viewpoint.w).max(1e-6) {
            return None;
        }
        let mut planes = SmallVec::from_slice(&[plane * -side.signum()]);
        for (index, &from) in outline.iter().enumerate() {
            let Some(edge) = (outline[(index + 1) % outline.len()] - from).try_normalize() else { continue };
            let from = from + edge.cross(normal) * seam;
            let inwards = (viewpoint.xyz() - from * viewpoint.w).cross(edge).try_normalize()? * side.signum();
            planes.push(inwards.extend(-inwards.dot(from)));
        }
        (planes.len() > 3).then_some(Self { planes })
    }

    pub fn from_quad(quad: &Quad, viewpoint: DVec4) -> Option<Self> {
        Self::new(&quad.corners.map(DVec3::from)[..quad.distinct_corners().len()], quad.normal.into(), viewpoint)
    }

    /// The polygon's plane, pointing away from the viewpoint.
    pub fn occluder_plane(&self) -> DVec4 {
        self.planes[0]
    }

    /// The planes through its edges.
    pub fn side_planes(&self) -> &[DVec4] {
        &self.planes[1..]
    }

    #[inline]
    pub fn contains_box(&self, bounds: &Bounds) -> bool {
        let (center, half) = (bounds.center().as_dvec3().extend(1.0), bounds.half_size().as_dvec3());
        self.planes.iter().all(|plane| plane.dot(center) > plane.xyz().abs().dot(half))
    }

    pub(super) fn contains_point(&self, point: DVec3) -> bool {
        self.planes.iter().all(|plane| plane.dot(point.extend(1.0)) > 0.0)
    }

    /// Adds the parts of a polygon that are not in it to `rest`.
    pub(super) fn subtract_from(&self, mut polygon: ConvexOutline, rest: &mut Vec<ConvexOutline>) {
        for &plane in &self.planes {
            if polygon.iter().any(|corner| plane.dot(corner.extend(1.0)) < 0.0) {
                rest.extend(clip_to_plane(&polygon, -plane));
                let Some(inside) = clip_to_plane(&polygon, plane) else { return };
                polygon = inside;
            }
        }
    }
}
