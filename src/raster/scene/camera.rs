use glam::{Affine3A, DVec4, Mat4, UVec2, Vec3, Vec3A, Vec4};

use super::simd_math::inverse_sqrt;
use crate::simd::*;

#[derive(Clone, Copy, Debug)]
pub struct RasterCamera {
    pub size: UVec2,
    /// The camera's position in the world.
    pub origin: Vec3A,
    /// To pixels and depth, times `w`.
    pub screen_from_scene: Mat4,
    pub scene_from_screen: Mat4,
    /// Homogeneous, in scene space: the origin, or the direction towards an orthographic camera.
    pub eye: Vec4,
    pub forward: Vec3,
    /// Swaps the faces that materials cull, for mirrors.
    pub invert_culling: bool,
    /// A pixel has several samples.
    pub is_multisampled: bool,
}

impl RasterCamera {
    /// `None` if the matrices are flat or not finite.
    pub fn new(clip_from_view: Mat4, world_from_view: &Affine3A, size: UVec2) -> Option<Self> {
        let half = size.as_dvec2() * 0.5;
        let screen_from_clip = glam::DMat4::from_cols(
            DVec4::X * half.x,
            DVec4::Y * -half.y,
            DVec4::Z,
            DVec4::new(half.x, half.y, 0.0, 1.0),
        );
        let matrix = screen_from_clip
            * clip_from_view.as_dmat4()
            * Mat4::from_mat3a(world_from_view.matrix3).as_dmat4().inverse();
        let (screen_from_scene, scene_from_screen) = (matrix.as_mat4(), matrix.inverse().as_mat4());
        let is_perspective = clip_from_view.row(3).truncate() != Vec3::ZERO;
        let eye = if is_perspective { Vec4::W } else { scene_from_screen.z_axis.truncate().normalize().extend(0.0) };
        let (origin, forward) = (world_from_view.translation, -Vec3::from(world_from_view.matrix3.z_axis).normalize());
        let camera = Self {
            size,
            origin,
            screen_from_scene,
            scene_from_screen,
            eye,
            forward,
            invert_culling: false,
            is_multisampled: false,
        };
        (screen_from_scene.is_finite() && scene_from_screen.is_finite() && origin.is_finite()).then_some(camera)
    }

    #[inline]
    pub fn scene_from_local(&self, world_from_local: &Affine3A) -> Affine3A {
        Affine3A { matrix3: world_from_local.matrix3, translation: world_from_local.translation - self.origin }
    }

    /// The view volume in homogeneous screen space, `margin` pixels wider than the screen: the
    /// near plane and the four sides.
    pub fn clip_planes(&self, margin: f32) -> [Vec4; 5] {
        let far_corner = self.size.as_vec2() + margin;
        let (x, y, w) = (Vec4::X, Vec4::Y, Vec4::W);
        [w - Vec4::Z, x + w * margin, y + w * margin, w * far_corner.x - x, w * far_corner.y - y]
    }

    /// Where a segment in homogeneous screen space enters and leaves the view, from 0 to 1.
    pub fn clip_segment(&self, from: Vec4, to: Vec4, margin: f32) -> Option<[f32; 2]> {
        let mut part = [0.0f32, 1.0];
        for plane in self.clip_planes(margin).into_iter().chain([Vec4::Z]) {
            match (plane.dot(from), plane.dot(to)) {
                (a, b) if a >= 0.0 && b >= 0.0 => {}
                (a, b) if a >= 0.0 => part[1] = part[1].min(a / (a - b)),
                (a, b) if b >= 0.0 => part[0] = part[0].max(a / (a - b)),
                _ => return None,
            }
        }
        (part[0] < part[1]).then_some(part)
    }

    /// From pixels and depths to scene space.
    #[inline(always)]
    pub fn unproject<S: Simd>(&self, simd: S, screen: Vec3x16<S>) -> Vec3x16<S> {
        let matrix = &self.scene_from_screen;
        screen.transformed(&[matrix.row(0), matrix.row(1), matrix.row(2)])
            * (splat(simd, 1.0) / screen.dot_point(matrix.row(3)))
    }

    /// The unit vectors from points in scene space.
    #[inline(always)]
    pub fn towards_eye<S: Simd>(&self, simd: S, position: Vec3x16<S>) -> Vec3x16<S> {
        if self.eye.w == 0.0 {
            Vec3x16::splat(simd, self.eye.truncate())
        } else {
            position * -inverse_sqrt(simd, position.dot(position))
        }
    }

    /// The size of a pixel at a point in scene space, as a plane equation.
    pub fn pixel_size_plane(&self) -> Vec4 {
        let w = self.screen_from_scene.row(3);
        w / (self.screen_from_scene.row(1) - w * (self.size.y as f32 * 0.5)).truncate().length()
    }
}
