//! Puts the software renderer in place of Bevy's.

use bevy::{app::PluginGroupBuilder, prelude::*, render::RenderPlugin};

use super::{SoftwareRenderPlugin, device};

/// Which renderer to use.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::plugin::software::choice"]
#[non_exhaustive]
pub enum RendererChoice {
    /// Bevy's if there is a GPU, else the software one. An emulated GPU, such as lavapipe or WARP,
    /// counts as none: the software renderer is far faster. So does one whose driver fails to open it.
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
        let mut group = headless_if_no_display(self.build());
        let asked = |is_software| RendererDecision { is_software, reason: "the game asked for it".to_owned() };
        let RendererDecision { is_software, reason } = match choice {
            RendererChoice::Software => asked(true),
            RendererChoice::Gpu => asked(false),
            RendererChoice::Auto => probe_adapters(),
        };
        if is_software && group.enabled::<RenderPlugin>() {
            group = device::replace_renderer(group);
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

fn headless_if_no_display(group: PluginGroupBuilder) -> PluginGroupBuilder {
    #[cfg(any(feature = "x11", feature = "wayland"))]
    if !has_display() && group.enabled::<bevy::winit::WinitPlugin>() {
        let runner = bevy::app::ScheduleRunnerPlugin::run_loop(super::output::present::VSYNC_INTERVAL);
        return group.disable::<bevy::winit::WinitPlugin>().add(runner);
    }
    group
}

struct RendererDecision {
    is_software: bool,
    reason: String,
}

#[cfg(not(target_family = "wasm"))]
fn probe_adapters() -> RendererDecision {
    let settings = bevy::render::settings::WgpuSettings::default();
    let backends = settings.backends.unwrap_or_default() & wgpu::Instance::enabled_backend_features();
    let mut verdict = RendererDecision { is_software: true, reason: "no graphics adapter was found".to_owned() };
    if backends.is_empty() {
        return verdict;
    }
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
    (descriptor.backends, descriptor.flags) = (backends, settings.instance_flags);
    descriptor.backend_options.dx12.shader_compiler = settings.dx12_shader_compiler;
    let mut adapters = bevy::tasks::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(backends));
    // The last verdict stands, and a GPU's says more.
    adapters.sort_by_key(|adapter| adapter.get_info().device_type != wgpu::DeviceType::Cpu);
    for adapter in adapters {
        let wgpu::AdapterInfo { name, device_type, .. } = adapter.get_info();
        if device_type == wgpu::DeviceType::Cpu {
            verdict.reason = format!("the only adapter, {name}, is not a GPU");
            continue;
        }
        // Bevy panics on one that is listed but does not open, as under Wine.
        let wanted = wgpu::DeviceDescriptor { required_limits: adapter.limits(), ..default() };
        match bevy::tasks::block_on(adapter.request_device(&wanted)) {
            Ok(_) => return RendererDecision { is_software: false, reason: format!("found {name}") },
            Err(error) => verdict.reason = format!("{name} does not open ({error})"),
        }
    }
    verdict
}

/// A browser can be asked only by waiting, which the main thread must not do.
#[cfg(target_family = "wasm")]
fn probe_adapters() -> RendererDecision {
    RendererDecision { is_software: false, reason: "this is a browser".to_owned() }
}
