//! Reads what a 2D camera sees, from the lowest `z` up.

use std::any::TypeId;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    math::{Affine3A, FloatOrd},
    platform::collections::HashMap,
    prelude::*,
    sprite::{Anchor, SpriteAlphaMode, Text2dShadow},
    sprite_render::{AlphaMode2d, TilemapChunk, TilemapChunkTileData},
    text::{ComputedTextBlock, TextBounds, TextLayoutInfo},
};

use super::{
    images::Images,
    materials::{alpha_of, flat_material_of},
    objects::Objects,
    sprites::{Cutting, cut_chunk, cut_sprite},
    text::{Mark, Texts},
    viewpoint::ViewpointItem,
};
use crate::raster::{self, Alpha, Flat, Instance, Material, Scene, add_sprite};

#[derive(QueryData)]
struct Text2dParts {
    layout: &'static TextLayoutInfo,
    block: &'static ComputedTextBlock,
    bounds: &'static TextBounds,
    shadow: Option<&'static Text2dShadow>,
}

#[derive(QueryData)]
struct FlatMesh {
    entity: Entity,
    mesh: &'static Mesh2d,
    transform: &'static GlobalTransform,
    material: Option<&'static MeshMaterial2d<ColorMaterial>>,
    chunk: Option<(&'static TilemapChunk, &'static TilemapChunkTileData)>,
    sprite: Option<(&'static SpriteMesh, &'static Anchor)>,
}

#[derive(SystemParam)]
pub struct FlatThings<'w, 's> {
    sprites: Query<'w, 's, (Entity, &'static GlobalTransform, &'static Anchor, AnyOf<(&'static Sprite, Text2dParts)>)>,
    meshes: Query<'w, 's, FlatMesh>,
    texts: Texts<'w, 's>,
    materials: Option<Res<'w, Assets<ColorMaterial>>>,
    atlases: Option<Res<'w, Assets<TextureAtlasLayout>>>,
    pile: Local<'s, Pile>,
}

enum Thing {
    Sprite(raster::Sprite),
    Mesh(Instance),
}

/// What has been found, in no order yet.
#[derive(Default)]
pub struct Pile {
    things: Vec<Option<Thing>>,
    /// Each one's `z`, whether it is blended, and its index. Among equals, Bevy draws the opaque first.
    order: Vec<(FloatOrd, bool, u32)>,
    /// The index and the size of each layer of each image.
    textures: HashMap<Option<(AssetId<Image>, u16)>, Option<(u32, Vec2)>>,
    /// By entity index.
    is_listed: Vec<bool>,
}

impl Pile {
    fn push(&mut self, z: f32, alpha: Alpha, thing: Thing) {
        self.order.push((FloatOrd(z), alpha.is_blended(), self.things.len() as u32));
        self.things.push(Some(thing));
    }

    fn texture(
        &mut self,
        image: Option<(AssetId<Image>, u16)>,
        flat: &mut Flat,
        images: &mut Images,
    ) -> Option<(u32, Vec2)> {
        *self.textures.entry(image).or_insert_with(|| {
            let texture = match image {
                Some((image, layer)) => images.layer(image, layer.into())?,
                None => images.white(),
            };
            let size = texture.size().as_vec2();
            flat.textures.push(texture);
            Some((flat.textures.len() as u32 - 1, size))
        })
    }

    fn add(&mut self, cutting: Cutting, transform: &Affine3A, alpha: Alpha, flat: &mut Flat, images: &mut Images) {
        let Some((texture, size)) = self.texture(cutting.image, flat, images) else { return };
        let Rect { min, max } = cutting.place;
        let corners = [min.with_y(max.y), max, min].map(|corner| transform.transform_point3(corner.extend(0.0)));
        let (uvs, color) = (cutting.texels.map(|texel| texel / size), cutting.color.to_vec4());
        self.push(
            transform.translation.z,
            alpha,
            Thing::Sprite(raster::Sprite { corners, uvs, color, texture, alpha, instances_under: 0 }),
        );
    }
}

impl FlatThings<'_, '_> {
    pub fn read(&mut self, view: &ViewpointItem, camera: raster::Camera, objects: &mut Objects) -> Scene {
        let mut scene = Scene::new(camera);
        let all = Material { tonemapped: true, ..Material::flat(Vec4::ONE, Alpha::Premultiplied) };
        let mut flat = Flat { material: scene.add_material(all), ..default() };
        self.pile.textures.clear();
        self.find_meshes(view, &mut scene, &mut flat, objects);
        self.find_sprites(view, &mut flat, &mut objects.images);
        flat.sprites.reserve(self.pile.things.len());
        scene.flat = Some(flat);

        let Pile { things, order, .. } = &mut *self.pile;
        order.sort_unstable();
        for thing in order.drain(..).filter_map(|(.., index)| things[index as usize].take()) {
            match thing {
                Thing::Sprite(sprite) => add_sprite(&mut scene, sprite),
                Thing::Mesh(instance) => scene.instances.push(instance),
            }
        }
        things.clear();
        scene
    }

    fn find_meshes(&mut self, view: &ViewpointItem, scene: &mut Scene, flat: &mut Flat, objects: &mut Objects) {
        let (mut listed, mut materials) = (view.visible.get(TypeId::of::<Mesh2d>()).to_vec(), HashMap::new());
        listed.sort_by_key(|entity| entity.index_u32());
        for item in self.meshes.iter_many(listed) {
            let (transform, pile) = (item.transform.affine(), &mut *self.pile);
            objects.unsupported.check(item.entity);
            #[cfg(feature = "shaders")]
            if objects.customs.has(item.entity) {
                let request = super::custom::Request { mesh: item.mesh.id(), transform, ..default() };
                if let Some((posed, material)) =
                    objects.with_customs(|customs, tools| customs.read(item.entity, &request, scene, tools))
                {
                    let (alpha, material) = (material.alpha, scene.add_material(material));
                    pile.push(
                        transform.translation.z,
                        alpha,
                        Thing::Mesh(Instance::overlaid(posed.mesh, material, posed.world_from_local)),
                    );
                }
                continue;
            }
            let images = &mut objects.images;
            if let Some((chunk, tiles)) = item.chunk {
                let Some(size) = images.assets.get(&chunk.tileset).map(Image::size_f32) else { continue };
                // Its shader cuts out what is wholly clear, and nothing else.
                let alpha = if chunk.alpha_mode == AlphaMode2d::Blend { Alpha::Blend } else { Alpha::Mask(0.001) };
                cut_chunk(chunk, tiles, size, |cutting| pile.add(cutting, &transform, alpha, flat, images));
            } else if let Some((source, &anchor)) = item.sprite {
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
                let alpha = alpha_of(match alpha_mode {
                    SpriteAlphaMode::Opaque => AlphaMode2d::Opaque,
                    SpriteAlphaMode::Mask(cutoff) => AlphaMode2d::Mask(cutoff),
                    SpriteAlphaMode::Blend => AlphaMode2d::Blend,
                });
                cut_sprite(&sprite, anchor, size, self.atlases.as_deref(), |cutting| {
                    pile.add(cutting, &transform, alpha, flat, images)
                });
            } else if let Some(id) = item.material.map(|material| material.id()) {
                let read = || Some(scene.add_material(flat_material_of(self.materials.as_ref()?.get(id)?, images)?));
                let Some(material) = *materials.entry(id).or_insert_with(read) else { continue };
                let Some(posed) = objects.meshes.get(item.entity, item.mesh.id(), transform, false, &scene.camera)
                else {
                    continue;
                };
                let instance = Instance::overlaid(posed.mesh, material, posed.world_from_local);
                pile.push(transform.translation.z, scene.materials[material as usize].alpha, Thing::Mesh(instance));
            }
        }
    }

    /// In the order of their tables, which decides between equals in Bevy too.
    fn find_sprites(&mut self, view: &ViewpointItem, flat: &mut Flat, images: &mut Images) {
        let (pile, listed) = (&mut *self.pile, view.visible.get(TypeId::of::<Sprite>()));
        pile.is_listed.clear();
        pile.is_listed.resize(listed.iter().map(|entity| entity.index_u32() as usize + 1).max().unwrap_or(0), false);
        listed.iter().for_each(|entity| pile.is_listed[entity.index_u32() as usize] = true);
        for (entity, transform, &anchor, (sprite, text)) in self.sprites.iter().take_while(|_| !listed.is_empty()) {
            if pile.is_listed.get(entity.index_u32() as usize) != Some(&true) {
                continue;
            }
            if let Some(sprite) = sprite
                && let Some((_, size)) = pile.texture(Some((sprite.image.id(), 0)), flat, images)
            {
                cut_sprite(sprite, anchor, size, self.atlases.as_deref(), |cutting| {
                    pile.add(cutting, &transform.affine(), Alpha::Blend, flat, images)
                });
            }
            if let Some(text) = text {
                cut_text(&self.texts, &text, anchor, |cutting| {
                    pile.add(cutting, &transform.affine(), Alpha::Blend, flat, images)
                });
            }
        }
    }
}

fn cut_text(
    texts: &Texts,
    Text2dPartsItem { layout, block, bounds, shadow }: &Text2dPartsItem,
    anchor: Anchor,
    mut take: impl FnMut(Cutting),
) {
    let size = vec2(bounds.width.unwrap_or(layout.size.x), bounds.height.unwrap_or(layout.size.y));
    let (top_left, scale) = ((Anchor::TOP_LEFT.0 - anchor.0) * size, vec2(1.0, -1.0) / layout.scale_factor);
    let mut cut = |Mark { place, glyph, color }, offset: Vec2| {
        let place = Rect::from_corners(top_left + offset + place.min * scale, top_left + offset + place.max * scale);
        take(Cutting::new(
            glyph.map(|(atlas, _)| atlas),
            place,
            glyph.map_or(Rect::default(), |(_, texels)| texels),
            color.into(),
        ));
    };
    texts.backgrounds(layout, block).for_each(|mark| cut(mark, Vec2::ZERO));
    if let Some(shadow) = shadow {
        texts.letters(layout, block).for_each(|mark| cut(Mark { color: shadow.color, ..mark }, shadow.offset));
    }
    texts.letters(layout, block).for_each(|mark| cut(mark, Vec2::ZERO));
}
