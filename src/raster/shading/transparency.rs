//! Transparency by an A-buffer (Carpenter, 1984): each pixel's fragments are sorted by depth and blended far to near,
//! so surfaces may pierce each other or overlap in a cycle.
//!
//! A tile holds [`LIST_LENGTH`] fragments a pixel. Deeper lists take further passes, each going on from where the last
//! stopped. After [`MAX_PASSES`] the rest are blended in the order of their meshes.
//!
//! A pass takes only the fragments that are not behind its *floor*. The first floor is the opaque layer, and each later
//! one is just in front of the nearest fragment that has been blended.

use glam::IVec2;

use crate::{
    raster::{
        scene::{RasterScene, simd_math::mask_from_bits},
        setup::{
            BLOCKS_PER_TILE, BinnedTriangles, CoverageSink, FAR_INSIDE_EDGE, NO_TRIANGLE, SampleBuffer, SampleOffsets,
            VisibilityLayer, add_block, rasterize_triangle,
        },
    },
    simd::*,
};

const LIST_LENGTH: usize = 8;
const MAX_PASSES: usize = 16;
/// The least depth of a multisampled fragment. A pixel's centre may be outside the triangle, and past the far plane.
const MIN_MULTISAMPLED_DEPTH: f32 = 1e-12;

/// One thread's memory for the sorted fragments of a tile.
#[derive(Default)]
pub struct FragmentLists {
    /// Entry `n` of every pixel's list is in layer `n`, the farthest first.
    layers: Vec<Box<VisibilityLayer>>,
}

/// What a tile's blended triangles are drawn over. Drawing them overwrites it.
pub struct OpaqueBuffers<'a> {
    pub layer: &'a mut VisibilityLayer,
    pub samples: &'a mut SampleBuffer,
}

impl FragmentLists {
    /// Calls `blend` with layers of the fragments of `ids` that are in front of the opaque ones, the farthest first.
    pub fn resolve(
        &mut self,
        (scene, triangles): (&RasterScene, &BinnedTriangles),
        ids: &[u32],
        tile_origin: IVec2,
        opaque: OpaqueBuffers,
        mut blend: impl FnMut(&VisibilityLayer),
    ) {
        let OpaqueBuffers { layer: floor, samples } = opaque;
        self.layers.resize_with(LIST_LENGTH, VisibilityLayer::boxed);

        // With MSAA, fragments are tested against each opaque sample, and the floor starts at the far plane.
        if samples.pattern.count > 1 {
            dispatch!(detected_level(), simd => split_all_blocks(simd, samples, floor));
            floor.depths.fill(Lanes::splat(0.0));
        }
        // With the lowest id in the floor, a fragment at just the opaque depth is drawn.
        floor.triangle_ids.fill(Lanes::splat(0));

        let tile = BlendedTile { scene, triangles, origin: tile_origin, opaque_samples: samples };
        // A full list keeps its farthest fragments, so each pass blends in front of the one before.
        for pass in 0..MAX_PASSES {
            let overflowed = tile.insert_triangles(&mut self.layers, ids, floor, pass == 0);
            blend_used_layers(&self.layers, &mut blend);
            if !overflowed {
                return;
            }
            raise_floor(floor, &self.layers[LIST_LENGTH - 1]);
        }

        // The lists are too deep to sort, so each triangle's remaining fragments are blended by themselves.
        for &id in ids {
            tile.insert_triangles(&mut self.layers[..1], &[id], floor, false);
            blend_used_layers(&self.layers[..1], &mut blend);
        }
    }
}

#[inline(always)]
fn split_all_blocks<S: Simd>(simd: S, samples: &mut SampleBuffer, layer: &VisibilityLayer) {
    for block in layer.used_blocks() {
        samples.split_block(simd, layer, block);
    }
}

fn blend_used_layers(layers: &[Box<VisibilityLayer>], blend: &mut impl FnMut(&VisibilityLayer)) {
    // Lists fill from the first layer on, so the first empty layer ends them all.
    for layer in layers.iter().take_while(|layer| layer.used_masks != [0; LANES]) {
        blend(layer);
    }
}

/// Moves the floor to just in front of the last fragment of each list.
fn raise_floor(floor: &mut VisibilityLayer, last: &VisibilityLayer) {
    for block in 0..BLOCKS_PER_TILE {
        // A pixel whose list was not full is done, and gets an infinite floor.
        floor.depths[block] = if last.is_used(block) { last.depths[block] } else { Lanes::splat(f32::INFINITY) };
        // With the next id, the last fragment is now behind the floor, but later ones at its depth are not.
        floor.triangle_ids[block].0 = last.triangle_ids[block].0.map(|id| id.saturating_add(1));
    }
}

/// What all the passes over a tile share.
struct BlendedTile<'a> {
    scene: &'a RasterScene,
    triangles: &'a BinnedTriangles,
    origin: IVec2,
    opaque_samples: &'a SampleBuffer,
}

impl BlendedTile<'_> {
    /// Replaces the lists with the farthest fragments of `ids` that are not behind `floor`. Returns whether any list
    /// overflowed.
    fn insert_triangles(
        &self,
        layers: &mut [Box<VisibilityLayer>],
        ids: &[u32],
        floor: &VisibilityLayer,
        is_floor_opaque: bool,
    ) -> bool {
        let Self { scene, triangles, origin, opaque_samples } = *self;
        for layer in &mut *layers {
            layer.used_masks = [0; LANES];
            layer.partial_masks = [0; LANES];
        }
        dispatch!(detected_level(), simd => {
            let mut sink = FragmentSink {
                simd,
                layers,
                floor,
                triangle_id: 0,
                dither_mask: Mask::splat(simd, true),
                ignores_depth: false,
                overflowed: false,
            };
            for &id in ids {
                // Only a masked triangle can have a dither mask or ignore depth, so the others skip the lookup.
                let triangle = triangles.get(id);
                let material =
                    triangle.is_masked.then(|| scene.material_for(&scene.instances[triangle.instance as usize]));
                let dither_mask = material.map_or(u16::MAX, |material| material.dither_mask);
                sink.triangle_id = id;
                sink.dither_mask = mask_from_bits(simd, dither_mask.into());
                sink.ignores_depth = is_floor_opaque && material.is_some_and(|material| material.ignores_depth);

                if opaque_samples.pattern.count > 1 {
                    let sample_offsets = SampleOffsets::new(simd, &opaque_samples.pattern, triangle);
                    let mut sink = MultisampleFragmentSink { sink: &mut sink, opaque_samples, sample_offsets };
                    rasterize_triangle(simd, triangle, origin, &mut sink);
                } else {
                    rasterize_triangle(simd, triangle, origin, &mut sink);
                }
            }
            sink.overflowed
        })
    }
}

/// A fragment in each pixel of a block. A pixel that has none has an infinite depth and `NO_TRIANGLE`.
#[derive(Clone, Copy)]
struct Fragments<S: Simd> {
    depths: Floats<S>,
    ids: Uints<S>,
}

impl<S: Simd> Fragments<S> {
    #[inline(always)]
    fn load(simd: S, layer: &VisibilityLayer, block: usize) -> Self {
        Self { depths: layer.depths[block].load(simd), ids: layer.triangle_ids[block].load(simd) }
    }

    #[inline(always)]
    fn store(self, layer: &mut VisibilityLayer, block: usize) {
        layer.depths[block].0 = self.depths.to_array();
        layer.triangle_ids[block].0 = self.ids.to_array();
    }

    #[inline(always)]
    fn select(mask: Mask<S>, if_set: Self, if_clear: Self) -> Self {
        Self { depths: mask.select(if_set.depths, if_clear.depths), ids: mask.select(if_set.ids, if_clear.ids) }
    }

    /// Fragments at one depth keep their drawing order, which is that of their ids.
    #[inline(always)]
    fn is_behind(self, other: Self) -> Mask<S> {
        self.depths.simd_lt(other.depths) | (self.depths.simd_eq(other.depths) & self.ids.simd_lt(other.ids))
    }
}

/// Sorts one triangle's fragments into the lists.
struct FragmentSink<'a, S: Simd> {
    simd: S,
    layers: &'a mut [Box<VisibilityLayer>],
    floor: &'a VisibilityLayer,
    triangle_id: u32,
    /// The pixels of each block that the triangle's material draws.
    dither_mask: Mask<S>,
    /// Where the triangle is behind an opaque surface, it counts as lying on that surface.
    ignores_depth: bool,
    overflowed: bool,
}

impl<S: Simd> FragmentSink<'_, S> {
    /// Inserts a block's fragments. If a pixel has several samples, `sample_masks` has a bit for each that is covered.
    #[inline(always)]
    fn insert(&mut self, block: usize, covered: Mask<S>, depths: Floats<S>, mut sample_masks: Option<Uints<S>>) {
        let simd = self.simd;
        let new = Fragments { depths, ids: Uints::splat(simd, self.triangle_id) };
        let taken = covered & self.dither_mask & !new.is_behind(Fragments::load(simd, self.floor, block));
        if !taken.any_true() || !self.floor.is_used(block) {
            return;
        }

        // This is an insertion sort. Each layer keeps the farther of two fragments, and the nearer is carried on.
        let none = Fragments { depths: splat(simd, f32::INFINITY), ids: Uints::splat(simd, NO_TRIANGLE) };
        let mut carried = Fragments::select(taken, new, none);
        for layer in &mut *self.layers {
            // The block's lists all end here, so what is carried is stored with no comparison.
            if !layer.is_used(block) {
                add_block(&mut layer.used_masks, block);
                carried.store(layer, block);
                if let Some(sample_masks) = sample_masks {
                    add_block(&mut layer.partial_masks, block);
                    layer.sample_masks[block].0 = sample_masks.to_array();
                }
                return;
            }

            let held = Fragments::load(simd, layer, block);
            let swap = carried.is_behind(held);
            Fragments::select(swap, carried, held).store(layer, block);
            carried = Fragments::select(swap, held, carried);
            if let Some(carried_masks) = &mut sample_masks {
                let held_masks = layer.sample_masks[block].load(simd);
                layer.sample_masks[block].0 = swap.select(*carried_masks, held_masks).to_array();
                *carried_masks = swap.select(held_masks, *carried_masks);
            }

            // Every pixel has found a free place.
            if carried.ids.simd_eq(NO_TRIANGLE).all_true() {
                return;
            }
        }
        // What is still carried is the nearest, and a later pass will meet it again.
        self.overflowed = true;
    }
}

impl<S: Simd> CoverageSink<S> for FragmentSink<'_, S> {
    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let depth = if self.ignores_depth { depth.max(self.floor.depths[block].load(self.simd)) } else { depth };
        self.insert(block, covered, depth, None);
    }
}

/// Tests each of a triangle's samples against the opaque surfaces, and then hands its fragments to a [`FragmentSink`].
struct MultisampleFragmentSink<'a, 'b, S: Simd> {
    sink: &'a mut FragmentSink<'b, S>,
    opaque_samples: &'a SampleBuffer,
    sample_offsets: SampleOffsets,
}

impl<S: Simd> CoverageSink<S> for MultisampleFragmentSink<'_, '_, S> {
    const IS_MULTISAMPLED: bool = true;

    #[inline(always)]
    fn visit_block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        // A block that is covered whole goes the same way, with edges so far off that every sample is inside.
        self.visit_partial_block(block, [Ints::splat(self.sink.simd, FAR_INSIDE_EDGE); 3], depth);
    }

    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, edge_values: [Ints<S>; 3], mut depth: Floats<S>) {
        let simd = self.sink.simd;
        // Every block in use has been split. Any other has no planes, and so gets no sample.
        let opaque_planes = self.opaque_samples.planes(block).unwrap_or_default();
        let mut sample_masks = Uints::splat(simd, 0);
        for (sample, (opaque, &depth_offset)) in opaque_planes.iter().zip(&self.sample_offsets.depths).enumerate() {
            let mut is_visible = self.sample_offsets.edge_signs(edge_values, sample).simd_ge(0);
            // A fragment that ignores depth is never hidden. It sorts no farther than its pixel's nearest opaque
            // sample.
            if self.sink.ignores_depth {
                depth = depth.max(opaque.depths.load(simd));
            } else {
                is_visible &= (depth + depth_offset).simd_ge(opaque.depths.load(simd));
            }
            sample_masks |= is_visible.select(Uints::splat(simd, 1 << sample), Uints::splat(simd, 0));
        }
        // A fragment is sorted by the depth at its pixel's centre, whichever samples it has.
        self.sink.insert(block, !sample_masks.simd_eq(0), depth.max(MIN_MULTISAMPLED_DEPTH), Some(sample_masks));
    }
}
