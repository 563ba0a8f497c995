//! A light's casters, laid out to find those of one page.

use std::hash::{BuildHasher, Hash, Hasher};

use bevy::platform::hash::FixedHasher;
use glam::Vec4;

use crate::{
    geometry::Bounds,
    raster::scene::{Alpha, Instance, Material, Scene},
    simd::*,
};

#[derive(Clone, Copy)]
pub struct Caster {
    /// Equal keys make equal shadows.
    pub key: u64,
    pub instance: u32,
    /// In scene space.
    pub bounds: Bounds,
}

/// Sorted by key.
pub struct Casters {
    all: Vec<Caster>,
    boxes: Vec<Boxes>,
}

#[derive(Default)]
struct Boxes {
    centre: [Lanes<f32>; 3],
    half_size: [Lanes<f32>; 3],
}

fn key_of(instance: &Instance, material: &Material) -> u64 {
    let mut hasher = FixedHasher.build_hasher();
    (instance.mesh.identity, material.sides, instance.world_from_local.to_cols_array().map(f32::to_bits))
        .hash(&mut hasher);
    #[cfg(feature = "shaders")]
    material.custom.as_ref().map(|custom| custom.identity).hash(&mut hasher);
    if material.alpha != Alpha::Opaque {
        let cutoff = if let Alpha::Mask(cutoff) = material.alpha { Some(cutoff.to_bits()) } else { None };
        let map = material.base_color_map.as_ref().map(|map| (map.texture.identity, map.channel));
        (cutoff, material.base_color.w.to_bits(), map, material.uv_transform.to_cols_array().map(f32::to_bits))
            .hash(&mut hasher);
    }
    hasher.finish()
}

impl Casters {
    pub fn new(scene: &Scene, instances: &[u32]) -> Self {
        let caster = |&index: &u32| {
            let instance = &scene.instances[index as usize];
            let bounds = instance.mesh.bounds().transformed(&scene.camera.scene_from_local(&instance.world_from_local));
            Caster { key: key_of(instance, scene.material_of(instance)), instance: index, bounds }
        };
        let mut all: Vec<_> = instances.iter().map(caster).collect();
        all.sort_unstable_by_key(|caster| caster.key);
        Self::of_sorted(all)
    }

    pub fn of_sorted(all: Vec<Caster>) -> Self {
        let pack = |casters: &[Caster]| {
            let mut boxes = Boxes::default();
            for (lane, Caster { bounds, .. }) in casters.iter().enumerate() {
                for axis in 0..3 {
                    (boxes.centre[axis].0[lane], boxes.half_size[axis].0[lane]) =
                        (bounds.center()[axis], bounds.half_size()[axis]);
                }
            }
            boxes
        };
        Self { boxes: all.chunks(LANES).map(pack).collect(), all }
    }

    /// Those that are outside none of the planes, in their order.
    pub fn within(&self, planes: &[Vec4; 4]) -> Vec<Caster> {
        dispatch!(level(), simd => self.find(simd, planes))
    }

    #[inline(always)]
    fn find<S: Simd>(&self, simd: S, planes: &[Vec4; 4]) -> Vec<Caster> {
        let mut found = Vec::with_capacity(LANES);
        for (boxes, casters) in self.boxes.iter().zip(self.all.chunks(LANES)) {
            let (centre, half_size) = (Vectors::load(simd, &boxes.centre), Vectors::load(simd, &boxes.half_size));
            let mut least = splat(simd, f32::MAX);
            for &plane in planes {
                least = least.min(centre.point_dot(plane) + half_size.direction_dot(plane.abs()));
            }
            found.extend(set_bits(bits(least.simd_ge(0.0)) & ((1 << casters.len()) - 1)).map(|lane| casters[lane]));
        }
        found
    }
}
