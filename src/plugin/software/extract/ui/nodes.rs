//! Paints `bevy_ui`'s nodes, which Bevy has laid out already.

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    input_focus::InputFocus,
    math::Affine2,
    prelude::*,
    sprite::TextureSlice,
    text::{ComputedTextBlock, TextCursorStyle, TextLayoutInfo},
    ui::{
        CalculatedClip, ComputedUiRenderTargetInfo, ComputedUiTargetCamera, OuterColor, UiGlobalTransform, UiStack,
        VisualBox,
        widget::{TextScroll, ViewportNode},
    },
};

use super::gradients::GradientLut;
use crate::{
    plugin::software::extract::{
        instance::instances::InstanceExtractor,
        text::{TextExtractor, TextQuad},
        texture::images::TextureExtractor,
    },
    raster::{
        Canvas,
        paint::{RoundedRect, UiRect},
    },
};

#[derive(QueryData)]
struct UiNodeData {
    node: &'static ComputedNode,
    transform: &'static UiGlobalTransform,
    visibility: &'static InheritedVisibility,
    camera: &'static ComputedUiTargetCamera,
    clip: Option<&'static CalculatedClip>,
    entity: Entity,
    target: &'static ComputedUiRenderTargetInfo,
    shadows: Option<&'static BoxShadow>,
    background: Option<&'static BackgroundColor>,
    outer_color: Option<&'static OuterColor>,
    gradients: Option<&'static BackgroundGradient>,
    border_gradients: Option<&'static BorderGradient>,
    border: Option<&'static BorderColor>,
    outline: Option<&'static Outline>,
    image: Option<&'static ImageNode>,
    viewport: Option<&'static ViewportNode>,
    text: Option<(&'static TextLayoutInfo, &'static ComputedTextBlock)>,
    text_shadow: Option<&'static TextShadow>,
    scroll: Option<&'static TextScroll>,
    cursor: Option<&'static TextCursorStyle>,
}

#[derive(SystemParam)]
pub struct UiPainter<'w, 's> {
    stack: Option<Res<'w, UiStack>>,
    atlases: Option<Res<'w, Assets<TextureAtlasLayout>>>,
    nodes: Query<'w, 's, UiNodeData>,
    text: TextExtractor<'w, 's>,
    focus: Option<Res<'w, InputFocus>>,
    render_targets: Query<'w, 's, &'static bevy::camera::RenderTarget>,
}

fn linear_rgba(color: Color) -> Vec4 {
    color.to_linear().to_vec4()
}

fn corner_radii(radius: ResolvedBorderRadius) -> Vec4 {
    Vec4::new(radius.top_left, radius.top_right, radius.bottom_right, radius.bottom_left)
}

/// A rectangle inside a panel.
fn sub_panel(panel: &UiRect, centre: Vec2, size: Vec2, radii: Vec4) -> UiRect {
    UiRect {
        shape: RoundedRect { size, radii },
        screen_from_local: panel.screen_from_local * Affine2::from_translation(centre),
        clip: panel.clip,
    }
}

impl UiPainter<'_, '_> {
    pub fn paint(&self, camera: Entity, canvas: &mut Canvas, objects: &mut InstanceExtractor) {
        for &entity in self.stack.iter().flat_map(|stack| &stack.uinodes) {
            if let Ok(item) = self.nodes.get(entity)
                && item.visibility.get()
                && !item.node.is_empty()
                && item.camera.get() == Some(camera)
            {
                objects.unsupported.check_entity(entity);
                self.paint_node(&item, canvas, objects);
            }
        }
    }

    fn paint_node(&self, item: &UiNodeDataItem, canvas: &mut Canvas, objects: &mut InstanceExtractor) {
        let (node, images) = (item.node, &mut objects.images);
        let panel = UiRect {
            shape: RoundedRect { size: node.size, radii: corner_radii(node.border_radius) },
            screen_from_local: item.transform.affine(),
            clip: item.clip.map_or([Vec2::ZERO, canvas.size.as_vec2()], |clip| [clip.clip.min, clip.clip.max]),
        };
        let borders = Vec4::from((node.border.min_inset, node.border.max_inset));
        item.shadows
            .iter()
            .flat_map(|shadows| &shadows.0)
            .for_each(|shadow| paint_box_shadow(shadow, item, &panel, canvas));
        if let Some(color) = item.background.map(|background| linear_rgba(background.0)).filter(|color| color.w > 0.0) {
            canvas.fill_rect(&panel, borders, |_| color);
        }
        if let Some(color) = item.outer_color.map(|outer| linear_rgba(outer.0)).filter(|color| color.w > 0.0) {
            canvas.fill_corners(&panel, color);
        }
        if let Some(border) = item.border.filter(|_| borders != Vec4::ZERO) {
            let colors = [border.left, border.top, border.right, border.bottom].map(linear_rgba);
            canvas.draw_border(&panel, borders, |_, side| colors[side]);
        }
        if let Some(outline) = item.outline.filter(|_| node.outline_width > 0.0) {
            let around = sub_panel(&panel, Vec2::ZERO, node.outlined_node_size(), corner_radii(node.outline_radius()));
            canvas.draw_border(&around, Vec4::splat(node.outline_width), |_, _| linear_rgba(outline.color));
        }
        let ramp = |gradient| GradientLut::new(gradient, node.size, item.target);
        for ramp in item.gradients.iter().flat_map(|gradients| &gradients.0).filter_map(ramp) {
            canvas.fill_rect(&panel, borders, |point| ramp.color_at(point));
        }
        for ramp in item.border_gradients.iter().flat_map(|gradients| &gradients.0).filter_map(ramp) {
            canvas.draw_border(&panel, borders, |point, _| ramp.color_at(point));
        }
        if let Some(image) = item.image {
            self.paint_image(image, node, &panel, canvas, images);
        }
        let shown = item.viewport.and_then(|viewport| self.render_targets.get(viewport.camera?).ok()?.as_image());
        if let Some(texture) = shown.and_then(|image| images.texture(image.id())) {
            canvas.draw_image(&panel, borders, &texture, [Vec2::ZERO, texture.size().as_vec2()], Vec4::ONE);
        }
        #[cfg(feature = "shaders")]
        objects
            .with_custom_materials(|customs, tools| customs.draw_ui_node(item.entity, &panel, borders, canvas, tools));
        if let Some((layout, block)) = item.text {
            self.paint_text(item, layout, block, panel, canvas, &mut objects.images);
        }
    }

    fn paint_text(
        &self,
        item: &UiNodeDataItem,
        layout: &TextLayoutInfo,
        block: &ComputedTextBlock,
        mut panel: UiRect,
        canvas: &mut Canvas,
        images: &mut TextureExtractor,
    ) {
        let content = item.node.content_box();
        if item.scroll.is_some() {
            let centre = panel.screen_from_local.translation;
            panel.clip = [panel.clip[0].max(centre + content.min), panel.clip[1].min(centre + content.max)];
        }
        let corner = content.min - item.scroll.map_or(Vec2::ZERO, |scroll| scroll.0);
        let mut paint = |TextQuad { rect: place, glyph, color }, offset: Vec2| {
            let part = sub_panel(&panel, corner + offset + place.center(), place.size(), Vec4::ZERO);
            match glyph {
                Some((atlas, texels)) => {
                    _ = images.texture(atlas).map(|atlas| {
                        canvas.draw_image(&part, Vec4::ZERO, &atlas, [texels.min, texels.max], linear_rgba(color))
                    })
                }
                None => canvas.fill_rect(&part, Vec4::ZERO, |_| linear_rgba(color)),
            }
        };
        let plain = |&place: &Rect, color| TextQuad { rect: place, glyph: None, color };
        if let Some(style) = item.cursor {
            let has_focus = self.focus.as_ref().is_some_and(|focus| focus.get() == Some(item.entity));
            let color = if has_focus { style.selection_color } else { style.unfocused_selection_color };
            layout.selection_rects.iter().for_each(|place| paint(plain(place, color), Vec2::ZERO));
        }
        self.text.background_quads(layout, block).for_each(|mark| paint(mark, Vec2::ZERO));
        if let Some(shadow) = item.text_shadow {
            let offset = shadow.offset / item.node.inverse_scale_factor;
            self.text
                .foreground_quads(layout, block)
                .for_each(|mark| paint(TextQuad { color: shadow.color, ..mark }, offset));
        }
        let mut last_color = Color::WHITE;
        for mark in self.text.foreground_quads(layout, block) {
            let is_selected = layout
                .selection_rects
                .iter()
                .any(|selection| selection.contains(mark.rect.min) && selection.contains(mark.rect.max));
            last_color = mark.color;
            let color =
                item.cursor.and_then(|style| style.selected_text_color).filter(|_| is_selected).unwrap_or(mark.color);
            paint(TextQuad { color, ..mark }, Vec2::ZERO);
        }
        layout.preedit_underline_rects.iter().for_each(|place| paint(plain(place, last_color), Vec2::ZERO));
        if let (Some(style), Some((true, place))) = (item.cursor, layout.cursor) {
            paint(plain(&place, style.color), Vec2::ZERO);
        }
    }

    fn paint_image(
        &self,
        image: &ImageNode,
        node: &ComputedNode,
        panel: &UiRect,
        canvas: &mut Canvas,
        images: &mut TextureExtractor,
    ) {
        let Some(texture) = images.texture(image.image.id()) else { return };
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
            let place = sub_panel(
                panel,
                area.center() + slice.offset * Vec2::new(scale, -scale) * flip,
                slice.draw_size * scale,
                radii,
            );
            let (centre, half) = (slice.texture_rect.center(), slice.texture_rect.half_size() * flip);
            canvas.draw_image(&place, Vec4::ZERO, &texture, [centre - half, centre + half], linear_rgba(image.color));
        }
    }
}

fn paint_box_shadow(shadow: &ShadowStyle, item: &UiNodeDataItem, panel: &UiRect, canvas: &mut Canvas) {
    let (size, screen) = (item.node.size, item.target.physical_size().as_vec2());
    let pixels = |value: Val, whole| value.resolve(item.target.scale_factor(), whole, screen).unwrap_or(0.0);
    let (growth, offset) = (
        1.0 + pixels(shadow.spread_radius, size.x) / size.x,
        vec2(pixels(shadow.x_offset, size.x), pixels(shadow.y_offset, size.y)),
    );
    if growth > 0.0 {
        canvas.draw_box_shadow(
            &sub_panel(panel, offset, size * growth, panel.shape.radii * growth),
            pixels(shadow.blur_radius, size.x),
            linear_rgba(shadow.color),
        );
    }
}
