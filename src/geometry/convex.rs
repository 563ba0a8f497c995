//! Convex polygons and polyhedra in `f64`. A plane is `(unit normal, offset)`, and its inside is
//! where the normal points.

use glam::{DVec3, DVec4, Vec4, Vec4Swizzles};
use smallvec::SmallVec;

use super::{bounds::Bounds, clip::clip_polygon};

/// The corners of a convex polygon.
pub type ConvexOutline = SmallVec<[DVec3; 8]>;

pub fn outline_center(outline: &[DVec3]) -> DVec3 {
    outline.iter().sum::<DVec3>() / outline.len() as f64
}

/// The part of a polygon that is inside a plane, if there is one.
pub fn clip_to_plane(outline: &[DVec3], plane: DVec4) -> Option<ConvexOutline> {
    let mut kept = ConvexOutline::new();
    clip_polygon(outline, |corner| plane.xyz().dot(corner) + plane.w, DVec3::lerp, &mut kept);
    (kept.len() >= 3).then_some(kept)
}

/// The same in place, which costs little if the plane misses it. Returns whether there is such a part.
fn clip_to_plane_in_place(outline: &mut ConvexOutline, plane: DVec4) -> bool {
    outline.iter().all(|&corner| plane.xyz().dot(corner) + plane.w >= 0.0)
        || clip_to_plane(outline, plane).map(|part| *outline = part).is_some()
}

#[derive(Clone, Debug)]
pub struct PolyhedronFace {
    pub plane: DVec4,
    pub outline: ConvexOutline,
}

/// A bounded intersection of half-spaces.
#[derive(Clone, Debug)]
pub struct Polyhedron {
    pub faces: Vec<PolyhedronFace>,
}

impl Polyhedron {
    pub fn from_bounds(bounds: Bounds) -> Self {
        let ends = [bounds.min, bounds.max].map(|end| end.as_dvec3());
        let face = |(side, plane): (usize, Vec4)| {
            let (axis, end) = (side % 3, side / 3);
            // Counter-clockwise about its normal, which points inwards.
            let corners = [(0, 0), (1 - end, end), (1, 1), (end, 1 - end)].map(|(u, v)| {
                let mut corner = ends[end];
                (corner[(axis + 1) % 3], corner[(axis + 2) % 3]) = (ends[u][(axis + 1) % 3], ends[v][(axis + 2) % 3]);
                corner
            });
            PolyhedronFace { plane: plane.as_dvec4(), outline: ConvexOutline::from_slice(&corners) }
        };
        let mut faces = Vec::with_capacity(16);
        faces.extend(bounds.planes().into_iter().enumerate().map(face));
        Self { faces }
    }

    pub fn corners(&self) -> impl Iterator<Item = DVec3> {
        self.faces.iter().flat_map(|face| face.outline.iter().copied())
    }

    /// The centre and the radius of a sphere around it.
    fn bounding_sphere(&self) -> (DVec3, f64) {
        let (min, max) = self.corners().fold((DVec3::MAX, DVec3::MIN), |(min, max), at| (min.min(at), max.max(at)));
        (min.midpoint(max), min.distance(max) * 0.5)
    }

    /// The least and the greatest distance of its corners from a plane.
    pub fn distance_range(&self, plane: DVec4) -> (f64, f64) {
        let distances = self.corners().map(|corner| plane.xyz().dot(corner) + plane.w);
        distances.fold((f64::MAX, f64::MIN), |(least, most), distance| (least.min(distance), most.max(distance)))
    }

    /// The part that is inside a plane, if there is one.
    pub fn clip(mut self, plane: DVec4) -> Option<Self> {
        match self.distance_range(plane) {
            (least, _) if least >= 0.0 => return Some(self),
            (_, most) if most <= 0.0 => return None,
            _ => {}
        }
        let (centre, radius) = self.bounding_sphere();
        let cut = PolyhedronFace::from_clipped_plane(plane, self.faces.iter().map(|face| face.plane), centre, radius);
        self.faces.retain_mut(|face| clip_to_plane_in_place(&mut face.outline, plane));
        self.faces.extend(cut);
        Some(self)
    }

    pub fn clip_all(self, planes: impl IntoIterator<Item = DVec4>) -> Option<Self> {
        planes.into_iter().try_fold(self, Self::clip)
    }

    /// It holds every point within `margin` of this one.
    pub fn grown(&self, margin: f64) -> Option<Self> {
        // The box blunts the spikes that sharp corners would grow.
        let bounds = Bounds::from_points(self.corners().map(|corner| corner.as_vec3()));
        let bounds = bounds.grown(margin as f32 * 1.001 + bounds.max_abs_coordinate() * 4.0 * f32::EPSILON);
        Self::from_bounds(bounds).clip_all(self.faces.iter().map(|face| face.plane + DVec4::W * margin))
    }
}

impl PolyhedronFace {
    /// The part of `plane`, near a sphere, that is inside the `others`.
    fn from_clipped_plane(
        plane: DVec4,
        mut others: impl Iterator<Item = DVec4>,
        centre: DVec3,
        radius: f64,
    ) -> Option<Self> {
        let (middle, (u, v)) =
            (centre - plane.xyz() * plane.dot(centre.extend(1.0)), plane.xyz().any_orthonormal_pair());
        let mut outline =
            [u + v, v - u, -u - v, u - v].into_iter().map(|corner| middle + corner * radius * 1.01).collect();
        others.all(|other| clip_to_plane_in_place(&mut outline, other)).then_some(Self { plane, outline })
    }
}
