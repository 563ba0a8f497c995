//! Draws a BSP tree near to far, testing each node before its polygons are touched, and notes
//! which of the tree's sources may show.

use super::{
    OcclusionBuffer, Projector,
    boxes::ScreenBox,
    setup::{Facing, ScreenPacket},
};
use crate::{
    bsp::{Bsp, Kind, Node},
    geometry::QuadPacket,
    simd::*,
};

/// A node whose polygons all cover fewer pixels than this costs more to draw than it hides.
const MIN_OCCLUDER_PIXELS: f32 = 24.0;
/// On demand, this many such leaves are drawn all the same: the pole of a dome would leave a hole.
const SMALL_LEAVES: usize = 128;
/// Once this many polygons have been drawn, those of sheets too must be large.
const MAX_WITH_SHEETS: usize = 65_536;
/// A visible node of detail that is smaller than this is taken to show, without a look inside.
const MAX_UNOPENED_PIXELS: f32 = 2000.0;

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

/// For each source of a tree: its role, asked for when first needed, and whether it may show.
#[derive(Default)]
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

    #[inline(always)]
    fn flags(&mut self, source: u32, role_of: &mut dyn FnMut(u32) -> Role) -> u8 {
        let flags = &mut self.0[source as usize];
        if *flags == 0 {
            let role = role_of(source);
            *flags = KNOWN
                | (FRONTS * u8::from(role.draws_fronts))
                | (BACKS * u8::from(role.draws_backs))
                | (OCCLUDES * u8::from(role.occludes))
                | (SHEET * u8::from(role.is_sheet && role.occludes));
        }
        *flags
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
    /// from memory. With it goes whether they are worth drawing.
    pending: (&'b [QuadPacket], bool),
}

impl OcclusionBuffer {
    pub fn draw_tree(&mut self, viewed: ViewedTree, purpose: Purpose, work: &mut Work) {
        let (level, tree, eye) = (self.level, viewed.tree, viewed.projector.eye);
        let mut pass = Pass {
            buffer: self,
            viewed,
            purpose,
            work,
            screen: ScreenPacket::default(),
            small_leaves_left: if purpose == Purpose::DrawOnDemand { SMALL_LEAVES } else { 0 },
            pending: (&[], false),
        };
        dispatch!(level, simd => tree.walk(eye, #[inline(always)] |node, _| pass.visit(simd, node)));
        pass.draw_pending();
    }
}

impl Pass<'_, '_> {
    #[inline(always)]
    fn visit<S: Simd>(&mut self, simd: S, node: &Node) -> bool {
        let ViewedTree { tree, projector, ref mut roles, ref mut role_of, has_sheets } = self.viewed;
        let is_single = node.source != Node::MIXED;
        if self.purpose == Purpose::See && is_single && roles.0[node.source as usize] & SEEN != 0 {
            return false;
        }
        self.work.nodes_tested += 1;
        let Some(depth) = self.buffer.box_depth(simd, projector, ScreenBox::new(projector, &node.bounds)) else {
            return false;
        };
        let is_leaf = matches!(node.kind, Kind::Leaf { .. });
        let is_large = projector.pixel_area(node.largest_area, depth) >= MIN_OCCLUDER_PIXELS;
        let worth_drawing = self.purpose != Purpose::See && (is_large || self.small_leaves_left > 0);
        self.small_leaves_left = self.small_leaves_left.saturating_sub(usize::from(!is_large && is_leaf));
        let may_be_sheet = self.purpose != Purpose::See && self.work.polygons_drawn < MAX_WITH_SHEETS && has_sheets;
        if self.purpose == Purpose::DrawOnDemand && !worth_drawing && !may_be_sheet {
            return false;
        }
        if is_single {
            let flags = roles.flags(node.source, *role_of);
            let is_small =
                || projector.pixel_area(node.bounds.half_size().length_squared(), depth) < MAX_UNOPENED_PIXELS;
            let is_settled = match self.purpose {
                Purpose::See => is_small() || is_leaf,
                _ => !(worth_drawing || (may_be_sheet && flags & SHEET != 0)) || flags & (OCCLUDES | SEEN) == SEEN,
            };
            if is_settled || flags & (FRONTS | BACKS) == 0 {
                roles.0[node.source as usize] |= SEEN;
                return false;
            }
        }
        if let packets @ [first, ..] = tree.packets(node) {
            prefetch(first);
            self.draw_pending();
            self.pending = (packets, worth_drawing);
        }
        true
    }

    #[inline(never)]
    fn draw_pending(&mut self) {
        let (packets, worth_drawing) = self.pending;
        dispatch!(self.buffer.level, simd => {
            for packet in packets {
                self.draw_packet(simd, packet, worth_drawing);
            }
        });
    }

    #[inline(always)]
    fn draw_packet<S: Simd>(&mut self, simd: S, packet: &QuadPacket, worth_drawing: bool) {
        let mut flags = [0; LANES];
        for (flags, &source) in flags.iter_mut().zip(&packet.sources) {
            *flags = self.viewed.roles.flags(source, self.viewed.role_of);
        }
        let flags = fearless_simd::u8x16::load_array(simd, flags);
        let facing = Facing::new(simd, self.viewed.projector, packet);
        let occluding = having(flags, if worth_drawing { OCCLUDES } else { SHEET });
        let drawn = (facing.fronts & having(flags, FRONTS)) | (facing.backs & having(flags, BACKS));
        let wanted = drawn & (occluding | !having(flags, SEEN));
        if wanted == 0 {
            return;
        }

        let (on_screen, covering) =
            self.screen.set(simd, self.viewed.projector, packet, &facing, wanted, self.buffer.size);
        self.buffer.note_grazed(simd, &self.screen, covering);
        for lane in set_bits(on_screen) {
            let flags = &mut self.viewed.roles.0[packet.sources[lane] as usize];
            if *flags & SEEN == 0 {
                if !self.buffer.shows_polygon(simd, &self.screen, lane) {
                    continue;
                }
                *flags |= SEEN;
            }
            if (covering & occluding) >> lane & 1 == 1 {
                self.buffer.draw_polygon(simd, &self.screen, lane);
                self.work.polygons_drawn += 1;
                if let Some(record) = &mut self.work.record {
                    record.extend(
                        packet
                            .quads()
                            .nth(lane)
                            .and_then(|quad| quad.transformed(&self.viewed.projector.world_from_local, 0)),
                    );
                }
            }
        }
    }
}

/// A bit for each lane that has the flag.
#[inline(always)]
fn having<S: Simd>(flags: fearless_simd::u8x16<S>, flag: u8) -> u32 {
    (flags & flag).simd_ne(0).to_bitmask() as u32
}
