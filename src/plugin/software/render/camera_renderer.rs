//! Extracts one camera's scene, and draws it into a canvas.

use bevy::{
    camera::{CompositingSpace, RenderTarget},
    ecs::{query::QueryData, system::SystemParam},
    math::Affine3A,
    platform::time::Instant,
    prelude::*,
};

use crate::{
    lines::{HiddenLines, LineDrawing, LineGroup, compute_hidden_lines},
    plugin::{
        culling::view::CameraViews,
        diagnostics::entity_names::EntityNames,
        level::Levels,
        software::{
            dynamic_resolution::DynamicResolution,
            extract::{camera::view::CameraViewData, scene::SceneExtractor},
            output::targets::TargetFramebuffer,
            settings::{HiddenLineCamera, SoftwareCamera},
        },
    },
    raster::{
        Canvas, DebugView, PostProcessSettings, RasterCamera, RasterScene, RenderOptions, Renderer, ShadowFilter,
        encode_pixel,
        methods::{Method, RenderWork},
    },
};

/// A camera's view, and the components that decide where and how it is drawn.
#[derive(QueryData)]
pub struct RenderCameraData {
    pub view: CameraViewData,
    pub target: &'static RenderTarget,
    pub msaa: Option<&'static Msaa>,
    hidden_lines: Option<&'static HiddenLineCamera>,
    compositing_space: Option<&'static CompositingSpace>,
    is_3d: Has<Camera3d>,
    is_2d: Has<Camera2d>,
}

impl RenderCameraDataItem<'_, '_> {
    /// The camera's settings, or the default ones.
    pub fn settings(&self) -> SoftwareCamera {
        self.view.settings.copied().unwrap_or_default()
    }

    /// Whether the camera asks for HDR and can have it. In 3D, the a-buffer method and the debug views cannot.
    fn is_drawn_in_hdr(&self) -> bool {
        let settings = self.settings();
        let supports_hdr =
            self.is_2d || (settings.method != Method::ABuffer && settings.debug_view == DebugView::Shaded);
        self.view.is_hdr && supports_hdr
    }
}

/// What a camera has to draw, once it is extracted.
pub enum CameraContent {
    /// A 3D or 2D scene to rasterize.
    Scene(Box<RasterScene>, Box<PostProcessSettings>),
    /// The drawing of a [`HiddenLineCamera`], and the style of its hidden lines.
    Lines(LineDrawing, HiddenLines),
    /// Nothing but the clear colour, if there is one.
    ClearOnly,
}

/// What a camera's canvas starts from.
#[derive(Clone, Copy)]
pub struct CanvasLoadOp {
    /// In linear light. `None` draws over what is there.
    pub clear_color: Option<Vec4>,
    /// The previous camera drew this very canvas, with the same `Hdr`, so any HDR image of it is still in the renderer.
    pub continues_hdr_image: bool,
}

/// Turns cameras into pixels, one at a time: [`extract`](Self::extract) and then [`render`](Self::render).
#[derive(SystemParam)]
pub struct CameraRenderer<'w, 's> {
    pub extractor: SceneExtractor<'w, 's>,
    pub dynamic_resolution: ResMut<'w, DynamicResolution>,
    /// This and the levels are `None` in a game that has no `SightlinePlugin`.
    culling_views: Option<Res<'w, CameraViews>>,
    levels: Option<Res<'w, Levels>>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    names: EntityNames<'w, 's>,
    line_drawings: Query<'w, 's, &'static mut LineDrawing>,
    renderer: Local<'s, Renderer>,
    /// Holds a scene that is drawn at another size than its viewport's.
    scaled_framebuffer: Local<'s, TargetFramebuffer>,
}

impl CameraRenderer<'_, '_> {
    /// Takes in what has changed since the last frame.
    pub fn refresh(&mut self) {
        self.extractor.instances.refresh();

        // A cached shadow map goes when its light or its camera does.
        let exists = |owner| Entity::try_from_bits(owner).is_some_and(|owner| self.transforms.contains(owner));
        self.renderer.retain_shadows(exists);
    }

    /// Reads what a camera sees from the ECS.
    pub fn extract(&mut self, camera: &RenderCameraDataItem, viewport_size: UVec2) -> CameraContent {
        self.warn_of_unsupported_settings(camera);
        let Some(raster_camera) = self.raster_camera(camera, viewport_size) else { return CameraContent::ClearOnly };

        self.extractor.instances.images.set_generate_mipmaps(camera.settings().generate_mipmaps);
        match camera.hidden_lines {
            Some(line_settings) if camera.is_3d => self.extract_lines(camera, raster_camera, line_settings),
            _ => self.extract_scene(camera, raster_camera),
        }
    }

    fn warn_of_unsupported_settings(&mut self, camera: &RenderCameraDataItem) {
        let unsupported = &mut self.extractor.instances.unsupported;
        unsupported.check_entity(camera.view.entity);
        if camera.compositing_space.is_some_and(|space| *space != CompositingSpace::Linear) {
            unsupported.warn("a CompositingSpace other than linear", "it blends in linear light");
        }
        if camera.view.is_hdr && camera.settings().method == Method::ABuffer {
            unsupported.warn("Hdr with the a-buffer method", "it is left out, with any bloom");
        }
    }

    /// Returns `None` if the camera is neither 2D nor 3D, its viewport is empty, or its matrices are unusable.
    fn raster_camera(&self, camera: &RenderCameraDataItem, viewport_size: UVec2) -> Option<RasterCamera> {
        if !(camera.is_3d || camera.is_2d) || viewport_size.min_element() == 0 {
            return None;
        }

        // A line drawing has no render scale.
        let size = if camera.hidden_lines.is_some() {
            viewport_size
        } else {
            camera.settings().sample_grid(viewport_size, camera.msaa, self.dynamic_resolution.scale()).size
        };
        let view = &camera.view;
        let mut raster_camera = RasterCamera::new(view.camera.clip_from_view(), &view.transform.affine(), size)?;
        raster_camera.is_multisampled = camera.msaa.is_some_and(|msaa| msaa.samples() > 1);
        raster_camera.invert_culling = view.camera.invert_culling;
        Some(raster_camera)
    }

    /// Computes a line drawing, with a group for each entity that has lines.
    fn extract_lines(
        &mut self,
        camera: &RenderCameraDataItem,
        raster_camera: RasterCamera,
        line_settings: &HiddenLineCamera,
    ) -> CameraContent {
        let size = raster_camera.size;
        let (scene, entities) = self.extractor.extract_meshes_only(&camera.view, raster_camera);
        let lines_by_instance = compute_hidden_lines(&scene, line_settings.crease_angle);

        let mut groups = Vec::new();
        for (entity, lines) in entities.into_iter().zip(lines_by_instance) {
            if !lines.is_empty() {
                groups.push(LineGroup { name: self.names.get(entity).unwrap_or_default(), lines });
            }
        }
        CameraContent::Lines(LineDrawing { size, groups }, line_settings.hidden)
    }

    fn extract_scene(&mut self, camera: &RenderCameraDataItem, raster_camera: RasterCamera) -> CameraContent {
        let mut scene = if camera.is_3d {
            self.extractor.extract_3d(&camera.view, raster_camera)
        } else {
            self.extractor.extract_2d(&camera.view, raster_camera)
        };
        if camera.settings().exact_shadows {
            scene.shadow_filter = ShadowFilter::Exact;
        }
        let post_process = self.extractor.post_process_settings(&camera.view, camera.is_drawn_in_hdr());

        // A 2D camera that only carries a user interface skips the rasterizer, unless it post-processes what is there.
        let is_empty_2d =
            scene.scene_2d.as_ref().is_some_and(|scene_2d| scene_2d.sprites.is_empty()) && scene.instances.is_empty();
        if is_empty_2d && !post_process.is_hdr && post_process.fxaa.is_none() {
            return CameraContent::ClearOnly;
        }
        CameraContent::Scene(Box::new(scene), Box::new(post_process))
    }

    /// Draws what [`extract`](Self::extract) returned.
    pub fn render(
        &mut self,
        camera: &RenderCameraDataItem,
        content: CameraContent,
        load_op: CanvasLoadOp,
        canvas: &mut Canvas,
    ) -> RenderWork {
        match content {
            CameraContent::Scene(scene, post_process) => {
                self.render_scene(camera, &scene, *post_process, load_op, canvas)
            }
            CameraContent::Lines(drawing, style) => {
                drawing.paint(canvas, style);
                if let Ok(mut latest) = self.line_drawings.get_mut(camera.view.entity) {
                    *latest = drawing;
                }
                RenderWork::default()
            }
            CameraContent::ClearOnly => {
                if let Some(color) = load_op.clear_color {
                    canvas.fill(encode_pixel(color));
                }
                RenderWork::default()
            }
        }
    }

    fn render_scene(
        &mut self,
        camera: &RenderCameraDataItem,
        scene: &RasterScene,
        post_process: PostProcessSettings,
        load_op: CanvasLoadOp,
        canvas: &mut Canvas,
    ) -> RenderWork {
        let start = Instant::now();
        let settings = camera.settings();

        // The rasterizer tests clusters of triangles against the occlusion buffer that culling has drawn.
        let culling_view = self.culling_views.as_ref().and_then(|views| views.cameras.get(&camera.view.entity));
        let occlusion = culling_view.map(|view| &view.occlusion).filter(|occlusion| occlusion.buffer().is_some());
        let is_occluded = occlusion.map(|occlusion| {
            move |center, half_size, transform: &Affine3A| occlusion.occludes_obb(center, half_size, transform)
        });

        // A method that draws in the order of a BSP tree takes one tree.
        let trees = self.levels.iter().flat_map(|levels| &levels.trees);
        let largest_tree = trees.map(|(_, tree)| tree).max_by_key(|tree| tree.bsp.structure.polygon_count());

        // The renderer asks this of the casters in its cached shadow maps, which need not be in this scene.
        let is_caster_unchanged = |version| self.extractor.instances.caster_versions.is_current(version);
        let sample_grid = settings.sample_grid(canvas.size, camera.msaa, self.dynamic_resolution.scale());
        let options = RenderOptions {
            method: settings.method,
            debug_view: settings.debug_view,
            sample_positions: sample_grid.sample_positions(),
            post_process,
            clear_color: load_op.clear_color,
            previous_was_hdr: load_op.continues_hdr_image,
            occlusion_query: is_occluded.as_ref().map(|is_occluded| is_occluded as _),
            level_bsp: largest_tree.map(|tree| (&tree.bsp.structure, tree.transform.affine())),
            is_caster_unchanged: Some(&is_caster_unchanged),
            max_threads: settings.max_threads,
        };
        // The sizes differ under a render scale or supersampling.
        let work = if scene.camera.size == canvas.size {
            self.renderer.draw(scene, &options, canvas)
        } else {
            draw_scaled(&mut self.renderer, scene, options, &mut self.scaled_framebuffer, canvas)
        };

        if let Some(target) = settings.target_frame_time {
            self.dynamic_resolution.record_scene_time(start.elapsed(), target);
        }
        if work.dropped_triangles {
            let unsupported = &mut self.extractor.instances.unsupported;
            unsupported.warn("so many triangles in one frame", "those past the limit are left out");
        }
        work
    }
}

/// Draws a scene at its own size into `scratch`, and scales that to fit the canvas.
fn draw_scaled(
    renderer: &mut Renderer,
    scene: &RasterScene,
    options: RenderOptions,
    scratch: &mut TargetFramebuffer,
    canvas: &mut Canvas,
) -> RenderWork {
    // A camera that does not clear is drawn on transparent black, and then blended over the canvas.
    let blends = options.clear_color.is_none();
    let options = RenderOptions { clear_color: options.clear_color.or(Some(Vec4::ZERO)), ..options };

    let size = scene.camera.size;
    let work = renderer.draw(scene, &options, &mut scratch.canvas(size));
    canvas.blit_scaled(scratch.bytes.as_chunks().0, size, blends, options.max_threads);
    work
}
