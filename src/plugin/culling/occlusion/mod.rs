//! Fills one camera's occlusion buffer from the levels and the moving occluders.

mod buffer_inputs;
mod drawing;
mod selection;

use bevy::{camera::primitives::Aabb, math::Affine3A, prelude::*};

use self::{
    buffer_inputs::BufferInputs,
    drawing::{DrawnOccluders, OccluderDrawContext, SourceFlagsFinder},
    selection::{dynamic_occluders_near_to_far, keep_largest_on_screen, levels_near_to_far},
};
use super::occluders::{DynamicOccluder, Occluders};
use crate::{
    geometry::{Bounds, ConvexVolume},
    hiz::{Occludee, OcclusionBuffer, OcclusionDrawStats, OcclusionView, Projector, TraversalMode},
    plugin::level::{LevelTree, OccluderView},
};

/// The same for the rugged meshes that a level has too many instances of to copy, and a limit on their polygons.
const MAX_INSTANCES: usize = 48;
const MAX_INSTANCE_POLYGONS: usize = 16_384;

/// What hides things from one camera.
#[derive(Default)]
pub struct CameraOcclusion {
    drawn: DrawnOccluders,
    /// The view and its projector for world space, unless nothing was drawn.
    projection: Option<(OcclusionView, Projector)>,
    has_detail: bool,
    /// The blended walls that may have been drawn.
    pub blended_occluders: Vec<Entity>,
    /// What `drawn` was drawn from in this frame, and in the frame before.
    inputs: Option<BufferInputs>,
    previous_inputs: Option<BufferInputs>,
    detail: DetailPass,
    /// Whether the debug view wants the polygons that are drawn.
    pub records_polygons: bool,
}

/// Detail is drawn for one frame's entities, so the next frame can use the buffer only as it was before that.
#[derive(Default)]
enum DetailPass {
    #[default]
    NotDrawn,
    /// No copy was made, since the camera or the level is moving.
    Drawn,
    DrawnOver(Box<DrawnOccluders>),
}

impl CameraOcclusion {
    /// Starts a frame, in which nothing is occluded until [`Occlusion::draw`].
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

    /// Draws the moving occluders and the levels' structure, unless the last frame's buffer has just those.
    pub(super) fn draw_occluders(
        &mut self,
        view: &OcclusionView,
        frustum: &ConvexVolume,
        viewer: &OccluderView,
        occluders: &Occluders,
    ) {
        let mut finder = SourceFlagsFinder { blended_occluders: &mut self.blended_occluders, viewer, occluders };
        let movers = dynamic_occluders_near_to_far(occluders, frustum, viewer.position).into_iter();
        let movers: Vec<_> =
            movers.filter_map(|mover| finder.dynamic_occluder_flags(&mover).map(|role| (mover, role))).collect();
        let levels = levels_near_to_far(occluders, frustum, viewer.position);
        self.inputs = Some(BufferInputs::new(view, &movers, &levels));

        let is_intact = match std::mem::take(&mut self.detail) {
            DetailPass::NotDrawn => true,
            DetailPass::Drawn => false,
            DetailPass::DrawnOver(before) => {
                self.drawn = *before;
                true
            }
        };
        let is_current = is_intact
            && self.inputs == self.previous_inputs
            && self.drawn.stats.drawn_quads.is_some() == self.records_polygons
            && self.drawn.has_current_flags(&levels, &mut finder);
        if !is_current {
            self.drawn.stats = OcclusionDrawStats { drawn_quads: self.records_polygons.then(Vec::new), ..default() };
            self.drawn.draw(view, &movers, &levels, &mut finder);
        }

        let has_detail = |level: &LevelTree| level.bsp.detail.root().is_some() || level.own_tree_count > 0;
        self.has_detail = levels.iter().any(|placed| has_detail(placed.level));
        let may_hide = self.has_detail || !self.drawn.buffer.is_empty();
        self.projection = view.projector(&Affine3A::IDENTITY).filter(|_| may_hide).map(|world| (*view, world));
    }

    /// Whether [`Occlusion::draw_detail`] could hide more.
    pub(super) fn has_detail(&self) -> bool {
        self.has_detail && self.projection.is_some()
    }

    /// Draws the levels' detail, and the rugged `instances`, where they are in front of the demands. Returns whether
    /// it drew any polygon.
    pub(super) fn draw_detail(
        &mut self,
        demands: &[Occludee],
        mut instances: Vec<(Bounds, DynamicOccluder)>,
        viewer: &OccluderView,
        occluders: &Occluders,
    ) -> bool {
        let Some((view, world)) = &self.projection else { return false };
        let is_still = self.inputs == self.previous_inputs;
        self.detail = if is_still { DetailPass::DrawnOver(Box::new(self.drawn.clone())) } else { DetailPass::Drawn };

        keep_largest_on_screen(&mut instances, MAX_INSTANCES, viewer.position);
        instances.sort_unstable_by_key(|(bounds, _)| bounds.distance_squared(viewer.position).to_bits());
        let mut finder = SourceFlagsFinder { blended_occluders: &mut self.blended_occluders, viewer, occluders };
        let DrawnOccluders { buffer, levels, stats: work } = &mut self.drawn;
        let polygons_before = work.polygons_drawn;
        buffer.draw_in_front_of(world, demands, |buffer| {
            let mut canvas = OccluderDrawContext { buffer, stats: work };
            for (_, instance) in &instances {
                if canvas.stats.polygons_drawn < polygons_before + MAX_INSTANCE_POLYGONS
                    && let Some(role) = finder.dynamic_occluder_flags(instance)
                {
                    canvas.draw_dynamic_occluder(view, instance, role, TraversalMode::DrawDetail);
                }
            }
            for (id, viewed) in levels {
                if let Some(level) = occluders.levels.trees.get(id) {
                    canvas.draw_level(level, viewed, &level.bsp.detail, TraversalMode::DrawDetail, &mut finder);
                }
            }
        });
        work.polygons_drawn > polygons_before
    }

    /// The buffer and its view, if anything was drawn into it.
    #[inline]
    pub fn buffer(&self) -> Option<(&OcclusionBuffer, &OcclusionView)> {
        self.projection.as_ref().map(|(view, _)| (&self.drawn.buffer, view))
    }

    /// Whether a box in world space, with usable coordinates, is certainly not seen.
    #[inline]
    pub fn occludes(&self, bounds: &Bounds) -> bool {
        self.projection.as_ref().is_some_and(|(_, world)| !self.drawn.buffer.is_box_visible(world, bounds))
    }

    /// The same for up to 64 boxes, as a bit for each that may show.
    #[inline]
    pub fn visible_mask(&self, boxes: &[Bounds]) -> u64 {
        let all = || u64::MAX.checked_shr(64 - boxes.len() as u32).unwrap_or(0);
        self.projection.as_ref().map_or_else(all, |(_, world)| self.drawn.buffer.visible_box_mask(world, boxes))
    }

    /// The same for a box with its own transform.
    #[inline]
    pub fn occludes_obb(&self, center: Vec3A, half_size: Vec3A, transform: &Affine3A) -> bool {
        self.projection
            .as_ref()
            .is_some_and(|(_, world)| !self.drawn.buffer.is_oriented_box_visible(world, center, half_size, transform))
    }

    /// For an entity whose box in the world has passed: its own box is tighter only if it is turned.
    #[inline]
    pub fn occludes_if_rotated(&self, aabb: &Aabb, transform: &Affine3A) -> bool {
        let linear = &transform.matrix3;
        let is_turned = linear.x_axis.y != 0.0 || linear.x_axis.z != 0.0 || linear.y_axis.z != 0.0;
        is_turned && self.occludes_obb(aabb.center, aabb.half_extents, transform)
    }

    /// For a mesh in a level's tree: whether none of its polygons may show. That is far tighter
    /// than its box. `None` if only its box can tell.
    #[inline]
    pub fn occludes_polygons(&self, entity: Entity, occluders: &Occluders) -> Option<bool> {
        let member = occluders.levels.member(entity)?;
        let index = member.source.ok()?;
        let roles = &self.drawn.levels.get(&member.tree)?.roles;
        if roles.is_visible(index) {
            return Some(false);
        }
        let source = occluders.levels.trees.get(&member.tree)?.current_source(index, &occluders.transforms)?;
        let is_as_its_polygons =
            || roles.draws_any_faces(index).unwrap_or_else(|| occluders.surfaces.has_no_vertex_displacement(entity));
        (source.is_complete && is_as_its_polygons()).then_some(true)
    }
}
