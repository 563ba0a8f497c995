//! A tile of a flat scene. Sprites and triangles are taken from the top down, each going under what is there, so a
//! block is done as soon as nothing more can show through it.

mod buffer;
mod sprite_edges;

use buffer::{BlockOpacity, CompositeBuffer};
use glam::{IVec2, Vec4};
use sprite_edges::SpriteEdges;

use super::{ShadingResources, TileShader};
use crate::{
    raster::{
        scene::{BlendMode, Scene2d, TexelFetch, simd_math::*},
        setup::{
            AttributeInterpolator, BLOCK_SIZE, BLOCKS_PER_TILE, BinnedSprites, PATCH_BATCH_SIZE, SamplePattern,
            ScreenSprite, ShadingPatch, TILE_SIZE, VisibilityLayer, block_at,
        },
    },
    simd::*,
};

/// A block of a sprite on its way through sampling.
#[derive(Clone, Default)]
struct SpriteBlock {
    block: usize,
    /// A bit for each sample that it covers, unless it covers all.
    sample_masks: Option<Lanes<u32>>,
    uv: [Lanes<f32>; 2],
    taps: TexelFetch,
}

/// One thread's memory for it.
pub struct Compositor2d {
    buffer: CompositeBuffer,
    sprite_blocks: Vec<SpriteBlock>,
    patches: Vec<ShadingPatch>,
}

/// What touches a tile.
pub struct Tile2d<'a> {
    pub scene_2d: &'a Scene2d,
    pub quads: &'a BinnedSprites,
    pub triangles: &'a [u32],
    pub index: usize,
    pub origin: IVec2,
    pub pattern: SamplePattern,
    /// Colours are cut off here before they blend, as a target of bytes does at 1.
    pub max_color: f32,
}

impl Default for Compositor2d {
    fn default() -> Self {
        let sheet = CompositeBuffer {
            pattern: SamplePattern::new(&[]),
            opacities: [BlockOpacity::Empty; BLOCKS_PER_TILE],
            non_opaque_blocks: 0,
            colors: Vec::new(),
            transmittance: Vec::new(),
        };
        Self { buffer: sheet, sprite_blocks: Vec::new(), patches: Vec::new() }
    }
}

impl Compositor2d {
    /// Hands `output` all of it as one premultiplied layer.
    pub fn draw(
        &mut self,
        tile: &Tile2d,
        surfaces: &mut AttributeInterpolator,
        (shader, illumination): (&mut TileShader, ShadingResources),
        layer: &mut VisibilityLayer,
        output: &mut dyn FnMut(&mut [ShadingPatch]),
    ) {
        self.buffer.clear(tile.pattern);
        self.sprite_blocks.resize_with(PATCH_BATCH_SIZE, SpriteBlock::default);
        let (scene, mut quads) = (surfaces.scene, tile.quads.in_tile(tile.index).peekable());
        for id in tile.triangles.iter().rev().copied().map(Some).chain([None]) {
            let instance = id.map(|id| surfaces.triangles.get(id).instance);
            let is_over = |quad: &&ScreenSprite| {
                instance.is_none_or(|instance| tile.scene_2d.sprites[quad.sprite as usize].instances_before > instance)
            };
            while let Some(quad) = quads.next_if(is_over).filter(|_| self.buffer.non_opaque_blocks > 0) {
                dispatch!(detected_level(), simd => self.draw_sprite(simd, tile, quad));
            }
            let Some(id) = id.filter(|_| self.buffer.non_opaque_blocks > 0) else { break };
            layer.used_masks = [0; LANES];
            dispatch!(detected_level(), simd => self.buffer.rasterize(simd, surfaces, id, tile.origin, layer));
            if layer.used_masks != [0; LANES] {
                shader.shade(surfaces, illumination, layer, tile.origin, &mut |patches| {
                    let mode = scene.materials[patches[0].material as usize].blend_mode;
                    dispatch!(detected_level(), simd => self.buffer.blend_patches_under(simd, (mode, tile.max_color), layer, patches));
                });
            }
        }
        self.patches.resize_with(PATCH_BATCH_SIZE, ShadingPatch::default);
        let mut blocks =
            (0..BLOCKS_PER_TILE).filter(|&block| self.buffer.opacities[block] != BlockOpacity::Empty).peekable();
        while blocks.peek().is_some() {
            let count = dispatch!(detected_level(), simd => self.buffer.resolve_to_patches(simd, &mut blocks, tile.scene_2d.material, &mut self.patches));
            output(&mut self.patches[..count]);
        }
    }

    #[inline(always)]
    fn draw_sprite<S: Simd>(&mut self, simd: S, tile: &Tile2d, quad: &ScreenSprite) {
        let sprite = &tile.scene_2d.sprites[quad.sprite as usize];
        let (texture, pattern) = (&*tile.scene_2d.textures[sprite.texture as usize], &tile.pattern);
        let first: IVec2 = (quad.pixel_bounds[0] - tile.origin).max(IVec2::ZERO) >> 2;
        let last: IVec2 = (quad.pixel_bounds[1] - tile.origin).min(IVec2::splat(TILE_SIZE as i32 - 1)) >> 2;
        let (outline, matrix) = (SpriteEdges::new(simd, quad, tile.origin, pattern), quad.uv_from_pixel.matrix2);
        let (x, y) = (LANE_X.load(simd), LANE_Y.load(simd));
        let uv_steps =
            [x.mul_add(matrix.x_axis.x, y * matrix.y_axis.x), x.mul_add(matrix.x_axis.y, y * matrix.y_axis.y)];
        let (mut count, is_too_bright) = (0, sprite.color.max_element() > tile.max_color);
        for row in first.y..last.y + 1 {
            for column in first.x..last.x + 1 {
                let (block, corner) = (block_at(column, row), IVec2::new(column, row) * BLOCK_SIZE);
                if self.buffer.opacities[block] == BlockOpacity::Opaque {
                    continue;
                }
                let piece = &mut self.sprite_blocks[count];
                if !outline.covers(simd, corner, pattern.count, &mut piece.sample_masks) {
                    continue;
                }
                let uv =
                    quad.uv_from_pixel.transform_point2((tile.origin + corner - quad.pixel_bounds[0]).as_vec2() + 0.5);
                (piece.block, piece.uv) =
                    (block, [Lanes((uv_steps[0] + uv.x).to_array()), Lanes((uv_steps[1] + uv.y).to_array())]);
                texture.select_mip(Vec4::from((matrix.x_axis, matrix.y_axis)), &mut piece.taps);
                texture.compute_addresses(simd, &piece.uv, &mut piece.taps);
                count += 1;
            }
            // A row has no more blocks than a batch.
            if count + (last.x - first.x) as usize >= PATCH_BATCH_SIZE || row == last.y {
                let pieces = &mut self.sprite_blocks[..std::mem::take(&mut count)];
                for piece in pieces.iter_mut() {
                    texture.fetch(simd, &mut piece.taps);
                }
                for piece in pieces {
                    let (texel, texel_alpha) = texture.filter(simd, &piece.uv, &piece.taps, true);
                    let (color, alpha) =
                        (texel * Vec3x16::splat(simd, sprite.color.truncate()), texel_alpha * sprite.color.w);
                    let color = if is_too_bright {
                        color.min(Vec3x16::from_scalar(splat(simd, tile.max_color)))
                    } else {
                        color
                    };
                    let alpha = match sprite.blend_mode {
                        BlendMode::Opaque => splat(simd, 1.0),
                        BlendMode::Mask(cutoff) => alpha.simd_ge(cutoff).select(splat(simd, 1.0), splat(simd, 0.0)),
                        _ => saturate(alpha),
                    };
                    self.buffer.blend_under(simd, piece.block, color * alpha, alpha, piece.sample_masks.as_ref());
                }
            }
        }
    }
}
