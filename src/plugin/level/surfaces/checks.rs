//! The conditions that a mesh must meet to occlude.
//!
//! They all come to one thing: the renderer must draw the mesh in this frame, with no holes, where the tree has it.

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

/// Files round their bounds, so a mesh may reach out of its `Aabb` by this share of its half size.
const AABB_SIZE_TOLERANCE: f32 = 1e-3;
/// It may reach further by this share of its largest coordinate.
const AABB_POSITION_TOLERANCE: f32 = 1e-6;

/// Fails with this reason unless the condition holds.
fn require(condition: bool, reason: NotOccluding) -> Result<(), BlockedReason> {
    if condition { Ok(()) } else { Err(BlockedReason::Mesh(reason)) }
}

/// Whether Bevy's frustum culling, by this `Aabb`, keeps a mesh with these bounds whenever it is in view.
#[inline]
fn aabb_holds_mesh(aabb: &Aabb, bounds: Bounds) -> bool {
    let tolerance =
        bounds.half_size().max_element() * AABB_SIZE_TOLERANCE + bounds.max_abs_coordinate() * AABB_POSITION_TOLERANCE;
    // Bevy culls nothing by a box that is NaN.
    aabb.center.is_nan() || Bounds::from_center_half_size(aabb.center, aabb.half_extents + tolerance).contains(bounds)
}

impl OccluderSurfaces<'_, '_> {
    /// Evaluates a mesh that has no custom material.
    pub(super) fn evaluate_standard(
        &self,
        occluder: &OccluderDataItem,
        mesh: MeshHint,
        view: &OccluderView,
    ) -> Result<OccluderSurface, BlockedReason> {
        let handle = occluder.material.ok_or(BlockedReason::Mesh(NotOccluding::UnknownMaterial))?;
        let material = self.material(handle).ok_or(BlockedReason::Mesh(NotOccluding::Loading))?;

        // The faces are known even if the mesh does not occlude, so its polygons can still tell whether it shows.
        let drawn_faces = Some(swap_faces_if(view.invert_culling, drawn_faces_for(material.cull_mode)));
        Ok(match self.check_standard(occluder, mesh, handle, material, view) {
            Ok(solid_part) => {
                OccluderSurface { drawn_faces, occludes: Ok(()), solid_part, is_blended: is_blended(material) }
            }
            Err(reason) => OccluderSurface { drawn_faces, ..self.reject(reason, occluder, view) },
        })
    }

    /// Checks a mesh with a `StandardMaterial`, and records it as used if it passes. Returns the part that occludes,
    /// unless all does.
    fn check_standard(
        &self,
        occluder: &OccluderDataItem,
        mesh: MeshHint,
        handle: &MeshMaterial3d<StandardMaterial>,
        material: &StandardMaterial,
        view: &OccluderView,
    ) -> Result<Option<ShapeId>, BlockedReason> {
        self.check_mesh(occluder, mesh, view)?;
        let material_state = self.material_state(mesh.id, handle, material)?;
        self.check_blending(material, view)?;
        self.check_textures_loaded(material)?;

        // Bevy's renderer must be ready to draw it, with the texture whose alpha was read.
        let gpu_pass = self.gpu_pass(view);
        // Without that renderer no fingerprint is recorded, so a late change to it is not looked for.
        let fingerprint = gpu_pass.and_then(|_| self.fingerprints.get(occluder.entity));
        if let Some((pass, fingerprint)) = gpu_pass.zip(fingerprint) {
            self.gpu_raster_state(occluder.entity, fingerprint, pass, view)?;
            // An opaque material has no holes, whichever texture it is drawn with.
            if !Opacity::is_always_opaque(material) && self.replaced_textures.is_material_stale(handle.id()) {
                return Err(BlockedReason::ReplacedTexture);
            }
        }

        let solid_part = material_state.solid_part;
        self.used_occluders.record(UsedOccluder::new(occluder, mesh.id, Some(material_state), fingerprint));
        Ok(solid_part)
    }

    /// Evaluates a mesh whose custom material is declared solid, and records it as used if it occludes.
    pub(super) fn evaluate_custom(
        &self,
        occluder: &OccluderDataItem,
        mesh: MeshHint,
        declaration: SolidDeclaration,
        view: &OccluderView,
    ) -> Result<OccluderSurface, BlockedReason> {
        // Of two materials on one entity, Bevy may draw either.
        require(occluder.material.is_none(), NotOccluding::TwoMaterials)?;
        require(declaration.is_opaque, NotOccluding::NotOpaque)?;
        self.check_mesh(occluder, mesh, view)?;

        // The declaration says nothing of culling, blending or depth writes. Those are read from the mesh's pipeline.
        let fingerprint = self.fingerprints.get(occluder.entity).ok_or(BlockedReason::Mesh(NotOccluding::NotDrawn))?;
        let state = self.custom_raster_state(occluder.entity, fingerprint, view)?;
        require(state.is_solid, NotOccluding::NotOpaque)?;

        self.used_occluders.record(UsedOccluder::new(occluder, mesh.id, None, Some(fingerprint)));
        let drawn_faces = Some(swap_faces_if(view.invert_culling, state.drawn_faces));
        Ok(OccluderSurface { drawn_faces, occludes: Ok(()), solid_part: None, is_blended: false })
    }

    /// The conditions that hold whatever the material.
    #[inline]
    fn check_mesh(
        &self,
        occluder: &OccluderDataItem,
        mesh: MeshHint,
        view: &OccluderView,
    ) -> Result<(), BlockedReason> {
        require(!occluder.never_occludes, NotOccluding::OptedOut)?;
        let is_in_range = occluder.range.is_none_or(|range| self.is_fully_in_range(range, occluder, view));
        require(is_in_range, NotOccluding::OutOfRange)?;
        require(!self.index.moves_after_culling(occluder.entity), NotOccluding::Moving)?;

        // If its `Aabb` is too small, Bevy may cull the mesh while it is in view.
        let bounds = mesh.bounds.or_else(|| Some(self.shapes.get(mesh.id)?.bounds));
        let bounds = bounds.ok_or(BlockedReason::Mesh(NotOccluding::Loading))?;
        // Bevy's frustum test skips a mesh with `NoFrustumCulling`, and has no box to go by without an `Aabb`.
        let is_kept_in_view =
            occluder.no_frustum_culling || occluder.aabb.is_none_or(|aabb| aabb_holds_mesh(aabb, bounds));
        require(is_kept_in_view, NotOccluding::OutsideAabb)
    }

    /// Whether the view is in the mesh's range, and in neither of its margins, where Bevy dithers the mesh.
    fn is_fully_in_range(&self, range: &VisibilityRange, occluder: &OccluderDataItem, view: &OccluderView) -> bool {
        let ranges = self.visible_ranges.as_ref();
        if !ranges.is_none_or(|ranges| ranges.entity_is_in_range_of_view(occluder.entity, view.entity)) {
            return false;
        }
        // An abrupt range has no margins, so the mesh is either drawn whole or not at all.
        if range.is_abrupt() {
            return true;
        }

        // The distance may be measured to the box's centre or to the mesh's origin, so both must pass.
        let between_margins = range.start_margin.end..range.end_margin.start;
        let is_undithered = |point| {
            let distance = occluder.transform.affine().transform_point3a(point).distance(view.position);
            between_margins.contains(&distance)
        };
        let center = occluder.aabb.filter(|_| range.use_aabb).map_or(Vec3A::ZERO, |aabb| aabb.center);
        is_undithered(center) && is_undithered(Vec3A::ZERO)
    }

    /// What a `StandardMaterial` makes of a mesh. It fails unless some of the mesh is known to be solid.
    pub(super) fn material_state(
        &self,
        mesh: AssetId<Mesh>,
        handle: &MeshMaterial3d<StandardMaterial>,
        material: &StandardMaterial,
    ) -> Result<OccluderMaterialState, BlockedReason> {
        // The usual material needs no look at the shape.
        let solidity = if Opacity::is_always_opaque(material) {
            Solidity::All
        } else {
            let shape = self.shapes.get(mesh).ok_or(BlockedReason::Mesh(NotOccluding::Loading))?;
            self.solid_parts.get((mesh, handle.id()), shape, material)
        };

        let solid_part = match solidity {
            Solidity::All => None,
            Solidity::Part(part) => Some(part.id()),
            // Until its solid part is known, any triangle may have a hole.
            Solidity::Nothing | Solidity::Pending => return Err(BlockedReason::Mesh(NotOccluding::NotOpaque)),
        };
        Ok(OccluderMaterialState { material: handle.id(), cull_mode: material.cull_mode, solid_part })
    }

    /// Fails for a blended material if the view can see what is behind it, even where its alpha is 1.
    fn check_blending(&self, material: &StandardMaterial, view: &OccluderView) -> Result<(), BlockedReason> {
        if !is_blended(material) {
            return Ok(());
        }

        // It is missing from the depth buffer, and from the copy of the frame that transmissive materials show.
        require(!view.reads_depth, NotOccluding::NotOpaque)?;
        if matches!(view.pass, Some(ViewPass::Camera(_))) {
            require(self.fingerprints.assets.transmissive_materials.is_empty(), NotOccluding::NotOpaque)?;
        }

        // The software renderer blends with mip levels of its own, in which holes spread.
        if view.pass.is_none()
            && let Some(texture) = &material.base_color_texture
        {
            require(self.solid_parts.is_all_opaque(texture.id()), NotOccluding::NotOpaque)?;
        }
        Ok(())
    }

    /// Neither renderer draws a material until all of its textures have loaded.
    fn check_textures_loaded(&self, material: &StandardMaterial) -> Result<(), BlockedReason> {
        let mut all_loaded = true;
        material.visit_dependencies(&mut |texture| {
            let image = texture.try_typed().ok().and_then(|texture| self.images.as_ref()?.get(texture));
            all_loaded &= image.is_some();
        });
        require(all_loaded, NotOccluding::Loading)
    }

    /// How the view draws a mesh with a custom material, which only a renderer can tell.
    fn custom_raster_state(
        &self,
        entity: Entity,
        fingerprint: MeshFingerprint,
        view: &OccluderView,
    ) -> Result<RasterState, BlockedReason> {
        let on_gpu = match self.gpu_pass(view) {
            Some(pass) => Some(self.gpu_raster_state(entity, fingerprint, pass, view)?),
            None => None,
        };

        // The software renderer has a state for each camera, and one without a camera for its shadow maps.
        // A state is missing until that renderer has drawn the mesh with this fingerprint.
        let software_state = |camera| {
            self.software_states.state((entity, camera), fingerprint).ok_or(BlockedReason::Mesh(NotOccluding::Loading))
        };
        let in_software = match view.pass {
            None => Some(software_state(Some(view.entity))?),
            Some(_) if view.is_shadow_map() && self.software_states.is_in_use => Some(software_state(None)?),
            Some(_) => None,
        };

        // With no renderer at all, as on a server, the mesh is taken to have Bevy's default state.
        let default_state = RasterState { drawn_faces: drawn_faces_for(Some(Face::Back)), is_solid: true };
        let state = on_gpu.or(in_software).unwrap_or(default_state);

        // A light's shadow casters may be drawn by both renderers, which must then agree.
        require(in_software.is_none_or(|in_software| in_software == state), NotOccluding::UnknownMaterial)?;
        Ok(state)
    }

    /// `None` if Bevy's renderer does not draw this view.
    fn gpu_pass(&self, view: &OccluderView) -> Option<ViewPass> {
        view.pass.filter(|_| self.warmup.has_gpu_renderer)
    }

    /// How Bevy's renderer draws a mesh in a pass. It fails if the renderer does not draw it, or not yet.
    fn gpu_raster_state(
        &self,
        entity: Entity,
        fingerprint: MeshFingerprint,
        pass: ViewPass,
        view: &OccluderView,
    ) -> Result<RasterState, BlockedReason> {
        // The render world learns of a camera that has lost its prepass only after this frame.
        if !view.draws_deferred && self.warmup.is_deferred(entity) {
            return Err(BlockedReason::Renderer(NotReadyReason::MissingDeferredPrepass));
        }
        self.warmup.raster_state(entity, fingerprint, pass).map_err(BlockedReason::Renderer)
    }
}
