//! A game's own materials: their bindings and pipelines as Bevy's render app prepares them, and their compiled shaders.
//!
//! | File | Job |
//! |---|---|
//! | `material` | A material with its type erased, and the resource that holds them all |
//! | `meshes_3d` | Prepares every `Material`, with Bevy's own systems |
//! | `plugins` | Prepares each `Material2d` and `UiMaterial` that the game names |
//! | `gpu_assets` | Gives the render world the images and buffers that bind groups are made from |
//! | `draw_state` | Reads culling, depth and blending from a pipeline's descriptor |
//! | `composer` | Composes a shader with its imports and defs |
//! | `variants` | Compiles shaders in the background, and caches them |
//!
//! A *custom material* is one whose shaders have to be run, which a plain `StandardMaterial`'s do not. A *variant* is
//! its pipeline for one layout of vertices and one kind of view. The render world here is that of the idle render app,
//! whose device records what it is given: see [`super::device`].

mod composer;
mod draw_state;
mod gpu_assets;
mod material;
mod meshes_3d;
mod plugins;
mod variants;

use bevy::prelude::*;
pub use draw_state::DrawState;
use gpu_assets::RenderAssetSync;
use material::MaterialUpdaters;
pub use material::{CustomMaterial, CustomMaterialId, CustomMaterials, MeshViewKey};
use meshes_3d::Material3dUpdater;
pub use plugins::{SoftwareMaterial2dPlugin, SoftwareUiMaterialPlugin};
pub use variants::{CompileStatus, ShaderVariants, VariantStatus};

use super::device::IdleRenderApp;

/// Brings [`CustomMaterials`] up to date. It stays empty beside Bevy's renderer, whose device hides what it is given.
pub fn update_materials(
    world: &mut World,
    mut gpu_assets: Local<RenderAssetSync>,
    mut meshes_3d: Local<Material3dUpdater>,
) {
    world.try_resource_scope(|main, mut render_app: Mut<IdleRenderApp>| {
        // Images and buffers come before the materials, whose bind groups refer to them.
        let render = render_app.extract_materials(main);
        gpu_assets.update(main, render);

        main.resource_scope(|main, mut materials: Mut<CustomMaterials>| {
            // The updaters list their entities anew in each frame.
            materials.entities.clear();
            materials.assigned_late.clear();

            meshes_3d.update(main, render, &mut materials);
            // This resource exists only if the game has registered a 2D or UI material.
            main.try_resource_scope(|main, mut updaters: Mut<MaterialUpdaters>| {
                for update in &mut updaters.0 {
                    update(main, render, &mut materials);
                }
            });
        });
    });
}
