//! Finds what is hidden from one viewpoint. Occluders are found by casting rays as they are needed, so the cost follows
//! the question and not the size of the level.

use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};

use super::occluder_volume::OccluderVolume;
use crate::geometry::{ConvexOutline, Quad, outline_center};

/// Visits the opaque polygons on a ray that face the viewpoint.
///
/// Its arguments are the ray's origin, direction and greatest distance, and a visitor. That gets each polygon with its
/// distance, and returns the new greatest distance.
pub type OccluderRayCast<'a> = dyn Fn(Vec3A, Vec3A, f32, &mut dyn FnMut(&Quad, f32) -> f32) + 'a;

/// The occluders around one viewpoint.
pub struct ViewpointOccluders<'a> {
    pub viewpoint: DVec4,
    /// A camera's near plane. Nothing outside it is drawn, so nothing there occludes.
    pub near_plane: Option<DVec4>,
    /// An occluder hides only what is behind it by this fraction of its own distance, and `constant_depth_bias` more.
    pub relative_depth_bias: f64,
    pub constant_depth_bias: f64,
    ray_cast: &'a OccluderRayCast<'a>,
    /// The occluders that rays have found so far.
    volumes: Vec<OccluderVolume>,
    /// A ray and a piece of a polygon each take a step. When these run out, all that is left counts as not occluded.
    steps_left: usize,
}

impl<'a> ViewpointOccluders<'a> {
    /// `max_steps` limits the work of all later queries together.
    pub fn new(viewpoint: DVec4, ray_cast: &'a OccluderRayCast<'a>, max_steps: usize) -> Self {
        Self {
            viewpoint,
            near_plane: None,
            relative_depth_bias: 0.0,
            constant_depth_bias: 0.0,
            ray_cast,
            volumes: Vec::new(),
            steps_left: max_steps,
        }
    }

    pub fn is_over_budget(&self) -> bool {
        self.steps_left == 0
    }

    /// The first occluder on the way from the viewpoint to a point. `None` if none hides it, or the steps have run out.
    pub fn first_occluder(&mut self, point: DVec3) -> Option<&OccluderVolume> {
        self.steps_left = self.steps_left.checked_sub(1)?;

        // The ray starts on the near plane if there is one, and otherwise at the viewpoint. It ends at distance 1.
        let towards_viewpoint = self.viewpoint.xyz() - point * self.viewpoint.w;
        let start_fraction = match self.near_plane {
            // This is how far along `towards_viewpoint` the near plane is from the point.
            Some(near_plane) => near_plane.dot(point.extend(1.0)) / -near_plane.xyz().dot(towards_viewpoint),
            None => 1.0,
        };
        let start = point + towards_viewpoint * start_fraction;

        // The ray is not exact, so a polygon counts only if its volume does hold the point.
        let mut first = None;
        let mut max_distance = 1.0;
        (self.ray_cast)(start.as_vec3a(), (point - start).as_vec3a(), max_distance, &mut |quad, distance| {
            if let Some(volume) = self.occluder_volume(quad)
                && volume.contains_point(point)
            {
                first = Some(volume);
                max_distance = distance;
            }
            max_distance
        });

        // The volume is kept, since it is likely to hide the next points too.
        self.volumes.push(first?);
        self.volumes.last()
    }

    /// What a quad hides, with the near plane and the biases applied.
    fn occluder_volume(&self, quad: &Quad) -> Option<OccluderVolume> {
        let mut volume = match self.near_plane {
            Some(near_plane) => OccluderVolume::from_clipped_quad(quad, near_plane, self.viewpoint)?,
            None => OccluderVolume::from_quad(quad, self.viewpoint)?,
        };
        // The plane points away from the viewpoint, so its value there is negative.
        let occluder_distance = -volume.occluder_plane().dot(self.viewpoint);
        volume.push_back(occluder_distance * self.relative_depth_bias + self.constant_depth_bias);
        Some(volume)
    }

    /// Takes polygons off `pending`, and cuts away what is occluded, until it finds a piece whose centre is not. The
    /// other pieces stay in `pending`.
    pub fn next_unoccluded_piece(&mut self, pending: &mut Vec<ConvexOutline>) -> Option<ConvexOutline> {
        while let Some(piece) = pending.pop() {
            let center = outline_center(&piece);
            self.steps_left = self.steps_left.saturating_sub(1);

            // An occluder that is already known saves a ray.
            let known = self.volumes.iter().position(|volume| volume.contains_point(center));
            let occluder = match known {
                Some(index) if !self.is_over_budget() => Some(&self.volumes[index]),
                _ => self.first_occluder(center),
            };
            let Some(occluder) = occluder else { return Some(piece) };
            // What is left of the piece goes back on the list, for other occluders to hide.
            occluder.subtract_from(piece, pending);
        }
        None
    }
}
