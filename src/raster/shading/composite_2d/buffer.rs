//! A tile that is blended front to back: its colour so far, and how much still shows through each sample.

use glam::IVec2;

use crate::{
    raster::{
        scene::{BlendMode, simd_math::*},
        setup::{
            ALL_LANES, AttributeInterpolator, BLOCKS_PER_TILE, CoverageSink, FAR_INSIDE_EDGE, NO_TRIANGLE,
            SampleOffsets, SamplePattern, ShadingPatch, Vec3Lanes, VisibilityLayer, add_block, block_offset,
            rasterize_triangle,
        },
    },
    simd::*,
};

/// A block that lets through less than this is opaque. So little light changes no pixel by two steps.
const MIN_TRANSMITTANCE: f32 = 1.0 / 2048.0;

/// How a block's transmittance is stored. A block only ever moves down this list.
#[derive(Clone, Copy, PartialEq)]
enum BlockOpacity {
    /// Nothing has been drawn, and its colours and transmittance hold nothing of meaning.
    Empty,
    /// All of a pixel's samples let the same share through, so only the first is stored.
    PerPixel,
    /// An edge has crossed it, so each sample has its own share.
    PerSample,
    /// Nothing more shows through it.
    Opaque,
}

/// The sprites and triangles that have been blended so far.
pub struct CompositeBuffer {
    pattern: SamplePattern,
    opacities: [BlockOpacity; BLOCKS_PER_TILE],
    non_opaque_blocks: usize,
    /// For each block: premultiplied colours, averaged over each pixel's samples.
    colors: Vec<Vec3Lanes>,
    /// For each block, sample by sample: the share of light from below that gets through.
    transmittance: Vec<Lanes<f32>>,
}

impl Default for CompositeBuffer {
    fn default() -> Self {
        Self {
            pattern: SamplePattern::new(&[]),
            opacities: [BlockOpacity::Empty; BLOCKS_PER_TILE],
            non_opaque_blocks: 0,
            colors: Vec::new(),
            transmittance: Vec::new(),
        }
    }
}

impl CompositeBuffer {
    /// Empties every block, and makes room for the pattern's samples.
    pub fn clear(&mut self, pattern: SamplePattern) {
        self.pattern = pattern;
        self.opacities = [BlockOpacity::Empty; BLOCKS_PER_TILE];
        self.non_opaque_blocks = BLOCKS_PER_TILE;
        self.colors.resize(BLOCKS_PER_TILE, Vec3Lanes::default());
        self.transmittance.resize(BLOCKS_PER_TILE * pattern.count, Lanes::default());
    }

    /// Whether nothing more can show anywhere in the tile.
    #[inline(always)]
    pub fn is_opaque(&self) -> bool {
        self.non_opaque_blocks == 0
    }

    #[inline(always)]
    pub fn is_block_opaque(&self, block: usize) -> bool {
        self.opacities[block] == BlockOpacity::Opaque
    }

    #[inline(always)]
    pub fn is_block_empty(&self, block: usize) -> bool {
        self.opacities[block] == BlockOpacity::Empty
    }

    /// Adds to `layer` the blocks of a triangle that can still show.
    #[inline(always)]
    pub fn rasterize<S: Simd>(
        &self,
        simd: S,
        interpolator: &mut AttributeInterpolator,
        triangle_id: u32,
        tile_origin: IVec2,
        layer: &mut VisibilityLayer,
    ) {
        let triangle = interpolator.triangles.get(triangle_id);
        let sample_offsets = SampleOffsets::new(simd, &self.pattern, triangle);
        let mut sink =
            CompositeSink { simd, buffer: self, interpolator, layer, sample_offsets, triangle_id, tile_origin };
        rasterize_triangle(simd, triangle, tile_origin, &mut sink);
    }

    /// Puts the shaded patches of a layer that [`Self::rasterize`] has made under the buffer.
    #[inline(always)]
    pub fn blend_patches_under<S: Simd>(
        &mut self,
        simd: S,
        blend_mode: BlendMode,
        max_color: f32,
        layer: &VisibilityLayer,
        patches: &[ShadingPatch],
    ) {
        let zero = splat(simd, 0.0);
        let one = splat(simd, 1.0);
        for patch in patches {
            let alpha = if blend_mode.is_blended() { saturate(patch.alpha.load(simd)) } else { one };
            // The buffer takes premultiplied colours, and the limit applies before alpha does.
            let clamped = Vec3x16::load(simd, &patch.color).min(Vec3x16::from_scalar(splat(simd, max_color)));
            let Vec3x16 { x, y, z } = clamped * if blend_mode == BlendMode::Premultiplied { one } else { alpha };

            // Pixels outside the patch add nothing and hide nothing. Nor does an additive surface hide anything.
            let is_drawn = mask_from_bits(simd, patch.lanes);
            let color = Vec3x16::new(is_drawn.select(x, zero), is_drawn.select(y, zero), is_drawn.select(z, zero));
            let alpha = if blend_mode == BlendMode::Add { zero } else { is_drawn.select(alpha, zero) };

            // A block that is covered whole passes no masks, so it can go on storing one share for each pixel.
            let sample_masks = &layer.sample_masks[patch.block];
            let has_all_samples = sample_masks.load(simd).simd_eq((1 << self.pattern.count) - 1).all_true();
            self.blend_under(simd, patch.block, color, alpha, (!has_all_samples).then_some(sample_masks));
        }
    }

    /// Puts a premultiplied colour under a block: under the samples in `sample_masks`, or under all of them.
    #[inline(always)]
    pub fn blend_under<S: Simd>(
        &mut self,
        simd: S,
        block: usize,
        color: Vec3x16<S>,
        alpha: Floats<S>,
        sample_masks: Option<&Lanes<u32>>,
    ) {
        let block = block % BLOCKS_PER_TILE;
        let sample_count = self.pattern.count;
        let opacity = &mut self.opacities[block];
        let transmittance = &mut self.transmittance[block * sample_count..][..sample_count];
        let block_color = &mut self.colors[block];

        // Give the block as much storage as this colour needs.
        if *opacity == BlockOpacity::Empty {
            *opacity = BlockOpacity::PerPixel;
            transmittance[0] = Lanes::splat(1.0);
            *block_color = Vec3Lanes::default();
        }
        if sample_masks.is_some() && *opacity == BlockOpacity::PerPixel {
            *opacity = BlockOpacity::PerSample;
            transmittance.fill(transmittance[0]);
        }
        let stored = if *opacity == BlockOpacity::PerSample { transmittance } else { &mut transmittance[..1] };

        // The colour shows through each sample that it covers, and then leaves less for what is below it.
        let zero = splat(simd, 0.0);
        let mut total_shown = zero;
        let mut most_left = zero;
        for (sample, transmittance) in stored.iter_mut().enumerate() {
            let before = transmittance.load(simd);
            let shown = match sample_masks {
                Some(masks) => (masks.load(simd) & (1 << sample)).simd_eq(0).select(zero, before),
                None => before,
            };
            let left = before - shown * alpha;
            transmittance.0 = left.to_array();
            total_shown += shown;
            most_left = most_left.max(left);
        }

        // A pixel's samples share one colour, so it is weighed by the mean of what they let through.
        let mean_shown = total_shown * (1.0 / stored.len() as f32);
        *block_color = color.scale_add(mean_shown, Vec3x16::load(simd, block_color)).store();

        // Callers skip opaque blocks, so a block is counted here only once.
        if most_left.simd_lt(MIN_TRANSMITTANCE).all_true() {
            *opacity = BlockOpacity::Opaque;
            self.non_opaque_blocks -= 1;
        }
    }

    /// Makes premultiplied patches of the next blocks, and returns how many.
    #[inline(always)]
    pub fn resolve_to_patches<S: Simd>(
        &self,
        simd: S,
        blocks: &mut impl Iterator<Item = usize>,
        material: u32,
        patches: &mut [ShadingPatch],
    ) -> usize {
        let mut count = 0;
        for (patch, block) in patches.iter_mut().zip(blocks) {
            // A pixel's alpha is 1 less the mean transmittance of its samples.
            let stored_samples = match self.opacities[block] {
                BlockOpacity::Opaque | BlockOpacity::Empty => 0,
                BlockOpacity::PerPixel => 1,
                BlockOpacity::PerSample => self.pattern.count,
            };
            let mut alpha = splat(simd, 1.0);
            for transmittance in &self.transmittance[block * self.pattern.count..][..stored_samples] {
                alpha -= transmittance.load(simd) * (1.0 / stored_samples as f32);
            }

            patch.block = block;
            patch.lanes = ALL_LANES;
            patch.material = material;
            patch.color = self.colors[block];
            patch.alpha.0 = alpha.to_array();
            count += 1;
        }
        count
    }
}

/// Puts a triangle into a layer, apart from the blocks that are opaque already.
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
        // A block that is covered whole goes the same way, with edges so far off that every sample is inside.
        self.visit_partial_block(block, [Ints::splat(self.simd, FAR_INSIDE_EDGE); 3], depth);
    }

    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, edge_values: [Ints<S>; 3], depth: Floats<S>) {
        if self.buffer.is_block_opaque(block) {
            return;
        }
        let simd = self.simd;
        let mut sample_masks = Uints::splat(simd, 0);
        for sample in 0..self.buffer.pattern.count {
            // The sign bit is clear where the sample is inside.
            let is_inside = (!self.sample_offsets.edge_signs(edge_values, sample)).bitcast::<Uints<S>>() >> 31;
            sample_masks |= is_inside << sample as u32;
        }

        let mut lanes = movemask(!sample_masks.simd_eq(0));
        // The alpha test keeps or drops all of a pixel's samples together.
        if lanes != 0 && self.interpolator.triangles.get(self.triangle_id).is_masked {
            lanes &= self.interpolator.alpha_test_block(self.triangle_id, self.tile_origin + block_offset(block));
        }
        if lanes == 0 {
            return;
        }

        let is_drawn = mask_from_bits(simd, lanes);
        let ids = is_drawn.select(Uints::splat(simd, self.triangle_id), Uints::splat(simd, NO_TRIANGLE));
        add_block(&mut self.layer.used_masks, block);
        self.layer.triangle_ids[block].0 = ids.to_array();
        self.layer.sample_masks[block].0 = sample_masks.to_array();
        self.layer.depths[block].0 = depth.to_array();
    }
}
