//! What a 2D camera has besides its meshes.

use std::sync::Arc;

use glam::{Vec2, Vec3, Vec4};

use super::{material::BlendMode, texture::Texture};

/// A 2D camera's sprites. Each instance and sprite of its scene goes over those before it, whatever its depth.
#[derive(Default)]
pub struct Scene2d {
    pub sprites: Vec<RasterSprite>,
    pub textures: Vec<Arc<Texture>>,
    /// An index into the scene's materials. The sprites and instances are composited first, and the result goes over
    /// the background with this material.
    pub material: u32,
}

/// A parallelogram with a texture.
#[derive(Clone, Copy)]
pub struct RasterSprite {
    /// A corner and its two neighbours, in the world.
    pub corners: [Vec3; 3],
    /// The texture coordinates at those corners.
    pub uvs: [Vec2; 3],
    pub color: Vec4,
    /// An index into [`Scene2d::textures`].
    pub texture: u32,
    pub blend_mode: BlendMode,
    /// How many of the scene's instances are under it.
    pub instances_before: u32,
}
