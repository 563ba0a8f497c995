use super::{
    tree::{Bsp, BspNodeKind},
    wide_node::{LEVELS_PER_WIDE_NODE, WideNode},
};
use crate::{simd::eight::LANES8, time_slicing::yield_if_expired};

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
