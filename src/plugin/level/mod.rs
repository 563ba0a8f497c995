//! Levels: which meshes belong to them, their BSP trees, and rays through them.

mod build;
mod components;
mod diagnostics;
mod membership;
mod opacity;
mod query;
mod reasons;
mod shapes;
mod surfaces;
mod update;

use bevy::{mesh::mark_3d_meshes_as_changed_if_their_assets_changed, prelude::*};
pub(crate) use build::{
    source::{SourceMesh, TreeInclusion},
    tree::LevelTree,
};
pub use components::{LevelStatus, NeverOccludes, Occluder, Shortfall, StaticLevel};
pub(crate) use diagnostics::blocked::{BlockedOccluders, BlockedReason};
pub(crate) use membership::members::Levels;
pub(crate) use membership::roots::TreeId;
pub use query::{LevelQuery, RayHit};
pub use reasons::NotOccluding;
pub(crate) use shapes::{OccluderShape, ShapeId};
pub(crate) use surfaces::{MeshHint, OccluderSurfaces, OccluderView, UsedOccluder, UsedOccluders};
pub(crate) use update::observe_hierarchy;

use super::{common::sets::SightlineSystems, index::update_index, materials::declared_solid::UpdateSolidDeclarations};

pub(super) fn build(app: &mut App, min_occluder_size: f32) {
    let systems = (
        opacity::solid_parts::sync_default_sampler,
        update::update_levels.after(mark_3d_meshes_as_changed_if_their_assets_changed),
        (
            diagnostics::shortfalls::warn_of_shortfalls,
            diagnostics::shortfalls::warn_of_no_level,
            diagnostics::shortfalls::warn_of_no_cpu_culling,
            diagnostics::blocked::report_blocked,
        ),
    )
        .chain();
    app.insert_resource(Levels::new(min_occluder_size))
        .init_resource::<opacity::solid_parts::SolidPartCache>()
        .init_resource::<shapes::ShapeCache>()
        .init_resource::<UsedOccluders>()
        .init_resource::<BlockedOccluders>()
        .add_systems(
            PostUpdate,
            systems.after(update_index).after(UpdateSolidDeclarations).in_set(SightlineSystems::Update),
        );
}
