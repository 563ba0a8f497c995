//! Draws the cameras in their order, each into its part of its target.

use bevy::{
    camera::{CameraOutputMode, Hdr, RenderTarget},
    ecs::{
        query::QueryData,
        system::{NonSendMarker, SystemParam},
    },
    math::Affine3A,
    platform::time::Instant,
    prelude::*,
    window::PrimaryWindow,
};

use super::{
    Scope,
    pace::Pace,
    read::{scene::SceneReader, ui::Ui, viewpoint::Viewpoint},
    settings::HiddenLineCamera,
    stats::{SoftwareFrame, SoftwareStats},
    targets::{Picture, Target, Targets},
};
use crate::{
    LineDrawing, LineGroup, RenderWork,
    hiz::SampleGrid,
    lines::draw_edges,
    parallel,
    plugin::{culling::view::Views, level::Levels, names::Names},
    raster::{self, Canvas, Grading, Options, Renderer, encode_pixel},
};

/// A target's area is limited too, to 256 MB of pixels: twice an 8K screen.
const MAX_PIXELS: u64 = 1 << 26;

#[derive(QueryData)]
pub struct DrawnCamera {
    view: Viewpoint,
    camera: &'static Camera,
    target: &'static RenderTarget,
    lines: Option<&'static HiddenLineCamera>,
    msaa: Option<&'static Msaa>,
    is_3d: Has<Camera3d>,
    is_hdr: Has<Hdr>,
}

#[derive(SystemParam)]
pub struct Painter<'w, 's> {
    reader: SceneReader<'w, 's>,
    views: Option<Res<'w, Views>>,
    levels: Option<Res<'w, Levels>>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    names: Names<'w, 's>,
    drawings: Query<'w, 's, &'static mut LineDrawing>,
    pace: ResMut<'w, Pace>,
    renderer: Local<'s, Renderer>,
    scaled: Local<'s, Picture>,
}

/// It runs on the main thread, which would otherwise sleep while the pool draws.
pub fn draw_cameras(
    _: NonSendMarker,
    mut painter: Painter,
    mut targets: ResMut<Targets>,
    mut stats: ResMut<SoftwareStats>,
    #[cfg(feature = "debug_ui")] mut egui: super::read::egui::Egui,
    ui: Ui,
    scope: Res<Scope>,
    clear_color: Res<ClearColor>,
    cameras: Query<DrawnCamera>,
    primary_window: Query<Entity, With<PrimaryWindow>>,
) {
    painter.reader.objects.refresh();
    stats.cameras.clear();
    let mut cameras: Vec<_> = (cameras.iter())
        .filter(|item| item.camera.is_active && scope.includes(item.view.settings, item.target))
        .filter_map(|item| {
            let target = Target::new(&item.target.normalize(primary_window.single().ok())?)?;
            // A camera learns of its image's new size up to a frame late.
            let size = match target {
                Target::Image(image) => painter.reader.objects.images.assets.get(image)?.size(),
                Target::Window(_) => item.camera.physical_target_size()?,
            };
            Some((target, size, item))
        })
        .collect();
    // Among equals, images first, since windows may show them.
    cameras.sort_by_key(|(target, _, item)| {
        (item.camera.order, matches!(target, Target::Window(_)), item.view.entity.index_u32())
    });
    targets.retain(|used| cameras.iter().any(|camera| camera.0 == used));

    for (position, &(target, size, ref item)) in cameras.iter().enumerate() {
        if size.max_element() > SampleGrid::MAX_SIDE || size.as_u64vec2().element_product() > MAX_PIXELS {
            warn_once!(
                "The software renderer does not draw a target of {size}: the limits are {} pixels a side and {MAX_PIXELS} in all.",
                SampleGrid::MAX_SIDE
            );
            continue;
        }
        let (start, shared_before) = (Instant::now(), parallel::shared_time());
        let viewport = item.camera.physical_viewport_rect().unwrap_or_default();
        let is_first = cameras[..position].iter().all(|earlier| earlier.0 != target);
        let clear = match item.camera.clear_color {
            ClearColorConfig::Default => Some(clear_color.0),
            ClearColorConfig::Custom(color) => Some(color),
            ClearColorConfig::None => None,
        };
        // Bevy blends a later camera over the earlier ones, so a transparent clear shows them.
        let clear =
            clear.filter(|color| is_first || !color.is_fully_transparent()).map(|color| color.to_linear().to_vec4());

        // The scene is read first: it may show this very target, as it was.
        let scene = painter.read(item, viewport.size());
        let mut picture = targets.take(target, &mut painter.reader.objects.images.assets);
        let mut whole = picture.canvas(size);
        if is_first && viewport.size() != size {
            let outside = match item.camera.output_mode {
                CameraOutputMode::Write { clear_color: ClearColorConfig::Custom(color), .. } => color,
                _ => clear_color.0,
            };
            whole.fill(encode_pixel(outside.to_linear().to_vec4()));
        }
        let mut canvas = whole.region(viewport.min, viewport.size());
        let mut work = RenderWork::default();
        match scene.filter(|_| canvas.size == viewport.size()) {
            Some(Picturing::Shaded(scene, grading)) => work = painter.draw(item, &scene, grading, clear, &mut canvas),
            Some(Picturing::Lines(drawing, style)) => {
                drawing.paint(&mut canvas, style);
                if let Ok(mut latest) = painter.drawings.get_mut(item.view.entity) {
                    *latest = drawing;
                }
            }
            None => clear.into_iter().for_each(|color| canvas.fill(encode_pixel(color))),
        }

        let objects = &mut painter.reader.objects;
        ui.paint(item.view.entity, &mut canvas, objects);
        #[cfg(feature = "debug_ui")]
        egui.paint(item.view.entity, &mut canvas, objects);
        targets.put(target, picture, &mut objects.images.assets);
        if let Target::Image(image) = target {
            objects.images.forget(image);
        }
        let (time, settings) = (start.elapsed(), item.view.settings.copied().unwrap_or_default());
        let serial_time = time.saturating_sub(parallel::shared_time() - shared_before);
        let render_scale = settings.scale_at(painter.pace.share());
        stats.cameras.insert(item.view.entity, SoftwareFrame { time, serial_time, render_scale, work });
    }
    if scope.draws_everything || !cameras.is_empty() {
        painter.reader.objects.prepare_ahead();
    }
    painter.pace.note_busy();
}

enum Picturing {
    Shaded(Box<raster::Scene>, Grading),
    Lines(LineDrawing, crate::HiddenLines),
}

impl Painter<'_, '_> {
    /// `None` for a camera that has only a background.
    fn read(&mut self, item: &DrawnCameraItem, viewport: UVec2) -> Option<Picturing> {
        let firsts = item.view.visible.entities.values().filter_map(|list| list.first());
        for &entity in firsts.chain([&item.view.entity]) {
            self.reader.objects.unsupported.check(entity);
        }
        if !item.is_3d || viewport.min_element() == 0 {
            return None;
        }
        let size = if item.lines.is_some() {
            viewport
        } else {
            item.view.settings.copied().unwrap_or_default().render_grid(viewport, item.msaa, self.pace.share()).pixels
        };
        let mut camera = raster::Camera::new(item.camera.clip_from_view(), &item.view.transform.affine(), size)?;
        camera.invert_culling = item.camera.invert_culling;
        let Some(lines) = item.lines else {
            let (mut scene, grading) = self.reader.read(&item.view, camera);
            if item.view.settings.is_some_and(|settings| settings.exact_shadows) {
                scene.shadow_filter = raster::ShadowFilter::Exact;
            }
            return Some(Picturing::Shaded(Box::new(scene), grading));
        };
        let (scene, entities) = self.reader.read_meshes(&item.view, camera);
        let groups =
            entities.into_iter().zip(draw_edges(&scene, lines.crease_angle)).filter(|(_, lines)| !lines.is_empty());
        let name = |entity| self.names.of(entity).unwrap_or_default();
        let groups = groups.map(|(entity, lines)| LineGroup { name: name(entity), lines }).collect();
        Some(Picturing::Lines(LineDrawing { size, groups }, lines.hidden))
    }

    fn draw(
        &mut self,
        item: &DrawnCameraItem,
        scene: &raster::Scene,
        grading: Grading,
        clear: Option<Vec4>,
        canvas: &mut Canvas,
    ) -> RenderWork {
        let settings = item.view.settings.copied().unwrap_or_default();
        let view = self.views.as_ref().and_then(|views| views.cameras.get(&item.view.entity));
        let occlusion = view.map(|view| &view.occlusion).filter(|occlusion| occlusion.buffer().is_some());
        let hides = occlusion.map(|occlusion| {
            move |center, half_size, transform: &Affine3A| occlusion.hides_oriented(center, half_size, transform)
        });
        let largest = self
            .levels
            .iter()
            .flat_map(|levels| &levels.trees)
            .max_by_key(|(_, level)| level.bsp.structure.polygon_count());
        // With HDR, Bevy tonemaps the background too.
        let clear = clear.map(|color| match &grading.tone {
            Some(table) if item.is_hdr => table.apply_one(color * Vec3::splat(grading.gain).extend(1.0)),
            _ => encode_pixel(color),
        });
        let still_holds = |stamp| self.reader.objects.stamps.still_holds(stamp);
        let options = Options {
            method: settings.method,
            debug_view: settings.debug_view,
            samples: settings.render_grid(canvas.size, item.msaa, self.pace.share()).places(),
            grading,
            clear,
            hides: hides.as_ref().map(|hides| hides as _),
            level: largest
                .and_then(|(&root, level)| Some((&level.bsp.structure, self.transforms.get(root).ok()?.affine()))),
            still_holds: Some(&still_holds),
            max_threads: settings.max_threads,
        };

        let (size, start) = (scene.camera.size, Instant::now());
        let work = if size == canvas.size {
            self.renderer.draw(scene, &options, canvas)
        } else {
            let work = self.renderer.draw(
                scene,
                &Options { clear: clear.or(Some([0; 4])), ..options },
                &mut self.scaled.canvas(size),
            );
            canvas.stretch(self.scaled.bytes.as_chunks().0, size, clear.is_none(), settings.max_threads);
            work
        };
        if let Some(target) = settings.target_frame_time {
            self.pace.note_scene(start.elapsed(), target);
        }
        if work.dropped_triangles {
            self.reader.objects.unsupported.warn("so many triangles in one frame", "those past the limit are left out");
        }
        work
    }
}
