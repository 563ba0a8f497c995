//! The stages of one tile in their order.

use glam::IVec2;

use super::{
    methods::{RenderWork, Resolver, TileJob},
    post::{DebugView, Grading, Output, inspect},
    scene::Scene,
    setup::{Layer, NO_TRIANGLE, Pattern, Quads, SampleBuffer, SurfaceCache, Surfaces, TileColors, Triangles},
    shading::{FragmentLists, Illumination, Opaque, Shader, Stack, Stacked},
};

/// What every tile of a pass reads.
pub struct Pass<'a> {
    pub index: u8,
    pub scene: &'a Scene,
    pub triangles: &'a Triangles,
    pub quads: &'a Quads,
    pub illumination: Illumination<'a>,
    pub resolver: &'a Resolver,
    pub debug_view: DebugView,
    pub grading: &'a Grading,
    pub is_hdr: bool,
    /// It gives the bits of the opaque depths in place of colours.
    pub is_prepass: bool,
}

#[derive(Clone, Copy)]
pub struct Tile {
    pub index: usize,
    pub origin: IVec2,
    pub size: IVec2,
}

/// One thread's memory.
pub struct Worker {
    /// Only HDR uses the second.
    pub colors: [TileColors; 2],
    pub cache: SurfaceCache,
    pub work: RenderWork,
    layer: Box<Layer>,
    samples: SampleBuffer,
    ranks: Vec<Box<Layer>>,
    ids: Vec<u32>,
    shader: Shader,
    fragments: FragmentLists,
    stack: Stack,
}

impl Default for Worker {
    fn default() -> Self {
        let (colors, cache, work, samples, ranks, ids, shader, fragments, stack) = Default::default();
        Self { colors, cache, work, layer: Layer::boxed(), samples, ranks, ids, shader, fragments, stack }
    }
}

impl Worker {
    pub fn reset(&mut self, scene: &Scene, pattern: Pattern) {
        self.cache.reset(scene);
        self.shader.reset();
        self.colors
            .iter_mut()
            .for_each(|colors| colors.set_sample_count(if scene.flat.is_some() { 1 } else { pattern.count }));
        (self.samples.pattern, self.work) = (pattern, RenderWork::default());
    }

    /// Whether a pass has anything new for a tile.
    pub fn has_work(&mut self, &Pass { index, scene, triangles, quads, .. }: &Pass, tile: usize) -> bool {
        let mut has_new = |blended| {
            triangles.in_tile(tile, blended, &mut self.ids);
            self.ids.iter().any(|&id| scene.pass_of(&scene.instances[triangles.get(id).instance as usize]) == index)
        };
        (index == 0 && scene.sky.is_some()) || quads.in_tile(tile).next().is_some() || has_new(false) || has_new(true)
    }

    /// It calls `between_batches` now and then.
    pub fn draw_tile(&mut self, pass: &Pass, Tile { index, origin, size }: Tile, between_batches: &mut dyn FnMut()) {
        let Self { colors: [colors, high], cache, work, layer, samples, ranks, ids, shader, fragments, stack } = self;
        let Pass { scene, triangles, quads, illumination, resolver, grading, .. } = *pass;
        let mut surfaces = Surfaces { scene, triangles, cache };
        let mut output = Output { scene, grading, high_words: pass.is_hdr.then_some(high) };
        if let Some(flat) = &scene.flat {
            triangles.in_tile(index, true, ids);
            let brightest = if pass.is_hdr || grading.tone.is_some() { f32::MAX } else { 1.0 };
            let tile = Stacked { flat, quads, triangles: ids, index, origin, pattern: samples.pattern, brightest };
            return stack.draw(&tile, &mut surfaces, (shader, illumination), layer, &mut |patches| {
                output.write(None, patches, colors)
            });
        }

        layer.clear(size);
        samples.clear();
        triangles.in_tile(index, false, ids);
        if pass.is_prepass {
            let job = TileJob { ids, origin, size, surfaces: &mut surfaces, layer, samples, ranks, colors, work };
            return resolver.draw_tile(job, &mut |_, layer, colors| {
                colors
                    .pixels
                    .iter_mut()
                    .zip(&layer.depths)
                    .for_each(|(words, depths)| words.0 = depths.0.map(f32::to_bits));
            });
        }
        // It waits for the first layer, which tells where it shows. The A-buffer method reads the background before that.
        let mut is_sky_due = scene.sky.is_some();
        if ids.is_empty() || matches!(resolver, Resolver::ABuffer) {
            shader.paint_sky(scene, origin, layer.used_blocks(), &mut |patches| output.write(None, patches, colors));
            is_sky_due = false;
        }
        let mut shade = |surfaces: &mut Surfaces, layer: &Layer, colors: &mut TileColors| {
            if std::mem::take(&mut is_sky_due) {
                let open = layer
                    .used_blocks()
                    .filter(|&block| layer.is_partial(block) || layer.ids[block].0.contains(&NO_TRIANGLE));
                shader.paint_sky(scene, origin, open, &mut |patches| output.write(None, patches, colors));
            }
            shader.shade(surfaces, illumination, layer, origin, &mut |patches| {
                between_batches();
                output.write(Some(layer), patches, colors);
            });
        };
        if !ids.is_empty() {
            let job = TileJob { ids, origin, size, surfaces: &mut surfaces, layer, samples, ranks, colors, work };
            resolver.draw_tile(job, &mut shade);
        }
        match pass.debug_view {
            DebugView::Shaded => {
                triangles.in_tile(index, true, ids);
                if !ids.is_empty() {
                    let opaque = Opaque { layer, samples };
                    fragments
                        .resolve((scene, triangles), ids, origin, opaque, |layer| shade(&mut surfaces, layer, colors));
                }
                output.resolve(colors);
            }
            DebugView::Wireframe => inspect::wireframe(triangles, layer, origin, &mut colors.pixels),
            DebugView::Depth => inspect::depth(&scene.camera, layer, origin, &mut colors.pixels),
            DebugView::Overdraw => inspect::overdraw(triangles, ids, layer, origin, &mut colors.pixels),
        }
    }
}
