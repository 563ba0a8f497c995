//! Shows finished framebuffers in their windows, through softbuffer.

use std::{num::NonZeroU32, time::Duration};

use bevy::{
    ecs::entity::EntityHashMap,
    platform::time::Instant,
    prelude::*,
    window::{PresentMode, RawHandleWrapper, ThreadLockedRawWindowHandleWrapper},
};
use softbuffer::{Context, SoftBufferError, Surface};

use super::targets::{TargetFramebuffer, TargetFramebuffers};
use crate::{parallel, plugin::software::dynamic_resolution::DynamicResolution};

/// The least time between frames for a window that asks for vsync. There is no real vertical blank to wait for.
pub const VSYNC_INTERVAL: Duration = Duration::from_micros(16_667);

/// The pixels that a thread converts at a time.
const PIXELS_PER_JOB: usize = 1 << 15;

/// Some compositors take a pixel's top byte for its alpha.
const OPAQUE_ALPHA: u32 = 0xff00_0000;

type WindowSurface = Surface<ThreadLockedRawWindowHandleWrapper, ThreadLockedRawWindowHandleWrapper>;

/// The windows' surfaces. It is a non-send resource, since they belong to the main thread.
#[derive(Default)]
pub struct Presenter {
    /// `None` for a window that has failed, which is reported once and not tried again.
    surfaces: EntityHashMap<Option<WindowSurface>>,
    last_present: Option<Instant>,
}

impl Presenter {
    /// Shows a framebuffer in a window, whose surface is made at its first use.
    fn present(&mut self, entity: Entity, window: &Window, handle: &RawHandleWrapper, framebuffer: &TargetFramebuffer) {
        let report = |error: &SoftBufferError| {
            error!("The software renderer cannot draw to window {:?}: {error}.", window.title);
        };
        let slot = self.surfaces.entry(entity).or_insert_with(|| create_surface(handle).inspect_err(report).ok());
        if let Some(surface) = slot
            && let Err(error) = present_framebuffer(surface, framebuffer)
        {
            report(&error);
            *slot = None;
        }
    }
}

/// Shows this frame in every window that was drawn to, and then waits as vsync would.
pub fn present_windows(
    mut presenter: NonSendMut<Presenter>,
    mut resolution: ResMut<DynamicResolution>,
    targets: Res<TargetFramebuffers>,
    windows: Query<(Entity, &Window, &RawHandleWrapper)>,
) {
    presenter.surfaces.retain(|&entity, _| windows.contains(entity));

    let mut wants_vsync = false;
    for (entity, window, handle) in &windows {
        wants_vsync |=
            matches!(window.present_mode, PresentMode::AutoVsync | PresentMode::Fifo | PresentMode::FifoRelaxed);
        if let Some(framebuffer) = targets.for_window(entity) {
            presenter.present(entity, window, handle, framebuffer);
        }
    }
    // This comes before the sleep, which dynamic resolution must not count as work.
    resolution.record_busy_time();

    // A browser's main thread must not sleep.
    let can_sleep = !cfg!(target_family = "wasm");
    if wants_vsync
        && can_sleep
        && let Some(last_present) = presenter.last_present
    {
        std::thread::sleep(VSYNC_INTERVAL.saturating_sub(last_present.elapsed()));
    }
    presenter.last_present = Some(Instant::now());
}

fn create_surface(handle: &RawHandleWrapper) -> Result<WindowSurface, SoftBufferError> {
    // SAFETY: `Presenter` is not `Send`, so this runs on the main thread, where every platform lets a window be used.
    // The wrapper keeps the window alive.
    let display = unsafe { handle.get_handle() };
    // SAFETY: As for the display.
    let window = unsafe { handle.get_handle() };
    Surface::new(&Context::new(display)?, window)
}

/// Copies a framebuffer to a surface, which takes its size. An empty framebuffer is skipped.
fn present_framebuffer(surface: &mut WindowSurface, framebuffer: &TargetFramebuffer) -> Result<(), SoftBufferError> {
    let Some(width) = NonZeroU32::new(framebuffer.size.x) else { return Ok(()) };
    let Some(height) = NonZeroU32::new(framebuffer.size.y) else { return Ok(()) };
    surface.resize(width, height)?;

    // Softbuffer takes each pixel as a word with red in its second highest byte and blue in its lowest.
    let mut buffer = surface.buffer_mut()?;
    let pixels = framebuffer.bytes.as_chunks().0;
    let mut jobs: Vec<_> = buffer.chunks_mut(PIXELS_PER_JOB).zip(pixels.chunks(PIXELS_PER_JOB)).collect();
    parallel::for_each(&mut jobs, |(words, pixels)| {
        for (word, &pixel) in words.iter_mut().zip(*pixels) {
            // Read as big-endian the bytes are 0xRRGGBBAA, and the shift drops alpha.
            *word = OPAQUE_ALPHA | (u32::from_be_bytes(pixel) >> 8);
        }
    });
    buffer.present()
}
