//! Bevy's render app, as the software renderer relies on it while the app is idle: where its private systems are
//! found, where render passes go, and which compute shaders are its own.
//!
//! A system has no name without Bevy's `debug` feature, so each is found by its set and by a resource that it writes.

use bevy::{
    core_pipeline::{Core2d, Core3d},
    ecs::schedule::{InternedScheduleLabel, ScheduleLabel},
    prelude::*,
    render::{
        erased_render_asset::{AssetExtractionSystems, ExtractedAssets},
        renderer::RenderGraph,
    },
};

/// The set in `ExtractSchedule` that directly holds one system for each type of `Material`, which copies the materials
/// that have changed. From `bevy_render/src/erased_render_asset.rs`, as are the three items below.
pub const MATERIAL_EXTRACTION_SET: AssetExtractionSystems = AssetExtractionSystems;

/// What the system of [`MATERIAL_EXTRACTION_SET`] for `StandardMaterial` writes.
pub type ExtractedStandardMaterials = ExtractedAssets<MeshMaterial3d<StandardMaterial>>;

/// The set in `Render` that directly holds one system for each type of `Material`, among others.
#[cfg(feature = "shaders")]
pub const MATERIAL_PREPARATION_SET: bevy::render::RenderSystems = bevy::render::RenderSystems::PrepareAssets;

/// What those systems of [`MATERIAL_PREPARATION_SET`] write: the materials of all types.
#[cfg(feature = "shaders")]
pub type PreparedMaterials = bevy::render::erased_render_asset::ErasedRenderAssets<bevy::pbr::PreparedMaterial>;

/// The schedules whose systems are render passes. From `bevy_core_pipeline/src/schedule.rs` and
/// `bevy_render/src/renderer/mod.rs`.
pub fn render_pass_schedules() -> [InternedScheduleLabel; 3] {
    [Core2d.intern(), Core3d.intern(), RenderGraph.intern()]
}

/// The crates of Bevy that may embed compute shaders. The path of an embedded asset begins with the name of its crate.
/// No test can tell that a crate is missing here; its shaders would be reported as a game's.
pub const CRATES_WITH_COMPUTE_SHADERS: [&str; 7] = [
    "bevy_anti_alias",
    "bevy_core_pipeline",
    "bevy_dev_tools",
    "bevy_pbr",
    "bevy_post_process",
    "bevy_render",
    "bevy_solari",
];

#[cfg(test)]
mod tests {
    use bevy::{
        ecs::schedule::NodeId,
        render::{RenderApp, erased_render_asset::ErasedRenderAssetPlugin},
    };

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    /// How many of the systems that Bevy adds for one type of material are directly in this set, and write `R`.
    fn count_writers<R: Resource>(label: impl ScheduleLabel, set: impl SystemSet) -> usize {
        let mut app = App::new();
        app.insert_sub_app(RenderApp, SubApp::new());
        ErasedRenderAssetPlugin::<MeshMaterial3d<StandardMaterial>>::default().finish(&mut app);
        let world = app.sub_app_mut(RenderApp).world_mut();
        let resource = world.component_id::<R>().expect("the plugin adds the resource");

        let mut schedule = world.resource_mut::<Schedules>().remove(label).expect("the plugin fills the schedule");
        let graph = schedule.graph_mut();
        let set = graph.system_sets.get_key(set.intern()).expect("the plugin fills the set");
        let members = graph.hierarchy().neighbors(NodeId::Set(set));
        let mut systems: Vec<_> = members.filter_map(|node| node.as_system()).collect();
        systems.retain(|&key| {
            let access = graph.systems.get_mut(key).unwrap().initialize(world);
            access.combined_access().has_write(resource)
        });
        systems.len()
    }

    #[test]
    fn a_materials_extract_system_is_found() {
        BevyFile::open("bevy_pbr/src/material.rs").assert_contains("ErasedRenderAssetPlugin::<MeshMaterial3d<M>>");
        assert_eq!(count_writers::<ExtractedStandardMaterials>(ExtractSchedule, MATERIAL_EXTRACTION_SET), 1);
    }

    #[test]
    #[cfg(feature = "shaders")]
    fn a_materials_prepare_system_is_found() {
        assert_eq!(count_writers::<PreparedMaterials>(bevy::render::Render, MATERIAL_PREPARATION_SET), 1);
    }

    #[test]
    fn these_schedules_hold_the_render_passes() {
        let [core_2d, core_3d, root] = render_pass_schedules();
        let cameras = BevyFile::open("bevy_core_pipeline/src/core_2d/mod.rs");
        cameras.assert_contains(&format!("CameraRenderGraph::new({core_2d:?})"));
        let cameras = BevyFile::open("bevy_core_pipeline/src/core_3d/mod.rs");
        cameras.assert_contains(&format!("CameraRenderGraph::new({core_3d:?})"));
        BevyFile::open("bevy_render/src/renderer/mod.rs").assert_contains(&format!("run_schedule({root:?})"));
    }

    #[test]
    fn bevys_compute_shaders_are_in_the_listed_crates() {
        for path in [
            "bevy_core_pipeline/src/mip_generation/downsample.wgsl",
            "bevy_pbr/src/render/mesh_preprocess.wgsl",
            "bevy_post_process/src/auto_exposure/auto_exposure.wgsl",
            "bevy_render/src/render_resource/sparse_buffer_update.wgsl",
        ] {
            BevyFile::open(path).assert_contains("@compute");
            assert!(CRATES_WITH_COMPUTE_SHADERS.contains(&path.split('/').next().unwrap()), "{path}");
        }
    }
}
