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

use super::{
    posed_bounds::PosedBounds,
    view::{CameraView, Survey},
};
use crate::{
    geometry::{Bounds, Overlap},
    plugin::index::{EntityIndex, NeverOccluded, world_bounds},
    umbra::SeenSpace,
};

/// A box around more meshes than this is too large to be worth finding.
const MAX_MEASURED: usize = 1024;
/// A camera on a layer of its own with no more meshes than this, as for a first-person weapon, has those without a
/// box measured.
const MAX_POSED: usize = 16;

#[derive(QueryData)]
struct Receiver {
    entity: Entity,
    transform: &'static GlobalTransform,
    aabb: Option<&'static Aabb>,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    never_occluded: Has<NeverOccluded>,
    no_frustum_culling: Has<NoFrustumCulling>,
    is_decal: Has<ForwardDecal>,
    is_skinned: Has<SkinnedMesh>,
    bounds_follow_skin: Has<DynamicSkinnedMeshBounds>,
    is_morphed: Has<MeshMorphWeights>,
    ignores_shadows: Has<NotShadowReceiver>,
    shadows_its_far_side: Has<TransmittedShadowReceiver>,
}

impl ReceiverItem<'_, '_> {
    fn bounds(&self) -> Bounds {
        let may_leave_it = self.no_frustum_culling || self.is_morphed || (self.is_skinned && !self.bounds_follow_skin);
        let bounds = self.aabb.filter(|_| !may_leave_it).map(|aabb| world_bounds(aabb, self.transform));
        bounds.filter(|bounds| bounds.is_usable()).unwrap_or(Bounds::EVERYWHERE)
    }
}

#[derive(SystemParam)]
pub struct Surveyor<'w, 's> {
    index: Res<'w, EntityIndex>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    posed_bounds: PosedBounds<'w, 's>,
    fogs: Query<'w, 's, &'static VolumetricFog>,
    receivers: Query<'w, 's, Receiver>,
    transmitters: Query<'w, 's, Receiver, With<TransmittedShadowReceiver>>,
    /// These are in no list.
    unculled: Query<'w, 's, (Entity, &'static InheritedVisibility), (With<Mesh3d>, With<NoCpuCulling>)>,
}

impl Surveyor<'_, '_> {
    /// `None` if the camera may read any shadow anywhere. `Survey::unshadowed` is filled only if asked for.
    pub fn survey(&self, view: &CameraView, lists: &VisibleEntities, find_unshadowed: bool) -> Option<Survey> {
        let (pose, fog) = (&view.pose, self.fogs.get(view.entity).ok());
        // Bevy's fog marches as if in perspective, and so leaves an orthographic frustum.
        if !view.settings.occlusion && !view.settings.shadows || (fog.is_some() && pose.clip_from_view.w_axis.w != 0.0)
        {
            return None;
        }
        let listed = if view.is_3d { lists.get(TypeId::of::<Mesh3d>()) } else { &[] };
        let unculled = self.unculled.iter().filter(|(_, shown)| view.is_3d && shown.get()).map(|(entity, _)| entity);

        // Another renderer's entities may be lit too, and could be anywhere.
        let known = [TypeId::of::<Mesh3d>(), TypeId::of::<ClusterVisibilityClass>()];
        let has_others = lists.entities.iter().any(|(class, list)| !known.contains(class) && !list.is_empty());
        let measures = !(view.is_3d && has_others) && fog.is_none() && listed.len() <= MAX_MEASURED;
        let mut extent = if measures { Bounds::EMPTY } else { Bounds::EVERYWHERE };
        let (mut exposed, mut unshadowed) = (view.drawn_over.clone(), Vec::new());
        let is_overlay = listed.len() <= MAX_POSED && !view.layers.intersects(&default());
        let is_of_interest = |entity: &Entity| measures || find_unshadowed || !self.index.is_occludable(*entity);
        for item in self.receivers.iter_many(listed.iter().copied().filter(is_of_interest).chain(unculled)) {
            let (bounds, material) = (item.bounds(), self.material_of(&item));
            if extent != Bounds::EVERYWHERE {
                extent = extent.union(self.certain_bounds(&item, is_overlay));
            }
            if bounds.is_usable() && view.volume.overlap(&bounds) == Overlap::Outside {
                continue;
            }
            if item.never_occluded || item.is_decal || material.is_some_and(|material| material.depth_bias >= 1.0) {
                exposed.push(bounds);
            }
            let lets_light_in = |material: &StandardMaterial| {
                let lights_far_side = material.diffuse_transmission > 0.0 && !item.shadows_its_far_side;
                !material.unlit && (item.ignores_shadows || lights_far_side)
            };
            if find_unshadowed && material.is_none_or(lets_light_in) {
                unshadowed.push(bounds);
            }
        }

        let pixels = view.grid.map_or(UVec2::ONE, |grid| grid.pixels.max(UVec2::ONE));
        let depths = view.occlusion.buffer().map(|(buffer, _)| buffer.coarse_depths());
        let mut seen = SeenSpace::new(pose.clip_from_view, &pose.world_from_view, pixels, depths, &exposed);
        seen.limit_to(extent);
        seen.add_slack(view.rounding);
        seen.add_slack(self.thickest(listed).max(fog.map_or(0.0, |fog| fog.jitter.abs())));
        seen.slack().is_finite().then_some(Survey { seen, exposed, unshadowed, has_fog: fog.is_some() })
    }

    /// A box that holds all that is drawn of a mesh, wherever its own is.
    fn certain_bounds(&self, item: &ReceiverItem, may_pose: bool) -> Bounds {
        if item.never_occluded || self.index.moves_late(item.entity) {
            return Bounds::EVERYWHERE;
        }
        // The index has checked that a skin's box follows its pose.
        let has_box = !item.is_skinned || self.index.is_occludable(item.entity);
        let own = Some(item.bounds()).filter(|bounds| has_box && bounds.is_usable());
        let posed = || self.posed_bounds.of(item.entity).filter(|bounds| bounds.is_usable());
        own.or_else(|| may_pose.then(posed)?).unwrap_or(Bounds::EVERYWHERE)
    }

    fn material_of(&self, item: &ReceiverItem) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(item.material?)
    }

    /// A translucent mesh reads shadows on its far side too, as far in as it is thick.
    fn thickest(&self, listed: &[Entity]) -> f32 {
        let is_drawn = |entity| listed.binary_search(&entity).is_ok() || self.unculled.contains(entity);
        let thickness = |item: ReceiverItem| {
            let linear = item.transform.affine().matrix3;
            let stretch = (0..3).map(|axis| linear.col(axis).length_squared()).sum::<f32>().sqrt();
            self.material_of(&item).map_or(f32::INFINITY, |material| material.thickness.abs() * stretch)
        };
        self.transmitters.iter().filter(|item| is_drawn(item.entity)).map(thickness).fold(0.0, f32::max)
    }
}
