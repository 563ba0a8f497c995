//! Paints `bevy_ui`'s nodes, which Bevy has laid out already. It mirrors the `extract_*` systems of `bevy_ui_render`.

use bevy::{
    camera::RenderTarget,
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
        sprite::quads::flip_signs,
        text::{GlyphImage, TextExtractor, TextQuad},
        texture::images::TextureExtractor,
    },
    raster::{
        Canvas,
        paint::{RoundedRect, UiRect},
    },
};

/// The border widths of a shape that has no border.
const NO_BORDERS: Vec4 = Vec4::ZERO;
/// The corner radii of a shape whose corners are not rounded.
const SQUARE_CORNERS: Vec4 = Vec4::ZERO;

/// A node, and every component of it that is painted.
#[derive(QueryData)]
struct UiNodeData {
    entity: Entity,
    node: &'static ComputedNode,
    transform: &'static UiGlobalTransform,
    visibility: &'static InheritedVisibility,
    camera: &'static ComputedUiTargetCamera,
    target: &'static ComputedUiRenderTargetInfo,
    clip: Option<&'static CalculatedClip>,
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

impl UiNodeDataItem<'_, '_> {
    /// The node's border box, with its transform and its clip rectangle.
    fn rect(&self, canvas_size: UVec2) -> UiRect {
        UiRect {
            shape: RoundedRect { size: self.node.size, radii: corner_radii(self.node.border_radius) },
            screen_from_local: self.transform.affine(),
            clip: self.clip.map_or([Vec2::ZERO, canvas_size.as_vec2()], |clip| [clip.clip.min, clip.clip.max]),
        }
    }

    /// The widths of the left, top, right and bottom borders.
    fn border_widths(&self) -> Vec4 {
        Vec4::from((self.node.border.min_inset, self.node.border.max_inset))
    }
}

/// Paints `bevy_ui`. Its resources are `None` in a game without the plugins that add them.
#[derive(SystemParam)]
pub struct UiPainter<'w, 's> {
    stack: Option<Res<'w, UiStack>>,
    atlases: Option<Res<'w, Assets<TextureAtlasLayout>>>,
    nodes: Query<'w, 's, UiNodeData>,
    text: TextExtractor<'w, 's>,
    focus: Option<Res<'w, InputFocus>>,
    render_targets: Query<'w, 's, &'static RenderTarget>,
}

impl UiPainter<'_, '_> {
    /// Paints a camera's visible nodes, from back to front.
    pub fn paint(&self, camera: Entity, canvas: &mut Canvas, instances: &mut InstanceExtractor) {
        let Some(stack) = &self.stack else { return };
        for &entity in &stack.uinodes {
            if let Ok(item) = self.nodes.get(entity)
                && item.visibility.get()
                && !item.node.is_empty()
                && item.camera.get() == Some(camera)
            {
                instances.unsupported.check_entity(entity);
                self.paint_node(&item, canvas, instances);
            }
        }
    }

    /// Paints the parts of one node in Bevy's order.
    fn paint_node(&self, item: &UiNodeDataItem, canvas: &mut Canvas, instances: &mut InstanceExtractor) {
        let rect = item.rect(canvas.size);
        for shadow in item.shadows.iter().flat_map(|shadows| &shadows.0) {
            paint_box_shadow(shadow, item, &rect, canvas);
        }
        paint_background(item, &rect, canvas);
        paint_border_and_outline(item, &rect, canvas);
        paint_gradients(item, &rect, canvas);

        if let Some(image) = item.image {
            self.paint_image(image, item.node, &rect, canvas, &mut instances.images);
        }
        if let Some(image) = self.viewport_image(item)
            && let Some(texture) = instances.images.texture(image)
        {
            let all_texels = [Vec2::ZERO, texture.size().as_vec2()];
            canvas.draw_image(&rect, item.border_widths(), &texture, all_texels, Vec4::ONE);
        }
        #[cfg(feature = "shaders")]
        instances.with_custom_materials(|reader, assets| {
            reader.draw_ui_node(item.entity, &rect, item.border_widths(), canvas, assets)
        });

        if let Some((layout, block)) = item.text {
            let mut painter = TextPainter::new(item, rect, canvas, &mut instances.images);
            self.paint_text(item, layout, block, &mut painter);
        }
    }

    /// The image that the camera of a `ViewportNode` draws to.
    fn viewport_image(&self, item: &UiNodeDataItem) -> Option<AssetId<Image>> {
        let target = self.render_targets.get(item.viewport?.camera?).ok()?;
        Some(target.as_image()?.id())
    }

    /// Paints an `ImageNode`. It is left out until its image has loaded.
    fn paint_image(
        &self,
        image: &ImageNode,
        node: &ComputedNode,
        rect: &UiRect,
        canvas: &mut Canvas,
        images: &mut TextureExtractor,
    ) {
        let Some(texture) = images.texture(image.image.id()) else { return };
        let source = self.source_texels(image, texture.size());
        let area = match image.visual_box {
            VisualBox::ContentBox => node.content_box(),
            VisualBox::PaddingBox => node.padding_box(),
            VisualBox::BorderBox => node.border_box(),
        };
        if area.is_empty() || source.is_empty() {
            return;
        }

        let ImageSlices { slices, scale } = slice_image(&image.image_mode, source, area.size(), node);
        let flip = flip_signs(image.flip_x, image.flip_y);
        // Only an image in one piece gets the node's rounded corners.
        let radii = if slices.len() == 1 { rect.shape.radii } else { SQUARE_CORNERS };
        for slice in slices {
            // A slice's offset has `y` up, and the node's space has it down.
            let center = area.center() + slice.offset * Vec2::new(scale, -scale) * flip;
            let slice_rect = sub_rect(rect, center, slice.draw_size * scale, radii);

            // A flip swaps the two edges of the texels on its axis.
            let texel_center = slice.texture_rect.center();
            let texel_half_size = slice.texture_rect.half_size() * flip;
            let texels = [texel_center - texel_half_size, texel_center + texel_half_size];
            canvas.draw_image(&slice_rect, NO_BORDERS, &texture, texels, linear_rgba(image.color));
        }
    }

    /// The part of its image that a node shows. Its own rectangle counts from the corner of its cell in an atlas.
    fn source_texels(&self, image: &ImageNode, image_size: UVec2) -> Rect {
        let atlas = image.texture_atlas.as_ref().zip(self.atlases.as_ref());
        let atlas_cell = atlas.and_then(|(atlas, layouts)| atlas.texture_rect(layouts));
        let cell = atlas_cell.map_or(Rect::from_corners(Vec2::ZERO, image_size.as_vec2()), |cell| cell.as_rect());
        image.rect.map_or(cell, |rect| Rect::from_corners(rect.min + cell.min, rect.max + cell.min))
    }

    /// Paints a text's selection, backgrounds, shadow, glyphs, and the marks of its editing, in that order.
    fn paint_text(
        &self,
        item: &UiNodeDataItem,
        layout: &TextLayoutInfo,
        block: &ComputedTextBlock,
        painter: &mut TextPainter,
    ) {
        if let Some(style) = item.cursor {
            let has_focus = self.focus.as_ref().is_some_and(|focus| focus.get() == Some(item.entity));
            let color = if has_focus { style.selection_color } else { style.unfocused_selection_color };
            for &selection in &layout.selection_rects {
                painter.paint(TextQuad::plain(selection, color));
            }
        }
        for quad in self.text.background_quads(layout, block) {
            painter.paint(quad);
        }
        if let Some(shadow) = item.text_shadow {
            // The shadow's offset is in logical pixels.
            let offset = shadow.offset / item.node.inverse_scale_factor;
            for quad in self.text.foreground_quads(layout, block) {
                painter.paint_with_offset(TextQuad { color: shadow.color, ..quad }, offset);
            }
        }

        let selected_color = item.cursor.and_then(|style| style.selected_text_color);
        let mut last_color = Color::WHITE;
        for quad in self.text.foreground_quads(layout, block) {
            last_color = quad.color;
            // A quad takes the colour of selected text only if all of it is inside one of the selection's rectangles.
            let covers_quad = |selection: &Rect| selection.contains(quad.rect.min) && selection.contains(quad.rect.max);
            let color = selected_color.filter(|_| layout.selection_rects.iter().any(covers_quad)).unwrap_or(quad.color);
            painter.paint(TextQuad { color, ..quad });
        }

        // What an input method is still composing is underlined in the text's colour.
        for &underline in &layout.preedit_underline_rects {
            painter.paint(TextQuad::plain(underline, last_color));
        }
        if let Some(style) = item.cursor
            && let Some((is_visible, cursor)) = layout.cursor
            && is_visible
        {
            painter.paint(TextQuad::plain(cursor, style.color));
        }
    }
}

/// Paints the quads of one node's text.
struct TextPainter<'a, 'canvas, 'w, 's> {
    node_rect: UiRect,
    /// The top left of the text, measured from the node's centre.
    origin: Vec2,
    canvas: &'a mut Canvas<'canvas>,
    images: &'a mut TextureExtractor<'w, 's>,
}

impl<'a, 'canvas, 'w, 's> TextPainter<'a, 'canvas, 'w, 's> {
    fn new(
        item: &UiNodeDataItem,
        mut node_rect: UiRect,
        canvas: &'a mut Canvas<'canvas>,
        images: &'a mut TextureExtractor<'w, 's>,
    ) -> Self {
        let content_box = item.node.content_box();
        let mut origin = content_box.min;
        if let Some(scroll) = item.scroll {
            // Text that scrolls is also clipped to the node's content box.
            let center = node_rect.screen_from_local.translation;
            let [clip_min, clip_max] = node_rect.clip;
            node_rect.clip = [clip_min.max(center + content_box.min), clip_max.min(center + content_box.max)];
            origin -= scroll.0;
        }
        Self { node_rect, origin, canvas, images }
    }

    fn paint(&mut self, quad: TextQuad) {
        self.paint_with_offset(quad, Vec2::ZERO);
    }

    fn paint_with_offset(&mut self, quad: TextQuad, offset: Vec2) {
        let center = self.origin + offset + quad.rect.center();
        let rect = sub_rect(&self.node_rect, center, quad.rect.size(), SQUARE_CORNERS);
        let color = linear_rgba(quad.color);
        match quad.glyph {
            Some(GlyphImage { atlas, texels }) => {
                if let Some(texture) = self.images.texture(atlas) {
                    self.canvas.draw_image(&rect, NO_BORDERS, &texture, [texels.min, texels.max], color);
                }
            }
            None => self.canvas.fill_rect(&rect, NO_BORDERS, |_| color),
        }
    }
}

/// The pieces that an image is painted in. Their offsets are from the middle of the image's area, with `y` up.
struct ImageSlices {
    slices: Vec<TextureSlice>,
    /// The physical pixels in a unit of the slices' offsets and sizes.
    scale: f32,
}

fn slice_image(mode: &NodeImageMode, source: Rect, area_size: Vec2, node: &ComputedNode) -> ImageSlices {
    let whole_image = |draw_size| TextureSlice { texture_rect: source, draw_size, offset: Vec2::ZERO };
    // Borders and tiles have a texel for each logical pixel.
    let logical_size = area_size * node.inverse_scale_factor;
    let scale_factor = node.inverse_scale_factor.recip();

    match mode {
        NodeImageMode::Auto => {
            // The image keeps its shape, at the largest size that fits the area.
            let fitted_size = source.size() * (area_size / source.size()).min_element();
            ImageSlices { slices: vec![whole_image(fitted_size)], scale: 1.0 }
        }
        NodeImageMode::Stretch => ImageSlices { slices: vec![whole_image(area_size)], scale: 1.0 },
        NodeImageMode::Sliced(slicer) => {
            ImageSlices { slices: slicer.compute_slices(source, Some(logical_size)), scale: scale_factor }
        }
        NodeImageMode::Tiled { tile_x, tile_y, stretch_value } => {
            let slices = whole_image(logical_size).tiled(*stretch_value, (*tile_x, *tile_y));
            ImageSlices { slices, scale: scale_factor }
        }
    }
}

fn paint_box_shadow(shadow: &ShadowStyle, item: &UiNodeDataItem, rect: &UiRect, canvas: &mut Canvas) {
    let size = item.node.size;
    let target_size = item.target.physical_size().as_vec2();
    let to_pixels = |value: Val, base| value.resolve(item.target.scale_factor(), base, target_size).unwrap_or(0.0);

    // As in Bevy, the spread is measured along the width, and scales the whole shape.
    let scale = 1.0 + to_pixels(shadow.spread_radius, size.x) / size.x;
    if scale > 0.0 {
        let offset = vec2(to_pixels(shadow.x_offset, size.x), to_pixels(shadow.y_offset, size.y));
        let shadow_rect = sub_rect(rect, offset, size * scale, rect.shape.radii * scale);
        canvas.draw_box_shadow(&shadow_rect, to_pixels(shadow.blur_radius, size.x), linear_rgba(shadow.color));
    }
}

/// Fills the inside of the border, and what the rounded corners cut off the node.
fn paint_background(item: &UiNodeDataItem, rect: &UiRect, canvas: &mut Canvas) {
    let unless_clear = |color: Color| Some(linear_rgba(color)).filter(|color| color.w > 0.0);
    if let Some(color) = item.background.and_then(|background| unless_clear(background.0)) {
        canvas.fill_rect(rect, item.border_widths(), |_| color);
    }
    if let Some(color) = item.outer_color.and_then(|outer| unless_clear(outer.0)) {
        canvas.fill_corners(rect, color);
    }
}

fn paint_border_and_outline(item: &UiNodeDataItem, rect: &UiRect, canvas: &mut Canvas) {
    let widths = item.border_widths();
    if let Some(border) = item.border
        && widths != NO_BORDERS
    {
        let colors = [border.left, border.top, border.right, border.bottom].map(linear_rgba);
        canvas.draw_border(rect, widths, |_, side| colors[side]);
    }

    // An outline is the border of a larger rectangle.
    let node = item.node;
    if let Some(outline) = item.outline
        && node.outline_width > 0.0
    {
        let outer_rect = sub_rect(rect, Vec2::ZERO, node.outlined_node_size(), corner_radii(node.outline_radius()));
        let color = linear_rgba(outline.color);
        canvas.draw_border(&outer_rect, Vec4::splat(node.outline_width), |_, _| color);
    }
}

/// Paints the gradients of the background, and then those of the border.
fn paint_gradients(item: &UiNodeDataItem, rect: &UiRect, canvas: &mut Canvas) {
    let to_lut = |gradient| GradientLut::new(gradient, item.node.size, item.target);
    for lut in item.gradients.iter().flat_map(|gradients| &gradients.0).filter_map(to_lut) {
        canvas.fill_rect(rect, item.border_widths(), |point| lut.color_at(point));
    }
    for lut in item.border_gradients.iter().flat_map(|gradients| &gradients.0).filter_map(to_lut) {
        canvas.draw_border(rect, item.border_widths(), |point, _| lut.color_at(point));
    }
}

/// A rectangle that is placed within another's space, and has its clip rectangle.
fn sub_rect(parent: &UiRect, center: Vec2, size: Vec2, radii: Vec4) -> UiRect {
    UiRect {
        shape: RoundedRect { size, radii },
        screen_from_local: parent.screen_from_local * Affine2::from_translation(center),
        clip: parent.clip,
    }
}

fn corner_radii(radius: ResolvedBorderRadius) -> Vec4 {
    Vec4::new(radius.top_left, radius.top_right, radius.bottom_right, radius.bottom_left)
}

fn linear_rgba(color: Color) -> Vec4 {
    color.to_linear().to_vec4()
}
