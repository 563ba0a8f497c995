//! Tells whether a shadow pass draws all of its casters, and nothing else.

use bevy::{
    ecs::system::SystemParam,
    pbr::{DrawDepthOnlyPrepass, DrawPrepass, PreprocessPipelines, Shadow, ShadowBatchSetKey, ShadowView},
    prelude::*,
    render::{
        render_phase::{DrawFunctions, ViewBinnedRenderPhases},
        render_resource::{LoadOp, PipelineCache, StoreOp},
        view::RetainedViewEntity,
    },
};

#[derive(SystemParam)]
pub struct ShadowPhases<'w, 's> {
    views: Query<'w, 's, &'static ShadowView>,
    phases: Res<'w, ViewBinnedRenderPhases<Shadow>>,
    draw_functions: Res<'w, DrawFunctions<Shadow>>,
    pipelines: Res<'w, PipelineCache>,
    preprocess: Option<Res<'w, PreprocessPipelines>>,
}

impl ShadowPhases<'_, '_> {
    /// Whether another plugin has queued something of its own, such as grass. Nothing tells when that changes.
    pub fn has_custom_items(&self, view: RetainedViewEntity) -> bool {
        let functions = self.draw_functions.read();
        let bevys = [functions.get_id::<DrawPrepass>(), functions.get_id::<DrawDepthOnlyPrepass>()];
        self.batch_keys(view).any(|key| !bevys.contains(&Some(key.draw_function)))
    }

    /// Whether the pass has run, with all of its pipelines. Ask at the end of the frame.
    pub fn was_drawn_whole(&self, entity: Entity, view: RetainedViewEntity) -> bool {
        // Bevy skips a camera whose window is not open yet, and its cascades with it. An attachment that has been
        // drawn into is loaded and not cleared, and to ask with `Discard` changes nothing.
        let next_use = self.views.get(entity).map(|view| view.depth_attachment.get_attachment(StoreOp::Discard));
        let has_run = next_use.is_ok_and(|next| next.depth_ops.is_some_and(|ops| matches!(ops.load, LoadOp::Load)));
        has_run && self.batch_keys(view).all(|key| self.pipelines.get_render_pipeline(key.pipeline).is_some())
    }

    /// Where meshes are preprocessed on the GPU, Bevy draws none until all of those pipelines are compiled.
    pub fn can_draw_meshes(&self) -> bool {
        let Some(preprocess) = &self.preprocess else { return true };
        let mut ids = vec![
            preprocess.direct_preprocess.pipeline_id,
            preprocess.gpu_frustum_culling_preprocess.pipeline_id,
            preprocess.early_gpu_occlusion_culling_preprocess.pipeline_id,
            preprocess.late_gpu_occlusion_culling_preprocess.pipeline_id,
            preprocess.gpu_frustum_culling_build_indexed_indirect_params.pipeline_id,
            preprocess.gpu_frustum_culling_build_non_indexed_indirect_params.pipeline_id,
            preprocess.bin_unpacking.pipeline_id,
        ];
        for phase in [&preprocess.early_phase, &preprocess.late_phase, &preprocess.main_phase] {
            ids.push(phase.reset_indirect_batch_sets.pipeline_id);
            ids.push(phase.gpu_occlusion_culling_build_indexed_indirect_params.pipeline_id);
            ids.push(phase.gpu_occlusion_culling_build_non_indexed_indirect_params.pipeline_id);
        }
        // Those that the device has no use for are never queued.
        let is_compiled = |id| self.pipelines.get_compute_pipeline(id).is_some();
        preprocess.direct_preprocess.pipeline_id.is_some() && ids.into_iter().flatten().all(is_compiled)
    }

    fn batch_keys(&self, view: RetainedViewEntity) -> impl Iterator<Item = &ShadowBatchSetKey> {
        self.phases.get(&view).into_iter().flat_map(|phase| {
            let bins = phase.batchable_meshes.keys().chain(phase.unbatchable_meshes.keys());
            let bins = bins.chain(phase.non_mesh_items.keys());
            phase.multidrawable_meshes.keys().chain(bins.map(|(batch_key, _)| batch_key))
        })
    }
}
