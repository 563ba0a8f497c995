//! Which lights reach each pixel: by shadow maps as Bevy has them, or exactly.
//!
//! A map is cut into *pages*. One is drawn when shading first reads it, and is kept for as long as its casters stay
//! as they are.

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
    scene::{RasterScene, ShadowFilter, simd_math::mask_from_bits},
    setup::{BinnedTriangles, ShadingPatch, VisibilityLayer},
};
use crate::simd::*;

/// What all of a frame's tiles share, for each light.
pub enum FrameShadows<'a> {
    Maps(Vec<Option<LightShadowMaps<'a>>>),
    Exact(Vec<CasterSpheres>),
}

impl<'a> FrameShadows<'a> {
    pub fn new(scene: &'a RasterScene, cache: &'a PageCache, still_holds: StampValidator<'a>) -> Self {
        let (lights, sources) = (scene.lights.iter(), ShadowMapContext { scene, cache, is_stamp_current: still_holds });
        match scene.shadow_filter {
            ShadowFilter::Exact => Self::Exact(lights.map(|light| CasterSpheres::new(scene, light)).collect()),
            _ => Self::Maps(lights.map(|light| Some(LightShadowMaps::new(sources, light.shadow.as_ref()?))).collect()),
        }
    }

    /// Hands the pages back to the cache.
    pub fn finish(self) {
        if let Self::Maps(lights) = self {
            lights.into_iter().flatten().for_each(LightShadowMaps::finish);
        }
    }
}

/// One thread's memory for a layer's shadows.
#[derive(Default)]
pub struct TileShadows(IrregularZBuffer);

/// Some of a block's pixels.
#[derive(Clone, Copy)]
pub struct ReceiverPoints<'a> {
    pub block: usize,
    pub lanes: u32,
    /// In scene space.
    pub position: &'a [Lanes<f32>; 3],
    /// The surface's own, with no normal map.
    pub normal: &'a [Lanes<f32>; 3],
}

impl<'a> ReceiverPoints<'a> {
    /// The patch must have its positions and normals.
    #[inline(always)]
    pub fn from_patch(patch: &'a ShadingPatch) -> Self {
        Self { block: patch.block, lanes: patch.lanes, position: &patch.position, normal: patch.geometric_normal() }
    }
}

/// The shadows on one layer.
#[derive(Clone, Copy)]
pub struct ShadowSampler<'a> {
    frame: &'a FrameShadows<'a>,
    tile: &'a TileShadows,
    lights: &'a [u32],
}

impl TileShadows {
    /// `lights` are the indices of those that reach the layer.
    pub fn prepare<'a>(
        &'a mut self,
        frame: &'a FrameShadows<'a>,
        (scene, triangles): (&RasterScene, &BinnedTriangles),
        lights: &'a [u32],
        layer: &VisibilityLayer,
        tile: IVec2,
    ) -> ShadowSampler<'a> {
        if let FrameShadows::Exact(casters) = frame {
            self.0.cast_shadows(scene, triangles, casters, lights, layer, tile);
        }
        ShadowSampler { frame, tile: self, lights }
    }
}

impl ShadowSampler<'_> {
    /// The share of the layer's light number `slot` that reaches each pixel. It must have shadows.
    #[inline(always)]
    pub fn shadow_factor<S: Simd>(self, simd: S, slot: usize, receivers: &ReceiverPoints) -> Floats<S> {
        let one = splat(simd, 1.0);
        match self.frame {
            FrameShadows::Maps(lights) => match &lights[self.lights[slot] as usize] {
                Some(maps) => {
                    one - maps
                        .sample_occlusion(simd.level(), receivers.position, receivers.normal, receivers.lanes)
                        .load(simd)
                }
                None => one,
            },
            FrameShadows::Exact(_) => {
                mask_from_bits(simd, self.tile.0.shadowed(slot, receivers.block)).select(splat(simd, 0.0), one)
            }
        }
    }
}
