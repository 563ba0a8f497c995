//! Scenes about what may hide, and what may be hidden.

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
use bevy_sightline::prelude::*;

use crate::support::{Game, flat, looking, merged};

#[test]
fn scene_02_a_hidden_pillar_keeps_its_shadow() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 2.0, 8.0], Vec3::ZERO);
    game.wall([0.0, -0.1, 0.0], [40.0, 0.2, 40.0]);
    game.wall([0.0, 1.5, 0.0], [3.0, 3.0, 0.2]);
    let pillar = game.block([0.0, 1.0, -1.0], [0.5, 2.0, 0.5]);
    game.settle();
    assert!(!game.get::<ViewVisibility>(pillar).get());
    let lights = [game.directional_light([1.0, 0.5, 0.0]), game.point_light([2.0, 2.0, -1.5], 20.0)];
    game.expect(camera, &[], &[pillar]);
    assert!(game.get::<ViewVisibility>(pillar).get());
    for light in lights {
        assert!(game.caster_lists(light, camera).concat().contains(&pillar));
    }
}

#[test]
fn scene_21_a_hidden_local_light_stays_while_its_light_reaches_view() {
    let mut game = Game::new();
    let [camera, ..] = game.walled_off();
    let [reaching, enclosed] =
        [6.0, 2.0].map(|range| game.spawn((PointLight { range, ..default() }, Transform::from_xyz(0.0, 0.0, -4.0))));
    let [beam, short_beam] =
        [6.0, 2.0].map(|range| game.spawn((SpotLight { range, ..default() }, Transform::from_xyz(0.0, 0.0, -4.0))));
    game.expect(camera, &[reaching, beam], &[enclosed, short_beam]);
    game.edit::<PointLight>(enclosed).range = 5.0;
    game.expect(camera, &[enclosed], &[short_beam]);
}

#[test]
fn scene_04_a_wall_hides_only_while_it_is_known_to_be_opaque() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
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

#[test]
fn scene_05_a_poster_in_a_walls_plane_stays_from_every_angle() {
    let mut game = Game::new();
    let place = Transform::from_xyz(31.7, -4.3, 12.9).with_rotation(Quat::from_euler(EulerRot::YXZ, 0.7, 0.2, 0.1));
    let [wall, in_level, loose] = [20.0, 1.5, 1.0].map(|size| game.shape(Rectangle::from_length(size), place));
    game.join_level(wall);
    game.join_level(in_level);
    let (cube, camera) = (game.block(place * Vec3::NEG_Z, Vec3::splat(0.1)), game.camera(Vec3::ONE, Vec3::ZERO));
    game.settle();
    for step in 0..200 {
        let direction = Quat::from_rotation_z(step as f32) * Quat::from_rotation_y(step as f32 * 0.0068) * Vec3::Z;
        game.insert(camera, looking(place * (direction * (0.5 + (step % 13) as f32)), place.translation));
        game.expect(camera, &[wall, in_level, loose], &[cube]);
    }
}

#[test]
fn scene_06_a_door_opens_in_the_same_frame() {
    let mut game = Game::new();
    let (camera, cube, door) = (
        game.camera([0.0, 0.0, 8.0], Vec3::ZERO),
        game.cube([0.0, 0.0, -3.0]),
        game.wall(Vec3::ZERO, [2.2, 20.0, 0.1]),
    );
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
    game.insert(door, Visibility::Inherited);
    game.remove::<ChildOf>(door);
    game.expect(camera, &[door], &[cube]);
    game.despawn(door);
    game.expect(camera, &[cube], &[aside]);
    assert_eq!(game.status().builds, 1);
}

#[test]
fn scene_12_deforming_meshes_are_drawn_and_never_occlude() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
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

#[test]
fn scene_14_a_mesh_that_moves_to_the_gpu() {
    let mut game = Game::new();
    let gpu_only = || Mesh::from(Cuboid::new(20.0, 20.0, 0.2)).with_removed_attribute(Mesh::ATTRIBUTE_UV_0);
    let (camera, cube) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, -3.0]));
    let [early, late] = [(); 2].map(|()| {
        let mut mesh = gpu_only();
        mesh.asset_usage = RenderAssetUsages::RENDER_WORLD;
        game.shape(mesh, Transform::IDENTITY)
    });
    game.join_level(early);
    game.update();
    for wall in [early, late] {
        let mesh = game.get::<Mesh3d>(wall).id();
        game.world_mut().resource_mut::<Assets<Mesh>>().get_mut_untracked(mesh).unwrap().take_gpu_data().unwrap();
    }
    game.settle();
    game.expect(camera, &[early], &[cube]);
    assert_eq!(game.warnings(), [""; 0]);

    game.despawn(early);
    game.join_level(late);
    game.settle();
    game.expect(camera, &[late], &[cube]);
    assert_eq!(game.warnings(), [""; 0]);
}

#[test]
fn scene_15_a_wall_that_the_camera_does_not_draw_hides_nothing() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let other = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.insert(other, RenderLayers::from_layers(&[0, 1]));
    game.insert(wall, RenderLayers::layer(1));
    game.expect(camera, &[cube], &[wall]);
    game.expect(other, &[wall], &[cube]);
    game.remove::<RenderLayers>(wall);

    for (end_margin, hides) in [(5.0..5.0, false), (7.0..9.0, false), (10.0..12.0, true)] {
        game.insert(wall, VisibilityRange { start_margin: 0.0..0.0, end_margin, use_aabb: false });
        game.update();
        assert_eq!(game.sees(camera, cube), !hides);
    }
    let level = game.level;
    game.insert(level, Visibility::Hidden);
    game.expect(camera, &[cube], &[wall]);
    game.insert(level, Visibility::Inherited);
    game.expect(camera, &[wall], &[cube]);
    game.insert(wall, Disabled);
    game.expect(camera, &[cube], &[wall]);
    game.remove::<Disabled>(wall);
    game.settle();
    game.expect(camera, &[wall], &[cube]);
}

#[test]
fn scene_16_a_quad_hides_exactly_when_it_is_drawn() {
    let mut game = Game::new();
    let (camera, cube, quad) = (
        game.camera([0.0, 0.0, 8.0], Vec3::ZERO),
        game.cube([0.0, 0.0, -3.0]),
        game.shape(Rectangle::from_length(20.0), default()),
    );
    game.join_level(quad);
    for case in 0..48 {
        let [is_turned, is_mirrored, is_root_mirrored, is_inverted] = [1, 2, 4, 8].map(|bit| case & bit != 0);
        let mirror = |yes| Transform::from_scale(Vec3::new(if yes { -1.0 } else { 1.0 }, 1.0, 1.0));
        let (cull_mode, level) = ([Some(Face::Back), Some(Face::Front), None][case / 16], game.level);
        game.insert(quad, mirror(is_mirrored).with_rotation(Quat::from_rotation_y(if is_turned { 3.1 } else { 0.0 })));
        game.insert(level, mirror(is_root_mirrored));
        game.edit::<Camera>(camera).invert_culling = is_inverted;
        game.paint(quad, StandardMaterial { cull_mode, ..default() });
        game.settle();
        let shown = if is_turned ^ is_mirrored ^ is_root_mirrored ^ is_inverted { Face::Back } else { Face::Front };
        assert_eq!(game.sees(camera, cube), cull_mode == Some(shown), "case {case}");
    }
}

#[test]
fn scene_17_twenty_rooms_in_one_mesh() {
    let mut game = Game::drawing(320, 180);
    let room = |index: u8| Vec3::Z * f32::from(index) * -6.0;
    let walls = (0..20).flat_map(|index| {
        let slats = (0..40u8).map(move |slat| {
            (room(index) + Vec3::new(f32::from(slat) * 0.1 - 2.0, 0.0, -2.0), Vec3::new(0.06, 2.0, 0.2))
        });
        slats.chain([(room(index) - Vec3::Z * 3.0, Vec3::new(30.0, 30.0, 0.2))])
    });
    let rooms = game.shape(merged(walls), default());
    game.join_level(rooms);
    let props: Vec<_> = (0..20).map(|index| game.cube(room(index))).collect();
    let camera = game.camera([0.0, 0.0, 2.5], Vec3::ZERO);
    game.settle();
    game.expect(camera, &[rooms, props[0]], &props[1..]);
    let triangles =
        |game: &Game| game.world().resource::<bevy_sightline::SoftwareStats>().camera(camera).unwrap().work.triangles;
    let (culled, picture) = (triangles(&game), game.picture());
    game.insert(camera, CullingSettings::FRUSTUM_ONLY);
    assert!(game.picture() == picture && culled * 3 < triangles(&game), "{culled} of {}", triangles(&game));
}

#[test]
fn scene_18_odd_bounds_harm_nothing_else() {
    let mut game = Game::new();
    let [camera, wall, hidden] = game.walled_off();
    let crowd: Vec<_> =
        (0..200u8).map(|index| game.block([f32::from(index) * 0.01, 0.0, 4.0], [0.5, 0.0, 0.5])).collect();
    let [zero, nan, falling] =
        [(Vec3::Z, 0.0), (Vec3::NAN, 1.0), (Vec3::Z, 1.0)].map(|(centre, size)| game.wall(centre, Vec3::splat(size)));
    let endless = game.spawn((
        Visibility::Visible,
        Transform::IDENTITY,
        Aabb { center: Vec3A::ZERO, half_extents: Vec3A::INFINITY },
    ));
    for step in 0..300 {
        game.edit::<Transform>(falling).translation.y = -10.0 * 1.35f32.powi(step);
        game.expect(camera, &[&crowd[..], &[wall, zero, nan]].concat(), &[hidden]);
    }
    assert!(game.get::<ViewVisibility>(endless).get());
}

#[test]
fn entities_can_opt_out_either_way() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let [other, off_screen, biased] = [1.0, 100.0, -1.0].map(|x| game.cube([x, 0.0, -3.0]));
    game.insert(cube, NeverOccluded);
    game.insert(off_screen, NeverOccluded);
    game.paint(biased, StandardMaterial { depth_bias: 1e7, ..default() });
    game.expect(camera, &[cube, biased], &[other, off_screen]);
    game.insert(wall, NeverOccludes);
    game.expect(camera, &[other], &[off_screen]);
    game.remove::<NeverOccludes>(wall);
    game.remove::<NeverOccluded>(cube);
    game.settle();
    game.expect(camera, &[biased], &[cube, other]);
}

#[test]
fn a_dense_curved_wall_hides_too() {
    let mut game = Game::new();
    let dome = game.shape(Sphere::new(3.0).mesh().uv(96, 96), default());
    game.join_level(dome);
    let (camera, behind, beside) =
        (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, -5.0]), game.cube([6.0, 0.0, -5.0]));
    game.settle();
    game.expect(camera, &[dome, beside], &[behind]);
}
