//! Finds where each camera sees light and shadow, from its occlusion buffer and its lists.
//!
//! The *visible volume* is all of the frustum in front of the occluders, so it holds glass and fog too. It is widened
//! for meshes that show through occluders, and narrowed to a box around the visible meshes if they are few.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::Aabb,
        visibility::{DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers, VisibleEntities},
    },
    ecs::{archetype::Archetype, query::QueryData, system::SystemParam},
    light::{NotShadowReceiver, TransmittedShadowReceiver, VolumetricFog, cluster::ClusterVisibilityClass},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::decal::ForwardDecal,
    prelude::*,
};

use super::posed_bounds::PosedBounds;
use crate::{
    bevy_compat::app::materials::MIN_EFFECTIVE_DEPTH_BIAS,
    geometry::Bounds,
    plugin::{
        culling::view::{CameraView, VisibleReceivers},
        index::{EntityIndex, NeverOccluded, world_bounds},
        materials::custom_types::CustomMaterialTypes,
        warmup::{MeshFingerprints, PipelineWarmup},
    },
    shadow_culling::VisibleVolume,
};

/// A box around more meshes than this is too large to be worth finding.
const MAX_MESHES_TO_BOUND: usize = 1024;

/// A camera on a layer of its own with no more meshes than this, as for a first-person weapon, has those without a box
/// measured.
const MAX_POSED_MESHES: usize = 16;

/// The components that decide where a mesh is lit, and whether shadows fall on it.
#[derive(QueryData)]
struct ShadowReceiverData {
    entity: Entity,
    archetype: &'static Archetype,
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
    /// The mesh's box in world space, which is infinite if it has none that it keeps to.
    fn bounds(&self) -> Bounds {
        let may_leave_aabb =
            self.no_frustum_culling || self.is_morphed || (self.is_skinned && !self.has_dynamic_skinned_bounds);
        let bounds = self.aabb.filter(|_| !may_leave_aabb).map(|aabb| world_bounds(aabb, self.transform));
        bounds.filter(|bounds| bounds.is_in_coordinate_range()).unwrap_or(Bounds::INFINITE)
    }

    fn shows_through_occluders(&self, material: Option<&StandardMaterial>) -> bool {
        let is_biased = material.is_some_and(|material| material.depth_bias >= MIN_EFFECTIVE_DEPTH_BIAS);
        self.never_occluded || self.is_decal || is_biased
    }

    /// Whether a light may shine on the mesh from behind an occluder. A custom material may do anything.
    fn may_ignore_shadows(&self, material: Option<&StandardMaterial>) -> bool {
        let Some(material) = material else { return true };
        // Bevy shadows the light that passes through a mesh only if it has `TransmittedShadowReceiver`.
        let has_unshadowed_far_side = material.diffuse_transmission > 0.0 && !self.transmitted_shadow_receiver;
        !material.unlit && (self.not_shadow_receiver || has_unshadowed_far_side)
    }
}

/// The boxes that a camera's meshes add to what its occlusion buffer tells.
struct ReceiverBounds {
    /// A box around all that the camera draws. It is infinite if that is not known.
    scene: Bounds,
    never_occluded: Vec<Bounds>,
    unshadowed: Vec<Bounds>,
}

/// Finds a camera's [`VisibleReceivers`].
#[derive(SystemParam)]
pub struct ReceiverFinder<'w, 's> {
    index: Res<'w, EntityIndex>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    custom_types: Res<'w, CustomMaterialTypes>,
    warmup: Res<'w, PipelineWarmup>,
    fingerprints: MeshFingerprints<'w, 's>,
    posed_bounds: PosedBounds<'w, 's>,
    fogs: Query<'w, 's, &'static VolumetricFog>,
    receivers: Query<'w, 's, ShadowReceiverData>,
    transmitted_receivers: Query<'w, 's, ShadowReceiverData, With<TransmittedShadowReceiver>>,
    /// These meshes are drawn although they are in no list.
    no_cpu_culling: Query<'w, 's, (Entity, &'static InheritedVisibility), (With<Mesh3d>, With<NoCpuCulling>)>,
}

impl ReceiverFinder<'_, '_> {
    /// `None` if the camera may read any shadow anywhere. [`VisibleReceivers::unshadowed_bounds`] is filled only with
    /// `find_unshadowed`.
    pub fn find_visible_receivers(
        &self,
        view: &CameraView,
        lists: &VisibleEntities,
        find_unshadowed: bool,
    ) -> Option<VisibleReceivers> {
        if !view.settings.occlusion && !view.settings.shadows {
            return None;
        }
        // Bevy's fog marches as if in perspective, and so leaves an orthographic frustum.
        let pose = &view.pose;
        let fog = self.fogs.get(view.entity).ok();
        if fog.is_some() && pose.clip_from_view.w_axis.w != 0.0 {
            return None;
        }

        // Fog, and the entities of another renderer, may be lit too, and could be anywhere.
        let meshes = if view.is_3d { lists.get(TypeId::of::<Mesh3d>()) } else { &[] };
        let lights_only_meshes = fog.is_none() && !(view.is_3d && has_unknown_classes(lists));
        let find_scene_bounds = lights_only_meshes && meshes.len() <= MAX_MESHES_TO_BOUND;
        let bounds = self.find_bounds(view, meshes, find_scene_bounds, find_unshadowed);

        let pixels = view.sample_grid.map_or(UVec2::ONE, |grid| grid.size.max(UVec2::ONE));
        // With no buffer there are no depths, and the volume is the whole frustum.
        let depths = view.occlusion.buffer().map(|(buffer, _)| buffer.coarse_depths());
        let mut visible_volume =
            VisibleVolume::new(pose.clip_from_view, &pose.world_from_view, pixels, depths, &bounds.never_occluded);
        visible_volume.set_scene_bounds(bounds.scene);

        // Rounding, translucent meshes and the fog's jitter each take a lookup some way out of the volume.
        let fog_jitter = fog.map_or(0.0, |fog| fog.jitter.abs());
        visible_volume.add_lookup_margin(view.position_error);
        visible_volume.add_lookup_margin(self.max_transmission_thickness(meshes).max(fog_jitter));
        // A translucent mesh with an unknown material could read shadows anywhere.
        if !visible_volume.lookup_margin().is_finite() {
            return None;
        }

        Some(VisibleReceivers {
            visible_volume,
            never_occluded_bounds: bounds.never_occluded,
            unshadowed_bounds: bounds.unshadowed,
            has_volumetric_fog: fog.is_some(),
        })
    }

    /// Goes through the meshes that a camera draws: its `listed` ones, and those that need no list.
    fn find_bounds(
        &self,
        view: &CameraView,
        listed: &[Entity],
        find_scene_bounds: bool,
        find_unshadowed: bool,
    ) -> ReceiverBounds {
        let mut found = ReceiverBounds {
            scene: if find_scene_bounds { Bounds::EMPTY } else { Bounds::INFINITE },
            never_occluded: view.missorted_blended_bounds.clone(),
            unshadowed: Vec::new(),
        };
        let may_pose = listed.len() <= MAX_POSED_MESHES && !view.layers.intersects(&RenderLayers::default());

        // An occludable mesh never shows through an occluder, so it needs no lookup if nothing else is asked for.
        let needs_lookup = |entity: &Entity| find_scene_bounds || find_unshadowed || !self.index.is_occludable(*entity);
        let unlisted = self.no_cpu_culling.iter().filter(|(_, visibility)| view.is_3d && visibility.get());
        let meshes = listed.iter().copied().filter(needs_lookup).chain(unlisted.map(|(entity, _)| entity));

        for item in self.receivers.iter_many(meshes) {
            // Once the box is infinite, no further mesh is worth measuring.
            if found.scene != Bounds::INFINITE {
                found.scene = found.scene.union(self.conservative_bounds(&item, may_pose));
            }

            let bounds = item.bounds();
            // An infinite box gets no test, and counts as in view.
            if bounds.is_in_coordinate_range() && !view.frustum_touches(&bounds) {
                continue;
            }
            let material = self.material_of(&item);
            if item.shows_through_occluders(material) {
                found.never_occluded.push(bounds);
            }
            if find_unshadowed && item.may_ignore_shadows(material) && !self.has_unlit_shaders(&item, view) {
                found.unshadowed.push(bounds);
            }
        }
        found
    }

    /// A box that holds all that is drawn of a mesh, wherever its own is. With `may_pose`, its vertices may be read.
    fn conservative_bounds(&self, item: &ShadowReceiverDataItem, may_pose: bool) -> Bounds {
        // The first may be drawn outside its box, and the second may be elsewhere by the time that it is drawn.
        if item.never_occluded || self.index.moves_after_culling(item.entity) {
            return Bounds::INFINITE;
        }

        // The index has checked that an occludable skin's box follows its pose.
        let trusts_aabb = !item.is_skinned || self.index.is_occludable(item.entity);
        let bounds = item.bounds();
        if trusts_aabb && bounds.is_in_coordinate_range() {
            return bounds;
        }

        let posed = if may_pose { self.posed_bounds.compute(item.entity) } else { None };
        posed.filter(|bounds| bounds.is_in_coordinate_range()).unwrap_or(Bounds::INFINITE)
    }

    /// Whether the mesh has one custom material, whose shaders are known to read no point or spot light.
    fn has_unlit_shaders(&self, item: &ShadowReceiverDataItem, view: &CameraView) -> bool {
        // Of two materials on one entity, Bevy may draw either.
        if item.material.is_some() || self.custom_types.count_in(item.archetype) != 1 {
            return false;
        }
        let Some((pass, fingerprint)) = view.pass.zip(self.fingerprints.get(item.entity)) else { return false };
        self.warmup.is_unlit(item.entity, fingerprint, pass)
    }

    fn material_of(&self, item: &ShadowReceiverDataItem) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(item.material?)
    }

    /// The thickness of the thickest translucent mesh that is drawn. Such a mesh reads shadows on its far side too.
    fn max_transmission_thickness(&self, listed: &[Entity]) -> f32 {
        let is_drawn = |entity| listed.binary_search(&entity).is_ok() || self.no_cpu_culling.contains(entity);
        let thickness = |item: ShadowReceiverDataItem| {
            // The Frobenius norm is no less than the stretch along any direction.
            let linear = item.transform.affine().matrix3;
            let max_stretch = (0..3).map(|axis| linear.col(axis).length_squared()).sum::<f32>().sqrt();
            self.material_of(&item).map_or(f32::INFINITY, |material| material.thickness.abs() * max_stretch)
        };
        self.transmitted_receivers.iter().filter(|item| is_drawn(item.entity)).map(thickness).fold(0.0, f32::max)
    }
}

/// Whether a camera lists anything but meshes, lights, light probes and decals.
fn has_unknown_classes(lists: &VisibleEntities) -> bool {
    let known = [TypeId::of::<Mesh3d>(), TypeId::of::<ClusterVisibilityClass>()];
    lists.entities.iter().any(|(class, list)| !known.contains(class) && !list.is_empty())
}
