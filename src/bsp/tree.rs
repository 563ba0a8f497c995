use glam::Vec4;

use super::{
    leaves::{BspLeaf, LeafStorage},
    wide_node::WideNode,
};
use crate::geometry::{Bounds, Quad, QuadPacket};

/// No path from the root is longer, whatever the input. It bounds every recursion here.
pub const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Bsp {
    /// Children come before their parent, the back child directly before it; the root is last.
    pub(super) nodes: Vec<BspNode>,
    pub(super) leaves: LeafStorage,
    pub(super) wide_nodes: Vec<WideNode>,
    pub(super) polygons: usize,
    pub(super) depth: usize,
    /// It is one large cluster, divided by source first.
    pub(super) is_detail: bool,
}

/// One cache line.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct BspNode {
    pub bounds: Bounds,
    /// Unused in a leaf.
    pub plane: Vec4,
    pub kind: BspNodeKind,
    /// The area of the largest polygon below.
    pub largest_area: f32,
    /// The source of every polygon below, or [`Node::MIXED`].
    pub source: u32,
}

impl BspNode {
    pub const MIXED_SOURCES: u32 = u32::MAX;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BspNodeKind {
    /// The plane separates the children exactly.
    Split {
        front: u32,
    },
    /// Inside a cluster: the plane separates only the polygons' centres.
    Cluster {
        front: u32,
    },
    Leaf {
        index: u32,
    },
}

impl Bsp {
    pub fn root(&self) -> Option<usize> {
        self.nodes.len().checked_sub(1)
    }

    pub fn bounds(&self) -> Option<Bounds> {
        self.nodes.last().map(|root| root.bounds)
    }

    pub fn node(&self, index: usize) -> &BspNode {
        &self.nodes[index]
    }

    /// The front child and the back child.
    pub fn children(&self, index: usize) -> Option<[usize; 2]> {
        match self.nodes[index].kind {
            BspNodeKind::Split { front } | BspNodeKind::Cluster { front } => Some([front as usize, index - 1]),
            BspNodeKind::Leaf { .. } => None,
        }
    }

    pub fn leaves(&self) -> &[BspLeaf] {
        &self.leaves.all
    }

    /// A leaf's polygons; nothing for another node.
    pub fn packets(&self, node: &BspNode) -> &[QuadPacket] {
        match node.kind {
            BspNodeKind::Leaf { index } => self.leaves()[index as usize].packets(),
            _ => &[],
        }
    }

    pub fn quads(&self, node: &BspNode) -> impl Iterator<Item = Quad> {
        self.packets(node).iter().flat_map(QuadPacket::quads)
    }

    pub fn polygon_count(&self) -> usize {
        self.polygons
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn size_in_bytes(&self) -> usize {
        let leaves = self.leaves().iter().map(|leaf| size_of_val(leaf.packets()) + size_of_val(leaf));
        size_of_val(&*self.nodes) + size_of_val(&*self.wide_nodes) + leaves.sum::<usize>()
    }

    /// For the leaf that was added last.
    pub(super) fn push_leaf(&mut self, node: BspNode, polygons: usize, depth: usize) -> usize {
        self.polygons += polygons;
        self.depth = self.depth.max(depth);
        self.nodes.push(BspNode { kind: BspNodeKind::Leaf { index: self.leaves.all.len() as u32 - 1 }, ..node });
        self.nodes.len() - 1
    }

    /// Joins two subtrees, of which `back` was pushed last. With one of them empty no node is needed.
    pub(super) fn push_parent(
        &mut self,
        plane: Vec4,
        exact: bool,
        front: Option<usize>,
        back: Option<usize>,
    ) -> Option<usize> {
        let (Some(front), Some(back)) = (front, back) else {
            return front.or(back);
        };
        let (a, b) = (self.nodes[front], self.nodes[back]);
        let front = front as u32;
        self.nodes.push(BspNode {
            bounds: a.bounds.union(b.bounds),
            plane,
            kind: if exact { BspNodeKind::Split { front } } else { BspNodeKind::Cluster { front } },
            largest_area: a.largest_area.max(b.largest_area),
            source: if a.source == b.source { a.source } else { BspNode::MIXED_SOURCES },
        });
        self.root()
    }
}
