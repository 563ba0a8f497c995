//! Materials, and the questions by which the later stages choose their paths.

use std::sync::Arc;

use glam::{Affine2, Vec3, Vec4};

use super::texture::Texture;

/// A texture, and the set of texture coordinates that it is read with.
#[derive(Clone)]
pub struct MaterialTexture {
    pub texture: Arc<Texture>,
    pub uv_channel: usize,
}

/// How a surface goes over what is behind it, as in Bevy's `AlphaMode`.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum BlendMode {
    Opaque,
    /// Opaque where alpha reaches this cutoff, and cut out elsewhere.
    Mask(f32),
    Blend,
    Premultiplied,
    Add,
    Multiply,
}

impl BlendMode {
    /// Whether the surface is drawn after the opaque ones, in order of depth.
    pub fn is_blended(self) -> bool {
        !matches!(self, Self::Opaque | Self::Mask(_))
    }
}

/// The settings of parallax mapping.
#[derive(Clone)]
pub struct Parallax {
    pub depth_map: Arc<Texture>,
    pub depth_scale: f32,
    pub max_layers: f32,
    /// For relief mapping, how often the last layer is halved. `None` interpolates once instead.
    pub relief_steps: Option<u32>,
}

/// A thin, clear layer over a surface, with a reflection of its own.
#[derive(Clone, Copy)]
pub struct Clearcoat {
    pub strength: f32,
    pub perceptual_roughness: f32,
}

/// How light passes through a surface.
#[derive(Clone, Copy)]
pub struct Transmission {
    pub diffuse: f32,
    pub specular: f32,
    /// In units of the world.
    pub thickness: f32,
    /// The index of refraction.
    pub ior: f32,
    /// How strongly each channel is absorbed, for each unit of thickness.
    pub absorption: Vec3,
    /// Whether shadows fall on the light that passes through.
    pub receives_shadows: bool,
    /// The surface refracts the backdrop that is copied before this pass, or none if that is 0.
    pub pass: u8,
}

/// A texture of baked diffuse light.
#[derive(Clone)]
pub struct Lightmap {
    pub texture: Arc<Texture>,
    /// It applies to the second set of texture coordinates, after [`RasterMaterial::uv_transform_for`].
    pub uv_transform: Affine2,
    /// Multiplied by the camera's exposure.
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
    /// A bit for each pixel of a 4x4 block that is drawn. It fades a mesh at the ends of its visibility range.
    pub dither_mask: u16,
    pub blend_mode: BlendMode,
    /// Whether front faces are drawn, and whether back faces are.
    pub drawn_faces: [bool; 2],
    pub double_sided: bool,
    pub depth_bias: f32,
    /// Whether it is blended over the opaque surfaces even where it is behind them, as a decal is.
    pub ignores_depth: bool,
    /// With this, a game's own shaders give the colour. Only one instance may then use the material.
    #[cfg(feature = "shaders")]
    pub custom: Option<Arc<super::custom::ShaderInstance>>,
    pub lit: bool,
    pub fog_enabled: bool,
    pub tonemapped: bool,
}

impl RasterMaterial {
    /// One colour on both sides, with no light, fog or tonemapping.
    pub fn unlit(base_color: Vec4, blend_mode: BlendMode) -> Self {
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
            blend_mode,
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

    /// Whether a game's own shaders draw it.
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
        !self.blend_mode.is_blended() && self.transmission.is_none_or(|transmission| transmission.specular == 0.0)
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

    /// Whether it needs more than the base BRDF: a clearcoat, transmission or a lightmap.
    pub fn is_layered(&self) -> bool {
        self.clearcoat.is_some() || self.transmission.is_some() || self.lightmap.is_some()
    }

    /// The transform of a set of texture coordinates. A second set that only the lightmap reads is left as it is.
    pub fn uv_transform_for(&self, channel: usize) -> Affine2 {
        if channel == 0 || self.has_texture_on_channel(channel) { self.uv_transform } else { Affine2::IDENTITY }
    }

    /// Whether a texture or the lightmap reads a set of texture coordinates.
    pub fn uses_uv_channel(&self, channel: usize) -> bool {
        self.has_texture_on_channel(channel) || (channel == 1 && self.lightmap.is_some())
    }

    /// Whether a [`MaterialTexture`] reads a set of texture coordinates.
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
