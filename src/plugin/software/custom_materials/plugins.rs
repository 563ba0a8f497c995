//! Prepares `Material2d`s and `UiMaterial`s. Bevy does not erase their types, so a game has to name each with a plugin.

use std::{any::TypeId, hash::Hash, marker::PhantomData, ops::Deref, sync::Arc};

use bevy::{
    ecs::{component::ComponentId, message::MessageCursor, system::SystemState},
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
        CustomMaterial, CustomMaterialId, CustomMaterialProperties, CustomMaterials, MaterialKey, MaterialUpdaters,
        MeshViewKey, SpecializeFn, bindings_of,
    },
};
use crate::shader::MaterialDomain;

/// Lets the software renderer run the shaders of the [`Material2d`] `M`.
///
/// Add one for each such type, beside its `Material2dPlugin`. A 3D `Material` needs no plugin. Under Bevy's renderer
/// this does nothing, so a game can always add it.
///
/// The WGSL is interpreted on the CPU, and is reloaded when it is edited. A shader that uses something which the
/// software renderer lacks gets one warning, and its meshes are drawn in plain grey. `docs/software-renderer.md` lists
/// what runs.
///
/// ```no_run
/// use bevy::{
///     prelude::*,
///     render::render_resource::AsBindGroup,
///     shader::ShaderRef,
///     sprite_render::{Material2d, Material2dPlugin},
/// };
/// use bevy_sightline::prelude::*;
///
/// #[derive(Asset, AsBindGroup, TypePath, Clone)]
/// struct Glow {
///     #[uniform(0)]
///     color: LinearRgba,
/// }
///
/// impl Material2d for Glow {
///     fn fragment_shader() -> ShaderRef {
///         "glow.wgsl".into()
///     }
/// }
///
/// App::new()
///     .add_plugins(DefaultPlugins.with_renderer(RendererChoice::Auto))
///     .add_plugins((Material2dPlugin::<Glow>::default(), SoftwareMaterial2dPlugin::<Glow>::default()))
///     .run();
/// ```
#[doc(alias = "custom shader", alias = "sprite shader", alias = "ShaderMaterial", alias = "canvas_item")]
pub struct SoftwareMaterial2dPlugin<M>(PhantomData<fn() -> M>);

/// Lets the software renderer run the shaders of the [`UiMaterial`] `M`, for its [`MaterialNode`]s.
///
/// Add one for each such type, beside its `UiMaterialPlugin`. Under Bevy's renderer this does nothing, so a game can
/// always add it. Shaders run as they do with [`SoftwareMaterial2dPlugin`].
///
/// ```no_run
/// use bevy::{prelude::*, render::render_resource::AsBindGroup, shader::ShaderRef};
/// use bevy_sightline::prelude::*;
///
/// #[derive(Asset, AsBindGroup, TypePath, Clone)]
/// struct HealthBar {
///     #[uniform(0)]
///     fill: Vec4,
/// }
///
/// impl UiMaterial for HealthBar {
///     fn fragment_shader() -> ShaderRef {
///         "health_bar.wgsl".into()
///     }
/// }
///
/// App::new()
///     .add_plugins(DefaultPlugins.with_renderer(RendererChoice::Auto))
///     .add_plugins((UiMaterialPlugin::<HealthBar>::default(), SoftwareUiMaterialPlugin::<HealthBar>::default()))
///     .run();
/// ```
#[doc(alias = "custom shader", alias = "UI shader", alias = "HUD shader", alias = "ShaderMaterial")]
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
        register_material_type::<M, MeshMaterial2d<M>>(app, MaterialDomain::Mesh2d, describe_2d_pipeline);
    }
}

impl<M: UiMaterial<Data: Eq + Hash + Clone>> Plugin for SoftwareUiMaterialPlugin<M> {
    fn build(&self, app: &mut App) {
        register_material_type::<M, MaterialNode<M>>(app, MaterialDomain::Ui, describe_ui_pipeline);
    }
}

/// The part of preparing a material that differs between 2D and the UI.
struct PipelineDescription {
    alpha_mode: AlphaMode,
    specialize: SpecializeFn,
}

/// Takes a material and the render world. Returns `None` while Bevy has not made the type's pipeline resource.
type DescribePipeline<M> = fn(&M, &World) -> Option<PipelineDescription>;

/// It follows the key of `specialize_material2d_meshes` in `bevy_sprite_render/src/mesh2d/material.rs`.
fn describe_2d_pipeline<M: Material2d<Data: Eq + Hash + Clone>>(
    material: &M,
    render: &World,
) -> Option<PipelineDescription> {
    let pipeline = render.get_resource::<Material2dPipeline<M>>()?.clone();
    let bind_group_data = material.bind_group_data();
    let alpha_key = alpha_mode_pipeline_key(material.alpha_mode());
    let specialize = move |view: MeshViewKey, layout: &_| {
        let mesh_key = alpha_key
            | Mesh2dPipelineKey::from_target_format(view.target_format())
            | Mesh2dPipelineKey::from_primitive_topology_and_strip_index(view.topology, None);
        let key = Material2dKey { mesh_key, bind_group_data: bind_group_data.clone() };
        pipeline.specialize(key, layout).map_err(|error| error.to_string())
    };

    // The rest of the renderer knows only the 3D alpha modes.
    let alpha_mode = match material.alpha_mode() {
        AlphaMode2d::Opaque => AlphaMode::Opaque,
        AlphaMode2d::Mask(cutoff) => AlphaMode::Mask(cutoff),
        AlphaMode2d::Blend => AlphaMode::Blend,
    };
    Some(PipelineDescription { alpha_mode, specialize: Box::new(specialize) })
}

/// All nodes have the same vertices and the same view, so a UI material has one descriptor.
fn describe_ui_pipeline<M: UiMaterial<Data: Eq + Hash + Clone>>(
    material: &M,
    render: &World,
) -> Option<PipelineDescription> {
    let target_format = MeshViewKey::default().target_format();
    let key = UiMaterialKey { target_format, bind_group_data: material.bind_group_data() };
    let descriptor = render.get_resource::<UiMaterialPipeline<M>>()?.specialize(key);
    Some(PipelineDescription { alpha_mode: AlphaMode::Blend, specialize: Box::new(move |_, _| Ok(descriptor.clone())) })
}

/// Adds the updater for the material `M`, which entities have by the component `C`.
fn register_material_type<M, C>(app: &mut App, domain: MaterialDomain, describe: DescribePipeline<M>)
where
    M: Asset + AsBindGroup<Data: Eq + Hash + Clone>,
    C: Component + Deref<Target = Handle<M>>,
{
    let world = app.world_mut();
    let mut updater = TypedMaterialUpdater::<M, C> {
        domain,
        describe,
        component_id: world.register_component::<C>(),
        entities: world.query(),
        events: MessageCursor::default(),
        unprepared: HashSet::new(),
        bind_group_param: None,
    };
    let mut updaters = world.get_resource_or_init::<MaterialUpdaters>();
    updaters.0.push(Box::new(move |main, render, materials| updater.update(main, render, materials)));
}

/// Keeps the materials of the type `M` in [`CustomMaterials`] up to date.
struct TypedMaterialUpdater<M: Asset + AsBindGroup, C: Component> {
    domain: MaterialDomain,
    describe: DescribePipeline<M>,
    component_id: ComponentId,
    entities: QueryState<(Entity, &'static C)>,
    events: MessageCursor<AssetEvent<M>>,
    /// The materials that have changed, and those that still wait for something, such as an image.
    unprepared: HashSet<AssetId<M>>,
    /// What `as_bind_group` reads of the render world. It is made in the first update.
    bind_group_param: Option<SystemState<M::Param>>,
}

impl<M, C> TypedMaterialUpdater<M, C>
where
    M: Asset + AsBindGroup<Data: Eq + Hash + Clone>,
    C: Component + Deref<Target = Handle<M>>,
{
    fn update(&mut self, main: &World, render: &mut World, materials: &mut CustomMaterials) {
        // This is the first update.
        if self.bind_group_param.is_none() {
            materials.component_ids.push(self.component_id);
        }
        let param = self.bind_group_param.get_or_insert_with(|| SystemState::new(render));
        let id_of = |asset: AssetId<M>| CustomMaterialId { asset: asset.untyped(), domain: self.domain };

        // Prepare each material that has changed. One stays in the set only if it is to be tried again.
        self.unprepared.extend(changed_assets(&mut self.events, main).map(|(asset, _)| asset));
        self.unprepared.retain(|&asset| {
            // The old version goes first, so a material that was removed, or has to wait, is not drawn.
            materials.assets.remove(&id_of(asset));
            let Some(material) = main.resource::<Assets<M>>().get(asset) else { return false };

            match prepare_material(material, render, param, self.domain, self.describe) {
                Ok(prepared) => _ = materials.assets.insert(id_of(asset), Arc::new(prepared)),
                Err(AsBindGroupError::RetryNextUpdate) => return true,
                Err(error) => {
                    warn_once!("The software renderer cannot draw the material {}: {error}.", M::short_type_path());
                }
            }
            false
        });

        // Unlike 3D meshes, these are listed whether or not they are visible.
        let entities = self.entities.iter(main);
        materials.entities.extend(entities.map(|(entity, material)| (entity, id_of(material.id()))));
    }
}

/// Makes a material's bind group on the idle device. If the render world still lacks a resource, it asks for a retry.
fn prepare_material<M: Asset + AsBindGroup<Data: Eq + Hash + Clone>>(
    material: &M,
    render: &mut World,
    param: &mut SystemState<M::Param>,
    domain: MaterialDomain,
    describe: DescribePipeline<M>,
) -> Result<CustomMaterial, AsBindGroupError> {
    use AsBindGroupError::RetryNextUpdate;
    let PipelineDescription { alpha_mode, specialize } = describe(material, render).ok_or(RetryNextUpdate)?;
    let device = render.get_resource::<RenderDevice>().ok_or(RetryNextUpdate)?.clone();

    // The cache is taken out of the world, since the material's parameters borrow all of the world.
    let attempt = render.try_resource_scope(|render, cache: Mut<PipelineCache>| {
        let layout = M::bind_group_layout_descriptor(&device);
        let mut param = param.get_mut(render).map_err(|_| RetryNextUpdate)?;
        material.as_bind_group(&layout, &device, &cache, &mut param)
    });
    let prepared = attempt.unwrap_or(Err(RetryNextUpdate))?;

    // A mask's cutoff does not affect the pipeline.
    let data = ErasedMaterialKey::new((material.bind_group_data(), std::mem::discriminant(&alpha_mode)));
    Ok(CustomMaterial {
        name: M::short_type_path(),
        domain,
        key: MaterialKey { type_id: TypeId::of::<M>(), data },
        specialize,
        bindings: bindings_of(&prepared.bind_group),
        properties: CustomMaterialProperties { alpha_mode, ..default() },
    })
}
