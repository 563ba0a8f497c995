//! Draws casters into a page, with no clipping: edges are found in homogeneous coordinates (Olano and Greer, 1997).

use glam::{DMat4, Mat4, Vec4};

use super::{
    alpha_test::alpha_test_points,
    page::{CLEAR_DEPTH, PAGE_SIZE, ShadowPage},
};
use crate::{
    geometry::{ConvexVolume, Overlap},
    raster::scene::{BlendMode, Instance, RasterMaterial, TrianglePacket, simd_math::*},
    simd::{eight::*, *},
};

/// How a map sees the world. A matrix to a map gives `(u, v)` times `w`, a sun's depth, and `w`.
#[derive(Clone, Copy, PartialEq)]
pub enum ShadowProjection {
    Orthographic,
    /// Depth is `1 / w`.
    Perspective {
        near: f32,
    },
}

/// The sides of a rectangle of texels, in the space that `to_map` starts from.
pub fn side_planes(to_map: &Mat4, [left, top]: [f32; 2], side: f32) -> [Vec4; 4] {
    let (u, v, w) = (to_map.row(0), to_map.row(1), to_map.row(3));
    [u - w * left, v - w * top, w * (left + side) - u, w * (top + side) - v]
}

/// A packet in a page. Each plane is `x * u + y * v + z`.
#[derive(Default)]
struct ProjectedPacket {
    /// Each is opposite the corner of the same index, in proportion to its weight, and positive inside.
    edges: [[Lanes<f32>; 3]; 3],
    depth_plane: [Lanes<f32>; 3],
    nearest_depth: Lanes<f32>,
    /// Left, top, right and bottom, the last two past the end.
    texel_bounds: [Lanes<u32>; 4],
}

/// Draws into one page.
pub struct PageRasterizer<'a> {
    page: &'a mut ShadowPage,
    page_from_world: DMat4,
    projection: ShadowProjection,
    projected: ProjectedPacket,
}

impl<'a> PageRasterizer<'a> {
    pub fn new(page: &'a mut ShadowPage, page_from_world: DMat4, lens: ShadowProjection) -> Self {
        Self { page, page_from_world, projection: lens, projected: ProjectedPacket::default() }
    }

    /// Whether all of the page is nearer than this already.
    pub fn occludes(&self, depth: f32) -> bool {
        depth < self.page.farthest_depth
    }

    pub fn draw(&mut self, instance: &Instance, material: &RasterMaterial) {
        dispatch!(detected_level(), simd => self.draw_mesh(simd, instance, material));
    }

    pub fn finish(self) {
        dispatch!(detected_level(), simd => update_depth_bounds(simd, self.page));
    }

    #[inline(always)]
    fn draw_mesh<S: Simd>(&mut self, simd: S, instance: &Instance, material: &RasterMaterial) {
        let (mesh, to_page) =
            (&*instance.mesh, (self.page_from_world * Mat4::from(instance.world_from_local).as_dmat4()).as_mat4());
        let rows = [
            to_page.row(0),
            to_page.row(1),
            to_page.row(if self.projection == ShadowProjection::Orthographic { 2 } else { 3 }),
        ];
        let volume = ConvexVolume::new(side_planes(&to_page, [0.0; 2], PAGE_SIZE as f32));
        for top in mesh.clusters(usize::MAX) {
            mesh.traverse(
                top,
                #[inline(always)]
                |cluster, bounds| {
                    let is_met = volume.overlap(bounds) != Overlap::Outside;
                    if is_met && cluster.level == 0 {
                        for lane in
                            set_bits(self.project(simd, &mesh.packets[cluster.index], &rows, material.drawn_faces))
                        {
                            if material.blend_mode == BlendMode::Opaque {
                                self.fill_opaque(simd, lane);
                            } else {
                                self.fill_alpha_tested(simd, lane, &|weights| {
                                    alpha_test_points(instance, material, cluster.index * LANES + lane, weights)
                                });
                            }
                        }
                    }
                    is_met
                },
            );
        }
    }

    /// Returns a bit for each triangle that may change a texel.
    #[inline(always)]
    fn project<S: Simd>(&mut self, simd: S, packet: &TrianglePacket, rows: &[Vec4; 3], sides: [bool; 2]) -> u32 {
        let a = Vec3x16::load(simd, &packet[0]).transformed(rows);
        let (b, c) =
            (Vec3x16::load(simd, &packet[1]).transformed(rows), Vec3x16::load(simd, &packet[2]).transformed(rows));
        let (normal, one) = ((b - a).cross(c - a), splat(simd, 1.0));
        let facing = if self.projection == ShadowProjection::Orthographic { normal.z } else { normal.dot(a) };
        // Bevy's shadow pass culls the faces that the material does.
        let mut lanes = (movemask(facing.simd_lt(0.0)) * u32::from(sides[0]))
            | (movemask(facing.simd_gt(0.0)) * u32::from(sides[1]));
        let (mut corners, mut points) = ([a, b, c], [a, b, c]);
        let mut is_ahead = Mask::splat(simd, true);
        for (corner, point) in corners.iter_mut().zip(&mut points) {
            if self.projection == ShadowProjection::Orthographic {
                corner.z = one;
            } else {
                is_ahead &= corner.z.simd_gt(1e-20);
                *point = Vec3x16::new(corner.x, corner.y, one) * (one / corner.z);
            }
        }
        let (mut least, mut most) = (points[0].min(points[1]).min(points[2]), points[0].max(points[1]).max(points[2]));
        if let ShadowProjection::Perspective { near } = self.projection {
            lanes &= movemask(a.z.max(b.z).max(c.z).simd_gt(near));
            let (low, high) = (splat(simd, 0.0), splat(simd, f32::MAX));
            (least.x, least.y) = (is_ahead.select(least.x, low), is_ahead.select(least.y, low));
            most = Vec3x16::new(
                is_ahead.select(most.x, high),
                is_ahead.select(most.y, high),
                is_ahead.select(most.z, high),
            );
        }
        // The slack keeps a texel that an edge runs through.
        let (left, top) = (to_texel(least.x + 0.49), to_texel(least.y + 0.49));
        let (right, bottom) = (to_texel(most.x + 0.51), to_texel(most.y + 0.51));
        lanes &= movemask(!left.simd_eq(right) & !top.simd_eq(bottom) & most.z.simd_gt(self.page.farthest_depth));
        if lanes == 0 {
            return 0;
        }

        let (projected, inwards) = (&mut self.projected, one.copysign(facing));
        for (index, stored) in projected.edges.iter_mut().enumerate() {
            // Swapping the ends negates it to the last bit, so neighbours leave no gap.
            let edge = corners[(index + 1) % 3].cross(corners[(index + 2) % 3]) * inwards;
            lanes &= movemask((edge.x.max(0.0) + edge.y.max(0.0)).mul_add(PAGE_SIZE as f32, edge.z).simd_ge(0.0));
            *stored = edge.store();
        }
        let depth = normal * (one / facing);
        projected.depth_plane = match self.projection {
            ShadowProjection::Orthographic => {
                Vec3x16::new(-depth.x, -depth.y, depth.x.mul_add(a.x, depth.y.mul_add(a.y, a.z))).store()
            }
            ShadowProjection::Perspective { .. } => depth.store(),
        };
        projected.nearest_depth.0 = most.z.to_array();
        projected.texel_bounds =
            [Lanes(left.to_array()), Lanes(top.to_array()), Lanes(right.to_array()), Lanes(bottom.to_array())];
        lanes
    }

    fn near_plane_depth(&self) -> f32 {
        match self.projection {
            ShadowProjection::Orthographic => f32::MAX,
            ShadowProjection::Perspective { near } => near.recip(),
        }
    }

    #[inline(always)]
    fn fill_opaque<S: Simd>(&mut self, simd: S, lane: usize) {
        let triangle = self.projected.triangle(lane);
        let ([left, top, right, bottom], limit) = (triangle.texel_bounds, self.near_plane_depth());
        let rows = self.page.depths.0.as_chunks_mut::<LANES8>().0;
        for column in left / LANES8..right.div_ceil(LANES8) {
            let u = LANE_INDICES8.load(simd) + ((column * LANES8) as i32 as f32 + 0.5);
            let mut at_top = [u; 4];
            for (at_top, plane) in at_top.iter_mut().zip(&triangle.planes) {
                *at_top = u.mul_add(plane[0], plane[2]);
            }
            let mut v = splat8(simd, top as i32 as f32 + 0.5);
            for row in top..bottom {
                let [a, b, c, depth] = &triangle.planes;
                let depth = v.mul_add(depth[1], at_top[3]).min(triangle.nearest_depth);
                let inside = v.mul_add(a[1], at_top[0]).min(v.mul_add(b[1], at_top[1])).min(v.mul_add(c[1], at_top[2]));
                // Negative outside, or before the near plane; then far enough below any depth not to count.
                let outside = inside
                    .min(splat8(simd, limit) - depth)
                    .simd_lt(0.0)
                    .select(splat8(simd, f32::NEG_INFINITY), splat8(simd, 0.0));
                let texels = &mut rows[(row * (PAGE_SIZE / LANES8) + column) % (PAGE_SIZE * PAGE_SIZE / LANES8)];
                *texels = (depth + outside).max(Floats8::load_array_ref(simd, texels)).to_array();
                v += 1.0;
            }
        }
        if (right - left).min(bottom - top) > PAGE_SIZE / 2 {
            self.page.farthest_depth = find_farthest_depth(simd, self.page);
        }
    }

    /// Two rows of eight texels at a time.
    #[inline(always)]
    fn fill_alpha_tested<S: Simd>(&mut self, simd: S, lane: usize, is_solid: &dyn Fn(&[Lanes<f32>; 3]) -> u32) {
        let (triangle, limit) = (self.projected.triangle(lane), self.near_plane_depth());
        let ([left, top, right, bottom], texels) = (triangle.texel_bounds, &mut self.page.depths.0);
        for row in (top & !1..bottom).step_by(2) {
            for first in (left & !(LANES8 - 1)..right).step_by(LANES8) {
                let (u, v) = (LANE_INDICES8.load(simd) + (first as f32 + 0.5), splat8(simd, row as f32 + 0.5));
                let (u, v) = (u.combine(u), v.combine(v + 1.0));
                let mut values = [u; 4];
                for (value, plane) in values.iter_mut().zip(&triangle.planes) {
                    *value = v.mul_add(plane[1], u.mul_add(plane[0], plane[2]));
                }
                let ([a, b, c, _], depth) = (values, values[3].min(triangle.nearest_depth));
                let [upper, lower] =
                    [row, row + 1].map(|row| row * PAGE_SIZE + first..row * PAGE_SIZE + first + LANES8);
                let old = Floats8::from_slice(simd, &texels[upper.clone()])
                    .combine(Floats8::from_slice(simd, &texels[lower.clone()]));
                let wins = movemask(a.min(b).min(c).simd_ge(0.0) & depth.simd_gt(old) & depth.simd_le(limit));
                if wins != 0 {
                    let (new_upper, new_lower) = mask_from_bits(simd, wins & is_solid(&Vec3x16::new(a, b, c).store()))
                        .select(depth, old)
                        .split();
                    new_upper.store_slice(&mut texels[upper]);
                    new_lower.store_slice(&mut texels[lower]);
                }
            }
        }
    }
}

/// One lane of a [`Projected`].
struct ProjectedTriangle {
    /// The edges, and then the depth.
    planes: [[f32; 3]; 4],
    nearest_depth: f32,
    texel_bounds: [usize; 4],
}

impl ProjectedPacket {
    #[inline(always)]
    fn triangle(&self, lane: usize) -> ProjectedTriangle {
        let plane = |[x, y, z]: &[Lanes<f32>; 3]| [x.0[lane], y.0[lane], z.0[lane]];
        let ([a, b, c], [left, top, right, bottom]) = (&self.edges, &self.texel_bounds);
        ProjectedTriangle {
            planes: [plane(a), plane(b), plane(c), plane(&self.depth_plane)],
            nearest_depth: self.nearest_depth.0[lane],
            texel_bounds: [
                left.0[lane] as usize,
                top.0[lane] as usize,
                right.0[lane] as usize,
                bottom.0[lane] as usize,
            ],
        }
    }
}

#[inline(always)]
fn to_texel<S: Simd>(position: Floats<S>) -> Uints<S> {
    truncate_to_u32(position.max(0.0).min(PAGE_SIZE as f32))
}

/// The page's farthest depth. It stops at the first texel that is as far as was known.
#[inline(always)]
fn find_farthest_depth<S: Simd>(simd: S, page: &ShadowPage) -> f32 {
    let mut farthest = splat(simd, f32::MAX);
    for rows in page.depths.0.as_chunks::<{ PAGE_SIZE * 4 }>().0 {
        for texels in rows.as_chunks::<LANES>().0 {
            farthest = farthest.min(Floats::load_array_ref(simd, texels));
        }
        if farthest.simd_le(page.farthest_depth).any_true() {
            return page.farthest_depth;
        }
    }
    farthest.reduce_min()
}

#[inline(always)]
fn update_depth_bounds<S: Simd>(simd: S, page: &mut ShadowPage) {
    let (mut farthest, mut nearest) = ([splat(simd, f32::MAX); 2], [splat(simd, CLEAR_DEPTH); 2]);
    for pair in page.depths.0.as_chunks::<LANES>().0.as_chunks::<2>().0 {
        for (index, texels) in pair.iter().enumerate() {
            let texels = Floats::load_array_ref(simd, texels);
            (farthest[index], nearest[index]) = (farthest[index].min(texels), nearest[index].max(texels));
        }
    }
    (page.farthest_depth, page.nearest_depth) =
        (farthest[0].min(farthest[1]).reduce_min(), nearest[0].max(nearest[1]).reduce_max());
}
