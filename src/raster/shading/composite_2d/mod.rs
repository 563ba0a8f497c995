//! Draws a tile of a 2D scene. Sprites and triangles are taken from the top down, each going under what is there, so a
//! block is done as soon as nothing more can show through it.
//!
//! This file puts them in order, and samples sprites. `sprite_edges` finds the samples that a sprite covers, and
//! `buffer` holds what has been blended so far.

mod buffer;
mod sprite_edges;

use buffer::CompositeBuffer;
use glam::{IVec2, Vec4};
use sprite_edges::SpriteEdges;

use super::{ShadingResources, TileShader};
use crate::{
    raster::{
        scene::{BlendMode, RasterSprite, Scene2d, TexelFetch, Texture, simd_math::*},
        setup::{
            AttributeInterpolator, BLOCK_SHIFT, BLOCK_SIZE, BLOCKS_PER_TILE, BinnedSprites, PATCH_BATCH_SIZE,
            SamplePattern, ScreenSprite, ShadingPatch, TILE_SIZE, VisibilityLayer, block_at,
        },
    },
    simd::*,
};

const _: () = assert!(TILE_SIZE / BLOCK_SIZE as usize <= PATCH_BATCH_SIZE, "a row of blocks must fit in a batch");

/// A block of a sprite on its way through sampling.
#[derive(Clone, Default)]
struct SpriteBlock {
    block: usize,
    /// For each pixel, a bit for each sample that the sprite covers. `None` if it covers all of the block.
    sample_masks: Option<Lanes<u32>>,
    uv: [Lanes<f32>; 2],
    taps: TexelFetch,
}

/// One thread's memory for drawing 2D tiles.
#[derive(Default)]
pub struct Compositor2d {
    buffer: CompositeBuffer,
    sprite_blocks: Vec<SpriteBlock>,
    patches: Vec<ShadingPatch>,
}

/// A tile of a 2D scene, and what touches it.
pub struct Tile2d<'a> {
    pub scene_2d: &'a Scene2d,
    /// All of the scene's sprites.
    pub quads: &'a BinnedSprites,
    /// The ids of the tile's triangles, from the bottom up.
    pub triangles: &'a [u32],
    pub index: usize,
    pub origin: IVec2,
    pub pattern: SamplePattern,
    /// Colours are cut off here before they blend, as a target of bytes does at 1.
    pub max_color: f32,
}

impl Compositor2d {
    /// Hands `output` all of the tile as one premultiplied layer. `layer` is scratch memory.
    pub fn draw(
        &mut self,
        tile: &Tile2d,
        interpolator: &mut AttributeInterpolator,
        (shader, resources): (&mut TileShader, ShadingResources),
        layer: &mut VisibilityLayer,
        output: &mut dyn FnMut(&mut [ShadingPatch]),
    ) {
        self.buffer.clear(tile.pattern);
        self.sprite_blocks.resize_with(PATCH_BATCH_SIZE, SpriteBlock::default);

        // Merge the two lists: before each triangle come the sprites that are over it. A last turn, with no triangle,
        // takes the sprites that are left.
        let mut sprites = tile.quads.in_tile(tile.index).peekable();
        for id in tile.triangles.iter().rev().copied().map(Some).chain([None]) {
            let instance = id.map(|id| interpolator.triangles.get(id).instance);
            let is_over = |on_screen: &&ScreenSprite| {
                instance
                    .is_none_or(|instance| tile.scene_2d.sprites[on_screen.sprite as usize].instances_before > instance)
            };
            while let Some(sprite) = sprites.next_if(is_over)
                && !self.buffer.is_opaque()
            {
                dispatch!(detected_level(), simd => self.draw_sprite(simd, tile, sprite));
            }

            let Some(id) = id else { break };
            if self.buffer.is_opaque() {
                break;
            }
            self.draw_triangle(tile, id, interpolator, shader, resources, layer);
        }

        self.resolve(tile.scene_2d.material, output);
    }

    /// Shades a triangle as a layer of its own, and blends it under the buffer.
    #[inline]
    fn draw_triangle(
        &mut self,
        tile: &Tile2d,
        id: u32,
        interpolator: &mut AttributeInterpolator,
        shader: &mut TileShader,
        resources: ShadingResources,
        layer: &mut VisibilityLayer,
    ) {
        // Blocks that are not in use are never read, so this is all that it takes to empty the layer.
        layer.used_masks = [0; LANES];
        dispatch!(detected_level(), simd => self.buffer.rasterize(simd, interpolator, id, tile.origin, layer));
        if layer.used_masks == [0; LANES] {
            return;
        }

        let scene = interpolator.scene;
        shader.shade(interpolator, resources, layer, tile.origin, &mut |patches| {
            // The layer holds one triangle, so all of its patches have one material.
            let blend_mode = scene.materials[patches[0].material as usize].blend_mode;
            dispatch!(detected_level(), simd => {
                self.buffer.blend_patches_under(simd, blend_mode, tile.max_color, layer, patches)
            });
        });
    }

    /// Hands `output` each block that has been drawn in, as a patch of `material`.
    #[inline]
    fn resolve(&mut self, material: u32, output: &mut dyn FnMut(&mut [ShadingPatch])) {
        self.patches.resize_with(PATCH_BATCH_SIZE, ShadingPatch::default);
        let mut blocks = (0..BLOCKS_PER_TILE).filter(|&block| !self.buffer.is_block_empty(block)).peekable();
        while blocks.peek().is_some() {
            let count = dispatch!(detected_level(), simd => {
                self.buffer.resolve_to_patches(simd, &mut blocks, material, &mut self.patches)
            });
            output(&mut self.patches[..count]);
        }
    }

    /// Blends a sprite under the buffer, a batch of blocks at a time.
    #[inline(always)]
    fn draw_sprite<S: Simd>(&mut self, simd: S, tile: &Tile2d, on_screen: &ScreenSprite) {
        let sprite = &tile.scene_2d.sprites[on_screen.sprite as usize];
        let texture = &*tile.scene_2d.textures[sprite.texture as usize];
        let first_block = (on_screen.first_pixel - tile.origin).max(IVec2::ZERO) >> BLOCK_SHIFT;
        let last_block = (on_screen.last_pixel - tile.origin).min(IVec2::splat(TILE_SIZE as i32 - 1)) >> BLOCK_SHIFT;
        let edges = SpriteEdges::new(simd, on_screen, tile.origin, &tile.pattern);
        // The limit is applied only if the tint passes it, so most sprites skip that step.
        let color_limit = (sprite.color.max_element() > tile.max_color).then_some(tile.max_color);

        // The mapping is affine, so every block has the same derivatives, and the same steps to its pixels.
        let uv_per_x = on_screen.uv_from_pixel.matrix2.x_axis;
        let uv_per_y = on_screen.uv_from_pixel.matrix2.y_axis;
        let u_steps = LANE_X.load(simd).mul_add(uv_per_x.x, LANE_Y.load(simd) * uv_per_y.x);
        let v_steps = LANE_X.load(simd).mul_add(uv_per_x.y, LANE_Y.load(simd) * uv_per_y.y);

        let mut count = 0;
        for row in first_block.y..last_block.y + 1 {
            for column in first_block.x..last_block.x + 1 {
                let block = block_at(column, row);
                if self.buffer.is_block_opaque(block) {
                    continue;
                }
                let corner = IVec2::new(column, row) * BLOCK_SIZE;
                let queued = &mut self.sprite_blocks[count];
                if !edges.covers(simd, corner, tile.pattern.count, &mut queued.sample_masks) {
                    continue;
                }

                // Queue the block with its texels' addresses. They are fetched for the whole batch at once.
                let first_center = (tile.origin + corner - on_screen.first_pixel).as_vec2() + 0.5;
                let first_uv = on_screen.uv_from_pixel.transform_point2(first_center);
                queued.block = block;
                queued.uv = [Lanes((u_steps + first_uv.x).to_array()), Lanes((v_steps + first_uv.y).to_array())];
                texture.select_mip(Vec4::from((uv_per_x, uv_per_y)), &mut queued.taps);
                texture.compute_addresses(simd, &queued.uv, &mut queued.taps);
                count += 1;
            }

            // The batch is drawn when another row might not fit in it.
            if count + (last_block.x - first_block.x) as usize >= PATCH_BATCH_SIZE || row == last_block.y {
                self.blend_sprite_blocks(simd, sprite, texture, color_limit, count);
                count = 0;
            }
        }
    }

    /// Samples the first `count` of the queued blocks, and blends them under the buffer. `color_limit` is set if the
    /// sprite's colour is too bright for the target.
    #[inline(always)]
    fn blend_sprite_blocks<S: Simd>(
        &mut self,
        simd: S,
        sprite: &RasterSprite,
        texture: &Texture,
        color_limit: Option<f32>,
        count: usize,
    ) {
        let batch = &mut self.sprite_blocks[..count];
        for queued in batch.iter_mut() {
            texture.fetch(simd, &mut queued.taps);
        }
        for queued in batch {
            let (texel, texel_alpha) = texture.filter(simd, &queued.uv, &queued.taps, true);
            let mut color = texel * Vec3x16::splat(simd, sprite.color.truncate());
            if let Some(limit) = color_limit {
                color = color.min(Vec3x16::from_scalar(splat(simd, limit)));
            }
            let alpha = texel_alpha * sprite.color.w;
            // An opaque or a masked sprite is blended too, with an alpha of 1 or 0.
            let alpha = match sprite.blend_mode {
                BlendMode::Opaque => splat(simd, 1.0),
                BlendMode::Mask(cutoff) => alpha.simd_ge(cutoff).select(splat(simd, 1.0), splat(simd, 0.0)),
                _ => saturate(alpha),
            };
            self.buffer.blend_under(simd, queued.block, color * alpha, alpha, queued.sample_masks.as_ref());
        }
    }
}
