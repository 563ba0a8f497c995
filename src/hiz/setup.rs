//! Projects a packet of polygons, all at once and without clipping: edges are found in homogeneous coordinates (Olano
//! and Greer, 1997), and the near plane is one more edge.

use glam::{Vec3, Vec4, Vec4Swizzles};

use super::{
    block::{ScreenRect, TILE_HEIGHT, TILE_WIDTH},
    projector::Projector,
    screen_packet::{EdgePacket, NEAR_PLANE_EDGE, ScreenPacket, XRange},
};
use crate::{geometry::QuadPacket, simd::*};

/// A corner is ahead of the eye if its `w` is over this.
const MIN_W: f32 = 1e-20;
/// The least magnitude of a plane's depth coefficient, which keeps the gradient of an edge-on polygon finite.
const MIN_DEPTH_COEFFICIENT: f32 = 1e-20;
/// A horizontal edge has no `x` for a given `y`, so it becomes one that climbs a row in ten million pixels.
const MIN_EDGE_RISE: f32 = 1e-7;
/// A line of zeros, as a triangle's repeated corner gives, takes these as its `x` coefficient and its constant. It then
/// lies far off the screen, and excludes nothing.
const DEGENERATE_LINE_X: f32 = 1e-30;
const DEGENERATE_LINE_CONSTANT: f32 = 1e-20;

/// The four corners of each polygon in homogeneous screen space, without their depths: `(x * w, y * w, w)`.
type HomogeneousCorners<S> = [Vec3x16<S>; 4];

/// Which of a packet's polygons are set up, and for what.
#[derive(Clone, Copy)]
pub(super) struct SetupMasks {
    /// A bit for each polygon whose covered samples are wanted.
    pub draw_mask: u32,
    /// A bit for each polygon that is to be tested as an occludee.
    pub test_mask: u32,
}

/// The polygons' planes. This is the first step of setup, and is enough to tell fronts from backs.
pub(super) struct PacketFacing<S: Simd> {
    normal: Vec3x16<S>,
    /// The planes' offsets, from the projector's origin.
    offset: Floats<S>,
    /// The coefficient of depth in each plane's equation in screen space. Its sign tells which side the eye is on.
    depth_coefficient: Floats<S>,
    /// A bit for each polygon whose corners run counter-clockwise on screen.
    pub front_mask: u32,
    /// A bit for each whose corners run clockwise. A polygon that is exactly edge-on is in neither mask.
    pub back_mask: u32,
}

impl<S: Simd> PacketFacing<S> {
    #[inline(always)]
    pub fn new(simd: S, projector: &Projector, packet: &QuadPacket) -> Self {
        let normal = Vec3x16::load(simd, &packet.normal);
        let first_corner = Vec3x16::load(simd, &packet.corners[0]) - Vec3x16::splat(simd, projector.origin.into());
        let offset = -normal.dot(first_corner);

        let row = projector.plane_rows.depth;
        let depth_coefficient = offset.mul_add(row.w, normal.dot_direction(row));
        // With `y` pointing down, a view that is not mirrored has a negative determinant.
        let side = depth_coefficient * -projector.winding;
        Self {
            normal,
            offset,
            depth_coefficient,
            front_mask: movemask(side.simd_gt(0.0)) & packet.used_mask(),
            back_mask: movemask(side.simd_lt(0.0)) & packet.used_mask(),
        }
    }

    /// One coefficient of each plane's equation in screen space, given its row of [`Projector::plane_rows`].
    #[inline(always)]
    fn plane_coefficient(&self, row: Vec4) -> Floats<S> {
        self.offset.mul_add(row.w, self.normal.dot_direction(row))
    }
}

impl EdgePacket {
    /// Sets the edges from lines whose insides are where `line.x * x + line.y * y + line.z >= 0`.
    #[inline(always)]
    fn set<S: Simd>(&mut self, simd: S, line: Vec3x16<S>) {
        // Solve for `x`, with its coefficient kept away from 0.
        let x_magnitude = line.x.abs().at_least(line.y.abs().mul_add(MIN_EDGE_RISE, DEGENERATE_LINE_X));
        let scale = (splat(simd, 1.0) / x_magnitude).copysign(-line.x);
        let intercept = (line.z + DEGENERATE_LINE_CONSTANT) * scale;
        self.slope.0 = (line.y * scale).to_array();

        // The inside runs from the intercept to infinity, in the direction of the coefficient's sign.
        let open_end = splat(simd, f32::INFINITY).copysign(line.x);
        self.left.0 = intercept.at_most(open_end).to_array();
        self.right.0 = intercept.at_least(open_end).to_array();
    }
}

/// The range of each polygon's `(x, y, depth)` on screen.
struct CornerBounds<S: Simd> {
    min: Vec3x16<S>,
    max: Vec3x16<S>,
}

impl<S: Simd> CornerBounds<S> {
    #[inline(always)]
    fn empty(simd: S) -> Self {
        Self { min: Vec3x16::splat(simd, Vec3::MAX), max: Vec3x16::splat(simd, Vec3::MIN) }
    }

    /// An edge that crosses the eye's plane runs to infinity on screen. This opens the bounds in that direction.
    #[inline(always)]
    fn include_eye_plane_crossings(&mut self, simd: S, corners: &HomogeneousCorners<S>) {
        let lowest = splat(simd, f32::MIN);
        let highest = splat(simd, f32::MAX);
        for index in 0..4 {
            // The corners have `w` in their `z`.
            let from = corners[index];
            let to = corners[(index + 1) % 4];
            let crosses = from.z.simd_gt(MIN_W) ^ to.z.simd_gt(MIN_W);
            // This is the point where the edge has `w = 0`, which is a direction on screen.
            let direction = from * to.z.abs() + to * from.z.abs();

            self.min.x = (crosses & direction.x.simd_le(0.0)).select(lowest, self.min.x);
            self.max.x = (crosses & direction.x.simd_ge(0.0)).select(highest, self.max.x);
            self.min.y = (crosses & direction.y.simd_le(0.0)).select(lowest, self.min.y);
            self.max.y = (crosses & direction.y.simd_ge(0.0)).select(highest, self.max.y);
        }
    }

    /// A bit for each polygon that is within its dilation of the screen, given its nearest depth.
    #[inline(always)]
    fn near_screen_mask(&self, projector: &Projector, nearest: Floats<S>) -> u32 {
        let size = projector.grid.size.as_vec2();
        // These are how many pixels the bounds lie beyond the screen's sides. They are negative where the two overlap.
        let past_right_or_bottom = (self.min.x - size.x).at_least(self.min.y - size.y);
        let past_left_or_top = -self.max.x.at_most(self.max.y);
        let dilation = nearest.mul_add(projector.margins.pixels_linear, projector.margins.pixels_constant);
        movemask(past_right_or_bottom.at_least(past_left_or_top).simd_le(dilation))
    }
}

/// Where a packet's corners are on screen, and how they lie to the near plane.
struct Projection<S: Simd> {
    bounds: CornerBounds<S>,
    /// A bit for each polygon with a corner between the eye and the near plane, or behind the eye.
    before_near_mask: u32,
    /// A bit for each polygon with a corner past the near plane.
    past_near_mask: u32,
}

impl ScreenPacket {
    /// Sets up the `wanted` polygons. `is_past_near_plane` says that the whole packet is known to be past it.
    ///
    /// Returns those of `wanted` that may cover a sample, and those that are near enough to the screen to test.
    #[inline(always)]
    pub fn set_up<S: Simd>(
        &mut self,
        simd: S,
        projector: &Projector,
        packet: &QuadPacket,
        facing: &PacketFacing<S>,
        wanted: SetupMasks,
        is_past_near_plane: bool,
    ) -> SetupMasks {
        let mut corners = [Vec3x16::splat(simd, Vec3::ZERO); 4];
        let Projection { bounds, before_near_mask, past_near_mask } = if is_past_near_plane {
            project_unclipped(simd, projector, packet, &mut corners)
        } else {
            project_near_clipped(simd, projector, packet, &mut corners)
        };
        // Whatever is nearer than the near plane is cut off.
        let nearest = bounds.max.z.at_most(projector.near_plane_depths.nearest);
        self.has_quads = packet.has_quads;

        // A polygon with no corner past the near plane is cut off whole. One that covers no sample is not drawn, but is
        // still tested, since dilation may bring it onto one.
        let draw_mask = wanted.draw_mask & past_near_mask & self.set_pixel_rects(projector, &bounds);
        let mut test_mask = wanted.test_mask & past_near_mask;
        if test_mask != 0 {
            test_mask &= bounds.near_screen_mask(projector, nearest);
            self.bounds = ScreenRect {
                left: Lanes(bounds.min.x.to_array()),
                top: Lanes(bounds.min.y.to_array()),
                right: Lanes(bounds.max.x.to_array()),
                bottom: Lanes(bounds.max.y.to_array()),
            };
        }

        // The planes and the edges are most of the work, and are skipped if no polygon is left.
        let live_mask = draw_mask | test_mask;
        if live_mask != 0 {
            self.nearest.0 = nearest.to_array();
            // Depths are later compared by their bits, so none may be negative.
            self.farthest.0 = bounds.min.z.at_most(nearest).at_least(0.0).to_array();
            self.near_clipped_mask = before_near_mask & live_mask;
            self.set_depth_planes(simd, projector, facing);
            self.set_edges(simd, projector, packet, facing, &corners);
        }
        SetupMasks { draw_mask, test_mask }
    }

    /// Finds the pixels of which each polygon may cover a sample. Returns a bit for each polygon that has any.
    #[inline(always)]
    fn set_pixel_rects<S: Simd>(&mut self, projector: &Projector, bounds: &CornerBounds<S>) -> u32 {
        let size = projector.grid.size.as_vec2();
        // A pixel counts if any of its samples may be within the bounds, even if its centre is not.
        let sample_offset = projector.grid.max_sample_offset();
        let left = round_to_pixel(bounds.min.x, -sample_offset, size.x);
        let right = round_to_pixel(bounds.max.x, sample_offset, size.x);
        let top = round_to_pixel(bounds.min.y, -sample_offset, size.y);
        let bottom = round_to_pixel(bounds.max.y, sample_offset, size.y);

        self.pixel_rects = ScreenRect {
            left: Lanes(left.to_array()),
            top: Lanes(top.to_array()),
            right: Lanes(right.to_array()),
            bottom: Lanes(bottom.to_array()),
        };
        self.pixel_x_ranges = XRange {
            left: Lanes(left.to_float::<Floats<S>>().to_array()),
            right: Lanes(right.to_float::<Floats<S>>().to_array()),
        };
        movemask(left.simd_lt(right) & top.simd_lt(bottom))
    }

    /// Sets the depth planes, and the edges that the near plane cuts in them.
    #[inline(always)]
    fn set_depth_planes<S: Simd>(&mut self, simd: S, projector: &Projector, facing: &PacketFacing<S>) {
        // Solve each plane's equation in screen space for the depth.
        let magnitude = facing.depth_coefficient.abs().at_least(MIN_DEPTH_COEFFICIENT);
        let scale = splat(simd, -1.0) / magnitude.copysign(facing.depth_coefficient);
        let dz_dx = facing.plane_coefficient(projector.plane_rows.x) * scale;
        let dz_dy = facing.plane_coefficient(projector.plane_rows.y) * scale;
        let at_origin = facing.plane_coefficient(projector.plane_rows.w) * scale;

        self.dz_dx.0 = dz_dx.to_array();
        self.dz_dy.0 = dz_dy.to_array();
        self.depth_at_origin.0 = at_origin.to_array();
        // This is `DepthPlane::min_offset` for a tile, in all lanes at once.
        self.tile_min_offset.0 =
            dz_dx.at_most(0.0).mul_add(TILE_WIDTH as f32, dz_dy.at_most(0.0) * TILE_HEIGHT as f32).to_array();

        if self.near_clipped_mask != 0 {
            // Putting a polygon's depth into the near plane's equation gives the line on which the two meet.
            let near_plane = projector.near_plane;
            let depth_terms = Vec3x16::new(dz_dx, dz_dy, at_origin) * splat(simd, near_plane.z);
            self.edges[NEAR_PLANE_EDGE].set(simd, depth_terms + Vec3x16::splat(simd, near_plane.xyw()));
        }
    }

    /// Sets the polygons' own edges.
    #[inline(always)]
    fn set_edges<S: Simd>(
        &mut self,
        simd: S,
        projector: &Projector,
        packet: &QuadPacket,
        facing: &PacketFacing<S>,
        corners: &HomogeneousCorners<S>,
    ) {
        let rows = projector.rows;
        // This sign makes a line positive inside its polygon, whichever side of that is seen.
        let inwards = splat(simd, 1.0).copysign(facing.depth_coefficient * projector.winding);

        // The closing edge comes third, so that a packet of triangles needs only the first three.
        let count = corner_count(packet);
        let edge_ends = [(0, 1), (1, 2), (count - 1, 0), (2, 3)];
        for (edge, (from, to)) in self.edges.iter_mut().zip(edge_ends).take(count) {
            // Transforming the edge, and not its ends, keeps a short edge's direction exact.
            let local = Vec3x16::load(simd, &packet.corners[to]) - Vec3x16::load(simd, &packet.corners[from]);
            let direction =
                Vec3x16::new(local.dot_direction(rows.x), local.dot_direction(rows.y), local.dot_direction(rows.w));

            // The cross product of a point on the edge with its direction is the edge's line. The point is the sum of
            // the ends, so swapping them negates the line to the last bit, and neighbours leave no gap.
            let line = (corners[from] + corners[to]).cross(direction);
            edge.set(simd, line * inwards);
        }
    }
}

/// How many corners of each polygon must be read. In a packet of triangles, the fourth only repeats the third.
#[inline(always)]
fn corner_count(packet: &QuadPacket) -> usize {
    3 + usize::from(packet.has_quads)
}

/// Projects polygons that are wholly past the near plane, and fills in their `corners`.
#[inline(always)]
fn project_unclipped<S: Simd>(
    simd: S,
    projector: &Projector,
    packet: &QuadPacket,
    corners: &mut HomogeneousCorners<S>,
) -> Projection<S> {
    let mut bounds = CornerBounds::empty(simd);
    for (corner, position) in corners.iter_mut().zip(&packet.corners).take(corner_count(packet)) {
        let (scaled, w) = to_homogeneous_screen(simd, projector, position);
        *corner = Vec3x16::new(scaled.x, scaled.y, w);

        let point = scaled * (splat(simd, 1.0) / w);
        bounds.min = bounds.min.min(point);
        bounds.max = bounds.max.max(point);
    }
    Projection { bounds, before_near_mask: 0, past_near_mask: u32::MAX }
}

/// Projects polygons that may cross the near plane or the eye's plane, and fills in their `corners`.
#[inline(always)]
fn project_near_clipped<S: Simd>(
    simd: S,
    projector: &Projector,
    packet: &QuadPacket,
    corners: &mut HomogeneousCorners<S>,
) -> Projection<S> {
    let lowest = splat(simd, f32::MIN);
    let highest = splat(simd, f32::MAX);
    let mut bounds = CornerBounds::empty(simd);
    let mut behind_eye_mask = 0;
    let mut before_near_mask = 0;
    let mut past_near_mask = 0;

    for (corner, position) in corners.iter_mut().zip(&packet.corners) {
        let (scaled, w) = to_homogeneous_screen(simd, projector, position);
        *corner = Vec3x16::new(scaled.x, scaled.y, w);

        // This is homogeneous, so its sign is right even for a corner behind the eye.
        let near_distance = w.mul_add(projector.near_plane.w, scaled.dot_direction(projector.near_plane));
        before_near_mask |= movemask(near_distance.simd_lt(0.0));
        past_near_mask |= movemask(near_distance.simd_ge(0.0));
        let is_ahead = w.simd_gt(MIN_W);
        behind_eye_mask |= !movemask(is_ahead);

        // A corner behind the eye has no place on screen. All that it adds to the bounds is an unlimited nearest depth.
        let point = scaled * (splat(simd, 1.0) / w);
        bounds.min = bounds.min.min(Vec3x16::new(
            is_ahead.select(point.x, highest),
            is_ahead.select(point.y, highest),
            is_ahead.select(point.z, highest),
        ));
        bounds.max = bounds.max.max(Vec3x16::new(
            is_ahead.select(point.x, lowest),
            is_ahead.select(point.y, lowest),
            is_ahead.select(point.z, highest),
        ));
    }

    // A polygon that is drawn crosses the eye's plane only if it has corners both behind the eye and past the near
    // plane.
    if behind_eye_mask & past_near_mask != 0 {
        bounds.include_eye_plane_crossings(simd, corners);
    }
    Projection { bounds, before_near_mask, past_near_mask }
}

/// Transforms points, and returns `(x, y, depth)` times `w`, and `w`.
#[inline(always)]
fn to_homogeneous_screen<S: Simd>(
    simd: S,
    projector: &Projector,
    position: &[Lanes<f32>; 3],
) -> (Vec3x16<S>, Floats<S>) {
    let rows = projector.rows;
    let relative = Vec3x16::load(simd, position) - Vec3x16::splat(simd, projector.origin.into());
    let scaled = Vec3x16::new(relative.dot_point(rows.x), relative.dot_point(rows.y), relative.dot_point(rows.depth));
    (scaled, relative.dot_point(rows.w))
}

/// The first pixel whose centre is past `position + shift`, from 0 to `size`.
#[inline(always)]
fn round_to_pixel<S: Simd>(position: Floats<S>, shift: f32, size: f32) -> Ints<S> {
    (position + (0.5 + shift)).at_least(0.0).at_most(size).to_int()
}
