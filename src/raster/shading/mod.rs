//! Shades a layer of the visibility buffer, as Bevy's PBR shaders would.
//!
//! Patches go through short stages in batches, which keeps the processor busier than one long chain of dependent steps
//! for each would. They leave in linear light.
//!
//! | Part | Files |
//! |---|---|
//! | The stages, in order, after interpolation | `parallax`, `textures`, `planar`, `lighting`, `fog` |
//! | What the stages share | `context` |
//! | The light model | `brdf`, `layered` (all of it), `environment`, `lightmaps`, `refraction` |
//! | A game's own shaders | `custom` (runs them), `intrinsics` (answers their calls into Bevy's library) |
//! | What makes layers of blended surfaces | `transparency` (3D), `composite_2d` (2D) |
//!
//! # Terms
//!
//! `setup` defines tile, block, layer and patch.
//!
//! - A light's *slot* is its place among the lights that reach the layer.
//! - A *shadow factor* is 1 where a light arrives in full, and 0 in its shadow.
//! - A *layered* material has a clear coat, transmission or a lightmap. The word has nothing to do with the layers of
//!   the visibility buffer.
//! - `f0` and `f90` are the specular reflectance head on and at a grazing angle. `n`, `l`, `v` and `h` are the unit
//!   normal, the directions to the light and to the eye, and the half vector between those two.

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
use glam::{IVec2, Vec3};
use planar::PlanarLighting;
pub use transparency::{FragmentLists, OpaqueBuffers};

use super::{
    scene::{LightShape, RasterCamera, RasterScene},
    setup::{
        AttributeInterpolator, LaneBounds, NO_TRIANGLE, PATCH_BATCH_SIZE, ShadingPatch, Vec3Lanes, VisibilityLayer,
        reconstruct_positions,
    },
    shadows::TileShadows,
};
use crate::simd::*;

/// A block may add a patch for each of its pixels to a batch that is nearly full.
const PATCH_CAPACITY: usize = PATCH_BATCH_SIZE + LANES;

/// One thread's memory for shading.
#[derive(Default)]
pub struct TileShader {
    patches: Vec<ShadingPatch>,
    /// The indices of the lights that reach the layer.
    lights: Vec<u32>,
    shadows: TileShadows,
    planar_lighting: PlanarLighting,
    #[cfg(feature = "shaders")]
    fragment_runner: super::setup::FragmentShaderRunner,
}

impl TileShader {
    /// Hands `output` the light that leaves each of the layer's pixels, a batch of patches at a time.
    pub fn shade(
        &mut self,
        interpolator: &mut AttributeInterpolator,
        resources: ShadingResources,
        layer: &VisibilityLayer,
        tile_origin: IVec2,
        output: &mut dyn FnMut(&mut [ShadingPatch]),
    ) {
        let scene = interpolator.scene;
        let triangles = interpolator.triangles;
        // Lights are culled and exact shadows are cast once for the layer, and all of its batches share them.
        self.cull_lights(scene, layer, tile_origin);
        let shadows = self.shadows.prepare(resources.shadows, scene, triangles, &self.lights, layer, tile_origin);
        let mut lights = self.lights.iter().map(|&index| &scene.lights[index as usize]);
        let needs_positions = !scene.probes.is_empty()
            || lights.any(|light| light.shadow.is_some() || matches!(light.shape, LightShape::Local { .. }));
        let context =
            ShadingContext { scene, layer, tile_origin, lights: &self.lights, needs_positions, shadows, resources };

        self.patches.resize_with(PATCH_CAPACITY, ShadingPatch::default);
        let mut pending = layer.used_masks;
        loop {
            let count = interpolator.interpolate(layer, tile_origin, &mut pending, &mut self.patches);
            if count == 0 {
                break;
            }

            // The order matters: parallax moves what the textures read, and `planar` hands on what it cannot light.
            let patches = &mut self.patches[..count];
            parallax::apply(&context, patches);
            textures::apply(scene, patches);
            self.planar_lighting.apply(&context, patches);
            lighting::apply(&context, patches);
            fog::apply(&context, patches);
            output(patches);
        }

        // Interpolation has set aside the pixels that a game's own shaders colour.
        #[cfg(feature = "shaders")]
        if let fragments @ [_, ..] = &mut interpolator.cache.custom_fragments[..] {
            // The lights were culled by where the pixels are. A shader that lights other points may need any of them.
            let lights: Vec<u32> = (0..scene.lights.len() as u32).collect();
            let context = if lights.len() > self.lights.len() && custom::any_lights_other_points(scene, fragments) {
                let shadows = self.shadows.prepare(resources.shadows, scene, triangles, &lights, layer, tile_origin);
                ShadingContext { scene, layer, tile_origin, lights: &lights, needs_positions: true, shadows, resources }
            } else {
                context
            };
            custom::shade(&context, triangles, fragments, &mut self.fragment_runner, &mut self.patches, output);
            interpolator.cache.custom_fragments.clear();
        }
    }

    /// Forgets what is cached of the triangles. Call it whenever they have changed.
    pub fn reset(&mut self) {
        #[cfg(feature = "shaders")]
        self.fragment_runner.invalidate();
    }

    /// Hands `output` the sky in the given blocks, if the scene has one.
    pub fn draw_skybox(
        &mut self,
        scene: &RasterScene,
        tile_origin: IVec2,
        blocks: impl Iterator<Item = usize>,
        output: &mut dyn FnMut(&mut [ShadingPatch]),
    ) {
        let Some(sky) = &scene.sky else { return };
        self.patches.resize_with(PATCH_CAPACITY, ShadingPatch::default);
        let mut blocks = blocks.peekable();
        while blocks.peek().is_some() {
            let mut count = 0;
            for (patch, block) in self.patches[..PATCH_BATCH_SIZE].iter_mut().zip(&mut blocks) {
                dispatch!(detected_level(), simd => {
                    environment::shade_skybox_block(simd, scene, sky, tile_origin, block, patch)
                });
                count += 1;
            }
            output(&mut self.patches[..count]);
        }
    }

    /// Lists every directional light, and each local light that has some cell of the layer in its range.
    fn cull_lights(&mut self, scene: &RasterScene, layer: &VisibilityLayer, tile_origin: IVec2) {
        let has_local_lights = scene.lights.iter().any(|light| matches!(light.shape, LightShape::Local { .. }));
        let cells = has_local_lights
            .then(|| dispatch!(detected_level(), simd => CellBounds::new(simd, &scene.camera, layer, tile_origin)));

        self.lights.clear();
        dispatch!(detected_level(), simd => {
            for (index, light) in (0..).zip(&scene.lights) {
                if let LightShape::Local { position, range, .. } = light.shape
                    && let Some(cells) = &cells
                    && !cells.any_within(simd, position, range)
                {
                    continue;
                }
                self.lights.push(index);
            }
        });
    }
}

/// A box around the pixels of each cell of a layer, in scene space.
struct CellBounds {
    min: Vec3Lanes,
    max: Vec3Lanes,
}

impl CellBounds {
    #[inline(always)]
    fn new<S: Simd>(simd: S, camera: &RasterCamera, layer: &VisibilityLayer, tile_origin: IVec2) -> Self {
        // A lane is a cell here. One with no surface keeps an empty box, which is in no light's range.
        let mut cells = Self { min: [Lanes::splat(f32::MAX); 3], max: [Lanes::splat(f32::MIN); 3] };
        for cell in 0..LANES {
            let mut lane_bounds = LaneBounds::new(simd);
            for in_cell in set_bits(layer.used_masks[cell]) {
                let block = cell * LANES + in_cell;
                let has_surface = layer.triangle_ids[block].load(simd).simd_ne(NO_TRIANGLE);
                lane_bounds.include(reconstruct_positions(simd, camera, layer, tile_origin, block), has_surface);
            }

            let bounds = lane_bounds.joined();
            for axis in 0..3 {
                cells.min[axis].0[cell] = bounds.min[axis];
                cells.max[axis].0[cell] = bounds.max[axis];
            }
        }
        cells
    }

    /// Whether any of the boxes is nearer to a point than `range`.
    #[inline(always)]
    fn any_within<S: Simd>(&self, simd: S, point: Vec3, range: f32) -> bool {
        let point = Vec3x16::splat(simd, point);
        // On each axis at most one of these is positive, and that is the gap between the point and the box.
        let below = Vec3x16::load(simd, &self.min) - point;
        let above = point - Vec3x16::load(simd, &self.max);
        let gap =
            Vec3x16::new(below.x.max(above.x).max(0.0), below.y.max(above.y).max(0.0), below.z.max(above.z).max(0.0));
        gap.dot(gap).simd_lt(range * range).any_true()
    }
}
