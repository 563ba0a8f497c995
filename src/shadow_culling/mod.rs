//! The geometry of shadows and light, for culling them. It answers three questions.
//!
//! | Question | Files |
//! |---|---|
//! | Is a shadow in view? | `visible_volume`, `distance_table`, `light_shape`, `receivers`, `swept_packet` |
//! | Does one polygon hide a caster from its light? | `occluder_volume` |
//! | Does a local light reach anything in view? | `light_visibility`, `lit_points`, `viewpoint_occluders` |
//!
//! The first follows Bittner, Mattausch, Silvennoinen and Wimmer, Shadow Caster Culling for Efficient Shadow Mapping,
//! 2011.
//!
//! # Terms
//!
//! Everything is in world space. This folder works in *distances*, which grow away from the eye. The depths of
//! [`hiz`](crate::hiz), where larger is nearer, are converted as they come in.
//!
//! - A *local light* is a point or spot light.
//! - A *viewpoint* is homogeneous. A local light or an eye has `w = 1`. A directional light or an orthographic camera
//!   is the direction towards it, with `w = 0`.
//! - The *visible volume* is all of a camera's frustum that is in front of the occlusion buffer.
//! - A *lookup* is a shaded point's read of a shadow map. Biases and filtering take it up to a *filter radius* away
//!   from the point.

mod distance_table;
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
