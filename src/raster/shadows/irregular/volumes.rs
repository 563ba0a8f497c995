//! Casts one caster's shadow on a tile's samples. Each triangle has a *shadow volume*: the space that it hides from the
//! light.

use glam::{Affine3A, Mat4, Vec3, Vec3A, Vec4};

use super::{
    IrregularZBuffer,
    spheres::{BIAS_PIXELS, MAX_SMOOTHING_PIXELS, ShaftPacket, VolumePlanes},
};
use crate::{
    raster::{
        scene::{BlendMode, Instance, RasterMaterial},
        setup::BLOCKS_PER_TILE,
        shadows::alpha_test::alpha_test_points,
    },
    simd::*,
};

/// Where light meets a triangle at a smaller cosine than this, the bias shrinks in step. Measured along the ray, it
/// then never grows by more than the inverse of this.
const MIN_COSINE: f32 = 1.0 / 64.0;
/// Edges move out by this many pixels, which closes the cracks at T-junctions.
const OVERLAP_PIXELS: f32 = 0.01;

/// What is still lit, so 1 is lit and 0 is shadowed. Casters only clear bits.
pub struct LitMasks {
    /// For each block, a bit for each sample. A block that has lost its own bit is all shadowed, whatever this says.
    pub samples: [u16; BLOCKS_PER_TILE],
    /// For each cell, a bit for each block that has a lit sample.
    pub blocks: [u32; LANES],
    /// A bit for each cell that has one.
    pub cells: u32,
}

/// One triangle's shadow volume.
struct ShadowVolume {
    primitive_index: usize,
    corners: [Vec3A; 3],
    planes: VolumePlanes,
    /// It is less than 1 if the light grazes the triangle.
    bias_scale: f32,
    /// How far a smooth surface may be from this facet of it.
    terminator_bias: f32,
}

/// A plane in each lane.
#[derive(Clone, Copy)]
struct PlanePacket<S: Simd> {
    normal: Vec3x16<S>,
    offset: Floats<S>,
}

impl<S: Simd> PlanePacket<S> {
    #[inline(always)]
    fn through(point: Vec3x16<S>, normal: Vec3x16<S>) -> Self {
        Self { normal, offset: -normal.dot(point) }
    }

    #[inline(always)]
    fn distance(&self, point: Vec3x16<S>) -> Floats<S> {
        self.normal.dot(point) + self.offset
    }

    #[inline(always)]
    fn lane(&self, lane: usize) -> Vec4 {
        Vec4::new(self.normal.x[lane], self.normal.y[lane], self.normal.z[lane], self.offset[lane])
    }
}

/// The shadow volumes of a packet of triangles, in scene space.
struct VolumePacket<S: Simd> {
    /// A bit for each triangle that casts a shadow.
    casting_lanes: u32,
    corners: [Vec3x16<S>; 3],
    /// These two are as in [`VolumePlanes`].
    sides: [PlanePacket<S>; 3],
    cap: PlanePacket<S>,
    /// A sphere around each triangle.
    center: Vec3x16<S>,
    radius: Floats<S>,
}

/// One instance that casts one light's shadows on a tile.
pub struct ShadowVolumeCaster<'a> {
    pub z_buffer: &'a IrregularZBuffer,
    pub instance: &'a Instance,
    pub material: &'a RasterMaterial,
    pub scene_from_local: Affine3A,
    /// It is homogeneous: a local light's position, or the direction towards a directional light.
    pub light_position: Vec4,
}

impl ShadowVolumeCaster<'_> {
    /// Takes the samples that the instance shadows out of `lit`.
    #[inline(always)]
    pub fn cast<S: Simd>(&self, simd: S, cell_shafts: &ShaftPacket<S>, lit: &mut LitMasks) {
        let mesh = &*self.instance.mesh;
        let matrix = Mat4::from(self.scene_from_local);
        let rows = [matrix.row(0), matrix.row(1), matrix.row(2)];
        for root in mesh.clusters(usize::MAX) {
            mesh.traverse(
                root,
                #[inline(always)]
                |cluster, bounds| {
                    // A cluster is entered only if it lies between the light and a cell that is still lit.
                    let bounds = bounds.transformed(&self.scene_from_local);
                    let center = Vec3x16::splat(simd, bounds.center().into());
                    let radius = splat(simd, bounds.half_size().length());
                    let cells = lit.cells & cell_shafts.intersect_spheres(center, radius);
                    if cells != 0 && cluster.level == 0 {
                        self.cast_packet(simd, &rows, cluster.index, cells, lit);
                    }
                    cells != 0
                },
            );
        }
    }

    /// Casts a packet's shadows on `cells`. `rows` are those of `scene_from_local`.
    #[inline(always)]
    fn cast_packet<S: Simd>(&self, simd: S, rows: &[Vec4; 3], packet: usize, cells: u32, lit: &mut LitMasks) {
        let Some(volumes) = self.packet_volumes(simd, rows, packet) else { return };

        // Test all 16 triangles against one cell at a time.
        let mut triangles_by_cell = [0; LANES];
        let mut touching_any_cell = 0;
        for cell in set_bits(cells) {
            triangles_by_cell[cell] = self.triangles_touching_cell(simd, &volumes, cell);
            touching_any_cell |= triangles_by_cell[cell];
        }

        // Then go triangle by triangle, so that each volume is taken out of the packet only once.
        for lane in set_bits(touching_any_cell) {
            let volume = self.triangle_volume(&volumes, packet, lane);
            let is_cell_touched = (Uints::load_array(simd, triangles_by_cell) & (1 << lane)).simd_ne(0);
            for cell in set_bits(movemask(is_cell_touched) & lit.cells) {
                self.shadow_cell(simd, &volume, cell, lit);
            }
        }
    }

    /// `None` if all of the packet's triangles are culled.
    #[inline(always)]
    fn packet_volumes<S: Simd>(&self, simd: S, rows: &[Vec4; 3], packet: usize) -> Option<VolumePacket<S>> {
        let [a, b, c] = &self.instance.mesh.packets[packet];
        let a = Vec3x16::load(simd, a).transformed(rows);
        let b = Vec3x16::load(simd, b).transformed(rows);
        let c = Vec3x16::load(simd, c).transformed(rows);
        let corners = [a, b, c];
        let light = Vec3x16::splat(simd, self.light_position.truncate());
        let light_w = splat(simd, self.light_position.w);

        // Bevy's shadow pass culls the faces that the material does.
        let normal = (b - a).cross(c - a);
        let facing = normal.dot(light - a * light_w);
        let [draws_fronts, draws_backs] = self.material.drawn_faces.map(u32::from);
        let casting_lanes =
            (movemask(facing.simd_gt(0.0)) * draws_fronts) | (movemask(facing.simd_lt(0.0)) * draws_backs);
        if casting_lanes == 0 {
            return None;
        }

        // The winding decides which way the normals come out. This sign turns them all into the volume.
        let inwards = splat(simd, -1.0).copysign(-facing);
        let cap = PlanePacket::through(a, normal.normalize(simd) * inwards);
        let mut sides = [cap; 3];
        for (index, side) in sides.iter_mut().enumerate() {
            // Swapping an edge's ends negates its plane exactly, so neighbours leave no gap.
            let from = corners[(index + 1) % 3];
            let to = corners[(index + 2) % 3];
            let middle = (from + to) * splat(simd, 0.5);
            // A side holds its edge and the direction to the light.
            let normal = (to - from).cross(light - middle * light_w).normalize(simd) * inwards;
            *side = PlanePacket::through(middle, normal);
        }

        let center = (a + b + c) * splat(simd, 1.0 / 3.0);
        let to_a = a - center;
        let to_b = b - center;
        let to_c = c - center;
        let radius = to_a.dot(to_a).max(to_b.dot(to_b)).max(to_c.dot(to_c)).sqrt();
        Some(VolumePacket { casting_lanes, corners, sides, cap, center, radius })
    }

    /// A bit for each triangle whose volume may touch a cell's sphere.
    #[inline(always)]
    fn triangles_touching_cell<S: Simd>(&self, simd: S, volumes: &VolumePacket<S>, cell: usize) -> u32 {
        let cell_center = Vec3x16::splat(simd, self.z_buffer.cell_spheres.center_of(cell));
        let cell_radius = self.z_buffer.cell_spheres.radius.0[cell];
        let mut least_distance = splat(simd, f32::MAX);
        for side in &volumes.sides {
            least_distance = least_distance.min(side.distance(cell_center));
        }
        least_distance = least_distance.min(volumes.cap.distance(cell_center));
        let touching = volumes.casting_lanes & movemask(least_distance.simd_ge(-cell_radius));
        if touching == 0 {
            return 0;
        }

        // The planes alone pass too much around a sharp corner, so each triangle's sphere is tested too.
        let shaft = ShaftPacket::new(simd, cell_center, splat(simd, cell_radius), self.light_position);
        touching & shaft.intersect_spheres(volumes.center, volumes.radius)
    }

    /// Takes one lane out of a packet's volumes, and works out its bias.
    #[inline(always)]
    fn triangle_volume<S: Simd>(&self, volumes: &VolumePacket<S>, packet: usize, lane: usize) -> ShadowVolume {
        let primitive_index = packet * LANES + lane;
        let [a, b, c] = &volumes.sides;
        let planes = VolumePlanes { sides: [a.lane(lane), b.lane(lane), c.lane(lane)], cap: volumes.cap.lane(lane) };
        let mut corners = [Vec3A::ZERO; 3];
        for (corner, all) in corners.iter_mut().zip(&volumes.corners) {
            *corner = Vec3A::new(all.x[lane], all.y[lane], all.z[lane]);
        }

        // The bias is measured square to the triangle, so along a grazing ray it would grow without limit.
        let to_light = Vec3A::from_vec4(self.light_position) - corners[0] * self.light_position.w;
        let cosine = to_light.normalize_or_zero().dot(Vec3A::from_vec4(planes.cap)).abs();
        let bias_scale = (cosine / MIN_COSINE).min(1.0);

        // A smooth surface is farther from its facet the wider that is, and the more its normals turn across it.
        let mesh = &self.instance.mesh;
        let mut terminator_bias = 0.0;
        if !mesh.vertices.normals.is_empty() {
            let [a, b, c] = mesh.triangles[primitive_index].map(|index| mesh.vertices.normals[index as usize]);
            let turn = a.distance_squared(b).max(a.distance_squared(c)).sqrt();
            terminator_bias = 2.0 * volumes.radius[lane] * turn;
        }
        ShadowVolume { primitive_index, corners, planes, bias_scale, terminator_bias }
    }

    /// Takes the samples of a cell that are in the volume out of `lit`.
    #[inline(always)]
    fn shadow_cell<S: Simd>(&self, simd: S, volume: &ShadowVolume, cell: usize, lit: &mut LitMasks) {
        let is_opaque = self.material.blend_mode == BlendMode::Opaque;
        let overlap = self.z_buffer.block_spheres[cell].classify(simd, &volume.planes, &self.z_buffer.bias);

        // A block that is all inside the volume of an opaque triangle is shadowed with no test of its samples.
        let mut lit_blocks = lit.blocks[cell] & if is_opaque { !overlap.inside } else { u32::MAX };
        for in_cell in set_bits(overlap.touching & lit_blocks) {
            let block = cell * LANES + in_cell;
            let position = Vec3x16::load(simd, &self.z_buffer.sample_positions[block]);
            let pixel_size = position.dot_point(self.z_buffer.bias.pixel_size);

            let [a, b, c] = volume.planes.sides;
            let to_sides = Vec3x16::new(position.dot_point(a), position.dot_point(b), position.dot_point(c));
            // A sample is shadowed if it is inside the three sides, and behind the triangle by more than the bias.
            let is_within_sides = to_sides.x.min(to_sides.y).min(to_sides.z).simd_ge(pixel_size * -OVERLAP_PIXELS);

            let self_shadow_bias = pixel_size.mul_add(BIAS_PIXELS, self.z_buffer.bias.rounding_error);
            let smoothing_bias = (pixel_size * MAX_SMOOTHING_PIXELS).min(volume.terminator_bias);
            let bias = (self_shadow_bias + smoothing_bias) * volume.bias_scale;
            let is_behind = position.dot_point(volume.planes.cap).simd_gt(bias);

            let mut shadowed = movemask(is_within_sides & is_behind) & u32::from(lit.samples[block]);
            if shadowed != 0 && !is_opaque {
                shadowed &= self.alpha_test_samples(simd, volume, to_sides);
            }
            // Clear the samples' bits, then the block's if it has none left, and at the end the cell's likewise.
            lit.samples[block] &= !(shadowed as u16);
            lit_blocks &= !(u32::from(lit.samples[block] == 0) << in_cell);
        }
        lit.blocks[cell] = lit_blocks;
        lit.cells &= !(u32::from(lit_blocks == 0) << cell);
    }

    /// A bit for each sample whose ray meets the triangle where it is solid, given the samples' distances to the sides.
    #[inline(always)]
    fn alpha_test_samples<S: Simd>(&self, simd: S, volume: &ShadowVolume, to_sides: Vec3x16<S>) -> u32 {
        // A sample's distance from a side, over the opposite corner's, is in proportion to that corner's weight.
        let height_of = |corner: usize| volume.planes.sides[corner].dot(volume.corners[corner].extend(1.0));
        let heights = Vec3::new(height_of(0), height_of(1), height_of(2));
        let weights = to_sides * Vec3x16::splat(simd, heights.recip());
        alpha_test_points(self.instance, self.material, volume.primitive_index, &weights.store())
    }
}
