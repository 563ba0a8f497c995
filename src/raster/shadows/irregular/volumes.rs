//! Tests one caster's triangles against a tile's samples.

use glam::{Affine3A, Vec3, Vec3A, Vec4};

use super::{
    IrregularZBuffer,
    spheres::{BIAS_PIXELS, MAX_SMOOTHING_PIXELS, SampleBias, ShaftPacket},
};
use crate::{
    raster::{
        scene::{BlendMode, Instance, RasterMaterial},
        setup::BLOCKS_PER_TILE,
        shadows::alpha_test::alpha_test_points,
    },
    simd::*,
};

/// Light that grazes a triangle gets a bias of at most the inverse of this along its ray.
const MIN_COSINE: f32 = 1.0 / 64.0;
/// Edges move out by this many pixels, which closes the cracks at T-junctions.
const OVERLAP_PIXELS: f32 = 0.01;

/// A bit for each sample that is still lit, and for each block and cell that has one.
/// The samples of a block without its bit are all dark.
pub struct LitMasks {
    pub samples: [u16; BLOCKS_PER_TILE],
    pub blocks: [u32; LANES],
    pub cells: u32,
}

pub struct ShadowVolumeCaster<'a> {
    pub z_buffer: &'a IrregularZBuffer,
    pub instance: &'a Instance,
    pub material: &'a RasterMaterial,
    pub scene_from_local: Affine3A,
    /// The light, homogeneous.
    pub light_position: Vec4,
}

/// The space that a triangle hides from the light.
pub struct ShadowVolume {
    primitive_index: usize,
    corners: [Vec3A; 3],
    /// The sides, each opposite the corner of the same index, and then the triangle's own plane.
    planes: [Vec4; 4],
    bias_scale: f32,
    terminator_bias: f32,
}

impl ShadowVolumeCaster<'_> {
    #[inline(always)]
    pub fn cast<S: Simd>(&self, simd: S, cells: &ShaftPacket<S>, lit: &mut LitMasks) {
        let mesh = &*self.instance.mesh;
        let matrix = glam::Mat4::from(self.scene_from_local);
        let rows = [matrix.row(0), matrix.row(1), matrix.row(2)];
        for top in mesh.clusters(usize::MAX) {
            mesh.traverse(
                top,
                #[inline(always)]
                |cluster, bounds| {
                    let bounds = bounds.transformed(&self.scene_from_local);
                    let touched = lit.cells
                        & cells.intersect_spheres(
                            Vec3x16::splat(simd, bounds.center().into()),
                            splat(simd, bounds.half_size().length()),
                        );
                    if touched != 0 && cluster.level == 0 {
                        self.cast_packet(simd, &rows, cluster.index, touched, lit);
                    }
                    touched != 0
                },
            );
        }
    }

    #[inline(always)]
    fn cast_packet<S: Simd>(&self, simd: S, rows: &[Vec4; 3], packet: usize, cells: u32, lit: &mut LitMasks) {
        let [a, b, c] = &self.instance.mesh.packets[packet];
        let corners = [
            Vec3x16::load(simd, a).transformed(rows),
            Vec3x16::load(simd, b).transformed(rows),
            Vec3x16::load(simd, c).transformed(rows),
        ];
        let (light, light_w) =
            (Vec3x16::splat(simd, self.light_position.truncate()), splat(simd, self.light_position.w));
        let normal = (corners[1] - corners[0]).cross(corners[2] - corners[0]);
        let facing = normal.dot(light - corners[0] * light_w);
        // Bevy's shadow pass culls the faces that the material does.
        let [fronts, backs] = self.material.drawn_faces.map(u32::from);
        let drawn = (movemask(facing.simd_gt(0.0)) * fronts) | (movemask(facing.simd_lt(0.0)) * backs);
        if drawn == 0 {
            return;
        }

        let inwards = splat(simd, -1.0).copysign(-facing);
        let mut planes = [(normal.normalize(simd) * inwards, inwards); 4];
        planes[3].1 = -planes[3].0.dot(corners[0]);
        for (index, plane) in planes[..3].iter_mut().enumerate() {
            // Swapping an edge's ends negates this exactly, so neighbours leave no gap.
            let (from, to) = (corners[(index + 1) % 3], corners[(index + 2) % 3]);
            let middle = (from + to) * splat(simd, 0.5);
            let side = (to - from).cross(light - middle * light_w).normalize(simd) * inwards;
            *plane = (side, -side.dot(middle));
        }
        let centre = (corners[0] + corners[1] + corners[2]) * splat(simd, 1.0 / 3.0);
        let (to_a, to_b, to_c) = (corners[0] - centre, corners[1] - centre, corners[2] - centre);
        let radius = to_a.dot(to_a).max(to_b.dot(to_b)).max(to_c.dot(to_c)).sqrt();

        // The planes alone pass too much around a sharp corner, so each triangle's sphere is tested too.
        let spheres = &*self.z_buffer.cell_spheres;
        let mut touching = [0; LANES];
        let mut any = 0;
        for cell in set_bits(cells) {
            let start = Vec3x16::splat(
                simd,
                Vec3::new(spheres.center[0].0[cell], spheres.center[1].0[cell], spheres.center[2].0[cell]),
            );
            let mut least = splat(simd, f32::MAX);
            for (normal, offset) in planes {
                least = least.min(normal.dot(start) + offset);
            }
            touching[cell] = drawn & movemask(least.simd_ge(-spheres.radius.0[cell]));
            if touching[cell] != 0 {
                touching[cell] &=
                    ShaftPacket::new(simd, start, splat(simd, spheres.radius.0[cell]), self.light_position)
                        .intersect_spheres(centre, radius);
            }
            any |= touching[cell];
        }

        for lane in set_bits(any) {
            let mut volume = ShadowVolume {
                primitive_index: packet * LANES + lane,
                corners: [Vec3A::ZERO; 3],
                planes: [Vec4::ZERO; 4],
                bias_scale: 1.0,
                terminator_bias: 0.0,
            };
            for (plane, (normal, offset)) in volume.planes.iter_mut().zip(&planes) {
                *plane = Vec4::new(normal.x[lane], normal.y[lane], normal.z[lane], offset[lane]);
            }
            for (corner, all) in volume.corners.iter_mut().zip(&corners) {
                *corner = Vec3A::new(all.x[lane], all.y[lane], all.z[lane]);
            }
            self.set_bias(&mut volume, radius[lane]);
            for cell in set_bits(movemask((Uints::load_array(simd, touching) & (1 << lane)).simd_ne(0)) & lit.cells) {
                self.shadow_cell(simd, &volume, cell, lit);
            }
        }
    }

    #[inline(always)]
    fn set_bias(&self, volume: &mut ShadowVolume, radius: f32) {
        let mesh = &self.instance.mesh;
        let towards_light =
            (Vec3A::from_vec4(self.light_position) - volume.corners[0] * self.light_position.w).normalize_or_zero();
        volume.bias_scale = (towards_light.dot(Vec3A::from_vec4(volume.planes[3])).abs() / MIN_COSINE).min(1.0);
        if !mesh.vertices.normals.is_empty() {
            let [a, b, c] = mesh.triangles[volume.primitive_index].map(|index| mesh.vertices.normals[index as usize]);
            volume.terminator_bias = 2.0 * radius * a.distance_squared(b).max(a.distance_squared(c)).sqrt();
        }
    }

    #[inline(always)]
    fn shadow_cell<S: Simd>(&self, simd: S, volume: &ShadowVolume, cell: usize, lit: &mut LitMasks) {
        let SampleBias { pixel_size, rounding_error: rounding, .. } = self.z_buffer.bias;
        let (touched, whole) = self.z_buffer.block_spheres[cell].classify(simd, &volume.planes, &self.z_buffer.bias);
        let mut blocks =
            lit.blocks[cell] & if self.material.blend_mode == BlendMode::Opaque { !whole } else { u32::MAX };
        for in_cell in set_bits(touched & blocks) {
            let block = cell * LANES + in_cell;
            let position = Vec3x16::load(simd, &self.z_buffer.sample_positions[block]);
            let pixel = position.dot_point(pixel_size);
            let sides = [
                position.dot_point(volume.planes[0]),
                position.dot_point(volume.planes[1]),
                position.dot_point(volume.planes[2]),
            ];
            let bias = (pixel.mul_add(BIAS_PIXELS, rounding)
                + (pixel * MAX_SMOOTHING_PIXELS).min(volume.terminator_bias))
                * volume.bias_scale;
            let inside = sides[0].min(sides[1]).min(sides[2]).simd_ge(pixel * -OVERLAP_PIXELS)
                & position.dot_point(volume.planes[3]).simd_gt(bias);
            let mut dark = movemask(inside) & u32::from(lit.samples[block]);
            if dark != 0 && self.material.blend_mode != BlendMode::Opaque {
                dark &= self.alpha_test_samples(simd, volume, sides);
            }
            lit.samples[block] &= !(dark as u16);
            blocks &= !(u32::from(lit.samples[block] == 0) << in_cell);
        }
        lit.blocks[cell] = blocks;
        lit.cells &= !(u32::from(lit.blocks[cell] == 0) << cell);
    }

    /// A bit for each sample whose ray meets the triangle where it is solid. A sample's distance
    /// from a side, over the opposite corner's, is in proportion to that corner's weight.
    #[inline(always)]
    fn alpha_test_samples<S: Simd>(&self, simd: S, volume: &ShadowVolume, [a, b, c]: [Floats<S>; 3]) -> u32 {
        let heights = Vec3::from([0, 1, 2].map(|corner| volume.planes[corner].dot(volume.corners[corner].extend(1.0))));
        let weights = Vec3x16::new(a, b, c) * Vec3x16::splat(simd, heights.recip());
        alpha_test_points(self.instance, self.material, volume.primitive_index, &weights.store())
    }
}
