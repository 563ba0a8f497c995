//! Finds where each camera sees light and shadow, from its occlusion buffer and its lists.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::Aabb,
        visibility::{DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, VisibleEntities},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::{NotShadowReceiver, TransmittedShadowReceiver, VolumetricFog, cluster::ClusterVisibilityClass},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::decal::ForwardDecal,
    prelude::*,
};

use super::posed_bounds::PosedBounds;
use crate::{
    geometry::{Bounds, Overlap},
    plugin::{
        culling::view::{CameraView, VisibleReceivers},
        index::{EntityIndex, NeverOccluded, world_bounds},
    },
    shadow_culling::VisibleVolume,
};

/// A box around more meshes than this is too large to be worth finding.
const MAX_MESHES_TO_BOUND: usize = 1024;
/// A camera on a layer of its own with no more meshes than this, as for a first-person weapon, has those without a
/// box measured.
const MAX_POSED_MESHES: usize = 16;

#[derive(QueryData)]
struct ShadowReceiverData {
    entity: Entity,
    transform: &'static GlobalTransform,
    aabb: Option<&'static Aabb>,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    never_occluded: Has<NeverOccluded>,
    no_frustum_culling: Has<NoFrustumCulling>,
    is_decal: Has<ForwardDecal>,
    is_skinned: Has<SkinnedMesh>,
    has_dynamic_skinned_bounds: Has<DynamicSkinnedMeshBounds>,
    is_morphed: Has<MeshMorphWeights>,
    not_shadow_receiver: Has<NotShadowReceiver>,
    transmitted_shadow_receiver: Has<TransmittedShadowReceiver>,
}

impl ShadowReceiverDataItem<'_, '_> {
    fn bounds(&self) -> Bounds {
        let may_leave_it =
            self.no_frustum_culling || self.is_morphed || (self.is_skinned && !self.has_dynamic_skinned_bounds);
        let bounds = self.aabb.filter(|_| !may_leave_it).map(|aabb| world_bounds(aabb, self.transform));
        bounds.filter(|bounds| bounds.is_in_coordinate_range()).unwrap_or(Bounds::INFINITE)
    }
}

#[derive(SystemParam)]
pub struct ReceiverFinder<'w, 's> {
    index: Res<'w, EntityIndex>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    posed_bounds: PosedBounds<'w, 's>,
    fogs: Query<'w, 's, &'static VolumetricFog>,
    receivers: Query<'w, 's, ShadowReceiverData>,
    transmitted_receivers: Query<'w, 's, ShadowReceiverData, With<TransmittedShadowReceiver>>,
    /// These are in no list.
    no_cpu_culling: Query<'w, 's, (Entity, &'static InheritedVisibility), (With<Mesh3d>, With<NoCpuCulling>)>,
}

impl ReceiverFinder<'_, '_> {
    /// `None` if the camera may read any shadow anywhere. `Survey::unshadowed` is filled only if asked for.
    pub fn find_visible_receivers(
        &self,
        view: &CameraView,
        lists: &VisibleEntities,
        find_unshadowed: bool,
    ) -> Option<VisibleReceivers> {
        let (pose, fog) = (&view.pose, self.fogs.get(view.entity).ok());
        // Bevy's fog marches as if in perspective, and so leaves an orthographic frustum.
        if !view.settings.occlusion && !view.settings.shadows || (fog.is_some() && pose.clip_from_view.w_axis.w != 0.0)
        {
            return None;
        }
        let listed = if view.is_3d { lists.get(TypeId::of::<Mesh3d>()) } else { &[] };
        let unculled =
            self.no_cpu_culling.iter().filter(|(_, shown)| view.is_3d && shown.get()).map(|(entity, _)| entity);

        // Another renderer's entities may be lit too, and could be anywhere.
        let known = [TypeId::of::<Mesh3d>(), TypeId::of::<ClusterVisibilityClass>()];
        let has_others = lists.entities.iter().any(|(class, list)| !known.contains(class) && !list.is_empty());
        let measures = !(view.is_3d && has_others) && fog.is_none() && listed.len() <= MAX_MESHES_TO_BOUND;
        let mut extent = if measures { Bounds::EMPTY } else { Bounds::INFINITE };
        let (mut exposed, mut unshadowed) = (view.missorted_blended_bounds.clone(), Vec::new());
        let is_overlay = listed.len() <= MAX_POSED_MESHES && !view.layers.intersects(&default());
        let is_of_interest = |entity: &Entity| measures || find_unshadowed || !self.index.is_occludable(*entity);
        for item in self.receivers.iter_many(listed.iter().copied().filter(is_of_interest).chain(unculled)) {
            let (bounds, material) = (item.bounds(), self.material_of(&item));
            if extent != Bounds::INFINITE {
                extent = extent.union(self.conservative_bounds(&item, is_overlay));
            }
            if bounds.is_in_coordinate_range() && view.frustum_volume.overlap(&bounds) == Overlap::Outside {
                continue;
            }
            if item.never_occluded || item.is_decal || material.is_some_and(|material| material.depth_bias >= 1.0) {
                exposed.push(bounds);
            }
            let lets_light_in = |material: &StandardMaterial| {
                let lights_far_side = material.diffuse_transmission > 0.0 && !item.transmitted_shadow_receiver;
                !material.unlit && (item.not_shadow_receiver || lights_far_side)
            };
            if find_unshadowed && material.is_none_or(lets_light_in) {
                unshadowed.push(bounds);
            }
        }

        let pixels = view.sample_grid.map_or(UVec2::ONE, |grid| grid.size.max(UVec2::ONE));
        let depths = view.occlusion.buffer().map(|(buffer, _)| buffer.coarse_depths());
        let mut seen = VisibleVolume::new(pose.clip_from_view, &pose.world_from_view, pixels, depths, &exposed);
        seen.set_scene_bounds(extent);
        seen.add_lookup_margin(view.position_error);
        seen.add_lookup_margin(self.max_transmission_thickness(listed).max(fog.map_or(0.0, |fog| fog.jitter.abs())));
        seen.lookup_margin().is_finite().then_some(VisibleReceivers {
            visible_volume: seen,
            never_occluded_bounds: exposed,
            unshadowed_bounds: unshadowed,
            has_volumetric_fog: fog.is_some(),
        })
    }

    /// A box that holds all that is drawn of a mesh, wherever its own is.
    fn conservative_bounds(&self, item: &ShadowReceiverDataItem, may_pose: bool) -> Bounds {
        if item.never_occluded || self.index.moves_after_culling(item.entity) {
            return Bounds::INFINITE;
        }
        // The index has checked that a skin's box follows its pose.
        let has_box = !item.is_skinned || self.index.is_occludable(item.entity);
        let own = Some(item.bounds()).filter(|bounds| has_box && bounds.is_in_coordinate_range());
        let posed = || self.posed_bounds.compute(item.entity).filter(|bounds| bounds.is_in_coordinate_range());
        own.or_else(|| may_pose.then(posed)?).unwrap_or(Bounds::INFINITE)
    }

    fn material_of(&self, item: &ShadowReceiverDataItem) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(item.material?)
    }

    /// A translucent mesh reads shadows on its far side too, as far in as it is thick.
    fn max_transmission_thickness(&self, listed: &[Entity]) -> f32 {
        let is_drawn = |entity| listed.binary_search(&entity).is_ok() || self.no_cpu_culling.contains(entity);
        let thickness = |item: ShadowReceiverDataItem| {
            let linear = item.transform.affine().matrix3;
            let stretch = (0..3).map(|axis| linear.col(axis).length_squared()).sum::<f32>().sqrt();
            self.material_of(&item).map_or(f32::INFINITY, |material| material.thickness.abs() * stretch)
        };
        self.transmitted_receivers.iter().filter(|item| is_drawn(item.entity)).map(thickness).fold(0.0, f32::max)
    }
}
