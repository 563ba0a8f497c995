//! The first stage: from triangle ids to perspective-correct vertex attributes.

use glam::{IVec2, Vec2, Vec3A, Vec4};

use super::{
    attributes::*,
    binning::BinnedTriangles,
    patch::{PATCH_BATCH_SIZE, ShadingPatch},
    tile::{NO_TRIANGLE, VisibilityLayer, block_offset},
    triangles::barycentric_planes,
};
use crate::{
    raster::scene::{BlendMode, LightShape, RasterScene, simd_math::mask_from_bits},
    simd::*,
};

const CACHE_SIZE: usize = 256;

/// One thread's most recently used surfaces.
pub struct AttributeCache {
    triangle_ids: [u32; CACHE_SIZE],
    attributes: Box<[TriangleAttributes; CACHE_SIZE]>,
    instances: Vec<Option<InstanceConstants>>,
    has_local_lights: bool,
    scratch_patch: Box<ShadingPatch>,
    /// The latest answer of `solid_pixels`, with the triangle and the block that it is for.
    last_alpha_test: (u32, IVec2, u32),
    /// What `interpolate` has made no patches of.
    #[cfg(feature = "shaders")]
    pub custom_fragments: Vec<super::patch::CustomFragment>,
    #[cfg(feature = "shaders")]
    fragment_runner: super::custom::FragmentShaderRunner,
}

impl Default for AttributeCache {
    fn default() -> Self {
        let surfaces = Box::new([TriangleAttributes::default(); CACHE_SIZE]);
        Self {
            triangle_ids: [NO_TRIANGLE; CACHE_SIZE],
            attributes: surfaces,
            instances: Vec::new(),
            has_local_lights: false,
            scratch_patch: Box::default(),
            last_alpha_test: (NO_TRIANGLE, IVec2::ZERO, 0),
            #[cfg(feature = "shaders")]
            custom_fragments: Vec::new(),
            #[cfg(feature = "shaders")]
            fragment_runner: Default::default(),
        }
    }
}

impl AttributeCache {
    /// Call it whenever the triangles have changed.
    pub fn reset(&mut self, scene: &RasterScene) {
        self.triangle_ids.fill(NO_TRIANGLE);
        self.last_alpha_test.0 = NO_TRIANGLE;
        #[cfg(feature = "shaders")]
        self.fragment_runner.invalidate();
        self.has_local_lights = scene.lights.iter().any(|light| matches!(light.shape, LightShape::Local { .. }));
        self.instances.clear();
        self.instances.resize(scene.visible_count, None);
    }
}

pub struct AttributeInterpolator<'a> {
    pub scene: &'a RasterScene,
    pub triangles: &'a BinnedTriangles,
    pub cache: &'a mut AttributeCache,
}

impl AttributeInterpolator<'_> {
    /// The surface's place in the cache.
    #[inline(always)]
    fn cached_slot(&mut self, id: u32) -> usize {
        let slot = (id.wrapping_add((id >> 28) * 83)) as usize % CACHE_SIZE;
        if self.cache.triangle_ids[slot] != id {
            self.load_attributes(id, slot);
        }
        slot
    }

    #[inline(never)]
    fn load_attributes(&mut self, id: u32, slot: usize) {
        let (scene, triangle) = (self.scene, self.triangles.get(id));
        let instance = &scene.instances[triangle.instance as usize];
        let placement = self.cache.instances[triangle.instance as usize]
            .get_or_insert_with(|| InstanceConstants::new(scene, triangle.instance as usize));
        let (material, vertices) = (scene.material_for(instance), &instance.mesh.vertices);
        let indices = instance.mesh.triangles[triangle.primitive_index as usize];
        self.cache.triangle_ids[slot] = id;
        let surface = &mut self.cache.attributes[slot];
        surface.patch_key = placement.patch_key;
        if surface.patch_key & CUSTOM_SHADER != 0 {
            return;
        }
        let corners @ [first, second, third] = indices.map(|index| vertices.positions[index as usize]);
        surface.origin = triangle.first_pixel();
        surface.barycentric_planes = barycentric_planes(&placement.screen_from_local, corners, surface.origin);

        if surface.patch_key & (NEEDS_UV_0 | NEEDS_UV_1) != 0 {
            let uv = |set: usize, index: usize| vertices.uvs[set].get(index).copied().unwrap_or_default();
            let second_set = usize::from(!vertices.uvs[1].is_empty());
            surface.uvs = attribute_deltas(indices, |index| {
                Vec4::from((
                    material.uv_transform.transform_point2(uv(0, index)),
                    if surface.patch_key & NEEDS_UV_1 != 0 {
                        material.uv_transform_for(1).transform_point2(uv(second_set, index))
                    } else {
                        Vec2::ZERO
                    },
                ))
            });
        }
        if surface.patch_key & HAS_COLORS != 0 {
            surface.color = attribute_deltas(indices, |index| vertices.colors[index]);
        }
        let side = if material.double_sided && triangle.is_back_facing != placement.is_mirrored { -1.0 } else { 1.0 };
        if surface.patch_key & NEEDS_NORMALS != 0 {
            let normal = |index: usize| {
                vertices.normals.get(index).copied().unwrap_or_else(|| (second - first).cross(third - first))
            };
            surface.normal = attribute_deltas(indices, |index| {
                ((placement.normal_matrix * normal(index).to_vec3a()).normalize_or_zero() * side).extend(0.0)
            });
        }
        let [normal, to_second, to_third] = surface.normal;
        let is_flat = surface.patch_key & UNIFORM_BRDF != 0
            && to_second.abs().max(to_third.abs()).max_element() <= NORMAL_TOLERANCE;
        surface.plane_normal = is_flat.then_some(normal.truncate());
        let position = || scene.camera.scene_from_local(&instance.world_from_local).transform_point3(first);
        surface.plane_distance =
            if is_flat && self.cache.has_local_lights { position().dot(normal.truncate()) } else { 0.0 };
        if surface.patch_key & NEEDS_TANGENTS != 0 {
            surface.tangent = attribute_deltas(indices, |index| {
                let tangent = vertices.tangents[index];
                let direction = (instance.world_from_local.matrix3 * Vec3A::from_vec4(tangent)).normalize_or_zero();
                direction.extend(if placement.is_mirrored { -tangent.w } else { tangent.w }) * side
            });
        }
    }

    /// Makes patches of the blocks in `pending`, until it has a batch. Returns how many.
    pub fn interpolate(
        &mut self,
        layer: &VisibilityLayer,
        tile: IVec2,
        pending: &mut [u32; LANES],
        patches: &mut [ShadingPatch],
    ) -> usize {
        dispatch!(detected_level(), simd => {
            let mut count = 0;
            for (cell, pending) in pending.iter_mut().enumerate() {
                for block in set_bits(*pending) {
                    if count >= PATCH_BATCH_SIZE {
                        return count;
                    }
                    *pending &= !(1 << block);
                    count += self.interpolate_block(simd, layer, tile, cell * LANES + block, &mut patches[count..]);
                }
            }
            count
        })
    }

    #[inline(always)]
    fn interpolate_block<S: Simd>(
        &mut self,
        simd: S,
        layer: &VisibilityLayer,
        tile: IVec2,
        block: usize,
        patches: &mut [ShadingPatch],
    ) -> usize {
        let (ids, corner) = (layer.triangle_ids[block].load(simd), tile + block_offset(block));
        let first = layer.triangle_ids[block].0[0];
        if first != NO_TRIANGLE && ids.simd_eq(first).all_true() {
            let slot = self.cached_slot(first);
            if self.defer_if_custom(slot, first, block, 0xffff) {
                return 0;
            }
            (patches[0].block, patches[0].lanes) = (block, 0xffff);
            self.cache.attributes[slot].interpolate(simd, corner, None, &mut patches[0]);
            return 1;
        }
        let mut remaining = movemask(ids.simd_ne(NO_TRIANGLE));
        let (mut keys, mut count) = ([0; LANES], 0);
        while let Some(lane) = set_bits(remaining).next() {
            let id = layer.triangle_ids[block].0[lane];
            let lanes = movemask(ids.simd_eq(id));
            remaining &= !lanes;
            let slot = self.cached_slot(id);
            if self.defer_if_custom(slot, id, block, lanes) {
                continue;
            }
            let surface = &self.cache.attributes[slot];
            if let Some(shared) = keys[..count].iter().position(|&key| key == surface.patch_key) {
                patches[shared].lanes |= lanes;
                surface.interpolate(simd, corner, Some(mask_from_bits(simd, lanes)), &mut patches[shared]);
            } else {
                (keys[count], patches[count].block, patches[count].lanes) = (surface.patch_key, block, lanes);
                surface.interpolate(simd, corner, None, &mut patches[count]);
                count += 1;
            }
        }
        count
    }

    #[inline(always)]
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    fn defer_if_custom(&mut self, slot: usize, id: u32, block: usize, lanes: u32) -> bool {
        #[cfg(feature = "shaders")]
        if let key = self.cache.attributes[slot].patch_key
            && key & CUSTOM_SHADER != 0
        {
            self.cache.custom_fragments.push(super::patch::CustomFragment {
                material: key >> MATERIAL_SHIFT,
                block,
                lanes,
                triangle_id: id,
            });
            return true;
        }
        false
    }

    /// Whether a triangle passes its alpha test at a pixel, if it has one.
    pub fn passes_alpha_test(&mut self, id: u32, pixel: IVec2) -> bool {
        if !self.triangles.get(id).is_masked {
            return true;
        }
        let corner = pixel & !3;
        if (self.cache.last_alpha_test.0, self.cache.last_alpha_test.1) != (id, corner) {
            self.cache.last_alpha_test = (id, corner, self.alpha_test_block(id, corner));
        }
        self.cache.last_alpha_test.2 >> ((pixel.y & 3) * 4 + (pixel.x & 3)) & 1 == 1
    }

    /// A bit for each pixel of the block at `corner` where a masked triangle passes its alpha test.
    pub fn alpha_test_block(&mut self, id: u32, corner: IVec2) -> u32 {
        let slot = self.cached_slot(id);
        #[cfg(feature = "shaders")]
        if let material = &self.scene.materials[(self.cache.attributes[slot].patch_key >> MATERIAL_SHIFT) as usize]
            && let Some(custom) = &material.custom
        {
            return self.cache.fragment_runner.discard_test_block(
                self.scene,
                custom,
                (id, self.triangles.get(id)),
                corner,
            ) & u32::from(material.dither_mask);
        }
        self.alpha_test_lanes(&{ self.cache.attributes[slot] }, corner)
    }

    /// A bit for each of a pixel's 4x4 samples where a triangle passes its alpha test, if it has one.
    pub fn alpha_test_samples(&mut self, id: u32, pixel: IVec2) -> u32 {
        if !self.triangles.get(id).is_masked {
            return 0xffff;
        }
        let slot = self.cached_slot(id);
        let surface = self.cache.attributes[slot];
        if surface.patch_key & CUSTOM_SHADER != 0 {
            return 0xffff * u32::from(self.passes_alpha_test(id, pixel));
        }
        let first = ((pixel - surface.origin).as_vec2() - 0.375).extend(1.0);
        let weights = surface.barycentric_planes.map(|weight| (weight * 0.25).with_z(weight.dot(first.into())));
        self.alpha_test_lanes(
            &TriangleAttributes { origin: IVec2::ZERO, barycentric_planes: weights, ..surface },
            IVec2::ZERO,
        )
    }

    #[inline]
    fn alpha_test_lanes(&mut self, surface: &TriangleAttributes, corner: IVec2) -> u32 {
        let patch = &mut *self.cache.scratch_patch;
        let material = &self.scene.materials[(surface.patch_key >> MATERIAL_SHIFT) as usize];
        let BlendMode::Mask(cutoff) = material.blend_mode else { return material.dither_mask.into() };
        dispatch!(detected_level(), simd => {
            TriangleAttributes { patch_key: surface.patch_key & !(NEEDS_NORMALS | NEEDS_TANGENTS), ..*surface }.interpolate(simd, corner, None, patch);
            let mut alpha = splat(simd, material.base_color.w);
            if patch.has_colors {
                alpha *= patch.alpha.load(simd);
            }
            if let Some(map) = &material.base_color_map {
                alpha *= map.texture.sample(simd, &patch.uvs[map.uv_channel], map.texture.alpha_test_derivatives(patch.footprints[map.uv_channel]), true).1;
            }
            movemask(alpha.simd_ge(cutoff)) & u32::from(material.dither_mask)
        })
    }
}
