//! A custom material with its type erased, and the resource that holds them all.

use std::{any::TypeId, sync::Arc};

use bevy::{
    asset::UntypedAssetId,
    ecs::{
        component::ComponentId,
        entity::{EntityHashMap, EntityHashSet},
    },
    material::key::ErasedMaterialKey,
    mesh::{MeshVertexBufferLayoutRef, PrimitiveTopology},
    platform::collections::HashMap,
    prelude::*,
    render::render_resource::{BindGroup, RenderPipelineDescriptor, TextureFormat},
};

use crate::{
    bevy_compat::shaders::{bindings::STANDARD_UNIFORM_BINDING, materials::main_texture_format},
    plugin::software::device::{BoundResource, RecordedBindGroup},
    shader::{CompileError, MaterialDomain},
};

/// The properties of a camera and of a mesh entity that affect a pipeline.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct MeshViewKey {
    pub is_hdr: bool,
    pub is_orthographic: bool,
    pub has_fog: bool,
    pub has_depth_prepass: bool,
    pub has_lightmap: bool,
    pub topology: PrimitiveTopology,
}

impl MeshViewKey {
    /// The format that Bevy's renderer would draw into, which a material's `specialize` may look at.
    pub fn target_format(self) -> TextureFormat {
        main_texture_format(self.is_hdr)
    }
}

/// The properties of a material that affect a pipeline. Materials with equal keys share their variants.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct MaterialKey {
    pub type_id: TypeId,
    /// The material's `AsBindGroup::Data`, with what its alpha mode and other properties add.
    pub data: ErasedMaterialKey,
}

/// Describes a material's pipeline for a view and a mesh, as Bevy would. The material may refuse the mesh.
pub type SpecializeFn = Box<
    dyn Fn(MeshViewKey, &MeshVertexBufferLayoutRef) -> Result<RenderPipelineDescriptor, CompileError> + Send + Sync,
>;

/// One material asset, prepared. It is made anew whenever the asset changes.
pub struct CustomMaterial {
    /// The short path of its type, for warnings.
    pub name: &'static str,
    pub domain: MaterialDomain,
    pub key: MaterialKey,
    pub specialize: SpecializeFn,
    pub bindings: RecordedBindGroup,
    pub properties: CustomMaterialProperties,
}

/// How a material is drawn, besides its pipeline. 2D and UI materials have only an alpha mode.
#[derive(Clone, Copy, Default)]
pub struct CustomMaterialProperties {
    pub alpha_mode: AlphaMode,
    /// It is an `ExtendedMaterial` whose first bindings are a `StandardMaterial`'s.
    pub extends_standard: bool,
    /// Bevy's vertex shader for meshes, which need not be run: the renderer has native code for it.
    pub default_vertex_shader: Option<AssetId<Shader>>,
    pub reads_view_transmission_texture: bool,
    pub casts_shadows: bool,
    /// The game has given it shaders for the prepass and for shadows. Its main shaders are run in their place.
    pub has_custom_prepass_shader: bool,
    pub prepass_enabled: bool,
}

impl CustomMaterial {
    /// What the material's bind group has at a binding.
    pub fn resource_at(&self, binding: u32) -> Option<&BoundResource> {
        let entry = self.bindings.entries.iter().find(|(bound_at, _)| *bound_at == binding);
        entry.map(|(_, resource)| resource)
    }

    /// The uniform of the `StandardMaterial` that it extends, if it extends one.
    pub fn base_uniform_words(&self) -> Option<Arc<[u32]>> {
        match self.resource_at(STANDARD_UNIFORM_BINDING) {
            Some(BoundResource::Buffer { buffer, .. }) if self.properties.extends_standard => Some(buffer.words()),
            _ => None,
        }
    }
}

/// What the idle device has recorded of a bind group. One from any other device gives no entries.
pub fn bindings_of(group: &BindGroup) -> RecordedBindGroup {
    group.as_custom::<RecordedBindGroup>().cloned().unwrap_or_default()
}

/// Names a material. The asset alone does not, since one type may be a material in several domains.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CustomMaterialId {
    pub asset: UntypedAssetId,
    pub domain: MaterialDomain,
}

/// Every custom material, and the entities that have one.
#[derive(Resource, Default)]
pub struct CustomMaterials {
    /// The materials that are ready.
    pub assets: HashMap<CustomMaterialId, Arc<CustomMaterial>>,
    /// The material of each entity in this frame. Of 3D meshes, only the visible ones are listed.
    pub entities: EntityHashMap<CustomMaterialId>,
    /// Those of `entities` that were given their material after Bevy last marked such meshes as changed.
    pub assigned_late: EntityHashSet,
    /// The components by which entities have these materials, which are not to be reported as unsupported.
    pub component_ids: Vec<ComponentId>,
}

/// Updates the materials of one type. It takes the main world, and then the render world.
pub type MaterialUpdater = Box<dyn FnMut(&mut World, &mut World, &mut CustomMaterials) + Send + Sync>;

/// An updater for each type of `Material2d` or `UiMaterial` that the game has registered.
#[derive(Resource, Default)]
pub struct MaterialUpdaters(pub Vec<MaterialUpdater>);
