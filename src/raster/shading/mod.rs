//! Shades a layer of the visibility buffer.
//!
//! Patches go through short stages in batches (attributes, textures, light, fog), which keeps the processor
//! busier than one long chain of dependent steps for each would. They leave in linear light.

mod context;
#[cfg(feature = "shaders")]
mod custom;
mod environment;
mod flat;
mod fog;
mod layered;
mod lighting;
mod lightmaps;
mod maps;
mod model;
#[cfg(feature = "shaders")]
mod natives;
mod parallax;
mod refraction;
mod stack;
mod transparency;

use context::Context;
pub use context::Illumination;
use flat::FlatLighting;
use glam::IVec2;
pub use stack::{Stack, Stacked};
pub use transparency::{FragmentLists, Opaque};

use super::{
    scene::{Camera, LightShape, Scene},
    setup::{BATCH, Extent, Layer, NO_TRIANGLE, Patch, Surfaces, positions},
    shadows::TileShadows,
};
use crate::simd::*;

/// One thread's memory for shading.
#[derive(Default)]
pub struct Shader {
    patches: Vec<Patch>,
    /// The lights that reach the tile.
    lights: Vec<u32>,
    shadows: TileShadows,
    flat: FlatLighting,
    #[cfg(feature = "shaders")]
    feeder: super::setup::Feeder,
}

impl Shader {
    /// Hands `output` the light that leaves each of the layer's pixels.
    pub fn shade(
        &mut self,
        surfaces: &mut Surfaces,
        illumination: Illumination,
        layer: &Layer,
        tile: IVec2,
        output: &mut dyn FnMut(&mut [Patch]),
    ) {
        let scene = surfaces.scene;
        self.find_lights(scene, layer, tile);
        let shadows = self.shadows.on(illumination.shadows, (scene, surfaces.triangles), &self.lights, layer, tile);
        let mut lights = self.lights.iter().map(|&index| &scene.lights[index as usize]);
        let needs_positions = !scene.probes.is_empty()
            || lights.any(|light| light.shadow.is_some() || matches!(light.shape, LightShape::Local { .. }));
        let context = Context { scene, layer, tile, lights: &self.lights, needs_positions, shadows, illumination };

        // A block may add a patch for each of its pixels to a batch that is nearly full.
        self.patches.resize_with(BATCH + LANES, Patch::default);
        let mut pending = layer.used;
        loop {
            let count = surfaces.interpolate(layer, tile, &mut pending, &mut self.patches);
            if count == 0 {
                break;
            }
            let patches = &mut self.patches[..count];
            parallax::apply(&context, patches);
            maps::apply(scene, patches);
            self.flat.apply(&context, patches);
            lighting::apply(&context, patches);
            fog::apply(&context, patches);
            output(patches);
        }

        #[cfg(feature = "shaders")]
        if let fragments @ [_, ..] = &mut surfaces.cache.custom_fragments[..] {
            let mut customs =
                fragments.iter().filter_map(|fragment| scene.materials[fragment.material as usize].custom.as_ref());
            let (all, mut context): (Vec<u32>, _) = (Vec::from_iter(0..scene.lights.len() as u32), context);
            if all.len() > self.lights.len() && customs.any(|custom| custom.pipeline.moves_light) {
                let shadows = self.shadows.on(illumination.shadows, (scene, surfaces.triangles), &all, layer, tile);
                context = Context { scene, layer, tile, lights: &all, needs_positions: true, shadows, illumination };
            }
            custom::shade(&context, surfaces.triangles, fragments, &mut self.feeder, &mut self.patches, output);
            surfaces.cache.custom_fragments.clear();
        }
    }

    /// Call it whenever the triangles have changed.
    pub fn reset(&mut self) {
        #[cfg(feature = "shaders")]
        self.feeder.forget();
    }

    /// Hands `output` the sky in the given blocks, if there is one.
    pub fn paint_sky(
        &mut self,
        scene: &Scene,
        tile: IVec2,
        blocks: impl Iterator<Item = usize>,
        output: &mut dyn FnMut(&mut [Patch]),
    ) {
        let (Some(sky), mut blocks) = (&scene.sky, blocks.peekable()) else { return };
        self.patches.resize_with(BATCH + LANES, Patch::default);
        while blocks.peek().is_some() {
            let mut count = 0;
            for (patch, block) in self.patches[..BATCH].iter_mut().zip(&mut blocks) {
                dispatch!(level(), simd => environment::sky_patch(simd, scene, sky, tile, block, patch));
                count += 1;
            }
            output(&mut self.patches[..count]);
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
