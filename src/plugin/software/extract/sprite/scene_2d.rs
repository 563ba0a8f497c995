//! Reads what a 2D camera sees, from the lowest `z` up.

use std::any::TypeId;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    platform::collections::HashMap,
    prelude::*,
    sprite::{Anchor, SpriteAlphaMode, Text2dShadow},
    sprite_render::{AlphaMode2d, TilemapChunk, TilemapChunkTileData},
    text::{ComputedTextBlock, TextBounds, TextLayoutInfo},
};

use super::{
    draw_list::{DrawItem2d, DrawList2d},
    quads::{SpriteQuad, for_each_sprite_quad, for_each_tile_quad},
};
use crate::{
    plugin::software::extract::{
        camera::view::CameraViewDataItem,
        instance::instances::InstanceExtractor,
        materials::{convert_alpha_mode_2d, extract_color_material},
        text::{TextExtractor, TextQuad},
        texture::images::TextureExtractor,
    },
    raster::{self, BlendMode, Instance, RasterMaterial, RasterScene, Scene2d, add_sprite},
};

#[derive(QueryData)]
struct Text2dData {
    layout: &'static TextLayoutInfo,
    block: &'static ComputedTextBlock,
    bounds: &'static TextBounds,
    shadow: Option<&'static Text2dShadow>,
}

#[derive(QueryData)]
struct Mesh2dData {
    entity: Entity,
    mesh: &'static Mesh2d,
    transform: &'static GlobalTransform,
    material: Option<&'static MeshMaterial2d<ColorMaterial>>,
    tilemap_chunk: Option<(&'static TilemapChunk, &'static TilemapChunkTileData)>,
    sprite_mesh: Option<(&'static SpriteMesh, &'static Anchor)>,
}

#[derive(SystemParam)]
pub struct Scene2dExtractor<'w, 's> {
    sprites: Query<'w, 's, (Entity, &'static GlobalTransform, &'static Anchor, AnyOf<(&'static Sprite, Text2dData)>)>,
    meshes: Query<'w, 's, Mesh2dData>,
    text: TextExtractor<'w, 's>,
    materials: Option<Res<'w, Assets<ColorMaterial>>>,
    atlases: Option<Res<'w, Assets<TextureAtlasLayout>>>,
    draw_list: Local<'s, DrawList2d>,
}

impl Scene2dExtractor<'_, '_> {
    pub fn extract(
        &mut self,
        view: &CameraViewDataItem,
        camera: raster::RasterCamera,
        objects: &mut InstanceExtractor,
    ) -> RasterScene {
        let mut scene = RasterScene::new(camera);
        let all = RasterMaterial { tonemapped: true, ..RasterMaterial::unlit(Vec4::ONE, BlendMode::Premultiplied) };
        let mut flat = Scene2d { material: scene.add_material(all), ..default() };
        self.draw_list.textures.clear();
        self.queue_meshes(view, &mut scene, &mut flat, objects);
        self.queue_sprites(view, &mut flat, &mut objects.images);
        flat.sprites.reserve(self.draw_list.items.len());
        scene.scene_2d = Some(flat);

        let DrawList2d { items: things, sort_keys: order, .. } = &mut *self.draw_list;
        order.sort_unstable();
        for thing in order.drain(..).filter_map(|(.., index)| things[index as usize].take()) {
            match thing {
                DrawItem2d::Sprite(sprite) => add_sprite(&mut scene, sprite),
                DrawItem2d::Mesh(instance) => scene.instances.push(instance),
            }
        }
        things.clear();
        scene
    }

    fn queue_meshes(
        &mut self,
        view: &CameraViewDataItem,
        scene: &mut RasterScene,
        flat: &mut Scene2d,
        objects: &mut InstanceExtractor,
    ) {
        let (mut listed, mut materials) = (view.visible_entities.get(TypeId::of::<Mesh2d>()).to_vec(), HashMap::new());
        listed.sort_by_key(|entity| entity.index_u32());
        for item in self.meshes.iter_many(listed) {
            let (transform, pile) = (item.transform.affine(), &mut *self.draw_list);
            objects.unsupported.check_entity(item.entity);
            #[cfg(feature = "shaders")]
            if objects.custom_materials.has_custom_material(item.entity) {
                let request = crate::plugin::software::extract::custom::CustomMeshRequest {
                    mesh: item.mesh.id(),
                    transform,
                    ..default()
                };
                if let Some((posed, material)) =
                    objects.with_custom_materials(|customs, tools| customs.read(item.entity, &request, scene, tools))
                {
                    let (alpha, material) = (material.blend_mode, scene.add_material(material));
                    pile.push(
                        transform.translation.z,
                        alpha,
                        DrawItem2d::Mesh(Instance::overlay(posed.mesh, material, posed.world_from_local)),
                    );
                }
                continue;
            }
            let images = &mut objects.images;
            if let Some((chunk, tiles)) = item.tilemap_chunk {
                let Some(size) = images.assets.get(&chunk.tileset).map(Image::size_f32) else { continue };
                // Its shader cuts out what is wholly clear, and nothing else.
                let alpha =
                    if chunk.alpha_mode == AlphaMode2d::Blend { BlendMode::Blend } else { BlendMode::Mask(0.001) };
                for_each_tile_quad(chunk, tiles, size, |cutting| {
                    pile.push_quad(cutting, &transform, alpha, flat, images)
                });
            } else if let Some((source, &anchor)) = item.sprite_mesh {
                let Some(size) = images.assets.get(&source.image).map(Image::size_f32) else { continue };
                let SpriteMesh {
                    image,
                    texture_atlas,
                    color,
                    flip_x,
                    flip_y,
                    custom_size,
                    rect,
                    image_mode,
                    alpha_mode,
                } = source.clone();
                let sprite = Sprite { image, texture_atlas, color, flip_x, flip_y, custom_size, rect, image_mode };
                let alpha = convert_alpha_mode_2d(match alpha_mode {
                    SpriteAlphaMode::Opaque => AlphaMode2d::Opaque,
                    SpriteAlphaMode::Mask(cutoff) => AlphaMode2d::Mask(cutoff),
                    SpriteAlphaMode::Blend => AlphaMode2d::Blend,
                });
                for_each_sprite_quad(&sprite, anchor, size, self.atlases.as_deref(), |cutting| {
                    pile.push_quad(cutting, &transform, alpha, flat, images)
                });
            } else if let Some(id) = item.material.map(|material| material.id()) {
                let read =
                    || Some(scene.add_material(extract_color_material(self.materials.as_ref()?.get(id)?, images)?));
                let Some(material) = *materials.entry(id).or_insert_with(read) else { continue };
                let Some(posed) =
                    objects.meshes.posed_mesh(item.entity, item.mesh.id(), transform, false, &scene.camera)
                else {
                    continue;
                };
                let instance = Instance::overlay(posed.mesh, material, posed.world_from_local);
                pile.push(
                    transform.translation.z,
                    scene.materials[material as usize].blend_mode,
                    DrawItem2d::Mesh(instance),
                );
            }
        }
    }

    /// In the order of their tables, which decides between equals in Bevy too.
    fn queue_sprites(&mut self, view: &CameraViewDataItem, flat: &mut Scene2d, images: &mut TextureExtractor) {
        let (pile, listed) = (&mut *self.draw_list, view.visible_entities.get(TypeId::of::<Sprite>()));
        pile.is_visible.clear();
        pile.is_visible.resize(listed.iter().map(|entity| entity.index_u32() as usize + 1).max().unwrap_or(0), false);
        listed.iter().for_each(|entity| pile.is_visible[entity.index_u32() as usize] = true);
        for (entity, transform, &anchor, (sprite, text)) in self.sprites.iter().take_while(|_| !listed.is_empty()) {
            if pile.is_visible.get(entity.index_u32() as usize) != Some(&true) {
                continue;
            }
            if let Some(sprite) = sprite
                && let Some((_, size)) = pile.texture_index_and_size(Some((sprite.image.id(), 0)), flat, images)
            {
                for_each_sprite_quad(sprite, anchor, size, self.atlases.as_deref(), |cutting| {
                    pile.push_quad(cutting, &transform.affine(), BlendMode::Blend, flat, images)
                });
            }
            if let Some(text) = text {
                for_each_text_quad(&self.text, &text, anchor, |cutting| {
                    pile.push_quad(cutting, &transform.affine(), BlendMode::Blend, flat, images)
                });
            }
        }
    }
}

fn for_each_text_quad(
    texts: &TextExtractor,
    Text2dDataItem { layout, block, bounds, shadow }: &Text2dDataItem,
    anchor: Anchor,
    mut take: impl FnMut(SpriteQuad),
) {
    let size = vec2(bounds.width.unwrap_or(layout.size.x), bounds.height.unwrap_or(layout.size.y));
    let (top_left, scale) = ((Anchor::TOP_LEFT.0 - anchor.0) * size, vec2(1.0, -1.0) / layout.scale_factor);
    let mut cut = |TextQuad { rect: place, glyph, color }, offset: Vec2| {
        let place = Rect::from_corners(top_left + offset + place.min * scale, top_left + offset + place.max * scale);
        take(SpriteQuad::new(
            glyph.map(|(atlas, _)| atlas),
            place,
            glyph.map_or(Rect::default(), |(_, texels)| texels),
            color.into(),
        ));
    };
    texts.background_quads(layout, block).for_each(|mark| cut(mark, Vec2::ZERO));
    if let Some(shadow) = shadow {
        texts
            .foreground_quads(layout, block)
            .for_each(|mark| cut(TextQuad { color: shadow.color, ..mark }, shadow.offset));
    }
    texts.foreground_quads(layout, block).for_each(|mark| cut(mark, Vec2::ZERO));
}
