//! Cuts a sprite or a chunk of tiles into rectangles of images.

use bevy::{
    prelude::*,
    sprite::{Anchor, TextureSlice},
    sprite_render::{TileData, TilemapChunk},
};

/// One layer of an image.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ImageLayer {
    pub image: AssetId<Image>,
    pub layer: u16,
}

impl ImageLayer {
    /// The first layer, which is all that most images have.
    pub fn first(image: AssetId<Image>) -> Self {
        Self { image, layer: 0 }
    }
}

/// A part of an image, placed in an entity's space, where `y` is up.
#[derive(Clone, Copy)]
pub struct SpriteQuad {
    /// `None` is plain white.
    pub image: Option<ImageLayer>,
    pub rect: Rect,
    /// The texels at the top left, top right and bottom left of `rect`. Three corners can mirror and turn the image.
    pub texel_corners: [Vec2; 3],
    pub color: LinearRgba,
}

impl SpriteQuad {
    /// A quad that shows the rectangle `texels` of an image's first layer.
    pub fn new(image: Option<AssetId<Image>>, rect: Rect, texels: Rect, color: LinearRgba) -> Self {
        let texel_corners = [texels.min, texels.min.with_x(texels.max.x), texels.min.with_y(texels.max.y)];
        Self { image: image.map(ImageLayer::first), rect, texel_corners, color }
    }
}

/// The part of an image that a quad of a sprite shows, and where it goes.
struct SpritePart {
    rect: Rect,
    texel_center: Vec2,
    texel_size: Vec2,
}

impl SpritePart {
    fn new(rect: Rect, texels: Rect) -> Self {
        Self { rect, texel_center: texels.center(), texel_size: texels.size() }
    }
}

/// Calls `emit` with a sprite's one quad, or with each of its slices or tiles.
///
/// It mirrors `prepare_sprite_image_bind_groups` in `bevy_sprite_render/src/render/mod.rs`, and
/// `texture_slice/computed_slices.rs` of the same crate.
pub fn for_each_sprite_quad(
    sprite: &Sprite,
    anchor: Anchor,
    image_size: Vec2,
    atlases: Option<&Assets<TextureAtlasLayout>>,
    mut emit: impl FnMut(SpriteQuad),
) {
    let flip = flip_signs(sprite.flip_x, sprite.flip_y);
    let mut emit_part = |part: SpritePart| {
        // A flip mirrors the texels, and leaves the quad's corners where they are.
        let texels = signed_rect_from_center(part.texel_center, part.texel_size * flip);
        emit(SpriteQuad::new(Some(sprite.image.id()), part.rect, texels, sprite.color.into()));
    };

    // The sprite's own rectangle counts from the corner of its cell in an atlas.
    let atlas_cell =
        sprite.texture_atlas.as_ref().zip(atlases).and_then(|(atlas, layouts)| atlas.texture_rect(layouts));
    let cell = atlas_cell.map_or(Rect::from_corners(Vec2::ZERO, image_size), |cell| cell.as_rect());
    let source = sprite.rect.map_or(cell, |rect| Rect { min: rect.min + cell.min, max: rect.max + cell.min });
    let size = sprite.custom_size.unwrap_or(source.size());

    // In an atlas, Bevy slices and tiles the whole cell.
    let texture_rect = if atlas_cell.is_some() { cell } else { source };
    let slices = match &sprite.image_mode {
        SpriteImageMode::Auto => return emit_part(SpritePart::new(anchored_rect(anchor, size), source)),
        SpriteImageMode::Scale(mode) => return emit_part(scaled_part(*mode, source, size, anchor, flip)),
        SpriteImageMode::Sliced(slicer) => slicer.compute_slices(texture_rect, sprite.custom_size),
        SpriteImageMode::Tiled { tile_x, tile_y, stretch_value } => {
            let draw_size = sprite.custom_size.unwrap_or(image_size);
            TextureSlice { texture_rect, draw_size, offset: Vec2::ZERO }.tiled(*stretch_value, (*tile_x, *tile_y))
        }
    };

    // As in Bevy, the anchor moves slices only if the sprite has a size or a rectangle of its own.
    let anchor_offset = anchor.0 * sprite.custom_size.unwrap_or(sprite.rect.unwrap_or_default().size());
    for slice in slices {
        // In a flipped sprite the slices also change sides.
        let rect = signed_rect_from_center(slice.offset * flip - anchor_offset, slice.draw_size);
        emit_part(SpritePart::new(rect, slice.texture_rect));
    }
}

/// Scales the texels of `source` to `size` while keeping their shape: by cropping them to fill it, or by shrinking the
/// quad to fit in it. It mirrors `apply_scaling` in `bevy_sprite_render/src/render/mod.rs`.
fn scaled_part(mode: SpriteScalingMode, source: Rect, size: Vec2, anchor: Anchor, flip: Vec2) -> SpritePart {
    use SpriteScalingMode::*;

    let scales = size / source.size();
    let alignment = match mode {
        FillStart | FitStart => -1.0,
        FillCenter | FitCenter => 0.0,
        FillEnd | FitEnd => 1.0,
    };
    match mode {
        FillStart | FillCenter | FillEnd => {
            // The larger scale covers the quad, and leaves texels over on the other axis. The alignment picks which of
            // them are kept.
            let texel_size = size / scales.max_element();
            let texel_center = source.center() + (source.size() - texel_size) * flip * (0.5 * alignment);
            SpritePart { rect: anchored_rect(anchor, size), texel_center, texel_size }
        }
        FitStart | FitCenter | FitEnd => {
            // The smaller scale fits the whole image in, and leaves space over on the other axis.
            let fitted_size = source.size() * scales.min_element();
            let spare_size = size - fitted_size;
            let min = (fitted_size + spare_size * vec2(-alignment, alignment)) * (-anchor.0 - 0.5);
            SpritePart::new(Rect { min, max: min + fitted_size }, source)
        }
    }
}

/// Calls `emit` with a quad for each visible tile of a chunk. The chunk's middle is the origin.
///
/// It mirrors `bevy_sprite_render/src/tilemap_chunk/tilemap_chunk_material.wgsl`.
pub fn for_each_tile_quad(
    chunk: &TilemapChunk,
    tiles: &[Option<TileData>],
    image_size: Vec2,
    mut emit: impl FnMut(SpriteQuad),
) {
    let columns = chunk.chunk_size.x.max(1);
    let tile_size = chunk.tile_display_size.as_vec2();
    for (index, tile) in (0..).zip(tiles) {
        let Some(tile) = tile.filter(|tile| tile.visible) else { continue };
        let cell = UVec2::new(index % columns, index / columns);
        // Row 0 is at the bottom, since `y` is up.
        let min = (cell.as_vec2() - chunk.chunk_size.as_vec2() * 0.5) * tile_size;

        // Each of a tile's eight orientations is a mix of mirrors: horizontal, vertical and diagonal.
        let is_mirrored = BVec2::new(tile.orientation.mirror_h(), tile.orientation.mirror_v());
        let texel_at = |uv: Vec2| {
            let uv = Vec2::select(is_mirrored, 1.0 - uv, uv);
            image_size * if tile.orientation.mirror_d() { uv.yx() } else { uv }
        };
        emit(SpriteQuad {
            image: Some(ImageLayer { image: chunk.tileset.id(), layer: tile.tileset_index }),
            rect: Rect { min, max: min + tile_size },
            texel_corners: [Vec2::ZERO, Vec2::X, Vec2::Y].map(texel_at),
            // Bevy multiplies by the sRGB values as they are.
            color: LinearRgba::from_vec4(tile.color.to_srgba().to_vec4()),
        });
    }
}

/// For each axis, -1 if it is flipped and otherwise 1.
pub fn flip_signs(flip_x: bool, flip_y: bool) -> Vec2 {
    Vec2::select(BVec2::new(flip_x, flip_y), Vec2::NEG_ONE, Vec2::ONE)
}

/// A rectangle whose anchor is at the origin.
fn anchored_rect(anchor: Anchor, size: Vec2) -> Rect {
    signed_rect_from_center(-anchor.0 * size, size)
}

/// Unlike `Rect::from_center_size`, it keeps a size that is negative, which mirrors.
fn signed_rect_from_center(center: Vec2, size: Vec2) -> Rect {
    Rect { min: center - size * 0.5, max: center + size * 0.5 }
}
