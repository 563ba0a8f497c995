//! Boxes, convex polygons and the operations on them that the algorithms share.
//!
//! | File | Holds |
//! |---|---|
//! | `bounds`, `box_packet`, `swept_box` | Axis-aligned boxes: one, eight for SIMD, and one in motion |
//! | `quad`, `quad_packet` | The polygons that the trees hold: one, and sixteen for SIMD |
//! | `clip`, `convex`, `frustum` | Clipping, convex polyhedra in `f64`, and the test of a box against a frustum |
//! | `merge`, `coincident_faces` | The steps that turn a mesh's triangles into fewer polygons |
//!
//! # Terms
//!
//! - A *quad* is a flat convex polygon of four corners. It may be a triangle, whose last corner is then repeated.
//! - A *source* is a mesh's index in its tree. Each quad carries the source that it came from.
//! - A *packet* holds several items as a structure of arrays, one item to a SIMD lane.
//! - A *plane* is `(normal, offset)`, so its dot product with `(point, 1)` is the point's signed distance. The normal
//!   points to its *front*, or *inside*.
//! - A *ray* has a direction of any length. Distances along it count lengths of that direction.
//!
//! An `async` function, here and in [`bsp`](crate::bsp), waits for no I/O. It is long work that can pause between its
//! steps: see [`time_slicing`](crate::time_slicing).

mod bounds;
mod box_packet;
mod clip;
mod coincident_faces;
mod convex;
mod frustum;
mod merge;
mod quad;
mod quad_packet;
mod swept_box;

pub use bounds::{Bounds, is_in_coordinate_range};
pub use box_packet::BoxPacket;
#[cfg(any(feature = "software", feature = "debug_ui"))]
pub use clip::clip_polygon;
pub use coincident_faces::remove_coincident_faces;
pub use convex::{ConvexOutline, Polyhedron, clip_to_plane, outline_center};
pub use frustum::{ConvexVolume, Overlap};
pub use merge::merge_coplanar;
pub use quad::{PlaneSide, Quad};
pub use quad_packet::QuadPacket;
pub use swept_box::SweptBox;
