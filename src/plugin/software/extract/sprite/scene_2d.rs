//! Reads what a 2D camera sees.
//!
//! Bevy draws a tilemap chunk and a `SpriteMesh` as meshes with shaders of its own. Here they are cut into quads, as
//! sprites are.

use std::any::TypeId;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    math::Affine3A,
    platform::collections::HashMap,
    prelude::*,
    sprite::{Anchor, SpriteAlphaMode, Text2dShadow},
    sprite_render::{AlphaMode2d, TilemapChunk, TilemapChunkTileData},
    text::{ComputedTextBlock, TextBounds, TextLayoutInfo},
};

use super::{
    draw_list::DrawList2d,
    quads::{ImageLayer, SpriteQuad, for_each_sprite_quad, for_each_tile_quad},
};
#[cfg(feature = "shaders")]
use crate::plugin::software::extract::custom::CustomMeshRequest;
use crate::{
    bevy_compat::extract::materials::TILEMAP_ALPHA_CUTOFF,
    plugin::software::extract::{
        camera::view::CameraViewDataItem,
        instance::instances::InstanceExtractor,
        materials::extract_color_material,
        text::{TextExtractor, TextQuad},
        texture::images::TextureExtractor,
    },
    raster::{BlendMode, Instance, RasterCamera, RasterMaterial, RasterScene},
};

/// A sprite, a `Text2d`, or both. A camera lists the two together.
#[derive(QueryData)]
struct SpriteData {
    entity: Entity,
    transform: &'static GlobalTransform,
    anchor: &'static Anchor,
    sprite_and_text: AnyOf<(&'static Sprite, Text2dData)>,
}

/// A `Text2d` that Bevy has laid out.
#[derive(QueryData)]
struct Text2dData {
    layout: &'static TextLayoutInfo,
    block: &'static ComputedTextBlock,
    bounds: &'static TextBounds,
    shadow: Option<&'static Text2dShadow>,
}

/// A 2D mesh, with the components that say which kind it is.
#[derive(QueryData)]
struct Mesh2dData {
    entity: Entity,
    mesh: &'static Mesh2d,
    transform: &'static GlobalTransform,
    material: Option<&'static MeshMaterial2d<ColorMaterial>>,
    tilemap_chunk: Option<(&'static TilemapChunk, &'static TilemapChunkTileData)>,
    sprite_mesh: Option<(&'static SpriteMesh, &'static Anchor)>,
}

/// Reads sprites, text, tilemaps and 2D meshes.
#[derive(SystemParam)]
pub struct Scene2dExtractor<'w, 's> {
    sprites: Query<'w, 's, SpriteData>,
    meshes: Query<'w, 's, Mesh2dData>,
    text: TextExtractor<'w, 's>,
    materials: Option<Res<'w, Assets<ColorMaterial>>>,
    atlases: Option<Res<'w, Assets<TextureAtlasLayout>>>,
    draw_list: Local<'s, DrawList2d>,
    /// Whether the current camera sees each sprite, by entity index.
    is_sprite_visible: Local<'s, Vec<bool>>,
}

impl Scene2dExtractor<'_, '_> {
    /// A scene with the camera's sprites and meshes, from the lowest `z` up.
    pub fn extract(
        &mut self,
        view: &CameraViewDataItem,
        camera: RasterCamera,
        instances: &mut InstanceExtractor,
    ) -> RasterScene {
        let mut scene = RasterScene::new(camera);
        // All sprites share this material, since each carries its own texture, colour and blend mode.
        let unlit = RasterMaterial::unlit(Vec4::ONE, BlendMode::Premultiplied);
        let sprite_material = scene.add_material(RasterMaterial { tonemapped: true, ..unlit });

        self.queue_meshes(view, &mut scene, instances);
        self.queue_sprites(view, &mut instances.images);
        self.draw_list.drain_into(&mut scene, sprite_material);
        scene
    }

    fn queue_meshes(&mut self, view: &CameraViewDataItem, scene: &mut RasterScene, instances: &mut InstanceExtractor) {
        // The camera's list is in no fixed order, and this order decides between meshes of equal `z`.
        let mut entities = view.visible_entities.get(TypeId::of::<Mesh2d>()).to_vec();
        entities.sort_by_key(|entity| entity.index_u32());

        let draw_list = &mut *self.draw_list;
        // The index of each material in the scene, or `None` if it has not loaded.
        let mut material_indices = HashMap::new();
        for item in self.meshes.iter_many(entities) {
            instances.unsupported.check_entity(item.entity);
            #[cfg(feature = "shaders")]
            if instances.custom_materials.has_custom_material(item.entity) {
                queue_custom_mesh(draw_list, &item, scene, instances);
                continue;
            }

            let transform = item.transform.affine();
            let images = &mut instances.images;
            // A chunk or a `SpriteMesh` is cut into quads, and its `Mesh2d` is not used.
            if let Some((chunk, tiles)) = item.tilemap_chunk {
                queue_tilemap_chunk(draw_list, chunk, tiles, &transform, images);
            } else if let Some((sprite_mesh, &anchor)) = item.sprite_mesh {
                queue_sprite_mesh(draw_list, sprite_mesh, anchor, &transform, self.atlases.as_deref(), images);
            } else if let Some(handle) = item.material {
                let material = *material_indices.entry(handle.id()).or_insert_with(|| {
                    let source = self.materials.as_ref()?.get(handle.id())?;
                    Some(scene.add_material(extract_color_material(source, images)?))
                });
                if let Some(material) = material {
                    queue_color_mesh(draw_list, &item, material, scene, instances);
                }
            }
        }
    }

    /// Queues the visible sprites and text in the order of their tables, which decides between equals in Bevy too.
    fn queue_sprites(&mut self, view: &CameraViewDataItem, images: &mut TextureExtractor) {
        let visible_entities = view.visible_entities.get(TypeId::of::<Sprite>());
        let Some(last_index) = visible_entities.iter().map(|entity| entity.index_u32()).max() else { return };
        // The camera's list becomes a lookup table, so that the query can be walked in its own order.
        let is_visible = &mut *self.is_sprite_visible;
        is_visible.clear();
        is_visible.resize(last_index as usize + 1, false);
        for entity in visible_entities {
            is_visible[entity.index_u32() as usize] = true;
        }

        let draw_list = &mut *self.draw_list;
        for item in &self.sprites {
            if is_visible.get(item.entity.index_u32() as usize) != Some(&true) {
                continue;
            }

            let transform = item.transform.affine();
            let (sprite, text) = item.sprite_and_text;
            // The texture is needed first, since its size is the sprite's by default.
            if let Some(sprite) = sprite
                && let Some(texture) = draw_list.texture(Some(ImageLayer::first(sprite.image.id())), images)
            {
                for_each_sprite_quad(sprite, *item.anchor, texture.size, self.atlases.as_deref(), |quad| {
                    draw_list.push_quad(quad, &transform, BlendMode::Blend, images);
                });
            }
            if let Some(text) = text {
                for_each_text_quad(&self.text, &text, *item.anchor, |quad| {
                    draw_list.push_quad(quad, &transform, BlendMode::Blend, images);
                });
            }
        }
    }
}

/// Queues a mesh whose `ColorMaterial` has this index in the scene.
fn queue_color_mesh(
    draw_list: &mut DrawList2d,
    item: &Mesh2dDataItem,
    material: u32,
    scene: &RasterScene,
    instances: &mut InstanceExtractor,
) {
    let transform = item.transform.affine();
    let Some(posed) = instances.meshes.posed_mesh(item.entity, item.mesh.id(), transform, false, &scene.camera) else {
        return;
    };
    let instance = Instance::overlay(posed.mesh, material, posed.world_from_local);
    draw_list.push_mesh(instance, transform.translation.z, scene.materials[material as usize].blend_mode);
}

/// Queues a mesh whose material has shaders of its own.
#[cfg(feature = "shaders")]
fn queue_custom_mesh(
    draw_list: &mut DrawList2d,
    item: &Mesh2dDataItem,
    scene: &mut RasterScene,
    instances: &mut InstanceExtractor,
) {
    let transform = item.transform.affine();
    let request = CustomMeshRequest { mesh: item.mesh.id(), transform, ..default() };
    let drawn = instances.with_custom_materials(|reader, assets| reader.read(item.entity, &request, scene, assets));
    let Some((posed, material)) = drawn else { return };

    let blend_mode = material.blend_mode;
    let instance = Instance::overlay(posed.mesh, scene.add_material(material), posed.world_from_local);
    draw_list.push_mesh(instance, transform.translation.z, blend_mode);
}

fn queue_tilemap_chunk(
    draw_list: &mut DrawList2d,
    chunk: &TilemapChunk,
    tiles: &TilemapChunkTileData,
    transform: &Affine3A,
    images: &mut TextureExtractor,
) {
    let Some(image_size) = images.assets.get(&chunk.tileset).map(Image::size_f32) else { return };
    let blend_mode =
        if chunk.alpha_mode == AlphaMode2d::Blend { BlendMode::Blend } else { BlendMode::Mask(TILEMAP_ALPHA_CUTOFF) };
    for_each_tile_quad(chunk, tiles, image_size, |quad| draw_list.push_quad(quad, transform, blend_mode, images));
}

/// Queues a `SpriteMesh`, which is a sprite with an alpha mode.
fn queue_sprite_mesh(
    draw_list: &mut DrawList2d,
    source: &SpriteMesh,
    anchor: Anchor,
    transform: &Affine3A,
    atlases: Option<&Assets<TextureAtlasLayout>>,
    images: &mut TextureExtractor,
) {
    let Some(image_size) = images.assets.get(&source.image).map(Image::size_f32) else { return };
    let SpriteMesh { image, texture_atlas, color, flip_x, flip_y, custom_size, rect, image_mode, alpha_mode } =
        source.clone();
    let sprite = Sprite { image, texture_atlas, color, flip_x, flip_y, custom_size, rect, image_mode };
    let blend_mode = match alpha_mode {
        SpriteAlphaMode::Opaque => BlendMode::Opaque,
        SpriteAlphaMode::Mask(cutoff) => BlendMode::Mask(cutoff),
        SpriteAlphaMode::Blend => BlendMode::Blend,
    };
    for_each_sprite_quad(&sprite, anchor, image_size, atlases, |quad| {
        draw_list.push_quad(quad, transform, blend_mode, images);
    });
}

/// Calls `emit` with a text's backgrounds, then its shadow, and then its glyphs and decorations.
///
/// It mirrors `extract_text2d_sprite` in `bevy_sprite_render/src/text2d/mod.rs`.
fn for_each_text_quad(
    extractor: &TextExtractor,
    text: &Text2dDataItem,
    anchor: Anchor,
    mut emit: impl FnMut(SpriteQuad),
) {
    let &Text2dDataItem { layout, block, bounds, shadow } = text;
    // The anchor applies to the text's bounds, or to its laid-out size on an axis that has none.
    let size = vec2(bounds.width.unwrap_or(layout.size.x), bounds.height.unwrap_or(layout.size.y));
    let top_left = (Anchor::TOP_LEFT.0 - anchor.0) * size;

    // Text is laid out in physical pixels with `y` down, and the entity's space has logical ones with `y` up.
    let scale = vec2(1.0, -1.0) / layout.scale_factor;
    let mut emit_at = |quad: TextQuad, offset: Vec2| {
        let origin = top_left + offset;
        let rect = Rect::from_corners(origin + quad.rect.min * scale, origin + quad.rect.max * scale);
        // A plain rectangle reads the white texture, for which any texels will do.
        let texels = quad.glyph.map_or(Rect::default(), |glyph| glyph.texels);
        emit(SpriteQuad::new(quad.glyph.map(|glyph| glyph.atlas), rect, texels, quad.color.into()));
    };

    for quad in extractor.background_quads(layout, block) {
        emit_at(quad, Vec2::ZERO);
    }
    if let Some(shadow) = shadow {
        for quad in extractor.foreground_quads(layout, block) {
            emit_at(TextQuad { color: shadow.color, ..quad }, shadow.offset);
        }
    }
    for quad in extractor.foreground_quads(layout, block) {
        emit_at(quad, Vec2::ZERO);
    }
}
