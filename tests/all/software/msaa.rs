//! `Msaa` in the software renderer, against a ray for each sample.

use bevy::{math::DVec2, prelude::*};
use fastrand::Rng;

use crate::support::{
    Game,
    brute_force::{self, Ray},
    count_covered_pixels, flat, random_point, sample_offsets, to_srgb_steps,
};

/// Spawns large and small triangles of flat colours, one of them translucent.
fn scatter_triangles(game: &mut Game) {
    let mut random = Rng::with_seed(2);
    for index in 0..24 {
        let center = random_point(&mut random, 2.0);
        let reach = if index % 2 == 0 { 3.0 } else { 0.4 };
        let [a, b, c] = [(); 3].map(|()| center + random_point(&mut random, reach));
        let triangle = game.shape(Triangle3d::new(a, b, c), default());

        let color = Color::hsl(random.f32() * 360.0, 1.0, 0.5);
        let material =
            if index == 4 { flat(color.with_alpha(0.5), AlphaMode::Blend) } else { flat(color, AlphaMode::Opaque) };
        game.paint(triangle, material);
    }
}

#[test]
fn a_pixel_is_the_mean_of_its_samples_rays() {
    let mut game = Game::drawing(131, 77);
    let camera = game.camera([0.0, 0.0, 6.0], Vec3::ZERO);
    scatter_triangles(&mut game);

    for msaa in [Msaa::Sample2, Msaa::Sample4, Msaa::Sample8] {
        game.insert(camera, msaa);
        let image = game.screenshot();
        let triangles = brute_force::triangles(&mut game);
        let offsets = sample_offsets(msaa);
        let light_at = |point| Ray::through_pixel(&game, camera, point).blended_color(&triangles).to_vec3();

        for (x, y, pixel) in image.enumerate_pixels() {
            // Vertices are snapped, so each sample is tried a little to each side. That gives a range for the pixel.
            let mut least_sum = Vec3::ZERO;
            let mut most_sum = Vec3::ZERO;
            for offset in &offsets {
                let sample = UVec2::new(x, y).as_dvec2() + offset.as_dvec2();
                let nearby = [DVec2::X, DVec2::Y, -DVec2::X, -DVec2::Y].map(|side| light_at(sample + side * 0.02));
                least_sum += nearby.into_iter().fold(Vec3::MAX, Vec3::min);
                most_sum += nearby.into_iter().fold(Vec3::MIN, Vec3::max);
            }
            let least = to_srgb_steps(least_sum / offsets.len() as f32) - 3.0;
            let most = to_srgb_steps(most_sum / offsets.len() as f32) + 3.0;

            let drawn = Vec3::from(pixel.0.map(f32::from));
            assert!(drawn.cmpge(least).all() && drawn.cmple(most).all(), "{pixel:?} at {x}, {y} with {msaa:?}");
        }
        assert!(count_covered_pixels(&image) > 1000);
    }
}
