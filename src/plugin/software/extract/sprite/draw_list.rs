//! The sprites and meshes of a 2D camera, before they are sorted.

use bevy::{
    math::{Affine3A, FloatOrd},
    platform::collections::HashMap,
    prelude::*,
};

use super::quads::SpriteQuad;
use crate::{
    plugin::software::extract::texture::images::TextureExtractor,
    raster::{self, BlendMode, Instance, Scene2d},
};

pub enum DrawItem2d {
    Sprite(raster::RasterSprite),
    Mesh(Instance),
}

/// What has been found, in no order yet.
#[derive(Default)]
pub struct DrawList2d {
    pub items: Vec<Option<DrawItem2d>>,
    /// Each one's `z`, whether it is blended, and its index. Among equals, Bevy draws the opaque first.
    pub sort_keys: Vec<(FloatOrd, bool, u32)>,
    /// The index and the size of each layer of each image.
    pub textures: HashMap<Option<(AssetId<Image>, u16)>, Option<(u32, Vec2)>>,
    /// By entity index.
    pub is_visible: Vec<bool>,
}

impl DrawList2d {
    pub fn push(&mut self, z: f32, alpha: BlendMode, thing: DrawItem2d) {
        self.sort_keys.push((FloatOrd(z), alpha.is_blended(), self.items.len() as u32));
        self.items.push(Some(thing));
    }

    pub fn texture_index_and_size(
        &mut self,
        image: Option<(AssetId<Image>, u16)>,
        flat: &mut Scene2d,
        images: &mut TextureExtractor,
    ) -> Option<(u32, Vec2)> {
        *self.textures.entry(image).or_insert_with(|| {
            let texture = match image {
                Some((image, layer)) => images.texture_layer(image, layer.into())?,
                None => images.white_texture(),
            };
            let size = texture.size().as_vec2();
            flat.textures.push(texture);
            Some((flat.textures.len() as u32 - 1, size))
        })
    }

    pub fn push_quad(
        &mut self,
        cutting: SpriteQuad,
        transform: &Affine3A,
        alpha: BlendMode,
        flat: &mut Scene2d,
        images: &mut TextureExtractor,
    ) {
        let Some((texture, size)) = self.texture_index_and_size(cutting.image, flat, images) else { return };
        let Rect { min, max } = cutting.rect;
        let corners = [min.with_y(max.y), max, min].map(|corner| transform.transform_point3(corner.extend(0.0)));
        let (uvs, color) = (cutting.texel_corners.map(|texel| texel / size), cutting.color.to_vec4());
        self.push(
            transform.translation.z,
            alpha,
            DrawItem2d::Sprite(raster::RasterSprite {
                corners,
                uvs,
                color,
                texture,
                blend_mode: alpha,
                instances_before: 0,
            }),
        );
    }
}
