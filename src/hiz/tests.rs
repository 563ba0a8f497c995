//! Draws random polygons, and compares the buffer with a ray cast through each of its samples.

use std::sync::atomic::AtomicUsize;

use fastrand::Rng;
use glam::{Affine3A, DVec2, UVec2, Vec3A};

use super::{projector::FILL_RULE_BIAS, *};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad},
    testing::{self, Ray, TestCamera},
    time_slicing::run_to_completion,
};

/// A buffer with random polygons drawn into it.
struct OcclusionFixture {
    buffer: OcclusionBuffer,
    projector: Projector,
    source_states: SourceStates,
    camera: TestCamera,
    quads: Vec<Quad>,
    grid: SampleGrid,
}

/// The ray through a point of the screen.
struct TracedRay {
    ray: Ray,
    /// The source of the first drawn face that it hits, and the distance to that.
    hit: Option<(u32, f64)>,
}

/// Odd sources are drawn from both sides.
fn is_double_sided(source: u32) -> bool {
    source % 2 == 1
}

impl OcclusionFixture {
    fn random(random: &mut Rng) -> Self {
        let quads = testing::polygon_soup(random, 260, 4.0);
        let sample_count = [1, 1, 2, 4, 8][random.usize(..5)];
        let size = UVec2::new(random.u32(20..200), random.u32(20..90) / sample_count + 3);
        let grid = SampleGrid { size, sample_count };
        let camera @ (clip_from_view, world_from_view) =
            testing::random_camera(random, size.x as f32 / size.y as f32, 5.0);
        let view = OcclusionView::new(clip_from_view, world_from_view, grid, 5.0 * POSITION_ERROR).unwrap();
        let projector = view.projector(&Affine3A::IDENTITY).unwrap();

        let mut buffer = OcclusionBuffer::default();
        buffer.reset(grid);
        let mut source_states = SourceStates::default();
        source_states.reset(quads.len());

        let input = TreeInView {
            tree: &run_to_completion(Bsp::build(quads.clone(), &AtomicUsize::new(0))),
            projector: &projector,
            source_states: &mut source_states,
            source_flags: &mut |source| SourceFlags {
                draws_front_faces: true,
                draws_back_faces: is_double_sided(source),
                occludes: true,
                is_large_surface: false,
            },
            has_large_surfaces: false,
        };
        buffer.draw_tree(input, TraversalMode::DrawAndTest, &mut OcclusionDrawStats::default());
        Self { buffer, projector, source_states, camera, quads, grid }
    }

    /// Casts the ray through a position that is given in pixels.
    fn trace(&self, position: DVec2) -> TracedRay {
        let ray @ (_, direction) = testing::ray_through(&self.camera, position / self.grid.size.as_dvec2());
        let is_drawn = |quad: &&Quad| is_double_sided(quad.source) || quad.normal.as_dvec3().dot(direction) < 0.0;
        TracedRay { ray, hit: testing::nearest_hit(self.quads.iter().filter(is_drawn), ray) }
    }

    fn trace_every_sample(&self) -> Vec<TracedRay> {
        let mut samples = Vec::new();
        for y in 0..self.grid.size.y {
            for x in 0..self.grid.size.x {
                for offset in self.grid.sample_positions() {
                    samples.push(self.trace(UVec2::new(x, y).as_dvec2() + offset.as_dvec2()));
                }
            }
        }
        samples
    }

    /// The depth of the scene at a position, with a little added for rounding.
    fn true_depth(&self, position: DVec2) -> Option<f32> {
        let TracedRay { ray: (origin, direction), hit } = self.trace(position);
        let (_, distance) = hit?;
        let (clip_from_view, world_from_view) = self.camera;
        let in_view = world_from_view.inverse().transform_point3((origin + direction * distance).as_vec3());
        let clip = clip_from_view * in_view.extend(1.0);

        let is_perspective = clip_from_view.w_axis.w == 0.0;
        Some(if is_perspective { 1.0001 / clip.w } else { clip.z + 1e-6 })
    }
}

impl TracedRay {
    /// Whether the ray meets a box before it hits a polygon.
    fn reaches(&self, bounds: Bounds) -> bool {
        let (origin, direction) = self.ray;
        let max_distance = self.hit.map_or(f32::MAX, |(_, distance)| distance as f32);
        bounds.intersects_ray(origin.as_vec3a(), direction.as_vec3a(), max_distance)
    }
}

#[test]
fn no_box_and_no_source_that_a_ray_reaches_is_hidden() {
    let mut random = Rng::with_seed(1);
    let mut hidden_count = 0;
    let mut culled_count = 0;
    for _ in 0..30 {
        let fixture = OcclusionFixture::random(&mut random);
        let samples = fixture.trace_every_sample();
        for (source, _) in samples.iter().filter_map(|sample| sample.hit) {
            assert!(fixture.source_states.is_visible(source));
        }

        for _ in 0..60 {
            // Each box is on a sample's ray, so it is in the frustum.
            let (origin, direction) = samples[random.usize(..samples.len())].ray;
            let center = (origin + direction * random.f64() * 14.0).as_vec3a();
            let bounds = Bounds::from_center_half_size(center, Vec3A::splat(random.f32() * 0.3));

            let is_reached = samples.iter().any(|sample| sample.reaches(bounds));
            let is_kept = fixture.buffer.is_box_visible(&fixture.projector, &bounds);
            assert!(is_kept || !is_reached);
            hidden_count += usize::from(!is_reached);
            culled_count += usize::from(!is_kept);
        }
    }
    assert!(hidden_count > 300 && culled_count * 2 > hidden_count, "culled {culled_count} of {hidden_count}");
}

#[test]
fn each_level_bounds_the_one_below_and_the_samples_bound_the_scene() {
    let mut random = Rng::with_seed(2);
    let mut covered_count = 0;
    for _ in 0..16 {
        let fixture = OcclusionFixture::random(&mut random);
        let (size, pixel_depths) = fixture.buffer.debug_depth_image(0);
        let (size_in_tiles, tile_depths) = fixture.buffer.debug_depth_image(1);
        let (size_in_blocks, block_depths) = fixture.buffer.debug_depth_image(2);

        for (index, depth) in (0..).zip(pixel_depths) {
            let x = index % size.x;
            let y = index / size.x;
            let tile_depth = tile_depths[(y / 4 * size_in_tiles.x + x / 8) as usize];
            let block_depth = block_depths[(y / 8 * size_in_blocks.x + x / 32) as usize];
            // `None` stands for uncovered, and is less than any depth.
            assert!(tile_depth <= depth);
            assert!(block_depth.map(|depth| depth - depth.abs() * 1e-5) <= tile_depth);

            // The buffer takes its samples a little off their positions, so a nearby point may bound it instead.
            for offset in fixture.grid.sample_positions() {
                let position = UVec2::new(x, y).as_dvec2() + offset.as_dvec2();
                let nudges = [(0.0, 0.0), (1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)].map(DVec2::from);
                let is_bounded = |nudge: DVec2| depth <= fixture.true_depth(position + nudge * 2.0 * FILL_RULE_BIAS);
                assert!(nudges.into_iter().any(is_bounded), "{depth:?} at {x}, {y}");
            }
            covered_count += usize::from(depth.is_some()) * fixture.grid.sample_positions().len();
        }
    }
    assert!(covered_count > 20_000, "only {covered_count} samples were covered");
}
