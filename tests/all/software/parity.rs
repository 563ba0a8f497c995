//! Parity tests under the software renderer: what it keeps or approximates must not depend on culling.

use bevy::{camera::visibility::RenderLayers, light::NotShadowCaster, prelude::*};
use bevy_sightline::{SightlineSystems, prelude::*};

use crate::{
    gpu_parity::random_games::compare_random_game,
    support::{
        CUBE, Custom, LateChanges, ParityTest, Renderer, WALL, add_wall_and_cube, apply_late_changes, custom, seeds,
        shows_red,
    },
};

/// Has late changes made just before the frame is drawn.
fn add_late_changes(app: &mut App) {
    app.init_resource::<LateChanges>();
    app.add_systems(Last, apply_late_changes.before(SightlineSystems::SoftwareRender));
}

#[test]
fn culling_changes_no_software_frame_of_a_random_game() {
    for seed in seeds() {
        compare_random_game(seed, Renderer::Software);
    }
}

/// What is known of the old material must not be used for the new one, even for a frame.
#[test]
fn a_custom_wall_that_is_repainted_in_last_hides_and_shadows_as_its_new_material_does() {
    let configure = |app: &mut App| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
        add_late_changes(app);
    };
    let mut test = ParityTest::under(Renderer::Software, configure).unwrap();
    test.change(|run| {
        add_wall_and_cube(run);
        let opaque = run.add::<Custom>(custom(default()));
        run.game.swap_material(run.entity(WALL), &opaque);
        run.block([0.0, -2.0, 0.0], [20.0, 0.1, 20.0]);
        run.directional_light([0.1, 1.0, -0.5]);
    });
    test.settle();
    assert!(!test.ours.keeps(CUBE));

    test.change(|run| {
        let clear = run.add::<Custom>(custom(Color::NONE.into()));
        let wall = run.entity(WALL);
        run.change_late(move |world| _ = world.entity_mut(wall).insert(MeshMaterial3d(clear)));
    });
    let first = test.frame();
    assert!(shows_red(&first));
    // This pixel is on the floor in front of the wall, which was in its shadow.
    assert_eq!(first.get_pixel(96, 100), test.settle().get_pixel(96, 100));
}

/// Flat faces are lit a patch at a time where that is close enough. A light that is culled must not sway that choice.
#[test]
fn a_local_light_behind_a_wall_does_not_change_how_the_software_renderer_lights_it() {
    let mut test = ParityTest::under(Renderer::Software, |_| {}).unwrap();
    test.change(|run| {
        run.insert_on_camera(Msaa::Off);
        let wall = run.wall(Vec3::ZERO, [40.0, 40.0, 0.5]);
        run.paint(wall, StandardMaterial { perceptual_roughness: 0.7, ..default() });
        let point_light = run.point_light([0.0, 0.0, -1.0], 10.0);
        run.label("light", point_light);
        run.directional_light([0.3, 0.2, 1.0]);
    });
    test.settle();
    assert!(!test.ours.keeps("light"));
}

/// Pages of shadow maps are kept between frames, so one could keep the shadow of a caster that went late.
#[test]
fn a_mesh_that_stops_casting_in_last_leaves_no_shadow_in_software() {
    let changes: [fn(EntityWorldMut); 2] =
        [|mut caster| _ = caster.insert(NotShadowCaster), |mut caster| _ = caster.insert(RenderLayers::layer(1))];
    for change in changes {
        let mut test = ParityTest::under(Renderer::Software, add_late_changes).unwrap();
        test.change(|run| {
            run.wall([0.0, -2.0, 0.0], [20.0, 0.1, 20.0]);
            run.directional_light([0.01, 1.0, 0.0]);
        });
        let unshadowed = test.settle();

        test.change(|run| {
            let roof = run.block([0.0, 20.0, 0.0], [30.0, 0.1, 30.0]);
            run.label("roof", roof);
        });
        assert!(test.settle() != unshadowed);

        test.change(|run| {
            let roof = run.entity("roof");
            run.change_late(move |world| change(world.entity_mut(roof)));
        });
        test.frame();
        assert!(test.frame() == unshadowed);
    }
}
