//! Brings the doors and the traffic of our own levels to life, from their nodes' glTF extras.

use bevy::{gltf::GltfExtras, prelude::*};
use bevy_sightline::prelude::*;
use serde::Deserialize;

#[derive(Component, Deserialize, Clone, Copy)]
#[serde(rename_all = "snake_case")]
enum Actor {
    /// It rises by this much when a camera comes near.
    Door(f32),
    /// It moves at this velocity along x and z, and wraps around at this distance from the origin.
    Traffic([f32; 3]),
}

#[derive(Component)]
struct Home(Vec3);

pub fn plugin(app: &mut App) {
    app.add_systems(Update, (wake, act));
}

fn wake(mut commands: Commands, nodes: Query<(Entity, &GltfExtras, &Transform, &Children), Added<GltfExtras>>) {
    for (node, extras, transform, meshes) in &nodes {
        let Ok(actor) = serde_json::from_str::<Actor>(&extras.value) else { continue };
        commands.entity(node).insert((actor, Home(transform.translation)));
        for &mesh in meshes {
            match actor {
                Actor::Door(_) => commands.entity(mesh).insert(Occluder),
                Actor::Traffic(_) => commands.entity(mesh).insert(NeverOccludes),
            };
        }
    }
}

fn act(
    time: Res<Time>,
    cameras: Query<(&Camera, &GlobalTransform)>,
    mut actors: Query<(&Actor, &Home, &mut Transform)>,
) {
    for (actor, home, mut transform) in &mut actors {
        let position = match *actor {
            Actor::Door(rise) => {
                let is_open =
                    cameras.iter().any(|(camera, at)| camera.is_active && at.translation().distance(home.0) < 5.0);
                transform
                    .translation
                    .move_towards(home.0 + Vec3::Y * if is_open { rise } else { 0.0 }, 4.0 * time.delta_secs())
            }
            Actor::Traffic([x, z, limit]) => {
                let moved = home.0.xz() + Vec2::new(x, z) * time.elapsed_secs();
                let wrapped = (moved + limit).rem_euclid(Vec2::splat(2.0 * limit)) - limit;
                Vec3::new(wrapped.x, home.0.y, wrapped.y)
            }
        };
        if position != transform.translation {
            transform.translation = position;
        }
    }
}
