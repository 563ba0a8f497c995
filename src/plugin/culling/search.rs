//! What one search for shadow casters is about, and the geometry of its light.

use bevy::{
    camera::{
        primitives::{Frustum, Sphere},
        visibility::RenderLayers,
    },
    math::primitives::ViewFrustum,
    prelude::*,
};
use smallvec::SmallVec;

use super::walls::Probe;
use crate::{
    geometry::{Bounds, Sweep},
    plugin::warmup::Pass,
    simd::eight::EIGHT,
    umbra::{LampShape, Receivers, Stray},
};

/// The most maps in one search.
pub const MAX_MAPS: usize = 8;
/// A caster is widened by this share of the lookups' margin, which is many times a GPU's rounding,
/// before it is tested against a wall.
const WALL_MARGIN: f32 = 0.1;

/// A bit for each map of a search.
pub type Maps = u8;

pub enum Source<'a> {
    Sun {
        towards: Vec3A,
        /// The receivers of each cascade. `None` if they could be anywhere.
        cascades: Option<Vec<(Stray, Receivers<'a>)>>,
        /// The widest of the cascades' texels.
        texel: f32,
    },
    Lamp {
        shape: LampShape,
        /// The receivers of each camera. `None` if they could be anywhere.
        receivers: Option<Vec<Receivers<'a>>>,
    },
}

/// One light's cascades for one camera, its cube faces or its one map.
pub struct Search<'a> {
    pub source: Source<'a>,
    pub frusta: &'a [Frustum],
    pub layers: &'a RenderLayers,
    /// The view whose distance decides `VisibilityRange`s.
    pub range_origin: Option<Entity>,
    pub drops_those_behind_walls: bool,
}

#[derive(Clone, Copy)]
pub struct CasterEntry {
    pub entity: Entity,
    pub maps: Maps,
    /// The maps whose frusta hold all of its box.
    pub inside: Maps,
}

impl Search<'_> {
    /// A sun has none, and takes casters from before its near planes too.
    pub fn range(&self) -> Option<Sphere> {
        match &self.source {
            Source::Sun { .. } => None,
            Source::Lamp { shape, .. } => Some(Sphere { center: shape.position, radius: shape.range }),
        }
    }

    /// The same search with only Bevy's tests.
    pub fn unculled(&self) -> Self {
        let source = match self.source {
            Source::Sun { towards, texel, .. } => Source::Sun { towards, cascades: None, texel },
            Source::Lamp { shape, .. } => Source::Lamp { shape, receivers: None },
        };
        Self { source, drops_those_behind_walls: false, ..*self }
    }

    pub fn pass(&self) -> Pass {
        match self.source {
            Source::Sun { .. } => Pass::SunShadows,
            Source::Lamp { .. } => Pass::LampShadows,
        }
    }

    pub fn viewpoint(&self) -> Vec4 {
        match &self.source {
            Source::Sun { towards, .. } => towards.extend(0.0),
            Source::Lamp { shape, .. } => shape.position.extend(1.0),
        }
    }

    pub fn unread_faces(&self) -> Maps {
        let (Source::Lamp { shape, receivers: Some(receivers) }, 6) = (&self.source, self.frusta.len()) else {
            return 0;
        };
        let is_read = |face: &Frustum| {
            let beams: SmallVec<[_; 16]> =
                shape.beams_of_face(face.half_spaces[ViewFrustum::NEAR_PLANE_IDX].normal()).collect();
            beams.chunks(EIGHT).any(|beams| receivers.iter().any(|receivers| receivers.reached_by(beams) != 0))
        };
        (0..).zip(self.frusta).filter(|(_, face)| !is_read(face)).fold(0, |maps, (map, _)| maps | 1 << map)
    }

    /// For up to 64 boxes, leaves those of each one's maps in which something in it could shade what is seen.
    pub fn keep_needed(&self, boxes: &[Bounds], maps: &mut [Maps]) {
        let (mut places, mut shadows) = (SmallVec::<[usize; 64]>::new(), SmallVec::<[Sweep; 64]>::new());
        let mut drop_unneeded = |dropped: Maps, readers: &[Receivers], shadow_of: &dyn Fn(&Bounds) -> Option<Sweep>| {
            places.clear();
            shadows.clear();
            for (place, bounds) in boxes.iter().enumerate().filter(|&(place, _)| maps[place] & dropped != 0) {
                if let Some(shadow) = shadow_of(bounds) {
                    places.push(place);
                    shadows.push(shadow);
                }
            }
            let reached = readers.iter().fold(0, |reached, receivers| reached | receivers.reached_by(&shadows));
            for (index, &place) in places.iter().enumerate() {
                maps[place] &= if reached >> index & 1 == 1 { Maps::MAX } else { !dropped };
            }
        };
        match &self.source {
            Source::Sun { towards, cascades: Some(cascades), .. } => {
                for (map, (stray, receivers)) in cascades.iter().enumerate() {
                    drop_unneeded(1 << map, std::slice::from_ref(receivers), &|bounds| {
                        Some(stray.shadow_from_sun(*towards, bounds))
                    });
                }
            }
            Source::Lamp { shape, receivers: Some(receivers) } => {
                drop_unneeded(Maps::MAX, receivers, &|bounds| shape.shadow_of(bounds))
            }
            _ => {}
        }
    }

    /// A caster's box, as it is tested against a wall.
    pub fn widened(&self, bounds: Bounds) -> Bounds {
        let margin = match &self.source {
            Source::Sun { texel, .. } => *texel,
            Source::Lamp { shape, .. } => {
                shape.stray.per_distance * ((bounds.center() - shape.position).abs() + bounds.half_size()).length()
            }
        };
        bounds.grown(margin * WALL_MARGIN + bounds.magnitude() * 32.0 * f32::EPSILON)
    }

    /// The ray from a box's centre to the light.
    pub fn probe_from(&self, bounds: &Bounds) -> Probe {
        let (origin, half) = (bounds.center(), bounds.half_size());
        match &self.source {
            Source::Sun { towards, .. } => {
                let faces = Vec3A::new(half.y * half.z, half.z * half.x, half.x * half.y);
                Probe { origin, direction: *towards, reach: f32::MAX, min_area: 4.0 * faces.dot(towards.abs()) }
            }
            Source::Lamp { shape, .. } => {
                Probe { origin, direction: shape.position - origin, reach: 1.0, min_area: 0.0 }
            }
        }
    }
}
