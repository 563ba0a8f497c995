//! Fills one camera's occlusion buffer from the levels and the moving occluders.

use bevy::{camera::primitives::Aabb, math::Affine3A, platform::collections::HashMap, prelude::*};

use super::occluders::{Mover, Occluders, PlacedLevel};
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

/// What hides things from one camera.
#[derive(Default)]
pub struct Occlusion {
    buffer: OcclusionBuffer,
    /// The view and its projector for world space, unless nothing was drawn.
    active: Option<(View, Projector)>,
    /// For each level that was drawn, which of its meshes may show.
    seen: HashMap<TreeId, ViewedLevel>,
    has_detail: bool,
    /// The blended walls that may have been drawn.
    pub blended: Vec<Entity>,
    pub work: Work,
}

struct ViewedLevel {
    projector: Projector,
    roles: Roles,
}

/// What polygons are drawn into, and for whom.
struct Canvas<'a> {
    buffer: &'a mut OcclusionBuffer,
    work: &'a mut Work,
    blended: &'a mut Vec<Entity>,
    viewer: &'a Viewer<'a>,
    occluders: &'a Occluders<'a, 'a>,
}

impl Canvas<'_> {
    fn draw_level(&mut self, level: &LevelTree, viewed: &mut ViewedLevel, tree: &Bsp, purpose: Purpose) {
        let role_of = &mut |source| {
            let Some(source) = level.current(source, &self.occluders.transforms) else { return Role::default() };
            let mesh = KnownMesh { id: source.mesh, bounds: Some(source.bounds) };
            let surface = self.occluders.surfaces.with_mesh(source.entity, Some(mesh), self.viewer);
            self.blended.extend(surface.is_blended.then_some(source.entity));
            Role { is_sheet: source.is_sheet, ..surface.role(source.shape.id()) }
        };
        let ViewedLevel { projector, roles } = viewed;
        self.buffer.draw_tree(
            ViewedTree { tree, projector, roles, role_of, has_sheets: level.sheets > 0 },
            purpose,
            self.work,
        );
    }

    fn draw_mover(&mut self, view: &View, mover: &Mover, purpose: Purpose) {
        let Some(projector) = &view.projector(&mover.transform.affine()) else { return };
        let surface = self.occluders.surfaces.of(mover.entity, self.viewer);
        let role = surface.role(mover.shape);
        if !role.occludes {
            return;
        }
        self.blended.extend(surface.is_blended.then_some(mover.entity));
        let roles = &mut Roles::default();
        roles.reset(1);
        let viewed = ViewedTree { tree: mover.tree, projector, roles, role_of: &mut |_| role, has_sheets: false };
        self.buffer.draw_tree(viewed, purpose, self.work);
    }
}

impl Occlusion {
    pub(super) fn clear(&mut self) {
        (self.active, self.has_detail) = (None, false);
        self.blended.clear();
        (self.work.nodes_tested, self.work.polygons_drawn) = (0, 0);
        if let Some(record) = &mut self.work.record {
            record.clear();
        }
    }

    /// Draws the moving occluders and the levels' structure.
    pub(super) fn draw<'a>(&mut self, view: &View, frustum: &ConvexVolume, viewer: &Viewer, occluders: &'a Occluders) {
        self.buffer.reset(view.grid);
        let (buffer, work, blended) = (&mut self.buffer, &mut self.work, &mut self.blended);
        let mut canvas = Canvas { buffer, work, blended, viewer, occluders };
        let in_view = |tree: &Bsp, transform: &GlobalTransform| {
            Some(tree.bounds()?.transformed(&transform.affine()))
                .filter(|bounds| frustum.overlap(bounds) != Overlap::Outside)
        };
        let distance = |bounds: Bounds| bounds.distance_squared(viewer.position).to_bits();

        // Movers first, so that a closed door spares the work on the rooms behind it.
        let with_bounds = |mover: Mover<'a>| Some((in_view(mover.tree, mover.transform)?, mover));
        let mut near: Vec<_> = occluders.unmarked_movers().filter_map(with_bounds).collect();
        keep_largest(&mut near, MAX_UNMARKED_MOVERS, viewer.position);
        near.extend(occluders.marked_movers().filter_map(with_bounds));
        near.sort_unstable_by_key(|(bounds, mover)| (distance(*bounds), mover.entity));
        near.iter().for_each(|(_, mover)| canvas.draw_mover(view, mover, Purpose::DrawAndSee));

        let with_distance = |placed: PlacedLevel<'a>| {
            let bounds = placed.level.bsp.trees().into_iter().filter_map(|tree| in_view(tree, placed.transform));
            Some((bounds.map(distance).min()?, placed))
        };
        let mut near: Vec<_> = occluders.placed_levels().filter_map(with_distance).collect();
        near.sort_unstable_by_key(|(distance, placed)| (*distance, placed.id));
        let mut old = std::mem::take(&mut self.seen);
        for (_, PlacedLevel { id, level, transform }) in near {
            let Some(projector) = view.projector(&transform.affine()) else { continue };
            let mut viewed = ViewedLevel { projector, roles: old.remove(&id).map(|old| old.roles).unwrap_or_default() };
            viewed.roles.reset(level.source_count());
            canvas.draw_level(level, &mut viewed, &level.bsp.structure, Purpose::DrawAndSee);
            canvas.draw_level(level, &mut viewed, &level.bsp.detail, Purpose::See);
            self.has_detail |= level.bsp.detail.root().is_some() || level.own_trees > 0;
            self.seen.insert(id, viewed);
        }
        let may_hide = self.has_detail || !self.buffer.is_empty();
        self.active = view.projector(&Affine3A::IDENTITY).filter(|_| may_hide).map(|world| (*view, world));
    }

    /// Whether [`Occlusion::draw_detail`] could hide more.
    pub(super) fn has_detail(&self) -> bool {
        self.has_detail && self.active.is_some()
    }

    /// Draws the levels' detail, and the rugged `instances`, where they are in front of the demands.
    pub(super) fn draw_detail(
        &mut self,
        demands: &[Demand],
        mut instances: Vec<(Bounds, Mover)>,
        viewer: &Viewer,
        occluders: &Occluders,
    ) {
        let Some((view, world)) = &self.active else { return };
        keep_largest(&mut instances, MAX_INSTANCES, viewer.position);
        instances.sort_unstable_by_key(|(bounds, _)| bounds.distance_squared(viewer.position).to_bits());
        self.buffer.draw_on_demand(world, demands, |buffer| {
            let mut canvas = Canvas { buffer, work: &mut self.work, blended: &mut self.blended, viewer, occluders };
            let limit = canvas.work.polygons_drawn + MAX_INSTANCE_POLYGONS;
            for (_, instance) in &instances {
                if canvas.work.polygons_drawn < limit {
                    canvas.draw_mover(view, instance, Purpose::DrawOnDemand);
                }
            }
            for (id, viewed) in &mut self.seen {
                if let Some(level) = occluders.levels.trees.get(id) {
                    canvas.draw_level(level, viewed, &level.bsp.detail, Purpose::DrawOnDemand);
                }
            }
        });
    }

    /// The buffer and its view, if anything was drawn into it.
    #[inline]
    pub fn buffer(&self) -> Option<(&OcclusionBuffer, &View)> {
        self.active.as_ref().map(|(view, _)| (&self.buffer, view))
    }

    /// Whether a box in world space, with usable coordinates, is certainly not seen.
    #[inline]
    pub fn hides(&self, bounds: &Bounds) -> bool {
        self.active.as_ref().is_some_and(|(_, world)| !self.buffer.shows_box(world, bounds))
    }

    /// The same for up to 64 boxes, as a bit for each that may show.
    #[inline]
    pub fn shown_among(&self, boxes: &[Bounds]) -> u64 {
        let all = || u64::MAX.checked_shr(64 - boxes.len() as u32).unwrap_or(0);
        self.active.as_ref().map_or_else(all, |(_, world)| self.buffer.shown_among(world, boxes))
    }

    /// The same for a box with its own transform.
    #[inline]
    pub fn hides_oriented(&self, center: Vec3A, half_size: Vec3A, transform: &Affine3A) -> bool {
        self.active
            .as_ref()
            .is_some_and(|(_, world)| !self.buffer.shows_oriented_box(world, center, half_size, transform))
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
        let roles = &self.seen.get(&member.tree)?.roles;
        if roles.was_seen(index) {
            return Some(false);
        }
        let source = occluders.levels.trees.get(&member.tree)?.current(index, &occluders.transforms)?;
        let is_as_its_polygons =
            || roles.has_sides(index).unwrap_or_else(|| occluders.surfaces.keeps_its_shape(entity));
        (source.is_complete && is_as_its_polygons()).then_some(true)
    }
}
