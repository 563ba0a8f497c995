//! Meshes that make hard or odd input.

use bevy::{
    asset::RenderAssetUsages,
    mesh::{Indices, PrimitiveTopology},
    prelude::*,
};

use crate::support::{Game, merged, random_point};

fn mesh_of(topology: PrimitiveTopology, positions: Vec<Vec3>, indices: Option<Indices>) -> Mesh {
    let mesh =
        Mesh::new(topology, RenderAssetUsages::default()).with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, positions);
    indices.into_iter().fold(mesh, Mesh::with_inserted_indices)
}

#[test]
fn scene_23_hard_input_gives_a_bounded_tree_that_still_hides() {
    let mut random = fastrand::Rng::with_seed(1);
    let slab = Vec3::new(8.0, 8.0, 0.2);
    let mut turned = merged([(Vec3::ZERO, slab)]);
    (1..300).for_each(|turn| {
        turned.merge(&merged([(Vec3::ZERO, slab)]).rotated_by(Quat::from_rotation_z(turn as f32))).unwrap()
    });
    let corners = [(-4.0, -4.0), (4.0, -4.0), (4.0, 4.0), (-4.0, -4.0), (4.0, 4.0), (-4.0, 4.0)];
    let layers = (0..10_000).flat_map(|layer| corners.map(|(x, y)| Vec3::new(x, y, layer as f32 * -1e-4))).collect();
    let slivers = (0..5000).map(|_| random_point(&mut random, 2.0)).flat_map(|end| [end, -end, end + 1e-4]);
    let slivers = slivers.chain(corners.map(|(x, y)| Vec3::new(x, y, 0.0))).collect();
    let meshes = [
        Sphere::new(4.0).mesh().uv(250, 201),
        mesh_of(PrimitiveTopology::TriangleList, layers, None),
        turned,
        mesh_of(PrimitiveTopology::TriangleList, slivers, None),
        merged(std::iter::repeat_n((Vec3::ZERO, slab), 1000)),
    ];
    for mesh in meshes {
        let mut game = Game::new();
        game.resize(1920, 1080);
        let wall = game.shape(mesh, default());
        game.join_level(wall);
        let (camera, behind, beside) =
            (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, -6.0]), game.cube([4.5, 0.0, 1.0]));
        game.settle();
        game.expect(camera, &[wall, beside], &[behind]);
        let status = game.status();
        assert!(status.polygons <= status.triangles * 2 && status.depth <= 40, "{status:?}");
    }
}

#[test]
fn scene_24_triangles_are_used_and_the_rest_gets_one_warning() {
    use PrimitiveTopology::*;
    let square = || [(-9.0, -9.0), (9.0, -9.0), (-9.0, 9.0), (9.0, 9.0)].map(|(x, y)| Vec3::new(x, y, 0.0)).to_vec();
    let list = |extra: &[u32]| Some(Indices::U32([&[0, 1, 2, 2, 1, 3], extra].concat()));
    let cases = [
        (mesh_of(TriangleList, [0, 1, 2, 2, 1, 3].map(|index| square()[index]).to_vec(), None), true, None),
        (mesh_of(TriangleList, square(), Some(Indices::U16(vec![0, 1, 2, 2, 1, 3]))), true, None),
        (mesh_of(TriangleStrip, square(), None), true, None),
        (mesh_of(TriangleStrip, square(), Some(Indices::U16(vec![0, 1, 2, u16::MAX, 2, 1, 3]))), true, None),
        (mesh_of(TriangleList, square(), list(&[0, 1, 99])), true, Some("out of range")),
        (mesh_of(TriangleList, [square(), vec![Vec3::NAN]].concat(), list(&[0, 1, 4])), true, Some("not finite")),
        (mesh_of(TriangleList, Vec::new(), None), false, Some("no triangles")),
        (Mesh::new(TriangleList, default()), false, Some("no 3D positions")),
        (mesh_of(LineStrip, square(), None), false, Some("lines or points")),
        (mesh_of(PointList, square(), None), false, Some("lines or points")),
    ];
    let mut game = Game::new();
    let (camera, cube) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, -3.0]));
    for (index, (mesh, hides, cause)) in cases.into_iter().enumerate() {
        let wall = game.shape(mesh, default());
        game.insert(wall, Name::new("odd one"));
        game.join_level(wall);
        game.settle();
        game.expect(camera, &[wall], &[]);
        assert_eq!(game.sees(camera, cube), !hides, "case {index}");
        match (&game.warnings()[..], cause) {
            ([], None) => {}
            ([only], Some(cause)) if only.contains("odd one") && only.contains(cause) => {}
            other => panic!("case {index}: {other:?}"),
        }
        game.despawn(wall);
    }
}

#[test]
fn a_mesh_that_is_rebuilt_for_the_gpu_in_every_frame_is_copied_only_for_a_level() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let for_the_gpu = || {
        let mut mesh = Mesh::from(Cuboid::default());
        mesh.asset_usage = RenderAssetUsages::RENDER_WORLD;
        mesh
    };
    let water = game.shape(for_the_gpu(), Transform::from_xyz(0.0, 0.0, -9.0));
    game.insert(water, Name::new("water"));
    let meshes = [game.get::<Mesh3d>(water).0.clone(), game.add(for_the_gpu())];
    game.insert(wall, Mesh3d(meshes[1].clone()));
    for _ in 0..5 {
        meshes.iter().for_each(|mesh| game.replace(mesh, for_the_gpu()));
        game.update();
        // As Bevy's renderer does at extraction.
        for mesh in &meshes {
            game.world_mut().resource_mut::<Assets<Mesh>>().get_mut_untracked(mesh).unwrap().take_gpu_data().unwrap();
        }
    }
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert!(game.warnings().is_empty());

    game.join_level(water);
    game.update();
    assert!(matches!(&game.warnings()[..], [only] if only.contains("water") && only.contains("MAIN_WORLD")));
}
