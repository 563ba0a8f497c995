use glam::{Vec3, Vec4};

use crate::{
    geometry::{Bounds, PlaneSide, Quad},
    time_slicing::{ITEMS_PER_YIELD, yield_if_expired},
};

pub(super) fn quad_bounds(quads: &[Quad]) -> Bounds {
    quads.iter().map(Quad::bounds).fold(Bounds::EMPTY, Bounds::union)
}

pub(super) async fn quad_bounds_yielding(quads: &[Quad]) -> Bounds {
    let mut bounds = Bounds::EMPTY;
    for step in quads.chunks(ITEMS_PER_YIELD) {
        bounds = bounds.union(quad_bounds(step));
        yield_if_expired().await;
    }
    bounds
}

/// The error of a distance to a plane, for points in `bounds`.
pub(super) fn plane_thickness(bounds: Bounds) -> f32 {
    bounds.max_abs_coordinate() * 8.0 * f32::EPSILON
}

/// Which side takes a polygon: one in the plane goes to the side that it faces.
pub(super) fn classify_quad(quad: &Quad, plane: Vec4, thickness: f32) -> PlaneSide {
    match quad.plane_side(plane, thickness) {
        PlaneSide::Coplanar if quad.normal.dot(Vec3::from_slice(plane.as_ref())) > 0.0 => PlaneSide::Front,
        PlaneSide::Coplanar => PlaneSide::Back,
        side => side,
    }
}

/// The polygons in front of the plane and those behind it, with the straddling ones split.
pub(super) async fn partition(quads: &[Quad], plane: Vec4, thickness: f32) -> [Vec<Quad>; 2] {
    let [mut front, mut back] = [(); 2].map(|()| Vec::with_capacity(quads.len() * 3 / 4));
    for step in quads.chunks(ITEMS_PER_YIELD) {
        for quad in step {
            match classify_quad(quad, plane, thickness) {
                PlaneSide::Front => front.push(*quad),
                PlaneSide::Back | PlaneSide::Coplanar => back.push(*quad),
                PlaneSide::Spanning => {
                    quad.clip(plane, thickness, &mut front);
                    quad.clip(-plane, thickness, &mut back);
                }
            }
        }
        yield_if_expired().await;
    }
    [front, back]
}
