//! Paints bevy_egui's meshes.

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_egui::{
    EguiContext, EguiManagedTextures, EguiRenderOutput, EguiUserTextures,
    egui::{Pos2, TextureId, epaint::Primitive},
};

use crate::{plugin::software::extract::instance::instances::InstanceExtractor, raster::Canvas};

#[derive(SystemParam)]
pub struct EguiPainter<'w, 's> {
    contexts: Query<'w, 's, (&'static mut EguiContext, &'static EguiRenderOutput)>,
    managed_textures: Option<Res<'w, EguiManagedTextures>>,
    user_textures: Option<Res<'w, EguiUserTextures>>,
}

impl EguiPainter<'_, '_> {
    pub fn paint(&mut self, camera: Entity, canvas: &mut Canvas, objects: &mut InstanceExtractor) {
        let Ok((mut context, output)) = self.contexts.get_mut(camera) else { return };
        let scale = context.bypass_change_detection().get_mut().pixels_per_point();
        // egui's points count from the corner of the target, not of the viewport.
        let corner = context.bypass_change_detection().get_mut().viewport_rect().min;
        let to_pixels = |point: Pos2| Vec2::new(point.x - corner.x, point.y - corner.y) * scale;
        for job in &output.paint_jobs {
            let Primitive::Mesh(mesh) = &job.primitive else {
                objects.unsupported.warn("egui's paint callbacks", "they are left out");
                continue;
            };
            let image = match mesh.texture_id {
                TextureId::Managed(id) => {
                    self.managed_textures.as_ref().and_then(|managed| Some(managed.get(&(camera, id))?.handle.id()))
                }
                id => objects
                    .images
                    .assets
                    .ids()
                    .find(|&image| self.user_textures.as_ref().and_then(|user| user.image_id(image)) == Some(id)),
            };
            let Some(texture) = image.and_then(|image| objects.images.texture(image)) else { continue };
            for triangle in mesh.indices.as_chunks::<3>().0 {
                let corners = triangle.map(|index| {
                    let vertex = mesh.vertices.get(index as usize).copied().unwrap_or_default();
                    (
                        to_pixels(vertex.pos),
                        Vec2::new(vertex.uv.x, vertex.uv.y),
                        Vec4::from(vertex.color.to_array().map(f32::from)),
                    )
                });
                canvas.draw_egui_triangle(
                    corners,
                    &texture,
                    [to_pixels(job.clip_rect.min), to_pixels(job.clip_rect.max)],
                );
            }
        }
    }
}
