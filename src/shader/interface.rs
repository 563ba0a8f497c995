//! What a program takes from its host: options, inputs, buffers and calls.

use std::sync::Arc;

/// Why a shader cannot run, as a clause about it for a warning, such as "it writes frag_depth".
pub type CompileError = String;

/// An entry point of a module.
pub struct ShaderEntryPoint<'a> {
    pub module: &'a naga::Module,
    /// Without a name, the module's first entry point of the stage is taken.
    pub name: Option<&'a str>,
}

/// Which of Bevy's pipelines a material is for. Each binds its own resources.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum MaterialDomain {
    Mesh3d,
    Mesh2d,
    Ui,
}

/// What the compiler needs to know of the pipeline that a shader belongs to.
#[derive(Clone, Copy)]
pub struct CompileOptions {
    pub domain: MaterialDomain,
    pub lighting_features: LightingFeatures,
    pub specialization_constant: Option<SpecializationConstant>,
}

/// A word of one of the material's buffers whose value is known when compiling, so that branches on it fold away.
#[derive(Clone, Copy)]
pub struct SpecializationConstant {
    pub binding: u32,
    pub word_index: u32,
    pub value: u32,
}

/// The parts of Bevy's lighting model that shader defs turn on.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Debug)]
pub struct LightingFeatures {
    pub has_clearcoat: bool,
    pub has_transmission: bool,
    pub has_lightmap: bool,
}

/// One scalar of a vertex attribute, or of a value that goes from the vertex shader to the fragment shader.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct AttributeComponent {
    pub location: u32,
    pub component: usize,
}

/// A scalar that the host writes for each lane before it runs a program.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ShaderInput {
    /// For a fragment, it is interpolated with perspective correction.
    Smooth(AttributeComponent),
    /// For a fragment, it is the value at the triangle's first vertex.
    Flat(AttributeComponent),
    VertexIndex,
    FragCoordX,
    FragCoordY,
    FragCoordZ,
    /// The `w` of the position in clip space. A fragment's `position.w` is its reciprocal.
    ClipW,
    /// All bits are set for a front face.
    FrontFacing,
}

/// A buffer that a program reads. Each is laid out as Bevy's shaders declare it.
#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub enum ShaderBufferId {
    /// One of the material's, by its binding.
    Material(u32),
    /// The instance's own element of Bevy's array of meshes, whatever index the shader uses.
    Mesh,
    /// One word, which holds the built-in `instance_index`.
    InstanceIndex,
    View,
    Globals,
    Lights,
    Fog,
    ClusteredLights,
    ClusterIndexLists,
    ClusterOffsetsAndCounts,
    /// An array of constants in the shader. The interpreter reads it without the host.
    ConstantArray(Arc<[u32]>),
}

/// A texture that a program reads.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ShaderImage {
    /// One of the material's, by its binding.
    Material(u32),
    DepthPrepass,
    /// The frame as it is before transmissive meshes are drawn.
    ViewTransmission,
}

/// How a texture's coordinates are interpreted.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ImageViewDimension {
    /// A texture of one or two dimensions, with or without layers.
    D2,
    D3,
    Cube,
}

/// What chooses the mip level of a sample, and so which arguments follow its coordinates.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum LodMode {
    /// The coordinates of the neighbouring pixels choose it. One argument is a bias.
    Bias,
    /// One argument is the level.
    Level,
    /// Three arguments are the coordinates' derivatives to the right, and three more those downwards.
    Gradients,
}

/// A way to read a texture.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ImageOp {
    /// Takes three coordinates, of which the last may be a layer, and then the arguments of `lod_mode`. `sampler` is a
    /// binding of the material.
    Sample { sampler: u32, lod_mode: LodMode, offset: [i8; 3], gather_component: Option<u8> },
    /// Takes three integer coordinates and a mip level.
    Load,
    /// Takes a mip level. Returns the width, the height, the depth or the number of layers, and the number of levels.
    Size,
}

/// Which of the view's two lists of lights an index refers to.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum LightKind {
    Directional,
    /// A point or spot light.
    Local,
}

/// Work that a program leaves to its host. Each call returns up to four scalars. Positions are in world space.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum HostCall {
    /// Reads a texture.
    Image { image: ShaderImage, dimension: ImageViewDimension, op: ImageOp },
    /// Returns the light that a surface reflects, times the exposure. `LightingArguments` in `lower/library.rs` lists
    /// what it takes.
    PbrLighting(LightingFeatures),
    /// Returns the fraction of a light that reaches a point. Takes the position, the normal and the light's index.
    Shadow(LightKind),
    /// Returns the light in the mesh's lightmap. Takes the second texture coordinates.
    Lightmap,
    /// Applies colour grading and tonemapping to a colour.
    Tonemap,
}
