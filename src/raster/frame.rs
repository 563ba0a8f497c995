//! The stages of a frame in their order, and the threads that draw its tiles.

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
    worker::{PassContext, ScreenTile, TileWorker},
};
use crate::{bsp::Bsp, parallel, simd::Lanes};

#[derive(Clone, Default)]
pub struct RenderOptions<'a> {
    pub method: Method,
    pub debug_view: DebugView,
    pub post_process: PostProcessSettings,
    /// Each sample's place in its pixel, if it has several. Only the default method and flat scenes take them.
    pub sample_positions: &'a [Vec2],
    /// In linear light. `None` draws over what is there.
    pub clear_color: Option<Vec4>,
    /// What is there was left by the last call, with HDR.
    pub previous_was_hdr: bool,
    /// The camera's occlusion buffer.
    pub occlusion_query: Option<OcclusionQuery<'a>>,
    /// A level's tree and its transform to the world, for the `bsp` method.
    pub level_bsp: Option<(&'a Bsp, Affine3A)>,
    /// Without it, a shadow map's page is drawn again whenever one of its casters leaves the light's list.
    pub is_caster_unchanged: Option<StampValidator<'a>>,
    pub max_threads: usize,
}

/// Memory that is kept from frame to frame.
#[derive(Default)]
pub struct Renderer {
    triangles: BinnedTriangles,
    quads: BinnedSprites,
    shadow_pages: PageCache,
    workers: Vec<TileWorker>,
    hdr_image: HdrImage,
    bloom_pyramid: BloomPyramid,
    prepass_depths: Vec<Pixel>,
}

impl Renderer {
    /// The canvas must be the size of the scene's camera.
    pub fn draw(&mut self, scene: &RasterScene, options: &RenderOptions, canvas: &mut Canvas) -> RenderWork {
        debug_assert_eq!(canvas.size, scene.camera.size);
        let (threads, look) = (parallel::thread_count(options.max_threads), &options.post_process);
        if look.is_hdr {
            self.hdr_image.resize(canvas.size);
            if options.clear_color.is_none() {
                self.hdr_image.load_from_canvas(canvas, options.previous_was_hdr, threads);
            }
        }
        let work = self.draw_passes(scene, options, canvas, threads);
        if look.is_hdr {
            look.bloom.iter().for_each(|bloom| self.bloom_pyramid.render(bloom, &self.hdr_image, threads));
            resolve_hdr(
                &self.hdr_image,
                look.bloom.as_ref().and(Some(&self.bloom_pyramid)),
                &look.grading,
                canvas,
                threads,
            );
        }
        look.fxaa.into_iter().for_each(|fxaa| fxaa.apply(canvas, threads));
        work
    }

    /// Frees what is kept for the shadows of which an owner has gone.
    pub fn retain_shadows(&mut self, exists: impl Fn(u64) -> bool) {
        self.shadow_pages.retain(exists);
    }

    /// There is one pass, unless surfaces refract what an earlier one drew.
    fn draw_passes(
        &mut self,
        scene: &RasterScene,
        options: &RenderOptions,
        canvas: &mut Canvas,
        threads: usize,
    ) -> RenderWork {
        let Self { triangles, quads, shadow_pages: pages, workers, hdr_image: light, prepass_depths: depths, .. } =
            self;
        let method = if scene.scene_2d.is_some() { Method::HierarchicalZ } else { options.method };
        let has_samples = method == Method::HierarchicalZ && options.debug_view == DebugView::Shaded;
        let pattern = SamplePattern::new(if has_samples { options.sample_positions } else { &[] });
        let (hides, look) =
            (options.occlusion_query.filter(|_| method == Method::HierarchicalZ), &options.post_process);
        let shadows = FrameShadows::new(scene, pages, options.is_caster_unchanged.unwrap_or(&|_| false));
        let (mut backdrops, mut work) = (Vec::new(), RenderWork::default());
        workers.resize_with(threads, TileWorker::default);
        quads.set_up(scene, threads);

        let tone = &|color: &_| look.grading.tonemap(color);
        let illumination =
            ShadingResources { shadows: &shadows, transmission_textures: &[], prepass_depths: &[], tonemap: tone };
        depths.resize(if scene.needs_depth_prepass { canvas.size.element_product() as usize } else { 0 }, [0; 4]);
        if scene.needs_depth_prepass {
            triangles.set_up(scene, |instance| scene.material_for(instance).is_in_prepass(), hides, 0, threads);
            workers.iter_mut().for_each(|worker| worker.reset(scene, SamplePattern::new(&[])));
            let (resolver, debug_view, grading) =
                (&VisibilityResolver::HierarchicalZ, DebugView::Shaded, &look.grading);
            let pass = PassContext {
                index: 0,
                scene,
                triangles,
                quads,
                illumination,
                resolver,
                debug_view,
                grading,
                is_hdr: false,
                is_prepass: true,
            };
            draw_tiles(
                workers,
                &pass,
                Some([0]),
                &mut [Canvas { pixels: depths, stride: canvas.size.x as usize, size: canvas.size }],
            );
        }

        for index in 0..=scene.transmission_steps {
            if index > 0 {
                let drawn =
                    if look.is_hdr { BackdropSource::Hdr(light) } else { BackdropSource::Ldr(canvas, &look.grading) };
                backdrops.push(capture_backdrop(drawn, canvas.size, threads));
            }
            triangles.set_up(
                scene,
                |instance: &Instance| scene.transmission_steps == 0 || scene.first_pass_for(instance) <= index,
                hides,
                method.sample_margin() + (pattern.max_offset * SUBPIXELS) as i32,
                threads,
            );
            workers.iter_mut().for_each(|worker| worker.reset(scene, pattern));
            work = RenderWork {
                triangles: triangles.len(),
                dropped_triangles: triangles.overflowed(),
                ..RenderWork::default()
            };
            let surfaces = AttributeInterpolator { scene, triangles, cache: &mut workers[0].surface_cache };
            let resolver = methods::prepare(method, surfaces, options.level_bsp, &mut work);
            let illumination =
                ShadingResources { transmission_textures: &backdrops, prepass_depths: depths, ..illumination };
            let (debug_view, grading, is_hdr) = (options.debug_view, &look.grading, look.is_hdr);
            let pass = PassContext {
                index,
                scene,
                triangles,
                quads,
                illumination,
                resolver: &resolver,
                debug_view,
                grading,
                is_hdr,
                is_prepass: false,
            };
            if is_hdr {
                draw_tiles(workers, &pass, options.clear_color.map(pack_hdr_pixel), &mut light.planes());
            } else {
                let clear = options.clear_color.map(|color| [u32::from_le_bytes(encode_pixel(color))]);
                draw_tiles(workers, &pass, clear, std::array::from_mut(canvas));
            }
        }
        shadows.finish();
        pages.end_frame();
        workers.iter().fold(work, |sum, worker| sum.add_tile_counts(&worker.work))
    }
}

/// A pixel has a word in each plane.
fn draw_tiles<const N: usize>(
    workers: &mut [TileWorker],
    pass: &PassContext,
    clear: Option<[u32; N]>,
    planes: &mut [Canvas; N],
) {
    let (grid, stride, size) = (tile_grid(planes[0].size), planes[0].stride, planes[0].size.as_ivec2());
    // Each row of tiles is locked only while a tile is copied.
    let bands =
        planes.each_mut().map(|plane| plane.pixels.chunks_mut(stride * TILE_SIZE).map(Mutex::new).collect::<Vec<_>>());
    parallel::run(workers, grid.element_product() as usize, |worker, index| {
        let (column, row) = (index % grid.x as usize, index / grid.x as usize);
        let origin = IVec2::new(column as i32, row as i32) * TILE_SIZE as i32;
        let tile = ScreenTile { index, origin, size: (size - origin).min(IVec2::splat(TILE_SIZE as i32)) };
        if (pass.index > 0 || clear.is_none()) && !worker.has_work(pass, index) {
            return;
        }
        let with_rows = |access: &mut dyn FnMut(usize, TileRows)| {
            for (plane, mut band) in bands.iter().filter_map(|bands| bands[row].lock().ok()).enumerate() {
                access(plane, TileRows { pixels: &mut band[column * TILE_SIZE..], stride, size: tile.size });
            }
        };
        match clear {
            Some(words) => {
                worker.colors.iter_mut().zip(words).for_each(|(colors, word)| colors.pixels.fill(Lanes::splat(word)))
            }
            None => with_rows(&mut |plane, rows| rows.read(&mut worker.colors[plane].pixels)),
        }
        let mut ahead = (0..tile.size.y as usize).step_by(4);
        let mut prefetch =
            || ahead.next().into_iter().for_each(|first| with_rows(&mut |_, rows| rows.prefetch(first..first + 4)));
        worker.draw_tile(pass, tile, &mut prefetch);
        with_rows(&mut |plane, mut rows| rows.write(&worker.colors[plane].pixels));
    });
}
