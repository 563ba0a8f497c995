//! Finds the casters that a wall hides from their light.
//!
//! A caster that one polygon of another covers whole adds nothing to the maps that both are in. Several
//! polygons would not do: between them could be a crack that only the GPU's rounding opens. The polygon
//! is found by a ray, and remembered so that the next frame can test it first.

use bevy::{ecs::entity::EntityHashMap, prelude::*};

use super::{
    search::{CasterEntry, Maps, Search, Source},
    walls::{Revision, WallHit, WallId, Walls},
};
use crate::{
    geometry::{Bounds, Quad},
    plugin::{index::EntityIndex, level::Viewer},
    umbra::WallShadow,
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
enum Hint {
    Behind { wall: u32 },
    Open { until: u32 },
}

struct Hider {
    id: WallId,
    quad: Quad,
    shadow: WallShadow,
    /// The maps that it is drawn in, and the frame in which that was found.
    maps: Maps,
    frame: u32,
}

/// What one search remembers.
#[derive(Default)]
pub struct Hiders {
    /// What `walls` and `hints` hold for.
    viewpoint: Vec4,
    revision: Revision,
    frame: u32,
    walls: Vec<Hider>,
    hints: EntityHashMap<Hint>,
}

struct Frame<'a> {
    search: &'a Search<'a>,
    walls: &'a Walls<'a>,
    /// Sorted.
    listed: &'a [CasterEntry],
}

impl Frame<'_> {
    /// The maps that hold all of this polygon, opaque.
    fn maps_with(&self, wall: WallId, quad: &Quad) -> Maps {
        let Ok(place) = self.listed.binary_search_by_key(&wall.entity, |other| other.entity) else { return 0 };
        let is_cut = matches!(&self.search.source, Source::Lamp { shape, .. } if !shape.is_clear_of(quad));
        let is_opaque = self.walls.is_opaque(
            wall,
            quad,
            self.search.viewpoint(),
            &Viewer::light(self.search.layers, self.search.pass()),
        );
        if is_opaque && !is_cut { self.listed[place].maps } else { 0 }
    }
}

impl Hiders {
    /// For each of the sorted casters, the maps that it adds nothing to.
    pub fn shaded_maps(
        &mut self,
        search: &Search,
        walls: &Walls,
        index: &EntityIndex,
        listed: &[CasterEntry],
    ) -> Vec<Maps> {
        let (viewpoint, revision) = (search.viewpoint(), walls.revision);
        if (viewpoint, revision) != (self.viewpoint, self.revision)
            || self.hints.len().max(self.walls.len()) > MAX_HINTS
        {
            *self = Self { viewpoint, revision, ..default() };
        }
        self.frame = self.frame.wrapping_add(1);
        let (frame, mut rays) = (Frame { search, walls, listed }, 0);
        let shaded_maps = |caster: &CasterEntry| {
            let hint = self.hints.get(&caster.entity).copied();
            if matches!(hint, Some(Hint::Open { until }) if until.wrapping_sub(self.frame) <= 2 * RETRY_FRAMES) {
                return None;
            }
            let bounds = search.widened(index.occludable.bounds_of(caster.entity)?.grown(walls.rounding));
            // With no hint, the wall that hid the last caster may hide this one.
            let first =
                if let Some(Hint::Behind { wall }) = hint { wall as usize } else { self.walls.len().wrapping_sub(1) };
            if let Some(wall) = self.walls.get_mut(first).filter(|wall| wall.shadow.holds(&bounds)) {
                if wall.frame != self.frame {
                    (wall.maps, wall.frame) = (frame.maps_with(wall.id, &wall.quad), self.frame);
                }
                if wall.maps & caster.maps != 0 {
                    self.hints.insert(caster.entity, Hint::Behind { wall: first as u32 });
                    return Some(wall.maps & caster.maps);
                }
            }
            rays += 1;
            (rays <= MAX_RAYS).then(|| self.cast_ray(&frame, caster, bounds))
        };
        listed.iter().take(MAX_CASTERS).map(shaded_maps).map(Option::unwrap_or_default).collect()
    }

    fn cast_ray(&mut self, frame: &Frame, caster: &CasterEntry, bounds: Bounds) -> Maps {
        let retry = self.frame.wrapping_add(RETRY_FRAMES + caster.entity.index_u32() % RETRY_FRAMES);
        let (mut shaded, mut hint) = (0, Some(Hint::Open { until: retry }));
        frame.walls.along(&frame.search.probe_from(&bounds), |WallHit { wall: id, quad, is_static, .. }| {
            let maps = frame.maps_with(id, &quad);
            if maps == 0 && !quad.faces(self.viewpoint) {
                return None;
            }
            let shadow = WallShadow::of_quad(&quad, self.viewpoint.as_dvec4()).filter(|wall| wall.holds(&bounds))?;
            // Even if it hides nothing now, it may in the next frame.
            (shaded, hint) = (maps & caster.maps, None);
            if shaded != 0 && is_static {
                hint = Some(Hint::Behind { wall: self.walls.len() as u32 });
                self.walls.push(Hider { id, quad, shadow, maps, frame: self.frame });
            }
            (shaded != 0).then_some(-1.0)
        });
        match hint {
            Some(hint) => self.hints.insert(caster.entity, hint),
            None => self.hints.remove(&caster.entity),
        };
        shaded
    }
}
