//! Draws a scene for each feature with Bevy's renderer and with the software one, and compares them.
//!
//! It needs a GPU, or Mesa's lavapipe. Each pair is written side by side to `out/compare`.
//! Names as arguments choose scenes.

#[path = "../common/mod.rs"]
mod common;
mod scenes;
mod stage;

use std::process::ExitCode;

use bevy::{camera::RenderTarget, log::LogPlugin, prelude::*};
use bevy_sightline::prelude::*;
use common::headless;
use image::{RgbImage, imageops};
use stage::Stage;

const SIZE: UVec2 = UVec2::new(640, 360);
const REDUCTION: u32 = 4;
const REQUIRED_DB: f64 = 32.0;

struct Studio {
    app: App,
    target: RenderTarget,
}

impl Studio {
    fn new(choice: RendererChoice, culls: bool) -> Self {
        let mut app = App::new();
        app.add_plugins(headless::plugins(choice, SIZE).disable::<LogPlugin>());
        if culls {
            app.add_plugins(SightlinePlugin::default());
        }
        Self { target: headless::start(&mut app, SIZE), app }
    }

    /// `prepare` may change the cameras before they draw.
    fn draw(&mut self, build: fn(&mut Stage), prepare: fn(EntityWorldMut)) -> Result<RgbImage, String> {
        let mut stage = Stage::new(self.app.world_mut(), self.target.clone());
        build(&mut stage);
        prepare(stage.camera());
        let spawned = stage.spawned;
        for _ in 0..6 {
            headless::step(&mut self.app);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        let picture = headless::capture(&mut self.app, &self.target);
        spawned.into_iter().for_each(|entity| _ = self.app.world_mut().try_despawn(entity));
        picture
    }
}

fn reduced(picture: &RgbImage) -> Vec<f64> {
    let mut sums = vec![0.0; (SIZE.element_product() * 3 / (REDUCTION * REDUCTION)) as usize];
    for (x, y, pixel) in picture.enumerate_pixels() {
        let index = (y / REDUCTION * (SIZE.x / REDUCTION) + x / REDUCTION) as usize;
        sums[index * 3..]
            .iter_mut()
            .zip(pixel.0)
            .for_each(|(sum, channel)| *sum += f64::from(channel) / f64::from(REDUCTION * REDUCTION));
    }
    sums
}

fn decibels(a: &RgbImage, b: &RgbImage) -> f64 {
    let (a, b) = (reduced(a), reduced(b));
    10.0 * (255.0 * 255.0 * a.len() as f64 / a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>()).log10()
}

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    if let Some(unknown) = chosen.iter().find(|name| scenes::ALL.iter().all(|scene| scene.0 != *name)) {
        return Err(format!("there is no scene {unknown}").into());
    }
    std::fs::create_dir_all("out/compare")?;
    let [mut stock, mut culled, mut software] =
        [(RendererChoice::Gpu, false), (RendererChoice::Gpu, true), (RendererChoice::Software, true)]
            .map(|(choice, culls)| Studio::new(choice, culls));
    let mut all_pass = true;
    for &(name, build) in
        scenes::ALL.iter().filter(|scene| chosen.is_empty() || chosen.iter().any(|name| name == scene.0))
    {
        let (expected, ours) = (stock.draw(build, |_| {})?, software.draw(build, |_| {})?);
        let mut pair = RgbImage::new(SIZE.x * 2, SIZE.y);
        imageops::replace(&mut pair, &expected, 0, 0);
        imageops::replace(&mut pair, &ours, SIZE.x.into(), 0);
        pair.save(format!("out/compare/{name}.png"))?;

        let changed = culled.draw(build, |_| {})?.pixels().zip(expected.pixels()).filter(|(a, b)| a != b).count();
        // Beside Bevy's renderer, a camera with this component is the software renderer's.
        let beside = name != "lamps"
            || decibels(&culled.draw(build, |mut camera| _ = camera.insert(SoftwareCamera::default()))?, &ours)
                .is_infinite();
        let score = decibels(&expected, &ours);
        let passes = score >= REQUIRED_DB && changed == 0 && beside;
        println!(
            "{name:20} {score:5.1} dB in software; culling changes {changed} of Bevy's pixels{}",
            if passes { "" } else { "  FAILED" }
        );
        all_pass &= passes;
    }
    Ok(if all_pass { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
