//! Puts the software renderer in place of Bevy's.

use bevy::{
    app::{AppLabel, PluginGroupBuilder},
    ecs::schedule::SingleThreadedExecutor,
    gizmos_render::GizmoRenderPlugin,
    image::{CompressedImageFormatSupport, CompressedImageFormats},
    log::tracing::subscriber::{NoSubscriber, with_default},
    prelude::*,
    render::{
        RenderApp, RenderPlugin, extract_plugin::ExtractPlugin, extract_resource::ExtractResourcePlugin,
        settings::WgpuSettings,
    },
    tasks::ComputeTaskPool,
};

use super::SoftwareRenderPlugin;

/// Which renderer to use.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RendererChoice {
    /// Bevy's if there is a GPU, else the software one. An emulated GPU, such as lavapipe or WARP,
    /// counts as none: the software renderer is far faster.
    #[default]
    Auto,
    /// The software renderer. No graphics driver is loaded.
    Software,
    /// Bevy's renderer.
    Gpu,
}

/// Chooses the renderer of `DefaultPlugins`.
pub trait WithRenderer: PluginGroup {
    /// Adds [`SoftwareRenderPlugin`] and, if the choice falls on it, turns Bevy's renderer off.
    ///
    /// Where there is no display the app runs without one, at 60 frames a second. Its windows are
    /// then pictures in memory, which `Screenshot` can still capture under the software renderer.
    ///
    /// ```no_run
    /// # use bevy::prelude::*;
    /// # use bevy_sightline::prelude::*;
    /// App::new().add_plugins(DefaultPlugins.with_renderer(RendererChoice::Software)).run();
    /// ```
    fn with_renderer(self, choice: RendererChoice) -> PluginGroupBuilder {
        let mut group = without_missing_display(self.build());
        let (is_software, reason) = match choice {
            RendererChoice::Software => (true, "the game asked for it".to_owned()),
            RendererChoice::Gpu => (false, "the game asked for it".to_owned()),
            RendererChoice::Auto => probe(),
        };
        if is_software && group.contains::<RenderPlugin>() {
            let render_creation = WgpuSettings { backends: None, ..default() }.into();
            group = group.set(RenderPlugin { render_creation, ..default() }).add_before::<RenderPlugin>(NoGpuPlugin);
            if group.contains::<GizmoRenderPlugin>() {
                group = group.disable::<GizmoRenderPlugin>();
            }
        }
        let renderer = if is_software { "the software renderer" } else { "Bevy's renderer" };
        group.add(SoftwareRenderPlugin::default()).add(move |_: &mut App| info!("Drawing with {renderer}: {reason}."))
    }
}

impl<G: PluginGroup> WithRenderer for G {}

/// Whether a window can be opened. It is false only on a Unix desktop with no X11 or Wayland.
pub fn has_display() -> bool {
    let needs_server = cfg!(all(unix, not(any(target_vendor = "apple", target_os = "android"))));
    !needs_server
        || ["DISPLAY", "WAYLAND_DISPLAY", "WAYLAND_SOCKET"]
            .iter()
            .any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()))
}

fn without_missing_display(group: PluginGroupBuilder) -> PluginGroupBuilder {
    #[cfg(any(feature = "x11", feature = "wayland"))]
    if !has_display() && group.enabled::<bevy::winit::WinitPlugin>() {
        let runner = bevy::app::ScheduleRunnerPlugin::run_loop(super::present::FRAME_TIME);
        return group.disable::<bevy::winit::WinitPlugin>().add(runner);
    }
    group
}

/// Whether to draw in software, and why.
#[cfg(not(target_family = "wasm"))]
fn probe() -> (bool, String) {
    let backends = WgpuSettings::default().backends.unwrap_or_default() & wgpu::Instance::enabled_backend_features();
    let adapters = if backends.is_empty() {
        Vec::new()
    } else {
        let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
            backends,
            ..wgpu::InstanceDescriptor::new_without_display_handle()
        });
        bevy::tasks::block_on(instance.enumerate_adapters(backends))
    };
    match adapters.iter().map(wgpu::Adapter::get_info).min_by_key(|info| info.device_type == wgpu::DeviceType::Cpu) {
        None => (true, "no graphics adapter was found".to_owned()),
        Some(info) if info.device_type == wgpu::DeviceType::Cpu => {
            (true, format!("the only adapter, {}, is not a GPU", info.name))
        }
        Some(info) => (false, format!("found {}", info.name)),
    }
}

/// A browser can be asked only by waiting, which the main thread must not do.
#[cfg(target_family = "wasm")]
fn probe() -> (bool, String) {
    (false, "this is a browser".to_owned())
}

/// Stands in for the parts of Bevy's renderer that the main world needs.
struct NoGpuPlugin;

/// Bevy queues every rendered entity for a render world, and panics on despawning if the queue is
/// missing. This empty render world takes them off it.
#[derive(AppLabel, Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct EntitySink;

impl Plugin for NoGpuPlugin {
    fn build(&self, app: &mut App) {
        app.add_plugins(ExtractPlugin::default())
            .insert_resource(CompressedImageFormatSupport(CompressedImageFormats::NONE));
        if let Some(sink) = app.remove_sub_app(RenderApp) {
            app.insert_sub_app(EntitySink, sink);
        }
        // Bevy logs an error, once in a process, when a resource has no render world to go to.
        // Here that is as it should be, so the one report is used up with no one listening.
        with_default(NoSubscriber::new(), || ExtractResourcePlugin::<ClearColor>::default().build(&mut App::empty()));
    }

    /// With one thread in the pool, as on two cores, Bevy's executor hands each system to that
    /// thread and waits. That gains nothing and costs over a millisecond a frame.
    fn cleanup(&self, app: &mut App) {
        if ComputeTaskPool::try_get().is_none_or(|pool| pool.thread_num() <= 1) {
            for sub_app in app.sub_apps_mut().iter_mut() {
                for (_, schedule) in sub_app.world_mut().get_resource_or_init::<Schedules>().iter_mut() {
                    schedule.set_executor(SingleThreadedExecutor::new());
                }
            }
        }
    }
}
