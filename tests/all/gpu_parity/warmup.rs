//! Pipeline warm-up, and assets that come late or never.

use std::time::Duration;

use bevy::{
    camera::visibility::VisibilityRange,
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass, MotionVectorPrepass, NormalPrepass},
    light::NotShadowCaster,
    material::descriptor::PipelineDescriptor,
    pbr::{
        DefaultOpaqueRendererMethod, Lightmap,
        wireframe::{Wireframe, WireframePlugin},
    },
    prelude::*,
    render::{
        RenderApp,
        render_asset::RenderAssetBytesPerFrame,
        render_resource::{CachedPipeline, PipelineCache},
    },
    time::TimeUpdateStrategy,
};
use bevy_sightline::prelude::*;

use crate::support::{
    CUBE, Custom, ParityTest, RED, Renderer, Run, Shadowless, WALL, add_hud, add_monitor, add_wall_and_cube,
    assert_one_line_with, atlas, custom, deferred, fixed_handle, flat, shows_red, with_lightmap_uvs,
    with_unoptimised_shaders,
};

/// Spawns a red cube behind a wall that is a moving occluder, and casts no shadow.
fn add_door_and_cube(run: &mut Run) {
    add_wall_and_cube(run);
    run.game.insert(run.entity(WALL), (Occluder, NotShadowCaster));
}

fn open_door(run: &mut Run) {
    run.transform(WALL).translation.x = 100.0;
}

/// Takes our run's warnings, and leaves out Bevy's own.
fn plugin_warnings(test: &ParityTest) -> Vec<String> {
    test.ours.warnings().into_iter().filter(|line| line.contains("bevy_sightline")).collect()
}

/// Each render pipeline's label and shader definitions, in sorted order.
fn render_pipelines(run: &Run) -> Vec<String> {
    let describe = |pipeline: &CachedPipeline| match &pipeline.descriptor {
        PipelineDescriptor::RenderPipelineDescriptor(descriptor) => {
            Some(format!("{:?} {:?}", descriptor.label, descriptor.vertex.shader_defs))
        }
        PipelineDescriptor::ComputePipelineDescriptor(_) => None,
    };
    let cache = run.sub_app(RenderApp).world().resource::<PipelineCache>();
    let mut pipelines: Vec<_> = cache.pipelines().filter_map(describe).collect();
    pipelines.sort();
    pipelines
}

/// Checks that both runs have the same render pipelines, and as many of each.
#[track_caller]
fn assert_same_pipelines(test: &ParityTest) {
    let ours = render_pipelines(&test.ours);
    let stock = render_pipelines(&test.stock);
    let copies = |list: &[String], pipeline: &String| list.iter().filter(|&other| other == pipeline).count();
    let is_unmatched = |pipeline: &&String| copies(&ours, pipeline) != copies(&stock, pipeline);
    let unmatched: Vec<_> = ours.iter().chain(&stock).filter(is_unmatched).collect();
    assert!(unmatched.is_empty(), "{} pipelines against stock Bevy's {}: {unmatched:#?}", ours.len(), stock.len());
}

/// Spawns meshes behind the door that each need pipelines of their own.
fn add_a_mesh_of_each_kind(run: &mut Run) {
    let alpha_modes = [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::Multiply, AlphaMode::AlphaToCoverage];
    for (alpha_mode, z) in alpha_modes.into_iter().zip([-3.0, -4.0, -5.0, -6.0]) {
        let cube = run.cube([2.0, 0.0, z]);
        run.paint(cube, flat(Color::WHITE, alpha_mode));
    }
    run.shape_with(Cuboid::default(), custom(default()), [-2.0, 0.0, -3.0]);

    let fading = run.cube([-2.0, 2.0, -3.0]);
    run.insert(fading, VisibilityRange { start_margin: 0.0..0.0, end_margin: 50.0..60.0, use_aabb: false });

    let lightmapped = run.shape(with_lightmap_uvs(Cuboid::default().into()), Transform::from_xyz(2.0, 2.0, -3.0));
    let image = run.add(atlas(true, |_| false));
    run.insert(lightmapped, Lightmap { image, bicubic_sampling: true, ..default() });

    run.skinned_cube([0.0, 2.0, -3.0]);
}

/// A pipeline key that differed from Bevy's would make one more pipeline, whenever it was asked for.
#[test]
fn warm_up_asks_for_the_pipelines_that_bevy_uses() {
    with_unoptimised_shaders(compare_pipelines);
}

fn compare_pipelines() {
    let add_material = |app: &mut App| _ = app.add_plugins(MaterialPlugin::<Custom>::default());
    let Some(mut test) = ParityTest::new(add_material) else { return };
    test.change(|run| {
        add_door_and_cube(run);
        run.directional_light([0.3, 1.0, 0.2]);
        run.point_light([0.0, 0.0, 3.0], 30.0);
        add_a_mesh_of_each_kind(run);
    });

    // Each of these adds passes to the view, which need more pipelines.
    let view_changes: [fn(&mut Run); 3] = [
        |_| {},
        |run| run.insert_on_camera((Msaa::Off, DepthPrepass, NormalPrepass, MotionVectorPrepass)),
        |run| {
            run.insert_on_camera(DeferredPrepass);
            run.shape_with(Cuboid::default(), deferred(), [0.0, -2.0, -3.0]);
        },
    ];
    for (index, change) in view_changes.into_iter().enumerate() {
        test.change(change);
        test.settle();
        assert!(!test.ours.keeps(CUBE), "view {index}");
        assert_same_pipelines(&test);
    }

    test.change(open_door);
    test.settle();
    assert_same_pipelines(&test);
}

/// Warm-up must try a mesh again once its texture is there, and a 2D camera must not keep it from the shadow views.
#[test]
fn a_door_opens_on_a_mesh_whose_texture_came_late_and_on_its_shadow_beside_a_hud() {
    let Some(mut test) = ParityTest::under(Renderer::AS_SHIPPED, |_| {}) else { return };
    let texture = fixed_handle::<Image>();
    test.change(|run| {
        add_door_and_cube(run);
        let floor = run.block([0.0, -2.0, -6.0], [10.0, 0.1, 10.0]);
        run.insert(floor, NotShadowCaster);
        run.directional_light([0.01, 1.0, 0.0]);
        add_hud(run);
        let material =
            StandardMaterial { base_color_texture: Some(texture.clone()), ..flat(RED, AlphaMode::Mask(0.5)) };
        run.game.paint(run.entity(CUBE), material);
    });
    test.settle();

    test.change(|run| run.replace(&texture, atlas(false, |_| false)));
    test.frame();
    assert!(!test.ours.keeps(CUBE));

    // The very next frame is the first in which stock Bevy has the pipelines.
    test.change(open_door);
    assert!(shows_red(&test.frame()));
    assert!(!test.stock.was_compiling, "the frame was compared");
}

/// The plugin cannot ask for another plugin's pipelines, so it has one hidden mesh of each kind drawn once.
#[test]
fn a_door_opens_on_what_another_plugin_draws() {
    let add_wireframes = |app: &mut App| _ = app.add_plugins(WireframePlugin::default());
    let Some(mut test) = ParityTest::under(Renderer::AS_SHIPPED, add_wireframes) else { return };
    test.change(add_door_and_cube);
    test.settle();

    test.change(|run| {
        let cube = run.cube([2.0, 0.0, -3.0]);
        run.insert(cube, Wireframe);
        run.label("wireframe", cube);
    });
    test.settle();
    assert!(!test.ours.keeps("wireframe"));

    test.change(open_door);
    test.frame();
    assert!(!test.stock.was_compiling && !test.ours.was_compiling);
}

/// Draws frames for this much of the game's time. They are as long as the warning's least count of frames allows.
fn let_time_pass(run: &mut Run, time: Duration) {
    const LONG_FRAME: Duration = Duration::from_millis(36);
    run.insert_resource(TimeUpdateStrategy::ManualDuration(LONG_FRAME));
    for _ in 0..time.div_duration_f32(LONG_FRAME).ceil() as u32 {
        run.render_frame();
    }
}

/// A level that waited for all of its textures would never occlude.
#[test]
fn a_missing_texture_stops_only_its_own_wall_and_gets_one_warning() {
    for renderer in Renderer::BOTH {
        let Some(mut test) = ParityTest::under(renderer, |_| {}) else { continue };
        test.change(|run| {
            let poster = run.wall([3.0, 0.0, 1.0], [2.0, 2.0, 0.2]);
            let texture = run.world().resource::<AssetServer>().load("no such file.png");
            run.paint(poster, StandardMaterial { base_color_texture: Some(texture), ..default() });
            run.insert(poster, Name::new("poster"));
            add_wall_and_cube(run);
        });
        test.settle();
        assert!(!test.ours.keeps(CUBE));
        assert!(plugin_warnings(&test).is_empty());

        // The warning comes only after a while. It must come only once, however long the cause lasts.
        let_time_pass(&mut test.ours, Duration::from_millis(2250));
        assert_one_line_with(&plugin_warnings(&test), &["poster", "no such file.png"]);
    }
}

/// The camera has no deferred pass, so it does not draw the wall while the default method is deferred.
#[test]
fn a_wall_occludes_after_the_game_has_left_deferred_rendering() {
    let default_to_deferred = |app: &mut App| _ = app.insert_resource(DefaultOpaqueRendererMethod::deferred());
    let Some(mut test) = ParityTest::new(default_to_deferred) else { return };
    test.change(add_wall_and_cube);
    test.settle();
    assert!(test.ours.keeps(CUBE));
    for _ in 0..70 {
        test.frame();
    }
    assert_one_line_with(&plugin_warnings(&test), &["DeferredPrepass"]);

    test.change(|run| _ = run.insert_resource(DefaultOpaqueRendererMethod::forward()));
    test.settle();
    assert!(test.ours.keeps(CUBE), "a material stays deferred until it is edited");

    test.change(|run| run.game.replace(&run.opaque.clone(), StandardMaterial::default()));
    test.settle();
    assert!(!test.ours.keeps(CUBE));
}

/// Bevy does not try a mesh again that was listed before it was uploaded, so warm-up must list none early.
#[test]
fn rationed_meshes_behind_the_camera_are_there_when_it_turns() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.settle();
    test.change(|run| {
        run.insert_resource(RenderAssetBytesPerFrame::new(1));
        for x in -2..=2 {
            let ball = run.shape(Sphere::new(0.9), Transform::from_xyz(x as f32 * 2.0, 0.0, 18.0));
            run.paint(ball, flat(RED, AlphaMode::Opaque));
        }
    });
    test.settle();

    test.change(|run| run.look([0.0, 0.0, 8.0], [0.0, 0.0, 20.0]));
    assert!(shows_red(&test.frame()));
}

/// What warm-up knows of a view must outlast the frames in which its camera is off.
#[test]
fn a_camera_that_is_active_in_every_other_frame_is_culled() {
    let Some(mut test) = ParityTest::under(Renderer::AS_SHIPPED, |_| {}) else { return };
    test.change(|run| {
        add_wall_and_cube(run);
        let monitor = add_monitor(run, Transform::from_xyz(0.0, 0.0, 5.0));
        run.edit::<Camera>(monitor).is_active = false;
        run.label("monitor", monitor);
    });
    test.settle();

    for is_active in [true, false, true, false, true] {
        test.change(|run| run.game.edit::<Camera>(run.entity("monitor")).is_active = is_active);
        test.frame();
    }
    assert!(!test.ours.sees(test.ours.entity("monitor"), test.ours.entity(CUBE)));
}

/// Such a mesh never gets a shadow pipeline, so warm-up could go on listing it as a caster.
#[test]
fn meshes_whose_own_materials_cast_no_shadow_stay_out_of_the_cascades() {
    let add_material = |app: &mut App| _ = app.add_plugins(MaterialPlugin::<Shadowless>::default());
    let Some(mut test) = ParityTest::new(add_material) else { return };
    test.change(|run| {
        add_wall_and_cube(run);
        let light = run.directional_light([0.0, 1.0, 0.1]);
        run.label("light", light);
        let far_cubes: Vec<_> =
            (0..20).map(|x| run.shape_with(Cuboid::default(), Shadowless {}, [x as f32, 0.0, 500.0])).collect();
        run.label_group("shadowless", far_cubes);
    });
    test.settle();

    let casters = test.ours.caster_lists(test.ours.entity("light"), test.ours.camera).concat();
    assert!(!casters.is_empty());
    assert!(test.ours.group("shadowless").iter().all(|cube| !casters.contains(cube)));
}
