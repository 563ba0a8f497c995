//! The stages of a frame in their order, and the threads that draw its tiles.

use std::sync::Mutex;

use glam::{Affine3A, IVec2, Vec2, Vec4};

use super::{
    methods::{self, Method, RenderWork, Resolver},
    post::{Bloom, DebugView, Drawn, Fxaa, Glow, Grading, LightPicture, backdrop, develop, pack_one},
    scene::{Canvas, Instance, Pixel, Scene, encode_pixel},
    setup::{Hides, Pattern, Quads, SUBPIXELS, Surfaces, TILE, TileRows, Triangles, tile_grid},
    shading::Illumination,
    shadows::{FrameShadows, PageCache, StampCheck},
    worker::{Pass, Tile, Worker},
};
use crate::{bsp::Bsp, parallel, simd::Lanes};

#[derive(Clone, Default)]
pub struct Options<'a> {
    pub method: Method,
    pub debug_view: DebugView,
    pub look: Look,
    /// Each sample's place in its pixel, if it has several. Only the default method and flat scenes take them.
    pub samples: &'a [Vec2],
    /// In linear light. `None` draws over what is there.
    pub clear: Option<Vec4>,
    /// What is there was left by the last call, with HDR.
    pub follows_hdr: bool,
    /// The camera's occlusion buffer.
    pub hides: Option<Hides<'a>>,
    /// A level's tree and its transform to the world, for the `bsp` method.
    pub level: Option<(&'a Bsp, Affine3A)>,
    /// Without it, a shadow map's page is drawn again whenever one of its casters leaves the light's list.
    pub still_holds: Option<StampCheck<'a>>,
    pub max_threads: usize,
}

/// What follows shading.
#[derive(Clone, Default)]
pub struct Look {
    /// Light is blended and kept for the whole picture, and graded at the end. The A-buffer method and the debug
    /// views, which work on bytes, must not have it.
    pub is_hdr: bool,
    pub bloom: Option<Bloom>,
    pub grading: Grading,
    pub fxaa: Option<Fxaa>,
}

/// Memory that is kept from frame to frame.
#[derive(Default)]
pub struct Renderer {
    triangles: Triangles,
    quads: Quads,
    pages: PageCache,
    workers: Vec<Worker>,
    light: LightPicture,
    glow: Glow,
    depths: Vec<Pixel>,
}

impl Renderer {
    /// The canvas must be the size of the scene's camera.
    pub fn draw(&mut self, scene: &Scene, options: &Options, canvas: &mut Canvas) -> RenderWork {
        debug_assert_eq!(canvas.size, scene.camera.size);
        let (threads, look) = (parallel::thread_count(options.max_threads), &options.look);
        if look.is_hdr {
            self.light.resize(canvas.size);
            if options.clear.is_none() {
                self.light.load(canvas, options.follows_hdr, threads);
            }
        }
        let work = self.draw_passes(scene, options, canvas, threads);
        if look.is_hdr {
            look.bloom.iter().for_each(|bloom| self.glow.make(bloom, &self.light, threads));
            develop(&self.light, look.bloom.as_ref().and(Some(&self.glow)), &look.grading, canvas, threads);
        }
        look.fxaa.into_iter().for_each(|fxaa| fxaa.apply(canvas, threads));
        work
    }

    /// Frees what is kept for the shadows of which an owner has gone.
    pub fn retain_shadows(&mut self, exists: impl Fn(u64) -> bool) {
        self.pages.retain(exists);
    }

    /// There is one pass, unless surfaces refract what an earlier one drew.
    fn draw_passes(&mut self, scene: &Scene, options: &Options, canvas: &mut Canvas, threads: usize) -> RenderWork {
        let Self { triangles, quads, pages, workers, light, depths, .. } = self;
        let method = if scene.flat.is_some() { Method::HierarchicalZ } else { options.method };
        let has_samples = method == Method::HierarchicalZ && options.debug_view == DebugView::Shaded;
        let pattern = Pattern::new(if has_samples { options.samples } else { &[] });
        let (hides, look) = (options.hides.filter(|_| method == Method::HierarchicalZ), &options.look);
        let shadows = FrameShadows::new(scene, pages, options.still_holds.unwrap_or(&|_| false));
        let (mut backdrops, mut work) = (Vec::new(), RenderWork::default());
        workers.resize_with(threads, Worker::default);
        quads.set_up(scene, threads);

        let tone = &|color: &_| look.grading.tone(color);
        let illumination = Illumination { shadows: &shadows, backdrops: &[], depths: &[], tone };
        depths.resize(if scene.needs_depths { canvas.size.element_product() as usize } else { 0 }, [0; 4]);
        if scene.needs_depths {
            triangles.set_up(scene, |instance| scene.material_of(instance).is_in_prepass(), hides, 0, threads);
            workers.iter_mut().for_each(|worker| worker.reset(scene, Pattern::new(&[])));
            let (resolver, debug_view, grading) = (&Resolver::HierarchicalZ, DebugView::Shaded, &look.grading);
            let pass = Pass {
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

        for index in 0..=scene.backdrops {
            if index > 0 {
                let drawn = if look.is_hdr { Drawn::Light(light) } else { Drawn::Colors(canvas, &look.grading) };
                backdrops.push(backdrop(drawn, canvas.size, threads));
            }
            triangles.set_up(
                scene,
                |instance: &Instance| scene.backdrops == 0 || scene.pass_of(instance) <= index,
                hides,
                method.sample_margin() + (pattern.spread * SUBPIXELS) as i32,
                threads,
            );
            workers.iter_mut().for_each(|worker| worker.reset(scene, pattern));
            work = RenderWork {
                triangles: triangles.len(),
                dropped_triangles: triangles.overflowed(),
                ..RenderWork::default()
            };
            let surfaces = Surfaces { scene, triangles, cache: &mut workers[0].cache };
            let resolver = methods::prepare(method, surfaces, options.level, &mut work);
            let illumination = Illumination { backdrops: &backdrops, depths, ..illumination };
            let (debug_view, grading, is_hdr) = (options.debug_view, &look.grading, look.is_hdr);
            let pass = Pass {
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
                draw_tiles(workers, &pass, options.clear.map(pack_one), &mut light.planes());
            } else {
                let clear = options.clear.map(|color| [u32::from_le_bytes(encode_pixel(color))]);
                draw_tiles(workers, &pass, clear, std::array::from_mut(canvas));
            }
        }
        shadows.finish();
        pages.end_frame();
        workers.iter().fold(work, |sum, worker| sum.plus(&worker.work))
    }
}

/// A pixel has a word in each plane.
fn draw_tiles<const N: usize>(workers: &mut [Worker], pass: &Pass, clear: Option<[u32; N]>, planes: &mut [Canvas; N]) {
    let (grid, stride, size) = (tile_grid(planes[0].size), planes[0].stride, planes[0].size.as_ivec2());
    // Each row of tiles is locked only while a tile is copied.
    let bands =
        planes.each_mut().map(|plane| plane.pixels.chunks_mut(stride * TILE).map(Mutex::new).collect::<Vec<_>>());
    parallel::run(workers, grid.element_product() as usize, |worker, index| {
        let (column, row) = (index % grid.x as usize, index / grid.x as usize);
        let origin = IVec2::new(column as i32, row as i32) * TILE as i32;
        let tile = Tile { index, origin, size: (size - origin).min(IVec2::splat(TILE as i32)) };
        if (pass.index > 0 || clear.is_none()) && !worker.has_work(pass, index) {
            return;
        }
        let with_rows = |access: &mut dyn FnMut(usize, TileRows)| {
            for (plane, mut band) in bands.iter().filter_map(|bands| bands[row].lock().ok()).enumerate() {
                access(plane, TileRows { pixels: &mut band[column * TILE..], stride, size: tile.size });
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
