//! Shadows by an irregular Z-buffer (Johnson, Lee, Burns and Mark, 2005; Wyman, Hoetzlein and
//! Lefohn, 2015). The light's samples are the visible pixels' own positions, so there is no map and
//! no resolution to run out of.
//!
//! A tile's samples are grouped as its pixels are, with a sphere around each cell and block. Each
//! caster's triangle, swept away from the light, is tested against the 16 cells, then against a
//! cell's 16 blocks, then against a block's 16 samples.

mod spheres;
mod volumes;

use glam::{IVec2, Vec3};
use spheres::{SampleBias, ShaftPacket, SpherePacket};
use volumes::{LitMasks, ShadowVolumeCaster};

use crate::{
    raster::{
        scene::{Light, LightShape, RasterScene, simd_math::mask_from_bits},
        setup::{BLOCKS_PER_TILE, BinnedTriangles, LaneBounds, NO_TRIANGLE, VisibilityLayer, reconstruct_positions},
    },
    simd::*,
};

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
