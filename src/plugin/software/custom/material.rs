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
    plugin::software::no_gpu::{Bindings, Bound},
    shader::{Fault, Surface},
};

/// What of a camera and a mesh entity has a bearing on a pipeline.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct ViewKey {
    pub is_hdr: bool,
    pub is_orthographic: bool,
    pub has_fog: bool,
    pub has_depths: bool,
    pub has_lightmap: bool,
    pub topology: PrimitiveTopology,
}

impl ViewKey {
    pub fn format(self) -> TextureFormat {
        if self.is_hdr { TextureFormat::Rgba16Float } else { TextureFormat::Rgba8UnormSrgb }
    }
}

pub type Specialize =
    Box<dyn Fn(ViewKey, &MeshVertexBufferLayoutRef) -> Result<RenderPipelineDescriptor, Fault> + Send + Sync>;

pub struct CustomMaterial {
    pub name: &'static str,
    pub surface: Surface,
    /// Materials with equal ones have the same pipelines.
    pub key: (TypeId, ErasedMaterialKey),
    pub specialize: Specialize,
    pub bindings: Bindings,
    pub traits: Traits,
}

#[derive(Clone, Copy, Default)]
pub struct Traits {
    pub alpha_mode: AlphaMode,
    /// Its first bindings are a `StandardMaterial`'s.
    pub extends_standard: bool,
    /// The vertex shader that we have a kernel for.
    pub native_vertex_shader: Option<AssetId<Shader>>,
    pub refracts: bool,
    pub casts_shadows: bool,
    /// Its shadow has shaders of its own, for which its main ones stand.
    pub shapes_its_shadow: bool,
    pub is_in_prepass: bool,
}

impl CustomMaterial {
    pub fn bound(&self, binding: u32) -> Option<&Bound> {
        self.bindings.0.iter().find(|(own, _)| *own == binding).map(|(_, bound)| bound)
    }

    /// The uniform of the `StandardMaterial` that it extends.
    pub fn base_words(&self) -> Option<Arc<[u32]>> {
        match self.bound(0) {
            Some(Bound::Buffer(bytes, _)) if self.traits.extends_standard => Some(bytes.words()),
            _ => None,
        }
    }
}

pub fn bindings_of(group: &BindGroup) -> Bindings {
    group.as_custom::<Bindings>().cloned().unwrap_or_default()
}

/// One type may be a material for several kinds of surface.
pub type MaterialId = (UntypedAssetId, Surface);

#[derive(Resource, Default)]
pub struct CustomMaterials {
    /// Those that are ready.
    pub assets: HashMap<MaterialId, Arc<CustomMaterial>>,
    /// Those that a view has in this frame.
    pub entities: EntityHashMap<MaterialId>,
    /// Those of `entities` that were given their material after Bevy last marked such meshes as changed.
    pub repainted_late: EntityHashSet,
    /// Those by which entities have them.
    pub components: Vec<ComponentId>,
}

/// Each gets the main world and the render world.
pub type Source = Box<dyn FnMut(&mut World, &mut World, &mut CustomMaterials) + Send + Sync>;

/// One for each type that the game has registered.
#[derive(Resource, Default)]
pub struct Sources(pub Vec<Source>);
