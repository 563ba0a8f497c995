//! Animates the doors and the traffic of the levels in `assets`, as their nodes' glTF extras describe them.

use bevy::{gltf::GltfExtras, prelude::*};
use bevy_sightline::prelude::*;
use serde::Deserialize;

/// A door opens when a camera is nearer than this.
const DOOR_TRIGGER_DISTANCE: f32 = 5.0;
/// In metres a second.
const DOOR_SPEED: f32 = 4.0;

/// A node that moves, parsed from extras such as `{"door": 3.0}`.
#[derive(Component, Deserialize, Clone, Copy)]
#[serde(rename_all = "snake_case")]
enum Actor {
    /// A door, which rises by this much when a camera comes near.
    Door(f32),
    /// A car or a walker: its velocity along x and z, and the distance from the origin at which it wraps around.
    Traffic([f32; 3]),
}

/// Where the file puts an actor.
#[derive(Component)]
struct Home(Vec3);

pub fn plugin(app: &mut App) {
    app.add_systems(Update, (find_actors, move_actors));
}

/// Marks the new nodes whose extras describe an actor.
fn find_actors(mut commands: Commands, nodes: Query<(Entity, &GltfExtras, &Transform, &Children), Added<GltfExtras>>) {
    for (node, extras, transform, meshes) in &nodes {
        let Ok(actor) = serde_json::from_str::<Actor>(&extras.value) else { continue };
        commands.entity(node).insert((actor, Home(transform.translation)));

        // Either component keeps a moving mesh out of the level's tree. Only doors are worth having as occluders.
        for &mesh in meshes {
            match actor {
                Actor::Door(_) => commands.entity(mesh).insert(Occluder),
                Actor::Traffic(_) => commands.entity(mesh).insert(NeverOccludes),
            };
        }
    }
}

fn move_actors(
    time: Res<Time>,
    cameras: Query<(&Camera, &GlobalTransform)>,
    mut actors: Query<(&Actor, &Home, &mut Transform)>,
) {
    for (actor, &Home(home), mut transform) in &mut actors {
        let position = match *actor {
            Actor::Door(rise) => {
                let is_near = |eye: &GlobalTransform| eye.translation().distance(home) < DOOR_TRIGGER_DISTANCE;
                let is_open = cameras.iter().any(|(camera, eye)| camera.is_active && is_near(eye));
                let goal = home + Vec3::Y * if is_open { rise } else { 0.0 };
                transform.translation.move_towards(goal, DOOR_SPEED * time.delta_secs())
            }
            Actor::Traffic([velocity_x, velocity_z, limit]) => {
                let moved = home.xz() + Vec2::new(velocity_x, velocity_z) * time.elapsed_secs();
                let wrapped = (moved + limit).rem_euclid(Vec2::splat(2.0 * limit)) - limit;
                Vec3::new(wrapped.x, home.y, wrapped.y)
            }
        };

        // A door at rest must not trigger change detection.
        if position != transform.translation {
            transform.translation = position;
        }
    }
}
