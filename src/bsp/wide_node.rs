//! The same tree with three levels to a node, so that a walk projects eight boxes at once and waits
//! for memory a third as often.

use glam::Vec4;

use crate::{
    geometry::BoxPacket,
    simd::{eight::*, *},
};

pub(super) const LEVELS_PER_WIDE_NODE: u8 = 3;

/// Up to eight nodes below one. The bits of a slot's number are the way to it, with 0 for the front.
#[derive(Clone, Debug, Default)]
#[repr(C, align(64))]
pub struct WideNode {
    pub boxes: BoxPacket,
    /// The first plane is in lane 1, and the two below lane `i` are in `2 * i` and `2 * i + 1`.
    pub(super) planes: [Lanes8<f32>; 4],
    /// As in a [`Node`](super::Node).
    pub largest_areas: [f32; LANES8],
    pub sources: [u32; LANES8],
    /// The index of a leaf or of a branch.
    pub children: [u32; LANES8],
    /// A bit for each slot.
    pub occupied_mask: u32,
    pub leaf_mask: u32,
}

/// The slots from near to far, by which of the planes have the eye behind them.
static TRAVERSAL_ORDERS: [Lanes8<u32>; 128] = {
    let (mut orders, mut index) = ([Lanes8([0; LANES8]); 128], 0);
    while index < 128 * LANES8 {
        let (behind, rank, mut lane, mut level) = (index / LANES8 * 2, index % LANES8, 1, LEVELS_PER_WIDE_NODE);
        while level > 0 {
            level -= 1;
            lane = 2 * lane + ((rank >> level ^ behind >> lane) & 1);
        }
        orders[index / LANES8].0[rank] = (lane - LANES8) as u32;
        index += 1;
    }
    orders
};

impl WideNode {
    /// The slots whose bits are set, in the order of [`Bsp::walk`].
    #[inline(always)]
    pub fn near_to_far<S: Simd>(&self, simd: S, eye: Vec4, slots: u32) -> impl Iterator<Item = usize> + use<S> {
        let [x, y, z, w] = &self.planes;
        let side =
            x.load(simd).mul_add(eye.x, y.load(simd).mul_add(eye.y, z.load(simd).mul_add(eye.z, w.load(simd) * eye.w)));
        let order = &TRAVERSAL_ORDERS[movemask8(side.simd_lt(0.0)) as usize / 2 % 128];
        let ranks = movemask8(((Uints8::splat(simd, slots) >> order.load(simd)) & 1).simd_eq(1));
        set_bits(ranks).map(|rank| order.0[rank % LANES8] as usize % LANES8)
    }
}
