//! Draws one camera's scene into a canvas.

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
        self, Canvas, DebugView, PostProcessSettings, RenderOptions, Renderer, encode_pixel,
        methods::{Method, RenderWork},
    },
};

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
    pub fn settings(&self) -> SoftwareCamera {
        self.view.settings.copied().unwrap_or_default()
    }
}

#[derive(SystemParam)]
pub struct CameraRenderer<'w, 's> {
    pub extractor: SceneExtractor<'w, 's>,
    pub dynamic_resolution: ResMut<'w, DynamicResolution>,
    views: Option<Res<'w, CameraViews>>,
    levels: Option<Res<'w, Levels>>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    names: EntityNames<'w, 's>,
    line_drawings: Query<'w, 's, &'static mut LineDrawing>,
    renderer: Local<'s, Renderer>,
    scaled_framebuffer: Local<'s, TargetFramebuffer>,
}

pub enum CameraContent {
    Scene(Box<raster::RasterScene>, Box<PostProcessSettings>),
    Lines(LineDrawing, HiddenLines),
    ClearOnly,
}

/// What a camera starts from.
#[derive(Clone, Copy)]
pub struct CanvasLoadOp {
    pub clear_color: Option<Vec4>,
    /// The last camera drew this very canvas, with HDR.
    pub continues_hdr_image: bool,
}

impl CameraRenderer<'_, '_> {
    /// Takes in what has changed since the last frame.
    pub fn refresh(&mut self) {
        self.extractor.instances.refresh();
        self.renderer
            .retain_shadows(|owner| Entity::try_from_bits(owner).is_some_and(|owner| self.transforms.contains(owner)));
    }

    pub fn extract(&mut self, item: &RenderCameraDataItem, viewport: UVec2) -> CameraContent {
        let (settings, unsupported) = (item.settings(), &mut self.extractor.instances.unsupported);
        unsupported.check_entity(item.view.entity);
        if item.compositing_space.is_some_and(|space| *space != CompositingSpace::Linear) {
            unsupported.warn("a CompositingSpace other than linear", "it blends in linear light");
        }
        let takes_hdr = item.is_2d || (settings.method != Method::ABuffer && settings.debug_view == DebugView::Shaded);
        if item.view.is_hdr && settings.method == Method::ABuffer {
            unsupported.warn("Hdr with the a-buffer method", "it is left out, with any bloom");
        }
        let size = if item.hidden_lines.is_some() {
            viewport
        } else {
            settings.sample_grid(viewport, item.msaa, self.dynamic_resolution.scale()).size
        };
        let camera = raster::RasterCamera::new(item.view.camera.clip_from_view(), &item.view.transform.affine(), size);
        let Some(mut camera) = camera.filter(|_| (item.is_3d || item.is_2d) && viewport.min_element() > 0) else {
            return CameraContent::ClearOnly;
        };
        camera.is_multisampled = item.msaa.is_some_and(|msaa| msaa.samples() > 1);
        camera.invert_culling = item.view.camera.invert_culling;
        self.extractor.instances.images.set_generate_mipmaps(settings.generate_mipmaps);
        if let Some(lines) = item.hidden_lines.filter(|_| item.is_3d) {
            let (scene, entities) = self.extractor.extract_meshes_only(&item.view, camera);
            let groups = entities
                .into_iter()
                .zip(compute_hidden_lines(&scene, lines.crease_angle))
                .filter(|(_, lines)| !lines.is_empty());
            let groups = groups
                .map(|(entity, lines)| LineGroup { name: self.names.get(entity).unwrap_or_default(), lines })
                .collect();
            return CameraContent::Lines(LineDrawing { size, groups }, lines.hidden);
        }
        let mut scene = if item.is_3d {
            self.extractor.extract_3d(&item.view, camera)
        } else {
            self.extractor.extract_2d(&item.view, camera)
        };
        if settings.exact_shadows {
            scene.shadow_filter = raster::ShadowFilter::Exact;
        }
        let look = self.extractor.post_process_settings(&item.view, item.view.is_hdr && takes_hdr);
        let is_blank =
            scene.scene_2d.as_ref().is_some_and(|flat| flat.sprites.is_empty()) && scene.instances.is_empty();
        if is_blank && !look.is_hdr && look.fxaa.is_none() {
            CameraContent::ClearOnly
        } else {
            CameraContent::Scene(Box::new(scene), Box::new(look))
        }
    }

    pub fn render(
        &mut self,
        item: &RenderCameraDataItem,
        picturing: CameraContent,
        ground: CanvasLoadOp,
        canvas: &mut Canvas,
    ) -> RenderWork {
        match picturing {
            CameraContent::Scene(scene, look) => return self.render_scene(item, &scene, *look, ground, canvas),
            CameraContent::Lines(drawing, style) => {
                drawing.paint(canvas, style);
                if let Ok(mut latest) = self.line_drawings.get_mut(item.view.entity) {
                    *latest = drawing;
                }
            }
            CameraContent::ClearOnly => {
                ground.clear_color.into_iter().for_each(|color| canvas.fill(encode_pixel(color)))
            }
        }
        RenderWork::default()
    }

    fn render_scene(
        &mut self,
        item: &RenderCameraDataItem,
        scene: &raster::RasterScene,
        look: PostProcessSettings,
        CanvasLoadOp { clear_color: clear, continues_hdr_image: follows_hdr }: CanvasLoadOp,
        canvas: &mut Canvas,
    ) -> RenderWork {
        let (settings, size, start) = (item.settings(), scene.camera.size, Instant::now());
        let view = self.views.as_ref().and_then(|views| views.cameras.get(&item.view.entity));
        let occlusion = view.map(|view| &view.occlusion).filter(|occlusion| occlusion.buffer().is_some());
        let hides = occlusion.map(|occlusion| {
            move |center, half_size, transform: &Affine3A| occlusion.occludes_obb(center, half_size, transform)
        });
        let largest = self
            .levels
            .iter()
            .flat_map(|levels| &levels.trees)
            .max_by_key(|(_, level)| level.bsp.structure.polygon_count());
        let still_holds = |stamp| self.extractor.instances.caster_versions.is_current(stamp);
        let options = RenderOptions {
            method: settings.method,
            debug_view: settings.debug_view,
            sample_positions: settings
                .sample_grid(canvas.size, item.msaa, self.dynamic_resolution.scale())
                .sample_positions(),
            post_process: look,
            clear_color: clear,
            previous_was_hdr: follows_hdr,
            occlusion_query: hides.as_ref().map(|hides| hides as _),
            level_bsp: largest.map(|(_, level)| (&level.bsp.structure, level.transform.affine())),
            is_caster_unchanged: Some(&still_holds),
            max_threads: settings.max_threads,
        };
        let work = if size == canvas.size {
            self.renderer.draw(scene, &options, canvas)
        } else {
            let options = RenderOptions { clear_color: clear.or(Some(Vec4::ZERO)), ..options };
            let work = self.renderer.draw(scene, &options, &mut self.scaled_framebuffer.canvas(size));
            canvas.blit_scaled(
                self.scaled_framebuffer.bytes.as_chunks().0,
                size,
                clear.is_none(),
                settings.max_threads,
            );
            work
        };
        if let Some(target) = settings.target_frame_time {
            self.dynamic_resolution.record_scene_time(start.elapsed(), target);
        }
        if work.dropped_triangles {
            self.extractor
                .instances
                .unsupported
                .warn("so many triangles in one frame", "those past the limit are left out");
        }
        work
    }
}
