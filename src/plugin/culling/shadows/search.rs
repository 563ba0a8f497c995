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

use crate::{
    geometry::{Bounds, SweptBox},
    plugin::{culling::occluder_rays::OccluderRay, warmup::ViewPass},
    shadow_culling::{FilterRadius, LocalLightShape, ReceiverVolume},
    simd::eight::LANES8,
};

/// The most maps in one search.
pub const MAX_MAPS_PER_SEARCH: usize = 8;
/// A caster is widened by this share of the lookups' margin, which is many times a GPU's rounding,
/// before it is tested against a wall.
const OCCLUDER_TEST_MARGIN: f32 = 0.1;

/// A bit for each map of a search.
pub type ShadowMapMask = u8;

pub enum SearchLight<'a> {
    Directional {
        towards: Vec3A,
        /// The receivers of each cascade. `None` if they could be anywhere.
        cascades: Option<Vec<(FilterRadius, ReceiverVolume<'a>)>>,
        /// The widest of the cascades' texels.
        texel: f32,
    },
    Local {
        shape: LocalLightShape,
        /// The receivers of each camera. `None` if they could be anywhere.
        receivers: Option<Vec<ReceiverVolume<'a>>>,
    },
}

/// One light's cascades for one camera, its cube faces or its one map.
pub struct CasterSearch<'a> {
    pub light: SearchLight<'a>,
    pub frusta: &'a [Frustum],
    pub layers: &'a RenderLayers,
    /// The view whose distance decides `VisibilityRange`s.
    pub lod_origin: Option<Entity>,
    pub culls_occluded_casters: bool,
}

#[derive(Clone, Copy)]
pub struct CasterCandidate {
    pub entity: Entity,
    pub maps: ShadowMapMask,
    /// The maps whose frusta hold all of its box.
    pub fully_inside: ShadowMapMask,
}

impl CasterSearch<'_> {
    /// A sun has none, and takes casters from before its near planes too.
    pub fn range(&self) -> Option<Sphere> {
        match &self.light {
            SearchLight::Directional { .. } => None,
            SearchLight::Local { shape, .. } => Some(Sphere { center: shape.position, radius: shape.range }),
        }
    }

    /// The same search with only Bevy's tests.
    pub fn without_occlusion(&self) -> Self {
        let source = match self.light {
            SearchLight::Directional { towards, texel, .. } => {
                SearchLight::Directional { towards, cascades: None, texel }
            }
            SearchLight::Local { shape, .. } => SearchLight::Local { shape, receivers: None },
        };
        Self { light: source, culls_occluded_casters: false, ..*self }
    }

    pub fn pass(&self) -> ViewPass {
        match self.light {
            SearchLight::Directional { .. } => ViewPass::DirectionalShadows,
            SearchLight::Local { .. } => ViewPass::LocalShadows,
        }
    }

    pub fn viewpoint(&self) -> Vec4 {
        match &self.light {
            SearchLight::Directional { towards, .. } => towards.extend(0.0),
            SearchLight::Local { shape, .. } => shape.position.extend(1.0),
        }
    }

    pub fn unread_faces(&self) -> ShadowMapMask {
        let (SearchLight::Local { shape, receivers: Some(receivers) }, 6) = (&self.light, self.frusta.len()) else {
            return 0;
        };
        let is_read = |face: &Frustum| {
            let beams: SmallVec<[_; 16]> =
                shape.cube_face_beams(face.half_spaces[ViewFrustum::NEAR_PLANE_IDX].normal()).collect();
            beams.chunks(LANES8).any(|beams| receivers.iter().any(|receivers| receivers.intersection_mask(beams) != 0))
        };
        (0..).zip(self.frusta).filter(|(_, face)| !is_read(face)).fold(0, |maps, (map, _)| maps | 1 << map)
    }

    /// For up to 64 boxes, leaves those of each one's maps in which something in it could shade what is seen.
    pub fn cull_by_receivers(&self, boxes: &[Bounds], maps: &mut [ShadowMapMask]) {
        let (mut places, mut shadows) = (SmallVec::<[usize; 64]>::new(), SmallVec::<[SweptBox; 64]>::new());
        let mut drop_unneeded = |dropped: ShadowMapMask,
                                 readers: &[ReceiverVolume],
                                 shadow_of: &dyn Fn(&Bounds) -> Option<SweptBox>| {
            places.clear();
            shadows.clear();
            for (place, bounds) in boxes.iter().enumerate().filter(|&(place, _)| maps[place] & dropped != 0) {
                if let Some(shadow) = shadow_of(bounds) {
                    places.push(place);
                    shadows.push(shadow);
                }
            }
            let reached = readers.iter().fold(0, |reached, receivers| reached | receivers.intersection_mask(&shadows));
            for (index, &place) in places.iter().enumerate() {
                maps[place] &= if reached >> index & 1 == 1 { ShadowMapMask::MAX } else { !dropped };
            }
        };
        match &self.light {
            SearchLight::Directional { towards, cascades: Some(cascades), .. } => {
                for (map, (stray, receivers)) in cascades.iter().enumerate() {
                    drop_unneeded(1 << map, std::slice::from_ref(receivers), &|bounds| {
                        Some(stray.directional_shadow_volume(*towards, bounds))
                    });
                }
            }
            SearchLight::Local { shape, receivers: Some(receivers) } => {
                drop_unneeded(ShadowMapMask::MAX, receivers, &|bounds| shape.shadow_volume(bounds))
            }
            _ => {}
        }
    }

    /// A caster's box, as it is tested against a wall.
    pub fn with_occluder_margin(&self, bounds: Bounds) -> Bounds {
        let margin = match &self.light {
            SearchLight::Directional { texel, .. } => *texel,
            SearchLight::Local { shape, .. } => {
                shape.filter_radius.per_distance
                    * ((bounds.center() - shape.position).abs() + bounds.half_size()).length()
            }
        };
        bounds.grown(margin * OCCLUDER_TEST_MARGIN + bounds.max_abs_coordinate() * 32.0 * f32::EPSILON)
    }

    /// The ray from a box's centre to the light.
    pub fn ray_to_light(&self, bounds: &Bounds) -> OccluderRay {
        let (origin, half) = (bounds.center(), bounds.half_size());
        match &self.light {
            SearchLight::Directional { towards, .. } => {
                let faces = Vec3A::new(half.y * half.z, half.z * half.x, half.x * half.y);
                OccluderRay { origin, direction: *towards, t_max: f32::MAX, min_area: 4.0 * faces.dot(towards.abs()) }
            }
            SearchLight::Local { shape, .. } => {
                OccluderRay { origin, direction: shape.position - origin, t_max: 1.0, min_area: 0.0 }
            }
        }
    }
}
