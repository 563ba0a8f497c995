//! Seeds and random points.
//!
//! A seeded test's thresholds fit the scenes that its seeds give, so the order of its random draws matters.

use std::ops::Range;

use bevy::prelude::*;
use fastrand::Rng;

/// A point in the cube that reaches this far from the origin along each axis.
pub fn random_point(random: &mut Rng, reach: f32) -> Vec3 {
    (Vec3::new(random.f32(), random.f32(), random.f32()) * 2.0 - 1.0) * reach
}

/// A point in the box with this centre and half size.
pub fn random_point_in(random: &mut Rng, center: Vec3, half_size: Vec3) -> Vec3 {
    random_point(random, 1.0) * half_size + center
}

/// A rotation of up to `reach` radians about each axis.
pub fn random_rotation(random: &mut Rng, reach: f32) -> Quat {
    Quat::from_scaled_axis(random_point(random, reach))
}

/// One of the items, in a single draw.
pub fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())]
}

/// The seeds of the slow random tests. `SIGHTLINE_SEEDS` is a count, or a range such as `40..60`.
pub fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIGHTLINE_SEEDS") else { return 0..2 };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}
