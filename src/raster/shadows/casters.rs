//! A light's shadow casters, laid out so that those of one map or one page are quick to find.

use std::hash::{BuildHasher, Hash, Hasher};

use bevy::platform::hash::FixedHasher;
use glam::Vec4;

use crate::{
    geometry::Bounds,
    raster::{
        scene::{BlendMode, Instance, RasterMaterial, RasterScene},
        setup::Vec3Lanes,
    },
    simd::*,
};

/// An instance that casts a shadow.
#[derive(Clone, Copy)]
pub struct ShadowMapCaster {
    /// Casters with equal keys make equal shadows, in any frame.
    pub key: u64,
    /// An index into the scene's instances.
    pub instance: u32,
    /// In scene space.
    pub bounds: Bounds,
}

/// A list of casters, sorted by key.
pub struct ShadowMapCasters {
    casters: Vec<ShadowMapCaster>,
    /// A packet for each 16 casters.
    bounds: Vec<CasterBoundsPacket>,
}

/// The boxes of up to 16 casters.
#[derive(Default)]
struct CasterBoundsPacket {
    center: Vec3Lanes,
    half_size: Vec3Lanes,
}

impl CasterBoundsPacket {
    fn new(casters: &[ShadowMapCaster]) -> Self {
        let mut packet = Self::default();
        for (lane, caster) in casters.iter().enumerate() {
            for axis in 0..3 {
                packet.center[axis].0[lane] = caster.bounds.center()[axis];
                packet.half_size[axis].0[lane] = caster.bounds.half_size()[axis];
            }
        }
        packet
    }
}

/// A hash of all that decides an instance's shadow.
fn caster_key(instance: &Instance, material: &RasterMaterial) -> u64 {
    let mut hasher = FixedHasher.build_hasher();
    instance.mesh.id.hash(&mut hasher);
    material.drawn_faces.hash(&mut hasher);
    instance.world_from_local.to_cols_array().map(f32::to_bits).hash(&mut hasher);
    #[cfg(feature = "shaders")]
    material.custom.as_ref().map(|custom| custom.id).hash(&mut hasher);

    // Unless it is opaque, the inputs of its alpha test count too.
    if material.blend_mode != BlendMode::Opaque {
        let cutoff = if let BlendMode::Mask(cutoff) = material.blend_mode { Some(cutoff.to_bits()) } else { None };
        cutoff.hash(&mut hasher);
        material.base_color.w.to_bits().hash(&mut hasher);
        material.base_color_map.as_ref().map(|map| (map.texture.id, map.uv_channel)).hash(&mut hasher);
        material.uv_transform.to_cols_array().map(f32::to_bits).hash(&mut hasher);
    }
    hasher.finish()
}

impl ShadowMapCasters {
    /// Takes indices into the scene's instances.
    pub fn new(scene: &RasterScene, instances: &[u32]) -> Self {
        let caster = |&index: &u32| {
            let instance = &scene.instances[index as usize];
            let scene_from_local = scene.camera.scene_from_local(&instance.world_from_local);
            ShadowMapCaster {
                key: caster_key(instance, scene.material_for(instance)),
                instance: index,
                bounds: instance.mesh.bounds().transformed(&scene_from_local),
            }
        };
        let mut casters: Vec<_> = instances.iter().map(caster).collect();
        casters.sort_unstable_by_key(|caster| caster.key);
        Self::from_sorted(casters)
    }

    pub fn from_sorted(casters: Vec<ShadowMapCaster>) -> Self {
        debug_assert!(casters.is_sorted_by_key(|caster| caster.key), "casters must be sorted by key");
        Self { bounds: casters.chunks(LANES).map(CasterBoundsPacket::new).collect(), casters }
    }

    /// The casters whose boxes are outside none of the planes, still sorted by key.
    pub fn intersecting(&self, planes: &[Vec4; 4]) -> Vec<ShadowMapCaster> {
        dispatch!(detected_level(), simd => self.intersecting_simd(simd, planes))
    }

    #[inline(always)]
    fn intersecting_simd<S: Simd>(&self, simd: S, planes: &[Vec4; 4]) -> Vec<ShadowMapCaster> {
        let mut found = Vec::with_capacity(LANES);
        for (packet, casters) in self.bounds.iter().zip(self.casters.chunks(LANES)) {
            let center = Vec3x16::load(simd, &packet.center);
            let half_size = Vec3x16::load(simd, &packet.half_size);

            // A box is outside a plane if even its innermost corner is.
            let mut least_inside = splat(simd, f32::MAX);
            for &plane in planes {
                least_inside = least_inside.min(center.dot_point(plane) + half_size.dot_direction(plane.abs()));
            }

            // The last packet's spare lanes hold a point at the origin, which may well be inside.
            let used_lanes = (1 << casters.len()) - 1;
            let inside = movemask(least_inside.simd_ge(0.0)) & used_lanes;
            found.extend(set_bits(inside).map(|lane| casters[lane]));
        }
        found
    }
}
