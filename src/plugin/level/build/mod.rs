//! Builds each level's BSP tree in the background, and keeps it in step with its meshes.
//!
//! A source that is removed stops counting at once, and is *stale* until a build has taken its polygons out. A source
//! that is added counts only once a build has put them in. Most builds are *updates*, which keep the tree's planes; a
//! *rebuild* starts from nothing.
//!
//! | File | Job |
//! |---|---|
//! | [`tree`] | A tree's sources, and when to start which kind of build |
//! | [`job`] | One build, in the background |
//! | [`covered_faces`] | Remembers the faces that builds have left out between blocks |
//! | [`source`] | A mesh as a tree holds it |
//! | [`placement`] | Where a mesh is in a tree's space, and whether it is still there |

pub mod covered_faces;
mod job;
pub mod placement;
pub mod source;
pub mod tree;
