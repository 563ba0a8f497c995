//! What a program takes from its caller.

use std::sync::Arc;

/// Why a shader cannot run.
pub type Fault = String;

/// An entry point of a module.
pub struct Stage<'a> {
    pub module: &'a naga::Module,
    /// Without one, the module must have just one of its stage.
    pub name: Option<&'a str>,
}

/// Which of Bevy's pipelines a material is for. Each binds its own resources.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Surface {
    Mesh3d,
    Mesh2d,
    Ui,
}

#[derive(Clone, Copy)]
pub struct Setting {
    pub surface: Surface,
    pub layers: Layers,
    /// A word of the material's first buffer, by its index, that is known to have this value.
    pub known_word: Option<(u32, u32)>,
}

/// The parts of Bevy's light model that shader defs turn on.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Debug)]
pub struct Layers {
    pub has_coat: bool,
    pub has_transmission: bool,
    pub has_lightmap: bool,
}

/// A scalar of a vertex attribute, or of a value that goes from the vertex shader to the fragment shader.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Attribute {
    pub location: u32,
    pub component: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Input {
    /// Interpolated in perspective, for a fragment.
    Smooth(Attribute),
    /// The first corner's.
    Flat(Attribute),
    VertexIndex,
    X,
    Y,
    Depth,
    ClipW,
    /// All bits are set for a front.
    IsFront,
}

/// Each is laid out as Bevy's shaders declare it.
#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub enum Buffer {
    /// By its binding.
    Material(u32),
    /// The instance's own, whatever the index.
    Mesh,
    InstanceIndex,
    View,
    Globals,
    Lights,
    Fog,
    Lamps,
    LampIndices,
    Clusters,
    /// An array of constants in the shader.
    Table(Arc<[u32]>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Image {
    /// By its binding.
    Material(u32),
    /// The depth prepass.
    Depths,
    /// The picture before transmissive meshes are drawn.
    Backdrop,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum ImageShape {
    /// Of one or two dimensions, with layers or without.
    Flat,
    Volume,
    Cube,
}

/// What chooses the mip level.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Detail {
    /// The neighbouring pixels, and a bias.
    Biased,
    Level,
    /// Three changes of the coordinates to the right, and three downwards.
    Gradients,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Read {
    /// It takes three coordinates, of which the last may be a layer, and then what `detail` says.
    Sample { sampler: u32, detail: Detail, offset: [i8; 3], gathers: Option<u8> },
    /// It takes three whole coordinates and a level.
    Texel,
    /// It takes a level, and gives the width, the height, the depth or the layers, and the levels.
    Size,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum LightKind {
    Sun,
    Lamp,
}

/// Each gives up to four scalars. Positions are in the world.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Call {
    Image {
        image: Image,
        shape: ImageShape,
        read: Read,
    },
    /// The light that a surface reflects, times the exposure. It takes the position, the surface's normal, the mesh's
    /// flags, the shading normal, the view, the base colour, metallic, roughness, reflectance and occlusion. A coat
    /// adds its strength, roughness and normal; transmission its diffuse and specular shares, thickness, index of
    /// refraction and absorption; and a lightmap its light.
    Light(Layers),
    /// The share of a light that reaches a point. It takes the position, the normal and the light's index.
    Shadow(LightKind),
    /// It takes the second texture coordinates.
    Lightmap,
    /// Colour grading and tonemapping, of a colour.
    Tone,
}
