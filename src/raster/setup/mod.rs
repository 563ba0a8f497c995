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

pub use coverage::{CoverageSink, EdgeFunction, pixel_center, rasterize_triangle};
#[cfg(feature = "shaders")]
pub use custom::{FragmentShaderRunner, MaterialHost, discard_test_points, shade_vertices, texture_dimensions};
pub use deform::{MorphTarget, SkinWeights, deform};
#[cfg(feature = "shaders")]
pub use patch::CustomFragment;
pub use patch::{PATCH_BATCH_SIZE, ShadingPatch};
pub use positions::{LaneBounds, reconstruct_positions};
pub use quads::{BinnedSprites, ScreenSprite, add_sprite};
pub use ribbons::{LineStyle, expand_lines};
pub use samples::{SampleBuffer, SampleOffsets, SamplePattern, SamplePlane};
pub use surfaces::{AttributeCache, AttributeInterpolator};
pub use tile::*;
pub use triangles::{BinnedTriangles, OcclusionQuery, SUBPIXEL_BITS, SUBPIXELS, ScreenTriangle};
