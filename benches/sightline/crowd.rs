//! What the software renderer pays for meshes that deform, and for things that come into view.

use std::time::Duration;

use bevy::{
    mesh::{
        VertexAttributeValues,
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
};
use bevy_sightline::{SoftwareStats, prelude::*};

use crate::{
    drawing::{directional_light, large_plane, software_app, timed_frame},
    harness::median,
};

const JOINTS: u16 = 24;

fn white(world: &mut World) -> MeshMaterial3d<StandardMaterial> {
    MeshMaterial3d(world.add_asset(Color::WHITE))
}

/// Spawns a ground under a directional light, and returns a camera.
fn stage(world: &mut World, eye: Vec3) -> Entity {
    let ground = Mesh3d(world.add_asset(large_plane()));
    let material = white(world);
    world.spawn((ground, material));
    world.spawn(directional_light());
    world.spawn((Camera3d::default(), Msaa::Off, Transform::from_translation(eye).looking_at(Vec3::Y, Vec3::Y))).id()
}

/// A skinned mesh of 5,000 triangles, with four joints to a vertex.
fn figure() -> Mesh {
    let mesh = Sphere::new(1.0).mesh().uv(50, 51).scaled_by(vec3(0.35, 0.9, 0.35)).translated_by(Vec3::Y);
    let positions = mesh.attribute(Mesh::ATTRIBUTE_POSITION).and_then(|values| values.as_float3()).unwrap_or_default();

    // The joints are spread along the height, and a vertex takes the four nearest.
    let lowest = |position: &[f32; 3]| (position[1] * 0.5 * f32::from(JOINTS - 4)) as u16;
    let joints: Vec<_> = positions.iter().map(|position| [0, 1, 2, 3].map(|step| lowest(position) + step)).collect();
    mesh.with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![[0.25; 4]; joints.len()])
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, VertexAttributeValues::Uint16x4(joints))
}

/// Spawns 100 figures on a grid, and returns all their joints.
fn spawn_figures(world: &mut World) -> Vec<Entity> {
    let mesh = Mesh3d(world.add_asset(figure()));
    let material = white(world);
    let inverse_bindposes = world.add_asset(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY; JOINTS.into()]));
    let mut all_joints = Vec::new();
    for index in 0..100u8 {
        let place = Transform::from_xyz(f32::from(index % 10) * 1.4 - 6.3, 0.0, f32::from(index / 10) * 1.4 - 6.3);
        let joints: Vec<_> = (0..JOINTS).map(|_| world.spawn(place).id()).collect();
        all_joints.extend_from_slice(&joints);
        world.spawn((
            mesh.clone(),
            material.clone(),
            place,
            SkinnedMesh { inverse_bindposes: inverse_bindposes.clone(), joints },
        ));
    }
    all_joints
}

/// Gives every joint a new angle for this frame.
fn sway(world: &mut World, joints: &[Entity], frame: u8) {
    for (index, &joint) in joints.iter().enumerate() {
        let angle = (f32::from(frame) + index as f32).sin() * 0.05;
        if let Some(mut transform) = world.get_mut::<Transform>(joint) {
            transform.rotation = Quat::from_rotation_z(angle);
        }
    }
}

/// 100 skinned figures in view, standing still and moving by turns.
pub fn characters() {
    let mut app = software_app();
    let camera = stage(app.world_mut(), vec3(0.0, 8.0, 17.0));
    let joints = spawn_figures(app.world_mut());

    let mut still_times = Vec::new();
    let mut moving_times = Vec::new();
    let mut serial_percents = Vec::new();
    for frame in 0..120u8 {
        let is_still = (frame / 10).is_multiple_of(2);
        if is_still {
            still_times.push(timed_frame(&mut app));
            continue;
        }

        sway(app.world_mut(), &joints, frame);
        moving_times.push(timed_frame(&mut app));
        if let Some(stats) = app.world().resource::<SoftwareStats>().camera(camera) {
            serial_percents.push(stats.serial_time.div_duration_f64(stats.time) * 100.0);
        }
    }

    let still = median(still_times);
    let moving = median(moving_times);
    println!(
        "  still {still:.1} ms, moving {moving:.1} ms, {:.2}x; {:.1}% of the drawing is serial",
        moving / still,
        median(serial_percents)
    );
}

/// A door opens on four props with three maps of 2048x2048 each: a second after they were added, and at once.
pub fn door() {
    for (name, frames_shut) in [("loaded before", 60), ("added in that frame", 0)] {
        let mut app = software_app();
        let world = app.world_mut();
        stage(world, vec3(0.0, 1.5, 6.0));
        let slab = Mesh3d(world.add_asset(Cuboid::new(20.0, 20.0, 0.2)));
        let material = white(world);
        let door = world.spawn((slab, material, Transform::from_xyz(0.0, 0.0, 2.0), Occluder)).id();
        for _ in 0..5 {
            app.update();
        }

        for index in 0..4u8 {
            add_prop(app.world_mut(), f32::from(index) * 1.2 - 1.8);
        }
        // The sleep stands for the rest of a frame at 60 Hz.
        for _ in 0..frames_shut {
            app.update();
            std::thread::sleep(Duration::from_millis(12));
        }

        app.world_mut().despawn(door);
        let first = timed_frame(&mut app);
        let later = median((0..20).map(|_| timed_frame(&mut app)).collect());
        println!("  {name}: {first:.1} ms, and then {later:.1} ms a frame");
    }
}

/// Spawns a sphere with three large maps of its own.
fn add_prop(world: &mut World, x: f32) {
    let size = Extent3d { width: 2048, height: 2048, depth_or_array_layers: 1 };
    let mut map = |format| {
        Some(world.add_asset(Image::new_fill(size, TextureDimension::D2, &[128, 128, 255, 255], format, default())))
    };
    let material = StandardMaterial {
        base_color_texture: map(TextureFormat::Rgba8UnormSrgb),
        normal_map_texture: map(TextureFormat::Rgba8Unorm),
        metallic_roughness_texture: map(TextureFormat::Rgba8Unorm),
        ..default()
    };
    let mesh = world.add_asset(Sphere::new(0.5));
    let material = world.add_asset(material);
    world.spawn((Mesh3d(mesh), MeshMaterial3d::<StandardMaterial>(material), Transform::from_xyz(x, 1.0, 0.0)));
}
