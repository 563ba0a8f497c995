//! Draws occluders into a buffer.

use bevy::{platform::collections::HashMap, prelude::*};

use crate::{
    bsp::Bsp,
    hiz::{
        OcclusionBuffer, OcclusionDrawStats, OcclusionView, Projector, SourceFlags, SourceStates, TraversalMode,
        TreeInView,
    },
    plugin::{
        culling::occluders::{DynamicOccluder, Occluders, PlacedLevel},
        level::{LevelTree, MeshHint, OccluderView, TreeId},
    },
};

#[derive(Clone, Default)]
pub struct DrawnOccluders {
    pub buffer: OcclusionBuffer,
    /// For each level that was drawn, which of its meshes may show.
    pub levels: HashMap<TreeId, DrawnLevel>,
    pub stats: OcclusionDrawStats,
}

#[derive(Clone)]
pub struct DrawnLevel {
    pub projector: Projector,
    pub roles: SourceStates,
}

/// Asks the ECS what each mesh does in one camera's view.
pub struct SourceFlagsFinder<'a> {
    pub blended_occluders: &'a mut Vec<Entity>,
    pub viewer: &'a OccluderView<'a>,
    pub occluders: &'a Occluders<'a, 'a>,
}

impl SourceFlagsFinder<'_> {
    pub fn level_mesh_flags(&mut self, level: &LevelTree, source: u32) -> SourceFlags {
        let Some(source) = level.current_source(source, &self.occluders.transforms) else {
            return SourceFlags::default();
        };
        let mesh = MeshHint { id: source.mesh, bounds: Some(source.bounds) };
        let surface = self.occluders.surfaces.evaluate_with_hint(source.entity, Some(mesh), self.viewer);
        self.blended_occluders.extend(surface.is_blended.then_some(source.entity));
        SourceFlags { is_large_surface: source.is_large_surface, ..surface.role(source.shape.id()) }
    }

    /// `None` if it does not occlude.
    pub fn dynamic_occluder_flags(&mut self, mover: &DynamicOccluder) -> Option<SourceFlags> {
        let surface = self.occluders.surfaces.evaluate(mover.entity, self.viewer);
        let role = Some(surface.role(mover.shape.id())).filter(|role| role.occludes)?;
        self.blended_occluders.extend(surface.is_blended.then_some(mover.entity));
        Some(role)
    }
}

/// What polygons are drawn into.
pub struct OccluderDrawContext<'a> {
    pub buffer: &'a mut OcclusionBuffer,
    pub stats: &'a mut OcclusionDrawStats,
}

impl OccluderDrawContext<'_> {
    pub fn draw_level(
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

    pub fn draw_dynamic_occluder(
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
    pub fn draw(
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
    pub fn has_current_flags(&self, levels: &[PlacedLevel], finder: &mut SourceFlagsFinder) -> bool {
        levels.iter().all(|placed| {
            let Some(viewed) = self.levels.get(&placed.id) else { return true };
            viewed.roles.are_current(|source| finder.level_mesh_flags(placed.level, source))
        })
    }
}
