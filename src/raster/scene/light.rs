//! Lights, the layout of their shadow maps, and fog.

use glam::{Mat3, Vec3, Vec4};

/// Where a light is, and how it falls off.
#[derive(Clone, Copy)]
pub enum LightShape {
    Directional {
        towards_light: Vec3,
    },
    /// A point or spot light.
    Local {
        /// In scene space.
        position: Vec3,
        range: f32,
        radius: f32,
        /// A spot light fades as the square of `cone.dot((x, y, z, 1))`, for the unit vector towards the light. A point
        /// light's is `(0, 0, 0, 1)`, which never fades.
        cone: Vec4,
    },
}

/// A directional, point or spot light.
#[derive(Clone)]
pub struct Light {
    pub shape: LightShape,
    /// In lux or candela, multiplied by the exposure.
    pub color: Vec3,
    /// Whether lightmaps hold its diffuse light already.
    pub is_baked: bool,
    /// `None` if the light has no shadows, or no casters.
    pub shadow: Option<LightShadow>,
}

/// What is needed to draw and read a light's shadow maps.
#[derive(Clone)]
pub struct LightShadow {
    /// Finds the light's cached maps from frame to frame. It changes with whatever decides which meshes cast for the
    /// light.
    pub cache_key: u64,
    /// The light, and the camera that the maps are for. If they suit any camera, the light is named twice. The cached
    /// maps are freed once either has gone.
    pub owners: [u64; 2],
    /// Indices into the scene's instances.
    pub casters: Vec<u32>,
    pub layout: ShadowMapLayout,
    /// A map's side, in texels.
    pub map_size: u32,
    /// How far a point is moved towards the light before it reads a map.
    pub depth_bias: f32,
    /// How far a point is moved along its normal, in diagonals of a texel.
    pub normal_bias: f32,
}

/// Where a light's shadow maps are.
///
/// A `basis` has a map's `x`, its `y` and the direction towards the light. A `position` is in the world, and nothing
/// nearer to it than `near` casts a shadow.
#[derive(Clone)]
pub enum ShadowMapLayout {
    /// A directional light's. Each cascade fades into the next over the last share `overlap` of its distance.
    Cascades { basis: Mat3, cascades: Vec<Cascade>, overlap: f32 },
    /// A point light's.
    Cube { position: Vec3, near: f32 },
    /// A spot light's. `spread` is the tangent of half of the map's angle.
    Spot { position: Vec3, near: f32, basis: Mat3, spread: f32 },
}

/// One of a directional light's shadow maps.
#[derive(Clone, Copy)]
pub struct Cascade {
    /// In the world.
    pub center: Vec3,
    /// In units of the world.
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

/// How the edges of shadows are found.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum ShadowFilter {
    Bilinear,
    #[default]
    Gaussian,
    /// There are no maps, and each pixel is tested against the casters.
    Exact,
}

/// Bevy's `FogFalloff`.
#[derive(Clone, Copy)]
pub enum FogMode {
    Linear { start: f32, end: f32 },
    Exponential { density: f32 },
    ExponentialSquared { density: f32 },
    Atmospheric { extinction: Vec3, inscattering: Vec3 },
}

/// Bevy's `DistanceFog`, with colours in linear light.
#[derive(Clone, Copy)]
pub struct Fog {
    pub color: Vec4,
    /// The glow around directional lights.
    pub directional_light_color: Vec3,
    pub directional_light_exponent: f32,
    pub falloff: FogMode,
}
