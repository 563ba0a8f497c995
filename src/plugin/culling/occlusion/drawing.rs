//! Draws the trees of levels and dynamic occluders into an occlusion buffer.
//!
//! A *source* is a mesh that a tree's polygons came from. Its [`SourceFlags`] say how the camera draws it, and are read
//! from the ECS when a walk of the tree first meets one of its polygons.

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

/// An occlusion buffer, and what was learnt while drawing it.
#[derive(Clone, Default)]
pub struct DrawnOccluders {
    pub buffer: OcclusionBuffer,
    pub levels: HashMap<TreeId, DrawnLevel>,
    pub stats: OcclusionDrawStats,
}

/// A level as one camera has drawn it.
#[derive(Clone)]
pub struct DrawnLevel {
    projector: Projector,
    /// The flags of each mesh that was met, and whether one of its polygons may show.
    pub source_states: SourceStates,
}

/// A dynamic occluder that occludes in one camera's view.
pub struct FlaggedOccluder<'a> {
    pub occluder: DynamicOccluder<'a>,
    pub flags: SourceFlags,
}

impl DrawnOccluders {
    /// Clears the buffer, and draws the dynamic occluders and the levels' structure.
    pub fn draw(
        &mut self,
        view: &OcclusionView,
        dynamic_occluders: &[FlaggedOccluder],
        levels: &[PlacedLevel],
        finder: &mut SourceFlagsFinder,
    ) {
        self.buffer.reset(view.grid);
        let mut context = OccluderDrawContext { buffer: &mut self.buffer, stats: &mut self.stats };

        // Dynamic occluders go first, so that a closed door spares the work on the rooms behind it.
        for FlaggedOccluder { occluder, flags } in dynamic_occluders {
            context.draw_dynamic_occluder(view, occluder, *flags, TraversalMode::DrawAndTest);
        }

        let mut previous_levels = std::mem::take(&mut self.levels);
        for &PlacedLevel { id, level, transform } in levels {
            // A level that cannot be projected occludes nothing, and its meshes are tested by their boxes.
            let Some(projector) = view.projector(&transform.affine()) else { continue };
            // Only the memory of the previous states is used again.
            let mut source_states = previous_levels.remove(&id).map(|drawn| drawn.source_states).unwrap_or_default();
            source_states.reset(level.source_count());

            // The detail is not drawn yet, but a mesh may show by its small polygons alone.
            let mut drawn = DrawnLevel { projector, source_states };
            context.draw_level(level, &mut drawn, &level.bsp.structure, TraversalMode::DrawAndTest, finder);
            context.draw_level(level, &mut drawn, &level.bsp.detail, TraversalMode::TestOnly, finder);
            self.levels.insert(id, drawn);
        }
    }

    /// Whether each mesh that was met while drawing would be drawn in the same way in this frame.
    pub fn has_current_flags(&self, levels: &[PlacedLevel], finder: &mut SourceFlagsFinder) -> bool {
        levels.iter().all(|placed| {
            // A level that was not drawn has put nothing into the buffer.
            let Some(drawn) = self.levels.get(&placed.id) else { return true };
            drawn.source_states.are_current(|source| finder.level_mesh_flags(placed.level, source))
        })
    }
}

/// Asks the ECS how one camera draws each mesh, and notes the blended ones.
pub struct SourceFlagsFinder<'a> {
    pub blended_occluders: &'a mut Vec<Entity>,
    pub viewer: &'a OccluderView<'a>,
    pub occluders: &'a Occluders<'a, 'a>,
}

impl SourceFlagsFinder<'_> {
    fn level_mesh_flags(&mut self, level: &LevelTree, source: u32) -> SourceFlags {
        // The polygons of a mesh that has changed since the tree was built are not drawn.
        let Some(source) = level.current_source(source, &self.occluders.transforms) else {
            return SourceFlags::default();
        };
        let hint = MeshHint { id: source.mesh, bounds: Some(source.bounds) };
        let surface = self.occluders.surfaces.evaluate_with_hint(source.entity, Some(hint), self.viewer);
        if surface.is_blended {
            self.blended_occluders.push(source.entity);
        }
        SourceFlags { is_large_surface: source.is_large_surface, ..surface.role(source.shape.id()) }
    }

    /// `None` if the mesh does not occlude in this view.
    pub fn dynamic_occluder_flags(&mut self, occluder: &DynamicOccluder) -> Option<SourceFlags> {
        let surface = self.occluders.surfaces.evaluate(occluder.entity, self.viewer);
        let flags = surface.role(occluder.shape.id());
        if !flags.occludes {
            return None;
        }
        if surface.is_blended {
            self.blended_occluders.push(occluder.entity);
        }
        Some(flags)
    }
}

/// The buffer that polygons are drawn into, and the count of the work.
pub struct OccluderDrawContext<'a> {
    pub buffer: &'a mut OcclusionBuffer,
    pub stats: &'a mut OcclusionDrawStats,
}

impl OccluderDrawContext<'_> {
    /// Walks `tree`, which is the level's structure or its detail.
    pub fn draw_level(
        &mut self,
        level: &LevelTree,
        drawn: &mut DrawnLevel,
        tree: &Bsp,
        mode: TraversalMode,
        finder: &mut SourceFlagsFinder,
    ) {
        let tree_in_view = TreeInView {
            tree,
            projector: &drawn.projector,
            source_states: &mut drawn.source_states,
            source_flags: &mut |source| finder.level_mesh_flags(level, source),
            has_large_surfaces: level.large_surface_count > 0,
        };
        self.buffer.draw_tree(tree_in_view, mode, self.stats);
    }

    /// Walks the tree of a mesh, which is that tree's only source.
    pub fn draw_dynamic_occluder(
        &mut self,
        view: &OcclusionView,
        occluder: &DynamicOccluder,
        flags: SourceFlags,
        mode: TraversalMode,
    ) {
        let Some(projector) = view.projector(&occluder.transform.affine()) else { return };
        let mut source_states = SourceStates::default();
        source_states.reset(1);

        let tree_in_view = TreeInView {
            tree: occluder.tree,
            projector: &projector,
            source_states: &mut source_states,
            source_flags: &mut |_| flags,
            has_large_surfaces: false,
        };
        self.buffer.draw_tree(tree_in_view, mode, self.stats);
    }
}
