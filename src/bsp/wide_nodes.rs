//! The same tree with three levels to a node, so that a walk projects eight boxes at once and waits
//! for memory a third as often.

use glam::Vec4;

use super::{Bsp, BspNodeKind};
use crate::{
    geometry::BoxPacket,
    simd::{eight::*, *},
    time_slicing::yield_if_expired,
};

const LEVELS_PER_WIDE_NODE: u8 = 3;

/// Up to eight nodes below one. The bits of a slot's number are the way to it, with 0 for the front.
#[derive(Clone, Debug, Default)]
#[repr(C, align(64))]
pub struct WideNode {
    pub boxes: BoxPacket,
    /// The first plane is in lane 1, and the two below lane `i` are in `2 * i` and `2 * i + 1`.
    planes: [Lanes8<f32>; 4],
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

/// A node that is yet to get its branch.
struct PendingWideNode {
    node: usize,
    /// The branch above, and the slot there.
    parent: Option<[usize; 2]>,
}

impl Bsp {
    /// The root is first.
    pub fn wide_nodes(&self) -> &[WideNode] {
        &self.wide_nodes
    }

    /// The last step of a build.
    pub(super) async fn finish_build(mut self) -> Self {
        let mut heights: Vec<u8> = Vec::with_capacity(self.nodes.len());
        for index in 0..self.nodes.len() {
            heights.push(self.children(index).map_or(0, |[front, back]| heights[front].max(heights[back]) + 1));
        }
        let mut pending: Vec<_> = self.root().map(|node| PendingWideNode { node, parent: None }).into_iter().collect();
        while let Some(next) = pending.pop() {
            self.push_wide_node(next, &heights, &mut pending);
            yield_if_expired().await;
        }
        self.leaves.finish();
        self.nodes.shrink_to_fit();
        self.wide_nodes.shrink_to_fit();
        self
    }

    fn push_wide_node(
        &mut self,
        PendingWideNode { node, parent }: PendingWideNode,
        heights: &[u8],
        pending: &mut Vec<PendingWideNode>,
    ) {
        let (index, mut branch) = (self.wide_nodes.len(), WideNode::default());
        self.fill_wide_node(&mut branch, node, 1, heights);
        let slots = (0..LANES8).rev().filter(|slot| (branch.occupied_mask & !branch.leaf_mask) >> slot & 1 != 0);
        pending.extend(
            slots.map(|slot| PendingWideNode { node: branch.children[slot] as usize, parent: Some([index, slot]) }),
        );
        self.wide_nodes.push(branch);
        if let Some([parent, slot]) = parent {
            self.wide_nodes[parent].children[slot] = index as u32;
        }
    }

    /// `lane` numbers the node's place as the planes do. A child that is no leaf is given as its node.
    fn fill_wide_node(&self, branch: &mut WideNode, index: usize, lane: usize, heights: &[u8]) {
        let (node, levels_left) = (self.nodes[index], LEVELS_PER_WIDE_NODE - lane.ilog2() as u8);
        // Counting the levels from the leaves fills the lowest branches, which are the most.
        let is_opened = levels_left == LEVELS_PER_WIDE_NODE
            || (levels_left > 0 && !heights[index].is_multiple_of(LEVELS_PER_WIDE_NODE));
        if let Some([front, back]) = self.children(index).filter(|_| is_opened) {
            branch.planes.iter_mut().zip(node.plane.to_array()).for_each(|(planes, value)| planes.0[lane] = value);
            self.fill_wide_node(branch, front, 2 * lane, heights);
            return self.fill_wide_node(branch, back, 2 * lane + 1, heights);
        }
        let slot = (lane << levels_left) - LANES8;
        branch.boxes.set(slot, node.bounds);
        (branch.largest_areas[slot], branch.sources[slot]) = (node.largest_area, node.source);
        branch.occupied_mask |= 1 << slot;
        branch.leaf_mask |= u32::from(matches!(node.kind, BspNodeKind::Leaf { .. })) << slot;
        branch.children[slot] = if let BspNodeKind::Leaf { index } = node.kind { index } else { index as u32 };
    }
}
