//! Walls as people build them: of atlases, blocks, terrain and instances.

use bevy::{
    mesh::VertexAttributeValues,
    post_process::dof::DepthOfField,
    prelude::*,
    render::render_resource::TextureUsages,
    transform::systems::{propagate_parent_transforms, sync_simple_transforms},
};
use bevy_sightline::{NotOccluding, prelude::*};

use crate::support::{Custom, Game, WalledOff, atlas, custom, flat, left_half_material};

#[test]
fn a_wall_hides_while_it_uses_only_the_solid_part_of_an_atlas() {
    let holes_on_the_right = || atlas(true, |texel| texel.x >= 8);
    for alpha_mode in [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::AlphaToCoverage] {
        let mut game = Game::new();
        let WalledOff { camera, wall, cube } = game.walled_off();
        let image = game.add(holes_on_the_right());
        let solid = left_half_material(&image, alpha_mode);
        let material = game.paint(wall, solid.clone());

        // Each edit lets the cube show: by a new hole, by other coordinates, by the colour, or by vertex colours.
        let edits: [&dyn Fn(&mut Game); 4] = [
            &|game| game.replace(&image, atlas(true, |texel| texel == UVec2::new(4, 8))),
            &|game| game.replace(&material, StandardMaterial { uv_transform: default(), ..solid.clone() }),
            &|game| {
                game.replace(&material, StandardMaterial { base_color: Color::WHITE.with_alpha(0.4), ..solid.clone() });
            },
            &|game| {
                let colors = vec![[0.4f32; 4]; 24];
                let mesh =
                    game.add(Mesh::from(Cuboid::default()).with_inserted_attribute(Mesh::ATTRIBUTE_COLOR, colors));
                game.insert(wall, Mesh3d(mesh));
            },
        ];
        for edit in edits {
            game.replace(&image, holes_on_the_right());
            game.replace(&material, solid.clone());
            game.settle();
            game.expect(camera, &[wall], &[cube]);

            // It must count at once, and still after the build.
            edit(&mut game);
            game.expect(camera, &[wall, cube], &[]);
            game.settle();
            game.expect(camera, &[wall, cube], &[]);
        }
    }
}

/// The software renderer can make mipmaps, in which holes spread to the solid part.
#[test]
fn in_software_a_blended_wall_hides_nothing_if_its_atlas_has_holes_to_spread() {
    let mut game = Game::drawing(160, 90);
    let WalledOff { camera, wall, cube } = game.walled_off();
    let cases = [(AlphaMode::Blend, 8, false), (AlphaMode::Blend, 16, true), (AlphaMode::Mask(0.5), 8, true)];
    for (alpha_mode, first_hole, occludes) in cases {
        let image = game.add(atlas(true, |texel| texel.x >= first_hole));
        game.paint(wall, left_half_material(&image, alpha_mode));
        game.settle();
        assert_eq!(game.sees(camera, cube), !occludes);
    }
}

/// Each block alone is as small as a prop.
#[test]
fn small_blocks_hide_when_they_make_up_a_wall() {
    let mut game = Game::new();
    game.wall([0.0, -50.0, 0.0], [200.0, 1.0, 200.0]);
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    let center = |index: u8| vec3(f32::from(index / 9) - 4.0, f32::from(index % 9) - 4.0, 0.0) * 0.5;
    let blocks: Vec<_> = (0..81).map(|index| game.wall(center(index), Vec3::splat(0.5))).collect();
    game.wall([9.0, 0.0, 0.0], Vec3::splat(0.5));
    game.settle();
    game.expect(camera, &blocks, &[cube]);
    assert_eq!(game.status().tree_meshes, 82, "the floor and the blocks, but not the prop");

    // Taking the middle block out uncovers the side of the one to its right.
    game.despawn(blocks[40]);
    game.expect(camera, &[cube], &[]);
    let hit = game.run_system(|rays: LevelQuery| rays.cast_ray(Ray3d::new(Vec3::ZERO, Dir3::X), 1.0));
    assert_eq!(hit.map(|hit| (hit.entity, hit.distance)), Some((blocks[49], 0.25)));
}

#[test]
fn a_distant_hill_of_small_triangles_hides() {
    let mut game = Game::new();
    let mut ground = Plane3d::new(Vec3::Y, Vec2::splat(64.0)).mesh().subdivisions(127).build();
    if let Some(VertexAttributeValues::Float32x3(positions)) = ground.attribute_mut(Mesh::ATTRIBUTE_POSITION) {
        for [x, y, z] in positions {
            *y = 30.0 * (-(*x * *x + *z * *z) / 900.0).exp();
        }
    }
    let hill = game.shape(ground, default());
    game.join_level(hill);
    let [behind, above] = [8.0, 45.0].map(|height| game.block([0.0, height, -60.0], Vec3::splat(14.0)));
    let camera = game.camera([0.0, 10.0, 300.0], [0.0, 10.0, 0.0]);
    game.settle();
    game.expect(camera, &[hill, above], &[behind]);
}

#[test]
fn instances_cost_no_memory_for_their_triangles_and_rays_hit_them() {
    for alpha_mode in [AlphaMode::Opaque, AlphaMode::Mask(0.5)] {
        let mut game = Game::new();
        let WalledOff { camera, wall, cube } = game.walled_off();
        let ball = game.add::<Mesh>(Sphere::new(1.5).mesh().uv(40, 26));
        let image = game.add(atlas(true, |_| true));
        let material = MeshMaterial3d(game.add::<StandardMaterial>(left_half_material(&image, alpha_mode)));
        let mut copies = Vec::new();
        for index in 0..2000u16 {
            let transform = Transform::from_xyz(f32::from(index % 50) * 4.0, 0.0, -10.0 - f32::from(index / 50) * 4.0);
            copies.push(game.spawn((Mesh3d(ball.clone()), material.clone(), transform, ChildOf(game.level))));
        }
        game.settle();
        game.expect(camera, &[wall], &[&copies[..], &[cube]].concat());
        assert!(game.status().polygons < 20_000, "{:?}", game.status());

        let onto_last_copy = Ray3d::new(vec3(196.1, 9.0, -166.1), Dir3::NEG_Y);
        let hit = game.run_system(move |level: LevelQuery| level.cast_ray(onto_last_copy, 9.0));
        assert_eq!(hit.map(|hit| hit.entity), Some(copies[1999]));
    }
}

/// A custom shader may discard or move anything, so the plugin takes no such material for opaque by itself.
#[test]
fn a_custom_material_hides_once_its_type_or_its_mesh_is_declared_solid() {
    for is_solid_by_type in [false, true] {
        let mut game = Game::without_renderer(|app| {
            app.add_plugins((SightlinePlugin::default(), MaterialPlugin::<Custom>::default()));
            if is_solid_by_type {
                app.add_plugins(SolidMaterialPlugin::<Custom>::default());
            }
        });
        let WalledOff { camera, wall, cube } = game.walled_off();
        let material = game.add::<Custom>(custom(default()));
        game.swap_material(wall, &material);
        game.insert(wall, Name::new("toon wall"));

        if !is_solid_by_type {
            // Until the wall is declared solid, its level's status and a warning say why it does not occlude.
            game.expect(camera, &[wall, cube], &[]);
            game.settle();
            let shortfalls = game.status().shortfalls;
            assert_eq!(shortfalls.len(), 1);
            assert_eq!(shortfalls[0].reason, NotOccluding::UnknownMaterial);
            assert_eq!(shortfalls[0].example, Some(wall));
            game.assert_one_warning(&["100%", "toon wall", "SolidMaterialPlugin"]);
            game.insert(wall, SolidMaterial);
        }
        game.settle();
        game.expect(camera, &[wall], &[cube]);
        assert!(game.status().shortfalls.is_empty());
        game.assert_no_warnings();

        if is_solid_by_type {
            game.replace(&material, custom(Color::WHITE.with_alpha(0.5).into()));
        } else {
            game.remove::<SolidMaterial>(wall);
        }
        game.expect(camera, &[wall, cube], &[]);
    }
}

/// A blended wall writes no depth, and is not in the image that refraction reads. So both effects see past it.
#[test]
fn a_blended_wall_hides_nothing_from_depth_of_field_or_refraction() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    game.paint(wall, flat(Color::WHITE, AlphaMode::Blend));
    game.expect(camera, &[wall], &[cube]);

    game.insert(camera, DepthOfField::default());
    game.expect(camera, &[wall, cube], &[]);
    game.remove::<DepthOfField>(camera);
    game.expect(camera, &[wall], &[cube]);

    let glass = game.cube(Vec3::Z * 4.0);
    game.paint(glass, StandardMaterial { specular_transmission: 1.0, ..default() });
    game.expect(camera, &[wall, cube], &[]);
}

/// A masked wall's texture is searched for holes. That cannot be done for an image that changes in every frame, or
/// that only the GPU has.
#[test]
fn a_video_or_a_cameras_image_hides_nothing_and_holds_nothing_up() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let image = game.add(atlas(true, |_| false));
    game.paint(wall, left_half_material(&image, AlphaMode::Mask(0.5)));
    for frame in 0..20 {
        game.replace(&image, atlas(true, |_| false));
        game.update();
        if frame >= 5 {
            assert!(game.status().ready && game.sees(camera, cube), "frame {frame}");
        }
    }

    // Once the video stops, the wall occludes.
    game.settle();
    game.expect(camera, &[wall], &[cube]);

    let mut target = atlas(true, |_| false);
    target.texture_descriptor.usage |= TextureUsages::RENDER_ATTACHMENT;
    game.replace(&image, target);
    game.settle();
    game.expect(camera, &[wall, cube], &[]);
}

/// Faces between two blocks are left out of the tree, and must come back when one of the two goes.
#[test]
fn the_sides_of_a_tunnel_that_is_dug_through_blocks_hide() {
    // The camera is in the middle of 7 by 7 by 7 blocks.
    let mut game = Game::new();
    let center = |index: usize| vec3((index / 49) as f32, (index / 7 % 7) as f32, (index % 7) as f32) - 3.0;
    let blocks: Vec<_> = (0..343).map(|index| game.wall(center(index), Vec3::ONE)).collect();
    let camera = game.camera(Vec3::ZERO, Vec3::NEG_Z);
    let cube = game.cube([0.0, 0.0, -8.0]);
    game.settle();

    // The tunnel goes from the middle block towards the cube.
    for (dug, is_through) in [(171, false), (170, false), (169, false), (168, true)] {
        game.despawn(blocks[dug]);
        // This new block takes the number of the one that has gone, and must not get that one's faces.
        game.wall([dug as f32, 9.0, 0.0], Vec3::ONE);
        game.settle();
        assert_eq!(game.sees(camera, cube), is_through, "at {}", center(dug));
    }
}

#[test]
fn a_game_with_no_level_is_told_so_once() {
    let mut game = Game::new();
    game.despawn(game.level);
    game.camera(Vec3::Z, Vec3::ZERO);
    game.cube(Vec3::ZERO);
    game.run_frames(400);
    game.assert_one_warning(&["StaticLevel"]);
}

/// In both cases the wall's `GlobalTransform` is not exactly the product of the `Transform`s above it.
#[test]
fn walls_hide_that_hang_from_a_far_pivot_or_have_their_global_transforms_written() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let root = Transform::from_rotation(Quat::from_euler(EulerRot::YXZ, 0.7, 0.2, 0.1));
    let pivot = Transform::from_xyz(800.0, 0.0, 600.0);
    let parent = game.spawn((pivot, Visibility::default(), ChildOf(game.level)));
    let in_place = GlobalTransform::from(*game.get::<Transform>(wall)).reparented_to(&(root * pivot).into());
    game.insert(game.level, root);
    game.insert(wall, (in_place, ChildOf(parent)));
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert_eq!(game.status().tree_meshes, 1);

    // A floating origin writes `GlobalTransform` in every frame, whatever the `Transform`s say.
    let write = move |mut transforms: Query<&mut GlobalTransform>| {
        *transforms.get_mut(wall).unwrap() =
            Transform::from_xyz(0.0, 0.0, 1.0).with_scale(vec3(20.0, 20.0, 0.2)).into();
    };
    let write = write.after(sync_simple_transforms).after(propagate_parent_transforms);
    game.add_systems(PostUpdate, write.in_set(TransformSystems::Propagate));
    let nearer = game.cube([0.0, 0.0, 0.5]);
    game.settle();
    game.expect(camera, &[wall], &[cube, nearer]);
    assert_eq!(game.status().tree_meshes, 1);
}
