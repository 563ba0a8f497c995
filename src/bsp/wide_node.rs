//! A node that holds three levels of the binary tree, so that a walk projects eight boxes at once and waits for memory
//! a third as often.
//!
//! The binary nodes inside it are numbered as in a heap: the top one is 1, and the front and back children of `i` are
//! `2 * i` and `2 * i + 1`. Numbers 1 to 7 are the lanes of the planes, and 8 to 15 are slots 0 to 7.

use glam::Vec4;

use crate::{
    geometry::BoxPacket,
    simd::{eight::*, *},
};

pub(super) const LEVELS_PER_WIDE_NODE: u8 = 3;

/// The ways in which the eye can lie with respect to a wide node's seven planes.
const ORDER_COUNT: usize = 1 << 7;

/// Up to eight descendants of one binary node, one to a slot. The bits of a slot's number are the path to it, with 0
/// for the front.
#[derive(Clone, Debug, Default)]
#[repr(C, align(64))]
pub struct WideNode {
    pub boxes: BoxPacket,
    /// The `x`, `y`, `z` and `w` of the planes between the slots. Lane 0 is unused.
    planes: [Lanes8<f32>; 4],
    /// Each slot's [`BspNode::largest_area`](super::BspNode::largest_area).
    pub largest_areas: [f32; LANES8],
    /// Each slot's [`BspNode::source`](super::BspNode::source).
    pub sources: [u32; LANES8],
    /// Each slot's index among the tree's leaves or its wide nodes.
    pub children: [u32; LANES8],
    /// A bit for each slot that is in use.
    pub occupied_mask: u32,
    /// A bit for each slot that holds a leaf.
    pub leaf_mask: u32,
}

/// The slots from near to far. The index has bit `i - 1` set if the eye is behind the plane in lane `i`.
static TRAVERSAL_ORDERS: [Lanes8<u32>; ORDER_COUNT] = {
    let mut orders = [Lanes8([0; LANES8]); ORDER_COUNT];
    let mut index = 0;
    while index < ORDER_COUNT {
        let mut rank = 0;
        while rank < LANES8 {
            // The shift restores the unused lane 0, so that each plane's bit is at its heap index.
            orders[index].0[rank] = slot_at_rank(index << 1, rank);
            rank += 1;
        }
        index += 1;
    }
    orders
};

/// The slot that comes at `rank` from near to far. `behind_mask` has a bit for each plane that the eye is behind.
const fn slot_at_rank(behind_mask: usize, rank: usize) -> u32 {
    let mut heap_index = 1;
    let mut level = LEVELS_PER_WIDE_NODE;
    while level > 0 {
        level -= 1;
        // Each bit of the rank, from the highest, chooses the near child or the far one.
        let takes_far_child = rank >> level & 1;
        let is_eye_behind = behind_mask >> heap_index & 1;
        // The back child, which adds 1, is the far one from in front of the plane and the near one from behind it.
        heap_index = 2 * heap_index + (takes_far_child ^ is_eye_behind);
    }
    (heap_index - LANES8) as u32
}

impl WideNode {
    #[inline(always)]
    pub fn is_leaf(&self, slot: usize) -> bool {
        has_bit(self.leaf_mask, slot)
    }

    pub(super) fn set_plane(&mut self, lane: usize, plane: Vec4) {
        for (lanes, coefficient) in self.planes.iter_mut().zip(plane.to_array()) {
            lanes.0[lane] = coefficient;
        }
    }

    /// The slots in `slot_mask`, in the order of [`Bsp::walk`](super::Bsp::walk) from the homogeneous point `eye`.
    #[inline(always)]
    pub fn near_to_far<S: Simd>(&self, simd: S, eye: Vec4, slot_mask: u32) -> impl Iterator<Item = usize> + use<S> {
        // One dot product places the eye against all seven planes. A plane that was never set is all zeros, and has the
        // eye in front.
        let [x, y, z, w] = &self.planes;
        let eye_distance =
            x.load(simd).mul_add(eye.x, y.load(simd).mul_add(eye.y, z.load(simd).mul_add(eye.z, w.load(simd) * eye.w)));
        let behind_mask = movemask8(eye_distance.simd_lt(0.0)) as usize;

        // Dividing by 2 drops the unused lane 0. The modulos here change nothing, and spare the bounds checks.
        let order = &TRAVERSAL_ORDERS[behind_mask / 2 % ORDER_COUNT];
        // Reorder the mask from slots to ranks, so that its set bits come near to far.
        let is_wanted = (Uints8::splat(simd, slot_mask) >> order.load(simd)) & 1;
        let rank_mask = movemask8(is_wanted.simd_eq(1));
        set_bits(rank_mask).map(|rank| order.0[rank % LANES8] as usize % LANES8)
    }
}
