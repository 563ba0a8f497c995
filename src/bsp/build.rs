//! Builds a tree from the top down: by splits while a good plane is found, and as a cluster below that.
//!
//! Each `push_` function adds a subtree and returns the index of its root, or `None` if it has no polygons. The front
//! subtree is always pushed first, since the back child must come directly before its parent.

use std::{
    cmp::Reverse,
    sync::atomic::{AtomicUsize, Ordering},
};

use glam::{Vec3, Vec3A, Vec4};

use super::{
    partition::{Sides, partition, plane_thickness, quad_bounds, quad_bounds_yielding},
    splitter::{ClusterSplit, choose_plane, split_cluster_at_median},
    tree::{Bsp, BspNode, BspNodeKind, MAX_DEPTH, ParentKind},
};
use crate::{
    geometry::{Bounds, Quad, QuadPacket},
    simd::LANES,
    time_slicing::{select_nth, yield_if_expired},
};

/// From this depth on only clusters are made. They halve at each level, so the levels that are left hold any input.
const MAX_SPLIT_DEPTH: usize = MAX_DEPTH - 24;
/// Splitting stops when it has made this many pieces of each polygon, on average.
const MAX_SPLIT_GROWTH: f32 = 2.5;

/// All the polygons of one source, for a detail tree.
struct SourceQuads<'a> {
    center: Vec3A,
    quads: &'a mut [Quad],
}

impl Bsp {
    /// Builds a tree. `placed_count` counts the polygons as they reach their leaves, for a progress bar.
    pub async fn build(quads: Vec<Quad>, placed_count: &AtomicUsize) -> Self {
        let mut tree = Self::default();
        tree.push_subtree(quads, 1, 1.0, placed_count).await;
        tree.finish_build().await
    }

    /// An empty tree for dense detail. It never cuts a polygon, and each source gets a subtree of its own, which a walk
    /// can skip whole.
    pub fn empty_detail() -> Self {
        Self { is_detail: true, ..Self::default() }
    }

    /// Builds a tree of the kind that [`Bsp::empty_detail`] describes.
    pub(super) async fn build_detail(mut quads: Vec<Quad>, placed_count: &AtomicUsize) -> Self {
        // Each source's polygons become one slice, which is placed by the centre of its box.
        quads.sort_by_key(|quad| quad.source);
        let mut sources = Vec::new();
        for quads in quads.chunk_by_mut(Quad::shares_source) {
            let center = quad_bounds_yielding(quads).await.center();
            sources.push(SourceQuads { center, quads });
        }

        let mut tree = Self::empty_detail();
        tree.push_source_subtrees(&mut sources, 1, placed_count).await;
        tree.finish_build().await
    }

    /// Adds a hierarchy with a cluster for each source. It halves the sources each time, so it goes no deeper than 32.
    async fn push_source_subtrees(
        &mut self,
        sources: &mut [SourceQuads<'_>],
        depth: usize,
        placed_count: &AtomicUsize,
    ) -> Option<usize> {
        if sources.len() <= 1 {
            // One source becomes one cluster. Only an empty tree has none.
            let source = sources.first_mut()?;
            placed_count.fetch_add(source.quads.len(), Ordering::Relaxed);
            return self.push_cluster(source.quads, depth).await;
        }

        // Halve the sources along the axis on which their centres spread the most.
        let center_bounds = Bounds::from_points(sources.iter().map(|source| source.center));
        let axis = center_bounds.half_size().max_position();
        let middle = sources.len() / 2;
        select_nth(sources, middle, |source| source.center[axis]).await;
        let plane = Vec3::AXES[axis].extend(-sources[middle].center[axis]);

        let (back, front) = sources.split_at_mut(middle);
        // A recursive `async` call must be boxed, or its future would have no finite size.
        let front = Box::pin(self.push_source_subtrees(front, depth + 1, placed_count)).await;
        let back = Box::pin(self.push_source_subtrees(back, depth + 1, placed_count)).await;
        self.push_parent(plane, ParentKind::Cluster, front, back)
    }

    /// Adds a split, or else a cluster. `growth` is the factor by which the cuts above have multiplied these polygons.
    pub(super) async fn push_subtree(
        &mut self,
        mut quads: Vec<Quad>,
        depth: usize,
        growth: f32,
        placed_count: &AtomicUsize,
    ) -> Option<usize> {
        // Polygons that fit in one packet are drawn together, so a plane between them would gain nothing.
        let may_split = quads.len() > LANES && depth < MAX_SPLIT_DEPTH && growth < MAX_SPLIT_GROWTH;
        if may_split && let Some((plane, Sides { front, back })) = try_split(&quads).await {
            let growth = growth * (front.len() + back.len()) as f32 / quads.len() as f32;
            // The sides are copies, so the input need not be held through the recursion.
            drop(quads);

            let front = Box::pin(self.push_subtree(front, depth + 1, growth, placed_count)).await;
            let back = Box::pin(self.push_subtree(back, depth + 1, growth, placed_count)).await;
            return self.push_parent(plane, ParentKind::Split, front, back);
        }

        // Progress counts the polygons of the input, not their pieces.
        placed_count.fetch_add((quads.len() as f32 / growth) as usize, Ordering::Relaxed);
        self.push_cluster(&mut quads, depth).await
    }

    /// Adds a cluster, by halving the polygons until each part fits in a packet.
    pub(super) async fn push_cluster(&mut self, quads: &mut [Quad], depth: usize) -> Option<usize> {
        yield_if_expired().await;
        // At the depth limit a leaf takes whatever is left, in as many packets as that needs.
        if quads.len() <= LANES || depth >= MAX_DEPTH {
            return self.push_leaf_from_quads(quads, depth);
        }

        let ClusterSplit { plane, back_len } = split_cluster_at_median(quads).await;
        let (back, front) = quads.split_at_mut(back_len);
        let front = Box::pin(self.push_cluster(front, depth + 1)).await;
        let back = Box::pin(self.push_cluster(back, depth + 1)).await;
        self.push_parent(plane, ParentKind::Cluster, front, back)
    }

    fn push_leaf_from_quads(&mut self, quads: &mut [Quad], depth: usize) -> Option<usize> {
        // The largest comes first, since it is the likeliest to occlude the others.
        quads.sort_by_cached_key(|quad| Reverse(quad.area().to_bits()));

        // An update may have removed all of a leaf's polygons, and then no node is made.
        let first_source = quads.first()?.source;
        let has_one_source = quads.iter().all(|quad| quad.source == first_source);
        let node = BspNode {
            bounds: quad_bounds(quads),
            plane: Vec4::ZERO,
            // `push_leaf` sets the index.
            kind: BspNodeKind::Leaf { index: 0 },
            largest_area: quads.iter().map(Quad::area).fold(0.0, f32::max),
            source: if has_one_source { first_source } else { BspNode::MIXED_SOURCES },
        };
        self.leaves.push_new(quads.chunks(LANES).map(QuadPacket::new));
        Some(self.push_leaf(node, quads.len(), depth))
    }
}

/// The best splitting plane and the polygons on its sides, if there is one that leaves fewer on each side.
async fn try_split(quads: &[Quad]) -> Option<(Vec4, Sides)> {
    let thickness = plane_thickness(quad_bounds_yielding(quads).await);
    let plane = choose_plane(quads, thickness)?;
    let sides = partition(quads, plane, thickness).await;

    // The plane was chosen on a sample, so it may do badly on the whole.
    let makes_progress = sides.front.len().max(sides.back.len()) < quads.len();
    makes_progress.then_some((plane, sides))
}
