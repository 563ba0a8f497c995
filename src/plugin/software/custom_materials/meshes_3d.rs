//! Prepares every `Material`, with no help from the game: Bevy's own systems do it, with the materials' types erased.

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
        DefaultOpaqueRendererMethod, MATERIAL_BIND_GROUP_INDEX, MaterialBindGroupAllocators, MaterialFragmentShader,
        MaterialPipeline, MaterialVertexShader, MeshPipelineKey, PreparedMaterial, PrepassFragmentShader,
        PrepassVertexShader, alpha_mode_pipeline_key, decal::ForwardDecal, prepare_material_bind_groups,
    },
    platform::collections::HashMap,
    prelude::*,
    render::{
        Render,
        render_resource::{BindGroup, RenderPipelineDescriptor, SpecializedMeshPipeline},
    },
    shader::ShaderDefVal,
};

use super::material::{
    CustomMaterial, CustomMaterialId, CustomMaterialProperties, CustomMaterials, MaterialKey, MeshViewKey, bindings_of,
};
use crate::{
    bevy_compat::{
        render_app::{MATERIAL_PREPARATION_SET, PreparedMaterials},
        shaders::materials::{MATERIAL_BIND_GROUP_DEF, SKINNED_DEF, extends_standard_material, is_bevy_pbr_shader},
    },
    plugin::{
        materials::custom_types::{CustomMaterialType, CustomMaterialTypes},
        software::device::systems::{initialize_system, run_systems, systems_in_set, writes_resource},
    },
    shader::{CompileError, MaterialDomain},
};

/// A type of material, and the query for the entities that have one.
struct MaterialTypeQuery {
    material_type: CustomMaterialType,
    entities: QueryState<(Entity, &'static ViewVisibility)>,
}

/// Keeps the 3D materials of [`CustomMaterials`] up to date.
#[derive(Default)]
pub struct Material3dUpdater {
    /// Bevy's systems that prepare materials. They and `type_queries` are found in the first frame.
    prepare_systems: Option<Vec<SystemKey>>,
    type_queries: Vec<MaterialTypeQuery>,
    /// The properties that each material was last made from. Bevy allocates new ones at each edit.
    last_properties: HashMap<UntypedAssetId, Arc<MaterialProperties>>,
}

impl Material3dUpdater {
    /// Prepares the materials that were just extracted, and lists the visible entities that have any.
    pub fn update(&mut self, main: &mut World, render: &mut World, materials: &mut CustomMaterials) {
        // This is the first update.
        if self.prepare_systems.is_none() {
            self.type_queries = build_type_queries(main, materials);
            // Preparing a material needs this resource, and the system that would extract it does not run.
            render.init_resource::<DefaultOpaqueRendererMethod>();
        }
        self.run_prepare_systems(render);
        self.sync_assets(render, materials);
        self.list_entities(main, materials);
    }

    /// Has Bevy prepare the materials and their bind groups, in the render world.
    fn run_prepare_systems(&mut self, render: &mut World) {
        // The schedule is taken out of the world, so that its systems can run on that world.
        _ = render.try_schedule_scope(Render, |render, schedule| {
            let systems = self.prepare_systems.get_or_insert_with(|| find_prepare_systems(schedule, render));
            if let Some(failure) = run_systems(schedule, systems, render) {
                warn_once!(
                    "The software renderer cannot prepare a custom material, and leaves out its meshes: {failure}"
                );
            }
        });
        // Those systems only hand each material's resources to an allocator. This one makes the bind groups.
        _ = render.run_system_cached(prepare_material_bind_groups);
    }

    /// Copies the materials that have changed from the render world, and drops those that have gone.
    fn sync_assets(&mut self, render: &World, materials: &mut CustomMaterials) {
        let Some(prepared) = render.get_resource::<PreparedMaterials>() else { return };
        let Some(pipeline) = render.get_resource::<MaterialPipeline>() else { return };
        let Some(allocators) = render.get_resource::<MaterialBindGroupAllocators>() else { return };

        // A material that Bevy no longer has prepared is dropped here too.
        for (removed, _) in self.last_properties.extract_if(|&asset, _| prepared.get(asset).is_none()) {
            materials.assets.remove(&material_id(removed));
        }

        for (asset, PreparedMaterial { binding, properties }) in prepared.iter() {
            // The same allocation means no edit. Our clone keeps it alive, so its address cannot have been reused.
            if self.last_properties.get(&asset).is_some_and(|last| Arc::ptr_eq(last, properties)) {
                continue;
            }
            // A material whose bind group is not there yet is tried again in the next frame.
            let type_id = asset.type_id();
            let slab = allocators.get(&type_id).and_then(|allocator| allocator.get(binding.group));
            let Some(bind_group) = slab.and_then(|slab| slab.bind_group()) else { continue };

            let material = build_material(self.name_of(type_id), type_id, properties, pipeline, bind_group);
            materials.assets.insert(material_id(asset), Arc::new(material));
            self.last_properties.insert(asset, properties.clone());
        }
    }

    fn name_of(&self, type_id: TypeId) -> &'static str {
        let mut types = self.type_queries.iter().map(|query| &query.material_type);
        types.find(|known| known.asset_type_id == type_id).map_or("with no name", |known| known.name)
    }

    /// Notes the material of each visible entity that has a custom one.
    fn list_entities(&mut self, main: &World, materials: &mut CustomMaterials) {
        for MaterialTypeQuery { material_type, entities } in &mut self.type_queries {
            for (entity, _) in entities.iter(main).filter(|(_, visibility)| visibility.get()) {
                let components = main.entity(entity);
                if let Some(asset) = material_type.material_id(components) {
                    materials.entities.insert(entity, material_id(asset));
                }
                if material_type.is_newer_than_mesh(components, main.read_change_tick()) {
                    materials.assigned_late.insert(entity);
                }
            }
        }
    }
}

fn material_id(asset: UntypedAssetId) -> CustomMaterialId {
    CustomMaterialId { asset, domain: MaterialDomain::Mesh3d }
}

/// Finds and initialises Bevy's systems that prepare materials, of which each type has one.
fn find_prepare_systems(schedule: &mut Schedule, render: &mut World) -> Vec<SystemKey> {
    let mut systems = systems_in_set(schedule, MATERIAL_PREPARATION_SET);
    // The set prepares all kinds of asset. Those for materials are told apart by the resource that they write.
    systems.retain(|&system| {
        let access = initialize_system(schedule, system, render);
        writes_resource::<PreparedMaterials>(&access, render)
    });
    systems
}

/// Makes a query for each type of material that the game has, and notes their components as supported.
fn build_type_queries(main: &mut World, materials: &mut CustomMaterials) -> Vec<MaterialTypeQuery> {
    let mut queries = Vec::new();
    for material_type in CustomMaterialTypes::from_type_registry(main).iter() {
        materials.component_ids.push(material_type.component_id);
        // The component's type is known only at run time, so the query filters by its id.
        let entities = QueryBuilder::new(main).with_id(material_type.component_id).build();
        queries.push(MaterialTypeQuery { material_type: material_type.clone(), entities });
    }

    // A forward decal is only a mesh with an `ExtendedMaterial` of Bevy's.
    materials.component_ids.push(main.register_component::<ForwardDecal>());
    queries
}

/// Gathers what Bevy has prepared for one material.
fn build_material(
    name: &'static str,
    type_id: TypeId,
    properties: &Arc<MaterialProperties>,
    pipeline: &MaterialPipeline,
    bind_group: &BindGroup,
) -> CustomMaterial {
    // The key has the material's own data, and the bits that its properties add to the mesh pipeline's key.
    let data = ErasedMaterialKey::new((properties.material_key.clone(), material_mesh_key(properties)));
    // The closure is called later, for each variant, so it owns what it needs of the render world.
    let specialize = {
        let pipeline = pipeline.clone();
        let properties = properties.clone();
        move |view, layout: &_| specialize(&pipeline, &properties, type_id, view, layout)
    };
    CustomMaterial {
        name,
        domain: MaterialDomain::Mesh3d,
        key: MaterialKey { type_id, data },
        specialize: Box::new(specialize),
        bindings: bindings_of(bind_group),
        properties: custom_properties(name, properties, pipeline),
    }
}

fn custom_properties(
    name: &str,
    properties: &MaterialProperties,
    pipeline: &MaterialPipeline,
) -> CustomMaterialProperties {
    // An extension with no prepass shaders of its own has those of its base, which are Bevy's.
    let prepass_shaders = [properties.get_shader(PrepassVertexShader), properties.get_shader(PrepassFragmentShader)];
    let is_from_game = |shader: Handle<Shader>| !shader.path().is_some_and(is_bevy_pbr_shader);

    CustomMaterialProperties {
        alpha_mode: properties.alpha_mode,
        extends_standard: extends_standard_material(name),
        default_vertex_shader: Some(pipeline.mesh_pipeline.shader.id()),
        reads_view_transmission_texture: properties.reads_view_transmission_texture,
        casts_shadows: properties.shadows_enabled,
        has_custom_prepass_shader: prepass_shaders.into_iter().flatten().any(is_from_game),
        prepass_enabled: properties.prepass_enabled,
    }
}

/// The bits that a material adds to the key of the mesh pipeline. They are those for one sample a pixel, which turns
/// alpha to coverage into a mask.
fn material_mesh_key(properties: &MaterialProperties) -> MeshPipelineKey {
    properties.mesh_pipeline_key_bits.downcast::<MeshPipelineKey>()
        | alpha_mode_pipeline_key(properties.alpha_mode, &Msaa::Off)
}

/// The bits that a view and a mesh add to the key of the mesh pipeline. It follows `check_views_need_specialization`
/// in `bevy_pbr/src/render/mesh.rs`, for the features that the software renderer has.
fn view_mesh_key(view: MeshViewKey) -> MeshPipelineKey {
    let projection = if view.is_orthographic {
        MeshPipelineKey::VIEW_PROJECTION_ORTHOGRAPHIC
    } else {
        MeshPipelineKey::VIEW_PROJECTION_PERSPECTIVE
    };
    MeshPipelineKey::from_target_format(view.target_format())
        | MeshPipelineKey::from_primitive_topology_and_strip_index(view.topology, None)
        | MeshPipelineKey::SHADOW_FILTER_METHOD_HARDWARE_2X2
        | projection
}

/// Describes a material's pipeline. It mirrors `MaterialPipelineSpecializer::specialize` in `bevy_pbr/src/material.rs`,
/// which only Bevy can call.
fn specialize(
    pipeline: &MaterialPipeline,
    properties: &MaterialProperties,
    type_id: TypeId,
    view: MeshViewKey,
    layout: &MeshVertexBufferLayoutRef,
) -> Result<RenderPipelineDescriptor, CompileError> {
    let mut mesh_key = material_mesh_key(properties) | view_mesh_key(view);
    // As in Bevy, a camera without `Hdr` tonemaps at the end of each material's shader.
    mesh_key.set(MeshPipelineKey::TONEMAP_IN_SHADER, !view.is_hdr);
    mesh_key.set(MeshPipelineKey::DISTANCE_FOG, view.has_fog);
    mesh_key.set(MeshPipelineKey::DEPTH_PREPASS, view.has_depth_prepass);
    mesh_key.set(MeshPipelineKey::LIGHTMAPPED, view.has_lightmap);
    let mut descriptor = pipeline.mesh_pipeline.specialize(mesh_key, layout).map_err(|error| error.to_string())?;

    // Put the material's shaders and bind group into the mesh pipeline.
    let group_def = ShaderDefVal::UInt(MATERIAL_BIND_GROUP_DEF.into(), MATERIAL_BIND_GROUP_INDEX as u32);
    descriptor.vertex.shader_defs.push(group_def.clone());
    if let Some(shader) = properties.get_shader(MaterialVertexShader) {
        descriptor.vertex.shader = shader;
    }
    if let Some(fragment) = &mut descriptor.fragment {
        fragment.shader_defs.push(group_def);
        if let Some(shader) = properties.get_shader(MaterialFragmentShader) {
            fragment.shader = shader;
        }
    }
    if let Some(material_layout) = &properties.material_layout {
        descriptor.layout.push(material_layout.clone());
    }

    // The game's own `Material::specialize` has the last word.
    if let Some(user_specialize) = properties.user_specialize {
        let key = ErasedMaterialPipelineKey {
            mesh_key: ErasedMeshPipelineKey::new(mesh_key),
            material_key: properties.material_key.clone(),
            type_id,
        };
        user_specialize(pipeline, &mut descriptor, layout, key).map_err(|error| error.to_string())?;
    }

    // The renderer skins a mesh before its vertex shader gets it.
    descriptor.vertex.shader_defs.retain(|def| *def != SKINNED_DEF.into());
    Ok(descriptor)
}
