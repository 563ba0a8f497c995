//! Follows which meshes are in which level, and decides which of them go into its tree.

use std::sync::Arc;

use bevy::{
    ecs::{
        entity::{EntityHashMap, EntityHashSet},
        system::{SystemChangeTick, SystemParam},
    },
    math::Affine3A,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::{collections::HashSet, time::Instant},
    prelude::*,
};

use super::{
    components::{LevelStatus, NeverOccludes, Occluder, StaticLevel},
    shapes::{Shape, Shapes},
    surfaces::NotOccluding,
    tree::{LevelTree, Source},
};
use crate::plugin::{
    changes::{Since, for_each_change},
    names::Names,
    stats::SightlineStats,
};

/// A mesh that spans this share of its level is no prop, whatever the level's units.
const MIN_SHARE_OF_LEVEL: f32 = 1.0 / 50.0;
/// A tree of this many triangles takes several gigabytes.
const MAX_LEVEL_TRIANGLES: usize = 20_000_000;

#[derive(Clone, Copy)]
pub struct Member {
    entity: Entity,
    pub level: Entity,
    /// Its number in the level's tree, or why it has none.
    pub source: Result<u32, NotOccluding>,
}

#[derive(Resource, Default)]
pub struct Levels {
    pub trees: EntityHashMap<LevelTree>,
    /// By entity index.
    members: Vec<Option<Member>>,
    /// Members whose mesh has not loaded.
    loading: EntityHashSet,
    /// Entities that may have changed level, with all below them.
    reparented: Vec<Entity>,
    changed: Vec<Entity>,
    min_occluder_size: f32,
}

pub fn observe_hierarchy(world: &mut World) {
    type Hierarchy = (ChildOf, StaticLevel);
    type Kind = (Mesh3d, Occluder, NeverOccludes, SkinnedMesh, MeshMorphWeights);
    world.add_observer(|event: On<Insert, Hierarchy>, mut levels: ResMut<Levels>| levels.reconsider(event.entity));
    world.add_observer(|event: On<Remove, Hierarchy>, mut levels: ResMut<Levels>| levels.reconsider(event.entity));
    world.add_observer(|event: On<Add, Kind>, mut levels: ResMut<Levels>| levels.reconsider_alone(event.entity));
    world.add_observer(|event: On<Remove, Kind>, mut levels: ResMut<Levels>| levels.reconsider_alone(event.entity));
}

#[derive(SystemParam)]
pub(super) struct Scene<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    roots: Query<'w, 's, &'static GlobalTransform, With<StaticLevel>>,
    ancestry: Query<'w, 's, (Option<&'static Transform>, Option<&'static ChildOf>)>,
    children: Query<'w, 's, &'static Children>,
    names: Names<'w, 's>,
    meshes: Query<
        'w,
        's,
        (
            &'static Mesh3d,
            &'static GlobalTransform,
            Has<Occluder>,
            Has<NeverOccludes>,
            Has<SkinnedMesh>,
            Has<MeshMorphWeights>,
        ),
    >,
}

/// A mesh of a level, before its size is judged.
struct Placed {
    mesh: AssetId<Mesh>,
    shape: Arc<Shape>,
    level_from_mesh: Affine3A,
    world_size: f32,
}

fn longest_side(shape: &Shape, transform: &Affine3A) -> f32 {
    let scale = Vec3A::from([0, 1, 2].map(|axis| transform.matrix3.col(axis).length()));
    (shape.bounds.half_size() * scale).max_element() * 2.0
}

impl Scene<'_, '_> {
    /// The entity's level, and the product of the `Transform`s below it, which moving the level
    /// leaves the same to the last bit.
    fn level_of(&self, mut entity: Entity) -> Option<(Entity, Affine3A)> {
        let mut level_from_mesh = Affine3A::IDENTITY;
        // The count only stops a hierarchy that has a cycle.
        for _ in 0..u16::MAX {
            if self.roots.contains(entity) {
                return Some((entity, level_from_mesh));
            }
            let (transform, parent) = self.ancestry.get(entity).ok()?;
            level_from_mesh = transform.map_or(Affine3A::IDENTITY, Transform::compute_affine) * level_from_mesh;
            entity = parent?.parent();
        }
        None
    }

    fn read<'a>(&self, entity: Entity, mesh: &Mesh3d, shapes: &'a mut Shapes) -> Result<&'a Arc<Shape>, NotOccluding> {
        let shape = shapes.read(mesh.id(), &self.assets, || self.names.describe(entity));
        shape.ok_or(NotOccluding::Loading)?.as_ref().map_err(|_| NotOccluding::UnusableMesh)
    }

    fn place(&self, entity: Entity, shapes: &mut Shapes) -> Option<(Entity, Result<Placed, NotOccluding>)> {
        let (mesh, transform, is_occluder, opted_out, is_skinned, is_morphed) = self.meshes.get(entity).ok()?;
        let (level, level_from_mesh) = self.level_of(entity)?;
        let expected = self.roots.get(level).ok()?.affine() * level_from_mesh;
        let placed = self.read(entity, mesh, shapes).and_then(|shape| {
            if opted_out {
                return Err(NotOccluding::OptedOut);
            }
            let (actual, world_size) = (transform.affine(), longest_side(shape, &transform.affine()));
            let bounds = shape.bounds.transformed(&actual);
            let drift = (shape.bounds.transformed(&expected).center() - bounds.center()).abs().max_element();
            let turned = !expected
                .matrix3
                .abs_diff_eq(actual.matrix3, 1e-5 * world_size / longest_side(shape, &Affine3A::IDENTITY));
            if is_skinned || is_morphed {
                Err(NotOccluding::Deforms)
            } else if !bounds.is_usable() || !shape.bounds.transformed(&level_from_mesh).is_usable() {
                Err(NotOccluding::UnusableMesh)
            } else if is_occluder
                || turned
                || drift > 2e-6 * (bounds.magnitude() + level_from_mesh.translation.length())
            {
                // Without `Occluder`, something has written its `GlobalTransform` directly.
                Err(NotOccluding::Moving)
            } else {
                Ok(Placed { mesh: mesh.id(), shape: shape.clone(), level_from_mesh, world_size })
            }
        });
        Some((level, placed))
    }
}

impl Levels {
    pub(super) fn new(min_occluder_size: f32) -> Self {
        Self { min_occluder_size, ..default() }
    }

    /// Has the entity and all below it placed again in the next update.
    pub fn reconsider(&mut self, entity: Entity) {
        self.reparented.push(entity);
    }

    /// The same, without what is below it.
    pub fn reconsider_alone(&mut self, entity: Entity) {
        self.changed.push(entity);
    }

    #[inline]
    pub fn member(&self, entity: Entity) -> Option<&Member> {
        self.members.get(entity.index_u32() as usize)?.as_ref().filter(|member| member.entity == entity)
    }

    #[inline]
    pub fn prefetch_member(&self, entity: Entity) {
        self.members.get(entity.index_u32() as usize).into_iter().for_each(crate::simd::prefetch);
    }

    /// The entity's level and source, if the tree holds its polygons as they are now.
    #[inline]
    pub fn in_tree(&self, entity: Entity) -> Option<(Entity, u32, &Source)> {
        let member = self.member(entity)?;
        let index = member.source.ok()?;
        Some((member.level, index, self.trees.get(&member.level)?.current(index)?))
    }

    /// Takes out whatever member has this entity's index. Returns whether it was waiting for a build.
    fn leave(&mut self, entity: Entity) -> bool {
        let Some(member) = self.members.get_mut(entity.index_u32() as usize).and_then(Option::take) else {
            return false;
        };
        if member.source == Err(NotOccluding::Loading) {
            self.loading.remove(&member.entity);
        }
        let Some(tree) = self.trees.get_mut(&member.level) else { return false };
        tree.status.meshes -= 1;
        member.source.is_ok_and(|source| tree.remove(source))
    }

    fn is_unchanged(&self, entity: Entity, level: Entity, placed: &Placed) -> bool {
        let member = self.member(entity).filter(|member| member.level == level);
        let source = member.and_then(|member| self.trees.get(&level)?.source(member.source.ok()?));
        source.is_some_and(|source| {
            Arc::ptr_eq(&source.shape, &placed.shape) && source.level_from_mesh == placed.level_from_mesh
        })
    }

    fn join(&mut self, entity: Entity, level: Entity, placed: Result<Placed, NotOccluding>) {
        let restless = self.leave(entity);
        let tree = self.trees.entry(level).or_default();
        tree.status.meshes += 1;
        let source = placed.and_then(|placed| {
            let level_size = tree.extent.half_size().max_element() * 2.0;
            let is_small = longest_side(&placed.shape, &placed.level_from_mesh) < level_size * MIN_SHARE_OF_LEVEL;
            if is_small && placed.world_size < self.min_occluder_size {
                return Err(NotOccluding::TooSmall);
            }
            if tree.status.triangles + placed.shape.triangle_count() > MAX_LEVEL_TRIANGLES {
                warn_once!(
                    "Level {level} has over {MAX_LEVEL_TRIANGLES} triangles. The meshes past that limit do not occlude."
                );
                return Err(NotOccluding::LevelTooLarge);
            }
            Ok(tree.add(entity, placed.mesh, placed.shape, placed.level_from_mesh, restless))
        });
        if source == Err(NotOccluding::Loading) {
            self.loading.insert(entity);
        }
        let index = entity.index_u32() as usize;
        if self.members.len() <= index {
            self.members.resize(index + 1, None);
        }
        self.members[index] = Some(Member { entity, level, source });
    }

    /// Every entity whose membership may be out of date, once.
    fn take_changed(&mut self, scene: &Scene) -> Vec<Entity> {
        let (mut changed, mut pending) = (std::mem::take(&mut self.changed), std::mem::take(&mut self.reparented));
        if self.trees.is_empty() {
            return Vec::new();
        }
        let mut visited = EntityHashSet::new();
        while let Some(entity) = pending.pop() {
            changed.push(entity);
            if let Ok(children) = scene.children.get(entity)
                && visited.insert(entity)
            {
                pending.extend_from_slice(children);
            }
        }
        changed.sort_unstable_by_key(|entity| (entity.index_u32(), entity.to_bits()));
        changed.dedup();
        changed
    }

    fn review(&mut self, changed: Vec<Entity>, scene: &Scene, shapes: &mut Shapes) {
        // Sizes are judged last, against the level with all of its new meshes.
        let mut joining = Vec::new();
        for entity in changed {
            match scene.place(entity, shapes) {
                Some((level, Ok(placed))) if self.is_unchanged(entity, level, &placed) => {}
                Some((level, placed)) => {
                    if let Ok(placed) = &placed {
                        let extent = &mut self.trees.entry(level).or_default().extent;
                        *extent = extent.union(placed.shape.bounds.transformed(&placed.level_from_mesh));
                    }
                    joining.push((entity, level, placed));
                }
                None if self.member(entity).is_some() => _ = self.leave(entity),
                None => {}
            }
        }
        for (entity, level, placed) in joining {
            self.join(entity, level, placed);
        }
    }
}

pub(super) fn update_levels(
    mut levels: ResMut<Levels>,
    mut shapes: ResMut<Shapes>,
    mut stats: ResMut<SightlineStats>,
    mut mesh_events: MessageReader<AssetEvent<Mesh>>,
    mut statuses: Query<(Entity, &mut LevelStatus), With<StaticLevel>>,
    scene: Scene,
    ticks: SystemChangeTick,
    placements: Query<(Entity, Ref<Mesh3d>, Ref<GlobalTransform>), Or<(With<ChildOf>, With<StaticLevel>)>>,
    occluders: Query<(Entity, &Mesh3d), With<Occluder>>,
) {
    let start = Instant::now();
    let levels = &mut *levels;
    for (level, _) in &statuses {
        // Meshes that move against their root stay where they are in the world, and look unchanged.
        let (tree, place) = (levels.trees.entry(level).or_default(), scene.roots.get(level).ok().copied());
        if std::mem::replace(&mut tree.root_transform, place) != place {
            tree.revise();
            levels.reparented.push(level);
        }
    }

    if !mesh_events.is_empty() {
        let edited: HashSet<_> = mesh_events.read().filter_map(|event| shapes.forget(event)).collect();
        if !edited.is_empty() {
            levels.changed.extend(placements.iter().filter(|row| edited.contains(&row.1.id())).map(|row| row.0));
        }
        levels.changed.extend(&levels.loading);
    }
    if !levels.trees.is_empty() {
        for_each_change(&placements, Since::last_run(&ticks), |change| {
            if levels.member(change.entity).is_some() {
                levels.changed.push(change.entity);
            }
        });
    }
    let changed = levels.take_changed(&scene);
    levels.review(changed, &scene, &mut shapes);
    levels.trees.retain(|&level, tree| tree.status.meshes > 0 || statuses.contains(level));

    for (entity, mesh) in &occluders {
        // An edited mesh is read again here, so it never occludes as it was.
        _ = scene.read(entity, mesh, &mut shapes).map(Shape::tree);
    }
    let loading: EntityHashSet =
        levels.loading.iter().filter_map(|&entity| Some(levels.member(entity)?.level)).collect();
    for (level, mut status) in &mut statuses {
        if let Some(tree) = levels.trees.get_mut(&level) {
            let scale = scene.roots.get(level).map_or(1.0, |root| root.scale().abs().max_element());
            let prop_size = (levels.min_occluder_size / scale)
                .min(tree.extent.half_size().max_element() * 2.0 * MIN_SHARE_OF_LEVEL);
            tree.status.ready = tree.advance(prop_size) && tree.status.meshes > 0 && !loading.contains(&level);
            status.set_if_neq(tree.status.clone());
        }
    }
    stats.level_time = start.elapsed();
}
