//! Seeds and random points.

use bevy::prelude::*;

/// In a cube that reaches this far from the origin.
pub fn random_point(random: &mut fastrand::Rng, reach: f32) -> Vec3 {
    (Vec3::new(random.f32(), random.f32(), random.f32()) * 2.0 - 1.0) * reach
}

/// `SIGHTLINE_SEEDS` is a count, or a range such as `40..60`.
pub fn seeds() -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("SIGHTLINE_SEEDS") else { return 0..2 };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}
