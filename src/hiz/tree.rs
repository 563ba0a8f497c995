//! Draws a BSP tree near to far, testing each node before its polygons are touched, and notes
//! which of the tree's sources may show.

use fearless_simd::u8x16;

use super::{
    buffer::OcclusionBuffer,
    extents::{Extent, Extents},
    masks::Blocks,
    projector::Projector,
    setup::{Facing, ScreenPacket, Wanted},
};
use crate::{
    bsp::{Branch, Bsp, Node},
    geometry::QuadPacket,
    simd::{eight::EIGHT, *},
};

/// A node whose polygons all cover fewer pixels than this costs more to draw than it hides.
const MIN_OCCLUDER_PIXELS: f32 = 20.0;
/// On demand, this many such leaves are drawn all the same: the pole of a dome would leave a hole.
const SMALL_LEAVES: usize = 128;
/// Once this many polygons have been drawn, those of sheets too must be large.
const MAX_WITH_SHEETS: usize = 65_536;
/// A visible node of detail that is smaller than this is taken to show, without a look inside.
const MAX_UNOPENED_PIXELS: f32 = 500.0;
/// This many polygons of a packet, within this many blocks, are drawn as one.
const MIN_SHARING: u32 = 3;
const MAX_SHARED_BLOCKS: usize = 24;

/// What one source's polygons do in one view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub draws_fronts: bool,
    pub draws_backs: bool,
    pub occludes: bool,
    /// Its polygons make up a large surface, so that even the smallest is worth drawing.
    pub is_sheet: bool,
}

const KNOWN: u8 = 1;
const FRONTS: u8 = 2;
const BACKS: u8 = 4;
const OCCLUDES: u8 = 8;
const SEEN: u8 = 16;
const SHEET: u8 = 32;

impl Role {
    #[inline(always)]
    fn flags(self) -> u8 {
        KNOWN
            | (FRONTS * u8::from(self.draws_fronts))
            | (BACKS * u8::from(self.draws_backs))
            | (OCCLUDES * u8::from(self.occludes))
            | (SHEET * u8::from(self.is_sheet && self.occludes))
    }
}

/// For each source of a tree: its role, asked for when first needed, and whether it may show.
#[derive(Clone, Default)]
pub struct Roles(Vec<u8>);

impl Roles {
    pub fn reset(&mut self, sources: usize) {
        self.0.clear();
        self.0.resize(sources, 0);
    }

    /// Whether any of its polygons may show, as far as its role draws them.
    pub fn was_seen(&self, source: u32) -> bool {
        self.has_sides(source) == Some(true) && self.0[source as usize] & SEEN != 0
    }

    /// Whether its role draws fronts or backs. `None` if it was not asked for.
    pub fn has_sides(&self, source: u32) -> Option<bool> {
        self.0.get(source as usize).filter(|&flags| flags & KNOWN != 0).map(|flags| flags & (FRONTS | BACKS) != 0)
    }

    /// Whether `role_of` still gives each role that was asked for.
    pub fn are_current(&self, mut role_of: impl FnMut(u32) -> Role) -> bool {
        let mut asked = (0..).zip(&self.0).filter(|&(_, flags)| flags & KNOWN != 0);
        asked.all(|(source, flags)| flags & !SEEN == role_of(source).flags())
    }

    #[inline(always)]
    fn flags(&mut self, source: u32, role_of: &mut dyn FnMut(u32) -> Role) -> u8 {
        let flags = &mut self.0[source as usize];
        if *flags == 0 {
            *flags = role_of(source).flags();
        }
        *flags
    }

    /// `source` is that of all its polygons, or [`Node::MIXED`].
    #[inline(always)]
    fn of_packet<S: Simd>(
        &mut self,
        simd: S,
        packet: &QuadPacket,
        source: u32,
        role_of: &mut dyn FnMut(u32) -> Role,
    ) -> u8x16<S> {
        if source != Node::MIXED {
            return u8x16::splat(simd, self.flags(source, role_of));
        }
        let mut flags = [0; LANES];
        for (flags, &source) in flags.iter_mut().zip(&packet.sources) {
            *flags = self.flags(source, role_of);
        }
        u8x16::load_array(simd, flags)
    }
}

/// What drawing took.
#[derive(Clone, Debug, Default)]
pub struct Work {
    pub nodes_tested: usize,
    pub polygons_drawn: usize,
    /// If set, the polygons that were drawn are added, in world space.
    pub record: Option<Vec<crate::geometry::Quad>>,
}

/// What a walk over a tree is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    DrawAndSee,
    /// Only to note which sources may show.
    See,
    /// Only to draw, and only where the buffer is in demand.
    DrawOnDemand,
}

/// A tree as one camera sees it.
pub struct ViewedTree<'a> {
    pub tree: &'a Bsp,
    pub projector: &'a Projector,
    /// It must have been reset to hold all of the tree's sources.
    pub roles: &'a mut Roles,
    pub role_of: &'a mut dyn FnMut(u32) -> Role,
    /// Whether any role may be a sheet's.
    pub has_sheets: bool,
}

struct Pass<'a, 'b> {
    buffer: &'a mut OcclusionBuffer,
    viewed: ViewedTree<'b>,
    purpose: Purpose,
    work: &'a mut Work,
    screen: ScreenPacket,
    small_leaves_left: usize,
    /// A leaf is drawn when the next one has been found, which gives its polygons time to arrive
    /// from memory.
    pending: Option<Leaf<'b>>,
}

struct Leaf<'a> {
    packets: &'a [QuadPacket],
    is_worth_drawing: bool,
    is_clear_of_near: bool,
    /// As in a [`Node`].
    source: u32,
}

impl OcclusionBuffer {
    pub fn draw_tree(&mut self, viewed: ViewedTree, purpose: Purpose, work: &mut Work) {
        let (level, Some(root)) = (self.level, viewed.tree.branches().first()) else { return };
        let mut pass = Pass {
            buffer: self,
            viewed,
            purpose,
            work,
            screen: ScreenPacket::default(),
            small_leaves_left: if purpose == Purpose::DrawOnDemand { SMALL_LEAVES } else { 0 },
            pending: None,
        };
        dispatch!(level, simd => pass.open(simd, root));
        pass.draw_pending();
    }
}

impl<'b> Pass<'_, 'b> {
    #[inline(never)]
    fn open<S: Simd>(&mut self, simd: S, branch: &'b Branch) {
        simd.vectorize(
            #[inline(always)]
            || {
                let ViewedTree { tree, projector, .. } = self.viewed;
                let extents = Extents::new(simd, projector, &branch.boxes);
                let slots = extents.on_screen & branch.used;
                if let Some(slot) = set_bits(slots & branch.leaves).next() {
                    prefetch(&tree.leaves()[branch.children[slot % EIGHT] as usize]);
                }
                for slot in branch.near_to_far(simd, projector.eye, slots) {
                    let (extent, child) = (extents.get(slot), branch.children[slot] as usize);
                    let Some(is_worth_drawing) = self.visit(simd, branch, slot, extent) else { continue };
                    if branch.leaves >> slot & 1 == 1 {
                        let is_clear_of_near = extent.nearest < projector.near_depths.farthest;
                        let (packets, source) = (tree.leaves()[child].packets(), branch.sources[slot]);
                        self.queue(Leaf { packets, is_worth_drawing, is_clear_of_near, source });
                    } else {
                        prefetch(&tree.branches()[child]);
                        self.draw_pending();
                        self.open(simd, &tree.branches()[child]);
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn queue(&mut self, leaf: Leaf<'b>) {
        let QuadPacket { corners: [first_three @ .., _], normal, sources, len, .. } = &leaf.packets[0];
        prefetch(len);
        prefetch(normal);
        prefetch(first_three);
        if leaf.source == Node::MIXED {
            prefetch(sources);
        }
        self.draw_pending();
        self.pending = Some(leaf);
    }

    /// If there is something to do below the slot, whether its polygons are worth drawing.
    #[inline(always)]
    fn visit<S: Simd>(&mut self, simd: S, branch: &Branch, slot: usize, extent: Extent) -> Option<bool> {
        let ViewedTree { projector, ref mut roles, ref mut role_of, has_sheets, .. } = self.viewed;
        let (source, depth) = (branch.sources[slot], extent.nearest);
        let (is_single, is_leaf) = (source != Node::MIXED, branch.leaves >> slot & 1 == 1);
        if self.purpose == Purpose::See && is_single && roles.0[source as usize] & SEEN != 0 {
            return None;
        }
        let is_large = projector.pixel_area(branch.largest_areas[slot], depth) >= MIN_OCCLUDER_PIXELS;
        let is_worth_drawing = self.purpose != Purpose::See && (is_large || self.small_leaves_left > 0);
        let may_be_sheet = self.purpose != Purpose::See && self.work.polygons_drawn < MAX_WITH_SHEETS && has_sheets;
        if self.purpose == Purpose::DrawOnDemand && !is_worth_drawing && !may_be_sheet {
            return None;
        }
        self.work.nodes_tested += 1;
        if !self.buffer.shows_extent(simd, extent) {
            return None;
        }
        self.small_leaves_left = self.small_leaves_left.saturating_sub(usize::from(!is_large && is_leaf));
        if is_single {
            let flags = roles.flags(source, *role_of);
            let is_small = || {
                projector.pixel_area(branch.boxes.get(slot).half_size().length_squared(), depth) < MAX_UNOPENED_PIXELS
            };
            let is_settled = match self.purpose {
                Purpose::See => is_leaf || is_small(),
                _ => !(is_worth_drawing || (may_be_sheet && flags & SHEET != 0)) || flags & (OCCLUDES | SEEN) == SEEN,
            };
            if is_settled || flags & (FRONTS | BACKS) == 0 {
                roles.0[source as usize] |= SEEN;
                return None;
            }
        }
        Some(is_worth_drawing)
    }

    #[inline(never)]
    fn draw_pending(&mut self) {
        let Some(leaf) = self.pending.take() else { return };
        dispatch!(self.buffer.level, simd => {
            for packet in leaf.packets {
                self.draw_packet(simd, packet, &leaf);
            }
        });
    }

    #[inline(always)]
    fn draw_packet<S: Simd>(&mut self, simd: S, packet: &QuadPacket, leaf: &Leaf) {
        let ViewedTree { projector, ref mut roles, ref mut role_of, .. } = self.viewed;
        let flags = roles.of_packet(simd, packet, leaf.source, *role_of);
        let facing = Facing::new(simd, projector, packet);
        let faces_us = (facing.fronts & having(flags, FRONTS)) | (facing.backs & having(flags, BACKS));
        let occluding = faces_us & having(flags, if leaf.is_worth_drawing { OCCLUDES } else { SHEET });
        let unseen = faces_us & !having(flags, SEEN);
        if occluding | unseen == 0 {
            return;
        }

        let wanted = Wanted { drawn: occluding | unseen, tested: unseen, is_clear_of_near: leaf.is_clear_of_near };
        let Wanted { drawn: covering, tested, .. } = self.screen.set(simd, projector, packet, &facing, wanted);
        self.buffer.note_grazed(simd, projector.grid, &self.screen, covering);
        let mut drawn = covering & occluding;
        // Small polygons that are close together share their blocks, and are drawn last, as one.
        let around = (drawn.count_ones() >= MIN_SHARING).then(
            #[inline(always)]
            || self.screen.around_drawn(simd, drawn),
        );
        let shared = around.filter(|rect| rect.columns().len() * rect.bands().len() <= MAX_SHARED_BLOCKS);
        let one_by_one = if shared.is_some() { 0 } else { drawn };
        for lane in set_bits(one_by_one | tested) {
            if tested >> lane & 1 == 1 {
                let flags = &mut roles.0[packet.sources[lane] as usize];
                if *flags & SEEN == 0 && !self.buffer.shows_polygon(simd, projector, &self.screen, lane) {
                    drawn &= !(1 << lane);
                    continue;
                }
                *flags |= SEEN;
            }
            if one_by_one >> lane & 1 == 1 {
                self.buffer.draw_polygon(simd, &self.screen, lane);
            }
        }
        self.buffer.draw_blocks(
            simd,
            &self.screen,
            shared.map_or(Blocks::Listed, |rect| Blocks::Shared { rect, lanes: drawn }),
        );
        self.buffer.is_empty &= drawn == 0;
        self.work.polygons_drawn += drawn.count_ones() as usize;
        if let Some(record) = &mut self.work.record {
            record.extend(
                set_bits(drawn).filter_map(|lane| packet.quad(lane).transformed(&projector.world_from_local, 0)),
            );
        }
    }
}

/// A bit for each lane that has the flag.
#[inline(always)]
fn having<S: Simd>(flags: u8x16<S>, flag: u8) -> u32 {
    (flags & flag).simd_ne(0).to_bitmask() as u32
}
