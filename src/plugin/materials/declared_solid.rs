//! Custom materials that the game declares solid, by their type or on one entity.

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

use crate::{
    bevy_compat::app::materials::MIN_EFFECTIVE_DEPTH_BIAS,
    plugin::{
        assets::versions::{AssetVersions, UpdateAssetVersions},
        common::sets::SightlineSystems,
    },
};

/// Declares the custom material `M` solid, so that meshes which have it can hide what is behind them.
///
/// The plugin cannot tell what a shader does, so by default only a `StandardMaterial` occludes. Adding this is a
/// promise that the shaders of `M` neither discard pixels nor move vertices. If they do, things that should show may be
/// culled. The material's `alpha_mode`, its depth bias and its cull mode still count.
///
/// For a single mesh there is [`SolidMaterial`].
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
#[doc(alias = "custom shader", alias = "ShaderMaterial", alias = "opaque material")]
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

/// Declares this entity's custom material solid, so that its mesh can hide what is behind it.
///
/// It is a promise that the material is opaque all over the mesh, and moves no vertex. Its cull mode still counts. Put
/// it on the entity that has the `Mesh3d`, which must also be in a [`StaticLevel`](crate::StaticLevel) or be an
/// [`Occluder`](crate::Occluder). The mesh hides nothing while its material is being edited, or if it has a
/// `StandardMaterial` too.
///
/// For a whole material type there is [`SolidMaterialPlugin`].
///
/// ```
/// # use bevy::{prelude::*, render::render_resource::AsBindGroup};
/// # use bevy_sightline::prelude::*;
/// # #[derive(Asset, AsBindGroup, TypePath, Clone)]
/// # struct Toon {}
/// # impl Material for Toon {}
/// fn spawn_wall(mut commands: Commands, mut meshes: ResMut<Assets<Mesh>>, mut materials: ResMut<Assets<Toon>>) {
///     let mesh = Mesh3d(meshes.add(Cuboid::new(8.0, 3.0, 0.2)));
///     commands.spawn((mesh, MeshMaterial3d(materials.add(Toon {})), StaticLevel, SolidMaterial));
/// }
/// # bevy::ecs::system::assert_is_system(spawn_wall);
/// ```
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[doc(alias = "custom shader", alias = "opaque material")]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::vouched"]
pub struct SolidMaterial;

/// Brings [`SolidDeclarations`] up to date.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpdateSolidDeclarations;

/// What is known of an entity's custom material that is declared solid.
#[derive(Clone, Copy, PartialEq)]
pub struct SolidDeclaration {
    /// A hash of whatever may change its pipelines. `None` if only the entity is declared solid, and not the type.
    pub pipeline_hash: Option<u64>,
    /// Nothing in the material's settings lets what is behind it show.
    pub is_opaque: bool,
}

/// The entities whose custom materials are declared solid.
#[derive(Resource, Default)]
pub struct SolidDeclarations {
    /// Those whose material has loaded, and has a [`SolidMaterialPlugin`].
    by_type: EntityHashMap<SolidDeclaration>,
    /// Those that have [`SolidMaterial`].
    by_component: EntityHashSet,
    /// Entities whose declaration has changed in this frame.
    pub changed: Vec<Entity>,
}

impl SolidDeclarations {
    /// `None` if nothing declares the entity's material solid.
    #[inline]
    pub fn get(&self, entity: Entity) -> Option<SolidDeclaration> {
        let by_type = self.by_type.get(&entity).copied();
        if self.by_component.contains(&entity) {
            // The component's promise overrides the material's own settings.
            let pipeline_hash = by_type.and_then(|declaration| declaration.pipeline_hash);
            return Some(SolidDeclaration { pipeline_hash, is_opaque: true });
        }
        by_type
    }
}

impl SolidDeclaration {
    /// The declaration of a material whose whole type is declared solid.
    fn for_material<M: Material<Data: Hash>>(id: AssetId<M>, material: &M, versions: &AssetVersions) -> Self {
        // The id is hashed too, since another asset may not have reached the GPU even if its settings are the same.
        let pipeline_inputs = (id.untyped(), material.bind_group_data(), versions.hash_material(material));
        // A negative bias lets what is behind the mesh win the depth test, and a transmissive material shows a copy of
        // it.
        let is_opaque = material.alpha_mode() == AlphaMode::Opaque
            && material.depth_bias() > -MIN_EFFECTIVE_DEPTH_BIAS
            && !material.reads_view_transmission_texture();
        Self { pipeline_hash: Some(FixedHasher.hash_one(pipeline_inputs)), is_opaque }
    }
}

/// Sets or removes an entity's declaration, and returns whether that changed it.
fn set_declaration(
    declarations: &mut EntityHashMap<SolidDeclaration>,
    entity: Entity,
    declaration: Option<SolidDeclaration>,
) -> bool {
    let old = match declaration {
        Some(declaration) => declarations.insert(entity, declaration),
        None => declarations.remove(&entity),
    };
    old != declaration
}

pub fn build(app: &mut App) {
    app.init_resource::<SolidDeclarations>().add_systems(
        PostUpdate,
        track_solid_components.in_set(UpdateSolidDeclarations).in_set(SightlineSystems::Update),
    );
}

/// Follows the [`SolidMaterial`] components. It runs before the systems for each type, and starts the list of changes.
fn track_solid_components(
    mut declarations: ResMut<SolidDeclarations>,
    mut removed: RemovedComponents<SolidMaterial>,
    added: Query<Entity, (Added<SolidMaterial>, Allow<Disabled>)>,
) {
    let SolidDeclarations { by_component, changed, .. } = &mut *declarations;
    changed.clear();

    // Removals come first, so an entity that lost the component and gained it again ends up declared.
    for entity in removed.read() {
        by_component.remove(&entity);
        changed.push(entity);
    }
    by_component.extend(&added);
    changed.extend(&added);
}

/// Follows the entities that have the material type `M`. `of_this_type` holds the declarations that it has made.
fn track_solid_material_type<M: Material<Data: Hash>>(
    mut declarations: ResMut<SolidDeclarations>,
    mut of_this_type: Local<EntityHashMap<SolidDeclaration>>,
    mut removed: RemovedComponents<MeshMaterial3d<M>>,
    mut events: MessageReader<AssetEvent<M>>,
    materials: Option<Res<Assets<M>>>,
    versions: Res<AssetVersions>,
    entities: Query<(Entity, Ref<MeshMaterial3d<M>>)>,
) {
    let SolidDeclarations { by_type, changed, .. } = &mut *declarations;
    for entity in removed.read() {
        // Another type may have taken this one's place, and made a declaration of its own.
        let is_still_ours = of_this_type.remove(&entity).is_some_and(|old| by_type.get(&entity) == Some(&old));
        if is_still_ours && set_declaration(by_type, entity, None) {
            changed.push(entity);
        }
    }

    // There is no map from a material to its entities, so an edit to any has them all looked at.
    let any_is_edited = events.read().count() > 0;
    for (entity, handle) in &entities {
        if !any_is_edited && !handle.is_changed() {
            continue;
        }
        let material = materials.as_ref().and_then(|materials| materials.get(handle.id()));
        // A material that has not loaded, or has gone, has no declaration.
        let declaration = material.map(|material| SolidDeclaration::for_material(handle.id(), material, &versions));
        set_declaration(&mut of_this_type, entity, declaration);
        if set_declaration(by_type, entity, declaration) {
            changed.push(entity);
        }
    }
}
