//! Steps an app by hand and captures one image of it, for a game's own tests.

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
use crate::bevy_compat::extract::assets::is_any_asset_loading;

const FRAMES_PER_SECOND: f64 = 60.0;
/// Loading is over after this many frames in a row without it. A scene that has loaded spawns in the next frame, and a
/// game may answer that with more loading.
const SETTLE_FRAMES: usize = 4;
const LOAD_TIMEOUT: Duration = Duration::from_secs(300);

/// Why [`capture_after`] has no image to return.
///
/// ```no_run
/// # use std::time::Duration;
/// # use bevy::prelude::*;
/// use bevy_sightline::{CaptureError, capture_after};
///
/// # let mut app = App::new();
/// match capture_after(&mut app, Duration::ZERO) {
///     Ok(image) => println!("captured {} pixels", image.size()),
///     Err(CaptureError::AssetFailed { path, .. }) => panic!("is {path} in the repository?"),
///     Err(error) => panic!("{error}"),
/// }
/// ```
#[derive(Reflect, Debug, thiserror::Error)]
#[type_path = "bevy_sightline::plugin::software::capture"]
#[non_exhaustive]
pub enum CaptureError {
    /// The app does not draw with the software renderer.
    #[error("the app needs `with_renderer(RendererChoice::Software)`")]
    NoSoftwareRenderer,
    /// An asset failed to load.
    #[error("cannot load {path}: {cause}")]
    AssetFailed {
        /// The asset's path, as the game asked for it.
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

/// Runs an app for a span of the game's time, and returns its primary window's image. It needs no GPU and no display.
///
/// Time goes on in frames of up to a sixtieth of a second, and stands still while any asset is loading. So whatever the
/// game moves by `Time` is in the same place in every run, however fast the machine is.
///
/// Call it in place of `App::run`, and again to go on. The app needs the software renderer, and no `WinitPlugin`.
///
/// ```no_run
/// # use std::time::Duration;
/// # use bevy::{prelude::*, winit::WinitPlugin};
/// # use bevy_sightline::{capture_after, prelude::*};
/// let mut app = App::new();
/// app.add_plugins(DefaultPlugins.build().disable::<WinitPlugin>().with_renderer(RendererChoice::Software));
/// let image = capture_after(&mut app, Duration::from_secs(2))?;
/// # Ok::<(), bevy_sightline::CaptureError>(())
/// ```
///
/// # What may differ between runs
///
/// Compare images with a small tolerance, not byte for byte:
///
/// - Instruction sets round differently, so two machines may not agree exactly.
/// - With MSAA, a rare pixel can differ by one step of 255 as culling changes which hidden triangles are drawn.
/// - Frames go on while time stands still, so what a game moves by the frame, and not by `Time`, differs between runs.
/// - With [`SoftwareCamera::target_frame_time`](super::SoftwareCamera::target_frame_time) the resolution depends on the
///   machine's speed. Leave it off.
///
/// The image is the software renderer's. It is close to a GPU's but not the same, and lacks what is left out with a
/// warning.
///
/// # Errors
///
/// It fails if the app has no software renderer, if an asset fails to load or loading lasts five minutes, or if no
/// camera draws to the primary window. See [`CaptureError`].
#[doc(alias = "golden image", alias = "screenshot test", alias = "snapshot test", alias = "headless")]
pub fn capture_after(app: &mut App, time: Duration) -> Result<Image, CaptureError> {
    if app.world().get_resource() != Some(&ActiveRenderer::Software) {
        return Err(CaptureError::NoSoftwareRenderer);
    }
    finish_plugins(app);

    // The game gets its own strategy back, whether or not the capture succeeds.
    let time_strategy = app.world_mut().remove_resource::<TimeUpdateStrategy>().unwrap_or_default();
    let image = AppStepper { app, load_failures: default() }.capture_after(time);
    app.insert_resource(time_strategy);
    image
}

/// Does what `App::run` does before the first frame, unless an earlier call has done it.
fn finish_plugins(app: &mut App) {
    // A plugin may be waiting for a task that only the main thread can run.
    while app.plugins_state() == PluginsState::Adding {
        #[cfg(not(target_family = "wasm"))]
        bevy::tasks::tick_global_task_pools_on_main_thread();
    }
    if app.plugins_state() != PluginsState::Cleaned {
        app.finish();
        app.cleanup();
    }
}

/// Runs an app one frame at a time, and stops at the first asset that fails to load.
struct AppStepper<'a> {
    app: &'a mut App,
    load_failures: MessageCursor<UntypedAssetLoadFailedEvent>,
}

impl AppStepper<'_> {
    fn capture_after(&mut self, time: Duration) -> Result<Image, CaptureError> {
        self.wait_for_assets()?;
        self.advance(time)?;
        self.screenshot()
    }

    /// Moves the game's time on by exactly `time`, in frames of nearly equal length.
    fn advance(&mut self, time: Duration) -> Result<(), CaptureError> {
        let frame_count = (time.as_secs_f64() * FRAMES_PER_SECOND).ceil() as u32;
        for frame in 0..frame_count {
            // The first frame also takes what the division leaves over.
            let frame_time = time / frame_count;
            self.step(if frame == 0 { time - frame_time * (frame_count - 1) } else { frame_time })?;

            if self.is_loading() {
                self.wait_for_assets()?;
            }
        }
        Ok(())
    }

    /// Draws one more frame at the same time, and returns the primary window's image.
    fn screenshot(&mut self) -> Result<Image, CaptureError> {
        let (sender, receiver) = mpsc::channel();
        let send_image = move |captured: On<ScreenshotCaptured>| _ = sender.send(captured.image.clone());
        self.app.world_mut().spawn(Screenshot::primary_window()).observe(send_image);

        // The request is answered within the frame, so there is nothing to wait for after it.
        self.step(Duration::ZERO)?;
        receiver.try_recv().map_err(|_| CaptureError::NoPicture)
    }

    /// Runs one frame, in which the game's time goes on by `frame_time`.
    fn step(&mut self, frame_time: Duration) -> Result<(), CaptureError> {
        self.app.insert_resource(TimeUpdateStrategy::ManualDuration(frame_time));
        self.app.update();

        if let Some(failures) = self.app.world().get_resource()
            && let Some(failure) = self.load_failures.read(failures).next()
        {
            return Err(CaptureError::AssetFailed { path: failure.path.to_string(), cause: failure.error.to_string() });
        }
        Ok(())
    }

    fn is_loading(&self) -> bool {
        self.app.world().get_resource::<AssetServer>().is_some_and(is_any_asset_loading)
    }

    /// Runs frames in which time stands still, until loading is over.
    fn wait_for_assets(&mut self) -> Result<(), CaptureError> {
        let start = Instant::now();
        let mut quiet_frames = 0;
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
