use std::sync::atomic::AtomicUsize;

use super::{
    Bsp, Kind,
    build::{bounds_of, partition, plane_thickness},
};
use crate::geometry::Quad;

struct Update<'a> {
    old: &'a Bsp,
    new: Bsp,
    is_removed: &'a dyn Fn(u32) -> bool,
    placed: &'a AtomicUsize,
}

impl Bsp {
    /// This tree without the polygons of the removed sources, and with `added`.
    ///
    /// The planes stay, and only the leaves that lose or gain a polygon are built again. Many
    /// updates therefore make a worse tree than [`Bsp::build`] would.
    pub fn updated(&self, is_removed: &dyn Fn(u32) -> bool, added: Vec<Quad>, placed: &AtomicUsize) -> Self {
        let Some(root) = self.root() else {
            return if self.is_detail { Self::build_detail(added, placed) } else { Self::build(added, placed) };
        };
        let new = Self { nodes: Vec::with_capacity(self.nodes.len()), is_detail: self.is_detail, ..Self::default() };
        let mut update = Update { old: self, new, is_removed, placed };
        update.rewrite(root, added, 1, self.is_detail);
        update.new.finished()
    }
}

impl Update<'_> {
    fn rewrite(&mut self, index: usize, mut added: Vec<Quad>, depth: usize, in_cluster: bool) -> Option<usize> {
        let node = self.old.nodes[index];
        if let Kind::Leaf { index } = node.kind {
            let leaf = &self.old.leaves()[index as usize];
            let mut sources = leaf.packets().iter().flat_map(|packet| packet.sources);
            if added.is_empty() && !sources.any(self.is_removed) {
                self.new.leaves.all.push(leaf.clone());
                return Some(self.new.push_leaf(node, leaf.packets().iter().map(|packet| packet.len).sum(), depth));
            }
            added.extend(self.old.quads(&node).filter(|quad| !(self.is_removed)(quad.source)));
            return if in_cluster {
                self.new.push_cluster(&mut added, depth)
            } else {
                self.new.push_subtree(added, depth, 1.0, self.placed)
            };
        }

        let exact = matches!(node.kind, Kind::Split { .. });
        let [to_front, to_back] = if exact {
            partition(&added, node.plane, plane_thickness(node.bounds.union(bounds_of(&added))))
        } else {
            let in_front = |quad: &Quad| node.plane.dot(quad.bounds().center().extend(1.0)) >= 0.0;
            <(Vec<_>, Vec<_>)>::into(added.into_iter().partition(in_front))
        };
        let [front, back] = self.old.children(index)?;
        let front = self.rewrite(front, to_front, depth + 1, !exact);
        let back = self.rewrite(back, to_back, depth + 1, !exact);
        self.new.push_parent(node.plane, exact, front, back)
    }
}
