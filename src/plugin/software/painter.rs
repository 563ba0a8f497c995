//! Draws one camera's scene into a canvas.

use bevy::{
    camera::{CompositingSpace, RenderTarget},
    ecs::{query::QueryData, system::SystemParam},
    math::Affine3A,
    platform::time::Instant,
    prelude::*,
};

use super::{
    pace::Pace,
    read::{scene::SceneReader, viewpoint::Viewpoint},
    settings::{HiddenLineCamera, SoftwareCamera},
    targets::Picture,
};
use crate::{
    lines::{HiddenLines, LineDrawing, LineGroup, draw_edges},
    plugin::{culling::view::Views, level::Levels, names::Names},
    raster::{
        self, Canvas, DebugView, Look, Options, Renderer, encode_pixel,
        methods::{Method, RenderWork},
    },
};

#[derive(QueryData)]
pub struct DrawnCamera {
    pub view: Viewpoint,
    pub target: &'static RenderTarget,
    pub msaa: Option<&'static Msaa>,
    lines: Option<&'static HiddenLineCamera>,
    space: Option<&'static CompositingSpace>,
    is_3d: Has<Camera3d>,
    is_2d: Has<Camera2d>,
}

impl DrawnCameraItem<'_, '_> {
    pub fn settings(&self) -> SoftwareCamera {
        self.view.settings.copied().unwrap_or_default()
    }
}

#[derive(SystemParam)]
pub struct Painter<'w, 's> {
    pub reader: SceneReader<'w, 's>,
    pub pace: ResMut<'w, Pace>,
    views: Option<Res<'w, Views>>,
    levels: Option<Res<'w, Levels>>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    names: Names<'w, 's>,
    drawings: Query<'w, 's, &'static mut LineDrawing>,
    renderer: Local<'s, Renderer>,
    scaled: Local<'s, Picture>,
}

pub enum Picturing {
    Shaded(Box<raster::Scene>, Box<Look>),
    Lines(LineDrawing, HiddenLines),
    Background,
}

/// What a camera starts from.
#[derive(Clone, Copy)]
pub struct Ground {
    pub clear: Option<Vec4>,
    /// The last camera drew this very canvas, with HDR.
    pub follows_hdr: bool,
}

impl Painter<'_, '_> {
    /// Takes in what has changed since the last frame.
    pub fn refresh(&mut self) {
        self.reader.objects.refresh();
        self.renderer
            .retain_shadows(|owner| Entity::try_from_bits(owner).is_some_and(|owner| self.transforms.contains(owner)));
    }

    pub fn read(&mut self, item: &DrawnCameraItem, viewport: UVec2) -> Picturing {
        let (settings, unsupported) = (item.settings(), &mut self.reader.objects.unsupported);
        unsupported.check(item.view.entity);
        if item.space.is_some_and(|space| *space != CompositingSpace::Linear) {
            unsupported.warn("a CompositingSpace other than linear", "it blends in linear light");
        }
        let takes_hdr = item.is_2d || (settings.method != Method::ABuffer && settings.debug_view == DebugView::Shaded);
        if item.view.is_hdr && settings.method == Method::ABuffer {
            unsupported.warn("Hdr with the a-buffer method", "it is left out, with any bloom");
        }
        let size = if item.lines.is_some() {
            viewport
        } else {
            settings.render_grid(viewport, item.msaa, self.pace.share()).pixels
        };
        let camera = raster::Camera::new(item.view.camera.clip_from_view(), &item.view.transform.affine(), size);
        let Some(mut camera) = camera.filter(|_| (item.is_3d || item.is_2d) && viewport.min_element() > 0) else {
            return Picturing::Background;
        };
        camera.has_samples = item.msaa.is_some_and(|msaa| msaa.samples() > 1);
        camera.invert_culling = item.view.camera.invert_culling;
        self.reader.objects.images.set_makes_levels(settings.generate_mipmaps);
        if let Some(lines) = item.lines.filter(|_| item.is_3d) {
            let (scene, entities) = self.reader.read_meshes(&item.view, camera);
            let groups =
                entities.into_iter().zip(draw_edges(&scene, lines.crease_angle)).filter(|(_, lines)| !lines.is_empty());
            let groups = groups
                .map(|(entity, lines)| LineGroup { name: self.names.of(entity).unwrap_or_default(), lines })
                .collect();
            return Picturing::Lines(LineDrawing { size, groups }, lines.hidden);
        }
        let mut scene =
            if item.is_3d { self.reader.read(&item.view, camera) } else { self.reader.read_flat(&item.view, camera) };
        if settings.exact_shadows {
            scene.shadow_filter = raster::ShadowFilter::Exact;
        }
        let look = self.reader.look(&item.view, item.view.is_hdr && takes_hdr);
        let is_blank = scene.flat.as_ref().is_some_and(|flat| flat.sprites.is_empty()) && scene.instances.is_empty();
        if is_blank && !look.is_hdr && look.fxaa.is_none() {
            Picturing::Background
        } else {
            Picturing::Shaded(Box::new(scene), Box::new(look))
        }
    }

    pub fn paint(
        &mut self,
        item: &DrawnCameraItem,
        picturing: Picturing,
        ground: Ground,
        canvas: &mut Canvas,
    ) -> RenderWork {
        match picturing {
            Picturing::Shaded(scene, look) => return self.draw(item, &scene, *look, ground, canvas),
            Picturing::Lines(drawing, style) => {
                drawing.paint(canvas, style);
                if let Ok(mut latest) = self.drawings.get_mut(item.view.entity) {
                    *latest = drawing;
                }
            }
            Picturing::Background => ground.clear.into_iter().for_each(|color| canvas.fill(encode_pixel(color))),
        }
        RenderWork::default()
    }

    fn draw(
        &mut self,
        item: &DrawnCameraItem,
        scene: &raster::Scene,
        look: Look,
        Ground { clear, follows_hdr }: Ground,
        canvas: &mut Canvas,
    ) -> RenderWork {
        let (settings, size, start) = (item.settings(), scene.camera.size, Instant::now());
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
        let still_holds = |stamp| self.reader.objects.stamps.still_holds(stamp);
        let options = Options {
            method: settings.method,
            debug_view: settings.debug_view,
            samples: settings.render_grid(canvas.size, item.msaa, self.pace.share()).places(),
            look,
            clear,
            follows_hdr,
            hides: hides.as_ref().map(|hides| hides as _),
            level: largest.map(|(_, level)| (&level.bsp.structure, level.transform.affine())),
            still_holds: Some(&still_holds),
            max_threads: settings.max_threads,
        };
        let work = if size == canvas.size {
            self.renderer.draw(scene, &options, canvas)
        } else {
            let options = Options { clear: clear.or(Some(Vec4::ZERO)), ..options };
            let work = self.renderer.draw(scene, &options, &mut self.scaled.canvas(size));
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
