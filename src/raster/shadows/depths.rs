//! Draws casters into a page, with no clipping: edges are found in homogeneous coordinates (Olano and Greer, 1997).

use glam::{DMat4, Mat4, Vec4};

use super::{
    cutout::solid_points,
    page::{OPEN, Page, SIDE},
};
use crate::{
    geometry::{ConvexVolume, Overlap},
    raster::scene::{Alpha, Instance, Material, TrianglePacket, lanes::*},
    simd::{eight::*, *},
};

/// How a map sees the world. A matrix to a map gives `(u, v)` times `w`, a sun's depth, and `w`.
#[derive(Clone, Copy, PartialEq)]
pub enum Lens {
    Parallel,
    /// Depth is `1 / w`.
    Perspective {
        near: f32,
    },
}

/// The sides of a rectangle of texels, in the space that `to_map` starts from.
pub fn sides_of(to_map: &Mat4, [left, top]: [f32; 2], side: f32) -> [Vec4; 4] {
    let (u, v, w) = (to_map.row(0), to_map.row(1), to_map.row(3));
    [u - w * left, v - w * top, w * (left + side) - u, w * (top + side) - v]
}

/// A packet in a page. Each plane is `x * u + y * v + z`.
#[derive(Default)]
struct Projected {
    /// Each is opposite the corner of the same index, in proportion to its weight, and positive inside.
    edges: [[Lanes<f32>; 3]; 3],
    depth: [Lanes<f32>; 3],
    nearest: Lanes<f32>,
    /// Left, top, right and bottom, the last two past the end.
    rect: [Lanes<u32>; 4],
}

/// Draws into one page.
pub struct Pen<'a> {
    page: &'a mut Page,
    page_from_world: DMat4,
    lens: Lens,
    projected: Projected,
}

impl<'a> Pen<'a> {
    pub fn new(page: &'a mut Page, page_from_world: DMat4, lens: Lens) -> Self {
        Self { page, page_from_world, lens, projected: Projected::default() }
    }

    /// Whether all of the page is nearer than this already.
    pub fn hides(&self, depth: f32) -> bool {
        depth < self.page.farthest
    }

    pub fn draw(&mut self, instance: &Instance, material: &Material) {
        dispatch!(level(), simd => self.draw_mesh(simd, instance, material));
    }

    pub fn finish(self) {
        dispatch!(level(), simd => measure(simd, self.page));
    }

    #[inline(always)]
    fn draw_mesh<S: Simd>(&mut self, simd: S, instance: &Instance, material: &Material) {
        let (mesh, to_page) =
            (&*instance.mesh, (self.page_from_world * Mat4::from(instance.world_from_local).as_dmat4()).as_mat4());
        let rows = [to_page.row(0), to_page.row(1), to_page.row(if self.lens == Lens::Parallel { 2 } else { 3 })];
        let volume = ConvexVolume::new(sides_of(&to_page, [0.0; 2], SIDE as f32));
        for top in mesh.clusters(usize::MAX) {
            mesh.walk(
                top,
                #[inline(always)]
                |cluster, bounds| {
                    let is_met = volume.overlap(bounds) != Overlap::Outside;
                    if is_met && cluster.level == 0 {
                        for lane in set_bits(self.project(simd, &mesh.packets[cluster.index], &rows, material.sides)) {
                            if material.alpha == Alpha::Opaque {
                                self.fill(simd, lane);
                            } else {
                                self.fill_where(simd, lane, &|weights| {
                                    solid_points(instance, material, cluster.index * LANES + lane, weights)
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
        let a = Vectors::load(simd, &packet[0]).transformed(rows);
        let (b, c) =
            (Vectors::load(simd, &packet[1]).transformed(rows), Vectors::load(simd, &packet[2]).transformed(rows));
        let (normal, one) = ((b - a).cross(c - a), splat(simd, 1.0));
        let facing = if self.lens == Lens::Parallel { normal.z } else { normal.dot(a) };
        // Bevy's shadow pass culls the faces that the material does.
        let mut lanes =
            (bits(facing.simd_lt(0.0)) * u32::from(sides[0])) | (bits(facing.simd_gt(0.0)) * u32::from(sides[1]));
        let (mut corners, mut points) = ([a, b, c], [a, b, c]);
        let mut is_ahead = Mask::splat(simd, true);
        for (corner, point) in corners.iter_mut().zip(&mut points) {
            if self.lens == Lens::Parallel {
                corner.z = one;
            } else {
                is_ahead &= corner.z.simd_gt(1e-20);
                *point = Vectors::new(corner.x, corner.y, one) * (one / corner.z);
            }
        }
        let (mut least, mut most) = (points[0].min(points[1]).min(points[2]), points[0].max(points[1]).max(points[2]));
        if let Lens::Perspective { near } = self.lens {
            lanes &= bits(a.z.max(b.z).max(c.z).simd_gt(near));
            let (low, high) = (splat(simd, 0.0), splat(simd, f32::MAX));
            (least.x, least.y) = (is_ahead.select(least.x, low), is_ahead.select(least.y, low));
            most = Vectors::new(
                is_ahead.select(most.x, high),
                is_ahead.select(most.y, high),
                is_ahead.select(most.z, high),
            );
        }
        // The slack keeps a texel that an edge runs through.
        let (left, top) = (to_texel(least.x + 0.49), to_texel(least.y + 0.49));
        let (right, bottom) = (to_texel(most.x + 0.51), to_texel(most.y + 0.51));
        lanes &= bits(!left.simd_eq(right) & !top.simd_eq(bottom) & most.z.simd_gt(self.page.farthest));
        if lanes == 0 {
            return 0;
        }

        let (projected, inwards) = (&mut self.projected, one.copysign(facing));
        for (index, stored) in projected.edges.iter_mut().enumerate() {
            // Swapping the ends negates it to the last bit, so neighbours leave no gap.
            let edge = corners[(index + 1) % 3].cross(corners[(index + 2) % 3]) * inwards;
            lanes &= bits((edge.x.max(0.0) + edge.y.max(0.0)).mul_add(SIDE as f32, edge.z).simd_ge(0.0));
            *stored = edge.store();
        }
        let depth = normal * (one / facing);
        projected.depth = match self.lens {
            Lens::Parallel => Vectors::new(-depth.x, -depth.y, depth.x.mul_add(a.x, depth.y.mul_add(a.y, a.z))).store(),
            Lens::Perspective { .. } => depth.store(),
        };
        projected.nearest.0 = most.z.to_array();
        projected.rect =
            [Lanes(left.to_array()), Lanes(top.to_array()), Lanes(right.to_array()), Lanes(bottom.to_array())];
        lanes
    }

    fn limit(&self) -> f32 {
        match self.lens {
            Lens::Parallel => f32::MAX,
            Lens::Perspective { near } => near.recip(),
        }
    }

    #[inline(always)]
    fn fill<S: Simd>(&mut self, simd: S, lane: usize) {
        let triangle = self.projected.triangle(lane);
        let ([left, top, right, bottom], limit) = (triangle.rect, self.limit());
        let rows = self.page.depths.0.as_chunks_mut::<EIGHT>().0;
        for column in left / EIGHT..right.div_ceil(EIGHT) {
            let u = LANE8.load(simd) + ((column * EIGHT) as i32 as f32 + 0.5);
            let mut at_top = [u; 4];
            for (at_top, plane) in at_top.iter_mut().zip(&triangle.planes) {
                *at_top = u.mul_add(plane[0], plane[2]);
            }
            let mut v = splat8(simd, top as i32 as f32 + 0.5);
            for row in top..bottom {
                let [a, b, c, depth] = &triangle.planes;
                let depth = v.mul_add(depth[1], at_top[3]).min(triangle.nearest);
                let inside = v.mul_add(a[1], at_top[0]).min(v.mul_add(b[1], at_top[1])).min(v.mul_add(c[1], at_top[2]));
                // Negative outside, or before the near plane; then far enough below any depth not to count.
                let outside = inside
                    .min(splat8(simd, limit) - depth)
                    .simd_lt(0.0)
                    .select(splat8(simd, f32::NEG_INFINITY), splat8(simd, 0.0));
                let texels = &mut rows[(row * (SIDE / EIGHT) + column) % (SIDE * SIDE / EIGHT)];
                *texels = (depth + outside).max(Floats8::load_array_ref(simd, texels)).to_array();
                v += 1.0;
            }
        }
        if (right - left).min(bottom - top) > SIDE / 2 {
            self.page.farthest = farthest_of(simd, self.page);
        }
    }

    /// Two rows of eight texels at a time.
    #[inline(always)]
    fn fill_where<S: Simd>(&mut self, simd: S, lane: usize, is_solid: &dyn Fn(&[Lanes<f32>; 3]) -> u32) {
        let (triangle, limit) = (self.projected.triangle(lane), self.limit());
        let ([left, top, right, bottom], texels) = (triangle.rect, &mut self.page.depths.0);
        for row in (top & !1..bottom).step_by(2) {
            for first in (left & !(EIGHT - 1)..right).step_by(EIGHT) {
                let (u, v) = (LANE8.load(simd) + (first as f32 + 0.5), splat8(simd, row as f32 + 0.5));
                let (u, v) = (u.combine(u), v.combine(v + 1.0));
                let mut values = [u; 4];
                for (value, plane) in values.iter_mut().zip(&triangle.planes) {
                    *value = v.mul_add(plane[1], u.mul_add(plane[0], plane[2]));
                }
                let ([a, b, c, _], depth) = (values, values[3].min(triangle.nearest));
                let [upper, lower] = [row, row + 1].map(|row| row * SIDE + first..row * SIDE + first + EIGHT);
                let old = Floats8::from_slice(simd, &texels[upper.clone()])
                    .combine(Floats8::from_slice(simd, &texels[lower.clone()]));
                let wins = bits(a.min(b).min(c).simd_ge(0.0) & depth.simd_gt(old) & depth.simd_le(limit));
                if wins != 0 {
                    let (new_upper, new_lower) =
                        mask_of(simd, wins & is_solid(&Vectors::new(a, b, c).store())).select(depth, old).split();
                    new_upper.store_slice(&mut texels[upper]);
                    new_lower.store_slice(&mut texels[lower]);
                }
            }
        }
    }
}

/// One lane of a [`Projected`].
struct Triangle {
    /// The edges, and then the depth.
    planes: [[f32; 3]; 4],
    nearest: f32,
    rect: [usize; 4],
}

impl Projected {
    #[inline(always)]
    fn triangle(&self, lane: usize) -> Triangle {
        let plane = |[x, y, z]: &[Lanes<f32>; 3]| [x.0[lane], y.0[lane], z.0[lane]];
        let ([a, b, c], [left, top, right, bottom]) = (&self.edges, &self.rect);
        Triangle {
            planes: [plane(a), plane(b), plane(c), plane(&self.depth)],
            nearest: self.nearest.0[lane],
            rect: [left.0[lane] as usize, top.0[lane] as usize, right.0[lane] as usize, bottom.0[lane] as usize],
        }
    }
}

#[inline(always)]
fn to_texel<S: Simd>(position: Floats<S>) -> Words<S> {
    to_words(position.max(0.0).min(SIDE as f32))
}

/// The page's farthest depth. It stops at the first texel that is as far as was known.
#[inline(always)]
fn farthest_of<S: Simd>(simd: S, page: &Page) -> f32 {
    let mut farthest = splat(simd, f32::MAX);
    for rows in page.depths.0.as_chunks::<{ SIDE * 4 }>().0 {
        for texels in rows.as_chunks::<LANES>().0 {
            farthest = farthest.min(Floats::load_array_ref(simd, texels));
        }
        if farthest.simd_le(page.farthest).any_true() {
            return page.farthest;
        }
    }
    farthest.reduce_min()
}

#[inline(always)]
fn measure<S: Simd>(simd: S, page: &mut Page) {
    let (mut farthest, mut nearest) = ([splat(simd, f32::MAX); 2], [splat(simd, OPEN); 2]);
    for pair in page.depths.0.as_chunks::<LANES>().0.as_chunks::<2>().0 {
        for (index, texels) in pair.iter().enumerate() {
            let texels = Floats::load_array_ref(simd, texels);
            (farthest[index], nearest[index]) = (farthest[index].min(texels), nearest[index].max(texels));
        }
    }
    (page.farthest, page.nearest) =
        (farthest[0].min(farthest[1]).reduce_min(), nearest[0].max(nearest[1]).reduce_max());
}
