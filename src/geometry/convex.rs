//! Convex polygons and polyhedra in `f64`. Planes here have unit normals, which point inwards.

use glam::{DVec3, DVec4, Vec4, Vec4Swizzles};
use smallvec::SmallVec;

use super::{bounds::Bounds, clip::clip_polygon};

/// The corners of a convex polygon.
pub type ConvexOutline = SmallVec<[DVec3; 8]>;

/// The mean of a polygon's corners, which is inside it.
pub fn outline_center(outline: &[DVec3]) -> DVec3 {
    outline.iter().sum::<DVec3>() / outline.len() as f64
}

#[inline]
fn signed_distance(plane: DVec4, point: DVec3) -> f64 {
    plane.xyz().dot(point) + plane.w
}

/// The part of a polygon that is inside a plane, if there is one.
pub fn clip_to_plane(outline: &[DVec3], plane: DVec4) -> Option<ConvexOutline> {
    let mut kept = ConvexOutline::new();
    clip_polygon(outline, |corner| signed_distance(plane, corner), DVec3::lerp, &mut kept);
    // A polygon that only touches the plane leaves a corner or an edge, which has no area.
    (kept.len() >= 3).then_some(kept)
}

/// Replaces a polygon with its part inside a plane, and returns whether there is one. This costs little if the whole
/// polygon is inside.
fn clip_to_plane_in_place(outline: &mut ConvexOutline, plane: DVec4) -> bool {
    if outline.iter().all(|&corner| signed_distance(plane, corner) >= 0.0) {
        return true;
    }
    let Some(part) = clip_to_plane(outline, plane) else { return false };
    *outline = part;
    true
}

/// A side of a [`Polyhedron`].
#[derive(Clone, Debug)]
pub struct PolyhedronFace {
    pub plane: DVec4,
    /// Counter-clockwise about the plane's normal.
    pub outline: ConvexOutline,
}

/// A bounded intersection of half-spaces.
#[derive(Clone, Debug)]
pub struct Polyhedron {
    pub faces: Vec<PolyhedronFace>,
}

struct Sphere {
    center: DVec3,
    radius: f64,
}

impl Polyhedron {
    pub fn from_bounds(bounds: Bounds) -> Self {
        // The spare room is for the faces that clipping adds.
        let mut faces = Vec::with_capacity(16);
        for (side, plane) in bounds.planes().into_iter().enumerate() {
            faces.push(PolyhedronFace::from_box_side(bounds, side, plane));
        }
        Self { faces }
    }

    /// Each corner, once for every face that has it.
    pub fn corners(&self) -> impl Iterator<Item = DVec3> {
        self.faces.iter().flat_map(|face| face.outline.iter().copied())
    }

    fn bounding_sphere(&self) -> Sphere {
        let (min, max) =
            self.corners().fold((DVec3::MAX, DVec3::MIN), |(min, max), corner| (min.min(corner), max.max(corner)));
        Sphere { center: min.midpoint(max), radius: min.distance(max) * 0.5 }
    }

    /// The least and the greatest signed distance of its corners from a plane.
    pub fn distance_range(&self, plane: DVec4) -> (f64, f64) {
        let distances = self.corners().map(|corner| signed_distance(plane, corner));
        distances.fold((f64::MAX, f64::MIN), |(min, max), distance| (min.min(distance), max.max(distance)))
    }

    /// The part that is inside a plane, if there is one.
    pub fn clip(mut self, plane: DVec4) -> Option<Self> {
        // A plane that misses the polyhedron keeps all of it, or none.
        let (min_distance, max_distance) = self.distance_range(plane);
        if min_distance >= 0.0 {
            return Some(self);
        }
        if max_distance <= 0.0 {
            return None;
        }

        // The cap closes the cut. It is the part of the plane that is inside all the old faces.
        let old_planes = self.faces.iter().map(|face| face.plane);
        let cap = PolyhedronFace::from_clipped_plane(plane, old_planes, self.bounding_sphere());
        self.faces.retain_mut(|face| clip_to_plane_in_place(&mut face.outline, plane));
        self.faces.extend(cap);
        Some(self)
    }

    /// The part that is inside all of the planes, if there is one.
    pub fn clip_all(self, planes: impl IntoIterator<Item = DVec4>) -> Option<Self> {
        planes.into_iter().try_fold(self, Self::clip)
    }

    /// A polyhedron that holds every point within `margin` of this one.
    pub fn grown(&self, margin: f64) -> Option<Self> {
        // Starting from a box blunts the spikes that sharp corners would grow. It has room for rounding to `f32`.
        let bounds = Bounds::from_points(self.corners().map(|corner| corner.as_vec3()));
        let box_margin = margin as f32 * 1.001 + bounds.max_abs_coordinate() * 4.0 * f32::EPSILON;

        // The normals point inwards, so a greater offset moves a face outwards.
        let moved_planes = self.faces.iter().map(|face| face.plane + DVec4::W * margin);
        Self::from_bounds(bounds.grown(box_margin)).clip_all(moved_planes)
    }
}

impl PolyhedronFace {
    /// A side of a box, numbered as in [`Bounds::planes`].
    fn from_box_side(bounds: Bounds, side: usize, plane: Vec4) -> Self {
        // The side lies at one end of its own axis, and spans the other two, `u` and `v`.
        let ends = [bounds.min.as_dvec3(), bounds.max.as_dvec3()];
        let end = side / 3;
        let u_axis = (side + 1) % 3;
        let v_axis = (side + 2) % 3;

        // The normals of opposite sides are opposed, so their corners run in opposite orders.
        let corners = [(0, 0), (1 - end, end), (1, 1), (end, 1 - end)].map(|(u_end, v_end)| {
            let mut corner = ends[end];
            corner[u_axis] = ends[u_end][u_axis];
            corner[v_axis] = ends[v_end][v_axis];
            corner
        });
        Self { plane: plane.as_dvec4(), outline: ConvexOutline::from_slice(&corners) }
    }

    /// The part of `plane`, near a sphere, that is inside all of `clip_planes`.
    fn from_clipped_plane(plane: DVec4, clip_planes: impl Iterator<Item = DVec4>, sphere: Sphere) -> Option<Self> {
        // Start with a square in the plane, centred on the point nearest to the sphere's centre, and a little wider
        // than the sphere.
        let center = sphere.center - plane.xyz() * plane.dot(sphere.center.extend(1.0));
        let (u, v) = plane.xyz().any_orthonormal_pair();
        let square = [u + v, v - u, -u - v, u - v];
        let mut outline = square.into_iter().map(|corner| center + corner * sphere.radius * 1.01).collect();

        for clip_plane in clip_planes {
            if !clip_to_plane_in_place(&mut outline, clip_plane) {
                return None;
            }
        }
        Some(Self { plane, outline })
    }
}
