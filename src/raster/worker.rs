//! The stages of one tile in their order.

use glam::IVec2;

use super::{
    methods::{RenderWork, TileJob, VisibilityResolver},
    post::{DebugView, GradingSettings, TileWriter, debug_view},
    scene::RasterScene,
    setup::{
        AttributeCache, AttributeInterpolator, BinnedSprites, BinnedTriangles, NO_TRIANGLE, SampleBuffer,
        SamplePattern, TileColors, VisibilityLayer,
    },
    shading::{Compositor2d, FragmentLists, OpaqueBuffers, ShadingResources, Tile2d, TileShader},
};

/// What every tile of a pass reads.
pub struct PassContext<'a> {
    pub index: u8,
    pub scene: &'a RasterScene,
    pub triangles: &'a BinnedTriangles,
    pub quads: &'a BinnedSprites,
    pub illumination: ShadingResources<'a>,
    pub resolver: &'a VisibilityResolver,
    pub debug_view: DebugView,
    pub grading: &'a GradingSettings,
    pub is_hdr: bool,
    /// It gives the bits of the opaque depths in place of colours.
    pub is_prepass: bool,
}

#[derive(Clone, Copy)]
pub struct ScreenTile {
    pub index: usize,
    pub origin: IVec2,
    pub size: IVec2,
}

/// One thread's memory.
pub struct TileWorker {
    /// Only HDR uses the second.
    pub colors: [TileColors; 2],
    pub surface_cache: AttributeCache,
    pub work: RenderWork,
    visibility: Box<VisibilityLayer>,
    samples: SampleBuffer,
    extra_layers: Vec<Box<VisibilityLayer>>,
    triangle_ids: Vec<u32>,
    shader: TileShader,
    fragments: FragmentLists,
    compositor_2d: Compositor2d,
}

impl Default for TileWorker {
    fn default() -> Self {
        let (colors, cache, work, samples, ranks, ids, shader, fragments, stack) = Default::default();
        Self {
            colors,
            surface_cache: cache,
            work,
            visibility: VisibilityLayer::boxed(),
            samples,
            extra_layers: ranks,
            triangle_ids: ids,
            shader,
            fragments,
            compositor_2d: stack,
        }
    }
}

impl TileWorker {
    pub fn reset(&mut self, scene: &RasterScene, pattern: SamplePattern) {
        self.surface_cache.reset(scene);
        self.shader.reset();
        self.colors
            .iter_mut()
            .for_each(|colors| colors.set_sample_count(if scene.scene_2d.is_some() { 1 } else { pattern.count }));
        (self.samples.pattern, self.work) = (pattern, RenderWork::default());
    }

    /// Whether a pass has anything new for a tile.
    pub fn has_work(&mut self, &PassContext { index, scene, triangles, quads, .. }: &PassContext, tile: usize) -> bool {
        let mut has_new = |blended| {
            triangles.collect_in_tile(tile, blended, &mut self.triangle_ids);
            self.triangle_ids
                .iter()
                .any(|&id| scene.first_pass_for(&scene.instances[triangles.get(id).instance as usize]) == index)
        };
        (index == 0 && scene.sky.is_some()) || quads.in_tile(tile).next().is_some() || has_new(false) || has_new(true)
    }

    /// It calls `between_batches` now and then.
    pub fn draw_tile(
        &mut self,
        pass: &PassContext,
        ScreenTile { index, origin, size }: ScreenTile,
        between_batches: &mut dyn FnMut(),
    ) {
        let Self {
            colors: [colors, high],
            surface_cache: cache,
            work,
            visibility: layer,
            samples,
            extra_layers: ranks,
            triangle_ids: ids,
            shader,
            fragments,
            compositor_2d: stack,
        } = self;
        let PassContext { scene, triangles, quads, illumination, resolver, grading, .. } = *pass;
        let mut surfaces = AttributeInterpolator { scene, triangles, cache };
        let mut output = TileWriter { scene, grading, high_words: pass.is_hdr.then_some(high) };
        if let Some(flat) = &scene.scene_2d {
            triangles.collect_in_tile(index, true, ids);
            let brightest = if pass.is_hdr || grading.tonemap.is_some() { f32::MAX } else { 1.0 };
            let tile = Tile2d {
                scene_2d: flat,
                quads,
                triangles: ids,
                index,
                origin,
                pattern: samples.pattern,
                max_color: brightest,
            };
            return stack.draw(&tile, &mut surfaces, (shader, illumination), layer, &mut |patches| {
                output.write(None, patches, colors)
            });
        }

        layer.clear(size);
        samples.clear();
        triangles.collect_in_tile(index, false, ids);
        if pass.is_prepass {
            let job = TileJob {
                triangle_ids: ids,
                origin,
                size,
                surfaces: &mut surfaces,
                visibility: layer,
                samples,
                extra_layers: ranks,
                colors,
                work,
            };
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
        if ids.is_empty() || matches!(resolver, VisibilityResolver::ABuffer) {
            shader.draw_skybox(scene, origin, layer.used_blocks(), &mut |patches| output.write(None, patches, colors));
            is_sky_due = false;
        }
        let mut shade = |surfaces: &mut AttributeInterpolator, layer: &VisibilityLayer, colors: &mut TileColors| {
            if std::mem::take(&mut is_sky_due) {
                let open = layer
                    .used_blocks()
                    .filter(|&block| layer.is_partial(block) || layer.triangle_ids[block].0.contains(&NO_TRIANGLE));
                shader.draw_skybox(scene, origin, open, &mut |patches| output.write(None, patches, colors));
            }
            shader.shade(surfaces, illumination, layer, origin, &mut |patches| {
                between_batches();
                output.write(Some(layer), patches, colors);
            });
        };
        if !ids.is_empty() {
            let job = TileJob {
                triangle_ids: ids,
                origin,
                size,
                surfaces: &mut surfaces,
                visibility: layer,
                samples,
                extra_layers: ranks,
                colors,
                work,
            };
            resolver.draw_tile(job, &mut shade);
        }
        match pass.debug_view {
            DebugView::Shaded => {
                triangles.collect_in_tile(index, true, ids);
                if !ids.is_empty() {
                    let opaque = OpaqueBuffers { layer, samples };
                    fragments
                        .resolve((scene, triangles), ids, origin, opaque, |layer| shade(&mut surfaces, layer, colors));
                }
                output.resolve_msaa(colors);
            }
            DebugView::Wireframe => debug_view::draw_wireframe(triangles, layer, origin, &mut colors.pixels),
            DebugView::Depth => debug_view::draw_depth(&scene.camera, layer, origin, &mut colors.pixels),
            DebugView::Overdraw => debug_view::draw_overdraw(triangles, ids, layer, origin, &mut colors.pixels),
        }
    }
}
