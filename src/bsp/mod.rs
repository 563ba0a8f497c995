//! A binary space partitioning tree of polygons (Fuchs, Kedem and Naylor, 1980).
//!
//! Polygons live in the leaves; one that lies in a splitting plane goes to the side that it faces. A tree never
//! changes. An update makes a new one that shares the leaves that it did not touch, so the old tree stays in use while
//! the new one is built on another thread.
//!
//! | File | Job |
//! |---|---|
//! | `tree`, `leaves`, `wide_node` | The data: binary nodes, the leaves' polygons, and nodes of eight children |
//! | `partition`, `splitter` | Divide polygons by a plane, and choose that plane |
//! | `build`, `update`, `collapse` | Make a tree, make one from an older tree, and add the wide nodes to either |
//! | `walk`, `ray` | Queries: visit nodes near to far, and cast rays |
//! | `level` | The two trees of a level: its structure and its detail |
//!
//! # Terms
//!
//! [`geometry`](crate::geometry) defines *quad*, *source* and *packet*, and says what `async` means here.
//!
//! - A *split* is a node whose plane separates its children exactly. Polygons that cross the plane are cut.
//! - A *cluster* is a subtree for dense polygons that no plane divides cheaply. It is a hierarchy of boxes whose
//!   polygons are not cut, and so are ordered only roughly among themselves. It has nothing to do with Bevy's clusters
//!   of lights.
//! - A *wide node* holds up to three levels of the binary tree, so that SIMD tests its eight *slots* at once.

mod build;
mod collapse;
mod leaves;
mod level;
mod partition;
mod ray;
mod splitter;
#[cfg(test)]
mod tests;
mod tree;
mod update;
mod walk;
mod wide_node;

pub use level::LevelBsp;
#[cfg(any(feature = "software", feature = "debug_ui"))]
pub use tree::BspNodeKind;
pub use tree::{Bsp, BspNode, MAX_DEPTH};
pub use wide_node::WideNode;
