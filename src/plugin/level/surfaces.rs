//! Whether a mesh hides things from a camera. It is read from the ECS when a polygon of the mesh is
//! first met in a frame, so it is never out of date and costs nothing for hidden meshes.

use std::sync::Arc;

use bevy::{
    asset::VisitAssetDependencies,
    camera::{
        primitives::Aabb,
        visibility::{NoFrustumCulling, RenderLayers, VisibilityRange, VisibleEntityRanges},
    },
    ecs::{
        archetype::{Archetype, ArchetypeId},
        query::QueryData,
        system::SystemParam,
    },
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
    render::render_resource::Face,
    utils::Parallel,
};

use super::{
    components::{NeverOccludes, Occluder},
    diagnostics::blocked::{BlockedOccluders, BlockedReason},
    opacity::{
        material::Opacity,
        solid_parts::{SolidPartCache, Solidity},
    },
    reasons::NotOccluding,
    shapes::{OccluderShape, ShapeCache, ShapeId},
};
use crate::{
    geometry::Bounds,
    hiz::SourceFlags,
    plugin::{
        assets::replaced_textures::ReplacedTextures,
        common::change_detection::TickRange,
        index::EntityIndex,
        materials::{
            custom_types::{CustomMaterialTypes, is_blended},
            declared_solid::{SolidDeclaration, SolidDeclarations},
            raster_state::{DrawnFaces, RasterState, drawn_faces_for, swap_faces_if},
        },
        warmup::{
            MeshFingerprint, MeshFingerprints, NotReadyReason, PipelineWarmup, ViewPass,
            software_states::SoftwareRasterStates,
        },
    },
};

/// The camera that is asking.
#[derive(Clone, Copy)]
pub struct OccluderView<'a> {
    pub entity: Entity,
    pub position: Vec3A,
    pub layers: &'a RenderLayers,
    pub invert_culling: bool,
    /// `None` for the software renderer.
    pub pass: Option<ViewPass>,
    pub draws_deferred: bool,
    /// A blended wall writes no depth, so it hides nothing from effects that read it.
    pub reads_depth: bool,
}

impl<'a> OccluderView<'a> {
    /// A shadow map. No `VisibilityRange` is measured from it, so no mesh with one occludes.
    pub fn for_shadow_map(layers: &'a RenderLayers, pass: ViewPass) -> Self {
        Self {
            entity: Entity::PLACEHOLDER,
            position: Vec3A::ZERO,
            layers,
            invert_culling: false,
            pass: Some(pass),
            draws_deferred: true,
            reads_depth: false,
        }
    }

    fn is_shadow_map(&self) -> bool {
        matches!(self.pass, Some(ViewPass::DirectionalShadows | ViewPass::LocalShadows))
    }
}

/// What a mesh is to a camera.
#[derive(Clone, Copy)]
pub struct OccluderSurface {
    /// Whether fronts and backs are drawn. `None` if its triangles do not tell what is drawn.
    pub drawn_faces: Option<DrawnFaces>,
    pub occludes: Result<(), NotOccluding>,
    /// The part of it that occludes, unless all does.
    solid_part: Option<ShapeId>,
    /// It occludes, and is blended.
    pub is_blended: bool,
}

impl OccluderSurface {
    const fn unknown(reason: NotOccluding) -> Self {
        Self { drawn_faces: None, occludes: Err(reason), solid_part: None, is_blended: false }
    }

    /// For polygons of this shape: its mesh's, or a part of that.
    pub fn role(self, shape: ShapeId) -> SourceFlags {
        let [draws_fronts, draws_backs] = self.drawn_faces.unwrap_or_default();
        let occludes = self.occludes.is_ok() && self.solid_part.is_none_or(|part| part == shape);
        SourceFlags {
            draws_front_faces: draws_fronts,
            draws_back_faces: draws_backs,
            occludes,
            is_large_surface: false,
        }
    }
}

fn require(condition: bool, reason: NotOccluding) -> Result<(), BlockedReason> {
    if condition { Ok(()) } else { Err(BlockedReason::Mesh(reason)) }
}

#[derive(QueryData)]
struct OccluderData {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    transform: &'static GlobalTransform,
    aabb: Option<&'static Aabb>,
    archetype: &'static Archetype,
    range: Option<&'static VisibilityRange>,
    no_frustum_culling: Has<NoFrustumCulling>,
    has_occluder_marker: Has<Occluder>,
    never_occludes: Has<NeverOccludes>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// What is otherwise a cache miss away from an entity.
#[derive(Clone, Copy)]
pub struct MeshHint {
    pub id: AssetId<Mesh>,
    pub bounds: Option<Bounds>,
}

/// A wall as it was when it hid things.
#[derive(PartialEq)]
pub struct UsedOccluder {
    pub entity: Entity,
    archetype: ArchetypeId,
    mesh: AssetId<Mesh>,
    material_state: Option<OccluderMaterialState>,
    key: Option<MeshFingerprint>,
    pub transform: GlobalTransform,
}

/// What a `StandardMaterial` made of a wall.
#[derive(PartialEq)]
struct OccluderMaterialState {
    material: AssetId<StandardMaterial>,
    cull_mode: Option<Face>,
    solid_part: Option<ShapeId>,
}

impl UsedOccluder {
    fn new(
        wall: &OccluderDataItem,
        mesh: AssetId<Mesh>,
        look: Option<OccluderMaterialState>,
        key: Option<MeshFingerprint>,
    ) -> Self {
        Self {
            entity: wall.entity,
            archetype: wall.archetype.id(),
            mesh,
            material_state: look,
            key,
            transform: *wall.transform,
        }
    }

    /// Whether it has a custom material.
    pub fn has_custom_material(&self) -> bool {
        self.material_state.is_none()
    }
}

/// The walls that this frame's culling rests on. One may be there several times.
#[derive(Resource, Default)]
pub struct UsedOccluders(pub Parallel<Vec<UsedOccluder>>);

#[derive(SystemParam)]
pub struct OccluderSurfaces<'w, 's> {
    occluders: Query<'w, 's, OccluderData>,
    archetypes: Query<'w, 's, (&'static Archetype, Has<MeshMaterial3d<StandardMaterial>>)>,
    ticks: Query<
        'w,
        's,
        (
            &'static Archetype,
            Ref<'static, Mesh3d>,
            Ref<'static, GlobalTransform>,
            Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
        ),
    >,
    visible_ranges: Option<Res<'w, VisibleEntityRanges>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    images: Option<Res<'w, Assets<Image>>>,
    shapes: Res<'w, ShapeCache>,
    solid_parts: Res<'w, SolidPartCache>,
    material_types: Res<'w, CustomMaterialTypes>,
    declared_solid: Res<'w, SolidDeclarations>,
    mesh_keys: MeshFingerprints<'w, 's>,
    warmup: Res<'w, PipelineWarmup>,
    replaced_textures: Res<'w, ReplacedTextures>,
    software_states: Res<'w, SoftwareRasterStates>,
    index: Res<'w, EntityIndex>,
    used_occluders: Res<'w, UsedOccluders>,
    blocked: Res<'w, BlockedOccluders>,
}

impl OccluderSurfaces<'_, '_> {
    pub fn evaluate(&self, entity: Entity, viewer: &OccluderView) -> OccluderSurface {
        self.evaluate_with_hint(entity, None, viewer)
    }

    /// It is quicker if the entity's mesh is at hand.
    pub fn evaluate_with_hint(&self, entity: Entity, mesh: Option<MeshHint>, viewer: &OccluderView) -> OccluderSurface {
        let is_drawn = |wall: &OccluderDataItem| {
            wall.visibility.get() && viewer.layers.intersects(wall.layers.unwrap_or_default())
        };
        let Some(wall) = self.occluders.get(entity).ok().filter(is_drawn) else {
            return OccluderSurface::unknown(NotOccluding::NotDrawn);
        };
        if wall.is_skinned || wall.is_morphed {
            return self.reject(BlockedReason::Mesh(NotOccluding::Deforms), &wall, viewer);
        }
        let mesh = mesh.unwrap_or_else(|| MeshHint { id: wall.mesh.id(), bounds: None });
        let surface = match (self.material_types.count_in(wall.archetype), self.declared_solid.get(entity)) {
            (0, _) => self.evaluate_standard(&wall, mesh, viewer),
            (1, Some(vouch)) => self.evaluate_custom(&wall, mesh, vouch, viewer),
            _ => Err(BlockedReason::Mesh(NotOccluding::UnknownMaterial)),
        };
        surface.unwrap_or_else(|blocker| self.reject(blocker, &wall, viewer))
    }

    /// It is reported unless the game means it so, or the level's own figures show it.
    #[cold]
    fn reject(&self, blocker: BlockedReason, wall: &OccluderDataItem, viewer: &OccluderView) -> OccluderSurface {
        let is_unexpected = match blocker {
            // A light may well see through what hides things from a camera.
            _ if viewer.is_shadow_map() => matches!(
                blocker,
                BlockedReason::Renderer(NotReadyReason::Compiling | NotReadyReason::SpecializationFailed)
            ),
            BlockedReason::Mesh(NotOccluding::OptedOut | NotOccluding::OutOfRange) => false,
            BlockedReason::Mesh(NotOccluding::NotOpaque) => {
                wall.has_occluder_marker || self.declared_solid.get(wall.entity).is_some_and(|vouch| vouch.is_opaque)
            }
            BlockedReason::Mesh(NotOccluding::UnknownMaterial | NotOccluding::TwoMaterials | NotOccluding::Deforms) => {
                wall.has_occluder_marker
            }
            _ => true,
        };
        if is_unexpected {
            self.blocked.record(wall.entity, blocker);
        }
        OccluderSurface::unknown(blocker.public_reason())
    }

    /// Whether its material is known to move no vertex.
    pub fn has_no_vertex_displacement(&self, entity: Entity) -> bool {
        self.archetypes.get(entity).is_ok_and(|(archetype, is_standard)| {
            match self.material_types.count_in(archetype) {
                0 => is_standard,
                count => count == 1 && self.declared_solid.get(entity).is_some(),
            }
        })
    }

    /// The part of a mesh that its material leaves solid, or all of it.
    pub fn solid_shape(
        &self,
        mesh: &Mesh3d,
        material: Option<&MeshMaterial3d<StandardMaterial>>,
    ) -> Option<&Arc<OccluderShape>> {
        let shape = self.shapes.get(mesh.id())?;
        let solid = material
            .and_then(|handle| Some(self.solid_parts.get((mesh.id(), handle.id()), shape, self.material(handle)?)));
        Some(if let Some(Solidity::Part(part)) = solid { part } else { shape })
    }

    /// Whether it would still hide what it did.
    pub fn is_unchanged(&self, used: &UsedOccluder, since: TickRange) -> bool {
        // Ticks lie close together, and the values do not.
        let is_untouched = |(archetype, mesh, transform, material): (
            &Archetype,
            Ref<Mesh3d>,
            Ref<GlobalTransform>,
            Option<Ref<MeshMaterial3d<StandardMaterial>>>,
        )| {
            let ticks = [
                Some(mesh.last_changed()),
                Some(transform.last_changed()),
                material.map(|material| material.last_changed()),
                self.materials.as_ref().map(Res::last_changed),
            ];
            archetype.id() == used.archetype && !ticks.into_iter().flatten().any(|tick| since.contains(tick))
        };
        if self.ticks.get(used.entity).is_ok_and(is_untouched) {
            return true;
        }
        let Ok(wall) = self.occluders.get(used.entity) else { return false };
        let look =
            wall.material.and_then(|handle| self.material_state(wall.mesh.id(), handle, self.material(handle)?).ok());
        let key = used.key.and_then(|_| self.mesh_keys.get(used.entity));
        UsedOccluder::new(&wall, wall.mesh.id(), look, key) == *used
    }

    #[inline]
    fn material(&self, handle: &MeshMaterial3d<StandardMaterial>) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(handle)
    }

    fn material_state(
        &self,
        mesh: AssetId<Mesh>,
        handle: &MeshMaterial3d<StandardMaterial>,
        material: &StandardMaterial,
    ) -> Result<OccluderMaterialState, BlockedReason> {
        let solid = if Opacity::is_always_opaque(material) {
            Solidity::All
        } else {
            let shape = self.shapes.get(mesh).ok_or(BlockedReason::Mesh(NotOccluding::Loading))?;
            self.solid_parts.get((mesh, handle.id()), shape, material)
        };
        let solid_part = match solid {
            Solidity::All => None,
            Solidity::Part(part) => Some(part.id()),
            Solidity::Nothing | Solidity::Pending => return Err(BlockedReason::Mesh(NotOccluding::NotOpaque)),
        };
        Ok(OccluderMaterialState { material: handle.id(), cull_mode: material.cull_mode, solid_part })
    }

    fn evaluate_standard(
        &self,
        wall: &OccluderDataItem,
        mesh: MeshHint,
        viewer: &OccluderView,
    ) -> Result<OccluderSurface, BlockedReason> {
        let handle = wall.material.ok_or(BlockedReason::Mesh(NotOccluding::UnknownMaterial))?;
        let material = self.material(handle).ok_or(BlockedReason::Mesh(NotOccluding::Loading))?;
        let sides = Some(swap_faces_if(viewer.invert_culling, drawn_faces_for(material.cull_mode)));
        let solid_part = match self.check_standard(wall, mesh, (handle, material), viewer) {
            Ok(solid_part) => solid_part,
            Err(blocker) => return Ok(OccluderSurface { drawn_faces: sides, ..self.reject(blocker, wall, viewer) }),
        };
        Ok(OccluderSurface { drawn_faces: sides, occludes: Ok(()), solid_part, is_blended: is_blended(material) })
    }

    /// Returns the part that occludes, unless all does.
    fn check_standard(
        &self,
        wall: &OccluderDataItem,
        mesh: MeshHint,
        (handle, material): (&MeshMaterial3d<StandardMaterial>, &StandardMaterial),
        viewer: &OccluderView,
    ) -> Result<Option<ShapeId>, BlockedReason> {
        self.check_mesh(wall, mesh, viewer)?;
        let look = self.material_state(mesh.id, handle, material)?;
        self.check_material(material, viewer)?;
        let key = self.gpu_pass(viewer).and_then(|_| self.mesh_keys.get(wall.entity));
        if let Some((pass, key)) = self.gpu_pass(viewer).zip(key) {
            self.gpu_raster_state(wall.entity, key, pass, viewer)?;
            if !Opacity::is_always_opaque(material) && self.replaced_textures.is_material_stale(handle.id()) {
                return Err(BlockedReason::ReplacedTexture);
            }
        }
        let solid_part = look.solid_part;
        self.used_occluders.0.borrow_local_mut().push(UsedOccluder::new(wall, mesh.id, Some(look), key));
        Ok(solid_part)
    }

    fn evaluate_custom(
        &self,
        wall: &OccluderDataItem,
        mesh: MeshHint,
        vouch: SolidDeclaration,
        viewer: &OccluderView,
    ) -> Result<OccluderSurface, BlockedReason> {
        // Of two materials on one entity, Bevy may draw either.
        require(wall.material.is_none(), NotOccluding::TwoMaterials)?;
        require(vouch.is_opaque, NotOccluding::NotOpaque)?;
        self.check_mesh(wall, mesh, viewer)?;
        let key = self.mesh_keys.get(wall.entity).ok_or(BlockedReason::Mesh(NotOccluding::NotDrawn))?;
        let state = self.custom_raster_state(wall.entity, key, viewer)?;
        require(state.is_solid, NotOccluding::NotOpaque)?;
        self.used_occluders.0.borrow_local_mut().push(UsedOccluder::new(wall, mesh.id, None, Some(key)));
        let sides = Some(swap_faces_if(viewer.invert_culling, state.drawn_faces));
        Ok(OccluderSurface { drawn_faces: sides, occludes: Ok(()), solid_part: None, is_blended: false })
    }

    /// Only a renderer can tell how it draws a custom material. A light's casters may be drawn by both.
    fn custom_raster_state(
        &self,
        entity: Entity,
        key: MeshFingerprint,
        viewer: &OccluderView,
    ) -> Result<RasterState, BlockedReason> {
        let on_gpu = self.gpu_pass(viewer).map(|pass| self.gpu_raster_state(entity, key, pass, viewer)).transpose()?;
        let state_in_software = |camera| {
            self.software_states.state((entity, camera), key).ok_or(BlockedReason::Mesh(NotOccluding::Loading))
        };
        let in_software = match viewer.pass {
            None => Some(state_in_software(Some(viewer.entity))?),
            Some(_) if viewer.is_shadow_map() && self.software_states.is_in_use => Some(state_in_software(None)?),
            Some(_) => None,
        };
        // With no renderer at all, as on a server, it is taken to have Bevy's default state.
        let default = RasterState { drawn_faces: drawn_faces_for(Some(Face::Back)), is_solid: true };
        let state = on_gpu.or(in_software).unwrap_or(default);
        require(in_software.is_none_or(|other| other == state), NotOccluding::UnknownMaterial)?;
        Ok(state)
    }

    #[inline]
    fn check_mesh(&self, wall: &OccluderDataItem, mesh: MeshHint, viewer: &OccluderView) -> Result<(), BlockedReason> {
        require(!wall.never_occludes, NotOccluding::OptedOut)?;
        require(wall.range.is_none_or(|range| self.is_fully_in_range(range, wall, viewer)), NotOccluding::OutOfRange)?;
        require(!self.index.moves_after_culling(wall.entity), NotOccluding::Moving)?;
        let bounds = mesh
            .bounds
            .or_else(|| Some(self.shapes.get(mesh.id)?.bounds))
            .ok_or(BlockedReason::Mesh(NotOccluding::Loading))?;
        // Files round their bounds, and Bevy culls nothing by a box that is not numbers.
        let slack = bounds.half_size().max_element() * 1e-3 + bounds.max_abs_coordinate() * 1e-6;
        let holds_mesh = |aabb: &Aabb| {
            aabb.center.is_nan()
                || Bounds::from_center_half_size(aabb.center, aabb.half_extents + slack).contains(bounds)
        };
        require(wall.no_frustum_culling || wall.aabb.is_none_or(holds_mesh), NotOccluding::OutsideAabb)
    }

    fn check_material(&self, material: &StandardMaterial, viewer: &OccluderView) -> Result<(), BlockedReason> {
        let is_seen_past = || {
            viewer.reads_depth
                || (matches!(viewer.pass, Some(ViewPass::Camera(_)))
                    && !self.mesh_keys.assets.transmissive_materials.is_empty())
        };
        require(!(is_blended(material) && is_seen_past()), NotOccluding::NotOpaque)?;
        // The software renderer blends with mip levels of its own, in which holes spread.
        if viewer.pass.is_none()
            && is_blended(material)
            && let Some(texture) = &material.base_color_texture
        {
            require(self.solid_parts.is_all_opaque(texture.id()), NotOccluding::NotOpaque)?;
        }
        // Neither renderer draws a material until all of its textures are there.
        let mut is_loaded = true;
        material.visit_dependencies(&mut |texture| {
            is_loaded &= texture.try_typed().ok().and_then(|texture| self.images.as_ref()?.get(texture)).is_some();
        });
        require(is_loaded, NotOccluding::Loading)
    }

    /// `None` if Bevy's renderer does not draw for this viewer.
    fn gpu_pass(&self, viewer: &OccluderView) -> Option<ViewPass> {
        viewer.pass.filter(|_| self.warmup.has_gpu_renderer)
    }

    fn gpu_raster_state(
        &self,
        entity: Entity,
        key: MeshFingerprint,
        pass: ViewPass,
        viewer: &OccluderView,
    ) -> Result<RasterState, BlockedReason> {
        // The render world learns of a camera that has lost its prepass only after this frame.
        if !viewer.draws_deferred && self.warmup.is_deferred(entity) {
            return Err(BlockedReason::Renderer(NotReadyReason::MissingDeferredPrepass));
        }
        self.warmup.raster_state(entity, key, pass).map_err(BlockedReason::Renderer)
    }

    /// In a range's margins Bevy dithers the mesh.
    fn is_fully_in_range(&self, range: &VisibilityRange, wall: &OccluderDataItem, viewer: &OccluderView) -> bool {
        let center = wall.aabb.filter(|_| range.use_aabb).map_or(Vec3A::ZERO, |aabb| aabb.center);
        let is_solid = |point| {
            (range.start_margin.end..range.end_margin.start)
                .contains(&wall.transform.affine().transform_point3a(point).distance(viewer.position))
        };
        let is_listed = self
            .visible_ranges
            .as_ref()
            .is_none_or(|ranges| ranges.entity_is_in_range_of_view(wall.entity, viewer.entity));
        is_listed && (range.is_abrupt() || (is_solid(center) && is_solid(Vec3A::ZERO)))
    }
}
