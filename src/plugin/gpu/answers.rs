//! Tells the main world what the render world has drawn. It runs at extraction, when both are at hand,
//! and so reads the render world as the last frame left it.

use std::any::TypeId;

use bevy::{
    camera::MainPassResolutionOverride,
    ecs::system::SystemParam,
    pbr::{
        PreparedMaterial, SpecializedMaterialPipelineCache, SpecializedPrepassMaterialPipelineCache,
        SpecializedShadowMaterialPipelineCache, ViewKeyCache,
    },
    platform::collections::HashSet,
    prelude::*,
    render::{
        MainWorld,
        erased_render_asset::ErasedRenderAssets,
        mesh::RenderMesh,
        render_asset::RenderAssets,
        render_resource::{CachedRenderPipelineId, PipelineCache},
        sync_world::MainEntity,
        texture::GpuImage,
        view::RetainedViewEntity,
    },
};
use smallvec::SmallVec;

use crate::plugin::{
    culling::view::Views,
    drawn::{
        assets::GpuAssets,
        pipelines::{Pass, PassState, Pipelines, Proof, Trial},
    },
};

pub(super) fn report_assets(
    mut main: ResMut<MainWorld>,
    meshes: If<Res<RenderAssets<RenderMesh>>>,
    images: If<Res<RenderAssets<GpuImage>>>,
    materials: If<Res<ErasedRenderAssets<PreparedMaterial>>>,
    specialized: If<Res<SpecializedMaterialPipelineCache>>,
) {
    let mut late_meshes = HashSet::new();
    main.resource_mut::<GpuAssets>().in_transit.retain(|&asset, transit| {
        if !std::mem::replace(&mut transit.is_due, true) {
            return true;
        }
        transit.is_in_doubt = match asset.type_id() {
            id if id == TypeId::of::<Mesh>() => meshes.get(asset.typed::<Mesh>()).is_none(),
            id if id == TypeId::of::<Image>() => images.get(asset.typed::<Image>()).is_none(),
            _ => materials.get(asset).is_none(),
        };
        transit.is_late |= transit.is_in_doubt;
        late_meshes.extend(asset.try_typed::<Mesh>().ok().filter(|_| transit.is_late && !transit.is_in_doubt));
        transit.is_in_doubt
    });

    let mut passed_over = std::mem::take(&mut main.resource_mut::<GpuAssets>().passed_over);
    if !late_meshes.is_empty() {
        let mut meshes = main.query::<(Entity, &Mesh3d)>();
        passed_over.extend(meshes.iter(&main).filter(|(_, mesh)| late_meshes.contains(&mesh.id())).map(|row| row.0));
    }
    passed_over.retain(|&entity| {
        main.get::<ViewVisibility>(entity).is_some_and(|visibility| visibility.get())
            && !specialized.values().any(|view| view.contains_key(&MainEntity::from(entity)))
    });
    main.resource_mut::<GpuAssets>().passed_over = passed_over;
}

#[derive(SystemParam)]
pub(super) struct Caches<'w> {
    compiled: Res<'w, PipelineCache>,
    view_keys: Res<'w, ViewKeyCache>,
    main: Res<'w, SpecializedMaterialPipelineCache>,
    prepass: Option<Res<'w, SpecializedPrepassMaterialPipelineCache>>,
    shadows: Res<'w, SpecializedShadowMaterialPipelineCache>,
}

impl Caches<'_> {
    /// `None` unless the mesh was listed in the last frame and has been given its pipelines.
    fn pipelines_of(&self, pass: Pass, trial: &Trial, frame: u64) -> Option<SmallVec<[CachedRenderPipelineId; 2]>> {
        let view = &trial.listing.filter(|listing| listing.first < frame && listing.latest + 1 >= frame)?.view;
        let entity = &MainEntity::from(trial.entity);
        if let Pass::Camera(_) = pass {
            let prepass = self.prepass.as_ref().and_then(|views| Some(views.get(view)?.get(entity)?.1));
            Some([*self.main.get(view)?.get(entity)?].into_iter().chain(prepass).collect())
        } else {
            Some(SmallVec::from_slice(&[self.shadows.get(view)?.get(entity)?.0]))
        }
    }

    fn are_compiled(&self, pipelines: &[CachedRenderPipelineId]) -> bool {
        pipelines.iter().all(|&id| self.compiled.get_render_pipeline(id).is_some())
    }
}

pub(super) fn report_pipelines(mut main: ResMut<MainWorld>, caches: If<Caches>) {
    let Pipelines { frame, passes, .. } = main.resource_mut::<Pipelines>().into_inner();
    for (&pass, state) in passes {
        let view_key = match pass {
            Pass::Camera(camera) => caches.view_keys.get(&RetainedViewEntity::new(camera.into(), None, 0)).copied(),
            _ => None,
        };
        if view_key.zip(state.view_key).is_some_and(|(new, old)| new != old) || !caches.are_compiled(&state.pipelines) {
            *state = PassState::default();
        }
        state.view_key = view_key.or(state.view_key);
        state.trials.retain(|&kind, trial| {
            let pipelines = caches.pipelines_of(pass, trial, *frame).filter(|ids| caches.are_compiled(ids));
            let Some(pipelines) = pipelines else { return true };
            let drawn = caches.compiled.get_render_pipeline_descriptor(pipelines[0]);
            let writes_depth =
                drawn.depth_stencil.as_ref().is_some_and(|depth| depth.depth_write_enabled == Some(true));
            state.proven.insert(kind, Proof { frame: *frame, cull_mode: drawn.primitive.cull_mode, writes_depth });
            for id in pipelines {
                if !state.pipelines.contains(&id) {
                    state.pipelines.push(id);
                }
            }
            false
        });
    }
}

/// An upscaler chooses its resolution in the render world.
pub(super) fn report_resolutions(
    mut main: ResMut<MainWorld>,
    cameras: Query<(&MainEntity, &MainPassResolutionOverride)>,
) {
    let resolutions = &mut main.resource_mut::<Views>().into_inner().resolutions;
    resolutions.clear();
    resolutions.extend(cameras.iter().map(|(camera, size)| (camera.id(), size.0)));
}
