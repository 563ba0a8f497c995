//! Points that a lamp lit when it was last asked. Most lamps in a frustum do light something seen, and one
//! such point shows that at a hundredth of the cost of following all of the light.

use glam::{DVec4, Vec3A, Vec4Swizzles};

use super::{light_shape::LocalLightShape, viewpoint_occluders::OccluderRayCast};
use crate::geometry::Bounds;

const RAY_COUNT: usize = 128;
/// They are cast over several frames, and only while the lamp stands still.
const RAYS_PER_FRAME: usize = 32;
/// Where on each ray the points are, as shares of the way to its end.
const RAY_FRACTIONS: [f32; 3] = [0.97, 0.7, 0.35];
/// A search that gave up is tried again after this many frames, or once the camera has moved or turned this far.
const RETRY_FRAMES: u32 = 16;
const RETRY_DISTANCE: f64 = 0.5;
const RETRY_ANGLE: f64 = 0.2;

/// Hints alone: the walls may have changed since.
#[derive(Default)]
pub struct LitPointCache {
    /// The lamp's position and range.
    light_sphere: glam::Vec4,
    rays_cast: usize,
    /// As boxes, which is what the occlusion buffer tests.
    points: Vec<Bounds>,
    /// Where the camera last saw the light.
    pub(super) last_visible_point: Option<Vec3A>,
    abandoned_search: Option<AbandonedSearch>,
}

/// Where the camera was when following the light took too many steps.
struct AbandonedSearch {
    viewpoint: DVec4,
    near_plane: DVec4,
    frames_left: u32,
}

impl LitPointCache {
    pub(super) fn record_abandoned_search(&mut self, viewpoint: DVec4, near: DVec4) {
        self.abandoned_search = Some(AbandonedSearch { viewpoint, near_plane: near, frames_left: RETRY_FRAMES });
    }

    /// Whether it would most likely do so again.
    pub(super) fn should_skip_search(&mut self, viewpoint: DVec4, near: DVec4) -> bool {
        let is_near = |then: &AbandonedSearch| {
            then.frames_left > 0
                && then.viewpoint.distance(viewpoint) < RETRY_DISTANCE
                && then.near_plane.xyz().distance(near.xyz()) < RETRY_ANGLE
        };
        self.abandoned_search = self
            .abandoned_search
            .take()
            .filter(is_near)
            .map(|then| AbandonedSearch { frames_left: then.frames_left - 1, ..then });
        self.abandoned_search.is_some()
    }

    pub(super) fn update(&mut self, lamp: &LocalLightShape, walls: &OccluderRayCast) -> &[Bounds] {
        if self.light_sphere != lamp.position.extend(lamp.range) {
            (self.light_sphere, self.rays_cast) = (lamp.position.extend(lamp.range), 0);
            self.points.clear();
            return &[];
        }
        let rays = self.rays_cast..RAY_COUNT.min(self.rays_cast + RAYS_PER_FRAME);
        self.rays_cast = rays.end;
        for ray in rays.map(|index| r2_sphere_direction(index) * lamp.range) {
            if lamp.spot_planes.iter().flatten().all(|side| Vec3A::from(side.xyz()).dot(ray) > 0.0) {
                let mut reach = 1.0f32;
                walls(lamp.position, ray, reach, &mut |_, distance| {
                    reach = reach.min(distance);
                    reach
                });
                self.points.extend(
                    RAY_FRACTIONS
                        .map(|share| Bounds::from_center_half_size(lamp.position + ray * reach * share, Vec3A::ZERO)),
                );
            }
        }
        &self.points
    }
}

/// The first few of these are spread evenly over the sphere, as are any more (Roberts' R2 sequence, 2018).
fn r2_sphere_direction(index: usize) -> Vec3A {
    let [turn, rise] = [0.754_877_7, 0.569_840_3].map(|step: f32| (0.5 + step * index as f32).fract());
    let (height, (sine, cosine)) = (2.0 * rise - 1.0, (turn * std::f32::consts::TAU).sin_cos());
    let radius = (1.0 - height * height).sqrt();
    Vec3A::new(radius * cosine, height, radius * sine)
}
