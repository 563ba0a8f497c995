//! Asks Bevy for the pipelines that it would use to draw a mesh in a view.
//!
//! The keys are put together as in three private systems of Bevy's, which each function names. The test
//! `warm_up_asks_for_the_pipelines_that_bevy_uses` holds them equal.

use std::{any::TypeId, sync::Arc};

use bevy::{
    material::{
        MaterialProperties, OpaqueRendererMethod, RenderPhaseType,
        key::{ErasedMaterialPipelineKey, ErasedMeshPipelineKey},
        specialize::BaseSpecializeFn,
    },
    mesh::MeshVertexBufferLayoutRef,
    pbr::{MeshPipelineKey, alpha_mode_pipeline_key},
    prelude::*,
    render::render_resource::{CachedRenderPipelineId, PipelineCache},
};

use super::{fingerprint::MeshPipelineFlags, not_ready::NotReadyReason};
use crate::{
    bevy_compat::culling::pipeline_keys::{
        DIRECTIONAL_SHADOW_VIEW_KEY, LOCAL_SHADOW_VIEW_KEY, PREPASS_OUTPUTS, has_prepass_shader, shadow_may_discard,
    },
    plugin::materials::raster_state::{RasterState, swap_faces_if},
};

/// A view's part of a pipeline's key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ViewPipelineKey {
    Camera(MeshPipelineKey),
    DirectionalShadow,
    LocalShadow,
}

/// The mesh's and the material's part of a pipeline's key, and the means to specialize it.
pub(super) struct MeshSpecializer {
    pub layout: MeshVertexBufferLayoutRef,
    pub mesh_key: MeshPipelineKey,
    pub flags: MeshPipelineFlags,
    pub material: Arc<MaterialProperties>,
    pub material_type: TypeId,
}

/// The pipelines that draw a mesh in one view. A shadow map has only a main one.
#[derive(Clone, Copy)]
pub(super) struct PipelineIds {
    main: CachedRenderPipelineId,
    prepass: Option<CachedRenderPipelineId>,
}

impl PipelineIds {
    /// The vertex and fragment shaders of the main pipeline, which must be compiled.
    pub fn main_shaders(self, cache: &PipelineCache) -> impl Iterator<Item = AssetId<Shader>> {
        let descriptor = cache.get_render_pipeline_descriptor(self.main);
        let fragment = descriptor.fragment.as_ref().map(|fragment| fragment.shader.id());
        std::iter::once(descriptor.vertex.shader.id()).chain(fragment)
    }
}

impl MeshSpecializer {
    /// Whether the mesh is drawn into the G-buffer. Bevy draws a sorted mesh forward, whatever its material asks for.
    pub fn is_deferred(&self) -> bool {
        self.material.render_method == OpaqueRendererMethod::Deferred && self.is_binned()
    }

    /// Whether the mesh is drawn with the opaque and masked meshes, not sorted by distance.
    pub fn is_binned(&self) -> bool {
        matches!(self.material.render_phase_type, RenderPhaseType::Opaque | RenderPhaseType::AlphaMask)
    }

    /// Returns the mesh's pipelines for a view, and queues those that Bevy does not have yet.
    pub fn specialize(&self, view: ViewPipelineKey, render_world: &mut World) -> Result<PipelineIds, NotReadyReason> {
        match view {
            ViewPipelineKey::Camera(view) => self.specialize_for_camera(view, render_world),
            ViewPipelineKey::DirectionalShadow => {
                self.specialize_for_shadows(DIRECTIONAL_SHADOW_VIEW_KEY, render_world)
            }
            ViewPipelineKey::LocalShadow => self.specialize_for_shadows(LOCAL_SHADOW_VIEW_KEY, render_world),
        }
    }

    fn specialize_for_camera(
        &self,
        view: MeshPipelineKey,
        render_world: &mut World,
    ) -> Result<PipelineIds, NotReadyReason> {
        let prepass_key = self.prepass_key(view);
        let has_deferred_prepass = prepass_key.is_some_and(|key| key.contains(MeshPipelineKey::DEFERRED_PREPASS));
        // Bevy's main pass leaves an opaque deferred mesh to the deferred prepass, so without one it is not drawn.
        if self.is_deferred() && !has_deferred_prepass {
            return Err(NotReadyReason::MissingDeferredPrepass);
        }

        let main = self.queue_pipeline(self.material.base_specialize, self.main_key(view), render_world)?;
        let prepass = match prepass_key {
            Some(key) => Some(self.queue_pipeline(self.material.prepass_specialize, key, render_world)?),
            None => None,
        };
        Ok(PipelineIds { main, prepass })
    }

    fn specialize_for_shadows(
        &self,
        view: MeshPipelineKey,
        render_world: &mut World,
    ) -> Result<PipelineIds, NotReadyReason> {
        if !self.flags.casts_shadows || !self.material.shadows_enabled {
            return Err(NotReadyReason::CastsNoShadows);
        }
        // Bevy draws shadow maps with the prepass's pipeline.
        let main = self.queue_pipeline(self.material.prepass_specialize, self.shadow_key(view), render_world)?;
        Ok(PipelineIds { main, prepass: None })
    }

    /// Calls one of the material's own functions, which looks the key up in Bevy's cache or queues its pipeline.
    fn queue_pipeline(
        &self,
        specialize: Option<BaseSpecializeFn>,
        mesh_key: MeshPipelineKey,
        render_world: &mut World,
    ) -> Result<CachedRenderPipelineId, NotReadyReason> {
        let specialize = specialize.ok_or(NotReadyReason::SpecializationFailed)?;
        let key = ErasedMaterialPipelineKey {
            type_id: self.material_type,
            mesh_key: ErasedMeshPipelineKey::new(mesh_key),
            material_key: self.material.material_key.clone(),
        };
        // Bevy logs the error itself when the mesh comes into view.
        specialize(render_world, key, &self.layout, &self.material).map_err(|_| NotReadyReason::SpecializationFailed)
    }

    /// The main pass's key. It mirrors `specialize_material_meshes` in `bevy_pbr/src/material.rs`.
    fn main_key(&self, view: MeshPipelineKey) -> MeshPipelineKey {
        let mut key = view | self.shared_key_bits(view) | self.material.mesh_pipeline_key_bits.downcast();
        key.set(MeshPipelineKey::LIGHTMAP_BICUBIC_SAMPLING, self.flags.has_bicubic_lightmap);
        key
    }

    /// The prepass's key. `None` if the view has no prepass, or the mesh is not in it.
    ///
    /// It mirrors `specialize_prepass_material_meshes` in `bevy_pbr/src/prepass/mod.rs`.
    fn prepass_key(&self, view: MeshPipelineKey) -> Option<MeshPipelineKey> {
        let has_prepass = view.intersects(PREPASS_OUTPUTS | MeshPipelineKey::DEFERRED_PREPASS);
        if !has_prepass || !self.material.prepass_enabled || !self.is_binned() {
            return None;
        }

        let prepass_view = MeshPipelineKey::from_msaa_samples(view.msaa_samples()) | (view & PREPASS_OUTPUTS);
        let is_deferred = self.is_deferred() && view.contains(MeshPipelineKey::DEFERRED_PREPASS);
        let mut key = prepass_view | self.shared_key_bits(view);
        key.set(MeshPipelineKey::DEFERRED_PREPASS, is_deferred);
        // Of the prepasses, only the deferred one samples a lightmap.
        key.set(MeshPipelineKey::LIGHTMAP_BICUBIC_SAMPLING, self.flags.has_bicubic_lightmap && is_deferred);
        key.set(MeshPipelineKey::PREPASS_READS_MATERIAL, has_prepass_shader(&self.material));
        Some(key)
    }

    /// The bits that the keys of the main pass and the prepass have in common.
    fn shared_key_bits(&self, view: MeshPipelineKey) -> MeshPipelineKey {
        let msaa = Msaa::from_samples(view.msaa_samples());
        let has_motion_vectors = view.contains(MeshPipelineKey::MOTION_VECTOR_PREPASS);
        let mut key = self.mesh_key | alpha_mode_pipeline_key(self.material.alpha_mode, &msaa);
        key.set(MeshPipelineKey::LIGHTMAPPED, self.flags.has_lightmap);
        key.set(MeshPipelineKey::VISIBILITY_RANGE_DITHER, self.flags.crossfades);
        key.set(MeshPipelineKey::HAS_PREVIOUS_SKIN, self.flags.is_skinned && has_motion_vectors);
        key
    }

    /// A shadow map's key. It mirrors `specialize_shadows` in `bevy_pbr/src/render/light.rs`.
    fn shadow_key(&self, view: MeshPipelineKey) -> MeshPipelineKey {
        let mut key = view | self.mesh_key;
        key.set(MeshPipelineKey::LIGHTMAPPED, self.flags.has_lightmap);
        key.set(MeshPipelineKey::MAY_DISCARD, shadow_may_discard(self.material.alpha_mode));
        key.set(MeshPipelineKey::PREPASS_READS_MATERIAL, has_prepass_shader(&self.material));
        key
    }

    /// How the pipelines draw, if they are compiled. A shader that is edited makes them compile again.
    pub fn raster_state(
        &self,
        ids: PipelineIds,
        view: ViewPipelineKey,
        cache: &PipelineCache,
    ) -> Result<RasterState, NotReadyReason> {
        let is_compiled = |id| cache.get_render_pipeline(id).is_some();
        if !is_compiled(ids.main) || !ids.prepass.is_none_or(is_compiled) {
            return Err(NotReadyReason::Compiling);
        }

        let mut state = RasterState::from_descriptor(cache.get_render_pipeline_descriptor(ids.main));
        if let ViewPipelineKey::Camera(view) = view {
            // The pipeline has the camera's inverted culling in it, which culling applies for itself.
            state.drawn_faces = swap_faces_if(view.contains(MeshPipelineKey::INVERT_CULLING), state.drawn_faces);
            // A mesh that is sorted by distance is drawn after the opaque ones, and does not count as solid.
            state.is_solid &= self.is_binned();
        }
        Ok(state)
    }
}
