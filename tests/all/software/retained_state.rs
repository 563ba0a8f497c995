//! What the software renderer carries from frame to frame: prepared assets, poses and the render scale.

use std::time::Duration;

use bevy::{
    mesh::{
        VertexAttributeValues,
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
};
use bevy_sightline::{SoftwareCamera, SoftwareStats};

use crate::support::{Game, flat};

fn filled(pixel: [u8; 4]) -> Image {
    let size = Extent3d { width: 700, height: 500, depth_or_array_layers: 1 };
    Image::new_fill(size, TextureDimension::D2, &pixel, TextureFormat::Rgba8UnormSrgb, default())
}

#[test]
fn an_asset_edited_at_any_stage_of_its_preparing_is_drawn_as_it_is_now() {
    let mut game = Game::drawing(32, 32);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    for (before, after) in (0..3).flat_map(|before| (0..3).map(move |after| (before, after))) {
        let (image, mesh) = (game.add(filled([255, 0, 0, 255])), game.add(Rectangle::from_length(0.1)));
        let prop = game.spawn((Mesh3d(mesh.clone()), Visibility::Hidden));
        game.paint(prop, StandardMaterial { base_color_texture: Some(image.clone()), unlit: true, ..default() });
        (0..before).for_each(|_| game.update());
        game.replace(&image, filled([0, 255, 0, 255]));
        game.replace(&mesh, Rectangle::from_length(100.0));
        (0..after).for_each(|_| game.update());
        game.insert(prop, Visibility::Visible);
        assert!(game.picture().pixels().all(|pixel| pixel.0 == [0, 255, 0]), "{before} and {after} frames");
        game.despawn(prop);
    }
}

#[test]
fn a_skin_is_drawn_where_its_joint_would_put_a_rigid_mesh() {
    let mut game = Game::drawing(64, 64);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.spawn(DirectionalLight { illuminance: 2000.0, ..default() });
    let mesh = Sphere::new(1.0).mesh().uv(12, 8);
    let count = mesh.count_vertices();
    let joint = game.shape(mesh.clone(), default());
    let skinned = mesh
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, VertexAttributeValues::Uint16x4(vec![[0; 4]; count]))
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![[0.25; 4]; count]);
    let inverse_bindposes = game.add(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY]));
    let skinned = game.shape(skinned, default());
    game.insert(skinned, SkinnedMesh { inverse_bindposes, joints: vec![joint] });
    let squashed = Transform::from_scale(vec3(1.5, 0.5, 1.0)).with_rotation(Quat::from_rotation_z(0.6));
    let poses = [
        Transform::IDENTITY,
        squashed,
        squashed,
        Transform::from_xyz(1e20, 0.0, 0.0),
        Transform::from_xyz(1.0, 0.5, 0.0),
    ];
    game.insert(joint, Visibility::Hidden);
    let ours = poses.map(|pose| {
        game.insert(joint, pose);
        game.picture()
    });
    game.despawn(skinned);
    for (pose, ours) in poses.into_iter().zip(&ours) {
        game.insert(joint, (pose, Visibility::Visible));
        assert!(game.picture().iter().zip(ours.iter()).filter(|(a, b)| a.abs_diff(**b) > 2).count() < 10, "{pose:?}");
    }
    assert!(ours[0] != ours[1]);
}

#[test]
fn the_render_scale_follows_the_target_and_the_interface_stays_sharp() {
    let mut game = Game::drawing(200, 100);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let ball = game.shape(Sphere::new(1.0), default());
    game.paint(ball, flat(Color::WHITE, AlphaMode::Opaque));
    game.spawn((
        Node { left: px(3), top: px(3), width: px(11), height: px(1), ..default() },
        BackgroundColor(Color::srgb(1.0, 0.0, 0.0)),
    ));
    // No machine meets the first target, and every one the second.
    for (target, scale) in [(Duration::from_nanos(1), 0.3), (Duration::from_secs(3600), 1.0)] {
        game.insert(camera, SoftwareCamera::default().with_target_frame_time(target));
        (0..8).for_each(|_| game.update());
        let picture = game.picture();
        assert_eq!(
            game.world().resource::<SoftwareStats>().camera(camera).map(|frame| frame.render_scale),
            Some(scale)
        );
        assert_eq!(picture.pixels().filter(|pixel| pixel.0 == [255, 0, 0]).count(), 11);
        assert_eq!(picture.pixels().any(|pixel| (1..255).contains(&pixel[1])), scale < 1.0);
    }
}
