//! What a game puts on its levels, and reads from them.

use std::time::Duration;

use bevy::prelude::*;

use super::reasons::NotOccluding;

/// Marks a level: the meshes on this entity and below it, now or later, hide what is behind them.
///
/// The level may change. A mesh that is moved, edited or removed stops hiding in the same frame,
/// and the tree follows in the background. One that keeps moving becomes like an [`Occluder`].
/// Moving this entity rebuilds nothing.
///
/// A game with no root entity may put it on each wall. Where there are more than 8 levels, the small ones share a
/// tree. One that moves leaves that tree, which is then updated once.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
#[require(Transform, Visibility, LevelStatus)]
pub struct StaticLevel;

/// Makes an opaque mesh hide things where it stands in each frame: a door, a lift, a truck.
///
/// It goes on the entity that has the `Mesh3d`, inside a level or not, and never causes a rebuild.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
pub struct Occluder;

/// Stops this entity's mesh from hiding anything, and keeps it out of its level's tree.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::level::components"]
pub struct NeverOccludes;

/// The state of a [`StaticLevel`]'s tree. The plugin writes it.
///
/// A level that shares a tree with others has a share of its polygons, nodes and bytes, by its triangles.
#[derive(Component, Reflect, Clone, Debug, Default, PartialEq)]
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
    /// The longest path from the root.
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
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
#[type_path = "bevy_sightline::plugin::level::components"]
#[non_exhaustive]
pub struct Shortfall {
    /// Why.
    pub reason: NotOccluding,
    /// How many there are.
    pub meshes: usize,
    /// Their area that hides nothing, in the world's units.
    pub area: f64,
    /// One of the largest, unless that has left the level.
    pub example: Option<Entity>,
}
