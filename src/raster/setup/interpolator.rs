//! The first stage of shading: from a layer's triangle ids to patches of vertex attributes. The hidden-surface methods
//! ask it for alpha tests too, since those need the same attributes.

use glam::IVec2;

use super::{
    attributes::{InstanceConstants, PatchKey, TriangleAttributes},
    binning::{BinnedTriangles, CHUNK_SHIFT},
    patch::{PATCH_BATCH_SIZE, ShadingPatch},
    tile::{ALL_LANES, BLOCK_SIZE, NO_TRIANGLE, VisibilityLayer, block_offset},
};
#[cfg(feature = "shaders")]
use super::{custom::FragmentShaderRunner, patch::CustomFragment};
use crate::{
    raster::scene::{BlendMode, LightShape, RasterScene, simd_math::mask_from_bits},
    simd::*,
};

const CACHE_SIZE: usize = 256;
/// Each chunk's triangles start this many slots after the last chunk's, so that they seldom evict each other.
const CHUNK_SLOT_STRIDE: u32 = 83;

/// One thread's direct-mapped cache of triangles' attributes.
pub struct AttributeCache {
    /// The triangle that each slot holds.
    triangle_ids: [u32; CACHE_SIZE],
    attributes: Box<[TriangleAttributes; CACHE_SIZE]>,
    /// An entry for each visible instance, made when one of its triangles is first met.
    instances: Vec<Option<InstanceConstants>>,
    has_local_lights: bool,
    /// Alpha tests interpolate into this.
    scratch_patch: Box<ShadingPatch>,
    last_alpha_test: AlphaTestedBlock,
    /// The fragments of a game's own shaders, of which [`AttributeInterpolator::interpolate`] makes no patches.
    #[cfg(feature = "shaders")]
    pub custom_fragments: Vec<CustomFragment>,
    #[cfg(feature = "shaders")]
    fragment_runner: FragmentShaderRunner,
}

/// The result of one triangle's alpha test in one block, for the methods that ask pixel by pixel.
struct AlphaTestedBlock {
    triangle_id: u32,
    corner: IVec2,
    passed_lanes: u32,
}

impl Default for AttributeCache {
    fn default() -> Self {
        Self {
            triangle_ids: [NO_TRIANGLE; CACHE_SIZE],
            attributes: Box::new([TriangleAttributes::default(); CACHE_SIZE]),
            instances: Vec::new(),
            has_local_lights: false,
            scratch_patch: Box::default(),
            last_alpha_test: AlphaTestedBlock { triangle_id: NO_TRIANGLE, corner: IVec2::ZERO, passed_lanes: 0 },
            #[cfg(feature = "shaders")]
            custom_fragments: Vec::new(),
            #[cfg(feature = "shaders")]
            fragment_runner: FragmentShaderRunner::default(),
        }
    }
}

impl AttributeCache {
    /// Empties the cache. Call it whenever the triangles have changed.
    pub fn reset(&mut self, scene: &RasterScene) {
        self.triangle_ids.fill(NO_TRIANGLE);
        self.last_alpha_test.triangle_id = NO_TRIANGLE;
        #[cfg(feature = "shaders")]
        self.fragment_runner.invalidate();
        self.has_local_lights = scene.lights.iter().any(|light| matches!(light.shape, LightShape::Local { .. }));
        self.instances.clear();
        self.instances.resize(scene.visible_count, None);
    }
}

/// Finds the attributes of a pass's triangles at their pixels, through one thread's cache.
pub struct AttributeInterpolator<'a> {
    pub scene: &'a RasterScene,
    pub triangles: &'a BinnedTriangles,
    pub cache: &'a mut AttributeCache,
}

impl AttributeInterpolator<'_> {
    /// The slot of the cache that holds a triangle's attributes. They are loaded if they are not there.
    #[inline(always)]
    fn cached_slot(&mut self, id: u32) -> usize {
        let slot = id.wrapping_add((id >> CHUNK_SHIFT) * CHUNK_SLOT_STRIDE) as usize % CACHE_SIZE;
        if self.cache.triangle_ids[slot] != id {
            self.load_attributes(id, slot);
        }
        slot
    }

    #[inline(never)]
    fn load_attributes(&mut self, id: u32, slot: usize) {
        let triangle = self.triangles.get(id);
        let instance = triangle.instance as usize;
        let cache = &mut *self.cache;
        let constants = cache.instances[instance].get_or_insert_with(|| InstanceConstants::new(self.scene, instance));
        cache.triangle_ids[slot] = id;
        cache.attributes[slot].load(self.scene, triangle, constants, cache.has_local_lights);
    }

    /// Makes patches of the blocks in `pending`, and clears their bits, until it has a batch. Returns how many patches.
    ///
    /// `pending` has a bit for each block of each cell. `patches` needs room for a batch and for 16 more, since the
    /// last block may make a patch for each of its pixels.
    pub fn interpolate(
        &mut self,
        layer: &VisibilityLayer,
        tile_origin: IVec2,
        pending: &mut [u32; LANES],
        patches: &mut [ShadingPatch],
    ) -> usize {
        dispatch!(detected_level(), simd => {
            let mut count = 0;
            for (cell, pending) in pending.iter_mut().enumerate() {
                for in_cell in set_bits(*pending) {
                    // A block is never cut between batches, so the last one may take the batch past its size.
                    if count >= PATCH_BATCH_SIZE {
                        return count;
                    }
                    *pending &= !(1 << in_cell);
                    let block = cell * LANES + in_cell;
                    count += self.interpolate_block(simd, layer, tile_origin, block, &mut patches[count..]);
                }
            }
            count
        })
    }

    /// Makes a patch for each key among a block's triangles, and returns how many.
    #[inline(always)]
    fn interpolate_block<S: Simd>(
        &mut self,
        simd: S,
        layer: &VisibilityLayer,
        tile_origin: IVec2,
        block: usize,
        patches: &mut [ShadingPatch],
    ) -> usize {
        let ids = layer.triangle_ids[block].load(simd);
        let corner = tile_origin + block_offset(block);

        // Most blocks show one triangle.
        let first_id = layer.triangle_ids[block].0[0];
        if first_id != NO_TRIANGLE && ids.simd_eq(first_id).all_true() {
            let slot = self.cached_slot(first_id);
            if self.defer_if_custom(slot, first_id, block, ALL_LANES) {
                return 0;
            }
            patches[0].block = block;
            patches[0].lanes = ALL_LANES;
            self.cache.attributes[slot].interpolate(simd, corner, None, &mut patches[0]);
            return 1;
        }

        // In the others, each triangle joins the patch that has its key, or begins one.
        let mut remaining = movemask(ids.simd_ne(NO_TRIANGLE));
        let mut keys = [PatchKey::default(); LANES];
        let mut count = 0;
        while let Some(lane) = set_bits(remaining).next() {
            // The first lane that is left picks a triangle, and all of that triangle's lanes are taken with it.
            let id = layer.triangle_ids[block].0[lane];
            let lanes = movemask(ids.simd_eq(id));
            remaining &= !lanes;

            let slot = self.cached_slot(id);
            if self.defer_if_custom(slot, id, block, lanes) {
                continue;
            }
            let attributes = &self.cache.attributes[slot];
            if let Some(shared) = keys[..count].iter().position(|&key| key == attributes.patch_key) {
                patches[shared].lanes |= lanes;
                attributes.interpolate(simd, corner, Some(mask_from_bits(simd, lanes)), &mut patches[shared]);
            } else {
                keys[count] = attributes.patch_key;
                patches[count].block = block;
                patches[count].lanes = lanes;
                // The first triangle writes every lane, so even those outside the patch hold values of its own plane.
                attributes.interpolate(simd, corner, None, &mut patches[count]);
                count += 1;
            }
        }
        count
    }

    /// Sets a triangle's pixels aside if a game's own shader colours them, and returns whether it did.
    #[inline(always)]
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    fn defer_if_custom(&mut self, slot: usize, triangle_id: u32, block: usize, lanes: u32) -> bool {
        #[cfg(feature = "shaders")]
        if let key = self.cache.attributes[slot].patch_key
            && key.is_custom()
        {
            self.cache.custom_fragments.push(CustomFragment { material: key.material(), block, lanes, triangle_id });
            return true;
        }
        false
    }

    /// Whether a triangle passes its alpha test at a pixel. One that has no test passes.
    pub fn passes_alpha_test(&mut self, id: u32, pixel: IVec2) -> bool {
        if !self.triangles.get(id).is_masked {
            return true;
        }

        // A whole block is tested at once, and its result serves the next pixels too.
        let corner = pixel & !(BLOCK_SIZE - 1);
        let last = &self.cache.last_alpha_test;
        if last.triangle_id != id || last.corner != corner {
            let passed_lanes = self.alpha_test_block(id, corner);
            self.cache.last_alpha_test = AlphaTestedBlock { triangle_id: id, corner, passed_lanes };
        }
        let in_block = pixel & (BLOCK_SIZE - 1);
        let lane = in_block.y * BLOCK_SIZE + in_block.x;
        self.cache.last_alpha_test.passed_lanes >> lane & 1 == 1
    }

    /// A bit for each pixel of the block at `corner` where a masked triangle passes its alpha test.
    pub fn alpha_test_block(&mut self, id: u32, corner: IVec2) -> u32 {
        let slot = self.cached_slot(id);
        #[cfg(feature = "shaders")]
        if let material = &self.scene.materials[self.cache.attributes[slot].patch_key.material() as usize]
            && let Some(custom) = &material.custom
        {
            let triangle = self.triangles.get(id);
            let kept = self.cache.fragment_runner.discard_test_block(self.scene, custom, id, triangle, corner);
            return kept & u32::from(material.dither_mask);
        }
        let attributes = self.cache.attributes[slot];
        self.alpha_test_lanes(&attributes, corner)
    }

    /// A bit for each of a pixel's 4x4 samples where a triangle passes its alpha test. One that has no test passes.
    pub fn alpha_test_samples(&mut self, id: u32, pixel: IVec2) -> u32 {
        if !self.triangles.get(id).is_masked {
            return ALL_LANES;
        }
        let slot = self.cached_slot(id);
        let attributes = self.cache.attributes[slot];
        // A shader runs once for a pixel, so it keeps or discards all of its samples.
        if attributes.patch_key.is_custom() {
            return ALL_LANES * u32::from(self.passes_alpha_test(id, pixel));
        }
        self.alpha_test_lanes(&attributes.magnified_at(pixel), IVec2::ZERO)
    }

    /// A bit for each pixel of the block at `corner` that passes a standard material's cutoff and dither mask.
    #[inline]
    fn alpha_test_lanes(&mut self, attributes: &TriangleAttributes, corner: IVec2) -> u32 {
        let patch = &mut *self.cache.scratch_patch;
        let material = &self.scene.materials[attributes.patch_key.material() as usize];
        // A triangle may count as masked and have no cutoff. Then only its dither mask cuts it.
        let BlendMode::Mask(cutoff) = material.blend_mode else { return material.dither_mask.into() };
        dispatch!(detected_level(), simd => {
            attributes.for_alpha_test().interpolate(simd, corner, None, patch);

            // Alpha is the product of the material's, the vertices' and the texture's.
            let mut alpha = splat(simd, material.base_color.w);
            if patch.has_colors {
                alpha *= patch.alpha.load(simd);
            }
            if let Some(map) = &material.base_color_map {
                let derivatives = map.texture.alpha_test_derivatives(patch.footprints[map.uv_channel]);
                let (_, texel_alpha) = map.texture.sample(simd, &patch.uvs[map.uv_channel], derivatives, true);
                alpha *= texel_alpha;
            }
            movemask(alpha.simd_ge(cutoff)) & u32::from(material.dither_mask)
        })
    }
}
