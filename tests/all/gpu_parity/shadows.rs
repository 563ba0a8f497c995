//! Culling shadow casters and local lights must change no shadow and no lighting.

use bevy::{
    light::{FogVolume, NotShadowCaster, ShadowFilteringMethod, VolumetricFog, VolumetricLight},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{
    ParityTest, Run, random_point,
    scripted::{Scripted, add_scripted_materials, fragment, shader},
};

const DOOR: &str = "door";
const LIGHTS: &str = "lights";

/// Builds four rooms in an open yard, half of them roofed, with props and lights. A [`DOOR`] leads from the first room
/// to the second, and there is a gap at the corner of the third. The camera is in the first.
fn build_house(run: &mut Run) {
    // The ground, the roof and the outer walls.
    run.wall([4.0, -0.2, 4.0], [60.0, 0.4, 60.0]);
    run.wall([8.0, 3.2, 4.0], [8.4, 0.4, 16.4]);
    for side in [-4.0, 12.0] {
        run.wall([side, 1.5, 4.0], [0.4, 3.0, 16.4]);
        run.wall([4.0, 1.5, side], [16.4, 3.0, 0.4]);
    }

    // The inner walls.
    run.wall([4.0, 1.5, -2.5], [0.4, 3.0, 3.0]);
    run.wall([4.0, 1.5, 6.5], [0.4, 3.0, 11.0]);
    run.wall([-1.0, 1.5, 4.0], [6.0, 3.0, 0.4]);
    run.wall([8.0, 1.5, 4.0], [8.0, 3.0, 0.4]);

    let mut random = Rng::with_seed(1);
    for _ in 0..150 {
        let center = random_point(&mut random, 10.0) * vec3(1.0, 0.06, 1.0) + vec3(4.0, 0.7, 4.0);
        let size = random_point(&mut random, 0.4).abs() + 0.1;
        run.block(center, size);
    }

    let door = run.block([4.0, 1.5, 0.0], [0.4, 3.0, 2.2]);
    run.insert(door, Occluder);
    run.label(DOOR, door);

    let lights = [
        run.point_light([9.0, 2.4, 0.5], 12.0),
        run.spot_light([11.0, 2.5, -2.0], [4.0, 0.0, 1.0], 14.0),
        run.point_light([8.0, 2.4, 8.0], 12.0),
        run.point_light([-1.0, 2.4, 8.0], 9.0),
        run.directional_light([0.62, 0.72, 0.31]),
    ];
    run.label_group(LIGHTS, lights);
    run.look([-2.0, 1.6, 0.0], [4.0, 1.2, 0.0]);
}

/// How many draws the shadow maps of the lights in view take.
fn shadow_draws(run: &Run) -> usize {
    let lights_in_view = run.group(LIGHTS).into_iter().filter(|&light| run.sees(run.camera, light));
    lights_in_view.map(|light| run.caster_lists(light, run.camera).concat().len()).sum()
}

/// The door sinks, and the camera walks through it, comes back, and goes round the corner.
fn walk_through_house(test: &mut ParityTest) {
    const FRAMES_PER_LEG: u8 = 4;
    let path = [[-2.0, 0.0], [1.0, 0.0], [7.0, 0.3], [8.0, -2.0], [2.0, 0.0], [3.0, 2.5], [2.8, 6.0], [-2.0, 9.0]]
        .map(|[x, z]| vec3(x, 1.6, z));

    let mut stock_draws = 0;
    let mut our_draws = 0;
    let mut lights_culled = 0;
    for frame in 0..6 * FRAMES_PER_LEG {
        let leg = usize::from(frame / FRAMES_PER_LEG);
        let share = f32::from(frame % FRAMES_PER_LEG) / f32::from(FRAMES_PER_LEG);
        let eye = path[leg].lerp(path[leg + 1], share);
        let target = path[leg + 1].lerp(path[leg + 2], share) - Vec3::Y * 0.5;
        let door_drop = f32::from(frame.saturating_sub(1)).min(3.0);
        test.change(|run| {
            run.transform(DOOR).translation.y = 1.5 - door_drop;
            run.look(eye, target);
        });
        test.frame();

        stock_draws += shadow_draws(&test.stock);
        our_draws += shadow_draws(&test.ours);
        lights_culled += test.ours.shadow_stats().lamps_culled;
    }
    assert!(our_draws * 3 < stock_draws * 2, "{our_draws} draws against stock Bevy's {stock_draws}");
    assert!(lights_culled > 0);
}

/// Each filter reads a shadow map over its own radius, and fog reads it in mid-air.
#[test]
fn a_walk_past_corners_and_through_a_door_is_stock_bevys_with_each_filter_and_with_fog() {
    use ShadowFilteringMethod::{Gaussian, Hardware2x2, Temporal};

    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(build_house);
    test.settle();
    for filter in [Hardware2x2, Temporal, Gaussian] {
        test.change(|run| run.insert_on_camera(filter));
        walk_through_house(&mut test);
    }

    let without_fog = test.settle();
    test.change(|run| {
        run.insert_on_camera(VolumetricFog { step_count: 16, jitter: 0.05, ..default() });
        run.spawn((FogVolume::default(), Transform::from_scale(Vec3::splat(40.0))));
        for light in run.group(LIGHTS) {
            run.insert(light, VolumetricLight);
        }
    });
    assert!(test.settle() != without_fog);
    walk_through_house(&mut test);
}

/// A soft shadow reads far more of its map than the other filters do.
#[test]
fn soft_shadows_are_stock_bevys() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(build_house);
    let sharp = test.settle();

    test.change(|run| {
        let [point_light, .., directional_light] = run.group(LIGHTS)[..] else { unreachable!() };
        run.edit::<DirectionalLight>(directional_light).soft_shadow_size = Some(10.0);
        let mut point_light = run.edit::<PointLight>(point_light);
        point_light.soft_shadows_enabled = true;
        point_light.radius = 0.3;
    });
    assert!(test.settle() != sharp);

    for step in (0..8u8).map(f32::from) {
        test.change(|run| run.look([step, 1.6, 0.0], [step + step.cos(), 1.3, step.sin()]));
        test.frame();
    }
}

/// The depth of Bevy's clusters follows the farthest light of an earlier frame, so a culled light could come late.
#[test]
fn a_local_light_lights_in_the_frame_in_which_its_door_opens() {
    for clusters_on_gpu in [true, false] {
        let Some(mut test) = ParityTest::new(|_| {}) else { return };
        test.change(|run| {
            if !clusters_on_gpu {
                run.cluster_on_cpu();
            }
            run.wall([0.0, 0.0, -24.0], [60.0, 60.0, 0.4]);
            let door = run.block(Vec3::ZERO, [30.0, 30.0, 0.4]);
            run.insert(door, Occluder);
            run.label(DOOR, door);

            let lights = [
                run.spawn((PointLight { range: 8.0, ..default() }, Transform::from_xyz(-6.0, 0.0, -21.0))),
                run.spot_light([6.0, 0.0, -20.0], [6.0, 0.0, -24.0], 8.0),
            ];
            run.label_group(LIGHTS, lights);
        });
        test.settle();
        assert!(!test.ours.keeps(LIGHTS));

        test.change(|run| run.transform(DOOR).translation.y = 40.0);
        let first = test.frame();
        assert!(first == test.settle());
        assert!(first.get_pixel(71, 54)[0] > 200, "the point light lights the wall");
        assert!(first.get_pixel(120, 54)[0] > 200, "the spot light lights the wall");
    }
}

/// With MSAA, some samples are on the wall in pixels whose centres are past its vanishing line. Those are shaded where
/// the wall's plane runs on behind the camera, and so read the shadows there.
#[test]
fn an_edge_on_wall_keeps_the_shadows_behind_the_camera() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        run.wall([1.0006, 0.0, -3.25], [2.0, 4.0, 5.5]);
        run.wall([0.0, 0.0, -7.0], [40.0, 40.0, 0.5]);
        run.directional_light([-1.0, 1.0, 0.0]);
        run.block([-6.0, 6.0, 1.9], [4.0, 4.0, 2.2]);
        run.look(Vec3::ZERO, Vec3::NEG_Z);
    });
    test.settle();

    // A pixel is 1/130 of a radian wide, and the camera turns so that the vanishing line crosses one.
    for step in 0..24u8 {
        test.change(|run| run.look(Vec3::ZERO, [-f32::from(step) / 24.0 / 130.0, 0.0, -1.0]));
        test.frame();
    }
}

/// A custom material may ignore shadows, so a sky dome around every light would keep them all.
#[test]
fn a_custom_material_keeps_a_hidden_light_only_while_its_shader_reads_lights() {
    const UNLIT: &str = "return tint;";
    const READS_A_LIGHT: &str = "return vec4f(bound::clustered_lights.data[0].color_inverse_square_range.rgb, 1.0);";
    const LIT_BY_A_MODULE: &str =
        "return pbr::apply_pbr_lighting(pbr_fragment::pbr_input_from_vertex_output(in, true, false));";

    let Some(mut test) = ParityTest::new(add_scripted_materials) else { return };
    test.change(|run| {
        run.cluster_on_cpu();
        // The sky shows above the wall.
        run.wall([0.0, -30.0, 0.0], [80.0, 64.0, 1.0]);
        let light = run.point_light([0.0, -6.0, -3.0], 7.0);
        run.label(LIGHTS, light);

        let mut material = run.scripted(&fragment(UNLIT));
        material.script.culls_fronts = true;
        let sky = run.shape_with(Sphere::new(100.0), material, Vec3::ZERO);
        run.insert(sky, NotShadowCaster);
        run.label("sky", sky);
    });
    test.settle();
    assert!(test.ours.keeps("sky") && !test.ours.keeps(LIGHTS));

    for (body, keeps_light) in [(READS_A_LIGHT, true), (UNLIT, false), (LIT_BY_A_MODULE, true)] {
        test.change(|run| {
            let material = run.get::<MeshMaterial3d<Scripted>>(run.entity("sky"));
            let id = run.world().resource::<Assets<Scripted>>().get(material).unwrap().script.shader;
            run.replace::<Shader>(&id.into(), shader(&fragment(body)));
        });
        test.settle();
        assert_eq!(test.ours.keeps(LIGHTS), keeps_light, "{body}");
    }
}
