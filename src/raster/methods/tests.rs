//! Compares each method with the tests' own ray caster.

use std::sync::Arc;

use fastrand::Rng;
use glam::{Affine3A, DVec2, Mat4, UVec2, Vec3, Vec4};

use super::*;
use crate::{
    geometry::Quad,
    raster::{scene::decode_pixel, setup::BinnedTriangles, *},
    testing,
};

const SIZE: UVec2 = UVec2::new(101, 67);

fn triangle_color(source: u32) -> Pixel {
    [(source * 37 % 256) as u8, (source * 101 % 256) as u8, 200, 255]
}

/// Every fourth triangle is a mask that keeps the half of it next to its first corner.
fn is_masked(source: u32) -> bool {
    source % 4 == 3
}

/// A scene with an unlit instance for each triangle. `camera` is its projection and its transform.
fn build_scene(triangles: &[[Vec3; 3]], camera: &(Mat4, Affine3A), size: UVec2) -> RasterScene {
    let (clip_from_view, world_from_view) = camera;
    let mut scene = RasterScene::new(RasterCamera::new(*clip_from_view, world_from_view, size).unwrap());
    for (source, corners) in (0..).zip(triangles) {
        let blend_mode = if is_masked(source) { BlendMode::Mask(0.5) } else { BlendMode::Opaque };
        let material = scene.add_material(RasterMaterial::unlit(decode_pixel(triangle_color(source)), blend_mode));

        let colors = [1.0, 0.0, 0.0].map(|alpha| Vec4::ONE.with_w(alpha)).to_vec();
        let vertices = Vertices { positions: corners.to_vec(), colors, ..Vertices::default() };
        scene.instances.push(Instance {
            mesh: Arc::new(RasterMesh::new(vertices, &[[0, 1, 2]])),
            material,
            world_from_local: Affine3A::IDENTITY,
            receives_shadows: false,
            occludable: true,
            caster_version: None,
        });
    }
    scene.visible_count = triangles.len();
    scene
}

/// How a method's image compares with the ray caster's.
struct Comparison {
    wrong_pixels: usize,
    work: RenderWork,
}

/// Draws the triangles, and counts the pixels that differ from a ray caster's. A pixel is left out if an edge runs
/// nearer to its samples than snapping moves one.
fn compare_with_rays(method: Method, triangles: &[[Vec3; 3]], camera: &(Mat4, Affine3A)) -> Comparison {
    let scene = build_scene(triangles, camera, SIZE);
    let options = RenderOptions { method, clear_color: Some(Vec4::ZERO), max_threads: 1, ..RenderOptions::default() };
    let mut pixels = vec![[9; 4]; SIZE.element_product() as usize];
    let work = Renderer::default().draw(&scene, &options, &mut Canvas::new(&mut pixels, SIZE));

    // The ray caster has no alpha test, so it is given only the part that a mask keeps.
    let kept_part = |(source, &[a, b, c]): (u32, &[Vec3; 3])| {
        testing::triangle(if is_masked(source) { [a, a.midpoint(b), a.midpoint(c)] } else { [a, b, c] }, source)
    };
    let quads: Vec<Quad> = (0..).zip(triangles).map(kept_part).collect();

    // Rays pass on both sides of each sample.
    let offsets: &[f64] = if method == Method::ABuffer {
        &[-0.385, -0.365, -0.135, -0.115, 0.0, 0.115, 0.135, 0.365, 0.385]
    } else {
        &[-0.01, -0.003, -0.002, -0.001, 0.0, 0.001, 0.002, 0.003, 0.01]
    };
    let is_wrong = |&(index, pixel): &(u32, Pixel)| {
        let center = UVec2::new(index % SIZE.x, index / SIZE.x).as_dvec2() + 0.5;
        let probes = offsets.iter().flat_map(|&x| offsets.iter().map(move |&y| center + DVec2::new(x, y)));
        let mut hits = probes.map(|probe| {
            testing::nearest_hit(&quads, testing::ray_through(camera, probe / SIZE.as_dvec2())).map(|hit| hit.0)
        });
        let first = hits.next().flatten();
        pixel != first.map_or([0; 4], triangle_color) && hits.all(|other| other == first)
    };
    Comparison { wrong_pixels: (0..).zip(pixels).filter(is_wrong).count(), work }
}

fn random_triangle(random: &mut Rng) -> [Vec3; 3] {
    let center = testing::random_point(random, 4.0);
    [(); 3].map(|()| center + testing::random_point(random, 3.0))
}

fn exact_methods() -> impl Iterator<Item = Method> {
    Method::ALL.iter().copied().filter(|&method| method != Method::Painter)
}

fn front_view() -> (Mat4, Affine3A) {
    (Mat4::perspective_infinite_reverse_rh(1.0, 1.5, 0.1), Affine3A::from_translation(Vec3::Z * 5.0))
}

#[test]
fn exact_methods_agree_with_rays_on_random_triangles() {
    let mut random = Rng::with_seed(1);
    for round in 0..10 {
        let camera = testing::random_camera(&mut random, 1.5, 2.0);
        let triangles: Vec<_> = (0..40).map(|_| random_triangle(&mut random)).collect();
        for method in exact_methods() {
            let Comparison { wrong_pixels, work } = compare_with_rays(method, &triangles, &camera);
            assert!(
                wrong_pixels == 0 && work.triangles > 0,
                "{method} has {wrong_pixels} wrong pixels in round {round}"
            );
        }
    }
}

#[test]
fn only_the_painter_fails_on_a_cycle_and_on_piercing() {
    let blade = [Vec3::new(-2.0, -1.1, 0.5), Vec3::new(-2.0, -0.2, 0.5), Vec3::new(2.6, -0.8, -0.5)];
    // Three blades each lie over the next, and two triangles pass through each other.
    let cycle = [0.0, 1.0, 2.0]
        .map(|third| blade.map(|corner| glam::Quat::from_rotation_z(third * std::f32::consts::TAU / 3.0) * corner));
    let piercing = [1.0, -1.0]
        .map(|side| [Vec3::new(-2.0, -1.5, side), Vec3::new(2.0, -1.5, -side), Vec3::new(0.3 * side, 2.0, 0.0)]);

    for triangles in [&cycle[..], &piercing] {
        let compare = |method| compare_with_rays(method, triangles, &front_view());
        for method in exact_methods() {
            assert_eq!(compare(method).wrong_pixels, 0, "{method}");
        }
        assert!(compare(Method::Painter).wrong_pixels > 10);
        assert!(compare(Method::DepthSort).work.splits > 0);
        assert_eq!(compare(Method::Schumacker).work.unseparated, triangles.len());
    }
}

#[test]
fn layers_need_no_splits_and_have_separating_planes() {
    let layers =
        [0.0, -2.0, -1.0].map(|z| [Vec3::new(-2.0 + z, -1.5, z), Vec3::new(2.0, -1.5, z), Vec3::new(0.0, 2.0 - z, z)]);
    let compare = |method| compare_with_rays(method, &layers, &front_view());

    assert_eq!(compare(Method::Painter).wrong_pixels, 0);
    assert_eq!(compare(Method::DepthSort).work.splits, 0);
    let Comparison { wrong_pixels, work } = compare(Method::Schumacker);
    assert_eq!((wrong_pixels, work.separating_planes, work.unseparated), (0, 2, 0));
}

#[test]
fn depth_steps_along_a_scan_line_as_in_the_worked_example() {
    // Whole coordinates fall on pixels' centres, and depth is z / 100.
    let camera = (Mat4::orthographic_rh(-0.5, 15.5, 15.5, -0.5, 0.0, -100.0), Affine3A::IDENTITY);
    let corners = [Vec3::new(5.0, 9.0, 20.0), Vec3::new(9.0, 5.0, 20.0), Vec3::new(1.0, 1.0, 10.0)];
    let scene = build_scene(&[corners], &camera, UVec2::splat(16));
    let mut triangles = BinnedTriangles::default();
    triangles.set_up(&scene, |_| true, None, 0, 1);
    let (_, triangle) = triangles.iter().next().unwrap();

    // The pixel on the right edge belongs to the neighbour there.
    assert_eq!(triangle.span(3), 2..5);

    let row_depth = triangle.row_depth(3);
    let mut depth = row_depth.at(2);
    for expected in [12.5, 13.33, 14.17, 15.0] {
        assert!((depth * 100.0 - expected).abs() < 0.005, "{depth} is not {expected}");
        depth += row_depth.step;
    }
}

#[test]
fn names_parse_back_and_an_unknown_one_lists_the_choices() {
    assert!(Method::ALL.iter().all(|&method| method.name().parse().ok() == Some(method)));
    assert!("zbuffer".parse::<Method>().unwrap_err().to_string().contains("z-buffer, painter"));
}
