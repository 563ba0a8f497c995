//! Ways in which a wall may not be drawn, or a mesh come late, compared with stock Bevy.

use bevy::{
    asset::RenderAssetUsages,
    camera::{MainPassResolutionOverride, primitives::Aabb, visibility::NoAutoAabb},
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass},
    light::cluster::GlobalClusterSettings,
    material::OpaqueRendererMethod,
    post_process::motion_blur::MotionBlur,
    prelude::*,
    render::{
        Render, RenderApp, RenderPlugin, RenderSystems, camera::ExtractedCamera,
        render_asset::RenderAssetBytesPerFrame, render_resource::PipelineCache,
    },
};
use bevy_sightline::prelude::*;

use crate::support::{
    CUBE, Custom, Late, ParityTest, Plain, RED, Run, SMALL, WALL, change_late, flat, shows_red, walled_off,
};

fn compiling_in_the_background(configure: impl Fn(&mut App)) -> Option<ParityTest> {
    ParityTest::with(SMALL, |plugins| plugins.set(RenderPlugin::default()), configure)
}

/// Runs both until neither has had anything to compile for a few frames, without comparing.
fn let_compile(test: &mut ParityTest) {
    let mut idle = 0;
    while idle < 10 {
        test.change(|run| _ = run.render_frame());
        let is_busy =
            |run: &Run| run.sub_app(RenderApp).world().resource::<PipelineCache>().waiting_pipelines().count() > 0;
        idle = if is_busy(&test.stock) || is_busy(&test.ours) { 0 } else { idle + 1 };
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
}

#[test]
fn a_door_opens_on_materials_and_shadows_whose_pipelines_are_compiled_already() {
    let Some(mut test) = compiling_in_the_background(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default()))
    else {
        return;
    };
    test.change(|run| {
        walled_off(run);
        run.game.insert(run.things[WALL], Occluder);
        run.game.paint(run.things[CUBE], flat(RED, AlphaMode::Mask(0.5)));
        run.wall([0.0, 0.0, -9.0], [40.0, 40.0, 0.2]);
        let custom = run.add::<Custom>(Custom { base: flat(Color::WHITE, AlphaMode::Blend), extension: Plain {} });
        let other = run.cube([3.0, 0.0, -4.0]);
        run.remove::<MeshMaterial3d<StandardMaterial>>(other);
        run.insert(other, MeshMaterial3d(custom));
        let point_light = run.point_light([2.0, 2.0, -5.5], 5.0);
        run.things.extend([other, point_light]);
    });
    let_compile(&mut test);
    test.settle();
    assert!((1..4).all(|thing| !test.ours.keeps(thing)));
    test.change(|run| run.game.edit::<Transform>(run.things[WALL]).translation.x = 30.0);
    (0..4).for_each(|_| assert!(shows_red(&test.frame())));
}

/// How long a pipeline takes differs from run to run, so here the plugin's own frames are the measure.
#[test]
fn a_wall_hides_nothing_while_its_pipeline_is_compiling() {
    let Some(mut test) = compiling_in_the_background(|_| {}) else { return };
    test.change(walled_off);
    let_compile(&mut test);
    let closed = test.settle();
    assert!(!test.ours.keeps(CUBE));
    test.change(|run| _ = run.game.paint(run.things[WALL], StandardMaterial { depth_bias: 2.0, ..default() }));
    assert!(shows_red(&test.frame()));
    loop {
        let picture = test.ours.render_frame();
        assert!(shows_red(&picture) || picture == closed);
        if !test.ours.keeps(CUBE) {
            break assert!(picture == closed);
        }
    }
}

#[test]
fn a_wall_that_bevy_does_not_draw_opaque_hides_nothing() {
    let Some(mut test) = ParityTest::new(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default())) else {
        return;
    };
    test.change(walled_off);
    fn deferred(run: &mut Run, wall: Entity) {
        run.paint(wall, StandardMaterial { opaque_render_method: OpaqueRendererMethod::Deferred, ..default() });
    }
    let changes: [fn(&mut Run, Entity); 4] = [
        |run, wall| {
            let glass = run.add::<Custom>(Custom {
                base: flat(Color::WHITE.with_alpha(0.05), AlphaMode::Blend),
                extension: Plain {},
            });
            run.insert(wall, MeshMaterial3d(glass));
        },
        |run, wall| {
            let mut mesh = Mesh::from(Cuboid::default());
            mesh.asset_usage = RenderAssetUsages::MAIN_WORLD;
            let mesh = run.add(mesh);
            run.insert(wall, Mesh3d(mesh));
        },
        deferred,
        |run, wall| run.insert(wall, (NoAutoAabb, Aabb::from_min_max(Vec3::splat(90.0), Vec3::splat(91.0)))),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        assert!(!shows_red(&test.settle()) && !test.ours.keeps(CUBE));
        test.change(|run| change(run, run.things[WALL]));
        assert!(shows_red(&test.settle()), "change {index}");
        test.change(|run| {
            run.game.despawn(run.things[WALL]);
            run.things[WALL] = run.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
        });
    }
    test.change(|run| {
        deferred(run, run.things[WALL]);
        run.game.insert(run.camera, (Msaa::Off, DepthPrepass, DeferredPrepass));
    });
    assert!(!shows_red(&test.settle()) && !test.ours.keeps(CUBE));
}

#[test]
fn a_wall_hides_nothing_while_its_mesh_is_held_back() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        walled_off(run);
        run.game.edit::<Transform>(run.things[WALL]).translation.x = 30.0;
    });
    test.settle();
    test.change(|run| {
        run.insert_resource(RenderAssetBytesPerFrame::new(0));
        let wall = run.shape(Cuboid::new(20.0, 20.0, 0.2), default());
        run.things[WALL] = run.join_level(wall);
    });
    assert!(shows_red(&test.settle()));
    test.change(|run| _ = run.insert_resource(RenderAssetBytesPerFrame::default()));
    test.settle();
    // Bevy does not try the wall again until it has been out of view.
    for z in [20.0, 0.0] {
        test.change(|run| run.look([0.0, 0.0, 8.0], [0.0, 0.0, z]));
        test.frame();
    }
    assert!(!shows_red(&test.settle()) && !test.ours.keeps(CUBE));
}

#[test]
fn a_change_in_last_shows_in_that_frame() {
    let Some(mut test) = ParityTest::new(|app| _ = app.init_resource::<Late>().add_systems(Last, change_late)) else {
        return;
    };
    test.change(|run| {
        run.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
        walled_off(run);
        run.wall([0.0, 0.0, -9.0], [40.0, 40.0, 0.2]);
        let point_light = run.point_light([2.0, 2.0, -5.5], 5.0);
        run.things.push(point_light);
    });
    let changes: [fn(&mut World, [Entity; 3]); 4] = [
        |world, [wall, ..]| _ = world.despawn(wall),
        |world, [wall, ..]| _ = world.entity_mut(wall).insert(GlobalTransform::from_xyz(9.0, 0.0, 0.0)),
        |world, [_, cube, _]| _ = world.entity_mut(cube).insert(GlobalTransform::from_xyz(0.0, 0.0, 3.0)),
        |world, [.., camera]| _ = world.entity_mut(camera).insert(GlobalTransform::from_xyz(0.0, 0.0, -0.5)),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        test.settle();
        assert!(!test.ours.keeps(2) && (index == 3 || !test.ours.keeps(CUBE)), "change {index}");
        test.change(|run| {
            let entities = [run.things[WALL], run.things[CUBE], run.camera];
            run.world_mut().resource_mut::<Late>().0.push(Box::new(move |world| change(world, entities)));
        });
        // Stock Bevy draws a despawned wall once more or loses its batch, by its order of drawing. It lights a camera that
        // moved with the clusters of its old place, which cut the light's rim off. Its next frame is right.
        let is_stock_late = index == 0 || index == 3;
        let first =
            if is_stock_late { [test.stock.render_frame(), test.ours.render_frame()][1].clone() } else { test.frame() };
        let second = test.frame();
        assert!(!is_stock_late || first == second, "change {index}");
        assert!(shows_red(&first), "change {index}");
        test.change(|run| {
            run.game.despawn(run.things[WALL]);
            run.things[WALL] = run.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
            run.game.edit::<Transform>(run.things[CUBE]).set_changed();
        });
    }
}

#[test]
fn a_mesh_that_comes_out_under_motion_blur_has_its_motion() {
    let Some(mut test) = compiling_in_the_background(|_| {}) else { return };
    test.change(|run| {
        walled_off(run);
        run.game.insert(run.camera, (Msaa::Off, MotionBlur { shutter_angle: 1.0, samples: 4 }));
        run.game.insert(run.things[WALL], Occluder);
        let [skinned, joint] = run.skinned_cube([0.0, 2.0, -3.0]);
        run.paint(skinned, flat(Color::WHITE, AlphaMode::Opaque));
        run.things.extend([skinned, joint]);
    });
    let_compile(&mut test);
    test.settle();
    for frame in 0..6 {
        assert_eq!([CUBE, 2].map(|thing| test.ours.keeps(thing)), [frame > 2; 2]);
        test.change(|run| {
            for thing in [CUBE, 3] {
                run.game.edit::<Transform>(run.things[thing]).translation.x += 0.4;
            }
            run.game.edit::<Transform>(run.things[WALL]).translation.x = if frame < 2 { 0.0 } else { 30.0 };
        });
        test.frame();
    }
}

#[test]
fn an_upscalers_samples_find_what_the_viewports_do_not() {
    let upscale = |mut commands: Commands, cameras: Query<Entity, With<ExtractedCamera>>| {
        cameras.iter().for_each(|camera| _ = commands.entity(camera).insert(MainPassResolutionOverride(SMALL / 2)));
    };
    let Some(mut test) = ParityTest::new(|app| {
        _ = app.sub_app_mut(RenderApp).add_systems(Render, upscale.in_set(RenderSystems::PrepareViews))
    }) else {
        return;
    };
    // A slit a third of a pixel wide, which the camera strafes past.
    test.change(|run| {
        walled_off(run);
        run.game.insert(run.camera, Msaa::Off);
        run.game.insert(run.things[WALL], Transform::from_xyz(-10.01, 0.0, 0.0).with_scale(vec3(20.0, 20.0, 0.01)));
        run.wall([10.01, 0.0, 0.0], [20.0, 20.0, 0.01]);
    });
    test.settle();
    let (mut shown, mut culled) = (0, 0);
    for x in (0..30u8).map(|step| f32::from(step) * 0.009) {
        test.change(|run| run.look([x, 0.0, 8.0], [x, 0.0, 0.0]));
        shown += usize::from(test.frame().pixels().any(|pixel| pixel[0] / 2 > pixel[1]));
        culled += usize::from(!test.ours.keeps(CUBE));
    }
    assert!(shown > 0 && culled > 10, "shown {shown} times, culled {culled}");
}
