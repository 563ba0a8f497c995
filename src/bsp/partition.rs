//! Divides polygons between the two sides of a plane.

use glam::Vec4;

use crate::{
    geometry::{Bounds, PlaneSide, Quad},
    time_slicing::{ITEMS_PER_YIELD, yield_if_expired},
};

/// The polygons on each side of a plane.
pub(super) struct Sides {
    pub front: Vec<Quad>,
    pub back: Vec<Quad>,
}

/// The box around a few polygons.
pub(super) fn quad_bounds(quads: &[Quad]) -> Bounds {
    quads.iter().map(Quad::bounds).fold(Bounds::EMPTY, Bounds::union)
}

/// The box around any number of polygons, found with pauses.
pub(super) async fn quad_bounds_yielding(quads: &[Quad]) -> Bounds {
    let mut bounds = Bounds::EMPTY;
    for batch in quads.chunks(ITEMS_PER_YIELD) {
        bounds = bounds.union(quad_bounds(batch));
        yield_if_expired().await;
    }
    bounds
}

/// The rounding error of a distance to a plane, for points in `bounds`.
pub(super) fn plane_thickness(bounds: Bounds) -> f32 {
    bounds.max_abs_coordinate() * 8.0 * f32::EPSILON
}

/// Which side takes a polygon. It is never `Coplanar`: a polygon in the plane goes to the side that it faces.
pub(super) fn classify_quad(quad: &Quad, plane: Vec4, thickness: f32) -> PlaneSide {
    match quad.plane_side(plane, thickness) {
        PlaneSide::Coplanar if quad.normal.dot(plane.truncate()) > 0.0 => PlaneSide::Front,
        PlaneSide::Coplanar => PlaneSide::Back,
        side => side,
    }
}

/// Divides polygons by a plane, and cuts those that span it.
pub(super) async fn partition(quads: &[Quad], plane: Vec4, thickness: f32) -> Sides {
    // Either side usually gets less than three quarters.
    let capacity = quads.len() * 3 / 4;
    let mut front = Vec::with_capacity(capacity);
    let mut back = Vec::with_capacity(capacity);

    for batch in quads.chunks(ITEMS_PER_YIELD) {
        for quad in batch {
            match classify_quad(quad, plane, thickness) {
                PlaneSide::Front => front.push(*quad),
                PlaneSide::Back | PlaneSide::Coplanar => back.push(*quad),
                PlaneSide::Spanning => {
                    // `clip` keeps what is in front, so the negated plane gives the part behind.
                    quad.clip(plane, thickness, &mut front);
                    quad.clip(-plane, thickness, &mut back);
                }
            }
        }
        yield_if_expired().await;
    }
    Sides { front, back }
}
