//! The culler must agree with what Bevy draws in this very frame: a wall may not be drawn, a hidden mesh may not be
//! ready when it comes out, and a game may change either after the visibility check.

use std::time::Duration;

use bevy::{
    asset::RenderAssetUsages,
    camera::{MainPassResolutionOverride, primitives::Aabb, visibility::NoAutoAabb},
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass},
    post_process::motion_blur::MotionBlur,
    prelude::*,
    render::{
        Render, RenderApp, RenderPlugin, RenderSystems, camera::ExtractedCamera,
        render_asset::RenderAssetBytesPerFrame, render_resource::PipelineCache,
    },
};
use bevy_sightline::prelude::*;

use crate::support::{
    CUBE, Custom, LateChanges, ParityTest, RED, Run, SMALL_IMAGE, WALL, add_wall, add_wall_and_cube,
    apply_late_changes, custom, deferred, flat, shows_red,
};

/// A test whose pipelines compile in the background, for as long as they really take.
fn compiling_in_the_background(configure: impl Fn(&mut App)) -> Option<ParityTest> {
    ParityTest::with_plugins(SMALL_IMAGE, |plugins| plugins.set(RenderPlugin::default()), configure)
}

fn has_waiting_pipelines(run: &Run) -> bool {
    run.sub_app(RenderApp).world().resource::<PipelineCache>().waiting_pipelines().count() > 0
}

/// Draws both runs, without comparing them, until neither has had anything to compile for a few frames.
fn wait_for_pipelines(test: &mut ParityTest) {
    let mut idle_frames = 0;
    while idle_frames < 10 {
        test.change(|run| _ = run.render_frame());
        let is_busy = has_waiting_pipelines(&test.stock) || has_waiting_pipelines(&test.ours);
        idle_frames = if is_busy { 0 } else { idle_frames + 1 };
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Replaces the wall with a new one, which undoes any change to it.
fn respawn_wall(run: &mut Run) {
    run.game.despawn(run.entity(WALL));
    add_wall(run);
}

/// Settles, and checks that the cube neither shows nor is kept.
#[track_caller]
fn assert_cube_is_culled(test: &mut ParityTest) {
    assert!(!shows_red(&test.settle()));
    assert!(!test.ours.keeps(CUBE));
}

/// Bevy compiles a pipeline when a view first lists a mesh that needs it, so a culled mesh could come out late.
#[test]
fn a_door_opens_on_materials_and_shadows_whose_pipelines_are_compiled_already() {
    let add_material = |app: &mut App| _ = app.add_plugins(MaterialPlugin::<Custom>::default());
    let Some(mut test) = compiling_in_the_background(add_material) else { return };
    test.change(|run| {
        add_wall_and_cube(run);
        run.game.insert(run.entity(WALL), Occluder);
        run.game.paint(run.entity(CUBE), flat(RED, AlphaMode::Mask(0.5)));
        run.wall([0.0, 0.0, -9.0], [40.0, 40.0, 0.2]);

        let blended = run.add::<Custom>(custom(flat(Color::WHITE, AlphaMode::Blend)));
        let custom_cube = run.cube([3.0, 0.0, -4.0]);
        run.swap_material(custom_cube, &blended);
        let light = run.point_light([2.0, 2.0, -5.5], 5.0);
        run.label_group("others", [custom_cube, light]);
    });
    wait_for_pipelines(&mut test);
    test.settle();
    assert!(!test.ours.keeps(CUBE) && !test.ours.keeps("others"));

    test.change(|run| run.transform(WALL).translation.x = 30.0);
    for _ in 0..4 {
        assert!(shows_red(&test.frame()));
    }
}

/// Bevy skips a mesh whose pipeline is not ready, so what is behind it shows.
#[test]
fn a_wall_hides_nothing_while_its_pipeline_is_compiling() {
    let Some(mut test) = compiling_in_the_background(|_| {}) else { return };
    test.change(add_wall_and_cube);
    wait_for_pipelines(&mut test);
    let closed = test.settle();
    assert!(!test.ours.keeps(CUBE));

    // A depth bias needs a new pipeline.
    test.change(|run| _ = run.game.paint(run.entity(WALL), StandardMaterial { depth_bias: 2.0, ..default() }));
    assert!(shows_red(&test.frame()));

    // How long it takes differs between the runs, so ours is checked alone: it shows the cube or the wall.
    loop {
        let image = test.ours.render_frame();
        assert!(shows_red(&image) || image == closed);
        if !test.ours.keeps(CUBE) {
            assert!(image == closed);
            break;
        }
    }
}

/// Each change leaves the wall with a mesh and an opaque `StandardMaterial`, so it looks like an occluder.
#[test]
fn a_wall_that_bevy_does_not_draw_opaque_hides_nothing() {
    let Some(mut test) = ParityTest::new(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default())) else {
        return;
    };
    test.change(add_wall_and_cube);
    let changes: [fn(&mut Run, Entity); 4] = [
        // A second material is drawn in place of the first.
        |run, wall| {
            let glass = run.add::<Custom>(custom(flat(Color::WHITE.with_alpha(0.05), AlphaMode::Blend)));
            run.insert(wall, MeshMaterial3d(glass));
        },
        // The mesh never reaches the GPU.
        |run, wall| {
            let mut mesh = Mesh::from(Cuboid::default());
            mesh.asset_usage = RenderAssetUsages::MAIN_WORLD;
            let mesh = run.add(mesh);
            run.insert(wall, Mesh3d(mesh));
        },
        // The camera has no deferred pass.
        |run, wall| _ = run.paint(wall, deferred()),
        // The bounds are outside the frustum.
        |run, wall| run.insert(wall, (NoAutoAabb, Aabb::from_min_max(Vec3::splat(90.0), Vec3::splat(91.0)))),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        assert_cube_is_culled(&mut test);
        test.change(|run| change(run, run.entity(WALL)));
        assert!(shows_red(&test.settle()), "change {index}");
        test.change(respawn_wall);
    }

    // A deferred wall occludes for a camera that draws it.
    test.change(|run| {
        run.game.paint(run.entity(WALL), deferred());
        run.insert_on_camera((Msaa::Off, DepthPrepass, DeferredPrepass));
    });
    assert_cube_is_culled(&mut test);
}

/// An upload budget can keep a mesh off the GPU long after its level's tree is built.
#[test]
fn a_wall_hides_nothing_while_its_mesh_is_held_back() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_wall_and_cube(run);
        run.transform(WALL).translation.x = 30.0;
    });
    test.settle();

    test.change(|run| {
        run.insert_resource(RenderAssetBytesPerFrame::new(0));
        let wall = run.shape(Cuboid::new(20.0, 20.0, 0.2), default());
        run.join_level(wall);
    });
    assert!(shows_red(&test.settle()));

    test.change(|run| _ = run.insert_resource(RenderAssetBytesPerFrame::default()));
    test.settle();
    // Bevy does not try the wall again until it has been out of view.
    for target_z in [20.0, 0.0] {
        test.change(|run| run.look([0.0, 0.0, 8.0], [0.0, 0.0, target_z]));
        test.frame();
    }
    assert_cube_is_culled(&mut test);
}

/// A change that brings the cube into view.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reveal {
    DespawnWall,
    MoveWall,
    MoveCube,
    MoveCamera,
}

impl Reveal {
    /// Queues the change for `Last`. Transforms have been propagated by then, so it writes `GlobalTransform`.
    fn queue(self, run: &mut Run) {
        let (entity, position) = match self {
            Self::DespawnWall => {
                let wall = run.entity(WALL);
                return run.change_late(move |world| _ = world.despawn(wall));
            }
            Self::MoveWall => (run.entity(WALL), vec3(9.0, 0.0, 0.0)),
            Self::MoveCube => (run.entity(CUBE), vec3(0.0, 0.0, 3.0)),
            Self::MoveCamera => (run.camera, vec3(0.0, 0.0, -0.5)),
        };
        run.change_late(move |world| _ = world.entity_mut(entity).insert(GlobalTransform::from_translation(position)));
    }
}

/// The renderer extracts after `Last`, so it draws changes that the visibility check did not see.
#[test]
fn a_change_in_last_shows_in_that_frame() {
    let add_system = |app: &mut App| _ = app.init_resource::<LateChanges>().add_systems(Last, apply_late_changes);
    let Some(mut test) = ParityTest::new(add_system) else { return };
    test.change(|run| {
        run.cluster_on_cpu();
        add_wall_and_cube(run);
        run.wall([0.0, 0.0, -9.0], [40.0, 40.0, 0.2]);
        let light = run.point_light([2.0, 2.0, -5.5], 5.0);
        run.label("light", light);
    });
    for reveal in [Reveal::DespawnWall, Reveal::MoveWall, Reveal::MoveCube, Reveal::MoveCamera] {
        test.settle();
        assert!(!test.ours.keeps("light"), "{reveal:?}");
        // By the last case the cube has been moved late once, and the plugin may keep it for that.
        assert!(reveal == Reveal::MoveCamera || !test.ours.keeps(CUBE), "{reveal:?}");
        test.change(|run| reveal.queue(run));

        // Stock Bevy draws a despawned wall once more or loses its batch, by its order of drawing. It lights a moved
        // camera with the clusters of its old place, which cut the light's rim off. Its next frame is right, so our
        // first frame is compared with that.
        let is_stock_late = matches!(reveal, Reveal::DespawnWall | Reveal::MoveCamera);
        let first = if is_stock_late {
            test.stock.render_frame();
            test.ours.render_frame()
        } else {
            test.frame()
        };
        let second = test.frame();
        assert!(!is_stock_late || first == second, "{reveal:?}");
        assert!(shows_red(&first), "{reveal:?}");

        test.change(|run| {
            respawn_wall(run);
            run.transform(CUBE).set_changed();
        });
    }
}

/// Motion vectors need the transform and the pose of the previous frame, in which the mesh was culled.
#[test]
fn a_mesh_that_comes_out_under_motion_blur_has_its_motion() {
    let Some(mut test) = compiling_in_the_background(|_| {}) else { return };
    test.change(|run| {
        add_wall_and_cube(run);
        run.insert_on_camera((Msaa::Off, MotionBlur { shutter_angle: 1.0, samples: 4 }));
        run.game.insert(run.entity(WALL), Occluder);
        let skinned = run.skinned_cube([0.0, 2.0, -3.0]);
        run.paint(skinned.mesh, flat(Color::WHITE, AlphaMode::Opaque));
        run.label("skinned", skinned.mesh);
        run.label("joint", skinned.joint);
    });
    wait_for_pipelines(&mut test);
    test.settle();

    for frame in 0..6 {
        let was_open = frame > 2;
        assert_eq!(test.ours.keeps(CUBE), was_open);
        assert_eq!(test.ours.keeps("skinned"), was_open);
        test.change(|run| {
            run.transform(CUBE).translation.x += 0.4;
            run.transform("joint").translation.x += 0.4;
            run.transform(WALL).translation.x = if frame < 2 { 0.0 } else { 30.0 };
        });
        test.frame();
    }
}

/// An upscaler draws the main pass at a lower resolution, whose samples are not where the viewport's are.
#[test]
fn an_upscalers_samples_find_what_the_viewports_do_not() {
    fn halve_resolution(mut commands: Commands, cameras: Query<Entity, With<ExtractedCamera>>) {
        for camera in &cameras {
            commands.entity(camera).insert(MainPassResolutionOverride(SMALL_IMAGE / 2));
        }
    }
    let add_upscaler = |app: &mut App| {
        app.sub_app_mut(RenderApp).add_systems(Render, halve_resolution.in_set(RenderSystems::PrepareViews));
    };
    let Some(mut test) = ParityTest::new(add_upscaler) else { return };

    // The walls leave a slit a third of a pixel wide, which the camera strafes past.
    test.change(|run| {
        add_wall_and_cube(run);
        run.insert_on_camera(Msaa::Off);
        run.game.insert(run.entity(WALL), Transform::from_xyz(-10.01, 0.0, 0.0).with_scale(vec3(20.0, 20.0, 0.01)));
        run.wall([10.01, 0.0, 0.0], [20.0, 20.0, 0.01]);
    });
    test.settle();

    let mut frames_shown = 0;
    let mut frames_culled = 0;
    for step in 0..30u8 {
        let x = f32::from(step) * 0.009;
        test.change(|run| run.look([x, 0.0, 8.0], [x, 0.0, 0.0]));
        let has_red_pixel = test.frame().pixels().any(|pixel| pixel[0] / 2 > pixel[1]);
        frames_shown += usize::from(has_red_pixel);
        frames_culled += usize::from(!test.ours.keeps(CUBE));
    }
    assert!(frames_shown > 0 && frames_culled > 10, "shown {frames_shown} times, culled {frames_culled}");
}
