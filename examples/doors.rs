//! A door that hides a room while it is shut, and a level that is edited as the game runs.

mod common;

use bevy::prelude::*;
use bevy_sightline::prelude::*;

#[derive(Component)]
struct Door {
    is_open: bool,
}

#[derive(Component)]
struct Removable;

fn main() -> AppExit {
    App::new()
        .add_plugins((
            common::window_plugins(RendererChoice::Auto),
            SightlinePlugin::default(),
            SightlineDebugPlugin::default(),
        ))
        .add_plugins(common::fly_camera_plugin)
        .insert_resource(common::SKY)
        .insert_resource(common::daylight())
        .add_systems(Startup, set_up)
        .add_systems(Update, (slide_door, edit_level))
        .run()
}

fn set_up(
    mut commands: Commands,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<StandardMaterial>>,
    mut debug: ResMut<SightlineDebug>,
) {
    let cube = meshes.add(Cuboid::default());
    let [stone, wood, gold] = [Color::srgb(0.6, 0.6, 0.55), Color::srgb(0.5, 0.3, 0.15), Color::srgb(0.9, 0.7, 0.2)]
        .map(|color| materials.add(color));
    let block = |material: &Handle<StandardMaterial>, centre, size| {
        (Mesh3d(cube.clone()), MeshMaterial3d(material.clone()), Transform::from_translation(centre).with_scale(size))
    };
    commands.spawn((
        Name::new("Level"),
        StaticLevel,
        children![
            block(&stone, vec3(0.0, -0.1, 0.0), vec3(30.0, 0.2, 30.0)),
            block(&stone, vec3(-5.0, 2.0, 0.0), vec3(8.0, 4.0, 0.4)),
            (block(&stone, vec3(5.0, 2.0, 0.0), vec3(8.0, 4.0, 0.4)), Removable),
            // An occluder hides things wherever it is in each frame, and is never built into the tree.
            (block(&wood, vec3(0.0, 2.0, 0.0), vec3(2.2, 3.9, 0.1)), Occluder, Door { is_open: false }),
        ],
    ));
    for index in (0..200u8).map(f32::from) {
        commands.spawn(block(&gold, vec3(index % 20.0 - 9.5, 0.2, -2.0 - (index / 20.0).floor()), Vec3::splat(0.4)));
    }
    commands.spawn(common::sun(true));
    commands.spawn(common::fly_camera(vec3(-1.0, 2.2, 11.0), vec3(-1.0, 1.0, 0.0)));
    commands
        .spawn(common::caption(format!("Space: the door    X: knock down or rebuild a wall\n{}", common::FLY_KEYS)));
    debug.set(bevy_sightline::Switch::EntityBoxes, true);
}

fn slide_door(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, door: Single<(&mut Door, &mut Transform)>) {
    let (mut door, mut transform) = door.into_inner();
    door.is_open ^= keys.just_pressed(KeyCode::Space);
    let goal = transform.translation.with_x(if door.is_open { -2.2 } else { 0.0 });
    transform.translation = transform.translation.move_towards(goal, 3.0 * time.delta_secs());
}

/// Nothing tells the plugin: it notices the change, and the old wall stops hiding in this frame.
fn edit_level(keys: Res<ButtonInput<KeyCode>>, mut wall: Single<&mut Transform, With<Removable>>) {
    if keys.just_pressed(KeyCode::KeyX) {
        wall.scale.y = if wall.scale.y > 1.0 { 0.3 } else { 4.0 };
        wall.translation.y = wall.scale.y * 0.5;
    }
}
