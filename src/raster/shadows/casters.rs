//! A light's casters, laid out to find those of one page.

use std::hash::{BuildHasher, Hash, Hasher};

use bevy::platform::hash::FixedHasher;
use glam::Vec4;

use crate::{
    geometry::Bounds,
    raster::scene::{BlendMode, Instance, RasterMaterial, RasterScene},
    simd::*,
};

#[derive(Clone, Copy)]
pub struct ShadowMapCaster {
    /// Equal keys make equal shadows.
    pub key: u64,
    pub instance: u32,
    /// In scene space.
    pub bounds: Bounds,
}

/// Sorted by key.
pub struct ShadowMapCasters {
    casters: Vec<ShadowMapCaster>,
    bounds: Vec<CasterBoundsPacket>,
}

#[derive(Default)]
struct CasterBoundsPacket {
    center: [Lanes<f32>; 3],
    half_size: [Lanes<f32>; 3],
}

fn caster_key(instance: &Instance, material: &RasterMaterial) -> u64 {
    let mut hasher = FixedHasher.build_hasher();
    (instance.mesh.id, material.drawn_faces, instance.world_from_local.to_cols_array().map(f32::to_bits))
        .hash(&mut hasher);
    #[cfg(feature = "shaders")]
    material.custom.as_ref().map(|custom| custom.id).hash(&mut hasher);
    if material.blend_mode != BlendMode::Opaque {
        let cutoff = if let BlendMode::Mask(cutoff) = material.blend_mode { Some(cutoff.to_bits()) } else { None };
        let map = material.base_color_map.as_ref().map(|map| (map.texture.id, map.uv_channel));
        (cutoff, material.base_color.w.to_bits(), map, material.uv_transform.to_cols_array().map(f32::to_bits))
            .hash(&mut hasher);
    }
    hasher.finish()
}

impl ShadowMapCasters {
    pub fn new(scene: &RasterScene, instances: &[u32]) -> Self {
        let caster = |&index: &u32| {
            let instance = &scene.instances[index as usize];
            let bounds = instance.mesh.bounds().transformed(&scene.camera.scene_from_local(&instance.world_from_local));
            ShadowMapCaster { key: caster_key(instance, scene.material_for(instance)), instance: index, bounds }
        };
        let mut all: Vec<_> = instances.iter().map(caster).collect();
        all.sort_unstable_by_key(|caster| caster.key);
        Self::from_sorted(all)
    }

    pub fn from_sorted(all: Vec<ShadowMapCaster>) -> Self {
        let pack = |casters: &[ShadowMapCaster]| {
            let mut boxes = CasterBoundsPacket::default();
            for (lane, ShadowMapCaster { bounds, .. }) in casters.iter().enumerate() {
                for axis in 0..3 {
                    (boxes.center[axis].0[lane], boxes.half_size[axis].0[lane]) =
                        (bounds.center()[axis], bounds.half_size()[axis]);
                }
            }
            boxes
        };
        Self { bounds: all.chunks(LANES).map(pack).collect(), casters: all }
    }

    /// Those that are outside none of the planes, in their order.
    pub fn intersecting(&self, planes: &[Vec4; 4]) -> Vec<ShadowMapCaster> {
        dispatch!(detected_level(), simd => self.intersecting_simd(simd, planes))
    }

    #[inline(always)]
    fn intersecting_simd<S: Simd>(&self, simd: S, planes: &[Vec4; 4]) -> Vec<ShadowMapCaster> {
        let mut found = Vec::with_capacity(LANES);
        for (boxes, casters) in self.bounds.iter().zip(self.casters.chunks(LANES)) {
            let (centre, half_size) = (Vec3x16::load(simd, &boxes.center), Vec3x16::load(simd, &boxes.half_size));
            let mut least = splat(simd, f32::MAX);
            for &plane in planes {
                least = least.min(centre.dot_point(plane) + half_size.dot_direction(plane.abs()));
            }
            found.extend(set_bits(movemask(least.simd_ge(0.0)) & ((1 << casters.len()) - 1)).map(|lane| casters[lane]));
        }
        found
    }
}
