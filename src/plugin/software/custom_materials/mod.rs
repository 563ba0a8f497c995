//! A game's own materials: their bindings and pipelines as Bevy's render app prepares them, and their shaders compiled.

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
pub use plugins::{SoftwareMaterial2dPlugin, SoftwareUiMaterialPlugin};
pub use variants::{CompileStatus, ShaderVariants};

use super::device::{ExtractMaterialsOnly, IdleRenderApp};

/// Brings [`CustomMaterials`] up to date. It stays empty beside Bevy's renderer, whose device hides what it is given.
pub fn update_materials(
    world: &mut World,
    mut gpu_assets: Local<RenderAssetSync>,
    mut meshes_3d: Local<meshes_3d::Material3dUpdater>,
) {
    world.try_resource_scope(|main, mut render_app: Mut<IdleRenderApp>| {
        let render_app = render_app.0.get();
        render_app.insert_resource(ExtractMaterialsOnly).extract(main);
        let render = render_app.world_mut();
        render.remove_resource::<ExtractMaterialsOnly>();
        gpu_assets.update(main, render);
        main.resource_scope(|main, mut materials: Mut<CustomMaterials>| {
            materials.entities.clear();
            materials.assigned_late.clear();
            meshes_3d.update(main, render, &mut materials);
            main.try_resource_scope(|main, mut sources: Mut<MaterialUpdaters>| {
                sources.0.iter_mut().for_each(|update| update(main, render, &mut materials));
            });
        });
    });
}
