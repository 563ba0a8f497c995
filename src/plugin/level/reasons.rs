//! The reasons why a mesh does not occlude, and what a game can do about each.

use bevy::prelude::*;

/// Why a mesh hides nothing.
///
/// [`LevelStatus::shortfalls`](crate::LevelStatus::shortfalls) sorts a level's meshes by it. It displays as a clause
/// about the mesh.
///
/// ```
/// use bevy_sightline::NotOccluding;
///
/// let reason = NotOccluding::TooSmall;
/// assert_eq!(format!("The crate hides nothing: {reason}."), "The crate hides nothing: it is a small prop.");
/// ```
#[derive(Reflect, Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[type_path = "bevy_sightline::plugin::level::reasons"]
#[doc(alias = "why not culled")]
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
    /// It has [`NeverOccludes`](crate::NeverOccludes).
    #[error("it has NeverOccludes")]
    OptedOut,
    /// It is hidden, or on a layer that the camera does not draw.
    #[error("the camera does not draw it")]
    NotDrawn,
    /// It is outside its `VisibilityRange`, or fading.
    #[error("it is out of its VisibilityRange, or fading")]
    OutOfRange,
    /// Its material has holes or lets light through, or is pushed back by a depth bias.
    #[error("its material is not opaque")]
    NotOpaque,
    /// Its material is not a `StandardMaterial`, so it might discard pixels or move vertices, and nothing
    /// [declares it solid](crate::SolidMaterialPlugin).
    #[error("its material is not a StandardMaterial, and nothing declares it solid")]
    UnknownMaterial,
    /// Bevy's renderer does not draw it: its pipeline is compiling, or an asset has not reached the GPU or is not
    /// meant for it, or its material is deferred and the camera has no `DeferredPrepass`.
    #[error("Bevy's renderer does not draw it, or not yet")]
    NotOnGpu,
    /// Its `Aabb` does not hold its mesh, so Bevy may cull it while it is in view.
    #[error("its Aabb does not hold its mesh")]
    OutsideAabb,
    /// It has a `StandardMaterial` beside its custom one, and Bevy may draw either.
    #[error("it has two materials")]
    TwoMaterials,
}

impl NotOccluding {
    /// What a game can do about it, as a sentence for the log. `material` is the name of the mesh's custom material
    /// type.
    pub(super) fn remedy(self, material: Option<&str>) -> String {
        let remedy = match self {
            Self::TooSmall => "Lower SightlinePlugin::min_occluder_size.",
            Self::UnknownMaterial => {
                let material = material.unwrap_or("YourMaterial");
                return format!(
                    "If its shaders discard no pixels and move no vertices, add SolidMaterialPlugin::<{material}>."
                );
            }
            Self::TwoMaterials => "Remove its MeshMaterial3d<StandardMaterial>.",
            Self::NotOpaque => {
                "If it is foliage or glass, mark it NeverOccludes. If it is solid, make it AlphaMode::Opaque."
            }
            Self::LevelTooLarge => "Divide the level into several.",
            _ => "Put a plain opaque mesh inside it, or mark it NeverOccludes.",
        };
        remedy.into()
    }
}
