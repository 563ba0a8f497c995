//! Decides how each entity may be culled, and puts it in the octree for that.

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
    bevy_compat::app::materials::MIN_EFFECTIVE_DEPTH_BIAS,
    geometry::Bounds,
    octree::OctreeKey,
    plugin::{
        common::change_detection::changed_asset,
        materials::custom_types::{CustomMaterialTypes, is_blended},
    },
};

/// How an entity may be culled, which decides its octree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CullCategory {
    /// It is in neither tree.
    Absent,
    /// It is a mesh in the occludable tree.
    Occludable,
    /// It is in the frustum-only tree, by its bounds.
    FrustumOnly,
    /// It is in the frustum-only tree, and is a local light that is culled by what it lights.
    LocalLight,
    /// It is in the frustum-only tree with infinite bounds, so every search finds it.
    Unbounded,
}

/// How a `StandardMaterial` departs from a plain depth test.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MaterialDepthBehavior {
    /// It can show through what is in front of it.
    DepthBiased,
    /// It is blended, or shows a copy of what is behind it.
    DepthSorted,
}

impl MaterialDepthBehavior {
    /// `None` for a plain material.
    fn of(material: &StandardMaterial) -> Option<Self> {
        if material.depth_bias >= MIN_EFFECTIVE_DEPTH_BIAS {
            Some(Self::DepthBiased)
        } else if is_blended(material) || material.specular_transmission > 0.0 {
            Some(Self::DepthSorted)
        } else {
            None
        }
    }
}

/// What may put a mesh among those that Bevy draws in the order of their distance.
#[derive(Clone, Copy, PartialEq)]
pub enum DepthSortCause {
    /// Its `StandardMaterial` is blended or transmissive.
    StandardMaterial,
    /// It has a custom material, of which only the pipeline tells.
    CustomMaterial,
    /// It has no material, so some other plugin draws it.
    OtherPlugin,
}

/// An occludable mesh that Bevy may draw in the order of distance.
pub struct DepthSortCandidate {
    pub cause: DepthSortCause,
    /// A box around every place that its centre has been in. Bevy sorts by where it was when it was queued.
    pub center_bounds: Bounds,
}

/// All that decides an entity's category.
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
    is_directional_light: Has<DirectionalLight>,
    is_rect_light: Has<RectLight>,
    is_light_probe: Has<LightProbe>,
    is_decal: Has<ForwardDecal>,
    inherited_visibility: Option<&'static InheritedVisibility>,
    has_render_layers: Has<RenderLayers>,
    has_visibility_range: Has<VisibilityRange>,
    no_cpu_culling: Has<NoCpuCulling>,
}

impl IndexDataItem<'_, '_> {
    /// The box in world space that a frustum may cull the entity by. `None` if it is never culled so.
    fn bounds(&self) -> Option<Bounds> {
        if self.no_frustum_culling {
            return None;
        }
        if let Some((aabb, transform)) = self.aabb.zip(self.transform) {
            return Some(world_bounds(aabb, transform));
        }

        // Bevy's shadow checks ignore a `Sphere`, so a mesh that has no `Aabb` is unbounded. Any other entity's sphere
        // is in world space already.
        let sphere = self.sphere.filter(|_| self.mesh.is_none())?;
        let bounds = Bounds::from_center_half_size(sphere.center, Vec3A::splat(sphere.radius));
        // The identity moves nothing, but `transformed` adds the margin for rounding that every other box has.
        Some(bounds.transformed(&default()))
    }

    fn is_local_light(&self) -> bool {
        self.is_point_light || self.is_spot_light
    }

    /// Whether the entity is a mesh or a local light that affects nothing outside its bounds.
    fn stays_in_bounds(&self, meshes: &Assets<Mesh>) -> bool {
        if self.is_decal || self.is_directional_light || self.is_rect_light || self.is_light_probe {
            return false;
        }
        if self.is_local_light() {
            // A light's own sphere is its range, but a box on the same entity is that of its bulb.
            return self.aabb.is_none() && self.mesh.is_none();
        }

        let Some(mesh) = self.mesh else { return false };
        // Bevy fits a skinned mesh's `Aabb` to its pose only if the entity asks for that and the asset has its joints'
        // bounds. A morphed mesh is never trusted to stay in its box.
        let bounds_follow_skin = || {
            self.has_dynamic_skinned_bounds && meshes.get(mesh).is_some_and(|mesh| mesh.skinned_mesh_bounds().is_some())
        };
        !self.is_morphed && (!self.is_skinned || bounds_follow_skin())
    }

    /// Whether a camera on the default layer may leave the entity out wherever it is.
    fn is_view_filtered(&self) -> bool {
        let is_shown = self.inherited_visibility.is_some_and(|inherited| inherited.get());
        !is_shown || self.has_render_layers || self.has_visibility_range || self.no_cpu_culling
    }

    /// `None` if Bevy is known not to sort the mesh. `depth_behavior` is that of its `StandardMaterial`.
    fn depth_sort_cause(
        &self,
        depth_behavior: Option<MaterialDepthBehavior>,
        material_types: &CustomMaterialTypes,
    ) -> Option<DepthSortCause> {
        if material_types.count_in(self.archetype) > 0 {
            Some(DepthSortCause::CustomMaterial)
        } else if self.material.is_some() {
            depth_behavior.map(|_| DepthSortCause::StandardMaterial)
        } else {
            Some(DepthSortCause::OtherPlugin)
        }
    }
}

impl EntityIndex {
    /// Puts the entity in the octree for its category, and forgets all else that was known of it.
    pub(super) fn set_category(&mut self, entity: Entity, category: CullCategory, bounds: Bounds) {
        self.depth_sort_candidates.remove(&entity);
        // The two tables grow together, so an index that is valid in one is valid in the other.
        if self.categories.len() <= entity.slot() {
            self.categories.resize(entity.slot() + 1, CullCategory::Absent);
            self.view_filtered.resize(entity.slot() + 1, false);
        }
        self.set_view_filtered(entity, false);

        let old_category = std::mem::replace(&mut self.categories[entity.slot()], category);
        // Within one category, `set` moves the entity. Across two it may change octree, so it leaves both first.
        if old_category != category {
            self.occludable.remove(entity);
            self.frustum_only.remove(entity);
        }
        match category {
            CullCategory::Absent => {}
            CullCategory::Occludable => self.occludable.set(entity, bounds),
            CullCategory::FrustumOnly | CullCategory::LocalLight => self.frustum_only.set(entity, bounds),
            CullCategory::Unbounded => self.frustum_only.set(entity, Bounds::INFINITE),
        }
    }

    /// Works out an entity's category and bounds from its components, and files it by them.
    pub(super) fn classify(
        &mut self,
        item: IndexDataItem,
        meshes: &Assets<Mesh>,
        material_types: &CustomMaterialTypes,
    ) {
        let entity = item.entity;
        let bounds = item.bounds();
        let stays_in_bounds = !self.moves_after_culling(entity) && item.stays_in_bounds(meshes);
        let may_be_occluded = stays_in_bounds && !item.never_occluded;
        let depth_behavior =
            item.material.and_then(|material| self.material_depth_behaviors.get(&material.id()).copied());
        // A positive depth bias can draw a mesh in front of an occluder that hides its box.
        let is_biased = depth_behavior == Some(MaterialDepthBehavior::DepthBiased);
        let category = match bounds {
            None => CullCategory::Unbounded,
            Some(_) if may_be_occluded && item.is_local_light() => CullCategory::LocalLight,
            Some(_) if may_be_occluded && !is_biased => CullCategory::Occludable,
            Some(_) => CullCategory::FrustumOnly,
        };

        // Setting the category forgets where the centre has been, so that is read first.
        let earlier_centers = self.depth_sort_candidate(entity).map_or(Bounds::EMPTY, |known| known.center_bounds);
        let bounds = bounds.unwrap_or(Bounds::INFINITE);
        self.set_category(entity, category, bounds);
        // The rest is kept only for meshes that can be culled as occluded.
        if category != CullCategory::Occludable {
            return;
        }

        self.set_view_filtered(entity, item.is_view_filtered());
        if let Some(cause) = item.depth_sort_cause(depth_behavior, material_types) {
            let center_bounds = earlier_centers.union(center_as_bounds(bounds));
            self.depth_sort_candidates.insert(entity, DepthSortCandidate { cause, center_bounds });
        }
    }

    /// Records a material's depth behaviour. Returns the material if meshes that have it must be classified again.
    pub(super) fn handle_material_event(
        &mut self,
        event: &AssetEvent<StandardMaterial>,
        materials: &Assets<StandardMaterial>,
    ) -> Option<AssetId<StandardMaterial>> {
        let id = changed_asset(event)?;
        let material = materials.get(id);
        let behavior = material.and_then(MaterialDepthBehavior::of);
        let old_behavior = match behavior {
            Some(behavior) => self.material_depth_behaviors.insert(id, behavior),
            None => self.material_depth_behaviors.remove(&id),
        };

        // Without its material a mesh is not drawn, so it may stay where it is.
        let has_changed = old_behavior != behavior && material.is_some();
        has_changed.then_some(id)
    }
}

/// A box of no size at the centre of another.
pub(super) fn center_as_bounds(bounds: Bounds) -> Bounds {
    Bounds::from_center_half_size(bounds.center(), Vec3A::ZERO)
}
