//! From meshes to the inputs of shading. Besides triangle set-up, this folder holds the rasterizer, the visibility and
//! sample buffers, and attribute interpolation.
//!
//! | Step | Files |
//! |---|---|
//! | Make meshes | `deform` (morphs and skins), `line_expansion` (lines and points) |
//! | Set up and bin, once a pass | `binning`, `triangle_setup`, `triangles` (what they make), `sprites` |
//! | Rasterize a tile | `coverage` |
//! | Hold a tile's results | `tile` (visibility buffer and colours), `samples` (MSAA) |
//! | Read the visibility buffer | `interpolator`, `attributes`, `positions`, `patch` (what they make) |
//! | Feed a game's own shaders | `custom` |
//!
//! # Terms
//!
//! - A *block* is 4x4 pixels, a *cell* is 4x4 blocks, and a *tile* is 4x4 cells. Each fills the 16 lanes of a vector,
//!   row by row.
//! - A *lane mask*, often just `lanes`, is a `u32` with a bit for each lane.
//! - A *layer* is a tile of the visibility buffer: a triangle's id and a depth for each pixel.
//! - A *patch* is the pixels of a block that share a material. A *planar* patch has one normal all over.
//! - A *subpixel* is 1/256 of a pixel, the unit of fixed-point positions on screen.
//! - A block is *split* if it stores each of its samples, and *whole* if it stores one value for each pixel.

mod attributes;
mod binning;
mod coverage;
#[cfg(feature = "shaders")]
mod custom;
mod deform;
mod interpolator;
mod line_expansion;
mod patch;
mod positions;
mod samples;
mod sprites;
mod tile;
mod triangle_setup;
mod triangles;

pub use binning::BinnedTriangles;
pub use coverage::{CoverageSink, EdgeFunction, FAR_INSIDE_EDGE, pixel_center, rasterize_triangle};
#[cfg(feature = "shaders")]
pub use custom::{
    CustomInstance, FragmentBlock, FragmentShaderRunner, MaterialHost, discard_test_points, shade_vertices,
    texture_dimensions,
};
pub use deform::{MorphTarget, SkinWeights, deform};
pub use interpolator::{AttributeCache, AttributeInterpolator};
pub use line_expansion::{LineStyle, expand_lines};
#[cfg(feature = "shaders")]
pub use patch::CustomFragment;
pub use patch::{PATCH_BATCH_SIZE, ShadingPatch, Vec3Lanes};
pub use positions::{Box3, LaneBounds, reconstruct_positions};
pub use samples::{SampleBuffer, SampleOffsets, SamplePattern, SamplePlane};
pub use sprites::{BinnedSprites, ScreenSprite, add_sprite};
pub use tile::*;
pub use triangle_setup::OcclusionQuery;
pub use triangles::{SUBPIXEL_BITS, SUBPIXELS, ScreenTriangle};
