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

pub use cover::WallShadow;
pub use lit_points::LitPoints;
pub use lookup::{LampShape, Stray};
pub use receivers::Receivers;
pub use seen::SeenSpace;
pub use spill::{Witness, spills_into_view};
