//! Draws a BSP tree near to far, and notes which of its sources may be visible.
//!
//! Each node's box is tested against the buffer before its polygons are read. A polygon is itself tested only while its
//! source is not known to be visible, which is far tighter than a test of that mesh's box.

use super::{
    block::PixelRect,
    buffer::OcclusionBuffer,
    masks::BlockSelection,
    projected_bounds::{ProjectedBounds, ProjectedBoundsPacket},
    projector::Projector,
    screen_packet::ScreenPacket,
    setup::{PacketFacing, SetupMasks},
    source_states::{
        ANY_FACES, BACK_FACES, FRONT_FACES, LARGE_SURFACE, OCCLUDES, SourceFlags, SourceStates, VISIBLE,
        lanes_with_flag,
    },
};
use crate::{
    bsp::{Bsp, BspNode, WideNode},
    geometry::{Quad, QuadPacket},
    simd::{eight::LANES8, *},
};

/// A node whose polygons each cover fewer pixels than this costs more to draw than it occludes.
const MIN_OCCLUDER_PIXELS: f32 = 20.0;
/// When detail is drawn, this many such leaves are drawn all the same: the pole of a dome would otherwise be a hole.
const SMALL_LEAF_BUDGET: usize = 128;
/// Once this many polygons have been drawn, those of large surfaces too must cover [`MIN_OCCLUDER_PIXELS`].
const LARGE_SURFACE_POLYGON_BUDGET: usize = 65_536;
/// When only testing, a visible node of one source that covers fewer pixels than this makes its source visible, without
/// a look inside.
const MIN_DESCEND_PIXELS: f32 = 500.0;
/// A packet's polygons are drawn as one union if there are at least this many, and they are within
/// [`MAX_UNION_BLOCKS`].
const MIN_UNION_POLYGONS: u32 = 3;
/// The most blocks in the rectangle around a union.
const MAX_UNION_BLOCKS: usize = 24;

/// The work that drawing took.
#[derive(Clone, Debug, Default)]
pub struct OcclusionDrawStats {
    pub nodes_tested: usize,
    pub polygons_drawn: usize,
    /// If this is set, the polygons that are drawn are added to it, in world space.
    pub drawn_quads: Option<Vec<Quad>>,
}

/// What a traversal is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TraversalMode {
    /// To draw the occluders, and to note which sources may be visible.
    DrawAndTest,
    /// Only to note which sources may be visible.
    TestOnly,
    /// Only to draw, within [`OcclusionBuffer::draw_in_front_of`].
    DrawDetail,
}

/// A tree as one camera sees it.
pub struct TreeInView<'a> {
    pub tree: &'a Bsp,
    pub projector: &'a Projector,
    /// It must have been reset to hold all of the tree's sources.
    pub source_states: &'a mut SourceStates,
    /// Gives a source's flags. It is called when the traversal first meets the source.
    pub source_flags: &'a mut dyn FnMut(u32) -> SourceFlags,
    /// Whether any source may have [`SourceFlags::is_large_surface`].
    pub has_large_surfaces: bool,
}

/// The state of [`OcclusionBuffer::draw_tree`].
struct TreeTraversal<'a, 'tree> {
    buffer: &'a mut OcclusionBuffer,
    input: TreeInView<'tree>,
    mode: TraversalMode,
    stats: &'a mut OcclusionDrawStats,
    /// The packet that is being drawn.
    screen_packet: ScreenPacket,
    /// What is left of [`SMALL_LEAF_BUDGET`].
    small_leaves_left: usize,
    /// A leaf is drawn when the next one has been found, which gives its polygons time to arrive from memory.
    pending_leaf: Option<PendingLeaf<'tree>>,
}

/// A leaf whose box has passed its test.
struct PendingLeaf<'a> {
    packets: &'a [QuadPacket],
    /// If not, only the polygons of large surfaces are drawn.
    is_worth_drawing: bool,
    /// Whether all of its box is past the near plane.
    is_past_near_plane: bool,
    /// See [`BspNode::source`].
    source: u32,
}

/// What to do with a slot of a wide node.
enum SlotAction {
    Skip,
    Enter { is_worth_drawing: bool },
}

impl OcclusionBuffer {
    /// Traverses a tree, to draw it or to test it or both, and adds the work to `stats`.
    pub fn draw_tree(&mut self, input: TreeInView, mode: TraversalMode, stats: &mut OcclusionDrawStats) {
        let Some(root) = input.tree.wide_nodes().first() else { return };
        let mut traversal = TreeTraversal {
            buffer: self,
            input,
            mode,
            stats,
            screen_packet: ScreenPacket::default(),
            small_leaves_left: if mode == TraversalMode::DrawDetail { SMALL_LEAF_BUDGET } else { 0 },
            pending_leaf: None,
        };
        traversal.visit_wide_node(root);
        // The last leaf that was found is still pending.
        traversal.draw_pending();
    }
}

impl<'tree> TreeTraversal<'_, 'tree> {
    /// The recursion cannot be inlined, so each call has a `dispatch!` of its own.
    #[inline(never)]
    fn visit_wide_node(&mut self, node: &'tree WideNode) {
        dispatch!(self.buffer.simd_level, simd => self.visit_slots(simd, node));
    }

    #[inline(always)]
    fn visit_slots<S: Simd>(&mut self, simd: S, node: &'tree WideNode) {
        let TreeInView { tree, projector, .. } = self.input;
        // All eight boxes are projected at once, but each is tested only in its turn, after nearer slots have been
        // drawn.
        let projected = ProjectedBoundsPacket::new(simd, projector, &node.boxes);
        let slot_mask = projected.on_screen_mask & node.occupied_mask;

        // A node's leaves are close together in the tree's list of leaves, so asking for the first brings in its
        // neighbours.
        if let Some(slot) = set_bits(slot_mask & node.leaf_mask).next() {
            prefetch(&tree.leaves()[node.children[slot % LANES8] as usize]);
        }

        for slot in node.near_to_far(simd, projector.eye, slot_mask) {
            let bounds = projected.get(slot);
            let child = node.children[slot] as usize;
            let SlotAction::Enter { is_worth_drawing } = self.test_slot(simd, node, slot, bounds) else { continue };

            if node.is_leaf(slot) {
                self.queue_leaf(PendingLeaf {
                    packets: tree.leaves()[child].packets(),
                    is_worth_drawing,
                    // A box that crosses the eye's plane has an infinite depth, and fails this too.
                    is_past_near_plane: bounds.nearest < projector.near_plane_depths.farthest,
                    source: node.sources[slot],
                });
            } else {
                // The pending leaf is drawn while the child arrives, and may occlude some of it.
                prefetch(&tree.wide_nodes()[child]);
                self.draw_pending();
                self.visit_wide_node(&tree.wide_nodes()[child]);
            }
        }
    }

    /// Decides whether there is anything to draw or to test below a slot. It may mark the slot's source as visible.
    #[inline(always)]
    fn test_slot<S: Simd>(&mut self, simd: S, node: &WideNode, slot: usize, bounds: ProjectedBounds) -> SlotAction {
        let projector = self.input.projector;
        let source = node.sources[slot];
        let has_one_source = source != BspNode::MIXED_SOURCES;
        let is_leaf = node.is_leaf(slot);
        let is_test_only = self.mode == TraversalMode::TestOnly;
        // A test has nothing more to learn about a source that is known to be visible.
        if is_test_only && has_one_source && self.input.source_states.is_marked_visible(source) {
            return SlotAction::Skip;
        }

        // A slot's largest polygon, at its nearest depth, decides whether drawing can pay.
        let is_large = projector.pixel_area(node.largest_areas[slot], bounds.nearest) >= MIN_OCCLUDER_PIXELS;
        let is_worth_drawing = !is_test_only && (is_large || self.small_leaves_left > 0);
        let draws_large_surfaces =
            !is_test_only && self.stats.polygons_drawn < LARGE_SURFACE_POLYGON_BUDGET && self.input.has_large_surfaces;
        // The other modes go on even with nothing to draw, since they must find the visible sources.
        if self.mode == TraversalMode::DrawDetail && !is_worth_drawing && !draws_large_surfaces {
            return SlotAction::Skip;
        }

        self.stats.nodes_tested += 1;
        if !self.buffer.is_rect_visible(simd, bounds) {
            return SlotAction::Skip;
        }
        // Only a small leaf that may be visible spends from the budget.
        self.small_leaves_left = self.small_leaves_left.saturating_sub(usize::from(!is_large && is_leaf));

        // The box of a single source can stand for its polygons, if a look at them would gain too little.
        if has_one_source {
            let state = self.input.source_states.state(source, self.input.source_flags);
            let is_box_enough = if is_test_only {
                is_leaf || {
                    // The square of half the diagonal is a rough measure of the box's area from any side.
                    let box_area = node.boxes.get(slot).half_size().length_squared();
                    projector.pixel_area(box_area, bounds.nearest) < MIN_DESCEND_PIXELS
                }
            } else {
                let would_be_drawn = is_worth_drawing || (draws_large_surfaces && state & LARGE_SURFACE != 0);
                let is_visible_non_occluder = state & (OCCLUDES | VISIBLE) == VISIBLE;
                !would_be_drawn || is_visible_non_occluder
            };
            // Marking a source whose faces are not drawn is harmless, since `SourceStates::is_visible` checks for that.
            if is_box_enough || state & ANY_FACES == 0 {
                *self.input.source_states.cached_state_mut(source) |= VISIBLE;
                return SlotAction::Skip;
            }
        }
        SlotAction::Enter { is_worth_drawing }
    }

    /// Asks for a leaf's memory, and draws the previous leaf while that arrives.
    #[inline(always)]
    fn queue_leaf(&mut self, leaf: PendingLeaf<'tree>) {
        // The fourth corner is left out, since a packet of triangles seldom reads it.
        let QuadPacket { corners: [first_three_corners @ .., _], normal, sources, len, .. } = &leaf.packets[0];
        prefetch(len);
        prefetch(normal);
        prefetch(first_three_corners);
        if leaf.source == BspNode::MIXED_SOURCES {
            prefetch(sources);
        }

        self.draw_pending();
        self.pending_leaf = Some(leaf);
    }

    /// Draws the pending leaf, if there is one.
    #[inline(never)]
    fn draw_pending(&mut self) {
        let Some(leaf) = self.pending_leaf.take() else { return };
        dispatch!(self.buffer.simd_level, simd => {
            for packet in leaf.packets {
                self.draw_packet(simd, packet, &leaf);
            }
        });
    }

    /// Draws a packet's occluders, and tests the polygons whose sources are not known to be visible.
    #[inline(always)]
    fn draw_packet<S: Simd>(&mut self, simd: S, packet: &QuadPacket, leaf: &PendingLeaf) {
        let projector = self.input.projector;
        let states = self.input.source_states.packet_states(simd, packet, leaf.source, self.input.source_flags);
        let facing = PacketFacing::new(simd, projector, packet);

        // Only the faces that the renderer draws can occlude or be seen.
        let rendered_mask = (facing.front_mask & lanes_with_flag(states, FRONT_FACES))
            | (facing.back_mask & lanes_with_flag(states, BACK_FACES));
        // In a leaf whose polygons are too small, only those of large surfaces still occlude.
        let occluder_flag = if leaf.is_worth_drawing { OCCLUDES } else { LARGE_SURFACE };
        let occluder_mask = rendered_mask & lanes_with_flag(states, occluder_flag);
        let undecided_mask = rendered_mask & !lanes_with_flag(states, VISIBLE);
        if occluder_mask | undecided_mask == 0 {
            return;
        }

        // A polygon that is only tested may be grazing too, so its samples are wanted as an occluder's are.
        let wanted = SetupMasks { draw_mask: occluder_mask | undecided_mask, test_mask: undecided_mask };
        let on_screen = self.screen_packet.set_up(simd, projector, packet, &facing, wanted, leaf.is_past_near_plane);
        self.buffer.record_grazing_polygons(simd, projector.grid, &self.screen_packet, on_screen.draw_mask);

        let drawn_mask = self.test_and_draw(simd, packet, on_screen.draw_mask & occluder_mask, on_screen.test_mask);
        self.buffer.is_empty &= drawn_mask == 0;
        self.record_drawn(packet, drawn_mask);
    }

    /// Tests and draws polygons of the screen packet, in the order of their lanes. Returns those that were drawn, which
    /// leaves out any that a test found occluded.
    #[inline(always)]
    fn test_and_draw<S: Simd>(&mut self, simd: S, packet: &QuadPacket, mut draw_mask: u32, test_mask: u32) -> u32 {
        let projector = self.input.projector;

        // Small polygons that are close together share their blocks, and are drawn last, as one.
        let union_rect = self.union_rect(simd, draw_mask);
        let separate_mask = if union_rect.is_some() { 0 } else { draw_mask };

        for lane in set_bits(separate_mask | test_mask) {
            if has_bit(test_mask, lane) {
                // An earlier lane may have shown that the source is visible.
                let state = self.input.source_states.cached_state_mut(packet.sources[lane]);
                if *state & VISIBLE == 0 && !self.buffer.is_polygon_visible(simd, projector, &self.screen_packet, lane)
                {
                    // An occluded polygon would add nothing to the buffer.
                    draw_mask &= !(1 << lane);
                    continue;
                }
                *state |= VISIBLE;
            }
            if has_bit(separate_mask, lane) {
                self.buffer.draw_polygon(simd, &self.screen_packet, lane);
            }
        }

        // Draw the union, or else the blocks that small polygons have left in the queue.
        let selection = match union_rect {
            Some(rect) => BlockSelection::Union { rect, mask: draw_mask },
            None => BlockSelection::Queued,
        };
        self.buffer.draw_blocks(&self.screen_packet, selection);
        draw_mask
    }

    /// The rectangle around some polygons of the screen packet, if they are best drawn as one union.
    #[inline(always)]
    fn union_rect<S: Simd>(&self, simd: S, polygon_mask: u32) -> Option<PixelRect> {
        if polygon_mask.count_ones() < MIN_UNION_POLYGONS {
            return None;
        }
        let rect = self.screen_packet.union_pixel_rect(simd, polygon_mask);
        let block_count = rect.columns().len() * rect.bands().len();
        (block_count <= MAX_UNION_BLOCKS).then_some(rect)
    }

    /// Adds the polygons that were drawn to the statistics.
    #[inline(always)]
    fn record_drawn(&mut self, packet: &QuadPacket, drawn_mask: u32) {
        self.stats.polygons_drawn += drawn_mask.count_ones() as usize;
        if let Some(drawn_quads) = &mut self.stats.drawn_quads {
            let world_from_local = &self.input.projector.world_from_local;
            let quads = set_bits(drawn_mask).filter_map(|lane| packet.quad(lane).transformed(world_from_local, 0));
            drawn_quads.extend(quads);
        }
    }
}
