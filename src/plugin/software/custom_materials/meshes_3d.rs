//! Every `Material`, found with no help from the game: Bevy's own systems prepare them with their types erased.

use std::{any::TypeId, sync::Arc};

use bevy::{
    asset::UntypedAssetId,
    ecs::{query::QueryBuilder, schedule::SystemKey},
    material::{
        MaterialProperties,
        key::{ErasedMaterialKey, ErasedMaterialPipelineKey, ErasedMeshPipelineKey},
    },
    mesh::MeshVertexBufferLayoutRef,
    pbr::{
        MATERIAL_BIND_GROUP_INDEX, MaterialBindGroupAllocators, MaterialFragmentShader, MaterialPipeline,
        MaterialVertexShader, MeshPipelineKey, PreparedMaterial, PrepassFragmentShader, PrepassVertexShader,
        alpha_mode_pipeline_key, prepare_material_bind_groups,
    },
    platform::collections::HashMap,
    prelude::*,
    render::{
        Render, RenderSystems,
        erased_render_asset::ErasedRenderAssets,
        render_resource::{RenderPipelineDescriptor, SpecializedMeshPipeline},
    },
    shader::ShaderDefVal,
};

use super::material::{CustomMaterial, CustomMaterialProperties, CustomMaterials, MeshViewKey, bindings_of};
use crate::{
    plugin::{
        materials::custom_types::{CustomMaterialType, CustomMaterialTypes},
        software::device::systems,
    },
    shader::{CompileError, MaterialDomain},
};

type PreparedMaterialAssets = ErasedRenderAssets<PreparedMaterial>;

/// A material's type, and the entities that have one.
struct MaterialTypeQuery {
    material_type: CustomMaterialType,
    entities: QueryState<(Entity, &'static ViewVisibility)>,
}

#[derive(Default)]
pub struct Material3dUpdater {
    /// Both are found in the first frame.
    prepare_systems: Option<Vec<SystemKey>>,
    type_queries: Vec<MaterialTypeQuery>,
    /// What each material was made from. Bevy makes it anew at each edit.
    last_properties: HashMap<UntypedAssetId, Arc<MaterialProperties>>,
}

impl Material3dUpdater {
    pub fn update(&mut self, main: &mut World, render: &mut World, materials: &mut CustomMaterials) {
        if self.prepare_systems.is_none() {
            self.type_queries = build_type_queries(main, materials);
            render.init_resource::<bevy::pbr::DefaultOpaqueRendererMethod>();
        }
        _ = render.try_schedule_scope(Render, |render, schedule| {
            let preparers = self.prepare_systems.get_or_insert_with(|| {
                let mut keys = systems::systems_in_set(schedule, RenderSystems::PrepareAssets);
                keys.retain(|&key| {
                    systems::writes_resource::<PreparedMaterialAssets>(
                        &systems::initialize_system(schedule, key, render),
                        render,
                    )
                });
                keys
            });
            if let Some(failure) = systems::run_systems(schedule, preparers, render) {
                warn_once!(
                    "The software renderer cannot prepare a custom material, and leaves out its meshes: {failure}"
                );
            }
        });
        _ = render.run_system_cached(prepare_material_bind_groups);
        self.sync_assets(render, materials);

        for MaterialTypeQuery { material_type: material, entities } in &mut self.type_queries {
            for (entity, _) in entities.iter(main).filter(|(_, visibility)| visibility.get()) {
                let mesh = main.entity(entity);
                materials.entities.extend(material.material_id(mesh).map(|id| (entity, (id, MaterialDomain::Mesh3d))));
                if material.is_newer_than_mesh(mesh, main.read_change_tick()) {
                    materials.assigned_late.insert(entity);
                }
            }
        }
    }

    fn sync_assets(&mut self, render: &World, materials: &mut CustomMaterials) -> Option<()> {
        let (prepared, pipeline) =
            (render.get_resource::<PreparedMaterialAssets>()?, render.get_resource::<MaterialPipeline>()?);
        let allocators = render.get_resource::<MaterialBindGroupAllocators>()?;
        self.last_properties
            .extract_if(|&id, _| prepared.get(id).is_none())
            .for_each(|(id, _)| _ = materials.assets.remove(&(id, MaterialDomain::Mesh3d)));
        for (id, PreparedMaterial { binding, properties }) in prepared.iter() {
            if self.last_properties.get(&id).is_none_or(|source| !Arc::ptr_eq(source, properties))
                && let Some(group) = allocators.get(&id.type_id()).and_then(|all| all.get(binding.group)?.bind_group())
            {
                let kind = self.type_queries.iter().find(|kind| kind.material_type.asset_type_id == id.type_id());
                let name = kind.map_or("with no name", |kind| kind.material_type.name);
                let (own, shared) = (properties.clone(), pipeline.clone());
                let material = CustomMaterial {
                    name,
                    domain: MaterialDomain::Mesh3d,
                    pipeline_key: (
                        id.type_id(),
                        ErasedMaterialKey::new((properties.material_key.clone(), mesh_pipeline_key(properties))),
                    ),
                    specialize: Box::new(move |view, layout| specialize(&shared, &own, id.type_id(), view, layout)),
                    bindings: bindings_of(group),
                    properties: custom_properties(name, properties, pipeline),
                };
                materials.assets.insert((id, MaterialDomain::Mesh3d), Arc::new(material));
                self.last_properties.insert(id, properties.clone());
            }
        }
        Some(())
    }
}

fn build_type_queries(main: &mut World, materials: &mut CustomMaterials) -> Vec<MaterialTypeQuery> {
    let mut kinds = Vec::new();
    for material in CustomMaterialTypes::from_type_registry(main).iter() {
        materials.component_ids.push(material.component_id);
        let entities = QueryBuilder::new(main).with_id(material.component_id).build();
        kinds.push(MaterialTypeQuery { material_type: material.clone(), entities });
    }
    materials.component_ids.push(main.register_component::<bevy::pbr::decal::ForwardDecal>());
    kinds
}

fn custom_properties(
    name: &str,
    properties: &MaterialProperties,
    pipeline: &MaterialPipeline,
) -> CustomMaterialProperties {
    let is_games = |shader: Handle<Shader>| shader.path().is_none_or(|path| !path.path().starts_with("bevy_pbr"));
    let prepass_shaders = [properties.get_shader(PrepassVertexShader), properties.get_shader(PrepassFragmentShader)];
    CustomMaterialProperties {
        alpha_mode: properties.alpha_mode,
        extends_standard: name.trim_start_matches("ExtendedMaterial<").starts_with("StandardMaterial,"),
        default_vertex_shader: Some(pipeline.mesh_pipeline.shader.id()),
        reads_view_transmission_texture: properties.reads_view_transmission_texture,
        casts_shadows: properties.shadows_enabled,
        has_custom_prepass_shader: prepass_shaders.into_iter().flatten().any(is_games),
        prepass_enabled: properties.prepass_enabled,
    }
}

/// As for one sample a pixel, which makes alpha to coverage a mask.
fn mesh_pipeline_key(properties: &MaterialProperties) -> MeshPipelineKey {
    properties.mesh_pipeline_key_bits.downcast::<MeshPipelineKey>()
        | alpha_mode_pipeline_key(properties.alpha_mode, &Msaa::Off)
}

/// Bevy keeps its own specializer to itself.
fn specialize(
    pipeline: &MaterialPipeline,
    properties: &MaterialProperties,
    type_id: TypeId,
    view: MeshViewKey,
    layout: &MeshVertexBufferLayoutRef,
) -> Result<RenderPipelineDescriptor, CompileError> {
    let mut key = mesh_pipeline_key(properties)
        | MeshPipelineKey::from_target_format(view.target_format())
        | MeshPipelineKey::from_primitive_topology_and_strip_index(view.topology, None)
        | MeshPipelineKey::SHADOW_FILTER_METHOD_HARDWARE_2X2;
    key.set(MeshPipelineKey::TONEMAP_IN_SHADER, !view.is_hdr);
    key.set(MeshPipelineKey::DISTANCE_FOG, view.has_fog);
    key.set(MeshPipelineKey::DEPTH_PREPASS, view.has_depth_prepass);
    key.set(MeshPipelineKey::LIGHTMAPPED, view.has_lightmap);
    key |= match view.is_orthographic {
        true => MeshPipelineKey::VIEW_PROJECTION_ORTHOGRAPHIC,
        false => MeshPipelineKey::VIEW_PROJECTION_PERSPECTIVE,
    };

    let mut descriptor = pipeline.mesh_pipeline.specialize(key, layout).map_err(|error| error.to_string())?;
    let group = ShaderDefVal::UInt("MATERIAL_BIND_GROUP".into(), MATERIAL_BIND_GROUP_INDEX as u32);
    descriptor.vertex.shader_defs.push(group.clone());
    descriptor.vertex.shader = properties.get_shader(MaterialVertexShader).unwrap_or(descriptor.vertex.shader);
    if let Some(fragment) = &mut descriptor.fragment {
        fragment.shader_defs.push(group);
        fragment.shader = properties.get_shader(MaterialFragmentShader).unwrap_or(fragment.shader.clone());
    }
    descriptor.layout.extend(properties.material_layout.clone());
    if let Some(specialize) = properties.user_specialize {
        let (mesh_key, material_key) = (ErasedMeshPipelineKey::new(key), properties.material_key.clone());
        specialize(pipeline, &mut descriptor, layout, ErasedMaterialPipelineKey { mesh_key, material_key, type_id })
            .map_err(|error| error.to_string())?;
    }
    // The mesh comes to its vertex shader posed.
    descriptor.vertex.shader_defs.retain(|def| *def != "SKINNED".into());
    Ok(descriptor)
}
