//! State that Bevy keeps by what was visible, compared with stock Bevy. `plugin/gpu/mod.rs` lists it.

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

use crate::support::{CUBE, ParityTest, Renderer, Run, SMALL, WALL, atlas, flat, random_point, shows_red, walled_off};

fn pane(run: &mut Run, color: Color, at: [f32; 3]) -> Entity {
    let pane = run.shape(Rectangle::from_length(2.0), Transform::from_translation(at.into()));
    run.paint(pane, flat(color.with_alpha(0.8), AlphaMode::Blend));
    pane
}

fn move_door(test: &mut ParityTest, x: f32) {
    test.change(|run| run.game.edit::<Transform>(run.things[WALL]).translation.x = x);
}

fn add_door(run: &mut Run) {
    let door = run.block(Vec3::ZERO, [20.0, 20.0, 0.5]);
    run.insert(door, (Occluder, NotShadowCaster));
    run.things.push(door);
}

#[test]
fn glass_that_moved_while_it_was_hidden_keeps_its_place_in_the_order() {
    for renderer in Renderer::BOTH {
        let Some(mut test) = ParityTest::under(renderer, |_| {}) else { continue };
        test.change(|run| {
            add_door(run);
            run.game.edit::<Transform>(run.things[WALL]).translation.x = 100.0;
            let panes = [
                pane(run, Color::srgb(1.0, 0.0, 0.0), [0.0, 0.0, -2.0]),
                pane(run, Color::srgb(0.0, 0.0, 1.0), [0.5, 0.0, -4.0]),
            ];
            run.things.extend(panes);
        });
        test.settle();
        move_door(&mut test, 0.0);
        test.change(|run| run.game.edit::<Transform>(run.things[1]).translation.z = -6.0);
        test.settle();
        assert!(!test.ours.keeps(1) && !test.ours.keeps(2));
        move_door(&mut test, 100.0);
        test.settle();
    }
}

#[test]
fn panes_at_one_distance_keep_their_order_whichever_was_hidden() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_door(run);
        for step in 0..8u8 {
            let pane = pane(run, Color::hsl(f32::from(step) * 45.0, 1.0, 0.5), [f32::from(step) - 3.5, 0.0, -2.0]);
            run.insert(pane, Visibility::Hidden);
            run.things.push(pane);
        }
    });
    test.settle();
    // A mesh that is visible as it spawns is queued in the order of a hash of its id, which differs between the runs.
    test.change(|run| run.things[1..].iter().for_each(|&pane| run.game.insert(pane, Visibility::Inherited)));
    test.settle();
    assert!((1..9).all(|thing| !test.ours.keeps(thing)));
    for x in [7.0, 9.0, 11.0, 30.0, -12.0, -9.0, -7.0, -30.0] {
        move_door(&mut test, x);
        test.frame();
    }
}

#[test]
fn hidden_glass_keeps_its_step_of_refraction() {
    for renderer in Renderer::BOTH {
        let Some(mut test) = ParityTest::under(renderer, |_| {}) else { continue };
        test.change(|run| {
            walled_off(run);
            run.game.insert(run.camera, ScreenSpaceTransmission { steps: 2, ..default() });
            for (z, hue) in [(4.0, 0.0), (2.0, 120.0), (-5.0, 200.0), (-6.0, 300.0)] {
                let glass = run.block([0.0, 0.0, z], [1.5, 1.5, 0.1]);
                let base_color = Color::hsl(hue, 1.0, 0.8);
                run.paint(glass, StandardMaterial { base_color, specular_transmission: 1.0, ..default() });
            }
        });
        test.settle();
        assert!(!test.ours.keeps(CUBE));
    }
}

fn open_a_door_on_lights(settings: &WgpuSettings, count: usize, range: f32) {
    let render = || RenderPlugin {
        render_creation: settings.clone().into(),
        synchronous_pipeline_compilation: true,
        ..default()
    };
    let Some(mut test) = ParityTest::with(SMALL, |plugins| plugins.set(render()), |_| {}) else { return };
    test.change(|run| {
        add_door(run);
        run.block([0.0, -3.0, -21.0], [40.0, 0.1, 40.0]);
        let mut random = Rng::with_seed(1);
        for _ in 0..count {
            let color = Color::hsl(random.f32() * 360.0, 1.0, 0.5);
            let at = random_point(&mut random, 7.0).with_y(-2.2) - Vec3::Z * (8.0 + range);
            run.spawn((PointLight { range, color, intensity: 3000.0, ..default() }, Transform::from_translation(at)));
        }
    });
    test.settle();
    move_door(&mut test, 100.0);
    let lit = (0..3).map(|_| test.frame()).last().unwrap();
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
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_door(run);
        let mut random = Rng::with_seed(1);
        for _ in 0..400 {
            let at = random_point(&mut random, 3.0) - Vec3::Z * 10.0;
            run.spawn((PointLight { range: 1.0, ..default() }, Transform::from_translation(at)));
        }
    });
    test.settle();
    test.settle();
    assert_eq!(test.ours.world().resource::<SightlineStats>().shadows.lamps_culled, 400);
}

#[test]
fn a_masked_wall_keeps_the_holes_of_a_texture_that_was_replaced() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    let texture = Handle::<Image>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    let material =
        StandardMaterial { base_color_texture: Some(texture.clone()), ..flat(Color::WHITE, AlphaMode::Mask(0.5)) };
    test.change(|run| {
        walled_off(run);
        run.replace(&texture, atlas(false, |_| true));
        run.game.paint(run.things[WALL], material.clone());
    });
    test.settle();
    let mut narrower = atlas(false, |_| false);
    narrower.resize(Extent3d { width: 8, height: 16, depth_or_array_layers: 1 });
    test.change(|run| run.replace(&texture, narrower.clone()));
    assert!(shows_red(&test.settle()), "Bevy keeps the old texture");
    test.change(|run| {
        let handle = run.get::<MeshMaterial3d<StandardMaterial>>(run.things[WALL]).0.clone();
        run.replace(&handle, material.clone());
    });
    assert!(!shows_red(&test.settle()) && !test.ours.keeps(CUBE));
}

#[test]
fn a_light_that_is_culled_as_it_spawns_has_the_shadows_of_meshes_without_cpu_culling() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_door(run);
        run.block([0.0, -2.0, -10.0], [20.0, 0.1, 18.0]);
    });
    test.settle();
    test.change(|run| {
        let lights =
            [run.point_light([-3.0, 1.0, -10.0], 7.0), run.spot_light([3.0, 1.0, -10.0], [3.0, -2.0, -9.9], 7.0)];
        run.things.extend(lights);
        for x in [-3.0, 3.0] {
            let caster = run.block([x, -0.5, -9.5], [1.0, 0.2, 1.0]);
            run.insert(caster, NoCpuCulling);
        }
    });
    test.frame();
    assert!(!test.ours.keeps(1) && !test.ours.keeps(2));
    move_door(&mut test, 100.0);
    test.settle();
}

#[test]
fn no_mesh_goes_missing_beside_bevys_own_occlusion_culling() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        let mut random = Rng::with_seed(1);
        run.wall([0.0, -0.25, 0.0], [60.0, 0.5, 60.0]);
        for _ in 0..40 {
            run.wall(random_point(&mut random, 20.0).with_y(1.5), [1.0 + random.f32() * 4.0, 3.0, 0.5]);
        }
        for _ in 0..400 {
            let prop = run.cube(random_point(&mut random, 20.0).with_y(0.3 + random.f32()));
            run.paint(prop, flat(Color::hsl(random.f32() * 360.0, 1.0, 0.5), AlphaMode::Opaque));
        }
        run.game.insert(run.camera, DepthPrepass);
    });
    // Stock Bevy is the truth only without it.
    test.ours.game.insert(test.ours.camera, OcclusionCulling);
    test.settle();
    for x in -8..8 {
        test.change(|run| run.look([x as f32, 1.7, 24.0], Vec3::Y));
        test.frame();
    }
    assert!(test.ours.world().resource::<SightlineStats>().camera(test.ours.camera).unwrap().occluded > 50);
}
