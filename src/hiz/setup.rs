//! Projects a packet of polygons, all at once and without clipping: edges are found in homogeneous
//! coordinates (Olano and Greer, 1997), and the near plane is one more edge.

use glam::Vec4Swizzles;

use super::{
    block::{TILE_HEIGHT, TILE_WIDTH},
    projector::Projector,
    screen_packet::{EdgePacket, ScreenPacket},
};
use crate::{geometry::QuadPacket, simd::*};

/// What a packet's polygons are set up for.
#[derive(Clone, Copy)]
pub(super) struct SetupMasks {
    /// A bit for each.
    pub draw_mask: u32,
    pub test_mask: u32,
    /// All of the packet is known to be past the near plane.
    pub is_past_near_plane: bool,
}

/// The first step, which is enough to tell fronts from backs.
pub(super) struct PacketFacing<S: Simd> {
    normal: Vec3x16<S>,
    offset: Floats<S>,
    /// The screen-space plane's depth coefficient.
    depth_coefficient: Floats<S>,
    /// A bit for each polygon whose corners run counter-clockwise on screen.
    pub front_mask: u32,
    pub back_mask: u32,
}

impl<S: Simd> PacketFacing<S> {
    #[inline(always)]
    pub fn new(simd: S, projector: &Projector, packet: &QuadPacket) -> Self {
        let normal = Vec3x16::load(simd, &packet.normal);
        let offset =
            -normal.dot(Vec3x16::load(simd, &packet.corners[0]) - Vec3x16::splat(simd, projector.origin.into()));
        let row = projector.plane_rows[2];
        let towards_eye = offset.mul_add(row.w, normal.dot_direction(row));
        // With y pointing down, an unmirrored view has a negative determinant.
        let side = towards_eye * -projector.winding;
        let used = (1 << packet.len) - 1;
        Self {
            normal,
            offset,
            depth_coefficient: towards_eye,
            front_mask: movemask(side.simd_gt(0.0)) & used,
            back_mask: movemask(side.simd_lt(0.0)) & used,
        }
    }

    #[inline(always)]
    fn plane_coefficient(&self, row: glam::Vec4) -> Floats<S> {
        self.offset.mul_add(row.w, self.normal.dot_direction(row))
    }
}

impl EdgePacket {
    /// From `line.x * x + line.y * y + line.z >= 0`. A line of zeros excludes nothing.
    #[inline(always)]
    fn set<S: Simd>(&mut self, simd: S, line: Vec3x16<S>) {
        // A level edge becomes one that climbs a row in ten million pixels.
        let across = line.x.abs().at_least(line.y.abs().mul_add(1e-7, 1e-30));
        let scale = (splat(simd, 1.0) / across).copysign(-line.x);
        let (intercept, inside) = ((line.z + 1e-20) * scale, splat(simd, f32::INFINITY).copysign(line.x));
        self.slope.0 = (line.y * scale).to_array();
        (self.left.0, self.right.0) = (intercept.at_most(inside).to_array(), intercept.at_least(inside).to_array());
    }
}

/// The range of some corners on screen.
struct CornerBounds<S: Simd> {
    min: Vec3x16<S>,
    max: Vec3x16<S>,
}

impl ScreenPacket {
    /// Returns those of the wanted polygons that may cover a sample, and those that are near enough to the
    /// screen to test.
    #[inline(always)]
    pub fn set_up<S: Simd>(
        &mut self,
        simd: S,
        projector: &Projector,
        packet: &QuadPacket,
        facing: &PacketFacing<S>,
        wanted: SetupMasks,
    ) -> SetupMasks {
        self.has_quads = packet.has_quads;
        let mut corners = [Vec3x16::splat(simd, glam::Vec3::ZERO); 4];
        let (reach, past_near) = if wanted.is_past_near_plane {
            self.near_clipped_mask = 0;
            (project(simd, projector, packet, &mut corners), u32::MAX)
        } else {
            self.project_near_clipped(simd, projector, packet, &mut corners)
        };
        let nearest = reach.max.z.at_most(projector.near_plane_depths.nearest);
        let drawn = wanted.draw_mask & past_near & self.set_pixel_rects(projector, &reach);
        let mut tested = wanted.test_mask & past_near;
        if tested != 0 {
            let (CornerBounds { min: least, max: most }, size) = (&reach, projector.grid.size.as_vec2());
            let margin = nearest.mul_add(projector.margins.pixels[1], projector.margins.pixels[0]);
            tested &= movemask(
                (least.x - size.x).at_least(least.y - size.y).at_least(-most.x.at_most(most.y)).simd_le(margin),
            );
            self.bounds = [least.x, least.y, most.x, most.y].map(|edge| Lanes(edge.to_array()));
        }
        if drawn | tested != 0 {
            (self.nearest.0, self.farthest.0) =
                (nearest.to_array(), reach.min.z.at_most(nearest).at_least(0.0).to_array());
            self.near_clipped_mask &= drawn | tested;
            self.set_depth_planes(simd, projector, facing);
            self.set_edges(simd, projector, packet, facing, &corners);
        }
        SetupMasks { draw_mask: drawn, test_mask: tested, ..wanted }
    }

    /// Returns too a bit for each polygon that reaches past the near plane.
    #[inline(always)]
    fn project_near_clipped<S: Simd>(
        &mut self,
        simd: S,
        projector: &Projector,
        packet: &QuadPacket,
        corners: &mut [Vec3x16<S>; 4],
    ) -> (CornerBounds<S>, u32) {
        let (low, high) = (splat(simd, f32::MIN), splat(simd, f32::MAX));
        let (mut least, mut most) = (Vec3x16::new(high, high, high), Vec3x16::new(low, low, low));
        let (mut behind_eye, mut before_near, mut past_near) = (0, 0, 0);
        for (corner, position) in corners.iter_mut().zip(&packet.corners) {
            let (point, w) = to_homogeneous_screen(simd, projector, position);
            *corner = Vec3x16::new(point.x, point.y, w);
            let near = w.mul_add(projector.near_plane.w, point.dot_direction(projector.near_plane));
            before_near |= movemask(near.simd_lt(0.0));
            past_near |= movemask(near.simd_ge(0.0));
            let ahead = w.simd_gt(1e-20);
            behind_eye |= !movemask(ahead);
            let point = point * (splat(simd, 1.0) / w);
            least = least.min(Vec3x16::new(
                ahead.select(point.x, high),
                ahead.select(point.y, high),
                ahead.select(point.z, high),
            ));
            most = most.max(Vec3x16::new(
                ahead.select(point.x, low),
                ahead.select(point.y, low),
                ahead.select(point.z, high),
            ));
        }
        if behind_eye & past_near != 0 {
            // An edge that crosses the eye's plane runs to infinity, in the crossing's direction.
            for index in 0..4 {
                let (from, to) = (corners[index], corners[(index + 1) % 4]);
                let crosses = from.z.simd_gt(1e-20) ^ to.z.simd_gt(1e-20);
                let crossing = from * to.z.abs() + to * from.z.abs();
                least.x = (crosses & crossing.x.simd_le(0.0)).select(low, least.x);
                most.x = (crosses & crossing.x.simd_ge(0.0)).select(high, most.x);
                least.y = (crosses & crossing.y.simd_le(0.0)).select(low, least.y);
                most.y = (crosses & crossing.y.simd_ge(0.0)).select(high, most.y);
            }
        }
        self.near_clipped_mask = before_near;
        (CornerBounds { min: least, max: most }, past_near)
    }

    /// Returns a bit for each rectangle that holds a pixel.
    #[inline(always)]
    fn set_pixel_rects<S: Simd>(
        &mut self,
        projector: &Projector,
        CornerBounds { min: least, max: most }: &CornerBounds<S>,
    ) -> u32 {
        let (size, spread) = (projector.grid.size.as_vec2(), projector.grid.max_sample_offset());
        let (left, right) = (to_pixel(least.x, -spread, size.x), to_pixel(most.x, spread, size.x));
        let (top, bottom) = (to_pixel(least.y, -spread, size.y), to_pixel(most.y, spread, size.y));
        self.pixel_rects =
            [Lanes(left.to_array()), Lanes(top.to_array()), Lanes(right.to_array()), Lanes(bottom.to_array())];
        self.pixel_x_range =
            [Lanes(left.to_float::<Floats<S>>().to_array()), Lanes(right.to_float::<Floats<S>>().to_array())];
        movemask(left.simd_lt(right) & top.simd_lt(bottom))
    }

    #[inline(always)]
    fn set_depth_planes<S: Simd>(&mut self, simd: S, projector: &Projector, facing: &PacketFacing<S>) {
        // The floor keeps the gradient of a polygon that is seen edge-on finite.
        let scale =
            splat(simd, -1.0) / facing.depth_coefficient.abs().at_least(1e-20).copysign(facing.depth_coefficient);
        let [for_x, for_y, _, for_one] = projector.plane_rows;
        let depth = Vec3x16::new(
            facing.plane_coefficient(for_x),
            facing.plane_coefficient(for_y),
            facing.plane_coefficient(for_one),
        ) * scale;
        self.depth_planes = [Lanes(depth.x.to_array()), Lanes(depth.y.to_array()), Lanes(depth.z.to_array())];
        self.tile_min_offset.0 =
            depth.x.at_most(0.0).mul_add(TILE_WIDTH as f32, depth.y.at_most(0.0) * TILE_HEIGHT as f32).to_array();
        if self.near_clipped_mask != 0 {
            let near = projector.near_plane;
            self.edges[4].set(simd, depth * splat(simd, near.z) + Vec3x16::splat(simd, near.xyw()));
        }
    }

    #[inline(always)]
    fn set_edges<S: Simd>(
        &mut self,
        simd: S,
        projector: &Projector,
        packet: &QuadPacket,
        facing: &PacketFacing<S>,
        corners: &[Vec3x16<S>; 4],
    ) {
        let [to_x, to_y, _, to_w] = projector.rows;
        let inwards = splat(simd, 1.0).copysign(facing.depth_coefficient * projector.winding);
        // A triangle repeats its last corner.
        let ends = [(0, 1), (1, 2), (2 + usize::from(packet.has_quads), 0), (2, 3)];
        for (edges, (from, to)) in self.edges.iter_mut().zip(ends).take(3 + usize::from(packet.has_quads)) {
            // Transforming the edge, not its ends, keeps a short edge's direction exact. Swapping
            // the ends negates the line to the last bit, so neighbours leave no gap.
            let edge = Vec3x16::load(simd, &packet.corners[to]) - Vec3x16::load(simd, &packet.corners[from]);
            let edge = Vec3x16::new(edge.dot_direction(to_x), edge.dot_direction(to_y), edge.dot_direction(to_w));
            edges.set(simd, (corners[from] + corners[to]).cross(edge) * inwards);
        }
    }
}

/// `(x, y, depth)` times `w`, and `w`.
#[inline(always)]
fn to_homogeneous_screen<S: Simd>(
    simd: S,
    projector: &Projector,
    position: &[Lanes<f32>; 3],
) -> (Vec3x16<S>, Floats<S>) {
    let [to_x, to_y, to_depth, to_w] = projector.rows;
    let position = Vec3x16::load(simd, position) - Vec3x16::splat(simd, projector.origin.into());
    (
        Vec3x16::new(position.dot_point(to_x), position.dot_point(to_y), position.dot_point(to_depth)),
        position.dot_point(to_w),
    )
}

/// For polygons that are ahead of the eye. `corners` get `(x, y, w)`.
#[inline(always)]
fn project<S: Simd>(
    simd: S,
    projector: &Projector,
    packet: &QuadPacket,
    corners: &mut [Vec3x16<S>; 4],
) -> CornerBounds<S> {
    let (low, high) = (splat(simd, f32::MIN), splat(simd, f32::MAX));
    let (mut least, mut most) = (Vec3x16::new(high, high, high), Vec3x16::new(low, low, low));
    for (corner, position) in corners.iter_mut().zip(&packet.corners).take(3 + usize::from(packet.has_quads)) {
        let (point, w) = to_homogeneous_screen(simd, projector, position);
        *corner = Vec3x16::new(point.x, point.y, w);
        let point = point * (splat(simd, 1.0) / w);
        (least, most) = (least.min(point), most.max(point));
    }
    CornerBounds { min: least, max: most }
}

#[inline(always)]
fn to_pixel<S: Simd>(position: Floats<S>, shift: f32, size: f32) -> Ints<S> {
    (position + (0.5 + shift)).at_least(0.0).at_most(size).to_int()
}
