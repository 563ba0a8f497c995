//! From meshes to triangles on screen, and to the pixels of a tile that each covers.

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
pub use coverage::{CoverageSink, EdgeFunction, pixel_center, rasterize_triangle};
#[cfg(feature = "shaders")]
pub use custom::{FragmentShaderRunner, MaterialHost, discard_test_points, shade_vertices, texture_dimensions};
pub use deform::{MorphTarget, SkinWeights, deform};
pub use interpolator::{AttributeCache, AttributeInterpolator};
pub use line_expansion::{LineStyle, expand_lines};
#[cfg(feature = "shaders")]
pub use patch::CustomFragment;
pub use patch::{PATCH_BATCH_SIZE, ShadingPatch};
pub use positions::{LaneBounds, reconstruct_positions};
pub use samples::{SampleBuffer, SampleOffsets, SamplePattern, SamplePlane};
pub use sprites::{BinnedSprites, ScreenSprite, add_sprite};
pub use tile::*;
pub use triangle_setup::OcclusionQuery;
pub use triangles::{SUBPIXEL_BITS, SUBPIXELS, ScreenTriangle};
