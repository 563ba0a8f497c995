//! Whether a lamp's light gets to anything that a camera sees.
//!
//! The space that the lamp may light is held as convex cells. A cell of which the camera sees a point
//! is cut at the wall between that point and the lamp, and what is beyond the wall is kept only behind
//! its openings. That ends when the camera sees no cell, or a point has no wall before it. Depth
//! buffers could not tell the two sides of a thin wall apart, so this works on the polygons.

use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};

use super::{
    light_shape::LocalLightShape,
    lit_points::LitPointCache,
    occluder_volume::OccluderVolume,
    viewpoint_occluders::{OccluderRayCast, ViewpointOccluders},
    visible_volume::VisibleVolume,
};
use crate::geometry::{Bounds, ConvexOutline, Polyhedron, outline_center};

/// The lamp stays if it takes more cells than this, or more steps on either side. A closed room takes a
/// quarter of each.
const MAX_CELLS: usize = 32;
const MAX_STEPS: usize = 192;
/// The most lit points that get rays.
const MAX_LIT_POINT_TESTS: usize = 4;
/// With MSAA a pixel may be shaded behind the next wall. This many pixels' width of depth cover that
/// down to a grazing angle of 7 degrees.
const MSAA_EXTRAPOLATION_PIXELS: f64 = 3.0;

/// A camera, and what stands in its way.
pub struct CameraVisibility<'a> {
    pub visible_volume: &'a VisibleVolume,
    pub viewpoint: DVec4,
    pub near_plane: DVec4,
    pub is_multisampled: bool,
    pub occluders: &'a OccluderRayCast<'a>,
    /// A quick test of up to 64 boxes: a bit for each, unless it is hidden.
    pub visible_box_mask: &'a dyn Fn(&[Bounds]) -> u64,
}

/// `walls` are those that the lamp's shadow map holds.
pub fn light_reaches_view(
    lamp: &LocalLightShape,
    walls: &OccluderRayCast,
    witness: &CameraVisibility,
    lit: &mut LitPointCache,
) -> bool {
    if witness.visible_volume.is_empty() || !lamp.bounds().is_in_coordinate_range() {
        return !witness.visible_volume.is_empty();
    }
    let mut search = LightVisibilitySearch::new(lamp, walls, witness);
    if lit.last_visible_point.is_some_and(|point| search.is_lit_and_visible(point.as_dvec3())) {
        return true;
    }
    lit.last_visible_point = search.find_visible_lit_point(lit.update(lamp, walls));
    if lit.last_visible_point.is_some() || lit.should_skip_search(witness.viewpoint, witness.near_plane) {
        return true;
    }
    match search.search_lit_cells() {
        LightSearchResult::Occluded => return false,
        LightSearchResult::VisibleAt(point) => lit.last_visible_point = Some(point.as_vec3a()),
        LightSearchResult::OverBudget => lit.record_abandoned_search(witness.viewpoint, witness.near_plane),
    }
    true
}

enum LightSearchResult {
    Occluded,
    /// At this point, or so near it that a lookup may stray into the light.
    VisibleAt(DVec3),
    OverBudget,
}

struct LightVisibilitySearch<'a> {
    light: &'a LocalLightShape,
    camera: &'a CameraVisibility<'a>,
    light_occluders: ViewpointOccluders<'a>,
    camera_occluders: ViewpointOccluders<'a>,
    /// A length that rounding does not reach.
    epsilon: f64,
}

impl<'a> LightVisibilitySearch<'a> {
    fn new(lamp: &'a LocalLightShape, walls: &'a OccluderRayCast<'a>, witness: &'a CameraVisibility<'a>) -> Self {
        let mut from_eye = ViewpointOccluders::new(witness.viewpoint, witness.occluders, MAX_STEPS);
        from_eye.near_plane = Some(witness.near_plane);
        if witness.is_multisampled {
            let overshoot = MSAA_EXTRAPOLATION_PIXELS * f64::from(witness.visible_volume.pixel_size());
            *(if witness.viewpoint.w == 0.0 {
                &mut from_eye.constant_depth_bias
            } else {
                &mut from_eye.relative_depth_bias
            }) = overshoot;
        }
        let from_lamp = ViewpointOccluders::new(lamp.position.as_dvec3().extend(1.0), walls, MAX_STEPS);
        Self {
            light: lamp,
            camera: witness,
            light_occluders: from_lamp,
            camera_occluders: from_eye,
            epsilon: f64::from(lamp.bounds().max_abs_coordinate() * 32.0 * f32::EPSILON),
        }
    }

    fn search_lit_cells(&mut self) -> LightSearchResult {
        let sides = self.light.spot_planes.into_iter().flatten().map(|side| side.as_dvec4());
        let mut cells = Vec::from_iter(Polyhedron::from_bounds(self.light.bounds()).clip_all(sides));
        for _ in 0..MAX_CELLS {
            let Some(cell) = cells.pop() else { return LightSearchResult::Occluded };
            if let Some(point) = self.visible_point_near(&cell)
                && self.split_cell(cell, point, &mut cells).is_none()
            {
                let is_spent = self.camera_occluders.is_over_budget() || self.light_occluders.is_over_budget();
                return if is_spent { LightSearchResult::OverBudget } else { LightSearchResult::VisibleAt(point) };
            }
        }
        LightSearchResult::OverBudget
    }

    fn light_position(&self) -> DVec3 {
        self.light_occluders.viewpoint.xyz()
    }

    fn is_in_view(&self, point: DVec3) -> bool {
        let planes = self.camera.visible_volume.planes().chain(self.light.spot_planes.into_iter().flatten());
        planes
            .map(|plane| plane.as_dvec4())
            .chain([self.camera.near_plane])
            .all(|plane| plane.dot(point.extend(1.0)) >= 0.0)
    }

    fn is_lit_and_visible(&mut self, point: DVec3) -> bool {
        point.distance(self.light_position()) <= self.light.range.into()
            && self.is_in_view(point)
            && self.camera_occluders.first_occluder(point).is_none()
            && self.light_occluders.first_occluder(point).is_none()
    }

    fn find_visible_lit_point(&mut self, points: &[Bounds]) -> Option<Vec3A> {
        let mut tries = 0;
        for points in points.chunks(64) {
            let shown = (self.camera.visible_box_mask)(points);
            for point in (0..points.len()).filter(|index| shown >> index & 1 == 1).map(|index| points[index].min) {
                if tries < MAX_LIT_POINT_TESTS && self.is_in_view(point.as_dvec3()) {
                    tries += 1;
                    if self.is_lit_and_visible(point.as_dvec3()) {
                        return Some(point);
                    }
                }
            }
        }
        None
    }

    /// A point that the camera may see, and whose lookups may stray into the cell.
    fn visible_point_near(&mut self, cell: &Polyhedron) -> Option<DVec3> {
        let radius =
            cell.corners().map(|corner| corner.distance_squared(self.light_position())).fold(0.0, f64::max).sqrt();
        let margin = self.light.filter_radius.at_distance(radius as f32) + self.camera.visible_volume.lookup_margin();
        if (self.camera.visible_box_mask)(&[
            Bounds::from_points(cell.corners().map(|corner| corner.as_vec3())).grown(margin)
        ]) == 0
        {
            return None;
        }
        let planes = self.camera.visible_volume.planes().map(|plane| plane.as_dvec4()).chain([self.camera.near_plane]);
        let in_view = cell.grown(margin.into())?.clip_all(planes)?;
        let mut fronts = front_faces(&in_view, self.camera.viewpoint, 1e-7);
        self.camera_occluders.next_unoccluded_piece(&mut fronts).map(|piece| outline_center(&piece))
    }

    /// Replaces a cell with smaller ones that hold all of its light. `None` if it cannot.
    fn split_cell(&mut self, cell: Polyhedron, seen: DVec3, cells: &mut Vec<Polyhedron>) -> Option<()> {
        let (position, hair) = (self.light_position(), self.epsilon);
        let divides =
            |plane: &DVec4| matches!(cell.distance_range(*plane), (least, most) if least < -hair && most > hair);
        let reach = f64::from(self.light.bounds().half_size().x);
        if let Some(outwards) = (seen - position).try_normalize().filter(|_| seen.distance(position) > reach * 1.1)
            && let Some(tangent) = Some((-outwards).extend(outwards.dot(position) + reach)).filter(divides)
        {
            cells.extend(cell.clip(tangent));
            return Some(());
        }

        let mut behind_wall =
            |point| Some(self.light_occluders.first_occluder(point)?.occluder_plane() - DVec4::W * hair);
        let plane = Some(behind_wall(seen)?).filter(divides).or_else(|| {
            // The point is in the margin behind an earlier cut. A smaller cell has a thinner margin.
            let farthest = cell.corners().max_by(|a, b| a.distance(position).total_cmp(&b.distance(position)))?;
            behind_wall(farthest).filter(divides)
        })?;
        if let Some(beyond) = cell.clone().clip(plane) {
            let mut fronts = front_faces(&beyond, self.light_occluders.viewpoint, hair);
            while let Some(opening) = self.light_occluders.next_unoccluded_piece(&mut fronts) {
                if self.light_occluders.is_over_budget() || cells.len() >= MAX_CELLS {
                    return None;
                }
                let beam = OccluderVolume::new(&opening, outline_normal(&opening)?, self.light_occluders.viewpoint)?;
                cells.extend(beyond.clone().clip_all(beam.side_planes().iter().copied()));
            }
        }
        cells.extend(cell.clip(-plane));
        Some(())
    }
}

/// The faces through which rays from the viewpoint enter, if it is more than `clearance` outside them.
fn front_faces(solid: &Polyhedron, viewpoint: DVec4, clearance: f64) -> Vec<ConvexOutline> {
    let fronts = solid.faces.iter().filter(|face| face.plane.dot(viewpoint) < -clearance);
    fronts.map(|face| face.outline.clone()).collect()
}

fn outline_normal(outline: &[DVec3]) -> Option<DVec3> {
    let fan = outline[1..].windows(2).map(|edge| (edge[0] - outline[0]).cross(edge[1] - outline[0]));
    fan.sum::<DVec3>().try_normalize()
}
