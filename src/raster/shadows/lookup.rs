//! Chooses and reads a light's maps as `bevy_pbr/src/render/shadows.wgsl` does, with Bevy's cascades, sizes and biases.
//!
//! Every lookup here gives *occlusion*: 1 is shadowed, and 0 is lit. Bevy's own functions give the opposite.

use std::{hash::BuildHasher, sync::OnceLock};

use bevy::platform::hash::FixedHasher;
use glam::{DMat4, DVec2, DVec4, Mat3, Vec3, Vec4};

use super::{
    casters::ShadowMapCasters,
    filter::{PcfFilter, PcfTaps, evaluate_pcf},
    page::{PAGE_SIZE, PAGE_STRIDE},
    rasterize::ShadowProjection,
    view::{ShadowMapContext, ShadowMapPlacement, ShadowMapView},
};
use crate::{
    bevy_compat::shadows::{normal_bias_texels, texel_size_per_distance},
    raster::{
        scene::{Cascade, LightShadow, ShadowFilter, ShadowMapLayout, simd_math::*},
        setup::Vec3Lanes,
    },
    simd::*,
};

/// A local light's maps come in this many sizes, or *levels*, each half the last.
const RESOLUTION_LEVELS: usize = 5;
/// A point reads the smallest level whose texels there are no larger than this many pixels. Finer ones would look the
/// same, and each pixel would need a page.
const MAX_TEXEL_IN_PIXELS: f32 = 1.0;
/// A directional light's depths count from a place that follows the camera in steps of this many texels, which keeps
/// them exact.
const DEPTH_ORIGIN_STEP: f64 = 65_536.0;
/// Bevy's taps in a cube map are an angle apart, whatever its size. So they spread over one more texel each way for
/// about this many texels of the map's side.
const CUBE_SIZE_PER_FILTER_TEXEL: u32 = 768;

/// A cube's faces are in this order: +x, +y, +z, -x, -y, -z.
const CUBE_FACES: usize = 6;
/// The tangent of half of a cube face's angle.
const CUBE_SPREAD: f32 = 1.0;

/// One light's maps, in one frame. Each is set up when it is first read.
pub struct LightShadowMaps<'a> {
    context: ShadowMapContext<'a>,
    shadow: &'a LightShadow,
    /// The filter for a map of the full size. The smaller levels are read bilinearly.
    filter: PcfFilter,
    /// The size of a pixel at a point in scene space, as a plane equation.
    pixel_size: Vec4,
    casters: OnceLock<ShadowMapCasters>,
    /// A directional light's cascades, or for a local light each face's levels in turn.
    views: Vec<OnceLock<ShadowMapView>>,
}

/// The shape of a spot light's map.
#[derive(Clone, Copy)]
struct SpotCone {
    /// The unit vector along its axis, towards the light.
    back: Vec3,
    /// The tangent of half of its angle.
    spread: f32,
}

impl<'a> LightShadowMaps<'a> {
    pub(super) fn new(context: ShadowMapContext<'a>, shadow: &'a LightShadow) -> Self {
        let view_count = match &shadow.layout {
            ShadowMapLayout::Cascades { cascades, .. } => cascades.len(),
            ShadowMapLayout::Cube { .. } => CUBE_FACES * RESOLUTION_LEVELS,
            ShadowMapLayout::Spot { .. } => RESOLUTION_LEVELS,
        };
        Self {
            context,
            shadow,
            filter: choose_filter(context.scene.shadow_filter, shadow),
            pixel_size: context.scene.camera.pixel_size_plane(),
            casters: OnceLock::new(),
            views: (0..view_count).map(|_| OnceLock::new()).collect(),
        }
    }

    /// Hands the pages that have been read back to the cache.
    pub(super) fn finish(self) {
        for view in self.views.into_iter().filter_map(OnceLock::into_inner) {
            view.finish(self.context.cache, self.shadow.owners);
        }
    }

    #[inline(always)]
    fn view(&self, index: usize) -> &ShadowMapView {
        self.views[index].get_or_init(|| {
            let casters = self.casters.get_or_init(|| ShadowMapCasters::new(self.context.scene, &self.shadow.casters));
            ShadowMapView::new(self.placement(index), self.context.scene, casters)
        })
    }

    /// Where the map at an index of `views` is.
    fn placement(&self, index: usize) -> ShadowMapPlacement {
        let map_id = FixedHasher.hash_one((self.shadow.cache_key, index));
        // Only a local light's maps use this. Cascades all have the full size.
        let level_size = (self.shadow.map_size >> (index % RESOLUTION_LEVELS)).max(2);
        match self.shadow.layout {
            ShadowMapLayout::Cascades { basis, ref cascades, .. } => {
                cascade_placement(map_id, self.shadow.map_size, basis, &cascades[index])
            }
            ShadowMapLayout::Cube { position, near } => {
                let basis = face_basis(index / RESOLUTION_LEVELS);
                perspective_placement(map_id, level_size, basis, position, CUBE_SPREAD, near)
            }
            ShadowMapLayout::Spot { position, near, basis, spread } => {
                perspective_placement(map_id, level_size, basis, position, spread, near)
            }
        }
    }

    /// The occlusion of the points in `lanes`: 1 is shadowed, and 0 is lit.
    #[inline(never)]
    pub(super) fn sample_occlusion(
        &self,
        level: fearless_simd::Level,
        position: &Vec3Lanes,
        normal: &Vec3Lanes,
        lanes: u32,
    ) -> Lanes<f32> {
        dispatch!(level, simd => {
            let position = Vec3x16::load(simd, position);
            let normal = Vec3x16::load(simd, normal);
            let occlusion = match &self.shadow.layout {
                ShadowMapLayout::Cascades { basis, cascades, overlap } => {
                    self.sample_cascades(simd, basis.z_axis, cascades, *overlap, position, normal, lanes)
                }
                ShadowMapLayout::Cube { position: light_position, .. } => {
                    self.sample_local_light(simd, *light_position, None, position, normal, lanes)
                }
                ShadowMapLayout::Spot { position: light_position, basis, spread, .. } => {
                    let cone = SpotCone { back: basis.z_axis, spread: *spread };
                    self.sample_local_light(simd, *light_position, Some(cone), position, normal, lanes)
                }
            };
            Lanes(saturate(occlusion).to_array())
        })
    }

    /// A directional light's occlusion, where 1 is shadowed. It mirrors `fetch_directional_shadow`.
    #[inline(always)]
    fn sample_cascades<S: Simd>(
        &self,
        simd: S,
        towards_light: Vec3,
        cascades: &[Cascade],
        overlap: f32,
        position: Vec3x16<S>,
        normal: Vec3x16<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let view_depth = position.dot(Vec3x16::splat(simd, self.context.scene.camera.forward));
        // The depth bias moves a point towards the light, and the normal bias below moves it off its surface.
        let depth_biased = position + Vec3x16::splat(simd, towards_light * self.shadow.depth_bias);

        let mut occlusion = splat(simd, 0.0);
        // The weight that the cascades so far have at each point. A lane is done when it gets to 1.
        let mut weight_so_far = splat(simd, 0.0);
        for (index, cascade) in cascades.iter().enumerate() {
            let in_cascade = lanes & movemask(view_depth.simd_lt(cascade.far_bound));
            if in_cascade == 0 {
                continue;
            }
            // Each cascade but the last fades into the next.
            let fade_length = if index + 1 == cascades.len() { 0.0 } else { overlap * cascade.far_bound };
            let weight = saturate((-view_depth + cascade.far_bound) * fade_length.max(1e-20).recip());

            let normal_offset = normal_bias_texels(self.shadow.normal_bias) * cascade.texel_size;
            let point = normal.scale_add(splat(simd, normal_offset), depth_biased);
            let sampled = self.sample_map(simd, self.view(index), self.filter, point, in_cascade);
            // This cascade gets only the weight that the nearer ones have left.
            occlusion = sampled.mul_add(weight - weight_so_far, occlusion);
            weight_so_far = weight;
            lanes &= movemask(weight.simd_lt(1.0));
        }
        occlusion
    }

    /// A local light's occlusion, where 1 is shadowed. It mirrors `fetch_spot_shadow` if there is a cone, and
    /// `fetch_point_shadow` if not. `light_position` is in the world.
    #[inline(always)]
    fn sample_local_light<S: Simd>(
        &self,
        simd: S,
        light_position: Vec3,
        cone: Option<SpotCone>,
        position: Vec3x16<S>,
        normal: Vec3x16<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        let light = Vec3x16::splat(simd, light_position - Vec3::from(self.context.scene.camera.origin));
        let to_light = light - position;

        // A texel grows with the distance along the map's axis. For a cube, that is the largest coordinate.
        let along_axis = match cone {
            Some(cone) => to_light.dot(Vec3x16::splat(simd, cone.back)),
            None => to_light.x.abs().max(to_light.y.abs()).max(to_light.z.abs()),
        };
        let spread = cone.map_or(CUBE_SPREAD, |cone| cone.spread);
        let texel_size = along_axis * texel_size_per_distance(spread, self.shadow.map_size as f32);

        // The first point picks the level for all of them.
        let first = lanes.trailing_zeros() as usize % LANES;
        let allowed_growth = position.dot_point(self.pixel_size)[first] * MAX_TEXEL_IN_PIXELS / texel_size[first];
        // Each level doubles a texel's size, so the level is the logarithm, rounded down.
        let level = (allowed_growth as u32).clamp(1, 1 << (RESOLUTION_LEVELS - 1)).ilog2() as usize;

        // A smaller map's texels are wide enough for one bilinear tap to stand in for the filter. Once a texel is wider
        // than the filter's radius, the normal bias grows with it.
        let filter = if level == 0 { self.filter } else { PcfFilter::Bilinear };
        let bias_scale = ((1 << level) as f32 / self.filter.radius()).max(1.0);
        let normal_offset = texel_size * (normal_bias_texels(self.shadow.normal_bias) * bias_scale);
        // This is the depth bias as a share of the way to the light.
        let towards_light = to_light.dot(to_light).max(1e-20).sqrt().fast_recip() * self.shadow.depth_bias;
        let point = normal.scale_add(normal_offset, to_light.scale_add(towards_light, position));

        // A spot light's map counts as the first face.
        let face_lanes = if cone.is_some() { [u32::MAX, 0, 0, 0, 0, 0] } else { cube_face_lanes(point - light) };
        let mut occlusion = splat(simd, 0.0);
        // A lookup gives 0 outside its own lanes, so the faces' results can be added.
        while let Some(face) = face_lanes.iter().position(|in_face| in_face & lanes != 0) {
            let view = self.view(face * RESOLUTION_LEVELS + level);
            occlusion += self.sample_map(simd, view, filter, point, lanes & face_lanes[face]);
            lanes &= !face_lanes[face];
        }
        occlusion
    }

    /// The occlusion of points in one map, where 1 is shadowed. It is 0 outside `lanes`, and outside the map.
    #[inline(always)]
    fn sample_map<S: Simd>(
        &self,
        simd: S,
        view: &ShadowMapView,
        filter: PcfFilter,
        point: Vec3x16<S>,
        mut lanes: u32,
    ) -> Floats<S> {
        // Project the points to texels and depths.
        let map_from_scene = &view.map_from_scene;
        let mut u = point.dot_point(map_from_scene.row(0));
        let mut v = point.dot_point(map_from_scene.row(1));
        let depth = if view.projection() == ShadowProjection::Orthographic {
            point.dot_point(map_from_scene.row(2))
        } else {
            let inverse_w = splat(simd, 1.0) / point.dot_point(map_from_scene.row(3));
            u *= inverse_w;
            v *= inverse_w;
            // A point behind the light is in no part of the map.
            lanes &= movemask(inverse_w.simd_gt(0.0));
            inverse_w
        };

        // Find the texel whose centre is above and to the left of each point, and the page that owns it. Adding a half
        // keeps the quotient clear of rounding.
        let u = u - 0.5;
        let v = v - 0.5;
        let left = u.floor();
        let top = v.floor();
        let column = ((left + 0.5) * (1.0 / PAGE_STRIDE as f32)).floor();
        let row = ((top + 0.5) * (1.0 / PAGE_STRIDE as f32)).floor();
        let pages_per_side = view.pages_per_side as f32;
        lanes &= movemask(column.simd_ge(0.0) & row.simd_ge(0.0) & column.max(row).simd_lt(pages_per_side));
        let pages = truncate_to_u32(row.mul_add(pages_per_side, column));

        // The filter starts as far before that texel as the page's border is wide, so the two cancel.
        let x_in_page = column.mul_add(-(PAGE_STRIDE as f32), left);
        let y_in_page = row.mul_add(-(PAGE_STRIDE as f32), top);
        let first_texel = truncate_to_u32(y_in_page.mul_add(PAGE_SIZE as f32, x_in_page));
        let taps = PcfTaps { first_texel: Lanes(first_texel.to_array()), depth: Lanes(depth.to_array()) };

        // Go page by page. A point behind all of its page is shadowed, and one in front of all of it is lit, so only
        // those between are filtered.
        let page_indices = pages.to_array();
        let mut shadowed = 0;
        let mut filtered = 0;
        let mut sums = [Vec4::ZERO; LANES];
        while let Some(lane) = set_bits(lanes).next() {
            let page = view.page(page_indices[lane], self.context);
            let in_page = lanes & movemask(pages.simd_eq(page_indices[lane]));
            shadowed |= in_page & movemask(depth.simd_lt(page.farthest_depth));
            let between = in_page & !shadowed & movemask(depth.simd_lt(page.nearest_depth));
            filter.kernel().gather(simd, &page.depths, &taps, between, &mut sums);
            filtered |= between;
            lanes &= !in_page;
        }

        let zero = splat(simd, 0.0);
        let mut occlusion = mask_from_bits(simd, shadowed).select(splat(simd, 1.0), zero);
        if filtered != 0 {
            occlusion += mask_from_bits(simd, filtered).select(evaluate_pcf(simd, &sums, u - left, v - top), zero);
        }
        occlusion
    }
}

/// The filter that is nearest to Bevy's for a light's maps at their full size.
fn choose_filter(method: ShadowFilter, shadow: &LightShadow) -> PcfFilter {
    if method == ShadowFilter::Bilinear {
        return PcfFilter::Bilinear;
    }
    match shadow.layout {
        ShadowMapLayout::Cascades { .. } | ShadowMapLayout::Spot { .. } => PcfFilter::Gaussian,
        ShadowMapLayout::Cube { .. } => match shadow.map_size / CUBE_SIZE_PER_FILTER_TEXEL {
            0 => PcfFilter::Bilinear,
            1 => PcfFilter::Box,
            _ => PcfFilter::Gaussian,
        },
    }
}

/// For each face of a cube, a bit for each direction that goes through it.
#[inline(always)]
fn cube_face_lanes<S: Simd>(direction: Vec3x16<S>) -> [u32; CUBE_FACES] {
    let Vec3x16 { x, y, z } = direction;
    // A direction goes through the face of its largest component. A tie goes to the earlier axis.
    let along_x = movemask(x.abs().simd_ge(y.abs().max(z.abs())));
    let along_y = movemask(y.abs().simd_ge(z.abs())) & !along_x;
    let along = [along_x, along_y, !(along_x | along_y)];
    let negative = [movemask(x.simd_lt(0.0)), movemask(y.simd_lt(0.0)), movemask(z.simd_lt(0.0))];

    let mut faces = [0; CUBE_FACES];
    for axis in 0..3 {
        faces[axis] = along[axis] & !negative[axis];
        faces[axis + 3] = along[axis] & negative[axis];
    }
    faces
}

/// The basis of a cube's face, in the form that [`ShadowMapLayout`] has.
fn face_basis(face: usize) -> Mat3 {
    // A face looks along its axis, so `back` points the other way.
    let back = Vec3::AXES[face % 3] * if face < 3 { -1.0 } else { 1.0 };
    let up = Vec3::AXES[(face + 1) % 3];
    Mat3::from_cols(up.cross(back), up, back)
}

/// The matrix rows that measure along a map's `u`, along its `v`, which runs down, and towards its light.
fn map_axes(basis: Mat3) -> [DVec4; 3] {
    [basis.x_axis, -basis.y_axis, basis.z_axis].map(|axis| axis.as_dvec3().extend(0.0))
}

/// Places a cascade. Its grid is fixed in the world, and only the part that may be read follows its centre.
fn cascade_placement(map_id: u64, size: u32, basis: Mat3, cascade: &Cascade) -> ShadowMapPlacement {
    let [u, v, back] = map_axes(basis);
    let texel_size = f64::from(cascade.texel_size);
    let center = cascade.center.as_dvec3().extend(1.0);
    let step = texel_size * DEPTH_ORIGIN_STEP;
    // Depth counts from the multiple of the step that is nearest to the cascade's centre.
    let depth = back.with_w(-(back.dot(center) / step).round() * step);
    ShadowMapPlacement {
        map_id,
        map_from_world: DMat4::from_cols(u / texel_size, v / texel_size, depth, DVec4::W).transpose(),
        projection: ShadowProjection::Orthographic,
        first_texel: DVec2::new(u.dot(center), v.dot(center)) / texel_size - f64::from(size / 2),
        size,
    }
}

/// Places a map of a local light, with the origin of its grid on its axis.
fn perspective_placement(
    map_id: u64,
    size: u32,
    basis: Mat3,
    light_position: Vec3,
    spread: f32,
    near: f32,
) -> ShadowMapPlacement {
    let [u, v, back] = map_axes(basis);
    // The scale puts the edge of the view half of the map's side from its axis. `w` is the distance ahead of the light.
    let scale = f64::from(size) * 0.5 / f64::from(spread);
    let map_from_light = DMat4::from_cols(u * scale, v * scale, DVec4::W, -back).transpose();
    ShadowMapPlacement {
        map_id,
        map_from_world: map_from_light * DMat4::from_translation(-light_position.as_dvec3()),
        projection: ShadowProjection::Perspective { near },
        first_texel: DVec2::splat(-f64::from(size / 2)),
        size,
    }
}
