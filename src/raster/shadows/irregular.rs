//! Shadows by an irregular Z-buffer (Johnson, Lee, Burns and Mark, 2005; Wyman, Hoetzlein and
//! Lefohn, 2015). The light's samples are the visible pixels' own positions, so there is no map and
//! no resolution to run out of.
//!
//! A tile's samples are grouped as its pixels are, with a sphere around each cell and block. Each
//! caster's triangle, swept away from the light, is tested against the 16 cells, then against a
//! cell's 16 blocks, then against a block's 16 samples.

use glam::{Affine3A, IVec2, Vec3, Vec3A, Vec4};

use super::cutout::solid_points;
use crate::{
    raster::{
        scene::{Alpha, Instance, Light, LightShape, Material, Scene, lanes::mask_of},
        setup::{BLOCKS, Extent, Layer, NO_TRIANGLE, Triangles, positions},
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
struct Spheres {
    centre: [Lanes<f32>; 3],
    radius: Lanes<f32>,
}

impl Spheres {
    #[inline(always)]
    fn set(&mut self, lane: usize, [min, max]: [Vec3; 2]) {
        [self.centre[0].0[lane], self.centre[1].0[lane], self.centre[2].0[lane]] = ((min + max) * 0.5).to_array();
        self.radius.0[lane] = min.distance(max) * 0.5;
    }

    /// A bit for each sphere that may reach inside all the planes, and one for each that is inside
    /// them by more than any bias.
    #[inline(always)]
    fn within<S: Simd>(&self, simd: S, planes: &[Vec4; 4], bias: &Bias) -> (u32, u32) {
        let (centre, radius) = (Vectors::load(simd, &self.centre), self.radius.load(simd));
        let sides = centre.point_dot(planes[0]).min(centre.point_dot(planes[1])).min(centre.point_dot(planes[2]));
        let behind = centre.point_dot(planes[3]);
        let largest_pixel = radius.mul_add(bias.pixel_growth, centre.point_dot(bias.pixel_size));
        let least_behind = behind - largest_pixel.mul_add(BIAS_PIXELS + MAX_SMOOTHING_PIXELS, bias.rounding);
        (bits((sides.min(behind) + radius).simd_ge(0.0)), bits(sides.min(least_behind).simd_gt(radius)))
    }
}

/// The errors in samples' positions.
#[derive(Clone, Copy, Default)]
struct Bias {
    /// A plane equation, and the length of its normal.
    pixel_size: Vec4,
    pixel_growth: f32,
    rounding: f32,
}

/// The bounding spheres of one light's casters, in scene space.
pub struct CasterSpheres(Vec<Spheres>);

impl CasterSpheres {
    pub fn new(scene: &Scene, light: &Light) -> Self {
        let pack = |indices: &[u32]| {
            let mut spheres = Spheres::default();
            for (lane, &index) in indices.iter().enumerate() {
                let instance = &scene.instances[index as usize];
                let bounds =
                    instance.mesh.bounds().transformed(&scene.camera.scene_from_local(&instance.world_from_local));
                spheres.set(lane, [bounds.min.into(), bounds.max.into()]);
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
struct Shafts<S: Simd> {
    start: Vectors<S>,
    radius: Floats<S>,
    towards_light: Vectors<S>,
    length: Floats<S>,
}

impl<S: Simd> Shafts<S> {
    /// `light` is homogeneous.
    #[inline(always)]
    fn new(simd: S, start: Vectors<S>, radius: Floats<S>, light: Vec4) -> Self {
        let to_light = Vectors::splat(simd, light.truncate()) - start * splat(simd, light.w);
        let length = if light.w == 0.0 { splat(simd, f32::MAX) } else { to_light.dot(to_light).sqrt() };
        Self { start, radius, towards_light: to_light.normalize(simd), length }
    }

    #[inline(always)]
    fn touch(&self, centre: Vectors<S>, radius: Floats<S>) -> u32 {
        let offset = centre - self.start;
        let aside = offset - self.towards_light * offset.dot(self.towards_light).max(0.0).min(self.length);
        let reach = self.radius + radius;
        bits(aside.dot(aside).simd_le(reach * reach))
    }
}

/// One tile's samples, and which of them each light cannot see.
#[derive(Default)]
pub struct ExactShadows {
    samples: Vec<[Lanes<f32>; 3]>,
    /// A bit for each pixel that shows a surface which takes shadows.
    present: Vec<u32>,
    bias: Bias,
    cells: Box<Spheres>,
    blocks: Vec<Spheres>,
    /// For each of the tile's lights.
    shadowed: Vec<[u16; BLOCKS]>,
}

impl ExactShadows {
    /// A bit for each pixel of a block that the tile's light number `slot` does not reach.
    #[inline(always)]
    pub fn shadowed(&self, slot: usize, block: usize) -> u32 {
        self.shadowed[slot][block].into()
    }

    pub fn cast(
        &mut self,
        scene: &Scene,
        triangles: &Triangles,
        casters: &[CasterSpheres],
        lights: &[u32],
        layer: &Layer,
        tile: IVec2,
    ) {
        if lights.iter().all(|&index| scene.lights[index as usize].shadow.is_none()) {
            return;
        }
        self.shadowed.resize(lights.len(), [0; BLOCKS]);
        let (pixel_size, rounding) =
            (scene.camera.pixel_size(), scene.camera.origin.abs().max_element() * 8.0 * f32::EPSILON);
        self.bias = Bias { pixel_size, pixel_growth: pixel_size.truncate().length(), rounding };
        dispatch!(level(), simd => {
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
        scene: &Scene,
        triangles: &Triangles,
        layer: &Layer,
        tile: IVec2,
    ) -> [Vec3; 2] {
        self.samples.resize(BLOCKS, Default::default());
        self.blocks.resize(LANES, Spheres::default());
        self.present.clear();
        self.present.resize(BLOCKS, 0);
        let join = |a: [Vec3; 2], b: [Vec3; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        let mut whole = [Vec3::MAX, Vec3::MIN];
        for cell in 0..LANES {
            let mut cell_box = [Vec3::MAX, Vec3::MIN];
            for in_cell in set_bits(layer.used[cell]) {
                let block = cell * LANES + in_cell;
                let position = positions(simd, &scene.camera, layer, tile, block);
                let present = mask_of(simd, receivers(simd, triangles, &layer.ids[block]))
                    & position.dot(position).simd_lt(f32::MAX);
                let mut extent = Extent::new(simd);
                extent.add(position, present);
                (self.samples[block], self.present[block]) = (position.store(), bits(present));
                let corners = extent.corners();
                self.blocks[cell].set(in_cell, corners);
                cell_box = join(cell_box, corners);
            }
            self.cells.set(cell, cell_box);
            whole = join(whole, cell_box);
        }
        whole
    }

    #[inline(always)]
    fn cast_light<S: Simd>(
        &mut self,
        simd: S,
        scene: &Scene,
        light: &Light,
        casters: &CasterSpheres,
        whole: [Vec3; 2],
        slot: usize,
    ) {
        let mut lit = Lit { samples: [0; BLOCKS], blocks: [0; LANES], cells: 0 };
        for block in (0..BLOCKS).filter(|&block| self.present[block] != 0) {
            let position = Vectors::load(simd, &self.samples[block]);
            let reached = match light.shape {
                LightShape::Directional { .. } => position
                    .dot(Vectors::splat(simd, scene.camera.forward))
                    .simd_lt(light.shadow.as_ref().map_or(0.0, |shadow| shadow.layout.reach())),
                LightShape::Local { position: centre, range, .. } => {
                    let offset = position - Vectors::splat(simd, centre);
                    offset.dot(offset).simd_lt(range * range)
                }
            };
            lit.samples[block] = (self.present[block] & bits(reached)) as u16;
            lit.blocks[block >> 4] |= u32::from(lit.samples[block] != 0) << (block & 15);
            lit.cells |= u32::from(lit.samples[block] != 0) << (block >> 4);
        }
        let tested = lit.samples;

        let source = match light.shape {
            LightShape::Directional { towards_light } => towards_light.extend(0.0),
            LightShape::Local { position, .. } => position.extend(1.0),
        };
        let tile_shaft = Shafts::new(
            simd,
            Vectors::splat(simd, (whole[0] + whole[1]) * 0.5),
            splat(simd, whole[0].distance(whole[1]) * 0.5),
            source,
        );
        let cell_shafts =
            Shafts::new(simd, Vectors::load(simd, &self.cells.centre), self.cells.radius.load(simd), source);
        for (spheres, indices) in casters.0.iter().zip(casters_of(light).chunks(LANES)) {
            if lit.cells == 0 {
                break;
            }
            for lane in set_bits(
                tile_shaft.touch(Vectors::load(simd, &spheres.centre), spheres.radius.load(simd))
                    & ((1 << indices.len()) - 1),
            ) {
                let centre = Vec3::new(spheres.centre[0].0[lane], spheres.centre[1].0[lane], spheres.centre[2].0[lane]);
                if cell_shafts.touch(Vectors::splat(simd, centre), splat(simd, spheres.radius.0[lane])) & lit.cells != 0
                {
                    let instance = &scene.instances[indices[lane] as usize];
                    let transform = scene.camera.scene_from_local(&instance.world_from_local);
                    Caster { shadows: self, instance, material: scene.material_of(instance), transform, source }.cast(
                        simd,
                        &cell_shafts,
                        &mut lit,
                    );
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
fn receivers<S: Simd>(simd: S, triangles: &Triangles, ids: &Lanes<u32>) -> u32 {
    let mut unknown = bits(ids.load(simd).simd_ne(NO_TRIANGLE));
    if triangles.all_take_shadows() {
        return unknown;
    }
    let mut receivers = 0;
    while let Some(lane) = set_bits(unknown).next() {
        let same = bits(ids.load(simd).simd_eq(ids.0[lane]));
        receivers |= same * u32::from(triangles.get(ids.0[lane]).takes_shadows);
        unknown &= !same;
    }
    receivers
}

/// A bit for each sample that is still lit, and for each block and cell that has one.
/// The samples of a block without its bit are all dark.
struct Lit {
    samples: [u16; BLOCKS],
    blocks: [u32; LANES],
    cells: u32,
}

struct Caster<'a> {
    shadows: &'a ExactShadows,
    instance: &'a Instance,
    material: &'a Material,
    transform: Affine3A,
    /// The light, homogeneous.
    source: Vec4,
}

/// The space that a triangle hides from the light.
struct ShadowVolume {
    index: usize,
    corners: [Vec3A; 3],
    /// The sides, each opposite the corner of the same index, and then the triangle's own plane.
    planes: [Vec4; 4],
    bias_scale: f32,
    smoothing: f32,
}

impl Caster<'_> {
    #[inline(always)]
    fn cast<S: Simd>(&self, simd: S, cells: &Shafts<S>, lit: &mut Lit) {
        let mesh = &*self.instance.mesh;
        let matrix = glam::Mat4::from(self.transform);
        let rows = [matrix.row(0), matrix.row(1), matrix.row(2)];
        for top in mesh.clusters(usize::MAX) {
            mesh.walk(
                top,
                #[inline(always)]
                |cluster, bounds| {
                    let bounds = bounds.transformed(&self.transform);
                    let touched = lit.cells
                        & cells.touch(
                            Vectors::splat(simd, bounds.center().into()),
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
    fn cast_packet<S: Simd>(&self, simd: S, rows: &[Vec4; 3], packet: usize, cells: u32, lit: &mut Lit) {
        let [a, b, c] = &self.instance.mesh.packets[packet];
        let corners = [
            Vectors::load(simd, a).transformed(rows),
            Vectors::load(simd, b).transformed(rows),
            Vectors::load(simd, c).transformed(rows),
        ];
        let (light, light_w) = (Vectors::splat(simd, self.source.truncate()), splat(simd, self.source.w));
        let normal = (corners[1] - corners[0]).cross(corners[2] - corners[0]);
        let facing = normal.dot(light - corners[0] * light_w);
        // Bevy's shadow pass culls the faces that the material does.
        let [fronts, backs] = self.material.sides.map(u32::from);
        let drawn = (bits(facing.simd_gt(0.0)) * fronts) | (bits(facing.simd_lt(0.0)) * backs);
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
        let spheres = &*self.shadows.cells;
        let mut touching = [0; LANES];
        let mut any = 0;
        for cell in set_bits(cells) {
            let start = Vectors::splat(
                simd,
                Vec3::new(spheres.centre[0].0[cell], spheres.centre[1].0[cell], spheres.centre[2].0[cell]),
            );
            let mut least = splat(simd, f32::MAX);
            for (normal, offset) in planes {
                least = least.min(normal.dot(start) + offset);
            }
            touching[cell] = drawn & bits(least.simd_ge(-spheres.radius.0[cell]));
            if touching[cell] != 0 {
                touching[cell] &=
                    Shafts::new(simd, start, splat(simd, spheres.radius.0[cell]), self.source).touch(centre, radius);
            }
            any |= touching[cell];
        }

        for lane in set_bits(any) {
            let mut volume = ShadowVolume {
                index: packet * LANES + lane,
                corners: [Vec3A::ZERO; 3],
                planes: [Vec4::ZERO; 4],
                bias_scale: 1.0,
                smoothing: 0.0,
            };
            for (plane, (normal, offset)) in volume.planes.iter_mut().zip(&planes) {
                *plane = Vec4::new(normal.x[lane], normal.y[lane], normal.z[lane], offset[lane]);
            }
            for (corner, all) in volume.corners.iter_mut().zip(&corners) {
                *corner = Vec3A::new(all.x[lane], all.y[lane], all.z[lane]);
            }
            self.set_bias(&mut volume, radius[lane]);
            for cell in set_bits(bits((Words::load_array(simd, touching) & (1 << lane)).simd_ne(0)) & lit.cells) {
                self.darken_cell(simd, &volume, cell, lit);
            }
        }
    }

    #[inline(always)]
    fn set_bias(&self, volume: &mut ShadowVolume, radius: f32) {
        let mesh = &self.instance.mesh;
        let towards_light = (Vec3A::from_vec4(self.source) - volume.corners[0] * self.source.w).normalize_or_zero();
        volume.bias_scale = (towards_light.dot(Vec3A::from_vec4(volume.planes[3])).abs() / MIN_COSINE).min(1.0);
        if !mesh.vertices.normals.is_empty() {
            let [a, b, c] = mesh.triangles[volume.index].map(|index| mesh.vertices.normals[index as usize]);
            volume.smoothing = 2.0 * radius * a.distance_squared(b).max(a.distance_squared(c)).sqrt();
        }
    }

    #[inline(always)]
    fn darken_cell<S: Simd>(&self, simd: S, volume: &ShadowVolume, cell: usize, lit: &mut Lit) {
        let Bias { pixel_size, rounding, .. } = self.shadows.bias;
        let (touched, whole) = self.shadows.blocks[cell].within(simd, &volume.planes, &self.shadows.bias);
        let mut blocks = lit.blocks[cell] & if self.material.alpha == Alpha::Opaque { !whole } else { u32::MAX };
        for in_cell in set_bits(touched & blocks) {
            let block = cell * LANES + in_cell;
            let position = Vectors::load(simd, &self.shadows.samples[block]);
            let pixel = position.point_dot(pixel_size);
            let sides = [
                position.point_dot(volume.planes[0]),
                position.point_dot(volume.planes[1]),
                position.point_dot(volume.planes[2]),
            ];
            let bias = (pixel.mul_add(BIAS_PIXELS, rounding) + (pixel * MAX_SMOOTHING_PIXELS).min(volume.smoothing))
                * volume.bias_scale;
            let inside = sides[0].min(sides[1]).min(sides[2]).simd_ge(pixel * -OVERLAP_PIXELS)
                & position.point_dot(volume.planes[3]).simd_gt(bias);
            let mut dark = bits(inside) & u32::from(lit.samples[block]);
            if dark != 0 && self.material.alpha != Alpha::Opaque {
                dark &= self.solid_samples(simd, volume, sides);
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
    fn solid_samples<S: Simd>(&self, simd: S, volume: &ShadowVolume, [a, b, c]: [Floats<S>; 3]) -> u32 {
        let heights = Vec3::from([0, 1, 2].map(|corner| volume.planes[corner].dot(volume.corners[corner].extend(1.0))));
        let weights = Vectors::new(a, b, c) * Vectors::splat(simd, heights.recip());
        solid_points(self.instance, self.material, volume.index, &weights.store())
    }
}
