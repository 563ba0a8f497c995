//! Transparency by an A-buffer (Carpenter, 1984): each pixel's fragments are sorted by depth and
//! blended far to near, so surfaces may pierce each other or overlap in a cycle.
//!
//! A tile holds [`LIST_LENGTH`] fragments a pixel. Deeper lists take further passes, each starting
//! behind the last. After [`MAX_PASSES`] the rest are blended in the order of their meshes.

use glam::IVec2;

use crate::{
    raster::scene::{Scene, lanes::mask_of},
    raster::setup::{BLOCKS, Layer, NO_TRIANGLE, SampleBuffer, Shifts, Sink, Triangles, cover},
    simd::*,
};

const LIST_LENGTH: usize = 8;
const MAX_PASSES: usize = 16;

#[derive(Default)]
pub struct FragmentLists {
    /// Entry `n` of every pixel's list is in layer `n`, the farthest first.
    layers: Vec<Box<Layer>>,
}

struct Insert<'a, S: Simd> {
    simd: S,
    layers: &'a mut [Box<Layer>],
    /// Only fragments in front of this layer are taken.
    floor: &'a Layer,
    id: u32,
    /// Of each block, the pixels that its material draws.
    stipple: Mask<S>,
    /// Where it is behind an opaque surface, it counts as lying on that.
    is_lifted: bool,
    overflowed: bool,
}

/// Fragments at one depth keep their drawing order.
#[inline(always)]
fn is_behind<S: Simd>(a: (Floats<S>, Words<S>), b: (Floats<S>, Words<S>)) -> Mask<S> {
    a.0.simd_lt(b.0) | (a.0.simd_eq(b.0) & a.1.simd_lt(b.1))
}

impl<S: Simd> Insert<'_, S> {
    /// `samples` are the bits of those that each fragment has, if a pixel has several.
    #[inline(always)]
    fn insert(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>, mut samples: Option<Words<S>>) {
        let (simd, id) = (self.simd, Words::splat(self.simd, self.id));
        let taken = covered
            & self.stipple
            & !is_behind((depth, id), (self.floor.depths[block].load(simd), self.floor.ids[block].load(simd)));
        if !taken.any_true() || !self.floor.uses(block) {
            return;
        }
        let mut carried =
            (taken.select(depth, splat(simd, f32::INFINITY)), taken.select(id, Words::splat(simd, NO_TRIANGLE)));
        for layer in &mut *self.layers {
            if !layer.uses(block) {
                layer.used[block >> 4] |= 1 << (block & 15);
                (layer.depths[block].0, layer.ids[block].0) = (carried.0.to_array(), carried.1.to_array());
                if let Some(samples) = samples {
                    layer.partial[block >> 4] |= 1 << (block & 15);
                    layer.samples[block].0 = samples.to_array();
                }
                return;
            }
            let held = (layer.depths[block].load(simd), layer.ids[block].load(simd));
            let swap = is_behind(carried, held);
            layer.depths[block].0 = swap.select(carried.0, held.0).to_array();
            layer.ids[block].0 = swap.select(carried.1, held.1).to_array();
            carried = (swap.select(held.0, carried.0), swap.select(held.1, carried.1));
            if let Some(samples) = &mut samples {
                let held = layer.samples[block].load(simd);
                (layer.samples[block].0, *samples) =
                    (swap.select(*samples, held).to_array(), swap.select(held, *samples));
            }
            if carried.1.simd_eq(NO_TRIANGLE).all_true() {
                return;
            }
        }
        self.overflowed = true;
    }
}

impl<S: Simd> Sink<S> for Insert<'_, S> {
    #[inline(always)]
    fn block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let depth = if self.is_lifted { depth.max(self.floor.depths[block].load(self.simd)) } else { depth };
        self.insert(block, covered, depth, None);
    }
}

/// Tests each sample against the opaque surfaces first.
struct InsertSamples<'a, 'b, S: Simd> {
    insert: &'a mut Insert<'b, S>,
    opaque: &'a SampleBuffer,
    shifts: Shifts,
}

impl<S: Simd> Sink<S> for InsertSamples<'_, '_, S> {
    const HAS_SAMPLES: bool = true;

    #[inline(always)]
    fn block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.crossed_block(block, [Ints::splat(self.insert.simd, 1 << 30); 3], depth);
    }

    #[inline(always)]
    fn crossed_block(&mut self, block: usize, values: [Ints<S>; 3], mut depth: Floats<S>) {
        let (simd, mut samples) = (self.insert.simd, Words::splat(self.insert.simd, 0));
        for (sample, (plane, &gain)) in
            self.opaque.planes(block).unwrap_or_default().iter().zip(&self.shifts.depths).enumerate()
        {
            let mut shows = self.shifts.signs(values, sample).simd_ge(0);
            if self.insert.is_lifted {
                depth = depth.max(plane.depths.load(simd));
            } else {
                shows &= (depth + gain).simd_ge(plane.depths.load(simd));
            }
            samples |= shows.select(Words::splat(simd, 1 << sample), Words::splat(simd, 0));
        }
        self.insert.insert(block, !samples.simd_eq(0), depth.max(1e-12), Some(samples));
    }
}

/// What a tile's blended triangles are drawn over. It is used up.
pub struct Opaque<'a> {
    pub layer: &'a mut Layer,
    pub samples: &'a mut SampleBuffer,
}

impl FragmentLists {
    /// Calls `blend` with layers of the fragments of `ids` that are in front of the opaque ones, the
    /// farthest first.
    pub fn resolve(
        &mut self,
        drawn: (&Scene, &Triangles),
        ids: &[u32],
        tile: IVec2,
        Opaque { layer: floor, samples }: Opaque,
        mut blend: impl FnMut(&Layer),
    ) {
        self.layers.resize_with(LIST_LENGTH, Layer::boxed);
        if samples.pattern.count > 1 {
            dispatch!(level(), simd => split_all(simd, samples, floor));
            floor.depths.fill(Lanes::splat(0.0));
        }
        floor.ids.fill(Lanes::splat(0));
        let mut is_first = true;
        let mut pass = |layers: &mut [Box<Layer>], ids: &[u32], floor: &Layer| {
            let overflowed = insert_all(layers, drawn, ids, tile, (floor, std::mem::take(&mut is_first)), samples);
            layers.iter().take_while(|layer| layer.used != [0; LANES]).for_each(|layer| blend(layer));
            overflowed
        };
        for _ in 0..MAX_PASSES {
            if !pass(&mut self.layers, ids, floor) {
                return;
            }
            // A pixel whose list was not full is done, and gets an infinite floor.
            let last = &self.layers[LIST_LENGTH - 1];
            for block in 0..BLOCKS {
                floor.depths[block] = if last.uses(block) { last.depths[block] } else { Lanes::splat(f32::INFINITY) };
                floor.ids[block].0 = last.ids[block].0.map(|id| id.saturating_add(1));
            }
        }
        for id in ids {
            pass(&mut self.layers[..1], std::slice::from_ref(id), floor);
        }
    }
}

#[inline(always)]
fn split_all<S: Simd>(simd: S, samples: &mut SampleBuffer, layer: &Layer) {
    for block in layer.used_blocks() {
        samples.split(simd, layer, block);
    }
}

/// Returns whether any list overflowed.
fn insert_all(
    layers: &mut [Box<Layer>],
    (scene, triangles): (&Scene, &Triangles),
    ids: &[u32],
    tile: IVec2,
    (floor, is_floor_opaque): (&Layer, bool),
    opaque: &SampleBuffer,
) -> bool {
    for layer in &mut *layers {
        (layer.used, layer.partial) = Default::default();
    }
    dispatch!(level(), simd => {
        let mut insert = Insert { simd, layers, floor, id: 0, stipple: Mask::splat(simd, true), is_lifted: false, overflowed: false };
        for &id in ids {
            insert.id = id;
            let triangle = triangles.get(id);
            let material = triangle.is_masked.then(|| scene.material_of(&scene.instances[triangle.instance as usize]));
            insert.stipple = mask_of(simd, material.map_or(u16::MAX, |material| material.stipple).into());
            insert.is_lifted = is_floor_opaque && material.is_some_and(|material| material.ignores_depth);
            if opaque.pattern.count > 1 {
                let shifts = Shifts::new(simd, &opaque.pattern, triangle);
                cover(simd, triangle, tile, &mut InsertSamples { insert: &mut insert, opaque, shifts });
            } else {
                cover(simd, triangle, tile, &mut insert);
            }
        }
        insert.overflowed
    })
}
