//! What an instance has in place of a material's maps and values when a game's own shaders draw it.

use std::sync::{Arc, OnceLock};

use glam::UVec4;

use super::{
    cubemap::Cubemap,
    raw_image::RawImage,
    texture::{Sampler, Texture},
    unique_id::UniqueId,
};
use crate::shader::{HostCall, ShaderBufferId, ShaderPipeline};

/// The words of Bevy's `Mesh`, which is longer than its `Mesh2d`.
pub const MESH_UNIFORM_WORDS: usize = 44;

#[derive(Clone)]
pub struct ShaderInstance {
    pub id: UniqueId,
    pub pipeline: Arc<ShaderPipeline>,
    pub resources: Arc<MaterialBindings>,
    pub mesh_uniform: [u32; MESH_UNIFORM_WORDS],
    pub instance_index: u32,
    /// What `front_facing` is for a front and for a back.
    pub front_facing: [bool; 2],
    pub blend_fixup: BlendFixup,
    pub is_in_prepass: bool,
    /// For a pipeline with a vertex shader, which makes the instance's mesh from it.
    pub vertex_input: Option<VertexShaderInput>,
}

/// What is done to a shader's colour so that the material's alpha mode blends it as its pipeline would.
#[derive(Clone, Copy, PartialEq)]
pub enum BlendFixup {
    None,
    ForceAlphaOne,
    /// For `Alpha::Multiply`, which takes a colour that is not premultiplied.
    AddOneMinusAlpha,
}

#[derive(Clone)]
pub struct VertexShaderInput {
    /// For each input of the vertex shader, its bits at each vertex.
    pub columns: Vec<Arc<[f32]>>,
    pub vertex_count: usize,
    /// Lines and points repeat their last index.
    pub primitives: Arc<[[u32; 3]]>,
    pub is_triangles: bool,
}

/// What all of a material's instances share.
pub struct MaterialBindings {
    /// By binding.
    pub buffers: Vec<(u32, Arc<[u32]>)>,
    /// For each call that reads one of the material's images.
    pub images: Vec<(HostCall, BoundImage)>,
    /// They are set once the scene's lights are known.
    pub view_buffers: Arc<OnceLock<ViewBuffers>>,
}

pub enum BoundImage {
    Layers(Vec<Arc<Texture>>),
    Cube(Arc<Cubemap>),
    Raw(Arc<RawImage>, Sampler),
    /// The width, the height, the depth or the layers, and the levels. With a volume, the depth shrinks too.
    Dimensions(UVec4),
}

/// A camera's buffers, as Bevy's shaders declare them.
#[derive(Default)]
pub struct ViewBuffers {
    pub buffers: Vec<(ShaderBufferId, Vec<u32>)>,
    /// The scene's index of each directional light, and of each other one.
    pub directional_lights: Vec<u32>,
    pub local_lights: Vec<u32>,
}

impl ShaderInstance {
    pub fn buffer(&self, buffer: &ShaderBufferId) -> &[u32] {
        let found = match buffer {
            ShaderBufferId::Mesh => Some(&self.mesh_uniform[..]),
            ShaderBufferId::InstanceIndex => Some(std::slice::from_ref(&self.instance_index)),
            ShaderBufferId::Material(binding) => {
                self.resources.buffers.iter().find(|(own, _)| own == binding).map(|(_, words)| &words[..])
            }
            _ => {
                let mut all = self.resources.view_buffers.get().into_iter().flat_map(|uniforms| &uniforms.buffers);
                all.find(|(own, _)| own == buffer).map(|(_, words)| &words[..])
            }
        };
        found.unwrap_or_default()
    }
}
