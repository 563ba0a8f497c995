//! Tracks which meshes are in which level, and decides which of them go into its tree.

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
