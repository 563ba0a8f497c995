//! Paints `bevy_ui`'s nodes, which Bevy has laid out already.

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    math::Affine2,
    prelude::*,
    sprite::TextureSlice,
    text::{ComputedTextBlock, TextLayoutInfo},
    ui::{CalculatedClip, ComputedUiTargetCamera, UiGlobalTransform, UiStack, VisualBox, widget::ViewportNode},
};

use super::{images::Images, scene::Objects};
use crate::raster::{
    Canvas,
    paint::{Panel, RoundedRect},
};

#[derive(QueryData)]
struct UiNode {
    node: &'static ComputedNode,
    transform: &'static UiGlobalTransform,
    visibility: &'static InheritedVisibility,
    camera: &'static ComputedUiTargetCamera,
    clip: Option<&'static CalculatedClip>,
    background: Option<&'static BackgroundColor>,
    border: Option<&'static BorderColor>,
    outline: Option<&'static Outline>,
    image: Option<&'static ImageNode>,
    viewport: Option<&'static ViewportNode>,
    text: Option<(&'static TextLayoutInfo, &'static ComputedTextBlock)>,
    text_shadow: Option<&'static TextShadow>,
}

#[derive(SystemParam)]
pub struct Ui<'w, 's> {
    stack: Option<Res<'w, UiStack>>,
    atlases: Option<Res<'w, Assets<TextureAtlasLayout>>>,
    nodes: Query<'w, 's, UiNode>,
    text_colors: Query<'w, 's, &'static TextColor>,
    targets: Query<'w, 's, &'static bevy::camera::RenderTarget>,
}

fn linear(color: Color) -> Vec4 {
    color.to_linear().to_vec4()
}

fn radii(radius: ResolvedBorderRadius) -> Vec4 {
    Vec4::new(radius.top_left, radius.top_right, radius.bottom_right, radius.bottom_left)
}

/// A rectangle inside a panel.
fn part_of(panel: &Panel, centre: Vec2, size: Vec2, radii: Vec4) -> Panel {
    Panel {
        shape: RoundedRect { size, radii },
        screen_from_panel: panel.screen_from_panel * Affine2::from_translation(centre),
        clip: panel.clip,
    }
}

impl Ui<'_, '_> {
    pub fn paint(&self, camera: Entity, canvas: &mut Canvas, objects: &mut Objects) {
        for &entity in self.stack.iter().flat_map(|stack| &stack.uinodes) {
            if let Ok(item) = self.nodes.get(entity)
                && item.visibility.get()
                && !item.node.is_empty()
                && item.camera.get() == Some(camera)
            {
                objects.unsupported.check(entity);
                self.paint_node(&item, canvas, &mut objects.images);
            }
        }
    }

    fn paint_node(&self, item: &UiNodeItem, canvas: &mut Canvas, images: &mut Images) {
        let node = item.node;
        let panel = Panel {
            shape: RoundedRect { size: node.size, radii: radii(node.border_radius) },
            screen_from_panel: item.transform.affine(),
            clip: item.clip.map_or([Vec2::ZERO, canvas.size.as_vec2()], |clip| [clip.clip.min, clip.clip.max]),
        };
        let borders = Vec4::from((node.border.min_inset, node.border.max_inset));
        if let Some(color) = item.background.map(|background| linear(background.0)).filter(|color| color.w > 0.0) {
            canvas.fill_panel(&panel, borders, |_| color);
        }
        if let Some(border) = item.border.filter(|_| borders != Vec4::ZERO) {
            canvas.border_panel(&panel, borders, [border.left, border.top, border.right, border.bottom].map(linear));
        }
        if let Some(outline) = item.outline.filter(|_| node.outline_width > 0.0) {
            let around = part_of(&panel, Vec2::ZERO, node.outlined_node_size(), radii(node.outline_radius()));
            canvas.border_panel(&around, Vec4::splat(node.outline_width), [linear(outline.color); 4]);
        }
        if let Some(image) = item.image {
            self.paint_image(image, node, &panel, canvas, images);
        }
        let shown = item.viewport.and_then(|viewport| self.targets.get(viewport.camera?).ok()?.as_image());
        if let Some(texture) = shown.and_then(|image| images.texture(image.id(), false)) {
            canvas.image_panel(&panel, &texture, [Vec2::ZERO, texture.size().as_vec2()], Vec4::ONE);
        }
        if let Some((layout, block)) = item.text {
            let shadow = item.text_shadow.map(|shadow| (shadow.offset / node.inverse_scale_factor, Some(shadow.color)));
            for (offset, color) in shadow.into_iter().chain([(Vec2::ZERO, None)]) {
                for glyph in &layout.glyphs {
                    let section = block
                        .entities()
                        .get(glyph.section_index)
                        .and_then(|section| self.text_colors.get(section.entity).ok());
                    let own = section.filter(|_| glyph.atlas_info.is_alpha_mask).map(|color| color.0);
                    let rect = glyph.atlas_info.rect;
                    if let Some(atlas) = images.texture(glyph.atlas_info.texture, false) {
                        let place =
                            part_of(&panel, node.content_box().min + offset + glyph.position, rect.size(), Vec4::ZERO);
                        canvas.image_panel(
                            &place,
                            &atlas,
                            [rect.min, rect.max],
                            linear(color.or(own).unwrap_or(Color::WHITE)),
                        );
                    }
                }
            }
        }
    }

    fn paint_image(
        &self,
        image: &ImageNode,
        node: &ComputedNode,
        panel: &Panel,
        canvas: &mut Canvas,
        images: &mut Images,
    ) {
        let Some(texture) = images.texture(image.image.id(), false) else { return };
        let area = match image.visual_box {
            VisualBox::ContentBox => node.content_box(),
            VisualBox::PaddingBox => node.padding_box(),
            VisualBox::BorderBox => node.border_box(),
        };
        let cell = image
            .texture_atlas
            .as_ref()
            .zip(self.atlases.as_ref())
            .and_then(|(atlas, layouts)| atlas.texture_rect(layouts));
        let whole = cell.map_or(Rect::from_corners(Vec2::ZERO, texture.size().as_vec2()), |cell| cell.as_rect());
        let source = image.rect.map_or(whole, |rect| Rect::from_corners(rect.min + whole.min, rect.max + whole.min));
        if area.is_empty() || source.is_empty() {
            return;
        }

        let one = |draw_size| TextureSlice { texture_rect: source, draw_size, offset: Vec2::ZERO };
        // Slices are in logical pixels, with y up.
        let (logical, to_physical) = (area.size() * node.inverse_scale_factor, node.inverse_scale_factor.recip());
        let (slices, scale) = match &image.image_mode {
            NodeImageMode::Auto => (vec![one(source.size() * (area.size() / source.size()).min_element())], 1.0),
            NodeImageMode::Stretch => (vec![one(area.size())], 1.0),
            NodeImageMode::Sliced(slicer) => (slicer.compute_slices(source, Some(logical)), to_physical),
            NodeImageMode::Tiled { tile_x, tile_y, stretch_value } => {
                (one(logical).tiled(*stretch_value, (*tile_x, *tile_y)), to_physical)
            }
        };
        let flip = Vec2::select(BVec2::new(image.flip_x, image.flip_y), Vec2::NEG_ONE, Vec2::ONE);
        let radii = if slices.len() == 1 { panel.shape.radii } else { Vec4::ZERO };
        for slice in slices {
            let place = part_of(
                panel,
                area.center() + slice.offset * Vec2::new(scale, -scale) * flip,
                slice.draw_size * scale,
                radii,
            );
            let (centre, half) = (slice.texture_rect.center(), slice.texture_rect.half_size() * flip);
            canvas.image_panel(&place, &texture, [centre - half, centre + half], linear(image.color));
        }
    }
}
