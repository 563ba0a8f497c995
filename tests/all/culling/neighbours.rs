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
use bevy_sightline::{SightlineSystems, prelude::*};

use crate::support::{Game, LateChanges, WalledOff, apply_late_changes};

/// An entity has one `ViewVisibility`, so culling its mesh would switch its light off.
#[test]
fn a_hidden_bulb_keeps_the_light_on_its_entity() {
    let mut game = Game::new();
    let WalledOff { camera, cube: bulb, .. } = game.walled_off();
    game.insert(bulb, PointLight { range: 20.0, ..default() });
    game.expect(camera, &[bulb], &[]);
    game.remove::<PointLight>(bulb);
    game.expect(camera, &[], &[bulb]);
    game.insert(bulb, DirectionalLight::default());
    game.expect(camera, &[bulb], &[]);
}

/// A forward decal is drawn with no depth test.
#[test]
fn a_decal_behind_the_surface_that_it_paints_stays() {
    let mut game = Game::new();
    let WalledOff { camera, cube: decal, .. } = game.walled_off();
    game.insert(decal, ForwardDecal);
    game.expect(camera, &[decal], &[]);
}

/// Checks that `Pooled`, as a disabling component, takes meshes out of the lists and occluders out of the level.
fn check_disabling_component<Pooled: Component + Default>() {
    let mut game = Game::without_renderer(|app| {
        app.add_plugins(SightlinePlugin::default()).register_disabling_component::<Pooled>();
    });
    let WalledOff { camera, wall, cube: hidden } = game.walled_off();
    let [first, second] = [-1.0, 1.0].map(|x| game.cube([x, 0.0, 3.0]));
    game.update();
    game.insert(second, Pooled::default());
    game.expect(camera, &[first], &[second]);
    game.insert(first, Pooled::default());
    game.remove::<Pooled>(second);
    game.expect(camera, &[second], &[first, hidden]);

    // Changes to the other entities are still noticed.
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

/// Queries skip a disabled entity, so the plugin sees neither a change nor a removal when one is disabled.
#[test]
fn a_games_own_disabling_component_counts_in_either_storage() {
    #[derive(Component, Default)]
    struct InTable;
    #[derive(Component, Default)]
    #[component(storage = "SparseSet")]
    struct Sparse;

    check_disabling_component::<InTable>();
    check_disabling_component::<Sparse>();
}

/// The plugin removes Bevy's visibility check, and must take over the orderings that name it.
#[test]
fn a_system_after_bevys_check_runs_after_ours() {
    #[derive(Resource, Default)]
    struct VisibleCount(usize);
    fn count_visible(visible: Single<&VisibleEntities>, mut count: ResMut<VisibleCount>) {
        count.0 = visible.entities.values().map(Vec::len).sum();
    }

    let mut game = Game::without_renderer(|app| {
        app.init_resource::<VisibleCount>();
        app.add_systems(PostUpdate, count_visible.after(check_visibility_cpu_culling));
        app.add_plugins(SightlinePlugin::default());
    });
    game.walled_off();
    game.cube([0.0, 0.0, 3.0]);
    game.update();
    assert_eq!(game.world().resource::<VisibleCount>().0, 2);
}

#[test]
fn a_system_before_one_of_bevys_checks_runs_before_ours() {
    #[derive(Component)]
    struct Revealed;
    #[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
    struct Shadowing;

    fn move_into_view(mut transforms: Query<&mut GlobalTransform, With<Revealed>>) {
        for mut transform in &mut transforms {
            *transform = GlobalTransform::from_xyz(0.0, 0.0, 3.0);
        }
    }
    fn start_casting(mut commands: Commands, cubes: Query<Entity, With<Revealed>>) {
        for cube in &cubes {
            commands.entity(cube).remove::<NotShadowCaster>();
        }
    }
    // A chain of sync points holds each of them back as far as its ordering allows, so it cannot be early by luck.
    let delay = || (|_: Commands| {}, |_: Commands| {}, |_: Commands| {}, |_: Commands| {}, |_: Commands| {}).chain();

    let mut game = Game::without_renderer(|app| {
        app.add_plugins(SightlinePlugin::default());

        // One is ordered through a set, before Bevy's check of shadow casters.
        let shadowing = Shadowing.after(VisibilitySystems::CheckVisibility).before(check_dir_light_mesh_visibility);
        app.configure_sets(PostUpdate, shadowing);
        app.add_systems(PostUpdate, (delay(), start_casting).chain().in_set(Shadowing));

        // The other is ordered directly, before Bevy's check of cameras.
        let reveal = (delay(), move_into_view.before(check_visibility_cpu_culling)).chain();
        app.add_systems(PostUpdate, reveal.after(VisibilitySystems::CalculateBounds));

        // This one cannot run before all of the plugin's systems, and must not make a cycle.
        app.add_systems(PostUpdate, (|| {}).after(SightlineSystems::Update).before(check_visibility_cpu_culling));
    });
    let WalledOff { camera, cube, .. } = game.walled_off();
    let hidden = game.cube([0.0, 0.0, -3.0]);
    let light = game.directional_light(Vec3::ONE);
    game.insert(cube, NotShadowCaster);
    game.update();

    game.insert(cube, Revealed);
    game.expect(camera, &[cube], &[hidden]);
    assert!(game.caster_lists(light, camera).concat().contains(&cube));
}

#[test]
fn any_late_change_to_a_wall_that_hid_something_brings_it_back() {
    let changes: [fn(&mut World, Entity); 5] = [
        |world, wall| _ = world.despawn(wall),
        |world, wall| _ = world.entity_mut(wall).insert(Disabled),
        |world, wall| _ = world.entity_mut(wall).insert(Mesh3d::default()),
        |world, wall| _ = world.entity_mut(wall).remove::<MeshMaterial3d<StandardMaterial>>(),
        |world, _| {
            for (_, material) in world.resource_mut::<Assets<StandardMaterial>>().iter_mut() {
                *material = Color::NONE.into();
            }
        },
    ];
    for change in changes {
        let mut game = Game::new();
        game.init_resource::<LateChanges>().add_systems(Last, apply_late_changes);
        let WalledOff { camera, wall, cube } = game.walled_off();
        let behind_camera = game.block([0.0, 0.0, 30.0], Vec3::splat(4.0));
        let other_level = game.spawn(StaticLevel);
        game.insert(behind_camera, ChildOf(other_level));
        game.settle();

        // A late change to an occluder that was not used undoes no culling.
        game.change_late(move |world| _ = world.despawn(behind_camera));
        game.expect(camera, &[], &[cube]);

        game.change_late(move |world| change(world, wall));
        game.expect(camera, &[cube], &[]);
    }
}

/// If each late move undid the frame's culling, one billboard would switch the plugin off.
#[test]
fn a_mesh_that_always_moves_late_stays_and_the_rest_is_culled() {
    let mut game = Game::new();
    let WalledOff { camera, cube: hidden, .. } = game.walled_off();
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

/// The wall's `GlobalTransform` stays the same, though its place in the level's tree is out of date.
#[test]
fn a_root_that_moves_against_its_meshes_leaves_no_wall_behind() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let wall = game.wall([0.0, 0.0, -4.0], [40.0, 40.0, 0.25]);
    let cube = game.cube(Vec3::ZERO);
    game.settle();

    game.edit::<Transform>(game.level).translation.z += 8.0;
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

    let removed = game.world_mut().resource_mut::<Assets<Mesh>>().remove(&mesh).unwrap();
    game.update();
    assert!(is_clear(&mut game));

    game.replace(&mesh, removed);
    game.settle();
    assert!(!is_clear(&mut game));
}

/// The camera's size is from earlier in the frame, and the software renderer must not write an image of that size.
#[test]
fn an_image_that_is_resized_late_in_the_frame_keeps_data_of_its_size() {
    fn grow(target: Single<&RenderTarget>, mut images: ResMut<Assets<Image>>) {
        let mut image = images.get_mut(target.as_image().unwrap()).unwrap();
        let width = image.width() + 8;
        image.resize(Extent3d { width, height: 8, depth_or_array_layers: 1 });
    }

    let mut game = Game::with_renderer(|app| _ = app.add_systems(Last, grow.before(SightlineSystems::SoftwareRender)));
    let image = game.add(Image::new_target_texture(8, 8, TextureFormat::Rgba8UnormSrgb, None));
    let camera = game.camera(Vec3::Z, Vec3::ZERO);
    game.insert(camera, RenderTarget::from(image.clone()));
    for width in [16, 24, 32] {
        game.update();
        let image = game.world().resource::<Assets<Image>>().get(&image).unwrap();
        assert_eq!(image.data.as_ref().map(Vec::len), Some(width * 8 * 4));
    }
}
