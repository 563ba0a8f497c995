//! Draws casters into a page, with no clipping: edges are found in homogeneous coordinates (Olano and Greer, 1997).

use glam::{DMat4, Mat4, Vec2, Vec4};

use super::{
    alpha_test::alpha_test_points,
    page::{CLEAR_DEPTH, PAGE_SIZE, ShadowPage},
};
use crate::{
    geometry::{ConvexVolume, Overlap},
    raster::{
        scene::{BlendMode, Instance, RasterMaterial, TrianglePacket, simd_math::*},
        setup::Vec3Lanes,
    },
    simd::{eight::*, *},
};

/// Added to the ends of a triangle's box, these round them to the texels whose centres are inside. Each is a hundredth
/// off a half, which keeps a texel that an edge runs through.
const ROUND_TO_FIRST_TEXEL: f32 = 0.49;
const ROUND_PAST_LAST_TEXEL: f32 = 0.51;
/// A corner with a `w` no greater than this is not in front of the light, and cannot be projected.
const MIN_W: f32 = 1e-20;

/// How a map sees the world. A matrix to a map gives `u * w`, `v * w`, an orthographic depth, and `w`.
#[derive(Clone, Copy, PartialEq)]
pub enum ShadowProjection {
    /// For a directional light, where `w` is 1.
    Orthographic,
    /// For a local light, where depth is `1 / w`.
    Perspective {
        /// Nothing nearer to the light than this casts a shadow.
        near: f32,
    },
}

/// The inward planes around a square of texels, in the space that `to_map` starts from.
pub fn side_planes(to_map: &Mat4, corner: Vec2, side: f32) -> [Vec4; 4] {
    let u = to_map.row(0);
    let v = to_map.row(1);
    let w = to_map.row(3);
    // Each limit, such as `u / w >= corner.x`, is multiplied through by `w`.
    [u - w * corner.x, v - w * corner.y, w * (corner.x + side) - u, w * (corner.y + side) - v]
}

/// A rectangle of a page's texels. `right` and `bottom` are past its end.
#[derive(Default)]
struct TexelRect<T> {
    left: T,
    top: T,
    right: T,
    bottom: T,
}

/// 16 triangles in a page, with the fields of a [`ProjectedTriangle`] in each lane.
#[derive(Default)]
struct ProjectedPacket {
    edges: [Vec3Lanes; 3],
    depth_plane: Vec3Lanes,
    nearest_depth: Lanes<f32>,
    bounds: TexelRect<Lanes<u32>>,
}

/// A triangle in a page.
struct ProjectedTriangle {
    /// Each is opposite the corner of the same index, in proportion to that corner's weight, and positive inside.
    edges: [TexelPlane; 3],
    depth_plane: TexelPlane,
    nearest_depth: f32,
    bounds: TexelRect<usize>,
}

/// `per_u * u + per_v * v + at_origin`, in a page's texels.
#[derive(Clone, Copy)]
struct TexelPlane {
    per_u: f32,
    per_v: f32,
    at_origin: f32,
}

impl TexelPlane {
    #[inline(always)]
    fn from_lane([per_u, per_v, at_origin]: &Vec3Lanes, lane: usize) -> Self {
        Self { per_u: per_u.0[lane], per_v: per_v.0[lane], at_origin: at_origin.0[lane] }
    }

    /// The values at eight columns, where `v` is 0.
    #[inline(always)]
    fn at_top<S: Simd>(self, u: Floats8<S>) -> Floats8<S> {
        u.mul_add(self.per_u, self.at_origin)
    }

    /// The values at 16 points.
    #[inline(always)]
    fn at<S: Simd>(self, u: Floats<S>, v: Floats<S>) -> Floats<S> {
        v.mul_add(self.per_v, u.mul_add(self.per_u, self.at_origin))
    }
}

impl ProjectedPacket {
    #[inline(always)]
    fn triangle(&self, lane: usize) -> ProjectedTriangle {
        let [a, b, c] = &self.edges;
        ProjectedTriangle {
            edges: [TexelPlane::from_lane(a, lane), TexelPlane::from_lane(b, lane), TexelPlane::from_lane(c, lane)],
            depth_plane: TexelPlane::from_lane(&self.depth_plane, lane),
            nearest_depth: self.nearest_depth.0[lane],
            bounds: TexelRect {
                left: self.bounds.left.0[lane] as usize,
                top: self.bounds.top.0[lane] as usize,
                right: self.bounds.right.0[lane] as usize,
                bottom: self.bounds.bottom.0[lane] as usize,
            },
        }
    }
}

/// Draws into one page, where each texel keeps the depth that is nearest to the light.
pub struct PageRasterizer<'a> {
    page: &'a mut ShadowPage,
    page_from_world: DMat4,
    projection: ShadowProjection,
    /// The packet that is being drawn.
    projected: ProjectedPacket,
}

impl<'a> PageRasterizer<'a> {
    pub fn new(page: &'a mut ShadowPage, page_from_world: DMat4, projection: ShadowProjection) -> Self {
        Self { page, page_from_world, projection, projected: ProjectedPacket::default() }
    }

    /// Whether all of the page is nearer to the light than this depth already.
    pub fn occludes(&self, depth: f32) -> bool {
        depth < self.page.farthest_depth
    }

    /// Draws one caster.
    pub fn draw(&mut self, instance: &Instance, material: &RasterMaterial) {
        dispatch!(detected_level(), simd => self.draw_mesh(simd, instance, material));
    }

    /// Brings the page's depth bounds up to date. The page must not be read before this.
    pub fn finish(self) {
        dispatch!(detected_level(), simd => update_depth_bounds(simd, self.page));
    }

    #[inline(always)]
    fn draw_mesh<S: Simd>(&mut self, simd: S, instance: &Instance, material: &RasterMaterial) {
        let mesh = &*instance.mesh;
        // The product is taken in double precision, where the large translations cancel.
        let page_from_local = (self.page_from_world * Mat4::from(instance.world_from_local).as_dmat4()).as_mat4();
        let frustum = ConvexVolume::new(side_planes(&page_from_local, Vec2::ZERO, PAGE_SIZE as f32));
        // Each projection needs only one of the last two rows: an orthographic one its depth, and the other its `w`.
        let last_row = if self.projection == ShadowProjection::Orthographic { 2 } else { 3 };
        let rows = [page_from_local.row(0), page_from_local.row(1), page_from_local.row(last_row)];

        for root in mesh.clusters(usize::MAX) {
            mesh.traverse(
                root,
                #[inline(always)]
                |cluster, bounds| {
                    let is_in_page = frustum.overlap(bounds) != Overlap::Outside;
                    if is_in_page && cluster.level == 0 {
                        self.draw_packet(simd, instance, material, cluster.index, &rows);
                    }
                    is_in_page
                },
            );
        }
    }

    #[inline(always)]
    fn draw_packet<S: Simd>(
        &mut self,
        simd: S,
        instance: &Instance,
        material: &RasterMaterial,
        packet: usize,
        rows: &[Vec4; 3],
    ) {
        let lanes = self.project(simd, &instance.mesh.packets[packet], rows, material.drawn_faces);
        for lane in set_bits(lanes) {
            if material.blend_mode == BlendMode::Opaque {
                self.fill_opaque(simd, lane);
            } else {
                let primitive_index = packet * LANES + lane;
                let is_solid = |weights: &Vec3Lanes| alpha_test_points(instance, material, primitive_index, weights);
                self.fill_alpha_tested(simd, lane, &is_solid);
            }
        }
    }

    /// Sets up a packet in `self.projected`, and returns a bit for each triangle that may change a texel.
    #[inline(always)]
    fn project<S: Simd>(&mut self, simd: S, packet: &TrianglePacket, rows: &[Vec4; 3], drawn_faces: [bool; 2]) -> u32 {
        let one = splat(simd, 1.0);
        let is_orthographic = self.projection == ShadowProjection::Orthographic;
        // The `z` of these is the depth if the map is orthographic, and `w` if not.
        let a = Vec3x16::load(simd, &packet[0]).transformed(rows);
        let b = Vec3x16::load(simd, &packet[1]).transformed(rows);
        let c = Vec3x16::load(simd, &packet[2]).transformed(rows);

        // Bevy's shadow pass culls the faces that the material does.
        let normal = (b - a).cross(c - a);
        // This is the determinant of the three corners as `(u * w, v * w, w)`. With `v` down, it is negative for a
        // front.
        let facing = if is_orthographic { normal.z } else { normal.dot(a) };
        let [draws_fronts, draws_backs] = drawn_faces;
        let mut lanes = (movemask(facing.simd_lt(0.0)) * u32::from(draws_fronts))
            | (movemask(facing.simd_gt(0.0)) * u32::from(draws_backs));

        // The edges need each corner as `(u * w, v * w, w)`, and the bounds need it as `(u, v, depth)`.
        let mut homogeneous = [a, b, c];
        let mut divided = [a, b, c];
        let mut is_all_ahead = Mask::splat(simd, true);
        for (corner, point) in homogeneous.iter_mut().zip(&mut divided) {
            if is_orthographic {
                corner.z = one;
            } else {
                is_all_ahead &= corner.z.simd_gt(MIN_W);
                *point = Vec3x16::new(corner.x, corner.y, one) * (one / corner.z);
            }
        }
        let mut min = divided[0].min(divided[1]).min(divided[2]);
        let mut max = divided[0].max(divided[1]).max(divided[2]);
        if let ShadowProjection::Perspective { near } = self.projection {
            // A triangle that is all nearer to the light than the near plane casts nothing.
            lanes &= movemask(a.z.max(b.z).max(c.z).simd_gt(near));
            // A triangle that reaches behind the light may cover any texel, at any depth.
            min.x = is_all_ahead.select(min.x, splat(simd, 0.0));
            min.y = is_all_ahead.select(min.y, splat(simd, 0.0));
            max.x = is_all_ahead.select(max.x, splat(simd, f32::MAX));
            max.y = is_all_ahead.select(max.y, splat(simd, f32::MAX));
            max.z = is_all_ahead.select(max.z, splat(simd, f32::MAX));
        }

        // Drop the triangles that have no texel's centre in their box, or that are behind all of the page.
        let left = to_texel(min.x + ROUND_TO_FIRST_TEXEL);
        let top = to_texel(min.y + ROUND_TO_FIRST_TEXEL);
        let right = to_texel(max.x + ROUND_PAST_LAST_TEXEL);
        let bottom = to_texel(max.y + ROUND_PAST_LAST_TEXEL);
        lanes &= movemask(!left.simd_eq(right) & !top.simd_eq(bottom) & max.z.simd_gt(self.page.farthest_depth));
        if lanes == 0 {
            return 0;
        }

        // The sign makes the edges positive inside, whichever way the triangle winds.
        let inwards = one.copysign(facing);
        for (index, stored) in self.projected.edges.iter_mut().enumerate() {
            // Swapping the ends negates an edge to the last bit, so neighbours leave no gap.
            let edge = homogeneous[(index + 1) % 3].cross(homogeneous[(index + 2) % 3]) * inwards;
            // A triangle misses the page if an edge is negative even at the corner where it is greatest.
            let greatest_in_page = (edge.x.max(0.0) + edge.y.max(0.0)).mul_add(PAGE_SIZE as f32, edge.z);
            lanes &= movemask(greatest_in_page.simd_ge(0.0));
            *stored = edge.store();
        }

        // The triangle's plane, solved for the orthographic depth or for `1 / w`.
        let plane = normal * (one / facing);
        self.projected.depth_plane = if is_orthographic {
            Vec3x16::new(-plane.x, -plane.y, plane.x.mul_add(a.x, plane.y.mul_add(a.y, a.z))).store()
        } else {
            plane.store()
        };
        self.projected.nearest_depth.0 = max.z.to_array();
        self.projected.bounds = TexelRect {
            left: Lanes(left.to_array()),
            top: Lanes(top.to_array()),
            right: Lanes(right.to_array()),
            bottom: Lanes(bottom.to_array()),
        };
        lanes
    }

    /// The greatest depth that casts a shadow.
    fn near_plane_depth(&self) -> f32 {
        match self.projection {
            ShadowProjection::Orthographic => f32::MAX,
            ShadowProjection::Perspective { near } => near.recip(),
        }
    }

    /// Draws one triangle of the projected packet, in strips that are eight texels wide.
    #[inline(always)]
    fn fill_opaque<S: Simd>(&mut self, simd: S, lane: usize) {
        const STRIPS: usize = PAGE_SIZE / LANES8;
        let ProjectedTriangle { edges: [a, b, c], depth_plane, nearest_depth, bounds } = self.projected.triangle(lane);
        let near_plane_depth = self.near_plane_depth();
        let (vectors, _) = self.page.depths.0.as_chunks_mut::<LANES8>();
        for strip in bounds.left / LANES8..bounds.right.div_ceil(LANES8) {
            // An `i32` becomes a float in fewer instructions than a `usize` does.
            let u = LANE_INDICES8.load(simd) + ((strip * LANES8) as i32 as f32 + 0.5);
            let mut v = splat8(simd, bounds.top as i32 as f32 + 0.5);
            let edges_at_top = [a.at_top(u), b.at_top(u), c.at_top(u)];
            let depth_at_top = depth_plane.at_top(u);
            for row in bounds.top..bounds.bottom {
                // Rounding on a steep plane must not bring a texel nearer than the triangle's nearest corner.
                let depth = v.mul_add(depth_plane.per_v, depth_at_top).min(nearest_depth);
                let least_edge = v
                    .mul_add(a.per_v, edges_at_top[0])
                    .min(v.mul_add(b.per_v, edges_at_top[1]))
                    .min(v.mul_add(c.per_v, edges_at_top[2]));

                // Outside the triangle, or before the near plane, the depth is pushed below any that a texel has.
                let is_rejected = least_edge.min(splat8(simd, near_plane_depth) - depth).simd_lt(0.0);
                let penalty = is_rejected.select(splat8(simd, f32::NEG_INFINITY), splat8(simd, 0.0));

                // The modulo only spares a bounds check.
                let texels = &mut vectors[(row * STRIPS + strip) % (PAGE_SIZE * STRIPS)];
                *texels = (depth + penalty).max(Floats8::load_array_ref(simd, texels)).to_array();
                v += 1.0;
            }
        }

        // A large triangle may have filled the page, which lets the casters behind it be skipped.
        if (bounds.right - bounds.left).min(bounds.bottom - bounds.top) > PAGE_SIZE / 2 {
            self.page.farthest_depth = find_farthest_depth(simd, self.page);
        }
    }

    /// Draws one triangle of the projected packet where it is solid, two rows of eight texels at a time. `is_solid`
    /// takes the corners' weights at 16 texels, and returns a bit for each.
    #[inline(always)]
    fn fill_alpha_tested<S: Simd>(&mut self, simd: S, lane: usize, is_solid: &dyn Fn(&Vec3Lanes) -> u32) {
        let ProjectedTriangle { edges: [a, b, c], depth_plane, nearest_depth, bounds } = self.projected.triangle(lane);
        let near_plane_depth = self.near_plane_depth();
        let texels = &mut self.page.depths.0;
        // Both starts are rounded down to a whole step, so that no step reaches past the page.
        for row in (bounds.top & !1..bounds.bottom).step_by(2) {
            for column in (bounds.left & !(LANES8 - 1)..bounds.right).step_by(LANES8) {
                let row_u = LANE_INDICES8.load(simd) + (column as f32 + 0.5);
                let row_v = splat8(simd, row as f32 + 0.5);
                let u = row_u.combine(row_u);
                let v = row_v.combine(row_v + 1.0);
                let weights = Vec3x16::new(a.at(u, v), b.at(u, v), c.at(u, v));
                let depth = depth_plane.at(u, v).min(nearest_depth);

                let upper = row * PAGE_SIZE + column;
                let lower = upper + PAGE_SIZE;
                let old_upper = Floats8::from_slice(simd, &texels[upper..upper + LANES8]);
                let old_lower = Floats8::from_slice(simd, &texels[lower..lower + LANES8]);
                let old = old_upper.combine(old_lower);

                // The alpha test costs the most, so it comes last.
                let is_inside = weights.x.min(weights.y).min(weights.z).simd_ge(0.0);
                let nearer = movemask(is_inside & depth.simd_gt(old) & depth.simd_le(near_plane_depth));
                if nearer != 0 {
                    let is_written = mask_from_bits(simd, nearer & is_solid(&weights.store()));
                    let (new_upper, new_lower) = is_written.select(depth, old).split();
                    new_upper.store_slice(&mut texels[upper..upper + LANES8]);
                    new_lower.store_slice(&mut texels[lower..lower + LANES8]);
                }
            }
        }
    }
}

/// Rounds a coordinate down to a texel, from 0 to one past the page's last.
#[inline(always)]
fn to_texel<S: Simd>(position: Floats<S>) -> Uints<S> {
    truncate_to_u32(position.max(0.0).min(PAGE_SIZE as f32))
}

/// The page's farthest depth. The search stops early if it meets a texel that is still as far as the old bound.
#[inline(always)]
fn find_farthest_depth<S: Simd>(simd: S, page: &ShadowPage) -> f32 {
    const ROWS_PER_CHECK: usize = 4;
    let mut farthest = splat(simd, f32::MAX);
    for rows in page.depths.0.as_chunks::<{ PAGE_SIZE * ROWS_PER_CHECK }>().0 {
        for texels in rows.as_chunks::<LANES>().0 {
            farthest = farthest.min(Floats::load_array_ref(simd, texels));
        }
        if farthest.simd_le(page.farthest_depth).any_true() {
            return page.farthest_depth;
        }
    }
    farthest.reduce_min()
}

/// Sets the page's farthest and nearest depth from its texels.
#[inline(always)]
fn update_depth_bounds<S: Simd>(simd: S, page: &mut ShadowPage) {
    // With two of each, a step need not wait for the one before.
    let mut farthest = [splat(simd, f32::MAX); 2];
    let mut nearest = [splat(simd, CLEAR_DEPTH); 2];
    let (vectors, _) = page.depths.0.as_chunks::<LANES>();
    for pair in vectors.as_chunks::<2>().0 {
        for (index, texels) in pair.iter().enumerate() {
            let texels = Floats::load_array_ref(simd, texels);
            farthest[index] = farthest[index].min(texels);
            nearest[index] = nearest[index].max(texels);
        }
    }
    page.farthest_depth = farthest[0].min(farthest[1]).reduce_min();
    page.nearest_depth = nearest[0].max(nearest[1]).reduce_max();
}
