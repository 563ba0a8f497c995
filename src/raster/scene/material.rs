use std::sync::Arc;

use glam::{Affine2, Vec3, Vec4};

use super::texture::Texture;

/// A texture, and the set of texture coordinates that it is read with.
#[derive(Clone)]
pub struct MaterialTexture {
    pub texture: Arc<Texture>,
    pub uv_channel: usize,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum BlendMode {
    Opaque,
    Mask(f32),
    Blend,
    Premultiplied,
    Add,
    Multiply,
}

impl BlendMode {
    pub fn is_blended(self) -> bool {
        !matches!(self, Self::Opaque | Self::Mask(_))
    }
}

#[derive(Clone)]
pub struct Parallax {
    pub depth_map: Arc<Texture>,
    pub depth_scale: f32,
    pub max_layers: f32,
    /// With these, the last layer is halved this often, in place of one interpolation.
    pub relief_steps: Option<u32>,
}

#[derive(Clone, Copy)]
pub struct Clearcoat {
    pub strength: f32,
    pub perceptual_roughness: f32,
}

#[derive(Clone, Copy)]
pub struct Transmission {
    pub diffuse: f32,
    pub specular: f32,
    /// In the world.
    pub thickness: f32,
    pub ior: f32,
    /// Of each channel, for each unit of thickness.
    pub absorption: Vec3,
    pub receives_shadows: bool,
    /// It refracts the backdrop that is copied before this pass, or none if that is 0.
    pub pass: u8,
}

#[derive(Clone)]
pub struct Lightmap {
    pub texture: Arc<Texture>,
    /// From the second set of coordinates, as the material has transformed it.
    pub uv_transform: Affine2,
    /// Times the camera's exposure.
    pub exposure: f32,
    pub is_bicubic: bool,
}

/// The fields of Bevy's `StandardMaterial` that are drawn, with colours in linear light.
#[derive(Clone)]
pub struct RasterMaterial {
    pub base_color: Vec4,
    pub base_color_map: Option<MaterialTexture>,
    /// The last component is how much exposure applies to it.
    pub emissive: Vec4,
    pub emissive_map: Option<MaterialTexture>,
    pub metallic: f32,
    pub perceptual_roughness: f32,
    pub metallic_roughness_map: Option<MaterialTexture>,
    pub reflectance: Vec3,
    pub normal_map: Option<MaterialTexture>,
    pub flip_normal_map_y: bool,
    pub two_component_normal_map: bool,
    pub occlusion_map: Option<MaterialTexture>,
    pub parallax: Option<Parallax>,
    pub clearcoat: Option<Clearcoat>,
    pub transmission: Option<Transmission>,
    pub lightmap: Option<Lightmap>,
    pub uv_transform: Affine2,
    /// A bit for each pixel of a 4x4 block that is drawn.
    pub dither_mask: u16,
    pub blend_mode: BlendMode,
    /// Whether fronts and backs are drawn.
    pub drawn_faces: [bool; 2],
    pub double_sided: bool,
    pub depth_bias: f32,
    /// It is blended over the opaque surfaces even where it is behind them, as a decal is.
    pub ignores_depth: bool,
    /// With this, the shaders give the colour. The material must then be of one instance.
    #[cfg(feature = "shaders")]
    pub custom: Option<Arc<super::custom::ShaderInstance>>,
    pub lit: bool,
    pub fog_enabled: bool,
    pub tonemapped: bool,
}

impl RasterMaterial {
    /// One colour on both sides, with no light, fog or tonemapping.
    pub fn unlit(base_color: Vec4, alpha: BlendMode) -> Self {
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
            parallax: None,
            clearcoat: None,
            transmission: None,
            lightmap: None,
            dither_mask: u16::MAX,
            uv_transform: Affine2::IDENTITY,
            blend_mode: alpha,
            drawn_faces: [true; 2],
            double_sided: false,
            depth_bias: 0.0,
            ignores_depth: false,
            #[cfg(feature = "shaders")]
            custom: None,
            lit: false,
            fog_enabled: false,
            tonemapped: false,
        }
    }

    pub fn is_custom(&self) -> bool {
        cfg_select! {
            feature = "shaders" => self.custom.is_some(),
            _ => false,
        }
    }

    /// Whether a depth prepass draws it.
    pub fn is_in_prepass(&self) -> bool {
        #[cfg(feature = "shaders")]
        if self.custom.as_ref().is_some_and(|custom| !custom.is_in_prepass) {
            return false;
        }
        !self.blend_mode.is_blended() && self.transmission.is_none_or(|through| through.specular == 0.0)
    }

    /// Whether it is lit, is no metal, and has no map that bears on how it reflects.
    pub fn is_uniform_dielectric(&self) -> bool {
        let maps = [&self.metallic_roughness_map, &self.normal_map, &self.occlusion_map];
        self.lit
            && self.metallic == 0.0
            && maps.iter().all(|map| map.is_none())
            && self.parallax.is_none()
            && !self.is_layered()
    }

    /// Whether it has more than one surface's response to light.
    pub fn is_layered(&self) -> bool {
        self.clearcoat.is_some() || self.transmission.is_some() || self.lightmap.is_some()
    }

    /// A set that only the lightmap reads is left as it is.
    pub fn uv_transform_for(&self, channel: usize) -> Affine2 {
        if channel == 0 || self.has_texture_on_channel(channel) { self.uv_transform } else { Affine2::IDENTITY }
    }

    pub fn uses_uv_channel(&self, channel: usize) -> bool {
        self.has_texture_on_channel(channel) || (channel == 1 && self.lightmap.is_some())
    }

    pub fn has_texture_on_channel(&self, channel: usize) -> bool {
        let maps = [
            &self.base_color_map,
            &self.emissive_map,
            &self.metallic_roughness_map,
            &self.normal_map,
            &self.occlusion_map,
        ];
        maps.into_iter().flatten().any(|map| map.uv_channel == channel)
    }
}
