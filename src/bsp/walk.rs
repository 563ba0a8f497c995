use glam::Vec4;

use super::tree::{Bsp, BspNode, BspNodeKind, MAX_DEPTH};
use crate::simd::prefetch;

impl Bsp {
    /// Visits each node near to far, with its depth, before its children; `visit` says whether to go on to them.
    ///
    /// `eye` is homogeneous: a point has `w = 1`, and an orthographic camera is the direction
    /// towards it with `w = 0`. Negating it gives the order far to near.
    #[inline(always)]
    pub fn walk(&self, eye: Vec4, mut visit: impl FnMut(&BspNode, usize) -> bool) {
        let Some(root) = self.root() else { return };
        let mut stack = [(root as u32, 0); MAX_DEPTH + 1];
        let mut len = 1;
        while len > 0 {
            len -= 1;
            let (index, depth) = stack[len];
            let node = self.node(index as usize);
            match node.kind {
                BspNodeKind::Split { front } | BspNodeKind::Cluster { front } => {
                    [front, index - 1].into_iter().for_each(|child| prefetch(self.node(child as usize)))
                }
                BspNodeKind::Leaf { index } => prefetch(&self.leaves()[index as usize]),
            }
            if visit(node, depth as usize)
                && let Some([front, back]) = self.children(index as usize)
            {
                let front_first = node.plane.dot(eye) >= 0.0;
                let (first, second) = if front_first { (front, back) } else { (back, front) };
                stack[len] = (second as u32, depth + 1u32);
                stack[len + 1] = (first as u32, depth + 1);
                len += 2;
            }
        }
    }
}
