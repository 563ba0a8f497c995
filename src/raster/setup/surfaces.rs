//! The first stage: from triangle ids to perspective-correct vertex attributes.

use glam::{IVec2, Mat3A, Mat4, Vec2, Vec3, Vec3A, Vec3Swizzles, Vec4};

use super::{
    patch::{BATCH, Patch},
    tile::{Layer, NO_TRIANGLE, block_offset},
    triangles::{Triangles, weight_planes},
};
use crate::{
    raster::scene::{Alpha, Footprint, LightShape, Scene, lanes::mask_of},
    simd::*,
};

const CACHE_SIZE: usize = 256;

const COLORS: u32 = 1;
const TANGENTS: u32 = 2;
const NORMALS: u32 = 4;
const FIRST_UVS: u32 = 8;
const SECOND_UVS: u32 = 16;
const SHADOWS: u32 = 32;
/// The material is lit alike at every point that has the same normal, apart from its base colour.
const EVEN_FINISH: u32 = 64;
/// A game's own shader colours it. Its surface has only a key, and makes no patches.
const CUSTOM: u32 = 128;
const MATERIAL_SHIFT: u32 = 8;
/// Unit normals that are no farther apart than this count as one.
const SAME_NORMAL: f32 = 1e-3;

/// An attribute at the first corner, and what it gains towards the second and the third.
type Attribute = [Vec4; 3];

/// What shading needs of one triangle.
#[derive(Clone, Copy, Default)]
struct Surface {
    /// The material and the flags above: triangles with equal keys can share a patch.
    key: u32,
    /// The pixel from which `weights` are measured.
    origin: IVec2,
    /// Planes on screen: the second and the third corner's weight, and the sum of all three.
    weights: [Vec3A; 3],
    /// Both sets.
    uvs: Attribute,
    normal: Attribute,
    /// As in a patch.
    flat_normal: Option<Vec3>,
    flat_offset: f32,
    color: Attribute,
    tangent: Attribute,
}

/// What all of an instance's triangles share.
#[derive(Clone, Copy)]
struct Placement {
    key: u32,
    screen_from_local: Mat4,
    normal_matrix: Mat3A,
    is_mirrored: bool,
}

/// One thread's most recently used surfaces.
pub struct SurfaceCache {
    ids: [u32; CACHE_SIZE],
    surfaces: Box<[Surface; CACHE_SIZE]>,
    placements: Vec<Option<Placement>>,
    has_lamps: bool,
    scratch: Box<Patch>,
    /// The latest answer of `solid_pixels`, with the triangle and the block that it is for.
    solid: (u32, IVec2, u32),
    /// What `interpolate` has made no patches of.
    #[cfg(feature = "shaders")]
    pub custom_fragments: Vec<super::patch::Fragment>,
    #[cfg(feature = "shaders")]
    feeder: super::custom::Feeder,
}

impl Default for SurfaceCache {
    fn default() -> Self {
        let surfaces = Box::new([Surface::default(); CACHE_SIZE]);
        Self {
            ids: [NO_TRIANGLE; CACHE_SIZE],
            surfaces,
            placements: Vec::new(),
            has_lamps: false,
            scratch: Box::default(),
            solid: (NO_TRIANGLE, IVec2::ZERO, 0),
            #[cfg(feature = "shaders")]
            custom_fragments: Vec::new(),
            #[cfg(feature = "shaders")]
            feeder: Default::default(),
        }
    }
}

impl SurfaceCache {
    /// Call it whenever the triangles have changed.
    pub fn reset(&mut self, scene: &Scene) {
        self.ids.fill(NO_TRIANGLE);
        self.solid.0 = NO_TRIANGLE;
        #[cfg(feature = "shaders")]
        self.feeder.forget();
        self.has_lamps = scene.lights.iter().any(|light| matches!(light.shape, LightShape::Local { .. }));
        self.placements.clear();
        self.placements.resize(scene.visible, None);
    }
}

pub struct Surfaces<'a> {
    pub scene: &'a Scene,
    pub triangles: &'a Triangles,
    pub cache: &'a mut SurfaceCache,
}

impl Placement {
    fn new(scene: &Scene, instance: usize) -> Self {
        let instance = &scene.instances[instance];
        let (material, vertices, linear) =
            (scene.material_of(instance), &instance.mesh.vertices, instance.world_from_local.matrix3);
        let flags = [
            (COLORS, !vertices.colors.is_empty()),
            (
                TANGENTS,
                (material.parallax.is_some() || (material.lit && material.normal_map.is_some()))
                    && !vertices.tangents.is_empty(),
            ),
            (NORMALS, material.lit || material.parallax.is_some()),
            (SHADOWS, scene.takes_shadows(instance)),
            (EVEN_FINISH, material.has_even_finish() && scene.probes.is_empty()),
            (FIRST_UVS, material.uses_channel(0)),
            (SECOND_UVS, material.uses_channel(1)),
            (CUSTOM, material.is_custom()),
        ];
        let is_mirrored = linear.determinant() < 0.0;
        let cofactors = Mat3A::from_cols(
            linear.y_axis.cross(linear.z_axis),
            linear.z_axis.cross(linear.x_axis),
            linear.x_axis.cross(linear.y_axis),
        );
        Self {
            key: flags
                .into_iter()
                .fold(instance.material << MATERIAL_SHIFT, |key, (flag, is_set)| key | (flag * u32::from(is_set))),
            screen_from_local: scene.camera.screen_from_scene
                * Mat4::from(scene.camera.scene_from_local(&instance.world_from_local)),
            normal_matrix: if is_mirrored { -cofactors } else { cofactors },
            is_mirrored,
        }
    }
}

#[inline(always)]
fn attribute([a, b, c]: [u32; 3], value: impl Fn(usize) -> Vec4) -> Attribute {
    let first = value(a as usize);
    [first, value(b as usize) - first, value(c as usize) - first]
}

impl Surfaces<'_> {
    /// The surface's place in the cache.
    #[inline(always)]
    fn slot(&mut self, id: u32) -> usize {
        let slot = (id.wrapping_add((id >> 28) * 83)) as usize % CACHE_SIZE;
        if self.cache.ids[slot] != id {
            self.prepare(id, slot);
        }
        slot
    }

    #[inline(never)]
    fn prepare(&mut self, id: u32, slot: usize) {
        let (scene, triangle) = (self.scene, self.triangles.get(id));
        let instance = &scene.instances[triangle.instance as usize];
        let placement = self.cache.placements[triangle.instance as usize]
            .get_or_insert_with(|| Placement::new(scene, triangle.instance as usize));
        let (material, vertices) = (scene.material_of(instance), &instance.mesh.vertices);
        let indices = instance.mesh.triangles[triangle.index as usize];
        self.cache.ids[slot] = id;
        let surface = &mut self.cache.surfaces[slot];
        surface.key = placement.key;
        if surface.key & CUSTOM != 0 {
            return;
        }
        let corners @ [first, second, third] = indices.map(|index| vertices.positions[index as usize]);
        surface.origin = triangle.first_pixel();
        surface.weights = weight_planes(&placement.screen_from_local, corners, surface.origin);

        if surface.key & (FIRST_UVS | SECOND_UVS) != 0 {
            let uv = |set: usize, index: usize| vertices.uvs[set].get(index).copied().unwrap_or_default();
            let second_set = usize::from(!vertices.uvs[1].is_empty());
            surface.uvs = attribute(indices, |index| {
                Vec4::from((
                    material.uv_transform.transform_point2(uv(0, index)),
                    if surface.key & SECOND_UVS != 0 {
                        material.transform_of(1).transform_point2(uv(second_set, index))
                    } else {
                        Vec2::ZERO
                    },
                ))
            });
        }
        if surface.key & COLORS != 0 {
            surface.color = attribute(indices, |index| vertices.colors[index]);
        }
        let side = if material.double_sided && triangle.is_back != placement.is_mirrored { -1.0 } else { 1.0 };
        if surface.key & NORMALS != 0 {
            let normal = |index: usize| {
                vertices.normals.get(index).copied().unwrap_or_else(|| (second - first).cross(third - first))
            };
            surface.normal = attribute(indices, |index| {
                ((placement.normal_matrix * normal(index).to_vec3a()).normalize_or_zero() * side).extend(0.0)
            });
        }
        let [normal, to_second, to_third] = surface.normal;
        let is_flat =
            surface.key & EVEN_FINISH != 0 && to_second.abs().max(to_third.abs()).max_element() <= SAME_NORMAL;
        surface.flat_normal = is_flat.then_some(normal.truncate());
        let position = || scene.camera.scene_from_local(&instance.world_from_local).transform_point3(first);
        surface.flat_offset = if is_flat && self.cache.has_lamps { position().dot(normal.truncate()) } else { 0.0 };
        if surface.key & TANGENTS != 0 {
            surface.tangent = attribute(indices, |index| {
                let tangent = vertices.tangents[index];
                let direction = (instance.world_from_local.matrix3 * Vec3A::from_vec4(tangent)).normalize_or_zero();
                direction.extend(if placement.is_mirrored { -tangent.w } else { tangent.w }) * side
            });
        }
    }

    /// Makes patches of the blocks in `pending`, until it has a batch. Returns how many.
    pub fn interpolate(
        &mut self,
        layer: &Layer,
        tile: IVec2,
        pending: &mut [u32; LANES],
        patches: &mut [Patch],
    ) -> usize {
        dispatch!(level(), simd => {
            let mut count = 0;
            for (cell, pending) in pending.iter_mut().enumerate() {
                for block in set_bits(*pending) {
                    if count >= BATCH {
                        return count;
                    }
                    *pending &= !(1 << block);
                    count += self.split_block(simd, layer, tile, cell * LANES + block, &mut patches[count..]);
                }
            }
            count
        })
    }

    #[inline(always)]
    fn split_block<S: Simd>(
        &mut self,
        simd: S,
        layer: &Layer,
        tile: IVec2,
        block: usize,
        patches: &mut [Patch],
    ) -> usize {
        let (ids, corner) = (layer.ids[block].load(simd), tile + block_offset(block));
        let first = layer.ids[block].0[0];
        if first != NO_TRIANGLE && ids.simd_eq(first).all_true() {
            let slot = self.slot(first);
            if self.sets_aside(slot, first, block, 0xffff) {
                return 0;
            }
            (patches[0].block, patches[0].lanes) = (block, 0xffff);
            self.cache.surfaces[slot].evaluate(simd, corner, None, &mut patches[0]);
            return 1;
        }
        let mut remaining = bits(ids.simd_ne(NO_TRIANGLE));
        let (mut keys, mut count) = ([0; LANES], 0);
        while let Some(lane) = set_bits(remaining).next() {
            let id = layer.ids[block].0[lane];
            let lanes = bits(ids.simd_eq(id));
            remaining &= !lanes;
            let slot = self.slot(id);
            if self.sets_aside(slot, id, block, lanes) {
                continue;
            }
            let surface = &self.cache.surfaces[slot];
            if let Some(shared) = keys[..count].iter().position(|&key| key == surface.key) {
                patches[shared].lanes |= lanes;
                surface.evaluate(simd, corner, Some(mask_of(simd, lanes)), &mut patches[shared]);
            } else {
                (keys[count], patches[count].block, patches[count].lanes) = (surface.key, block, lanes);
                surface.evaluate(simd, corner, None, &mut patches[count]);
                count += 1;
            }
        }
        count
    }

    #[inline(always)]
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    fn sets_aside(&mut self, slot: usize, id: u32, block: usize, lanes: u32) -> bool {
        #[cfg(feature = "shaders")]
        if let key = self.cache.surfaces[slot].key
            && key & CUSTOM != 0
        {
            self.cache.custom_fragments.push(super::patch::Fragment {
                material: key >> MATERIAL_SHIFT,
                block,
                lanes,
                id,
            });
            return true;
        }
        false
    }

    /// Whether a triangle passes its alpha test at a pixel, if it has one.
    pub fn is_solid(&mut self, id: u32, pixel: IVec2) -> bool {
        if !self.triangles.get(id).is_masked {
            return true;
        }
        let corner = pixel & !3;
        if (self.cache.solid.0, self.cache.solid.1) != (id, corner) {
            self.cache.solid = (id, corner, self.solid_pixels(id, corner));
        }
        self.cache.solid.2 >> ((pixel.y & 3) * 4 + (pixel.x & 3)) & 1 == 1
    }

    /// A bit for each pixel of the block at `corner` where a masked triangle passes its alpha test.
    pub fn solid_pixels(&mut self, id: u32, corner: IVec2) -> u32 {
        let slot = self.slot(id);
        #[cfg(feature = "shaders")]
        if let material = &self.scene.materials[(self.cache.surfaces[slot].key >> MATERIAL_SHIFT) as usize]
            && let Some(custom) = &material.custom
        {
            return self.cache.feeder.kept_pixels(self.scene, custom, (id, self.triangles.get(id)), corner)
                & u32::from(material.stipple);
        }
        self.solid_lanes(&{ self.cache.surfaces[slot] }, corner)
    }

    /// A bit for each of a pixel's 4x4 samples where a triangle passes its alpha test, if it has one.
    pub fn solid_samples(&mut self, id: u32, pixel: IVec2) -> u32 {
        if !self.triangles.get(id).is_masked {
            return 0xffff;
        }
        let slot = self.slot(id);
        let surface = self.cache.surfaces[slot];
        if surface.key & CUSTOM != 0 {
            return 0xffff * u32::from(self.is_solid(id, pixel));
        }
        let first = ((pixel - surface.origin).as_vec2() - 0.375).extend(1.0);
        let weights = surface.weights.map(|weight| (weight * 0.25).with_z(weight.dot(first.into())));
        self.solid_lanes(&Surface { origin: IVec2::ZERO, weights, ..surface }, IVec2::ZERO)
    }

    #[inline]
    fn solid_lanes(&mut self, surface: &Surface, corner: IVec2) -> u32 {
        let patch = &mut *self.cache.scratch;
        let material = &self.scene.materials[(surface.key >> MATERIAL_SHIFT) as usize];
        let Alpha::Mask(cutoff) = material.alpha else { return material.stipple.into() };
        dispatch!(level(), simd => {
            Surface { key: surface.key & !(NORMALS | TANGENTS), ..*surface }.evaluate(simd, corner, None, patch);
            let mut alpha = splat(simd, material.base_color.w);
            if patch.has_colors {
                alpha *= patch.alpha.load(simd);
            }
            if let Some(map) = &material.base_color_map {
                alpha *= map.texture.sample(simd, &patch.uvs[map.channel], map.texture.cutout_footprint(patch.footprints[map.channel]), true).1;
            }
            bits(alpha.simd_ge(cutoff)) & u32::from(material.stipple)
        })
    }
}

/// Two corners' weights at each pixel, and the lanes to write; all of them if `None`.
#[derive(Clone, Copy)]
struct Weights<S: Simd>(S, Floats<S>, Floats<S>, Option<Mask<S>>);

impl<S: Simd> Weights<S> {
    /// Returns the value in every lane, written or not.
    #[inline(always)]
    fn write(self, attribute: &Attribute, component: usize, target: &mut Lanes<f32>) -> [f32; LANES] {
        let value =
            self.1.mul_add(attribute[1][component], self.2.mul_add(attribute[2][component], attribute[0][component]));
        target.0 = match self.3 {
            Some(lanes) => lanes.select(value, target.load(self.0)).to_array(),
            None => value.to_array(),
        };
        value.to_array()
    }

    #[inline(always)]
    fn write_vector(self, attribute: &Attribute, target: &mut [Lanes<f32>; 3]) {
        for (component, target) in target.iter_mut().enumerate() {
            self.write(attribute, component, target);
        }
    }
}

impl Surface {
    /// With `lanes`, adds to a patch that another triangle has begun.
    #[inline(always)]
    fn evaluate<S: Simd>(&self, simd: S, corner: IVec2, lanes: Option<Mask<S>>, patch: &mut Patch) {
        patch.material = self.key >> MATERIAL_SHIFT;
        (patch.has_colors, patch.has_tangents) = (self.key & COLORS != 0, self.key & TANGENTS != 0);
        patch.takes_shadows = self.key & SHADOWS != 0;
        let is_same = |(own, other): (Vec3, Vec3)| {
            own.abs_diff_eq(other, SAME_NORMAL)
                && (self.flat_offset - patch.flat_offset).abs() <= SAME_NORMAL * self.flat_offset.abs()
        };
        if lanes.is_none() {
            (patch.flat_normal, patch.flat_offset) = (self.flat_normal, self.flat_offset);
        } else if !self.flat_normal.zip(patch.flat_normal).is_some_and(is_same) {
            patch.spread_normal();
            patch.flat_normal = None;
        }
        if patch.flat_normal.is_some() && self.key & (COLORS | FIRST_UVS | SECOND_UVS) == 0 {
            return;
        }

        let offset = (corner - self.origin).as_vec2();
        let pixel = Vectors::new(LANE_X.load(simd) + offset.x, LANE_Y.load(simd) + offset.y, splat(simd, 1.0));
        let [second, third, sum] = self.weights;
        let inverse = splat(simd, 1.0) / pixel.direction_dot(sum.xyzz());
        let weights = Weights(
            simd,
            pixel.direction_dot(second.xyzz()) * inverse,
            pixel.direction_dot(third.xyzz()) * inverse,
            lanes,
        );

        for (set, flag) in [FIRST_UVS, SECOND_UVS].into_iter().enumerate() {
            if self.key & flag != 0 {
                let u = weights.write(&self.uvs, 2 * set, &mut patch.uvs[set][0]);
                let v = weights.write(&self.uvs, 2 * set + 1, &mut patch.uvs[set][1]);
                // Between the block's middle pixels. Of several triangles the sharpest decides.
                let footprint = Footprint::new(u[6], v[6], u[9], v[9]) - Footprint::new(u[5], v[5], u[5], v[5]);
                if lanes.is_none() || footprint.length_squared() < patch.footprints[set].length_squared() {
                    patch.footprints[set] = footprint;
                }
            }
        }
        if self.key & NORMALS != 0 && patch.flat_normal.is_none() {
            weights.write_vector(&self.normal, &mut patch.normal);
        }
        if patch.has_colors {
            weights.write_vector(&self.color, &mut patch.color);
            weights.write(&self.color, 3, &mut patch.alpha);
        }
        if patch.has_tangents {
            weights.write_vector(&self.tangent, &mut patch.tangent);
            weights.write(&self.tangent, 3, &mut patch.handedness);
        }
    }
}
