//! `Msaa` in the software renderer, against a ray for each sample.

use bevy::{math::DVec2, prelude::*};

use crate::support::{Game, brute_force, flat, random_point};

/// Vulkan's standard places, in 16ths of a pixel.
const PATTERNS: [(Msaa, &[[u8; 2]]); 3] = [
    (Msaa::Sample2, &[[12, 12], [4, 4]]),
    (Msaa::Sample4, &[[6, 2], [14, 6], [2, 10], [10, 14]]),
    (Msaa::Sample8, &[[9, 5], [7, 11], [13, 9], [5, 3], [3, 13], [1, 7], [11, 15], [15, 1]]),
];

#[test]
fn a_pixel_is_the_mean_of_its_samples_rays() {
    let (mut game, mut random) = (Game::drawing(131, 77), fastrand::Rng::with_seed(2));
    let camera = game.camera([0.0, 0.0, 6.0], Vec3::ZERO);
    for index in 0..24 {
        let (centre, reach) = (random_point(&mut random, 2.0), if index % 2 == 0 { 3.0 } else { 0.4 });
        let [a, b, c] = [(); 3].map(|()| centre + random_point(&mut random, reach));
        let (triangle, color) =
            (game.shape(Triangle3d::new(a, b, c), default()), Color::hsl(random.f32() * 360.0, 1.0, 0.5));
        game.paint(
            triangle,
            if index == 4 { flat(color.with_alpha(0.5), AlphaMode::Blend) } else { flat(color, AlphaMode::Opaque) },
        );
    }
    for (msaa, places) in PATTERNS {
        game.insert(camera, msaa);
        let (picture, triangles) = (game.picture(), brute_force::triangles(&mut game));
        let light_at = |point: DVec2| {
            let (origin, direction) = brute_force::ray(&game, camera, point);
            let hits = brute_force::hits(&triangles, origin, direction);
            let layers = hits.into_iter().rev().map(|hit| hit.0.material.base_color.to_linear());
            layers.fold(LinearRgba::BLACK, |under, over| under.mix(&over, over.alpha)).to_vec3()
        };
        let is_wrong = |&(x, y, pixel): &(u32, u32, &image::Rgb<u8>)| {
            // Vertices are snapped, so each sample is tried a little to each side.
            let bounds = places.iter().map(|&place| {
                let point = UVec2::new(x, y).as_dvec2() + DVec2::from(place.map(f64::from)) / 16.0;
                let near = [DVec2::X, DVec2::Y, -DVec2::X, -DVec2::Y].map(|side| light_at(point + side * 0.02));
                near.into_iter().fold([Vec3::MAX, Vec3::MIN], |[low, high], light| [low.min(light), high.max(light)])
            });
            let sums = bounds.fold([Vec3::ZERO; 2], |sums, bounds| [sums[0] + bounds[0], sums[1] + bounds[1]]);
            let [low, high] = sums.map(|sum| (sum / places.len() as f32).map(Srgba::gamma_function_inverse) * 255.0);
            let ours = Vec3::from(pixel.0.map(f32::from));
            ours.cmplt(low - 3.0).any() || ours.cmpgt(high + 3.0).any()
        };
        assert_eq!(picture.enumerate_pixels().find(is_wrong), None, "{msaa:?}");
        assert!(picture.pixels().filter(|pixel| pixel.0 != [0; 3]).count() > 1000);
    }
}
