//! Divides a level's polygons between a tree of structure and a tree of detail.

use std::sync::atomic::AtomicUsize;

use super::tree::Bsp;
use crate::{
    geometry::Quad,
    time_slicing::{ITEMS_PER_YIELD, yield_if_expired},
};

/// A mesh with fewer small polygons than this keeps them with its large ones.
const MIN_DETAIL_POLYGONS: usize = 64;

/// A level's polygons in two trees. Cloth, foliage and carving would cut a BSP tree's large polygons to pieces, and
/// cost more to draw than they occlude, so they are kept apart and drawn only on demand.
#[derive(Clone, Debug)]
pub struct LevelBsp {
    /// The large polygons, such as walls and floors.
    pub structure: Bsp,
    /// The small polygons of meshes that have many.
    pub detail: Bsp,
}

impl Default for LevelBsp {
    fn default() -> Self {
        Self { structure: Bsp::default(), detail: Bsp::empty_detail() }
    }
}

impl LevelBsp {
    pub fn trees(&self) -> [&Bsp; 2] {
        [&self.structure, &self.detail]
    }

    /// Updates both trees with [`Bsp::updated`]. `added` must be grouped by source. Polygons under `detail_area` count
    /// as small.
    pub async fn updated(
        &self,
        is_removed: &(dyn Fn(u32) -> bool + Sync),
        added: &[Quad],
        detail_area: f32,
        placed_count: &AtomicUsize,
    ) -> Self {
        let mut structure = Vec::with_capacity(added.len());
        let mut detail = Vec::with_capacity(added.len());
        for source_quads in added.chunk_by(Quad::shares_source) {
            // This source's small polygons go on the end of `detail`, from where they can be taken back.
            let detail_start = detail.len();
            for batch in source_quads.chunks(ITEMS_PER_YIELD) {
                for &quad in batch {
                    if quad.area() < detail_area {
                        detail.push(quad);
                    } else {
                        structure.push(quad);
                    }
                }
                yield_if_expired().await;
            }

            // A few small polygons are not worth a subtree of their own.
            if detail.len() - detail_start < MIN_DETAIL_POLYGONS {
                structure.extend(detail.drain(detail_start..));
            }
        }

        Self {
            structure: self.structure.updated(is_removed, structure, placed_count).await,
            detail: self.detail.updated(is_removed, detail, placed_count).await,
        }
    }
}
