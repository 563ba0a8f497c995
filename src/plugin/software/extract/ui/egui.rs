//! Paints the meshes that bevy_egui has tessellated.

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_egui::{
    EguiContext, EguiManagedTextures, EguiRenderOutput, EguiUserTextures,
    egui::{Pos2, TextureId, epaint::Primitive},
};

use crate::{plugin::software::extract::instance::instances::InstanceExtractor, raster::Canvas};

/// Paints egui. Its resources are `None` in a game without `EguiPlugin`.
#[derive(SystemParam)]
pub struct EguiPainter<'w, 's> {
    /// A context is only read, but bevy_egui lends it only through a mutable reference.
    contexts: Query<'w, 's, (&'static mut EguiContext, &'static EguiRenderOutput)>,
    managed_textures: Option<Res<'w, EguiManagedTextures>>,
    user_textures: Option<Res<'w, EguiUserTextures>>,
}

impl EguiPainter<'_, '_> {
    /// Paints a camera's egui context, if it has one.
    pub fn paint(&mut self, camera: Entity, canvas: &mut Canvas, instances: &mut InstanceExtractor) {
        let Ok((mut context, _)) = self.contexts.get_mut(camera) else { return };
        let context = context.bypass_change_detection().get_mut();

        // egui's points count from the corner of the target, not of the viewport.
        let pixels_per_point = context.pixels_per_point();
        let origin = context.viewport_rect().min;
        let to_pixels = |point: Pos2| Vec2::new(point.x - origin.x, point.y - origin.y) * pixels_per_point;

        // The query is read again without `mut`, so that `find_image` can borrow `self` in the loop.
        let Ok((_, output)) = self.contexts.get(camera) else { return };
        for job in &output.paint_jobs {
            let Primitive::Mesh(mesh) = &job.primitive else {
                instances.unsupported.warn("egui's paint callbacks", "they are left out");
                continue;
            };
            let image = self.find_image(camera, mesh.texture_id, &instances.images.assets);
            let Some(texture) = image.and_then(|image| instances.images.texture(image)) else { continue };

            let clip = [to_pixels(job.clip_rect.min), to_pixels(job.clip_rect.max)];
            for triangle in mesh.indices.as_chunks::<3>().0 {
                let corners = triangle.map(|index| {
                    let vertex = mesh.vertices.get(index as usize).copied().unwrap_or_default();
                    let uv = Vec2::new(vertex.uv.x, vertex.uv.y);
                    // The canvas takes egui's colour as it is: premultiplied sRGB, from 0 to 255.
                    let color = Vec4::from(vertex.color.to_array().map(f32::from));
                    (to_pixels(vertex.pos), uv, color)
                });
                canvas.draw_egui_triangle(corners, &texture, clip);
            }
        }
    }

    /// The image behind one of egui's texture ids.
    fn find_image(&self, camera: Entity, texture: TextureId, images: &Assets<Image>) -> Option<AssetId<Image>> {
        if let TextureId::Managed(id) = texture {
            return Some(self.managed_textures.as_ref()?.get(&(camera, id))?.handle.id());
        }

        // bevy_egui maps a game's images to ids, and not the other way round.
        let user_textures = self.user_textures.as_ref()?;
        images.ids().find(|&image| user_textures.image_id(image) == Some(texture))
    }
}
