//! Shadows by an irregular Z-buffer (Johnson, Lee, Burns and Mark, 2005; Wyman, Hoetzlein and Lefohn, 2015). The
//! light's *samples* are the visible pixels' own positions, so there is no map and no resolution to run out of.
//!
//! A tile's samples are grouped as its pixels are, with a sphere around each cell and block. Each caster's triangle,
//! swept away from the light, is tested against the 16 cells, then against a cell's 16 blocks, then against a block's
//! 16 samples.
//!
//! This file gathers the samples and picks the casters. `spheres` has the tests of bounding spheres, and `volumes`
//! casts one caster's shadow.

mod spheres;
mod volumes;

use glam::IVec2;
use spheres::{SampleBias, ShaftPacket, SpherePacket};
use volumes::{LitMasks, ShadowVolumeCaster};

use crate::{
    raster::{
        scene::{Light, LightShape, RasterCamera, RasterScene, simd_math::mask_from_bits},
        setup::{
            BLOCKS_PER_TILE, BinnedTriangles, Box3, LaneBounds, NO_TRIANGLE, Vec3Lanes, VisibilityLayer, has_block,
            reconstruct_positions,
        },
    },
    simd::*,
};

/// The bounding spheres of one light's casters, in scene space and in the order of the light's list.
pub struct CasterSpheres(Vec<SpherePacket>);

impl CasterSpheres {
    pub fn new(scene: &RasterScene, light: &Light) -> Self {
        let pack = |indices: &[u32]| {
            let mut spheres = SpherePacket::default();
            for (lane, &index) in indices.iter().enumerate() {
                let instance = &scene.instances[index as usize];
                let scene_from_local = scene.camera.scene_from_local(&instance.world_from_local);
                let bounds = instance.mesh.bounds().transformed(&scene_from_local);
                spheres.set_from_bounds(lane, Box3 { min: bounds.min.into(), max: bounds.max.into() });
            }
            spheres
        };
        Self(casters_of(light).chunks(LANES).map(pack).collect())
    }
}

/// The indices of the instances that cast a light's shadows.
fn casters_of(light: &Light) -> &[u32] {
    light.shadow.as_ref().map_or(&[], |shadow| &shadow.casters)
}

/// One tile's samples, and which of them each light cannot see.
#[derive(Default)]
pub struct IrregularZBuffer {
    /// For each block, in scene space.
    sample_positions: Vec<Vec3Lanes>,
    /// For each block, a bit for each pixel that shows a shadow receiver. Only those are samples.
    receiver_masks: Vec<u32>,
    bias: SampleBias,
    cell_spheres: Box<SpherePacket>,
    /// A packet for each cell.
    block_spheres: Vec<SpherePacket>,
    /// For each light's slot and each block, a bit for each sample that is shadowed.
    shadowed: Vec<[u16; BLOCKS_PER_TILE]>,
}

impl IrregularZBuffer {
    /// A bit for each pixel of a block, for the light in `slot`: 1 is shadowed, and 0 is lit.
    #[inline(always)]
    pub fn shadowed(&self, slot: usize, block: usize) -> u32 {
        self.shadowed[slot][block].into()
    }

    /// Finds the shadows on a layer. `lights` has the index of the light in each slot, and `casters` has an entry for
    /// each of the scene's lights.
    pub fn cast_shadows(
        &mut self,
        scene: &RasterScene,
        triangles: &BinnedTriangles,
        casters: &[CasterSpheres],
        lights: &[u32],
        layer: &VisibilityLayer,
        tile_origin: IVec2,
    ) {
        if lights.iter().all(|&index| scene.lights[index as usize].shadow.is_none()) {
            return;
        }
        self.shadowed.resize(lights.len(), [0; BLOCKS_PER_TILE]);
        self.bias = SampleBias::new(&scene.camera);
        dispatch!(detected_level(), simd => {
            let tile_bounds = self.gather_samples(simd, &scene.camera, triangles, layer, tile_origin);
            for (slot, &index) in lights.iter().enumerate() {
                let light = &scene.lights[index as usize];
                if light.shadow.is_some() {
                    self.cast_light(simd, scene, light, &casters[index as usize], tile_bounds, slot);
                }
            }
        });
    }

    /// Finds the layer's samples, and the spheres around its blocks and cells. Returns a box around all the samples.
    #[inline(always)]
    fn gather_samples<S: Simd>(
        &mut self,
        simd: S,
        camera: &RasterCamera,
        triangles: &BinnedTriangles,
        layer: &VisibilityLayer,
        tile_origin: IVec2,
    ) -> Box3 {
        self.sample_positions.resize(BLOCKS_PER_TILE, Vec3Lanes::default());
        self.block_spheres.resize(LANES, SpherePacket::default());
        self.receiver_masks.clear();
        self.receiver_masks.resize(BLOCKS_PER_TILE, 0);

        // Bounds are built from the bottom up: a block's from its samples, a cell's from its blocks, and so on.
        let mut tile_bounds = Box3::EMPTY;
        for cell in 0..LANES {
            let mut cell_bounds = Box3::EMPTY;
            for in_cell in set_bits(layer.used_masks[cell]) {
                let block = cell * LANES + in_cell;
                let position = reconstruct_positions(simd, camera, layer, tile_origin, block);
                let is_receiver = mask_from_bits(simd, receiver_mask(simd, triangles, &layer.triangle_ids[block]));
                // A pixel on the far plane of an endless view has no finite position.
                let is_sample = is_receiver & position.dot(position).simd_lt(f32::MAX);
                self.sample_positions[block] = position.store();
                self.receiver_masks[block] = movemask(is_sample);

                let mut lane_bounds = LaneBounds::new(simd);
                lane_bounds.include(position, is_sample);
                let block_bounds = lane_bounds.joined();
                self.block_spheres[cell].set_from_bounds(in_cell, block_bounds);
                cell_bounds = cell_bounds.union(block_bounds);
            }
            self.cell_spheres.set_from_bounds(cell, cell_bounds);
            tile_bounds = tile_bounds.union(cell_bounds);
        }
        tile_bounds
    }

    /// Finds the samples that one light's casters shadow, and stores them for `slot`.
    #[inline(always)]
    fn cast_light<S: Simd>(
        &mut self,
        simd: S,
        scene: &RasterScene,
        light: &Light,
        casters: &CasterSpheres,
        tile_bounds: Box3,
        slot: usize,
    ) {
        let mut lit = self.samples_in_range(simd, &scene.camera, light);
        let in_range = lit.samples;

        // A directional light is a point at infinity, so one formula serves both kinds of light.
        let light_position = match light.shape {
            LightShape::Directional { towards_light } => towards_light.extend(0.0),
            LightShape::Local { position, .. } => position.extend(1.0),
        };
        let tile_center = Vec3x16::splat(simd, tile_bounds.center());
        let tile_shaft = ShaftPacket::new(simd, tile_center, splat(simd, tile_bounds.radius()), light_position);
        let cell_centers = Vec3x16::load(simd, &self.cell_spheres.center);
        let cell_shafts = ShaftPacket::new(simd, cell_centers, self.cell_spheres.radius.load(simd), light_position);

        // Test 16 casters against the whole tile, and then each that is left against the 16 cells.
        for (spheres, indices) in casters.0.iter().zip(casters_of(light).chunks(LANES)) {
            // Once all of the tile is shadowed, no caster can change it.
            if lit.cells == 0 {
                break;
            }
            let used_lanes = (1 << indices.len()) - 1;
            let in_shaft =
                tile_shaft.intersect_spheres(Vec3x16::load(simd, &spheres.center), spheres.radius.load(simd));
            for lane in set_bits(in_shaft & used_lanes) {
                let center = Vec3x16::splat(simd, spheres.center_of(lane));
                let touched_cells = cell_shafts.intersect_spheres(center, splat(simd, spheres.radius.0[lane]));
                if touched_cells & lit.cells == 0 {
                    continue;
                }
                let instance = &scene.instances[indices[lane] as usize];
                let caster = ShadowVolumeCaster {
                    z_buffer: self,
                    instance,
                    material: scene.material_for(instance),
                    scene_from_local: scene.camera.scene_from_local(&instance.world_from_local),
                    light_position,
                };
                caster.cast(simd, &cell_shafts, &mut lit);
            }
        }

        // A sample that is out of range counts as lit.
        self.shadowed[slot] = std::array::from_fn(|block| {
            // A block that was shadowed whole has lost only its own bit, and not those of its samples.
            let lit_samples = lit.samples[block] * u16::from(has_block(&lit.blocks, block));
            in_range[block] & !lit_samples
        });
    }

    /// The samples that a light's shadows reach, all of them lit so far.
    #[inline(always)]
    fn samples_in_range<S: Simd>(&self, simd: S, camera: &RasterCamera, light: &Light) -> LitMasks {
        let mut lit = LitMasks { samples: [0; BLOCKS_PER_TILE], blocks: [0; LANES], cells: 0 };
        for block in (0..BLOCKS_PER_TILE).filter(|&block| self.receiver_masks[block] != 0) {
            let position = Vec3x16::load(simd, &self.sample_positions[block]);
            let is_in_range = match light.shape {
                // The shadows end where the last cascade would.
                LightShape::Directional { .. } => {
                    let max_distance = light.shadow.as_ref().map_or(0.0, |shadow| shadow.layout.max_distance());
                    position.dot(Vec3x16::splat(simd, camera.forward)).simd_lt(max_distance)
                }
                LightShape::Local { position: light_position, range, .. } => {
                    let offset = position - Vec3x16::splat(simd, light_position);
                    offset.dot(offset).simd_lt(range * range)
                }
            };
            lit.samples[block] = (self.receiver_masks[block] & movemask(is_in_range)) as u16;

            let has_any = u32::from(lit.samples[block] != 0);
            let cell = block / LANES;
            lit.blocks[cell] |= has_any << (block % LANES);
            lit.cells |= has_any << cell;
        }
        lit
    }
}

/// A bit for each of a block's pixels that shows a shadow receiver. The others may lie far from the rest, as gizmos do,
/// and would make the spheres large.
#[inline(always)]
fn receiver_mask<S: Simd>(simd: S, triangles: &BinnedTriangles, ids: &Lanes<u32>) -> u32 {
    let mut remaining = movemask(ids.load(simd).simd_ne(NO_TRIANGLE));
    if triangles.all_receive_shadows() {
        return remaining;
    }
    let mut receivers = 0;
    while let Some(lane) = set_bits(remaining).next() {
        // Each triangle is looked up once, for all of its pixels.
        let id = ids.0[lane];
        let in_triangle = movemask(ids.load(simd).simd_eq(id));
        receivers |= in_triangle * u32::from(triangles.get(id).receives_shadows);
        remaining &= !in_triangle;
    }
    receivers
}
