//! Decides which meshes go into their level's tree.

use bevy::prelude::*;

use super::{
    members::{BlockStatus, LevelMember, Levels, MIN_FRACTION_OF_LEVEL},
    occluding_area::OccludingArea,
    placement::{LocatedMesh, MembershipParams, MeshOpacity, PlacedMesh, longest_side},
    roots::{LevelState, TreeId},
};
use crate::plugin::level::{
    build::{
        placement::RootTransform,
        tree::{LevelTree, MAX_TRIANGLES},
    },
    opacity::solid_parts::SolidPartCache,
    reasons::NotOccluding,
    shapes::ShapeCache,
};

impl Levels {
    /// Takes out whatever member has this entity's index.
    fn remove_member(&mut self, entity: Entity) {
        let Some(member) = self.members.get_mut(entity.index_u32() as usize).and_then(Option::take) else { return };
        if member.source == Err(NotOccluding::Loading) {
            self.loading.remove(&member.entity);
        }
        let mut triangles = None;
        if let (Some(tree), Ok(source)) = (self.trees.get_mut(&member.tree), member.source) {
            triangles = tree.source(source).map(|source| source.shape.triangle_count());
            tree.remove(source);
        }
        if let Some(LevelState { status, has_changed, .. }) = self.roots.get_mut(&member.level) {
            *has_changed = true;
            status.meshes -= 1;
            status.tree_meshes -= usize::from(triangles.is_some());
            status.triangles -= triangles.unwrap_or(0);
            member.area.subtract_from(status, member.entity);
        }
    }

    fn get_or_insert_tree(&mut self, found: &LocatedMesh) -> &mut LevelTree {
        let transform = match found.tree {
            TreeId::Own(root) => self.roots[&root].transform,
            TreeId::Shared => GlobalTransform::IDENTITY,
        };
        self.trees.entry(found.tree).or_insert_with(|| LevelTree::new(transform))
    }

    /// If the tree holds the entity as it is now, it brings its figures up to date. If not, it returns `None`.
    fn try_refresh_member(
        &mut self,
        entity: Entity,
        found: &LocatedMesh,
        scene: &MembershipParams,
        solids: &mut SolidPartCache,
    ) -> Option<()> {
        let member = *self.member(entity).filter(|member| (member.level, member.tree) == (found.level, found.tree))?;
        let tree = self.trees.get_mut(&found.tree)?;
        let placed = found.placed.as_ref().ok()?;
        let source = tree.source(member.source.ok()?)?;
        let drift = if placed.placement.is_exact && source.placement.is_exact {
            (source.placement.level_from_mesh == placed.placement.level_from_mesh).then_some(placed.drift)
        } else {
            source.drift(&RootTransform::new(&tree.transform), &scene.transforms)
        }?;
        let painted = Some(scene.evaluate_opacity(entity, found.mesh, &placed.shape, solids))
            .filter(|now| now.shape.id() == source.shape.id())?;
        let tally = OccludingArea::new(found.world_area, painted.solid_fraction, painted.shortfall);
        tree.max_drift = tree.max_drift.max(drift);
        let level = self.roots.get_mut(&found.level)?;
        level.has_changed = true;
        member.area.subtract_from(&mut level.status, entity);
        tally.add_to(&mut level.status, entity);
        self.member_mut(entity)?.area = tally;
        Some(())
    }

    fn insert_member(
        &mut self,
        entity: Entity,
        found: LocatedMesh,
        is_block: bool,
        scene: &MembershipParams,
        solids: &mut SolidPartCache,
    ) {
        if self.member(entity).is_some_and(|member| member.source.is_ok() && member.tree == found.tree) {
            self.record_motion(entity, false);
        }
        let unrest = self.member(entity).map(|member| member.motion).unwrap_or_default();
        self.remove_member(entity);
        let min_occluder_size = self.min_occluder_size;
        let tree = self.get_or_insert_tree(&found);
        let LocatedMesh { level, tree: tree_id, mesh, world_area: area, placed } = found;
        let (mut smallness, mut tally) = (if is_block { BlockStatus::Block } else { BlockStatus::Ineligible }, None);
        let mut paint = |shape| {
            let painted = scene.evaluate_opacity(entity, mesh, shape, solids);
            tally = Some(OccludingArea::new(area, painted.solid_fraction, painted.shortfall));
            painted
        };
        let source = placed.as_ref().map_err(|&reason| reason).and_then(|placed: &PlacedMesh| {
            let level_size = tree.bounds.half_size().max_element() * 2.0;
            let is_small =
                longest_side(&placed.shape, &placed.placement.level_from_mesh) < level_size * MIN_FRACTION_OF_LEVEL;
            if is_small && placed.world_size < min_occluder_size && !is_block && !placed.has_occluder_marker {
                smallness = if placed.shape.has_large_faces() && !unrest.is_dynamic() {
                    BlockStatus::Candidate
                } else {
                    BlockStatus::Ineligible
                };
                return Err(NotOccluding::TooSmall);
            }
            let MeshOpacity { shape, solid_fraction: solid_share, shortfall } = paint(&placed.shape);
            if placed.has_occluder_marker || unrest.is_dynamic() {
                return Err(NotOccluding::Moving);
            }
            let size = placed.world_size / min_occluder_size;
            let source = tree.add([entity, level], mesh, shape, placed.placement, solid_share > 0.0, size);
            tree.max_drift = tree.max_drift.max(placed.drift);
            source.ok_or_else(|| shortfall.filter(|_| solid_share == 0.0).unwrap_or(NotOccluding::LevelTooLarge))
        });

        let tally = tally.filter(|_| source != Err(NotOccluding::LevelTooLarge)).unwrap_or(OccludingArea::new(
            area,
            0.0,
            source.err(),
        ));
        let triangles = source.ok().and_then(|source| tree.source(source)).map(|source| source.shape.triangle_count());
        if let Some(LevelState { status, has_changed, .. }) = self.roots.get_mut(&level) {
            *has_changed = true;
            status.meshes += 1;
            status.tree_meshes += usize::from(triangles.is_some());
            status.triangles += triangles.unwrap_or(0);
            tally.add_to(status, entity);
        }
        self.loading.extend((source == Err(NotOccluding::Loading) && placed.is_err()).then_some(entity));
        self.block_candidates.extend((smallness == BlockStatus::Candidate).then_some(entity));
        let index = entity.index_u32() as usize;
        if self.members.len() <= index {
            self.members.resize(index + 1, None);
        }
        self.members[index] = Some(LevelMember {
            entity,
            level,
            tree: tree_id,
            source,
            motion: unrest,
            block_status: smallness,
            area: tally,
        });
    }

    /// `are_blocks` tells that the small ones among them are parts of something large.
    pub fn update_members(
        &mut self,
        changed: Vec<Entity>,
        are_blocks: bool,
        scene: &MembershipParams,
        shapes: &mut ShapeCache,
        solids: &mut SolidPartCache,
    ) {
        // Sizes are judged last, against the level with all of its new meshes.
        let mut joining = Vec::new();
        for entity in changed {
            let Some(found) = scene.locate_mesh(entity, &self.roots, shapes) else {
                if self.member(entity).is_some() {
                    self.remove_member(entity);
                }
                continue;
            };
            self.mesh_users.add(found.mesh, entity);
            if self.try_refresh_member(entity, &found, scene, solids).is_none() {
                if let Some(placed) = found.placed.as_ref().ok().filter(|placed| !placed.has_occluder_marker) {
                    let extent = &mut self.get_or_insert_tree(&found).bounds;
                    *extent = extent.union(placed.shape.bounds.transformed(&placed.placement.level_from_mesh));
                }
                joining.push((entity, found));
            }
        }
        // Under a limit, those that hide most for their triangles get in first.
        let triangles = |found: &LocatedMesh| found.placed.as_ref().map_or(0, |placed| placed.shape.triangle_count());
        let held: usize = self.trees.values().map(LevelTree::copied_triangles).sum();
        if held + joining.iter().map(|(_, found)| triangles(found)).sum::<usize>() > MAX_TRIANGLES {
            joining.sort_by_cached_key(|(_, found)| (triangles(found) as f32 / found.world_area).to_bits());
        }
        for (entity, found) in joining {
            self.insert_member(entity, found, are_blocks, scene, solids);
        }
    }
}
