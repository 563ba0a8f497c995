//! A page: a small square of a shadow map, which is drawn and cached as a whole.

use crate::{raster::scene::CasterVersion, simd::eight::LANES8};

/// A page's side, in texels.
pub const PAGE_SIZE: usize = 64;
/// Pages are this many texels apart, and each *owns* that many along a side. They overlap, so that a filter around a
/// texel reads only the page that owns it.
pub const PAGE_STRIDE: usize = PAGE_SIZE - (LANES8 - 1);
/// A page starts this many texels before the first that it owns.
pub const PAGE_BORDER: usize = 2;
/// The depth of a texel that no caster covers. Depth grows towards the light.
pub const CLEAR_DEPTH: f32 = f32::MIN;

/// A page's depths, row by row.
#[repr(align(64))]
pub struct PageDepths(pub [f32; PAGE_SIZE * PAGE_SIZE]);

/// A page's depths, and a record of what has been drawn into them.
pub struct ShadowPage {
    pub depths: Box<PageDepths>,
    /// No texel is farther from the light than this.
    pub farthest_depth: f32,
    /// No texel is nearer to the light than this.
    pub nearest_depth: f32,
    /// Sorted by key.
    pub drawn_casters: Vec<DrawnCaster>,
    pub last_used_frame: u64,
}

/// A caster that a page holds.
#[derive(Clone, Copy)]
pub struct DrawnCaster {
    /// The key of its [`ShadowMapCaster`](super::casters::ShadowMapCaster).
    pub key: u64,
    /// Its version when it was last in its light's list.
    pub version: Option<CasterVersion>,
}

impl ShadowPage {
    /// A page with no caster in it.
    pub fn new() -> Self {
        Self {
            depths: Box::new(PageDepths([CLEAR_DEPTH; PAGE_SIZE * PAGE_SIZE])),
            farthest_depth: CLEAR_DEPTH,
            nearest_depth: CLEAR_DEPTH,
            drawn_casters: Vec::new(),
            last_used_frame: 0,
        }
    }

    /// Removes every caster.
    pub fn clear(&mut self) {
        // If the nearest texel is clear, so are all the others.
        if self.nearest_depth > CLEAR_DEPTH {
            self.depths.0.fill(CLEAR_DEPTH);
        }
        self.farthest_depth = CLEAR_DEPTH;
        self.nearest_depth = CLEAR_DEPTH;
        self.drawn_casters.clear();
    }
}
