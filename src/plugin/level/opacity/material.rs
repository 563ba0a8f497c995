//! Where a `StandardMaterial` lets nothing through.

use bevy::{math::Affine2, mesh::UvChannel, prelude::*};

use super::alpha_map::AlphaMap;
use crate::plugin::level::shapes::OccluderShape;

/// A cutoff is raised by this much, which covers the rounding of filtering.
const CUTOFF_MARGIN: f32 = 1e-3;

pub enum Opacity {
    Opaque,
    NotOpaque,
    Cutout(Cutout),
}

/// Solid where the texture's alpha times the vertices' is at least `needed`.
#[derive(Clone, PartialEq)]
pub struct Cutout {
    min_alpha: f32,
    pub texture: Option<AssetId<Image>>,
    uv_transform: Affine2,
    /// `None` if parallax moves the coordinates.
    uv_channel: Option<usize>,
}

/// A negative bias lets what is behind a mesh win the depth test.
fn is_see_through(material: &StandardMaterial) -> bool {
    material.specular_transmission != 0.0 || material.diffuse_transmission != 0.0 || material.depth_bias <= -1.0
}

impl Opacity {
    /// Whether it is solid everywhere, whatever the mesh.
    #[inline]
    pub fn is_always_opaque(material: &StandardMaterial) -> bool {
        material.alpha_mode == AlphaMode::Opaque && !is_see_through(material)
    }

    pub fn classify(material: &StandardMaterial, shape: &OccluderShape) -> Self {
        let cutoff = match material.alpha_mode {
            _ if is_see_through(material) => return Self::NotOpaque,
            AlphaMode::Opaque => return Self::Opaque,
            AlphaMode::Mask(cutoff) if cutoff <= 0.0 => return Self::Opaque,
            AlphaMode::Mask(cutoff) => cutoff + CUTOFF_MARGIN,
            AlphaMode::Blend | AlphaMode::Premultiplied | AlphaMode::AlphaToCoverage => 1.0,
            AlphaMode::Add | AlphaMode::Multiply => return Self::NotOpaque,
        };
        let (needed, texture) =
            (cutoff / material.base_color.alpha(), material.base_color_texture.as_ref().map(Handle::id));
        if !(0.0..=1.0).contains(&needed) {
            return Self::NotOpaque;
        } else if texture.is_none() && shape.alpha_attributes.alphas.is_empty() {
            return Self::Opaque;
        }
        let uv_channel =
            material.depth_map.is_none().then_some(usize::from(material.base_color_channel != UvChannel::Uv0));
        Self::Cutout(Cutout { min_alpha: needed, texture, uv_transform: material.uv_transform, uv_channel })
    }
}

impl Cutout {
    /// The triangles of a shape that are solid all over. `map` is the texture's.
    pub async fn solid_part(&self, shape: &OccluderShape, map: Option<&AlphaMap>) -> OccluderShape {
        let uvs = self.uv_channel.map(|channel| &shape.alpha_attributes.uvs[channel]).filter(|uvs| !uvs.is_empty());
        shape
            .filter_triangles(|triangle| {
                let alphas =
                    triangle.map(|index| shape.alpha_attributes.alphas.get(index as usize).copied().unwrap_or(1.0));
                let needed = self.min_alpha / alphas.into_iter().fold(1.0, f32::min);
                let corners =
                    uvs.map(|uvs| triangle.map(|index| self.uv_transform.transform_point2(uvs[index as usize])));
                (0.0..=1.0).contains(&needed)
                    && map.is_none_or(|map| map.is_triangle_solid(corners, (needed * 255.0).ceil() as u8))
            })
            .await
    }
}
