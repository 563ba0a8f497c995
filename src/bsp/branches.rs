//! The same tree with three levels to a node, so that a walk projects eight boxes at once and waits
//! for memory a third as often.

use glam::Vec4;

use super::{Bsp, Kind};
use crate::{
    geometry::BoxPacket,
    simd::{eight::*, *},
    slices::pause,
};

const LEVELS: u8 = 3;

/// Up to eight nodes below one. The bits of a slot's number are the way to it, with 0 for the front.
#[derive(Clone, Debug, Default)]
#[repr(C, align(64))]
pub struct Branch {
    pub boxes: BoxPacket,
    /// The first plane is in lane 1, and the two below lane `i` are in `2 * i` and `2 * i + 1`.
    planes: [Eight<f32>; 4],
    /// As in a [`Node`](super::Node).
    pub largest_areas: [f32; EIGHT],
    pub sources: [u32; EIGHT],
    /// The index of a leaf or of a branch.
    pub children: [u32; EIGHT],
    /// A bit for each slot.
    pub used: u32,
    pub leaves: u32,
}

/// The slots from near to far, by which of the planes have the eye behind them.
static ORDERS: [Eight<u32>; 128] = {
    let (mut orders, mut index) = ([Eight([0; EIGHT]); 128], 0);
    while index < 128 * EIGHT {
        let (behind, rank, mut lane, mut level) = (index / EIGHT * 2, index % EIGHT, 1, LEVELS);
        while level > 0 {
            level -= 1;
            lane = 2 * lane + ((rank >> level ^ behind >> lane) & 1);
        }
        orders[index / EIGHT].0[rank] = (lane - EIGHT) as u32;
        index += 1;
    }
    orders
};

impl Branch {
    /// The slots whose bits are set, in the order of [`Bsp::walk`].
    #[inline(always)]
    pub fn near_to_far<S: Simd>(&self, simd: S, eye: Vec4, slots: u32) -> impl Iterator<Item = usize> + use<S> {
        let [x, y, z, w] = &self.planes;
        let side =
            x.load(simd).mul_add(eye.x, y.load(simd).mul_add(eye.y, z.load(simd).mul_add(eye.z, w.load(simd) * eye.w)));
        let order = &ORDERS[bits8(side.simd_lt(0.0)) as usize / 2 % 128];
        let ranks = bits8(((Words8::splat(simd, slots) >> order.load(simd)) & 1).simd_eq(1));
        set_bits(ranks).map(|rank| order.0[rank % EIGHT] as usize % EIGHT)
    }
}

/// A node that is yet to get its branch.
struct Pending {
    node: usize,
    /// The branch above, and the slot there.
    parent: Option<[usize; 2]>,
}

impl Bsp {
    /// The root is first.
    pub fn branches(&self) -> &[Branch] {
        &self.branches
    }

    /// The last step of a build.
    pub(super) async fn finished(mut self) -> Self {
        let mut heights: Vec<u8> = Vec::with_capacity(self.nodes.len());
        for index in 0..self.nodes.len() {
            heights.push(self.children(index).map_or(0, |[front, back]| heights[front].max(heights[back]) + 1));
        }
        let mut pending: Vec<_> = self.root().map(|node| Pending { node, parent: None }).into_iter().collect();
        while let Some(next) = pending.pop() {
            self.push_branch(next, &heights, &mut pending);
            pause().await;
        }
        self.leaves.finish();
        self.nodes.shrink_to_fit();
        self.branches.shrink_to_fit();
        self
    }

    fn push_branch(&mut self, Pending { node, parent }: Pending, heights: &[u8], pending: &mut Vec<Pending>) {
        let (index, mut branch) = (self.branches.len(), Branch::default());
        self.fill(&mut branch, node, 1, heights);
        let slots = (0..EIGHT).rev().filter(|slot| (branch.used & !branch.leaves) >> slot & 1 != 0);
        pending.extend(slots.map(|slot| Pending { node: branch.children[slot] as usize, parent: Some([index, slot]) }));
        self.branches.push(branch);
        if let Some([parent, slot]) = parent {
            self.branches[parent].children[slot] = index as u32;
        }
    }

    /// `lane` numbers the node's place as the planes do. A child that is no leaf is given as its node.
    fn fill(&self, branch: &mut Branch, index: usize, lane: usize, heights: &[u8]) {
        let (node, levels_left) = (self.nodes[index], LEVELS - lane.ilog2() as u8);
        // Counting the levels from the leaves fills the lowest branches, which are the most.
        let is_opened = levels_left == LEVELS || (levels_left > 0 && !heights[index].is_multiple_of(LEVELS));
        if let Some([front, back]) = self.children(index).filter(|_| is_opened) {
            branch.planes.iter_mut().zip(node.plane.to_array()).for_each(|(planes, value)| planes.0[lane] = value);
            self.fill(branch, front, 2 * lane, heights);
            return self.fill(branch, back, 2 * lane + 1, heights);
        }
        let slot = (lane << levels_left) - EIGHT;
        branch.boxes.set(slot, node.bounds);
        (branch.largest_areas[slot], branch.sources[slot]) = (node.largest_area, node.source);
        branch.used |= 1 << slot;
        branch.leaves |= u32::from(matches!(node.kind, Kind::Leaf { .. })) << slot;
        branch.children[slot] = if let Kind::Leaf { index } = node.kind { index } else { index as u32 };
    }
}
