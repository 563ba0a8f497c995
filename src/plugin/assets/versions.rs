//! Follows the edits of assets that change how Bevy's renderer draws a mesh.

use std::{hash::BuildHasher, mem::discriminant};

use bevy::{
    asset::RenderAssetUsages,
    material::OpaqueRendererMethod,
    pbr::{DefaultOpaqueRendererMethod, StandardMaterialKey},
    platform::{
        collections::{HashMap, HashSet},
        hash::FixedHasher,
    },
    prelude::*,
    render::render_asset::RenderAssetBytesPerFrame,
};

use crate::{
    bevy_compat::app::materials::is_deferred_by_default,
    plugin::common::{change_detection::changed_asset, sets::SightlineSystems},
};

/// A value that stays the same through the edits of an asset that need no other pipeline and no other asset.
#[derive(Clone, Copy, Hash)]
pub struct AssetVersion {
    /// Tells the asset from others, and from one that had its id before.
    serial: u64,
    /// A hash of all in the asset that decides its pipelines, and of the assets that it needs.
    pipeline_hash: u64,
}

/// The version of each loaded mesh and `StandardMaterial`, and the settings that decide how Bevy prepares them.
#[derive(Resource, Default)]
pub struct AssetVersions {
    pub meshes: HashMap<AssetId<Mesh>, AssetVersion>,
    pub materials: HashMap<AssetId<StandardMaterial>, AssetVersion>,
    next_serial: u64,
    /// `RenderAssetBytesPerFrame` is set, so any upload may be held back.
    pub has_upload_limit: bool,
    /// A material whose method is `Auto` is deferred, if it is prepared in this frame.
    is_deferred_by_default: bool,
    /// Materials that show a copy of the opaque meshes, made before any blended one is drawn.
    pub transmissive_materials: HashSet<AssetId<StandardMaterial>>,
}

impl AssetVersions {
    /// The version of an asset after an event. It keeps its serial number only through an edit.
    fn next_version<A: Asset>(
        &mut self,
        event: &AssetEvent<A>,
        old: Option<AssetVersion>,
        pipeline_hash: u64,
    ) -> AssetVersion {
        self.next_serial += 1;
        let serial = match (event, old) {
            (AssetEvent::Modified { .. }, Some(old)) => old.serial,
            _ => self.next_serial,
        };
        AssetVersion { serial, pipeline_hash }
    }

    fn handle_mesh_event(&mut self, event: &AssetEvent<Mesh>, meshes: &Assets<Mesh>) {
        let Some(id) = changed_asset(event) else { return };
        // The entry is put back only if the asset still exists, which handles a removal too.
        let old = self.meshes.remove(&id);

        // The attributes are read at once, before they can leave for the GPU.
        if let Some(mesh) = meshes.get(id) {
            let version = self.next_version(event, old, hash_layout(mesh));
            self.meshes.insert(id, version);
        }
    }

    fn handle_material_event(&mut self, event: &AssetEvent<StandardMaterial>, materials: &Assets<StandardMaterial>) {
        let Some(id) = changed_asset(event) else { return };
        let old = self.materials.remove(&id);
        self.transmissive_materials.remove(&id);

        if let Some(material) = materials.get(id) {
            // This key is a `StandardMaterial`'s `bind_group_data`, which `hash_material` leaves out.
            let key = StandardMaterialKey::from(material);
            let pipeline_hash = FixedHasher.hash_one((key, self.hash_material(material)));
            let version = self.next_version(event, old, pipeline_hash);
            self.materials.insert(id, version);
            if material.specular_transmission > 0.0 {
                self.transmissive_materials.insert(id);
            }
        }
    }

    /// Hashes all that decides whether Bevy can draw a material, and with which pipelines, apart from its
    /// `bind_group_data`.
    pub fn hash_material(&self, material: &impl Material) -> u64 {
        let mut textures = Vec::new();
        material.visit_dependencies(&mut |texture| textures.push(texture));

        let is_deferred = match material.opaque_render_method() {
            OpaqueRendererMethod::Auto => self.is_deferred_by_default,
            method => method == OpaqueRendererMethod::Deferred,
        };
        // Only the kind of alpha mode picks a pipeline. A mask's cutoff is a uniform.
        let alpha_mode = discriminant(&material.alpha_mode());
        FixedHasher.hash_one((alpha_mode, material.reads_view_transmission_texture(), is_deferred, textures))
    }
}

/// Hashes all of a mesh that decides whether Bevy can draw it, and with which pipelines.
fn hash_layout(mesh: &Mesh) -> u64 {
    let attributes = mesh.try_attributes().into_iter().flatten();
    let vertex_layout: Vec<_> = attributes.map(|(attribute, _)| (attribute.id, attribute.format)).collect();

    // Only a strip's pipeline has the format of its indices.
    let topology = mesh.primitive_topology();
    let indices = mesh.try_indices_option().ok().flatten();
    let strip_index_format = indices.filter(|_| topology.is_strip()).map(discriminant);

    let is_uploaded = mesh.asset_usage.contains(RenderAssetUsages::RENDER_WORLD);
    FixedHasher.hash_one((vertex_layout, topology, strip_index_format, is_uploaded))
}

/// Brings [`AssetVersions`] up to date.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpdateAssetVersions;

pub fn build(app: &mut App) {
    app.init_resource::<AssetVersions>()
        .add_message::<AssetEvent<Image>>()
        .add_systems(PostUpdate, update_asset_versions.in_set(UpdateAssetVersions).in_set(SightlineSystems::Update));
}

fn update_asset_versions(
    mut versions: ResMut<AssetVersions>,
    mut mesh_events: MessageReader<AssetEvent<Mesh>>,
    mut material_events: MessageReader<AssetEvent<StandardMaterial>>,
    meshes: Res<Assets<Mesh>>,
    materials: Option<Res<Assets<StandardMaterial>>>,
    upload_limit: Option<Res<RenderAssetBytesPerFrame>>,
    default_method: Option<Res<DefaultOpaqueRendererMethod>>,
) {
    // The settings come first, since a material's hash depends on the default method.
    versions.has_upload_limit = upload_limit.is_some_and(|limit| limit.max_bytes.is_some());
    versions.is_deferred_by_default = default_method.is_some_and(|method| is_deferred_by_default(&method));

    for event in mesh_events.read() {
        versions.handle_mesh_event(event, &meshes);
    }
    if let Some(materials) = materials {
        for event in material_events.read() {
            versions.handle_material_event(event, &materials);
        }
    }
}
