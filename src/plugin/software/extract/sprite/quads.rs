//! Cuts a sprite, a text or a chunk of tiles into rectangles of images.

use bevy::{
    prelude::*,
    sprite::{Anchor, TextureSlice},
    sprite_render::{TileData, TilemapChunk},
};

/// A part of an image in an entity's space, where `y` is up.
#[derive(Clone, Copy)]
pub struct SpriteQuad {
    /// With its layer. `None` is plain white.
    pub image: Option<(AssetId<Image>, u16)>,
    pub rect: Rect,
    /// The texels at the place's top left, top right and bottom left.
    pub texel_corners: [Vec2; 3],
    pub color: LinearRgba,
}

impl SpriteQuad {
    pub fn new(image: Option<AssetId<Image>>, place: Rect, source: Rect, color: LinearRgba) -> Self {
        let texels = [source.min, source.min.with_x(source.max.x), source.min.with_y(source.max.y)];
        Self { image: image.map(|image| (image, 0)), rect: place, texel_corners: texels, color }
    }
}

/// Unlike `Rect`'s own, it keeps a size that is negative, which mirrors.
fn signed_rect_from_center(centre: Vec2, size: Vec2) -> Rect {
    Rect { min: centre - size * 0.5, max: centre + size * 0.5 }
}

pub fn for_each_sprite_quad(
    sprite: &Sprite,
    anchor: Anchor,
    image_size: Vec2,
    atlases: Option<&Assets<TextureAtlasLayout>>,
    mut take: impl FnMut(SpriteQuad),
) {
    let flip = Vec2::select(BVec2::new(sprite.flip_x, sprite.flip_y), Vec2::NEG_ONE, Vec2::ONE);
    let cell = sprite.texture_atlas.as_ref().zip(atlases).and_then(|(atlas, layouts)| atlas.texture_rect(layouts));
    let whole = cell.map_or(Rect::from_corners(Vec2::ZERO, image_size), |cell| cell.as_rect());
    let source = sprite.rect.map_or(whole, |rect| Rect { min: rect.min + whole.min, max: rect.max + whole.min });
    let size = sprite.custom_size.unwrap_or(source.size());
    let mut cut = |place, centre, span: Vec2| {
        take(SpriteQuad::new(
            Some(sprite.image.id()),
            place,
            signed_rect_from_center(centre, span * flip),
            sprite.color.into(),
        ))
    };

    let slices = match &sprite.image_mode {
        SpriteImageMode::Auto => {
            return cut(signed_rect_from_center(-anchor.0 * size, size), source.center(), source.size());
        }
        SpriteImageMode::Scale(mode) => {
            use SpriteScalingMode::*;
            let (zoom, lean) = (
                size / source.size(),
                match mode {
                    FillStart | FitStart => -1.0,
                    FillCenter | FitCenter => 0.0,
                    FillEnd | FitEnd => 1.0,
                },
            );
            if matches!(mode, FillStart | FillCenter | FillEnd) {
                let span = size / zoom.max_element();
                return cut(
                    signed_rect_from_center(-anchor.0 * size, size),
                    source.center() + (source.size() - span) * flip * (0.5 * lean),
                    span,
                );
            }
            let fitted = source.size() * zoom.min_element();
            let corner = (fitted + (size - fitted) * vec2(-lean, lean)) * (-anchor.0 - 0.5);
            return cut(Rect { min: corner, max: corner + fitted }, source.center(), source.size());
        }
        SpriteImageMode::Sliced(slicer) => slicer.compute_slices(cell.map_or(source, |_| whole), sprite.custom_size),
        SpriteImageMode::Tiled { tile_x, tile_y, stretch_value } => {
            let (texture_rect, draw_size) = (cell.map_or(source, |_| whole), sprite.custom_size.unwrap_or(image_size));
            TextureSlice { texture_rect, draw_size, offset: Vec2::ZERO }.tiled(*stretch_value, (*tile_x, *tile_y))
        }
    };
    let shift = anchor.0 * sprite.custom_size.unwrap_or(sprite.rect.unwrap_or_default().size());
    for TextureSlice { texture_rect, draw_size, offset } in slices {
        cut(signed_rect_from_center(offset * flip - shift, draw_size), texture_rect.center(), texture_rect.size());
    }
}

pub fn for_each_tile_quad(
    chunk: &TilemapChunk,
    tiles: &[Option<TileData>],
    image_size: Vec2,
    mut take: impl FnMut(SpriteQuad),
) {
    let (columns, size) = (chunk.chunk_size.x.max(1), chunk.tile_display_size.as_vec2());
    for (index, tile) in (0..).zip(tiles).filter_map(|(index, tile)| Some((index, tile.filter(|tile| tile.visible)?))) {
        let corner = (UVec2::new(index % columns, index / columns).as_vec2() - chunk.chunk_size.as_vec2() * 0.5) * size;
        let mirrored = BVec2::new(tile.orientation.mirror_h(), tile.orientation.mirror_v());
        let texel = |uv: Vec2| {
            let uv = Vec2::select(mirrored, 1.0 - uv, uv);
            image_size * if tile.orientation.mirror_d() { uv.yx() } else { uv }
        };
        take(SpriteQuad {
            image: Some((chunk.tileset.id(), tile.tileset_index)),
            rect: Rect { min: corner, max: corner + size },
            texel_corners: [Vec2::ZERO, Vec2::X, Vec2::Y].map(texel),
            // Bevy multiplies by the sRGB values as they are.
            color: LinearRgba::from_vec4(tile.color.to_srgba().to_vec4()),
        });
    }
}
