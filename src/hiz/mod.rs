//! The occlusion buffer: hierarchical Z with coverage masks (after Hasselgren, Andersson and
//! Akenine-Moller, Masked Software Occlusion Culling, 2016).
//!
//! Screen space has its origin at the top left, and counts pixels. *Depth* is larger for nearer: `1 / w`
//! in perspective, clip `z` in an orthographic view. It is 0 where nothing covers.
//!
//! | Level | Pixels | Holds |
//! |---|---|---|
//! | pixel | 1x1 | a coverage bit for each of its samples |
//! | tile | 8x4 | a depth that bounds all of it, and one that bounds its covered samples |
//! | block | 32x8 | the farthest depth of its 8 tiles |
//!
//! Blocks stand in *columns* and *bands*. Only those that a polygon's edge crosses cost more with more samples.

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
