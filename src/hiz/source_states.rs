//! What each mesh of a tree does in one view, and whether a traversal has found it visible.

use fearless_simd::u8x16;

use crate::{bsp::BspNode, geometry::QuadPacket, simd::*};

/// What one source's polygons do in one view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SourceFlags {
    /// Whether the renderer draws the polygons that face the camera.
    pub draws_front_faces: bool,
    /// Whether it draws those that face away.
    pub draws_back_faces: bool,
    /// Whether the faces that are drawn hide what is behind them.
    pub occludes: bool,
    /// Whether the polygons make up one large surface, so that even the smallest is worth drawing.
    pub is_large_surface: bool,
}

// These are the bits of a source's state. All but `CACHED` and `VISIBLE` stand for the fields of `SourceFlags`.

/// The source's flags have been asked for. Until then its state is 0.
const CACHED: u8 = 1 << 0;
pub(super) const FRONT_FACES: u8 = 1 << 1;
pub(super) const BACK_FACES: u8 = 1 << 2;
pub(super) const OCCLUDES: u8 = 1 << 3;
/// The source may be visible, so it needs no more tests.
pub(super) const VISIBLE: u8 = 1 << 4;
/// This is set only together with [`OCCLUDES`].
pub(super) const LARGE_SURFACE: u8 = 1 << 5;
pub(super) const ANY_FACES: u8 = FRONT_FACES | BACK_FACES;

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

/// The state of each source of a tree: its [`SourceFlags`], which are asked for when they are first needed, and whether
/// it may be visible.
#[derive(Clone, Default)]
pub struct SourceStates {
    states: Vec<u8>,
}

impl SourceStates {
    /// Forgets all states, and makes room for a tree of this many sources.
    pub fn reset(&mut self, source_count: usize) {
        self.states.clear();
        self.states.resize(source_count, 0);
    }

    /// Whether any face of a source that the renderer draws may be visible.
    pub fn is_visible(&self, source: u32) -> bool {
        self.draws_any_faces(source) == Some(true) && self.is_marked_visible(source)
    }

    /// Whether the renderer draws a source's front or back faces. `None` if its flags were not asked for.
    pub fn draws_any_faces(&self, source: u32) -> Option<bool> {
        let state = *self.states.get(source as usize)?;
        (state & CACHED != 0).then_some(state & ANY_FACES != 0)
    }

    /// Whether `flags_of` still gives the same flags for each source that was asked about.
    pub fn are_current(&self, mut flags_of: impl FnMut(u32) -> SourceFlags) -> bool {
        let mut cached = (0..).zip(&self.states).filter(|&(_, state)| state & CACHED != 0);
        // `VISIBLE` is the traversal's result, and not one of the flags.
        cached.all(|(source, state)| state & !VISIBLE == flags_of(source).to_bits())
    }

    #[inline(always)]
    pub(super) fn is_marked_visible(&self, source: u32) -> bool {
        self.states[source as usize] & VISIBLE != 0
    }

    /// The state of a source whose flags have been asked for, so that it can be marked [`VISIBLE`].
    #[inline(always)]
    pub(super) fn cached_state_mut(&mut self, source: u32) -> &mut u8 {
        let state = &mut self.states[source as usize];
        debug_assert!(*state & CACHED != 0, "a source that is marked first would never have its flags asked for");
        state
    }

    /// A source's state. This asks for its flags if it is the first to need them.
    #[inline(always)]
    pub(super) fn state(&mut self, source: u32, flags_of: &mut dyn FnMut(u32) -> SourceFlags) -> u8 {
        let state = &mut self.states[source as usize];
        if *state == 0 {
            *state = flags_of(source).to_bits();
        }
        *state
    }

    /// The state of the source of each of a packet's polygons. `common_source` is the source of them all, or
    /// [`BspNode::MIXED_SOURCES`].
    #[inline(always)]
    pub(super) fn packet_states<S: Simd>(
        &mut self,
        simd: S,
        packet: &QuadPacket,
        common_source: u32,
        flags_of: &mut dyn FnMut(u32) -> SourceFlags,
    ) -> u8x16<S> {
        if common_source != BspNode::MIXED_SOURCES {
            return u8x16::splat(simd, self.state(common_source, flags_of));
        }

        // Spare lanes repeat the last quad's source, so every lane can be looked up.
        let mut states = [0; LANES];
        for (state, &source) in states.iter_mut().zip(&packet.sources) {
            *state = self.state(source, flags_of);
        }
        u8x16::load_array(simd, states)
    }
}

/// A bit for each lane whose state has `flag`.
#[inline(always)]
pub(super) fn lanes_with_flag<S: Simd>(states: u8x16<S>, flag: u8) -> u32 {
    (states & flag).simd_ne(0).to_bitmask() as u32
}
