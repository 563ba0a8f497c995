//! Follows which meshes are in which level, and decides which of them go into its tree.

use std::sync::Arc;

use bevy::{
    ecs::entity::{EntityHashMap, EntityHashSet},
    prelude::*,
};

use super::{
    placement::{Placed, Scene, longest_side},
    shapes::Shapes,
    surfaces::NotOccluding,
    tree::{LevelTree, Source},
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
