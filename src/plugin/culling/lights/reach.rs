//! Tests whether a light reaches what a camera sees.

use bevy::{platform::collections::HashMap, prelude::*};

use super::local_light::{LightCullingParams, LocalLight};
use crate::{
    geometry::{Bounds, Quad},
    parallel,
    plugin::{
        culling::{
            occluder_rays::{OccluderHit, OccluderRay, OccluderRayCaster},
            occluders::Occluders,
            shadow_sampling::LocalLightShadow,
            view::{CameraView, VisibleReceivers},
        },
        level::OccluderView,
        warmup::ViewPass,
    },
    shadow_culling::{CameraVisibility, LitPointCache, light_reaches_view},
};

/// How many pairs of a lamp and a camera keep their [`LitPoints`] while they do not meet.
const MAX_IDLE_PAIRS: usize = 256;

impl LocalLight<'_> {
    pub fn bounds(&self) -> Bounds {
        Bounds::from_center_half_size(self.range.center, Vec3A::splat(self.range.radius)).transformed(&default())
    }

    pub fn reaches_any(&self, boxes: &[Bounds]) -> bool {
        boxes.iter().any(|bounds| bounds.distance_squared(self.range.center) <= self.range.radius.powi(2))
    }

    /// `None` if only its shadows can tell.
    pub fn affects_view_by_range(&self, view: &CameraView) -> Option<bool> {
        let Some(survey) = view.receivers.as_ref().filter(|_| self.bounds().is_in_coordinate_range()) else {
            return Some(true);
        };
        if self.reaches_any(&survey.never_occluded_bounds) {
            Some(true)
        } else if view.occlusion.occludes(&self.bounds().grown(survey.visible_volume.lookup_margin())) {
            Some(false)
        } else {
            let has_sharp_shadows = self.shadows.is_some_and(|lamp| lamp.has_bounded_filter);
            (!has_sharp_shadows || !view.settings.shadows || self.reaches_any(&survey.unshadowed_bounds))
                .then_some(true)
        }
    }

    pub fn affects_view_past_occluders(
        &self,
        view: &CameraView,
        walls: &OccluderRayCaster,
        lights: &LightCullingParams,
        lit: &mut LitPointCache,
    ) -> bool {
        let (Some(VisibleReceivers { visible_volume: seen, .. }), Some(LocalLightShadow { shape, .. })) =
            (&view.receivers, &self.shadows)
        else {
            return true;
        };
        let viewer = OccluderView::for_shadow_map(self.layers, ViewPass::LocalShadows);
        let from_lamp = |origin, direction, reach, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            walls.cast_ray(
                &OccluderRay { origin, direction, t_max: reach, min_area: 0.0 },
                |OccluderHit { occluder: wall, ref quad, distance, .. }| {
                    let is_in_map = shape.is_past_near_planes(quad) && !lights.non_casters.contains(wall.entity);
                    (is_in_map && walls.is_opaque(wall, quad, shape.position.extend(1.0), &viewer))
                        .then(|| visit(quad, distance))
                },
            );
        };

        let view_from_world = Mat4::from(view.pose.world_from_view).as_dmat4().inverse();
        let clip_from_world = view.pose.clip_from_view.as_dmat4() * view_from_world;
        let eye = clip_from_world.inverse().z_axis;
        let is_perspective = view.pose.clip_from_view.row(3).truncate() != Vec3::ZERO;
        let viewpoint = if is_perspective { eye / eye.w } else { eye.truncate().normalize().extend(0.0) };
        let near = clip_from_world.row(3) - clip_from_world.row(2);
        let is_mirrored = clip_from_world.determinant() < 0.0;
        // Blended meshes may show through a blended wall that the camera's own culling has not met.
        let viewer =
            OccluderView { invert_culling: view.invert_culling != is_mirrored, reads_depth: true, ..view.viewer() };
        let from_eye = |origin, direction, reach, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            if view.occlusion.buffer().is_some() {
                walls.cast_ray(
                    &OccluderRay { origin, direction, t_max: reach, min_area: 0.0 },
                    |OccluderHit { occluder: wall, ref quad, distance, .. }| {
                        walls.is_opaque(wall, quad, viewpoint.as_vec4(), &viewer).then(|| visit(quad, distance))
                    },
                );
            }
        };
        let witness = CameraVisibility {
            visible_volume: seen,
            viewpoint,
            near_plane: near / near.truncate().length(),
            is_multisampled: view.sample_grid.is_some_and(|grid| grid.sample_count > 1),
            occluders: &from_eye,
            visible_box_mask: &|boxes| view.occlusion.visible_mask(boxes),
        };
        !(viewpoint.is_finite() && witness.near_plane.is_finite())
            || light_reaches_view(shape, &from_lamp, &witness, lit)
    }
}

/// A camera that a lamp would light if it were visible.
pub struct LightViewPair<'a> {
    pub light: &'a LocalLight<'a>,
    pub view: &'a CameraView,
    pub is_listed: bool,
    /// `None` until it is known.
    pub affects_view: Option<bool>,
}

/// `known` is by lamp and camera.
pub fn test_pairs_against_occluders(
    meetings: &mut [LightViewPair],
    known: &mut HashMap<[Entity; 2], LitPointCache>,
    lights: &LightCullingParams,
    occluders: &Occluders,
) {
    let pair = |meeting: &LightViewPair| [meeting.light.entity, meeting.view.entity];
    let undecided = meetings.iter_mut().filter(|meeting| meeting.affects_view.is_none());
    let mut jobs: Vec<_> =
        undecided.map(|meeting| (known.remove(&pair(meeting)).unwrap_or_default(), meeting)).collect();
    if known.len() > MAX_IDLE_PAIRS {
        known.clear();
    }
    if !jobs.is_empty() {
        let walls = OccluderRayCaster::new(occluders);
        parallel::for_each(&mut jobs, |(lit, meeting)| {
            meeting.affects_view = Some(meeting.light.affects_view_past_occluders(meeting.view, &walls, lights, lit));
        });
    }
    known.extend(jobs.into_iter().map(|(lit, meeting)| (pair(meeting), lit)));
}
