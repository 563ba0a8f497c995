//! Whether a mesh hides things from a camera. It is read from the ECS when a polygon of the mesh is
//! first met in a frame, so it is never out of date and costs nothing for hidden meshes.

use bevy::{
    asset::VisitAssetDependencies,
    camera::{
        primitives::Aabb,
        visibility::{RenderLayers, VisibilityRange, VisibleEntityRanges},
    },
    ecs::system::SystemParam,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
    render::render_resource::Face,
};

use super::components::NeverOccludes;
use crate::hiz::Role;

/// Why a mesh hides nothing.
#[derive(Reflect, Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NotOccluding {
    /// It is neither below a [`StaticLevel`](crate::StaticLevel) nor an [`Occluder`](crate::Occluder).
    #[error("it is neither in a StaticLevel nor an Occluder")]
    NotInLevel,
    /// It is under [`min_occluder_size`](crate::SightlinePlugin::min_occluder_size).
    #[error("it is a small prop")]
    TooSmall,
    /// Its mesh, material or textures have not loaded.
    #[error("its assets have not loaded")]
    Loading,
    /// Its part of the tree is being built.
    #[error("its part of the tree is being built")]
    Building,
    /// Its vertices keep changing, it moves after culling, or it is one of very many meshes that move.
    #[error("it keeps changing; if it only moves, mark it Occluder")]
    Moving,
    /// It is skinned or morphed.
    #[error("it is skinned or morphed")]
    Deforms,
    /// Its triangles cannot be read, or are out of range.
    #[error("its triangles cannot be used")]
    UnusableMesh,
    /// The level has too many triangles.
    #[error("the level is past its triangle limit")]
    LevelTooLarge,
    /// It has [`NeverOccludes`].
    #[error("it has NeverOccludes")]
    OptedOut,
    /// It is hidden, or on a layer that the camera does not draw.
    #[error("the camera does not draw it")]
    NotDrawn,
    /// It is outside its `VisibilityRange`, or fading.
    #[error("it is out of its VisibilityRange, or fading")]
    OutOfRange,
    /// Its material is blended, masked, transmissive or pushed back by a depth bias.
    #[error("its material is not opaque")]
    NotOpaque,
    /// Its material is not a `StandardMaterial`, so it might discard pixels or move vertices.
    #[error("its material is not a StandardMaterial")]
    UnknownMaterial,
}

/// The camera that is asking.
#[derive(Clone, Copy)]
pub struct Viewer<'a> {
    pub entity: Entity,
    pub position: Vec3A,
    pub layers: &'a RenderLayers,
    pub invert_culling: bool,
}

impl<'a> Viewer<'a> {
    /// A shadow map. No `VisibilityRange` is measured from it, so no mesh with one occludes.
    pub fn light(layers: &'a RenderLayers) -> Self {
        Self { entity: Entity::PLACEHOLDER, position: Vec3A::ZERO, layers, invert_culling: false }
    }
}

/// What a mesh is to a camera.
#[derive(Clone, Copy)]
pub struct Surface {
    /// Whether fronts and backs are drawn. `None` if its triangles do not tell what is drawn.
    pub sides: Option<[bool; 2]>,
    pub occludes: Result<(), NotOccluding>,
}

impl Surface {
    const fn unknown(reason: NotOccluding) -> Self {
        Self { sides: None, occludes: Err(reason) }
    }

    pub fn role(self) -> Role {
        let [draws_fronts, draws_backs] = self.sides.unwrap_or_default();
        Role { draws_fronts, draws_backs, occludes: self.occludes.is_ok() }
    }
}

#[derive(SystemParam)]
pub struct Surfaces<'w, 's> {
    meshes: Query<
        'w,
        's,
        (
            &'static InheritedVisibility,
            Option<&'static MeshMaterial3d<StandardMaterial>>,
            Option<&'static RenderLayers>,
            Has<VisibilityRange>,
            Has<NeverOccludes>,
            Has<SkinnedMesh>,
            Has<MeshMorphWeights>,
        ),
    >,
    ranges: Query<'w, 's, (&'static VisibilityRange, &'static GlobalTransform, Option<&'static Aabb>)>,
    in_range: Option<Res<'w, VisibleEntityRanges>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    images: Option<Res<'w, Assets<Image>>>,
}

impl Surfaces<'_, '_> {
    pub fn of(&self, entity: Entity, viewer: &Viewer) -> Surface {
        let Ok((visibility, material, layers, has_range, opted_out, is_skinned, is_morphed)) = self.meshes.get(entity)
        else {
            return Surface::unknown(NotOccluding::NotDrawn);
        };
        if !visibility.get() || !viewer.layers.intersects(layers.unwrap_or_default()) {
            return Surface::unknown(NotOccluding::NotDrawn);
        }
        if is_skinned || is_morphed {
            return Surface::unknown(NotOccluding::Deforms);
        }
        let Some(material) = material.map(|material| material.id()) else {
            return Surface::unknown(NotOccluding::UnknownMaterial);
        };
        let Some(material) = self.materials.as_ref().and_then(|materials| materials.get(material)) else {
            return Surface::unknown(NotOccluding::Loading);
        };
        let mut surface = surface_of(material, self.images.as_deref());
        if viewer.invert_culling {
            surface.sides = surface.sides.map(|[fronts, backs]| [backs, fronts]);
        }
        if opted_out {
            surface.occludes = Err(NotOccluding::OptedOut);
        } else if has_range && !self.is_fully_in_range(entity, viewer) {
            surface.occludes = Err(NotOccluding::OutOfRange);
        }
        surface
    }

    /// In a range's margins Bevy dithers the mesh.
    fn is_fully_in_range(&self, entity: Entity, viewer: &Viewer) -> bool {
        let Ok((range, transform, aabb)) = self.ranges.get(entity) else { return false };
        let center = aabb.filter(|_| range.use_aabb).map_or(Vec3A::ZERO, |aabb| aabb.center);
        let is_solid = |point| {
            (range.start_margin.end..range.end_margin.start)
                .contains(&transform.affine().transform_point3a(point).distance(viewer.position))
        };
        let is_listed =
            self.in_range.as_ref().is_none_or(|ranges| ranges.entity_is_in_range_of_view(entity, viewer.entity));
        is_listed && (range.is_abrupt() || (is_solid(center) && is_solid(Vec3A::ZERO)))
    }
}

fn surface_of(material: &StandardMaterial, images: Option<&Assets<Image>>) -> Surface {
    // Bevy draws nothing with a material until all of its textures are there.
    let mut is_loaded = true;
    material.visit_dependencies(&mut |texture| {
        is_loaded &=
            texture.try_typed::<Image>().ok().zip(images).is_some_and(|(texture, images)| images.contains(texture));
    });
    let is_opaque = material.alpha_mode == AlphaMode::Opaque
        && material.specular_transmission == 0.0
        && material.diffuse_transmission == 0.0
        && material.depth_bias > -1.0;
    Surface {
        sides: Some([material.cull_mode != Some(Face::Front), material.cull_mode != Some(Face::Back)]),
        occludes: match (is_opaque, is_loaded) {
            (false, _) => Err(NotOccluding::NotOpaque),
            (_, false) => Err(NotOccluding::Loading),
            _ => Ok(()),
        },
    }
}
