//! Lights and fog.

use glam::{Mat3, Vec3, Vec4};

#[derive(Clone, Copy)]
pub enum LightShape {
    Directional {
        towards_light: Vec3,
    },
    /// `position` is in scene space. A spot light fades as the square of `cone` applied to the
    /// direction towards the light; a point light's is `(0, 0, 0, 1)`.
    Local {
        position: Vec3,
        range: f32,
        radius: f32,
        cone: Vec4,
    },
}

#[derive(Clone)]
pub struct Light {
    pub shape: LightShape,
    /// In lux or candela, times the exposure.
    pub color: Vec3,
    /// A lightmap holds its diffuse light already.
    pub is_baked: bool,
    /// `None` too if it has no casters.
    pub shadow: Option<LightShadow>,
}

#[derive(Clone)]
pub struct LightShadow {
    /// Tells the light from others, from frame to frame. It changes with what decides which meshes cast for it.
    pub cache_key: u64,
    /// What it was made from, and the camera that it is for or else the same again.
    pub owners: [u64; 2],
    /// Indices into the scene's instances.
    pub casters: Vec<u32>,
    pub layout: ShadowMapLayout,
    /// A map's side, in texels.
    pub map_size: u32,
    /// A point reads the map this far towards the light, and this many diagonals of a texel along its normal.
    pub depth_bias: f32,
    pub normal_bias: f32,
}

/// Where a light's maps are. `basis` has their `x`, their `y` and the direction towards the light.
#[derive(Clone)]
pub enum ShadowMapLayout {
    /// Each cascade fades into the next over the last share `overlap` of its distance.
    Cascades { basis: Mat3, cascades: Vec<Cascade>, overlap: f32 },
    /// `position` is in the world. Nothing nearer than `near` casts.
    Cube { position: Vec3, near: f32 },
    /// `spread` is the tangent of half of the map's angle.
    Spot { position: Vec3, near: f32, basis: Mat3, spread: f32 },
}

#[derive(Clone, Copy)]
pub struct Cascade {
    /// In the world.
    pub center: Vec3,
    pub texel_size: f32,
    /// How far ahead of the camera it ends.
    pub far_bound: f32,
}

impl ShadowMapLayout {
    /// How far ahead of the camera there are shadows.
    pub fn max_distance(&self) -> f32 {
        match self {
            Self::Cascades { cascades, .. } => cascades.last().map_or(0.0, |last| last.far_bound),
            _ => f32::INFINITY,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum ShadowFilter {
    Bilinear,
    #[default]
    Gaussian,
    /// No maps: each pixel is tested against the casters.
    Exact,
}

#[derive(Clone, Copy)]
pub enum FogMode {
    Linear { start: f32, end: f32 },
    Exponential { density: f32 },
    ExponentialSquared { density: f32 },
    Atmospheric { extinction: Vec3, inscattering: Vec3 },
}

#[derive(Clone, Copy)]
pub struct Fog {
    pub color: Vec4,
    /// The glow around directional lights.
    pub directional_light_color: Vec3,
    pub directional_light_exponent: f32,
    pub falloff: FogMode,
}
