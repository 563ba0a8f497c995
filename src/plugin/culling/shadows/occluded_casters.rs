//! Finds the casters that an occluder hides from their light.
//!
//! A caster that one polygon of another covers whole adds nothing to the maps that both are in. Several polygons would
//! not do: between them could be a crack that only the GPU's rounding opens. The polygon is found by a ray, and
//! remembered so that the next frame can test it first.

use bevy::{ecs::entity::EntityHashMap, prelude::*};

use super::search::{CasterCandidate, CasterSearch, SearchLight, ShadowMapMask};
use crate::{
    geometry::{Bounds, Quad},
    plugin::{
        culling::occluder_rays::{LevelsRevision, OccluderHit, OccluderId, OccluderRayCaster},
        index::EntityIndex,
        level::OccluderView,
    },
    shadow_culling::OccluderVolume,
};

/// The most rays for one search in a frame. The casters that are left over wait for the next.
const MAX_RAYS: usize = 384;
/// A caster in the open is tried again after this many frames, and up to as many more.
const RETRY_FRAMES: u32 = 64;
/// With more casters than this, only some are looked at: where so much is visible, little is under a roof.
const MAX_CASTERS: usize = 4096;
/// All is forgotten past this many hints or polygons, which is what frees those of casters that have gone.
const MAX_HINTS: usize = 4 * MAX_CASTERS;

/// The `t_max` that ends a ray's search.
const STOP_RAY: f32 = -1.0;

/// What was last found out about a caster.
#[derive(Clone, Copy)]
enum OccluderHint {
    /// The cached polygon with this index hid it.
    Occluded { occluder: u32 },
    /// Nothing hid it, and it gets no ray until after this frame.
    Unoccluded { until: u32 },
}

/// A level's polygon that has hidden some caster.
struct CachedOccluder {
    id: OccluderId,
    quad: Quad,
    shadow_volume: OccluderVolume,
    /// The maps that the polygon is drawn in, and the frame in which that was found.
    maps: ShadowMapMask,
    maps_frame: u32,
}

/// What one search remembers from frame to frame.
#[derive(Default)]
pub struct CasterOcclusionCache {
    /// The light and the levels that `occluders` and `hints` hold for.
    viewpoint: Vec4,
    revision: LevelsRevision,
    frame: u32,
    occluders: Vec<CachedOccluder>,
    hints: EntityHashMap<OccluderHint>,
}

/// One search in one frame.
struct CasterOcclusionContext<'a> {
    search: &'a CasterSearch<'a>,
    ray_caster: &'a OccluderRayCaster<'a>,
    index: &'a EntityIndex,
    /// Sorted by entity.
    casters: &'a [CasterCandidate],
    ray_count: usize,
}

impl CasterOcclusionContext<'_> {
    /// The maps that hold all of this polygon, opaque. There are none unless its mesh is a caster itself.
    fn maps_containing(&self, occluder: OccluderId, quad: &Quad) -> ShadowMapMask {
        let Ok(index) = self.casters.binary_search_by_key(&occluder.entity, |caster| caster.entity) else { return 0 };
        // A cascade clamps the depth of what is before its near plane. A local light's map clips it, which would leave
        // a hole in the polygon.
        let is_clipped = match &self.search.light {
            SearchLight::Directional { .. } => false,
            SearchLight::Local { shape, .. } => !shape.is_past_near_planes(quad),
        };
        let viewer = OccluderView::for_shadow_map(self.search.layers, self.search.pass());
        let is_opaque = self.ray_caster.is_opaque(occluder, quad, self.search.viewpoint(), &viewer);
        if is_opaque && !is_clipped { self.casters[index].maps } else { 0 }
    }
}

impl CasterOcclusionCache {
    /// For each of the first [`MAX_CASTERS`] of the sorted casters, the maps that it adds nothing to.
    pub fn occluded_maps(
        &mut self,
        search: &CasterSearch,
        ray_caster: &OccluderRayCaster,
        index: &EntityIndex,
        casters: &[CasterCandidate],
    ) -> Vec<ShadowMapMask> {
        debug_assert!(casters.is_sorted_by_key(|caster| caster.entity), "occluders are found by binary search");
        self.start_frame(search.viewpoint(), ray_caster.revision);

        let mut context = CasterOcclusionContext { search, ray_caster, index, casters, ray_count: 0 };
        casters.iter().take(MAX_CASTERS).map(|caster| self.test_caster(&mut context, caster)).collect()
    }

    /// Forgets everything if the light or the levels have changed, or if too much has piled up.
    fn start_frame(&mut self, viewpoint: Vec4, revision: LevelsRevision) {
        let is_outdated = viewpoint != self.viewpoint || revision != self.revision;
        if is_outdated || self.hints.len().max(self.occluders.len()) > MAX_HINTS {
            *self = Self { viewpoint, revision, ..default() };
        }
        self.frame = self.frame.wrapping_add(1);
    }

    /// The maps in which one caster is occluded, by a cached polygon or else by one that a ray finds.
    #[inline]
    fn test_caster(&mut self, context: &mut CasterOcclusionContext, caster: &CasterCandidate) -> ShadowMapMask {
        let likely_occluder = match self.hints.get(&caster.entity) {
            // Once the frame has passed, the difference wraps round to a large number.
            Some(OccluderHint::Unoccluded { until }) if until.wrapping_sub(self.frame) <= 2 * RETRY_FRAMES => return 0,
            Some(&OccluderHint::Occluded { occluder }) => occluder as usize,
            // The polygon that was found last may hide this caster too. With none, the index wraps out of range.
            _ => self.occluders.len().wrapping_sub(1),
        };
        // A caster with no box to rely on is never occluded.
        let Some(bounds) = context.index.occludable.bounds_of(caster.entity) else { return 0 };
        let bounds = context.search.with_occluder_margin(bounds.grown(context.ray_caster.position_error));

        // Testing one cached polygon is far cheaper than a ray.
        let occluded = self.maps_hidden_by(likely_occluder, context, &bounds) & caster.maps;
        if occluded != 0 {
            self.hints.insert(caster.entity, OccluderHint::Occluded { occluder: likely_occluder as u32 });
            return occluded;
        }

        // A caster that gets no ray in this frame stays in its maps.
        context.ray_count += 1;
        if context.ray_count <= MAX_RAYS { self.cast_ray(context, caster, bounds) } else { 0 }
    }

    /// The maps in which the cached polygon with this index, if there is one, hides all of a box.
    #[inline]
    fn maps_hidden_by(&mut self, index: usize, context: &CasterOcclusionContext, bounds: &Bounds) -> ShadowMapMask {
        let Some(occluder) = self.occluders.get_mut(index) else { return 0 };
        if !occluder.shadow_volume.contains_box(bounds) {
            return 0;
        }
        // The polygon has not moved, but its material and the maps that it is in may change in any frame.
        if occluder.maps_frame != self.frame {
            occluder.maps = context.maps_containing(occluder.id, &occluder.quad);
            occluder.maps_frame = self.frame;
        }
        occluder.maps
    }

    /// Looks between a caster and the light for a polygon that covers it, and updates the caster's hint. Returns the
    /// maps in which it is occluded.
    fn cast_ray(
        &mut self,
        context: &CasterOcclusionContext,
        caster: &CasterCandidate,
        bounds: Bounds,
    ) -> ShadowMapMask {
        // The entity's index spreads the retries over the frames.
        let retry_frame = self.frame.wrapping_add(RETRY_FRAMES + caster.entity.index_u32() % RETRY_FRAMES);
        let mut hint = Some(OccluderHint::Unoccluded { until: retry_frame });
        let mut occluded = 0;

        let ray = context.search.ray_to_light(&bounds);
        context.ray_caster.cast_ray(&ray, |OccluderHit { occluder: id, quad, is_static, .. }| {
            let maps = context.maps_containing(id, &quad);
            // A back face that is in no map is ignored, so it does not keep the caster from being put off.
            if maps == 0 && !quad.is_front_facing(self.viewpoint) {
                return None;
            }
            // The ray tells only that the polygon covers the box's centre, and it has to cover all of it.
            let shadow_volume = OccluderVolume::from_quad(&quad, self.viewpoint.as_dvec4())?;
            if !shadow_volume.contains_box(&bounds) {
                return None;
            }

            // Even if the polygon hides nothing in this frame, it may in the next, so the caster is not put off.
            hint = None;
            occluded = maps & caster.maps;
            if occluded == 0 {
                return None;
            }
            // A dynamic occluder may move without a new revision, so its polygons are not cached.
            if is_static {
                hint = Some(OccluderHint::Occluded { occluder: self.occluders.len() as u32 });
                self.occluders.push(CachedOccluder { id, quad, shadow_volume, maps, maps_frame: self.frame });
            }
            Some(STOP_RAY)
        });

        match hint {
            Some(hint) => self.hints.insert(caster.entity, hint),
            None => self.hints.remove(&caster.entity),
        };
        occluded
    }
}
