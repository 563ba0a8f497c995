//! The steps of a frame in their order, and the threads that draw its tiles.

use std::sync::Mutex;

use glam::{Affine3A, IVec2, Vec2, Vec4};

use super::{
    methods::{self, Method, RenderWork, VisibilityResolver},
    post::{
        BackdropSource, BloomPyramid, DebugView, HdrImage, PostProcessSettings, capture_backdrop, pack_hdr_pixel,
        resolve_hdr,
    },
    scene::{Canvas, Instance, Pixel, RasterScene, encode_pixel},
    setup::{
        AttributeInterpolator, BinnedSprites, BinnedTriangles, OcclusionQuery, SUBPIXELS, SamplePattern, TILE_SIZE,
        TileRows, tile_grid,
    },
    shading::ShadingResources,
    shadows::{FrameShadows, PageCache, StampValidator},
    worker::{PassContext, PassOutput, ScreenTile, TileWorker},
};
use crate::{bsp::Bsp, parallel, simd::Lanes};

/// How many rows of the target are prefetched after each batch of shading.
const PREFETCH_ROWS: usize = 4;

/// How a scene is to be drawn.
#[derive(Clone, Default)]
pub struct RenderOptions<'a> {
    pub method: Method,
    pub debug_view: DebugView,
    pub post_process: PostProcessSettings,
    /// Each sample's place in its pixel, if it has several. Only the default method and 2D scenes take them.
    pub sample_positions: &'a [Vec2],
    /// In linear light. `None` draws over what the canvas shows.
    pub clear_color: Option<Vec4>,
    /// Whether what the canvas shows was drawn by the last call, with HDR, so that its linear light is still at hand.
    pub previous_was_hdr: bool,
    /// Tests a box against the camera's occlusion buffer. Only the default method uses it.
    pub occlusion_query: Option<OcclusionQuery<'a>>,
    /// A level's tree and its transform to the world, for the `bsp` method.
    pub level_bsp: Option<(&'a Bsp, Affine3A)>,
    /// Without it, a shadow map's page is drawn again whenever one of its casters leaves the light's list.
    pub is_caster_unchanged: Option<StampValidator<'a>>,
    pub max_threads: usize,
}

/// Draws scenes, and keeps its memory and its shadow maps from frame to frame.
#[derive(Default)]
pub struct Renderer {
    triangles: BinnedTriangles,
    sprites: BinnedSprites,
    shadow_pages: PageCache,
    /// One for each thread.
    workers: Vec<TileWorker>,
    hdr_image: HdrImage,
    bloom_pyramid: BloomPyramid,
    /// These are not colours: each holds the bytes of an `f32` depth.
    prepass_depths: Vec<Pixel>,
}

impl Renderer {
    /// Draws a scene into a canvas of sRGB pixels, which must be the size of the scene's camera.
    pub fn draw(&mut self, scene: &RasterScene, options: &RenderOptions, canvas: &mut Canvas) -> RenderWork {
        debug_assert_eq!(canvas.size, scene.camera.size, "the canvas is the size of the camera");
        let threads = parallel::thread_count(options.max_threads);

        // With HDR, the passes draw into the HDR image, and only post-processing writes to the canvas.
        if options.post_process.is_hdr {
            self.hdr_image.resize(canvas.size);

            // A camera that does not clear draws over what the canvas shows, so the HDR image must start as that.
            if options.clear_color.is_none() {
                self.hdr_image.load_from_canvas(canvas, options.previous_was_hdr, threads);
            }
        }

        let work = self.draw_passes(scene, options, canvas, threads);
        self.post_process(&options.post_process, canvas, threads);
        work
    }

    /// Frees the cached shadow maps whose light or camera no longer exists.
    pub fn retain_shadows(&mut self, exists: impl Fn(u64) -> bool) {
        self.shadow_pages.retain(exists);
    }

    /// Runs the effects that need the whole image. The `post` module says how to add one.
    fn post_process(&mut self, settings: &PostProcessSettings, canvas: &mut Canvas, threads: usize) {
        if settings.is_hdr {
            // Effects on linear light go here.
            if let Some(bloom) = &settings.bloom {
                self.bloom_pyramid.render(bloom, &self.hdr_image, threads);
            }

            let bloom = settings.bloom.is_some().then_some(&self.bloom_pyramid);
            resolve_hdr(&self.hdr_image, bloom, &settings.grading, canvas, threads);
        }

        // Effects on sRGB bytes go here.
        if let Some(fxaa) = settings.fxaa {
            fxaa.apply(canvas, threads);
        }
    }

    /// Draws the depth prepass, if a shader needs one, and then the colour passes. There is one of those, unless
    /// surfaces refract what an earlier one drew. Returns the counts of the last.
    fn draw_passes(
        &mut self,
        scene: &RasterScene,
        options: &RenderOptions,
        canvas: &mut Canvas,
        threads: usize,
    ) -> RenderWork {
        let Self { triangles, sprites, shadow_pages, workers, hdr_image, prepass_depths, .. } = self;
        let PostProcessSettings { is_hdr, grading, .. } = &options.post_process;

        // Make what all the passes share.
        let shadows = FrameShadows::new(scene, shadow_pages, options.is_caster_unchanged.unwrap_or(&|_| false));
        workers.resize_with(threads, TileWorker::default);
        sprites.set_up(scene, threads);
        let tonemap = &|color: &_| grading.grade_and_tonemap(color);
        let resources =
            ShadingResources { shadows: &shadows, transmission_textures: &[], prepass_depths: &[], tonemap };
        let mut passes = FramePasses { scene, options, triangles, sprites, workers };

        if scene.needs_depth_prepass {
            passes.draw_depth_prepass(resources, prepass_depths);
        } else {
            prepass_depths.clear();
        }

        // A pass does not only add its own surfaces. In each tile that has any, it also draws the earlier ones again,
        // since depths are not kept between passes.
        let mut backdrops = Vec::new();
        let mut work = RenderWork::default();
        for index in 0..=scene.transmission_steps {
            // The surfaces that this pass adds refract a copy of the image so far.
            if index > 0 {
                let source =
                    if *is_hdr { BackdropSource::Hdr(hdr_image) } else { BackdropSource::Ldr(canvas, grading) };
                backdrops.push(capture_backdrop(source, canvas.size, threads));
            }
            let resources = ShadingResources { transmission_textures: &backdrops, prepass_depths, ..resources };
            work = passes.draw_color_pass(index, resources, hdr_image, canvas);
        }

        shadows.finish();
        shadow_pages.end_frame();

        // Each pass resets the workers, so these too are the counts of the last.
        workers.iter().fold(work, |sum, worker| sum.add_tile_counts(&worker.work))
    }
}

/// What each pass of a frame works with.
struct FramePasses<'a> {
    scene: &'a RasterScene,
    options: &'a RenderOptions<'a>,
    /// Each pass sets these up anew.
    triangles: &'a mut BinnedTriangles,
    sprites: &'a BinnedSprites,
    /// One for each thread.
    workers: &'a mut [TileWorker],
}

impl<'a> FramePasses<'a> {
    /// A 2D scene has no hidden surfaces to find, so it ignores the camera's choice.
    fn method(&self) -> Method {
        if self.scene.scene_2d.is_some() { Method::HierarchicalZ } else { self.options.method }
    }

    fn sample_pattern(&self) -> SamplePattern {
        // An empty list of positions means one sample, at the pixel's centre.
        let can_multisample = self.method() == Method::HierarchicalZ && self.options.debug_view == DebugView::Shaded;
        SamplePattern::new(if can_multisample { self.options.sample_positions } else { &[] })
    }

    /// Bins the triangles of the instances that a pass draws, and readies the workers for it. `margin` is how far a
    /// sample may be from its pixel's centre, in subpixels.
    fn begin_pass(&mut self, is_drawn: impl Fn(&Instance) -> bool, pattern: SamplePattern, margin: i32) {
        // The other methods are there to be compared, so they are left to find hidden surfaces themselves.
        let occlusion_query = self.options.occlusion_query.filter(|_| self.method() == Method::HierarchicalZ);
        self.triangles.set_up(self.scene, is_drawn, occlusion_query, margin, self.workers.len());
        for worker in self.workers.iter_mut() {
            worker.reset(self.scene, pattern);
        }
    }

    /// Fills `depths` with the depth of the opaque surfaces at each pixel's centre.
    fn draw_depth_prepass(&mut self, resources: ShadingResources, depths: &mut Vec<Pixel>) {
        let scene = self.scene;
        depths.resize(scene.camera.size.element_product() as usize, [0; 4]);
        self.begin_pass(|instance| scene.material_for(instance).is_in_prepass(), SamplePattern::new(&[]), 0);

        let pass = PassContext {
            index: 0,
            output: PassOutput::Depth,
            scene,
            triangles: self.triangles,
            sprites: self.sprites,
            resources,
            resolver: &VisibilityResolver::HierarchicalZ,
            debug_view: DebugView::Shaded,
            grading: &self.options.post_process.grading,
        };

        // A pixel that no surface covers reads as the far plane.
        let far_plane = 0f32.to_bits();
        draw_tiles(self.workers, &pass, Some([far_plane]), &mut [Canvas::new(depths, scene.camera.size)]);
    }

    /// Draws the instances whose first pass is `index` or earlier, into the HDR image or else the canvas. Returns the
    /// counts that are not made by tiles.
    fn draw_color_pass(
        &mut self,
        index: u8,
        resources: ShadingResources,
        hdr_image: &mut HdrImage,
        canvas: &mut Canvas,
    ) -> RenderWork {
        let Self { scene, options, .. } = *self;
        let method = self.method();
        let pattern = self.sample_pattern();

        // A triangle that misses a pixel's centre may still cover one of its samples, so set-up must keep it.
        let margin = method.sample_margin() + (pattern.max_offset * SUBPIXELS) as i32;
        let is_drawn = |instance: &Instance| scene.transmission_steps == 0 || scene.first_pass_for(instance) <= index;
        self.begin_pass(is_drawn, pattern, margin);

        // Let the method do its work on the whole screen.
        let triangles = &*self.triangles;
        let mut work =
            RenderWork { triangles: triangles.len(), dropped_triangles: triangles.overflowed(), ..Default::default() };
        let surfaces = AttributeInterpolator { scene, triangles, cache: &mut self.workers[0].surface_cache };
        let resolver = methods::prepare(method, surfaces, options.level_bsp, &mut work);

        // Draw the tiles. The clear colour is packed once, in the form that the target holds.
        let is_hdr = options.post_process.is_hdr;
        let pass = PassContext {
            index,
            output: if is_hdr { PassOutput::Hdr } else { PassOutput::Srgb },
            scene,
            triangles,
            sprites: self.sprites,
            resources,
            resolver: &resolver,
            debug_view: options.debug_view,
            grading: &options.post_process.grading,
        };
        if is_hdr {
            let clear_words = options.clear_color.map(pack_hdr_pixel);
            draw_tiles(self.workers, &pass, clear_words, &mut hdr_image.planes());
        } else {
            let clear_words = options.clear_color.map(|color| [u32::from_le_bytes(encode_pixel(color))]);
            draw_tiles(self.workers, &pass, clear_words, std::array::from_mut(canvas));
        }
        work
    }
}

/// Draws a pass's tiles side by side. A pixel has a word in each of `planes`: two with HDR, and otherwise one. Tiles
/// start as `clear_words`, or else as what the planes hold.
fn draw_tiles<const N: usize>(
    workers: &mut [TileWorker],
    pass: &PassContext,
    clear_words: Option<[u32; N]>,
    planes: &mut [Canvas; N],
) {
    let Canvas { stride, size, .. } = planes[0];
    let grid = tile_grid(size);

    // A band is a row of tiles. It is locked only while a tile is copied.
    let plane_bands: [Vec<_>; N] =
        planes.each_mut().map(|plane| plane.pixels.chunks_mut(stride * TILE_SIZE).map(Mutex::new).collect());

    parallel::run(workers, grid.element_product() as usize, |worker, index| {
        // A tile to which the pass adds nothing stays as it is, unless it has yet to be cleared.
        let must_clear = pass.index == 0 && clear_words.is_some();
        if !must_clear && !worker.has_work(pass, index) {
            return;
        }

        let column = index % grid.x as usize;
        let row = index / grid.x as usize;
        let origin = IVec2::new(column as i32, row as i32) * TILE_SIZE as i32;
        let tile = ScreenTile { index, origin, size: (size.as_ivec2() - origin).min(IVec2::splat(TILE_SIZE as i32)) };

        // This lends the tile's rows of each plane to `access`. They are a window into the band, with its stride.
        let for_each_plane = |access: &mut dyn FnMut(usize, TileRows)| {
            for (plane, mut band) in plane_bands.iter().filter_map(|bands| bands[row].lock().ok()).enumerate() {
                access(plane, TileRows { pixels: &mut band[column * TILE_SIZE..], stride, size: tile.size });
            }
        };

        // The tile is drawn in the worker's own buffer, which stays in cache, and is copied out at the end.
        match clear_words {
            Some(words) => {
                for (colors, word) in worker.colors.iter_mut().zip(words) {
                    colors.pixels.fill(Lanes::splat(word));
                }
            }
            None => for_each_plane(&mut |plane, rows| rows.read(&mut worker.colors[plane].pixels)),
        }

        // The target's rows are fetched a few at a time during shading, so that the final copy does not wait for them.
        let mut rows_to_prefetch = (0..tile.size.y as usize).step_by(PREFETCH_ROWS);
        let mut prefetch = || {
            if let Some(first) = rows_to_prefetch.next() {
                for_each_plane(&mut |_, rows| rows.prefetch(first..first + PREFETCH_ROWS));
            }
        };
        worker.draw_tile(pass, tile, &mut prefetch);
        for_each_plane(&mut |plane, mut rows| rows.write(&worker.colors[plane].pixels));
    });
}
