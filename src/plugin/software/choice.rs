//! Chooses between Bevy's renderer and the software one, before the app is built.

use bevy::{app::PluginGroupBuilder, prelude::*, render::RenderPlugin};

use super::{SoftwareRenderPlugin, device};

/// The environment variables by which a Unix desktop names its X11 or Wayland server.
const DISPLAY_VARIABLES: [&str; 3] = ["DISPLAY", "WAYLAND_DISPLAY", "WAYLAND_SOCKET"];

/// Which renderer to use. Pass it to [`WithRenderer::with_renderer`].
///
/// ```no_run
/// # use bevy::prelude::*;
/// # use bevy_sightline::prelude::*;
/// let forces_software = std::env::args().any(|argument| argument == "--software");
/// let choice = if forces_software { RendererChoice::Software } else { RendererChoice::Auto };
/// App::new().add_plugins(DefaultPlugins.with_renderer(choice)).run();
/// ```
#[doc(alias = "rendering driver", alias = "graphics API", alias = "fallback")]
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::plugin::software::choice"]
#[non_exhaustive]
pub enum RendererChoice {
    /// Bevy's renderer if there is a GPU, or else the software one. In a browser it is always Bevy's.
    ///
    /// An emulated GPU, such as lavapipe or WARP, counts as none, since the software renderer is far faster. So does a
    /// GPU whose driver fails to open it. [`ActiveRenderer`](super::ActiveRenderer) tells which renderer was chosen.
    #[default]
    Auto,
    /// The software renderer. No graphics driver is loaded.
    Software,
    /// Bevy's renderer.
    Gpu,
}

/// Adds [`with_renderer`](Self::with_renderer) to `DefaultPlugins`, and to any other plugin group.
#[doc(alias = "no GPU", alias = "software fallback")]
pub trait WithRenderer: PluginGroup {
    /// Adds [`SoftwareRenderPlugin`] and, if the choice falls on the software renderer, turns Bevy's off. The log says
    /// which renderer was chosen, and why.
    ///
    /// Where there is no display the app runs without one, at 60 frames a second. Its windows are then images in
    /// memory, which `Screenshot` can still capture under the software renderer.
    ///
    /// ```no_run
    /// # use bevy::prelude::*;
    /// # use bevy_sightline::prelude::*;
    /// App::new().add_plugins(DefaultPlugins.with_renderer(RendererChoice::Software)).run();
    /// ```
    #[doc(alias = "headless", alias = "nographics")]
    fn with_renderer(self, choice: RendererChoice) -> PluginGroupBuilder {
        let mut group = headless_if_no_display(self.build());
        let RendererDecision { is_software, reason } = decide_renderer(choice);
        if is_software && group.enabled::<RenderPlugin>() {
            group = device::replace_renderer(group);
        }

        // There is no logger yet, so a plugin at the end of the group logs the decision.
        let renderer = if is_software { "the software renderer" } else { "Bevy's renderer" };
        let log_decision = move |_: &mut App| info!("Drawing with {renderer}: {reason}.");
        group.add(SoftwareRenderPlugin::default()).add(log_decision)
    }
}

impl<G: PluginGroup> WithRenderer for G {}

/// Whether there is a display to open a window on.
///
/// It is false only on a Unix desktop whose environment names no X11 or Wayland server, as in a container or on a CI
/// runner. It does not try to connect.
///
/// ```
/// if !bevy_sightline::has_display() {
///     println!("There is no display, so the game will save a screenshot and exit.");
/// }
/// ```
#[doc(alias = "headless", alias = "isBatchMode")]
pub fn has_display() -> bool {
    let needs_server = cfg!(all(unix, not(any(target_vendor = "apple", target_os = "android"))));
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    !needs_server || DISPLAY_VARIABLES.into_iter().any(is_set)
}

/// Puts a plain loop in the place of winit's, which cannot start without a display.
fn headless_if_no_display(group: PluginGroupBuilder) -> PluginGroupBuilder {
    #[cfg(any(feature = "x11", feature = "wayland"))]
    if !has_display() && group.enabled::<bevy::winit::WinitPlugin>() {
        let runner = bevy::app::ScheduleRunnerPlugin::run_loop(super::output::present::VSYNC_INTERVAL);
        return group.disable::<bevy::winit::WinitPlugin>().add(runner);
    }
    group
}

/// What a [`RendererChoice`] comes to on this machine.
struct RendererDecision {
    is_software: bool,
    /// A clause for the log.
    reason: String,
}

fn decide_renderer(choice: RendererChoice) -> RendererDecision {
    let as_asked = |is_software| RendererDecision { is_software, reason: "the game asked for it".to_owned() };
    match choice {
        RendererChoice::Software => as_asked(true),
        RendererChoice::Gpu => as_asked(false),
        RendererChoice::Auto => probe_adapters(),
    }
}

/// Chooses Bevy's renderer if any adapter is a real GPU that opens.
#[cfg(not(target_family = "wasm"))]
fn probe_adapters() -> RendererDecision {
    // The log gets the reason why the last adapter was passed over. A GPU's says more, so GPUs come last.
    let mut adapters = list_adapters();
    adapters.sort_by_key(|adapter| adapter.get_info().device_type != wgpu::DeviceType::Cpu);

    let mut reason = "no graphics adapter was found".to_owned();
    for adapter in adapters {
        let wgpu::AdapterInfo { name, device_type, .. } = adapter.get_info();
        if device_type == wgpu::DeviceType::Cpu {
            reason = format!("the only adapter, {name}, is not a GPU");
            continue;
        }

        // Bevy panics on an adapter that is listed but does not open, as under Wine.
        let descriptor = wgpu::DeviceDescriptor { required_limits: adapter.limits(), ..default() };
        match bevy::tasks::block_on(adapter.request_device(&descriptor)) {
            Ok(_) => return RendererDecision { is_software: false, reason: format!("found {name}") },
            Err(error) => reason = format!("{name} does not open ({error})"),
        }
    }
    RendererDecision { is_software: true, reason }
}

/// The adapters among which Bevy would choose with its default settings.
#[cfg(not(target_family = "wasm"))]
fn list_adapters() -> Vec<wgpu::Adapter> {
    let settings = bevy::render::settings::WgpuSettings::default();
    // wgpu panics on making an instance if it was built with no back end.
    let backends = settings.backends.unwrap_or_default() & wgpu::Instance::enabled_backend_features();
    if backends.is_empty() {
        return Vec::new();
    }

    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
    descriptor.backends = backends;
    descriptor.flags = settings.instance_flags;
    descriptor.backend_options.dx12.shader_compiler = settings.dx12_shader_compiler;
    bevy::tasks::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(backends))
}

/// Always chooses Bevy's renderer. A browser can be asked for adapters only by waiting, which the main thread must not
/// do.
#[cfg(target_family = "wasm")]
fn probe_adapters() -> RendererDecision {
    RendererDecision { is_software: false, reason: "this is a browser".to_owned() }
}
