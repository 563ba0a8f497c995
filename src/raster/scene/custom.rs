//! What an instance has in place of a material's maps and values when a game's own shaders draw it.

use std::sync::{Arc, OnceLock};

use glam::UVec4;

use super::{
    cubemap::Cubemap,
    raw_image::RawImage,
    texture::{Sampler, Texture},
    unique_id::UniqueId,
};
pub use crate::bevy_compat::post_process::MESH_UNIFORM_WORDS;
use crate::shader::{HostCall, ShaderBufferId, ShaderPipeline};

/// A custom material's shaders, and all that they read for one instance.
#[derive(Clone)]
pub struct ShaderInstance {
    pub id: UniqueId,
    pub pipeline: Arc<ShaderPipeline>,
    pub resources: Arc<MaterialBindings>,
    /// The instance's `Mesh` or `Mesh2d`, as Bevy's shaders declare it.
    pub mesh_uniform: [u32; MESH_UNIFORM_WORDS],
    pub instance_index: u32,
    /// What WGSL's `front_facing` is for a front face, and for a back face.
    pub front_facing: [bool; 2],
    pub blend_fixup: BlendFixup,
    pub is_in_prepass: bool,
    /// Set for a pipeline with a vertex shader, which makes the instance's mesh from it.
    pub vertex_input: Option<VertexShaderInput>,
}

/// What is done to a shader's colour so that the material's blend mode blends it as its pipeline would.
#[derive(Clone, Copy, PartialEq)]
pub enum BlendFixup {
    None,
    ForceAlphaOne,
    /// For `BlendMode::Multiply`, which takes a colour that is not premultiplied.
    AddOneMinusAlpha,
}

/// A mesh as a vertex shader reads it.
#[derive(Clone)]
pub struct VertexShaderInput {
    /// For each input of the vertex shader, its bits at each vertex.
    pub columns: Vec<Arc<[f32]>>,
    pub vertex_count: usize,
    /// The vertex indices of each primitive. Lines and points repeat their last index.
    pub primitives: Arc<[[u32; 3]]>,
    pub is_triangles: bool,
}

/// The buffers and images that all of a material's instances share.
pub struct MaterialBindings {
    /// Each buffer's binding number and its words.
    pub buffers: Vec<(u32, Arc<[u32]>)>,
    /// Each call in the shaders that reads one of the material's images, and that image.
    pub images: Vec<(HostCall, BoundImage)>,
    /// They are set once the scene's lights are known.
    pub view_buffers: Arc<OnceLock<ViewBuffers>>,
}

/// An image, in the form that suits the call that reads it.
pub enum BoundImage {
    /// A 2D texture, or each layer of an array.
    Layers(Vec<Arc<Texture>>),
    Cube(Arc<Cubemap>),
    Raw(Arc<RawImage>, Sampler),
    /// The width, the height, the depth or the layers, and the mip levels. A volume's depth shrinks with each level.
    Dimensions(UVec4),
}

/// A camera's buffers, as Bevy's shaders declare them.
#[derive(Default)]
pub struct ViewBuffers {
    pub buffers: Vec<(ShaderBufferId, Vec<u32>)>,
    /// For each directional light in the buffers, its index in the scene's lights.
    pub directional_lights: Vec<u32>,
    /// For each point or spot light in the buffers, its index in the scene's lights.
    pub local_lights: Vec<u32>,
}

impl ShaderInstance {
    /// The words of a buffer that the shaders read. They are empty if nothing is bound to it.
    pub fn buffer(&self, id: &ShaderBufferId) -> &[u32] {
        match id {
            ShaderBufferId::Mesh => &self.mesh_uniform,
            ShaderBufferId::InstanceIndex => std::slice::from_ref(&self.instance_index),
            ShaderBufferId::Material(binding) => self.resources.material_buffer(*binding).unwrap_or_default(),
            _ => self.resources.view_buffer(id).unwrap_or_default(),
        }
    }
}

impl MaterialBindings {
    fn material_buffer(&self, binding: u32) -> Option<&[u32]> {
        let (_, words) = self.buffers.iter().find(|(other, _)| *other == binding)?;
        Some(words)
    }

    fn view_buffer(&self, id: &ShaderBufferId) -> Option<&[u32]> {
        let (_, words) = self.view_buffers.get()?.buffers.iter().find(|(other, _)| other == id)?;
        Some(words)
    }
}
