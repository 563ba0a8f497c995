//! What a program takes from its caller.

use std::sync::Arc;

/// Why a shader cannot run.
pub type CompileError = String;

/// An entry point of a module.
pub struct ShaderEntryPoint<'a> {
    pub module: &'a naga::Module,
    /// Without one, the module must have just one of its stage.
    pub name: Option<&'a str>,
}

/// Which of Bevy's pipelines a material is for. Each binds its own resources.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum MaterialDomain {
    Mesh3d,
    Mesh2d,
    Ui,
}

#[derive(Clone, Copy)]
pub struct CompileOptions {
    pub domain: MaterialDomain,
    pub lighting_features: LightingFeatures,
    /// A word of the material's first buffer, by its index, that is known to have this value.
    pub specialization_constant: Option<(u32, u32)>,
}

/// The parts of Bevy's light model that shader defs turn on.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Debug)]
pub struct LightingFeatures {
    pub has_clearcoat: bool,
    pub has_transmission: bool,
    pub has_lightmap: bool,
}

/// A scalar of a vertex attribute, or of a value that goes from the vertex shader to the fragment shader.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct AttributeComponent {
    pub location: u32,
    pub component: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ShaderInput {
    /// Interpolated in perspective, for a fragment.
    Smooth(AttributeComponent),
    /// The first corner's.
    Flat(AttributeComponent),
    VertexIndex,
    FragCoordX,
    FragCoordY,
    FragCoordZ,
    ClipW,
    /// All bits are set for a front.
    FrontFacing,
}

/// Each is laid out as Bevy's shaders declare it.
#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub enum ShaderBufferId {
    /// By its binding.
    Material(u32),
    /// The instance's own, whatever the index.
    Mesh,
    InstanceIndex,
    View,
    Globals,
    Lights,
    Fog,
    ClusteredLights,
    ClusterIndexLists,
    ClusterOffsetsAndCounts,
    /// An array of constants in the shader.
    ConstantArray(Arc<[u32]>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ShaderImage {
    /// By its binding.
    Material(u32),
    /// The depth prepass.
    DepthPrepass,
    /// The picture before transmissive meshes are drawn.
    ViewTransmission,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ImageViewDimension {
    /// Of one or two dimensions, with layers or without.
    D2,
    D3,
    Cube,
}

/// What chooses the mip level.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum LodMode {
    /// The neighbouring pixels, and a bias.
    Bias,
    Level,
    /// Three changes of the coordinates to the right, and three downwards.
    Gradients,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ImageOp {
    /// It takes three coordinates, of which the last may be a layer, and then what `detail` says.
    Sample { sampler: u32, lod_mode: LodMode, offset: [i8; 3], gather_component: Option<u8> },
    /// It takes three whole coordinates and a level.
    Load,
    /// It takes a level, and gives the width, the height, the depth or the layers, and the levels.
    Size,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum LightKind {
    Directional,
    Local,
}

/// Each gives up to four scalars. Positions are in the world.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum HostCall {
    Image {
        image: ShaderImage,
        dimension: ImageViewDimension,
        op: ImageOp,
    },
    /// The light that a surface reflects, times the exposure. It takes the position, the surface's normal, the mesh's
    /// flags, the shading normal, the view, the base colour, metallic, roughness, reflectance and occlusion. A coat
    /// adds its strength, roughness and normal; transmission its diffuse and specular shares, thickness, index of
    /// refraction and absorption; and a lightmap its light.
    PbrLighting(LightingFeatures),
    /// The share of a light that reaches a point. It takes the position, the normal and the light's index.
    Shadow(LightKind),
    /// It takes the second texture coordinates.
    Lightmap,
    /// Colour grading and tonemapping, of a colour.
    Tonemap,
}
