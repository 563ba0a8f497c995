//! What the renderer is given: a camera, meshes, textures, materials and lights, and a canvas to draw on.

mod camera;
mod canvas;
mod identity;
pub mod lanes;
mod light;
mod material;
mod mesh;
mod mip_levels;
pub mod srgb;
mod texture;

use std::sync::Arc;

pub use camera::Camera;
pub use canvas::Canvas;
use glam::{Affine3A, Vec3};
pub use light::{Cascade, Fog, FogCurve, Light, LightShape, MapLayout, Shadow, ShadowFilter};
pub use material::{Alpha, Map, Material};
pub use mesh::{Cluster, FacePriorities, Mesh, TrianglePacket, Vertices};
pub use mip_levels::Wrap;
pub use srgb::{Pixel, decode_pixel, encode_pixel};
pub use texture::{Encoding, Footprint, Sampler, Taps, Texture};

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
            exposure: 1.0,
            fog: None,
        }
    }

    pub fn takes_shadows(&self, instance: &Instance) -> bool {
        instance.receives_shadows && self.material_of(instance).lit
    }

    #[inline]
    pub fn material_of(&self, instance: &Instance) -> &Material {
        &self.materials[instance.material as usize]
    }
}
