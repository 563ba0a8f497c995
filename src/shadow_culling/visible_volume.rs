//! The space that a camera sees: all that is in its frustum and before the occlusion buffer's depths.
//!
//! It holds every seen surface, blended ones and fog too, so a shadow that misses it shades no pixel.
//! Points are mapped to `(x, y, distance, w)`: clip `x`, `y` and `w` with `y` down, and a *distance*
//! that is linear and grows away from the eye.

use glam::{Affine3A, Mat4, UVec2, Vec2, Vec3A, Vec4, Vec4Swizzles};

use crate::{geometry::Bounds, hiz::CoarseDepths};

/// Samples are this many pixels from their places at most, with jitter.
const PIXEL_MARGIN: f32 = 2.0;
/// With MSAA a pixel is shaded at its centre, which may be past the surface's edge and so behind the
/// next wall. The buffer allows for that on a level's polygons. On others, this many pixels' width of
/// depth cover it down to a grazing angle of 1.5 degrees.
const MSAA_EXTRAPOLATION_PIXELS: f32 = 16.0;
/// More beams behind the eye than this become one.
const MAX_BEAMS: usize = 4;

pub struct VisibleVolume {
    /// It is subtracted first, which keeps precision far from the origin.
    pub(super) origin: Vec3A,
    pub(super) matrix: Mat4,
    abs_matrix: Mat4,
    pub(super) is_perspective: bool,
    /// The frustum's sides, widened.
    pub(super) side_planes: [Vec4; 4],
    /// With MSAA, a face that is edge-on can be shaded so far past its edge that the point is behind the eye.
    /// These are the sides of the beams that hold such points.
    pub(super) beams_behind_eye: Vec<[Vec4; 4]>,
    /// From `x / w` and `y / w` to cells.
    pub(super) cell_scale: Vec2,
    pub(super) cell_margin: Vec2,
    pub(super) grid_size: UVec2,
    /// For each power of two in turn, the farthest distance in the square of that many cells at each cell.
    max_distance_table: Vec<f32>,
    /// A box around all that is drawn, if that is known.
    pub(super) scene_bounds: Option<Bounds>,
    /// How far from a seen point it may read a shadow.
    lookup_margin: f32,
    /// A pixel's height, over `w`.
    pixel_size: f32,
}

impl VisibleVolume {
    /// `depths` are the occlusion buffer's. `exposed` boxes show even behind them.
    pub fn new(
        clip_from_view: Mat4,
        world_from_view: &Affine3A,
        pixels: UVec2,
        depths: Option<CoarseDepths>,
        exposed: &[Bounds],
    ) -> Self {
        let origin = world_from_view.translation;
        let clip = clip_from_view * Mat4::from_mat3(world_from_view.matrix3.inverse().into());
        let [x, y, z, w] = [0, 1, 2, 3].map(|row| clip.row(row));
        let is_perspective = w.xyz() != glam::Vec3::ZERO;
        let matrix = Mat4::from_cols(x, -y, if is_perspective { w } else { -z }, w).transpose();
        let widening = 2.0 * PIXEL_MARGIN / pixels.as_vec2();
        let in_world = |plane: Vec4| {
            let plane = plane / plane.xyz().length();
            plane.with_w(plane.w - plane.xyz().dot(origin.into()))
        };
        let sides = [(x, widening.x), (-x, widening.x), (y, widening.y), (-y, widening.y)]
            .map(|(row, widening)| in_world(w * (1.0 + widening) + row));

        let pixel_size = 2.0 / (pixels.y as f32 * y.xyz().length());
        let overshoot = MSAA_EXTRAPOLATION_PIXELS * pixel_size * matrix.row(2).xyz().length();
        let distance_of = |depth: f32| match is_perspective {
            true if depth > 0.0 => (1.0 + overshoot) / depth,
            false if depth > 0.0 => overshoot - depth,
            _ => f32::INFINITY,
        };
        let CoarseDepths {
            grid_size: cells,
            viewport_in_cells: viewport,
            depths: mut squares,
            negative_depth_rects: past_infinity,
        } = depths.unwrap_or_else(|| CoarseDepths {
            grid_size: UVec2::ONE,
            viewport_in_cells: Vec2::ONE,
            depths: vec![0.0],
            negative_depth_rects: Vec::new(),
        });
        squares.iter_mut().for_each(|depth| *depth = distance_of(*depth));
        let beam_behind = |rect: Vec4| {
            let ends = rect * 2.0 - 1.0 + Vec4::from((-widening, widening));
            [w * ends.x - x, w * ends.y + y, x - w * ends.z, -y - w * ends.w].map(in_world)
        };
        let behind_eye = match past_infinity.len() {
            _ if !is_perspective => Vec::new(),
            ..=MAX_BEAMS => past_infinity.into_iter().map(beam_behind).collect(),
            _ => past_infinity
                .into_iter()
                .reduce(|a, b| Vec4::from((a.min(b).xy(), a.max(b).zw())))
                .map(beam_behind)
                .into_iter()
                .collect(),
        };
        let mut seen = Self {
            beams_behind_eye: behind_eye,
            origin,
            matrix,
            abs_matrix: matrix.abs(),
            is_perspective,
            side_planes: sides,
            cell_scale: viewport * 0.5,
            cell_margin: viewport * 0.5 * widening,
            grid_size: cells,
            max_distance_table: squares,
            scene_bounds: None,
            lookup_margin: origin.abs().max_element() * 16.0 * f32::EPSILON,
            pixel_size,
        };
        exposed.iter().for_each(|bounds| seen.include_box(bounds));
        seen.build_max_distance_table();
        seen
    }

    /// Nothing outside this box is drawn.
    pub fn set_scene_bounds(&mut self, extent: Bounds) {
        if extent.is_in_coordinate_range() {
            let (_, most) = self.project(&extent);
            self.scene_bounds = Some(extent.grown(MSAA_EXTRAPOLATION_PIXELS * self.pixel_size * most.w.max(0.0)));
        } else if extent.is_empty() {
            self.scene_bounds = Some(extent);
        }
    }

    /// Seen points read shadows this much farther from themselves.
    pub fn add_lookup_margin(&mut self, slack: f32) {
        self.lookup_margin += slack;
    }

    pub fn lookup_margin(&self) -> f32 {
        self.lookup_margin
    }

    pub fn pixel_size(&self) -> f32 {
        self.pixel_size
    }

    pub fn is_empty(&self) -> bool {
        self.scene_bounds.is_some_and(Bounds::is_empty)
    }

    /// Planes that it is inside of. It must not be empty.
    pub fn planes(&self) -> impl Iterator<Item = Vec4> {
        self.side_planes.into_iter().chain(self.scene_bounds.into_iter().flat_map(Bounds::planes))
    }

    /// The least and the greatest of each coordinate.
    fn project(&self, bounds: &Bounds) -> (Vec4, Vec4) {
        let center = self.matrix * (bounds.center() - self.origin).extend(1.0);
        let reach = self.abs_matrix * bounds.half_size().extend(0.0);
        (center - reach, center + reach)
    }

    fn include_box(&mut self, bounds: &Bounds) {
        if !bounds.is_in_coordinate_range() {
            return self.max_distance_table.fill(f32::INFINITY);
        }
        let (least, most) = self.project(bounds);
        let Some([left, top, right, bottom]) = self.cell_rect(least, most) else { return };
        for row in self.max_distance_table.chunks_mut(self.grid_size.x as usize).take(bottom + 1).skip(top) {
            row[left..=right].iter_mut().for_each(|distance| *distance = distance.max(most.z));
        }
    }

    fn build_max_distance_table(&mut self) {
        let (width, count) = (self.grid_size.x as usize, self.max_distance_table.len());
        for level in 0..self.grid_size.min_element().ilog2() as usize {
            // A square that runs off the grid gets any value, and is never read.
            let (start, side) = (level * count, 1 << level);
            self.max_distance_table.resize(start + 2 * count, 0.0);
            let (small, large) = self.max_distance_table[start..].split_at_mut(count);
            let quarters =
                small.iter().zip(&small[side..]).zip(&small[side * width..]).zip(&small[side * width + side..]);
            for (large, (((&a, &b), &c), &d)) in large.iter_mut().zip(quarters) {
                *large = fast_max(fast_max(a, b), fast_max(c, d));
            }
        }
    }

    /// The first and last column and row, as left, top, right and bottom.
    #[inline]
    fn cell_rect(&self, least: Vec4, most: Vec4) -> Option<[usize; 4]> {
        // The far edges are negated, so that all four take the lesser value.
        let edges = Vec4::from((least.xy(), -most.xy()));
        let edges = (edges / least.w.max(1e-20)).min(edges / most.w) * Vec4::new(1.0, 1.0, -1.0, -1.0);
        let (scale, margin) = (Vec4::from((self.cell_scale, self.cell_scale)), self.cell_margin);
        let edges = (edges + 1.0) * scale + Vec4::from((-margin, margin));
        if most.w <= 0.0 || edges.zw().cmplt(Vec2::ZERO).any() || edges.xy().cmpgt(self.cell_scale * 2.0).any() {
            return None;
        }
        let last = (self.grid_size - 1).as_vec2();
        Some(edges.clamp(Vec4::ZERO, Vec4::from((last, last))).to_array().map(|edge| edge as u8 as usize))
    }

    /// Whether it reaches a distance in any of these cells, as [`SeenSpace::cells_under`] gives them.
    #[inline(always)]
    pub(super) fn reaches_distance(&self, [left, top, right, bottom]: [usize; 4], distance: f32) -> bool {
        let level = ((right - left).min(bottom - top) + 1).ilog2();
        let (side, width) = (1 << level, self.grid_size.x as usize);
        let squares = &self.max_distance_table[level as usize * width * self.grid_size.y as usize..];
        let (last_x, last_y) = (right + 1 - side, bottom + 1 - side);
        let abreast = |x, y, other_x, other_y| fast_max(squares[y * width + x], squares[other_y * width + other_x]);
        let mut farthest = fast_max(abreast(left, top, last_x, top), abreast(left, last_y, last_x, last_y));
        // Along the longer side there may be more squares than those at the corners.
        let (mut x, mut y) = (left + side, top + side);
        while x < last_x {
            (farthest, x) = (fast_max(farthest, abreast(x, top, x, last_y)), x + side);
        }
        while y < last_y {
            (farthest, y) = (fast_max(farthest, abreast(left, y, last_x, y)), y + side);
        }
        farthest >= distance
    }
}

/// Faster than `f32::max`, which looks for NaN.
#[inline(always)]
fn fast_max(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}
