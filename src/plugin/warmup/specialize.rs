//! Asks Bevy for the pipelines that it would use to draw a mesh in a view.
//!
//! The keys are put together as in `bevy_pbr`'s `specialize_material_meshes`, `specialize_prepass_material_meshes` and
//! `specialize_shadows`, which are private. The test `warm_up_asks_for_the_pipelines_that_bevy_uses` holds them equal.

use std::{any::TypeId, sync::Arc};

use bevy::{
    material::{
        MaterialProperties, OpaqueRendererMethod, RenderPhaseType,
        key::{ErasedMaterialPipelineKey, ErasedMeshPipelineKey},
        specialize::BaseSpecializeFn,
    },
    mesh::MeshVertexBufferLayoutRef,
    pbr::{MeshPipelineKey, PrepassFragmentShader, PrepassVertexShader, alpha_mode_pipeline_key},
    prelude::*,
    render::render_resource::{CachedRenderPipelineId, PipelineCache},
};

use super::{fingerprint::MeshPipelineFlags, not_ready::NotReadyReason};
use crate::plugin::materials::raster_state::{RasterState, swap_faces_if};

/// A view's part of a pipeline's key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ViewPipelineKey {
    Camera(MeshPipelineKey),
    DirectionalShadow,
    LocalShadow,
}

/// The mesh's and the material's part.
pub(super) struct MeshSpecializer {
    pub layout: MeshVertexBufferLayoutRef,
    pub mesh_key: MeshPipelineKey,
    pub flags: MeshPipelineFlags,
    pub material: Arc<MaterialProperties>,
    pub material_type: TypeId,
}

#[derive(Clone, Copy)]
pub(super) struct PipelineIds {
    main: CachedRenderPipelineId,
    prepass: Option<CachedRenderPipelineId>,
}

impl MeshSpecializer {
    pub fn is_deferred(&self) -> bool {
        self.material.render_method == OpaqueRendererMethod::Deferred && self.is_binned()
    }

    /// Whether it is drawn with the opaque and masked meshes.
    pub fn is_binned(&self) -> bool {
        matches!(self.material.render_phase_type, RenderPhaseType::Opaque | RenderPhaseType::AlphaMask)
    }

    /// Queues the pipelines that Bevy does not have yet.
    pub fn specialize(&self, view: ViewPipelineKey, render: &mut World) -> Result<PipelineIds, NotReadyReason> {
        let shadow_view = match view {
            ViewPipelineKey::Camera(view) => return self.specialize_for_camera(view, render),
            _ if !self.flags.casts_shadows || !self.material.shadows_enabled => {
                return Err(NotReadyReason::CastsNoShadows);
            }
            ViewPipelineKey::DirectionalShadow => {
                MeshPipelineKey::VIEW_PROJECTION_ORTHOGRAPHIC | MeshPipelineKey::UNCLIPPED_DEPTH_ORTHO
            }
            ViewPipelineKey::LocalShadow => MeshPipelineKey::VIEW_PROJECTION_PERSPECTIVE,
        };
        let main = self.queue_pipeline(self.material.prepass_specialize, self.shadow_key(shadow_view), render)?;
        Ok(PipelineIds { main, prepass: None })
    }

    fn specialize_for_camera(&self, view: MeshPipelineKey, render: &mut World) -> Result<PipelineIds, NotReadyReason> {
        let prepass = self.prepass_key(view);
        if self.is_deferred() && prepass.is_none_or(|key| !key.contains(MeshPipelineKey::DEFERRED_PREPASS)) {
            return Err(NotReadyReason::MissingDeferredPrepass);
        }
        let main = self.queue_pipeline(self.material.base_specialize, self.main_key(view), render)?;
        let prepass =
            prepass.map(|key| self.queue_pipeline(self.material.prepass_specialize, key, render)).transpose()?;
        Ok(PipelineIds { main, prepass })
    }

    fn queue_pipeline(
        &self,
        specialize: Option<BaseSpecializeFn>,
        key: MeshPipelineKey,
        render: &mut World,
    ) -> Result<CachedRenderPipelineId, NotReadyReason> {
        let key = ErasedMaterialPipelineKey {
            type_id: self.material_type,
            mesh_key: ErasedMeshPipelineKey::new(key),
            material_key: self.material.material_key.clone(),
        };
        // Bevy logs the error itself when the mesh comes into view.
        let id = specialize.and_then(|specialize| specialize(render, key, &self.layout, &self.material).ok());
        id.ok_or(NotReadyReason::SpecializationFailed)
    }

    fn main_key(&self, view: MeshPipelineKey) -> MeshPipelineKey {
        let mut key = view | self.shared_key_bits(view) | self.material.mesh_pipeline_key_bits.downcast();
        key.set(MeshPipelineKey::LIGHTMAP_BICUBIC_SAMPLING, self.flags.has_bicubic_lightmap);
        key
    }

    /// `None` if the view has no prepass, or the mesh is not in it.
    fn prepass_key(&self, view: MeshPipelineKey) -> Option<MeshPipelineKey> {
        let outputs =
            MeshPipelineKey::DEPTH_PREPASS | MeshPipelineKey::NORMAL_PREPASS | MeshPipelineKey::MOTION_VECTOR_PREPASS;
        let has_prepass = view.intersects(outputs | MeshPipelineKey::DEFERRED_PREPASS);
        if !has_prepass || !self.material.prepass_enabled || !self.is_binned() {
            return None;
        }
        let is_deferred = self.is_deferred() && view.contains(MeshPipelineKey::DEFERRED_PREPASS);
        let mut key =
            MeshPipelineKey::from_msaa_samples(view.msaa_samples()) | (view & outputs) | self.shared_key_bits(view);
        key.set(MeshPipelineKey::DEFERRED_PREPASS, is_deferred);
        key.set(MeshPipelineKey::LIGHTMAP_BICUBIC_SAMPLING, self.flags.has_bicubic_lightmap && is_deferred);
        key.set(MeshPipelineKey::PREPASS_READS_MATERIAL, self.has_prepass_shader());
        Some(key)
    }

    /// What the main pass and the prepass have in common.
    fn shared_key_bits(&self, view: MeshPipelineKey) -> MeshPipelineKey {
        let msaa = Msaa::from_samples(view.msaa_samples());
        let has_motion_vectors = view.contains(MeshPipelineKey::MOTION_VECTOR_PREPASS);
        let mut key = self.mesh_key | alpha_mode_pipeline_key(self.material.alpha_mode, &msaa);
        key.set(MeshPipelineKey::LIGHTMAPPED, self.flags.has_lightmap);
        key.set(MeshPipelineKey::VISIBILITY_RANGE_DITHER, self.flags.crossfades);
        key.set(MeshPipelineKey::HAS_PREVIOUS_SKIN, self.flags.is_skinned && has_motion_vectors);
        key
    }

    fn shadow_key(&self, view: MeshPipelineKey) -> MeshPipelineKey {
        let may_discard = !matches!(self.material.alpha_mode, AlphaMode::Opaque | AlphaMode::Multiply);
        let mut key = view | self.mesh_key | MeshPipelineKey::DEPTH_PREPASS;
        key.set(MeshPipelineKey::LIGHTMAPPED, self.flags.has_lightmap);
        key.set(MeshPipelineKey::MAY_DISCARD, may_discard);
        key.set(MeshPipelineKey::PREPASS_READS_MATERIAL, self.has_prepass_shader());
        key
    }

    fn has_prepass_shader(&self) -> bool {
        self.material.get_shader(PrepassVertexShader).is_some()
            || self.material.get_shader(PrepassFragmentShader).is_some()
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
            state.drawn_faces = swap_faces_if(view.contains(MeshPipelineKey::INVERT_CULLING), state.drawn_faces);
            state.is_solid &= self.is_binned();
        }
        Ok(state)
    }
}
