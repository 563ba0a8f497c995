use crate::{raster::scene::Stamp, simd::eight::EIGHT};

pub const SIDE: usize = 64;
/// Pages are this many texels apart. They overlap, so that no filter reads two.
pub const PITCH: usize = SIDE - (EIGHT - 1);
/// How many texels before the first of its own a page starts.
pub const APRON: usize = 2;
/// The depth of a texel that no caster covers. Depth is larger for nearer to the light.
pub const OPEN: f32 = f32::MIN;

/// Row by row.
#[repr(align(64))]
pub struct Depths(pub [f32; SIDE * SIDE]);

pub struct Page {
    pub depths: Box<Depths>,
    /// No texel is farther than the first, or nearer than the second.
    pub farthest: f32,
    pub nearest: f32,
    /// Sorted by key.
    pub drawn: Vec<Drawn>,
    pub last_frame: u64,
}

/// A caster that a page holds.
#[derive(Clone, Copy)]
pub struct Drawn {
    pub key: u64,
    pub stamp: Option<Stamp>,
}

impl Page {
    pub fn new() -> Self {
        let depths = Box::new(Depths([OPEN; SIDE * SIDE]));
        Self { depths, farthest: OPEN, nearest: OPEN, drawn: Vec::new(), last_frame: 0 }
    }

    pub fn clear(&mut self) {
        if self.nearest > OPEN {
            self.depths.0.fill(OPEN);
        }
        (self.farthest, self.nearest) = (OPEN, OPEN);
        self.drawn.clear();
    }
}
