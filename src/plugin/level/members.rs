//! Follows which meshes are in which level, and decides which of them go into its tree.

use std::sync::Arc;

use bevy::{
    ecs::entity::{EntityHashMap, EntityHashSet},
    prelude::*,
};

use super::{
    placement::{Found, Placed, Root, Scene, longest_side},
    reasons::NotOccluding,
    shapes::Shapes,
    tree::{LevelTree, Source},
    unrest::Unrest,
    users::Users,
};

/// A mesh that spans this share of its level is no prop, whatever the level's units.
pub(super) const MIN_SHARE_OF_LEVEL: f32 = 1.0 / 50.0;
/// A tree of this many triangles takes several gigabytes.
const MAX_LEVEL_TRIANGLES: usize = 20_000_000;

#[derive(Clone, Copy)]
pub struct Member {
    entity: Entity,
    pub level: Entity,
    /// Its number in the level's tree, or why it has none.
    pub source: Result<u32, NotOccluding>,
    pub(super) unrest: Unrest,
}

#[derive(Resource, Default)]
pub struct Levels {
    pub trees: EntityHashMap<LevelTree>,
    /// By entity index.
    members: Vec<Option<Member>>,
    /// Members whose mesh has not loaded.
    pub(super) loading: EntityHashSet,
    /// Entities that may have changed level, with all below them.
    pub(super) reparented: Vec<Entity>,
    pub(super) changed: Vec<Entity>,
    pub(super) min_occluder_size: f32,
    pub(super) frame: u32,
    pub(super) mesh_users: Users<Mesh>,
    /// It may hold some that have gone or come to rest since the latest update.
    pub(super) restless: Vec<Entity>,
    /// The restless members that hide things as an `Occluder` does.
    pub movers: Vec<Entity>,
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
    pub(super) fn member_mut(&mut self, entity: Entity) -> Option<&mut Member> {
        self.members.get_mut(entity.index_u32() as usize)?.as_mut().filter(|member| member.entity == entity)
    }

    /// Notes that a member has moved, or that its vertices have changed.
    #[inline]
    pub(super) fn disturb(&mut self, entity: Entity, is_reshaped: bool) {
        let frame = self.frame;
        if self.member_mut(entity).is_some_and(|member| member.unrest.note(frame, is_reshaped)) {
            self.restless.push(entity);
        }
    }

    #[inline]
    pub fn prefetch_member(&self, entity: Entity) {
        self.members.get(entity.index_u32() as usize).into_iter().for_each(crate::simd::prefetch);
    }

    /// The entity's source, if its level's tree holds its polygons as they are now.
    #[inline]
    pub fn in_tree(&self, entity: Entity, transforms: &Query<&GlobalTransform>) -> Option<&Source> {
        let member = self.member(entity)?;
        self.trees.get(&member.level)?.current(member.source.ok()?, transforms)
    }

    /// Takes out whatever member has this entity's index.
    fn leave(&mut self, entity: Entity) {
        let Some(member) = self.members.get_mut(entity.index_u32() as usize).and_then(Option::take) else { return };
        if member.source == Err(NotOccluding::Loading) {
            self.loading.remove(&member.entity);
        }
        if let Some(tree) = self.trees.get_mut(&member.level) {
            tree.status.meshes -= 1;
            member.source.into_iter().for_each(|source| tree.remove(source));
        }
    }

    /// If the tree holds the entity as it is now, how far it has drifted.
    fn drift_in_tree(&self, entity: Entity, level: Entity, placed: &Placed, scene: &Scene) -> Option<f32> {
        let member = self.member(entity).filter(|member| member.level == level)?;
        let source = self.trees.get(&level)?.source(member.source.ok()?)?;
        if !Arc::ptr_eq(&source.shape, &placed.shape) {
            None
        } else if placed.placement.is_exact && source.placement.is_exact {
            (source.placement.level_from_mesh == placed.placement.level_from_mesh).then_some(placed.drift)
        } else {
            let root = Root::new(scene.roots.get(level).ok()?);
            source.drift(&root, &scene.transforms)
        }
    }

    fn join(&mut self, entity: Entity, level: Entity, placed: Result<Placed, NotOccluding>) {
        if self.member(entity).is_some_and(|member| member.source.is_ok()) {
            self.disturb(entity, false);
        }
        let unrest = self.member(entity).map(|member| member.unrest).unwrap_or_default();
        self.leave(entity);
        let tree = self.trees.entry(level).or_default();
        tree.status.meshes += 1;
        let source = placed.and_then(|placed| {
            let level_size = tree.extent.half_size().max_element() * 2.0;
            let is_small =
                longest_side(&placed.shape, &placed.placement.level_from_mesh) < level_size * MIN_SHARE_OF_LEVEL;
            if is_small && placed.world_size < self.min_occluder_size {
                return Err(NotOccluding::TooSmall);
            }
            if unrest.is_restless() {
                return Err(NotOccluding::Moving);
            }
            if tree.status.triangles + placed.shape.triangle_count() > MAX_LEVEL_TRIANGLES {
                warn_once!(
                    "Level {level} has over {MAX_LEVEL_TRIANGLES} triangles. The meshes past that limit do not occlude."
                );
                return Err(NotOccluding::LevelTooLarge);
            }
            tree.drift = tree.drift.max(placed.drift);
            Ok(tree.add(entity, placed.shape, placed.placement))
        });
        if source == Err(NotOccluding::Loading) {
            self.loading.insert(entity);
        }
        let index = entity.index_u32() as usize;
        if self.members.len() <= index {
            self.members.resize(index + 1, None);
        }
        self.members[index] = Some(Member { entity, level, source, unrest });
    }

    /// Every entity whose membership may be out of date, once.
    pub(super) fn take_changed(&mut self, scene: &Scene) -> Vec<Entity> {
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

    pub(super) fn review(&mut self, changed: Vec<Entity>, scene: &Scene, shapes: &mut Shapes) {
        // Sizes are judged last, against the level with all of its new meshes.
        let mut joining = Vec::new();
        for entity in changed {
            let Some(Found { level, mesh, placed }) = scene.place(entity, shapes) else {
                if self.member(entity).is_some() {
                    self.leave(entity);
                }
                continue;
            };
            self.mesh_users.add(mesh, entity);
            if let Ok(placed) = &placed {
                let drift = self.drift_in_tree(entity, level, placed, scene);
                let tree = self.trees.entry(level).or_default();
                if let Some(drift) = drift {
                    tree.drift = tree.drift.max(drift);
                    continue;
                }
                tree.extent = tree.extent.union(placed.shape.bounds.transformed(&placed.placement.level_from_mesh));
            }
            joining.push((entity, level, placed));
        }
        for (entity, level, placed) in joining {
            self.join(entity, level, placed);
        }
    }
}
