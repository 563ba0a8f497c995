use std::sync::atomic::{AtomicUsize, Ordering};

use glam::{Vec3, Vec3A, Vec4};

use super::{
    partition::{partition, plane_thickness, quad_bounds, quad_bounds_yielding},
    splitter,
    tree::{Bsp, BspNode, BspNodeKind, MAX_DEPTH},
};
use crate::{
    geometry::{Bounds, Quad, QuadPacket},
    simd::LANES,
    time_slicing::{select_nth, yield_if_expired},
};

/// Below this depth only clusters are made. They halve, so the levels left hold any input.
const MAX_SPLIT_DEPTH: usize = MAX_DEPTH - 24;
/// Splitting stops when it has made this many pieces of each polygon, on average.
const MAX_SPLIT_GROWTH: f32 = 2.5;

impl Bsp {
    /// `placed` counts the polygons as they reach their leaves, for a progress bar.
    pub async fn build(quads: Vec<Quad>, placed: &AtomicUsize) -> Self {
        let mut tree = Self::default();
        tree.push_subtree(quads, 1, 1.0, placed).await;
        tree.finish_build().await
    }

    /// An empty tree for dense detail. It never splits a polygon, and each source gets a subtree
    /// of its own, which a walk can skip whole.
    pub fn empty_detail() -> Self {
        Self { is_detail: true, ..Self::default() }
    }

    pub(super) async fn build_detail(mut quads: Vec<Quad>, placed: &AtomicUsize) -> Self {
        quads.sort_by_key(|quad| quad.source);
        let mut sources = Vec::new();
        for quads in quads.chunk_by_mut(Quad::shares_source) {
            sources.push((quad_bounds_yielding(quads).await.center(), quads));
        }
        let mut tree = Self::empty_detail();
        tree.push_source_subtrees(&mut sources, 1, placed).await;
        tree.finish_build().await
    }

    /// It halves the sources each time, so it goes no deeper than 32.
    async fn push_source_subtrees(
        &mut self,
        sources: &mut [(Vec3A, &mut [Quad])],
        depth: usize,
        placed: &AtomicUsize,
    ) -> Option<usize> {
        if sources.len() <= 1 {
            let (_, quads) = sources.first_mut()?;
            placed.fetch_add(quads.len(), Ordering::Relaxed);
            return self.push_cluster(quads, depth).await;
        }
        let (axis, middle) =
            (Bounds::from_points(sources.iter().map(|source| source.0)).half_size().max_position(), sources.len() / 2);
        select_nth(sources, middle, |source| source.0[axis]).await;
        let plane = Vec3::AXES[axis].extend(-sources[middle].0[axis]);
        let (back, front) = sources.split_at_mut(middle);
        let front = Box::pin(self.push_source_subtrees(front, depth + 1, placed)).await;
        let back = Box::pin(self.push_source_subtrees(back, depth + 1, placed)).await;
        self.push_parent(plane, false, front, back)
    }

    /// `growth` is the factor by which the splits above have multiplied these polygons.
    pub(super) async fn push_subtree(
        &mut self,
        mut quads: Vec<Quad>,
        depth: usize,
        growth: f32,
        placed: &AtomicUsize,
    ) -> Option<usize> {
        if quads.len() > LANES && depth < MAX_SPLIT_DEPTH && growth < MAX_SPLIT_GROWTH {
            let thickness = plane_thickness(quad_bounds_yielding(&quads).await);
            if let Some(plane) = splitter::choose_plane(&quads, thickness) {
                let [front, back] = partition(&quads, plane, thickness).await;
                if front.len().max(back.len()) < quads.len() {
                    let growth = growth * (front.len() + back.len()) as f32 / quads.len() as f32;
                    drop(quads);
                    let front = Box::pin(self.push_subtree(front, depth + 1, growth, placed)).await;
                    let back = Box::pin(self.push_subtree(back, depth + 1, growth, placed)).await;
                    return self.push_parent(plane, true, front, back);
                }
            }
        }
        placed.fetch_add((quads.len() as f32 / growth) as usize, Ordering::Relaxed);
        self.push_cluster(&mut quads, depth).await
    }

    pub(super) async fn push_cluster(&mut self, quads: &mut [Quad], depth: usize) -> Option<usize> {
        yield_if_expired().await;
        if quads.len() <= LANES || depth >= MAX_DEPTH {
            return self.push_leaf_from_quads(quads, depth);
        }
        let (plane, back_len) = splitter::split_cluster_at_median(quads).await;
        let (back, front) = quads.split_at_mut(back_len);
        let front = Box::pin(self.push_cluster(front, depth + 1)).await;
        let back = Box::pin(self.push_cluster(back, depth + 1)).await;
        self.push_parent(plane, false, front, back)
    }

    fn push_leaf_from_quads(&mut self, quads: &mut [Quad], depth: usize) -> Option<usize> {
        // The largest first, since it is the likeliest to hide the others.
        quads.sort_by_cached_key(|quad| std::cmp::Reverse(quad.area().to_bits()));
        let source = quads.first()?.source;
        let node = BspNode {
            bounds: quad_bounds(quads),
            plane: Vec4::ZERO,
            kind: BspNodeKind::Leaf { index: 0 },
            largest_area: quads.iter().map(Quad::area).fold(0.0, f32::max),
            source: if quads.iter().all(|quad| quad.source == source) { source } else { BspNode::MIXED_SOURCES },
        };
        self.leaves.push_new(quads.chunks(LANES).map(QuadPacket::new));
        Some(self.push_leaf(node, quads.len(), depth))
    }
}
