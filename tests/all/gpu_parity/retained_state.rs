//! Bevy keeps some state from frame to frame by what was visible, so culling a mesh could change a later image.
//! `src/plugin/gpu/mod.rs` lists that state.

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

use crate::support::{
    BLUE, CUBE, ParityTest, RED, Renderer, Run, SMALL_IMAGE, WALL, add_wall_and_cube, atlas, fixed_handle, flat,
    in_own_process, random_point, shows_red,
};

const DOOR: &str = "door";

/// The door's x when it fills the view.
const CLOSED: f32 = 0.0;
/// The door's x when it is out of the way.
const OPEN: f32 = 100.0;

/// Spawns a closed door, which is a moving occluder.
fn add_door(run: &mut Run) {
    let door = run.block(Vec3::ZERO, [20.0, 20.0, 0.5]);
    run.insert(door, (Occluder, NotShadowCaster));
    run.label(DOOR, door);
}

fn move_door(test: &mut ParityTest, x: f32) {
    test.change(|run| run.transform(DOOR).translation.x = x);
}

/// Spawns a square of blended glass that faces the camera.
fn add_pane(run: &mut Run, color: Color, position: [f32; 3]) -> Entity {
    let pane = run.shape(Rectangle::from_length(2.0), Transform::from_translation(position.into()));
    run.paint(pane, flat(color.with_alpha(0.8), AlphaMode::Blend));
    pane
}

/// Bevy fixes a blended mesh's centre when it queues it, so a pane that was culled and queued again could sort
/// differently.
#[test]
fn glass_that_moved_while_it_was_hidden_keeps_its_place_in_the_order() {
    for renderer in Renderer::BOTH {
        let Some(mut test) = ParityTest::under(renderer, |_| {}) else { continue };
        test.change(|run| {
            add_door(run);
            let red = add_pane(run, RED, [0.0, 0.0, -2.0]);
            let blue = add_pane(run, BLUE, [0.5, 0.0, -4.0]);
            run.label("red", red);
            run.label("blue", blue);
        });
        move_door(&mut test, OPEN);
        test.settle();

        move_door(&mut test, CLOSED);
        test.change(|run| run.transform("red").translation.z = -6.0);
        test.settle();
        assert!(!test.ours.keeps("red") && !test.ours.keeps("blue"));

        move_door(&mut test, OPEN);
        test.settle();
    }
}

/// Panes that tie in the sort are drawn in the order in which they were queued, which culling could change.
#[test]
fn panes_at_one_distance_keep_their_order_whichever_was_hidden() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    // A mesh that is visible as it spawns is queued in the order of a hash of its id, which differs between the runs.
    // So the panes spawn hidden, and are shown later.
    test.change(|run| {
        add_door(run);
        let mut panes = Vec::new();
        for step in (0..8u8).map(f32::from) {
            let pane = add_pane(run, Color::hsl(step * 45.0, 1.0, 0.5), [step - 3.5, 0.0, -2.0]);
            run.insert(pane, Visibility::Hidden);
            panes.push(pane);
        }
        run.label_group("panes", panes);
    });
    test.settle();
    test.change(|run| {
        for pane in run.group("panes") {
            run.insert(pane, Visibility::Inherited);
        }
    });
    test.settle();
    assert!(!test.ours.keeps("panes"));

    // The door uncovers them from the left, and then from the right.
    for x in [7.0, 9.0, 11.0, 30.0, -12.0, -9.0, -7.0, -30.0] {
        move_door(&mut test, x);
        test.frame();
    }
}

/// Bevy divides the transmissive meshes among the steps by their count, so culling one could change another's step.
#[test]
fn hidden_glass_keeps_its_step_of_refraction() {
    for renderer in Renderer::BOTH {
        let Some(mut test) = ParityTest::under(renderer, |_| {}) else { continue };
        test.change(|run| {
            add_wall_and_cube(run);
            run.insert_on_camera(ScreenSpaceTransmission { steps: 2, ..default() });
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

/// Hides a floor and many coloured point lights behind the door, and then opens it.
fn open_a_door_on_lights(settings: &WgpuSettings, light_count: usize, range: f32) {
    let render_plugin = || RenderPlugin {
        render_creation: settings.clone().into(),
        synchronous_pipeline_compilation: true,
        ..default()
    };
    let Some(mut test) = ParityTest::with_plugins(SMALL_IMAGE, |plugins| plugins.set(render_plugin()), |_| {}) else {
        return;
    };
    test.change(|run| {
        add_door(run);
        run.block([0.0, -3.0, -21.0], [40.0, 0.1, 40.0]);
        let mut random = Rng::with_seed(1);
        for _ in 0..light_count {
            let color = Color::hsl(random.f32() * 360.0, 1.0, 0.5);
            let position = random_point(&mut random, 7.0).with_y(-2.2) - Vec3::Z * (8.0 + range);
            let light = PointLight { range, color, intensity: 3000.0, ..default() };
            run.spawn((light, Transform::from_translation(position)));
        }
    });
    test.settle();

    move_door(&mut test, OPEN);
    test.frame();
    test.frame();
    let has_colored_light = test.frame().pixels().any(|pixel| pixel[0].abs_diff(pixel[2]) > 40);
    assert!(has_colored_light, "{light_count} lights");
}

/// Bevy grows its clusters' buffers only after they overflow, so lights that all come out at once could be lost.
#[test]
fn a_door_opens_on_more_lights_than_the_clusters_held() {
    open_a_door_on_lights(&default(), 500, 2.5);
}

/// Without storage buffers Bevy drops the lights that do not fit, and culling must not change which those are.
#[test]
fn a_door_opens_on_more_lights_than_webgl2_holds() {
    // Bevy decides once in a process whether it has storage buffers.
    in_own_process(|| {
        let limits = WgpuLimits::downlevel_webgl2_defaults();
        let webgl2 = WgpuSettings { priority: WgpuSettingsPriority::WebGL2, limits, ..default() };
        open_a_door_on_lights(&webgl2, 150, 6.0);
        open_a_door_on_lights(&webgl2, 250, 1.0);
    });
}

/// The plugin culls no light while the clusters' buffers may overflow. That must not last for ever.
#[test]
fn many_lights_are_culled_once_the_clusters_have_grown() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_door(run);
        let mut random = Rng::with_seed(1);
        for _ in 0..400 {
            let position = random_point(&mut random, 3.0) - Vec3::Z * 10.0;
            run.spawn((PointLight { range: 1.0, ..default() }, Transform::from_translation(position)));
        }
    });
    test.settle();
    test.settle();
    assert_eq!(test.ours.shadow_stats().lamps_culled, 400);
}

/// A material keeps the texture that it was prepared with when the image is replaced by one of another size.
#[test]
fn a_masked_wall_keeps_the_holes_of_a_texture_that_was_replaced() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    let texture = fixed_handle::<Image>();
    let material =
        StandardMaterial { base_color_texture: Some(texture.clone()), ..flat(Color::WHITE, AlphaMode::Mask(0.5)) };
    test.change(|run| {
        add_wall_and_cube(run);
        run.replace(&texture, atlas(false, |_| true));
        run.game.paint(run.entity(WALL), material.clone());
    });
    test.settle();

    let mut narrower = atlas(false, |_| false);
    narrower.resize(Extent3d { width: 8, height: 16, depth_or_array_layers: 1 });
    test.change(|run| run.replace(&texture, narrower.clone()));
    assert!(shows_red(&test.settle()), "Bevy keeps the old texture");

    // An edit of the material binds the new texture, which has no holes.
    test.change(|run| {
        let handle = run.get::<MeshMaterial3d<StandardMaterial>>(run.entity(WALL)).0.clone();
        run.replace(&handle, material.clone());
    });
    assert!(!shows_red(&test.settle()));
    assert!(!test.ours.keeps(CUBE));
}

/// A `NoCpuCulling` mesh joins a light's lists only when it is first extracted, so a culled light could miss it.
#[test]
fn a_light_that_is_culled_as_it_spawns_has_the_shadows_of_meshes_without_cpu_culling() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_door(run);
        run.block([0.0, -2.0, -10.0], [20.0, 0.1, 18.0]);
    });
    test.settle();

    test.change(|run| {
        let point_light = run.point_light([-3.0, 1.0, -10.0], 7.0);
        let spot_light = run.spot_light([3.0, 1.0, -10.0], [3.0, -2.0, -9.9], 7.0);
        run.label_group("lights", [point_light, spot_light]);
        for x in [-3.0, 3.0] {
            let caster = run.block([x, -0.5, -9.5], [1.0, 0.2, 1.0]);
            run.insert(caster, NoCpuCulling);
        }
    });
    test.frame();
    assert!(!test.ours.keeps("lights"));

    move_door(&mut test, OPEN);
    test.settle();
}

/// Bevy's GPU occlusion culling tests meshes in batches, by their places in the list that the plugin shortens.
#[test]
fn no_mesh_goes_missing_beside_bevys_own_occlusion_culling() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        let mut random = Rng::with_seed(1);
        run.wall([0.0, -0.25, 0.0], [60.0, 0.5, 60.0]);
        for _ in 0..40 {
            let center = random_point(&mut random, 20.0).with_y(1.5);
            let width = 1.0 + random.f32() * 4.0;
            run.wall(center, [width, 3.0, 0.5]);
        }
        for _ in 0..400 {
            let prop = run.cube(random_point(&mut random, 20.0).with_y(0.3 + random.f32()));
            run.paint(prop, flat(Color::hsl(random.f32() * 360.0, 1.0, 0.5), AlphaMode::Opaque));
        }
        run.insert_on_camera(DepthPrepass);
    });
    // Stock Bevy is a sound reference only without its own occlusion culling.
    test.ours.insert_on_camera(OcclusionCulling);
    test.settle();

    for x in -8..8 {
        test.change(|run| run.look([x as f32, 1.7, 24.0], Vec3::Y));
        test.frame();
    }
    assert!(test.ours.camera_stats(test.ours.camera).occluded > 50);
}
