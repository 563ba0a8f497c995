//! Draws a scene for each feature with Bevy's renderer and with the software one, and compares them.
//!
//! It needs a GPU, or Mesa's lavapipe. Each pair is written side by side to `out/compare`.
//! Names as arguments choose scenes.

mod cameras;
#[path = "../common/mod.rs"]
mod common;
mod flat;
mod interface;
mod light;
mod scenes;
mod stage;
mod surfaces;

use std::process::ExitCode;

use bevy::{
    camera::RenderTarget,
    log::LogPlugin,
    pbr::wireframe::WireframePlugin,
    prelude::*,
    render::{renderer::RenderDevice, settings::WgpuFeatures},
    sprite_render::Wireframe2dPlugin,
};
use bevy_sightline::prelude::*;
use common::headless;
use image::{RgbImage, imageops};
use stage::Stage;

const SIZE: UVec2 = UVec2::new(640, 360);
const REDUCTION: u32 = 4;
/// In steps of 255: how far a block of the reduced image may be off, and how far the background reaches.
const MAX_STEPS: u8 = 16;
const BACKGROUND_STEPS: u8 = 6;
const MAX_WRONG_PERCENT: f64 = 4.0;

struct Renderer {
    app: App,
    target: RenderTarget,
    has_probes: bool,
}

impl Renderer {
    fn new(choice: RendererChoice, culls: bool) -> Self {
        let mut app = App::new();
        app.add_plugins(headless::plugins(choice, SIZE).disable::<LogPlugin>())
            .add_plugins((WireframePlugin::default(), Wireframe2dPlugin::default()));
        if culls {
            app.add_plugins(SightlinePlugin::default());
        }
        Self { target: headless::start(&mut app, SIZE), app, has_probes: false }
    }

    /// `prepare` may change the cameras before they draw.
    fn draw(&mut self, build: fn(&mut Stage), prepare: fn(EntityWorldMut)) -> Result<RgbImage, String> {
        let mut stage = Stage::new(self.app.world_mut(), self.target.clone(), self.has_probes);
        build(&mut stage);
        prepare(stage.camera());
        let spawned = stage.spawned;
        for _ in 0..6 {
            headless::step(&mut self.app);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        let image = headless::capture(&mut self.app, &self.target);
        spawned.into_iter().for_each(|entity| _ = self.app.world_mut().try_despawn(entity));
        image
    }
}

fn reduced(image: &RgbImage) -> Vec<[u8; 3]> {
    let mut sums = vec![0.0; (SIZE.element_product() * 3 / (REDUCTION * REDUCTION)) as usize];
    for (x, y, pixel) in image.enumerate_pixels() {
        let index = (y / REDUCTION * (SIZE.x / REDUCTION) + x / REDUCTION) as usize;
        sums[index * 3..]
            .iter_mut()
            .zip(pixel.0)
            .for_each(|(sum, channel)| *sum += f64::from(channel) / f64::from(REDUCTION * REDUCTION));
    }
    sums.as_chunks().0.iter().map(|block| block.map(|mean: f64| mean.round() as u8)).collect()
}

/// Of the blocks that are not background in either image, the percentage that is off by over [`MAX_STEPS`].
fn wrong_percent(expected: &RgbImage, actual: &RgbImage) -> f64 {
    let (expected, actual) = (reduced(expected), reduced(actual));
    let mut counts = std::collections::BTreeMap::<[u8; 3], usize>::new();
    expected.iter().for_each(|&block| *counts.entry(block).or_default() += 1);
    let background = counts.into_iter().max_by_key(|&(_, count)| count).map_or([0; 3], |(block, _)| block);
    let gap = |a: [u8; 3], b: [u8; 3]| a.into_iter().zip(b).map(|(a, b)| a.abs_diff(b)).max().unwrap_or(0);
    let pairs = expected.into_iter().zip(actual);
    let subject: Vec<_> =
        pairs.filter(|&(a, b)| gap(a, background).max(gap(b, background)) > BACKGROUND_STEPS).collect();
    // A blank image shows no feature, so it cannot pass.
    if subject.is_empty() {
        100.0
    } else {
        100.0 * subject.iter().filter(|&&(a, b)| gap(a, b) > MAX_STEPS).count() as f64 / subject.len() as f64
    }
}

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let all = [scenes::ALL, cameras::ALL, flat::ALL, interface::ALL, light::ALL, surfaces::ALL].concat();
    if let Some(unknown) = chosen.iter().find(|name| all.iter().all(|scene| scene.0 != *name)) {
        return Err(format!("there is no scene {unknown}").into());
    }
    std::fs::create_dir_all("out/compare")?;
    let [mut stock, mut culled, mut software] =
        [(RendererChoice::Gpu, false), (RendererChoice::Gpu, true), (RendererChoice::Software, true)]
            .map(|(choice, culls)| Renderer::new(choice, culls));
    let needed = WgpuFeatures::TEXTURE_BINDING_ARRAY
        | WgpuFeatures::SAMPLED_TEXTURE_AND_STORAGE_BUFFER_ARRAY_NON_UNIFORM_INDEXING;
    let has_probes = stock.app.world().resource::<RenderDevice>().features().contains(needed);
    [stock.has_probes, culled.has_probes, software.has_probes] = [has_probes; 3];
    let mut all_pass = true;
    for &(name, build) in all.iter().filter(|scene| chosen.is_empty() || chosen.iter().any(|name| name == scene.0)) {
        let (expected, ours) = (stock.draw(build, |_| {})?, software.draw(build, |_| {})?);
        let mut pair = RgbImage::new(SIZE.x * 2, SIZE.y);
        imageops::replace(&mut pair, &expected, 0, 0);
        imageops::replace(&mut pair, &ours, SIZE.x.into(), 0);
        pair.save(format!("out/compare/{name}.png"))?;

        let with_culling = culled.draw(build, |_| {})?;
        let changed = with_culling.pixels().zip(expected.pixels()).filter(|(a, b)| a != b).count();
        if changed > 0 {
            with_culling.save(format!("out/compare/{name}.culled.png"))?;
        }
        // Beside Bevy's renderer, a camera with this component is the software renderer's.
        let beside =
            name != "lamps" || culled.draw(build, |mut camera| _ = camera.insert(SoftwareCamera::default()))? == ours;
        let score = wrong_percent(&expected, &ours);
        let passes = score <= MAX_WRONG_PERCENT && changed == 0 && beside;
        println!(
            "{name:20} {score:4.1}% wrong in software; culling changes {changed} of Bevy's pixels{}",
            if passes { "" } else { "  FAILED" }
        );
        all_pass &= passes;
    }
    Ok(if all_pass { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
