//! Scenes of cameras that share a target, and of post-processing.

use bevy::{
    anti_alias::fxaa::Fxaa,
    camera::{CameraOutputMode, Hdr, Viewport, visibility::RenderLayers},
    color::palettes::css,
    core_pipeline::tonemapping::Tonemapping,
    post_process::bloom::Bloom,
    prelude::*,
    render::{
        render_resource::{BlendComponent, BlendFactor, BlendOperation, BlendState},
        view::{ColorGrading, ColorGradingGlobal, ColorGradingSection},
    },
};

use crate::{
    scenes::{alpha, still_life_with, tinted},
    stage::{Scene, Stage},
};

pub const ALL: &[Scene] = &[
    ("second-camera", |stage| layered(stage, Msaa::Sample4, Camera::default(), Msaa::Sample4)),
    ("second-clears", |stage| layered(stage, Msaa::Off, inset(default()), Msaa::Off)),
    ("second-over-hdr", |stage| {
        let camera =
            Camera { clear_color: Color::NONE.into(), output_mode: writing(BlendState::ALPHA_BLENDING), ..default() };
        layered(stage, Hdr, camera, Msaa::Off);
    }),
    ("second-adds", |stage| {
        let add = BlendComponent {
            src_factor: BlendFactor::One,
            dst_factor: BlendFactor::One,
            operation: BlendOperation::Add,
        };
        let output_mode = writing(BlendState { color: add, alpha: BlendComponent::OVER });
        layered(
            stage,
            Msaa::Off,
            inset(Camera { clear_color: Color::from(css::NAVY).into(), output_mode, ..default() }),
            Msaa::Sample4,
        );
    }),
    ("second-finishes-hdr", |stage| {
        let first = (Hdr, Tonemapping::None, Camera { output_mode: CameraOutputMode::Skip, ..default() });
        layered(
            stage,
            first,
            Camera { clear_color: ClearColorConfig::None, ..default() },
            (Hdr, Msaa::Off, Bloom::NATURAL),
        );
        glow(stage);
    }),
    ("hdr-blending", |stage| {
        alpha(stage);
        stage.set_directional_light(20_000.0, false);
        stage.camera().insert((Hdr, Msaa::Sample4));
    }),
    ("bloom", |stage| bloom(stage, Bloom::NATURAL)),
    ("bloom-additive", |stage| bloom(stage, Bloom::OLD_SCHOOL)),
    ("bloom-anamorphic", |stage| bloom(stage, Bloom::ANAMORPHIC)),
    ("grading", |stage| still_life_with(stage, (Hdr, grading()))),
    ("grading-without-hdr", |stage| still_life_with(stage, grading())),
    ("fxaa", |stage| still_life_with(stage, Fxaa::default())),
];

/// An output mode that blends a camera's image over its target.
fn writing(blend: BlendState) -> CameraOutputMode {
    CameraOutputMode::Write { blend_state: Some(blend), clear_color: ClearColorConfig::None }
}

/// Gives a camera a small viewport.
fn inset(camera: Camera) -> Camera {
    Camera {
        viewport: Some(Viewport {
            physical_position: UVec2::new(300, 40),
            physical_size: UVec2::new(300, 200),
            ..default()
        }),
        ..camera
    }
}

/// Draws the still life with the first camera, and one ring with a second. `first` and `second` are added to them.
fn layered(stage: &mut Stage, first: impl Bundle, camera: Camera, second: impl Bundle) {
    still_life_with(stage, first);

    let target = stage.target.clone();
    let layer = RenderLayers::layer(1);
    stage.spawn((
        Camera3d::default(),
        Camera { order: 1, ..camera },
        second,
        target,
        layer.clone(),
        Transform::from_xyz(0.0, 0.0, 5.0),
    ));
    stage.put(Annulus::new(0.8, 1.2), StandardMaterial { unlit: true, ..tinted(css::ORANGE) }, Vec3::X).insert(layer);
}

/// Adds two spheres that are bright enough to bloom.
fn glow(stage: &mut Stage) {
    for (x, emissive) in [(-2.5, LinearRgba::rgb(60.0, 4.0, 1.0)), (2.0, LinearRgba::rgb(1.0, 20.0, 200.0))] {
        stage.put(Sphere::new(0.4), StandardMaterial { emissive, ..default() }, vec3(x, 1.8, 0.0));
    }
}

fn bloom(stage: &mut Stage, bloom: Bloom) {
    still_life_with(stage, bloom);
    glow(stage);
}

/// A colour grading that changes each of the three tonal ranges differently.
fn grading() -> ColorGrading {
    let section =
        |saturation, contrast, gamma, gain, lift| ColorGradingSection { saturation, contrast, gamma, gain, lift };
    ColorGrading {
        global: ColorGradingGlobal {
            exposure: 0.5,
            temperature: 0.03,
            tint: -0.02,
            hue: 1.0,
            post_saturation: 0.7,
            ..default()
        },
        shadows: section(1.3, 1.0, 1.2, 1.0, 0.02),
        midtones: section(0.8, 1.2, 1.0, 1.2, 0.0),
        highlights: section(1.0, 0.9, 0.8, 0.9, 0.0),
    }
}
