//! Fills one camera's occlusion buffer from the levels and the moving occluders.

use bevy::{
    ecs::{entity::EntityHashMap, system::SystemParam},
    math::Affine3A,
    prelude::*,
};

use crate::{
    bsp::Bsp,
    geometry::{Bounds, ConvexVolume, Overlap},
    hiz::{OcclusionBuffer, Projector, Role, Roles, View, Work},
    plugin::level::{Levels, Occluder, Shapes, StaticLevel, Surfaces, Viewer},
};

#[derive(SystemParam)]
pub struct Occluders<'w, 's> {
    pub levels: Res<'w, Levels>,
    pub surfaces: Surfaces<'w, 's>,
    shapes: Res<'w, Shapes>,
    roots: Query<'w, 's, &'static GlobalTransform, With<StaticLevel>>,
    movers: Query<'w, 's, (Entity, &'static Mesh3d, &'static GlobalTransform), With<Occluder>>,
}

/// What hides things from one camera.
#[derive(Default)]
pub struct Occlusion {
    buffer: OcclusionBuffer,
    /// The view and its projector for world space, unless nothing was drawn.
    active: Option<(View, Projector)>,
    /// For each level that was drawn, which of its meshes may show.
    seen: EntityHashMap<Roles>,
    pub work: Work,
}

impl Occlusion {
    pub(super) fn clear(&mut self) {
        self.active = None;
        (self.work.nodes_tested, self.work.polygons_drawn) = (0, 0);
        if let Some(record) = &mut self.work.record {
            record.clear();
        }
    }

    pub(super) fn draw(&mut self, view: &View, frustum: &ConvexVolume, viewer: &Viewer, occluders: &mut Occluders) {
        let Occluders { levels, surfaces, shapes, roots, movers } = occluders;
        self.buffer.reset(view.grid);

        // Movers first, so that a closed door spares the work on the rooms behind it.
        let distance = |tree: &Bsp, transform: &Affine3A| {
            let bounds = tree.node(tree.root()?).bounds.transformed(transform);
            (frustum.overlap(&bounds) != Overlap::Outside).then(|| bounds.distance_squared(viewer.position))
        };
        let mut trees = Vec::new();
        for (entity, mesh, transform) in movers.iter() {
            if let Some(tree) = shapes.get(mesh.id()).and_then(|shape| shape.tree()) {
                trees.extend(distance(tree, &transform.affine()).map(|distance| (None, distance, entity, tree, transform)));
            }
        }
        for (&entity, level) in &levels.trees {
            if let Ok(transform) = roots.get(entity) {
                let distance = distance(&level.bsp, &transform.affine());
                trees.extend(distance.map(|distance| (Some(level), distance, entity, &*level.bsp, transform)));
            }
        }
        trees.sort_unstable_by_key(|&(level, distance, entity, ..)| (level.is_some(), distance.to_bits(), entity));

        let (mut old_roles, mut mover_roles) = (std::mem::take(&mut self.seen), Roles::default());
        for (level, _, entity, tree, transform) in trees {
            let Some(projector) = view.projector(&transform.affine()) else { continue };
            let recorded = self.work.record.as_ref().map_or(0, Vec::len);
            if let Some(level) = level {
                let mut roles = old_roles.remove(&entity).unwrap_or_default();
                roles.reset(level.source_count());
                let role_of = &mut |source| level.current(source).map_or(Role::default(), |source| surfaces.of(source.entity, viewer).role());
                self.buffer.draw_tree(&projector, tree, &mut roles, role_of, &mut self.work);
                self.seen.insert(entity, roles);
            } else {
                mover_roles.reset(1);
                self.buffer.draw_tree(&projector, tree, &mut mover_roles, &mut |_| surfaces.of(entity, viewer).role(), &mut self.work);
            }
            for quad in self.work.record.iter_mut().flat_map(|record| &mut record[recorded..]) {
                *quad = quad.transformed(&transform.affine(), 0).unwrap_or(*quad);
            }
        }
        self.active = view.projector(&Affine3A::IDENTITY).filter(|_| !self.buffer.is_empty()).map(|world| (*view, world));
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

    /// The same for a box with its own transform.
    #[inline]
    pub fn hides_oriented(&self, center: Vec3A, half_size: Vec3A, transform: &Affine3A) -> bool {
        self.active.as_ref().is_some_and(|(_, world)| !self.buffer.shows_oriented_box(world, center, half_size, transform))
    }

    /// For a mesh in a level's tree: whether none of its polygons may show. That is far tighter
    /// than its box. `None` if only its box can tell.
    #[inline]
    pub fn hides_polygons(&self, entity: Entity, viewer: &Viewer, occluders: &mut Occluders) -> Option<bool> {
        let (level, index, source) = occluders.levels.in_tree(entity)?;
        if self.seen.get(&level)?.was_seen(index) {
            return Some(false);
        }
        (source.shape.is_complete() && occluders.surfaces.of(entity, viewer).sides.is_some()).then_some(true)
    }
}
