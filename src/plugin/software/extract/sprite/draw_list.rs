//! Gathers the quads and meshes of a 2D camera, and sorts them into its scene from the lowest `z` up.

use std::sync::Arc;

use bevy::{
    math::{Affine3A, FloatOrd},
    platform::collections::HashMap,
    prelude::*,
};

use super::quads::{ImageLayer, SpriteQuad};
use crate::{
    plugin::software::extract::texture::images::TextureExtractor,
    raster::{BlendMode, Instance, RasterScene, RasterSprite, Scene2d, Texture, add_sprite},
};

enum DrawItem2d {
    Sprite(RasterSprite),
    Mesh(Instance),
}

/// An item's place in the order of drawing. The fields are compared from the first to the last.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SortKey {
    z: FloatOrd,
    /// Among items of equal `z`, Bevy draws the opaque ones first.
    is_blended: bool,
    /// The item's index, which keeps equals in the order in which they were pushed.
    item: u32,
}

/// A texture of the scene.
#[derive(Clone, Copy)]
pub struct SceneTexture {
    index: u32,
    /// In texels.
    pub size: Vec2,
}

/// What has been found for one camera, in no order yet. It is empty between cameras, and is kept for its memory.
#[derive(Default)]
pub struct DrawList2d {
    /// Only the small keys are sorted, and each item is then taken out of its slot.
    items: Vec<Option<DrawItem2d>>,
    sort_keys: Vec<SortKey>,
    textures: Vec<Arc<Texture>>,
    /// The texture of each image that has been met, or `None` if it has not loaded. The key `None` is plain white.
    textures_by_image: HashMap<Option<ImageLayer>, Option<SceneTexture>>,
}

impl DrawList2d {
    /// The texture of an image, which is added at its first use. Returns `None` until the image has loaded.
    pub fn texture(&mut self, image: Option<ImageLayer>, images: &mut TextureExtractor) -> Option<SceneTexture> {
        *self.textures_by_image.entry(image).or_insert_with(|| {
            let texture = match image {
                Some(ImageLayer { image, layer }) => images.texture_layer(image, layer.into())?,
                None => images.white_texture(),
            };
            let added = SceneTexture { index: self.textures.len() as u32, size: texture.size().as_vec2() };
            self.textures.push(texture);
            Some(added)
        })
    }

    /// Adds a quad of the entity that has this transform. It is left out until its image has loaded.
    pub fn push_quad(
        &mut self,
        quad: SpriteQuad,
        world_from_local: &Affine3A,
        blend_mode: BlendMode,
        images: &mut TextureExtractor,
    ) {
        let Some(texture) = self.texture(quad.image, images) else { return };

        // The corners are in the order of the quad's texels: top left, top right, bottom left.
        let Rect { min, max } = quad.rect;
        let sprite = RasterSprite {
            corners: [min.with_y(max.y), max, min].map(|corner| world_from_local.transform_point3(corner.extend(0.0))),
            uvs: quad.texel_corners.map(|texel| texel / texture.size),
            color: quad.color.to_vec4(),
            texture: texture.index,
            blend_mode,
            instances_before: 0,
        };
        // All quads of an entity sort by its own `z`, so they keep the order in which they were pushed.
        self.push(world_from_local.translation.z, blend_mode, DrawItem2d::Sprite(sprite));
    }

    /// Adds the instance of a mesh entity that is at this `z`.
    pub fn push_mesh(&mut self, instance: Instance, z: f32, blend_mode: BlendMode) {
        self.push(z, blend_mode, DrawItem2d::Mesh(instance));
    }

    fn push(&mut self, z: f32, blend_mode: BlendMode, item: DrawItem2d) {
        let key = SortKey { z: FloatOrd(z), is_blended: blend_mode.is_blended(), item: self.items.len() as u32 };
        self.sort_keys.push(key);
        self.items.push(Some(item));
    }

    /// Moves all that was pushed into the scene, in the order of drawing. `sprite_material` is the scene's material for
    /// all of its sprites.
    pub fn drain_into(&mut self, scene: &mut RasterScene, sprite_material: u32) {
        let textures = std::mem::take(&mut self.textures);
        let mut scene_2d = Scene2d { material: sprite_material, textures, ..default() };
        scene_2d.sprites.reserve(self.items.len());
        scene.scene_2d = Some(scene_2d);

        // No two keys are equal, so an unstable sort has only one result.
        self.sort_keys.sort_unstable();
        for key in self.sort_keys.drain(..) {
            match self.items[key.item as usize].take() {
                Some(DrawItem2d::Sprite(sprite)) => add_sprite(scene, sprite),
                Some(DrawItem2d::Mesh(instance)) => scene.instances.push(instance),
                None => debug_assert!(false, "each item has one sort key"),
            }
        }
        self.items.clear();
        self.textures_by_image.clear();
    }
}
