//! Tests whether a local light reaches anything that a camera sees.
//!
//! Most pairs of a light and a camera are decided by the light's range. The rest need a search among the occluders'
//! polygons, which is [`light_reaches_view`]; this file gives it the rays from the light and from the eye.

use bevy::{ecs::system::SystemParam, light::NotShadowCaster, math::DVec4, platform::collections::HashMap, prelude::*};

use super::local_light::LocalLight;
use crate::{
    geometry::Quad,
    parallel,
    plugin::{
        culling::{
            occluder_rays::{OccluderRay, OccluderRayCaster},
            occluders::Occluders,
            shadow_sampling::LocalLightShadow,
            view::{CameraPose, CameraView},
        },
        level::OccluderView,
        warmup::ViewPass,
    },
    shadow_culling::{CameraVisibility, LitPointCache, light_reaches_view},
};

/// The most pairs that keep their [`LitPointCache`] in a frame in which they need no search.
const MAX_IDLE_PAIRS: usize = 256;

/// A local light, and a camera that it would light if it were visible.
pub struct LightViewPair<'a> {
    pub light: &'a LocalLight<'a>,
    pub view: &'a CameraView,
    /// The camera lists the light. With clustering on the GPU, a light that others list shines on it too.
    pub is_listed: bool,
    /// `None` until it is known.
    pub affects_view: Option<bool>,
}

impl LightViewPair<'_> {
    /// Whether the camera is known to need the light.
    pub fn is_lit(&self) -> bool {
        self.affects_view == Some(true)
    }

    fn id(&self) -> PairId {
        PairId { light: self.light.entity, camera: self.view.entity }
    }
}

/// Names a pair from one frame to the next.
#[derive(PartialEq, Eq, Hash)]
pub struct PairId {
    light: Entity,
    camera: Entity,
}

/// Whether a light affects a view, as far as its range tells. `None` if only its shadows can tell.
pub fn affects_view_by_range(light: &LocalLight, view: &CameraView) -> Option<bool> {
    // In doubt the light stays: no occluder rules out an unusable box, or a mesh that shows through it.
    let Some(receivers) = &view.receivers else { return Some(true) };
    let bounds = light.bounds();
    if !bounds.is_in_coordinate_range() || light.reaches_any(&receivers.never_occluded_bounds) {
        return Some(true);
    }
    // A visible point may be lit as if it were up to the margin away, so the range grows by that much.
    if view.occlusion.occludes(&bounds.grown(receivers.visible_volume.lookup_margin())) {
        return Some(false);
    }

    // Some of the range is visible, so the light stays unless its shadows are sure to stop it.
    let has_bounded_filter = light.shadows.is_some_and(|shadows| shadows.has_bounded_filter);
    if !has_bounded_filter || !view.settings.shadows || light.reaches_any(&receivers.unshadowed_bounds) {
        return Some(true);
    }
    None
}

/// Decides the pairs that the lights' ranges left open.
#[derive(SystemParam)]
pub struct LightOcclusionTest<'w, 's> {
    occluders: Occluders<'w, 's>,
    non_casters: Query<'w, 's, (), With<NotShadowCaster>>,
    caches: Local<'s, HashMap<PairId, LitPointCache>>,
}

impl LightOcclusionTest<'_, '_> {
    /// Searches the undecided pairs side by side.
    pub fn decide_remaining(&mut self, pairs: &mut [LightViewPair]) {
        // Each job takes its cache out of the map, which leaves those of the idle pairs.
        let mut jobs = Vec::new();
        for pair in pairs.iter_mut().filter(|pair| pair.affects_view.is_none()) {
            let cache = self.caches.remove(&pair.id()).unwrap_or_default();
            jobs.push((pair, cache));
        }
        if self.caches.len() > MAX_IDLE_PAIRS {
            self.caches.clear();
        }

        if !jobs.is_empty() {
            let ray_caster = OccluderRayCaster::new(&self.occluders);
            parallel::for_each(&mut jobs, |(pair, cache)| {
                pair.affects_view = Some(self.affects_view_past_occluders(pair.light, pair.view, &ray_caster, cache));
            });
        }
        self.caches.extend(jobs.into_iter().map(|(pair, cache)| (pair.id(), cache)));
    }

    /// Whether the camera may see a point that the light's shadow map leaves lit.
    fn affects_view_past_occluders(
        &self,
        light: &LocalLight,
        view: &CameraView,
        ray_caster: &OccluderRayCaster,
        cache: &mut LitPointCache,
    ) -> bool {
        // With anything unknown, the light stays.
        let Some(receivers) = &view.receivers else { return true };
        let Some(LocalLightShadow { shape, .. }) = &light.shadows else { return true };
        let Some(eye) = Eye::new(&view.pose) else { return true };

        // A polygon stops the light only if all of it is drawn into the shadow map.
        let light_viewer = OccluderView::for_shadow_map(light.layers, ViewPass::LocalShadows);
        let cast_from_light = |origin, direction, t_max, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            ray_caster.cast_ray(&OccluderRay { origin, direction, t_max, min_area: 0.0 }, |hit| {
                let stops_light = shape.is_past_near_planes(&hit.quad)
                    && !self.non_casters.contains(hit.occluder.entity)
                    && ray_caster.is_opaque(hit.occluder, &hit.quad, shape.position.extend(1.0), &light_viewer);
                stops_light.then(|| visit(&hit.quad, hit.distance))
            });
        };

        // Blended meshes may show through a blended occluder that the camera's own culling has not met. `reads_depth`
        // rules such occluders out.
        let camera_viewer =
            OccluderView { invert_culling: view.invert_culling != eye.is_mirrored, reads_depth: true, ..view.viewer() };
        let cast_from_eye = |origin, direction, t_max, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            // A camera with no buffer has culled nothing by occlusion, so no polygon stops its sight.
            if view.occlusion.buffer().is_none() {
                return;
            }
            ray_caster.cast_ray(&OccluderRay { origin, direction, t_max, min_area: 0.0 }, |hit| {
                let stops_sight =
                    ray_caster.is_opaque(hit.occluder, &hit.quad, eye.viewpoint.as_vec4(), &camera_viewer);
                stops_sight.then(|| visit(&hit.quad, hit.distance))
            });
        };

        let camera = CameraVisibility {
            visible_volume: &receivers.visible_volume,
            viewpoint: eye.viewpoint,
            near_plane: eye.near_plane,
            is_multisampled: view.sample_grid.is_some_and(|grid| grid.sample_count > 1),
            occluders: &cast_from_eye,
            visible_box_mask: &|boxes| view.occlusion.visible_mask(boxes),
        };
        light_reaches_view(shape, &cast_from_light, &camera, cache)
    }
}

/// Where a camera's rays come from, in world space. It is taken from the matrices, so it holds for any projection.
struct Eye {
    /// A homogeneous point: a position for a perspective camera, and a direction for an orthographic one.
    viewpoint: DVec4,
    /// Its normal has unit length.
    near_plane: DVec4,
    /// The camera's matrices swap the fronts and backs of polygons.
    is_mirrored: bool,
}

impl Eye {
    /// `None` if the matrices are degenerate.
    fn new(pose: &CameraPose) -> Option<Self> {
        // The matrices are inverted in `f64`, since the eye may be far from the origin.
        let view_from_world = Mat4::from(pose.world_from_view).as_dmat4().inverse();
        let clip_from_world = pose.clip_from_view.as_dmat4() * view_from_world;

        // The centre of projection is the point that has x, y and w of zero in clip space.
        let center = clip_from_world.inverse().z_axis;
        // Only in perspective does w depend on the position.
        let is_perspective = pose.clip_from_view.row(3).truncate() != Vec3::ZERO;
        let viewpoint = if is_perspective { center / center.w } else { center.truncate().normalize().extend(0.0) };

        // Bevy's depth is reversed, so the near plane is where z equals w.
        let near = clip_from_world.row(3) - clip_from_world.row(2);
        let near_plane = near / near.truncate().length();

        let is_mirrored = clip_from_world.determinant() < 0.0;
        (viewpoint.is_finite() && near_plane.is_finite()).then_some(Self { viewpoint, near_plane, is_mirrored })
    }
}
