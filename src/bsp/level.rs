use std::sync::atomic::AtomicUsize;

use super::tree::Bsp;
use crate::{
    geometry::Quad,
    time_slicing::{ITEMS_PER_YIELD, yield_if_expired},
};

/// A mesh with fewer small polygons than this keeps them with its large ones.
const MIN_DETAIL_POLYGONS: usize = 64;

/// A level's polygons in two trees. Cloth, foliage and carving would cut a BSP tree's walls to
/// pieces and cost more to draw than they hide, so they are kept apart and drawn only on demand.
#[derive(Clone, Debug)]
pub struct LevelBsp {
    pub structure: Bsp,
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

    /// As [`Bsp::updated`]. `added` must be grouped by source; polygons under `detail_area` are small.
    pub async fn updated(
        &self,
        is_removed: &(dyn Fn(u32) -> bool + Sync),
        added: &[Quad],
        detail_area: f32,
        placed: &AtomicUsize,
    ) -> Self {
        let (mut structure, mut detail) = (Vec::with_capacity(added.len()), Vec::with_capacity(added.len()));
        for source in added.chunk_by(Quad::shares_source) {
            let start = detail.len();
            for step in source.chunks(ITEMS_PER_YIELD) {
                for quad in step {
                    if quad.area() < detail_area { &mut detail } else { &mut structure }.push(*quad);
                }
                yield_if_expired().await;
            }
            if detail.len() - start < MIN_DETAIL_POLYGONS {
                structure.extend(detail.drain(start..));
            }
        }
        Self {
            structure: self.structure.updated(is_removed, structure, placed).await,
            detail: self.detail.updated(is_removed, detail, placed).await,
        }
    }
}
