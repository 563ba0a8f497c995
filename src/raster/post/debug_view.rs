//! Pictures of the renderer's own work, for debugging.

use bevy::reflect::Reflect;
use glam::{IVec2, Vec3};

use crate::{
    raster::{
        scene::RasterCamera,
        setup::{
            BLOCKS_PER_TILE, BinnedTriangles, CoverageSink, EdgeFunction, NO_TRIANGLE, TileBuffer, VisibilityLayer,
            block_offset, lane_offset, pixel_center, rasterize_triangle,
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

fn pack_rgba8(color: Vec3) -> u32 {
    u32::from_le_bytes((color.clamp(Vec3::ZERO, Vec3::ONE).extend(1.0) * 255.0).to_array().map(|channel| channel as u8))
}

fn map_pixels(
    layer: &VisibilityLayer,
    tile: IVec2,
    colors: &mut TileBuffer<u32>,
    color: impl Fn(IVec2, u32, f32, u32) -> u32,
) {
    for block in layer.used_blocks() {
        for (lane, old) in colors[block].0.iter_mut().enumerate() {
            *old = color(
                tile + block_offset(block) + lane_offset(lane),
                layer.triangle_ids[block].0[lane],
                layer.depths[block].0[lane],
                *old,
            );
        }
    }
}

pub fn draw_wireframe(triangles: &BinnedTriangles, layer: &VisibilityLayer, tile: IVec2, colors: &mut TileBuffer<u32>) {
    map_pixels(layer, tile, colors, |pixel, id, _, old| {
        let is_near = |edge: EdgeFunction| edge.at_origin * 5 < i64::from(edge.step_x.abs().max(edge.step_y.abs())) * 3;
        let is_edge =
            id != NO_TRIANGLE && triangles.get(id).edge_functions(pixel_center(pixel)).into_iter().any(is_near);
        if is_edge { u32::MAX } else { (old >> 1 & 0x007f_7f7f) | 0xff00_0000 }
    });
}

pub fn draw_depth(camera: &RasterCamera, layer: &VisibilityLayer, tile: IVec2, colors: &mut TileBuffer<u32>) {
    map_pixels(layer, tile, colors, |pixel, id, depth, _| {
        let distance = camera.scene_from_screen.project_point3(pixel.as_vec2().extend(depth)).dot(camera.forward);
        pack_rgba8(Vec3::splat(if id == NO_TRIANGLE { 0.0 } else { 1.0 - distance.abs().ln_1p() / 6.0 }))
    });
}

struct OverdrawCounter<'a, S: Simd>(S, &'a mut TileBuffer<u32>);

impl<S: Simd> CoverageSink<S> for OverdrawCounter<'_, S> {
    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, _: Floats<S>) {
        let counts = self.1[block].load(self.0);
        self.1[block].0 = covered.select(counts + 1, counts).to_array();
    }
}

pub fn draw_overdraw(
    triangles: &BinnedTriangles,
    ids: &[u32],
    layer: &VisibilityLayer,
    tile: IVec2,
    colors: &mut TileBuffer<u32>,
) {
    const SCALE: [Vec3; 7] =
        [Vec3::ZERO, Vec3::Z, Vec3::Y, Vec3::new(1.0, 1.0, 0.0), Vec3::X, Vec3::new(1.0, 0.0, 1.0), Vec3::ONE];
    *colors = [Lanes::splat(0); BLOCKS_PER_TILE];
    dispatch!(detected_level(), simd => {
        for &id in ids {
            rasterize_triangle(simd, triangles.get(id), tile, &mut OverdrawCounter(simd, colors));
        }
    });
    map_pixels(layer, tile, colors, |_, _, _, count| {
        let count = count.min(12) as usize;
        pack_rgba8(SCALE[count / 2].midpoint(SCALE[count.div_ceil(2)]))
    });
}
