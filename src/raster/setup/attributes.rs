//! One triangle's vertex attributes.

use glam::{IVec2, Mat3A, Mat4, Vec3, Vec3A, Vec3Swizzles, Vec4};

use super::patch::ShadingPatch;
use crate::{
    raster::scene::{RasterScene, UvDerivatives},
    simd::*,
};

pub const HAS_COLORS: u32 = 1;
pub const NEEDS_TANGENTS: u32 = 2;
pub const NEEDS_NORMALS: u32 = 4;
pub const NEEDS_UV_0: u32 = 8;
pub const NEEDS_UV_1: u32 = 16;
pub const RECEIVES_SHADOWS: u32 = 32;
/// The material is lit alike at every point that has the same normal, apart from its base colour.
pub const UNIFORM_BRDF: u32 = 64;
/// A game's own shader colours it. Its surface has only a key, and makes no patches.
pub const CUSTOM_SHADER: u32 = 128;
pub const MATERIAL_SHIFT: u32 = 8;
/// Unit normals that are no farther apart than this count as one.
pub const NORMAL_TOLERANCE: f32 = 1e-3;

/// An attribute at the first corner, and what it gains towards the second and the third.
pub type AttributeDeltas = [Vec4; 3];

/// What shading needs of one triangle.
#[derive(Clone, Copy, Default)]
pub struct TriangleAttributes {
    /// The material and the flags above: triangles with equal keys can share a patch.
    pub patch_key: u32,
    /// The pixel from which `weights` are measured.
    pub origin: IVec2,
    /// Planes on screen: the second and the third corner's weight, and the sum of all three.
    pub barycentric_planes: [Vec3A; 3],
    /// Both sets.
    pub uvs: AttributeDeltas,
    pub normal: AttributeDeltas,
    /// As in a patch.
    pub plane_normal: Option<Vec3>,
    pub plane_distance: f32,
    pub color: AttributeDeltas,
    pub tangent: AttributeDeltas,
}

/// What all of an instance's triangles share.
#[derive(Clone, Copy)]
pub struct InstanceConstants {
    pub patch_key: u32,
    pub screen_from_local: Mat4,
    pub normal_matrix: Mat3A,
    pub is_mirrored: bool,
}

impl InstanceConstants {
    pub fn new(scene: &RasterScene, instance: usize) -> Self {
        let instance = &scene.instances[instance];
        let (material, vertices, linear) =
            (scene.material_for(instance), &instance.mesh.vertices, instance.world_from_local.matrix3);
        let flags = [
            (HAS_COLORS, !vertices.colors.is_empty()),
            (
                NEEDS_TANGENTS,
                (material.parallax.is_some() || (material.lit && material.normal_map.is_some()))
                    && !vertices.tangents.is_empty(),
            ),
            (NEEDS_NORMALS, material.lit || material.parallax.is_some()),
            (RECEIVES_SHADOWS, scene.receives_shadows(instance)),
            (UNIFORM_BRDF, material.is_uniform_dielectric() && scene.probes.is_empty()),
            (NEEDS_UV_0, material.uses_uv_channel(0)),
            (NEEDS_UV_1, material.uses_uv_channel(1)),
            (CUSTOM_SHADER, material.is_custom()),
        ];
        let is_mirrored = linear.determinant() < 0.0;
        let cofactors = Mat3A::from_cols(
            linear.y_axis.cross(linear.z_axis),
            linear.z_axis.cross(linear.x_axis),
            linear.x_axis.cross(linear.y_axis),
        );
        Self {
            patch_key: flags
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
pub fn attribute_deltas([a, b, c]: [u32; 3], value: impl Fn(usize) -> Vec4) -> AttributeDeltas {
    let first = value(a as usize);
    [first, value(b as usize) - first, value(c as usize) - first]
}

/// Two corners' weights at each pixel, and the lanes to write; all of them if `None`.
#[derive(Clone, Copy)]
struct Barycentrics<S: Simd>(S, Floats<S>, Floats<S>, Option<Mask<S>>);

impl<S: Simd> Barycentrics<S> {
    /// Returns the value in every lane, written or not.
    #[inline(always)]
    pub fn interpolate(self, attribute: &AttributeDeltas, component: usize, target: &mut Lanes<f32>) -> [f32; LANES] {
        let value =
            self.1.mul_add(attribute[1][component], self.2.mul_add(attribute[2][component], attribute[0][component]));
        target.0 = match self.3 {
            Some(lanes) => lanes.select(value, target.load(self.0)).to_array(),
            None => value.to_array(),
        };
        value.to_array()
    }

    #[inline(always)]
    fn interpolate_vector(self, attribute: &AttributeDeltas, target: &mut [Lanes<f32>; 3]) {
        for (component, target) in target.iter_mut().enumerate() {
            self.interpolate(attribute, component, target);
        }
    }
}

impl TriangleAttributes {
    /// With `lanes`, adds to a patch that another triangle has begun.
    #[inline(always)]
    pub fn interpolate<S: Simd>(&self, simd: S, corner: IVec2, lanes: Option<Mask<S>>, patch: &mut ShadingPatch) {
        patch.material = self.patch_key >> MATERIAL_SHIFT;
        (patch.has_colors, patch.has_tangents) =
            (self.patch_key & HAS_COLORS != 0, self.patch_key & NEEDS_TANGENTS != 0);
        patch.receives_shadows = self.patch_key & RECEIVES_SHADOWS != 0;
        let is_same = |(own, other): (Vec3, Vec3)| {
            own.abs_diff_eq(other, NORMAL_TOLERANCE)
                && (self.plane_distance - patch.plane_distance).abs() <= NORMAL_TOLERANCE * self.plane_distance.abs()
        };
        if lanes.is_none() {
            (patch.plane_normal, patch.plane_distance) = (self.plane_normal, self.plane_distance);
        } else if !self.plane_normal.zip(patch.plane_normal).is_some_and(is_same) {
            patch.splat_plane_normal();
            patch.plane_normal = None;
        }
        if patch.plane_normal.is_some() && self.patch_key & (HAS_COLORS | NEEDS_UV_0 | NEEDS_UV_1) == 0 {
            return;
        }

        let offset = (corner - self.origin).as_vec2();
        let pixel = Vec3x16::new(LANE_X.load(simd) + offset.x, LANE_Y.load(simd) + offset.y, splat(simd, 1.0));
        let [second, third, sum] = self.barycentric_planes;
        let inverse = splat(simd, 1.0) / pixel.dot_direction(sum.xyzz());
        let weights = Barycentrics(
            simd,
            pixel.dot_direction(second.xyzz()) * inverse,
            pixel.dot_direction(third.xyzz()) * inverse,
            lanes,
        );

        for (set, flag) in [NEEDS_UV_0, NEEDS_UV_1].into_iter().enumerate() {
            if self.patch_key & flag != 0 {
                let u = weights.interpolate(&self.uvs, 2 * set, &mut patch.uvs[set][0]);
                let v = weights.interpolate(&self.uvs, 2 * set + 1, &mut patch.uvs[set][1]);
                // Between the block's middle pixels. Of several triangles the sharpest decides.
                let footprint = UvDerivatives::new(u[6], v[6], u[9], v[9]) - UvDerivatives::new(u[5], v[5], u[5], v[5]);
                if lanes.is_none() || footprint.length_squared() < patch.footprints[set].length_squared() {
                    patch.footprints[set] = footprint;
                }
            }
        }
        if self.patch_key & NEEDS_NORMALS != 0 && patch.plane_normal.is_none() {
            weights.interpolate_vector(&self.normal, &mut patch.normal);
        }
        if patch.has_colors {
            weights.interpolate_vector(&self.color, &mut patch.color);
            weights.interpolate(&self.color, 3, &mut patch.alpha);
        }
        if patch.has_tangents {
            weights.interpolate_vector(&self.tangent, &mut patch.tangent);
            weights.interpolate(&self.tangent, 3, &mut patch.handedness);
        }
    }
}
