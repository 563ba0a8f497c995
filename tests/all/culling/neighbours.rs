//! The plugin beside other parts of Bevy, and of a game.

use bevy::{
    camera::{
        RenderTarget,
        visibility::{VisibilitySystems, VisibleEntities, check_visibility_cpu_culling},
    },
    ecs::entity_disabling::Disabled,
    light::{NotShadowCaster, check_dir_light_mesh_visibility},
    pbr::decal::ForwardDecal,
    prelude::*,
    render::render_resource::{Extent3d, TextureFormat},
};
use bevy_sightline::prelude::*;

use crate::support::{Game, Late, change_late};

#[test]
fn a_hidden_bulb_keeps_the_light_on_its_entity() {
    let mut game = Game::new();
    let [camera, _, bulb] = game.walled_off();
    game.insert(bulb, PointLight { range: 20.0, ..default() });
    game.expect(camera, &[bulb], &[]);
    game.remove::<PointLight>(bulb);
    game.expect(camera, &[], &[bulb]);
    game.insert(bulb, DirectionalLight::default());
    game.expect(camera, &[bulb], &[]);
}

#[test]
fn a_decal_behind_the_surface_that_it_paints_stays() {
    let mut game = Game::new();
    let [camera, _, decal] = game.walled_off();
    game.insert(decal, ForwardDecal);
    game.expect(camera, &[decal], &[]);
}

#[test]
fn a_games_own_disabling_component_counts_in_either_storage() {
    #[derive(Component, Default)]
    struct InTable;
    #[derive(Component, Default)]
    #[component(storage = "SparseSet")]
    struct Sparse;

    fn check<Pooled: Component + Default>() {
        let mut game = Game::with(false, |app| {
            app.add_plugins(SightlinePlugin::default()).register_disabling_component::<Pooled>();
        });
        let [camera, wall, hidden] = game.walled_off();
        let [first, second] = [-1.0, 1.0].map(|x| game.cube([x, 0.0, 3.0]));
        game.update();
        game.insert(second, Pooled::default());
        game.expect(camera, &[first], &[second]);
        game.insert(first, Pooled::default());
        game.remove::<Pooled>(second);
        game.expect(camera, &[second], &[first, hidden]);

        game.edit::<Transform>(hidden).translation.z = 3.0;
        game.edit::<Transform>(second).translation.z = -3.0;
        game.expect(camera, &[hidden], &[second]);
        game.edit::<Transform>(wall).translation.z = -6.0;
        game.expect(camera, &[second], &[]);
        game.edit::<Transform>(wall).translation.z = 0.0;
        game.settle();
        game.expect(camera, &[], &[second]);
        game.insert(wall, Pooled::default());
        game.expect(camera, &[second], &[]);
    }
    check::<InTable>();
    check::<Sparse>();
}

#[test]
fn a_system_after_bevys_check_runs_after_ours() {
    #[derive(Resource, Default)]
    struct Seen(usize);
    let count = |visible: Single<&VisibleEntities>, mut seen: ResMut<Seen>| {
        seen.0 = visible.entities.values().map(Vec::len).sum();
    };
    let mut game = Game::with(false, |app| {
        app.init_resource::<Seen>().add_systems(PostUpdate, count.after(check_visibility_cpu_culling));
        app.add_plugins(SightlinePlugin::default());
    });
    game.walled_off();
    game.cube([0.0, 0.0, 3.0]);
    game.update();
    assert_eq!(game.world().resource::<Seen>().0, 2);
}

#[test]
fn a_system_before_one_of_bevys_checks_runs_before_ours() {
    #[derive(Component)]
    struct Revealed;
    #[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
    struct Shadowing;
    // Each is held back as far as Bevy's order lets it, by a chain of sync points.
    let reveal = |mut cubes: Query<&mut GlobalTransform, With<Revealed>>| {
        cubes.iter_mut().for_each(|mut transform| *transform = GlobalTransform::from_xyz(0.0, 0.0, 3.0));
    };
    let cast = |mut commands: Commands, cubes: Query<Entity, With<Revealed>>| {
        cubes.iter().for_each(|cube| _ = commands.entity(cube).remove::<NotShadowCaster>());
    };
    let delay = || (|_: Commands| {}, |_: Commands| {}, |_: Commands| {}, |_: Commands| {}, |_: Commands| {}).chain();
    let mut game = Game::with(false, |app| {
        app.add_plugins(SightlinePlugin::default())
            .configure_sets(
                PostUpdate,
                Shadowing.after(VisibilitySystems::CheckVisibility).before(check_dir_light_mesh_visibility),
            )
            .add_systems(PostUpdate, (delay(), cast).chain().in_set(Shadowing))
            .add_systems(
                PostUpdate,
                (delay(), reveal.before(check_visibility_cpu_culling))
                    .chain()
                    .after(VisibilitySystems::CalculateBounds),
            )
            // This one cannot run before all of ours.
            .add_systems(
                PostUpdate,
                (|| {}).after(bevy_sightline::SightlineSystems::Update).before(check_visibility_cpu_culling),
            );
    });
    let [camera, _, cube] = game.walled_off();
    let (hidden, directional_light) = (game.cube([0.0, 0.0, -3.0]), game.directional_light(Vec3::ONE));
    game.insert(cube, NotShadowCaster);
    game.update();
    game.insert(cube, Revealed);
    game.expect(camera, &[cube], &[hidden]);
    assert!(game.caster_lists(directional_light, camera).concat().contains(&cube));
}

#[test]
fn any_late_change_to_a_wall_that_hid_something_brings_it_back() {
    let changes: [fn(&mut World, Entity); 5] = [
        |world, wall| _ = world.despawn(wall),
        |world, wall| _ = world.entity_mut(wall).insert(Disabled),
        |world, wall| _ = world.entity_mut(wall).insert(Mesh3d::default()),
        |world, wall| _ = world.entity_mut(wall).remove::<MeshMaterial3d<StandardMaterial>>(),
        |world, _| {
            world
                .resource_mut::<Assets<StandardMaterial>>()
                .iter_mut()
                .for_each(|(_, material)| *material = Color::NONE.into())
        },
    ];
    for change in changes {
        let mut game = Game::new();
        game.init_resource::<Late>().add_systems(Last, change_late);
        let [camera, wall, cube] = game.walled_off();
        let (unused, other_level) = (game.block([0.0, 0.0, 30.0], Vec3::splat(4.0)), game.spawn(StaticLevel));
        game.insert(unused, ChildOf(other_level));
        game.settle();
        game.world_mut().resource_mut::<Late>().0.push(Box::new(move |world| _ = world.despawn(unused)));
        game.expect(camera, &[], &[cube]);
        game.world_mut().resource_mut::<Late>().0.push(Box::new(move |world| change(world, wall)));
        game.expect(camera, &[cube], &[]);
    }
}

#[test]
fn a_mesh_that_always_moves_late_stays_and_the_rest_is_culled() {
    let mut game = Game::new();
    let [camera, _, hidden] = game.walled_off();
    let billboard = game.cube([0.0, 0.0, -3.0]);
    game.update();
    game.add_systems(Last, move |mut transforms: Query<&mut GlobalTransform>| {
        *transforms.get_mut(billboard).unwrap() = GlobalTransform::from_xyz(0.0, 0.0, 3.0);
    });
    game.expect(camera, &[billboard], &[]);
    for _ in 0..100 {
        game.edit::<Transform>(billboard).set_changed();
        game.expect(camera, &[billboard], &[hidden]);
    }
}

#[test]
fn a_root_that_moves_against_its_meshes_leaves_no_wall_behind() {
    let mut game = Game::new();
    let (camera, wall) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.wall([0.0, 0.0, -4.0], [40.0, 40.0, 0.25]));
    let (cube, level) = (game.cube(Vec3::ZERO), game.level);
    game.settle();
    game.edit::<Transform>(level).translation.z += 8.0;
    game.edit::<Transform>(wall).translation.z -= 8.0;
    game.expect(camera, &[cube, wall], &[]);
    game.settle();
    game.expect(camera, &[cube, wall], &[]);
}

#[test]
fn rays_hit_a_prop_whose_mesh_was_removed_and_put_back() {
    let mut game = Game::new();
    game.wall([0.0, 0.0, -50.0], [100.0, 100.0, 1.0]);
    let prop = game.shape(Cuboid::from_length(0.2), default());
    game.join_level(prop);
    game.settle();
    let mesh = game.get::<Mesh3d>(prop).0.clone();
    let is_clear = |game: &mut Game| game.run_system(|level: LevelQuery| level.line_of_sight(Vec3::Z, Vec3::NEG_Z));
    let taken = game.world_mut().resource_mut::<Assets<Mesh>>().remove(&mesh).unwrap();
    game.update();
    assert!(is_clear(&mut game));
    game.replace(&mesh, taken);
    game.settle();
    assert!(!is_clear(&mut game));
}

#[test]
fn an_image_that_is_resized_late_in_the_frame_keeps_data_of_its_size() {
    let mut game = Game::with(true, |app| {
        app.add_systems(Last, grow.before(bevy_sightline::SightlineSystems::SoftwareRender));
    });
    fn grow(target: Single<&RenderTarget>, mut images: ResMut<Assets<Image>>) {
        let mut image = images.get_mut(target.as_image().unwrap()).unwrap();
        let width = image.width() + 8;
        image.resize(Extent3d { width, height: 8, depth_or_array_layers: 1 });
    }
    let image = game.add(Image::new_target_texture(8, 8, TextureFormat::Rgba8UnormSrgb, None));
    let camera = game.camera(Vec3::Z, Vec3::ZERO);
    game.insert(camera, RenderTarget::from(image.clone()));
    for width in [16, 24, 32] {
        game.update();
        let image = game.world().resource::<Assets<Image>>().get(&image).unwrap();
        assert_eq!(image.data.as_ref().map(Vec::len), Some(width * 8 * 4));
    }
}
