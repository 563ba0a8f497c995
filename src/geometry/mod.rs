//! Boxes, convex polygons and the operations on them that the algorithms share.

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
pub use clip::clip_polygon;
pub use coincident_faces::remove_coincident_faces;
pub use convex::{ConvexOutline, Polyhedron, clip_to_plane, outline_center};
pub use frustum::{ConvexVolume, Overlap};
pub use merge::merge_coplanar;
pub use quad::{PlaneSide, Quad};
pub use quad_packet::QuadPacket;
pub use swept_box::SweptBox;
