//! Pictures of the renderer's own work, for debugging.

use bevy::reflect::Reflect;
use glam::{IVec2, Vec3};

use crate::{
    raster::{
        scene::Camera,
        setup::{
            BLOCKS, Edge, Layer, NO_TRIANGLE, Sink, TileOf, Triangles, block_offset, centre_of, cover, lane_offset,
        },
    },
    simd::*,
};

/// What the software renderer shows in place of the plain picture.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::raster::post::inspect"]
#[non_exhaustive]
pub enum DebugView {
    /// The plain picture.
    #[default]
    Shaded,
    /// The edges of the visible triangles, over the dimmed picture.
    Wireframe,
    /// Distance on a logarithmic scale, white for near.
    Depth,
    /// How many triangles cover each pixel: blue for one, through green and red, to white for 12.
    Overdraw,
}

fn packed(color: Vec3) -> u32 {
    u32::from_le_bytes((color.clamp(Vec3::ZERO, Vec3::ONE).extend(1.0) * 255.0).to_array().map(|channel| channel as u8))
}

fn each_pixel(layer: &Layer, tile: IVec2, colors: &mut TileOf<u32>, color: impl Fn(IVec2, u32, f32, u32) -> u32) {
    for block in layer.used_blocks() {
        for (lane, old) in colors[block].0.iter_mut().enumerate() {
            *old = color(
                tile + block_offset(block) + lane_offset(lane),
                layer.ids[block].0[lane],
                layer.depths[block].0[lane],
                *old,
            );
        }
    }
}

pub fn wireframe(triangles: &Triangles, layer: &Layer, tile: IVec2, colors: &mut TileOf<u32>) {
    each_pixel(layer, tile, colors, |pixel, id, _, old| {
        let is_near = |edge: Edge| edge.at_origin * 5 < i64::from(edge.per_x.abs().max(edge.per_y.abs())) * 3;
        let is_edge = id != NO_TRIANGLE && triangles.get(id).edges(centre_of(pixel)).into_iter().any(is_near);
        if is_edge { u32::MAX } else { (old >> 1 & 0x007f_7f7f) | 0xff00_0000 }
    });
}

pub fn depth(camera: &Camera, layer: &Layer, tile: IVec2, colors: &mut TileOf<u32>) {
    each_pixel(layer, tile, colors, |pixel, id, depth, _| {
        let distance = camera.scene_from_screen.project_point3(pixel.as_vec2().extend(depth)).dot(camera.forward);
        packed(Vec3::splat(if id == NO_TRIANGLE { 0.0 } else { 1.0 - distance.abs().ln_1p() / 6.0 }))
    });
}

struct Count<'a, S: Simd>(S, &'a mut TileOf<u32>);

impl<S: Simd> Sink<S> for Count<'_, S> {
    #[inline(always)]
    fn block(&mut self, block: usize, covered: Mask<S>, _: Floats<S>) {
        let counts = self.1[block].load(self.0);
        self.1[block].0 = covered.select(counts + 1, counts).to_array();
    }
}

pub fn overdraw(triangles: &Triangles, ids: &[u32], layer: &Layer, tile: IVec2, colors: &mut TileOf<u32>) {
    const SCALE: [Vec3; 7] =
        [Vec3::ZERO, Vec3::Z, Vec3::Y, Vec3::new(1.0, 1.0, 0.0), Vec3::X, Vec3::new(1.0, 0.0, 1.0), Vec3::ONE];
    *colors = [Lanes::splat(0); BLOCKS];
    dispatch!(level(), simd => {
        for &id in ids {
            cover(simd, triangles.get(id), tile, &mut Count(simd, colors));
        }
    });
    each_pixel(layer, tile, colors, |_, _, _, count| {
        let count = count.min(12) as usize;
        packed(SCALE[count / 2].midpoint(SCALE[count.div_ceil(2)]))
    });
}
