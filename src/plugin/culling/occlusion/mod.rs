//! Fills one camera's occlusion buffer, and tests boxes and meshes against it.
//!
//! The buffer is drawn in two passes. The first draws the dynamic occluders and the levels' structure, and is skipped
//! while nothing has changed. The second draws the levels' detail, only in front of what has passed the first.
//!
//! | File | Job |
//! |---|---|
//! | [`selection`] | Chooses the occluders and their order |
//! | [`drawing`] | Draws their trees |
//! | [`buffer_inputs`] | Tells whether the last frame's buffer will do |

mod buffer_inputs;
mod drawing;
pub mod selection;

use bevy::{camera::primitives::Aabb, math::Affine3A, prelude::*};

use self::{
    buffer_inputs::BufferInputs,
    drawing::{DrawnOccluders, FlaggedOccluder, OccluderDrawContext, SourceFlagsFinder},
    selection::{BoundedOccluder, dynamic_occluders_near_to_far, levels_near_to_far, select_instances},
};
use super::occluders::Occluders;
use crate::{
    geometry::{Bounds, ConvexVolume},
    hiz::{Occludee, OcclusionBuffer, OcclusionDrawStats, OcclusionView, Projector, TraversalMode},
    plugin::level::{LevelTree, OccluderView},
};

/// No further instance is drawn once the instances of a frame have come to this many polygons.
const MAX_INSTANCE_POLYGONS: usize = 16_384;

/// The most boxes that [`CameraOcclusion::visible_mask`] takes at once.
pub const MAX_BOXES_PER_MASK: usize = u64::BITS as usize;

/// What hides things from one camera.
#[derive(Default)]
pub struct CameraOcclusion {
    drawn: DrawnOccluders,
    /// `None` if nothing can be occluded in this frame.
    projection: Option<BufferProjection>,
    has_detail: bool,
    /// The blended occluders that may have been drawn.
    pub blended_occluders: Vec<Entity>,
    /// What `drawn` was drawn from in this frame, and in the frame before.
    inputs: Option<BufferInputs>,
    previous_inputs: Option<BufferInputs>,
    detail: DetailPass,
    /// Whether the debug view wants the polygons that are drawn.
    pub records_polygons: bool,
}

/// The view that a buffer was drawn for.
struct BufferProjection {
    view: OcclusionView,
    /// The view's projector for world space.
    world: Projector,
}

/// Detail is drawn for one frame's entities, so the next frame can use the buffer only as it was before that.
#[derive(Default)]
enum DetailPass {
    #[default]
    NotDrawn,
    /// No copy was made, since the camera or the level is moving.
    Drawn,
    /// Holds a copy of the buffer from before the detail.
    DrawnOver(Box<DrawnOccluders>),
}

impl CameraOcclusion {
    /// Starts a frame, in which nothing is occluded until [`Self::draw_occluders`].
    pub(super) fn clear(&mut self) {
        self.projection = None;
        self.has_detail = false;
        self.blended_occluders.clear();
        self.previous_inputs = self.inputs.take();
    }

    /// What drawing this frame's buffer took, in this frame or an earlier one.
    pub fn stats(&self) -> Option<&OcclusionDrawStats> {
        self.inputs.is_some().then_some(&self.drawn.stats)
    }

    /// Draws the dynamic occluders and the levels' structure, unless the last frame's buffer has just those.
    pub(super) fn draw_occluders(
        &mut self,
        view: &OcclusionView,
        frustum: &ConvexVolume,
        viewer: &OccluderView,
        occluders: &Occluders,
    ) {
        let is_free_of_detail = self.undo_detail();

        // Gather what this frame would draw, to compare it with what the last frame drew.
        let mut finder = SourceFlagsFinder { blended_occluders: &mut self.blended_occluders, viewer, occluders };
        let if_occluding = |BoundedOccluder { occluder, .. }| {
            let flags = finder.dynamic_occluder_flags(&occluder)?;
            Some(FlaggedOccluder { occluder, flags })
        };
        let in_view = dynamic_occluders_near_to_far(occluders, frustum, viewer.position);
        let dynamic_occluders: Vec<_> = in_view.into_iter().filter_map(if_occluding).collect();
        let levels = levels_near_to_far(occluders, frustum, viewer.position);
        self.inputs = Some(BufferInputs::new(view, &dynamic_occluders, &levels));

        // The flags are compared last, since that asks the ECS about each mesh. Asking also lists the levels' blended
        // occluders again, for a buffer that is kept.
        let is_current = is_free_of_detail
            && self.inputs == self.previous_inputs
            && self.drawn.stats.drawn_quads.is_some() == self.records_polygons
            && self.drawn.has_current_flags(&levels, &mut finder);
        if !is_current {
            self.drawn.stats = OcclusionDrawStats { drawn_quads: self.records_polygons.then(Vec::new), ..default() };
            self.drawn.draw(view, &dynamic_occluders, &levels, &mut finder);
        }

        // An empty buffer is still of use if detail may be drawn into it.
        let has_detail = |level: &LevelTree| level.bsp.detail.root().is_some() || level.own_tree_count > 0;
        self.has_detail = levels.iter().any(|placed| has_detail(placed.level));
        let may_occlude = self.has_detail || !self.drawn.buffer.is_empty();
        let world = view.projector(&Affine3A::IDENTITY).filter(|_| may_occlude);
        self.projection = world.map(|world| BufferProjection { view: *view, world });
    }

    /// Takes an earlier frame's detail out of the buffer. Returns false if that cannot be done.
    fn undo_detail(&mut self) -> bool {
        match std::mem::take(&mut self.detail) {
            DetailPass::NotDrawn => true,
            DetailPass::Drawn => false,
            DetailPass::DrawnOver(before) => {
                self.drawn = *before;
                true
            }
        }
    }

    /// Whether [`Self::draw_detail`] could occlude more.
    pub(super) fn has_detail(&self) -> bool {
        self.has_detail && self.projection.is_some()
    }

    /// Draws the `instances` and the levels' detail, where they are in front of the occludees. Returns whether it drew
    /// any polygon.
    pub(super) fn draw_detail(
        &mut self,
        occludees: &[Occludee],
        mut instances: Vec<BoundedOccluder>,
        viewer: &OccluderView,
        occluders: &Occluders,
    ) -> bool {
        let Some(BufferProjection { view, world }) = &self.projection else { return false };

        // A copy pays only if the next frame is likely to use the buffer again.
        let is_still = self.inputs == self.previous_inputs;
        self.detail = if is_still { DetailPass::DrawnOver(Box::new(self.drawn.clone())) } else { DetailPass::Drawn };

        select_instances(&mut instances, viewer.position);
        let mut finder = SourceFlagsFinder { blended_occluders: &mut self.blended_occluders, viewer, occluders };
        let DrawnOccluders { buffer, levels, stats } = &mut self.drawn;
        let polygons_before = stats.polygons_drawn;
        buffer.draw_in_front_of(world, occludees, |buffer| {
            let mut context = OccluderDrawContext { buffer, stats };
            for BoundedOccluder { occluder, .. } in &instances {
                // The instances are in order, so the limit drops the farthest.
                if context.stats.polygons_drawn < polygons_before + MAX_INSTANCE_POLYGONS
                    && let Some(flags) = finder.dynamic_occluder_flags(occluder)
                {
                    context.draw_dynamic_occluder(view, occluder, flags, TraversalMode::DrawDetail);
                }
            }
            // These are the levels that the first pass drew, and their meshes keep the flags that it found.
            for (id, drawn) in levels {
                if let Some(level) = occluders.levels.trees.get(id) {
                    context.draw_level(level, drawn, &level.bsp.detail, TraversalMode::DrawDetail, &mut finder);
                }
            }
        });
        stats.polygons_drawn > polygons_before
    }

    /// The buffer and its view, if it may occlude anything in this frame.
    #[inline]
    pub fn buffer(&self) -> Option<(&OcclusionBuffer, &OcclusionView)> {
        self.projection.as_ref().map(|projection| (&self.drawn.buffer, &projection.view))
    }

    /// Whether a box in world space, with usable coordinates, is certainly not visible.
    #[inline]
    pub fn occludes(&self, bounds: &Bounds) -> bool {
        let Some(BufferProjection { world, .. }) = &self.projection else { return false };
        !self.drawn.buffer.is_box_visible(world, bounds)
    }

    /// Tests up to [`MAX_BOXES_PER_MASK`] boxes in world space, and sets a bit for each that may be visible.
    #[inline]
    pub fn visible_mask(&self, boxes: &[Bounds]) -> u64 {
        debug_assert!(boxes.len() <= MAX_BOXES_PER_MASK, "each box needs a bit of the mask");
        match &self.projection {
            Some(BufferProjection { world, .. }) => self.drawn.buffer.visible_box_mask(world, boxes),
            // Every box is visible, so the low `len` bits are set. No boxes would shift by all 64.
            None => u64::MAX.checked_shr(u64::BITS - boxes.len() as u32).unwrap_or(0),
        }
    }

    /// Whether a box with its own transform is certainly not visible.
    #[inline]
    pub fn occludes_obb(&self, center: Vec3A, half_size: Vec3A, transform: &Affine3A) -> bool {
        let Some(BufferProjection { world, .. }) = &self.projection else { return false };
        !self.drawn.buffer.is_oriented_box_visible(world, center, half_size, transform)
    }

    /// Tests the own box of an entity whose box in world space has passed. That is tighter only if it is rotated.
    #[inline]
    pub fn occludes_if_rotated(&self, aabb: &Aabb, transform: &Affine3A) -> bool {
        let linear = &transform.matrix3;
        // Without shear, these three zeros put every axis along the world's. Missing a shear only skips a test.
        let is_rotated = linear.x_axis.y != 0.0 || linear.x_axis.z != 0.0 || linear.y_axis.z != 0.0;
        is_rotated && self.occludes_obb(aabb.center, aabb.half_extents, transform)
    }

    /// Whether every polygon of a mesh in a level's tree is hidden, which is a far tighter test than its box's. `None`
    /// if only its box can tell.
    #[inline]
    pub fn occludes_polygons(&self, entity: Entity, occluders: &Occluders) -> Option<bool> {
        let member = occluders.levels.member(entity)?;
        let index = member.source.ok()?;
        let states = &self.drawn.levels.get(&member.tree)?.source_states;
        // The walk marks a mesh as soon as one of its polygons may show.
        if states.is_visible(index) {
            return Some(false);
        }

        // The tree speaks for the mesh only if it has all of its polygons, and the mesh is drawn where they are.
        let source = occluders.levels.trees.get(&member.tree)?.current_source(index, &occluders.transforms)?;
        if !source.is_complete {
            return None;
        }
        // A mesh that the walk never met has no flags, so the ECS is asked instead.
        let is_drawn_as_its_polygons =
            states.draws_any_faces(index).unwrap_or_else(|| occluders.surfaces.has_no_vertex_displacement(entity));
        is_drawn_as_its_polygons.then_some(true)
    }
}
