//! Chooses and reads a light's maps as Bevy's shaders do, with its cascades, sizes and biases.

use std::{f32::consts::SQRT_2, hash::BuildHasher, sync::OnceLock};

use bevy::platform::hash::FixedHasher;
use glam::{DMat4, DVec2, DVec4, Mat3, Vec3, Vec4};

use super::{
    casters::Casters,
    depths::Lens,
    filter::{KERNELS, Taps, shade_of},
    page::{PITCH, SIDE},
    view::{Placement, Sources, View},
};
use crate::{
    raster::scene::{Cascade, MapLayout, Shadow, ShadowFilter, lanes::*},
    simd::*,
};

/// A lamp's maps come in this many sizes, each half the last. A point reads the smallest whose texels there are no
/// larger than this many pixels: finer ones would look the same, and each pixel would need a page.
const LEVELS: usize = 5;
const MAX_TEXEL_IN_PIXELS: f32 = 1.0;
/// A sun's depths count from a place that follows the camera in steps of this many texels, which keeps them exact.
const DEPTH_STEP: f64 = 65_536.0;

/// One light's, in one frame.
pub struct LightMaps<'a> {
    sources: Sources<'a>,
    shadow: &'a Shadow,
    /// For the whole size, as an index into `KERNELS`. Each smaller level takes the one before.
    kernel: usize,
    /// As a plane equation.
    pixel_size: Vec4,
    casters: OnceLock<Casters>,
    /// For a lamp, each face's levels in turn.
    views: Vec<OnceLock<View>>,
}

/// The directions from which a cube's faces are seen, as in `MapLayout`: the three positive sides, then the others.
fn face_basis(face: usize) -> Mat3 {
    let (back, up) = (Vec3::AXES[face % 3] * if face < 3 { -1.0 } else { 1.0 }, Vec3::AXES[(face + 1) % 3]);
    Mat3::from_cols(up.cross(back), up, back)
}

impl<'a> LightMaps<'a> {
    pub(super) fn new(sources: Sources<'a>, shadow: &'a Shadow) -> Self {
        let (count, kernel) = match &shadow.layout {
            MapLayout::Cascades { cascades, .. } => (cascades.len(), 2),
            // Bevy's taps are an angle apart, whatever the size.
            MapLayout::Cube { .. } => (6 * LEVELS, (shadow.size as usize / 768).min(2)),
            MapLayout::Cone { .. } => (LEVELS, 2),
        };
        Self {
            sources,
            shadow,
            kernel: if sources.scene.shadow_filter == ShadowFilter::Bilinear { 0 } else { kernel },
            pixel_size: sources.scene.camera.pixel_size(),
            casters: OnceLock::new(),
            views: (0..count).map(|_| OnceLock::new()).collect(),
        }
    }

    pub(super) fn finish(self) {
        self.views
            .into_iter()
            .filter_map(OnceLock::into_inner)
            .for_each(|view| view.finish(self.sources.cache, self.shadow.owners));
    }

    #[inline(always)]
    fn view(&self, index: usize) -> &View {
        self.views[index].get_or_init(|| {
            let casters = self.casters.get_or_init(|| Casters::new(self.sources.scene, &self.shadow.casters));
            View::new(self.placement(index), self.sources.scene, casters)
        })
    }

    fn placement(&self, index: usize) -> Placement {
        let (map, size) = (FixedHasher.hash_one((self.shadow.light, index)), self.shadow.size);
        let rows_of = |basis: Mat3| [basis.x_axis, -basis.y_axis, basis.z_axis].map(|axis| axis.as_dvec3().extend(0.0));
        let (position, near, basis, spread) = match self.shadow.layout {
            MapLayout::Cube { position, near } => (position, near, face_basis(index / LEVELS), 1.0),
            MapLayout::Cone { position, near, basis, spread } => (position, near, basis, spread),
            MapLayout::Cascades { basis, ref cascades, .. } => {
                let ([u, v, depth], texel) = (rows_of(basis), f64::from(cascades[index].texel));
                let (centre, step) = (cascades[index].centre.as_dvec3().extend(1.0), texel * DEPTH_STEP);
                let depth = depth.with_w(-(depth.dot(centre) / step).round() * step);
                return Placement {
                    map,
                    map_from_world: DMat4::from_cols(u / texel, v / texel, depth, DVec4::W).transpose(),
                    lens: Lens::Parallel,
                    first_texel: DVec2::new(u.dot(centre), v.dot(centre)) / texel - f64::from(size / 2),
                    size,
                };
            }
        };
        let (size, [u, v, back]) = ((size >> (index % LEVELS)).max(2), rows_of(basis));
        let scale = f64::from(size) * 0.5 / f64::from(spread);
        let map_from_lamp = DMat4::from_cols(u * scale, v * scale, DVec4::W, -back).transpose();
        Placement {
            map,
            map_from_world: map_from_lamp * DMat4::from_translation(-position.as_dvec3()),
            lens: Lens::Perspective { near },
            first_texel: DVec2::splat(-f64::from(size / 2)),
            size,
        }
    }

    /// How much of each of the given lanes' points is in shadow.
    #[inline(never)]
    pub(super) fn shade<S: Simd>(
        &self,
        simd: S,
        position: &[Lanes<f32>; 3],
        normal: &[Lanes<f32>; 3],
        lanes: u32,
    ) -> Lanes<f32> {
        simd.vectorize(
            #[inline(always)]
            || {
                let (position, normal) = (Vectors::load(simd, position), Vectors::load(simd, normal));
                let shade = match &self.shadow.layout {
                    MapLayout::Cascades { basis, cascades, overlap } => {
                        let position =
                            [position, position + Vectors::splat(simd, basis.z_axis * self.shadow.depth_bias)];
                        self.shade_from_sun(simd, cascades, *overlap, position, normal, lanes)
                    }
                    MapLayout::Cube { position: lamp, .. } => {
                        self.shade_from_lamp(simd, *lamp, None, position, normal, lanes)
                    }
                    MapLayout::Cone { position: lamp, basis, spread, .. } => {
                        self.shade_from_lamp(simd, *lamp, Some((basis.z_axis, *spread)), position, normal, lanes)
                    }
                };
                Lanes(saturate(shade).to_array())
            },
        )
    }

    #[inline(always)]
    fn shade_from_sun<S: Simd>(
        &self,
        simd: S,
        cascades: &[Cascade],
        overlap: f32,
        [position, lifted]: [Vectors<S>; 2],
        normal: Vectors<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let ahead = position.dot(Vectors::splat(simd, self.sources.scene.camera.forward));
        // What share of each point the cascades so far have taken.
        let (mut shade, mut taken) = (splat(simd, 0.0), splat(simd, 0.0));
        for (index, cascade) in cascades.iter().enumerate() {
            let own = lanes & bits(ahead.simd_lt(cascade.end));
            if own == 0 {
                continue;
            }
            let fade = if index + 1 == cascades.len() { 0.0 } else { overlap * cascade.end };
            let share = saturate((-ahead + cascade.end) * fade.max(1e-20).recip());
            let point = normal.scale_add(splat(simd, self.shadow.normal_bias * SQRT_2 * cascade.texel), lifted);
            shade = self.read(simd, self.view(index), self.kernel, point, own).mul_add(share - taken, shade);
            (taken, lanes) = (share, lanes & bits(share.simd_lt(1.0)));
        }
        shade
    }

    /// `cone` is a spot light's direction towards itself, and its spread.
    #[inline(always)]
    fn shade_from_lamp<S: Simd>(
        &self,
        simd: S,
        lamp: Vec3,
        cone: Option<(Vec3, f32)>,
        position: Vectors<S>,
        normal: Vectors<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let lamp = Vectors::splat(simd, lamp - Vec3::from(self.sources.scene.camera.origin));
        let to_lamp = lamp - position;
        let (along_axis, spread) = match cone {
            Some((back, spread)) => (to_lamp.dot(Vectors::splat(simd, back)), spread),
            None => (to_lamp.x.abs().max(to_lamp.y.abs()).max(to_lamp.z.abs()), 1.0),
        };
        let texel = along_axis * (2.0 * spread / self.shadow.size as f32);
        let first = lanes.trailing_zeros() as usize % LANES;
        let fineness = position.point_dot(self.pixel_size)[first] * MAX_TEXEL_IN_PIXELS / texel[first];
        let level = (fineness as u32).clamp(1, 1 << (LEVELS - 1)).ilog2() as usize;

        let lift = to_lamp.dot(to_lamp).max(1e-20).sqrt().quick_recip() * self.shadow.depth_bias;
        // In a smaller map, four texels reach about as far as Bevy's filter. Past that the bias grows with them.
        let kernel = if level == 0 { self.kernel } else { 0 };
        let reach = ((1 << level) as f32 / (self.kernel + 1) as f32).max(1.0);
        let offset = texel * (self.shadow.normal_bias * SQRT_2 * reach);
        let point = normal.scale_add(offset, to_lamp.scale_add(lift, position));
        // A spot light's map is the first face.
        let mut faces = [u32::MAX, 0, 0, 0, 0, 0];
        if cone.is_none() {
            let Vectors { x, y, z } = point - lamp;
            let along_x = bits(x.abs().simd_ge(y.abs().max(z.abs())));
            let along_y = bits(y.abs().simd_ge(z.abs())) & !along_x;
            let along = [along_x, along_y, !(along_x | along_y)];
            for (axis, is_negative) in
                [bits(x.simd_lt(0.0)), bits(y.simd_lt(0.0)), bits(z.simd_lt(0.0))].into_iter().enumerate()
            {
                (faces[axis], faces[axis + 3]) = (along[axis] & !is_negative, along[axis] & is_negative);
            }
        }
        let mut shade = splat(simd, 0.0);
        while let Some(face) = faces.iter().position(|own| own & lanes != 0) {
            shade += self.read(simd, self.view(face * LEVELS + level), kernel, point, lanes & faces[face]);
            lanes &= !faces[face];
        }
        shade
    }

    /// It is 0 in the other lanes, and outside the map.
    #[inline(always)]
    fn read<S: Simd>(&self, simd: S, view: &View, kernel: usize, point: Vectors<S>, mut lanes: u32) -> Floats<S> {
        let matrix = &view.from_scene;
        let (mut u, mut v) = (point.point_dot(matrix.row(0)), point.point_dot(matrix.row(1)));
        let depth = if view.lens() == Lens::Parallel {
            point.point_dot(matrix.row(2))
        } else {
            let depth = splat(simd, 1.0) / point.point_dot(matrix.row(3));
            (u, v, lanes) = (u * depth, v * depth, lanes & bits(depth.simd_gt(0.0)));
            depth
        };
        let (u, v, across) = (u - 0.5, v - 0.5, view.pages_across as f32);
        let (left, top) = (u.floor(), v.floor());
        let (column, row) =
            (((left + 0.5) * (1.0 / PITCH as f32)).floor(), ((top + 0.5) * (1.0 / PITCH as f32)).floor());
        lanes &= bits(column.simd_ge(0.0) & row.simd_ge(0.0) & column.max(row).simd_lt(across));
        let pages = to_words(row.mul_add(across, column));
        let first = row.mul_add(-(PITCH as f32), top).mul_add(SIDE as f32, column.mul_add(-(PITCH as f32), left));
        let taps = Taps { first: Lanes(to_words(first).to_array()), depth: Lanes(depth.to_array()) };

        let (mut dark, mut filtered, mut sums, indices) = (0, 0, [Vec4::ZERO; LANES], pages.to_array());
        while let Some(lane) = set_bits(lanes).next() {
            let (page, own) = (view.page(indices[lane], self.sources), lanes & bits(pages.simd_eq(indices[lane])));
            dark |= own & bits(depth.simd_lt(page.farthest));
            let unsure = own & !dark & bits(depth.simd_lt(page.nearest));
            KERNELS[kernel].gather(simd, &page.depths, &taps, unsure, &mut sums);
            (filtered, lanes) = (filtered | unsure, lanes & !own);
        }
        let mut shade = mask_of(simd, dark).select(splat(simd, 1.0), splat(simd, 0.0));
        if filtered != 0 {
            shade += mask_of(simd, filtered).select(shade_of(simd, &sums, u - left, v - top), splat(simd, 0.0));
        }
        shade
    }
}
