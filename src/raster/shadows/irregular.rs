//! Shadows by an irregular Z-buffer (Johnson, Lee, Burns and Mark, 2005; Wyman, Hoetzlein and
//! Lefohn, 2015). The light's samples are the visible pixels' own positions, so there is no map and
//! no resolution to run out of.
//!
//! A tile's samples are grouped as its pixels are, with a sphere around each cell and block. Each
//! caster's triangle, swept away from the light, is tested against the 16 cells, then against a
//! cell's 16 blocks, then against a block's 16 samples.

use glam::{Affine3A, IVec2, Vec3, Vec3A, Vec4};

use super::alpha_test::alpha_test_points;
use crate::{
    raster::{
        scene::{BlendMode, Instance, Light, LightShape, RasterMaterial, RasterScene, simd_math::mask_from_bits},
        setup::{BLOCKS_PER_TILE, BinnedTriangles, LaneBounds, NO_TRIANGLE, VisibilityLayer, reconstruct_positions},
    },
    simd::*,
};

/// A sample must be this many pixels' width behind a triangle, so that no surface shadows itself.
const BIAS_PIXELS: f32 = 0.1;
/// Up to this many more behind a smooth-shaded one. Its facets would otherwise show along the line
/// between light and shade.
const MAX_SMOOTHING_PIXELS: f32 = 8.0;
/// Light that grazes a triangle gets a bias of at most the inverse of this along its ray.
const MIN_COSINE: f32 = 1.0 / 64.0;
/// Edges move out by this many pixels, which closes the cracks at T-junctions.
const OVERLAP_PIXELS: f32 = 0.01;

#[derive(Clone, Copy, Default)]
struct SpherePacket {
    center: [Lanes<f32>; 3],
    radius: Lanes<f32>,
}

impl SpherePacket {
    #[inline(always)]
    fn set_from_bounds(&mut self, lane: usize, [min, max]: [Vec3; 2]) {
        [self.center[0].0[lane], self.center[1].0[lane], self.center[2].0[lane]] = ((min + max) * 0.5).to_array();
        self.radius.0[lane] = min.distance(max) * 0.5;
    }

    /// A bit for each sphere that may reach inside all the planes, and one for each that is inside
    /// them by more than any bias.
    #[inline(always)]
    fn classify<S: Simd>(&self, simd: S, planes: &[Vec4; 4], bias: &SampleBias) -> (u32, u32) {
        let (centre, radius) = (Vec3x16::load(simd, &self.center), self.radius.load(simd));
        let sides = centre.dot_point(planes[0]).min(centre.dot_point(planes[1])).min(centre.dot_point(planes[2]));
        let behind = centre.dot_point(planes[3]);
        let largest_pixel = radius.mul_add(bias.pixel_size_slope, centre.dot_point(bias.pixel_size));
        let least_behind = behind - largest_pixel.mul_add(BIAS_PIXELS + MAX_SMOOTHING_PIXELS, bias.rounding_error);
        (movemask((sides.min(behind) + radius).simd_ge(0.0)), movemask(sides.min(least_behind).simd_gt(radius)))
    }
}

/// The errors in samples' positions.
#[derive(Clone, Copy, Default)]
struct SampleBias {
    /// A plane equation, and the length of its normal.
    pixel_size: Vec4,
    pixel_size_slope: f32,
    rounding_error: f32,
}

/// The bounding spheres of one light's casters, in scene space.
pub struct CasterSpheres(Vec<SpherePacket>);

impl CasterSpheres {
    pub fn new(scene: &RasterScene, light: &Light) -> Self {
        let pack = |indices: &[u32]| {
            let mut spheres = SpherePacket::default();
            for (lane, &index) in indices.iter().enumerate() {
                let instance = &scene.instances[index as usize];
                let bounds =
                    instance.mesh.bounds().transformed(&scene.camera.scene_from_local(&instance.world_from_local));
                spheres.set_from_bounds(lane, [bounds.min.into(), bounds.max.into()]);
            }
            spheres
        };
        Self(casters_of(light).chunks(LANES).map(pack).collect())
    }
}

fn casters_of(light: &Light) -> &[u32] {
    light.shadow.as_ref().map_or(&[], |shadow| &shadow.casters)
}

/// The space between the light and a sphere of samples, in each lane.
#[derive(Clone, Copy)]
struct ShaftPacket<S: Simd> {
    start: Vec3x16<S>,
    radius: Floats<S>,
    towards_light: Vec3x16<S>,
    length: Floats<S>,
}

impl<S: Simd> ShaftPacket<S> {
    /// `light` is homogeneous.
    #[inline(always)]
    fn new(simd: S, start: Vec3x16<S>, radius: Floats<S>, light: Vec4) -> Self {
        let to_light = Vec3x16::splat(simd, light.truncate()) - start * splat(simd, light.w);
        let length = if light.w == 0.0 { splat(simd, f32::MAX) } else { to_light.dot(to_light).sqrt() };
        Self { start, radius, towards_light: to_light.normalize(simd), length }
    }

    #[inline(always)]
    fn intersect_spheres(&self, centre: Vec3x16<S>, radius: Floats<S>) -> u32 {
        let offset = centre - self.start;
        let aside = offset - self.towards_light * offset.dot(self.towards_light).max(0.0).min(self.length);
        let reach = self.radius + radius;
        movemask(aside.dot(aside).simd_le(reach * reach))
    }
}

/// One tile's samples, and which of them each light cannot see.
#[derive(Default)]
pub struct IrregularZBuffer {
    sample_positions: Vec<[Lanes<f32>; 3]>,
    /// A bit for each pixel that shows a surface which takes shadows.
    receiver_masks: Vec<u32>,
    bias: SampleBias,
    cell_spheres: Box<SpherePacket>,
    block_spheres: Vec<SpherePacket>,
    /// For each of the tile's lights.
    shadowed: Vec<[u16; BLOCKS_PER_TILE]>,
}

impl IrregularZBuffer {
    /// A bit for each pixel of a block that the tile's light number `slot` does not reach.
    #[inline(always)]
    pub fn shadowed(&self, slot: usize, block: usize) -> u32 {
        self.shadowed[slot][block].into()
    }

    pub fn cast_shadows(
        &mut self,
        scene: &RasterScene,
        triangles: &BinnedTriangles,
        casters: &[CasterSpheres],
        lights: &[u32],
        layer: &VisibilityLayer,
        tile: IVec2,
    ) {
        if lights.iter().all(|&index| scene.lights[index as usize].shadow.is_none()) {
            return;
        }
        self.shadowed.resize(lights.len(), [0; BLOCKS_PER_TILE]);
        let (pixel_size, rounding) =
            (scene.camera.pixel_size_plane(), scene.camera.origin.abs().max_element() * 8.0 * f32::EPSILON);
        self.bias =
            SampleBias { pixel_size, pixel_size_slope: pixel_size.truncate().length(), rounding_error: rounding };
        dispatch!(detected_level(), simd => {
            let whole = self.gather_samples(simd, scene, triangles, layer, tile);
            for (slot, &index) in lights.iter().enumerate() {
                let light = &scene.lights[index as usize];
                if light.shadow.is_some() {
                    self.cast_light(simd, scene, light, &casters[index as usize], whole, slot);
                }
            }
        });
    }

    /// Returns a box around all of them.
    #[inline(always)]
    fn gather_samples<S: Simd>(
        &mut self,
        simd: S,
        scene: &RasterScene,
        triangles: &BinnedTriangles,
        layer: &VisibilityLayer,
        tile: IVec2,
    ) -> [Vec3; 2] {
        self.sample_positions.resize(BLOCKS_PER_TILE, Default::default());
        self.block_spheres.resize(LANES, SpherePacket::default());
        self.receiver_masks.clear();
        self.receiver_masks.resize(BLOCKS_PER_TILE, 0);
        let join = |a: [Vec3; 2], b: [Vec3; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        let mut whole = [Vec3::MAX, Vec3::MIN];
        for cell in 0..LANES {
            let mut cell_box = [Vec3::MAX, Vec3::MIN];
            for in_cell in set_bits(layer.used_masks[cell]) {
                let block = cell * LANES + in_cell;
                let position = reconstruct_positions(simd, &scene.camera, layer, tile, block);
                let present = mask_from_bits(simd, receiver_mask(simd, triangles, &layer.triangle_ids[block]))
                    & position.dot(position).simd_lt(f32::MAX);
                let mut extent = LaneBounds::new(simd);
                extent.include(position, present);
                (self.sample_positions[block], self.receiver_masks[block]) = (position.store(), movemask(present));
                let corners = extent.min_max();
                self.block_spheres[cell].set_from_bounds(in_cell, corners);
                cell_box = join(cell_box, corners);
            }
            self.cell_spheres.set_from_bounds(cell, cell_box);
            whole = join(whole, cell_box);
        }
        whole
    }

    #[inline(always)]
    fn cast_light<S: Simd>(
        &mut self,
        simd: S,
        scene: &RasterScene,
        light: &Light,
        casters: &CasterSpheres,
        whole: [Vec3; 2],
        slot: usize,
    ) {
        let mut lit = LitMasks { samples: [0; BLOCKS_PER_TILE], blocks: [0; LANES], cells: 0 };
        for block in (0..BLOCKS_PER_TILE).filter(|&block| self.receiver_masks[block] != 0) {
            let position = Vec3x16::load(simd, &self.sample_positions[block]);
            let reached = match light.shape {
                LightShape::Directional { .. } => position
                    .dot(Vec3x16::splat(simd, scene.camera.forward))
                    .simd_lt(light.shadow.as_ref().map_or(0.0, |shadow| shadow.layout.max_distance())),
                LightShape::Local { position: centre, range, .. } => {
                    let offset = position - Vec3x16::splat(simd, centre);
                    offset.dot(offset).simd_lt(range * range)
                }
            };
            lit.samples[block] = (self.receiver_masks[block] & movemask(reached)) as u16;
            lit.blocks[block >> 4] |= u32::from(lit.samples[block] != 0) << (block & 15);
            lit.cells |= u32::from(lit.samples[block] != 0) << (block >> 4);
        }
        let tested = lit.samples;

        let source = match light.shape {
            LightShape::Directional { towards_light } => towards_light.extend(0.0),
            LightShape::Local { position, .. } => position.extend(1.0),
        };
        let tile_shaft = ShaftPacket::new(
            simd,
            Vec3x16::splat(simd, (whole[0] + whole[1]) * 0.5),
            splat(simd, whole[0].distance(whole[1]) * 0.5),
            source,
        );
        let cell_shafts = ShaftPacket::new(
            simd,
            Vec3x16::load(simd, &self.cell_spheres.center),
            self.cell_spheres.radius.load(simd),
            source,
        );
        for (spheres, indices) in casters.0.iter().zip(casters_of(light).chunks(LANES)) {
            if lit.cells == 0 {
                break;
            }
            for lane in set_bits(
                tile_shaft.intersect_spheres(Vec3x16::load(simd, &spheres.center), spheres.radius.load(simd))
                    & ((1 << indices.len()) - 1),
            ) {
                let centre = Vec3::new(spheres.center[0].0[lane], spheres.center[1].0[lane], spheres.center[2].0[lane]);
                if cell_shafts.intersect_spheres(Vec3x16::splat(simd, centre), splat(simd, spheres.radius.0[lane]))
                    & lit.cells
                    != 0
                {
                    let instance = &scene.instances[indices[lane] as usize];
                    let transform = scene.camera.scene_from_local(&instance.world_from_local);
                    ShadowVolumeCaster {
                        z_buffer: self,
                        instance,
                        material: scene.material_for(instance),
                        scene_from_local: transform,
                        light_position: source,
                    }
                    .cast(simd, &cell_shafts, &mut lit);
                }
            }
        }
        self.shadowed[slot] = std::array::from_fn(|block| {
            tested[block] & !(lit.samples[block] * (lit.blocks[block >> 4] >> (block & 15) & 1) as u16)
        });
    }
}

/// A bit for each of a block's pixels that takes shadows. The others may lie far from the rest, as
/// gizmos do, and would make the spheres large.
#[inline(always)]
fn receiver_mask<S: Simd>(simd: S, triangles: &BinnedTriangles, ids: &Lanes<u32>) -> u32 {
    let mut unknown = movemask(ids.load(simd).simd_ne(NO_TRIANGLE));
    if triangles.all_receive_shadows() {
        return unknown;
    }
    let mut receivers = 0;
    while let Some(lane) = set_bits(unknown).next() {
        let same = movemask(ids.load(simd).simd_eq(ids.0[lane]));
        receivers |= same * u32::from(triangles.get(ids.0[lane]).receives_shadows);
        unknown &= !same;
    }
    receivers
}

/// A bit for each sample that is still lit, and for each block and cell that has one.
/// The samples of a block without its bit are all dark.
struct LitMasks {
    samples: [u16; BLOCKS_PER_TILE],
    blocks: [u32; LANES],
    cells: u32,
}

struct ShadowVolumeCaster<'a> {
    z_buffer: &'a IrregularZBuffer,
    instance: &'a Instance,
    material: &'a RasterMaterial,
    scene_from_local: Affine3A,
    /// The light, homogeneous.
    light_position: Vec4,
}

/// The space that a triangle hides from the light.
struct ShadowVolume {
    primitive_index: usize,
    corners: [Vec3A; 3],
    /// The sides, each opposite the corner of the same index, and then the triangle's own plane.
    planes: [Vec4; 4],
    bias_scale: f32,
    terminator_bias: f32,
}

impl ShadowVolumeCaster<'_> {
    #[inline(always)]
    fn cast<S: Simd>(&self, simd: S, cells: &ShaftPacket<S>, lit: &mut LitMasks) {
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
