//! Transparency by an A-buffer (Carpenter, 1984): each pixel's fragments are sorted by depth and
//! blended far to near, so surfaces may pierce each other or overlap in a cycle.
//!
//! A tile holds [`LIST_LENGTH`] fragments a pixel. Deeper lists take further passes, each starting
//! behind the last. After [`MAX_PASSES`] the rest are blended in the order of their meshes.

use glam::IVec2;

use crate::{
    raster::setup::{BLOCKS, Layer, NO_TRIANGLE, Sink, Triangles, cover},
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
    overflowed: bool,
}

/// Fragments at one depth keep their drawing order.
#[inline(always)]
fn is_behind<S: Simd>(a: (Floats<S>, Words<S>), b: (Floats<S>, Words<S>)) -> Mask<S> {
    a.0.simd_lt(b.0) | (a.0.simd_eq(b.0) & a.1.simd_lt(b.1))
}

impl<S: Simd> Sink<S> for Insert<'_, S> {
    #[inline(always)]
    fn block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let (simd, id) = (self.simd, Words::splat(self.simd, self.id));
        let taken =
            covered & !is_behind((depth, id), (self.floor.depths[block].load(simd), self.floor.ids[block].load(simd)));
        if !taken.any_true() || !self.floor.uses(block) {
            return;
        }
        let mut carried =
            (taken.select(depth, splat(simd, f32::INFINITY)), taken.select(id, Words::splat(simd, NO_TRIANGLE)));
        for layer in &mut *self.layers {
            if !layer.uses(block) {
                layer.used[block >> 4] |= 1 << (block & 15);
                (layer.depths[block].0, layer.ids[block].0) = (carried.0.to_array(), carried.1.to_array());
                return;
            }
            let held = (layer.depths[block].load(simd), layer.ids[block].load(simd));
            let swap = is_behind(carried, held);
            layer.depths[block].0 = swap.select(carried.0, held.0).to_array();
            layer.ids[block].0 = swap.select(carried.1, held.1).to_array();
            carried = (swap.select(held.0, carried.0), swap.select(held.1, carried.1));
            if carried.1.simd_eq(NO_TRIANGLE).all_true() {
                return;
            }
        }
        self.overflowed = true;
    }
}

impl FragmentLists {
    /// Calls `blend` with layers of the fragments of `ids` that are in front of `opaque`, the
    /// farthest first. It uses up `opaque`.
    pub fn resolve(
        &mut self,
        triangles: &Triangles,
        ids: &[u32],
        tile: IVec2,
        opaque: &mut Layer,
        mut blend: impl FnMut(&Layer),
    ) {
        self.layers.resize_with(LIST_LENGTH, Layer::boxed);
        let floor = opaque;
        floor.ids.fill(Lanes::splat(0));
        let mut pass = |layers: &mut [Box<Layer>], ids: &[u32], floor: &Layer| {
            let overflowed = insert_all(layers, triangles, ids, tile, floor);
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

/// Returns whether any list overflowed.
fn insert_all(layers: &mut [Box<Layer>], triangles: &Triangles, ids: &[u32], tile: IVec2, floor: &Layer) -> bool {
    for layer in &mut *layers {
        layer.used = [0; LANES];
    }
    dispatch!(level(), simd => {
        let mut insert = Insert { simd, layers, floor, id: 0, overflowed: false };
        for &id in ids {
            insert.id = id;
            cover(simd, triangles.get(id), tile, &mut insert);
        }
        insert.overflowed
    })
}
