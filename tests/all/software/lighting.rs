//! The software renderer's shadows against rays, and its lights' units.

use bevy::{
    light::{CascadeShadowConfigBuilder, NotShadowCaster, NotShadowReceiver},
    math::{DVec2, DVec3},
    prelude::*,
};
use bevy_sightline::SoftwareCamera;

use crate::support::{Game, brute_force, looking, random_point};

/// A floor with turned blocks over it, and no ambient light.
pub fn yard(distance: f32) -> (Game, Entity, Vec<Entity>) {
    let (mut game, mut random) = (Game::drawing(150, 100), fastrand::Rng::with_seed(3));
    game.insert_resource(GlobalAmbientLight::NONE);
    let camera = game.camera(Vec3::new(0.2, 0.6, 0.8) * distance, Vec3::ZERO);
    game.insert(camera, Projection::from(PerspectiveProjection { fov: 2.0 * (4.0 / distance).atan(), ..default() }));
    game.insert(camera, SoftwareCamera::default().with_exact_shadows());
    let mut things = vec![game.block([0.0, -0.5, 0.0], [40.0, 1.0, 40.0])];
    for _ in 0..14 {
        things.push(game.block(
            random_point(&mut random, 3.0) * Vec3::new(1.0, 0.3, 1.0) + Vec3::Y,
            random_point(&mut random, 1.3).abs() + 0.05,
        ));
        game.edit::<Transform>(things[things.len() - 1]).rotation =
            Quat::from_scaled_axis(random_point(&mut random, 2.0));
    }
    (game, camera, things)
}

#[track_caller]
fn assert_shadows_match_rays(game: &mut Game, camera: Entity, light: Vec4) -> usize {
    // The bias is a sixth of a pixel.
    assert_shadows_near_rays(game, camera, light, 0.17)
}

/// `light` is homogeneous, and an edge may be out by `slack` pixels. Returns how many pixels that face the light are in
/// shadow.
#[track_caller]
pub fn assert_shadows_near_rays(game: &mut Game, camera: Entity, light: Vec4, slack: f64) -> usize {
    let (picture, triangles) = (game.picture(), brute_force::triangles(game));
    // Whether the light reaches what a point of the screen shows, if that faces it clearly.
    let is_lit = |pixel: DVec2| {
        let (origin, direction) = brute_force::ray(game, camera, pixel);
        let (triangle, distance) = *brute_force::hits(&triangles, origin, direction).first()?;
        let ([a, b, c], point) = (triangle.corners, origin + direction * distance);
        let towards: DVec3 = light.truncate().as_dvec3() - point * f64::from(light.w);
        let blocks = |&(caster, share): &(&brute_force::Triangle, f64)| {
            share > 1e-7
                && share * f64::from(light.w) < 1.0
                && !game.world().entity(caster.entity).contains::<NotShadowCaster>()
        };
        let is_shadowed = brute_force::hits(&triangles, point, towards).iter().any(blocks)
            && !game.world().entity(triangle.entity).contains::<NotShadowReceiver>();
        ((b - a).cross(c - a).normalize().dot(towards.normalize()) > 0.1).then_some(!is_shadowed)
    };
    let mut shadowed = 0;
    for (x, y, pixel) in picture.enumerate_pixels() {
        let centre = UVec2::new(x, y).as_dvec2() + 0.5;
        let Some(expected) = is_lit(centre) else { continue };
        shadowed += usize::from(!expected);
        // A spiral that fills the disc finely enough to find the tip of a wedge of light.
        let around = (1..=96).map(f64::from).map(|step| DVec2::from_angle(step * 2.4) * slack * (step / 96.0).sqrt());
        let is_at_edge = || around.clone().any(|offset| is_lit(centre + offset) != Some(expected));
        assert!((pixel.0 != [0; 3]) == expected || is_at_edge(), "{pixel:?} at {x}, {y}");
    }
    shadowed
}

#[test]
fn shadows_of_all_three_lights_are_exact() {
    let (mut game, camera, things) = yard(10.0);
    let place = Vec3::new(-4.0, 9.0, -2.0);
    let lights = [
        (game.spawn(DirectionalLight { shadow_maps_enabled: true, ..default() }), 0.0),
        (game.spawn(PointLight { shadow_maps_enabled: true, range: 200.0, intensity: 1e8, ..default() }), 1.0),
        (
            game.spawn(SpotLight {
                shadow_maps_enabled: true,
                range: 200.0,
                intensity: 1e8,
                inner_angle: 1.4,
                outer_angle: 1.5,
                ..default()
            }),
            1.0,
        ),
    ];
    lights.iter().for_each(|light| game.insert(light.0, (Visibility::Hidden, looking(place, Vec3::ZERO))));
    game.edit::<Transform>(lights[2].0).look_to(Vec3::NEG_Y, Vec3::X);
    for (light, w) in lights {
        game.insert(light, Visibility::Visible);
        let shadowed = assert_shadows_match_rays(&mut game, camera, place.extend(w));
        things[1..8].iter().for_each(|&thing| game.insert(thing, NotShadowCaster));
        let fewer = assert_shadows_match_rays(&mut game, camera, place.extend(w));
        game.insert(things[0], NotShadowReceiver);
        assert!(
            shadowed > 300 && shadowed > fewer && fewer > assert_shadows_match_rays(&mut game, camera, place.extend(w))
        );
        things.iter().for_each(|&thing| game.remove::<(NotShadowCaster, NotShadowReceiver)>(thing));
        game.despawn(light);
    }
}

#[test]
fn a_directional_lights_shadows_are_as_exact_from_a_kilometre_away() {
    let (mut game, camera, _) = yard(1000.0);
    let (towards, cascades) =
        (Vec3::new(-4.0, 9.0, -2.0), CascadeShadowConfigBuilder { maximum_distance: 2000.0, ..default() }.build());
    game.spawn((DirectionalLight { shadow_maps_enabled: true, ..default() }, cascades, looking(towards, Vec3::ZERO)));
    assert!(assert_shadows_match_rays(&mut game, camera, towards.extend(0.0)) > 300);
}

#[test]
fn lights_are_in_bevys_units() {
    let mut game = Game::drawing(33, 33);
    game.insert_resource(GlobalAmbientLight::NONE);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let wall = game.shape(Rectangle::from_length(100.0), default());
    game.paint(wall, StandardMaterial { reflectance: 0.0, ..default() });
    // Head on, a white matt surface gives off 1 / pi of the lux that fall on it.
    let expected = Srgba::from(LinearRgba::rgb(
        1000.0 / std::f32::consts::PI * bevy::camera::Exposure::default().exposure(),
        0.0,
        0.0,
    ))
    .to_u8_array()[0];
    let lumens = 1000.0 * 4.0 * std::f32::consts::PI * 2.0 * 2.0;
    let lights = [
        game.spawn(DirectionalLight { illuminance: 1000.0, ..default() }),
        game.spawn(PointLight { intensity: lumens, range: 100.0, ..default() }),
        game.spawn(SpotLight { intensity: lumens, range: 100.0, ..default() }),
    ];
    lights.iter().for_each(|&light| game.insert(light, (Visibility::Hidden, Transform::from_xyz(0.0, 0.0, 2.0))));
    for light in lights {
        game.insert(light, Visibility::Visible);
        assert!(game.picture()[(16, 16)][0].abs_diff(expected) <= 1);
        game.despawn(light);
    }
}

/// A map of one white texel changes nothing, but keeps a patch from being lit as a whole.
#[test]
fn flat_faces_are_lit_as_if_pixel_by_pixel() {
    let (mut game, camera, mut things) = yard(10.0);
    // Its top is parallel to the floor, with the point light between the two.
    things.push(game.block([1.0, 3.0, 3.0], [1.0, 0.1, 1.0]));
    game.resize(640, 400);
    game.insert(camera, SoftwareCamera::default());
    game.directional_light([0.3, 0.5, -0.8]);
    game.spawn((PointLight { intensity: 2e5, ..default() }, Transform::from_xyz(2.0, 2.5, 1.0)));
    let white = game.add(Image::default());
    for perceptual_roughness in [0.1, 0.35, 0.5, 1.0] {
        let [whole, by_pixel] = [None, Some(white.clone())].map(|occlusion_texture| {
            let material =
                StandardMaterial { perceptual_roughness, occlusion_texture, ..Color::srgb(0.5, 0.3, 0.2).into() };
            let material = MeshMaterial3d(game.add::<StandardMaterial>(material));
            things.iter().for_each(|&thing| game.insert(thing, material.clone()));
            game.picture()
        });
        let worst = whole.iter().zip(by_pixel.iter()).map(|(a, b)| a.abs_diff(*b)).max();
        assert!(worst <= Some(3) && whole.iter().any(|&channel| channel > 100), "{worst:?} at {perceptual_roughness}");
    }
}
