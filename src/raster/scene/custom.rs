//! What an instance has in place of a material's maps and values when a game's own shaders draw it.

use std::sync::{Arc, OnceLock};

use glam::UVec4;

use super::{
    cubemap::Cubemap,
    exact_image::ExactImage,
    identity::Identity,
    texture::{Sampler, Texture},
};
use crate::shader::{Buffer, Call, Pipeline};

/// The words of Bevy's `Mesh`, which is longer than its `Mesh2d`.
pub const MESH_WORDS: usize = 44;

#[derive(Clone)]
pub struct Custom {
    pub identity: Identity,
    pub pipeline: Arc<Pipeline>,
    pub resources: Arc<Resources>,
    pub mesh: [u32; MESH_WORDS],
    pub index: u32,
    /// What `front_facing` is for a front and for a back.
    pub facing: [bool; 2],
    pub rework: Rework,
    pub is_in_prepass: bool,
    /// For a pipeline with a vertex shader, which makes the instance's mesh from it.
    pub source: Option<VertexSource>,
}

/// What is done to a shader's colour so that the material's alpha mode blends it as its pipeline would.
#[derive(Clone, Copy, PartialEq)]
pub enum Rework {
    None,
    SetAlpha,
    /// For `Alpha::Multiply`, which takes a colour that is not premultiplied.
    AddClearness,
}

#[derive(Clone)]
pub struct VertexSource {
    /// For each input of the vertex shader, its bits at each vertex.
    pub columns: Vec<Arc<[f32]>>,
    pub count: usize,
    /// Lines and points repeat their last index.
    pub primitives: Arc<[[u32; 3]]>,
    pub is_triangles: bool,
}

/// What all of a material's instances share.
pub struct Resources {
    /// By binding.
    pub buffers: Vec<(u32, Arc<[u32]>)>,
    /// For each call that reads one of the material's images.
    pub images: Vec<(Call, BoundImage)>,
    /// They are set once the scene's lights are known.
    pub uniforms: Arc<OnceLock<Uniforms>>,
}

pub enum BoundImage {
    Layers(Vec<Arc<Texture>>),
    Cube(Arc<Cubemap>),
    Exact(Arc<ExactImage>, Sampler),
    /// The width, the height, the depth or the layers, and the levels. With a volume, the depth shrinks too.
    Size(UVec4),
}

/// A camera's buffers, as Bevy's shaders declare them.
#[derive(Default)]
pub struct Uniforms {
    pub buffers: Vec<(Buffer, Vec<u32>)>,
    /// The scene's index of each directional light, and of each other one.
    pub suns: Vec<u32>,
    pub lamps: Vec<u32>,
}

impl Custom {
    pub fn buffer(&self, buffer: &Buffer) -> &[u32] {
        let found = match buffer {
            Buffer::Mesh => Some(&self.mesh[..]),
            Buffer::InstanceIndex => Some(std::slice::from_ref(&self.index)),
            Buffer::Material(binding) => {
                self.resources.buffers.iter().find(|(own, _)| own == binding).map(|(_, words)| &words[..])
            }
            _ => {
                let mut all = self.resources.uniforms.get().into_iter().flat_map(|uniforms| &uniforms.buffers);
                all.find(|(own, _)| own == buffer).map(|(_, words)| &words[..])
            }
        };
        found.unwrap_or_default()
    }
}
