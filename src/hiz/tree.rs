//! Draws a BSP tree near to far, testing each node before its polygons are touched, and notes
//! which of the tree's sources may show.

use super::{
    OcclusionBuffer, Projector,
    boxes::ScreenBox,
    setup::{Facing, ScreenPacket},
};
use crate::{
    bsp::{Bsp, Node},
    geometry::QuadPacket,
    simd::*,
};

/// A node whose polygons all cover fewer pixels than this costs more to draw than it hides.
const MIN_OCCLUDER_PIXELS: f32 = 32.0;

/// What one source's polygons do in one view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub draws_fronts: bool,
    pub draws_backs: bool,
    pub occludes: bool,
}

const KNOWN: u8 = 1;
const FRONTS: u8 = 2;
const BACKS: u8 = 4;
const OCCLUDES: u8 = 8;
const SEEN: u8 = 16;

/// For each source of a tree: its role, asked for when first needed, and whether it may show.
#[derive(Default)]
pub struct Roles(Vec<u8>);

impl Roles {
    pub fn reset(&mut self, sources: usize) {
        self.0.clear();
        self.0.resize(sources, 0);
    }

    pub fn was_seen(&self, source: u32) -> bool {
        self.0.get(source as usize).is_some_and(|flags| flags & SEEN != 0)
    }

    #[inline(always)]
    fn flags(&mut self, source: u32, role_of: &mut dyn FnMut(u32) -> Role) -> u8 {
        let flags = &mut self.0[source as usize];
        if *flags == 0 {
            let role = role_of(source);
            *flags = KNOWN | (FRONTS * u8::from(role.draws_fronts)) | (BACKS * u8::from(role.draws_backs)) | (OCCLUDES * u8::from(role.occludes));
        }
        *flags
    }
}

/// What drawing took.
#[derive(Clone, Debug, Default)]
pub struct Work {
    pub nodes_tested: usize,
    pub polygons_drawn: usize,
    /// If set, the polygons that were drawn are added, in their tree's space.
    pub record: Option<Vec<crate::geometry::Quad>>,
}

struct Pass<'a> {
    buffer: &'a mut OcclusionBuffer,
    projector: &'a Projector,
    roles: &'a mut Roles,
    role_of: &'a mut dyn FnMut(u32) -> Role,
    work: &'a mut Work,
    screen: ScreenPacket,
}

impl OcclusionBuffer {
    /// `roles` must have been reset to hold all of the tree's sources.
    pub fn draw_tree(&mut self, projector: &Projector, tree: &Bsp, roles: &mut Roles, role_of: &mut dyn FnMut(u32) -> Role, work: &mut Work) {
        let level = self.level;
        let mut pass = Pass { buffer: self, projector, roles, role_of, work, screen: ScreenPacket::default() };
        dispatch!(level, simd => tree.walk(projector.eye, #[inline(always)] |node, _| pass.visit(simd, tree, node)));
    }
}

impl Pass<'_> {
    #[inline(always)]
    fn visit<S: Simd>(&mut self, simd: S, tree: &Bsp, node: &Node) -> bool {
        self.work.nodes_tested += 1;
        let Some(depth) = self.buffer.box_depth(simd, self.projector, ScreenBox::new(self.projector, &node.bounds)) else {
            return false;
        };
        let worth_drawing = self.projector.pixel_area(node.largest_area, depth) >= MIN_OCCLUDER_PIXELS;
        if node.source != Node::MIXED {
            let flags = self.roles.flags(node.source, self.role_of);
            if !worth_drawing || flags & (FRONTS | BACKS) == 0 || flags & (OCCLUDES | SEEN) == SEEN {
                self.roles.0[node.source as usize] |= SEEN;
                return false;
            }
        }
        for packet in tree.packets(node) {
            self.draw_packet(simd, packet, worth_drawing);
        }
        true
    }

    #[inline(always)]
    fn draw_packet<S: Simd>(&mut self, simd: S, packet: &QuadPacket, worth_drawing: bool) {
        let mut flags = [0; LANES];
        for (flags, &source) in flags.iter_mut().zip(&packet.sources) {
            *flags = self.roles.flags(source, self.role_of);
        }
        let flags = fearless_simd::u8x16::load_array(simd, flags);
        let facing = Facing::new(simd, self.projector, packet);
        let occluding = if worth_drawing { having(flags, OCCLUDES) } else { 0 };
        let drawn = (facing.fronts & having(flags, FRONTS)) | (facing.backs & having(flags, BACKS));
        let wanted = drawn & (occluding | !having(flags, SEEN));
        if wanted == 0 {
            return;
        }

        let (on_screen, covering) = self.screen.set(simd, self.projector, packet, &facing, wanted, self.buffer.size);
        for lane in set_bits(on_screen) {
            let flags = &mut self.roles.0[packet.sources[lane] as usize];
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
                    record.extend(packet.quads().nth(lane));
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
