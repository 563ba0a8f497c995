//! A triangle on screen, in fixed point, as set-up leaves it for the rasterizer.

use glam::{IVec2, Mat4, Vec3, Vec3A, Vec3Swizzles, Vec4};

use crate::simd::*;

/// Positions on screen are fixed-point numbers with this many bits after the point, as on a GPU.
pub const SUBPIXEL_BITS: i32 = 8;
/// The subpixels along a pixel's side.
pub const SUBPIXELS: f32 = (1 << SUBPIXEL_BITS) as f32;
/// Only a triangle that reaches this many pixels past the screen is clipped at the sides. With the largest viewport an
/// edge then stays under 2^23 subpixels, and a tile's edge values fit an `i32`.
pub const GUARD_BAND: f32 = 8000.0;

/// A triangle on screen. Clipping may make several from one triangle of a mesh.
#[derive(Clone, Copy, Debug)]
pub struct ScreenTriangle {
    /// The corners in subpixels, clockwise on screen.
    pub x: [i32; 3],
    pub y: [i32; 3],
    /// The first and last column and row of pixels that it may cover: left, top, right, bottom.
    pub pixel_bounds: [u16; 4],
    /// What depth gains a pixel to the right and a pixel down, and the depth at the centre of [`Self::first_pixel`].
    pub depth_plane: [f32; 3],
    pub nearest_depth: f32,
    /// An index into the scene's instances.
    pub instance: u32,
    /// An index into the triangles of the instance's mesh.
    pub primitive_index: u32,
    pub is_back_facing: bool,
    /// Its material must be asked where it is drawn: it has an alpha test or a dither mask, or it ignores depth.
    pub is_masked: bool,
    pub is_blended: bool,
    pub receives_shadows: bool,
}

impl ScreenTriangle {
    /// The top left pixel of its bounds.
    #[inline(always)]
    pub fn first_pixel(&self) -> IVec2 {
        IVec2::new(self.pixel_bounds[0].into(), self.pixel_bounds[1].into())
    }

    /// The bottom right pixel of its bounds.
    #[inline(always)]
    pub fn last_pixel(&self) -> IVec2 {
        IVec2::new(self.pixel_bounds[2].into(), self.pixel_bounds[3].into())
    }

    /// The depth of its plane at the centre of a pixel.
    #[inline(always)]
    pub fn depth_at(&self, x: i32, y: i32) -> f32 {
        let [per_x, per_y, first_depth] = self.depth_plane;
        let columns = x - i32::from(self.pixel_bounds[0]);
        let rows = y - i32::from(self.pixel_bounds[1]);
        first_depth + per_x * columns as f32 + per_y * rows as f32
    }
}

/// Three planes on screen that give a triangle's perspective-correct barycentric coordinates. Each is dotted with
/// `(x, y, 1)`, in pixels from the centre of an origin pixel.
#[derive(Clone, Copy, Default)]
pub struct BarycentricPlanes {
    /// In proportion to the second corner's weight.
    pub second: Vec3A,
    /// In proportion to the third corner's weight.
    pub third: Vec3A,
    /// The sum for all three corners, by which the others are divided.
    pub sum: Vec3A,
}

impl BarycentricPlanes {
    /// Takes the corners in the mesh's space. In homogeneous coordinates the whole triangle serves, however it was
    /// clipped.
    #[inline(always)]
    pub fn new(screen_from_local: &Mat4, [a, b, c]: [Vec3; 3], origin: IVec2) -> Self {
        let center = (origin.as_vec2() + 0.5).extend(0.0).to_vec3a();
        // Keep `(x, y, w)`, with the origin pixel's centre moved to zero.
        let project = |point: Vec4| {
            let point = *screen_from_local * point;
            Vec3A::new(point.x, point.y, point.w) - center * point.w
        };
        let first = project(a.extend(1.0));
        // The edges are projected as directions, so a small triangle far away loses no precision to a subtraction.
        let to_second = project((b - a).extend(0.0));
        let to_third = project((c - a).extend(0.0));
        // A corner's plane is the cross product of the other two corners (Olano and Greer, 1997), written here with the
        // edges.
        Self { second: to_third.cross(first), third: first.cross(to_second), sum: to_second.cross(to_third) }
    }

    /// The second and the third corner's weight at each of `pixels`, which come from [`block_pixels`].
    #[inline(always)]
    pub fn weights<S: Simd>(&self, simd: S, pixels: Vec3x16<S>) -> [Floats<S>; 2] {
        let inverse_sum = splat(simd, 1.0) / pixels.dot_direction(self.sum.xyzz());
        [pixels.dot_direction(self.second.xyzz()) * inverse_sum, pixels.dot_direction(self.third.xyzz()) * inverse_sum]
    }
}

/// `(x, y, 1)` for each pixel of a block whose first pixel is at `offset`.
#[inline(always)]
pub fn block_pixels<S: Simd>(simd: S, offset: IVec2) -> Vec3x16<S> {
    let offset = offset.as_vec2();
    Vec3x16::new(LANE_X.load(simd) + offset.x, LANE_Y.load(simd) + offset.y, splat(simd, 1.0))
}
