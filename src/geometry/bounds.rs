use glam::{Affine3A, Vec3A, Vec4};

/// Geometry farther than this from its origin is not used: products of three coordinates and a
/// viewport size must stay finite in `f32`.
pub const MAX_COORDINATE: f32 = 1e9;

/// Whether a point is finite and within [`MAX_COORDINATE`].
pub fn is_in_coordinate_range(point: glam::Vec3) -> bool {
    point.abs().cmple(glam::Vec3::splat(MAX_COORDINATE)).all()
}

/// An axis-aligned box, which may be empty or endless.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub min: Vec3A,
    pub max: Vec3A,
}

impl Bounds {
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

    /// Its sides as `(normal, offset)`, with the normals pointing inwards.
    pub fn planes(self) -> [Vec4; 6] {
        std::array::from_fn(|side| match (side % 3, side / 3) {
            (axis, 0) => Vec3A::AXES[axis].extend(-self.min[axis]),
            (axis, _) => (-Vec3A::AXES[axis]).extend(self.max[axis]),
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

    /// An eighth of the surface area: in proportion to the chance of being seen or hit.
    pub fn relative_surface_area(self) -> f32 {
        let half = self.half_size().max(Vec3A::ZERO);
        half.x * half.y + half.y * half.z + half.z * half.x
    }

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        (self.min.cmple(other.min) & self.max.cmpge(other.max)).all()
    }

    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        (self.min.cmple(other.max) & self.max.cmpge(other.min)).all()
    }

    #[inline]
    pub fn distance_squared(self, point: Vec3A) -> f32 {
        (self.min - point).max(point - self.max).max(Vec3A::ZERO).length_squared()
    }

    #[inline]
    pub fn grown(self, margin: f32) -> Self {
        Self { min: self.min - margin, max: self.max + margin }
    }

    /// A box around this one after a transform, with room for the transform's rounding.
    #[inline]
    pub fn transformed(self, transform: &Affine3A) -> Self {
        let center = transform.transform_point3a(self.center());
        let half = transform.matrix3.abs() * self.half_size().abs();
        Self::from_center_half_size(center, half + (center.abs() + half) * (4.0 * f32::EPSILON))
    }

    /// Whether a ray meets the box before `reach`, in lengths of its direction. Grazing counts.
    #[inline]
    pub fn intersects_ray(self, origin: Vec3A, direction: Vec3A, reach: f32) -> bool {
        self.ray_entry_distance(origin, direction, reach).is_some()
    }

    /// How far along such a ray it enters the box.
    #[inline]
    pub fn ray_entry_distance(self, origin: Vec3A, direction: Vec3A, reach: f32) -> Option<f32> {
        let slack = (self.max_abs_coordinate() + origin.abs().max_element()) * (8.0 * f32::EPSILON);
        let Self { min, max } = self.grown(slack + f32::MIN_POSITIVE);
        // Finite, so that a ray along a face gives 0 and not NaN.
        let inverse = direction.recip().clamp(Vec3A::MIN, Vec3A::MAX);
        let (a, b) = ((min - origin) * inverse, (max - origin) * inverse);
        Some(a.min(b).max_element().max(0.0)).filter(|&entry| entry <= a.max(b).min_element().min(reach))
    }
}
