//! Makes a new tree from an old one, sharing the leaves that neither lose nor gain a polygon.

use std::sync::atomic::AtomicUsize;

use super::{
    partition::{Sides, partition, plane_thickness, quad_bounds_yielding},
    tree::{Bsp, BspNode, BspNodeKind, ParentKind},
};
use crate::{
    geometry::Quad,
    time_slicing::{partition_in_place, yield_if_expired},
};

/// An update that is under way.
struct BspUpdate<'a> {
    old: &'a Bsp,
    new: Bsp,
    /// Whether a source's polygons are to be dropped from the old tree.
    is_removed: &'a (dyn Fn(u32) -> bool + Sync),
    placed_count: &'a AtomicUsize,
}

impl Bsp {
    /// This tree without the polygons of the removed sources, and with `added`.
    ///
    /// The planes stay, and only the leaves that lose or gain a polygon are built again. Many updates therefore make a
    /// worse tree than [`Bsp::build`] would.
    pub async fn updated(
        &self,
        is_removed: &(dyn Fn(u32) -> bool + Sync),
        added: Vec<Quad>,
        placed_count: &AtomicUsize,
    ) -> Self {
        // An empty tree has no planes to keep, so this is a fresh build.
        let Some(root) = self.root() else {
            return if self.is_detail {
                Self::build_detail(added, placed_count).await
            } else {
                Self::build(added, placed_count).await
            };
        };

        let new = Self { nodes: Vec::with_capacity(self.nodes.len()), is_detail: self.is_detail, ..Self::default() };
        let mut update = BspUpdate { old: self, new, is_removed, placed_count };
        update.rebuild_subtree(root, added, 1, self.is_detail).await;
        update.new.finish_build().await
    }
}

impl BspUpdate<'_> {
    /// Adds the old subtree at `index` to the new tree, with `added` in it. Returns its root, unless it is left empty.
    async fn rebuild_subtree(
        &mut self,
        index: usize,
        mut added: Vec<Quad>,
        depth: usize,
        is_in_cluster: bool,
    ) -> Option<usize> {
        yield_if_expired().await;
        let node = self.old.nodes[index];
        if let BspNodeKind::Leaf { index: leaf_index } = node.kind {
            if added.is_empty() && !self.loses_polygons(&node) {
                return Some(self.share_leaf(node, leaf_index as usize, depth));
            }

            // The leaf becomes a subtree of what it keeps and what it gains. A cluster has no splits below it.
            added.extend(self.old.quads(&node).filter(|quad| !(self.is_removed)(quad.source)));
            return if is_in_cluster {
                self.new.push_cluster(&mut added, depth).await
            } else {
                self.new.push_subtree(added, depth, 1.0, self.placed_count).await
            };
        }

        // The node keeps its plane and its kind, and passes the new polygons down.
        let is_cluster = matches!(node.kind, BspNodeKind::Cluster { .. });
        let kind = if is_cluster { ParentKind::Cluster } else { ParentKind::Split };
        let sides = divide_added(&node, kind, added).await;

        let [front, back] = self.old.children(index)?;
        let front = Box::pin(self.rebuild_subtree(front, sides.front, depth + 1, is_cluster)).await;
        let back = Box::pin(self.rebuild_subtree(back, sides.back, depth + 1, is_cluster)).await;
        self.new.push_parent(node.plane, kind, front, back)
    }

    /// Whether an old leaf has a polygon of a removed source.
    fn loses_polygons(&self, leaf: &BspNode) -> bool {
        // Spare lanes repeat the last quad, so they need not be left out.
        self.old.packets(leaf).iter().flat_map(|packet| packet.sources).any(self.is_removed)
    }

    /// Adds an old leaf to the new tree without copying its polygons, and returns the index of its node.
    fn share_leaf(&mut self, node: BspNode, leaf_index: usize, depth: usize) -> usize {
        let leaf = &self.old.leaves()[leaf_index];
        let polygon_count = leaf.packets().iter().map(|packet| packet.len).sum();
        // The clone points into the old leaf's allocation, so it has no need to wait for one.
        self.new.leaves.all.push(leaf.clone());
        self.new.push_leaf(node, polygon_count, depth)
    }
}

/// Divides new polygons between a node's children: exactly for a split, and by their centres in a cluster.
async fn divide_added(node: &BspNode, kind: ParentKind, mut added: Vec<Quad>) -> Sides {
    match kind {
        ParentKind::Split => {
            // New polygons may lie outside the node's box, where rounding errors are larger.
            let bounds = node.bounds.union(quad_bounds_yielding(&added).await);
            partition(&added, node.plane, plane_thickness(bounds)).await
        }
        ParentKind::Cluster => {
            let is_in_front = |quad: &Quad| node.plane.dot(quad.bounds().center().extend(1.0)) >= 0.0;
            let front_count = partition_in_place(&mut added, is_in_front).await;
            let back = added.split_off(front_count);
            Sides { front: added, back }
        }
    }
}
