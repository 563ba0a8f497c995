//! Shades a layer of the visibility buffer.
//!
//! Patches go through short stages in batches (attributes, textures, light, fog), which keeps the processor
//! busier than one long chain of dependent steps for each would. They leave in linear light.

mod brdf;
mod composite_2d;
mod context;
#[cfg(feature = "shaders")]
mod custom;
mod environment;
mod fog;
#[cfg(feature = "shaders")]
mod intrinsics;
mod layered;
mod lighting;
mod lightmaps;
mod parallax;
mod planar;
mod refraction;
mod textures;
mod transparency;

pub use composite_2d::{Compositor2d, Tile2d};
use context::ShadingContext;
pub use context::ShadingResources;
use glam::IVec2;
use planar::PlanarLighting;
pub use transparency::{FragmentLists, OpaqueBuffers};

use super::{
    scene::{LightShape, RasterCamera, RasterScene},
    setup::{
        AttributeInterpolator, LaneBounds, NO_TRIANGLE, PATCH_BATCH_SIZE, ShadingPatch, VisibilityLayer,
        reconstruct_positions,
    },
    shadows::TileShadows,
};
use crate::simd::*;

/// One thread's memory for shading.
#[derive(Default)]
pub struct TileShader {
    patches: Vec<ShadingPatch>,
    /// The lights that reach the tile.
    lights: Vec<u32>,
    shadows: TileShadows,
    planar_lighting: PlanarLighting,
    #[cfg(feature = "shaders")]
    fragment_runner: super::setup::FragmentShaderRunner,
}

impl TileShader {
    /// Hands `output` the light that leaves each of the layer's pixels.
    pub fn shade(
        &mut self,
        surfaces: &mut AttributeInterpolator,
        illumination: ShadingResources,
        layer: &VisibilityLayer,
        tile: IVec2,
        output: &mut dyn FnMut(&mut [ShadingPatch]),
    ) {
        let scene = surfaces.scene;
        self.cull_lights(scene, layer, tile);
        let shadows =
            self.shadows.prepare(illumination.shadows, (scene, surfaces.triangles), &self.lights, layer, tile);
        let mut lights = self.lights.iter().map(|&index| &scene.lights[index as usize]);
        let needs_positions = !scene.probes.is_empty()
            || lights.any(|light| light.shadow.is_some() || matches!(light.shape, LightShape::Local { .. }));
        let context = ShadingContext {
            scene,
            layer,
            tile_origin: tile,
            lights: &self.lights,
            needs_positions,
            shadows,
            resources: illumination,
        };

        // A block may add a patch for each of its pixels to a batch that is nearly full.
        self.patches.resize_with(PATCH_BATCH_SIZE + LANES, ShadingPatch::default);
        let mut pending = layer.used_masks;
        loop {
            let count = surfaces.interpolate(layer, tile, &mut pending, &mut self.patches);
            if count == 0 {
                break;
            }
            let patches = &mut self.patches[..count];
            parallax::apply(&context, patches);
            textures::apply(scene, patches);
            self.planar_lighting.apply(&context, patches);
            lighting::apply(&context, patches);
            fog::apply(&context, patches);
            output(patches);
        }

        #[cfg(feature = "shaders")]
        if let fragments @ [_, ..] = &mut surfaces.cache.custom_fragments[..] {
            let mut customs =
                fragments.iter().filter_map(|fragment| scene.materials[fragment.material as usize].custom.as_ref());
            let (all, mut context): (Vec<u32>, _) = (Vec::from_iter(0..scene.lights.len() as u32), context);
            if all.len() > self.lights.len() && customs.any(|custom| custom.pipeline.overrides_lighting_position) {
                let shadows =
                    self.shadows.prepare(illumination.shadows, (scene, surfaces.triangles), &all, layer, tile);
                context = ShadingContext {
                    scene,
                    layer,
                    tile_origin: tile,
                    lights: &all,
                    needs_positions: true,
                    shadows,
                    resources: illumination,
                };
            }
            custom::shade(
                &context,
                surfaces.triangles,
                fragments,
                &mut self.fragment_runner,
                &mut self.patches,
                output,
            );
            surfaces.cache.custom_fragments.clear();
        }
    }

    /// Call it whenever the triangles have changed.
    pub fn reset(&mut self) {
        #[cfg(feature = "shaders")]
        self.fragment_runner.invalidate();
    }

    /// Hands `output` the sky in the given blocks, if there is one.
    pub fn draw_skybox(
        &mut self,
        scene: &RasterScene,
        tile: IVec2,
        blocks: impl Iterator<Item = usize>,
        output: &mut dyn FnMut(&mut [ShadingPatch]),
    ) {
        let (Some(sky), mut blocks) = (&scene.sky, blocks.peekable()) else { return };
        self.patches.resize_with(PATCH_BATCH_SIZE + LANES, ShadingPatch::default);
        while blocks.peek().is_some() {
            let mut count = 0;
            for (patch, block) in self.patches[..PATCH_BATCH_SIZE].iter_mut().zip(&mut blocks) {
                dispatch!(detected_level(), simd => environment::shade_skybox_block(simd, scene, sky, tile, block, patch));
                count += 1;
            }
            output(&mut self.patches[..count]);
        }
    }

    fn cull_lights(&mut self, scene: &RasterScene, layer: &VisibilityLayer, tile: IVec2) {
        let has_local = scene.lights.iter().any(|light| matches!(light.shape, LightShape::Local { .. }));
        let cells =
            has_local.then(|| dispatch!(detected_level(), simd => cell_bounds(simd, &scene.camera, layer, tile)));
        self.lights.clear();
        dispatch!(detected_level(), simd => {
            for (index, light) in (0..).zip(&scene.lights) {
                if let (LightShape::Local { position, range, .. }, Some([min, max])) = (light.shape, &cells) {
                    let position = Vec3x16::splat(simd, position);
                    let (below, above) = (Vec3x16::load(simd, min) - position, position - Vec3x16::load(simd, max));
                    let gap = Vec3x16::new(below.x.max(above.x).max(0.0), below.y.max(above.y).max(0.0), below.z.max(above.z).max(0.0));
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
fn cell_bounds<S: Simd>(simd: S, camera: &RasterCamera, layer: &VisibilityLayer, tile: IVec2) -> [[Lanes<f32>; 3]; 2] {
    let mut boxes = [[Lanes::splat(f32::MAX); 3], [Lanes::splat(f32::MIN); 3]];
    for cell in 0..LANES {
        let mut extent = LaneBounds::new(simd);
        for block in set_bits(layer.used_masks[cell]).map(|block| cell * LANES + block) {
            extent.include(
                reconstruct_positions(simd, camera, layer, tile, block),
                layer.triangle_ids[block].load(simd).simd_ne(NO_TRIANGLE),
            );
        }
        for (corner, value) in boxes.iter_mut().zip(extent.min_max()) {
            [corner[0].0[cell], corner[1].0[cell], corner[2].0[cell]] = value.to_array();
        }
    }
    boxes
}
