//! Whether a local light reaches anything that a camera sees.
//!
//! The space that the light may reach is held as convex *cells*. A cell of which the camera sees a point is cut at the
//! occluder between that point and the light, and what is beyond the occluder is kept only behind its openings. That
//! ends when the camera sees no cell, or a visible point has no occluder before it.
//!
//! Depth buffers could not tell the two sides of a thin wall apart, so this works on the polygons.

use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};

use super::{
    light_shape::LocalLightShape,
    lit_points::LitPointCache,
    occluder_volume::OccluderVolume,
    viewpoint_occluders::{OccluderRayCast, ViewpointOccluders},
    visible_volume::VisibleVolume,
};
use crate::geometry::{Bounds, ConvexOutline, Polyhedron, outline_center};

/// The light is kept if the search takes more cells than this. A closed room takes a quarter as many.
const MAX_CELLS: usize = 32;
/// The light is kept if the search takes more steps than this, from the light or from the camera. A closed room takes a
/// quarter as many.
const MAX_STEPS: usize = 192;
/// The most cached points that are tested with rays.
const MAX_LIT_POINT_TESTS: usize = 4;
/// With MSAA a pixel may be shaded behind the next occluder. This many pixels' width of depth cover that down to a
/// grazing angle of 7 degrees.
const MSAA_EXTRAPOLATION_PIXELS: f64 = 3.0;
/// A cell is cut at the light's range only for a point this many times as far, so that each cut takes off a fair piece.
const MIN_RANGE_EXCESS: f64 = 1.1;
/// A face is edge-on to the camera unless the camera is more than this far outside it.
const MIN_CAMERA_CLEARANCE: f64 = 1e-7;

/// A camera, and what stands in its way.
pub struct CameraVisibility<'a> {
    pub visible_volume: &'a VisibleVolume,
    pub viewpoint: DVec4,
    pub near_plane: DVec4,
    pub is_multisampled: bool,
    pub occluders: &'a OccluderRayCast<'a>,
    /// A quick test of up to 64 boxes, which gives a bit for each that may be visible.
    pub visible_box_mask: &'a dyn Fn(&[Bounds]) -> u64,
}

impl CameraVisibility<'_> {
    /// The planes of the visible volume, and the near plane.
    fn planes(&self) -> impl Iterator<Item = DVec4> {
        self.visible_volume.planes().map(|plane| plane.as_dvec4()).chain([self.near_plane])
    }
}

/// Whether the light may reach anything that the camera sees. `light_occluders` are those that its shadow map holds.
pub fn light_reaches_view(
    light: &LocalLightShape,
    light_occluders: &OccluderRayCast,
    camera: &CameraVisibility,
    cache: &mut LitPointCache,
) -> bool {
    if camera.visible_volume.is_empty() {
        return false;
    }
    // A light that is too large or too far away to compute with is kept.
    if !light.bounds().is_in_coordinate_range() {
        return true;
    }

    // The cheap answers come first: the point that was visible last time, and then the other cached points.
    let mut search = LightVisibilitySearch::new(light, light_occluders, camera);
    if cache.last_visible_point.is_some_and(|point| search.is_lit_and_visible(point.as_dvec3())) {
        return true;
    }
    cache.last_visible_point = search.find_visible_lit_point(cache.update(light, light_occluders));
    if cache.last_visible_point.is_some() || cache.should_skip_search(camera.viewpoint, camera.near_plane) {
        return true;
    }

    // Only the full search can show that the light is occluded. What else it finds is kept for the next frame.
    match search.search_lit_cells() {
        LightSearchResult::Occluded => false,
        LightSearchResult::VisibleAt(point) => {
            cache.last_visible_point = Some(point.as_vec3a());
            true
        }
        LightSearchResult::OverBudget => {
            cache.record_abandoned_search(camera.viewpoint, camera.near_plane);
            true
        }
    }
}

/// How a full search ended.
enum LightSearchResult {
    Occluded,
    /// The light reaches this point, or comes so near that a lookup from the point may find it.
    VisibleAt(DVec3),
    OverBudget,
}

/// One light and one camera, with the occluders that have been found around each.
struct LightVisibilitySearch<'a> {
    light: &'a LocalLightShape,
    camera: &'a CameraVisibility<'a>,
    light_occluders: ViewpointOccluders<'a>,
    camera_occluders: ViewpointOccluders<'a>,
    /// A length that is well above the rounding error within the light's bounds.
    epsilon: f64,
}

impl<'a> LightVisibilitySearch<'a> {
    fn new(light: &'a LocalLightShape, occluders: &'a OccluderRayCast<'a>, camera: &'a CameraVisibility<'a>) -> Self {
        let mut camera_occluders = ViewpointOccluders::new(camera.viewpoint, camera.occluders, MAX_STEPS);
        camera_occluders.near_plane = Some(camera.near_plane);
        if camera.is_multisampled {
            // A pixel's size grows with distance in perspective, and is constant in an orthographic view.
            let bias = MSAA_EXTRAPOLATION_PIXELS * f64::from(camera.visible_volume.pixel_size());
            let is_orthographic = camera.viewpoint.w == 0.0;
            if is_orthographic {
                camera_occluders.constant_depth_bias = bias;
            } else {
                camera_occluders.relative_depth_bias = bias;
            }
        }

        Self {
            light,
            camera,
            light_occluders: ViewpointOccluders::new(light.position.as_dvec3().extend(1.0), occluders, MAX_STEPS),
            camera_occluders,
            epsilon: f64::from(light.bounds().max_abs_coordinate() * 32.0 * f32::EPSILON),
        }
    }

    fn light_position(&self) -> DVec3 {
        self.light_occluders.viewpoint.xyz()
    }

    /// The sides of a spot light. A point light has none.
    fn spot_planes(&self) -> impl Iterator<Item = DVec4> + use<> {
        self.light.spot_planes.into_iter().flatten().map(|plane| plane.as_dvec4())
    }

    /// Whether a point is inside the camera's planes and the light's, whatever may occlude it.
    fn is_inside_planes(&self, point: DVec3) -> bool {
        self.camera.planes().chain(self.spot_planes()).all(|plane| plane.dot(point.extend(1.0)) >= 0.0)
    }

    fn is_lit_and_visible(&mut self, point: DVec3) -> bool {
        // The two tests that cast rays come last. With no steps left they find no occluder, which keeps the light.
        point.distance(self.light_position()) <= self.light.range.into()
            && self.is_inside_planes(point)
            && self.camera_occluders.first_occluder(point).is_none()
            && self.light_occluders.first_occluder(point).is_none()
    }

    /// One of the cached points that is still lit and is visible. Only the first few that pass the quick tests get
    /// rays.
    fn find_visible_lit_point(&mut self, points: &[Bounds]) -> Option<Vec3A> {
        let mut tested_count = 0;
        for batch in points.chunks(u64::BITS as usize) {
            let visible_mask = (self.camera.visible_box_mask)(batch);
            for (index, bounds) in batch.iter().enumerate() {
                // These boxes have no size, so either corner is the point.
                let point = bounds.min;
                let may_be_visible = visible_mask >> index & 1 == 1;
                if may_be_visible && tested_count < MAX_LIT_POINT_TESTS && self.is_inside_planes(point.as_dvec3()) {
                    tested_count += 1;
                    if self.is_lit_and_visible(point.as_dvec3()) {
                        return Some(point);
                    }
                }
            }
        }
        None
    }

    /// The full search, which starts from one cell around all of the light.
    fn search_lit_cells(&mut self) -> LightSearchResult {
        let whole_light = Polyhedron::from_bounds(self.light.bounds()).clip_all(self.spot_planes());
        let mut cells = Vec::from_iter(whole_light);
        for _ in 0..MAX_CELLS {
            let Some(cell) = cells.pop() else { return LightSearchResult::Occluded };
            // A cell that the camera cannot see is dropped.
            let Some(point) = self.visible_point_near(&cell) else { continue };

            // If no cut can part the point from the light, the light is kept. A point that passed only because the
            // steps ran out is not worth remembering.
            if self.split_cell(cell, point, &mut cells).is_none() {
                let is_over_budget = self.camera_occluders.is_over_budget() || self.light_occluders.is_over_budget();
                return if is_over_budget {
                    LightSearchResult::OverBudget
                } else {
                    LightSearchResult::VisibleAt(point)
                };
            }
        }
        LightSearchResult::OverBudget
    }

    /// A point that the camera may see, and whose lookups may reach into the cell.
    fn visible_point_near(&mut self, cell: &Polyhedron) -> Option<DVec3> {
        // A lookup reaches farthest at the cell's corner that is farthest from the light. The cell is grown by that
        // much.
        let squared_distances = cell.corners().map(|corner| corner.distance_squared(self.light_position()));
        let farthest = squared_distances.fold(0.0, f64::max).sqrt();
        let margin = self.light.filter_radius.at_distance(farthest as f32) + self.camera.visible_volume.lookup_margin();

        // The occlusion buffer may rule the cell out at once.
        let bounds = Bounds::from_points(cell.corners().map(|corner| corner.as_vec3())).grown(margin);
        if (self.camera.visible_box_mask)(&[bounds]) == 0 {
            return None;
        }

        // If the camera sees any of a convex cell, it sees some of its front faces.
        let in_view = cell.grown(margin.into())?.clip_all(self.camera.planes())?;
        let mut faces = front_faces(&in_view, self.camera.viewpoint, MIN_CAMERA_CLEARANCE);
        let visible_piece = self.camera_occluders.next_unoccluded_piece(&mut faces)?;
        Some(outline_center(&visible_piece))
    }

    /// Adds smaller cells to `cells` that hold all of a cell's light, by a cut that aims to part the light from
    /// `visible_point`. `None` if it cannot.
    fn split_cell(&mut self, cell: Polyhedron, visible_point: DVec3, cells: &mut Vec<Polyhedron>) -> Option<()> {
        // The first cell is a cube, whose corners are out of the light's range.
        if let Some(plane) = self.range_cut(&cell, visible_point) {
            cells.extend(cell.clip(plane));
            return Some(());
        }

        // All of the cell before the occluder may be lit, but beyond it only what is behind its openings.
        let plane = self.occluder_cut(&cell, visible_point)?;
        if let Some(beyond) = cell.clone().clip(plane) {
            self.add_cells_behind_openings(&beyond, cells)?;
        }
        cells.extend(cell.clip(-plane));
        Some(())
    }

    /// For a point that is out of the light's reach, a tangent of the light's sphere that divides the cell. It points
    /// towards the light.
    fn range_cut(&self, cell: &Polyhedron, point: DVec3) -> Option<DVec4> {
        let position = self.light_position();
        let reach = f64::from(self.light.bounds().half_size().x);
        let outwards = (point - position).try_normalize()?;
        let is_out_of_reach = point.distance(position) > reach * MIN_RANGE_EXCESS;

        // The plane is at right angles to the way to the point, and `reach` from the light.
        let tangent = (-outwards).extend(outwards.dot(position) + reach);
        (is_out_of_reach && self.divides(tangent, cell)).then_some(tangent)
    }

    /// The plane of an occluder that divides the cell, pointing away from the light. `None` if the point is lit, or no
    /// such plane is found.
    fn occluder_cut(&mut self, cell: &Polyhedron, point: DVec3) -> Option<DVec4> {
        let plane = self.plane_behind_occluder(point)?;
        if self.divides(plane, cell) {
            return Some(plane);
        }

        // The point is in the margin behind an earlier cut. A smaller cell has a thinner margin, so cut off the far
        // end.
        let position = self.light_position();
        let farthest_corner = cell.corners().max_by(|a, b| a.distance(position).total_cmp(&b.distance(position)))?;
        let plane = self.plane_behind_occluder(farthest_corner)?;
        self.divides(plane, cell).then_some(plane)
    }

    /// The plane of the first occluder from the light to a point, moved just behind that occluder.
    fn plane_behind_occluder(&mut self, point: DVec3) -> Option<DVec4> {
        let occluder = self.light_occluders.first_occluder(point)?;
        // The face that this plane cuts in a cell is then inside the occluder's volume, and not on its boundary.
        Some(occluder.occluder_plane() - DVec4::W * self.epsilon)
    }

    /// Whether a cell has more than a sliver on each side of a plane.
    fn divides(&self, plane: DVec4, cell: &Polyhedron) -> bool {
        let (min_distance, max_distance) = cell.distance_range(plane);
        min_distance < -self.epsilon && max_distance > self.epsilon
    }

    /// Adds the parts of `beyond` that light enters through an opening. `None` if that takes too much work, or an
    /// opening is too thin to follow.
    fn add_cells_behind_openings(&mut self, beyond: &Polyhedron, cells: &mut Vec<Polyhedron>) -> Option<()> {
        let viewpoint = self.light_occluders.viewpoint;
        // Light enters only through the faces that are turned to it. Whatever no occluder hides of those is an opening.
        let mut faces = front_faces(beyond, viewpoint, self.epsilon);
        while let Some(opening) = self.light_occluders.next_unoccluded_piece(&mut faces) {
            if self.light_occluders.is_over_budget() || cells.len() >= MAX_CELLS {
                return None;
            }

            // The light through an opening has the shape of the shadow that a polygon in its place would cast.
            let beam = OccluderVolume::new(&opening, outline_normal(&opening)?, viewpoint)?;
            cells.extend(beyond.clone().clip_all(beam.side_planes().iter().copied()));
        }
        Some(())
    }
}

/// The faces through which rays from a viewpoint enter a solid: those that it is more than `clearance` outside of.
fn front_faces(solid: &Polyhedron, viewpoint: DVec4, clearance: f64) -> Vec<ConvexOutline> {
    let faces = solid.faces.iter().filter(|face| face.plane.dot(viewpoint) < -clearance);
    faces.map(|face| face.outline.clone()).collect()
}

/// The normal about which a polygon runs counter-clockwise, unless it has no area.
fn outline_normal(outline: &[DVec3]) -> Option<DVec3> {
    // The cross products of a fan of triangles add up to twice the area, along the normal.
    let fan = outline[1..].windows(2).map(|edge| (edge[0] - outline[0]).cross(edge[1] - outline[0]));
    fan.sum::<DVec3>().try_normalize()
}
