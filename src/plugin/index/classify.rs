//! Decides how each entity may be culled.

use bevy::{
    camera::{
        primitives::{Aabb, Sphere},
        visibility::{DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers, VisibilityRange},
    },
    ecs::{archetype::Archetype, query::QueryData},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::decal::ForwardDecal,
    prelude::*,
};

use super::{
    EntityIndex,
    components::{NeverOccluded, world_bounds},
};
use crate::{
    geometry::Bounds,
    octree::OctreeKey,
    plugin::{
        common::change_detection::changed_asset,
        materials::custom_types::{CustomMaterialTypes, is_blended},
    },
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CullCategory {
    Absent,
    Occludable,
    FrustumOnly,
    /// In the frustum-only tree: a point or spot light that is culled by what it lights.
    LocalLight,
    /// In the frustum-only tree, whatever its box.
    Unbounded,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum MaterialDepthBehavior {
    /// It can show through what is in front of it.
    DepthBiased,
    /// It is blended, or shows a copy of what is behind it.
    DepthSorted,
}

/// What may put a mesh among those that Bevy draws in the order of their distance.
#[derive(Clone, Copy, PartialEq)]
pub enum DepthSortCause {
    StandardMaterial,
    CustomMaterial,
    /// It has no material, so some other plugin draws it.
    OtherPlugin,
}

pub struct DepthSortCandidate {
    pub cause: DepthSortCause,
    /// A box around every place that its centre has been in. Bevy sorts by where it was when it was queued.
    pub center_bounds: Bounds,
}

#[derive(QueryData)]
pub(in crate::plugin) struct IndexData {
    entity: Entity,
    archetype: &'static Archetype,
    transform: Option<&'static GlobalTransform>,
    aabb: Option<&'static Aabb>,
    sphere: Option<&'static Sphere>,
    mesh: Option<&'static Mesh3d>,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    no_frustum_culling: Has<NoFrustumCulling>,
    never_occluded: Has<NeverOccluded>,
    is_skinned: Has<SkinnedMesh>,
    has_dynamic_skinned_bounds: Has<DynamicSkinnedMeshBounds>,
    is_morphed: Has<MeshMorphWeights>,
    is_point_light: Has<PointLight>,
    is_spot_light: Has<SpotLight>,
    other_light: (Has<DirectionalLight>, Has<RectLight>, Has<LightProbe>),
    is_decal: Has<ForwardDecal>,
    inherited_visibility: Option<&'static InheritedVisibility>,
    view_filters: (Has<RenderLayers>, Has<VisibilityRange>, Has<NoCpuCulling>),
}

impl EntityIndex {
    pub(super) fn set_category(&mut self, entity: Entity, shelf: CullCategory, bounds: Bounds) {
        self.depth_sort_candidates.remove(&entity);
        if self.categories.len() <= entity.slot() {
            self.categories.resize(entity.slot() + 1, CullCategory::Absent);
            self.view_filtered.resize(entity.slot() + 1, false);
        }
        self.set_view_filtered(entity, false);
        if std::mem::replace(&mut self.categories[entity.slot()], shelf) != shelf {
            self.occludable.remove(entity);
            self.frustum_only.remove(entity);
        }
        match shelf {
            CullCategory::Absent => {}
            CullCategory::Occludable => self.occludable.set(entity, bounds),
            CullCategory::FrustumOnly | CullCategory::LocalLight => self.frustum_only.set(entity, bounds),
            CullCategory::Unbounded => self.frustum_only.set(entity, Bounds::INFINITE),
        }
    }

    pub(super) fn classify(&mut self, item: IndexDataItem, meshes: &Assets<Mesh>, types: &CustomMaterialTypes) {
        let bounds = match (item.aabb.zip(item.transform), item.sphere) {
            _ if item.no_frustum_culling => None,
            (Some((aabb, transform)), _) => Some(world_bounds(aabb, transform)),
            // Shadows ignore a mesh's sphere.
            (None, Some(sphere)) if item.mesh.is_none() => {
                Some(Bounds::from_center_half_size(sphere.center, Vec3A::splat(sphere.radius)).transformed(&default()))
            }
            _ => None,
        };
        let has_skinned_bounds =
            |mesh: &Mesh3d| meshes.get(mesh).is_some_and(|mesh| mesh.skinned_mesh_bounds().is_some());
        let is_lamp = item.is_point_light || item.is_spot_light;
        let stays_in_box = match item.mesh {
            _ if self.moves_after_culling(item.entity) => false,
            _ if item.is_decal || item.other_light != (false, false, false) => false,
            // A lamp's own sphere is its range, but a box on the same entity is its bulb's.
            _ if is_lamp => item.aabb.is_none() && item.mesh.is_none(),
            Some(mesh) => {
                !item.is_morphed && (!item.is_skinned || (item.has_dynamic_skinned_bounds && has_skinned_bounds(mesh)))
            }
            None => false,
        };
        let unusual = item.material.and_then(|material| self.material_depth_behaviors.get(&material.id()).copied());
        let is_biased = unusual == Some(MaterialDepthBehavior::DepthBiased);
        let shelf = match bounds {
            None => CullCategory::Unbounded,
            Some(_) if stays_in_box && is_lamp && !item.never_occluded => CullCategory::LocalLight,
            Some(_) if stays_in_box && !is_biased && !item.never_occluded => CullCategory::Occludable,
            Some(_) => CullCategory::FrustumOnly,
        };
        let earlier_centres =
            self.depth_sort_candidates.get(&item.entity).map_or(Bounds::EMPTY, |mesh| mesh.center_bounds);
        let bounds = bounds.unwrap_or(Bounds::INFINITE);
        self.set_category(item.entity, shelf, bounds);
        let is_shown = item.inherited_visibility.is_some_and(|inherited| inherited.get());
        self.set_view_filtered(
            item.entity,
            shelf == CullCategory::Occludable && (!is_shown || item.view_filters != (false, false, false)),
        );

        let sorted_by = match item.material {
            _ if types.count_in(item.archetype) > 0 => Some(DepthSortCause::CustomMaterial),
            Some(_) => unusual.map(|_| DepthSortCause::StandardMaterial),
            None => Some(DepthSortCause::OtherPlugin),
        };
        if let Some(material) = sorted_by.filter(|_| shelf == CullCategory::Occludable) {
            let centres = earlier_centres.union(center_as_bounds(bounds));
            self.depth_sort_candidates
                .insert(item.entity, DepthSortCandidate { cause: material, center_bounds: centres });
        }
    }

    /// Returns the material if meshes that have it may now belong on another shelf.
    pub(super) fn handle_material_event(
        &mut self,
        event: &AssetEvent<StandardMaterial>,
        materials: &Assets<StandardMaterial>,
    ) -> Option<AssetId<StandardMaterial>> {
        let id = changed_asset(event)?;
        let material = materials.get(id);
        let unusual = material.and_then(|material| match material.depth_bias >= 1.0 {
            true => Some(MaterialDepthBehavior::DepthBiased),
            false => (is_blended(material) || material.specular_transmission > 0.0)
                .then_some(MaterialDepthBehavior::DepthSorted),
        });
        let old = match unusual {
            Some(unusual) => self.material_depth_behaviors.insert(id, unusual),
            None => self.material_depth_behaviors.remove(&id),
        };
        // Without its material a mesh is not drawn, so it may stay where it is.
        let has_changed = old != unusual && material.is_some();
        has_changed.then_some(id)
    }
}

pub(super) fn center_as_bounds(bounds: Bounds) -> Bounds {
    Bounds::from_center_half_size(bounds.center(), Vec3A::ZERO)
}
