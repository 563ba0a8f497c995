//! Fills one camera's occlusion buffer from the levels and the moving occluders.

use bevy::{camera::primitives::Aabb, math::Affine3A, platform::collections::HashMap, prelude::*};

use super::{
    buffer_inputs::BufferInputs,
    occluders::{Mover, Occluders, PlacedLevel},
};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, ConvexVolume, Overlap},
    hiz::{Demand, OcclusionBuffer, Projector, Purpose, Role, Roles, View, ViewedTree, Work},
    plugin::level::{KnownMesh, LevelTree, TreeId, Viewer},
};

/// Of the restless meshes in view, this many of the largest on screen are drawn.
const MAX_UNMARKED_MOVERS: usize = 48;

/// The same for the rugged meshes that a level has too many instances of to copy, and a limit on their polygons.
const MAX_INSTANCES: usize = 48;
const MAX_INSTANCE_POLYGONS: usize = 16_384;

/// Keeps those that look largest from the eye.
fn keep_largest(movers: &mut Vec<(Bounds, Mover)>, count: usize, eye: Vec3A) {
    if movers.len() > count {
        movers.select_nth_unstable_by_key(count, |(bounds, _)| {
            (bounds.distance_squared(eye) / bounds.exposure()).to_bits()
        });
        movers.truncate(count);
    }
}

/// The world-space box of a tree, if it is in the frustum.
fn bounds_in_view(tree: &Bsp, transform: &GlobalTransform, frustum: &ConvexVolume) -> Option<Bounds> {
    let bounds = tree.bounds()?.transformed(&transform.affine());
    (frustum.overlap(&bounds) != Overlap::Outside).then_some(bounds)
}

fn movers_near_to_far<'a>(occluders: &'a Occluders, frustum: &ConvexVolume, eye: Vec3A) -> Vec<Mover<'a>> {
    let with_bounds = |mover: Mover<'a>| Some((bounds_in_view(mover.tree, mover.transform, frustum)?, mover));
    let mut movers: Vec<_> = occluders.unmarked_movers().filter_map(with_bounds).collect();
    keep_largest(&mut movers, MAX_UNMARKED_MOVERS, eye);
    movers.extend(occluders.marked_movers().filter_map(with_bounds));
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
    let mut levels: Vec<_> = occluders.placed_levels().filter_map(with_distance).collect();
    levels.sort_unstable_by_key(|(distance, placed)| (*distance, placed.id));
    levels.into_iter().map(|(_, placed)| placed).collect()
}

/// What hides things from one camera.
#[derive(Default)]
pub struct Occlusion {
    drawn: DrawnOccluders,
    /// The view and its projector for world space, unless nothing was drawn.
    active: Option<(View, Projector)>,
    has_detail: bool,
    /// The blended walls that may have been drawn.
    pub blended: Vec<Entity>,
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
    levels: HashMap<TreeId, ViewedLevel>,
    work: Work,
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
struct ViewedLevel {
    projector: Projector,
    roles: Roles,
}

/// Asks the ECS what each mesh does in one camera's view.
struct RoleFinder<'a> {
    blended: &'a mut Vec<Entity>,
    viewer: &'a Viewer<'a>,
    occluders: &'a Occluders<'a, 'a>,
}

impl RoleFinder<'_> {
    fn of_source(&mut self, level: &LevelTree, source: u32) -> Role {
        let Some(source) = level.current(source, &self.occluders.transforms) else { return Role::default() };
        let mesh = KnownMesh { id: source.mesh, bounds: Some(source.bounds) };
        let surface = self.occluders.surfaces.with_mesh(source.entity, Some(mesh), self.viewer);
        self.blended.extend(surface.is_blended.then_some(source.entity));
        Role { is_sheet: source.is_sheet, ..surface.role(source.shape.id()) }
    }

    /// `None` if it does not occlude.
    fn of_mover(&mut self, mover: &Mover) -> Option<Role> {
        let surface = self.occluders.surfaces.of(mover.entity, self.viewer);
        let role = Some(surface.role(mover.shape.id())).filter(|role| role.occludes)?;
        self.blended.extend(surface.is_blended.then_some(mover.entity));
        Some(role)
    }
}

/// What polygons are drawn into.
struct Canvas<'a> {
    buffer: &'a mut OcclusionBuffer,
    work: &'a mut Work,
}

impl Canvas<'_> {
    fn draw_level(
        &mut self,
        level: &LevelTree,
        viewed: &mut ViewedLevel,
        tree: &Bsp,
        purpose: Purpose,
        finder: &mut RoleFinder,
    ) {
        let role_of = &mut |source| finder.of_source(level, source);
        let ViewedLevel { projector, roles } = viewed;
        let viewed = ViewedTree { tree, projector, roles, role_of, has_sheets: level.sheets > 0 };
        self.buffer.draw_tree(viewed, purpose, self.work);
    }

    fn draw_mover(&mut self, view: &View, mover: &Mover, role: Role, purpose: Purpose) {
        let Some(projector) = &view.projector(&mover.transform.affine()) else { return };
        let roles = &mut Roles::default();
        roles.reset(1);
        let viewed = ViewedTree { tree: mover.tree, projector, roles, role_of: &mut |_| role, has_sheets: false };
        self.buffer.draw_tree(viewed, purpose, self.work);
    }
}

impl DrawnOccluders {
    fn draw(&mut self, view: &View, movers: &[(Mover, Role)], levels: &[PlacedLevel], finder: &mut RoleFinder) {
        self.buffer.reset(view.grid);
        let mut canvas = Canvas { buffer: &mut self.buffer, work: &mut self.work };

        // Movers first, so that a closed door spares the work on the rooms behind it.
        for (mover, role) in movers {
            canvas.draw_mover(view, mover, *role, Purpose::DrawAndSee);
        }

        let mut old = std::mem::take(&mut self.levels);
        for &PlacedLevel { id, level, transform } in levels {
            let Some(projector) = view.projector(&transform.affine()) else { continue };
            let mut viewed = ViewedLevel { projector, roles: old.remove(&id).map(|old| old.roles).unwrap_or_default() };
            viewed.roles.reset(level.source_count());
            canvas.draw_level(level, &mut viewed, &level.bsp.structure, Purpose::DrawAndSee, finder);
            canvas.draw_level(level, &mut viewed, &level.bsp.detail, Purpose::See, finder);
            self.levels.insert(id, viewed);
        }
    }

    /// Whether each mesh that was met while drawing would be drawn in the same way now.
    fn has_current_roles(&self, levels: &[PlacedLevel], finder: &mut RoleFinder) -> bool {
        levels.iter().all(|placed| {
            let Some(viewed) = self.levels.get(&placed.id) else { return true };
            viewed.roles.are_current(|source| finder.of_source(placed.level, source))
        })
    }
}

impl Occlusion {
    /// Starts a frame, in which nothing is occluded until [`Occlusion::draw`].
    pub(super) fn clear(&mut self) {
        self.active = None;
        self.has_detail = false;
        self.blended.clear();
        self.previous_inputs = self.inputs.take();
    }

    /// What drawing this frame's buffer took, in this frame or an earlier one.
    pub fn work(&self) -> Option<&Work> {
        self.inputs.is_some().then_some(&self.drawn.work)
    }

    /// Draws the moving occluders and the levels' structure, unless the last frame's buffer has just those.
    pub(super) fn draw(&mut self, view: &View, frustum: &ConvexVolume, viewer: &Viewer, occluders: &Occluders) {
        let mut finder = RoleFinder { blended: &mut self.blended, viewer, occluders };
        let movers = movers_near_to_far(occluders, frustum, viewer.position).into_iter();
        let movers: Vec<_> = movers.filter_map(|mover| finder.of_mover(&mover).map(|role| (mover, role))).collect();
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
            && self.drawn.work.record.is_some() == self.records_polygons
            && self.drawn.has_current_roles(&levels, &mut finder);
        if !is_current {
            self.drawn.work = Work { record: self.records_polygons.then(Vec::new), ..default() };
            self.drawn.draw(view, &movers, &levels, &mut finder);
        }

        let has_detail = |level: &LevelTree| level.bsp.detail.root().is_some() || level.own_trees > 0;
        self.has_detail = levels.iter().any(|placed| has_detail(placed.level));
        let may_hide = self.has_detail || !self.drawn.buffer.is_empty();
        self.active = view.projector(&Affine3A::IDENTITY).filter(|_| may_hide).map(|world| (*view, world));
    }

    /// Whether [`Occlusion::draw_detail`] could hide more.
    pub(super) fn has_detail(&self) -> bool {
        self.has_detail && self.active.is_some()
    }

    /// Draws the levels' detail, and the rugged `instances`, where they are in front of the demands. Returns whether
    /// it drew any polygon.
    pub(super) fn draw_detail(
        &mut self,
        demands: &[Demand],
        mut instances: Vec<(Bounds, Mover)>,
        viewer: &Viewer,
        occluders: &Occluders,
    ) -> bool {
        let Some((view, world)) = &self.active else { return false };
        let is_still = self.inputs == self.previous_inputs;
        self.detail = if is_still { DetailPass::DrawnOver(Box::new(self.drawn.clone())) } else { DetailPass::Drawn };

        keep_largest(&mut instances, MAX_INSTANCES, viewer.position);
        instances.sort_unstable_by_key(|(bounds, _)| bounds.distance_squared(viewer.position).to_bits());
        let mut finder = RoleFinder { blended: &mut self.blended, viewer, occluders };
        let DrawnOccluders { buffer, levels, work } = &mut self.drawn;
        let polygons_before = work.polygons_drawn;
        buffer.draw_on_demand(world, demands, |buffer| {
            let mut canvas = Canvas { buffer, work };
            for (_, instance) in &instances {
                if canvas.work.polygons_drawn < polygons_before + MAX_INSTANCE_POLYGONS
                    && let Some(role) = finder.of_mover(instance)
                {
                    canvas.draw_mover(view, instance, role, Purpose::DrawOnDemand);
                }
            }
            for (id, viewed) in levels {
                if let Some(level) = occluders.levels.trees.get(id) {
                    canvas.draw_level(level, viewed, &level.bsp.detail, Purpose::DrawOnDemand, &mut finder);
                }
            }
        });
        work.polygons_drawn > polygons_before
    }

    /// The buffer and its view, if anything was drawn into it.
    #[inline]
    pub fn buffer(&self) -> Option<(&OcclusionBuffer, &View)> {
        self.active.as_ref().map(|(view, _)| (&self.drawn.buffer, view))
    }

    /// Whether a box in world space, with usable coordinates, is certainly not seen.
    #[inline]
    pub fn hides(&self, bounds: &Bounds) -> bool {
        self.active.as_ref().is_some_and(|(_, world)| !self.drawn.buffer.shows_box(world, bounds))
    }

    /// The same for up to 64 boxes, as a bit for each that may show.
    #[inline]
    pub fn shown_among(&self, boxes: &[Bounds]) -> u64 {
        let all = || u64::MAX.checked_shr(64 - boxes.len() as u32).unwrap_or(0);
        self.active.as_ref().map_or_else(all, |(_, world)| self.drawn.buffer.shown_among(world, boxes))
    }

    /// The same for a box with its own transform.
    #[inline]
    pub fn hides_oriented(&self, center: Vec3A, half_size: Vec3A, transform: &Affine3A) -> bool {
        self.active
            .as_ref()
            .is_some_and(|(_, world)| !self.drawn.buffer.shows_oriented_box(world, center, half_size, transform))
    }

    /// For an entity whose box in the world has passed: its own box is tighter only if it is turned.
    #[inline]
    pub fn hides_turned(&self, aabb: &Aabb, transform: &Affine3A) -> bool {
        let linear = &transform.matrix3;
        let is_turned = linear.x_axis.y != 0.0 || linear.x_axis.z != 0.0 || linear.y_axis.z != 0.0;
        is_turned && self.hides_oriented(aabb.center, aabb.half_extents, transform)
    }

    /// For a mesh in a level's tree: whether none of its polygons may show. That is far tighter
    /// than its box. `None` if only its box can tell.
    #[inline]
    pub fn hides_polygons(&self, entity: Entity, occluders: &Occluders) -> Option<bool> {
        let member = occluders.levels.member(entity)?;
        let index = member.source.ok()?;
        let roles = &self.drawn.levels.get(&member.tree)?.roles;
        if roles.was_seen(index) {
            return Some(false);
        }
        let source = occluders.levels.trees.get(&member.tree)?.current(index, &occluders.transforms)?;
        let is_as_its_polygons =
            || roles.has_sides(index).unwrap_or_else(|| occluders.surfaces.keeps_its_shape(entity));
        (source.is_complete && is_as_its_polygons()).then_some(true)
    }
}
