//! Custom materials that the game vouches for.

use std::{
    hash::{BuildHasher, Hash},
    marker::PhantomData,
};

use bevy::{
    ecs::{
        entity::{EntityHashMap, EntityHashSet},
        entity_disabling::Disabled,
    },
    platform::hash::FixedHasher,
    prelude::*,
};

use crate::plugin::{
    assets::versions::{AssetVersions, UpdateAssetVersions},
    common::sets::SightlineSystems,
};

/// Lets walls with the custom material `M` hide things, by vouching that its shaders neither discard
/// pixels nor move vertices. Its `alpha_mode`, its depth bias and its cull mode still count.
///
/// ```no_run
/// # use bevy::{pbr::{ExtendedMaterial, MaterialExtension}, prelude::*, render::render_resource::AsBindGroup};
/// # use bevy_sightline::prelude::*;
/// # #[derive(Asset, AsBindGroup, Reflect, Clone)]
/// # struct Triplanar {}
/// # impl MaterialExtension for Triplanar {}
/// # let mut app = App::new();
/// app.add_plugins(SolidMaterialPlugin::<ExtendedMaterial<StandardMaterial, Triplanar>>::default());
/// ```
pub struct SolidMaterialPlugin<M: Material>(PhantomData<M>);

impl<M: Material> Default for SolidMaterialPlugin<M> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<M: Material<Data: Hash>> Plugin for SolidMaterialPlugin<M> {
    fn build(&self, app: &mut App) {
        app.init_resource::<SolidDeclarations>()
            .init_resource::<AssetVersions>()
            .add_message::<AssetEvent<M>>()
            .add_systems(
                PostUpdate,
                track_solid_material_type::<M>
                    .after(track_solid_components)
                    .after(UpdateAssetVersions)
                    .in_set(UpdateSolidDeclarations)
                    .in_set(SightlineSystems::Update),
            );
    }
}

/// Vouches that this entity's custom material is opaque all over its mesh, and moves no vertex, so that it can
/// hide things. Its cull mode still counts. For a whole type there is [`SolidMaterialPlugin`].
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::vouched"]
pub struct SolidMaterial;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpdateSolidDeclarations;

#[derive(Clone, Copy, PartialEq)]
pub struct SolidDeclaration {
    /// A hash of whatever may change its pipelines. `None` if its type is not known.
    pub pipeline_hash: Option<u64>,
    pub is_opaque: bool,
}

#[derive(Resource, Default)]
pub struct SolidDeclarations {
    by_type: EntityHashMap<SolidDeclaration>,
    by_component: EntityHashSet,
    /// Entities for which the answer is new in this frame.
    pub changed: Vec<Entity>,
}

impl SolidDeclarations {
    #[inline]
    pub fn get(&self, entity: Entity) -> Option<SolidDeclaration> {
        let by_type = self.by_type.get(&entity).copied();
        if self.by_component.contains(&entity) {
            return Some(SolidDeclaration {
                pipeline_hash: by_type.and_then(|vouch| vouch.pipeline_hash),
                is_opaque: true,
            });
        }
        by_type
    }
}

fn set_declaration(
    vouches: &mut EntityHashMap<SolidDeclaration>,
    changed: &mut Vec<Entity>,
    entity: Entity,
    vouch: Option<SolidDeclaration>,
) {
    let old = match vouch {
        Some(vouch) => vouches.insert(entity, vouch),
        None => vouches.remove(&entity),
    };
    changed.extend((old != vouch).then_some(entity));
}

pub fn build(app: &mut App) {
    app.init_resource::<SolidDeclarations>().add_systems(
        PostUpdate,
        track_solid_components.in_set(UpdateSolidDeclarations).in_set(SightlineSystems::Update),
    );
}

fn track_solid_components(
    mut vouched: ResMut<SolidDeclarations>,
    mut removed: RemovedComponents<SolidMaterial>,
    added: Query<Entity, (Added<SolidMaterial>, Allow<Disabled>)>,
) {
    let SolidDeclarations { by_component, changed, .. } = &mut *vouched;
    changed.clear();
    for entity in removed.read() {
        by_component.remove(&entity);
        changed.push(entity);
    }
    by_component.extend(&added);
    changed.extend(&added);
}

fn track_solid_material_type<M: Material<Data: Hash>>(
    mut vouched: ResMut<SolidDeclarations>,
    mut own: Local<EntityHashMap<SolidDeclaration>>,
    mut removed: RemovedComponents<MeshMaterial3d<M>>,
    mut events: MessageReader<AssetEvent<M>>,
    materials: Option<Res<Assets<M>>>,
    gpu: Res<AssetVersions>,
    entities: Query<(Entity, Ref<MeshMaterial3d<M>>)>,
) {
    let SolidDeclarations { by_type, changed, .. } = &mut *vouched;
    for entity in removed.read() {
        // Another type may have taken its place.
        if own.remove(&entity).is_some_and(|old| by_type.get(&entity) == Some(&old)) {
            set_declaration(by_type, changed, entity, None);
        }
    }
    let any_is_edited = events.read().count() > 0;
    for (entity, handle) in entities.iter().filter(|(_, handle)| any_is_edited || handle.is_changed()) {
        let vouch = materials.as_ref().and_then(|materials| materials.get(handle.id())).map(|material| {
            let key = (handle.id().untyped(), material.bind_group_data(), gpu.hash_material(material));
            let is_opaque = material.alpha_mode() == AlphaMode::Opaque
                && material.depth_bias() > -1.0
                && !material.reads_view_transmission_texture();
            SolidDeclaration { pipeline_hash: Some(FixedHasher.hash_one(key)), is_opaque }
        });
        set_declaration(&mut own, &mut Vec::new(), entity, vouch);
        set_declaration(by_type, changed, entity, vouch);
    }
}
