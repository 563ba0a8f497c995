//! Fills one camera's occlusion buffer from the levels and the moving occluders.

use bevy::{camera::primitives::Aabb, math::Affine3A, platform::collections::HashMap, prelude::*};

use super::{
    buffer_inputs::BufferInputs,
    occluders::{DynamicOccluder, Occluders, PlacedLevel},
};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, ConvexVolume, Overlap},
    hiz::{
        Occludee, OcclusionBuffer, OcclusionDrawStats, OcclusionView, Projector, SourceFlags, SourceStates,
        TraversalMode, TreeInView,
    },
    plugin::level::{LevelTree, MeshHint, OccluderView, TreeId},
};

/// Of the restless meshes in view, this many of the largest on screen are drawn.
const MAX_MOVING_LEVEL_MESHES: usize = 48;

/// The same for the rugged meshes that a level has too many instances of to copy, and a limit on their polygons.
const MAX_INSTANCES: usize = 48;
const MAX_INSTANCE_POLYGONS: usize = 16_384;

/// Keeps those that look largest from the eye.
fn keep_largest_on_screen(movers: &mut Vec<(Bounds, DynamicOccluder)>, count: usize, eye: Vec3A) {
    if movers.len() > count {
        movers.select_nth_unstable_by_key(count, |(bounds, _)| {
            (bounds.distance_squared(eye) / bounds.relative_surface_area()).to_bits()
        });
        movers.truncate(count);
    }
}

/// The world-space box of a tree, if it is in the frustum.
fn bounds_in_view(tree: &Bsp, transform: &GlobalTransform, frustum: &ConvexVolume) -> Option<Bounds> {
    let bounds = tree.bounds()?.transformed(&transform.affine());
    (frustum.overlap(&bounds) != Overlap::Outside).then_some(bounds)
}

fn dynamic_occluders_near_to_far<'a>(
    occluders: &'a Occluders,
    frustum: &ConvexVolume,
    eye: Vec3A,
) -> Vec<DynamicOccluder<'a>> {
    let with_bounds = |mover: DynamicOccluder<'a>| Some((bounds_in_view(mover.tree, mover.transform, frustum)?, mover));
    let mut movers: Vec<_> = occluders.moving_level_meshes().filter_map(with_bounds).collect();
    keep_largest_on_screen(&mut movers, MAX_MOVING_LEVEL_MESHES, eye);
    movers.extend(occluders.explicit_occluders().filter_map(with_bounds));
    movers.sort_unstable_by_key(|(bounds, mover)| (bounds.distance_squared(eye).to_bits(), mover.entity));
    movers.into_iter().map(|(_, mover)| mover).collect()
}

fn levels_near_to_far<'a>(occluders: &'a Occluders, frustum: &ConvexVolume, eye: Vec3A) -> Vec<PlacedLevel<'a>> {
    let with_distance = |placed: PlacedLevel<'a>| {
        let trees = placed.level.bsp.trees().into_iter();
        let bounds = trees.filter_map(|tree| bounds_in_view(tree, placed.transform, frustum));
        let distance = bounds.map(|bounds| bounds.distance_squared(eye).to_bits()).min()?;
        Some((distance, placed))
    };
    let mut levels: Vec<_> = occluders.visible_levels().filter_map(with_distance).collect();
    levels.sort_unstable_by_key(|(distance, placed)| (*distance, placed.id));
    levels.into_iter().map(|(_, placed)| placed).collect()
}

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

#[derive(Clone, Default)]
struct DrawnOccluders {
    buffer: OcclusionBuffer,
    /// For each level that was drawn, which of its meshes may show.
    levels: HashMap<TreeId, DrawnLevel>,
    stats: OcclusionDrawStats,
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

#[derive(Clone)]
struct DrawnLevel {
    projector: Projector,
    roles: SourceStates,
}

/// Asks the ECS what each mesh does in one camera's view.
struct SourceFlagsFinder<'a> {
    blended_occluders: &'a mut Vec<Entity>,
    viewer: &'a OccluderView<'a>,
    occluders: &'a Occluders<'a, 'a>,
}

impl SourceFlagsFinder<'_> {
    fn level_mesh_flags(&mut self, level: &LevelTree, source: u32) -> SourceFlags {
        let Some(source) = level.current_source(source, &self.occluders.transforms) else {
            return SourceFlags::default();
        };
        let mesh = MeshHint { id: source.mesh, bounds: Some(source.bounds) };
        let surface = self.occluders.surfaces.evaluate_with_hint(source.entity, Some(mesh), self.viewer);
        self.blended_occluders.extend(surface.is_blended.then_some(source.entity));
        SourceFlags { is_large_surface: source.is_large_surface, ..surface.role(source.shape.id()) }
    }

    /// `None` if it does not occlude.
    fn dynamic_occluder_flags(&mut self, mover: &DynamicOccluder) -> Option<SourceFlags> {
        let surface = self.occluders.surfaces.evaluate(mover.entity, self.viewer);
        let role = Some(surface.role(mover.shape.id())).filter(|role| role.occludes)?;
        self.blended_occluders.extend(surface.is_blended.then_some(mover.entity));
        Some(role)
    }
}

/// What polygons are drawn into.
struct OccluderDrawContext<'a> {
    buffer: &'a mut OcclusionBuffer,
    stats: &'a mut OcclusionDrawStats,
}

impl OccluderDrawContext<'_> {
    fn draw_level(
        &mut self,
        level: &LevelTree,
        viewed: &mut DrawnLevel,
        tree: &Bsp,
        purpose: TraversalMode,
        finder: &mut SourceFlagsFinder,
    ) {
        let role_of = &mut |source| finder.level_mesh_flags(level, source);
        let DrawnLevel { projector, roles } = viewed;
        let viewed = TreeInView {
            tree,
            projector,
            source_states: roles,
            source_flags: role_of,
            has_large_surfaces: level.large_surface_count > 0,
        };
        self.buffer.draw_tree(viewed, purpose, self.stats);
    }

    fn draw_dynamic_occluder(
        &mut self,
        view: &OcclusionView,
        mover: &DynamicOccluder,
        role: SourceFlags,
        purpose: TraversalMode,
    ) {
        let Some(projector) = &view.projector(&mover.transform.affine()) else { return };
        let roles = &mut SourceStates::default();
        roles.reset(1);
        let viewed = TreeInView {
            tree: mover.tree,
            projector,
            source_states: roles,
            source_flags: &mut |_| role,
            has_large_surfaces: false,
        };
        self.buffer.draw_tree(viewed, purpose, self.stats);
    }
}

impl DrawnOccluders {
    fn draw(
        &mut self,
        view: &OcclusionView,
        movers: &[(DynamicOccluder, SourceFlags)],
        levels: &[PlacedLevel],
        finder: &mut SourceFlagsFinder,
    ) {
        self.buffer.reset(view.grid);
        let mut canvas = OccluderDrawContext { buffer: &mut self.buffer, stats: &mut self.stats };

        // Movers first, so that a closed door spares the work on the rooms behind it.
        for (mover, role) in movers {
            canvas.draw_dynamic_occluder(view, mover, *role, TraversalMode::DrawAndTest);
        }

        let mut old = std::mem::take(&mut self.levels);
        for &PlacedLevel { id, level, transform } in levels {
            let Some(projector) = view.projector(&transform.affine()) else { continue };
            let mut viewed = DrawnLevel { projector, roles: old.remove(&id).map(|old| old.roles).unwrap_or_default() };
            viewed.roles.reset(level.source_count());
            canvas.draw_level(level, &mut viewed, &level.bsp.structure, TraversalMode::DrawAndTest, finder);
            canvas.draw_level(level, &mut viewed, &level.bsp.detail, TraversalMode::TestOnly, finder);
            self.levels.insert(id, viewed);
        }
    }

    /// Whether each mesh that was met while drawing would be drawn in the same way now.
    fn has_current_flags(&self, levels: &[PlacedLevel], finder: &mut SourceFlagsFinder) -> bool {
        levels.iter().all(|placed| {
            let Some(viewed) = self.levels.get(&placed.id) else { return true };
            viewed.roles.are_current(|source| finder.level_mesh_flags(placed.level, source))
        })
    }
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
