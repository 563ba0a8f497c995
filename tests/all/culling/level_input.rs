//! Meshes that are hard or odd input for a level.

use bevy::{
    asset::RenderAssetUsages,
    mesh::{Indices, PrimitiveTopology},
    prelude::*,
};
use fastrand::Rng;

use crate::support::{Game, WalledOff, merged_boxes, random_point};

/// A square of two triangles, 8 units wide, in the plane z = 0.
const SQUARE: [[f32; 2]; 6] = [[-4.0, -4.0], [4.0, -4.0], [4.0, 4.0], [-4.0, -4.0], [4.0, 4.0], [-4.0, 4.0]];

const SLAB_SIZE: Vec3 = vec3(8.0, 8.0, 0.2);

fn mesh_of(topology: PrimitiveTopology, positions: Vec<Vec3>, indices: Option<Indices>) -> Mesh {
    let mut mesh = Mesh::new(topology, RenderAssetUsages::default());
    mesh.insert_attribute(Mesh::ATTRIBUTE_POSITION, positions);
    if let Some(indices) = indices {
        mesh.insert_indices(indices);
    }
    mesh
}

/// Ten thousand parallel squares, very close together.
fn stacked_squares() -> Mesh {
    let positions = (0..10_000).flat_map(|layer| SQUARE.map(|[x, y]| vec3(x, y, layer as f32 * -1e-4)));
    mesh_of(PrimitiveTopology::TriangleList, positions.collect(), None)
}

/// Slabs in one place, each turned further, so that all of them cut each other.
fn turned_slabs() -> Mesh {
    let slab = merged_boxes([(Vec3::ZERO, SLAB_SIZE)]);
    let mut mesh = slab.clone();
    for turn in 1..300 {
        mesh.merge(&slab.clone().rotated_by(Quat::from_rotation_z(turn as f32))).unwrap();
    }
    mesh
}

/// A square, and thousands of long, thin triangles through its middle.
fn square_with_slivers() -> Mesh {
    let mut random = Rng::with_seed(1);
    let mut positions = Vec::new();
    for _ in 0..5000 {
        let end = random_point(&mut random, 2.0);
        positions.extend([end, -end, end + 1e-4]);
    }
    positions.extend(SQUARE.map(|[x, y]| vec3(x, y, 0.0)));
    mesh_of(PrimitiveTopology::TriangleList, positions, None)
}

/// Each of these would make a plain BSP tree very deep, or split its polygons many times over.
#[test]
fn scene_23_hard_input_gives_a_bounded_tree_that_still_hides() {
    let meshes = [
        Sphere::new(4.0).mesh().uv(250, 201),
        stacked_squares(),
        turned_slabs(),
        square_with_slivers(),
        merged_boxes(std::iter::repeat_n((Vec3::ZERO, SLAB_SIZE), 1000)),
    ];
    for mesh in meshes {
        let mut game = Game::new();
        game.resize(1920, 1080);
        let wall = game.shape(mesh, default());
        game.join_level(wall);
        let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
        let behind = game.cube([0.0, 0.0, -6.0]);
        let beside = game.cube([4.5, 0.0, 1.0]);
        game.settle();
        game.expect(camera, &[wall, beside], &[behind]);

        let status = game.status();
        assert!(status.polygons <= status.triangles * 2 && status.depth <= 40, "{status:?}");
    }
}

#[test]
fn scene_24_triangles_are_used_and_the_rest_gets_one_warning() {
    use PrimitiveTopology::*;
    let square = || [[-9.0, -9.0], [9.0, -9.0], [-9.0, 9.0], [9.0, 9.0]].map(|[x, y]| vec3(x, y, 0.0)).to_vec();
    let list = |extra: &[u32]| Some(Indices::U32([&[0, 1, 2, 2, 1, 3], extra].concat()));
    // Each case is a mesh, whether it occludes, and a phrase of the warning that it gets.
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
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    for (index, (mesh, occludes, warning)) in cases.into_iter().enumerate() {
        let wall = game.shape(mesh, default());
        game.insert(wall, Name::new("odd one"));
        game.join_level(wall);
        game.settle();
        game.expect(camera, &[wall], &[]);

        assert_eq!(game.sees(camera, cube), !occludes, "case {index}");
        match warning {
            Some(phrase) => game.assert_one_warning(&["odd one", phrase]),
            None => game.assert_no_warnings(),
        }
        game.despawn(wall);
    }
}

/// The plugin copies a mesh's triangles before Bevy moves them to the GPU. For a mesh that is replaced in every frame
/// that is costly, and worth it only in a level.
#[test]
fn a_mesh_that_is_rebuilt_for_the_gpu_in_every_frame_is_copied_only_for_a_level() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let for_the_gpu = || {
        let mut mesh = Mesh::from(Cuboid::default());
        mesh.asset_usage = RenderAssetUsages::RENDER_WORLD;
        mesh
    };
    let water = game.shape(for_the_gpu(), Transform::from_xyz(0.0, 0.0, -9.0));
    game.insert(water, Name::new("water"));
    let water_mesh = game.get::<Mesh3d>(water).0.clone();
    let wall_mesh = game.add(for_the_gpu());
    game.insert(wall, Mesh3d(wall_mesh.clone()));

    for _ in 0..5 {
        game.replace(&water_mesh, for_the_gpu());
        game.replace(&wall_mesh, for_the_gpu());
        game.update();
        game.extract_mesh_data(&water_mesh);
        game.extract_mesh_data(&wall_mesh);
    }
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    game.assert_no_warnings();

    // The warning shows that the water's triangles were not copied.
    game.join_level(water);
    game.update();
    game.assert_one_warning(&["water", "MAIN_WORLD"]);
}
