//! What one search for shadow casters is about, and the geometry of its light.
//!
//! A caster is needed only if its shadow volume, which is its box swept away from the light, meets a receiver.

use bevy::{
    camera::{
        primitives::{Frustum, Sphere},
        visibility::RenderLayers,
    },
    math::primitives::ViewFrustum,
    prelude::*,
};
use smallvec::SmallVec;

use super::lists::CasterListId;
use crate::{
    bevy_compat::culling::shadow_maps::CUBE_FACE_COUNT,
    geometry::{Bounds, SweptBox},
    plugin::{culling::occluder_rays::OccluderRay, warmup::ViewPass},
    shadow_culling::{FilterRadius, LocalLightShape, ReceiverVolume},
    simd::eight::LANES8,
};

/// A bit for each map of a search.
pub type ShadowMapMask = u8;

/// The most maps in one search.
pub const MAX_MAPS_PER_SEARCH: usize = ShadowMapMask::BITS as usize;

/// The most boxes that [`CasterSearch::cull_by_receivers`] takes at once.
pub const RECEIVER_TEST_BATCH_SIZE: usize = 64;

/// A caster is widened by this share of the lookups' margin, which is many times a GPU's rounding, before it is tested
/// against an occluder.
const OCCLUDER_TEST_MARGIN: f32 = 0.1;

/// It is also widened by this many times the rounding error of its own coordinates.
const OCCLUDER_TEST_EPSILONS: f32 = 32.0;

/// The receivers that read one cascade.
pub struct CascadeReceivers<'a> {
    pub filter_radius: FilterRadius,
    pub volume: ReceiverVolume<'a>,
}

/// The light of a search, and what its shadows may fall on.
pub enum SearchLight<'a> {
    Directional {
        /// The direction towards the light.
        towards: Vec3A,
        /// The receivers of each cascade. `None` if they could be anywhere.
        receivers: Option<Vec<CascadeReceivers<'a>>>,
        /// The widest of the cascades' texels.
        max_texel_size: f32,
    },
    Local {
        shape: LocalLightShape,
        /// The receivers of each camera. `None` if they could be anywhere.
        receivers: Option<Vec<ReceiverVolume<'a>>>,
    },
}

/// A search for the casters of one light's cascades for one camera, of its cube faces, or of its one map.
pub struct CasterSearch<'a> {
    pub list_id: CasterListId,
    pub light: SearchLight<'a>,
    /// One for each map.
    pub frusta: &'a [Frustum],
    pub layers: &'a RenderLayers,
    /// The view whose distance decides `VisibilityRange`s.
    pub lod_origin: Option<Entity>,
    pub culls_occluded_casters: bool,
}

/// An entity that may be a caster in some of a search's maps.
#[derive(Clone, Copy)]
pub struct CasterCandidate {
    pub entity: Entity,
    /// The maps that it has not been culled from.
    pub maps: ShadowMapMask,
    /// The maps whose frusta hold all of its box.
    pub fully_inside: ShadowMapMask,
}

impl CasterSearch<'_> {
    /// A local light's range. A directional light has none, and takes casters from before its near planes too.
    pub fn range(&self) -> Option<Sphere> {
        match &self.light {
            SearchLight::Directional { .. } => None,
            SearchLight::Local { shape, .. } => Some(Sphere { center: shape.position, radius: shape.range }),
        }
    }

    /// A copy of this search that makes only Bevy's tests.
    pub fn without_occlusion(&self) -> Self {
        let light = match self.light {
            SearchLight::Directional { towards, max_texel_size, .. } => {
                SearchLight::Directional { towards, receivers: None, max_texel_size }
            }
            SearchLight::Local { shape, .. } => SearchLight::Local { shape, receivers: None },
        };
        Self { light, culls_occluded_casters: false, ..*self }
    }

    /// A bit for each of this search's maps.
    pub fn all_maps(&self) -> ShadowMapMask {
        debug_assert!(self.frusta.len() <= MAX_MAPS_PER_SEARCH, "each map needs a bit of the mask");
        // The shift is made in 32 bits, since eight maps would overflow the mask's own type.
        ((1u32 << self.frusta.len()) - 1) as ShadowMapMask
    }

    /// The pass whose pipelines draw the maps.
    pub fn pass(&self) -> ViewPass {
        match self.light {
            SearchLight::Directional { .. } => ViewPass::DirectionalShadows,
            SearchLight::Local { .. } => ViewPass::LocalShadows,
        }
    }

    /// The light as a homogeneous point, which is at infinity for a directional light.
    pub fn viewpoint(&self) -> Vec4 {
        match &self.light {
            SearchLight::Directional { towards, .. } => towards.extend(0.0),
            SearchLight::Local { shape, .. } => shape.position.extend(1.0),
        }
    }

    /// The cube faces that no receiver reads. Only a point light has any.
    pub fn unread_faces(&self) -> ShadowMapMask {
        let SearchLight::Local { shape, receivers: Some(receivers) } = &self.light else { return 0 };
        if self.frusta.len() != CUBE_FACE_COUNT {
            return 0;
        }

        let meets_receiver = |beams: &[SweptBox]| receivers.iter().any(|volume| volume.intersection_mask(beams) != 0);
        let mut unread = 0;
        for (face, frustum) in self.frusta.iter().enumerate() {
            // The beams are tested a vector at a time, so that the first hit spares the rest.
            let axis = frustum.half_spaces[ViewFrustum::NEAR_PLANE_IDX].normal();
            let beams: SmallVec<[_; 16]> = shape.cube_face_beams(axis).collect();
            if !beams.chunks(LANES8).any(meets_receiver) {
                unread |= 1 << face;
            }
        }
        unread
    }

    /// Clears, in the mask of each box, the maps in which nothing in that box could shade a receiver.
    pub fn cull_by_receivers(&self, boxes: &[Bounds], maps: &mut [ShadowMapMask]) {
        debug_assert_eq!(boxes.len(), maps.len(), "each box has a mask");
        debug_assert!(boxes.len() <= RECEIVER_TEST_BATCH_SIZE, "each box needs a bit of the result");
        match &self.light {
            SearchLight::Directional { towards, receivers: Some(cascades), .. } => {
                // Each cascade has its own receivers and filter radius, so a box may go from one and stay in another.
                for (map, CascadeReceivers { filter_radius, volume }) in cascades.iter().enumerate() {
                    let shadow_of = |bounds: &Bounds| Some(filter_radius.directional_shadow_volume(*towards, bounds));
                    cull_from_maps(1 << map, std::slice::from_ref(volume), shadow_of, boxes, maps);
                }
            }
            SearchLight::Local { shape, receivers: Some(receivers) } => {
                // The shadow is not split by cube face, so a box keeps all of its maps or none.
                cull_from_maps(ShadowMapMask::MAX, receivers, |bounds| shape.shadow_volume(bounds), boxes, maps);
            }
            _ => {}
        }
    }

    /// A caster's box, as it is tested against an occluder.
    pub fn with_occluder_margin(&self, bounds: Bounds) -> Bounds {
        let lookup_margin = match &self.light {
            SearchLight::Directional { max_texel_size, .. } => *max_texel_size,
            SearchLight::Local { shape, .. } => {
                // A local light's filter is widest at the point of the box that is farthest from it.
                let to_farthest_corner = (bounds.center() - shape.position).abs() + bounds.half_size();
                shape.filter_radius.per_distance * to_farthest_corner.length()
            }
        };
        let rounding = bounds.max_abs_coordinate() * OCCLUDER_TEST_EPSILONS * f32::EPSILON;
        bounds.grown(lookup_margin * OCCLUDER_TEST_MARGIN + rounding)
    }

    /// The ray from a box's centre to the light.
    pub fn ray_to_light(&self, bounds: &Bounds) -> OccluderRay {
        let origin = bounds.center();
        match &self.light {
            SearchLight::Directional { towards, .. } => {
                // A polygon that is smaller than the box's silhouette cannot cover it. The silhouette is three of
                // the box's faces, each foreshortened by its cosine with the light.
                let half = bounds.half_size();
                let quarter_face_areas = Vec3A::new(half.y * half.z, half.z * half.x, half.x * half.y);
                let silhouette_area = 4.0 * quarter_face_areas.dot(towards.abs());
                OccluderRay { origin, direction: *towards, t_max: f32::MAX, min_area: silhouette_area }
            }
            SearchLight::Local { shape, .. } => {
                // The direction is not normalised, so the ray reaches the light at 1.
                OccluderRay { origin, direction: shape.position - origin, t_max: 1.0, min_area: 0.0 }
            }
        }
    }
}

/// Clears `tested_maps` in the mask of each box whose shadow volume meets none of the receivers. A box that `shadow_of`
/// gives no volume for keeps its maps.
fn cull_from_maps(
    tested_maps: ShadowMapMask,
    receivers: &[ReceiverVolume],
    shadow_of: impl Fn(&Bounds) -> Option<SweptBox>,
    boxes: &[Bounds],
    maps: &mut [ShadowMapMask],
) {
    // Gather the shadows that need a test. Bit `i` of the result is for the box at `box_indices[i]`.
    let mut box_indices = SmallVec::<[usize; RECEIVER_TEST_BATCH_SIZE]>::new();
    let mut shadows = SmallVec::<[SweptBox; RECEIVER_TEST_BATCH_SIZE]>::new();
    for (box_index, bounds) in boxes.iter().enumerate() {
        if maps[box_index] & tested_maps != 0
            && let Some(shadow) = shadow_of(bounds)
        {
            box_indices.push(box_index);
            shadows.push(shadow);
        }
    }

    // A box is needed if its shadow meets any of the receivers.
    let needed = receivers.iter().fold(0, |needed, volume| needed | volume.intersection_mask(&shadows));
    for (bit, &box_index) in box_indices.iter().enumerate() {
        maps[box_index] &= if needed >> bit & 1 == 1 { ShadowMapMask::MAX } else { !tested_maps };
    }
}
