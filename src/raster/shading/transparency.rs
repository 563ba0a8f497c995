//! Transparency by an A-buffer (Carpenter, 1984): each pixel's fragments are sorted by depth and
//! blended far to near, so surfaces may pierce each other or overlap in a cycle.
//!
//! A tile holds [`LIST_LENGTH`] fragments a pixel. Deeper lists take further passes, each starting
//! behind the last. After [`MAX_PASSES`] the rest are blended in the order of their meshes.

use glam::IVec2;

use crate::{
    raster::{
        scene::{RasterScene, simd_math::mask_from_bits},
        setup::{
            BLOCKS_PER_TILE, BinnedTriangles, CoverageSink, NO_TRIANGLE, SampleBuffer, SampleOffsets, VisibilityLayer,
            rasterize_triangle,
        },
    },
    simd::*,
};

const LIST_LENGTH: usize = 8;
const MAX_PASSES: usize = 16;

#[derive(Default)]
pub struct FragmentLists {
    /// Entry `n` of every pixel's list is in layer `n`, the farthest first.
    layers: Vec<Box<VisibilityLayer>>,
}

struct FragmentSink<'a, S: Simd> {
    simd: S,
    layers: &'a mut [Box<VisibilityLayer>],
    /// Only fragments in front of this layer are taken.
    peeled_layer: &'a VisibilityLayer,
    triangle_id: u32,
    /// Of each block, the pixels that its material draws.
    stipple: Mask<S>,
    /// Where it is behind an opaque surface, it counts as lying on that.
    ignores_depth: bool,
    overflowed: bool,
}

/// Fragments at one depth keep their drawing order.
#[inline(always)]
fn is_behind<S: Simd>(a: (Floats<S>, Uints<S>), b: (Floats<S>, Uints<S>)) -> Mask<S> {
    a.0.simd_lt(b.0) | (a.0.simd_eq(b.0) & a.1.simd_lt(b.1))
}

impl<S: Simd> FragmentSink<'_, S> {
    /// `samples` are the bits of those that each fragment has, if a pixel has several.
    #[inline(always)]
    fn insert(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>, mut samples: Option<Uints<S>>) {
        let (simd, id) = (self.simd, Uints::splat(self.simd, self.triangle_id));
        let taken = covered
            & self.stipple
            & !is_behind(
                (depth, id),
                (self.peeled_layer.depths[block].load(simd), self.peeled_layer.triangle_ids[block].load(simd)),
            );
        if !taken.any_true() || !self.peeled_layer.is_used(block) {
            return;
        }
        let mut carried =
            (taken.select(depth, splat(simd, f32::INFINITY)), taken.select(id, Uints::splat(simd, NO_TRIANGLE)));
        for layer in &mut *self.layers {
            if !layer.is_used(block) {
                layer.used_masks[block >> 4] |= 1 << (block & 15);
                (layer.depths[block].0, layer.triangle_ids[block].0) = (carried.0.to_array(), carried.1.to_array());
                if let Some(samples) = samples {
                    layer.partial_masks[block >> 4] |= 1 << (block & 15);
                    layer.sample_masks[block].0 = samples.to_array();
                }
                return;
            }
            let held = (layer.depths[block].load(simd), layer.triangle_ids[block].load(simd));
            let swap = is_behind(carried, held);
            layer.depths[block].0 = swap.select(carried.0, held.0).to_array();
            layer.triangle_ids[block].0 = swap.select(carried.1, held.1).to_array();
            carried = (swap.select(held.0, carried.0), swap.select(held.1, carried.1));
            if let Some(samples) = &mut samples {
                let held = layer.sample_masks[block].load(simd);
                (layer.sample_masks[block].0, *samples) =
                    (swap.select(*samples, held).to_array(), swap.select(held, *samples));
            }
            if carried.1.simd_eq(NO_TRIANGLE).all_true() {
                return;
            }
        }
        self.overflowed = true;
    }
}

impl<S: Simd> CoverageSink<S> for FragmentSink<'_, S> {
    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let depth = if self.ignores_depth { depth.max(self.peeled_layer.depths[block].load(self.simd)) } else { depth };
        self.insert(block, covered, depth, None);
    }
}

/// Tests each sample against the opaque surfaces first.
struct MultisampleFragmentSink<'a, 'b, S: Simd> {
    sink: &'a mut FragmentSink<'b, S>,
    opaque: &'a SampleBuffer,
    sample_offsets: SampleOffsets,
}

impl<S: Simd> CoverageSink<S> for MultisampleFragmentSink<'_, '_, S> {
    const IS_MULTISAMPLED: bool = true;

    #[inline(always)]
    fn visit_block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.visit_partial_block(block, [Ints::splat(self.sink.simd, 1 << 30); 3], depth);
    }

    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, values: [Ints<S>; 3], mut depth: Floats<S>) {
        let (simd, mut samples) = (self.sink.simd, Uints::splat(self.sink.simd, 0));
        for (sample, (plane, &gain)) in
            self.opaque.planes(block).unwrap_or_default().iter().zip(&self.sample_offsets.depths).enumerate()
        {
            let mut shows = self.sample_offsets.edge_signs(values, sample).simd_ge(0);
            if self.sink.ignores_depth {
                depth = depth.max(plane.depths.load(simd));
            } else {
                shows &= (depth + gain).simd_ge(plane.depths.load(simd));
            }
            samples |= shows.select(Uints::splat(simd, 1 << sample), Uints::splat(simd, 0));
        }
        self.sink.insert(block, !samples.simd_eq(0), depth.max(1e-12), Some(samples));
    }
}

/// What a tile's blended triangles are drawn over. It is used up.
pub struct OpaqueBuffers<'a> {
    pub layer: &'a mut VisibilityLayer,
    pub samples: &'a mut SampleBuffer,
}

impl FragmentLists {
    /// Calls `blend` with layers of the fragments of `ids` that are in front of the opaque ones, the
    /// farthest first.
    pub fn resolve(
        &mut self,
        drawn: (&RasterScene, &BinnedTriangles),
        ids: &[u32],
        tile: IVec2,
        OpaqueBuffers { layer: floor, samples }: OpaqueBuffers,
        mut blend: impl FnMut(&VisibilityLayer),
    ) {
        self.layers.resize_with(LIST_LENGTH, VisibilityLayer::boxed);
        if samples.pattern.count > 1 {
            dispatch!(detected_level(), simd => split_all_blocks(simd, samples, floor));
            floor.depths.fill(Lanes::splat(0.0));
        }
        floor.triangle_ids.fill(Lanes::splat(0));
        let mut is_first = true;
        let mut pass = |layers: &mut [Box<VisibilityLayer>], ids: &[u32], floor: &VisibilityLayer| {
            let overflowed =
                insert_triangles(layers, drawn, ids, tile, (floor, std::mem::take(&mut is_first)), samples);
            layers.iter().take_while(|layer| layer.used_masks != [0; LANES]).for_each(|layer| blend(layer));
            overflowed
        };
        for _ in 0..MAX_PASSES {
            if !pass(&mut self.layers, ids, floor) {
                return;
            }
            // A pixel whose list was not full is done, and gets an infinite floor.
            let last = &self.layers[LIST_LENGTH - 1];
            for block in 0..BLOCKS_PER_TILE {
                floor.depths[block] =
                    if last.is_used(block) { last.depths[block] } else { Lanes::splat(f32::INFINITY) };
                floor.triangle_ids[block].0 = last.triangle_ids[block].0.map(|id| id.saturating_add(1));
            }
        }
        for id in ids {
            pass(&mut self.layers[..1], std::slice::from_ref(id), floor);
        }
    }
}

#[inline(always)]
fn split_all_blocks<S: Simd>(simd: S, samples: &mut SampleBuffer, layer: &VisibilityLayer) {
    for block in layer.used_blocks() {
        samples.split_block(simd, layer, block);
    }
}

/// Returns whether any list overflowed.
fn insert_triangles(
    layers: &mut [Box<VisibilityLayer>],
    (scene, triangles): (&RasterScene, &BinnedTriangles),
    ids: &[u32],
    tile: IVec2,
    (floor, is_floor_opaque): (&VisibilityLayer, bool),
    opaque: &SampleBuffer,
) -> bool {
    for layer in &mut *layers {
        (layer.used_masks, layer.partial_masks) = Default::default();
    }
    dispatch!(detected_level(), simd => {
        let mut insert = FragmentSink { simd, layers, peeled_layer: floor, triangle_id: 0, stipple: Mask::splat(simd, true), ignores_depth: false, overflowed: false };
        for &id in ids {
            insert.triangle_id = id;
            let triangle = triangles.get(id);
            let material = triangle.is_masked.then(|| scene.material_for(&scene.instances[triangle.instance as usize]));
            insert.stipple = mask_from_bits(simd, material.map_or(u16::MAX, |material| material.dither_mask).into());
            insert.ignores_depth = is_floor_opaque && material.is_some_and(|material| material.ignores_depth);
            if opaque.pattern.count > 1 {
                let shifts = SampleOffsets::new(simd, &opaque.pattern, triangle);
                rasterize_triangle(simd, triangle, tile, &mut MultisampleFragmentSink { sink: &mut insert, opaque, sample_offsets: shifts });
            } else {
                rasterize_triangle(simd, triangle, tile, &mut insert);
            }
        }
        insert.overflowed
    })
}
