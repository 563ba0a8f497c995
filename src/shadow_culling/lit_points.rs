//! Remembers points that a local light lit when it was last asked about.
//!
//! Most lights in a frustum do light something visible, and one such point shows that at a hundredth of the cost of a
//! full search.

use std::f32::consts::TAU;

use glam::{DVec4, Vec3A, Vec4, Vec4Swizzles};

use super::{light_shape::LocalLightShape, viewpoint_occluders::OccluderRayCast};
use crate::geometry::Bounds;

/// The number of directions in which points are sought.
const RAY_COUNT: usize = 128;
/// The rays are cast over several frames, and only while the light stands still.
const RAYS_PER_FRAME: usize = 32;
/// Where the points are on each ray, as fractions of the way to its end.
const RAY_FRACTIONS: [f32; 3] = [0.97, 0.7, 0.35];

/// A search that was abandoned is tried again after this many frames.
const RETRY_FRAMES: u32 = 16;
/// It is tried again sooner if the camera moves this far.
const RETRY_DISTANCE: f64 = 0.5;
/// It is tried again sooner if the camera turns by about this many radians.
const RETRY_ANGLE: f64 = 0.2;

/// What earlier frames found out about one light. These are only hints, since the occluders may have changed.
#[derive(Default)]
pub struct LitPointCache {
    /// The position and the range that the light had when the points were found.
    light_sphere: Vec4,
    rays_cast: usize,
    /// Boxes of no size, since boxes are what the occlusion buffer tests.
    points: Vec<Bounds>,
    /// Where the camera last saw the light.
    pub(super) last_visible_point: Option<Vec3A>,
    abandoned_search: Option<AbandonedSearch>,
}

/// Where the camera was when a full search took too many steps.
struct AbandonedSearch {
    viewpoint: DVec4,
    near_plane: DVec4,
    frames_left: u32,
}

impl LitPointCache {
    /// Notes that a full search took too many steps for this camera.
    pub(super) fn record_abandoned_search(&mut self, viewpoint: DVec4, near_plane: DVec4) {
        self.abandoned_search = Some(AbandonedSearch { viewpoint, near_plane, frames_left: RETRY_FRAMES });
    }

    /// Whether a full search would most likely be abandoned again. Each call counts as a frame.
    pub(super) fn should_skip_search(&mut self, viewpoint: DVec4, near_plane: DVec4) -> bool {
        let Some(abandoned) = &mut self.abandoned_search else { return false };
        // For small angles, the distance between two unit normals is about the angle between them.
        let still_applies = abandoned.frames_left > 0
            && abandoned.viewpoint.distance(viewpoint) < RETRY_DISTANCE
            && abandoned.near_plane.xyz().distance(near_plane.xyz()) < RETRY_ANGLE;

        if still_applies {
            abandoned.frames_left -= 1;
        } else {
            self.abandoned_search = None;
        }
        still_applies
    }

    /// Casts this frame's rays, and returns all the points so far. A light that has changed starts again with none.
    pub(super) fn update(&mut self, light: &LocalLightShape, occluders: &OccluderRayCast) -> &[Bounds] {
        let light_sphere = light.position.extend(light.range);
        // No rays are cast in the frame of a change, so a light that keeps moving never pays for any.
        if self.light_sphere != light_sphere {
            self.light_sphere = light_sphere;
            self.rays_cast = 0;
            self.points.clear();
            return &[];
        }

        let ray_indices = self.rays_cast..RAY_COUNT.min(self.rays_cast + RAYS_PER_FRAME);
        self.rays_cast = ray_indices.end;
        for index in ray_indices {
            let ray = r2_sphere_direction(index) * light.range;
            // A spot light's sides pass through the light, so their normals alone tell whether a ray is inside.
            let is_lit_direction =
                light.spot_planes.iter().flatten().all(|side| Vec3A::from(side.xyz()).dot(ray) > 0.0);
            if is_lit_direction {
                self.add_points_on_ray(light.position, ray, occluders);
            }
        }
        &self.points
    }

    /// Adds points between the light and the ray's first occluder, or its end.
    fn add_points_on_ray(&mut self, origin: Vec3A, ray: Vec3A, occluders: &OccluderRayCast) {
        // Distances count lengths of `ray`, so 1 is the light's range.
        let mut lit_distance = 1.0f32;
        occluders(origin, ray, lit_distance, &mut |_, distance| {
            lit_distance = lit_distance.min(distance);
            lit_distance
        });

        let points = RAY_FRACTIONS.map(|fraction| origin + ray * lit_distance * fraction);
        self.points.extend(points.map(|point| Bounds::from_center_half_size(point, Vec3A::ZERO)));
    }
}

/// A sequence of directions, of which any first few are spread evenly over the sphere (Roberts' R2 sequence, 2018).
fn r2_sphere_direction(index: usize) -> Vec3A {
    /// The reciprocals of the plastic number and of its square.
    const R2_STEPS: [f32; 2] = [0.754_877_7, 0.569_840_3];
    let [u, v] = R2_STEPS.map(|step| (0.5 + step * index as f32).fract());

    // Equal ranges of height have equal areas on a sphere.
    let height = 2.0 * v - 1.0;
    let radius = (1.0 - height * height).sqrt();
    let (sine, cosine) = (u * TAU).sin_cos();
    Vec3A::new(radius * cosine, height, radius * sine)
}
