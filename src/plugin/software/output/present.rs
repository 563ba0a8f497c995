//! Shows finished pictures in their windows, through softbuffer.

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

/// There is no vertical blank to wait for, so a window that asks for one gets this pace.
pub const VSYNC_INTERVAL: Duration = Duration::from_micros(16_667);

/// The pixels that a thread converts at a time.
const PIXELS_PER_JOB: usize = 1 << 15;

/// Some compositors take a pixel's top byte for its alpha.
const OPAQUE_ALPHA: u32 = 0xff00_0000;

type WindowSurface = Surface<ThreadLockedRawWindowHandleWrapper, ThreadLockedRawWindowHandleWrapper>;

#[derive(Default)]
pub struct Presenter {
    /// `None` for a window that has failed.
    surfaces: EntityHashMap<Option<WindowSurface>>,
    last_present: Option<Instant>,
}

fn create_surface(handle: &RawHandleWrapper) -> Result<WindowSurface, SoftBufferError> {
    // SAFETY: `Presenter` is not `Send`, so this runs on the main thread, where every platform
    // lets a window be used. The wrappers keep the window alive.
    let (display, window) = unsafe { (handle.get_handle(), handle.get_handle()) };
    Surface::new(&Context::new(display)?, window)
}

fn present_framebuffer(surface: &mut WindowSurface, picture: &TargetFramebuffer) -> Result<(), SoftBufferError> {
    let (Some(width), Some(height)) = (NonZeroU32::new(picture.size.x), NonZeroU32::new(picture.size.y)) else {
        return Ok(());
    };
    surface.resize(width, height)?;
    let mut buffer = surface.buffer_mut()?;
    let mut bands: Vec<_> =
        buffer.chunks_mut(PIXELS_PER_JOB).zip(picture.bytes.as_chunks().0.chunks(PIXELS_PER_JOB)).collect();
    parallel::for_each(&mut bands, |(targets, pixels)| {
        targets
            .iter_mut()
            .zip(*pixels)
            .for_each(|(target, &pixel)| *target = OPAQUE_ALPHA | u32::from_be_bytes(pixel) >> 8);
    });
    buffer.present()
}

pub fn present_windows(
    mut presenter: NonSendMut<Presenter>,
    mut pace: ResMut<DynamicResolution>,
    targets: Res<TargetFramebuffers>,
    windows: Query<(Entity, &Window, &RawHandleWrapper)>,
) {
    presenter.surfaces.retain(|&entity, _| windows.contains(entity));
    let mut is_paced = false;
    for (entity, window, handle) in &windows {
        is_paced |=
            matches!(window.present_mode, PresentMode::AutoVsync | PresentMode::Fifo | PresentMode::FifoRelaxed);
        let Some(picture) = targets.for_window(entity) else { continue };
        let report = |error: &SoftBufferError| {
            error!("The software renderer cannot draw to window {:?}: {error}.", window.title)
        };
        let slot = presenter.surfaces.entry(entity).or_insert_with(|| create_surface(handle).inspect_err(report).ok());
        if slot.as_mut().is_some_and(|surface| present_framebuffer(surface, picture).inspect_err(report).is_err()) {
            *slot = None;
        }
    }
    pace.record_busy_time();
    if let Some(last) = presenter.last_present.filter(|_| is_paced && !cfg!(target_family = "wasm")) {
        std::thread::sleep(VSYNC_INTERVAL.saturating_sub(last.elapsed()));
    }
    presenter.last_present = Some(Instant::now());
}
