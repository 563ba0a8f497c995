//! Whether a mesh hides things from a camera. It is read from the ECS when a polygon of the mesh is
//! first met in a frame, so it is never out of date and costs nothing for hidden meshes.

mod checks;
mod used;
mod view;

use std::sync::Arc;

use bevy::{
    camera::{
        primitives::Aabb,
        visibility::{NoFrustumCulling, RenderLayers, VisibilityRange, VisibleEntityRanges},
    },
    ecs::{archetype::Archetype, query::QueryData, system::SystemParam},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
};
pub use used::{UsedOccluder, UsedOccluders};
pub use view::OccluderView;

use super::{
    components::{NeverOccludes, Occluder},
    diagnostics::blocked::{BlockedOccluders, BlockedReason},
    opacity::solid_parts::{SolidPartCache, Solidity},
    reasons::NotOccluding,
    shapes::{OccluderShape, ShapeCache, ShapeId},
};
use crate::{
    geometry::Bounds,
    hiz::SourceFlags,
    plugin::{
        assets::replaced_textures::ReplacedTextures,
        index::EntityIndex,
        materials::{custom_types::CustomMaterialTypes, declared_solid::SolidDeclarations, raster_state::DrawnFaces},
        warmup::{MeshFingerprints, NotReadyReason, PipelineWarmup, software_states::SoftwareRasterStates},
    },
};

/// What a mesh is to a camera.
#[derive(Clone, Copy)]
pub struct OccluderSurface {
    /// Whether fronts and backs are drawn. `None` if its triangles do not tell what is drawn.
    pub drawn_faces: Option<DrawnFaces>,
    pub occludes: Result<(), NotOccluding>,
    /// The part of it that occludes, unless all does.
    solid_part: Option<ShapeId>,
    /// It occludes, and is blended.
    pub is_blended: bool,
}

impl OccluderSurface {
    const fn unknown(reason: NotOccluding) -> Self {
        Self { drawn_faces: None, occludes: Err(reason), solid_part: None, is_blended: false }
    }

    /// For polygons of this shape: its mesh's, or a part of that.
    pub fn role(self, shape: ShapeId) -> SourceFlags {
        let [draws_fronts, draws_backs] = self.drawn_faces.unwrap_or_default();
        let occludes = self.occludes.is_ok() && self.solid_part.is_none_or(|part| part == shape);
        SourceFlags {
            draws_front_faces: draws_fronts,
            draws_back_faces: draws_backs,
            occludes,
            is_large_surface: false,
        }
    }
}

#[derive(QueryData)]
struct OccluderData {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    transform: &'static GlobalTransform,
    aabb: Option<&'static Aabb>,
    archetype: &'static Archetype,
    range: Option<&'static VisibilityRange>,
    no_frustum_culling: Has<NoFrustumCulling>,
    has_occluder_marker: Has<Occluder>,
    never_occludes: Has<NeverOccludes>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// What is otherwise a cache miss away from an entity.
#[derive(Clone, Copy)]
pub struct MeshHint {
    pub id: AssetId<Mesh>,
    pub bounds: Option<Bounds>,
}

#[derive(SystemParam)]
pub struct OccluderSurfaces<'w, 's> {
    occluders: Query<'w, 's, OccluderData>,
    archetypes: Query<'w, 's, (&'static Archetype, Has<MeshMaterial3d<StandardMaterial>>)>,
    ticks: Query<
        'w,
        's,
        (
            &'static Archetype,
            Ref<'static, Mesh3d>,
            Ref<'static, GlobalTransform>,
            Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
        ),
    >,
    visible_ranges: Option<Res<'w, VisibleEntityRanges>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    images: Option<Res<'w, Assets<Image>>>,
    shapes: Res<'w, ShapeCache>,
    solid_parts: Res<'w, SolidPartCache>,
    material_types: Res<'w, CustomMaterialTypes>,
    declared_solid: Res<'w, SolidDeclarations>,
    mesh_keys: MeshFingerprints<'w, 's>,
    warmup: Res<'w, PipelineWarmup>,
    replaced_textures: Res<'w, ReplacedTextures>,
    software_states: Res<'w, SoftwareRasterStates>,
    index: Res<'w, EntityIndex>,
    used_occluders: Res<'w, UsedOccluders>,
    blocked: Res<'w, BlockedOccluders>,
}

impl OccluderSurfaces<'_, '_> {
    pub fn evaluate(&self, entity: Entity, viewer: &OccluderView) -> OccluderSurface {
        self.evaluate_with_hint(entity, None, viewer)
    }

    /// It is quicker if the entity's mesh is at hand.
    pub fn evaluate_with_hint(&self, entity: Entity, mesh: Option<MeshHint>, viewer: &OccluderView) -> OccluderSurface {
        let is_drawn = |wall: &OccluderDataItem| {
            wall.visibility.get() && viewer.layers.intersects(wall.layers.unwrap_or_default())
        };
        let Some(wall) = self.occluders.get(entity).ok().filter(is_drawn) else {
            return OccluderSurface::unknown(NotOccluding::NotDrawn);
        };
        if wall.is_skinned || wall.is_morphed {
            return self.reject(BlockedReason::Mesh(NotOccluding::Deforms), &wall, viewer);
        }
        let mesh = mesh.unwrap_or_else(|| MeshHint { id: wall.mesh.id(), bounds: None });
        let surface = match (self.material_types.count_in(wall.archetype), self.declared_solid.get(entity)) {
            (0, _) => self.evaluate_standard(&wall, mesh, viewer),
            (1, Some(vouch)) => self.evaluate_custom(&wall, mesh, vouch, viewer),
            _ => Err(BlockedReason::Mesh(NotOccluding::UnknownMaterial)),
        };
        surface.unwrap_or_else(|blocker| self.reject(blocker, &wall, viewer))
    }

    /// It is reported unless the game means it so, or the level's own figures show it.
    #[cold]
    fn reject(&self, blocker: BlockedReason, wall: &OccluderDataItem, viewer: &OccluderView) -> OccluderSurface {
        let is_unexpected = match blocker {
            // A light may well see through what hides things from a camera.
            _ if viewer.is_shadow_map() => matches!(
                blocker,
                BlockedReason::Renderer(NotReadyReason::Compiling | NotReadyReason::SpecializationFailed)
            ),
            BlockedReason::Mesh(NotOccluding::OptedOut | NotOccluding::OutOfRange) => false,
            BlockedReason::Mesh(NotOccluding::NotOpaque) => {
                wall.has_occluder_marker || self.declared_solid.get(wall.entity).is_some_and(|vouch| vouch.is_opaque)
            }
            BlockedReason::Mesh(NotOccluding::UnknownMaterial | NotOccluding::TwoMaterials | NotOccluding::Deforms) => {
                wall.has_occluder_marker
            }
            _ => true,
        };
        if is_unexpected {
            self.blocked.record(wall.entity, blocker);
        }
        OccluderSurface::unknown(blocker.public_reason())
    }

    /// Whether its material is known to move no vertex.
    pub fn has_no_vertex_displacement(&self, entity: Entity) -> bool {
        self.archetypes.get(entity).is_ok_and(|(archetype, is_standard)| {
            match self.material_types.count_in(archetype) {
                0 => is_standard,
                count => count == 1 && self.declared_solid.get(entity).is_some(),
            }
        })
    }

    /// The part of a mesh that its material leaves solid, or all of it.
    pub fn solid_shape(
        &self,
        mesh: &Mesh3d,
        material: Option<&MeshMaterial3d<StandardMaterial>>,
    ) -> Option<&Arc<OccluderShape>> {
        let shape = self.shapes.get(mesh.id())?;
        let solid = material
            .and_then(|handle| Some(self.solid_parts.get((mesh.id(), handle.id()), shape, self.material(handle)?)));
        Some(if let Some(Solidity::Part(part)) = solid { part } else { shape })
    }

    #[inline]
    fn material(&self, handle: &MeshMaterial3d<StandardMaterial>) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(handle)
    }
}
