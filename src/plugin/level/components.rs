//! What a game puts on its levels, and reads from them.

use std::time::Duration;

use bevy::prelude::*;

use super::reasons::NotOccluding;

/// Marks a level: the meshes on this entity and below it, now or later, hide what is behind them.
///
/// Put it on the root of a scene. The plugin builds a BSP tree of the meshes in the background, and [`LevelStatus`]
/// tells how far that is. There is nothing to bake. Small props, and materials that are not opaque, hide nothing.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn spawn_level(mut commands: Commands, assets: Res<AssetServer>) {
///     commands.spawn((WorldAssetRoot(assets.load("keep.glb#Scene0")), StaticLevel));
/// }
/// # bevy::ecs::system::assert_is_system(spawn_level);
/// ```
///
/// The level may change. A mesh that is moved, edited or removed stops hiding in the same frame, and the tree follows
/// in the background. One that keeps moving becomes like an [`Occluder`]. Moving this entity rebuilds nothing.
///
/// A game with no root entity may put it on each wall. Where there are more than 8 levels, the small ones share a tree.
/// One that moves leaves that tree, which is then updated once.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[doc(alias = "Occluder Static", alias = "static occluder", alias = "bake occluders", alias = "world geometry")]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
#[require(Transform, Visibility, LevelStatus)]
pub struct StaticLevel;

/// Makes an opaque mesh hide things where it stands in each frame: a door, a lift, a truck.
///
/// It goes on the entity that has the `Mesh3d`, inside a level or not, and never causes a rebuild. In a glTF scene that
/// entity is a child of the named node. For meshes that stand still, [`StaticLevel`] costs less in each frame.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn spawn_door(
///     mut commands: Commands,
///     mut meshes: ResMut<Assets<Mesh>>,
///     mut materials: ResMut<Assets<StandardMaterial>>,
/// ) {
///     let mesh = Mesh3d(meshes.add(Cuboid::new(1.0, 2.0, 0.1)));
///     commands.spawn((mesh, MeshMaterial3d(materials.add(Color::WHITE)), Occluder));
/// }
/// # bevy::ecs::system::assert_is_system(spawn_door);
/// ```
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[doc(alias = "OccluderInstance3D", alias = "OcclusionPortal", alias = "dynamic occluder", alias = "door")]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
pub struct Occluder;

/// Stops this entity's mesh from hiding anything, and keeps it out of its level's tree.
///
/// Use it for a mesh of a level that would cost the tree more than it hides, such as foliage. It does not pass to
/// children. The mesh can still be culled itself, which is what [`NeverOccluded`](crate::NeverOccluded) prevents, and
/// rays still hit it.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn mark_foliage(mut commands: Commands, meshes: Query<(Entity, &Name), Added<Mesh3d>>) {
///     for (entity, name) in &meshes {
///         if name.contains("Leaves") {
///             commands.entity(entity).insert(NeverOccludes);
///         }
///     }
/// }
/// # bevy::ecs::system::assert_is_system(mark_foliage);
/// ```
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[doc(alias = "NotOccluder", alias = "Occludee Static", alias = "non-occluder")]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
pub struct NeverOccludes;

/// The state of a [`StaticLevel`]'s tree. The plugin adds it to the same entity, and writes it.
///
/// A game need not wait for the tree: until it is ready, less is culled. A loading screen may wait all the same.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn report(levels: Query<&LevelStatus, Changed<LevelStatus>>) {
///     for level in &levels {
///         if level.ready {
///             info!("{} triangles became {} polygons", level.triangles, level.polygons);
///         } else {
///             info!("building: {:.0}%", level.progress * 100.0);
///         }
///     }
/// }
/// # bevy::ecs::system::assert_is_system(report);
/// ```
///
/// A level that shares a tree with others has a share of its polygons, nodes and bytes, by its triangles.
#[derive(Component, Reflect, Clone, Debug, Default, PartialEq)]
#[doc(alias = "bake progress", alias = "loading")]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
#[non_exhaustive]
pub struct LevelStatus {
    /// The level has meshes, they have loaded, and the tree holds them as they are now.
    /// Meshes that keep changing are not waited for: they hide things as an [`Occluder`] does.
    pub ready: bool,
    /// How far the running build is, from 0 to 1; 1 if none is running.
    pub progress: f32,
    /// All the meshes of the level.
    pub meshes: usize,
    /// The meshes that are in the tree or on their way to it. Props and moving meshes are not.
    pub tree_meshes: usize,
    /// The triangles of those meshes.
    pub triangles: usize,
    /// The tree's polygons, after merging and splitting.
    pub polygons: usize,
    /// The tree's nodes.
    pub nodes: usize,
    /// The length of the longest path from the tree's root.
    pub depth: usize,
    /// The memory that the tree takes.
    pub bytes: usize,
    /// How long the latest build or update took, from its start to its end.
    pub build_time: Duration,
    /// How many builds and updates have finished.
    pub builds: u64,
    /// The area of the meshes that can hide things, in the world's units.
    pub occluding_area: f64,
    /// The meshes that cannot, by reason, with the largest area first.
    pub shortfalls: Vec<Shortfall>,
}

/// The meshes of a level that hide nothing, or not all that they cover, for one reason.
///
/// Look here if a level culls less than it should.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn log_shortfalls(level: Single<&LevelStatus, Changed<LevelStatus>>) {
///     for shortfall in &level.shortfalls {
///         info!("{} meshes, such as {:?}: {}", shortfall.meshes, shortfall.example, shortfall.reason);
///     }
/// }
/// # bevy::ecs::system::assert_is_system(log_shortfalls);
/// ```
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
#[doc(alias = "occluder coverage")]
#[type_path = "bevy_sightline::plugin::level::components"]
#[non_exhaustive]
pub struct Shortfall {
    /// Why they hide nothing.
    pub reason: NotOccluding,
    /// How many such meshes there are.
    pub meshes: usize,
    /// Their area that hides nothing, in the world's units.
    pub area: f64,
    /// One of the largest, unless that has left the level.
    pub example: Option<Entity>,
}

/// Only an entity that has a parent, or is a level itself, can be a member.
pub(super) type PossibleMember = Or<(With<ChildOf>, With<StaticLevel>)>;
