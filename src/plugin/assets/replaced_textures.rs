//! Finds the materials that Bevy's renderer draws with a texture that the game has since replaced.
//!
//! An edit to an image is written into its GPU texture only if its size, format and usages stay the same. Otherwise
//! Bevy makes a new texture, and the materials keep the old one, and the old sampler, until they are prepared again.
//! What culling reads of the image then says nothing of the holes that are drawn.

use bevy::{
    image::ImageSampler,
    platform::collections::{HashMap, HashSet},
    prelude::*,
    render::render_resource::{TextureDescriptor, TextureViewDescriptor},
};

use super::versions::{AssetVersions, UpdateAssetVersions};
use crate::{
    bevy_compat::app::assets::IN_PLACE_EDIT_USAGE,
    plugin::common::{change_detection::changed_asset, sets::SightlineSystems},
};

/// All of an image that a material's bind group holds on to.
#[derive(PartialEq)]
struct BoundTextureState {
    texture: TextureDescriptor<'static>,
    view: Option<TextureViewDescriptor<'static>>,
    sampler: ImageSampler,
}

/// The materials whose bind groups may hold a texture that has been replaced.
#[derive(Resource, Default)]
pub struct ReplacedTextures {
    /// Each image as of its latest change.
    bindings: HashMap<AssetId<Image>, BoundTextureState>,
    stale_materials: HashSet<AssetId<StandardMaterial>>,
}

impl ReplacedTextures {
    /// Whether the material may be drawn with an earlier base colour texture than the one that it names.
    pub fn is_material_stale(&self, material: AssetId<StandardMaterial>) -> bool {
        self.stale_materials.contains(&material)
    }

    /// Returns the image if materials that have it may be left with its old texture.
    fn handle_image_event(
        &mut self,
        event: &AssetEvent<Image>,
        images: &Assets<Image>,
        has_upload_limit: bool,
    ) -> Option<AssetId<Image>> {
        if let AssetEvent::Unused { id } = event {
            self.bindings.remove(id);
        }

        let id = changed_asset(event)?;
        let image = images.get(id)?;
        let binding = BoundTextureState {
            texture: image.texture_descriptor.clone(),
            view: image.texture_view_descriptor.clone(),
            sampler: image.sampler.clone(),
        };
        // An image that is seen for the first time replaces nothing.
        let old = self.bindings.insert(id, binding)?;

        // An upload that is held back makes a new texture too.
        let is_written_in_place =
            old == self.bindings[&id] && old.texture.usage.contains(IN_PLACE_EDIT_USAGE) && !has_upload_limit;
        (!is_written_in_place).then_some(id)
    }
}

pub fn build(app: &mut App) {
    app.init_resource::<ReplacedTextures>()
        .add_systems(PostUpdate, track_replaced_textures.after(UpdateAssetVersions).in_set(SightlineSystems::Update));
}

/// A material is stale from when its base colour texture is replaced until its own next edit.
fn track_replaced_textures(
    mut replaced: ResMut<ReplacedTextures>,
    mut image_events: MessageReader<AssetEvent<Image>>,
    mut material_events: MessageReader<AssetEvent<StandardMaterial>>,
    images: If<Res<Assets<Image>>>,
    materials: If<Res<Assets<StandardMaterial>>>,
    versions: Res<AssetVersions>,
) {
    // Materials first: within one frame, Bevy may prepare a material before its image.
    for material in material_events.read().filter_map(changed_asset) {
        replaced.stale_materials.remove(&material);
    }

    let replaced_images: HashSet<_> = image_events
        .read()
        .filter_map(|event| replaced.handle_image_event(event, &images, versions.has_upload_limit))
        .collect();
    if replaced_images.is_empty() {
        return;
    }

    // Only the base colour texture has the alpha that makes holes, so the other textures do not matter.
    for (id, material) in materials.iter() {
        if material.base_color_texture.as_ref().is_some_and(|texture| replaced_images.contains(&texture.id())) {
            replaced.stale_materials.insert(id);
        }
    }
}
