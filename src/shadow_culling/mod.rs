//! The geometry of shadows: which casters can shade what a camera sees (after Bittner, Mattausch,
//! Silvennoinen and Wimmer, Shadow Caster Culling for Efficient Shadow Mapping, 2011), which are
//! behind a wall, and whether a lamp's light gets past the walls at all.
//!
//! All is in world space. A *viewpoint* is homogeneous: a lamp or an eye has `w = 1`, and a sun or an
//! orthographic camera is the direction towards it, with `w = 0`.

mod light_shape;
mod light_visibility;
mod lit_points;
mod occluder_volume;
mod receivers;
mod swept_packet;
mod viewpoint_occluders;
mod visible_volume;

pub use light_shape::{FilterRadius, LocalLightShape};
pub use light_visibility::{CameraVisibility, light_reaches_view};
pub use lit_points::LitPointCache;
pub use occluder_volume::OccluderVolume;
pub use receivers::ReceiverVolume;
pub use visible_volume::VisibleVolume;
