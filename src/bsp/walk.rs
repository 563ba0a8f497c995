//! Visits the nodes of the binary tree in order of distance from a point.

use glam::Vec4;

use super::tree::{Bsp, BspNode, BspNodeKind, MAX_DEPTH};
use crate::simd::prefetch;

/// A node that a walk has yet to visit.
#[derive(Clone, Copy)]
struct PendingNode {
    index: u32,
    depth: u32,
}

impl Bsp {
    /// Visits the nodes near to far, each before its children. `visit` gets a node and its depth, which is 0 at the
    /// root, and returns whether to go on to its children.
    ///
    /// `eye` is homogeneous: a point has `w = 1`, and an orthographic camera is the direction towards it with `w = 0`.
    /// Negating it gives the order far to near.
    #[inline(always)]
    pub fn walk(&self, eye: Vec4, mut visit: impl FnMut(&BspNode, usize) -> bool) {
        let Some(root) = self.root() else { return };
        // Each level leaves at most one node on the stack: its far child.
        let mut stack = [PendingNode { index: root as u32, depth: 0 }; MAX_DEPTH + 1];
        let mut len = 1;
        while len > 0 {
            len -= 1;
            let PendingNode { index, depth } = stack[len];
            let node = self.node(index as usize);

            // What is below the node arrives from memory while `visit` runs.
            match node.kind {
                BspNodeKind::Split { front } | BspNodeKind::Cluster { front } => {
                    prefetch(self.node(front as usize));
                    prefetch(self.node((index - 1) as usize));
                }
                BspNodeKind::Leaf { index } => prefetch(&self.leaves()[index as usize]),
            }

            if visit(node, depth as usize)
                && let Some([front, back]) = self.children(index as usize)
            {
                let is_eye_in_front = node.plane.dot(eye) >= 0.0;
                let (near, far) = if is_eye_in_front { (front, back) } else { (back, front) };
                // The near child goes on last, so all of its subtree is visited before the far child.
                stack[len] = PendingNode { index: far as u32, depth: depth + 1 };
                stack[len + 1] = PendingNode { index: near as u32, depth: depth + 1 };
                len += 2;
            }
        }
    }
}
