//! A loose octree of boxes (Ulrich, 2000) that grows and shrinks with what it holds.
//!
//! A cell takes an item whose centre is in it and which is no larger than it. The item may then move until it leaves a
//! region twice the cell's size. Each cell also keeps a box around what it really holds, and queries test that box.
//!
//! Two lists stand outside the hierarchy. The *unbounded* items have boxes that are infinite, too far away or not
//! numbers. The *flat list* has items that move too much to be worth sorting into cells, and every walk visits them.
//!
//! | File | Job |
//! |---|---|
//! | `cell`, `tree` | The data |
//! | `edit` | Adds, moves and removes items |
//! | `restructure` | Finds an item's cell, and splits, merges and frees cells |
//! | `walk` | Queries |

mod cell;
mod edit;
mod restructure;
#[cfg(test)]
mod tests;
mod tree;
mod walk;

pub use tree::{Octree, OctreeKey};
pub use walk::{VisitedCell, WALK_BATCH_SIZE};
