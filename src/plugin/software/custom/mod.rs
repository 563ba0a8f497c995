//! A game's own materials: their bindings and pipelines as Bevy's render app prepares them, and their shaders compiled.

mod composer;
mod draw_state;
mod gpu_assets;
mod material;
mod meshes_3d;
mod registered;
mod variants;

use bevy::prelude::*;
pub use draw_state::DrawState;
use gpu_assets::GpuAssets;
use material::Sources;
pub use material::{CustomMaterial, CustomMaterials, MaterialId, ViewKey};
pub use registered::{SoftwareMaterial2dPlugin, SoftwareUiMaterialPlugin};
pub use variants::{Progress, Variants};

use super::no_gpu::{IdleRenderApp, OnlyMaterials};

/// Brings [`CustomMaterials`] up to date. It stays empty beside Bevy's renderer, whose device hides what it is given.
pub fn update_materials(
    world: &mut World,
    mut gpu_assets: Local<GpuAssets>,
    mut meshes_3d: Local<meshes_3d::Meshes3d>,
) {
    world.try_resource_scope(|main, mut render_app: Mut<IdleRenderApp>| {
        let render_app = render_app.0.get();
        render_app.insert_resource(OnlyMaterials).extract(main);
        let render = render_app.world_mut();
        render.remove_resource::<OnlyMaterials>();
        gpu_assets.update(main, render);
        main.resource_scope(|main, mut materials: Mut<CustomMaterials>| {
            materials.entities.clear();
            materials.repainted_late.clear();
            meshes_3d.update(main, render, &mut materials);
            main.try_resource_scope(|main, mut sources: Mut<Sources>| {
                sources.0.iter_mut().for_each(|update| update(main, render, &mut materials));
            });
        });
    });
}
