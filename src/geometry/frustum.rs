//! Tests boxes against a frustum, or any other convex volume of up to eight planes.

use glam::Vec4;

use super::bounds::Bounds;

/// How a box lies with respect to a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    Outside,
    /// The box crosses a plane. Near an edge of the volume, it may still be wholly outside.
    Partial,
    Inside,
}

/// The intersection of up to eight half-spaces.
#[derive(Clone, Copy, Debug)]
pub struct ConvexVolume([PlaneGroup; 2]);

/// Four planes, one to a lane, so that they are tested at once.
#[derive(Clone, Copy, Debug)]
struct PlaneGroup {
    normal_x: Vec4,
    normal_y: Vec4,
    normal_z: Vec4,
    offset: Vec4,
}

impl PlaneGroup {
    /// Planes that every point is inside of, for the lanes that are not used.
    const OPEN: Self = Self { normal_x: Vec4::ZERO, normal_y: Vec4::ZERO, normal_z: Vec4::ZERO, offset: Vec4::ONE };
}

impl ConvexVolume {
    /// The volume inside `planes`, whose normals point inwards.
    pub fn new(planes: impl IntoIterator<Item = Vec4>) -> Self {
        let mut groups = [PlaneGroup::OPEN; 2];
        for (index, plane) in planes.into_iter().enumerate() {
            let group = &mut groups[index / 4];
            let lane = index % 4;
            group.normal_x[lane] = plane.x;
            group.normal_y[lane] = plane.y;
            group.normal_z[lane] = plane.z;
            // The plane moves outwards by its rounding error, so that no exact test passes a box that this rejects.
            group.offset[lane] = plane.w + plane.w.abs() * 4.0 * f32::EPSILON;
        }
        Self(groups)
    }

    /// Classifies a box by testing it against each plane on its own.
    #[inline]
    pub fn overlap(&self, bounds: &Bounds) -> Overlap {
        let center = bounds.center();
        let half_size = bounds.half_size();

        let mut is_outside = false;
        let mut is_crossing = false;
        for PlaneGroup { normal_x, normal_y, normal_z, offset } in self.0 {
            let distance = normal_x * center.x + normal_y * center.y + normal_z * center.z + offset;
            // How far the box extends from its centre along each normal.
            let radius = normal_x.abs() * half_size.x + normal_y.abs() * half_size.y + normal_z.abs() * half_size.z;
            // The box is outside a plane if its innermost corner is. Otherwise it crosses the plane if its outermost
            // corner is outside.
            is_outside |= distance.cmplt(-radius).any();
            is_crossing |= distance.cmplt(radius).any();
        }

        if is_outside {
            Overlap::Outside
        } else if is_crossing {
            Overlap::Partial
        } else {
            Overlap::Inside
        }
    }
}
