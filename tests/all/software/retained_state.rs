//! What the software renderer carries from frame to frame: prepared assets, poses and the render scale.

use std::time::Duration;

use bevy::{
    mesh::skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
};
use bevy_sightline::{SoftwareCamera, SoftwareStats};

use crate::support::{GREEN, Game, RED, bound_to_first_joint, count_pixels, flat, unlit_texture};

/// An image of one colour, which is large enough that it takes a while to prepare.
fn filled_image(pixel: [u8; 4]) -> Image {
    let size = Extent3d { width: 700, height: 500, depth_or_array_layers: 1 };
    Image::new_fill(size, TextureDimension::D2, &pixel, TextureFormat::Rgba8UnormSrgb, default())
}

/// Assets are prepared in the background, so the result for an old version could arrive after an edit.
#[test]
fn an_asset_edited_at_any_stage_of_its_preparing_is_drawn_as_it_is_now() {
    let mut game = Game::drawing(32, 32);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    for frames_before in 0..3 {
        for frames_after in 0..3 {
            let image = game.add(filled_image([255, 0, 0, 255]));
            let mesh = game.add(Rectangle::from_length(0.1));
            let quad = game.spawn((Mesh3d(mesh.clone()), Visibility::Hidden));
            game.paint(quad, unlit_texture(image.clone()));
            game.run_frames(frames_before);

            game.replace(&image, filled_image([0, 255, 0, 255]));
            game.replace(&mesh, Rectangle::from_length(100.0));
            game.run_frames(frames_after);

            game.insert(quad, Visibility::Visible);
            assert_eq!(count_pixels(&game.screenshot(), GREEN), 32 * 32, "{frames_before} and {frames_after} frames");
            game.despawn(quad);
        }
    }
}

#[test]
fn a_skin_is_drawn_where_its_joint_would_put_a_rigid_mesh() {
    let mut game = Game::drawing(64, 64);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.spawn(DirectionalLight { illuminance: 2000.0, ..default() });
    let mesh = Sphere::new(1.0).mesh().uv(12, 8);
    // The joint has a rigid copy of the mesh, which is the reference.
    let joint = game.shape(mesh.clone(), default());
    let inverse_bindposes = game.add(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY]));
    let skinned = game.shape(bound_to_first_joint(mesh, Vec4::splat(0.25)), default());
    game.insert(skinned, SkinnedMesh { inverse_bindposes, joints: vec![joint] });

    // One pose is repeated, so that it can be kept, and one is absurdly far away.
    let squashed = Transform::from_scale(vec3(1.5, 0.5, 1.0)).with_rotation(Quat::from_rotation_z(0.6));
    let poses = [
        Transform::IDENTITY,
        squashed,
        squashed,
        Transform::from_xyz(1e20, 0.0, 0.0),
        Transform::from_xyz(1.0, 0.5, 0.0),
    ];
    game.insert(joint, Visibility::Hidden);
    let skinned_images = poses.map(|pose| {
        game.insert(joint, pose);
        game.screenshot()
    });
    assert!(skinned_images[0] != skinned_images[1]);

    game.despawn(skinned);
    for (pose, skinned_image) in poses.into_iter().zip(&skinned_images) {
        game.insert(joint, (pose, Visibility::Visible));
        let rigid_image = game.screenshot();
        let wrong_channels = rigid_image.iter().zip(skinned_image.iter()).filter(|(a, b)| a.abs_diff(**b) > 2);
        assert!(wrong_channels.count() < 10, "{pose:?}");
    }
}

#[test]
fn the_render_scale_follows_the_target_and_the_interface_stays_sharp() {
    let mut game = Game::drawing(200, 100);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let ball = game.shape(Sphere::new(1.0), default());
    game.paint(ball, flat(Color::WHITE, AlphaMode::Opaque));
    let thin_line = Node { left: px(3), top: px(3), width: px(11), height: px(1), ..default() };
    game.spawn((thin_line, BackgroundColor(RED)));

    // No machine meets the first target, and every machine meets the second.
    for (target, scale) in [(Duration::from_nanos(1), 0.3), (Duration::from_secs(3600), 1.0)] {
        game.insert(camera, SoftwareCamera::default().with_target_frame_time(target));
        game.run_frames(8);
        let image = game.screenshot();

        let frame = game.world().resource::<SoftwareStats>().camera(camera).unwrap();
        assert_eq!(frame.render_scale, scale);
        assert_eq!(count_pixels(&image, RED), 11);
        let ball_is_blurred = image.pixels().any(|pixel| (1..255).contains(&pixel[1]));
        assert_eq!(ball_is_blurred, scale < 1.0);
    }
}
