use std::sync::Arc;

use fastrand::Rng;
use glam::{Affine3A, DVec2, Mat4, UVec2, Vec2, Vec3, Vec4};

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

fn build_scene(triangles: &[[Vec3; 3]], camera: &(Mat4, Affine3A), size: UVec2) -> RasterScene {
    let mut scene = RasterScene::new(RasterCamera::new(camera.0, &camera.1, size).unwrap());
    for (source, corners) in (0..).zip(triangles) {
        let colors = [1.0, 0.0, 0.0].map(|alpha| Vec4::ONE.with_w(alpha)).to_vec();
        let mesh = Arc::new(RasterMesh::new(
            Vertices { positions: corners.to_vec(), colors, ..Vertices::default() },
            &[[0, 1, 2]],
        ));
        scene.materials.push(RasterMaterial::unlit(
            decode_pixel(triangle_color(source)),
            if is_masked(source) { BlendMode::Mask(0.5) } else { BlendMode::Opaque },
        ));
        scene.instances.push(Instance {
            mesh,
            material: source,
            world_from_local: Affine3A::IDENTITY,
            receives_shadows: false,
            occludable: true,
            caster_version: None,
        });
    }
    scene.visible_count = triangles.len();
    scene
}

/// Draws the triangles, and counts the pixels that differ from a ray caster's. A pixel is left out
/// if an edge runs nearer to its samples than snapping moves one.
fn count_wrong_pixels(method: Method, triangles: &[[Vec3; 3]], camera: &(Mat4, Affine3A)) -> (usize, RenderWork) {
    let mut pixels = vec![[9; 4]; SIZE.element_product() as usize];
    let options =
        RenderOptions { method, clear_color: Some(glam::Vec4::ZERO), max_threads: 1, ..RenderOptions::default() };
    let work =
        Renderer::default().draw(&build_scene(triangles, camera, SIZE), &options, &mut Canvas::new(&mut pixels, SIZE));

    let solid = |(source, &[a, b, c]): (u32, &[Vec3; 3])| {
        testing::triangle(if is_masked(source) { [a, a.midpoint(b), a.midpoint(c)] } else { [a, b, c] }, source)
    };
    let quads: Vec<Quad> = (0..).zip(triangles).map(solid).collect();
    let offsets: &[f64] = if method == Method::ABuffer {
        &[-0.385, -0.365, -0.135, -0.115, 0.0, 0.115, 0.135, 0.365, 0.385]
    } else {
        &[-0.01, -0.003, -0.002, -0.001, 0.0, 0.001, 0.002, 0.003, 0.01]
    };
    let is_wrong = |&(index, pixel): &(u32, Pixel)| {
        let centre = UVec2::new(index % SIZE.x, index / SIZE.x).as_dvec2() + 0.5;
        let probes = offsets.iter().flat_map(|&x| offsets.iter().map(move |&y| centre + DVec2::new(x, y)));
        let mut seen = probes.map(|probe| {
            testing::nearest_hit(&quads, testing::ray_through(camera, probe / SIZE.as_dvec2())).map(|hit| hit.0)
        });
        let first = seen.next().flatten();
        pixel != first.map_or([0; 4], triangle_color) && seen.all(|other| other == first)
    };
    ((0..).zip(pixels).filter(is_wrong).count(), work)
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
        let triangles: Vec<_> = (0..40)
            .map(|_| {
                (testing::random_point(&mut random, 4.0), [(); 3].map(|()| testing::random_point(&mut random, 3.0)))
            })
            .map(|(centre, corners)| corners.map(|corner| centre + corner))
            .collect();
        for method in exact_methods() {
            let (wrong, work) = count_wrong_pixels(method, &triangles, &camera);
            assert!(wrong == 0 && work.triangles > 0, "{method} has {wrong} wrong pixels in round {round}");
        }
    }
}

#[test]
fn only_the_painter_fails_on_a_cycle_and_on_piercing() {
    let blade = [Vec3::new(-2.0, -1.1, 0.5), Vec3::new(-2.0, -0.2, 0.5), Vec3::new(2.6, -0.8, -0.5)];
    let cycle = [0.0, 1.0, 2.0]
        .map(|third| blade.map(|corner| glam::Quat::from_rotation_z(third * std::f32::consts::TAU / 3.0) * corner));
    let piercing = [1.0, -1.0]
        .map(|side| [Vec3::new(-2.0, -1.5, side), Vec3::new(2.0, -1.5, -side), Vec3::new(0.3 * side, 2.0, 0.0)]);
    for triangles in [&cycle[..], &piercing] {
        for method in exact_methods() {
            assert_eq!(count_wrong_pixels(method, triangles, &front_view()).0, 0, "{method}");
        }
        assert!(count_wrong_pixels(Method::Painter, triangles, &front_view()).0 > 10);
        assert!(count_wrong_pixels(Method::DepthSort, triangles, &front_view()).1.splits > 0);
        assert_eq!(count_wrong_pixels(Method::Schumacker, triangles, &front_view()).1.unseparated, triangles.len());
    }
}

#[test]
fn layers_need_no_splits_and_have_separating_planes() {
    let layers =
        [0.0, -2.0, -1.0].map(|z| [Vec3::new(-2.0 + z, -1.5, z), Vec3::new(2.0, -1.5, z), Vec3::new(0.0, 2.0 - z, z)]);
    assert_eq!(count_wrong_pixels(Method::Painter, &layers, &front_view()).0, 0);
    assert_eq!(count_wrong_pixels(Method::DepthSort, &layers, &front_view()).1.splits, 0);
    let (wrong, work) = count_wrong_pixels(Method::Schumacker, &layers, &front_view());
    assert_eq!((wrong, work.separating_planes, work.unseparated), (0, 2, 0));
}

#[test]
fn depth_steps_along_a_scan_line_as_in_the_worked_example() {
    // Whole coordinates fall on pixels' centres, and depth is z / 100.
    let camera = (Mat4::orthographic_rh(-0.5, 15.5, 15.5, -0.5, 0.0, -100.0), Affine3A::IDENTITY);
    let scene = build_scene(
        &[[Vec3::new(5.0, 9.0, 20.0), Vec3::new(9.0, 5.0, 20.0), Vec3::new(1.0, 1.0, 10.0)]],
        &camera,
        UVec2::splat(16),
    );
    let mut triangles = BinnedTriangles::default();
    triangles.set_up(&scene, |_| true, None, 0, 1);
    let triangle = triangles.iter().next().unwrap().1;
    let line = triangle.row_depth(3);
    // The pixel on the right edge belongs to the neighbour there.
    assert_eq!(triangle.span(3), 2..5);
    let mut depth = line.at(2);
    for expected in [12.5, 13.33, 14.17, 15.0] {
        assert!((depth * 100.0 - expected).abs() < 0.005, "{depth} is not {expected}");
        depth += line.step;
    }
}

#[test]
fn names_parse_back_and_an_unknown_one_lists_the_choices() {
    assert!(Method::ALL.iter().all(|&method| method.name().parse().ok() == Some(method)));
    assert!("zbuffer".parse::<Method>().unwrap_err().to_string().contains("z-buffer, painter"));
}

#[test]
fn a_texture_repeats_mirrors_or_clamps() {
    let sample = |wrap, u: f32| {
        let sampler = Sampler {
            address_modes: [wrap; 3],
            linear_mag_filter: true,
            linear_min_filter: true,
            linear_mipmap_filter: false,
            generates_mips: false,
            lod_clamp: [0.0, 32.0],
        };
        let texture = Texture::new(UVec2::new(2, 1), &[[[0; 4], [255; 4]]], TexelEncoding::Linear, sampler, 1);
        let uv = Vec2::new(u, 0.5).to_array().map(crate::simd::Lanes::splat);
        crate::simd::dispatch!(crate::simd::detected_level(), simd => texture.sample(simd, &uv, Vec4::ZERO, false).0.x[0])
    };
    let expected = [
        (WrapMode::Repeat, [0.5, 0.0, 1.0]),
        (WrapMode::Mirror, [1.0, 1.0, 0.0]),
        (WrapMode::Clamp, [1.0, 1.0, 0.0]),
        (WrapMode::Border([0; 4]), [0.5, 0.0, 0.0]),
    ];
    for (wrap, values) in expected {
        assert_eq!([1.0, 1.25, -0.25].map(|u| (sample(wrap, u) * 100.0).round() / 100.0), values, "{wrap:?}");
        assert!(!sample(wrap, f32::NAN).is_infinite());
    }
}
