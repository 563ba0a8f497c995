//! The stages of a frame in their order, and the threads that draw its tiles.

use std::sync::Mutex;

use glam::{Affine3A, IVec2, Vec2};

use super::{
    methods::{self, Method, RenderWork, Resolver, TileJob},
    post::{DebugView, Grading, inspect, resolve},
    scene::{Canvas, Pixel, Scene},
    setup::{
        Hides, Layer, Pattern, SUBPIXELS, SampleBuffer, SurfaceCache, Surfaces, TILE, TileColors, TileRows, Triangles,
        tile_grid,
    },
    shading::{FragmentLists, Opaque, Shader},
    shadows::{FrameShadows, PageCache, StampCheck},
};
use crate::{bsp::Bsp, parallel, simd::Lanes};

#[derive(Clone, Default)]
pub struct Options<'a> {
    pub method: Method,
    pub debug_view: DebugView,
    pub grading: Grading,
    /// Each sample's place in its pixel, if it has several. Only the default method takes them.
    pub samples: &'a [Vec2],
    /// `None` draws over what is there.
    pub clear: Option<Pixel>,
    /// The camera's occlusion buffer.
    pub hides: Option<Hides<'a>>,
    /// A level's tree and its transform to the world, for the `bsp` method.
    pub level: Option<(&'a Bsp, Affine3A)>,
    /// Without it, a shadow map's page is drawn again whenever one of its casters leaves the light's list.
    pub still_holds: Option<StampCheck<'a>>,
    pub max_threads: usize,
}

/// Memory that is kept from frame to frame.
#[derive(Default)]
pub struct Renderer {
    triangles: Triangles,
    pages: PageCache,
    workers: Vec<Worker>,
}

struct Worker {
    layer: Box<Layer>,
    samples: SampleBuffer,
    ranks: Vec<Box<Layer>>,
    colors: TileColors,
    ids: Vec<u32>,
    cache: SurfaceCache,
    shader: Shader,
    fragments: FragmentLists,
    work: RenderWork,
}

impl Default for Worker {
    fn default() -> Self {
        let (samples, ranks, colors, ids, cache, shader, fragments, work) = Default::default();
        Self { layer: Layer::boxed(), samples, ranks, colors, ids, cache, shader, fragments, work }
    }
}

/// What every tile of a frame reads.
struct Frame<'a> {
    scene: &'a Scene,
    triangles: &'a Triangles,
    shadows: &'a FrameShadows<'a>,
    resolver: &'a Resolver,
    options: &'a Options<'a>,
}

impl Renderer {
    /// The canvas must be the size of the scene's camera.
    pub fn draw(&mut self, scene: &Scene, options: &Options, canvas: &mut Canvas) -> RenderWork {
        debug_assert_eq!(canvas.size, scene.camera.size);
        let threads = parallel::thread_count(options.max_threads);
        let hides = options.hides.filter(|_| options.method == Method::HierarchicalZ);
        let has_samples = options.method == Method::HierarchicalZ && options.debug_view == DebugView::Shaded;
        let pattern = Pattern::new(if has_samples { options.samples } else { &[] });
        self.triangles.set_up(
            scene,
            hides,
            options.method.sample_margin() + (pattern.spread * SUBPIXELS) as i32,
            threads,
        );
        self.workers.resize_with(threads, Worker::default);
        for worker in &mut self.workers {
            worker.cache.reset(scene);
            worker.colors.set_sample_count(pattern.count);
            (worker.samples.pattern, worker.work) = (pattern, RenderWork::default());
        }

        let triangles = &self.triangles;
        let mut work = RenderWork {
            triangles: triangles.len(),
            dropped_triangles: triangles.overflowed(),
            ..RenderWork::default()
        };
        let surfaces = Surfaces { scene, triangles, cache: &mut self.workers[0].cache };
        let resolver = methods::prepare(options.method, surfaces, options.level, &mut work);
        let shadows = FrameShadows::new(scene, &self.pages, options.still_holds.unwrap_or(&|_| false));
        let frame = Frame { scene, triangles, shadows: &shadows, resolver: &resolver, options };

        // Each row of tiles is locked only while a tile is copied.
        let (grid, stride, size) = (tile_grid(canvas.size), canvas.stride, canvas.size.as_ivec2());
        let bands: Vec<_> = canvas.pixels.chunks_mut(stride * TILE).map(Mutex::new).collect();
        parallel::run(&mut self.workers, grid.element_product() as usize, |worker, job| {
            let (column, row) = (job % grid.x as usize, job / grid.x as usize);
            let origin = IVec2::new(column as i32, row as i32) * TILE as i32;
            let size = (size - origin).min(IVec2::splat(TILE as i32));
            let with_rows = |access: &mut dyn FnMut(TileRows)| {
                if let Ok(mut band) = bands[row].lock() {
                    access(TileRows { pixels: &mut band[column * TILE..], stride, size });
                }
            };
            match options.clear {
                Some(pixel) => worker.colors.pixels.fill(Lanes::splat(u32::from_le_bytes(pixel))),
                None => with_rows(&mut |rows| rows.read(&mut worker.colors.pixels)),
            }
            let mut ahead = (0..size.y as usize).step_by(4).map(|row| row..row + 4);
            let mut prefetch =
                || ahead.next().into_iter().for_each(|next| with_rows(&mut |rows| rows.prefetch(next.clone())));
            worker.draw_tile(&frame, job, origin, size, &mut prefetch);
            with_rows(&mut |mut rows| rows.write(&worker.colors.pixels));
        });
        shadows.finish();
        self.pages.end_frame();
        self.workers.iter().fold(work, |sum, worker| sum.plus(&worker.work))
    }
}

impl Worker {
    /// It calls `between_batches` now and then.
    fn draw_tile(
        &mut self,
        frame: &Frame,
        index: usize,
        origin: IVec2,
        size: IVec2,
        between_batches: &mut dyn FnMut(),
    ) {
        let Self { layer, samples, ranks, colors, ids, cache, shader, fragments, work } = self;
        let Frame { scene, triangles, shadows, resolver, options } = *frame;
        let mut surfaces = Surfaces { scene, triangles, cache };
        let mut shade = |surfaces: &mut Surfaces, layer: &Layer, colors: &mut TileColors| {
            shader.shade(surfaces, shadows, layer, origin, &mut |patches| {
                between_batches();
                options.grading.write(scene, layer, patches, colors);
            });
        };

        layer.clear(size);
        samples.clear();
        triangles.in_tile(index, false, ids);
        if !ids.is_empty() {
            let job = TileJob { ids, origin, size, surfaces: &mut surfaces, layer, samples, ranks, colors, work };
            resolver.draw_tile(job, &mut shade);
        }
        match options.debug_view {
            DebugView::Shaded => {
                triangles.in_tile(index, true, ids);
                if !ids.is_empty() {
                    fragments.resolve(triangles, ids, origin, Opaque { layer, samples }, |layer| {
                        shade(&mut surfaces, layer, colors)
                    });
                }
                resolve(colors);
            }
            DebugView::Wireframe => inspect::wireframe(triangles, layer, origin, &mut colors.pixels),
            DebugView::Depth => inspect::depth(&scene.camera, layer, origin, &mut colors.pixels),
            DebugView::Overdraw => inspect::overdraw(triangles, ids, layer, origin, &mut colors.pixels),
        }
    }
}
