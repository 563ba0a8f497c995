//! The occlusion buffer: hierarchical Z with coverage masks (after Hasselgren, Andersson and Akenine-Moller, Masked
//! Software Occlusion Culling, 2016).
//!
//! # Depth
//!
//! **A larger depth is nearer.** Depth is `1 / w` in perspective, and clip `z` in an orthographic view. It is 0 where
//! nothing has been drawn, so the *farthest* of some depths is their minimum. [`shadow_culling`](crate::shadow_culling)
//! works the other way, in distances that grow away from the eye.
//!
//! Screen space has its origin at the top left, and counts pixels.
//!
//! # The hierarchy
//!
//! | Level | Pixels | Holds |
//! |---|---|---|
//! | pixel | 1x1 | A coverage bit for each of its samples |
//! | tile | 8x4 | A depth that bounds all of it, and one that bounds its covered samples |
//! | block | 32x8 | The farthest depth of its 8 tiles. This is the *top level* |
//!
//! Blocks stand in *columns* and in rows, which are called *bands* to tell them from rows of pixels. Only the blocks
//! that a polygon's edge crosses cost more with more samples.
//!
//! # Drawing occluders
//!
//! | Step | Files | Job |
//! |---|---|---|
//! | 1. Traversal | `traversal`, `source_states` | Walks a BSP tree near to far, and skips occluded nodes |
//! | 2. Setup | `setup`, `screen_packet`, `depth_plane` | Turns 16 polygons at a time into edges and depth planes |
//! | 3. Block queue | `polygons`, `spans`, `block_queue` | Lists each polygon's blocks, and draws those that it fills |
//! | 4. Masks | `masks`, `spans` | Finds the covered samples of each block that an edge crosses |
//! | 5. Merge | `block` | Adds those samples and their depth to the block's tiles |
//!
//! `detail` limits these steps to the parts of the screen where they may cull something.
//!
//! # Testing occludees
//!
//! An *occludee* is whatever is tested against the buffer. It is *dilated* on screen and *biased* towards the eye, so
//! every error is on the side of "visible". `boxes` and `projected_bounds` test boxes, and `polygons` tests polygons.
//! `coarse` reduces the buffer to a small grid for shadow culling.
//!
//! `buffer` has the memory, `sample_grid` the sample positions, and `projector` the transforms and the margins.
//! [`geometry`](crate::geometry) defines *quad*, *source* and *packet*.

mod block;
mod block_queue;
mod boxes;
mod buffer;
mod coarse;
mod depth_plane;
mod detail;
mod masks;
mod polygons;
mod projected_bounds;
mod projector;
mod sample_grid;
mod screen_packet;
mod setup;
mod source_states;
mod spans;
#[cfg(test)]
mod tests;
mod traversal;

pub use buffer::OcclusionBuffer;
pub use coarse::CoarseDepths;
pub use detail::Occludee;
pub use projector::{OcclusionView, POSITION_ERROR, Projector};
pub use sample_grid::SampleGrid;
pub use source_states::{SourceFlags, SourceStates};
pub use traversal::{OcclusionDrawStats, TraversalMode, TreeInView};
