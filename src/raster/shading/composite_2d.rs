//! A tile of a flat scene. Sprites and triangles are taken from the top down, each going under what is there, so a
//! block is done as soon as nothing more can show through it.

use glam::{IVec2, Vec4};

use super::{ShadingResources, TileShader};
use crate::{
    raster::{
        scene::{BlendMode, Scene2d, TexelFetch, simd_math::*},
        setup::{
            AttributeInterpolator, BLOCK_SIZE, BLOCKS_PER_TILE, BinnedSprites, CoverageSink, EdgeFunction, NO_TRIANGLE,
            PATCH_BATCH_SIZE, SampleOffsets, SamplePattern, ScreenSprite, ShadingPatch, TILE_SIZE, VisibilityLayer,
            block_at, block_offset, pixel_center, rasterize_triangle,
        },
    },
    simd::{eight::LANES8, *},
};

/// Less light than this changes no pixel by two steps.
const MIN_TRANSMITTANCE: f32 = 1.0 / 2048.0;

#[derive(Clone, Copy, Default, PartialEq)]
enum BlockOpacity {
    #[default]
    Empty,
    /// All of a pixel's samples let the same share through.
    PerPixel,
    PerSample,
    Opaque,
}

/// What is stacked so far.
struct CompositeBuffer {
    pattern: SamplePattern,
    opacities: [BlockOpacity; BLOCKS_PER_TILE],
    non_opaque_blocks: usize,
    /// Premultiplied.
    colors: Vec<[Lanes<f32>; 3]>,
    /// Sample by sample, for each block: the share of light from below that gets through.
    transmittance: Vec<Lanes<f32>>,
}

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

/// A quad's edges in a tile.
struct SpriteEdges<S: Simd> {
    at_origin: glam::IVec4,
    step_x: glam::IVec4,
    step_y: glam::IVec4,
    /// The least that each gains from a block's first centre to any of its samples.
    min_block_offsets: glam::IVec4,
    lane_offsets: [Ints<S>; 4],
    sample_offsets: [[i32; LANES8]; 4],
}

impl<S: Simd> SpriteEdges<S> {
    #[inline(always)]
    fn new(simd: S, quad: &ScreenSprite, tile: IVec2, pattern: &SamplePattern) -> Self {
        let (x, y): (Ints<S>, Ints<S>) = (LANE_X.load(simd).to_int(), LANE_Y.load(simd).to_int());
        let [origins, per_x, per_y, least] = Default::default();
        let mut outline = Self {
            at_origin: origins,
            step_x: per_x,
            step_y: per_y,
            min_block_offsets: least,
            lane_offsets: [x; 4],
            sample_offsets: [[0; LANES8]; 4],
        };
        for index in 0..4 {
            let edge = EdgeFunction::between(quad.corners[index], quad.corners[(index + 1) % 4], pixel_center(tile));
            // Across a tile a value changes by less than 2^30, so clamping keeps every sign.
            outline.at_origin[index] = edge.at_origin.clamp(-(1 << 30), 1 << 30) as i32;
            (outline.step_x[index], outline.step_y[index]) = (edge.step_x, edge.step_y);
            (outline.lane_offsets[index], outline.sample_offsets[index]) =
                (x * edge.step_x + y * edge.step_y, pattern.edge_offsets(simd, &edge));
            outline.min_block_offsets[index] = (edge.step_x.min(0) + edge.step_y.min(0)) * (BLOCK_SIZE - 1)
                + outline.sample_offsets[index].into_iter().fold(0, i32::min);
        }
        outline
    }

    /// Whether it has any of the samples of the block at `corner`.
    #[inline(always)]
    fn covers(&self, simd: S, corner: IVec2, count: usize, samples: &mut Option<Lanes<u32>>) -> bool {
        let values = self.at_origin + self.step_x * corner.x + self.step_y * corner.y;
        let crossing = (values + self.min_block_offsets).is_negative_bitmask();
        if crossing == 0 {
            *samples = None;
            return true;
        }
        let mut inside = Uints::splat(simd, (1 << count) - 1);
        for edge in set_bits(crossing).map(|edge| edge % 4) {
            let centres = self.lane_offsets[edge] + values[edge];
            for (sample, &shift) in self.sample_offsets[edge].iter().enumerate().take(count) {
                inside &= !((centres + shift).bitcast::<Uints<S>>() >> 31 << sample as u32);
            }
        }
        *samples = Some(Lanes(inside.to_array()));
        !inside.simd_eq(0).all_true()
    }
}

/// Puts a triangle's open blocks into a layer.
struct CompositeSink<'a, 'b, S: Simd> {
    simd: S,
    buffer: &'a CompositeBuffer,
    interpolator: &'a mut AttributeInterpolator<'b>,
    layer: &'a mut VisibilityLayer,
    sample_offsets: SampleOffsets,
    triangle_id: u32,
    tile_origin: IVec2,
}

impl<S: Simd> CoverageSink<S> for CompositeSink<'_, '_, S> {
    const IS_MULTISAMPLED: bool = true;

    #[inline(always)]
    fn visit_block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.visit_partial_block(block, [Ints::splat(self.simd, 1 << 30); 3], depth);
    }

    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, values: [Ints<S>; 3], depth: Floats<S>) {
        let (simd, mut samples) = (self.simd, Uints::splat(self.simd, 0));
        if self.buffer.opacities[block] == BlockOpacity::Opaque {
            return;
        }
        for sample in 0..self.buffer.pattern.count {
            samples |= (!self.sample_offsets.edge_signs(values, sample)).bitcast::<Uints<S>>() >> 31 << sample as u32;
        }
        let mut lanes = movemask(!samples.simd_eq(0));
        if lanes != 0 && self.interpolator.triangles.get(self.triangle_id).is_masked {
            lanes &= self.interpolator.alpha_test_block(self.triangle_id, self.tile_origin + block_offset(block));
        }
        if lanes != 0 {
            let (is_drawn, layer) = (mask_from_bits(simd, lanes), &mut *self.layer);
            layer.used_masks[block >> 4] |= 1 << (block & 15);
            layer.triangle_ids[block].0 =
                is_drawn.select(Uints::splat(simd, self.triangle_id), Uints::splat(simd, NO_TRIANGLE)).to_array();
            (layer.sample_masks[block].0, layer.depths[block].0) = (samples.to_array(), depth.to_array());
        }
    }
}

impl CompositeBuffer {
    fn clear(&mut self, pattern: SamplePattern) {
        (self.pattern, self.opacities, self.non_opaque_blocks) =
            (pattern, [BlockOpacity::Empty; BLOCKS_PER_TILE], BLOCKS_PER_TILE);
        self.colors.resize(BLOCKS_PER_TILE, Default::default());
        self.transmittance.resize(BLOCKS_PER_TILE * pattern.count, Lanes::default());
    }

    #[inline(always)]
    fn rasterize<S: Simd>(
        &self,
        simd: S,
        surfaces: &mut AttributeInterpolator,
        id: u32,
        tile: IVec2,
        layer: &mut VisibilityLayer,
    ) {
        let triangle = surfaces.triangles.get(id);
        let shifts = SampleOffsets::new(simd, &self.pattern, triangle);
        rasterize_triangle(
            simd,
            triangle,
            tile,
            &mut CompositeSink {
                simd,
                buffer: self,
                interpolator: surfaces,
                layer,
                sample_offsets: shifts,
                triangle_id: id,
                tile_origin: tile,
            },
        );
    }

    #[inline(always)]
    fn blend_patches_under<S: Simd>(
        &mut self,
        simd: S,
        (mode, brightest): (BlendMode, f32),
        layer: &VisibilityLayer,
        patches: &[ShadingPatch],
    ) {
        for patch in patches {
            let (is_drawn, zero) = (mask_from_bits(simd, patch.lanes), splat(simd, 0.0));
            let alpha = if mode.is_blended() { saturate(patch.alpha.load(simd)) } else { splat(simd, 1.0) };
            let Vec3x16 { x, y, z } = Vec3x16::load(simd, &patch.color)
                .min(Vec3x16::from_scalar(splat(simd, brightest)))
                * if mode == BlendMode::Premultiplied { splat(simd, 1.0) } else { alpha };
            let color = Vec3x16::new(is_drawn.select(x, zero), is_drawn.select(y, zero), is_drawn.select(z, zero));
            let samples = &layer.sample_masks[patch.block];
            let is_whole = samples.load(simd).simd_eq((1 << self.pattern.count) - 1).all_true();
            let alpha = if mode == BlendMode::Add { zero } else { is_drawn.select(alpha, zero) };
            self.blend_under(simd, patch.block, color, alpha, (!is_whole).then_some(samples));
        }
    }

    /// Puts a premultiplied colour under a block.
    #[inline(always)]
    fn blend_under<S: Simd>(
        &mut self,
        simd: S,
        block: usize,
        color: Vec3x16<S>,
        alpha: Floats<S>,
        samples: Option<&Lanes<u32>>,
    ) {
        let (block, count, zero) = (block % BLOCKS_PER_TILE, self.pattern.count, splat(simd, 0.0));
        let (fill, through, sum) =
            (&mut self.opacities[block], &mut self.transmittance[block * count..][..count], &mut self.colors[block]);
        if *fill == BlockOpacity::Empty {
            (*fill, through[0], *sum) = (BlockOpacity::PerPixel, Lanes::splat(1.0), Default::default());
        }
        if samples.is_some() && *fill == BlockOpacity::PerPixel {
            *fill = BlockOpacity::PerSample;
            through.fill(through[0]);
        }
        let through = if *fill == BlockOpacity::PerSample { through } else { &mut through[..1] };
        let (mut shown, mut most) = (zero, zero);
        for (sample, through) in through.iter_mut().enumerate() {
            let own = match samples {
                Some(samples) => (samples.load(simd) & (1 << sample)).simd_eq(0).select(zero, through.load(simd)),
                None => through.load(simd),
            };
            let left = through.load(simd) - own * alpha;
            (through.0, shown, most) = (left.to_array(), shown + own, most.max(left));
        }
        *sum = color.scale_add(shown * (1.0 / through.len() as f32), Vec3x16::load(simd, sum)).store();
        if most.simd_lt(MIN_TRANSMITTANCE).all_true() {
            (*fill, self.non_opaque_blocks) = (BlockOpacity::Opaque, self.non_opaque_blocks - 1);
        }
    }

    /// Makes patches of the next blocks, and returns how many.
    #[inline(always)]
    fn resolve_to_patches<S: Simd>(
        &self,
        simd: S,
        blocks: &mut impl Iterator<Item = usize>,
        material: u32,
        patches: &mut [ShadingPatch],
    ) -> usize {
        let mut made = 0;
        for (patch, block) in patches.iter_mut().zip(blocks) {
            let count = match self.opacities[block] {
                BlockOpacity::Opaque | BlockOpacity::Empty => 0,
                BlockOpacity::PerPixel => 1,
                BlockOpacity::PerSample => self.pattern.count,
            };
            let mut alpha = splat(simd, 1.0);
            for through in &self.transmittance[block * self.pattern.count..][..count] {
                alpha -= through.load(simd) * (1.0 / count as f32);
            }
            (patch.block, patch.lanes, patch.material) = (block, 0xffff, material);
            (patch.color, patch.alpha.0) = (self.colors[block], alpha.to_array());
            made += 1;
        }
        made
    }
}
