use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};

use super::occluder_volume::OccluderVolume;
use crate::geometry::{ConvexOutline, Quad, clip_to_plane, outline_center};

/// Visits the opaque polygons that face the viewpoint on a ray, given by its origin, its direction and
/// its reach. The visitor gets each with its distance, and returns the new reach.
pub type OccluderRayCast<'a> = dyn Fn(Vec3A, Vec3A, f32, &mut dyn FnMut(&Quad, f32) -> f32) + 'a;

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
