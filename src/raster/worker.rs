//! The steps of one tile in their order.

use glam::IVec2;

use super::{
    methods::{RenderWork, TileJob, VisibilityResolver},
    post::{DebugView, GradingSettings, TileWriter, debug_view},
    scene::{RasterScene, Scene2d},
    setup::{
        AttributeCache, AttributeInterpolator, BinnedSprites, BinnedTriangles, NO_TRIANGLE, SampleBuffer,
        SamplePattern, TileColors, VisibilityLayer,
    },
    shading::{Compositor2d, FragmentLists, OpaqueBuffers, ShadingResources, Tile2d, TileShader},
};

/// What a pass leaves in a tile's colours.
#[derive(Clone, Copy, PartialEq)]
pub enum PassOutput {
    /// Tonemapped sRGB bytes.
    Srgb,
    /// Linear light, in the two words of an HDR pixel.
    Hdr,
    /// The bits of the opaque surfaces' depths.
    Depth,
}

/// What every tile of a pass reads.
pub struct PassContext<'a> {
    /// How many colour passes came before this one.
    pub index: u8,
    pub output: PassOutput,
    pub scene: &'a RasterScene,
    pub triangles: &'a BinnedTriangles,
    pub sprites: &'a BinnedSprites,
    pub resources: ShadingResources<'a>,
    pub resolver: &'a VisibilityResolver,
    pub debug_view: DebugView,
    pub grading: &'a GradingSettings,
}

impl<'a> PassContext<'a> {
    /// `high_words` is used only with HDR.
    fn writer(&self, high_words: &'a mut TileColors) -> TileWriter<'a> {
        let high_words = (self.output == PassOutput::Hdr).then_some(high_words);
        TileWriter { scene: self.scene, grading: self.grading, high_words }
    }
}

/// Where a tile is on screen.
#[derive(Clone, Copy)]
pub struct ScreenTile {
    /// In the grid of tiles, row by row.
    pub index: usize,
    /// Its top left pixel.
    pub origin: IVec2,
    /// It is less than a whole tile at the right and bottom edges of the screen.
    pub size: IVec2,
}

/// The buffers in which a method finds a tile's visible surfaces.
struct VisibilityBuffers {
    /// The tile's opaque triangles, and later its blended ones.
    triangle_ids: Vec<u32>,
    layer: Box<VisibilityLayer>,
    samples: SampleBuffer,
    extra_layers: Vec<Box<VisibilityLayer>>,
}

impl Default for VisibilityBuffers {
    fn default() -> Self {
        Self {
            triangle_ids: Vec::new(),
            layer: VisibilityLayer::boxed(),
            samples: SampleBuffer::default(),
            extra_layers: Vec::new(),
        }
    }
}

impl VisibilityBuffers {
    /// Clears the buffers, and lists a tile's opaque triangles.
    fn begin_tile(&mut self, triangles: &BinnedTriangles, tile: ScreenTile) {
        self.layer.clear(tile.size);
        self.samples.clear();
        triangles.collect_in_tile(tile.index, false, &mut self.triangle_ids);
    }

    /// Lends the buffers to a method.
    fn job<'a, 'b>(
        &'a mut self,
        tile: ScreenTile,
        surfaces: &'a mut AttributeInterpolator<'b>,
        colors: &'a mut TileColors,
        work: &'a mut RenderWork,
    ) -> TileJob<'a, 'b> {
        TileJob {
            triangle_ids: &self.triangle_ids,
            origin: tile.origin,
            size: tile.size,
            surfaces,
            visibility: &mut self.layer,
            samples: &mut self.samples,
            extra_layers: &mut self.extra_layers,
            colors,
            work,
        }
    }
}

/// One thread's memory, in which it draws one tile after another.
#[derive(Default)]
pub struct TileWorker {
    /// The tile's pixels, in the form that [`PassOutput`] names. Only HDR uses the second word.
    pub colors: [TileColors; 2],
    pub surface_cache: AttributeCache,
    /// The counts of the tiles that it has drawn in this pass.
    pub work: RenderWork,
    visibility: VisibilityBuffers,
    shader: TileShader,
    fragments: FragmentLists,
    compositor_2d: Compositor2d,
}

impl TileWorker {
    /// Readies the worker for a pass.
    pub fn reset(&mut self, scene: &RasterScene, pattern: SamplePattern) {
        self.surface_cache.reset(scene);
        self.shader.reset();

        // The 2D compositor deals with samples itself, and writes whole pixels.
        let sample_count = if scene.scene_2d.is_some() { 1 } else { pattern.count };
        for colors in &mut self.colors {
            colors.set_sample_count(sample_count);
        }
        self.visibility.samples.pattern = pattern;
        self.work = RenderWork::default();
    }

    /// Whether a pass has anything for a tile that the passes before it did not draw.
    pub fn has_work(&mut self, pass: &PassContext, tile_index: usize) -> bool {
        let PassContext { scene, triangles, .. } = *pass;
        let draws_sky = pass.index == 0 && scene.sky.is_some();
        if draws_sky || pass.sprites.in_tile(tile_index).next().is_some() {
            return true;
        }

        // Set-up also bins the instances of earlier passes, which are in the image already.
        let is_new = |&id: &u32| {
            let instance = &scene.instances[triangles.get(id).instance as usize];
            scene.first_pass_for(instance) == pass.index
        };
        let ids = &mut self.visibility.triangle_ids;
        [false, true].into_iter().any(|is_blended| {
            triangles.collect_in_tile(tile_index, is_blended, ids);
            ids.iter().any(is_new)
        })
    }

    /// Draws a tile over what `colors` holds. `between_batches` is called after each batch of a 3D scene's shading.
    pub fn draw_tile(&mut self, pass: &PassContext, tile: ScreenTile, between_batches: &mut dyn FnMut()) {
        if let Some(scene_2d) = &pass.scene.scene_2d {
            self.draw_2d(pass, scene_2d, tile);
        } else if pass.output == PassOutput::Depth {
            self.draw_depths(pass, tile);
        } else {
            self.draw_3d(pass, tile, between_batches);
            self.draw_debug_view(pass, tile);
        }
    }

    /// Draws a 2D camera's sprites and meshes, each over those before it.
    fn draw_2d(&mut self, pass: &PassContext, scene_2d: &Scene2d, tile: ScreenTile) {
        let Self { colors: [colors, high_words], surface_cache, visibility, shader, compositor_2d, .. } = self;
        let PassContext { scene, triangles, .. } = *pass;
        triangles.collect_in_tile(tile.index, true, &mut visibility.triangle_ids);

        // Light that is brighter than white survives blending only if it is kept or tonemapped afterwards.
        let keeps_bright_light = pass.output == PassOutput::Hdr || pass.grading.tonemap.is_some();
        let tile_2d = Tile2d {
            scene_2d,
            quads: pass.sprites,
            triangles: &visibility.triangle_ids,
            index: tile.index,
            origin: tile.origin,
            pattern: visibility.samples.pattern,
            max_color: if keeps_bright_light { f32::MAX } else { 1.0 },
        };

        let mut surfaces = AttributeInterpolator { scene, triangles, cache: surface_cache };
        let mut writer = pass.writer(high_words);
        compositor_2d.draw(&tile_2d, &mut surfaces, (shader, pass.resources), &mut visibility.layer, &mut |patches| {
            writer.write(None, patches, colors);
        });
    }

    /// Finds the opaque surfaces, and writes the bits of their depths in place of colours.
    fn draw_depths(&mut self, pass: &PassContext, tile: ScreenTile) {
        let Self { colors: [colors, _], surface_cache, work, visibility, .. } = self;
        let PassContext { scene, triangles, .. } = *pass;
        let mut surfaces = AttributeInterpolator { scene, triangles, cache: surface_cache };

        visibility.begin_tile(triangles, tile);
        let job = visibility.job(tile, &mut surfaces, colors, work);
        pass.resolver.draw_tile(job, &mut |_, layer, colors| {
            for (words, depths) in colors.pixels.iter_mut().zip(&layer.depths) {
                words.0 = depths.0.map(f32::to_bits);
            }
        });
    }

    /// Draws the sky, the opaque surfaces and then the blended ones, and resolves MSAA.
    fn draw_3d(&mut self, pass: &PassContext, tile: ScreenTile, between_batches: &mut dyn FnMut()) {
        let Self { colors: [colors, high_words], surface_cache, work, visibility, shader, fragments, .. } = self;
        let PassContext { scene, triangles, resolver, .. } = *pass;
        let origin = tile.origin;
        let mut surfaces = AttributeInterpolator { scene, triangles, cache: surface_cache };
        let mut writer = pass.writer(high_words);
        visibility.begin_tile(triangles, tile);

        // The sky usually waits for the first layer, which tells where it shows. It is drawn at once if there will be
        // no opaque layer, or for the A-buffer method, which reads the background first.
        let has_opaque = !visibility.triangle_ids.is_empty();
        let mut is_sky_due = scene.sky.is_some();
        if !has_opaque || matches!(resolver, VisibilityResolver::ABuffer) {
            let blocks = visibility.layer.used_blocks();
            shader.draw_skybox(scene, origin, blocks, &mut |patches| writer.write(None, patches, colors));
            is_sky_due = false;
        }

        // This is called for each layer, opaque or blended. The first call draws the sky where that layer has gaps.
        let mut shade = |surfaces: &mut AttributeInterpolator, layer: &VisibilityLayer, colors: &mut TileColors| {
            if std::mem::take(&mut is_sky_due) {
                let blocks = blocks_with_gaps(layer);
                shader.draw_skybox(scene, origin, blocks, &mut |patches| writer.write(None, patches, colors));
            }
            shader.shade(surfaces, pass.resources, layer, origin, &mut |patches| {
                between_batches();
                writer.write(Some(layer), patches, colors);
            });
        };

        if has_opaque {
            resolver.draw_tile(visibility.job(tile, &mut surfaces, colors, work), &mut shade);
        }

        // The debug views show only opaque surfaces, and have one sample in each pixel.
        if pass.debug_view != DebugView::Shaded {
            return;
        }

        // The blended triangles are tested against the opaque depths, and shaded as further layers.
        let VisibilityBuffers { triangle_ids, layer, samples, .. } = visibility;
        triangles.collect_in_tile(tile.index, true, triangle_ids);
        if !triangle_ids.is_empty() {
            let opaque = OpaqueBuffers { layer, samples };
            let blend_layer = |layer: &VisibilityLayer| shade(&mut surfaces, layer, colors);
            fragments.resolve((scene, triangles), triangle_ids, origin, opaque, blend_layer);
        }
        writer.resolve_msaa(colors);
    }

    /// Draws the pass's debug view, if it has one, from the opaque surfaces that `draw_3d` found.
    fn draw_debug_view(&mut self, pass: &PassContext, tile: ScreenTile) {
        let VisibilityBuffers { triangle_ids, layer, .. } = &self.visibility;
        let pixels = &mut self.colors[0].pixels;
        match pass.debug_view {
            DebugView::Shaded => {}
            DebugView::Wireframe => debug_view::draw_wireframe(pass.triangles, layer, tile.origin, pixels),
            DebugView::Depth => debug_view::draw_depth(&pass.scene.camera, layer, tile.origin, pixels),
            DebugView::Overdraw => debug_view::draw_overdraw(pass.triangles, triangle_ids, layer, tile.origin, pixels),
        }
    }
}

/// The blocks in which the background may show through a layer.
fn blocks_with_gaps(layer: &VisibilityLayer) -> impl Iterator<Item = usize> {
    layer.used_blocks().filter(|&block| layer.is_partial(block) || layer.triangle_ids[block].0.contains(&NO_TRIANGLE))
}
