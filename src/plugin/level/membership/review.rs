//! Reviews the dirty members: decides which go into their level's tree, and keeps each level's figures.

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
        source::SourceCandidate,
        tree::{LevelTree, MAX_TRIANGLES},
    },
    opacity::solid_parts::SolidPartCache,
    reasons::NotOccluding,
    shapes::ShapeCache,
};

/// A mesh that needs a new record, because it is new to its level or has changed.
struct JoiningMesh {
    entity: Entity,
    located: LocatedMesh,
}

impl JoiningMesh {
    fn triangle_count(&self) -> usize {
        self.located.placed.as_ref().map_or(0, |placed| placed.shape.triangle_count())
    }
}

/// What becomes of a joining mesh.
struct Admission {
    /// The index of its source, or why it has none.
    source: Result<u32, NotOccluding>,
    area: OccludingArea,
}

impl Admission {
    /// The mesh stays out of the tree, and none of it occludes.
    fn refused(located: &LocatedMesh, reason: NotOccluding) -> Self {
        Self { source: Err(reason), area: OccludingArea::new(located.world_area, 0.0, Some(reason)) }
    }
}

impl Levels {
    /// Reviews these entities. `are_blocks` tells that the small ones among them are parts of something large.
    pub fn update_members(
        &mut self,
        entities: Vec<Entity>,
        are_blocks: bool,
        scene: &MembershipParams,
        shapes: &mut ShapeCache,
        solid_parts: &mut SolidPartCache,
    ) {
        let mut joining = Vec::new();
        for entity in entities {
            let Some(located) = scene.locate_mesh(entity, &self.roots, shapes) else {
                // A newer entity may have this one's index, and must keep its member.
                if self.member(entity).is_some() {
                    self.remove_member(entity);
                }
                continue;
            };

            // An edit takes all of its mesh's users out of the table, so each review puts its entity back.
            self.mesh_users.add(located.mesh, entity);
            if self.try_refresh_member(entity, &located, scene, solid_parts).is_none() {
                self.grow_tree_bounds(&located);
                joining.push(JoiningMesh { entity, located });
            }
        }

        // Sizes are judged last, against the level with all of its new meshes.
        self.prioritize_if_over_limit(&mut joining);
        for mesh in joining {
            self.insert_member(mesh, are_blocks, scene, solid_parts);
        }
    }

    /// If the tree holds the entity as it is now, brings its figures up to date. Otherwise it returns `None`.
    fn try_refresh_member(
        &mut self,
        entity: Entity,
        located: &LocatedMesh,
        scene: &MembershipParams,
        solid_parts: &mut SolidPartCache,
    ) -> Option<()> {
        // It must have a source, in the same level and tree.
        let member = *self.member(entity)?;
        if member.level != located.level || member.tree != located.tree {
            return None;
        }
        let tree = self.trees.get_mut(&located.tree)?;
        let placed = located.placed.as_ref().ok()?;
        let source = tree.source(member.source.ok()?)?;

        // It must be in the same place. Between exact placements, any difference is a move.
        // Otherwise the old placement stands for as long as Bevy draws the mesh there, but for rounding.
        let drift = if placed.placement.is_exact && source.placement.is_exact {
            let is_in_place = source.placement.level_from_mesh == placed.placement.level_from_mesh;
            is_in_place.then_some(placed.drift)?
        } else {
            source.drift(&RootTransform::new(&tree.transform), &scene.transforms)?
        };

        // It must bring the same triangles.
        let opacity = scene.evaluate_opacity(entity, located.mesh, &placed.shape, solid_parts);
        if opacity.shape.id() != source.shape.id() {
            return None;
        }

        // The source stays, so no build is needed. Its area or its material may have changed all the same.
        tree.max_drift = tree.max_drift.max(drift);
        let area = OccludingArea::new(located.world_area, opacity.solid_fraction, opacity.shortfall);
        let level = self.roots.get_mut(&located.level)?;
        level.has_changed = true;
        member.area.subtract_from(&mut level.status, entity);
        area.add_to(&mut level.status, entity);
        self.member_mut(entity)?.area = area;
        Some(())
    }

    /// Makes a tree's bounds hold a mesh, unless that is an `Occluder`, which may go anywhere.
    fn grow_tree_bounds(&mut self, located: &LocatedMesh) {
        if let Ok(placed) = &located.placed
            && !placed.has_occluder_marker
        {
            let tree = self.get_or_insert_tree(located);
            tree.bounds = tree.bounds.union(placed.shape.bounds.transformed(&placed.placement.level_from_mesh));
        }
    }

    /// If not all of the meshes fit under the limit of triangles, puts first those that hide most for theirs.
    fn prioritize_if_over_limit(&self, joining: &mut [JoiningMesh]) {
        let held_triangles: usize = self.trees.values().map(LevelTree::copied_triangles).sum();
        let joining_triangles: usize = joining.iter().map(JoiningMesh::triangle_count).sum();
        if held_triangles + joining_triangles > MAX_TRIANGLES {
            // The bits of positive floats are in the order of their values.
            joining.sort_by_cached_key(|mesh| (mesh.triangle_count() as f32 / mesh.located.world_area).to_bits());
        }
    }

    /// Gives a mesh a new record in place of any that it had, and a source if it deserves one.
    fn insert_member(
        &mut self,
        JoiningMesh { entity, located }: JoiningMesh,
        is_block: bool,
        scene: &MembershipParams,
        solid_parts: &mut SolidPartCache,
    ) {
        // Losing a source within one tree counts as a change. The history of changes outlives the record.
        if self.member(entity).is_some_and(|member| member.source.is_ok() && member.tree == located.tree) {
            self.record_motion(entity, false);
        }
        let motion = self.member(entity).map(|member| member.motion).unwrap_or_default();
        self.remove_member(entity);

        let min_occluder_size = self.min_occluder_size;
        let tree = self.get_or_insert_tree(&located);
        let mut block_status = if is_block { BlockStatus::Block } else { BlockStatus::Ineligible };
        // Size is judged before the material, so no solid part is worked out for a prop.
        let Admission { source, area } = match &located.placed {
            Err(reason) => Admission::refused(&located, *reason),
            Ok(placed) if !is_block && is_prop(placed, tree, min_occluder_size) => {
                // `find_blocks` has it reviewed again, as a block, if it turns out to be part of something large.
                if placed.shape.has_large_faces() && !motion.is_dynamic() {
                    block_status = BlockStatus::Candidate;
                }
                Admission::refused(&located, NotOccluding::TooSmall)
            }
            Ok(placed) => {
                let opacity = scene.evaluate_opacity(entity, located.mesh, &placed.shape, solid_parts);
                if placed.has_occluder_marker || motion.is_dynamic() {
                    // It occludes from outside the tree, so its area counts.
                    let area = OccludingArea::new(located.world_area, opacity.solid_fraction, opacity.shortfall);
                    Admission { source: Err(NotOccluding::Moving), area }
                } else {
                    offer_to_tree(tree, entity, &located, placed, opacity, min_occluder_size)
                }
            }
        };

        let source_triangles = source_triangles(tree, source);
        let LocatedMesh { level, tree, placed, .. } = located;
        let member = LevelMember { entity, level, tree, source, motion, block_status, area };
        if let Some(level) = self.roots.get_mut(&level) {
            level.add_member(&member, source_triangles);
        }
        // Only a missing mesh is waited for here. A missing material is watched by the `SolidPartCache`.
        if matches!(placed, Err(NotOccluding::Loading)) {
            self.loading.insert(entity);
        }
        if block_status == BlockStatus::Candidate {
            self.block_candidates.push(entity);
        }
        self.store_member(member);
    }

    fn store_member(&mut self, member: LevelMember) {
        let index = member.entity.index_u32() as usize;
        if self.members.len() <= index {
            self.members.resize(index + 1, None);
        }
        debug_assert!(self.members[index].is_none(), "the member that had this index has been removed");
        self.members[index] = Some(member);
    }

    /// Takes out whatever member has this entity's index, with its source.
    fn remove_member(&mut self, entity: Entity) {
        let Some(member) = self.members.get_mut(entity.index_u32() as usize).and_then(Option::take) else { return };
        if member.source == Err(NotOccluding::Loading) {
            self.loading.remove(&member.entity);
        }

        // The triangles are counted before the tree gives up the source.
        let mut triangles = None;
        if let Some(tree) = self.trees.get_mut(&member.tree)
            && let Ok(index) = member.source
        {
            triangles = source_triangles(tree, member.source);
            tree.remove(index);
        }
        if let Some(level) = self.roots.get_mut(&member.level) {
            level.remove_member(&member, triangles);
        }
    }

    fn get_or_insert_tree(&mut self, located: &LocatedMesh) -> &mut LevelTree {
        let transform = match located.tree {
            TreeId::Own(root) => self.roots[&root].transform,
            TreeId::Shared => GlobalTransform::IDENTITY,
        };
        self.trees.entry(located.tree).or_insert_with(|| LevelTree::new(transform))
    }
}

impl LevelState {
    /// Counts a member in the level's figures. `source_triangles` is `None` if it has no source.
    fn add_member(&mut self, member: &LevelMember, source_triangles: Option<usize>) {
        self.has_changed = true;
        self.status.meshes += 1;
        if let Some(triangles) = source_triangles {
            self.status.tree_meshes += 1;
            self.status.triangles += triangles;
        }
        member.area.add_to(&mut self.status, member.entity);
    }

    /// Undoes [`add_member`](Self::add_member).
    fn remove_member(&mut self, member: &LevelMember, source_triangles: Option<usize>) {
        self.has_changed = true;
        self.status.meshes -= 1;
        if let Some(triangles) = source_triangles {
            self.status.tree_meshes -= 1;
            self.status.triangles -= triangles;
        }
        member.area.subtract_from(&mut self.status, member.entity);
    }
}

/// The number of triangles of a member's source, if it has one.
fn source_triangles(tree: &LevelTree, source: Result<u32, NotOccluding>) -> Option<usize> {
    Some(tree.source(source.ok()?)?.shape.triangle_count())
}

/// Whether a mesh is small both for its level and in the world. An `Occluder` is never a prop.
fn is_prop(placed: &PlacedMesh, tree: &LevelTree, min_occluder_size: f32) -> bool {
    let size_in_level = longest_side(&placed.shape, &placed.placement.level_from_mesh);
    size_in_level < tree.size() * MIN_FRACTION_OF_LEVEL
        && placed.world_size < min_occluder_size
        && !placed.has_occluder_marker
}

/// Makes a mesh a source of the tree, if that has room for it.
fn offer_to_tree(
    tree: &mut LevelTree,
    entity: Entity,
    located: &LocatedMesh,
    placed: &PlacedMesh,
    opacity: MeshOpacity,
    min_occluder_size: f32,
) -> Admission {
    let MeshOpacity { shape, solid_fraction, shortfall } = opacity;
    let index = tree.add(SourceCandidate {
        entity,
        level: located.level,
        mesh: located.mesh,
        shape,
        placement: placed.placement,
        occludes: solid_fraction > 0.0,
        relative_size: placed.world_size / min_occluder_size,
    });
    // Culling allows for this much error in the position of every polygon of the tree.
    tree.max_drift = tree.max_drift.max(placed.drift);

    let area = OccludingArea::new(located.world_area, solid_fraction, shortfall);
    match (index, shortfall) {
        (Some(index), _) => Admission { source: Ok(index), area },
        // It would not have occluded in any case, so the tree's limits are not to blame.
        (None, Some(reason)) if solid_fraction == 0.0 => Admission { source: Err(reason), area },
        (None, _) => Admission::refused(located, NotOccluding::LevelTooLarge),
    }
}
