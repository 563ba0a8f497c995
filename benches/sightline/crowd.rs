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
    drawing::{software_app, timed_frame},
    harness::median,
};

const JOINTS: u16 = 24;

/// A ground under a directional light, and a camera.
fn stage(world: &mut World, eye: Vec3) -> Entity {
    let (ground, material) = (world.add_asset(Plane3d::new(Vec3::Y, Vec2::splat(99.0))), world.add_asset(Color::WHITE));
    world.spawn((Mesh3d(ground), MeshMaterial3d::<StandardMaterial>(material)));
    world.spawn((DirectionalLight::default(), Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y)));
    world.spawn((Camera3d::default(), Msaa::Off, Transform::from_translation(eye).looking_at(Vec3::Y, Vec3::Y))).id()
}

/// 5,000 triangles, with four joints to a vertex.
fn figure() -> Mesh {
    let mesh = Sphere::new(1.0).mesh().uv(50, 51).scaled_by(vec3(0.35, 0.9, 0.35)).translated_by(Vec3::Y);
    let positions = mesh.attribute(Mesh::ATTRIBUTE_POSITION).and_then(|values| values.as_float3()).unwrap_or_default();
    let lowest = |position: &[f32; 3]| (position[1] * 0.5 * f32::from(JOINTS - 4)) as u16;
    let joints: Vec<_> = positions.iter().map(|position| [0, 1, 2, 3].map(|step| lowest(position) + step)).collect();
    mesh.with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![[0.25; 4]; joints.len()])
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, VertexAttributeValues::Uint16x4(joints))
}

/// 100 skinned figures in view, standing still and moving by turns.
pub fn characters() {
    let mut app = software_app();
    let world = app.world_mut();
    let camera = stage(world, vec3(0.0, 8.0, 17.0));
    let (mesh, material) =
        (Mesh3d(world.add_asset(figure())), MeshMaterial3d::<StandardMaterial>(world.add_asset(Color::WHITE)));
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
    let (mut times, mut serial) = ([Vec::new(), Vec::new()], Vec::new());
    for frame in 0..120u8 {
        let moves = frame / 10 % 2 == 1;
        for (&joint, index) in all_joints.iter().zip(0u16..).filter(|_| moves) {
            let angle = (f32::from(frame) + f32::from(index)).sin() * 0.05;
            app.world_mut()
                .get_mut::<Transform>(joint)
                .into_iter()
                .for_each(|mut joint| joint.rotation = Quat::from_rotation_z(angle));
        }
        times[usize::from(moves)].push(timed_frame(&mut app));
        let frame = app.world().resource::<SoftwareStats>().camera(camera).filter(|_| moves);
        serial.extend(frame.map(|frame| frame.serial_time.div_duration_f64(frame.time) * 100.0));
    }
    let [still, moving] = times.map(median);
    println!(
        "  still {still:.1} ms, moving {moving:.1} ms, {:.2}x; {:.1}% of the drawing is serial",
        moving / still,
        median(serial)
    );
}

/// A door opens on four props with three maps of 2048x2048 each: a second after they were added, and at once.
pub fn door() {
    for (name, wait) in [("loaded before", 60), ("added in that frame", 0)] {
        let mut app = software_app();
        let world = app.world_mut();
        stage(world, vec3(0.0, 1.5, 6.0));
        let (slab, paint) = (world.add_asset(Cuboid::new(20.0, 20.0, 0.2)), world.add_asset(Color::WHITE));
        let door = world
            .spawn((
                Mesh3d(slab),
                MeshMaterial3d::<StandardMaterial>(paint),
                Transform::from_xyz(0.0, 0.0, 2.0),
                Occluder,
            ))
            .id();
        (0..5).for_each(|_| app.update());
        (0..4u8).for_each(|index| add_prop(app.world_mut(), f32::from(index) * 1.2 - 1.8));
        for _ in 0..wait {
            app.update();
            std::thread::sleep(Duration::from_millis(12));
        }
        app.world_mut().despawn(door);
        let (first, later) = (timed_frame(&mut app), median((0..20).map(|_| timed_frame(&mut app)).collect()));
        println!("  {name}: {first:.1} ms, and then {later:.1} ms a frame");
    }
}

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
    let (mesh, material) = (world.add_asset(Sphere::new(0.5)), world.add_asset(material));
    world.spawn((Mesh3d(mesh), MeshMaterial3d::<StandardMaterial>(material), Transform::from_xyz(x, 1.0, 0.0)));
}
