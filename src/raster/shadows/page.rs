use crate::{raster::scene::CasterVersion, simd::eight::LANES8};

pub const PAGE_SIZE: usize = 64;
/// Pages are this many texels apart. They overlap, so that no filter reads two.
pub const PAGE_STRIDE: usize = PAGE_SIZE - (LANES8 - 1);
/// How many texels before the first of its own a page starts.
pub const PAGE_BORDER: usize = 2;
/// The depth of a texel that no caster covers. Depth is larger for nearer to the light.
pub const CLEAR_DEPTH: f32 = f32::MIN;

/// Row by row.
#[repr(align(64))]
pub struct PageDepths(pub [f32; PAGE_SIZE * PAGE_SIZE]);

pub struct ShadowPage {
    pub depths: Box<PageDepths>,
    /// No texel is farther than the first, or nearer than the second.
    pub farthest_depth: f32,
    pub nearest_depth: f32,
    /// Sorted by key.
    pub drawn_casters: Vec<DrawnCaster>,
    pub last_used_frame: u64,
}

/// A caster that a page holds.
#[derive(Clone, Copy)]
pub struct DrawnCaster {
    pub key: u64,
    pub stamp: Option<CasterVersion>,
}

impl ShadowPage {
    pub fn new() -> Self {
        let depths = Box::new(PageDepths([CLEAR_DEPTH; PAGE_SIZE * PAGE_SIZE]));
        Self {
            depths,
            farthest_depth: CLEAR_DEPTH,
            nearest_depth: CLEAR_DEPTH,
            drawn_casters: Vec::new(),
            last_used_frame: 0,
        }
    }

    pub fn clear(&mut self) {
        if self.nearest_depth > CLEAR_DEPTH {
            self.depths.0.fill(CLEAR_DEPTH);
        }
        (self.farthest_depth, self.nearest_depth) = (CLEAR_DEPTH, CLEAR_DEPTH);
        self.drawn_casters.clear();
    }
}
