//! Finds the casters that a wall hides from their light.
//!
//! A caster that one polygon of another covers whole adds nothing to the maps that both are in. Several
//! polygons would not do: between them could be a crack that only the GPU's rounding opens. The polygon
//! is found by a ray, and remembered so that the next frame can test it first.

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

/// The most rays for one light in a frame. The casters that are left over wait for the next.
const MAX_RAYS: usize = 384;
/// A caster in the open is tried again after this many frames, and up to as many more.
const RETRY_FRAMES: u32 = 64;
/// With more casters than this, only some are looked at: where so much is seen, little is under a roof.
const MAX_CASTERS: usize = 4096;
/// All is forgotten past this many, which is what frees the hints for casters that have gone.
const MAX_HINTS: usize = 4 * MAX_CASTERS;

#[derive(Clone, Copy)]
enum OccluderHint {
    Occluded { wall: u32 },
    Unoccluded { until: u32 },
}

struct CachedOccluder {
    id: OccluderId,
    quad: Quad,
    shadow_volume: OccluderVolume,
    /// The maps that it is drawn in, and the frame in which that was found.
    maps: ShadowMapMask,
    maps_frame: u32,
}

/// What one search remembers.
#[derive(Default)]
pub struct CasterOcclusionCache {
    /// What `walls` and `hints` hold for.
    viewpoint: Vec4,
    revision: LevelsRevision,
    frame: u32,
    occluders: Vec<CachedOccluder>,
    hints: EntityHashMap<OccluderHint>,
}

struct CasterOcclusionContext<'a> {
    search: &'a CasterSearch<'a>,
    ray_caster: &'a OccluderRayCaster<'a>,
    /// Sorted.
    casters: &'a [CasterCandidate],
}

impl CasterOcclusionContext<'_> {
    /// The maps that hold all of this polygon, opaque.
    fn maps_containing(&self, wall: OccluderId, quad: &Quad) -> ShadowMapMask {
        let Ok(place) = self.casters.binary_search_by_key(&wall.entity, |other| other.entity) else { return 0 };
        let is_cut = matches!(&self.search.light, SearchLight::Local { shape, .. } if !shape.is_past_near_planes(quad));
        let is_opaque = self.ray_caster.is_opaque(
            wall,
            quad,
            self.search.viewpoint(),
            &OccluderView::for_shadow_map(self.search.layers, self.search.pass()),
        );
        if is_opaque && !is_cut { self.casters[place].maps } else { 0 }
    }
}

impl CasterOcclusionCache {
    /// For each of the sorted casters, the maps that it adds nothing to.
    pub fn occluded_maps(
        &mut self,
        search: &CasterSearch,
        walls: &OccluderRayCaster,
        index: &EntityIndex,
        listed: &[CasterCandidate],
    ) -> Vec<ShadowMapMask> {
        let (viewpoint, revision) = (search.viewpoint(), walls.revision);
        if (viewpoint, revision) != (self.viewpoint, self.revision)
            || self.hints.len().max(self.occluders.len()) > MAX_HINTS
        {
            *self = Self { viewpoint, revision, ..default() };
        }
        self.frame = self.frame.wrapping_add(1);
        let (frame, mut rays) = (CasterOcclusionContext { search, ray_caster: walls, casters: listed }, 0);
        let shaded_maps = |caster: &CasterCandidate| {
            let hint = self.hints.get(&caster.entity).copied();
            if matches!(hint, Some(OccluderHint::Unoccluded { until }) if until.wrapping_sub(self.frame) <= 2 * RETRY_FRAMES)
            {
                return None;
            }
            let bounds =
                search.with_occluder_margin(index.occludable.bounds_of(caster.entity)?.grown(walls.position_error));
            // With no hint, the wall that hid the last caster may hide this one.
            let first = if let Some(OccluderHint::Occluded { wall }) = hint {
                wall as usize
            } else {
                self.occluders.len().wrapping_sub(1)
            };
            if let Some(wall) = self.occluders.get_mut(first).filter(|wall| wall.shadow_volume.contains_box(&bounds)) {
                if wall.maps_frame != self.frame {
                    (wall.maps, wall.maps_frame) = (frame.maps_containing(wall.id, &wall.quad), self.frame);
                }
                if wall.maps & caster.maps != 0 {
                    self.hints.insert(caster.entity, OccluderHint::Occluded { wall: first as u32 });
                    return Some(wall.maps & caster.maps);
                }
            }
            rays += 1;
            (rays <= MAX_RAYS).then(|| self.cast_ray(&frame, caster, bounds))
        };
        listed.iter().take(MAX_CASTERS).map(shaded_maps).map(Option::unwrap_or_default).collect()
    }

    fn cast_ray(&mut self, frame: &CasterOcclusionContext, caster: &CasterCandidate, bounds: Bounds) -> ShadowMapMask {
        let retry = self.frame.wrapping_add(RETRY_FRAMES + caster.entity.index_u32() % RETRY_FRAMES);
        let (mut shaded, mut hint) = (0, Some(OccluderHint::Unoccluded { until: retry }));
        frame.ray_caster.cast_ray(
            &frame.search.ray_to_light(&bounds),
            |OccluderHit { occluder: id, quad, is_static, .. }| {
                let maps = frame.maps_containing(id, &quad);
                if maps == 0 && !quad.is_front_facing(self.viewpoint) {
                    return None;
                }
                let shadow = OccluderVolume::from_quad(&quad, self.viewpoint.as_dvec4())
                    .filter(|wall| wall.contains_box(&bounds))?;
                // Even if it hides nothing now, it may in the next frame.
                (shaded, hint) = (maps & caster.maps, None);
                if shaded != 0 && is_static {
                    hint = Some(OccluderHint::Occluded { wall: self.occluders.len() as u32 });
                    self.occluders.push(CachedOccluder {
                        id,
                        quad,
                        shadow_volume: shadow,
                        maps,
                        maps_frame: self.frame,
                    });
                }
                (shaded != 0).then_some(-1.0)
            },
        );
        match hint {
            Some(hint) => self.hints.insert(caster.entity, hint),
            None => self.hints.remove(&caster.entity),
        };
        shaded
    }
}
