//! Keeps the entities that can be culled in an octree, touching only those that changed.

use bevy::{
    camera::{
        primitives::{Aabb, Sphere},
        visibility::{
            DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers, VisibilityClass, VisibilityRange,
        },
    },
    ecs::{
        archetype::Archetype, change_detection::Tick, entity::EntityHashMap, query::QueryData, system::SystemChangeTick,
    },
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::decal::ForwardDecal,
    platform::{
        collections::{HashMap, HashSet},
        time::Instant,
    },
    prelude::*,
};

use super::{
    common::{
        change_detection::{ComponentChange, TickRange, changed_asset, for_each_change},
        sets::SightlineSystems,
    },
    diagnostics::stats::SightlineStats,
    materials::custom_types::{CustomMaterialTypes, is_blended},
};
use crate::{
    geometry::Bounds,
    octree::{Octree, OctreeKey},
};

/// Moved entities are handled this many at a time, which the first-level cache holds.
const MOVE_BATCH_SIZE: usize = 64;

/// While more than this share of the entities keeps moving, sorting them into cells costs more than
/// testing each. They are sorted in again, over several frames, once the share is down to `CALM`.
const UNSORTED_ABOVE_MOVING_FRACTION: f32 = 0.4;
const RESORT_BELOW_MOVING_FRACTION: f32 = 0.1;
/// So few entities cost little either way.
const SMALL_ENTITY_COUNT: usize = 1024;
/// For how many frames an entity that was moved after culling is expected to be so again.
const LATE_MOVE_MEMORY_FRAMES: u8 = 60;

/// Keeps this entity from being culled as occluded. The frustum still culls it.
///
/// Use it for a mesh that shows through walls, or that a shader moves out of its `Aabb`. The mesh
/// also keeps its own shadow, the lamps that reach it and the shadows that fall on it.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::index"]
pub struct NeverOccluded;

impl OctreeKey for Entity {
    #[inline]
    fn slot(self) -> usize {
        self.index_u32() as usize
    }
}

/// An entity with nothing to draw and no bounds, such as a glTF node. Half of a scene may be these,
/// so they stay out of the index and are marked in one sweep.
pub type EmptyNodeFilter = (Without<VisibilityClass>, Without<Aabb>, Without<Sphere>);
pub type NonEmptyNodeFilter = Or<(With<VisibilityClass>, With<Aabb>, With<Sphere>)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum CullCategory {
    Absent,
    Occludable,
    FrustumOnly,
    /// In the frustum-only tree: a point or spot light that is culled by what it lights.
    LocalLight,
    /// In the frustum-only tree, whatever its box.
    Unbounded,
}

#[derive(Clone, Copy, PartialEq)]
enum MaterialDepthBehavior {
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

#[derive(Resource, Default)]
pub struct EntityIndex {
    /// Meshes that show nothing outside their boxes.
    pub occludable: Octree<Entity>,
    pub frustum_only: Octree<Entity>,
    /// By entity index.
    categories: Vec<CullCategory>,
    /// By entity index: see [`EntityIndex::is_filtered`].
    view_filtered: Vec<bool>,
    view_filtered_count: usize,
    /// Entities that gained or lost a component that decides their shelf.
    dirty: Vec<Entity>,
    /// A level's root has just moved, so that many entities may have moved together.
    pub level_root_moved: bool,
    /// The tick of the latest update.
    pub updated_at: Tick,
    /// Entities that were moved after culling, with the number of frames for which that is still expected.
    late_movers: EntityHashMap<u8>,
    /// The share of entities that moved, averaged over the last few frames.
    moving_fraction: f32,
    material_depth_behaviors: HashMap<AssetId<StandardMaterial>, MaterialDepthBehavior>,
    /// The occludable meshes that have no plain `StandardMaterial`.
    depth_sort_candidates: EntityHashMap<DepthSortCandidate>,
}

pub(super) fn build(app: &mut App) {
    app.init_resource::<EntityIndex>()
        .add_message::<AssetEvent<StandardMaterial>>()
        .add_systems(PostUpdate, update_index.in_set(SightlineSystems::Update));
}

pub(super) fn observe_entities(world: &mut World) {
    type CategoryComponents = (
        (ViewVisibility, VisibilityClass, GlobalTransform, Aabb, Sphere, NoFrustumCulling, NeverOccluded, ForwardDecal),
        (Mesh3d, MeshMaterial3d<StandardMaterial>, SkinnedMesh, MeshMorphWeights, DynamicSkinnedMeshBounds),
        (PointLight, SpotLight, DirectionalLight, RectLight, LightProbe),
        (RenderLayers, VisibilityRange, NoCpuCulling),
    );
    world.add_observer(|event: On<Add, CategoryComponents>, mut index: ResMut<EntityIndex>| {
        index.mark_dirty(event.entity)
    });
    world.add_observer(|event: On<Remove, CategoryComponents>, mut index: ResMut<EntityIndex>| {
        index.mark_dirty(event.entity)
    });
}

#[inline(always)]
pub fn world_bounds(aabb: &Aabb, transform: &GlobalTransform) -> Bounds {
    Bounds::from_center_half_size(aabb.center, aabb.half_extents).transformed(&transform.affine())
}

#[derive(QueryData)]
pub(super) struct IndexData {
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
    pub fn len(&self) -> usize {
        self.occludable.len() + self.frustum_only.len()
    }

    /// Visits the entities whose boxes pass `test`, and those without a box.
    pub fn search(&self, test: impl Fn(&Bounds) -> bool, mut visit: impl FnMut(Entity)) {
        self.occludable.search(&test, &mut visit);
        self.frustum_only.search(&test, &mut visit);
    }

    /// Whether it is a mesh that shows nothing outside its box, or behind a wall.
    #[inline]
    pub fn is_occludable(&self, entity: Entity) -> bool {
        self.categories.get(entity.slot()) == Some(&CullCategory::Occludable)
    }

    /// Whether it is an occludable mesh that a camera on the default layer may leave out wherever it is.
    #[inline]
    pub fn is_view_filtered(&self, entity: Entity) -> bool {
        self.view_filtered.get(entity.slot()) == Some(&true)
    }

    #[inline]
    pub fn has_view_filtered(&self) -> bool {
        self.view_filtered_count > 0
    }

    fn set_view_filtered(&mut self, entity: Entity, is_filtered: bool) {
        let was_filtered = std::mem::replace(&mut self.view_filtered[entity.slot()], is_filtered);
        self.view_filtered_count = self.view_filtered_count + usize::from(is_filtered) - usize::from(was_filtered);
    }

    /// Whether it is a point or spot light that may be culled when it lights nothing seen.
    #[inline]
    pub fn is_cullable_local_light(&self, entity: Entity) -> bool {
        self.categories.get(entity.slot()) == Some(&CullCategory::LocalLight)
    }

    /// The occludable meshes that Bevy may draw in the order of their distance.
    pub fn depth_sort_candidates(&self) -> impl Iterator<Item = (Entity, &DepthSortCandidate)> {
        self.depth_sort_candidates.iter().map(|(&entity, mesh)| (entity, mesh))
    }

    pub fn depth_sort_candidate(&self, entity: Entity) -> Option<&DepthSortCandidate> {
        self.depth_sort_candidates.get(&entity)
    }

    /// Whether it has lately been moved after culling. Nothing then rests on where it is.
    #[inline]
    pub fn moves_after_culling(&self, entity: Entity) -> bool {
        !self.late_movers.is_empty() && self.late_movers.contains_key(&entity)
    }

    pub fn record_late_move(&mut self, entity: Entity) {
        if self.late_movers.insert(entity, LATE_MOVE_MEMORY_FRAMES).is_none() {
            self.mark_dirty(entity);
        }
    }

    /// Has the entity classified again in the next update.
    pub fn mark_dirty(&mut self, entity: Entity) {
        self.dirty.push(entity);
    }

    fn set_category(&mut self, entity: Entity, shelf: CullCategory, bounds: Bounds) {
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

    fn classify(&mut self, item: IndexDataItem, meshes: &Assets<Mesh>, types: &CustomMaterialTypes) {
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
    fn handle_material_event(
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

fn center_as_bounds(bounds: Bounds) -> Bounds {
    Bounds::from_center_half_size(bounds.center(), Vec3A::ZERO)
}

pub(super) fn update_index(
    mut index: ResMut<EntityIndex>,
    mut stats: ResMut<SightlineStats>,
    mut material_events: MessageReader<AssetEvent<StandardMaterial>>,
    materials: Option<Res<Assets<StandardMaterial>>>,
    meshes: Res<Assets<Mesh>>,
    types: Res<CustomMaterialTypes>,
    ticks: SystemChangeTick,
    all: Query<IndexData, (With<ViewVisibility>, NonEmptyNodeFilter)>,
    boxes: Query<(Entity, Ref<GlobalTransform>, Ref<Aabb>), With<ViewVisibility>>,
    visibilities: Query<(Entity, Ref<InheritedVisibility>, Ref<Mesh3d>)>,
    spheres: Query<Entity, Changed<Sphere>>,
    skinned: Query<Entity, With<DynamicSkinnedMeshBounds>>,
    painted: Query<(Entity, &MeshMaterial3d<StandardMaterial>)>,
    repainted: Query<Entity, Changed<MeshMaterial3d<StandardMaterial>>>,
) {
    let start = Instant::now();
    let index = &mut *index;
    let (mut batch, mut moved, is_restless) =
        (Vec::with_capacity(MOVE_BATCH_SIZE), 0, index.moving_fraction > UNSORTED_ABOVE_MOVING_FRACTION);
    let is_carried = index.level_root_moved && is_restless;
    for_each_change(
        &boxes,
        TickRange::since_last_run(&ticks),
        |ComponentChange { entity, first: transform, second: aabb, .. }| {
            let bounds = world_bounds(aabb, transform);
            match index.categories.get(entity.slot()) {
                Some(CullCategory::Occludable) if is_carried => index.occludable.set_in_place(entity, bounds),
                Some(CullCategory::Occludable) if is_restless => index.occludable.set_in_flat_list(entity, bounds),
                Some(CullCategory::FrustumOnly) if is_restless => index.frustum_only.set_in_flat_list(entity, bounds),
                Some(CullCategory::Occludable) => batch.push((entity, bounds)),
                Some(CullCategory::FrustumOnly) => index.frustum_only.set(entity, bounds),
                _ => return,
            }
            moved += 1;
            if !index.depth_sort_candidates.is_empty()
                && let Some(mesh) = index.depth_sort_candidates.get_mut(&entity)
            {
                mesh.center_bounds = mesh.center_bounds.union(center_as_bounds(bounds));
            }
            if batch.len() == MOVE_BATCH_SIZE {
                index.occludable.set_all(&batch);
                batch.clear();
            }
        },
    );
    index.occludable.set_all(&batch);
    if is_carried {
        index.occludable.refit();
    }
    index.moving_fraction = index.moving_fraction.lerp(moved as f32 / index.len().max(SMALL_ENTITY_COUNT) as f32, 0.15);
    if index.moving_fraction < RESORT_BELOW_MOVING_FRACTION {
        let count = (index.len() / 16).max(SMALL_ENTITY_COUNT);
        index.occludable.reinsert_from_flat_list(count);
        index.frustum_only.reinsert_from_flat_list(count);
    }

    let unsettled: HashSet<_> =
        material_events.read().filter_map(|event| index.handle_material_event(event, materials.as_deref()?)).collect();
    if !unsettled.is_empty() {
        // Most meshes have the material of the one before.
        let mut last = None;
        painted.iter().for_each(|(entity, material)| {
            let id = material.id();
            let is_unsettled =
                last.filter(|&(known, _)| known == id).map_or_else(|| unsettled.contains(&id), |(_, is)| is);
            last = Some((id, is_unsettled));
            index.dirty.extend(is_unsettled.then_some(entity));
        });
    }
    let mut changed = std::mem::take(&mut index.dirty);
    for_each_change(&visibilities, TickRange::since_last_run(&ticks), |change| {
        if change.first_changed && index.is_occludable(change.entity) {
            changed.push(change.entity);
        }
    });
    index.late_movers.values_mut().for_each(|frames| *frames -= 1);
    changed.extend(index.late_movers.extract_if(|_, frames| *frames == 0).map(|(entity, _)| entity));
    changed.extend(spheres.iter().chain(&skinned));
    if !index.material_depth_behaviors.is_empty() {
        changed.extend(&repainted);
    }
    changed.dedup();
    // Those that have gone first: a new entity may have the index of one of them.
    for &entity in changed.iter().filter(|&&entity| !all.contains(entity)) {
        index.set_category(entity, CullCategory::Absent, Bounds::EMPTY);
    }
    for item in all.iter_many(&changed) {
        index.classify(item, &meshes, &types);
    }

    // The counts differ for entities from before the plugin.
    if index.len() != all.count() {
        *index =
            EntityIndex { material_depth_behaviors: std::mem::take(&mut index.material_depth_behaviors), ..default() };
        for item in &all {
            index.classify(item, &meshes, &types);
        }
    }
    index.updated_at = ticks.this_run();
    stats.octree_time = start.elapsed();
}
