//! What the stages of shading read about the frame and the layer, and the steps that several of them share.

use glam::{IVec2, Vec3};

use crate::{
    raster::{
        scene::{Light, Pixel, RasterMaterial, RasterScene, Texture},
        setup::{ShadingPatch, Vec3Lanes, VisibilityLayer, reconstruct_positions},
        shadows::{FrameShadows, ReceiverPoints, ShadowSampler},
    },
    simd::*,
};

/// What a frame has made for its surfaces to read.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub struct ShadingResources<'a> {
    pub shadows: &'a FrameShadows<'a>,
    /// The image as it was before each pass but the first, in linear light.
    pub transmission_textures: &'a [Texture],
    /// The bytes of each pixel's opaque depth, if a shader needs them.
    pub prepass_depths: &'a [Pixel],
    /// The camera's grading and tonemapping, for a shader that goes on after them.
    pub tonemap: &'a (dyn Fn(&Vec3Lanes) -> Vec3Lanes + Sync),
}

impl<'a> ShadingResources<'a> {
    /// The image as it was before `pass`. The first pass has none.
    #[inline(always)]
    pub(super) fn transmission_texture(&self, pass: u8) -> Option<&'a Texture> {
        self.transmission_textures.get(usize::from(pass).checked_sub(1)?)
    }
}

/// What the stages know about the layer that they shade.
pub struct ShadingContext<'a> {
    pub scene: &'a RasterScene,
    pub layer: &'a VisibilityLayer,
    pub tile_origin: IVec2,
    /// For each slot, the index of a light that reaches the layer.
    pub lights: &'a [u32],
    /// Lighting depends on where a point is: there are light probes, local lights or shadows.
    pub needs_positions: bool,
    pub shadows: ShadowSampler<'a>,
    pub resources: ShadingResources<'a>,
}

impl ShadingContext<'_> {
    /// Each light that reaches the layer, with its slot.
    #[inline(always)]
    pub fn lights(&self) -> impl Iterator<Item = (usize, &Light)> {
        self.lights.iter().map(|&index| &self.scene.lights[index as usize]).enumerate()
    }

    #[inline(always)]
    pub fn material(&self, patch: &ShadingPatch) -> &RasterMaterial {
        &self.scene.materials[patch.material as usize]
    }

    /// The position of each pixel of a patch's block, in scene space.
    #[inline(always)]
    pub fn positions<S: Simd>(&self, simd: S, patch: &ShadingPatch) -> Vec3x16<S> {
        reconstruct_positions(simd, &self.scene.camera, self.layer, self.tile_origin, patch.block)
    }

    /// The share of the light in `slot` that reaches each of `lanes`: 1 is lit, and 0 is shadowed. The patch must have
    /// its positions and normals.
    #[inline(always)]
    pub fn shadow_factor<S: Simd>(
        &self,
        simd: S,
        slot: usize,
        light: &Light,
        patch: &ShadingPatch,
        lanes: u32,
    ) -> Floats<S> {
        if light.shadow.is_none() || !patch.receives_shadows {
            return splat(simd, 1.0);
        }
        self.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..ReceiverPoints::from_patch(patch) })
    }

    /// Stores the light that leaves a patch: `reflected`, plus what it emits. It mirrors the end of
    /// `apply_pbr_lighting` in `bevy_pbr/src/render/pbr_functions.wgsl`.
    #[inline(always)]
    pub fn add_emission<S: Simd>(&self, simd: S, reflected: Vec3x16<S>, patch: &mut ShadingPatch) {
        let material = self.material(patch);
        let mut color = reflected;
        if material.emissive.truncate() != Vec3::ZERO {
            // The last component says how much of the camera's exposure applies.
            let exposure = 1.0 + (self.scene.exposure - 1.0) * material.emissive.w;
            let mut emissive = Vec3x16::splat(simd, material.emissive.truncate() * exposure);
            if material.emissive_map.is_some() {
                emissive = emissive * Vec3x16::load(simd, &patch.emissive);
            }

            // As in Bevy, alpha scales what is emitted. Only a blended patch has its alpha stored.
            let alpha = if material.blend_mode.is_blended() { patch.alpha.load(simd) } else { splat(simd, 1.0) };
            color = emissive.scale_add(alpha, color);
        }
        patch.color = color.store();
    }
}
