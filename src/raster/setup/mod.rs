//! From meshes to triangles on screen, and to the pixels of a tile that each covers.

mod coverage;
#[cfg(feature = "shaders")]
mod custom;
mod deform;
mod patch;
mod positions;
mod quads;
mod ribbons;
mod samples;
mod surfaces;
mod tile;
mod triangles;

pub use coverage::{Edge, Sink, centre_of, cover};
#[cfg(feature = "shaders")]
pub use custom::{Feeder, MaterialHost, answer_size, kept_points, shade_vertices};
pub use deform::{MorphTarget, Skin, deform};
#[cfg(feature = "shaders")]
pub use patch::Fragment;
pub use patch::{BATCH, Patch};
pub use positions::{Extent, positions};
pub use quads::{Quad, Quads, add_sprite};
pub use ribbons::{Stroke, ribbons};
pub use samples::{Pattern, Plane, SampleBuffer, Shifts};
pub use surfaces::{SurfaceCache, Surfaces};
pub use tile::*;
pub use triangles::{Hides, SUBPIXEL_BITS, SUBPIXELS, Triangle, Triangles};
