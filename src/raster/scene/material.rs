use std::sync::Arc;

use glam::{Affine2, Vec3, Vec4};

use super::texture::Texture;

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

    /// Whether it is lit, is no metal, and has no map that bears on how it reflects.
    pub fn has_even_finish(&self) -> bool {
        let maps = [&self.metallic_roughness_map, &self.normal_map, &self.occlusion_map];
        self.lit && self.metallic == 0.0 && maps.iter().all(|map| map.is_none())
    }

    pub fn uses_channel(&self, channel: usize) -> bool {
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
