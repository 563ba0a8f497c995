//! Triangle set-up: culls clusters, transforms, clips and snaps to fixed point.

use glam::{Affine3A, DVec4, Mat4, Vec3A, Vec4};
use smallvec::SmallVec;

use super::triangles::{GUARD_BAND, SUBPIXELS, ScreenTriangle};
use crate::{
    geometry::{ConvexVolume, Overlap, clip_polygon},
    raster::scene::{BlendMode, MeshCluster, RasterScene, TrianglePacket, simd_math::*},
    simd::*,
};

/// A chunk stops taking triangles here, which caps their memory at 2 GB in all.
pub const MAX_CHUNK_TRIANGLES: usize = 1 << 21;

/// Says whether a box, given by its centre, half size and transform to the world, is hidden.
pub type OcclusionQuery<'a> = &'a (dyn Fn(Vec3A, Vec3A, &Affine3A) -> bool + Sync);

/// `[x, y, z, w]` of each corner, in homogeneous screen space.
type HomogeneousVertices<S> = [[Floats<S>; 4]; 3];

pub struct TriangleSetup<'a> {
    scene: &'a RasterScene,
    instance: u32,
    screen_from_local: Mat4,
    drawn_faces: [bool; 2],
    is_masked: bool,
    is_blended: bool,
    depth_bias: f32,
    receives_shadows: bool,
    sample_margin: i32,
    output: &'a mut Vec<ScreenTriangle>,
}

impl<'a> TriangleSetup<'a> {
    pub fn new(scene: &'a RasterScene, instance: u32, margin: i32, output: &'a mut Vec<ScreenTriangle>) -> Self {
        let (camera, drawn) = (&scene.camera, &scene.instances[instance as usize]);
        let material = scene.material_for(drawn);
        let [fronts, backs] = material.drawn_faces;
        Self {
            scene,
            instance,
            screen_from_local: camera.screen_from_scene * Mat4::from(camera.scene_from_local(&drawn.world_from_local)),
            drawn_faces: if camera.invert_culling { [backs, fronts] } else { [fronts, backs] },
            is_masked: matches!(material.blend_mode, BlendMode::Mask(_))
                || material.dither_mask != u16::MAX
                || material.ignores_depth,
            is_blended: material.blend_mode.is_blended() || scene.scene_2d.is_some(),
            receives_shadows: scene.receives_shadows(drawn),
            depth_bias: material.depth_bias.trunc(),
            sample_margin: margin,
            output,
        }
    }

    #[inline(always)]
    pub fn set_up_cluster<S: Simd>(&mut self, simd: S, top: MeshCluster, hides: Option<OcclusionQuery>) {
        let instance = &self.scene.instances[self.instance as usize];
        let (mesh, transform) = (&*instance.mesh, &instance.world_from_local);
        // The instance as a whole has been tested. Parts of a small one are not worth a test each.
        let bounds = mesh.bounds().transformed(transform);
        let is_large = bounds.half_size().length_squared() > 0.01 * bounds.distance_squared(self.scene.camera.origin);
        let planes = self.screen_from_local.transpose();
        let volume = (is_large && mesh.packets.len() > 1)
            .then(|| ConvexVolume::new(self.scene.camera.clip_planes(2.0).map(|plane| planes * plane)));
        let hides = hides.filter(|_| instance.occludable);
        mesh.traverse(
            top,
            #[inline(always)]
            |cluster, bounds| {
                if let Some(volume) = &volume
                    && (volume.overlap(bounds) == Overlap::Outside
                        || hides.is_some_and(|hides| hides(bounds.center(), bounds.half_size(), transform)))
                {
                    return false;
                }
                if cluster.level == 0 && self.output.len() < MAX_CHUNK_TRIANGLES {
                    self.set_up_packet(simd, &mesh.packets[cluster.index], (cluster.index * LANES) as u32);
                }
                true
            },
        );
    }

    #[inline(always)]
    fn set_up_packet<S: Simd>(&mut self, simd: S, packet: &TrianglePacket, first_index: u32) {
        let size = self.scene.camera.size.as_vec2();
        let mut corners: HomogeneousVertices<S> = [[splat(simd, 0.0); 4]; 3];
        let mut all_outside = [u32::MAX; 5];
        let mut needs_clipping = 0;
        for (corner, position) in corners.iter_mut().zip(packet) {
            let position = Vec3x16::load(simd, position);
            for (row, value) in corner.iter_mut().enumerate() {
                *value = position.dot_point(self.screen_from_local.row(row));
            }
            let [x, y, z, w] = *corner;
            // Each is true for a coordinate that is not a number.
            let outside =
                [!z.simd_le(w), !x.simd_ge(0.0), !y.simd_ge(0.0), !x.simd_le(w * size.x), !y.simd_le(w * size.y)];
            for (all, outside) in all_outside.iter_mut().zip(outside) {
                *all &= movemask(outside);
            }
            let in_guard_band = (x - w * (size.x * 0.5)).abs().simd_lt(w * (size.x * 0.5 + GUARD_BAND))
                & (y - w * (size.y * 0.5)).abs().simd_lt(w * (size.y * 0.5 + GUARD_BAND));
            needs_clipping |= movemask(outside[0] | !in_guard_band);
        }
        let mut lanes = !all_outside.iter().fold(0, |any, all| any | all) & 0xffff;
        let mut to_clip = lanes & needs_clipping;
        lanes &= !to_clip;

        // The whole packet first, and then the fan of each clipped triangle in its place.
        let unclipped = corners;
        let (mut index, mut index_step) = (first_index, 1);
        loop {
            if lanes != 0 {
                self.emit_triangles(simd, &corners, lanes, index, index_step);
            }
            let Some(lane) = set_bits(to_clip).next() else { return };
            to_clip &= to_clip - 1;
            let mut triangle = [Vec4::ZERO; 3];
            for (corner, values) in triangle.iter_mut().zip(&unclipped) {
                *corner = Vec4::new(values[0][lane], values[1][lane], values[2][lane], values[3][lane]);
            }
            let (fan, count) = self.clip_to_fan(triangle);
            for (corner, fan) in corners.iter_mut().zip(&fan) {
                *corner = [fan[0].load(simd), fan[1].load(simd), fan[2].load(simd), fan[3].load(simd)];
            }
            (lanes, index, index_step) = ((1 << count) - 1, first_index + lane as u32, 0);
        }
    }

    /// The triangles that are left, one a lane, and how many they are.
    #[inline(never)]
    fn clip_to_fan(&self, triangle: [Vec4; 3]) -> ([[Lanes<f32>; 4]; 3], usize) {
        let mut polygon: SmallVec<[DVec4; 10]> = triangle.iter().map(|corner| corner.as_dvec4()).collect();
        for plane in self.scene.camera.clip_planes(GUARD_BAND).map(|plane| plane.as_dvec4()) {
            if !polygon.iter().all(|&corner| plane.dot(corner) >= 0.0) {
                let whole = std::mem::take(&mut polygon);
                clip_polygon(&whole, |corner| plane.dot(corner), DVec4::lerp, &mut polygon);
            }
        }
        let mut fan = [[Lanes::splat(1.0); 4]; 3];
        let count = if polygon.iter().all(|corner| corner.as_vec4().is_finite() && corner.w > 0.0) {
            polygon.len().saturating_sub(2).min(LANES)
        } else {
            0
        };
        for lane in 0..count {
            for (corner, point) in fan.iter_mut().zip([polygon[0], polygon[lane + 1], polygon[lane + 2]]) {
                for axis in 0..4 {
                    corner[axis].0[lane] = point[axis] as f32;
                }
            }
        }
        (fan, count)
    }

    #[inline(always)]
    fn emit_triangles<S: Simd>(
        &mut self,
        simd: S,
        corners: &HomogeneousVertices<S>,
        mut lanes: u32,
        first_index: u32,
        index_step: u32,
    ) {
        let zero = splat(simd, 0.0);
        let (mut x, mut y, mut z) = ([zero; 3], [zero; 3], [zero; 3]);
        for (index, corner) in corners.iter().enumerate() {
            let inverse = splat(simd, 1.0) / corner[3];
            x[index] = (corner[0] * inverse * SUBPIXELS).round_ties_even();
            y[index] = (corner[1] * inverse * SUBPIXELS).round_ties_even();
            z[index] = corner[2] * inverse;
        }
        let (x1, y1, x2, y2) = (x[1] - x[0], y[1] - y[0], x[2] - x[0], y[2] - y[0]);
        // The float is roughly right and the integer is exact modulo 2^32: together, exact in sign.
        let rough = x1 * y2 - x2 * y1;
        let exact = (truncate_to_u32(x1) * truncate_to_u32(y2) - truncate_to_u32(x2) * truncate_to_u32(y1))
            .bitcast::<Ints<S>>()
            .to_float();
        let area: Floats<S> = rough.abs().simd_lt(1e9).select(exact, rough);
        // With y down, a front's corners run the negative way.
        let (fronts, backs) = (area.simd_lt(0.0), area.simd_gt(0.0));
        lanes &=
            (movemask(fronts) * u32::from(self.drawn_faces[0])) | (movemask(backs) * u32::from(self.drawn_faces[1]));

        let size = self.scene.camera.size.as_vec2();
        let (before, after) =
            (-0.5 - self.sample_margin as f32 / SUBPIXELS, -0.5 + self.sample_margin as f32 / SUBPIXELS);
        let left = x[0].min(x[1]).min(x[2]).mul_add(1.0 / SUBPIXELS, before).ceil().max(0.0);
        let top = y[0].min(y[1]).min(y[2]).mul_add(1.0 / SUBPIXELS, before).ceil().max(0.0);
        let right = x[0].max(x[1]).max(x[2]).mul_add(1.0 / SUBPIXELS, after).floor().min(size.x - 1.0);
        let bottom = y[0].max(y[1]).max(y[2]).mul_add(1.0 / SUBPIXELS, after).floor().min(size.y - 1.0);
        let mut nearest = z[0].max(z[1]).max(z[2]);
        lanes &= movemask(left.simd_le(right) & top.simd_le(bottom) & nearest.simd_ge(0.0));
        if lanes == 0 {
            return;
        }

        let (z1, z2, scale) = (z[1] - z[0], z[2] - z[0], splat(simd, SUBPIXELS) / area);
        let (per_x, per_y) = ((z1 * y2 - z2 * y1) * scale, (z2 * x1 - z1 * x2) * scale);
        // Measured from the farthest corner, whose depth has the smallest absolute error.
        let (mut base_x, mut base_y, mut base_z) = (x[0], y[0], z[0]);
        for index in 1..3 {
            let farther = z[index].simd_lt(base_z);
            (base_x, base_y, base_z) =
                (farther.select(x[index], base_x), farther.select(y[index], base_y), farther.select(z[index], base_z));
        }
        let mut first = per_x.mul_add(
            base_x.mul_add(-1.0 / SUBPIXELS, left + 0.5),
            per_y.mul_add(base_y.mul_add(-1.0 / SUBPIXELS, top + 0.5), base_z),
        );
        if self.depth_bias != 0.0 {
            // In steps of the last bit of the nearest depth, as for a float depth buffer on a GPU.
            let bias =
                (nearest.bitcast::<Uints<S>>() & 0x7f80_0000).bitcast::<Floats<S>>() * (self.depth_bias * f32::EPSILON);
            (first, nearest) = (first + bias, nearest + bias);
        }

        let xs = [
            truncate_to_u32(x[0]).to_array(),
            truncate_to_u32(fronts.select(x[2], x[1])).to_array(),
            truncate_to_u32(fronts.select(x[1], x[2])).to_array(),
        ];
        let ys = [
            truncate_to_u32(y[0]).to_array(),
            truncate_to_u32(fronts.select(y[2], y[1])).to_array(),
            truncate_to_u32(fronts.select(y[1], y[2])).to_array(),
        ];
        let rect = [
            (truncate_to_u32(left) | truncate_to_u32(top) << 16).to_array(),
            (truncate_to_u32(right) | truncate_to_u32(bottom) << 16).to_array(),
        ];
        let (depth, nearest, backs) =
            ([per_x.to_array(), per_y.to_array(), first.to_array()], nearest.to_array(), movemask(backs));
        for lane in set_bits(lanes) {
            self.output.push(ScreenTriangle {
                x: [xs[0][lane] as i32, xs[1][lane] as i32, xs[2][lane] as i32],
                y: [ys[0][lane] as i32, ys[1][lane] as i32, ys[2][lane] as i32],
                pixel_bounds: [
                    rect[0][lane] as u16,
                    (rect[0][lane] >> 16) as u16,
                    rect[1][lane] as u16,
                    (rect[1][lane] >> 16) as u16,
                ],
                depth_plane: [depth[0][lane], depth[1][lane], depth[2][lane]],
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
