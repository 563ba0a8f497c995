//! Tells which shadow casters have stayed the same, and for how long.
//!
//! Only the casters of lights that stand still are looked at, so a light that moves in every frame costs nothing here.

use std::hash::{BuildHasher, Hash, Hasher};

use bevy::{
    camera::{
        RenderTarget, ShadowLodOrigin,
        primitives::Aabb,
        visibility::{
            CascadesVisibleEntities, CubemapVisibleEntities, NoCpuCulling, VisibilityRange, VisibleMeshEntities,
        },
    },
    ecs::{
        archetype::{Archetype, ArchetypeId},
        entity::EntityHashMap,
        query::QueryData,
        system::SystemParam,
    },
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::{collections::HashSet, hash::FixedHasher},
    prelude::*,
    render::{Extract, render_resource::TextureUsages},
};

use super::{other_plugins::OtherShadowPasses, settings::ShadowMapCaching};
use crate::plugin::{
    common::change_detection::changed_asset,
    culling::shadows::lists::ShadowCullingResults,
    level::OccluderSurfaces,
    materials::declared_solid::SolidDeclarations,
    warmup::{MeshFingerprint, MeshFingerprints, NotReadyReason, PipelineWarmup, ViewPass},
};

/// A map with more casters than this is not worth checking.
const MAX_CASTERS_PER_MAP: usize = 8192;
/// Meshes with `NoCpuCulling` are in every map. With more of them than this, no map is kept.
pub const MAX_GPU_CULLED_CASTERS: usize = 256;

/// What the render world knows of the main world's shadow casters.
#[derive(Resource, Default)]
pub struct ShadowCasters {
    /// Counts extractions.
    pub frame: u64,
    /// False if every map must be drawn in this frame.
    pub may_keep_maps: bool,
    /// For each point light, a bit for each face that nothing reads.
    pub unread_faces: EntityHashMap<u8>,
    /// Casters have other pipelines for directional lights than for the rest.
    pub directional: CasterHistory,
    pub local: CasterHistory,
    /// Where each light and camera was in the frame before.
    previous_poses: EntityHashMap<GlobalTransform>,
}

#[derive(Default)]
pub struct CasterHistory {
    entries: EntityHashMap<HistoryEntry>,
    /// The casters that the next extraction looks at, besides those that are listed then.
    pub in_kept_maps: Vec<Entity>,
}

struct HistoryEntry {
    /// `None` if it may change with nothing to show it.
    state: Option<CasterState>,
    /// A map that was drawn in this frame or later has the caster as it is.
    valid_from: u64,
    observed_in: u64,
}

/// All that decides the depth that a caster leaves in a map, apart from the contents of its assets.
#[derive(PartialEq)]
struct CasterState {
    /// It changes when a component is added or removed.
    archetype: ArchetypeId,
    transform: GlobalTransform,
    /// The GPU culls by it.
    aabb: Option<Aabb>,
    is_visible: bool,
    fingerprint: MeshFingerprint,
    /// A hash of its `VisibilityRange`, and of the places from which that is measured.
    level_of_detail: Option<u64>,
}

impl CasterHistory {
    /// Whether a map that was drawn in the frame `drawn_in` has this caster as it would be drawn now.
    pub fn is_unchanged_since(&self, caster: Entity, drawn_in: u64) -> bool {
        self.entries.get(&caster).is_some_and(|entry| entry.state.is_some() && entry.valid_from <= drawn_in)
    }

    fn observe(&mut self, caster: Entity, frame: u64, read: impl FnOnce() -> Option<CasterState>) {
        let Some(entry) = self.entries.get_mut(&caster) else {
            self.entries.insert(caster, HistoryEntry { state: read(), valid_from: frame, observed_in: frame });
            return;
        };
        if entry.observed_in == frame {
            return;
        }
        entry.observed_in = frame;
        let state = read();
        if state != entry.state {
            entry.state = state;
            // Bevy is a frame late with some changes, such as a material that is set in `Last`.
            entry.valid_from = frame + 1;
        }
    }
}

#[derive(QueryData)]
struct CasterData {
    archetype: &'static Archetype,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    transform: &'static GlobalTransform,
    visibility: &'static InheritedVisibility,
    aabb: Option<&'static Aabb>,
    range: Option<&'static VisibilityRange>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// What has changed in this frame that is no component of a caster's.
struct FrameChanges {
    meshes: HashSet<AssetId<Mesh>>,
    materials: HashSet<AssetId<StandardMaterial>>,
    images: HashSet<AssetId<Image>>,
    /// A hash of the places from which a `VisibilityRange` may be measured.
    range_origins: u64,
}

#[derive(SystemParam)]
pub struct CasterReader<'w, 's> {
    casters: Query<'w, 's, CasterData>,
    surfaces: OccluderSurfaces<'w, 's>,
    fingerprints: MeshFingerprints<'w, 's>,
    warmup: Res<'w, PipelineWarmup>,
    declared_solid: Res<'w, SolidDeclarations>,
    materials: Res<'w, Assets<StandardMaterial>>,
    images: Res<'w, Assets<Image>>,
}

impl CasterReader<'_, '_> {
    /// `None` if the caster is gone, is being edited, or may look different in any frame.
    fn read(&self, entity: Entity, pass: ViewPass, changes: &FrameChanges) -> Option<CasterState> {
        let caster = self.casters.get(entity).ok()?;
        let fingerprint = self.fingerprints.get(entity)?;
        match self.warmup.raster_state(entity, fingerprint, pass) {
            Ok(_) if self.keeps_its_depth(entity, &caster, changes) => {}
            // Whatever it does, it is not drawn.
            Err(NotReadyReason::CastsNoShadows) => {}
            _ => return None,
        }
        Some(CasterState {
            archetype: caster.archetype.id(),
            transform: *caster.transform,
            aabb: caster.aabb.copied(),
            is_visible: caster.visibility.get(),
            fingerprint,
            level_of_detail: caster
                .range
                .map(|range| FixedHasher.hash_one((range, range.use_aabb, changes.range_origins))),
        })
    }

    /// Whether its vertices and its holes are those of the frame before.
    fn keeps_its_depth(&self, entity: Entity, caster: &CasterDataItem, changes: &FrameChanges) -> bool {
        let deforms = caster.is_skinned || caster.is_morphed || !self.surfaces.has_no_vertex_displacement(entity);
        let is_edited = changes.meshes.contains(&caster.mesh.id());
        if deforms || is_edited {
            return false;
        }

        // A custom material that is declared solid may still be masked, and nothing tells when its alpha changes.
        let declaration = self.declared_solid.get(entity);
        declaration.is_none_or(|declaration| declaration.is_opaque)
            && caster.material.is_none_or(|material| self.keeps_its_holes(material.id(), changes))
    }

    fn keeps_its_holes(&self, id: AssetId<StandardMaterial>, changes: &FrameChanges) -> bool {
        let Some(material) = self.materials.get(id) else { return false };
        if material.alpha_mode == AlphaMode::Opaque {
            return true;
        }
        let is_still = |texture: &Handle<Image>| {
            let written_by_gpu = TextureUsages::RENDER_ATTACHMENT | TextureUsages::STORAGE_BINDING;
            let usage = self.images.get(texture).map(|image| image.texture_descriptor.usage);
            usage.is_some_and(|usage| !usage.intersects(written_by_gpu)) && !changes.images.contains(&texture.id())
        };
        !changes.materials.contains(&id) && material.base_color_texture.as_ref().is_none_or(is_still)
    }
}

/// All that Bevy's `get_shadow_lod_origin` chooses by, and the place that it may choose.
#[derive(QueryData)]
struct RangeOrigin {
    entity: Entity,
    transform: &'static GlobalTransform,
    camera: Option<&'static Camera>,
    target: Option<&'static RenderTarget>,
    is_marked: Has<ShadowLodOrigin>,
}

#[derive(SystemParam)]
pub struct ChangeReader<'w, 's> {
    meshes: MessageReader<'w, 's, AssetEvent<Mesh>>,
    materials: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    images: MessageReader<'w, 's, AssetEvent<Image>>,
    shaders: MessageReader<'w, 's, AssetEvent<Shader>>,
    range_origins: Query<'w, 's, RangeOrigin, Or<(With<Camera>, With<ShadowLodOrigin>)>>,
}

impl ChangeReader<'_, '_> {
    fn read(&mut self) -> FrameChanges {
        let mut hasher = FixedHasher.build_hasher();
        for origin in &self.range_origins {
            let position = origin.transform.translation().to_array().map(f32::to_bits);
            let is_active = origin.camera.map(|camera| camera.is_active);
            let is_window = matches!(origin.target, Some(RenderTarget::Window(_)));
            (origin.entity, position, is_active, is_window, origin.is_marked).hash(&mut hasher);
        }
        FrameChanges {
            meshes: self.meshes.read().filter_map(changed_asset).collect(),
            materials: self.materials.read().filter_map(changed_asset).collect(),
            images: self.images.read().filter_map(changed_asset).collect(),
            range_origins: hasher.finish(),
        }
    }

    /// An edited shader may be compiled again within the frame, and then nothing else shows the edit.
    fn has_edited_shader(&mut self) -> bool {
        self.shaders.read().filter(|event| matches!(event, AssetEvent::Modified { .. })).count() > 0
    }
}

#[derive(SystemParam)]
pub struct CasterLists<'w, 's> {
    local: Query<
        'w,
        's,
        (Entity, &'static ViewVisibility, AnyOf<(&'static CubemapVisibleEntities, &'static VisibleMeshEntities)>),
    >,
    directional: Query<'w, 's, (Entity, &'static CascadesVisibleEntities)>,
    gpu_culled: Query<'w, 's, Entity, (With<Mesh3d>, With<NoCpuCulling>)>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
}

/// Tells which lights and cameras are where they were in the frame before.
struct Poses<'a> {
    previous: &'a EntityHashMap<GlobalTransform>,
    current: EntityHashMap<GlobalTransform>,
}

impl Poses<'_> {
    /// One that is new counts as still, as a light does that comes out from behind a wall.
    fn is_still(&mut self, entity: Entity, lists: &CasterLists) -> bool {
        let Ok(pose) = lists.transforms.get(entity) else { return false };
        self.current.insert(entity, *pose);
        self.previous.get(&entity).is_none_or(|previous| previous == pose)
    }
}

impl CasterLists<'_, '_> {
    fn of_still_local_lights(&self, poses: &mut Poses) -> Vec<&[Entity]> {
        let mut lists = Vec::new();
        for (light, visibility, (faces, spot)) in &self.local {
            if visibility.get() && poses.is_still(light, self) {
                let maps = faces.into_iter().flat_map(CubemapVisibleEntities::iter).chain(spot);
                lists.extend(maps.map(|map| map.entities.as_slice()));
            }
        }
        lists
    }

    fn of_still_cascades(&self, poses: &mut Poses) -> Vec<&[Entity]> {
        let mut lists = Vec::new();
        for (light, by_camera) in &self.directional {
            let is_light_still = poses.is_still(light, self);
            for (&camera, cascades) in &by_camera.entities {
                if poses.is_still(camera, self) && is_light_still {
                    lists.extend(cascades.iter().map(|cascade| cascade.entities.as_slice()));
                }
            }
        }
        lists
    }
}

pub fn extract_casters(
    mut casters: ResMut<ShadowCasters>,
    other_passes: Res<OtherShadowPasses>,
    caching: Extract<Res<ShadowMapCaching>>,
    culling: Extract<Res<ShadowCullingResults>>,
    mut changes: Extract<ChangeReader>,
    reader: Extract<CasterReader>,
    lists: Extract<CasterLists>,
) {
    let ShadowCasters { frame, may_keep_maps, unread_faces, directional, local, previous_poses } = &mut *casters;
    *frame += 1;
    unread_faces.clone_from(&culling.unread_faces);

    let gpu_culled: Vec<_> = lists.gpu_culled.iter().take(MAX_GPU_CULLED_CASTERS + 1).collect();
    // With a limit on uploads, an edit may reach the GPU in any later frame.
    *may_keep_maps = !changes.has_edited_shader()
        && caching.enabled
        && !other_passes.exist
        && !reader.fingerprints.assets.has_upload_limit
        && gpu_culled.len() <= MAX_GPU_CULLED_CASTERS;
    let changes = changes.read();
    if !*may_keep_maps {
        *directional = default();
        *local = default();
        return;
    }

    let mut poses = Poses { previous: previous_poses, current: default() };
    let directional_lists = lists.of_still_cascades(&mut poses);
    let local_lists = lists.of_still_local_lights(&mut poses);
    *previous_poses = poses.current;

    for (history, pass, mut lists) in
        [(directional, ViewPass::DirectionalShadows, directional_lists), (local, ViewPass::LocalShadows, local_lists)]
    {
        lists.retain(|list| list.len() <= MAX_CASTERS_PER_MAP);
        if !lists.is_empty() {
            lists.push(&gpu_culled);
        }
        let in_kept_maps = std::mem::take(&mut history.in_kept_maps);
        for &caster in lists.into_iter().flatten().chain(&in_kept_maps) {
            history.observe(caster, *frame, || reader.read(caster, pass, &changes));
        }
        // An entry holds only while its caster is looked at in every frame.
        history.entries.retain(|_, entry| entry.observed_in == *frame);
    }
}
