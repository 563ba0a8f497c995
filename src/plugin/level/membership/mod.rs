//! Tracks which meshes are in which level, and decides which of them go into its tree.
//!
//! Whatever may have changed a member marks it as *dirty*. The next update *reviews* it: it finds its level and its
//! place again, and either keeps its source or replaces it.
//!
//! | File | Job |
//! |---|---|
//! | [`members`] | [`Levels`](members::Levels), the resource that holds every level, tree and member |
//! | [`review`] | Reviews the dirty members |
//! | [`placement`] | Reads a mesh's level, place and opacity from the ECS |
//! | [`roots`] | Decides which tree each level is in |
//! | [`blocks`] | Finds the small members that make up something large |
//! | [`motion`] | Tells which members are dynamic |
//! | [`occluding_area`] | Keeps each level's areas and shortfalls |
//! | [`material_changes`] | Marks the members whose materials have changed |
//! | [`asset_users`] | Finds the members that use an asset |
//! | [`rebuilt_meshes`] | Finds the mesh assets that are not worth a copy |

pub mod asset_users;
pub mod blocks;
pub mod material_changes;
pub mod members;
pub mod motion;
pub mod occluding_area;
pub mod placement;
pub mod rebuilt_meshes;
mod review;
pub mod roots;
