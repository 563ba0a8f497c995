//! Lights and fog.

use glam::{Vec3, Vec4};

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
    /// Indices into the scene's instances; none if it has no shadows.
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
