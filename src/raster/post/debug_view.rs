//! Images of the renderer's own work, for debugging. Each is painted over a tile's sRGB pixels, after shading.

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

/// The depth view is black where the natural logarithm of the distance reaches this, at about 400 units.
const BLACK_LOG_DISTANCE: f32 = 6.0;

/// The colours for 0, 2, 4 and so on triangles. An odd count gets the mean of two.
const OVERDRAW_COLORS: [Vec3; 7] =
    [Vec3::ZERO, Vec3::Z, Vec3::Y, Vec3::new(1.0, 1.0, 0.0), Vec3::X, Vec3::new(1.0, 0.0, 1.0), Vec3::ONE];
const MAX_OVERDRAW: u32 = 2 * (OVERDRAW_COLORS.len() as u32 - 1);

/// What the software renderer shows in place of the shaded image. Set it in a camera's
/// [`SoftwareCamera`](crate::SoftwareCamera).
///
/// The views are for 3D cameras. They leave out blended surfaces, and ignore `Msaa` and `Hdr`.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{DebugView, SoftwareCamera};
///
/// fn show_overdraw(mut camera: Single<&mut SoftwareCamera>) {
///     camera.debug_view = DebugView::Overdraw;
/// }
/// ```
#[doc(alias = "draw mode", alias = "debug draw", alias = "view mode")]
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::raster::post::inspect"]
#[non_exhaustive]
pub enum DebugView {
    /// The usual image.
    #[default]
    Shaded,
    /// The edges of the visible triangles, over the dimmed image.
    Wireframe,
    /// Distance on a logarithmic scale, white for near.
    Depth,
    /// How many triangles cover each pixel: dark blue for one, through green and red, to white for 12.
    Overdraw,
}

/// What a view knows of one pixel.
struct DebugPixel {
    /// On screen.
    position: IVec2,
    triangle_id: u32,
    depth: f32,
    /// What the tile holds there.
    word: u32,
}

/// An opaque pixel of a colour that is already in sRGB.
fn pack_rgba8(color: Vec3) -> u32 {
    let channels = color.clamp(Vec3::ZERO, Vec3::ONE).extend(1.0) * 255.0;
    u32::from_le_bytes(channels.to_array().map(|channel| channel as u8))
}

/// Replaces each pixel of a tile.
fn map_pixels(
    layer: &VisibilityLayer,
    tile_origin: IVec2,
    colors: &mut TileBuffer<u32>,
    new_color: impl Fn(DebugPixel) -> u32,
) {
    for block in layer.used_blocks() {
        for (lane, word) in colors[block].0.iter_mut().enumerate() {
            *word = new_color(DebugPixel {
                position: tile_origin + block_offset(block) + lane_offset(lane),
                triangle_id: layer.triangle_ids[block].0[lane],
                depth: layer.depths[block].0[lane],
                word: *word,
            });
        }
    }
}

/// Draws [`DebugView::Wireframe`].
pub fn draw_wireframe(
    triangles: &BinnedTriangles,
    layer: &VisibilityLayer,
    tile_origin: IVec2,
    colors: &mut TileBuffer<u32>,
) {
    const WHITE: u32 = u32::MAX;

    // One shift halves every byte. The mask drops the bits that crossed between bytes, and alpha is made opaque.
    let halve_brightness = |word: u32| (word >> 1 & 0x007f_7f7f) | 0xff00_0000;

    // A pixel is on an edge if it is within three fifths of a pixel of it, along either axis.
    let is_near = |edge: EdgeFunction| edge.at_origin * 5 < i64::from(edge.step_x.abs().max(edge.step_y.abs())) * 3;
    map_pixels(layer, tile_origin, colors, |DebugPixel { position, triangle_id, word, .. }| {
        let is_edge = triangle_id != NO_TRIANGLE
            && triangles.get(triangle_id).edge_functions(pixel_center(position)).into_iter().any(is_near);
        if is_edge { WHITE } else { halve_brightness(word) }
    });
}

/// Draws [`DebugView::Depth`].
pub fn draw_depth(camera: &RasterCamera, layer: &VisibilityLayer, tile_origin: IVec2, colors: &mut TileBuffer<u32>) {
    map_pixels(layer, tile_origin, colors, |pixel| {
        if pixel.triangle_id == NO_TRIANGLE {
            return pack_rgba8(Vec3::ZERO);
        }

        // The camera is at the origin of scene space, so this gives the distance along its view.
        let point = camera.scene_from_screen.project_point3(pixel.position.as_vec2().extend(pixel.depth));
        let distance = point.dot(camera.forward).abs();
        pack_rgba8(Vec3::splat(1.0 - distance.ln_1p() / BLACK_LOG_DISTANCE))
    });
}

/// Counts the triangles that cover each pixel, with no depth test.
struct OverdrawCounter<'a, S: Simd> {
    simd: S,
    counts: &'a mut TileBuffer<u32>,
}

impl<S: Simd> CoverageSink<S> for OverdrawCounter<'_, S> {
    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, _: Floats<S>) {
        let counts = self.counts[block].load(self.simd);
        self.counts[block].0 = covered.select(counts + 1, counts).to_array();
    }
}

/// Draws [`DebugView::Overdraw`], given the tile's opaque triangles.
pub fn draw_overdraw(
    triangles: &BinnedTriangles,
    triangle_ids: &[u32],
    layer: &VisibilityLayer,
    tile_origin: IVec2,
    colors: &mut TileBuffer<u32>,
) {
    // The tile's colours hold the counts first.
    *colors = [Lanes::splat(0); BLOCKS_PER_TILE];
    dispatch!(detected_level(), simd => {
        for &id in triangle_ids {
            rasterize_triangle(simd, triangles.get(id), tile_origin, &mut OverdrawCounter { simd, counts: colors });
        }
    });

    map_pixels(layer, tile_origin, colors, |pixel| {
        let count = pixel.word.min(MAX_OVERDRAW) as usize;
        pack_rgba8(OVERDRAW_COLORS[count / 2].midpoint(OVERDRAW_COLORS[count.div_ceil(2)]))
    });
}
