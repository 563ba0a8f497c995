//! The geometry of shadows: which casters can shade what a camera sees (after Bittner, Mattausch,
//! Silvennoinen and Wimmer, Shadow Caster Culling for Efficient Shadow Mapping, 2011), which are
//! behind a wall, and whether a lamp's light gets past the walls at all.
//!
//! All is in world space. A *viewpoint* is homogeneous: a lamp or an eye has `w = 1`, and a sun or an
//! orthographic camera is the direction towards it, with `w = 0`.

mod cover;
mod lit_points;
mod lookup;
mod receivers;
mod seen;
mod spill;

pub use cover::OccluderVolume;
pub use lit_points::LitPointCache;
pub use lookup::{FilterRadius, LocalLightShape};
pub use receivers::ReceiverVolume;
pub use seen::VisibleVolume;
pub use spill::{CameraVisibility, light_reaches_view};
