//! A camera's view, as transforms between scene space and the screen.

use glam::{Affine3A, DMat4, DVec4, Mat4, UVec2, Vec3, Vec3A, Vec4};

use super::simd_math::inverse_sqrt;
use crate::simd::*;

/// A perspective or orthographic view of a scene.
#[derive(Clone, Copy, Debug)]
pub struct RasterCamera {
    /// The size of the image, in pixels.
    pub size: UVec2,
    /// The camera's position in the world, which is the origin of scene space.
    pub origin: Vec3A,
    /// To homogeneous screen space, which is pixels and depth, times `w`.
    pub screen_from_scene: Mat4,
    pub scene_from_screen: Mat4,
    /// A homogeneous point in scene space: the origin, or the direction towards an orthographic camera.
    pub eye: Vec4,
    /// The unit vector along which the camera looks.
    pub forward: Vec3,
    /// Swaps the faces that materials cull, for mirrors.
    pub invert_culling: bool,
    /// Whether the camera's `Msaa` has several samples.
    pub is_multisampled: bool,
}

impl RasterCamera {
    /// `None` if the matrices are singular or not finite.
    pub fn new(clip_from_view: Mat4, world_from_view: &Affine3A, size: UVec2) -> Option<Self> {
        // The screen's `y` runs down. The products and inverses are in `f64`, so that they are rounded only once.
        let half = size.as_dvec2() * 0.5;
        let center = DVec4::new(half.x, half.y, 0.0, 1.0);
        let screen_from_clip = DMat4::from_cols(DVec4::X * half.x, DVec4::Y * -half.y, DVec4::Z, center);

        // Scene space has its origin at the camera, so the translation is left out.
        let view_from_scene = Mat4::from_mat3a(world_from_view.matrix3).as_dmat4().inverse();
        let precise_screen_from_scene = screen_from_clip * clip_from_view.as_dmat4() * view_from_scene;
        let screen_from_scene = precise_screen_from_scene.as_mat4();
        let scene_from_screen = precise_screen_from_scene.inverse().as_mat4();

        // An orthographic camera's eye is at infinity, in the direction in which depth grows.
        let is_perspective = clip_from_view.row(3).truncate() != Vec3::ZERO;
        let eye = if is_perspective { Vec4::W } else { scene_from_screen.z_axis.truncate().normalize().extend(0.0) };

        let origin = world_from_view.translation;
        let is_finite = screen_from_scene.is_finite() && scene_from_screen.is_finite() && origin.is_finite();
        is_finite.then_some(Self {
            size,
            origin,
            screen_from_scene,
            scene_from_screen,
            eye,
            forward: -Vec3::from(world_from_view.matrix3.z_axis).normalize(),
            invert_culling: false,
            is_multisampled: false,
        })
    }

    /// Turns a transform to the world into one to scene space.
    #[inline]
    pub fn scene_from_local(&self, world_from_local: &Affine3A) -> Affine3A {
        Affine3A { matrix3: world_from_local.matrix3, translation: world_from_local.translation - self.origin }
    }

    /// The near plane and the four sides of the view volume, `margin` pixels wider than the screen. They are in
    /// homogeneous screen space, and positive inside.
    pub fn clip_planes(&self, margin: f32) -> [Vec4; 5] {
        let far_corner = self.size.as_vec2() + margin;

        // Depth is reversed, so a point is past the near plane where `z <= w`.
        let near = Vec4::W - Vec4::Z;
        let left = Vec4::X + Vec4::W * margin;
        let top = Vec4::Y + Vec4::W * margin;
        let right = Vec4::W * far_corner.x - Vec4::X;
        let bottom = Vec4::W * far_corner.y - Vec4::Y;
        [near, left, top, right, bottom]
    }

    /// Where a segment in homogeneous screen space enters and leaves the view, from 0 to 1. `None` if it misses it.
    pub fn clip_segment(&self, from: Vec4, to: Vec4, margin: f32) -> Option<[f32; 2]> {
        const FAR_PLANE: Vec4 = Vec4::Z;
        let mut enter = 0.0f32;
        let mut leave = 1.0f32;

        // A segment with one end outside a plane crosses it at `a / (a - b)`, given the distances of its two ends.
        for plane in self.clip_planes(margin).into_iter().chain([FAR_PLANE]) {
            match (plane.dot(from), plane.dot(to)) {
                (a, b) if a >= 0.0 && b >= 0.0 => {}
                (a, b) if a >= 0.0 => leave = leave.min(a / (a - b)),
                (a, b) if b >= 0.0 => enter = enter.max(a / (a - b)),
                _ => return None,
            }
        }
        (enter < leave).then_some([enter, leave])
    }

    /// From pixels and depths to scene space.
    #[inline(always)]
    pub fn unproject<S: Simd>(&self, simd: S, screen: Vec3x16<S>) -> Vec3x16<S> {
        let matrix = &self.scene_from_screen;
        let xyz = screen.transformed(&[matrix.row(0), matrix.row(1), matrix.row(2)]);
        let w = screen.dot_point(matrix.row(3));
        xyz * (splat(simd, 1.0) / w)
    }

    /// The unit vectors towards the eye from points in scene space.
    #[inline(always)]
    pub fn towards_eye<S: Simd>(&self, simd: S, position: Vec3x16<S>) -> Vec3x16<S> {
        let is_orthographic = self.eye.w == 0.0;
        if is_orthographic {
            Vec3x16::splat(simd, self.eye.truncate())
        } else {
            // The eye is at the origin.
            position * -inverse_sqrt(simd, position.dot(position))
        }
    }

    /// A plane equation whose value at a point in scene space is the size of a pixel there.
    pub fn pixel_size_plane(&self) -> Vec4 {
        // The `y` row, less the offset to the screen's centre, gives the pixels for a unit of length where `w` is 1.
        let w_row = self.screen_from_scene.row(3);
        let centered_y_row = self.screen_from_scene.row(1) - w_row * (self.size.y as f32 * 0.5);
        w_row / centered_y_row.truncate().length()
    }
}
