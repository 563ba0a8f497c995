//! Steps an app by hand to one picture, for tests.

use std::{sync::mpsc, time::Duration};

use bevy::{
    app::PluginsState,
    asset::UntypedAssetLoadFailedEvent,
    ecs::message::MessageCursor,
    platform::time::Instant,
    prelude::*,
    render::view::screenshot::{Screenshot, ScreenshotCaptured},
    time::TimeUpdateStrategy,
};

use super::ActiveRenderer;

const FRAMES_PER_SECOND: f64 = 60.0;
/// A scene that has loaded spawns in the next frame, and a game may answer that with more loading.
const SETTLE_FRAMES: usize = 4;
const LOAD_TIMEOUT: Duration = Duration::from_secs(300);

/// Why [`capture_after`] has no picture.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CaptureError {
    /// The app does not draw with the software renderer.
    #[error("the app needs `with_renderer(RendererChoice::Software)`")]
    NoSoftwareRenderer,
    /// An asset failed to load.
    #[error("cannot load {path}: {cause}")]
    AssetFailed {
        /// As the game asked for it.
        path: String,
        /// Bevy's error.
        cause: String,
    },
    /// Loading did not end in five minutes.
    #[error("assets are still loading after five minutes")]
    StillLoading,
    /// Nothing draws to the primary window.
    #[error("no camera draws to the primary window")]
    NoPicture,
}

/// Runs an app for a span of the game's time, in frames of up to a sixtieth of a second, and returns its primary
/// window's picture. That time stands still while any asset is loading, so every run gives the same picture.
///
/// Call it in place of `App::run`, and again to go on. The app needs the software renderer, and no `WinitPlugin`.
///
/// ```no_run
/// # use std::time::Duration;
/// # use bevy::{prelude::*, winit::WinitPlugin};
/// # use bevy_sightline::{capture_after, prelude::*};
/// let mut app = App::new();
/// app.add_plugins(DefaultPlugins.build().disable::<WinitPlugin>().with_renderer(RendererChoice::Software));
/// let picture = capture_after(&mut app, Duration::from_secs(2))?;
/// # Ok::<(), bevy_sightline::CaptureError>(())
/// ```
pub fn capture_after(app: &mut App, time: Duration) -> Result<Image, CaptureError> {
    if app.world().get_resource() != Some(&ActiveRenderer::Software) {
        return Err(CaptureError::NoSoftwareRenderer);
    }
    while app.plugins_state() == PluginsState::Adding {
        #[cfg(not(target_family = "wasm"))]
        bevy::tasks::tick_global_task_pools_on_main_thread();
    }
    if app.plugins_state() != PluginsState::Cleaned {
        app.finish();
        app.cleanup();
    }
    let clock = app.world_mut().remove_resource::<TimeUpdateStrategy>().unwrap_or_default();
    let picture = AppStepper { app, load_failures: default() }.capture_after(time);
    app.insert_resource(clock);
    picture
}

struct AppStepper<'a> {
    app: &'a mut App,
    load_failures: MessageCursor<UntypedAssetLoadFailedEvent>,
}

impl AppStepper<'_> {
    fn capture_after(&mut self, time: Duration) -> Result<Image, CaptureError> {
        self.wait_for_assets()?;
        let frames = (time.as_secs_f64() * FRAMES_PER_SECOND).ceil() as u32;
        for left in (1..=frames).rev() {
            // The first frame takes what dividing leaves over.
            self.step(if left == frames { time - time / frames * (frames - 1) } else { time / frames })?;
            if self.is_loading() {
                self.wait_for_assets()?;
            }
        }
        let (sender, pictures) = mpsc::channel();
        let send = move |captured: On<ScreenshotCaptured>| _ = sender.send(captured.image.clone());
        self.app.world_mut().spawn(Screenshot::primary_window()).observe(send);
        self.step(Duration::ZERO)?;
        pictures.try_recv().map_err(|_| CaptureError::NoPicture)
    }

    fn step(&mut self, time: Duration) -> Result<(), CaptureError> {
        self.app.insert_resource(TimeUpdateStrategy::ManualDuration(time)).update();
        let failure = self.app.world().get_resource().and_then(|failures| self.load_failures.read(failures).next());
        failure.map_or(Ok(()), |failure| {
            Err(CaptureError::AssetFailed { path: failure.path.to_string(), cause: failure.error.to_string() })
        })
    }

    /// The server has no list of what is loading, apart from its `Debug` text.
    fn is_loading(&self) -> bool {
        let server = self.app.world().get_resource::<AssetServer>();
        server.is_some_and(|server| format!("{server:?}").contains(", load_state: Loading"))
    }

    fn wait_for_assets(&mut self) -> Result<(), CaptureError> {
        let (start, mut quiet_frames) = (Instant::now(), 0);
        while quiet_frames < SETTLE_FRAMES {
            self.step(Duration::ZERO)?;
            quiet_frames = if self.is_loading() { 0 } else { quiet_frames + 1 };
            if start.elapsed() > LOAD_TIMEOUT {
                return Err(CaptureError::StillLoading);
            }
        }
        Ok(())
    }
}
