//! What the software renderer keeps or approximates must not depend on culling.

use bevy::{camera::visibility::RenderLayers, light::NotShadowCaster, prelude::*};
use bevy_sightline::{SightlineSystems, prelude::*};

use crate::support::{CUBE, Custom, ParityTest, Plain, Renderer, WALL, shows_red, walled_off};

#[test]
fn a_custom_wall_that_is_repainted_in_last_hides_and_shadows_as_its_new_material_does() {
    #[derive(Resource)]
    struct Repaint(Entity, Handle<Custom>);
    fn repaint(world: &mut World) {
        if let Some(Repaint(wall, material)) = world.remove_resource() {
            world.entity_mut(wall).insert(MeshMaterial3d(material));
        }
    }
    let custom = |base| Custom { base, extension: Plain {} };
    let mut test = ParityTest::under(Renderer::Software, |app| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
        app.add_systems(Last, repaint.before(SightlineSystems::SoftwareRender));
    })
    .unwrap();
    test.change(|run| {
        walled_off(run);
        let (wall, material) = (run.things[WALL], run.add::<Custom>(custom(default())));
        run.world_mut().entity_mut(wall).remove::<MeshMaterial3d<StandardMaterial>>().insert(MeshMaterial3d(material));
        run.block([0.0, -2.0, 0.0], [20.0, 0.1, 20.0]);
        run.directional_light([0.1, 1.0, -0.5]);
    });
    test.settle();
    assert!(!test.ours.keeps(CUBE));
    test.change(|run| {
        let glass = run.add::<Custom>(custom(Color::NONE.into()));
        let wall = run.things[WALL];
        run.insert_resource(Repaint(wall, glass));
    });
    let first = test.frame();
    assert!(shows_red(&first));
    // The floor in front of the wall was in its shadow.
    assert_eq!(first.get_pixel(96, 100), test.settle().get_pixel(96, 100));
}

#[test]
fn a_local_light_behind_a_wall_does_not_change_how_the_software_renderer_lights_it() {
    let mut test = ParityTest::under(Renderer::Software, |_| {}).unwrap();
    test.change(|run| {
        run.game.insert(run.camera, Msaa::Off);
        let wall = run.wall(Vec3::ZERO, [40.0, 40.0, 0.5]);
        run.paint(wall, StandardMaterial { perceptual_roughness: 0.7, ..default() });
        let point_light = run.point_light([0.0, 0.0, -1.0], 10.0);
        run.things.push(point_light);
        run.directional_light([0.3, 0.2, 1.0]);
    });
    test.settle();
    assert!(!test.ours.keeps(0));
}

#[test]
fn a_mesh_that_stops_casting_in_last_leaves_no_shadow_in_software() {
    #[derive(Resource)]
    struct Change(Entity, fn(EntityWorldMut));
    fn apply(world: &mut World) {
        if let Some(Change(caster, change)) = world.remove_resource() {
            change(world.entity_mut(caster));
        }
    }
    let changes: [fn(EntityWorldMut); 2] =
        [|mut caster| _ = caster.insert(NotShadowCaster), |mut caster| _ = caster.insert(RenderLayers::layer(1))];
    for change in changes {
        let add_system = |app: &mut App| _ = app.add_systems(Last, apply.before(SightlineSystems::SoftwareRender));
        let mut test = ParityTest::under(Renderer::Software, add_system).unwrap();
        test.change(|run| {
            run.wall([0.0, -2.0, 0.0], [20.0, 0.1, 20.0]);
            run.directional_light([0.01, 1.0, 0.0]);
        });
        let unshadowed = test.settle();
        test.change(|run| {
            let roof = run.block([0.0, 20.0, 0.0], [30.0, 0.1, 30.0]);
            run.things.push(roof);
        });
        assert!(test.settle() != unshadowed);
        test.change(|run| _ = run.game.insert_resource(Change(run.things[0], change)));
        test.frame();
        assert!(test.frame() == unshadowed);
    }
}
