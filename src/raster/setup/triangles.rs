//! A triangle on screen.

use glam::{IVec2, Mat4, Vec3, Vec3A, Vec4};

/// Positions on screen are fixed-point numbers with this many bits after the point, as on a GPU.
pub const SUBPIXEL_BITS: i32 = 8;
pub const SUBPIXELS: f32 = (1 << SUBPIXEL_BITS) as f32;
/// Only a triangle that reaches this many pixels past the screen is clipped at the sides. With the
/// largest viewport an edge then stays under 2^23 subpixels, and a tile's edge values in an `i32`.
pub const GUARD_BAND: f32 = 8000.0;

/// A triangle on screen. Clipping may make several from one of a mesh.
#[derive(Clone, Copy, Debug)]
pub struct ScreenTriangle {
    /// In subpixels, clockwise on screen.
    pub x: [i32; 3],
    pub y: [i32; 3],
    /// The first and last column and row of pixels that it may cover: left, top, right, bottom.
    pub pixel_bounds: [u16; 4],
    /// What depth gains a pixel to the right and a pixel down, and the depth at `rect`'s first centre.
    pub depth_plane: [f32; 3],
    pub nearest_depth: f32,
    pub instance: u32,
    /// In the instance's mesh.
    pub primitive_index: u32,
    pub is_back_facing: bool,
    pub is_masked: bool,
    pub is_blended: bool,
    pub receives_shadows: bool,
}

impl ScreenTriangle {
    #[inline(always)]
    pub fn first_pixel(&self) -> IVec2 {
        IVec2::new(self.pixel_bounds[0].into(), self.pixel_bounds[1].into())
    }

    /// The depth of its plane at the centre of a pixel.
    #[inline(always)]
    pub fn depth_at(&self, x: i32, y: i32) -> f32 {
        let [per_x, per_y, first] = self.depth_plane;
        first
            + per_x * (x - i32::from(self.pixel_bounds[0])) as f32
            + per_y * (y - i32::from(self.pixel_bounds[1])) as f32
    }
}

/// Planes on screen, from the centre of `origin`: the second and the third corner's weight, and the sum of all three.
/// In homogeneous coordinates the whole triangle serves, however it was clipped.
#[inline(always)]
pub fn barycentric_planes(screen_from_local: &Mat4, [a, b, c]: [Vec3; 3], origin: IVec2) -> [Vec3A; 3] {
    let centre = (origin.as_vec2() + 0.5).extend(0.0).to_vec3a();
    let project = |point: Vec4| {
        let point = *screen_from_local * point;
        Vec3A::new(point.x, point.y, point.w) - centre * point.w
    };
    let (a, to_b, to_c) = (project(a.extend(1.0)), project((b - a).extend(0.0)), project((c - a).extend(0.0)));
    [to_c.cross(a), a.cross(to_b), to_b.cross(to_c)]
}
