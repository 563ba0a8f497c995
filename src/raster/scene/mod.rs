//! What the renderer is given: a camera, meshes, textures, materials and lights, and a canvas to draw on.

mod camera;
mod canvas;
mod cubemap;
#[cfg(feature = "shaders")]
mod custom;
mod environment;
#[cfg(feature = "shaders")]
mod exact_image;
mod flat;
mod identity;
pub mod lanes;
mod light;
mod material;
mod mesh;
mod mip_levels;
mod prefilter;
pub mod srgb;
mod texels;
mod texture;

use std::sync::Arc;

pub use camera::Camera;
pub use canvas::Canvas;
pub use cubemap::Cubemap;
#[cfg(feature = "shaders")]
pub use custom::{BoundImage, Custom, MESH_WORDS, Resources, Rework, Uniforms, VertexSource};
pub use environment::{Probe, Region, Sky};
#[cfg(feature = "shaders")]
pub use exact_image::{ExactImage, Place, TexelReader};
pub use flat::{Flat, Sprite};
use glam::{Affine3A, Vec3};
#[cfg(feature = "shaders")]
pub use identity::Identity;
pub use light::{Cascade, Fog, FogCurve, Light, LightShape, MapLayout, Shadow, ShadowFilter};
pub use material::{Alpha, Clearcoat, Lightmap, Map, Material, Parallax, Transmission};
pub use mesh::{Cluster, FacePriorities, Mesh, TrianglePacket, Vertices};
pub use mip_levels::Wrap;
pub use prefilter::prefilter;
pub use srgb::{Pixel, decode_pixel, encode_pixel};
pub use texels::{Encoding, Taps, share_exponent};
pub use texture::{Footprint, Sampler, Texture};

#[derive(Clone)]
pub struct Instance {
    pub mesh: Arc<Mesh>,
    /// An index into [`Scene::materials`].
    pub material: u32,
    pub world_from_local: Affine3A,
    pub receives_shadows: bool,
    /// Whether the occlusion buffer may cull parts of it.
    pub occludable: bool,
    /// `None` if its shadow may change while nothing about its owner does.
    pub stamp: Option<Stamp>,
}

impl Instance {
    /// One that takes no shadow, and is never culled.
    pub fn overlaid(mesh: impl Into<Arc<Mesh>>, material: u32, world_from_local: Affine3A) -> Self {
        Self { mesh: mesh.into(), material, world_from_local, receives_shadows: false, occludable: false, stamp: None }
    }
}

/// Whatever an instance was made from, and its state then. While that stays, so does the instance's shadow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub owner: u64,
    pub state: u64,
}

pub struct Scene {
    pub camera: Camera,
    pub materials: Vec<Material>,
    /// The first `visible` are drawn; the others only cast shadows.
    pub instances: Vec<Instance>,
    pub visible: usize,
    pub lights: Vec<Light>,
    pub shadow_filter: ShadowFilter,
    /// Times the exposure.
    pub ambient: Vec3,
    pub has_ambient_on_lightmaps: bool,
    /// The nearest first, and the camera's own last.
    pub probes: Vec<Probe>,
    pub sky: Option<Sky>,
    /// How many times the picture so far is copied for surfaces that refract it.
    pub backdrops: u8,
    /// A shader reads the depths of the opaque surfaces.
    pub needs_depths: bool,
    /// Set for a 2D camera.
    pub flat: Option<Flat>,
    pub exposure: f32,
    pub fog: Option<Fog>,
}

impl Scene {
    pub fn new(camera: Camera) -> Self {
        Self {
            camera,
            materials: Vec::new(),
            instances: Vec::new(),
            visible: 0,
            lights: Vec::new(),
            shadow_filter: ShadowFilter::default(),
            ambient: Vec3::ZERO,
            has_ambient_on_lightmaps: true,
            probes: Vec::new(),
            sky: None,
            backdrops: 0,
            needs_depths: false,
            flat: None,
            exposure: 1.0,
            fog: None,
        }
    }

    pub fn takes_shadows(&self, instance: &Instance) -> bool {
        instance.receives_shadows && self.material_of(instance).lit
    }

    /// The first pass that draws it. A backdrop is copied before each but the first.
    pub fn pass_of(&self, instance: &Instance) -> u8 {
        let material = self.material_of(instance);
        if material.alpha.is_blended() {
            self.backdrops
        } else {
            material.transmission.map_or(0, |through| through.pass)
        }
    }

    /// Returns its index.
    pub fn add_material(&mut self, material: Material) -> u32 {
        self.materials.push(material);
        self.materials.len() as u32 - 1
    }

    #[inline]
    pub fn material_of(&self, instance: &Instance) -> &Material {
        &self.materials[instance.material as usize]
    }
}
