//! Shades a layer of the visibility buffer.
//!
//! The pixels of a block that share a material form a *patch*. Patches go through four short
//! stages in batches (attributes, textures, light, output), which keeps the processor busier than
//! one long chain of dependent steps for each would.

mod fog;
mod lighting;
mod maps;
mod output;
mod surfaces;
mod tone;

use glam::{IVec2, Vec3};
pub use surfaces::{SurfaceCache, Surfaces};
pub use tone::{ToneCurve, ToneTable, Volume};

use super::{
    Camera, LightShape, Scene,
    shadows::Shadows,
    texture::{Footprint, Taps},
    tile::{Layer, NO_TRIANGLE, TileOf, block_offset},
};
use crate::simd::*;

/// A batch stays in the first-level cache.
const BATCH: usize = 16;

#[derive(Clone, Default)]
struct Patch {
    block: usize,
    lanes: u32,
    material: u32,
    has_colors: bool,
    has_tangents: bool,
    footprints: [Footprint; 2],
    uvs: [[Lanes<f32>; 2]; 2],
    taps: Taps,
    normal: [Lanes<f32>; 3],
    /// The unit vector towards the eye.
    view: [Lanes<f32>; 3],
    /// The tone table's index and its entry.
    tone_index: Lanes<u32>,
    tone_entry: Lanes<u32>,
    /// The vertex colour, then the base colour, then the light that leaves the surface.
    color: [Lanes<f32>; 3],
    alpha: Lanes<f32>,
    tangent: [Lanes<f32>; 3],
    handedness: Lanes<f32>,
    /// These four are set only if the material has the map.
    metallic: Lanes<f32>,
    roughness: Lanes<f32>,
    occlusion: Lanes<f32>,
    emissive: [Lanes<f32>; 3],
}

/// One thread's memory for shading.
#[derive(Default)]
pub struct Shader {
    patches: Vec<Patch>,
    /// The lights that reach the tile.
    lights: Vec<u32>,
    shadows: Shadows,
}

/// What the stages know about the layer.
struct Context<'a> {
    scene: &'a Scene,
    layer: &'a Layer,
    tile: IVec2,
    lights: &'a [u32],
    has_local_lights: bool,
    shadows: &'a Shadows,
}

impl Shader {
    /// Writes, or blends, the colour of each of the layer's pixels.
    pub fn shade(
        &mut self,
        surfaces: &mut Surfaces,
        casters: &[super::shadows::Casters],
        layer: &Layer,
        tile: IVec2,
        colors: &mut TileOf<u32>,
    ) {
        let scene = surfaces.scene;
        self.find_lights(scene, layer, tile);
        self.shadows.cast(scene, surfaces.triangles, casters, &self.lights, layer, tile);
        let has_local_lights =
            self.lights.iter().any(|&index| matches!(scene.lights[index as usize].shape, LightShape::Local { .. }));
        let context = Context { scene, layer, tile, lights: &self.lights, has_local_lights, shadows: &self.shadows };

        // A block may add a patch for each of its pixels to a batch that is nearly full.
        self.patches.resize_with(BATCH + LANES, Patch::default);
        let mut pending = layer.used;
        loop {
            let count = surfaces.interpolate(layer, tile, &mut pending, &mut self.patches);
            if count == 0 {
                return;
            }
            let patches = &mut self.patches[..count];
            maps::apply(scene, patches);
            lighting::apply(&context, patches);
            fog::apply(&context, patches);
            output::write(scene, patches, colors);
        }
    }

    fn find_lights(&mut self, scene: &Scene, layer: &Layer, tile: IVec2) {
        let has_local = scene.lights.iter().any(|light| matches!(light.shape, LightShape::Local { .. }));
        let cells = has_local.then(|| dispatch!(level(), simd => cell_boxes(simd, &scene.camera, layer, tile)));
        self.lights.clear();
        dispatch!(level(), simd => {
            for (index, light) in (0..).zip(&scene.lights) {
                if let (LightShape::Local { position, range, .. }, Some([min, max])) = (light.shape, &cells) {
                    let position = Vectors::splat(simd, position);
                    let (below, above) = (Vectors::load(simd, min) - position, position - Vectors::load(simd, max));
                    let gap = Vectors::new(below.x.max(above.x).max(0.0), below.y.max(above.y).max(0.0), below.z.max(above.z).max(0.0));
                    if !gap.dot(gap).simd_lt(range * range).any_true() {
                        continue;
                    }
                }
                self.lights.push(index);
            }
        });
    }
}

/// The least and greatest corner of a box around each cell's pixels, in scene space.
#[inline(always)]
fn cell_boxes<S: Simd>(simd: S, camera: &Camera, layer: &Layer, tile: IVec2) -> [[Lanes<f32>; 3]; 2] {
    let mut boxes = [[Lanes::splat(f32::MAX); 3], [Lanes::splat(f32::MIN); 3]];
    for cell in 0..LANES {
        let mut extent = Extent::new(simd);
        for block in set_bits(layer.used[cell]).map(|block| cell * LANES + block) {
            extent.add(positions(simd, camera, layer, tile, block), layer.ids[block].load(simd).simd_ne(NO_TRIANGLE));
        }
        for (corner, value) in boxes.iter_mut().zip(extent.corners()) {
            [corner[0].0[cell], corner[1].0[cell], corner[2].0[cell]] = value.to_array();
        }
    }
    boxes
}

/// A box that grows in each lane, to be joined at the end.
pub(super) struct Extent<S: Simd> {
    min: Vectors<S>,
    max: Vectors<S>,
}

impl<S: Simd> Extent<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { min: Vectors::splat(simd, Vec3::MAX), max: Vectors::splat(simd, Vec3::MIN) }
    }

    #[inline(always)]
    pub fn add(&mut self, point: Vectors<S>, lanes: Mask<S>) {
        let (min, max) = (self.min, self.max);
        self.min = Vectors::new(
            lanes.select(min.x.min(point.x), min.x),
            lanes.select(min.y.min(point.y), min.y),
            lanes.select(min.z.min(point.z), min.z),
        );
        self.max = Vectors::new(
            lanes.select(max.x.max(point.x), max.x),
            lanes.select(max.y.max(point.y), max.y),
            lanes.select(max.z.max(point.z), max.z),
        );
    }

    #[inline(always)]
    pub fn corners(&self) -> [Vec3; 2] {
        let (min, max) = (self.min, self.max);
        [
            Vec3::new(min.x.reduce_min(), min.y.reduce_min(), min.z.reduce_min()),
            Vec3::new(max.x.reduce_max(), max.y.reduce_max(), max.z.reduce_max()),
        ]
    }
}

/// The homogeneous position of each pixel of a block, in scene space.
#[inline(always)]
fn unproject<S: Simd>(simd: S, camera: &Camera, layer: &Layer, tile: IVec2, block: usize) -> (Vectors<S>, Floats<S>) {
    let corner = (tile + block_offset(block)).as_vec2() + 0.5;
    let screen =
        Vectors::new(LANE_X.load(simd) + corner.x, LANE_Y.load(simd) + corner.y, layer.depths[block].load(simd));
    let matrix = &camera.scene_from_screen;
    (screen.transformed(&[matrix.row(0), matrix.row(1), matrix.row(2)]), screen.point_dot(matrix.row(3)))
}

/// The position of each pixel of a block, in scene space.
#[inline(always)]
pub(super) fn positions<S: Simd>(simd: S, camera: &Camera, layer: &Layer, tile: IVec2, block: usize) -> Vectors<S> {
    let (position, w) = unproject(simd, camera, layer, tile, block);
    position * (splat(simd, 1.0) / w)
}
