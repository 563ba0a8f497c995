//! What is stacked so far.

use glam::IVec2;

use crate::{
    raster::{
        scene::{BlendMode, simd_math::*},
        setup::{
            AttributeInterpolator, BLOCKS_PER_TILE, CoverageSink, NO_TRIANGLE, SampleOffsets, SamplePattern,
            ShadingPatch, VisibilityLayer, block_offset, rasterize_triangle,
        },
    },
    simd::*,
};

/// Less light than this changes no pixel by two steps.
pub const MIN_TRANSMITTANCE: f32 = 1.0 / 2048.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum BlockOpacity {
    #[default]
    Empty,
    /// All of a pixel's samples let the same share through.
    PerPixel,
    PerSample,
    Opaque,
}

/// What is stacked so far.
pub struct CompositeBuffer {
    pub pattern: SamplePattern,
    pub opacities: [BlockOpacity; BLOCKS_PER_TILE],
    pub non_opaque_blocks: usize,
    /// Premultiplied.
    pub colors: Vec<[Lanes<f32>; 3]>,
    /// Sample by sample, for each block: the share of light from below that gets through.
    pub transmittance: Vec<Lanes<f32>>,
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
    pub fn clear(&mut self, pattern: SamplePattern) {
        (self.pattern, self.opacities, self.non_opaque_blocks) =
            (pattern, [BlockOpacity::Empty; BLOCKS_PER_TILE], BLOCKS_PER_TILE);
        self.colors.resize(BLOCKS_PER_TILE, Default::default());
        self.transmittance.resize(BLOCKS_PER_TILE * pattern.count, Lanes::default());
    }

    #[inline(always)]
    pub fn rasterize<S: Simd>(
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
    pub fn blend_patches_under<S: Simd>(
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
    pub fn blend_under<S: Simd>(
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
    pub fn resolve_to_patches<S: Simd>(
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
