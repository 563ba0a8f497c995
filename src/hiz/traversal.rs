//! Draws a BSP tree near to far, testing each node before its polygons are touched, and notes
//! which of the tree's sources may show.

use super::{
    buffer::OcclusionBuffer,
    masks::BlockSelection,
    projected_bounds::{ProjectedBounds, ProjectedBoundsPacket},
    projector::Projector,
    screen_packet::ScreenPacket,
    setup::{PacketFacing, SetupMasks},
    source_states::{
        BACK_FACES, FRONT_FACES, LARGE_SURFACE, OCCLUDES, SourceFlags, SourceStates, VISIBLE, lanes_with_flag,
    },
};
use crate::{
    bsp::{Bsp, BspNode, WideNode},
    geometry::QuadPacket,
    simd::{eight::LANES8, *},
};

/// A node whose polygons all cover fewer pixels than this costs more to draw than it hides.
const MIN_OCCLUDER_PIXELS: f32 = 20.0;
/// On demand, this many such leaves are drawn all the same: the pole of a dome would leave a hole.
const SMALL_LEAF_BUDGET: usize = 128;
/// Once this many polygons have been drawn, those of sheets too must be large.
const LARGE_SURFACE_POLYGON_BUDGET: usize = 65_536;
/// A visible node of detail that is smaller than this is taken to show, without a look inside.
const MIN_DESCEND_PIXELS: f32 = 500.0;
/// This many polygons of a packet, within this many blocks, are drawn as one.
const MIN_UNION_POLYGONS: u32 = 3;
const MAX_UNION_BLOCKS: usize = 24;

/// What drawing took.
#[derive(Clone, Debug, Default)]
pub struct OcclusionDrawStats {
    pub nodes_tested: usize,
    pub polygons_drawn: usize,
    /// If set, the polygons that were drawn are added, in world space.
    pub drawn_quads: Option<Vec<crate::geometry::Quad>>,
}

/// What a walk over a tree is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TraversalMode {
    DrawAndTest,
    /// Only to note which sources may show.
    TestOnly,
    /// Only to draw, and only where the buffer is in demand.
    DrawDetail,
}

/// A tree as one camera sees it.
pub struct TreeInView<'a> {
    pub tree: &'a Bsp,
    pub projector: &'a Projector,
    /// It must have been reset to hold all of the tree's sources.
    pub source_states: &'a mut SourceStates,
    pub source_flags: &'a mut dyn FnMut(u32) -> SourceFlags,
    /// Whether any role may be a sheet's.
    pub has_large_surfaces: bool,
}

struct TreeTraversal<'a, 'b> {
    buffer: &'a mut OcclusionBuffer,
    input: TreeInView<'b>,
    mode: TraversalMode,
    stats: &'a mut OcclusionDrawStats,
    screen_packet: ScreenPacket,
    small_leaves_left: usize,
    /// A leaf is drawn when the next one has been found, which gives its polygons time to arrive
    /// from memory.
    pending_leaf: Option<PendingLeaf<'b>>,
}

struct PendingLeaf<'a> {
    packets: &'a [QuadPacket],
    is_worth_drawing: bool,
    is_past_near_plane: bool,
    /// As in a [`Node`].
    source: u32,
}

impl OcclusionBuffer {
    pub fn draw_tree(&mut self, viewed: TreeInView, purpose: TraversalMode, work: &mut OcclusionDrawStats) {
        let Some(root) = viewed.tree.wide_nodes().first() else { return };
        let mut pass = TreeTraversal {
            buffer: self,
            input: viewed,
            mode: purpose,
            stats: work,
            screen_packet: ScreenPacket::default(),
            small_leaves_left: if purpose == TraversalMode::DrawDetail { SMALL_LEAF_BUDGET } else { 0 },
            pending_leaf: None,
        };
        pass.visit_wide_node(root);
        pass.draw_pending();
    }
}

impl<'b> TreeTraversal<'_, 'b> {
    #[inline(never)]
    fn visit_wide_node(&mut self, branch: &'b WideNode) {
        dispatch!(self.buffer.simd_level, simd => {
            let TreeInView { tree, projector, .. } = self.input;
            let extents = ProjectedBoundsPacket::new(simd, projector, &branch.boxes);
            let slots = extents.on_screen_mask & branch.occupied_mask;
            if let Some(slot) = set_bits(slots & branch.leaf_mask).next() {
                prefetch(&tree.leaves()[branch.children[slot % LANES8] as usize]);
            }
            for slot in branch.near_to_far(simd, projector.eye, slots) {
                let (extent, child) = (extents.get(slot), branch.children[slot] as usize);
                let Some(is_worth_drawing) = self.test_child(simd, branch, slot, extent) else { continue };
                if branch.leaf_mask >> slot & 1 == 1 {
                    let is_clear_of_near = extent.nearest < projector.near_plane_depths.farthest;
                    let (packets, source) = (tree.leaves()[child].packets(), branch.sources[slot]);
                    self.queue_leaf(PendingLeaf {
                        packets,
                        is_worth_drawing,
                        is_past_near_plane: is_clear_of_near,
                        source,
                    });
                } else {
                    prefetch(&tree.wide_nodes()[child]);
                    self.draw_pending();
                    self.visit_wide_node(&tree.wide_nodes()[child]);
                }
            }
        });
    }

    #[inline(always)]
    fn queue_leaf(&mut self, leaf: PendingLeaf<'b>) {
        let QuadPacket { corners: [first_three @ .., _], normal, sources, len, .. } = &leaf.packets[0];
        prefetch(len);
        prefetch(normal);
        prefetch(first_three);
        if leaf.source == BspNode::MIXED_SOURCES {
            prefetch(sources);
        }
        self.draw_pending();
        self.pending_leaf = Some(leaf);
    }

    /// If there is something to do below the slot, whether its polygons are worth drawing.
    #[inline(always)]
    fn test_child<S: Simd>(
        &mut self,
        simd: S,
        branch: &WideNode,
        slot: usize,
        extent: ProjectedBounds,
    ) -> Option<bool> {
        let TreeInView {
            projector,
            source_states: ref mut roles,
            source_flags: ref mut role_of,
            has_large_surfaces: has_sheets,
            ..
        } = self.input;
        let (source, depth) = (branch.sources[slot], extent.nearest);
        let (is_single, is_leaf) = (source != BspNode::MIXED_SOURCES, branch.leaf_mask >> slot & 1 == 1);
        if self.mode == TraversalMode::TestOnly && is_single && roles.0[source as usize] & VISIBLE != 0 {
            return None;
        }
        let is_large = projector.pixel_area(branch.largest_areas[slot], depth) >= MIN_OCCLUDER_PIXELS;
        let is_worth_drawing = self.mode != TraversalMode::TestOnly && (is_large || self.small_leaves_left > 0);
        let may_be_sheet = self.mode != TraversalMode::TestOnly
            && self.stats.polygons_drawn < LARGE_SURFACE_POLYGON_BUDGET
            && has_sheets;
        if self.mode == TraversalMode::DrawDetail && !is_worth_drawing && !may_be_sheet {
            return None;
        }
        self.stats.nodes_tested += 1;
        if !self.buffer.is_rect_visible(simd, extent) {
            return None;
        }
        self.small_leaves_left = self.small_leaves_left.saturating_sub(usize::from(!is_large && is_leaf));
        if is_single {
            let flags = roles.flags(source, *role_of);
            let is_small = || {
                projector.pixel_area(branch.boxes.get(slot).half_size().length_squared(), depth) < MIN_DESCEND_PIXELS
            };
            let is_settled = match self.mode {
                TraversalMode::TestOnly => is_leaf || is_small(),
                _ => {
                    !(is_worth_drawing || (may_be_sheet && flags & LARGE_SURFACE != 0))
                        || flags & (OCCLUDES | VISIBLE) == VISIBLE
                }
            };
            if is_settled || flags & (FRONT_FACES | BACK_FACES) == 0 {
                roles.0[source as usize] |= VISIBLE;
                return None;
            }
        }
        Some(is_worth_drawing)
    }

    #[inline(never)]
    fn draw_pending(&mut self) {
        let Some(leaf) = self.pending_leaf.take() else { return };
        dispatch!(self.buffer.simd_level, simd => {
            for packet in leaf.packets {
                self.draw_packet(simd, packet, &leaf);
            }
        });
    }

    #[inline(always)]
    fn draw_packet<S: Simd>(&mut self, simd: S, packet: &QuadPacket, leaf: &PendingLeaf) {
        let TreeInView { projector, source_states: ref mut roles, source_flags: ref mut role_of, .. } = self.input;
        let flags = roles.packet_flags(simd, packet, leaf.source, *role_of);
        let facing = PacketFacing::new(simd, projector, packet);
        let faces_us = (facing.front_mask & lanes_with_flag(flags, FRONT_FACES))
            | (facing.back_mask & lanes_with_flag(flags, BACK_FACES));
        let occluding = faces_us & lanes_with_flag(flags, if leaf.is_worth_drawing { OCCLUDES } else { LARGE_SURFACE });
        let unseen = faces_us & !lanes_with_flag(flags, VISIBLE);
        if occluding | unseen == 0 {
            return;
        }

        let wanted = SetupMasks {
            draw_mask: occluding | unseen,
            test_mask: unseen,
            is_past_near_plane: leaf.is_past_near_plane,
        };
        let SetupMasks { draw_mask: covering, test_mask: tested, .. } =
            self.screen_packet.set_up(simd, projector, packet, &facing, wanted);
        self.buffer.record_grazing_polygons(simd, projector.grid, &self.screen_packet, covering);
        let mut drawn = covering & occluding;
        // Small polygons that are close together share their blocks, and are drawn last, as one.
        let around = (drawn.count_ones() >= MIN_UNION_POLYGONS).then(
            #[inline(always)]
            || self.screen_packet.union_pixel_rect(simd, drawn),
        );
        let shared = around.filter(|rect| rect.columns().len() * rect.bands().len() <= MAX_UNION_BLOCKS);
        let one_by_one = if shared.is_some() { 0 } else { drawn };
        for lane in set_bits(one_by_one | tested) {
            if tested >> lane & 1 == 1 {
                let flags = &mut roles.0[packet.sources[lane] as usize];
                if *flags & VISIBLE == 0 && !self.buffer.is_polygon_visible(simd, projector, &self.screen_packet, lane)
                {
                    drawn &= !(1 << lane);
                    continue;
                }
                *flags |= VISIBLE;
            }
            if one_by_one >> lane & 1 == 1 {
                self.buffer.draw_polygon(simd, &self.screen_packet, lane);
            }
        }
        self.buffer.draw_blocks(
            &self.screen_packet,
            shared.map_or(BlockSelection::Queued, |rect| BlockSelection::Union { rect, lanes: drawn }),
        );
        self.buffer.is_empty &= drawn == 0;
        self.stats.polygons_drawn += drawn.count_ones() as usize;
        if let Some(record) = &mut self.stats.drawn_quads {
            record.extend(
                set_bits(drawn).filter_map(|lane| packet.quad(lane).transformed(&projector.world_from_local, 0)),
            );
        }
    }
}
