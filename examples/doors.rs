//! A door that occludes a room while it is shut, and a level that is edited as the game runs.

mod common;

use bevy::prelude::*;
use bevy_sightline::{Switch, prelude::*};

const DOOR_WIDTH: f32 = 2.2;
/// In metres a second.
const DOOR_SPEED: f32 = 3.0;
const WALL_HEIGHT: f32 = 4.0;
/// The height of the wall once it is knocked down.
const RUBBLE_HEIGHT: f32 = 0.3;

#[derive(Component)]
struct Door {
    is_open: bool,
}

#[derive(Component)]
struct RemovableWall;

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
    let stone = materials.add(Color::srgb(0.6, 0.6, 0.55));
    let wood = materials.add(Color::srgb(0.5, 0.3, 0.15));
    let gold = materials.add(Color::srgb(0.9, 0.7, 0.2));
    let block = |material: &Handle<StandardMaterial>, center, size| {
        (Mesh3d(cube.clone()), MeshMaterial3d(material.clone()), Transform::from_translation(center).with_scale(size))
    };

    let floor = block(&stone, vec3(0.0, -0.1, 0.0), vec3(30.0, 0.2, 30.0));
    let left_wall = block(&stone, vec3(-5.0, 2.0, 0.0), vec3(8.0, WALL_HEIGHT, 0.4));
    let right_wall = block(&stone, vec3(5.0, 2.0, 0.0), vec3(8.0, WALL_HEIGHT, 0.4));
    let door = block(&wood, vec3(0.0, 2.0, 0.0), vec3(DOOR_WIDTH, 3.9, 0.1));
    commands.spawn((
        Name::new("Level"),
        StaticLevel,
        children![
            floor,
            left_wall,
            (right_wall, RemovableWall),
            // An `Occluder` occludes from wherever it is in each frame, and is never built into the level's tree.
            (door, Occluder, Door { is_open: false }),
        ],
    ));

    // The treasure behind the walls is what gets culled.
    for row in 0..10 {
        for column in 0..20 {
            let center = vec3(column as f32 - 9.5, 0.2, -2.0 - row as f32);
            commands.spawn(block(&gold, center, Vec3::splat(0.4)));
        }
    }

    commands.spawn(common::sun(true));
    commands.spawn(common::fly_camera(vec3(-1.0, 2.2, 11.0), vec3(-1.0, 1.0, 0.0)));
    let help = format!("Space: the door    X: knock down or rebuild a wall\n{}", common::FLY_KEYS);
    commands.spawn(common::caption(help));

    // Culling does not change the image, so draw the entities' boxes to show it at work.
    debug.set(Switch::EntityBoxes, true);
}

fn slide_door(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, door: Single<(&mut Door, &mut Transform)>) {
    let (mut door, mut transform) = door.into_inner();
    if keys.just_pressed(KeyCode::Space) {
        door.is_open = !door.is_open;
    }

    let goal = transform.translation.with_x(if door.is_open { -DOOR_WIDTH } else { 0.0 });
    transform.translation = transform.translation.move_towards(goal, DOOR_SPEED * time.delta_secs());
}

/// Knocks down or rebuilds the wall. The plugin notices the change by itself, and the old wall stops occluding in
/// the same frame.
fn edit_level(keys: Res<ButtonInput<KeyCode>>, mut wall: Single<&mut Transform, With<RemovableWall>>) {
    if keys.just_pressed(KeyCode::KeyX) {
        let is_standing = wall.scale.y > RUBBLE_HEIGHT;
        wall.scale.y = if is_standing { RUBBLE_HEIGHT } else { WALL_HEIGHT };
        wall.translation.y = wall.scale.y * 0.5;
    }
}
