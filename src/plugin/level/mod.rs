//! Levels: which meshes belong to them, their BSP trees, and rays through them.

mod components;
mod members;
mod placement;
mod query;
mod reasons;
mod shapes;
mod surfaces;
mod tree;
mod unrest;
mod update;
mod users;

use bevy::prelude::*;
pub use components::{LevelStatus, NeverOccludes, Occluder, StaticLevel};
pub(crate) use members::Levels;
pub use query::{LevelQuery, RayHit};
pub use reasons::NotOccluding;
pub(crate) use shapes::Shapes;
pub(crate) use surfaces::{Surfaces, UsedWall, UsedWalls, Viewer};
pub(crate) use tree::LevelTree;
pub(crate) use update::observe_hierarchy;

use super::{index::update_index, sets::SightlineSystems};

pub(super) fn build(app: &mut App, min_occluder_size: f32) {
    app.insert_resource(Levels::new(min_occluder_size))
        .init_resource::<Shapes>()
        .init_resource::<UsedWalls>()
        .add_systems(PostUpdate, update::update_levels.before(update_index).in_set(SightlineSystems::Update));
}
