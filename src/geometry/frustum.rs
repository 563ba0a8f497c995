use glam::Vec4;

use super::bounds::Bounds;

/// How a box lies with respect to a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    Outside,
    Partial,
    Inside,
}

/// The intersection of up to eight half-spaces, laid out to test four at once.
#[derive(Clone, Copy, Debug)]
pub struct ConvexVolume([[Vec4; 4]; 2]);

impl ConvexVolume {
    /// Each plane is `(normal, offset)`, with the normal pointing inwards.
    pub fn new(planes: impl IntoIterator<Item = Vec4>) -> Self {
        let mut groups = [[Vec4::ZERO, Vec4::ZERO, Vec4::ZERO, Vec4::ONE]; 2];
        for (index, mut plane) in planes.into_iter().enumerate() {
            // Outwards by the rounding error, so that no exact test passes a box that this rejects.
            plane.w += plane.w.abs() * 4.0 * f32::EPSILON;
            for axis in 0..4 {
                groups[index / 4][axis][index % 4] = plane[axis];
            }
        }
        Self(groups)
    }

    #[inline]
    pub fn overlap(&self, bounds: &Bounds) -> Overlap {
        let (center, half) = (bounds.center(), bounds.half_size());
        let (mut outside, mut crossing) = (false, false);
        for [x, y, z, w] in self.0 {
            let distance = x * center.x + y * center.y + z * center.z + w;
            let reach = x.abs() * half.x + y.abs() * half.y + z.abs() * half.z;
            outside |= distance.cmplt(-reach).any();
            crossing |= distance.cmplt(reach).any();
        }
        match (outside, crossing) {
            (true, _) => Overlap::Outside,
            (_, true) => Overlap::Partial,
            _ => Overlap::Inside,
        }
    }
}
