//! `Material2d` and `UiMaterial`. Bevy keeps these under their own types, so a game has to name each.

use std::{any::TypeId, hash::Hash, marker::PhantomData, sync::Arc};

use bevy::{
    ecs::{message::MessageCursor, system::SystemState},
    material::key::ErasedMaterialKey,
    platform::collections::HashSet,
    prelude::*,
    render::{
        render_resource::{
            AsBindGroup, AsBindGroupError, PipelineCache, SpecializedMeshPipeline, SpecializedRenderPipeline,
        },
        renderer::RenderDevice,
    },
    sprite_render::{
        AlphaMode2d, Material2d, Material2dKey, Material2dPipeline, Mesh2dPipelineKey, alpha_mode_pipeline_key,
    },
    ui_render::UiMaterialPipeline,
};

use super::{
    gpu_assets::changed_assets,
    material::{
        CustomMaterial, CustomMaterialProperties, MaterialUpdater, MaterialUpdaters, MeshViewKey, SpecializeFn,
        bindings_of,
    },
};
use crate::shader::MaterialDomain;

/// Lets the software renderer run the shaders of the `Material2d` `M`. Add it beside its `Material2dPlugin`.
///
/// Under Bevy's renderer it does nothing.
pub struct SoftwareMaterial2dPlugin<M>(PhantomData<fn() -> M>);

/// Lets the software renderer run the shaders of the `UiMaterial` `M`. Add it beside its `UiMaterialPlugin`.
///
/// Under Bevy's renderer it does nothing.
pub struct SoftwareUiMaterialPlugin<M>(PhantomData<fn() -> M>);

impl<M> Default for SoftwareMaterial2dPlugin<M> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<M> Default for SoftwareUiMaterialPlugin<M> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<M: Material2d<Data: Eq + Hash + Clone>> Plugin for SoftwareMaterial2dPlugin<M> {
    fn build(&self, app: &mut App) {
        register_material_type::<M, MeshMaterial2d<M>>(app, MaterialDomain::Mesh2d, |material, render| {
            let (pipeline, data) =
                (render.get_resource::<Material2dPipeline<M>>()?.clone(), material.bind_group_data());
            let alpha_key = alpha_mode_pipeline_key(material.alpha_mode());
            let specialize = move |view: MeshViewKey, layout: &_| {
                let mesh_key = alpha_key
                    | Mesh2dPipelineKey::from_target_format(view.target_format())
                    | Mesh2dPipelineKey::from_primitive_topology_and_strip_index(view.topology, None);
                let key = Material2dKey { mesh_key, bind_group_data: data.clone() };
                pipeline.specialize(key, layout).map_err(|error| error.to_string())
            };
            let alpha_mode = match material.alpha_mode() {
                AlphaMode2d::Opaque => AlphaMode::Opaque,
                AlphaMode2d::Mask(cutoff) => AlphaMode::Mask(cutoff),
                AlphaMode2d::Blend => AlphaMode::Blend,
            };
            Some((alpha_mode, Box::new(specialize)))
        });
    }
}

impl<M: UiMaterial<Data: Eq + Hash + Clone>> Plugin for SoftwareUiMaterialPlugin<M> {
    fn build(&self, app: &mut App) {
        register_material_type::<M, MaterialNode<M>>(app, MaterialDomain::Ui, |material, render| {
            let key = UiMaterialKey {
                target_format: MeshViewKey::default().target_format(),
                bind_group_data: material.bind_group_data(),
            };
            let descriptor = render.get_resource::<UiMaterialPipeline<M>>()?.specialize(key);
            Some((AlphaMode::Blend, Box::new(move |_, _| Ok(descriptor.clone()))))
        });
    }
}

/// Given the render world.
type MakeSpecializer<M> = fn(&M, &World) -> Option<(AlphaMode, SpecializeFn)>;

fn register_material_type<M, C>(app: &mut App, surface: MaterialDomain, describe: MakeSpecializer<M>)
where
    M: Asset + AsBindGroup<Data: Eq + Hash + Clone>,
    C: Component + std::ops::Deref<Target = Handle<M>>,
{
    let (mut cursor, mut due, mut parameters) = (MessageCursor::default(), HashSet::new(), None);
    let (component, mut entities) =
        (app.world_mut().register_component::<C>(), app.world_mut().query::<(Entity, &C)>());
    let source: MaterialUpdater = Box::new(move |main, render, materials| {
        if parameters.is_none() {
            materials.component_ids.push(component);
        }
        let parameters = parameters.get_or_insert_with(|| SystemState::<M::Param>::new(render));
        due.extend(changed_assets::<M>(&mut cursor, main).map(|(id, _)| id));
        due.retain(|&id| {
            materials.assets.remove(&(id.untyped(), surface));
            let Some(material) = main.resource::<Assets<M>>().get(id) else { return false };
            match prepare_material(material, render, parameters, surface, describe) {
                Some(Ok(material)) => _ = materials.assets.insert((id.untyped(), surface), Arc::new(material)),
                Some(Err(AsBindGroupError::RetryNextUpdate)) | None => return true,
                Some(Err(error)) => {
                    warn_once!("The software renderer cannot draw the material {}: {error}.", M::short_type_path())
                }
            }
            false
        });
        materials
            .entities
            .extend(entities.iter(main).map(|(entity, material)| (entity, (material.id().untyped(), surface))));
    });
    app.world_mut().get_resource_or_init::<MaterialUpdaters>().0.push(source);
}

fn prepare_material<M: Asset + AsBindGroup<Data: Eq + Hash + Clone>>(
    material: &M,
    render: &mut World,
    parameters: &mut SystemState<M::Param>,
    surface: MaterialDomain,
    describe: MakeSpecializer<M>,
) -> Option<Result<CustomMaterial, AsBindGroupError>> {
    let ((alpha_mode, specialize), device) =
        (describe(material, render)?, render.get_resource::<RenderDevice>()?.clone());
    let prepared = render.try_resource_scope(|render, cache: Mut<PipelineCache>| {
        let layout = M::bind_group_layout_descriptor(&device);
        Some(material.as_bind_group(&layout, &device, &cache, &mut parameters.get_mut(render).ok()?))
    })??;
    Some(prepared.map(|prepared| CustomMaterial {
        name: M::short_type_path(),
        domain: surface,
        pipeline_key: (
            TypeId::of::<M>(),
            ErasedMaterialKey::new((material.bind_group_data(), std::mem::discriminant(&alpha_mode))),
        ),
        specialize,
        bindings: bindings_of(&prepared.bind_group),
        properties: CustomMaterialProperties { alpha_mode, ..default() },
    }))
}
