//! The last step of a build or an update: collapses the binary tree into wide nodes.

use super::{
    tree::{Bsp, BspNodeKind},
    wide_node::{LEVELS_PER_WIDE_NODE, WideNode},
};
use crate::{
    simd::{eight::LANES8, has_bit},
    time_slicing::yield_if_expired,
};

/// A binary node that is yet to become the top of a wide node.
struct PendingWideNode {
    node: usize,
    /// `None` for the root.
    parent: Option<ParentSlot>,
}

/// The slot that must point to a new wide node.
struct ParentSlot {
    wide_node: usize,
    slot: usize,
}

impl Bsp {
    /// Adds the wide nodes, makes the leaves readable, and frees spare memory.
    pub(super) async fn finish_build(mut self) -> Self {
        let heights = self.node_heights();
        // Wide nodes are made depth first, from a stack and not by recursion, so that the work can pause after each.
        let mut pending = Vec::new();
        if let Some(root) = self.root() {
            pending.push(PendingWideNode { node: root, parent: None });
        }
        while let Some(next) = pending.pop() {
            self.push_wide_node(next, &heights, &mut pending);
            yield_if_expired().await;
        }

        self.leaves.finish();
        self.nodes.shrink_to_fit();
        self.wide_nodes.shrink_to_fit();
        self
    }

    /// For each node, the number of levels down to its deepest leaf.
    fn node_heights(&self) -> Vec<u8> {
        let mut heights: Vec<u8> = Vec::with_capacity(self.nodes.len());
        for index in 0..self.nodes.len() {
            // Children come before their parent, so their heights are known.
            let height = self.children(index).map_or(0, |[front, back]| heights[front].max(heights[back]) + 1);
            heights.push(height);
        }
        heights
    }

    /// Makes one wide node, and adds its children that are not leaves to `pending`.
    fn push_wide_node(&mut self, next: PendingWideNode, heights: &[u8], pending: &mut Vec<PendingWideNode>) {
        let index = self.wide_nodes.len();
        let mut wide_node = WideNode::default();
        self.fill_wide_node(&mut wide_node, next.node, 1, heights);

        // `pending` is a stack, so the slots go on in reverse to be made in order.
        let inner_mask = wide_node.occupied_mask & !wide_node.leaf_mask;
        for slot in (0..LANES8).rev().filter(|&slot| has_bit(inner_mask, slot)) {
            let parent = ParentSlot { wide_node: index, slot };
            pending.push(PendingWideNode { node: wide_node.children[slot] as usize, parent: Some(parent) });
        }

        self.wide_nodes.push(wide_node);
        // Until now, the parent's slot has held the index of the binary node.
        if let Some(parent) = next.parent {
            self.wide_nodes[parent.wide_node].children[parent.slot] = index as u32;
        }
    }

    /// Puts a binary node into a wide node at `heap_index`: as a plane with its children below it, or else as a slot.
    ///
    /// A slot that is not a leaf gets the index of its binary node, until that has a wide node of its own.
    fn fill_wide_node(&self, wide_node: &mut WideNode, node_index: usize, heap_index: usize, heights: &[u8]) {
        let node = self.nodes[node_index];
        // The logarithm of a heap index is its level in the wide node, with 0 at the top.
        let levels_left = LEVELS_PER_WIDE_NODE - heap_index.ilog2() as u8;

        // Counting the levels from the leaves fills the lowest wide nodes, which are the most numerous.
        let is_top = levels_left == LEVELS_PER_WIDE_NODE;
        let is_opened = is_top || (levels_left > 0 && !heights[node_index].is_multiple_of(LEVELS_PER_WIDE_NODE));
        if is_opened && let Some([front, back]) = self.children(node_index) {
            wide_node.set_plane(heap_index, node.plane);
            self.fill_wide_node(wide_node, front, 2 * heap_index, heights);
            self.fill_wide_node(wide_node, back, 2 * heap_index + 1, heights);
            return;
        }

        // A node above the lowest level takes the first of the slots below it.
        let slot = (heap_index << levels_left) - LANES8;
        wide_node.boxes.set(slot, node.bounds);
        wide_node.largest_areas[slot] = node.largest_area;
        wide_node.sources[slot] = node.source;
        wide_node.occupied_mask |= 1 << slot;
        if let BspNodeKind::Leaf { index } = node.kind {
            wide_node.leaf_mask |= 1 << slot;
            wide_node.children[slot] = index;
        } else {
            wide_node.children[slot] = node_index as u32;
        }
    }
}
