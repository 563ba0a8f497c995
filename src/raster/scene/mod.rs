//! What the renderer is given: a camera, meshes, textures, materials and lights, and a canvas to draw on.

mod camera;
mod canvas;
pub mod lanes;
mod light;
mod material;
mod mesh;
pub mod srgb;
mod texture;

use std::sync::Arc;

pub use camera::Camera;
pub use canvas::Canvas;
use glam::{Affine3A, Vec3};
pub use light::{Fog, FogCurve, Light, LightShape};
pub use material::{Alpha, Map, Material};
pub use mesh::{Cluster, FacePriorities, Mesh, TrianglePacket, Vertices};
pub use srgb::{Pixel, decode_pixel, encode_pixel};
pub use texture::{Encoding, Footprint, Sampler, Taps, Texture, Wrap};

#[derive(Clone)]
pub struct Instance {
    pub mesh: Arc<Mesh>,
    /// An index into [`Scene::materials`].
    pub material: u32,
    pub world_from_local: Affine3A,
    pub receives_shadows: bool,
    /// Whether the occlusion buffer may cull parts of it.
    pub occludable: bool,
}

pub struct Scene {
    pub camera: Camera,
    pub materials: Vec<Material>,
    /// The first `visible` are drawn; the others only cast shadows.
    pub instances: Vec<Instance>,
    pub visible: usize,
    pub lights: Vec<Light>,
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
