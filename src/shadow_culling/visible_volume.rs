//! The space that a camera sees: all that is in its frustum and in front of the occlusion buffer's depths.
//!
//! It holds every visible surface, blended ones and fog too, so a shadow that misses it shades no pixel.
//!
//! Its *coordinates* are `(x, y, distance, w)`: clip `x`, `y` and `w`, with `y` pointing down, and a distance that is
//! linear and grows away from the eye.

use glam::{Affine3A, Mat4, UVec2, Vec2, Vec3, Vec3A, Vec4, Vec4Swizzles};

use super::distance_table::{CellRect, DistanceGrid, DistanceTable};
use crate::{geometry::Bounds, hiz::CoarseDepths};

/// With jitter, samples are at most this many pixels from their positions.
const PIXEL_MARGIN: f32 = 2.0;
/// With MSAA a pixel is shaded at its centre, which may be past the surface's edge and so behind the next occluder. The
/// buffer allows for that on a level's polygons. On others, this many pixels' width of depth cover it down to a grazing
/// angle of 1.5 degrees.
const MSAA_EXTRAPOLATION_PIXELS: f32 = 16.0;
/// More beams behind the eye than this are merged into one.
const MAX_BEAMS: usize = 4;
/// A box that reaches behind the eye is projected as if it ended at this `w`.
pub(super) const MIN_W: f32 = 1e-20;

/// A camera's frustum, cut off in each cell of a grid at the farthest distance that is shaded there.
pub struct VisibleVolume {
    /// The camera's position. It is subtracted from a point first, which keeps precision far from the world's origin.
    pub(super) origin: Vec3A,
    /// Gives the volume's coordinates, for a point from which `origin` has been subtracted.
    pub(super) matrix: Mat4,
    pub(super) is_perspective: bool,
    /// The frustum's sides, moved out by [`PIXEL_MARGIN`].
    side_planes: [Vec4; 4],
    /// With MSAA, a face that is edge-on can be shaded so far past its edge that the point is behind the eye. These are
    /// the sides of the beams that hold such points.
    pub(super) beams_behind_eye: Vec<[Vec4; 4]>,
    /// The cells in a unit of `x / w` and of `y / w`, which is half of the viewport.
    pub(super) cell_scale: Vec2,
    /// [`PIXEL_MARGIN`], in cells.
    pub(super) cell_margin: Vec2,
    /// How far the volume reaches in each cell.
    pub(super) distances: DistanceTable,
    /// A box around all that is drawn, if that is known.
    scene_bounds: Option<Bounds>,
    lookup_margin: f32,
    pixel_size: f32,
}

impl VisibleVolume {
    /// `depths` are the occlusion buffer's; without them the volume is the whole frustum. The boxes in `never_occluded`
    /// are drawn even behind those depths.
    pub fn new(
        clip_from_view: Mat4,
        world_from_view: &Affine3A,
        viewport_size: UVec2,
        depths: Option<CoarseDepths>,
        never_occluded: &[Bounds],
    ) -> Self {
        let camera = CameraProjection::new(clip_from_view, world_from_view, viewport_size);
        let CoarseDepths { grid_size, viewport_in_cells, mut depths, negative_depth_rects } =
            depths.unwrap_or_else(uncovered_depths);
        let cell_scale = viewport_in_cells * 0.5;
        let cell_margin = cell_scale * camera.ndc_margin;

        camera.convert_to_distances(&mut depths);
        let mut grid = DistanceGrid { size: grid_size, distances: depths };
        // The volume reaches to the back of each box that is never occluded. One without usable bounds may be anywhere.
        for bounds in never_occluded {
            if !bounds.is_in_coordinate_range() {
                grid.distances.fill(f32::INFINITY);
                continue;
            }
            let (min, max) = project(&camera.matrix, camera.origin, bounds);
            if let Some(cells) = cell_rect(min, max, cell_scale, cell_margin, grid_size) {
                grid.extend_to(cells, max.z);
            }
        }

        Self {
            origin: camera.origin,
            matrix: camera.matrix,
            is_perspective: camera.is_perspective,
            side_planes: camera.side_planes(),
            beams_behind_eye: camera.beams_behind_eye(negative_depth_rects),
            cell_scale,
            cell_margin,
            distances: DistanceTable::new(grid),
            scene_bounds: None,
            // It starts as the rounding error of positions near the camera.
            lookup_margin: camera.origin.abs().max_element() * 16.0 * f32::EPSILON,
            pixel_size: camera.pixel_size,
        }
    }

    /// Limits the volume to a box outside which nothing is drawn. A box that is out of range, and not empty, is
    /// ignored.
    pub fn set_scene_bounds(&mut self, bounds: Bounds) {
        if bounds.is_in_coordinate_range() {
            // With MSAA a surface is shaded a little outside its box. Pixels are largest at the box's far end.
            let (_, max) = project(&self.matrix, self.origin, &bounds);
            self.scene_bounds = Some(bounds.grown(MSAA_EXTRAPOLATION_PIXELS * self.pixel_size * max.w.max(0.0)));
        } else if bounds.is_empty() {
            self.scene_bounds = Some(bounds);
        }
    }

    /// Notes that visible points read shadows this much farther from themselves.
    pub fn add_lookup_margin(&mut self, margin: f32) {
        self.lookup_margin += margin;
    }

    /// How far from itself a visible point may read a shadow, apart from the light's filter radius.
    pub fn lookup_margin(&self) -> f32 {
        self.lookup_margin
    }

    /// A pixel's height in the world, divided by `w`.
    pub fn pixel_size(&self) -> f32 {
        self.pixel_size
    }

    /// Whether nothing at all is drawn.
    pub fn is_empty(&self) -> bool {
        self.scene_bounds.is_some_and(Bounds::is_empty)
    }

    /// Planes that the volume is inside of. It must not be empty.
    pub fn planes(&self) -> impl Iterator<Item = Vec4> {
        let scene_planes = self.scene_bounds.into_iter().flat_map(Bounds::planes);
        self.side_planes.into_iter().chain(scene_planes)
    }
}

/// What a [`VisibleVolume`] takes from the camera alone.
struct CameraProjection {
    origin: Vec3A,
    matrix: Mat4,
    is_perspective: bool,
    /// The rows that give clip `x`, `y` and `w`, for a point from which `origin` has been subtracted.
    clip_x: Vec4,
    clip_y: Vec4,
    clip_w: Vec4,
    /// [`PIXEL_MARGIN`], in normalised device coordinates.
    ndc_margin: Vec2,
    pixel_size: f32,
}

impl CameraProjection {
    fn new(clip_from_view: Mat4, world_from_view: &Affine3A, viewport_size: UVec2) -> Self {
        // The camera's translation is left out, since `origin` is subtracted from each point.
        let clip_from_relative = clip_from_view * Mat4::from_mat3(world_from_view.matrix3.inverse().into());
        let [clip_x, clip_y, clip_z, clip_w] = [0, 1, 2, 3].map(|row| clip_from_relative.row(row));
        // In an orthographic view, `w` is the same everywhere.
        let is_perspective = clip_w.xyz() != Vec3::ZERO;
        // With Bevy's reversed Z, an orthographic view's `z` falls with distance.
        let distance = if is_perspective { clip_w } else { -clip_z };
        Self {
            origin: world_from_view.translation,
            // These are the matrix's rows, hence the transpose.
            matrix: Mat4::from_cols(clip_x, -clip_y, distance, clip_w).transpose(),
            is_perspective,
            clip_x,
            clip_y,
            clip_w,
            // The viewport is 2 units across in normalised device coordinates.
            ndc_margin: 2.0 * PIXEL_MARGIN / viewport_size.as_vec2(),
            pixel_size: 2.0 / (viewport_size.y as f32 * clip_y.xyz().length()),
        }
    }

    /// Normalises a plane that is relative to `origin`, and moves it to world space.
    fn to_world_plane(&self, plane: Vec4) -> Vec4 {
        let plane = plane / plane.xyz().length();
        plane.with_w(plane.w - plane.xyz().dot(self.origin.into()))
    }

    /// The left, right, bottom and top, with the margin.
    fn side_planes(&self) -> [Vec4; 4] {
        // A point is inside where `|x|` and `|y|` are no more than `w`, with the margin added (Gribb and Hartmann,
        // 2001).
        let x_limit = self.clip_w * (1.0 + self.ndc_margin.x);
        let y_limit = self.clip_w * (1.0 + self.ndc_margin.y);
        let sides = [x_limit + self.clip_x, x_limit - self.clip_x, y_limit + self.clip_y, y_limit - self.clip_y];
        sides.map(|side| self.to_world_plane(side))
    }

    /// Turns the occlusion buffer's depths into distances, with room behind them for [`MSAA_EXTRAPOLATION_PIXELS`].
    fn convert_to_distances(&self, depths: &mut [f32]) {
        // In perspective this is a fraction of the distance, and in an orthographic view it is a distance.
        let extrapolation = MSAA_EXTRAPOLATION_PIXELS * self.pixel_size * self.matrix.row(2).xyz().length();
        for depth in depths {
            // A depth is the reciprocal of a distance in perspective, and its negation otherwise. Where a sample is
            // uncovered, the camera sees without limit.
            let is_covered = *depth > 0.0;
            *depth = if !is_covered {
                f32::INFINITY
            } else if self.is_perspective {
                (1.0 + extrapolation) / *depth
            } else {
                extrapolation - *depth
            };
        }
    }

    /// The beams behind the eye for [`CoarseDepths::negative_depth_rects`].
    fn beams_behind_eye(&self, rects: Vec<Vec4>) -> Vec<[Vec4; 4]> {
        // Only in perspective does a negative depth mean a point behind the eye.
        if !self.is_perspective {
            return Vec::new();
        }
        if rects.len() <= MAX_BEAMS {
            return rects.into_iter().map(|rect| self.beam_behind_eye(rect)).collect();
        }
        // The union has the least left and top, and the greatest right and bottom.
        let union = rects.into_iter().reduce(|a, b| Vec4::from((a.min(b).xy(), a.max(b).zw())));
        Vec::from_iter(union.map(|rect| self.beam_behind_eye(rect)))
    }

    /// The sides of the beam of points with a negative `w` that project into a rectangle, which is given in fractions
    /// of the viewport.
    fn beam_behind_eye(&self, rect: Vec4) -> [Vec4; 4] {
        let ndc_rect = rect * 2.0 - 1.0 + Vec4::from((-self.ndc_margin, self.ndc_margin));
        let [left, top, right, bottom] = ndc_rect.to_array();
        let Self { clip_x: x, clip_y: y, clip_w: w, .. } = *self;
        // Multiplying `x / w >= left` by a negative `w` turns it round, to `w * left - x >= 0`. The other sides follow
        // likewise, with `-y` because the rectangle's `y` points down.
        [w * left - x, w * top + y, x - w * right, -y - w * bottom].map(|side| self.to_world_plane(side))
    }
}

/// The depths of a camera without an occlusion buffer: one cell, which nothing covers.
fn uncovered_depths() -> CoarseDepths {
    CoarseDepths {
        grid_size: UVec2::ONE,
        viewport_in_cells: Vec2::ONE,
        depths: vec![0.0],
        negative_depth_rects: Vec::new(),
    }
}

/// The least and the greatest of each of the volume's coordinates over a box.
fn project(matrix: &Mat4, origin: Vec3A, bounds: &Bounds) -> (Vec4, Vec4) {
    let center = *matrix * (bounds.center() - origin).extend(1.0);
    let radius = matrix.abs() * bounds.half_size().extend(0.0);
    (center - radius, center + radius)
}

/// The cells that a range of the volume's coordinates may cover. `None` if it is off screen, or behind the eye.
#[inline]
fn cell_rect(min: Vec4, max: Vec4, cell_scale: Vec2, cell_margin: Vec2, grid_size: UVec2) -> Option<CellRect> {
    // The sides are left, top, right and bottom. The last two are negated while they are divided by `w`, so that all
    // four take the lesser quotient.
    let sides = Vec4::from((min.xy(), -max.xy()));
    let ndc_sides = (sides / min.w.max(MIN_W)).min(sides / max.w) * Vec4::new(1.0, 1.0, -1.0, -1.0);
    // Go from normalised device coordinates to cells, and add the margin.
    let sides = (ndc_sides + 1.0) * Vec4::from((cell_scale, cell_scale)) + Vec4::from((-cell_margin, cell_margin));
    if max.w <= 0.0 || sides.zw().cmplt(Vec2::ZERO).any() || sides.xy().cmpgt(cell_scale * 2.0).any() {
        return None;
    }

    let last_cell = (grid_size - 1).as_vec2();
    let clamped = sides.clamp(Vec4::ZERO, Vec4::from((last_cell, last_cell)));
    let [left, top, right, bottom] = clamped.to_array().map(|side| side as u8);
    Some(CellRect { left, top, right, bottom })
}
