//! The tree's data, and the two steps that add a node to it.

use glam::Vec4;

use super::{
    leaves::{BspLeaf, LeafStorage},
    wide_node::WideNode,
};
use crate::geometry::{Bounds, Quad, QuadPacket};

/// No path from the root is longer, whatever the input. It bounds every recursion over a tree.
pub const MAX_DEPTH: usize = 64;

/// A BSP tree of quads, with a box around each node.
#[derive(Clone, Debug, Default)]
pub struct Bsp {
    /// Children come before their parent, and the back child directly before it. The root is last.
    pub(super) nodes: Vec<BspNode>,
    pub(super) leaves: LeafStorage,
    /// The same tree with eight children to a node. The root is first.
    pub(super) wide_nodes: Vec<WideNode>,
    pub(super) polygon_count: usize,
    pub(super) depth: usize,
    /// Whether the tree is one large cluster, which is divided by source first.
    pub(super) is_detail: bool,
}

/// A node of the binary tree. It fills one cache line.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct BspNode {
    /// The box around every polygon below.
    pub bounds: Bounds,
    /// Unused in a leaf.
    pub plane: Vec4,
    pub kind: BspNodeKind,
    /// The area of the largest polygon below.
    pub largest_area: f32,
    /// The source of every polygon below, or [`BspNode::MIXED_SOURCES`].
    pub source: u32,
}

impl BspNode {
    /// Stands for the source of a node whose polygons have several.
    pub const MIXED_SOURCES: u32 = u32::MAX;
}

/// What is below a node. `front` is the index of the front child; the back child is the previous node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BspNodeKind {
    /// The plane separates the children exactly.
    Split { front: u32 },
    /// The node is in a cluster: its plane separates only the polygons' centres.
    Cluster { front: u32 },
    /// `index` is the leaf's place in [`Bsp::leaves`].
    Leaf { index: u32 },
}

/// The kind of a parent node that is yet to be made: see [`BspNodeKind`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ParentKind {
    Split,
    Cluster,
}

impl Bsp {
    /// The index of the root, unless the tree is empty.
    pub fn root(&self) -> Option<usize> {
        self.nodes.len().checked_sub(1)
    }

    /// The box around every polygon, unless the tree is empty.
    pub fn bounds(&self) -> Option<Bounds> {
        self.nodes.last().map(|root| root.bounds)
    }

    pub fn node(&self, index: usize) -> &BspNode {
        &self.nodes[index]
    }

    /// The indices of a node's front child and back child, unless it is a leaf.
    pub fn children(&self, index: usize) -> Option<[usize; 2]> {
        match self.nodes[index].kind {
            BspNodeKind::Split { front } | BspNodeKind::Cluster { front } => Some([front as usize, index - 1]),
            BspNodeKind::Leaf { .. } => None,
        }
    }

    pub fn leaves(&self) -> &[BspLeaf] {
        &self.leaves.all
    }

    /// The tree with eight children to a node. The root is first.
    pub fn wide_nodes(&self) -> &[WideNode] {
        &self.wide_nodes
    }

    /// A leaf's polygons, in packets. Any other node has none.
    pub fn packets(&self, node: &BspNode) -> &[QuadPacket] {
        match node.kind {
            BspNodeKind::Leaf { index } => self.leaves()[index as usize].packets(),
            _ => &[],
        }
    }

    /// A leaf's polygons, one by one. Any other node has none.
    pub fn quads(&self, node: &BspNode) -> impl Iterator<Item = Quad> {
        self.packets(node).iter().flat_map(QuadPacket::quads)
    }

    /// The number of polygons, with each piece of a cut polygon counted.
    pub fn polygon_count(&self) -> usize {
        self.polygon_count
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The depth of the deepest leaf, where the root has depth 1.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// The memory of the nodes and the polygons, including the leaves that other trees share.
    pub fn size_in_bytes(&self) -> usize {
        let leaf_bytes: usize = self.leaves().iter().map(|leaf| size_of_val(leaf.packets()) + size_of_val(leaf)).sum();
        size_of_val(&*self.nodes) + size_of_val(&*self.wide_nodes) + leaf_bytes
    }

    /// Adds the node for the leaf that was stored last, and returns its index. This sets the node's `kind`.
    pub(super) fn push_leaf(&mut self, node: BspNode, polygon_count: usize, depth: usize) -> usize {
        self.polygon_count += polygon_count;
        self.depth = self.depth.max(depth);

        let kind = BspNodeKind::Leaf { index: self.leaves.all.len() as u32 - 1 };
        self.nodes.push(BspNode { kind, ..node });
        self.nodes.len() - 1
    }

    /// Joins two subtrees, of which `back` was pushed last, and returns the root of the whole. `None` is an empty
    /// subtree.
    pub(super) fn push_parent(
        &mut self,
        plane: Vec4,
        kind: ParentKind,
        front: Option<usize>,
        back: Option<usize>,
    ) -> Option<usize> {
        // With one side empty, no node is needed.
        let (Some(front), Some(back)) = (front, back) else {
            return front.or(back);
        };
        debug_assert_eq!(back + 1, self.nodes.len(), "the back child comes directly before its parent");

        let front_node = self.nodes[front];
        let back_node = self.nodes[back];
        self.nodes.push(BspNode {
            bounds: front_node.bounds.union(back_node.bounds),
            plane,
            kind: match kind {
                ParentKind::Split => BspNodeKind::Split { front: front as u32 },
                ParentKind::Cluster => BspNodeKind::Cluster { front: front as u32 },
            },
            largest_area: front_node.largest_area.max(back_node.largest_area),
            source: if front_node.source == back_node.source { front_node.source } else { BspNode::MIXED_SOURCES },
        });
        self.root()
    }
}
