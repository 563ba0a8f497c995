//! Tells whether a mesh occludes for a view.
//!
//! That is read from the ECS when a polygon of the mesh is first met in a frame, so it is never out of date, and costs
//! nothing for hidden meshes.
//!
//! | File | Job |
//! |---|---|
//! | [`view`] | The view that asks |
//! | [`checks`] | The conditions that a mesh, its material and its pipelines must meet |
//! | [`used`] | Records the meshes that met them, so that a change after culling can be noticed |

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
use used::OccluderTicks;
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

/// How a view draws a mesh, and whether the mesh occludes for it.
#[derive(Clone, Copy)]
pub struct OccluderSurface {
    /// Whether fronts and backs are drawn. `None` if the mesh's triangles do not tell what is drawn.
    pub drawn_faces: Option<DrawnFaces>,
    /// Whether it occludes, or why not.
    pub occludes: Result<(), NotOccluding>,
    /// The part of it that occludes, unless all does.
    solid_part: Option<ShapeId>,
    /// It occludes, and is blended.
    pub is_blended: bool,
}

impl OccluderSurface {
    /// A mesh that does not occlude, and of which it is not known what is drawn.
    const fn unknown(reason: NotOccluding) -> Self {
        Self { drawn_faces: None, occludes: Err(reason), solid_part: None, is_blended: false }
    }

    /// How the occlusion buffer treats the mesh's polygons. `shape` is what they were made from: the whole mesh, or a
    /// solid part of it.
    pub fn role(self, shape: ShapeId) -> SourceFlags {
        // If the drawn faces are not known, neither side of a polygon is drawn.
        let [draws_front_faces, draws_back_faces] = self.drawn_faces.unwrap_or_default();
        // A tree may still have the polygons of an earlier solid part, or of the whole.
        let occludes = self.occludes.is_ok() && self.solid_part.is_none_or(|part| part == shape);
        SourceFlags { draws_front_faces, draws_back_faces, occludes, is_large_surface: false }
    }
}

/// The components that decide whether a mesh occludes.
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

/// What a caller already knows of an entity's mesh, and would otherwise be a cache miss away.
#[derive(Clone, Copy)]
pub struct MeshHint {
    pub id: AssetId<Mesh>,
    /// The bounds of its shape.
    pub bounds: Option<Bounds>,
}

/// Evaluates meshes as occluders. Several threads may share it.
#[derive(SystemParam)]
pub struct OccluderSurfaces<'w, 's> {
    occluders: Query<'w, 's, OccluderData>,
    archetypes: Query<'w, 's, (&'static Archetype, Has<MeshMaterial3d<StandardMaterial>>)>,
    ticks: Query<'w, 's, OccluderTicks>,
    visible_ranges: Option<Res<'w, VisibleEntityRanges>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    images: Option<Res<'w, Assets<Image>>>,
    shapes: Res<'w, ShapeCache>,
    solid_parts: Res<'w, SolidPartCache>,
    material_types: Res<'w, CustomMaterialTypes>,
    declared_solid: Res<'w, SolidDeclarations>,
    fingerprints: MeshFingerprints<'w, 's>,
    warmup: Res<'w, PipelineWarmup>,
    replaced_textures: Res<'w, ReplacedTextures>,
    software_states: Res<'w, SoftwareRasterStates>,
    index: Res<'w, EntityIndex>,
    used_occluders: Res<'w, UsedOccluders>,
    blocked: Res<'w, BlockedOccluders>,
}

impl OccluderSurfaces<'_, '_> {
    /// Whether a mesh occludes for a view. One that does is recorded in [`UsedOccluders`].
    pub fn evaluate(&self, entity: Entity, view: &OccluderView) -> OccluderSurface {
        self.evaluate_with_hint(entity, None, view)
    }

    /// As [`evaluate`](Self::evaluate), but quicker if the entity's mesh is at hand.
    pub fn evaluate_with_hint(&self, entity: Entity, mesh: Option<MeshHint>, view: &OccluderView) -> OccluderSurface {
        // A mesh with no `RenderLayers` is on layer 0.
        let is_drawn = |occluder: &OccluderDataItem| {
            occluder.visibility.get() && view.layers.intersects(occluder.layers.unwrap_or_default())
        };
        let Some(occluder) = self.occluders.get(entity).ok().filter(is_drawn) else {
            return OccluderSurface::unknown(NotOccluding::NotDrawn);
        };
        // A shape has the rest pose, which is not where these meshes are drawn.
        if occluder.is_skinned || occluder.is_morphed {
            return self.reject(BlockedReason::Mesh(NotOccluding::Deforms), &occluder, view);
        }

        let mesh = mesh.unwrap_or_else(|| MeshHint { id: occluder.mesh.id(), bounds: None });
        // With several custom materials, or one that is not declared solid, nothing is known of what is drawn.
        let custom_count = self.material_types.count_in(occluder.archetype);
        let surface = match (custom_count, self.declared_solid.get(entity)) {
            (0, _) => self.evaluate_standard(&occluder, mesh, view),
            (1, Some(declaration)) => self.evaluate_custom(&occluder, mesh, declaration, view),
            _ => Err(BlockedReason::Mesh(NotOccluding::UnknownMaterial)),
        };
        surface.unwrap_or_else(|reason| self.reject(reason, &occluder, view))
    }

    /// The surface of a mesh that does not occlude. The reason is recorded as blocking it, unless the game means it so,
    /// or the level's shortfalls show it.
    #[cold]
    fn reject(&self, reason: BlockedReason, occluder: &OccluderDataItem, view: &OccluderView) -> OccluderSurface {
        let is_declared_opaque =
            || self.declared_solid.get(occluder.entity).is_some_and(|declaration| declaration.is_opaque);
        let is_unexpected = match reason {
            // A light may well see through what hides things from a camera.
            _ if view.is_shadow_map() => matches!(
                reason,
                BlockedReason::Renderer(NotReadyReason::Compiling | NotReadyReason::SpecializationFailed)
            ),
            BlockedReason::Mesh(NotOccluding::OptedOut | NotOccluding::OutOfRange) => false,
            // These are news only if the game has said that the mesh should occlude.
            BlockedReason::Mesh(NotOccluding::NotOpaque) => occluder.has_occluder_marker || is_declared_opaque(),
            BlockedReason::Mesh(NotOccluding::UnknownMaterial | NotOccluding::TwoMaterials | NotOccluding::Deforms) => {
                occluder.has_occluder_marker
            }
            _ => true,
        };

        if is_unexpected {
            self.blocked.record(occluder.entity, reason);
        }
        OccluderSurface::unknown(reason.public_reason())
    }

    /// Whether the entity's material is known to move no vertex.
    pub fn has_no_vertex_displacement(&self, entity: Entity) -> bool {
        let Ok((archetype, has_standard_material)) = self.archetypes.get(entity) else { return false };
        match self.material_types.count_in(archetype) {
            0 => has_standard_material,
            1 => self.declared_solid.get(entity).is_some(),
            _ => false,
        }
    }

    /// The solid part of a mesh, if its material leaves one, or else all of it. `None` if the mesh has no shape.
    pub fn solid_shape(
        &self,
        mesh: &Mesh3d,
        material: Option<&MeshMaterial3d<StandardMaterial>>,
    ) -> Option<&Arc<OccluderShape>> {
        let shape = self.shapes.get(mesh.id())?;
        if let Some(handle) = material
            && let Some(material) = self.material(handle)
            && let Solidity::Part(part) = self.solid_parts.get((mesh.id(), handle.id()), shape, material)
        {
            return Some(part);
        }
        Some(shape)
    }

    /// `None` until the material has loaded.
    #[inline]
    fn material(&self, handle: &MeshMaterial3d<StandardMaterial>) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(handle)
    }
}
