//! Pipeline warm-up, and assets that come late or never, compared with stock Bevy.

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
};
use bevy_sightline::prelude::*;

use crate::support::{
    CUBE, Custom, ParityTest, Plain, RED, Renderer, Run, Shadowless, WALL, add_hud, add_monitor, atlas, flat,
    shows_red, walled_off,
};

fn behind_a_door(run: &mut Run) {
    walled_off(run);
    run.game.insert(run.things[WALL], (Occluder, NotShadowCaster));
}

fn open_door(run: &mut Run) {
    run.game.edit::<Transform>(run.things[WALL]).translation.x = 100.0;
}

fn our_warnings(test: &ParityTest) -> Vec<String> {
    test.ours.warnings().into_iter().filter(|line| line.contains("bevy_sightline")).collect()
}

/// Each render pipeline's label and shader definitions, in sorted order.
fn pipelines(run: &Run) -> Vec<String> {
    let cache = run.sub_app(RenderApp).world().resource::<PipelineCache>();
    let describe = |pipeline: &CachedPipeline| match &pipeline.descriptor {
        PipelineDescriptor::RenderPipelineDescriptor(it) => Some(format!("{:?} {:?}", it.label, it.vertex.shader_defs)),
        PipelineDescriptor::ComputePipelineDescriptor(_) => None,
    };
    let mut pipelines: Vec<_> = cache.pipelines().filter_map(describe).collect();
    pipelines.sort();
    pipelines
}

#[track_caller]
fn assert_same_pipelines(test: &ParityTest) {
    let (ours, stock) = (pipelines(&test.ours), pipelines(&test.stock));
    let copies = |list: &[String], pipeline: &String| list.iter().filter(|&other| other == pipeline).count();
    let odd: Vec<_> = ours.iter().chain(&stock).filter(|it| copies(&ours, it) != copies(&stock, it)).collect();
    assert!(odd.is_empty(), "{} pipelines against stock Bevy's {}: {odd:#?}", ours.len(), stock.len());
}

/// A key that differed from Bevy's would make one more pipeline, whenever it was asked for.
#[test]
fn warm_up_asks_for_the_pipelines_that_bevy_uses() {
    let Some(mut test) = ParityTest::new(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default())) else {
        return;
    };
    test.change(|run| {
        behind_a_door(run);
        run.directional_light([0.3, 1.0, 0.2]);
        run.point_light([0.0, 0.0, 3.0], 30.0);
        let modes = [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::Multiply, AlphaMode::AlphaToCoverage];
        for (mode, z) in modes.into_iter().zip([-3.0, -4.0, -5.0, -6.0]) {
            let cube = run.cube([2.0, 0.0, z]);
            run.paint(cube, flat(Color::WHITE, mode));
        }
        let custom = Custom { base: default(), extension: Plain {} };
        run.put(Cuboid::default(), custom, [-2.0, 0.0, -3.0]);
        let fading = run.cube([-2.0, 2.0, -3.0]);
        run.insert(fading, VisibilityRange { start_margin: 0.0..0.0, end_margin: 50.0..60.0, use_aabb: false });
        let mut mesh = Mesh::from(Cuboid::default());
        mesh.insert_attribute(Mesh::ATTRIBUTE_UV_1, mesh.attribute(Mesh::ATTRIBUTE_UV_0).unwrap().clone());
        let baked = run.shape(mesh, Transform::from_xyz(2.0, 2.0, -3.0));
        let image = run.add(atlas(true, |_| false));
        run.insert(baked, Lightmap { image, bicubic_sampling: true, ..default() });
        run.skinned_cube([0.0, 2.0, -3.0]);
    });
    let views: [fn(&mut Run); 3] = [
        |_| {},
        |run| run.game.insert(run.camera, (Msaa::Off, DepthPrepass, NormalPrepass, MotionVectorPrepass)),
        |run| {
            run.game.insert(run.camera, DeferredPrepass);
            let base =
                StandardMaterial { opaque_render_method: bevy::material::OpaqueRendererMethod::Deferred, ..default() };
            run.put(Cuboid::default(), base, [0.0, -2.0, -3.0]);
        },
    ];
    for (index, view) in views.into_iter().enumerate() {
        test.change(view);
        test.settle();
        assert!(!test.ours.keeps(CUBE), "view {index}");
        assert_same_pipelines(&test);
    }
    test.change(open_door);
    test.settle();
    assert_same_pipelines(&test);
}

#[test]
fn a_door_opens_on_a_mesh_whose_texture_came_late_and_on_its_shadow_beside_a_hud() {
    let Some(mut test) = ParityTest::under(Renderer::AS_SHIPPED, |_| {}) else { return };
    let texture = Handle::<Image>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    test.change(|run| {
        behind_a_door(run);
        let floor = run.block([0.0, -2.0, -6.0], [10.0, 0.1, 10.0]);
        run.insert(floor, NotShadowCaster);
        run.directional_light([0.01, 1.0, 0.0]);
        add_hud(run);
        let material =
            StandardMaterial { base_color_texture: Some(texture.clone()), ..flat(RED, AlphaMode::Mask(0.5)) };
        run.game.paint(run.things[CUBE], material);
    });
    test.settle();
    test.change(|run| run.replace(&texture, atlas(false, |_| false)));
    test.frame();
    assert!(!test.ours.keeps(CUBE));

    // The very next frame is the first in which stock Bevy has the pipelines.
    test.change(open_door);
    assert!(shows_red(&test.frame()) && !test.stock.was_compiling);
}

#[test]
fn a_door_opens_on_what_another_plugin_draws() {
    let Some(mut test) = ParityTest::under(Renderer::AS_SHIPPED, |app| _ = app.add_plugins(WireframePlugin::default()))
    else {
        return;
    };
    test.change(behind_a_door);
    test.settle();
    test.change(|run| {
        let cube = run.cube([2.0, 0.0, -3.0]);
        run.insert(cube, Wireframe);
        run.things.push(cube);
    });
    test.settle();
    assert!(!test.ours.keeps(2));
    test.change(open_door);
    test.frame();
    assert!(!test.stock.was_compiling && !test.ours.was_compiling);
}

#[test]
fn a_missing_texture_stops_only_its_own_wall_and_gets_one_warning() {
    for renderer in Renderer::BOTH {
        let Some(mut test) = ParityTest::under(renderer, |_| {}) else { continue };
        test.change(|run| {
            let poster = run.wall([3.0, 0.0, 1.0], [2.0, 2.0, 0.2]);
            let texture = run.world().resource::<AssetServer>().load("no such file.png");
            run.paint(poster, StandardMaterial { base_color_texture: Some(texture), ..default() });
            run.insert(poster, Name::new("poster"));
            walled_off(run);
        });
        test.settle();
        assert!(!test.ours.keeps(CUBE) && our_warnings(&test).is_empty());
        // Each frame is 16 ms of the game's time.
        (0..140).for_each(|_| _ = test.ours.render_frame());
        let tells = |warning: &str| warning.contains("poster") && warning.contains("no such file.png");
        let warnings = our_warnings(&test);
        assert!(matches!(&warnings[..], [only] if tells(only)), "{renderer:?}: {warnings:?}");
    }
}

#[test]
fn a_wall_occludes_after_the_game_has_left_deferred_rendering() {
    let Some(mut test) = ParityTest::new(|app| _ = app.insert_resource(DefaultOpaqueRendererMethod::deferred())) else {
        return;
    };
    test.change(walled_off);
    test.settle();
    assert!(test.ours.keeps(CUBE));
    (0..70).for_each(|_| _ = test.frame());
    assert!(matches!(&our_warnings(&test)[..], [only] if only.contains("DeferredPrepass")));

    test.change(|run| _ = run.insert_resource(DefaultOpaqueRendererMethod::forward()));
    test.settle();
    assert!(test.ours.keeps(CUBE), "a material stays deferred until it is edited");
    test.change(|run| run.game.replace(&run.opaque.clone(), StandardMaterial::default()));
    test.settle();
    assert!(!test.ours.keeps(CUBE));
}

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

#[test]
fn a_camera_that_is_active_in_every_other_frame_is_culled() {
    let Some(mut test) = ParityTest::under(Renderer::AS_SHIPPED, |_| {}) else { return };
    test.change(|run| {
        walled_off(run);
        let monitor = add_monitor(run, Transform::from_xyz(0.0, 0.0, 5.0));
        run.things.push(monitor);
    });
    let blink = |test: &mut ParityTest, is_active| {
        test.change(|run| run.game.edit::<Camera>(run.things[2]).is_active = is_active);
        test.frame();
    };
    test.change(|run| run.game.edit::<Camera>(run.things[2]).is_active = false);
    test.settle();
    for is_active in [true, false, true, false, true] {
        blink(&mut test, is_active);
    }
    assert!(!test.ours.sees(test.ours.things[2], test.ours.things[CUBE]));
}

#[test]
fn meshes_whose_own_materials_cast_no_shadow_stay_out_of_the_cascades() {
    let Some(mut test) = ParityTest::new(|app| _ = app.add_plugins(MaterialPlugin::<Shadowless>::default())) else {
        return;
    };
    test.change(|run| {
        walled_off(run);
        let directional_light = run.directional_light([0.0, 1.0, 0.1]);
        run.things.push(directional_light);
        for x in 0..20 {
            let bar = run.put(Cuboid::default(), Shadowless {}, [x as f32, 0.0, 500.0]);
            run.things.push(bar);
        }
    });
    test.settle();
    let casters = test.ours.caster_lists(test.ours.things[2], test.ours.camera).concat();
    assert!(!casters.is_empty() && test.ours.things[3..].iter().all(|bar| !casters.contains(bar)));
}
