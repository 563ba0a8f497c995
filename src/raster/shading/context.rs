use glam::IVec2;

use crate::{
    raster::{
        scene::{Light, Material, Pixel, Scene, Texture},
        setup::{Layer, Patch, positions},
        shadows::{FrameShadows, Receivers, Shadows},
    },
    simd::*,
};

/// What a frame has made for its surfaces to read.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub struct Illumination<'a> {
    pub shadows: &'a FrameShadows<'a>,
    /// The picture as it was before each pass but the first, in linear light.
    pub backdrops: &'a [Texture],
    /// The bytes of each pixel's opaque depth, if a shader needs them.
    pub depths: &'a [Pixel],
    /// The camera's grading and tonemapping, for a shader that goes on after them.
    pub tone: &'a (dyn Fn(&[Lanes<f32>; 3]) -> [Lanes<f32>; 3] + Sync),
}

/// What the stages know about the layer.
pub struct Context<'a> {
    pub scene: &'a Scene,
    pub layer: &'a Layer,
    pub tile: IVec2,
    /// The indices of those that reach it.
    pub lights: &'a [u32],
    /// Some of them have a place, or shadows.
    pub needs_positions: bool,
    pub shadows: Shadows<'a>,
    pub illumination: Illumination<'a>,
}

impl Context<'_> {
    #[inline(always)]
    pub fn lights(&self) -> impl Iterator<Item = (usize, &Light)> {
        self.lights.iter().map(|&index| &self.scene.lights[index as usize]).enumerate()
    }

    #[inline(always)]
    pub fn material(&self, patch: &Patch) -> &Material {
        &self.scene.materials[patch.material as usize]
    }

    #[inline(always)]
    pub fn positions<S: Simd>(&self, simd: S, patch: &Patch) -> Vectors<S> {
        positions(simd, &self.scene.camera, self.layer, self.tile, patch.block)
    }

    /// The share of a light that reaches each of the given lanes. The patch must have its positions and normals.
    #[inline(always)]
    pub fn lit_share<S: Simd>(&self, simd: S, (slot, light): (usize, &Light), patch: &Patch, lanes: u32) -> Floats<S> {
        if light.shadow.is_none() || !patch.takes_shadows {
            return splat(simd, 1.0);
        }
        self.shadows.lit_share(simd, slot, &Receivers { lanes, ..Receivers::of(patch) })
    }

    /// Stores the light that leaves a patch, given what it reflects.
    #[inline(always)]
    pub fn add_emission<S: Simd>(&self, simd: S, mut color: Vectors<S>, patch: &mut Patch) {
        let material = self.material(patch);
        if material.emissive.truncate() != glam::Vec3::ZERO {
            let exposure = 1.0 + (self.scene.exposure - 1.0) * material.emissive.w;
            let mut emissive = Vectors::splat(simd, material.emissive.truncate() * exposure);
            if material.emissive_map.is_some() {
                emissive = emissive * Vectors::load(simd, &patch.emissive);
            }
            color = emissive
                .scale_add(if material.alpha.is_blended() { patch.alpha.load(simd) } else { splat(simd, 1.0) }, color);
        }
        patch.color = color.store();
    }
}
