//! Tells where a `StandardMaterial` lets nothing through.

use bevy::{math::Affine2, mesh::UvChannel, prelude::*};

use super::alpha_map::AlphaMap;
use crate::{bevy_compat::app::materials::MIN_EFFECTIVE_DEPTH_BIAS, plugin::level::shapes::OccluderShape};

/// A cutoff is raised by this much, which covers the rounding of filtering.
const CUTOFF_MARGIN: f32 = 1e-3;

/// How much of a mesh a material leaves solid.
pub enum Opacity {
    /// All of it.
    Opaque,
    /// None of it.
    NotOpaque,
    /// It differs from triangle to triangle.
    Cutout(Cutout),
}

/// A material that is solid where its texture's alpha times the vertices' is at least `min_alpha`.
#[derive(Clone, PartialEq)]
pub struct Cutout {
    min_alpha: f32,
    /// The base colour texture.
    pub texture: Option<AssetId<Image>>,
    uv_transform: Affine2,
    /// `None` if parallax moves the coordinates.
    uv_channel: Option<usize>,
}

/// Whether a material shows what is behind it, whatever its alpha. A negative bias lets what is behind a mesh win
/// the depth test.
fn is_see_through(material: &StandardMaterial) -> bool {
    material.specular_transmission != 0.0
        || material.diffuse_transmission != 0.0
        || material.depth_bias <= -MIN_EFFECTIVE_DEPTH_BIAS
}

impl Opacity {
    /// Whether a material is solid everywhere, whatever the mesh.
    #[inline]
    pub fn is_always_opaque(material: &StandardMaterial) -> bool {
        material.alpha_mode == AlphaMode::Opaque && !is_see_through(material)
    }

    /// What a material leaves solid of a mesh, as far as that can be told without reading a texture.
    ///
    /// The alpha modes act as in `alpha_discard` and `premultiply_alpha`, in
    /// `bevy_pbr/src/render/pbr_functions.wgsl`.
    pub fn classify(material: &StandardMaterial, shape: &OccluderShape) -> Self {
        if is_see_through(material) {
            return Self::NotOpaque;
        }
        let cutoff = match material.alpha_mode {
            AlphaMode::Opaque => return Self::Opaque,
            // Bevy discards only what is under the cutoff.
            AlphaMode::Mask(cutoff) if cutoff <= 0.0 => return Self::Opaque,
            AlphaMode::Mask(cutoff) => cutoff + CUTOFF_MARGIN,
            // These hide all that is behind them only at an alpha of 1.
            AlphaMode::Blend | AlphaMode::Premultiplied | AlphaMode::AlphaToCoverage => 1.0,
            // These keep what is behind them in the result, whatever the alpha.
            AlphaMode::Add | AlphaMode::Multiply => return Self::NotOpaque,
        };

        // The base colour's alpha is the same everywhere, so it is divided out of the cutoff.
        let min_alpha = cutoff / material.base_color.alpha();
        // No texel can reach an alpha over 1. The test also rejects a negative quotient, and NaN.
        if !(0.0..=1.0).contains(&min_alpha) {
            return Self::NotOpaque;
        }
        let texture = material.base_color_texture.as_ref().map(Handle::id);
        // With no texture and no vertex alphas, the other factors are 1 everywhere.
        if texture.is_none() && shape.alpha_attributes.alphas.is_empty() {
            return Self::Opaque;
        }

        let channel = usize::from(material.base_color_channel != UvChannel::Uv0);
        let uv_channel = if material.depth_map.is_some() { None } else { Some(channel) };
        Self::Cutout(Cutout { min_alpha, texture, uv_transform: material.uv_transform, uv_channel })
    }
}

impl Cutout {
    /// The triangles of a shape that are solid all over. `alpha_map` is that of the texture, if there is one.
    pub async fn solid_part(&self, shape: &OccluderShape, alpha_map: Option<&AlphaMap>) -> OccluderShape {
        let attributes = &shape.alpha_attributes;
        // Without coordinates that can be trusted, each triangle is taken to sample the whole texture.
        let uvs = self.uv_channel.map(|channel| &attributes.uvs[channel]).filter(|uvs| !uvs.is_empty());

        let is_solid = |triangle: [u32; 3]| {
            // An interpolated alpha is never under that of the least corner. The texture must make up the rest.
            let vertex_alphas = triangle.map(|index| attributes.alphas.get(index as usize).copied().unwrap_or(1.0));
            let min_texture_alpha = self.min_alpha / vertex_alphas.into_iter().fold(1.0, f32::min);
            if !(0.0..=1.0).contains(&min_texture_alpha) {
                return false;
            }

            let Some(alpha_map) = alpha_map else { return true };
            let corners = uvs.map(|uvs| triangle.map(|index| self.uv_transform.transform_point2(uvs[index as usize])));
            // The needed alpha is rounded up and the texels' is rounded down, so rounding never hides a hole.
            alpha_map.is_triangle_solid(corners, (min_texture_alpha * 255.0).ceil() as u8)
        };
        shape.filter_triangles(is_solid).await
    }
}
