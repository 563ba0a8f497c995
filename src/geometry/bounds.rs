//! Axis-aligned boxes, and the range of coordinates that the crate works in.

use glam::{Affine3A, Vec3, Vec3A, Vec4};

/// Geometry farther than this from its origin is not used: products of three coordinates and a viewport size must stay
/// finite in `f32`.
pub const MAX_COORDINATE: f32 = 1e9;

/// Whether a point is finite and within [`MAX_COORDINATE`].
pub fn is_in_coordinate_range(point: Vec3) -> bool {
    // NaN fails every comparison, so it needs no test of its own.
    point.abs().cmple(Vec3::splat(MAX_COORDINATE)).all()
}

/// An axis-aligned box, which may be empty or infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub min: Vec3A,
    pub max: Vec3A,
}

impl Bounds {
    /// The box that holds nothing. Its union with any box is that box.
    pub const EMPTY: Self = Self { min: Vec3A::INFINITY, max: Vec3A::NEG_INFINITY };
    pub const INFINITE: Self = Self { min: Vec3A::NEG_INFINITY, max: Vec3A::INFINITY };

    #[inline]
    pub fn from_center_half_size(center: Vec3A, half_size: Vec3A) -> Self {
        Self { min: center - half_size, max: center + half_size }
    }

    #[inline]
    pub fn from_points<P: Into<Vec3A>>(points: impl IntoIterator<Item = P>) -> Self {
        points.into_iter().fold(Self::EMPTY, |bounds, point| {
            let point = point.into();
            bounds.union(Self { min: point, max: point })
        })
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.min.cmpgt(self.max).any()
    }

    /// The planes of its sides, with the normals pointing inwards: the three at `min`, and then the three at `max`.
    pub fn planes(self) -> [Vec4; 6] {
        std::array::from_fn(|side| {
            let axis = side % 3;
            let normal = Vec3A::AXES[axis];
            if side < 3 { normal.extend(-self.min[axis]) } else { (-normal).extend(self.max[axis]) }
        })
    }

    #[inline]
    pub fn center(self) -> Vec3A {
        (self.min + self.max) * 0.5
    }

    #[inline]
    pub fn half_size(self) -> Vec3A {
        (self.max - self.min) * 0.5
    }

    /// The largest coordinate, which sets the size of rounding errors.
    #[inline]
    pub fn max_abs_coordinate(self) -> f32 {
        self.min.abs().max(self.max.abs()).max_element()
    }

    /// Whether both corners are numbers within [`MAX_COORDINATE`].
    #[inline]
    pub fn is_in_coordinate_range(self) -> bool {
        let limit = Vec3A::splat(MAX_COORDINATE);
        (self.min.abs().cmple(limit) & self.max.abs().cmple(limit)).all()
    }

    /// An eighth of the surface area, which is proportional to the chance that the box is seen or hit.
    pub fn relative_surface_area(self) -> f32 {
        // An empty box has a negative size, and counts as having no area.
        let half = self.half_size().max(Vec3A::ZERO);
        half.x * half.y + half.y * half.z + half.z * half.x
    }

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        (self.min.cmple(other.min) & self.max.cmpge(other.max)).all()
    }

    /// Whether the boxes share a point. Touching counts.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        (self.min.cmple(other.max) & self.max.cmpge(other.min)).all()
    }

    /// The squared distance from the box to a point, which is 0 inside it.
    #[inline]
    pub fn distance_squared(self, point: Vec3A) -> f32 {
        // Along each axis, at most one of the two differences is positive.
        let gap = (self.min - point).max(point - self.max).max(Vec3A::ZERO);
        gap.length_squared()
    }

    /// The box with each side moved outwards by `margin`.
    #[inline]
    pub fn grown(self, margin: f32) -> Self {
        Self { min: self.min - margin, max: self.max + margin }
    }

    /// A box around this one after a transform, with room for the transform's rounding.
    #[inline]
    pub fn transformed(self, transform: &Affine3A) -> Self {
        let center = transform.transform_point3a(self.center());
        // Along each new axis, the box extends by the sum of what its three half axes each add (Arvo, 1990).
        let half_size = transform.matrix3.abs() * self.half_size().abs();
        let rounding_error = (center.abs() + half_size) * (4.0 * f32::EPSILON);
        Self::from_center_half_size(center, half_size + rounding_error)
    }

    /// Whether a ray meets the box within `max_distance`. Grazing counts.
    #[inline]
    pub fn intersects_ray(self, origin: Vec3A, direction: Vec3A, max_distance: f32) -> bool {
        self.ray_entry_distance(origin, direction, max_distance).is_some()
    }

    /// How far along a ray it enters the box, if within `max_distance`. A ray that starts inside enters at 0.
    #[inline]
    pub fn ray_entry_distance(self, origin: Vec3A, direction: Vec3A, max_distance: f32) -> Option<f32> {
        // The box is grown so that rounding loses no grazing ray. It gets some thickness even if every coordinate is 0.
        let rounding_error = (self.max_abs_coordinate() + origin.abs().max_element()) * (8.0 * f32::EPSILON);
        let Self { min, max } = self.grown(rounding_error + f32::MIN_POSITIVE);

        // The inverse is kept finite, so that a ray along a face gives 0 and not NaN.
        let inverse_direction = direction.recip().clamp(Vec3A::MIN, Vec3A::MAX);
        let to_min = (min - origin) * inverse_direction;
        let to_max = (max - origin) * inverse_direction;

        // The ray is in the box while it is in the slabs of all three axes.
        let entry = to_min.min(to_max).max_element().max(0.0);
        let exit = to_min.max(to_max).min_element().min(max_distance);
        (entry <= exit).then_some(entry)
    }
}
