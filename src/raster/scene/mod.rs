//! What the renderer is given: a [`RasterScene`], and a [`Canvas`] to draw it on. Nothing here knows the ECS.
//!
//! | Files | Job |
//! |---|---|
//! | `camera`, `canvas` | The view, and the pixels that it is drawn into |
//! | `mesh`, `material`, `light`, `environment` | The parts of a 3D scene |
//! | `scene_2d` | A 2D camera's sprites |
//! | `texture`, `mip_levels`, `texels` | Textures: their sampling, their layout, and their encodings |
//! | `cubemap`, `prefilter` | Cubemaps, and their blurring into environment maps |
//! | `custom`, `raw_image` | What a custom material's shaders read |
//! | `srgb`, `simd_math`, `unique_id` | Helpers that the later stages use too |
//!
//! An *instance* is a mesh with a material and a transform. Colours are linear light unless they are a [`Pixel`].

mod camera;
mod canvas;
mod cubemap;
#[cfg(feature = "shaders")]
mod custom;
mod environment;
mod light;
mod material;
mod mesh;
mod mip_levels;
mod prefilter;
#[cfg(feature = "shaders")]
mod raw_image;
mod scene_2d;
pub mod simd_math;
pub mod srgb;
mod texels;
mod texture;
mod unique_id;

use std::sync::Arc;

pub use camera::RasterCamera;
pub use canvas::Canvas;
pub use cubemap::Cubemap;
#[cfg(feature = "shaders")]
pub use custom::{
    BlendFixup, BoundImage, MESH_UNIFORM_WORDS, MaterialBindings, ShaderInstance, VertexShaderInput, ViewBuffers,
};
pub use environment::{EnvironmentProbe, ProbeRegion, Sky};
use glam::{Affine3A, Vec3};
pub use light::{Cascade, Fog, FogMode, Light, LightShadow, LightShape, ShadowFilter, ShadowMapLayout};
pub use material::{BlendMode, Clearcoat, Lightmap, MaterialTexture, Parallax, RasterMaterial, Transmission};
pub use mesh::{FacePriorities, MeshCluster, RasterMesh, TrianglePacket, Vertices};
pub use mip_levels::WrapMode;
pub use prefilter::prefilter;
#[cfg(feature = "shaders")]
pub use raw_image::{RawImage, SampleCoordinates, TexelDecoder};
pub use scene_2d::{RasterSprite, Scene2d};
pub use srgb::{Pixel, decode_pixel, encode_pixel};
pub use texels::{TexelEncoding, TexelFetch, encode_rgb9e5};
pub use texture::{Sampler, Texture, UvDerivatives};
#[cfg(feature = "shaders")]
pub use unique_id::UniqueId;

/// One use of a mesh in a scene.
#[derive(Clone)]
pub struct Instance {
    pub mesh: Arc<RasterMesh>,
    /// An index into [`RasterScene::materials`].
    pub material: u32,
    pub world_from_local: Affine3A,
    pub receives_shadows: bool,
    /// Whether the occlusion buffer may cull parts of it.
    pub occludable: bool,
    /// `None` if its shadow may change while nothing about its owner does.
    pub caster_version: Option<CasterVersion>,
}

impl Instance {
    /// An instance that receives no shadow, and that the occlusion buffer never culls.
    pub fn overlay(mesh: impl Into<Arc<RasterMesh>>, material: u32, world_from_local: Affine3A) -> Self {
        Self {
            mesh: mesh.into(),
            material,
            world_from_local,
            receives_shadows: false,
            occludable: false,
            caster_version: None,
        }
    }
}

/// Names what an instance was made from, and its state at the time. While both stay the same, so does the instance's
/// shadow, and the pages of shadow maps that hold it can be kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CasterVersion {
    pub owner: u64,
    pub version: u64,
}

/// All that one camera draws in one frame.
pub struct RasterScene {
    pub camera: RasterCamera,
    pub materials: Vec<RasterMaterial>,
    /// The first `visible_count` are drawn; the others only cast shadows.
    pub instances: Vec<Instance>,
    pub visible_count: usize,
    pub lights: Vec<Light>,
    pub shadow_filter: ShadowFilter,
    /// The ambient light, multiplied by the exposure.
    pub ambient: Vec3,
    pub ambient_affects_lightmapped_meshes: bool,
    /// The nearest probe is first, and the camera's own environment map is last.
    pub probes: Vec<EnvironmentProbe>,
    pub sky: Option<Sky>,
    /// How many times the image so far is copied for surfaces that refract it. Each copy adds a pass.
    pub transmission_steps: u8,
    /// Whether a shader reads the depths of the opaque surfaces.
    pub needs_depth_prepass: bool,
    /// Set for a 2D camera.
    pub scene_2d: Option<Scene2d>,
    /// The camera's exposure, as a factor.
    pub exposure: f32,
    pub fog: Option<Fog>,
}

impl RasterScene {
    /// An empty scene with no light.
    pub fn new(camera: RasterCamera) -> Self {
        Self {
            camera,
            materials: Vec::new(),
            instances: Vec::new(),
            visible_count: 0,
            lights: Vec::new(),
            shadow_filter: ShadowFilter::default(),
            ambient: Vec3::ZERO,
            ambient_affects_lightmapped_meshes: true,
            probes: Vec::new(),
            sky: None,
            transmission_steps: 0,
            needs_depth_prepass: false,
            scene_2d: None,
            exposure: 1.0,
            fog: None,
        }
    }

    /// Whether shadows show on an instance. They do not on an unlit material.
    pub fn receives_shadows(&self, instance: &Instance) -> bool {
        instance.receives_shadows && self.material_for(instance).lit
    }

    /// The first colour pass that draws an instance. A backdrop is copied before each pass but the first.
    pub fn first_pass_for(&self, instance: &Instance) -> u8 {
        let material = self.material_for(instance);
        if material.blend_mode.is_blended() {
            // Blended surfaces wait for the last pass, so nothing refracts them.
            self.transmission_steps
        } else {
            material.transmission.map_or(0, |transmission| transmission.pass)
        }
    }

    /// Adds a material, and returns its index.
    pub fn add_material(&mut self, material: RasterMaterial) -> u32 {
        self.materials.push(material);
        self.materials.len() as u32 - 1
    }

    #[inline]
    pub fn material_for(&self, instance: &Instance) -> &RasterMaterial {
        &self.materials[instance.material as usize]
    }
}
