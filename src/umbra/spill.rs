//! Whether a lamp's light gets to anything that a camera sees.
//!
//! The space that the lamp may light is held as convex cells. A cell of which the camera sees a point
//! is cut at the wall between that point and the lamp, and what is beyond the wall is kept only behind
//! its openings. That ends when the camera sees no cell, or a point has no wall before it. Depth
//! buffers could not tell the two sides of a thin wall apart, so this works on the polygons.

use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};

use super::{
    cover::{Cover, WallFinder, WallShadow},
    lit_points::LitPoints,
    lookup::LampShape,
    seen::SeenSpace,
};
use crate::geometry::{Bounds, Outline, Polyhedron, centre_of};

/// The lamp stays if it takes more cells than this, or more steps on either side. A closed room takes a
/// quarter of each.
const MAX_CELLS: usize = 32;
const MAX_STEPS: usize = 192;
/// The most lit points that get rays.
const MAX_TRIES: usize = 4;
/// With MSAA a pixel may be shaded behind the next wall. This many pixels' width of depth cover that
/// down to a grazing angle of 7 degrees.
const OVERSHOOT_PIXELS: f64 = 3.0;

/// A camera, and what stands in its way.
pub struct Witness<'a> {
    pub seen: &'a SeenSpace,
    pub viewpoint: DVec4,
    pub near: DVec4,
    pub is_multisampled: bool,
    pub walls: &'a WallFinder<'a>,
    /// A quick test of up to 64 boxes: a bit for each, unless it is hidden.
    pub shown_among: &'a dyn Fn(&[Bounds]) -> u64,
}

/// `walls` are those that the lamp's shadow map holds.
pub fn spills_into_view(lamp: &LampShape, walls: &WallFinder, witness: &Witness, lit: &mut LitPoints) -> bool {
    if witness.seen.is_empty() || !lamp.bounds().is_usable() {
        return !witness.seen.is_empty();
    }
    let mut search = SpillSearch::new(lamp, walls, witness);
    if lit.latest.is_some_and(|point| search.is_lit_and_seen(point.as_dvec3())) {
        return true;
    }
    lit.latest = search.seen_among(lit.update(lamp, walls));
    if lit.latest.is_some() || lit.has_just_given_up(witness.viewpoint, witness.near) {
        return true;
    }
    match search.follow_light() {
        Outcome::Dark => return false,
        Outcome::Lit(point) => lit.latest = Some(point.as_vec3a()),
        Outcome::TooLong => lit.give_up(witness.viewpoint, witness.near),
    }
    true
}

enum Outcome {
    Dark,
    /// At this point, or so near it that a lookup may stray into the light.
    Lit(DVec3),
    TooLong,
}

struct SpillSearch<'a> {
    lamp: &'a LampShape,
    witness: &'a Witness<'a>,
    from_lamp: Cover<'a>,
    from_eye: Cover<'a>,
    /// A length that rounding does not reach.
    hair: f64,
}

impl<'a> SpillSearch<'a> {
    fn new(lamp: &'a LampShape, walls: &'a WallFinder<'a>, witness: &'a Witness<'a>) -> Self {
        let mut from_eye = Cover::new(witness.viewpoint, witness.walls, MAX_STEPS);
        from_eye.near = Some(witness.near);
        if witness.is_multisampled {
            let overshoot = OVERSHOOT_PIXELS * f64::from(witness.seen.pixel_size());
            *(if witness.viewpoint.w == 0.0 { &mut from_eye.depth_margin } else { &mut from_eye.depth_share }) =
                overshoot;
        }
        let from_lamp = Cover::new(lamp.position.as_dvec3().extend(1.0), walls, MAX_STEPS);
        Self { lamp, witness, from_lamp, from_eye, hair: f64::from(lamp.bounds().magnitude() * 32.0 * f32::EPSILON) }
    }

    fn follow_light(&mut self) -> Outcome {
        let sides = self.lamp.sides.into_iter().flatten().map(|side| side.as_dvec4());
        let mut cells = Vec::from_iter(Polyhedron::from_bounds(self.lamp.bounds()).inside_all(sides));
        for _ in 0..MAX_CELLS {
            let Some(cell) = cells.pop() else { return Outcome::Dark };
            if let Some(point) = self.seen_point_near(&cell)
                && self.cut(cell, point, &mut cells).is_none()
            {
                let is_spent = self.from_eye.is_spent() || self.from_lamp.is_spent();
                return if is_spent { Outcome::TooLong } else { Outcome::Lit(point) };
            }
        }
        Outcome::TooLong
    }

    fn position(&self) -> DVec3 {
        self.from_lamp.viewpoint.xyz()
    }

    fn is_in_view(&self, point: DVec3) -> bool {
        let planes = self.witness.seen.planes().chain(self.lamp.sides.into_iter().flatten());
        planes.map(|plane| plane.as_dvec4()).chain([self.witness.near]).all(|plane| plane.dot(point.extend(1.0)) >= 0.0)
    }

    fn is_lit_and_seen(&mut self, point: DVec3) -> bool {
        point.distance(self.position()) <= self.lamp.range.into()
            && self.is_in_view(point)
            && self.from_eye.wall_before(point).is_none()
            && self.from_lamp.wall_before(point).is_none()
    }

    fn seen_among(&mut self, points: &[Bounds]) -> Option<Vec3A> {
        let mut tries = 0;
        for points in points.chunks(64) {
            let shown = (self.witness.shown_among)(points);
            for point in (0..points.len()).filter(|index| shown >> index & 1 == 1).map(|index| points[index].min) {
                if tries < MAX_TRIES && self.is_in_view(point.as_dvec3()) {
                    tries += 1;
                    if self.is_lit_and_seen(point.as_dvec3()) {
                        return Some(point);
                    }
                }
            }
        }
        None
    }

    /// A point that the camera may see, and whose lookups may stray into the cell.
    fn seen_point_near(&mut self, cell: &Polyhedron) -> Option<DVec3> {
        let radius = cell.corners().map(|corner| corner.distance_squared(self.position())).fold(0.0, f64::max).sqrt();
        let margin = self.lamp.stray.at(radius as f32) + self.witness.seen.slack();
        if (self.witness.shown_among)(&[Bounds::of_points(cell.corners().map(|corner| corner.as_vec3())).grown(margin)])
            == 0
        {
            return None;
        }
        let planes = self.witness.seen.planes().map(|plane| plane.as_dvec4()).chain([self.witness.near]);
        let in_view = cell.grown(margin.into())?.inside_all(planes)?;
        let mut fronts = fronts_of(&in_view, self.witness.viewpoint, 1e-7);
        self.from_eye.next_open(&mut fronts).map(|piece| centre_of(&piece))
    }

    /// Replaces a cell with smaller ones that hold all of its light. `None` if it cannot.
    fn cut(&mut self, cell: Polyhedron, seen: DVec3, cells: &mut Vec<Polyhedron>) -> Option<()> {
        let (position, hair) = (self.position(), self.hair);
        let divides = |plane: &DVec4| matches!(cell.distances(*plane), (least, most) if least < -hair && most > hair);
        let reach = f64::from(self.lamp.bounds().half_size().x);
        if let Some(outwards) = (seen - position).try_normalize().filter(|_| seen.distance(position) > reach * 1.1)
            && let Some(tangent) = Some((-outwards).extend(outwards.dot(position) + reach)).filter(divides)
        {
            cells.extend(cell.inside(tangent));
            return Some(());
        }

        let mut behind_wall = |point| Some(self.from_lamp.wall_before(point)?.wall_plane() - DVec4::W * hair);
        let plane = Some(behind_wall(seen)?).filter(divides).or_else(|| {
            // The point is in the margin behind an earlier cut. A smaller cell has a thinner margin.
            let farthest = cell.corners().max_by(|a, b| a.distance(position).total_cmp(&b.distance(position)))?;
            behind_wall(farthest).filter(divides)
        })?;
        if let Some(beyond) = cell.clone().inside(plane) {
            let mut fronts = fronts_of(&beyond, self.from_lamp.viewpoint, hair);
            while let Some(opening) = self.from_lamp.next_open(&mut fronts) {
                if self.from_lamp.is_spent() || cells.len() >= MAX_CELLS {
                    return None;
                }
                let beam = WallShadow::new(&opening, normal_of(&opening)?, self.from_lamp.viewpoint)?;
                cells.extend(beyond.clone().inside_all(beam.sides().iter().copied()));
            }
        }
        cells.extend(cell.inside(-plane));
        Some(())
    }
}

/// The faces through which rays from the viewpoint enter, if it is more than `clearance` outside them.
fn fronts_of(solid: &Polyhedron, viewpoint: DVec4, clearance: f64) -> Vec<Outline> {
    let fronts = solid.faces.iter().filter(|face| face.plane.dot(viewpoint) < -clearance);
    fronts.map(|face| face.outline.clone()).collect()
}

fn normal_of(outline: &[DVec3]) -> Option<DVec3> {
    let fan = outline[1..].windows(2).map(|edge| (edge[0] - outline[0]).cross(edge[1] - outline[0]));
    fan.sum::<DVec3>().try_normalize()
}
