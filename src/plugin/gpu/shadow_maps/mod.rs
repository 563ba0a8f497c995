//! Keeps the shadow maps that would come out the same, and makes the others cheap to draw.
//!
//! A *shadow map* here is one layer of Bevy's two shadow arrays: a cube face, a spot light's map or a cascade. Bevy has a
//! view for each, and draws them all in every frame. A frame goes like this:
//!
//! | When | File | Step |
//! |---|---|---|
//! | `ExtractSchedule` | [`casters`] | Notes which shadow casters have changed |
//! | `CreateViews` | [`arrays`], [`layers`] | Finds each view's layer, in arrays that outlive a change in the number of lights |
//! | `PhaseSort` | [`cache`] | Disables the views whose layers are up to date, or that nothing reads |
//! | `Render` | [`executor`](super::executor) | Runs `Core3d` for the other views, on one thread |
//! | `Cleanup` | [`cache`] | Records what was drawn, and enables the views again |
//!
//! A disabled view has been queued as usual, so Bevy's retained phases stay in step. It is skipped only from batching on.

mod arrays;
mod cache;
mod casters;
mod completeness;
mod layers;
mod other_plugins;
mod settings;

use bevy::{
    pbr::{PbrPlugin, ShadowView, prepare_lights},
    prelude::*,
    render::{Render, RenderApp, RenderStartup, RenderSystems},
};
pub use settings::{ShadowMapCaching, ShadowMapStats};

pub(super) fn build(app: &mut App) {
    app.init_resource::<ShadowMapCaching>().init_resource::<ShadowMapStats>();
}

pub(super) fn finish(app: &mut App) {
    // A 2D game may do without it, and then has no shadows.
    if !app.is_plugin_added::<PbrPlugin>() {
        return;
    }
    let render_app = app.sub_app_mut(RenderApp);
    let before_lights = (layers::remove_views_of_hidden_lights, arrays::shrink_bevys_arrays);
    let after_lights = (layers::find_layers, arrays::replace_bevys_arrays).chain();
    // Bevy initialises `Core3d` when it first runs it, and a system there may rely on all that is prepared by then.
    let find_other_passes = other_plugins::find_other_shadow_passes
        .run_if(any_with_component::<Camera3d>.or_else(any_with_component::<ShadowView>).and_then(run_once))
        .after(RenderSystems::Prepare)
        .before(RenderSystems::Render);
    render_app
        .init_resource::<other_plugins::OtherShadowPasses>()
        .add_systems(RenderStartup, forget_all)
        .add_systems(ExtractSchedule, (casters::extract_casters, cache::report_stats, arrays::extract_spare_lights))
        .add_systems(
            Render,
            (
                (before_lights.before(prepare_lights), after_lights.after(prepare_lights))
                    .in_set(RenderSystems::CreateViews),
                cache::skip_views.in_set(RenderSystems::PhaseSort),
                find_other_passes,
                cache::record_drawn_maps.in_set(RenderSystems::Cleanup),
            ),
        );
    forget_all(render_app.world_mut());
}

/// The renderer starts again after it loses its device, and with that all of its textures.
fn forget_all(render_world: &mut World) {
    render_world.insert_resource(arrays::ShadowArrays::default());
    render_world.insert_resource(layers::ShadowLayers::default());
    render_world.insert_resource(casters::ShadowCasters::default());
    render_world.insert_resource(cache::ShadowMapCache::default());
}
