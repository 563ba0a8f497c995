//! Turns a block of text, which Bevy has laid out, into quads for a user interface or a 2D camera.

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
    text::{ComputedTextBlock, PositionedGlyph, RunGeometry, TextLayoutInfo},
};

/// The style of one section of a block: the text entity itself, or one of its spans.
#[derive(QueryData)]
struct TextSectionData {
    color: &'static TextColor,
    background: Option<&'static TextBackgroundColor>,
    has_strikethrough: Has<Strikethrough>,
    has_underline: Has<Underline>,
    strikethrough_color: Option<&'static StrikethroughColor>,
    underline_color: Option<&'static UnderlineColor>,
}

/// A glyph, or a rectangle of one colour.
pub struct TextQuad {
    /// In physical pixels from the block's top left.
    pub rect: Rect,
    /// `None` for a plain rectangle.
    pub glyph: Option<GlyphImage>,
    pub color: Color,
}

impl TextQuad {
    /// A rectangle of one colour.
    pub fn plain(rect: Rect, color: Color) -> Self {
        Self { rect, glyph: None, color }
    }
}

/// Where a glyph is in its font's atlas.
#[derive(Clone, Copy)]
pub struct GlyphImage {
    pub atlas: AssetId<Image>,
    pub texels: Rect,
}

/// Reads the styles of text.
#[derive(SystemParam)]
pub struct TextExtractor<'w, 's> {
    sections: Query<'w, 's, TextSectionData>,
}

impl TextExtractor<'_, '_> {
    /// A rectangle behind each run of text that has a background colour.
    pub fn background_quads(
        &self,
        layout: &TextLayoutInfo,
        block: &ComputedTextBlock,
    ) -> impl Iterator<Item = TextQuad> {
        layout.run_geometry.iter().filter_map(|run| {
            let background = self.section(block, run.section_index)?.background?;
            Some(TextQuad::plain(run.bounds, background.0))
        })
    }

    /// The glyphs, and then the underlines and strikethroughs. A text's shadow is the same quads in one colour.
    pub fn foreground_quads(
        &self,
        layout: &TextLayoutInfo,
        block: &ComputedTextBlock,
    ) -> impl Iterator<Item = TextQuad> {
        let glyphs = layout.glyphs.iter().map(|glyph| self.glyph_quad(glyph, block));
        let decorations = layout.run_geometry.iter().flat_map(|run| self.decoration_quads(run, block));
        glyphs.chain(decorations.flatten())
    }

    fn section(&self, block: &ComputedTextBlock, index: usize) -> Option<TextSectionDataItem<'_, '_>> {
        self.sections.get(block.entities().get(index)?.entity).ok()
    }

    fn glyph_quad(&self, glyph: &PositionedGlyph, block: &ComputedTextBlock) -> TextQuad {
        // A glyph with colours of its own, such as an emoji, is not tinted.
        let atlas = &glyph.atlas_info;
        let color = match self.section(block, glyph.section_index) {
            Some(section) if atlas.is_alpha_mask => section.color.0,
            _ => Color::WHITE,
        };
        TextQuad {
            rect: Rect::from_center_size(glyph.position, atlas.rect.size()),
            glyph: Some(GlyphImage { atlas: atlas.texture, texels: atlas.rect }),
            color,
        }
    }

    /// A run's underline and its strikethrough, where it has them.
    fn decoration_quads(&self, run: &RunGeometry, block: &ComputedTextBlock) -> [Option<TextQuad>; 2] {
        let Some(section) = self.section(block, run.section_index) else { return [None, None] };
        let line = |center, size: Vec2, own_color: Option<Color>| {
            TextQuad::plain(Rect::from_center_size(center, size.abs()), own_color.unwrap_or(section.color.0))
        };

        let underline = section.has_underline.then(|| {
            let color = section.underline_color.map(|color| color.0);
            line(run.underline_position(), run.underline_size(), color)
        });
        let strikethrough = section.has_strikethrough.then(|| {
            let color = section.strikethrough_color.map(|color| color.0);
            line(run.strikethrough_position(), run.strikethrough_size(), color)
        });
        [underline, strikethrough]
    }
}
