//! What the software renderer keeps or approximates must not depend on culling.

use bevy::{camera::visibility::RenderLayers, light::NotShadowCaster, prelude::*};
use bevy_sightline::{SightlineSystems, prelude::*};

use crate::{
    gpu_parity::frame_timing::{CUBE, Custom, Plain, WALL, shows_red, walled_off},
    support::film::{Film, Renderer},
};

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
    let mut film = Film::under(Renderer::Software, |app| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
        app.add_systems(Last, repaint.before(SightlineSystems::SoftwareRender));
    })
    .unwrap();
    film.change(|take| {
        walled_off(take);
        let (wall, material) = (take.things[WALL], take.add::<Custom>(custom(default())));
        take.world_mut().entity_mut(wall).remove::<MeshMaterial3d<StandardMaterial>>().insert(MeshMaterial3d(material));
        take.block([0.0, -2.0, 0.0], [20.0, 0.1, 20.0]);
        take.sun([0.1, 1.0, -0.5]);
    });
    film.settle();
    assert!(!film.ours.keeps(CUBE));
    film.change(|take| {
        let glass = take.add::<Custom>(custom(Color::NONE.into()));
        let wall = take.things[WALL];
        take.insert_resource(Repaint(wall, glass));
    });
    let first = film.frame();
    assert!(shows_red(&first));
    // The floor in front of the wall was in its shadow.
    assert_eq!(first.get_pixel(96, 100), film.settle().get_pixel(96, 100));
}

#[test]
fn a_lamp_behind_a_wall_does_not_change_how_the_software_renderer_lights_it() {
    let mut film = Film::under(Renderer::Software, |_| {}).unwrap();
    film.change(|take| {
        take.game.insert(take.camera, Msaa::Off);
        let wall = take.wall(Vec3::ZERO, [40.0, 40.0, 0.5]);
        take.paint(wall, StandardMaterial { perceptual_roughness: 0.7, ..default() });
        let lamp = take.lamp([0.0, 0.0, -1.0], 10.0);
        take.things.push(lamp);
        take.sun([0.3, 0.2, 1.0]);
    });
    film.settle();
    assert!(!film.ours.keeps(0));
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
        let mut film = Film::under(Renderer::Software, add_system).unwrap();
        film.change(|take| {
            take.wall([0.0, -2.0, 0.0], [20.0, 0.1, 20.0]);
            take.sun([0.01, 1.0, 0.0]);
        });
        let sunlit = film.settle();
        film.change(|take| {
            let roof = take.block([0.0, 20.0, 0.0], [30.0, 0.1, 30.0]);
            take.things.push(roof);
        });
        assert!(film.settle() != sunlit);
        film.change(|take| _ = take.game.insert_resource(Change(take.things[0], change)));
        film.frame();
        assert!(film.frame() == sunlit);
    }
}
