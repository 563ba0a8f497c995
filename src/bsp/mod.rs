//! A binary space partitioning tree of polygons (Fuchs, Kedem and Naylor, 1980).
//!
//! Polygons live in the leaves; one that lies in a splitting plane goes to the side that it faces.
//! Dense detail that no plane divides cheaply becomes a *cluster*: a hierarchy of boxes whose
//! polygons are not split, and so are ordered only roughly among themselves.
//!
//! A tree never changes. An update makes a new one that shares the leaves that it did not touch,
//! so the old tree stays in use while the new one is built on another thread.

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
pub use tree::{Bsp, BspNode, BspNodeKind, MAX_DEPTH};
pub use wide_node::WideNode;
