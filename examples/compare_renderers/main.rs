//! Draws a scene for each feature with Bevy's renderer and with the software one, and compares them.
//!
//! It needs a GPU, or Mesa's lavapipe. Each pair is written side by side to `out/compare`.
//! Names as arguments choose scenes.
//!
//! A scene passes if the software renderer's image is close to Bevy's, and if culling changes none of Bevy's pixels.
//! This file draws and scores, `stage` has the helpers that build a scene, and each other module lists scenes.

mod cameras;
#[path = "../common/mod.rs"]
mod common;
mod flat;
mod interface;
mod light;
mod scenes;
mod stage;
mod surfaces;

use std::{collections::BTreeMap, error::Error, process::ExitCode};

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
use stage::{Scene, Stage};

const SIZE: UVec2 = UVec2::new(640, 360);
/// Images are compared as the means of square blocks of this side, which forgives small differences at edges.
const BLOCK_SIDE: u32 = 4;
/// A block is wrong if a channel is off by more than this, out of 255.
const MAX_DIFFERENCE: u8 = 16;
/// A block is background if no channel is further than this from the commonest colour.
const BACKGROUND_DIFFERENCE: u8 = 6;
const MAX_WRONG_PERCENT: f64 = 4.0;

/// An app that draws one scene after another.
struct Renderer {
    app: App,
    target: RenderTarget,
    /// See [`Stage::has_probes`].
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

    /// Builds a scene, captures it and despawns it. `prepare` may change the first camera before it draws.
    fn draw(&mut self, build: fn(&mut Stage), prepare: fn(EntityWorldMut)) -> Result<RgbImage, String> {
        let mut stage = Stage::new(self.app.world_mut(), self.target.clone(), self.has_probes);
        build(&mut stage);
        prepare(stage.camera());
        let spawned = stage.spawned;

        // Bevy's renderer takes a few frames to have every pipeline and asset ready.
        for _ in 0..6 {
            headless::step(&mut self.app);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        let image = headless::capture(&mut self.app, &self.target);

        for entity in spawned {
            _ = self.app.world_mut().try_despawn(entity);
        }
        image
    }
}

/// The mean colour of each block.
fn block_means(image: &RgbImage) -> Vec<[u8; 3]> {
    let blocks = SIZE / BLOCK_SIDE;
    let mut means = vec![[0.0; 3]; blocks.element_product() as usize];
    for (x, y, pixel) in image.enumerate_pixels() {
        let block = (y / BLOCK_SIDE * blocks.x + x / BLOCK_SIDE) as usize;
        for (mean, channel) in means[block].iter_mut().zip(pixel.0) {
            *mean += f64::from(channel) / f64::from(BLOCK_SIDE * BLOCK_SIDE);
        }
    }
    means.iter().map(|block| block.map(|mean: f64| mean.round() as u8)).collect()
}

fn commonest_color(blocks: &[[u8; 3]]) -> [u8; 3] {
    let mut counts = BTreeMap::<[u8; 3], usize>::new();
    for &block in blocks {
        *counts.entry(block).or_default() += 1;
    }
    counts.into_iter().max_by_key(|&(_, count)| count).map_or([0; 3], |(color, _)| color)
}

/// The largest difference in any channel.
fn difference(a: [u8; 3], b: [u8; 3]) -> u8 {
    a.into_iter().zip(b).map(|(a, b)| a.abs_diff(b)).max().unwrap_or(0)
}

/// The percentage of blocks that are wrong, leaving out those that are background in both images.
fn wrong_percent(expected: &RgbImage, actual: &RgbImage) -> f64 {
    let expected = block_means(expected);
    let actual = block_means(actual);
    let background = commonest_color(&expected);

    let mut compared = 0u32;
    let mut wrong = 0u32;
    for (expected, actual) in expected.into_iter().zip(actual) {
        if difference(expected, background).max(difference(actual, background)) > BACKGROUND_DIFFERENCE {
            compared += 1;
            wrong += u32::from(difference(expected, actual) > MAX_DIFFERENCE);
        }
    }

    // A blank image shows no feature, so it cannot pass.
    if compared == 0 { 100.0 } else { 100.0 * f64::from(wrong) / f64::from(compared) }
}

/// The three apps that draw each scene.
struct Renderers {
    /// Bevy's renderer without the plugin, which is the reference.
    stock: Renderer,
    /// Bevy's renderer with the plugin.
    culled: Renderer,
    software: Renderer,
}

impl Renderers {
    fn new() -> Self {
        let mut stock = Renderer::new(RendererChoice::Gpu, false);
        let mut culled = Renderer::new(RendererChoice::Gpu, true);
        let mut software = Renderer::new(RendererChoice::Software, true);

        let probe_features = WgpuFeatures::TEXTURE_BINDING_ARRAY
            | WgpuFeatures::SAMPLED_TEXTURE_AND_STORAGE_BUFFER_ARRAY_NON_UNIFORM_INDEXING;
        let has_probes = stock.app.world().resource::<RenderDevice>().features().contains(probe_features);
        for renderer in [&mut stock, &mut culled, &mut software] {
            renderer.has_probes = has_probes;
        }
        Self { stock, culled, software }
    }

    /// Draws a scene with each app, writes the images and prints the result. Returns whether the scene passes.
    fn compare(&mut self, (name, build): Scene) -> Result<bool, Box<dyn Error>> {
        let expected = self.stock.draw(build, |_| {})?;
        let ours = self.software.draw(build, |_| {})?;
        let mut pair = RgbImage::new(SIZE.x * 2, SIZE.y);
        imageops::replace(&mut pair, &expected, 0, 0);
        imageops::replace(&mut pair, &ours, SIZE.x.into(), 0);
        pair.save(format!("out/compare/{name}.png"))?;

        let with_culling = self.culled.draw(build, |_| {})?;
        let changed = with_culling.pixels().zip(expected.pixels()).filter(|(a, b)| a != b).count();
        if changed > 0 {
            with_culling.save(format!("out/compare/{name}.culled.png"))?;
        }

        // In an app with Bevy's renderer, the software renderer draws a camera that has a `SoftwareCamera`. One scene
        // checks that this gives the same image.
        let use_software = |mut camera: EntityWorldMut| _ = camera.insert(SoftwareCamera::default());
        let software_camera_matches = name != "lamps" || self.culled.draw(build, use_software)? == ours;

        let score = wrong_percent(&expected, &ours);
        let passes = score <= MAX_WRONG_PERCENT && changed == 0 && software_camera_matches;
        let verdict = if passes { "" } else { "  FAILED" };
        println!("{name:20} {score:4.1}% wrong in software; culling changes {changed} of Bevy's pixels{verdict}");
        Ok(passes)
    }
}

/// The scenes that the command line names, or all of them if it names none.
fn chosen_scenes() -> Result<Vec<Scene>, String> {
    let names: Vec<String> = std::env::args().skip(1).collect();
    let mut scenes = [scenes::ALL, cameras::ALL, flat::ALL, interface::ALL, light::ALL, surfaces::ALL].concat();
    if let Some(unknown) = names.iter().find(|name| scenes.iter().all(|(known, _)| known != name)) {
        return Err(format!("there is no scene {unknown}"));
    }
    if !names.is_empty() {
        scenes.retain(|(known, _)| names.iter().any(|name| name == known));
    }
    Ok(scenes)
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let scenes = chosen_scenes()?;
    std::fs::create_dir_all("out/compare")?;

    let mut renderers = Renderers::new();
    let mut all_pass = true;
    for scene in scenes {
        all_pass &= renderers.compare(scene)?;
    }
    Ok(if all_pass { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
