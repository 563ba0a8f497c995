use fearless_simd::u8x16;

use crate::{bsp::BspNode, geometry::QuadPacket, simd::*};

/// What one source's polygons do in one view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SourceFlags {
    pub draws_front_faces: bool,
    pub draws_back_faces: bool,
    pub occludes: bool,
    /// Its polygons make up a large surface, so that even the smallest is worth drawing.
    pub is_large_surface: bool,
}

const CACHED: u8 = 1;
pub(super) const FRONT_FACES: u8 = 2;
pub(super) const BACK_FACES: u8 = 4;
pub(super) const OCCLUDES: u8 = 8;
pub(super) const VISIBLE: u8 = 16;
pub(super) const LARGE_SURFACE: u8 = 32;

impl SourceFlags {
    #[inline(always)]
    fn to_bits(self) -> u8 {
        CACHED
            | (FRONT_FACES * u8::from(self.draws_front_faces))
            | (BACK_FACES * u8::from(self.draws_back_faces))
            | (OCCLUDES * u8::from(self.occludes))
            | (LARGE_SURFACE * u8::from(self.is_large_surface && self.occludes))
    }
}

/// For each source of a tree: its role, asked for when first needed, and whether it may show.
#[derive(Clone, Default)]
pub struct SourceStates(pub(super) Vec<u8>);

impl SourceStates {
    pub fn reset(&mut self, sources: usize) {
        self.0.clear();
        self.0.resize(sources, 0);
    }

    /// Whether any of its polygons may show, as far as its role draws them.
    pub fn is_visible(&self, source: u32) -> bool {
        self.draws_any_faces(source) == Some(true) && self.0[source as usize] & VISIBLE != 0
    }

    /// Whether its role draws fronts or backs. `None` if it was not asked for.
    pub fn draws_any_faces(&self, source: u32) -> Option<bool> {
        self.0
            .get(source as usize)
            .filter(|&flags| flags & CACHED != 0)
            .map(|flags| flags & (FRONT_FACES | BACK_FACES) != 0)
    }

    /// Whether `role_of` still gives each role that was asked for.
    pub fn are_current(&self, mut role_of: impl FnMut(u32) -> SourceFlags) -> bool {
        let mut asked = (0..).zip(&self.0).filter(|&(_, flags)| flags & CACHED != 0);
        asked.all(|(source, flags)| flags & !VISIBLE == role_of(source).to_bits())
    }

    #[inline(always)]
    pub(super) fn flags(&mut self, source: u32, role_of: &mut dyn FnMut(u32) -> SourceFlags) -> u8 {
        let flags = &mut self.0[source as usize];
        if *flags == 0 {
            *flags = role_of(source).to_bits();
        }
        *flags
    }

    /// `source` is that of all its polygons, or [`Node::MIXED`].
    #[inline(always)]
    pub(super) fn packet_flags<S: Simd>(
        &mut self,
        simd: S,
        packet: &QuadPacket,
        source: u32,
        role_of: &mut dyn FnMut(u32) -> SourceFlags,
    ) -> u8x16<S> {
        if source != BspNode::MIXED_SOURCES {
            return u8x16::splat(simd, self.flags(source, role_of));
        }
        let mut flags = [0; LANES];
        for (flags, &source) in flags.iter_mut().zip(&packet.sources) {
            *flags = self.flags(source, role_of);
        }
        u8x16::load_array(simd, flags)
    }
}

/// A bit for each lane that has the flag.
#[inline(always)]
pub(super) fn lanes_with_flag<S: Simd>(flags: u8x16<S>, flag: u8) -> u32 {
    (flags & flag).simd_ne(0).to_bitmask() as u32
}
