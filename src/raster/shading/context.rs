use glam::IVec2;

use crate::{
    raster::{
        scene::{Light, Pixel, RasterMaterial, RasterScene, Texture},
        setup::{ShadingPatch, VisibilityLayer, reconstruct_positions},
        shadows::{FrameShadows, ReceiverPoints, ShadowSampler},
    },
    simd::*,
};

/// What a frame has made for its surfaces to read.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub struct ShadingResources<'a> {
    pub shadows: &'a FrameShadows<'a>,
    /// The picture as it was before each pass but the first, in linear light.
    pub transmission_textures: &'a [Texture],
    /// The bytes of each pixel's opaque depth, if a shader needs them.
    pub prepass_depths: &'a [Pixel],
    /// The camera's grading and tonemapping, for a shader that goes on after them.
    pub tonemap: &'a (dyn Fn(&[Lanes<f32>; 3]) -> [Lanes<f32>; 3] + Sync),
}

/// What the stages know about the layer.
pub struct ShadingContext<'a> {
    pub scene: &'a RasterScene,
    pub layer: &'a VisibilityLayer,
    pub tile_origin: IVec2,
    /// The indices of those that reach it.
    pub lights: &'a [u32],
    /// Some of them have a place, or shadows.
    pub needs_positions: bool,
    pub shadows: ShadowSampler<'a>,
    pub resources: ShadingResources<'a>,
}

impl ShadingContext<'_> {
    #[inline(always)]
    pub fn lights(&self) -> impl Iterator<Item = (usize, &Light)> {
        self.lights.iter().map(|&index| &self.scene.lights[index as usize]).enumerate()
    }

    #[inline(always)]
    pub fn material(&self, patch: &ShadingPatch) -> &RasterMaterial {
        &self.scene.materials[patch.material as usize]
    }

    #[inline(always)]
    pub fn positions<S: Simd>(&self, simd: S, patch: &ShadingPatch) -> Vec3x16<S> {
        reconstruct_positions(simd, &self.scene.camera, self.layer, self.tile_origin, patch.block)
    }

    /// The share of a light that reaches each of the given lanes. The patch must have its positions and normals.
    #[inline(always)]
    pub fn shadow_factor<S: Simd>(
        &self,
        simd: S,
        (slot, light): (usize, &Light),
        patch: &ShadingPatch,
        lanes: u32,
    ) -> Floats<S> {
        if light.shadow.is_none() || !patch.receives_shadows {
            return splat(simd, 1.0);
        }
        self.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..ReceiverPoints::from_patch(patch) })
    }

    /// Stores the light that leaves a patch, given what it reflects.
    #[inline(always)]
    pub fn add_emission<S: Simd>(&self, simd: S, mut color: Vec3x16<S>, patch: &mut ShadingPatch) {
        let material = self.material(patch);
        if material.emissive.truncate() != glam::Vec3::ZERO {
            let exposure = 1.0 + (self.scene.exposure - 1.0) * material.emissive.w;
            let mut emissive = Vec3x16::splat(simd, material.emissive.truncate() * exposure);
            if material.emissive_map.is_some() {
                emissive = emissive * Vec3x16::load(simd, &patch.emissive);
            }
            color = emissive.scale_add(
                if material.blend_mode.is_blended() { patch.alpha.load(simd) } else { splat(simd, 1.0) },
                color,
            );
        }
        patch.color = color.store();
    }
}
