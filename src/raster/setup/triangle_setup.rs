//! Triangle set-up: culls a mesh's clusters, then transforms, clips and snaps its triangles, 16 at a time.

use glam::{Affine3A, DVec4, Mat4, Vec3A, Vec4};
use smallvec::SmallVec;

use super::{
    tile::ALL_LANES,
    triangles::{GUARD_BAND, SUBPIXELS, ScreenTriangle},
};
use crate::{
    geometry::{ConvexVolume, Overlap, clip_polygon},
    raster::scene::{BlendMode, MeshCluster, RasterScene, TrianglePacket, simd_math::*},
    simd::*,
};

/// A chunk stops taking triangles here, which caps the memory of all chunks at 2 GB.
pub const MAX_CHUNK_TRIANGLES: usize = 1 << 21;
/// An instance's clusters are culled one by one only if the square of its radius over its distance is above this.
const MIN_CULLED_SIZE_SQUARED: f32 = 0.01;
/// Clusters are culled against a frustum that is this many pixels wider than the screen.
const FRUSTUM_MARGIN_PIXELS: f32 = 2.0;
/// An area that a float puts below this surely fits an `i32`.
const MAX_EXACT_AREA: f32 = 1e9;
/// The exponent bits of an `f32`.
const EXPONENT_MASK: u32 = 0x7f80_0000;

/// Says whether a box, given by its centre, half size and transform to the world, is occluded.
pub type OcclusionQuery<'a> = &'a (dyn Fn(Vec3A, Vec3A, &Affine3A) -> bool + Sync);

/// `[x, y, z, w]` of each corner of 16 triangles, in homogeneous screen space.
type HomogeneousVertices<S> = [[Floats<S>; 4]; 3];

/// What clipping leaves of one triangle: a fan, with a triangle in each of the first `count` lanes.
struct ClippedFan {
    /// Laid out as [`HomogeneousVertices`].
    corners: [[Lanes<f32>; 4]; 3],
    count: usize,
}

/// Sets up the triangles of one instance.
pub struct TriangleSetup<'a> {
    scene: &'a RasterScene,
    instance: u32,
    screen_from_local: Mat4,
    draws_fronts: bool,
    draws_backs: bool,
    is_masked: bool,
    is_blended: bool,
    depth_bias: f32,
    receives_shadows: bool,
    /// How far, in subpixels, a pixel's samples lie from its centre.
    sample_margin: i32,
    output: &'a mut Vec<ScreenTriangle>,
}

impl<'a> TriangleSetup<'a> {
    pub fn new(scene: &'a RasterScene, index: u32, sample_margin: i32, output: &'a mut Vec<ScreenTriangle>) -> Self {
        let camera = &scene.camera;
        let instance = &scene.instances[index as usize];
        let material = scene.material_for(instance);
        let scene_from_local = Mat4::from(camera.scene_from_local(&instance.world_from_local));
        let [fronts, backs] = material.drawn_faces;
        Self {
            scene,
            instance: index,
            screen_from_local: camera.screen_from_scene * scene_from_local,
            draws_fronts: if camera.invert_culling { backs } else { fronts },
            draws_backs: if camera.invert_culling { fronts } else { backs },
            is_masked: matches!(material.blend_mode, BlendMode::Mask(_))
                || material.dither_mask != u16::MAX
                || material.ignores_depth,
            is_blended: material.blend_mode.is_blended() || scene.scene_2d.is_some(),
            receives_shadows: scene.receives_shadows(instance),
            // A GPU's constant bias is a whole number.
            depth_bias: material.depth_bias.trunc(),
            sample_margin,
            output,
        }
    }

    /// Adds the triangles under `top` to the output, apart from clusters that are off screen or occluded.
    #[inline(always)]
    pub fn set_up_cluster<S: Simd>(&mut self, simd: S, top: MeshCluster, is_occluded: Option<OcclusionQuery>) {
        let camera = &self.scene.camera;
        let instance = &self.scene.instances[self.instance as usize];
        let mesh = &*instance.mesh;
        let world_from_local = &instance.world_from_local;

        // The instance as a whole has been tested. Parts of a small one are not worth a test each.
        let bounds = mesh.bounds().transformed(world_from_local);
        let is_large =
            bounds.half_size().length_squared() > MIN_CULLED_SIZE_SQUARED * bounds.distance_squared(camera.origin);
        // The transpose takes a plane from screen space to the mesh's.
        let to_local = self.screen_from_local.transpose();
        let frustum = (is_large && mesh.packets.len() > 1)
            .then(|| ConvexVolume::new(camera.clip_planes(FRUSTUM_MARGIN_PIXELS).map(|plane| to_local * plane)));
        let is_occluded = is_occluded.filter(|_| instance.occludable);

        mesh.traverse(
            top,
            #[inline(always)]
            |cluster, bounds| {
                if let Some(frustum) = &frustum
                    && (frustum.overlap(bounds) == Overlap::Outside
                        || is_occluded.is_some_and(|test| test(bounds.center(), bounds.half_size(), world_from_local)))
                {
                    return false;
                }

                // A cluster of level 0 is one packet. Once the chunk is full, the rest are dropped.
                if cluster.level == 0 && self.output.len() < MAX_CHUNK_TRIANGLES {
                    self.set_up_packet(simd, &mesh.packets[cluster.index], (cluster.index * LANES) as u32);
                }
                true
            },
        );
    }

    /// `first_index` is the index in the mesh of the packet's first triangle.
    #[inline(always)]
    fn set_up_packet<S: Simd>(&mut self, simd: S, packet: &TrianglePacket, first_index: u32) {
        let size = self.scene.camera.size.as_vec2();
        let mut corners: HomogeneousVertices<S> = [[splat(simd, 0.0); 4]; 3];
        // For the near plane and each side, the triangles that have all their corners outside it.
        let mut all_outside = [u32::MAX; 5];
        let mut needs_clipping = 0;
        for (corner, position) in corners.iter_mut().zip(packet) {
            let position = Vec3x16::load(simd, position);
            for (row, value) in corner.iter_mut().enumerate() {
                *value = position.dot_point(self.screen_from_local.row(row));
            }

            // The comparisons are negated so that a coordinate that is not a number counts as outside.
            let [x, y, z, w] = *corner;
            let too_near = !z.simd_le(w);
            let outside = [too_near, !x.simd_ge(0.0), !y.simd_ge(0.0), !x.simd_le(w * size.x), !y.simd_le(w * size.y)];
            for (all, outside) in all_outside.iter_mut().zip(outside) {
                *all &= movemask(outside);
            }

            // Within the guard band the rasterizer can take a triangle whole, and its pixel bounds cut it to the
            // screen.
            let in_guard_band = (x - w * (size.x * 0.5)).abs().simd_lt(w * (size.x * 0.5 + GUARD_BAND))
                & (y - w * (size.y * 0.5)).abs().simd_lt(w * (size.y * 0.5 + GUARD_BAND));
            needs_clipping |= movemask(too_near | !in_guard_band);
        }

        // A triangle is out of view if any one plane has all of its corners outside.
        let in_view = !all_outside.iter().fold(0, |any, all| any | all) & ALL_LANES;
        let mut to_clip = in_view & needs_clipping;

        // The first turn emits the triangles that need no clipping, and each later turn the fan of one that does. As a
        // loop, it inlines `emit_triangles` only once.
        let unclipped = corners;
        let mut lanes = in_view & !to_clip;
        let mut index = first_index;
        let mut index_step = 1;
        loop {
            if lanes != 0 {
                self.emit_triangles(simd, &corners, lanes, index, index_step);
            }
            let Some(lane) = set_bits(to_clip).next() else { return };
            // This clears the lowest bit, which is that lane's.
            to_clip &= to_clip - 1;

            let mut triangle = [Vec4::ZERO; 3];
            for (corner, [x, y, z, w]) in triangle.iter_mut().zip(&unclipped) {
                *corner = Vec4::new(x[lane], y[lane], z[lane], w[lane]);
            }
            let fan = self.clip_to_fan(triangle);
            for (corner, [x, y, z, w]) in corners.iter_mut().zip(&fan.corners) {
                *corner = [x.load(simd), y.load(simd), z.load(simd), w.load(simd)];
            }

            // All of a fan comes from one triangle of the mesh.
            lanes = (1 << fan.count) - 1;
            index = first_index + lane as u32;
            index_step = 0;
        }
    }

    /// Clips a triangle to the near plane and the guard band, in double precision.
    #[inline(never)]
    fn clip_to_fan(&self, triangle: [Vec4; 3]) -> ClippedFan {
        // Each of the five planes adds at most one corner, so the polygon stays on the stack.
        let mut polygon: SmallVec<[DVec4; 10]> = triangle.iter().map(|corner| corner.as_dvec4()).collect();
        for plane in self.scene.camera.clip_planes(GUARD_BAND).map(|plane| plane.as_dvec4()) {
            if !polygon.iter().all(|&corner| plane.dot(corner) >= 0.0) {
                let whole = std::mem::take(&mut polygon);
                clip_polygon(&whole, |corner| plane.dot(corner), DVec4::lerp, &mut polygon);
            }
        }

        // A corner that cannot be divided by its `w` drops the whole triangle.
        let can_project = polygon.iter().all(|corner| corner.as_vec4().is_finite() && corner.w > 0.0);
        let count = if can_project { polygon.len().saturating_sub(2).min(LANES) } else { 0 };
        // The spare lanes hold ones, which are harmless to divide by.
        let mut corners = [[Lanes::splat(1.0); 4]; 3];
        for lane in 0..count {
            for (corner, point) in corners.iter_mut().zip([polygon[0], polygon[lane + 1], polygon[lane + 2]]) {
                for axis in 0..4 {
                    corner[axis].0[lane] = point[axis] as f32;
                }
            }
        }
        ClippedFan { corners, count }
    }

    /// Adds to the output those triangles of `lanes` that face the right way and may cover a sample. The triangle in a
    /// lane is number `first_index + lane * index_step` of the mesh.
    #[inline(always)]
    fn emit_triangles<S: Simd>(
        &mut self,
        simd: S,
        corners: &HomogeneousVertices<S>,
        mut lanes: u32,
        first_index: u32,
        index_step: u32,
    ) {
        let snapped = SnappedTriangles::new(simd, corners);
        let SnappedTriangles { x, y, z } = snapped;

        // With y down, a front's corners run the negative way.
        let area = snapped.doubled_area();
        let is_front = area.simd_lt(0.0);
        let backs = movemask(area.simd_gt(0.0));
        // A triangle with no area is neither a front nor a back, so it is dropped here too.
        lanes &= (movemask(is_front) * u32::from(self.draws_fronts)) | (backs * u32::from(self.draws_backs));

        // Find the first and last pixels that have a sample in the triangle's box. A pixel's centre is at a half.
        let size = self.scene.camera.size.as_vec2();
        let margin = self.sample_margin as f32 / SUBPIXELS;
        let to_first = -0.5 - margin;
        let to_last = -0.5 + margin;
        let left = x[0].min(x[1]).min(x[2]).mul_add(1.0 / SUBPIXELS, to_first).ceil().max(0.0);
        let top = y[0].min(y[1]).min(y[2]).mul_add(1.0 / SUBPIXELS, to_first).ceil().max(0.0);
        let right = x[0].max(x[1]).max(x[2]).mul_add(1.0 / SUBPIXELS, to_last).floor().min(size.x - 1.0);
        let bottom = y[0].max(y[1]).max(y[2]).mul_add(1.0 / SUBPIXELS, to_last).floor().min(size.y - 1.0);
        let mut nearest = z[0].max(z[1]).max(z[2]);
        // Drop the triangles that fall between samples or off screen, and those past the far plane, where depth is 0.
        lanes &= movemask(left.simd_le(right) & top.simd_le(bottom) & nearest.simd_ge(0.0));
        if lanes == 0 {
            return;
        }

        let [per_x, per_y, mut first_depth] = snapped.depth_plane(simd, area, left, top);
        if self.depth_bias != 0.0 {
            // The bias is in steps of the last bit of the nearest depth, as for a float depth buffer on a GPU.
            let power_of_two = (nearest.bitcast::<Uints<S>>() & EXPONENT_MASK).bitcast::<Floats<S>>();
            let bias = power_of_two * (self.depth_bias * f32::EPSILON);
            first_depth += bias;
            nearest += bias;
        }

        // Move everything out of the vectors, with a pixel's column and row in one word.
        let xs = clockwise(x, is_front);
        let ys = clockwise(y, is_front);
        let first_pixels = (truncate_to_u32(left) | truncate_to_u32(top) << 16).to_array();
        let last_pixels = (truncate_to_u32(right) | truncate_to_u32(bottom) << 16).to_array();
        let depth_planes = [per_x.to_array(), per_y.to_array(), first_depth.to_array()];
        let nearest = nearest.to_array();
        for lane in set_bits(lanes) {
            self.output.push(ScreenTriangle {
                x: [xs[0][lane] as i32, xs[1][lane] as i32, xs[2][lane] as i32],
                y: [ys[0][lane] as i32, ys[1][lane] as i32, ys[2][lane] as i32],
                pixel_bounds: [
                    first_pixels[lane] as u16,
                    (first_pixels[lane] >> 16) as u16,
                    last_pixels[lane] as u16,
                    (last_pixels[lane] >> 16) as u16,
                ],
                depth_plane: [depth_planes[0][lane], depth_planes[1][lane], depth_planes[2][lane]],
                nearest_depth: nearest[lane],
                instance: self.instance,
                primitive_index: first_index + lane as u32 * index_step,
                is_back_facing: backs >> lane & 1 == 1,
                is_masked: self.is_masked,
                is_blended: self.is_blended,
                receives_shadows: self.receives_shadows,
            });
        }
    }
}

/// The corners of 16 triangles after the perspective divide. `x` and `y` are whole numbers of subpixels.
#[derive(Clone, Copy)]
struct SnappedTriangles<S: Simd> {
    x: [Floats<S>; 3],
    y: [Floats<S>; 3],
    z: [Floats<S>; 3],
}

impl<S: Simd> SnappedTriangles<S> {
    #[inline(always)]
    fn new(simd: S, corners: &HomogeneousVertices<S>) -> Self {
        let zeros = [splat(simd, 0.0); 3];
        let mut snapped = Self { x: zeros, y: zeros, z: zeros };
        for (index, &[x, y, z, w]) in corners.iter().enumerate() {
            let inverse_w = splat(simd, 1.0) / w;
            snapped.x[index] = (x * inverse_w * SUBPIXELS).round_ties_even();
            snapped.y[index] = (y * inverse_w * SUBPIXELS).round_ties_even();
            snapped.z[index] = z * inverse_w;
        }
        snapped
    }

    /// Twice the signed area, in square subpixels. Its sign is exact.
    #[inline(always)]
    fn doubled_area(&self) -> Floats<S> {
        let [x1, x2] = from_first_corner(self.x);
        let [y1, y2] = from_first_corner(self.y);
        // The float is roughly right and the integer is exact modulo 2^32, so the float tells when to use the integer.
        // Negative differences are in two's complement, which wrapping products handle as they are.
        let rough = x1 * y2 - x2 * y1;
        let wrapped = truncate_to_u32(x1) * truncate_to_u32(y2) - truncate_to_u32(x2) * truncate_to_u32(y1);
        let exact: Floats<S> = wrapped.bitcast::<Ints<S>>().to_float();
        rough.abs().simd_lt(MAX_EXACT_AREA).select(exact, rough)
    }

    /// [`ScreenTriangle::depth_plane`], for triangles whose first pixels are at `left` and `top`.
    #[inline(always)]
    fn depth_plane(&self, simd: S, doubled_area: Floats<S>, left: Floats<S>, top: Floats<S>) -> [Floats<S>; 3] {
        let [x1, x2] = from_first_corner(self.x);
        let [y1, y2] = from_first_corner(self.y);
        let [z1, z2] = from_first_corner(self.z);
        // Cramer's rule gives the gradient for a subpixel, and the scale makes it that for a pixel.
        let scale = splat(simd, SUBPIXELS) / doubled_area;
        let per_x = (z1 * y2 - z2 * y1) * scale;
        let per_y = (z2 * x1 - z1 * x2) * scale;

        // Measure from the farthest corner, whose depth has the smallest absolute error.
        let mut base = Vec3x16::new(self.x[0], self.y[0], self.z[0]);
        for index in 1..3 {
            let is_farther = self.z[index].simd_lt(base.z);
            base.x = is_farther.select(self.x[index], base.x);
            base.y = is_farther.select(self.y[index], base.y);
            base.z = is_farther.select(self.z[index], base.z);
        }

        // These go from that corner to the centre of the first pixel, in pixels.
        let columns = base.x.mul_add(-1.0 / SUBPIXELS, left + 0.5);
        let rows = base.y.mul_add(-1.0 / SUBPIXELS, top + 0.5);
        [per_x, per_y, per_x.mul_add(columns, per_y.mul_add(rows, base.z))]
    }
}

/// What a coordinate gains from the first corner to the second, and to the third.
#[inline(always)]
fn from_first_corner<S: Simd>([first, second, third]: [Floats<S>; 3]) -> [Floats<S>; 2] {
    [second - first, third - first]
}

/// A coordinate of each corner as the bits of an `i32`. A front has its last two corners swapped, to run clockwise.
#[inline(always)]
fn clockwise<S: Simd>([first, second, third]: [Floats<S>; 3], is_front: Mask<S>) -> [[u32; LANES]; 3] {
    [
        truncate_to_u32(first).to_array(),
        truncate_to_u32(is_front.select(third, second)).to_array(),
        truncate_to_u32(is_front.select(second, third)).to_array(),
    ]
}
