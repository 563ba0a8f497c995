//! Levels: which meshes belong to them, their BSP trees, and rays through them.
//!
//! | Term | Meaning |
//! |---|---|
//! | Level | An entity with [`StaticLevel`], its *root*, and all below it |
//! | Member | An entity of a level that has a mesh |
//! | Prop | A member that is too small to occlude |
//! | Block | A small member that occludes all the same, because it and its neighbours make up something large |
//! | Dynamic member | A member that keeps changing. It stays out of the tree, and occludes as an [`Occluder`] does |
//! | Shape | Our copy of a mesh asset's triangles, or of the solid part of them |
//! | Solid part | The triangles of a masked or blended mesh in which no hole can be sampled |
//! | Tree | The polygons of one level, or of many small ones, in two BSP trees: *structure* and *detail* |
//! | Detail | Small, dense polygons, which are drawn only in front of what is still visible |
//! | Source | A member as it was when it was given to a tree. Each polygon has the number of its source |
//! | Own tree | A BSP tree of one shape alone, which all of its instances share |
//! | Large surface | A large mesh that is one layer of small triangles, such as terrain |
//! | Placement | A mesh's transform in its tree's space |
//! | Drift | How far rounding puts a mesh, as Bevy draws it, from where its tree has it |
//! | Shortfall | The area of a level that does not occlude, for one reason |
//!
//! Imports run down this table, never up.
//!
//! | Module | Job |
//! |---|---|
//! | [`update`] | Brings all of the below up to date, once a frame |
//! | [`surfaces`] | Tells whether a mesh occludes for one view, in this frame |
//! | [`query`] | Casts rays |
//! | [`diagnostics`] | Publishes each level's status, and warns of meshes that cannot occlude |
//! | [`membership`] | Tracks the members, and decides which go into a tree |
//! | [`build`](mod@build) | Keeps each tree in step with its sources, in the background |
//! | [`opacity`] | Finds solid parts |
//! | [`shapes`] | Copies mesh assets |
//! | [`components`], [`reasons`] | The public components, and the reasons why a mesh does not occlude |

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

use bevy::prelude::*;
pub(crate) use build::{
    source::{SourceMesh, TreeInclusion},
    tree::LevelTree,
};
pub use components::{LevelStatus, NeverOccludes, Occluder, Shortfall, StaticLevel};
pub(crate) use diagnostics::blocked::{BlockedOccluders, BlockedReason};
pub(crate) use membership::{members::Levels, roots::TreeId};
pub use query::{LevelQuery, RayHit};
pub use reasons::NotOccluding;
pub(crate) use shapes::{OccluderShape, ShapeId};
pub(crate) use surfaces::{MeshHint, OccluderSurfaces, OccluderView, UsedOccluder, UsedOccluders};
pub(crate) use update::observe_hierarchy;

use super::{common::sets::SightlineSystems, index::update_index, materials::declared_solid::UpdateSolidDeclarations};
use crate::bevy_compat::app::assets::mark_3d_meshes_as_changed_if_their_assets_changed;

pub(super) fn build(app: &mut App, min_occluder_size: f32) {
    let warnings = (
        diagnostics::shortfalls::warn_of_shortfalls,
        diagnostics::shortfalls::warn_of_no_level,
        diagnostics::shortfalls::warn_of_no_cpu_culling,
        diagnostics::blocked::report_blocked,
    );
    // The update finds the users of an edited mesh by their changed `Mesh3d`.
    let update = update::update_levels.after(mark_3d_meshes_as_changed_if_their_assets_changed);
    let systems = (opacity::solid_parts::sync_default_sampler, update, warnings).chain();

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
