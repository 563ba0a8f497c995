//! What walls hide from a viewpoint, exactly: no grid of samples can close a gap here.

use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};
use smallvec::SmallVec;

use crate::geometry::{Bounds, ConvexOutline, Quad, clip_to_plane, outline_center};

/// Walls reach this share of their coordinates past their edges, so that neighbours leave no seam.
const SEAM_TOLERANCE: f64 = 8.0 * f32::EPSILON as f64;

/// Visits the opaque polygons that face the viewpoint on a ray, given by its origin, its direction and
/// its reach. The visitor gets each with its distance, and returns the new reach.
pub type OccluderRayCast<'a> = dyn Fn(Vec3A, Vec3A, f32, &mut dyn FnMut(&Quad, f32) -> f32) + 'a;

/// The space behind a convex polygon.
#[derive(Clone)]
pub struct OccluderVolume {
    /// The polygon's own, and then one through each edge. All point inwards.
    planes: SmallVec<[DVec4; 6]>,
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

    fn contains_point(&self, point: DVec3) -> bool {
        self.planes.iter().all(|plane| plane.dot(point.extend(1.0)) > 0.0)
    }

    /// Adds the parts of a polygon that are not in it to `rest`.
    fn subtract_from(&self, mut polygon: ConvexOutline, rest: &mut Vec<ConvexOutline>) {
        for &plane in &self.planes {
            if polygon.iter().any(|corner| plane.dot(corner.extend(1.0)) < 0.0) {
                rest.extend(clip_to_plane(&polygon, -plane));
                let Some(inside) = clip_to_plane(&polygon, plane) else { return };
                polygon = inside;
            }
        }
    }
}

/// The walls around one viewpoint, found by rays as they are needed.
pub struct ViewpointOccluders<'a> {
    pub viewpoint: DVec4,
    /// A camera's near plane. Nothing outside it is drawn.
    pub near_plane: Option<DVec4>,
    /// A wall hides only what is behind it by this share of its own distance, and by this length more.
    pub relative_depth_bias: f64,
    pub constant_depth_bias: f64,
    ray_cast: &'a OccluderRayCast<'a>,
    volumes: Vec<OccluderVolume>,
    /// When these run out, all that is left counts as open.
    steps_left: usize,
}

impl<'a> ViewpointOccluders<'a> {
    /// `steps` limits its work.
    pub fn new(viewpoint: DVec4, find: &'a OccluderRayCast<'a>, steps: usize) -> Self {
        Self {
            viewpoint,
            near_plane: None,
            relative_depth_bias: 0.0,
            constant_depth_bias: 0.0,
            ray_cast: find,
            volumes: Vec::new(),
            steps_left: steps,
        }
    }

    pub fn is_over_budget(&self) -> bool {
        self.steps_left == 0
    }

    /// The first wall on the way to a point, if one hides it.
    pub fn first_occluder(&mut self, point: DVec3) -> Option<&OccluderVolume> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        let back = self.viewpoint.xyz() - point * self.viewpoint.w;
        let start =
            point + back * self.near_plane.map_or(1.0, |near| near.dot(point.extend(1.0)) / -near.xyz().dot(back));
        let (mut first, mut reach) = (None, 1.0);
        (self.ray_cast)(start.as_vec3a(), (point - start).as_vec3a(), reach, &mut |quad, distance| {
            if let Some(wall) = self.occluder_volume(quad).filter(|wall| wall.contains_point(point)) {
                (first, reach) = (Some(wall), distance);
            }
            reach
        });
        self.volumes.push(first?);
        self.volumes.last()
    }

    fn occluder_volume(&self, quad: &Quad) -> Option<OccluderVolume> {
        let mut wall = match self.near_plane {
            Some(near) => {
                let outline = clip_to_plane(&quad.corners.map(DVec3::from)[..quad.distinct_corners().len()], near)?;
                OccluderVolume::new(&outline, quad.normal.into(), self.viewpoint)?
            }
            None => OccluderVolume::from_quad(quad, self.viewpoint)?,
        };
        wall.planes[0].w += wall.planes[0].dot(self.viewpoint) * self.relative_depth_bias - self.constant_depth_bias;
        Some(wall)
    }

    /// Takes polygons off `pending`, and cuts off what is hidden, until it finds a piece whose centre is not.
    pub fn next_unoccluded_piece(&mut self, pending: &mut Vec<ConvexOutline>) -> Option<ConvexOutline> {
        while let Some(piece) = pending.pop() {
            let centre = outline_center(&piece);
            self.steps_left = self.steps_left.saturating_sub(1);
            let known =
                self.volumes.iter().position(|wall| wall.contains_point(centre)).filter(|_| !self.is_over_budget());
            let wall = match known {
                Some(index) => Some(&self.volumes[index]),
                None => self.first_occluder(centre),
            };
            match wall {
                Some(wall) => wall.subtract_from(piece, pending),
                None => return Some(piece),
            }
        }
        None
    }
}
