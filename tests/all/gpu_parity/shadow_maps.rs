//! Shadow maps that are kept from frame to frame. A map that is kept through a change shows the old shadow.

use bevy::{
    camera::visibility::{DynamicSkinnedMeshBounds, NoCpuCulling, RenderLayers, VisibilityRange},
    core_pipeline::{prepass::DepthPrepass, schedule::Core3d},
    light::{NotShadowCaster, PointLightShadowMap},
    pbr::{ShadowView, ViewShadowBindings},
    prelude::*,
    render::{
        RenderApp, RenderPlugin,
        occlusion_culling::OcclusionCulling,
        render_resource::TextureId,
        renderer::ViewQuery,
        settings::{WgpuLimits, WgpuSettings},
    },
};
use bevy_sightline::{RendererChoice, ShadowMapCaching, ShadowMapStats, SightlinePlugin, SolidMaterialPlugin};
use image::RgbaImage;

use crate::{common::headless, support::*};

const CASTER: &str = "caster";
const POINT_LIGHT: &str = "point light";
const SPOT_LIGHT: &str = "spot light";
const DIRECTIONAL_LIGHT: &str = "directional light";

/// A floor, and one light of each kind over a caster. The caster is above the view, so only its shadows show.
fn add_lit_floor(run: &mut Run) {
    run.cluster_on_cpu();
    run.insert_on_camera(Msaa::Off);
    run.look([0.0, 3.0, 0.1], Vec3::ZERO);
    run.wall([0.0, -0.1, 0.0], [20.0, 0.2, 20.0]);
    let caster = run.shape(Cuboid::new(0.6, 0.1, 0.6), Transform::from_xyz(0.0, 4.0, 0.0));
    let point = run.point_light([1.0, 8.0, 0.0], 20.0);
    let spot = run.spot_light([-1.0, 8.0, 0.0], Vec3::ZERO, 20.0);
    let directional = run.directional_light([0.0, 1.0, 0.15]);
    run.edit::<DirectionalLight>(directional).illuminance = 500.0;
    for (label, entity) in
        [(CASTER, caster), (POINT_LIGHT, point), (SPOT_LIGHT, spot), (DIRECTIONAL_LIGHT, directional)]
    {
        run.label(label, entity);
    }
}

fn lit_floor_test(renderer: Renderer, configure: impl Fn(&mut App)) -> Option<ParityTest> {
    let mut test = ParityTest::under(renderer, |app| {
        app.init_resource::<LateChanges>().add_systems(Last, apply_late_changes);
        configure(app);
    })?;
    test.change(add_lit_floor);
    test.settle();
    Some(test)
}

fn stats(test: &ParityTest) -> ShadowMapStats {
    *test.ours.world().resource::<ShadowMapStats>()
}

/// Compares frames until every map is kept, and returns the last.
#[track_caller]
fn wait_until_all_are_kept(test: &mut ParityTest) -> RgbaImage {
    // The counts are those of the frame before, and with pipelined rendering they are older still.
    test.frame();
    test.frame();
    for _ in 0..20 {
        let image = test.frame();
        if stats(test).drawn == 0 && stats(test).kept > 0 {
            return image;
        }
    }
    panic!("{}: maps are still being drawn: {:?}", test.context, stats(test));
}

type NamedChange = (&'static str, fn(&mut Run));

/// Makes each change while all maps are kept. It must change the image, or the test could not fail.
fn check_changes(test: &mut ParityTest, changes: &[NamedChange]) {
    let mut before = wait_until_all_are_kept(test);
    for &(name, change) in changes {
        test.context = name.to_owned();
        test.change(change);
        let after = wait_until_all_are_kept(test);
        assert!(before != after, "{name} does not show");
        before = after;
    }
}

fn insert_on_caster(run: &mut Run, bundle: impl Bundle) {
    run.game.insert(run.entity(CASTER), bundle);
}

fn remove_from_caster<B: Bundle>(run: &mut Run) {
    run.game.remove::<B>(run.entity(CASTER));
}

#[test]
fn a_change_to_a_casters_components_shows_at_once() {
    let Some(mut test) = lit_floor_test(Renderer::GPU, |_| {}) else { return };
    check_changes(
        &mut test,
        &[
            ("a move", |run| run.transform(CASTER).translation.x += 0.2),
            ("hiding", |run| insert_on_caster(run, Visibility::Hidden)),
            ("showing", |run| insert_on_caster(run, Visibility::Inherited)),
            ("NotShadowCaster", |run| insert_on_caster(run, NotShadowCaster)),
            ("casting again", remove_from_caster::<NotShadowCaster>),
            ("another layer", |run| insert_on_caster(run, RenderLayers::layer(1))),
            ("the first layer", |run| insert_on_caster(run, RenderLayers::layer(0))),
            ("a move in Last", |run| {
                let caster = run.entity(CASTER);
                let moved = Transform::from_xyz(-0.2, 4.0, 0.0);
                run.change_late(move |world| {
                    _ = world.entity_mut(caster).insert((moved, GlobalTransform::from(moved)))
                });
            }),
            ("a move out of every map", |run| run.transform(CASTER).translation.x = 500.0),
            ("a move back", |run| run.transform(CASTER).translation.x = 0.0),
            ("despawning", |run| run.game.despawn(run.entity(CASTER))),
            ("a new caster without CPU culling", |run| {
                let caster = run.block([0.0, 4.0, 0.0], [0.5, 0.1, 0.5]);
                run.insert(caster, NoCpuCulling);
                run.label(CASTER, caster);
            }),
            ("its move", |run| run.transform(CASTER).translation.x += 0.2),
        ],
    );
}

#[test]
fn an_edit_of_a_casters_assets_shows_at_once() {
    fn edit_material(run: &mut Run, edit: fn(&mut StandardMaterial)) {
        let handle = run.get::<MeshMaterial3d<StandardMaterial>>(run.entity(CASTER)).0.clone();
        edit(&mut run.world_mut().resource_mut::<Assets<StandardMaterial>>().get_mut(&handle).unwrap());
    }

    let Some(mut test) = lit_floor_test(Renderer::GPU, |_| {}) else { return };
    check_changes(
        &mut test,
        &[
            // The box stays the same, so only the asset tells.
            ("an edited mesh", |run| {
                let mesh = run.get::<Mesh3d>(run.entity(CASTER)).0.clone();
                let bars = [-0.25, 0.25].map(|x| (vec3(x, 0.0, 0.0), vec3(0.1, 0.1, 0.6)));
                run.replace(&mesh, merged_boxes(bars));
            }),
            ("another mesh", |run| {
                let mesh = run.add::<Mesh>(Cuboid::new(0.6, 0.1, 0.6));
                insert_on_caster(run, Mesh3d(mesh));
            }),
            ("a mask", |run| {
                run.replace(&fixed_handle::<Image>(), atlas(false, |texel| texel.x < 8));
                let base_color_texture = Some(fixed_handle());
                let material = StandardMaterial { base_color_texture, alpha_mode: AlphaMode::Mask(0.5), ..default() };
                run.game.paint(run.entity(CASTER), material);
            }),
            ("an edited texture", |run| run.replace(&fixed_handle::<Image>(), atlas(false, |texel| texel.y < 8))),
            ("an edited alpha", |run| edit_material(run, |material| material.base_color.set_alpha(0.1))),
            ("an opaque material", |run| edit_material(run, |material| material.alpha_mode = AlphaMode::Opaque)),
        ],
    );
}

#[test]
fn a_change_to_a_light_or_the_view_shows_at_once() {
    let Some(mut test) = lit_floor_test(Renderer::AS_SHIPPED, |_| {}) else { return };
    test.change(|run| {
        // Its shadow is out of view at first, so it is culled from the maps.
        run.block([3.0, 4.0, 0.0], [0.4, 0.1, 0.4]);
        let only_on_layer_1 = run.block([0.0, 4.0, -0.3], [0.8, 0.1, 0.2]);
        run.insert(only_on_layer_1, RenderLayers::layer(1));
        run.game.insert(run.entity(POINT_LIGHT), RenderLayers::from_layers(&[0, 1]));
    });
    check_changes(
        &mut test,
        &[
            ("a point light's move", |run| run.transform(POINT_LIGHT).translation.z += 0.5),
            ("a spot light's angle", |run| {
                let mut light = run.game.edit::<SpotLight>(run.entity(SPOT_LIGHT));
                light.outer_angle = 0.2;
                light.inner_angle = 0.1;
            }),
            ("a directional light's turn", |run| run.transform(DIRECTIONAL_LIGHT).rotate_z(0.1)),
            ("a light's layers", |run| run.game.insert(run.entity(POINT_LIGHT), RenderLayers::layer(0))),
            ("the size of the maps", |run| _ = run.insert_resource(PointLightShadowMap { size: 256 })),
            ("a view that needs another caster", |run| run.look([5.0, 3.0, 0.1], [5.0, 0.0, 0.0])),
            ("more lights", |run| {
                run.point_light([2.0, 8.0, 1.0], 20.0);
                run.spot_light([2.0, 8.0, -1.0], [5.0, 0.0, 0.0], 20.0);
            }),
            ("a light that takes another's layers", |run| run.game.despawn(run.entity(POINT_LIGHT))),
            ("a spot light that does so", |run| run.game.despawn(run.entity(DIRECTIONAL_LIGHT))),
        ],
    );
}

#[test]
fn a_level_of_detail_that_the_camera_leaves_loses_its_shadow() {
    let Some(mut test) = lit_floor_test(Renderer::GPU, |_| {}) else { return };
    test.change(|run| insert_on_caster(run, VisibilityRange::abrupt(0.0, 1.5)));
    check_changes(
        &mut test,
        &[
            ("out of range", |run| run.look([0.0, 2.0, 0.1], Vec3::ZERO)),
            ("a longer range", |run| insert_on_caster(run, VisibilityRange::abrupt(0.0, 2.5))),
            ("a shorter range", |run| insert_on_caster(run, VisibilityRange::abrupt(0.0, 1.5))),
        ],
    );
}

/// The mesh's own transform and box stay the same while its joint moves.
#[test]
fn a_skinned_casters_shadow_follows_its_pose() {
    let Some(mut test) = lit_floor_test(Renderer::GPU, |_| {}) else { return };
    test.change(|run| {
        run.game.despawn(run.entity(CASTER));
        let cube = run.skinned_cube([0.0, 4.0, 0.0]);
        run.remove::<DynamicSkinnedMeshBounds>(cube.mesh);
        run.label("joint", cube.joint);
    });
    let before = test.settle();
    test.change(|run| run.transform("joint").rotate_y(0.5));
    assert!(test.frame() != before);
}

/// Nothing tells what a material of an unknown type does to its vertices.
#[test]
fn only_the_maps_with_a_custom_material_are_drawn_until_it_is_declared_solid() {
    let Some(mut test) = lit_floor_test(Renderer::GPU, |app| _ = app.add_plugins(MaterialPlugin::<Custom>::default()))
    else {
        return;
    };
    test.change(|run| {
        let material = run.add::<Custom>(custom(default()));
        run.game.swap_material(run.entity(CASTER), &material);
    });
    test.settle();
    assert!(stats(&test).drawn >= 3 && stats(&test).kept > 0, "{:?}", stats(&test));

    test.change(|run| insert_on_caster(run, bevy_sightline::SolidMaterial));
    wait_until_all_are_kept(&mut test);
}

#[test]
fn cascades_that_are_shared_or_culled_on_the_gpu_are_drawn_and_the_switch_draws_all() {
    let Some(mut test) = lit_floor_test(Renderer::GPU, |_| {}) else { return };
    let cascades = 4;
    test.change(|run| {
        let monitor = add_monitor(run, looking([3.0, 2.0, 3.0], Vec3::ZERO));
        run.insert(monitor, Msaa::Off);
        run.label("monitor", monitor);
    });
    test.settle();
    assert_eq!(stats(&test).drawn, 2 * cascades);

    test.change(|run| {
        run.game.despawn(run.entity("monitor"));
        run.insert_on_camera((DepthPrepass, OcclusionCulling));
        run.game.insert(run.entity(DIRECTIONAL_LIGHT), OcclusionCulling);
    });
    test.settle();
    assert_eq!(stats(&test).drawn, cascades);

    test.ours.insert_resource(ShadowMapCaching::OFF);
    test.frame();
    test.frame();
    assert_eq!(stats(&test).kept, 0);
}

#[test]
fn another_plugins_shadow_pass_runs_in_every_frame() {
    #[derive(Resource, Default)]
    struct Passes(usize);

    let Some(mut test) = lit_floor_test(Renderer::GPU, |app| {
        let count = |_: ViewQuery<&ShadowView>, mut passes: ResMut<Passes>| passes.0 += 1;
        app.sub_app_mut(RenderApp).init_resource::<Passes>().add_systems(Core3d, count);
    }) else {
        return;
    };
    test.ours.sub_app_mut(RenderApp).insert_resource(Passes(0));
    test.frame();
    // The spot light, and at least the cube face that looks at the floor.
    assert!(test.ours.sub_app(RenderApp).world().resource::<Passes>().0 >= 2);
    assert_eq!(stats(&test).kept, 0);
    assert!(test.ours.warnings().iter().any(|warning| warning.contains("Core3d")));
}

#[test]
fn the_cube_array_stays_while_lights_come_and_go() {
    fn cube_array(run: &mut Run) -> TextureId {
        let world = run.sub_app_mut(RenderApp).world_mut();
        world.query::<&ViewShadowBindings>().single(world).unwrap().point_light_depth_texture.id()
    }

    let Some(mut test) = lit_floor_test(Renderer::GPU, |_| {}) else { return };
    test.change(|run| {
        let light = run.point_light([0.0, 8.0, 1.0], 20.0);
        run.label("second light", light);
    });
    test.frame();
    let array = cube_array(&mut test.ours);
    for visibility in [Visibility::Hidden, Visibility::Inherited] {
        test.change(|run| run.game.insert(run.entity("second light"), visibility));
        wait_until_all_are_kept(&mut test);
        assert_eq!(cube_array(&mut test.ours), array);
    }
}

/// The device has maps for two of the three lights, and two are behind a wall.
#[test]
fn the_maps_can_go_to_the_visible_lights_when_there_are_too_few() {
    if !has_gpu() {
        return;
    }
    let draw = |max_texture_array_layers, plugin: SightlinePlugin| {
        let limits = WgpuLimits { max_texture_array_layers, ..default() };
        let render_creation = WgpuSettings { constrained_limits: Some(limits), ..default() }.into();
        let render = RenderPlugin { render_creation, synchronous_pipeline_compilation: true, ..default() };
        let plugins = headless::plugins(RendererChoice::Gpu, SMALL_IMAGE).set(render);
        let mut run = Run::new(false, SMALL_IMAGE, plugins, &|app| {
            app.insert_resource(PointLightShadowMap { size: 512 }).add_plugins(plugin.clone());
        });
        run.cluster_on_cpu();
        run.wall(Vec3::ZERO, [60.0, 60.0, 1.0]);
        run.block([0.0, 0.0, 2.0], Vec3::ONE);
        let lights =
            [[-3.0, 0.0, -3.0], [2.0, 1.0, 5.0], [3.0, 0.0, -3.0]].map(|position| run.point_light(position, 9.0));
        run.settle();
        run.run_frames(8);
        (lights.map(|light| run.sees(run.camera, light)), run.render_frame())
    };

    let (_, with_enough_maps) = draw(256, SightlinePlugin::default());
    assert_eq!(draw(12, SightlinePlugin::default()).0, [true; 3]);
    let (kept, image) = draw(12, SightlinePlugin::default().with_shadow_maps_for_visible_lights());
    assert_eq!(kept, [false, true, false]);
    assert!(image == with_enough_maps);
}

#[test]
fn a_masked_material_of_a_type_that_is_declared_solid_may_lose_its_shadow() {
    let Some(mut test) = lit_floor_test(Renderer::GPU, |app| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
    }) else {
        return;
    };
    let masked = |alpha| {
        let base_color = Color::WHITE.with_alpha(alpha);
        custom(StandardMaterial { base_color, alpha_mode: AlphaMode::Mask(0.5), ..default() })
    };
    test.change(|run| {
        run.replace(&fixed_handle::<Custom>(), masked(1.0));
        run.game.swap_material(run.entity(CASTER), &fixed_handle::<Custom>());
    });
    let with_shadow = test.settle();
    test.change(|run| run.replace(&fixed_handle::<Custom>(), masked(0.1)));
    assert!(test.settle() != with_shadow);
}
