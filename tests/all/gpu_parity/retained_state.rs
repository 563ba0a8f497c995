//! State that Bevy keeps by what was visible, filmed beside stock Bevy. `plugin/gpu/mod.rs` lists it.

use bevy::{
    camera::visibility::NoCpuCulling,
    core_pipeline::prepass::DepthPrepass,
    light::NotShadowCaster,
    pbr::ScreenSpaceTransmission,
    prelude::*,
    render::{
        RenderPlugin,
        occlusion_culling::OcclusionCulling,
        render_resource::Extent3d,
        settings::{WgpuLimits, WgpuSettings, WgpuSettingsPriority},
    },
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use super::frame_timing::{CUBE, WALL, shows_red, walled_off};
use crate::support::{
    film::{Film, Renderer, SMALL, Take},
    game::{atlas, flat, random_point},
};

fn pane(take: &mut Take, color: Color, at: [f32; 3]) -> Entity {
    let pane = take.shape(Rectangle::from_length(2.0), Transform::from_translation(at.into()));
    take.paint(pane, flat(color.with_alpha(0.8), AlphaMode::Blend));
    pane
}

fn move_door(film: &mut Film, x: f32) {
    film.change(|take| take.game.edit::<Transform>(take.things[WALL]).translation.x = x);
}

fn add_door(take: &mut Take) {
    let door = take.block(Vec3::ZERO, [20.0, 20.0, 0.5]);
    take.insert(door, (Occluder, NotShadowCaster));
    take.things.push(door);
}

#[test]
fn glass_that_moved_while_it_was_hidden_keeps_its_place_in_the_order() {
    for renderer in Renderer::BOTH {
        let Some(mut film) = Film::under(renderer, |_| {}) else { continue };
        film.change(|take| {
            add_door(take);
            take.game.edit::<Transform>(take.things[WALL]).translation.x = 100.0;
            let panes = [
                pane(take, Color::srgb(1.0, 0.0, 0.0), [0.0, 0.0, -2.0]),
                pane(take, Color::srgb(0.0, 0.0, 1.0), [0.5, 0.0, -4.0]),
            ];
            take.things.extend(panes);
        });
        film.settle();
        move_door(&mut film, 0.0);
        film.change(|take| take.game.edit::<Transform>(take.things[1]).translation.z = -6.0);
        film.settle();
        assert!(!film.ours.keeps(1) && !film.ours.keeps(2));
        move_door(&mut film, 100.0);
        film.settle();
    }
}

#[test]
fn panes_at_one_distance_keep_their_order_whichever_was_hidden() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        add_door(take);
        for step in 0..8u8 {
            let pane = pane(take, Color::hsl(f32::from(step) * 45.0, 1.0, 0.5), [f32::from(step) - 3.5, 0.0, -2.0]);
            take.insert(pane, Visibility::Hidden);
            take.things.push(pane);
        }
    });
    film.settle();
    // A mesh that is visible as it spawns is queued in the order of a hash of its id, which differs between the takes.
    film.change(|take| take.things[1..].iter().for_each(|&pane| take.game.insert(pane, Visibility::Inherited)));
    film.settle();
    assert!((1..9).all(|thing| !film.ours.keeps(thing)));
    for x in [7.0, 9.0, 11.0, 30.0, -12.0, -9.0, -7.0, -30.0] {
        move_door(&mut film, x);
        film.frame();
    }
}

#[test]
fn hidden_glass_keeps_its_step_of_refraction() {
    for renderer in Renderer::BOTH {
        let Some(mut film) = Film::under(renderer, |_| {}) else { continue };
        film.change(|take| {
            walled_off(take);
            take.game.insert(take.camera, ScreenSpaceTransmission { steps: 2, ..default() });
            for (z, hue) in [(4.0, 0.0), (2.0, 120.0), (-5.0, 200.0), (-6.0, 300.0)] {
                let glass = take.block([0.0, 0.0, z], [1.5, 1.5, 0.1]);
                let base_color = Color::hsl(hue, 1.0, 0.8);
                take.paint(glass, StandardMaterial { base_color, specular_transmission: 1.0, ..default() });
            }
        });
        film.settle();
        assert!(!film.ours.keeps(CUBE));
    }
}

fn open_a_door_on_lights(settings: &WgpuSettings, count: usize, range: f32) {
    let render = || RenderPlugin {
        render_creation: settings.clone().into(),
        synchronous_pipeline_compilation: true,
        ..default()
    };
    let Some(mut film) = Film::with(SMALL, |plugins| plugins.set(render()), |_| {}) else { return };
    film.change(|take| {
        add_door(take);
        take.block([0.0, -3.0, -21.0], [40.0, 0.1, 40.0]);
        let mut random = Rng::with_seed(1);
        for _ in 0..count {
            let color = Color::hsl(random.f32() * 360.0, 1.0, 0.5);
            let at = random_point(&mut random, 7.0).with_y(-2.2) - Vec3::Z * (8.0 + range);
            take.spawn((PointLight { range, color, intensity: 3000.0, ..default() }, Transform::from_translation(at)));
        }
    });
    film.settle();
    move_door(&mut film, 100.0);
    let lit = (0..3).map(|_| film.frame()).last().unwrap();
    assert!(lit.pixels().any(|pixel| pixel[0].abs_diff(pixel[2]) > 40), "{count} lights");
}

#[test]
fn a_door_opens_on_more_lights_than_the_clusters_held() {
    open_a_door_on_lights(&default(), 500, 2.5);
}

/// Bevy decides once in a process whether it has storage buffers, so this test runs itself again in one of its own.
#[test]
fn a_door_opens_on_more_lights_than_webgl2_holds() {
    const IS_ALONE: &str = "SIGHTLINE_TEST_IS_ALONE";
    if std::env::var_os(IS_ALONE).is_none() {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", "gpu_parity::retained_state::a_door_opens_on_more_lights_than_webgl2_holds"]);
        let output = String::from_utf8(command.env(IS_ALONE, "1").output().unwrap().stdout).unwrap();
        assert!(output.contains("ok. 1 passed"), "{output}");
        return;
    }
    let limits = WgpuLimits::downlevel_webgl2_defaults();
    let webgl2 = WgpuSettings { priority: WgpuSettingsPriority::WebGL2, limits, ..default() };
    open_a_door_on_lights(&webgl2, 150, 6.0);
    open_a_door_on_lights(&webgl2, 250, 1.0);
}

#[test]
fn many_lights_are_culled_once_the_clusters_have_grown() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        add_door(take);
        let mut random = Rng::with_seed(1);
        for _ in 0..400 {
            let at = random_point(&mut random, 3.0) - Vec3::Z * 10.0;
            take.spawn((PointLight { range: 1.0, ..default() }, Transform::from_translation(at)));
        }
    });
    film.settle();
    film.settle();
    assert_eq!(film.ours.world().resource::<SightlineStats>().shadows.lamps_culled, 400);
}

#[test]
fn a_masked_wall_keeps_the_holes_of_a_texture_that_was_replaced() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    let texture = Handle::<Image>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    let material =
        StandardMaterial { base_color_texture: Some(texture.clone()), ..flat(Color::WHITE, AlphaMode::Mask(0.5)) };
    film.change(|take| {
        walled_off(take);
        take.replace(&texture, atlas(false, |_| true));
        take.game.paint(take.things[WALL], material.clone());
    });
    film.settle();
    let mut narrower = atlas(false, |_| false);
    narrower.resize(Extent3d { width: 8, height: 16, depth_or_array_layers: 1 });
    film.change(|take| take.replace(&texture, narrower.clone()));
    assert!(shows_red(&film.settle()), "Bevy keeps the old texture");
    film.change(|take| {
        let handle = take.get::<MeshMaterial3d<StandardMaterial>>(take.things[WALL]).0.clone();
        take.replace(&handle, material.clone());
    });
    assert!(!shows_red(&film.settle()) && !film.ours.keeps(CUBE));
}

#[test]
fn a_light_that_is_culled_as_it_spawns_has_the_shadows_of_meshes_without_cpu_culling() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        add_door(take);
        take.block([0.0, -2.0, -10.0], [20.0, 0.1, 18.0]);
    });
    film.settle();
    film.change(|take| {
        let lights = [take.lamp([-3.0, 1.0, -10.0], 7.0), take.spot([3.0, 1.0, -10.0], [3.0, -2.0, -9.9], 7.0)];
        take.things.extend(lights);
        for x in [-3.0, 3.0] {
            let caster = take.block([x, -0.5, -9.5], [1.0, 0.2, 1.0]);
            take.insert(caster, NoCpuCulling);
        }
    });
    film.frame();
    assert!(!film.ours.keeps(1) && !film.ours.keeps(2));
    move_door(&mut film, 100.0);
    film.settle();
}

#[test]
fn no_mesh_goes_missing_beside_bevys_own_occlusion_culling() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        let mut random = Rng::with_seed(1);
        take.wall([0.0, -0.25, 0.0], [60.0, 0.5, 60.0]);
        for _ in 0..40 {
            take.wall(random_point(&mut random, 20.0).with_y(1.5), [1.0 + random.f32() * 4.0, 3.0, 0.5]);
        }
        for _ in 0..400 {
            let prop = take.cube(random_point(&mut random, 20.0).with_y(0.3 + random.f32()));
            take.paint(prop, flat(Color::hsl(random.f32() * 360.0, 1.0, 0.5), AlphaMode::Opaque));
        }
        take.game.insert(take.camera, DepthPrepass);
    });
    // Stock Bevy is the truth only without it.
    film.ours.game.insert(film.ours.camera, OcclusionCulling);
    film.settle();
    for x in -8..8 {
        film.change(|take| take.look([x as f32, 1.7, 24.0], Vec3::Y));
        film.frame();
    }
    assert!(film.ours.world().resource::<SightlineStats>().camera(film.ours.camera).unwrap().occluded > 50);
}
