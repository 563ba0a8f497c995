//! Follows which meshes are in which level, and decides which of them go into its tree.

use bevy::{
    ecs::entity::{EntityHashMap, EntityHashSet},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    placement::{Found, Painted, Placed, Root, Scene, longest_side},
    reasons::NotOccluding,
    roots::{Level, TreeId},
    shapes::Shapes,
    shortfalls::Tally,
    solids::Solids,
    tree::{LevelTree, MAX_TRIANGLES, Source},
    unrest::Unrest,
    users::Users,
};

/// A mesh that spans this share of its level is no prop, whatever the level's units.
pub(super) const MIN_SHARE_OF_LEVEL: f32 = 1.0 / 50.0;
/// What a small mesh is to its neighbours.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Smallness {
    /// It is large, or has no flat sides, or keeps moving.
    #[default]
    Other,
    Loose,
    Block,
}

#[derive(Clone, Copy)]
pub struct Member {
    entity: Entity,
    pub(super) level: Entity,
    pub tree: TreeId,
    /// Its number in the level's tree, or why it has none.
    pub source: Result<u32, NotOccluding>,
    pub(super) unrest: Unrest,
    pub(super) smallness: Smallness,
    tally: Tally,
}

#[derive(Resource, Default)]
pub struct Levels {
    pub trees: HashMap<TreeId, LevelTree>,
    /// By `StaticLevel` entity.
    pub(super) roots: EntityHashMap<Level>,
    /// By entity index.
    members: Vec<Option<Member>>,
    /// Members whose mesh has not loaded.
    pub(super) loading: EntityHashSet,
    /// Entities that may have changed level, with all below them.
    pub(super) reparented: Vec<Entity>,
    pub(super) changed: Vec<Entity>,
    pub(super) min_occluder_size: f32,
    pub(super) frame: u32,
    /// Small meshes that may have come to touch others.
    pub(super) loose: Vec<Entity>,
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
        self.trees.get(&member.tree)?.current(member.source.ok()?, transforms)
    }

    /// Takes out whatever member has this entity's index.
    fn leave(&mut self, entity: Entity) {
        let Some(member) = self.members.get_mut(entity.index_u32() as usize).and_then(Option::take) else { return };
        if member.source == Err(NotOccluding::Loading) {
            self.loading.remove(&member.entity);
        }
        let mut triangles = None;
        if let (Some(tree), Ok(source)) = (self.trees.get_mut(&member.tree), member.source) {
            triangles = tree.source(source).map(|source| source.shape.triangle_count());
            tree.remove(source);
        }
        if let Some(Level { status, has_changed, .. }) = self.roots.get_mut(&member.level) {
            *has_changed = true;
            status.meshes -= 1;
            status.tree_meshes -= usize::from(triangles.is_some());
            status.triangles -= triangles.unwrap_or(0);
            member.tally.take_from(status, member.entity);
        }
    }

    fn tree_for(&mut self, found: &Found) -> &mut LevelTree {
        let transform = match found.tree {
            TreeId::Own(root) => self.roots[&root].transform,
            TreeId::Shared => GlobalTransform::IDENTITY,
        };
        self.trees.entry(found.tree).or_insert_with(|| LevelTree::new(transform))
    }

    /// If the tree holds the entity as it is now, it brings its figures up to date. If not, it returns `None`.
    fn keep(&mut self, entity: Entity, found: &Found, scene: &Scene, solids: &mut Solids) -> Option<()> {
        let member = *self.member(entity).filter(|member| (member.level, member.tree) == (found.level, found.tree))?;
        let tree = self.trees.get_mut(&found.tree)?;
        let placed = found.placed.as_ref().ok()?;
        let source = tree.source(member.source.ok()?)?;
        let drift = if placed.placement.is_exact && source.placement.is_exact {
            (source.placement.level_from_mesh == placed.placement.level_from_mesh).then_some(placed.drift)
        } else {
            source.drift(&Root::new(&tree.transform), &scene.transforms)
        }?;
        let painted = Some(scene.paint(entity, found.mesh, &placed.shape, solids))
            .filter(|now| now.shape.id() == source.shape.id())?;
        let tally = Tally::new(found.area, painted.solid_share, painted.shortfall);
        tree.drift = tree.drift.max(drift);
        let level = self.roots.get_mut(&found.level)?;
        level.has_changed = true;
        member.tally.take_from(&mut level.status, entity);
        tally.add_to(&mut level.status, entity);
        self.member_mut(entity)?.tally = tally;
        Some(())
    }

    fn join(&mut self, entity: Entity, found: Found, is_block: bool, scene: &Scene, solids: &mut Solids) {
        if self.member(entity).is_some_and(|member| member.source.is_ok() && member.tree == found.tree) {
            self.disturb(entity, false);
        }
        let unrest = self.member(entity).map(|member| member.unrest).unwrap_or_default();
        self.leave(entity);
        let min_occluder_size = self.min_occluder_size;
        let tree = self.tree_for(&found);
        let Found { level, tree: tree_id, mesh, area, placed } = found;
        let (mut smallness, mut tally) = (if is_block { Smallness::Block } else { Smallness::Other }, None);
        let mut paint = |shape| {
            let painted = scene.paint(entity, mesh, shape, solids);
            tally = Some(Tally::new(area, painted.solid_share, painted.shortfall));
            painted
        };
        let source = placed.as_ref().map_err(|&reason| reason).and_then(|placed: &Placed| {
            let level_size = tree.extent.half_size().max_element() * 2.0;
            let is_small =
                longest_side(&placed.shape, &placed.placement.level_from_mesh) < level_size * MIN_SHARE_OF_LEVEL;
            if is_small && placed.world_size < min_occluder_size && !is_block && !placed.is_marked {
                smallness =
                    if placed.shape.is_blocky() && !unrest.is_restless() { Smallness::Loose } else { Smallness::Other };
                return Err(NotOccluding::TooSmall);
            }
            let Painted { shape, solid_share, shortfall } = paint(&placed.shape);
            if placed.is_marked || unrest.is_restless() {
                return Err(NotOccluding::Moving);
            }
            let size = placed.world_size / min_occluder_size;
            let source = tree.add([entity, level], mesh, shape, placed.placement, solid_share > 0.0, size);
            tree.drift = tree.drift.max(placed.drift);
            source.ok_or_else(|| shortfall.filter(|_| solid_share == 0.0).unwrap_or(NotOccluding::LevelTooLarge))
        });

        let tally =
            tally.filter(|_| source != Err(NotOccluding::LevelTooLarge)).unwrap_or(Tally::new(area, 0.0, source.err()));
        let triangles = source.ok().and_then(|source| tree.source(source)).map(|source| source.shape.triangle_count());
        if let Some(Level { status, has_changed, .. }) = self.roots.get_mut(&level) {
            *has_changed = true;
            status.meshes += 1;
            status.tree_meshes += usize::from(triangles.is_some());
            status.triangles += triangles.unwrap_or(0);
            tally.add_to(status, entity);
        }
        self.loading.extend((source == Err(NotOccluding::Loading) && placed.is_err()).then_some(entity));
        self.loose.extend((smallness == Smallness::Loose).then_some(entity));
        let index = entity.index_u32() as usize;
        if self.members.len() <= index {
            self.members.resize(index + 1, None);
        }
        self.members[index] = Some(Member { entity, level, tree: tree_id, source, unrest, smallness, tally });
    }

    /// Every entity whose membership may be out of date, once.
    pub(super) fn take_changed(&mut self, scene: &Scene) -> Vec<Entity> {
        let (mut changed, mut pending) = (std::mem::take(&mut self.changed), std::mem::take(&mut self.reparented));
        if self.roots.is_empty() {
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

    /// `are_blocks` tells that the small ones among them are parts of something large.
    pub(super) fn review(
        &mut self,
        changed: Vec<Entity>,
        are_blocks: bool,
        scene: &Scene,
        shapes: &mut Shapes,
        solids: &mut Solids,
    ) {
        // Sizes are judged last, against the level with all of its new meshes.
        let mut joining = Vec::new();
        for entity in changed {
            let Some(found) = scene.place(entity, &self.roots, shapes) else {
                if self.member(entity).is_some() {
                    self.leave(entity);
                }
                continue;
            };
            self.mesh_users.add(found.mesh, entity);
            if self.keep(entity, &found, scene, solids).is_none() {
                if let Some(placed) = found.placed.as_ref().ok().filter(|placed| !placed.is_marked) {
                    let extent = &mut self.tree_for(&found).extent;
                    *extent = extent.union(placed.shape.bounds.transformed(&placed.placement.level_from_mesh));
                }
                joining.push((entity, found));
            }
        }
        // Under a limit, those that hide most for their triangles get in first.
        let triangles = |found: &Found| found.placed.as_ref().map_or(0, |placed| placed.shape.triangle_count());
        let held: usize = self.trees.values().map(LevelTree::copied_triangles).sum();
        if held + joining.iter().map(|(_, found)| triangles(found)).sum::<usize>() > MAX_TRIANGLES {
            joining.sort_by_cached_key(|(_, found)| (triangles(found) as f32 / found.area).to_bits());
        }
        for (entity, found) in joining {
            self.join(entity, found, are_blocks, scene, solids);
        }
    }
}
