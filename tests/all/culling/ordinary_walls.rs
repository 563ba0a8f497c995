//! Walls as people build them: of atlases, blocks, terrain and instances.

use bevy::{
    mesh::VertexAttributeValues, post_process::dof::DepthOfField, prelude::*, render::render_resource::TextureUsages,
};
use bevy_sightline::{NotOccluding, prelude::*};

use crate::support::{Custom, Game, Plain, atlas, flat, of_left_half};

#[test]
fn a_wall_hides_while_it_uses_only_the_solid_part_of_an_atlas() {
    for mode in [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::AlphaToCoverage] {
        let mut game = Game::new();
        let [camera, wall, cube] = game.walled_off();
        let image = game.add(atlas(true, |texel| texel.x >= 8));
        let material = game.paint(wall, of_left_half(&image, mode));
        let hides_until = |game: &mut Game, edit: &dyn Fn(&mut Game)| {
            game.replace(&image, atlas(true, |texel| texel.x >= 8));
            game.replace(&material, of_left_half(&image, mode));
            game.settle();
            game.expect(camera, &[wall], &[cube]);
            edit(game);
            game.expect(camera, &[wall, cube], &[]);
            game.settle();
            game.expect(camera, &[wall, cube], &[]);
        };
        hides_until(&mut game, &|game| game.replace(&image, atlas(true, |texel| texel == UVec2::new(4, 8))));
        hides_until(&mut game, &|game| {
            game.replace(&material, StandardMaterial { uv_transform: default(), ..of_left_half(&image, mode) })
        });
        hides_until(&mut game, &|game| {
            game.replace(
                &material,
                StandardMaterial { base_color: Color::WHITE.with_alpha(0.4), ..of_left_half(&image, mode) },
            )
        });
        hides_until(&mut game, &|game| {
            let mesh = game.add(
                Mesh::from(Cuboid::default()).with_inserted_attribute(Mesh::ATTRIBUTE_COLOR, vec![[0.4f32; 4]; 24]),
            );
            game.insert(wall, Mesh3d(mesh));
        });
    }
}

#[test]
fn in_software_a_blended_wall_hides_nothing_if_its_atlas_has_holes_to_spread() {
    let mut game = Game::drawing(160, 90);
    let [camera, wall, cube] = game.walled_off();
    for (mode, first_hole, hides) in
        [(AlphaMode::Blend, 8, false), (AlphaMode::Blend, 16, true), (AlphaMode::Mask(0.5), 8, true)]
    {
        let image = game.add(atlas(true, |texel| texel.x >= first_hole));
        game.paint(wall, of_left_half(&image, mode));
        game.settle();
        assert_eq!(game.sees(camera, cube), !hides);
    }
}

#[test]
fn small_blocks_hide_when_they_make_up_a_wall() {
    let mut game = Game::new();
    game.wall([0.0, -50.0, 0.0], [200.0, 1.0, 200.0]);
    let (camera, cube) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, -3.0]));
    let place = |index: u8| vec3(f32::from(index / 9) - 4.0, f32::from(index % 9) - 4.0, 0.0) * 0.5;
    let blocks: Vec<_> = (0..81).map(|index| game.wall(place(index), Vec3::splat(0.5))).collect();
    game.wall([9.0, 0.0, 0.0], Vec3::splat(0.5));
    game.settle();
    game.expect(camera, &blocks, &[cube]);
    assert_eq!(game.status().tree_meshes, 82, "the floor and the blocks, but not the prop");

    game.despawn(blocks[40]);
    game.expect(camera, &[cube], &[]);
    let hit = game.run_system(|rays: LevelQuery| rays.cast_ray(Ray3d::new(Vec3::ZERO, Dir3::X), 1.0));
    assert_eq!(hit.map(|hit| (hit.entity, hit.distance)), Some((blocks[49], 0.25)));
}

#[test]
fn a_distant_hill_of_small_triangles_hides() {
    let mut game = Game::new();
    let mut ground = Plane3d::new(Vec3::Y, Vec2::splat(64.0)).mesh().subdivisions(127).build();
    if let Some(VertexAttributeValues::Float32x3(points)) = ground.attribute_mut(Mesh::ATTRIBUTE_POSITION) {
        points.iter_mut().for_each(|[x, y, z]| *y = 30.0 * (-(*x * *x + *z * *z) / 900.0).exp());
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
    for mode in [AlphaMode::Opaque, AlphaMode::Mask(0.5)] {
        let mut game = Game::new();
        let [camera, wall, cube] = game.walled_off();
        let (ball, image) = (game.add::<Mesh>(Sphere::new(1.5).mesh().uv(40, 26)), game.add(atlas(true, |_| true)));
        let material = MeshMaterial3d(game.add::<StandardMaterial>(of_left_half(&image, mode)));
        let copies: Vec<_> = (0..2000u16)
            .map(|index| {
                let place = Transform::from_xyz(f32::from(index % 50) * 4.0, 0.0, -10.0 - f32::from(index / 50) * 4.0);
                game.spawn((Mesh3d(ball.clone()), material.clone(), place, ChildOf(game.level)))
            })
            .collect();
        game.settle();
        game.expect(camera, &[wall], &[&copies[..], &[cube]].concat());
        assert!(game.status().polygons < 20_000, "{:?}", game.status());
        let hit =
            game.run_system(|rays: LevelQuery| rays.cast_ray(Ray3d::new(vec3(196.1, 9.0, -166.1), Dir3::NEG_Y), 9.0));
        assert_eq!(hit.map(|hit| hit.entity), Some(copies[1999]));
    }
}

#[test]
fn a_custom_material_hides_once_its_type_or_its_mesh_is_declared_solid() {
    for by_type in [false, true] {
        let mut game = Game::with(false, |app| {
            app.add_plugins((SightlinePlugin::default(), MaterialPlugin::<Custom>::default()));
            if by_type {
                app.add_plugins(SolidMaterialPlugin::<Custom>::default());
            }
        });
        let [camera, wall, cube] = game.walled_off();
        let material = game.add::<Custom>(Custom { base: default(), extension: Plain {} });
        game.remove::<MeshMaterial3d<StandardMaterial>>(wall);
        game.insert(wall, (MeshMaterial3d(material.clone()), Name::new("toon wall")));
        if !by_type {
            game.expect(camera, &[wall, cube], &[]);
            game.settle();
            let shortfalls = game.status().shortfalls;
            assert!(
                matches!(&shortfalls[..], [only] if only.reason == NotOccluding::UnknownMaterial && only.example == Some(wall))
            );
            let tells =
                |warning: &str| ["100%", "toon wall", "SolidMaterialPlugin"].iter().all(|part| warning.contains(part));
            assert!(matches!(&game.warnings()[..], [only] if tells(only)));
            game.insert(wall, SolidMaterial);
        }
        game.settle();
        game.expect(camera, &[wall], &[cube]);
        assert_eq!((game.status().shortfalls.len(), game.warnings().len()), (0, 0));
        if by_type {
            game.replace(&material, Custom { base: Color::WHITE.with_alpha(0.5).into(), extension: Plain {} });
        } else {
            game.remove::<SolidMaterial>(wall);
        }
        game.expect(camera, &[wall, cube], &[]);
    }
}

#[test]
fn a_blended_wall_hides_nothing_from_depth_of_field_or_refraction() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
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

#[test]
fn a_video_or_a_cameras_picture_hides_nothing_and_holds_nothing_up() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let image = game.add(atlas(true, |_| false));
    game.paint(wall, of_left_half(&image, AlphaMode::Mask(0.5)));
    for frame in 0..20 {
        game.replace(&image, atlas(true, |_| false));
        game.update();
        assert!(frame < 5 || (game.status().ready && game.sees(camera, cube)));
    }
    game.settle();
    game.expect(camera, &[wall], &[cube]);

    let mut target = atlas(true, |_| false);
    target.texture_descriptor.usage |= TextureUsages::RENDER_ATTACHMENT;
    game.replace(&image, target);
    game.settle();
    game.expect(camera, &[wall, cube], &[]);
}

#[test]
fn the_sides_of_a_tunnel_that_is_dug_through_blocks_hide() {
    let mut game = Game::new();
    let place =
        |index: u16| UVec3::new((index / 49).into(), (index / 7 % 7).into(), (index % 7).into()).as_vec3() - 3.0;
    let blocks: Vec<_> = (0..343).map(|index| game.wall(place(index), Vec3::ONE)).collect();
    let (camera, cube) = (game.camera(Vec3::ZERO, Vec3::NEG_Z), game.cube([0.0, 0.0, -8.0]));
    game.settle();
    for (dug, hides) in [(171, true), (170, true), (169, true), (168, false)] {
        game.despawn(blocks[dug]);
        // It takes the number of a block that has gone, and must not get that one's faces.
        game.wall([dug as f32, 9.0, 0.0], Vec3::ONE);
        game.settle();
        assert_eq!(game.sees(camera, cube), !hides, "at {}", place(dug as u16));
    }
}

#[test]
fn a_game_with_no_level_is_told_so_once() {
    let mut game = Game::new();
    game.despawn(game.level);
    game.camera(Vec3::Z, Vec3::ZERO);
    game.cube(Vec3::ZERO);
    (0..400).for_each(|_| game.update());
    assert!(matches!(&game.warnings()[..], [only] if only.contains("StaticLevel")));
}

#[test]
fn walls_hide_that_hang_from_a_far_pivot_or_have_their_global_transforms_written() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let root = Transform::from_rotation(Quat::from_euler(EulerRot::YXZ, 0.7, 0.2, 0.1));
    let pivot = Transform::from_xyz(800.0, 0.0, 600.0);
    let parent = game.spawn((pivot, Visibility::default(), ChildOf(game.level)));
    let in_place = GlobalTransform::from(*game.get::<Transform>(wall)).reparented_to(&(root * pivot).into());
    game.insert(game.level, root);
    game.insert(wall, (in_place, ChildOf(parent)));
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert_eq!(game.status().tree_meshes, 1);

    // As a floating origin does: in every frame, whatever the `Transform`s say.
    let write = move |mut transforms: Query<&mut GlobalTransform>| {
        *transforms.get_mut(wall).unwrap() =
            Transform::from_xyz(0.0, 0.0, 1.0).with_scale(vec3(20.0, 20.0, 0.2)).into();
    };
    game.add_systems(
        PostUpdate,
        write
            .in_set(TransformSystems::Propagate)
            .after(bevy::transform::systems::sync_simple_transforms)
            .after(bevy::transform::systems::propagate_parent_transforms),
    );
    let nearer = game.cube([0.0, 0.0, 0.5]);
    game.settle();
    game.expect(camera, &[wall], &[cube, nearer]);
    assert_eq!(game.status().tree_meshes, 1);
}
