//! Points that a lamp lit when it was last asked. Most lamps in a frustum do light something seen, and one
//! such point shows that at a hundredth of the cost of following all of the light.

use glam::{DVec4, Vec3A, Vec4Swizzles};

use super::{cover::WallFinder, lookup::LampShape};
use crate::geometry::Bounds;

const RAYS: usize = 128;
/// They are cast over several frames, and only while the lamp stands still.
const RAYS_PER_FRAME: usize = 32;
/// Where on each ray the points are, as shares of the way to its end.
const SHARES: [f32; 3] = [0.97, 0.7, 0.35];
/// A search that gave up is tried again after this many frames, or once the camera has moved or turned this far.
const RETRY_FRAMES: u32 = 16;
const RETRY_DISTANCE: f64 = 0.5;
const RETRY_ANGLE: f64 = 0.2;

/// Hints alone: the walls may have changed since.
#[derive(Default)]
pub struct LitPoints {
    /// The lamp's position and range.
    lamp: glam::Vec4,
    rays_cast: usize,
    /// As boxes, which is what the occlusion buffer tests.
    points: Vec<Bounds>,
    /// Where the camera last saw the light.
    pub(super) latest: Option<Vec3A>,
    gave_up: Option<GaveUp>,
}

/// Where the camera was when following the light took too many steps.
struct GaveUp {
    viewpoint: DVec4,
    near: DVec4,
    frames_left: u32,
}

impl LitPoints {
    pub(super) fn give_up(&mut self, viewpoint: DVec4, near: DVec4) {
        self.gave_up = Some(GaveUp { viewpoint, near, frames_left: RETRY_FRAMES });
    }

    /// Whether it would most likely do so again.
    pub(super) fn has_just_given_up(&mut self, viewpoint: DVec4, near: DVec4) -> bool {
        let is_near = |then: &GaveUp| {
            then.frames_left > 0
                && then.viewpoint.distance(viewpoint) < RETRY_DISTANCE
                && then.near.xyz().distance(near.xyz()) < RETRY_ANGLE
        };
        self.gave_up =
            self.gave_up.take().filter(is_near).map(|then| GaveUp { frames_left: then.frames_left - 1, ..then });
        self.gave_up.is_some()
    }

    pub(super) fn update(&mut self, lamp: &LampShape, walls: &WallFinder) -> &[Bounds] {
        if self.lamp != lamp.position.extend(lamp.range) {
            (self.lamp, self.rays_cast) = (lamp.position.extend(lamp.range), 0);
            self.points.clear();
            return &[];
        }
        let rays = self.rays_cast..RAYS.min(self.rays_cast + RAYS_PER_FRAME);
        self.rays_cast = rays.end;
        for ray in rays.map(|index| direction(index) * lamp.range) {
            if lamp.sides.iter().flatten().all(|side| Vec3A::from(side.xyz()).dot(ray) > 0.0) {
                let mut reach = 1.0f32;
                walls(lamp.position, ray, reach, &mut |_, distance| {
                    reach = reach.min(distance);
                    reach
                });
                self.points
                    .extend(SHARES.map(|share| Bounds::around(lamp.position + ray * reach * share, Vec3A::ZERO)));
            }
        }
        &self.points
    }
}

/// The first few of these are spread evenly over the sphere, as are any more (Roberts' R2 sequence, 2018).
fn direction(index: usize) -> Vec3A {
    let [turn, rise] = [0.754_877_7, 0.569_840_3].map(|step: f32| (0.5 + step * index as f32).fract());
    let (height, (sine, cosine)) = (2.0 * rise - 1.0, (turn * std::f32::consts::TAU).sin_cos());
    let radius = (1.0 - height * height).sqrt();
    Vec3A::new(radius * cosine, height, radius * sine)
}
