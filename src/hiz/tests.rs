use std::sync::atomic::AtomicUsize;

use fastrand::Rng;
use glam::{Affine3A, DVec2, Mat4, UVec2, Vec3A};

use super::*;
use crate::{bsp::Bsp, geometry::Quad, testing, time_slicing::run_to_completion};

/// A buffer of random polygons, and what a ray through each of its samples meets first.
struct OcclusionFixture {
    buffer: OcclusionBuffer,
    projector: Projector,
    source_states: SourceStates,
    camera: (Mat4, Affine3A),
    quads: Vec<Quad>,
    grid: SampleGrid,
    samples: Vec<((glam::DVec3, glam::DVec3), Option<(u32, f64)>)>,
}

/// Odd sources are drawn from both sides.
fn is_drawn(quad: &Quad, direction: glam::DVec3) -> bool {
    quad.source % 2 == 1 || quad.normal.as_dvec3().dot(direction) < 0.0
}

fn random_fixture(random: &mut Rng) -> OcclusionFixture {
    let quads = testing::polygon_soup(random, 260, 4.0);
    let samples = [1, 1, 2, 4, 8][random.usize(..5)];
    let grid =
        SampleGrid { size: UVec2::new(random.u32(20..200), random.u32(20..90) / samples + 3), sample_count: samples };
    let camera = testing::random_camera(random, grid.size.x as f32 / grid.size.y as f32, 5.0);
    let projector = OcclusionView::new(camera.0, camera.1, grid, 5.0 * POSITION_ERROR)
        .unwrap()
        .projector(&Affine3A::IDENTITY)
        .unwrap();

    let (mut buffer, mut roles) = (OcclusionBuffer::default(), SourceStates::default());
    buffer.reset(grid);
    roles.reset(quads.len());
    let tree = &run_to_completion(Bsp::build(quads.clone(), &AtomicUsize::new(0)));
    let role_of = &mut |source| SourceFlags {
        draws_front_faces: true,
        draws_back_faces: source % 2 == 1,
        occludes: true,
        is_large_surface: false,
    };
    buffer.draw_tree(
        TreeInView {
            tree,
            projector: &projector,
            source_states: &mut roles,
            source_flags: role_of,
            has_large_surfaces: false,
        },
        TraversalMode::DrawAndTest,
        &mut OcclusionDrawStats::default(),
    );

    let size = grid.size;
    let pixels = (0..size.element_product()).map(|index| UVec2::new(index % size.x, index / size.x).as_dvec2());
    let positions = pixels.flat_map(|pixel| grid.sample_positions().iter().map(move |place| pixel + place.as_dvec2()));
    let sample = |position: DVec2| {
        let ray = testing::ray_through(&camera, position / size.as_dvec2());
        (ray, testing::nearest_hit(quads.iter().filter(|quad| is_drawn(quad, ray.1)), ray))
    };
    OcclusionFixture {
        buffer,
        projector,
        source_states: roles,
        camera,
        grid,
        samples: positions.map(sample).collect(),
        quads,
    }
}

#[test]
fn no_box_and_no_source_that_a_ray_reaches_is_hidden() {
    let mut random = Rng::with_seed(1);
    let (mut hidden, mut culled) = (0, 0);
    for _ in 0..30 {
        let OcclusionFixture { buffer, projector, source_states: roles, samples, .. } = random_fixture(&mut random);
        for (source, _) in samples.iter().filter_map(|sample| sample.1) {
            assert!(roles.is_visible(source));
        }
        for _ in 0..60 {
            let ((origin, direction), _) = samples[random.usize(..samples.len())];
            let centre = (origin + direction * random.f64() * 14.0).as_vec3a();
            let bounds = crate::geometry::Bounds::from_center_half_size(centre, Vec3A::splat(random.f32() * 0.3));
            let reaches = |&((origin, direction), hit): &((glam::DVec3, glam::DVec3), Option<(u32, f64)>)| {
                bounds.intersects_ray(origin.as_vec3a(), direction.as_vec3a(), hit.map_or(f32::MAX, |hit| hit.1 as f32))
            };
            let (is_seen, shows) = (samples.iter().any(reaches), buffer.is_box_visible(&projector, &bounds));
            assert!(shows || !is_seen);
            hidden += usize::from(!is_seen);
            culled += usize::from(!shows);
        }
    }
    assert!(hidden > 300 && culled * 2 > hidden, "culled {culled} of {hidden}");
}

#[test]
fn each_level_bounds_the_one_below_and_the_samples_bound_the_scene() {
    let mut random = Rng::with_seed(2);
    let mut covered = 0;
    for _ in 0..16 {
        let OcclusionFixture { buffer, camera, quads, grid, .. } = random_fixture(&mut random);
        let true_depth = |position: DVec2| {
            let ray = testing::ray_through(&camera, position / grid.size.as_dvec2());
            let (_, distance) = testing::nearest_hit(quads.iter().filter(|quad| is_drawn(quad, ray.1)), ray)?;
            let clip = camera.0 * camera.1.inverse().transform_point3((ray.0 + ray.1 * distance).as_vec3()).extend(1.0);
            Some(if camera.0.w_axis.w == 0.0 { 1.0001 / clip.w } else { clip.z + 1e-6 })
        };
        let [(size, depths), (tile_size, tiles), (block_size, blocks)] =
            [0, 1, 2].map(|level| buffer.debug_depth_image(level));
        for (index, depth) in (0..).zip(depths) {
            let (x, y) = (index % size.x, index / size.x);
            let (tile, block) =
                (tiles[(y / 4 * tile_size.x + x / 8) as usize], blocks[(y / 8 * block_size.x + x / 32) as usize]);
            assert!(tile <= depth && block.map(|block| block - block.abs() * 1e-5) <= tile);
            // The buffer takes its samples a little off their places.
            for place in grid.sample_positions() {
                let position = UVec2::new(x, y).as_dvec2() + place.as_dvec2();
                let mut nearby = [(0.0, 0.0), (1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)].into_iter();
                assert!(
                    nearby
                        .any(|offset| depth
                            <= true_depth(position + DVec2::from(offset) * 2.0 * projector::FILL_RULE_BIAS)),
                    "{depth:?} at {x}, {y}"
                );
            }
            covered += usize::from(depth.is_some()) * grid.sample_positions().len();
        }
    }
    assert!(covered > 20_000, "only {covered} samples were covered");
}
