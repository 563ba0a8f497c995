//! The conditions that a mesh must meet to occlude.

use bevy::{
    asset::VisitAssetDependencies,
    camera::{primitives::Aabb, visibility::VisibilityRange},
    prelude::*,
    render::render_resource::Face,
};

use super::{
    MeshHint, OccluderDataItem, OccluderSurface, OccluderSurfaces,
    used::{OccluderMaterialState, UsedOccluder},
    view::OccluderView,
};
use crate::{
    geometry::Bounds,
    plugin::{
        level::{
            diagnostics::blocked::BlockedReason,
            opacity::{material::Opacity, solid_parts::Solidity},
            reasons::NotOccluding,
            shapes::ShapeId,
        },
        materials::{
            custom_types::is_blended,
            declared_solid::SolidDeclaration,
            raster_state::{RasterState, drawn_faces_for, swap_faces_if},
        },
        warmup::{MeshFingerprint, NotReadyReason, ViewPass},
    },
};

fn require(condition: bool, reason: NotOccluding) -> Result<(), BlockedReason> {
    if condition { Ok(()) } else { Err(BlockedReason::Mesh(reason)) }
}

impl OccluderSurfaces<'_, '_> {
    pub(super) fn material_state(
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

    pub(super) fn evaluate_standard(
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

    pub(super) fn evaluate_custom(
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
