//! Shaders in the software renderer, against the same shaders under Bevy's renderer. Culling plays no part here.
//!
//! `materials` compares the images of whole materials. `values` compares the results of single expressions, and of the
//! programs that `random_wgsl` writes.

mod materials;
mod random_wgsl;
mod values;

use std::time::Duration;

use bevy::prelude::*;
use bevy_sightline::RendererChoice;
use image::RgbaImage;

use crate::{
    common::headless,
    support::{Run, scripted::add_scripted_materials},
};

/// Builds a scene in a game of its own, and returns its image under this renderer. Fails if Bevy logs an error, or the
/// plugin a warning.
fn render_scene(renderer: RendererChoice, size: UVec2, build: &impl Fn(&mut Run)) -> RgbaImage {
    // Both renderers draw the same number of frames, since shaders may read the time.
    const FRAMES: usize = 8;

    let mut run = Run::new(false, size, headless::plugins(renderer, size), &add_scripted_materials);
    build(&mut run);
    let mut image = RgbaImage::default();
    for _ in 0..FRAMES {
        std::thread::sleep(Duration::from_millis(20));
        image = run.render_frame();
    }

    let mut faults = run.warnings();
    faults.retain(|line| line.contains("ERROR") || line.contains("sightline"));
    assert_eq!(faults, [""; 0]);
    image
}
