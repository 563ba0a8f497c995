//! Levels: which meshes belong to them, their BSP trees, and rays through them.

mod alpha;
mod blocked;
mod blocks;
mod components;
mod covered;
mod looks;
mod members;
mod opacity;
mod placement;
mod query;
mod reasons;
mod rebuilt_meshes;
mod roots;
mod shapes;
mod shortfalls;
mod solids;
mod status;
mod surfaces;
mod tree;
mod unrest;
mod update;
mod users;

use bevy::{mesh::mark_3d_meshes_as_changed_if_their_assets_changed, prelude::*};
pub(crate) use blocked::{BlockedOccluders, BlockedReason};
pub use components::{LevelStatus, NeverOccludes, Occluder, Shortfall, StaticLevel};
pub(crate) use members::Levels;
pub use query::{LevelQuery, RayHit};
pub use reasons::NotOccluding;
pub(crate) use roots::TreeId;
pub(crate) use shapes::{OccluderShape, ShapeId};
pub(crate) use surfaces::{MeshHint, OccluderSurfaces, OccluderView, UsedOccluder, UsedOccluders};
pub(crate) use tree::{LevelTree, SourceMesh, TreeInclusion};
pub(crate) use update::observe_hierarchy;

use super::{index::update_index, sets::SightlineSystems, vouched::UpdateSolidDeclarations};

pub(super) fn build(app: &mut App, min_occluder_size: f32) {
    let systems = (
        solids::sync_default_sampler,
        update::update_levels.after(mark_3d_meshes_as_changed_if_their_assets_changed),
        (
            shortfalls::warn_of_shortfalls,
            shortfalls::warn_of_no_level,
            shortfalls::warn_of_no_cpu_culling,
            blocked::report_blocked,
        ),
    )
        .chain();
    app.insert_resource(Levels::new(min_occluder_size))
        .init_resource::<solids::SolidPartCache>()
        .init_resource::<shapes::ShapeCache>()
        .init_resource::<UsedOccluders>()
        .init_resource::<BlockedOccluders>()
        .add_systems(
            PostUpdate,
            systems.after(update_index).after(UpdateSolidDeclarations).in_set(SightlineSystems::Update),
        );
}
