//! Chooses and reads a light's maps as Bevy's shaders do, with its cascades, sizes and biases.

use std::{hash::BuildHasher, sync::OnceLock};

use bevy::platform::hash::FixedHasher;
use glam::{DMat4, DVec2, DVec4, Mat3, Vec3, Vec4};

use super::{
    casters::ShadowMapCasters,
    filter::{PCF_KERNELS, PcfTaps, evaluate_pcf},
    page::{PAGE_SIZE, PAGE_STRIDE},
    rasterize::ShadowProjection,
    view::{ShadowMapContext, ShadowMapPlacement, ShadowMapView},
};
use crate::{
    bevy_compat::shadows::{normal_bias_texels, texel_size_per_distance},
    raster::scene::{Cascade, LightShadow, ShadowFilter, ShadowMapLayout, simd_math::*},
    simd::*,
};

/// A lamp's maps come in this many sizes, each half the last. A point reads the smallest whose texels there are no
/// larger than this many pixels: finer ones would look the same, and each pixel would need a page.
const RESOLUTION_LEVELS: usize = 5;
const MAX_TEXEL_IN_PIXELS: f32 = 1.0;
/// A sun's depths count from a place that follows the camera in steps of this many texels, which keeps them exact.
const DEPTH_ORIGIN_STEP: f64 = 65_536.0;

/// One light's, in one frame.
pub struct LightShadowMaps<'a> {
    context: ShadowMapContext<'a>,
    shadow: &'a LightShadow,
    /// For the whole size, as an index into `KERNELS`. Each smaller level takes the one before.
    kernel: usize,
    /// As a plane equation.
    pixel_size: Vec4,
    casters: OnceLock<ShadowMapCasters>,
    /// For a lamp, each face's levels in turn.
    views: Vec<OnceLock<ShadowMapView>>,
}

/// The directions from which a cube's faces are seen, as in `MapLayout`: the three positive sides, then the others.
fn face_basis(face: usize) -> Mat3 {
    let (back, up) = (Vec3::AXES[face % 3] * if face < 3 { -1.0 } else { 1.0 }, Vec3::AXES[(face + 1) % 3]);
    Mat3::from_cols(up.cross(back), up, back)
}

impl<'a> LightShadowMaps<'a> {
    pub(super) fn new(sources: ShadowMapContext<'a>, shadow: &'a LightShadow) -> Self {
        let (count, kernel) = match &shadow.layout {
            ShadowMapLayout::Cascades { cascades, .. } => (cascades.len(), 2),
            // Bevy's taps are an angle apart, whatever the size.
            ShadowMapLayout::Cube { .. } => (6 * RESOLUTION_LEVELS, (shadow.map_size as usize / 768).min(2)),
            ShadowMapLayout::Spot { .. } => (RESOLUTION_LEVELS, 2),
        };
        Self {
            context: sources,
            shadow,
            kernel: if sources.scene.shadow_filter == ShadowFilter::Bilinear { 0 } else { kernel },
            pixel_size: sources.scene.camera.pixel_size_plane(),
            casters: OnceLock::new(),
            views: (0..count).map(|_| OnceLock::new()).collect(),
        }
    }

    pub(super) fn finish(self) {
        self.views
            .into_iter()
            .filter_map(OnceLock::into_inner)
            .for_each(|view| view.finish(self.context.cache, self.shadow.owners));
    }

    #[inline(always)]
    fn view(&self, index: usize) -> &ShadowMapView {
        self.views[index].get_or_init(|| {
            let casters = self.casters.get_or_init(|| ShadowMapCasters::new(self.context.scene, &self.shadow.casters));
            ShadowMapView::new(self.placement(index), self.context.scene, casters)
        })
    }

    fn placement(&self, index: usize) -> ShadowMapPlacement {
        let (map, size) = (FixedHasher.hash_one((self.shadow.cache_key, index)), self.shadow.map_size);
        let rows_of = |basis: Mat3| [basis.x_axis, -basis.y_axis, basis.z_axis].map(|axis| axis.as_dvec3().extend(0.0));
        let (position, near, basis, spread) = match self.shadow.layout {
            ShadowMapLayout::Cube { position, near } => (position, near, face_basis(index / RESOLUTION_LEVELS), 1.0),
            ShadowMapLayout::Spot { position, near, basis, spread } => (position, near, basis, spread),
            ShadowMapLayout::Cascades { basis, ref cascades, .. } => {
                let ([u, v, depth], texel) = (rows_of(basis), f64::from(cascades[index].texel_size));
                let (centre, step) = (cascades[index].center.as_dvec3().extend(1.0), texel * DEPTH_ORIGIN_STEP);
                let depth = depth.with_w(-(depth.dot(centre) / step).round() * step);
                return ShadowMapPlacement {
                    map_id: map,
                    map_from_world: DMat4::from_cols(u / texel, v / texel, depth, DVec4::W).transpose(),
                    projection: ShadowProjection::Orthographic,
                    first_texel: DVec2::new(u.dot(centre), v.dot(centre)) / texel - f64::from(size / 2),
                    size,
                };
            }
        };
        let (size, [u, v, back]) = ((size >> (index % RESOLUTION_LEVELS)).max(2), rows_of(basis));
        let scale = f64::from(size) * 0.5 / f64::from(spread);
        let map_from_lamp = DMat4::from_cols(u * scale, v * scale, DVec4::W, -back).transpose();
        ShadowMapPlacement {
            map_id: map,
            map_from_world: map_from_lamp * DMat4::from_translation(-position.as_dvec3()),
            projection: ShadowProjection::Perspective { near },
            first_texel: DVec2::splat(-f64::from(size / 2)),
            size,
        }
    }

    /// How much of each of the given lanes' points is in shadow.
    #[inline(never)]
    pub(super) fn sample_occlusion(
        &self,
        level: fearless_simd::Level,
        position: &[Lanes<f32>; 3],
        normal: &[Lanes<f32>; 3],
        lanes: u32,
    ) -> Lanes<f32> {
        dispatch!(level, simd => {
            let (position, normal) = (Vec3x16::load(simd, position), Vec3x16::load(simd, normal));
            let shade = match &self.shadow.layout {
                ShadowMapLayout::Cascades { basis, cascades, overlap } => {
                    let position =
                        [position, position + Vec3x16::splat(simd, basis.z_axis * self.shadow.depth_bias)];
                    self.sample_cascades(simd, cascades, *overlap, position, normal, lanes)
                }
                ShadowMapLayout::Cube { position: lamp, .. } => {
                    self.sample_local_light(simd, *lamp, None, position, normal, lanes)
                }
                ShadowMapLayout::Spot { position: lamp, basis, spread, .. } => {
                    self.sample_local_light(simd, *lamp, Some((basis.z_axis, *spread)), position, normal, lanes)
                }
            };
            Lanes(saturate(shade).to_array())
        })
    }

    #[inline(always)]
    fn sample_cascades<S: Simd>(
        &self,
        simd: S,
        cascades: &[Cascade],
        overlap: f32,
        [position, lifted]: [Vec3x16<S>; 2],
        normal: Vec3x16<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let ahead = position.dot(Vec3x16::splat(simd, self.context.scene.camera.forward));
        // What share of each point the cascades so far have taken.
        let (mut shade, mut taken) = (splat(simd, 0.0), splat(simd, 0.0));
        for (index, cascade) in cascades.iter().enumerate() {
            let own = lanes & movemask(ahead.simd_lt(cascade.far_bound));
            if own == 0 {
                continue;
            }
            let fade = if index + 1 == cascades.len() { 0.0 } else { overlap * cascade.far_bound };
            let share = saturate((-ahead + cascade.far_bound) * fade.max(1e-20).recip());
            let point =
                normal.scale_add(splat(simd, normal_bias_texels(self.shadow.normal_bias) * cascade.texel_size), lifted);
            shade = self.sample_map(simd, self.view(index), self.kernel, point, own).mul_add(share - taken, shade);
            (taken, lanes) = (share, lanes & movemask(share.simd_lt(1.0)));
        }
        shade
    }

    /// `cone` is a spot light's direction towards itself, and its spread.
    #[inline(always)]
    fn sample_local_light<S: Simd>(
        &self,
        simd: S,
        lamp: Vec3,
        cone: Option<(Vec3, f32)>,
        position: Vec3x16<S>,
        normal: Vec3x16<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let lamp = Vec3x16::splat(simd, lamp - Vec3::from(self.context.scene.camera.origin));
        let to_lamp = lamp - position;
        let (along_axis, spread) = match cone {
            Some((back, spread)) => (to_lamp.dot(Vec3x16::splat(simd, back)), spread),
            None => (to_lamp.x.abs().max(to_lamp.y.abs()).max(to_lamp.z.abs()), 1.0),
        };
        let texel = along_axis * texel_size_per_distance(spread, self.shadow.map_size as f32);
        let first = lanes.trailing_zeros() as usize % LANES;
        let fineness = position.dot_point(self.pixel_size)[first] * MAX_TEXEL_IN_PIXELS / texel[first];
        let level = (fineness as u32).clamp(1, 1 << (RESOLUTION_LEVELS - 1)).ilog2() as usize;

        let lift = to_lamp.dot(to_lamp).max(1e-20).sqrt().fast_recip() * self.shadow.depth_bias;
        // In a smaller map, four texels reach about as far as Bevy's filter. Past that the bias grows with them.
        let kernel = if level == 0 { self.kernel } else { 0 };
        let reach = ((1 << level) as f32 / (self.kernel + 1) as f32).max(1.0);
        let offset = texel * (normal_bias_texels(self.shadow.normal_bias) * reach);
        let point = normal.scale_add(offset, to_lamp.scale_add(lift, position));
        // A spot light's map is the first face.
        let mut faces = [u32::MAX, 0, 0, 0, 0, 0];
        if cone.is_none() {
            let Vec3x16 { x, y, z } = point - lamp;
            let along_x = movemask(x.abs().simd_ge(y.abs().max(z.abs())));
            let along_y = movemask(y.abs().simd_ge(z.abs())) & !along_x;
            let along = [along_x, along_y, !(along_x | along_y)];
            for (axis, is_negative) in
                [movemask(x.simd_lt(0.0)), movemask(y.simd_lt(0.0)), movemask(z.simd_lt(0.0))].into_iter().enumerate()
            {
                (faces[axis], faces[axis + 3]) = (along[axis] & !is_negative, along[axis] & is_negative);
            }
        }
        let mut shade = splat(simd, 0.0);
        while let Some(face) = faces.iter().position(|own| own & lanes != 0) {
            shade +=
                self.sample_map(simd, self.view(face * RESOLUTION_LEVELS + level), kernel, point, lanes & faces[face]);
            lanes &= !faces[face];
        }
        shade
    }

    /// It is 0 in the other lanes, and outside the map.
    #[inline(always)]
    fn sample_map<S: Simd>(
        &self,
        simd: S,
        view: &ShadowMapView,
        kernel: usize,
        point: Vec3x16<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let matrix = &view.map_from_scene;
        let (mut u, mut v) = (point.dot_point(matrix.row(0)), point.dot_point(matrix.row(1)));
        let depth = if view.projection() == ShadowProjection::Orthographic {
            point.dot_point(matrix.row(2))
        } else {
            let depth = splat(simd, 1.0) / point.dot_point(matrix.row(3));
            (u, v, lanes) = (u * depth, v * depth, lanes & movemask(depth.simd_gt(0.0)));
            depth
        };
        let (u, v, across) = (u - 0.5, v - 0.5, view.pages_per_side as f32);
        let (left, top) = (u.floor(), v.floor());
        let (column, row) =
            (((left + 0.5) * (1.0 / PAGE_STRIDE as f32)).floor(), ((top + 0.5) * (1.0 / PAGE_STRIDE as f32)).floor());
        lanes &= movemask(column.simd_ge(0.0) & row.simd_ge(0.0) & column.max(row).simd_lt(across));
        let pages = truncate_to_u32(row.mul_add(across, column));
        let first = row
            .mul_add(-(PAGE_STRIDE as f32), top)
            .mul_add(PAGE_SIZE as f32, column.mul_add(-(PAGE_STRIDE as f32), left));
        let taps = PcfTaps { first_texel: Lanes(truncate_to_u32(first).to_array()), depth: Lanes(depth.to_array()) };

        let (mut dark, mut filtered, mut sums, indices) = (0, 0, [Vec4::ZERO; LANES], pages.to_array());
        while let Some(lane) = set_bits(lanes).next() {
            let (page, own) = (view.page(indices[lane], self.context), lanes & movemask(pages.simd_eq(indices[lane])));
            dark |= own & movemask(depth.simd_lt(page.farthest_depth));
            let unsure = own & !dark & movemask(depth.simd_lt(page.nearest_depth));
            PCF_KERNELS[kernel].gather(simd, &page.depths, &taps, unsure, &mut sums);
            (filtered, lanes) = (filtered | unsure, lanes & !own);
        }
        let mut shade = mask_from_bits(simd, dark).select(splat(simd, 1.0), splat(simd, 0.0));
        if filtered != 0 {
            shade +=
                mask_from_bits(simd, filtered).select(evaluate_pcf(simd, &sums, u - left, v - top), splat(simd, 0.0));
        }
        shade
    }
}
