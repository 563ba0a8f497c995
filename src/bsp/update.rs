use std::sync::atomic::AtomicUsize;

use super::{
    partition::{partition, plane_thickness, quad_bounds_yielding},
    tree::{Bsp, BspNodeKind},
};
use crate::{
    geometry::Quad,
    time_slicing::{partition_in_place, yield_if_expired},
};

struct BspUpdate<'a> {
    old: &'a Bsp,
    new: Bsp,
    is_removed: &'a (dyn Fn(u32) -> bool + Sync),
    placed_count: &'a AtomicUsize,
}

impl Bsp {
    /// This tree without the polygons of the removed sources, and with `added`.
    ///
    /// The planes stay, and only the leaves that lose or gain a polygon are built again. Many
    /// updates therefore make a worse tree than [`Bsp::build`] would.
    pub async fn updated(
        &self,
        is_removed: &(dyn Fn(u32) -> bool + Sync),
        added: Vec<Quad>,
        placed: &AtomicUsize,
    ) -> Self {
        let Some(root) = self.root() else {
            return if self.is_detail {
                Self::build_detail(added, placed).await
            } else {
                Self::build(added, placed).await
            };
        };
        let new = Self { nodes: Vec::with_capacity(self.nodes.len()), is_detail: self.is_detail, ..Self::default() };
        let mut update = BspUpdate { old: self, new, is_removed, placed_count: placed };
        update.rebuild_subtree(root, added, 1, self.is_detail).await;
        update.new.finish_build().await
    }
}

impl BspUpdate<'_> {
    async fn rebuild_subtree(
        &mut self,
        index: usize,
        mut added: Vec<Quad>,
        depth: usize,
        in_cluster: bool,
    ) -> Option<usize> {
        yield_if_expired().await;
        let node = self.old.nodes[index];
        if let BspNodeKind::Leaf { index } = node.kind {
            let leaf = &self.old.leaves()[index as usize];
            if added.is_empty() && !leaf.packets().iter().flat_map(|packet| packet.sources).any(self.is_removed) {
                self.new.leaves.all.push(leaf.clone());
                return Some(self.new.push_leaf(node, leaf.packets().iter().map(|packet| packet.len).sum(), depth));
            }
            added.extend(self.old.quads(&node).filter(|quad| !(self.is_removed)(quad.source)));
            return if in_cluster {
                self.new.push_cluster(&mut added, depth).await
            } else {
                self.new.push_subtree(added, depth, 1.0, self.placed_count).await
            };
        }

        let exact = matches!(node.kind, BspNodeKind::Split { .. });
        let [to_front, to_back] = if exact {
            partition(&added, node.plane, plane_thickness(node.bounds.union(quad_bounds_yielding(&added).await))).await
        } else {
            let in_front = |quad: &Quad| node.plane.dot(quad.bounds().center().extend(1.0)) >= 0.0;
            let count = partition_in_place(&mut added, in_front).await;
            let back = added.split_off(count);
            [added, back]
        };
        let [front, back] = self.old.children(index)?;
        let front = Box::pin(self.rebuild_subtree(front, to_front, depth + 1, !exact)).await;
        let back = Box::pin(self.rebuild_subtree(back, to_back, depth + 1, !exact)).await;
        self.new.push_parent(node.plane, exact, front, back)
    }
}
