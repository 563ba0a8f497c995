//! One triangle's vertex attributes in scene space, and their perspective-correct interpolation over a block.

use glam::{IVec2, Mat3A, Mat4, Vec2, Vec3, Vec3A, Vec4};

use super::{
    patch::{ShadingPatch, Vec3Lanes},
    triangles::{BarycentricPlanes, ScreenTriangle, block_pixels},
};
use crate::{
    raster::scene::{RasterMaterial, RasterScene, UvDerivatives, Vertices},
    simd::*,
};

/// Unit normals that are no farther apart than this count as one.
const NORMAL_TOLERANCE: f32 = 1e-3;

/// A material's index, and flags for what shading needs. Triangles with equal keys can share a patch.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct PatchKey(u32);

impl PatchKey {
    const HAS_COLORS: u32 = 1 << 0;
    const NEEDS_TANGENTS: u32 = 1 << 1;
    const NEEDS_NORMALS: u32 = 1 << 2;
    const NEEDS_UV_0: u32 = 1 << 3;
    const NEEDS_UV_1: u32 = 1 << 4;
    const RECEIVES_SHADOWS: u32 = 1 << 5;
    /// The material is lit alike at every point that has the same normal, apart from its base colour.
    const UNIFORM_BRDF: u32 = 1 << 6;
    const CUSTOM_SHADER: u32 = 1 << 7;
    const MATERIAL_SHIFT: u32 = 8;

    /// An index into the scene's materials.
    #[inline(always)]
    pub fn material(self) -> u32 {
        self.0 >> Self::MATERIAL_SHIFT
    }

    /// Whether a game's own shader colours the triangle. It then has no attributes but its key, and makes no patches.
    #[inline(always)]
    pub fn is_custom(self) -> bool {
        self.has_any(Self::CUSTOM_SHADER)
    }

    #[inline(always)]
    fn has_any(self, flags: u32) -> bool {
        self.0 & flags != 0
    }
}

/// What all of an instance's triangles share.
#[derive(Clone, Copy)]
pub struct InstanceConstants {
    patch_key: PatchKey,
    screen_from_local: Mat4,
    /// Takes normals from the mesh's space to the scene's. It does not keep their length.
    normal_matrix: Mat3A,
    is_mirrored: bool,
}

impl InstanceConstants {
    pub fn new(scene: &RasterScene, index: usize) -> Self {
        let instance = &scene.instances[index];
        let material = scene.material_for(instance);
        let vertices = &instance.mesh.vertices;

        // Parallax needs the tangent frame even on an unlit material. A normal map matters only on a lit one.
        let uses_tangents = material.parallax.is_some() || (material.lit && material.normal_map.is_some());
        let flags = [
            (PatchKey::HAS_COLORS, !vertices.colors.is_empty()),
            (PatchKey::NEEDS_TANGENTS, uses_tangents && !vertices.tangents.is_empty()),
            (PatchKey::NEEDS_NORMALS, material.lit || material.parallax.is_some()),
            (PatchKey::RECEIVES_SHADOWS, scene.receives_shadows(instance)),
            (PatchKey::UNIFORM_BRDF, material.is_uniform_dielectric() && scene.probes.is_empty()),
            (PatchKey::NEEDS_UV_0, material.uses_uv_channel(0)),
            (PatchKey::NEEDS_UV_1, material.uses_uv_channel(1)),
            (PatchKey::CUSTOM_SHADER, material.is_custom()),
        ];
        let mut key = instance.material << PatchKey::MATERIAL_SHIFT;
        for (flag, is_set) in flags {
            key |= flag * u32::from(is_set);
        }

        // The cofactors are the inverse transpose times the determinant, of which only the sign matters.
        let linear = instance.world_from_local.matrix3;
        let is_mirrored = linear.determinant() < 0.0;
        let cofactors = Mat3A::from_cols(
            linear.y_axis.cross(linear.z_axis),
            linear.z_axis.cross(linear.x_axis),
            linear.x_axis.cross(linear.y_axis),
        );
        let scene_from_local = Mat4::from(scene.camera.scene_from_local(&instance.world_from_local));
        Self {
            patch_key: PatchKey(key),
            screen_from_local: scene.camera.screen_from_scene * scene_from_local,
            normal_matrix: if is_mirrored { -cofactors } else { cofactors },
            is_mirrored,
        }
    }
}

/// An attribute at the first corner, and what it gains towards the second and the third.
#[derive(Clone, Copy, Default)]
struct AttributeDeltas {
    first: Vec4,
    to_second: Vec4,
    to_third: Vec4,
}

impl AttributeDeltas {
    /// Takes a triangle's vertex indices, and the attribute's value at a vertex.
    #[inline(always)]
    fn new([a, b, c]: [u32; 3], value: impl Fn(usize) -> Vec4) -> Self {
        let first = value(a as usize);
        Self { first, to_second: value(b as usize) - first, to_third: value(c as usize) - first }
    }
}

/// What shading needs of one triangle. An attribute that the key does not ask for holds nothing of meaning.
#[derive(Clone, Copy, Default)]
pub struct TriangleAttributes {
    pub patch_key: PatchKey,
    /// The pixel from which `barycentric_planes` are measured.
    origin: IVec2,
    barycentric_planes: BarycentricPlanes,
    /// The first set in `xy`, and the second in `zw`.
    uvs: AttributeDeltas,
    normal: AttributeDeltas,
    /// These two are as in [`ShadingPatch`].
    plane_normal: Option<Vec3>,
    plane_distance: f32,
    color: AttributeDeltas,
    tangent: AttributeDeltas,
}

impl TriangleAttributes {
    /// Replaces these with a triangle's own, doing the work of a vertex shader.
    #[inline(always)]
    pub fn load(
        &mut self,
        scene: &RasterScene,
        triangle: &ScreenTriangle,
        constants: &InstanceConstants,
        has_local_lights: bool,
    ) {
        let instance = &scene.instances[triangle.instance as usize];
        let material = scene.material_for(instance);
        let vertices = &instance.mesh.vertices;
        let indices = instance.mesh.triangles[triangle.primitive_index as usize];
        let key = constants.patch_key;
        self.patch_key = key;
        if key.is_custom() {
            return;
        }

        let corners @ [first, second, third] = indices.map(|index| vertices.positions[index as usize]);
        self.origin = triangle.first_pixel();
        self.barycentric_planes = BarycentricPlanes::new(&constants.screen_from_local, corners, self.origin);

        if key.has_any(PatchKey::NEEDS_UV_0 | PatchKey::NEEDS_UV_1) {
            self.uvs = load_uvs(vertices, indices, material, key.has_any(PatchKey::NEEDS_UV_1));
        }
        if key.has_any(PatchKey::HAS_COLORS) {
            self.color = AttributeDeltas::new(indices, |index| vertices.colors[index]);
        }

        // A double-sided material is lit on the side that shows.
        let is_flipped = material.double_sided && triangle.is_back_facing != constants.is_mirrored;
        let side = if is_flipped { -1.0 } else { 1.0 };
        if key.has_any(PatchKey::NEEDS_NORMALS) {
            let face_normal = || (second - first).cross(third - first);
            self.normal = AttributeDeltas::new(indices, |index| {
                // A mesh with no normals is shaded flat.
                let local = vertices.normals.get(index).copied().unwrap_or_else(face_normal);
                ((constants.normal_matrix * local.to_vec3a()).normalize_or_zero() * side).extend(0.0)
            });
        }

        // A triangle with one normal and a uniform BRDF makes planar patches, which are much cheaper to light.
        let normal = self.normal.first.truncate();
        let is_planar = key.has_any(PatchKey::UNIFORM_BRDF)
            && self.normal.to_second.abs().max(self.normal.to_third.abs()).max_element() <= NORMAL_TOLERANCE;
        self.plane_normal = is_planar.then_some(normal);
        // The distance tells parallel planes apart, which a local light reaches from different directions.
        self.plane_distance = if is_planar && has_local_lights {
            scene.camera.scene_from_local(&instance.world_from_local).transform_point3(first).dot(normal)
        } else {
            0.0
        };

        if key.has_any(PatchKey::NEEDS_TANGENTS) {
            self.tangent = AttributeDeltas::new(indices, |index| {
                let tangent = vertices.tangents[index];
                // A tangent lies in the surface, so it takes the instance's own matrix and not the normal matrix.
                let direction = (instance.world_from_local.matrix3 * Vec3A::from_vec4(tangent)).normalize_or_zero();
                let handedness = if constants.is_mirrored { -tangent.w } else { tangent.w };
                direction.extend(handedness) * side
            });
        }
    }

    /// The same attributes, but for normals and tangents, which an alpha test does not read.
    #[inline(always)]
    pub fn for_alpha_test(&self) -> Self {
        let unused = PatchKey::NEEDS_NORMALS | PatchKey::NEEDS_TANGENTS;
        Self { patch_key: PatchKey(self.patch_key.0 & !unused), ..*self }
    }

    /// The same attributes magnified four times, so that the block at zero is a 4x4 grid of samples within `pixel`.
    #[inline]
    pub fn magnified_at(&self, pixel: IVec2) -> Self {
        // The samples are a quarter of a pixel apart, so the first is three eighths before the centre.
        let first_sample = ((pixel - self.origin).as_vec2() - 0.375).extend(1.0);
        // A step is now a quarter of a pixel, and the constant term is the plane's value at the first sample.
        let magnify = |plane: Vec3A| (plane * 0.25).with_z(plane.dot(first_sample.into()));
        let BarycentricPlanes { second, third, sum } = self.barycentric_planes;
        let barycentric_planes =
            BarycentricPlanes { second: magnify(second), third: magnify(third), sum: magnify(sum) };
        Self { origin: IVec2::ZERO, barycentric_planes, ..*self }
    }

    /// Writes the attributes at each pixel of the block at `corner` into a patch. With `lanes`, it writes only those,
    /// into a patch that another triangle has begun.
    #[inline(always)]
    pub fn interpolate<S: Simd>(&self, simd: S, corner: IVec2, lanes: Option<Mask<S>>, patch: &mut ShadingPatch) {
        let key = self.patch_key;
        patch.material = key.material();
        patch.has_colors = key.has_any(PatchKey::HAS_COLORS);
        patch.has_tangents = key.has_any(PatchKey::NEEDS_TANGENTS);
        patch.receives_shadows = key.has_any(PatchKey::RECEIVES_SHADOWS);

        // The first triangle gives the patch its plane. The patch stays planar only if the others lie in it too.
        if lanes.is_none() {
            patch.plane_normal = self.plane_normal;
            patch.plane_distance = self.plane_distance;
        } else if !self.is_coplanar_with(patch) {
            patch.make_non_planar();
        }
        // With one normal and no other attribute, there is nothing to interpolate.
        if patch.plane_normal.is_some()
            && !key.has_any(PatchKey::HAS_COLORS | PatchKey::NEEDS_UV_0 | PatchKey::NEEDS_UV_1)
        {
            return;
        }

        let [second, third] = self.barycentric_planes.weights(simd, block_pixels(simd, corner - self.origin));
        let weights = Barycentrics { simd, second, third, written_lanes: lanes };

        for (set, flag) in [PatchKey::NEEDS_UV_0, PatchKey::NEEDS_UV_1].into_iter().enumerate() {
            if key.has_any(flag) {
                let u = weights.interpolate(&self.uvs, 2 * set, &mut patch.uvs[set][0]);
                let v = weights.interpolate(&self.uvs, 2 * set + 1, &mut patch.uvs[set][1]);
                // A patch has one footprint. Of several triangles, the sharpest decides.
                let footprint = central_derivatives(&u, &v);
                if lanes.is_none() || footprint.length_squared() < patch.footprints[set].length_squared() {
                    patch.footprints[set] = footprint;
                }
            }
        }
        if key.has_any(PatchKey::NEEDS_NORMALS) && patch.plane_normal.is_none() {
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

    /// Whether the triangle and the patch are both planar, and lie in one plane.
    #[inline(always)]
    fn is_coplanar_with(&self, patch: &ShadingPatch) -> bool {
        let (Some(own), Some(other)) = (self.plane_normal, patch.plane_normal) else { return false };
        own.abs_diff_eq(other, NORMAL_TOLERANCE)
            // An error in the normal moves the plane in proportion to its distance, so this tolerance is relative.
            && (self.plane_distance - patch.plane_distance).abs() <= NORMAL_TOLERANCE * self.plane_distance.abs()
    }
}

/// Both sets of a triangle's texture coordinates, as the material transforms them.
#[inline(always)]
fn load_uvs(vertices: &Vertices, indices: [u32; 3], material: &RasterMaterial, needs_second: bool) -> AttributeDeltas {
    let uv = |set: usize, index: usize| vertices.uvs[set].get(index).copied().unwrap_or_default();
    // A mesh that has no second set uses its first.
    let second_set = usize::from(!vertices.uvs[1].is_empty());
    AttributeDeltas::new(indices, |index| {
        let first = material.uv_transform.transform_point2(uv(0, index));
        let second = if needs_second {
            material.uv_transform_for(1).transform_point2(uv(second_set, index))
        } else {
            Vec2::ZERO
        };
        Vec4::from((first, second))
    })
}

/// How texture coordinates change to the right and downwards, between a block's middle pixels.
#[inline(always)]
fn central_derivatives(u: &[f32; LANES], v: &[f32; LANES]) -> UvDerivatives {
    // This lane is the second pixel of the second row.
    const START: usize = 5;
    const RIGHT: usize = START + 1;
    const BELOW: usize = START + 4;
    UvDerivatives::new(u[RIGHT], v[RIGHT], u[BELOW], v[BELOW])
        - UvDerivatives::new(u[START], v[START], u[START], v[START])
}

/// The weights of a triangle's second and third corner at each pixel of a block.
#[derive(Clone, Copy)]
struct Barycentrics<S: Simd> {
    simd: S,
    second: Floats<S>,
    third: Floats<S>,
    /// `None` writes all of them.
    written_lanes: Option<Mask<S>>,
}

impl<S: Simd> Barycentrics<S> {
    /// Writes one component of an attribute to `target`. Returns its value in every lane, written or not.
    #[inline(always)]
    fn interpolate(self, attribute: &AttributeDeltas, component: usize, target: &mut Lanes<f32>) -> [f32; LANES] {
        let along_third = self.third.mul_add(attribute.to_third[component], attribute.first[component]);
        let value = self.second.mul_add(attribute.to_second[component], along_third);
        target.0 = match self.written_lanes {
            Some(lanes) => lanes.select(value, target.load(self.simd)).to_array(),
            None => value.to_array(),
        };
        value.to_array()
    }

    /// Writes the first three components of an attribute to `target`.
    #[inline(always)]
    fn interpolate_vector(self, attribute: &AttributeDeltas, target: &mut Vec3Lanes) {
        for (component, target) in target.iter_mut().enumerate() {
            self.interpolate(attribute, component, target);
        }
    }
}
