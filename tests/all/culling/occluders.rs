//! Scenes about what may occlude, and what may be occluded.

use bevy::{
    asset::RenderAssetUsages,
    camera::{
        primitives::Aabb,
        visibility::{RenderLayers, VisibilityRange},
    },
    ecs::entity_disabling::Disabled,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
    render::render_resource::Face,
};
use bevy_sightline::{SoftwareStats, prelude::*};

use crate::support::{Game, WalledOff, flat, looking, merged_boxes};

#[test]
fn scene_02_a_hidden_pillar_keeps_its_shadow() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 2.0, 8.0], Vec3::ZERO);
    game.wall([0.0, -0.1, 0.0], [40.0, 0.2, 40.0]);
    game.wall([0.0, 1.5, 0.0], [3.0, 3.0, 0.2]);
    let pillar = game.block([0.0, 1.0, -1.0], [0.5, 2.0, 0.5]);
    game.settle();
    assert!(!game.is_view_visible(pillar));

    let lights = [game.directional_light([1.0, 0.5, 0.0]), game.point_light([2.0, 2.0, -1.5], 20.0)];
    game.expect(camera, &[], &[pillar]);
    assert!(game.is_view_visible(pillar));
    for light in lights {
        assert!(game.caster_lists(light, camera).concat().contains(&pillar));
    }
}

#[test]
fn scene_21_a_hidden_local_light_stays_while_its_light_reaches_view() {
    let mut game = Game::new();
    let camera = game.walled_off().camera;
    // These lights have no shadows, so those whose range passes the wall shine through it.
    let behind_wall = Transform::from_xyz(0.0, 0.0, -4.0);
    let [long_point, short_point] =
        [6.0, 2.0].map(|range| game.spawn((PointLight { range, ..default() }, behind_wall)));
    let [long_spot, short_spot] = [6.0, 2.0].map(|range| game.spawn((SpotLight { range, ..default() }, behind_wall)));
    game.expect(camera, &[long_point, long_spot], &[short_point, short_spot]);

    game.edit::<PointLight>(short_point).range = 5.0;
    game.expect(camera, &[short_point], &[short_spot]);
}

/// Materials are read in each frame, so a change counts at once and needs no build.
#[test]
fn scene_04_a_wall_hides_only_while_it_is_known_to_be_opaque() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let missing = game.world().resource::<Assets<Image>>().reserve_handle();
    let see_through = [
        flat(Color::WHITE.with_alpha(0.99), AlphaMode::Blend),
        flat(Color::WHITE.with_alpha(0.49), AlphaMode::Mask(0.5)),
        flat(Color::WHITE.with_alpha(0.99), AlphaMode::AlphaToCoverage),
        flat(Color::WHITE, AlphaMode::Add),
        flat(Color::WHITE, AlphaMode::Multiply),
        StandardMaterial { specular_transmission: 0.5, ..default() },
        StandardMaterial { depth_bias: -1e6, ..default() },
        StandardMaterial { base_color_texture: Some(missing), ..default() },
    ];
    for material in see_through {
        let handle = game.paint(wall, material.clone());
        game.expect(camera, &[wall, cube], &[]);
        game.replace(&handle, StandardMaterial::default());
        game.expect(camera, &[wall], &[cube]);
        game.replace(&handle, material);
        game.expect(camera, &[wall, cube], &[]);
    }

    game.remove::<MeshMaterial3d<StandardMaterial>>(wall);
    game.expect(camera, &[wall, cube], &[]);
    assert_eq!(game.status().builds, 1);
}

/// The posters are at exactly the wall's depth, so any rounding in the wrong direction would cull them.
#[test]
fn scene_05_a_poster_in_a_walls_plane_stays_from_every_angle() {
    let mut game = Game::new();
    let pose = Transform::from_xyz(31.7, -4.3, 12.9).with_rotation(Quat::from_euler(EulerRot::YXZ, 0.7, 0.2, 0.1));
    let [wall, poster_in_level, loose_poster] =
        [20.0, 1.5, 1.0].map(|size| game.shape(Rectangle::from_length(size), pose));
    game.join_level(wall);
    game.join_level(poster_in_level);
    let cube = game.block(pose * Vec3::NEG_Z, Vec3::splat(0.1));
    let camera = game.camera(Vec3::ONE, Vec3::ZERO);
    game.settle();

    // The camera spirals from head on to a grazing angle.
    for step in 0..200 {
        let direction = Quat::from_rotation_z(step as f32) * Quat::from_rotation_y(step as f32 * 0.0068) * Vec3::Z;
        let distance = 0.5 + (step % 13) as f32;
        game.insert(camera, looking(pose * (direction * distance), pose.translation));
        game.expect(camera, &[wall, poster_in_level, loose_poster], &[cube]);
    }
}

#[test]
fn scene_06_a_door_opens_in_the_same_frame() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    let door = game.wall(Vec3::ZERO, [2.2, 20.0, 0.1]);
    game.insert(door, Occluder);
    let aside = game.cube([4.0, 0.0, -3.0]);
    for x in [-11.0, 11.0] {
        game.wall([x, 0.0, 0.0], [20.0, 20.0, 0.2]);
    }
    game.settle();

    for x in [0.0, 2.0, 0.0] {
        game.edit::<Transform>(door).translation.x = x;
        game.expect(camera, &[], &[aside]);
        assert_eq!(game.sees(camera, cube), x != 0.0);
    }

    game.insert(door, Visibility::Hidden);
    game.expect(camera, &[cube], &[aside]);

    // An `Occluder` needs no level.
    game.insert(door, Visibility::Inherited);
    game.remove::<ChildOf>(door);
    game.expect(camera, &[door], &[cube]);

    game.despawn(door);
    game.expect(camera, &[cube], &[aside]);
    assert_eq!(game.status().builds, 1);
}

/// Their vertices are not where their mesh assets say, and may be outside their boxes.
#[test]
fn scene_12_deforming_meshes_are_drawn_and_never_occlude() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let [skinned, morphed] = [-1.0, 1.0].map(|x| game.cube([x, 0.0, -3.0]));
    game.insert(skinned, SkinnedMesh::default());
    game.insert(morphed, MeshMorphWeights::Value { weights: vec![1.0] });
    game.expect(camera, &[skinned, morphed], &[cube]);

    game.insert(wall, SkinnedMesh::default());
    game.expect(camera, &[cube], &[]);
    game.insert(wall, Occluder);
    game.settle();
    game.expect(camera, &[cube], &[]);
}

/// Bevy takes a `RENDER_WORLD` mesh's data away. It must occlude whether it joins the level before or after that.
#[test]
fn scene_14_a_mesh_that_moves_to_the_gpu() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    let [early, late] = [(); 2].map(|()| {
        let mut mesh = Mesh::from(Cuboid::new(20.0, 20.0, 0.2)).with_removed_attribute(Mesh::ATTRIBUTE_UV_0);
        mesh.asset_usage = RenderAssetUsages::RENDER_WORLD;
        game.shape(mesh, Transform::IDENTITY)
    });
    game.join_level(early);
    game.update();
    for wall in [early, late] {
        let mesh = game.get::<Mesh3d>(wall).id();
        game.extract_mesh_data(mesh);
    }
    game.settle();
    game.expect(camera, &[early], &[cube]);
    game.assert_no_warnings();

    game.despawn(early);
    game.join_level(late);
    game.settle();
    game.expect(camera, &[late], &[cube]);
    game.assert_no_warnings();
}

#[test]
fn scene_15_a_wall_that_the_camera_does_not_draw_hides_nothing() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let other = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.insert(other, RenderLayers::from_layers(&[0, 1]));
    game.insert(wall, RenderLayers::layer(1));
    game.expect(camera, &[cube], &[wall]);
    game.expect(other, &[wall], &[cube]);
    game.remove::<RenderLayers>(wall);

    // The camera is 8 units away, so the wall is out of range, fading, and in range.
    for (end_margin, occludes) in [(5.0..5.0, false), (7.0..9.0, false), (10.0..12.0, true)] {
        game.insert(wall, VisibilityRange { start_margin: 0.0..0.0, end_margin, use_aabb: false });
        game.update();
        assert_eq!(game.sees(camera, cube), !occludes);
    }

    game.insert(game.level, Visibility::Hidden);
    game.expect(camera, &[cube], &[wall]);
    game.insert(game.level, Visibility::Inherited);
    game.expect(camera, &[wall], &[cube]);

    game.insert(wall, Disabled);
    game.expect(camera, &[cube], &[wall]);
    game.remove::<Disabled>(wall);
    game.settle();
    game.expect(camera, &[wall], &[cube]);
}

/// Four things each swap the side of a quad that is drawn. They are tried in every combination, with each cull mode.
#[test]
fn scene_16_a_quad_hides_exactly_when_it_is_drawn() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    let quad = game.shape(Rectangle::from_length(20.0), default());
    game.join_level(quad);
    let mirror = |is_mirrored| Transform::from_scale(vec3(if is_mirrored { -1.0 } else { 1.0 }, 1.0, 1.0));

    for cull_mode in [Some(Face::Back), Some(Face::Front), None] {
        for case in 0..16 {
            let [is_turned, is_mirrored, is_root_mirrored, is_inverted] = [1, 2, 4, 8].map(|bit| case & bit != 0);
            let turn = Quat::from_rotation_y(if is_turned { 3.1 } else { 0.0 });
            game.insert(quad, mirror(is_mirrored).with_rotation(turn));
            game.insert(game.level, mirror(is_root_mirrored));
            game.edit::<Camera>(camera).invert_culling = is_inverted;
            game.paint(quad, StandardMaterial { cull_mode, ..default() });
            game.settle();

            let is_swapped = is_turned ^ is_mirrored ^ is_root_mirrored ^ is_inverted;
            let facing = if is_swapped { Face::Back } else { Face::Front };
            assert_eq!(game.sees(camera, cube), cull_mode == Some(facing), "case {case} with {cull_mode:?}");
        }
    }
}

/// One mesh must hide props in its own far rooms, and the software renderer must skip its hidden parts.
#[test]
fn scene_17_twenty_rooms_in_one_mesh() {
    let mut game = Game::drawing(320, 180);
    let room = |index: u8| Vec3::Z * f32::from(index) * -6.0;
    let mut boxes = Vec::new();
    for index in 0..20 {
        for slat in 0..40u8 {
            boxes.push((room(index) + vec3(f32::from(slat) * 0.1 - 2.0, 0.0, -2.0), vec3(0.06, 2.0, 0.2)));
        }
        boxes.push((room(index) - Vec3::Z * 3.0, vec3(30.0, 30.0, 0.2)));
    }
    let rooms = game.shape(merged_boxes(boxes), default());
    game.join_level(rooms);
    let props: Vec<_> = (0..20).map(|index| game.cube(room(index))).collect();
    let camera = game.camera([0.0, 0.0, 2.5], Vec3::ZERO);
    game.settle();
    game.expect(camera, &[rooms, props[0]], &props[1..]);

    let triangles_drawn = |game: &Game| game.world().resource::<SoftwareStats>().camera(camera).unwrap().work.triangles;
    let with_culling = triangles_drawn(&game);
    let image = game.screenshot();
    game.insert(camera, CullingSettings::FRUSTUM_ONLY);
    assert!(game.screenshot() == image);
    let without_culling = triangles_drawn(&game);
    assert!(with_culling * 3 < without_culling, "{with_culling} of {without_culling}");
}

/// Boxes that are flat, empty, NaN or infinite could spoil the cells of the octree that hold other entities.
#[test]
fn scene_18_odd_bounds_harm_nothing_else() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube: hidden } = game.walled_off();
    let crowd: Vec<_> =
        (0..200u8).map(|index| game.block([f32::from(index) * 0.01, 0.0, 4.0], [0.5, 0.0, 0.5])).collect();
    let empty = game.wall(Vec3::Z, Vec3::ZERO);
    let nan = game.wall(Vec3::NAN, Vec3::ONE);
    let falling = game.wall(Vec3::Z, Vec3::ONE);
    let endless_bounds = Aabb { center: Vec3A::ZERO, half_extents: Vec3A::INFINITY };
    let endless = game.spawn((Visibility::Visible, Transform::IDENTITY, endless_bounds));

    // It falls faster and faster, until its position overflows.
    let kept = [&crowd[..], &[wall, empty, nan]].concat();
    for step in 0..300 {
        game.edit::<Transform>(falling).translation.y = -10.0 * 1.35f32.powi(step);
        game.expect(camera, &kept, &[hidden]);
    }
    assert!(game.is_view_visible(endless));
}

#[test]
fn entities_can_opt_out_either_way() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let [other, off_screen, biased] = [1.0, 100.0, -1.0].map(|x| game.cube([x, 0.0, -3.0]));
    game.insert(cube, NeverOccluded);
    game.insert(off_screen, NeverOccluded);
    // A depth bias can bring a mesh out in front of the wall.
    game.paint(biased, StandardMaterial { depth_bias: 1e7, ..default() });
    game.expect(camera, &[cube, biased], &[other, off_screen]);

    game.insert(wall, NeverOccludes);
    game.expect(camera, &[other], &[off_screen]);

    game.remove::<NeverOccludes>(wall);
    game.remove::<NeverOccluded>(cube);
    game.settle();
    game.expect(camera, &[biased], &[cube, other]);
}

/// None of its triangles is large enough to be worth drawing alone.
#[test]
fn a_dense_curved_wall_hides_too() {
    let mut game = Game::new();
    let dome = game.shape(Sphere::new(3.0).mesh().uv(96, 96), default());
    game.join_level(dome);
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let behind = game.cube([0.0, 0.0, -5.0]);
    let beside = game.cube([6.0, 0.0, -5.0]);
    game.settle();
    game.expect(camera, &[dome, beside], &[behind]);
}
