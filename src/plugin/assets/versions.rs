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
    reflect::tuple_struct::GetTupleStructField,
    render::render_asset::RenderAssetBytesPerFrame,
};

use crate::plugin::common::{change_detection::changed_asset, sets::SightlineSystems};

/// A hash that stays the same through the edits of an asset that need no other pipeline and no other asset.
#[derive(Clone, Copy, Hash)]
pub struct AssetVersion {
    /// Tells it from other assets, and from one that had its id before.
    serial: u64,
    pipeline_hash: u64,
}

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
    fn next_version<A: Asset>(
        &mut self,
        event: &AssetEvent<A>,
        old: Option<AssetVersion>,
        content: u64,
    ) -> AssetVersion {
        self.next_serial += 1;
        let edited = old.filter(|_| matches!(event, AssetEvent::Modified { .. }));
        AssetVersion { serial: edited.map_or(self.next_serial, |old| old.serial), pipeline_hash: content }
    }

    fn handle_mesh_event(&mut self, event: &AssetEvent<Mesh>, meshes: &Assets<Mesh>) {
        let Some(id) = changed_asset(event) else { return };
        let old = self.meshes.remove(&id);
        // Its attributes are read now, before they can leave for the GPU.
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
            let key = StandardMaterialKey::from(material);
            let version = self.next_version(event, old, FixedHasher.hash_one((key, self.hash_material(material))));
            self.materials.insert(id, version);
            if material.specular_transmission > 0.0 {
                self.transmissive_materials.insert(id);
            }
        }
    }

    /// All that decides whether Bevy can draw a material, and with which pipelines, apart from its `bind_group_data`.
    pub fn hash_material(&self, material: &impl Material) -> u64 {
        let mut textures = Vec::new();
        material.visit_dependencies(&mut |texture| textures.push(texture));
        let is_deferred = match material.opaque_render_method() {
            OpaqueRendererMethod::Auto => self.is_deferred_by_default,
            method => method == OpaqueRendererMethod::Deferred,
        };
        let alpha_mode = discriminant(&material.alpha_mode());
        FixedHasher.hash_one((alpha_mode, material.reads_view_transmission_texture(), is_deferred, textures))
    }
}

fn hash_layout(mesh: &Mesh) -> u64 {
    let attributes = mesh.try_attributes().into_iter().flatten().map(|(attribute, _)| (attribute.id, attribute.format));
    // A strip's pipeline has the format of its indices.
    let indices = mesh.try_indices_option().ok().flatten().filter(|_| mesh.primitive_topology().is_strip());
    FixedHasher.hash_one((
        attributes.collect::<Vec<_>>(),
        mesh.primitive_topology(),
        indices.map(discriminant),
        mesh.asset_usage.contains(RenderAssetUsages::RENDER_WORLD),
    ))
}

/// Brings [`GpuAssets`] up to date.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpdateAssetVersions;

pub fn build(app: &mut App) {
    app.init_resource::<AssetVersions>()
        .add_message::<AssetEvent<Image>>()
        .add_systems(PostUpdate, update_asset_versions.in_set(UpdateAssetVersions).in_set(SightlineSystems::Update));
}

fn update_asset_versions(
    mut gpu: ResMut<AssetVersions>,
    mut mesh_events: MessageReader<AssetEvent<Mesh>>,
    mut material_events: MessageReader<AssetEvent<StandardMaterial>>,
    meshes: Res<Assets<Mesh>>,
    materials: Option<Res<Assets<StandardMaterial>>>,
    ration: Option<Res<RenderAssetBytesPerFrame>>,
    default_method: Option<Res<DefaultOpaqueRendererMethod>>,
) {
    gpu.has_upload_limit = ration.is_some_and(|ration| ration.max_bytes.is_some());
    let default_method = default_method.as_ref().and_then(|method| method.get_field::<OpaqueRendererMethod>(0));
    gpu.is_deferred_by_default = default_method == Some(&OpaqueRendererMethod::Deferred);
    for event in mesh_events.read() {
        gpu.handle_mesh_event(event, &meshes);
    }
    if let Some(materials) = materials {
        for event in material_events.read() {
            gpu.handle_material_event(event, &materials);
        }
    }
}
