//! The rectangles of a block of text, for a user interface or a 2D camera.

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
    text::{ComputedTextBlock, TextLayoutInfo},
};

#[derive(QueryData)]
struct TextSectionData {
    color: &'static TextColor,
    background: Option<&'static TextBackgroundColor>,
    has_strikethrough: Has<Strikethrough>,
    has_underline: Has<Underline>,
    strikethrough_color: Option<&'static StrikethroughColor>,
    underline_color: Option<&'static UnderlineColor>,
}

/// In physical pixels from the block's top left.
pub struct TextQuad {
    pub rect: Rect,
    /// A glyph's atlas, and its texels there. Anything else is plain.
    pub glyph: Option<(AssetId<Image>, Rect)>,
    pub color: Color,
}

#[derive(SystemParam)]
pub struct TextExtractor<'w, 's> {
    sections: Query<'w, 's, TextSectionData>,
}

impl TextExtractor<'_, '_> {
    fn section(&self, block: &ComputedTextBlock, index: usize) -> Option<TextSectionDataItem<'_, '_>> {
        self.sections.get(block.entities().get(index)?.entity).ok()
    }

    pub fn background_quads(
        &self,
        layout: &TextLayoutInfo,
        block: &ComputedTextBlock,
    ) -> impl Iterator<Item = TextQuad> {
        layout.run_geometry.iter().filter_map(|run| {
            Some(TextQuad {
                rect: run.bounds,
                glyph: None,
                color: self.section(block, run.section_index)?.background?.0,
            })
        })
    }

    /// The glyphs and then the lines. A shadow is the same in one colour.
    pub fn foreground_quads(
        &self,
        layout: &TextLayoutInfo,
        block: &ComputedTextBlock,
    ) -> impl Iterator<Item = TextQuad> {
        let glyphs = layout.glyphs.iter().map(|glyph| {
            let (atlas, section) = (&glyph.atlas_info, self.section(block, glyph.section_index));
            let color = section.filter(|_| atlas.is_alpha_mask).map_or(Color::WHITE, |section| section.color.0);
            TextQuad {
                rect: Rect::from_center_size(glyph.position, atlas.rect.size()),
                glyph: Some((atlas.texture, atlas.rect)),
                color,
            }
        });
        let lines = layout.run_geometry.iter().filter_map(|run| {
            let section = self.section(block, run.section_index)?;
            let line = |centre, size: Vec2, color: Option<Color>| TextQuad {
                rect: Rect::from_center_size(centre, size.abs()),
                glyph: None,
                color: color.unwrap_or(section.color.0),
            };
            Some([
                section.has_underline.then(|| {
                    line(run.underline_position(), run.underline_size(), section.underline_color.map(|own| own.0))
                }),
                section.has_strikethrough.then(|| {
                    line(
                        run.strikethrough_position(),
                        run.strikethrough_size(),
                        section.strikethrough_color.map(|own| own.0),
                    )
                }),
            ])
        });
        glyphs.chain(lines.flatten().flatten())
    }
}
