//! Which lights reach each pixel: by shadow maps as Bevy has them, or exactly.
//!
//! A map is cut into *pages*. One is drawn when shading first reads it, and is kept for as long as its casters stay as
//! they are.
//!
//! | File | Job |
//! |---|---|
//! | `lookup` | One light's maps: where they are, and which of them a point reads |
//! | `filter` | Percentage-closer filtering in a page |
//! | `view` | One map in one frame, which brings its pages up to date |
//! | `casters` | Finds the casters of a page |
//! | `rasterize` | Draws casters into a page |
//! | `page`, `cache` | A page, and those that are kept from frame to frame |
//! | `irregular` | Exact shadows, with no map |
//! | `alpha_test` | Where a masked or blended caster is solid, for both kinds of shadow |
//!
//! # Terms
//!
//! - *Occlusion* is 1 in shadow and 0 in light. The lookups inside this folder give occlusion.
//! - A *shadow factor* is the opposite: 1 in light and 0 in shadow. [`ShadowSampler::shadow_factor`] turns the one into
//!   the other for shading.
//! - *Depth* grows towards the light, so the nearest caster has the greatest depth.
//! - A light's *slot* is its place among the lights that reach a layer.

mod alpha_test;
mod cache;
mod casters;
mod filter;
mod irregular;
mod lookup;
mod page;
mod rasterize;
mod view;

pub use cache::PageCache;
use glam::IVec2;
use irregular::{CasterSpheres, IrregularZBuffer};
use lookup::LightShadowMaps;
use view::ShadowMapContext;
pub use view::StampValidator;

use super::{
    scene::{Light, RasterScene, ShadowFilter, simd_math::mask_from_bits},
    setup::{BinnedTriangles, ShadingPatch, Vec3Lanes, VisibilityLayer},
};
use crate::simd::*;

/// What all of a frame's tiles share. It has an entry for each of the scene's lights.
pub enum FrameShadows<'a> {
    /// A light that has no shadows has `None`.
    Maps(Vec<Option<LightShadowMaps<'a>>>),
    Exact(Vec<CasterSpheres>),
}

impl<'a> FrameShadows<'a> {
    /// Begins a frame. No page is drawn until shading reads it.
    pub fn new(scene: &'a RasterScene, cache: &'a PageCache, is_caster_unchanged: StampValidator<'a>) -> Self {
        if scene.shadow_filter == ShadowFilter::Exact {
            return Self::Exact(scene.lights.iter().map(|light| CasterSpheres::new(scene, light)).collect());
        }
        let context = ShadowMapContext { scene, cache, is_caster_unchanged };
        let maps_of = |light: &'a Light| light.shadow.as_ref().map(|shadow| LightShadowMaps::new(context, shadow));
        Self::Maps(scene.lights.iter().map(maps_of).collect())
    }

    /// Hands the pages back to the cache.
    pub fn finish(self) {
        if let Self::Maps(lights) = self {
            for maps in lights.into_iter().flatten() {
                maps.finish();
            }
        }
    }
}

/// Some of a block's pixels, as points that may be in shadow.
#[derive(Clone, Copy)]
pub struct ReceiverPoints<'a> {
    pub block: usize,
    /// A bit for each point that counts.
    pub lanes: u32,
    /// In scene space.
    pub position: &'a Vec3Lanes,
    /// The surface's own, with no normal map.
    pub normal: &'a Vec3Lanes,
}

impl<'a> ReceiverPoints<'a> {
    /// All of a patch's pixels. The patch must have its positions and normals.
    #[inline(always)]
    pub fn from_patch(patch: &'a ShadingPatch) -> Self {
        Self { block: patch.block, lanes: patch.lanes, position: &patch.position, normal: patch.geometric_normal() }
    }
}

/// One thread's memory for a layer's shadows. Only exact shadows need any.
#[derive(Default)]
pub struct TileShadows {
    z_buffer: IrregularZBuffer,
}

impl TileShadows {
    /// Makes a layer's shadows ready to read. `lights` are the indices of the lights that reach it.
    pub fn prepare<'a>(
        &'a mut self,
        frame: &'a FrameShadows<'a>,
        scene: &RasterScene,
        triangles: &BinnedTriangles,
        lights: &'a [u32],
        layer: &VisibilityLayer,
        tile_origin: IVec2,
    ) -> ShadowSampler<'a> {
        if let FrameShadows::Exact(casters) = frame {
            self.z_buffer.cast_shadows(scene, triangles, casters, lights, layer, tile_origin);
        }
        ShadowSampler { frame, tile: self, lights }
    }
}

/// The shadows on one layer.
#[derive(Clone, Copy)]
pub struct ShadowSampler<'a> {
    frame: &'a FrameShadows<'a>,
    tile: &'a TileShadows,
    /// For each slot, the light's index in the scene.
    lights: &'a [u32],
}

impl ShadowSampler<'_> {
    /// The share of the light in `slot` that reaches each point: 1 is lit, and 0 is shadowed. The light must have
    /// shadows.
    #[inline(always)]
    pub fn shadow_factor<S: Simd>(self, simd: S, slot: usize, receivers: &ReceiverPoints) -> Floats<S> {
        let lit = splat(simd, 1.0);
        match self.frame {
            FrameShadows::Maps(lights) => {
                let Some(maps) = &lights[self.lights[slot] as usize] else { return lit };
                let occlusion =
                    maps.sample_occlusion(simd.level(), receivers.position, receivers.normal, receivers.lanes);
                lit - occlusion.load(simd)
            }
            FrameShadows::Exact(_) => {
                let is_shadowed = mask_from_bits(simd, self.tile.z_buffer.shadowed(slot, receivers.block));
                is_shadowed.select(splat(simd, 0.0), lit)
            }
        }
    }
}
