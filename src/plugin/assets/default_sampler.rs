//! The sampler of images that name none. Bevy keeps it in the render world, where a plugin may change it.

use bevy::{
    image::ImageSamplerDescriptor,
    prelude::*,
    render::{MainWorld, RenderApp, render_resource::DefaultImageSamplerDescriptor},
};

/// The main world's copy of `DefaultImageSamplerDescriptor`.
#[derive(Resource, PartialEq)]
pub struct DefaultSampler(pub ImageSamplerDescriptor);

/// Adds [`DefaultSampler`]. Any plugin that needs it may call this: only the first call has an effect.
pub fn build(app: &mut App) {
    if app.world().contains_resource::<DefaultSampler>() {
        return;
    }

    // This value holds until the first extraction, and for good in an app with no render world.
    let sampler = app.get_added_plugins::<ImagePlugin>().first().map(|plugin| plugin.default_sampler.clone());
    app.insert_resource(DefaultSampler(sampler.unwrap_or_default()));

    if let Some(render_app) = app.get_sub_app_mut(RenderApp) {
        render_app.add_systems(ExtractSchedule, copy_to_main_world);
    }
}

fn copy_to_main_world(mut main_world: ResMut<MainWorld>, sampler: If<Res<DefaultImageSamplerDescriptor>>) {
    let DefaultImageSamplerDescriptor(sampler) = &**sampler;
    main_world.resource_mut::<DefaultSampler>().set_if_neq(DefaultSampler(sampler.clone()));
}
