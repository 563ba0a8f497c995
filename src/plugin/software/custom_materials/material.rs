//! A custom material with its type erased.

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
    plugin::software::device::{BoundResource, RecordedBindGroup},
    shader::{CompileError, MaterialDomain},
};

/// What of a camera and a mesh entity has a bearing on a pipeline.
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
    pub fn target_format(self) -> TextureFormat {
        if self.is_hdr { TextureFormat::Rgba16Float } else { TextureFormat::Rgba8UnormSrgb }
    }
}

pub type SpecializeFn = Box<
    dyn Fn(MeshViewKey, &MeshVertexBufferLayoutRef) -> Result<RenderPipelineDescriptor, CompileError> + Send + Sync,
>;

pub struct CustomMaterial {
    pub name: &'static str,
    pub domain: MaterialDomain,
    /// Materials with equal ones have the same pipelines.
    pub pipeline_key: (TypeId, ErasedMaterialKey),
    pub specialize: SpecializeFn,
    pub bindings: RecordedBindGroup,
    pub properties: CustomMaterialProperties,
}

#[derive(Clone, Copy, Default)]
pub struct CustomMaterialProperties {
    pub alpha_mode: AlphaMode,
    /// Its first bindings are a `StandardMaterial`'s.
    pub extends_standard: bool,
    /// The vertex shader that we have a kernel for.
    pub default_vertex_shader: Option<AssetId<Shader>>,
    pub reads_view_transmission_texture: bool,
    pub casts_shadows: bool,
    /// Its shadow has shaders of its own, for which its main ones stand.
    pub has_custom_prepass_shader: bool,
    pub prepass_enabled: bool,
}

impl CustomMaterial {
    pub fn resource_at(&self, binding: u32) -> Option<&BoundResource> {
        self.bindings.0.iter().find(|(own, _)| *own == binding).map(|(_, bound)| bound)
    }

    /// The uniform of the `StandardMaterial` that it extends.
    pub fn base_uniform_words(&self) -> Option<Arc<[u32]>> {
        match self.resource_at(0) {
            Some(BoundResource::Buffer(bytes, _)) if self.properties.extends_standard => Some(bytes.words()),
            _ => None,
        }
    }
}

pub fn bindings_of(group: &BindGroup) -> RecordedBindGroup {
    group.as_custom::<RecordedBindGroup>().cloned().unwrap_or_default()
}

/// One type may be a material for several kinds of surface.
pub type CustomMaterialId = (UntypedAssetId, MaterialDomain);

#[derive(Resource, Default)]
pub struct CustomMaterials {
    /// Those that are ready.
    pub assets: HashMap<CustomMaterialId, Arc<CustomMaterial>>,
    /// Those that a view has in this frame.
    pub entities: EntityHashMap<CustomMaterialId>,
    /// Those of `entities` that were given their material after Bevy last marked such meshes as changed.
    pub assigned_late: EntityHashSet,
    /// Those by which entities have them.
    pub component_ids: Vec<ComponentId>,
}

/// Each gets the main world and the render world.
pub type MaterialUpdater = Box<dyn FnMut(&mut World, &mut World, &mut CustomMaterials) + Send + Sync>;

/// One for each type that the game has registered.
#[derive(Resource, Default)]
pub struct MaterialUpdaters(pub Vec<MaterialUpdater>);
