//! What the renderer is given to draw.

use std::sync::Arc;

use glam::{Affine2, Affine3A, DVec4, Mat4, UVec2, Vec3, Vec3A, Vec4};

use super::{Mesh, Texture, ToneTable};

#[derive(Clone, Copy, Debug)]
pub struct Camera {
    pub size: UVec2,
    /// The camera's position in the world.
    pub origin: Vec3A,
    /// To pixels and depth, times `w`.
    pub screen_from_scene: Mat4,
    pub scene_from_screen: Mat4,
    /// Homogeneous, in scene space: the origin, or the direction towards an orthographic camera.
    pub eye: Vec4,
    pub forward: Vec3,
    /// Swaps the faces that materials cull, for mirrors.
    pub invert_culling: bool,
}

impl Camera {
    /// `None` if the matrices are flat or not finite.
    pub fn new(clip_from_view: Mat4, world_from_view: &Affine3A, size: UVec2) -> Option<Self> {
        let half = size.as_dvec2() * 0.5;
        let screen_from_clip = glam::DMat4::from_cols(
            DVec4::X * half.x,
            DVec4::Y * -half.y,
            DVec4::Z,
            DVec4::new(half.x, half.y, 0.0, 1.0),
        );
        let matrix = screen_from_clip
            * clip_from_view.as_dmat4()
            * Mat4::from_mat3a(world_from_view.matrix3).as_dmat4().inverse();
        let (screen_from_scene, scene_from_screen) = (matrix.as_mat4(), matrix.inverse().as_mat4());
        let is_perspective = clip_from_view.row(3).truncate() != Vec3::ZERO;
        let eye = if is_perspective { Vec4::W } else { scene_from_screen.z_axis.truncate().normalize().extend(0.0) };
        let (origin, forward) = (world_from_view.translation, -Vec3::from(world_from_view.matrix3.z_axis).normalize());
        let camera = Self { size, origin, screen_from_scene, scene_from_screen, eye, forward, invert_culling: false };
        (screen_from_scene.is_finite() && scene_from_screen.is_finite() && origin.is_finite()).then_some(camera)
    }

    #[inline]
    pub fn scene_from_local(&self, world_from_local: &Affine3A) -> Affine3A {
        Affine3A { matrix3: world_from_local.matrix3, translation: world_from_local.translation - self.origin }
    }

    /// The view volume in homogeneous screen space, `margin` pixels wider than the screen: the
    /// near plane and the four sides.
    pub fn planes(&self, margin: f32) -> [Vec4; 5] {
        let far_corner = self.size.as_vec2() + margin;
        let (x, y, w) = (Vec4::X, Vec4::Y, Vec4::W);
        [w - Vec4::Z, x + w * margin, y + w * margin, w * far_corner.x - x, w * far_corner.y - y]
    }

    /// Where a segment in homogeneous screen space enters and leaves the view, from 0 to 1.
    pub fn visible_part(&self, from: Vec4, to: Vec4, margin: f32) -> Option<[f32; 2]> {
        let mut part = [0.0f32, 1.0];
        for plane in self.planes(margin).into_iter().chain([Vec4::Z]) {
            match (plane.dot(from), plane.dot(to)) {
                (a, b) if a >= 0.0 && b >= 0.0 => {}
                (a, b) if a >= 0.0 => part[1] = part[1].min(a / (a - b)),
                (a, b) if b >= 0.0 => part[0] = part[0].max(a / (a - b)),
                _ => return None,
            }
        }
        (part[0] < part[1]).then_some(part)
    }

    /// The size of a pixel at a point in scene space, as a plane equation.
    pub fn pixel_size(&self) -> Vec4 {
        let w = self.screen_from_scene.row(3);
        w / (self.screen_from_scene.row(1) - w * (self.size.y as f32 * 0.5)).truncate().length()
    }
}

/// A texture, and the set of texture coordinates that it is read with.
#[derive(Clone)]
pub struct Map {
    pub texture: Arc<Texture>,
    pub channel: usize,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Alpha {
    Opaque,
    Mask(f32),
    Blend,
    Premultiplied,
    Add,
    Multiply,
}

impl Alpha {
    pub fn is_blended(self) -> bool {
        !matches!(self, Self::Opaque | Self::Mask(_))
    }
}

/// The fields of Bevy's `StandardMaterial` that are drawn, with colours in linear light.
#[derive(Clone)]
pub struct Material {
    pub base_color: Vec4,
    pub base_color_map: Option<Map>,
    /// The last component is how much exposure applies to it.
    pub emissive: Vec4,
    pub emissive_map: Option<Map>,
    pub metallic: f32,
    pub perceptual_roughness: f32,
    pub metallic_roughness_map: Option<Map>,
    pub reflectance: Vec3,
    pub normal_map: Option<Map>,
    pub flip_normal_map_y: bool,
    pub two_component_normal_map: bool,
    pub occlusion_map: Option<Map>,
    pub uv_transform: Affine2,
    pub alpha: Alpha,
    /// Whether fronts and backs are drawn.
    pub sides: [bool; 2],
    pub double_sided: bool,
    pub depth_bias: f32,
    pub lit: bool,
    pub fogged: bool,
    pub tonemapped: bool,
}

impl Material {
    /// One colour on both sides, with no light, fog or tonemapping.
    pub fn flat(base_color: Vec4, alpha: Alpha) -> Self {
        Self {
            base_color,
            base_color_map: None,
            emissive: Vec4::ZERO,
            emissive_map: None,
            metallic: 0.0,
            perceptual_roughness: 0.5,
            metallic_roughness_map: None,
            reflectance: Vec3::splat(0.5),
            normal_map: None,
            flip_normal_map_y: false,
            two_component_normal_map: false,
            occlusion_map: None,
            uv_transform: Affine2::IDENTITY,
            alpha,
            sides: [true; 2],
            double_sided: false,
            depth_bias: 0.0,
            lit: false,
            fogged: false,
            tonemapped: false,
        }
    }

    pub(super) fn uses_channel(&self, channel: usize) -> bool {
        let maps = [
            &self.base_color_map,
            &self.emissive_map,
            &self.metallic_roughness_map,
            &self.normal_map,
            &self.occlusion_map,
        ];
        maps.into_iter().flatten().any(|map| map.channel == channel)
    }
}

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

#[derive(Clone, Copy)]
pub enum LightShape {
    /// Shadows end at `shadow_distance` ahead of the camera.
    Directional { towards_light: Vec3, shadow_distance: f32 },
    /// `position` is in scene space. A spot light fades as the square of `cone` applied to the
    /// direction towards the light; a point light's is `(0, 0, 0, 1)`.
    Local { position: Vec3, range: f32, radius: f32, cone: Vec4 },
}

#[derive(Clone)]
pub struct Light {
    pub shape: LightShape,
    /// In lux or candela, times the exposure.
    pub color: Vec3,
    /// Indices into [`Scene::instances`]; none if it has no shadows.
    pub casters: Vec<u32>,
}

#[derive(Clone, Copy)]
pub enum FogCurve {
    Linear { start: f32, end: f32 },
    Exponential { density: f32 },
    ExponentialSquared { density: f32 },
    Atmospheric { extinction: Vec3, inscattering: Vec3 },
}

#[derive(Clone, Copy)]
pub struct Fog {
    pub color: Vec4,
    /// The glow around directional lights.
    pub glow: Vec3,
    pub glow_exponent: f32,
    pub curve: FogCurve,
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
    pub tone: Option<Arc<ToneTable>>,
    /// What colours are multiplied by before tonemapping.
    pub gain: f32,
    pub dither: bool,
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
            tone: None,
            gain: 1.0,
            dither: false,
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
