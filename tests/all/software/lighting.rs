//! The software renderer's exact shadows against rays, and the units of its lights.

use std::f32::consts::PI;

use bevy::{
    camera::Exposure,
    light::{CascadeShadowConfigBuilder, NotShadowCaster, NotShadowReceiver},
    math::DVec2,
    prelude::*,
};
use bevy_sightline::SoftwareCamera;
use fastrand::Rng;

use crate::support::{
    Game,
    brute_force::{self, Hit, Ray, Triangle},
    looking, max_difference, perspective, random_point, random_rotation,
};

/// Where the shadow tests put a local light. It is also their direction to a directional light.
pub const LIGHT_POSITION: Vec3 = vec3(-4.0, 9.0, -2.0);

/// A floor with turned blocks over it. There is no ambient light, so a shadow is black.
pub struct Yard {
    pub game: Game,
    pub camera: Entity,
    /// The floor, and then the blocks.
    pub meshes: Vec<Entity>,
}

impl Yard {
    /// The camera has exact shadows, and is zoomed so that it sees as much of the yard from any distance.
    pub fn new(camera_distance: f32) -> Self {
        let mut game = Game::drawing(150, 100);
        game.insert_resource(GlobalAmbientLight::NONE);
        let camera = game.camera(vec3(0.2, 0.6, 0.8) * camera_distance, Vec3::ZERO);
        game.insert(camera, perspective(2.0 * (4.0 / camera_distance).atan()));
        game.insert(camera, SoftwareCamera::default().with_exact_shadows());

        let mut random = Rng::with_seed(3);
        let mut meshes = vec![game.block([0.0, -0.5, 0.0], [40.0, 1.0, 40.0])];
        for _ in 0..14 {
            let center = random_point(&mut random, 3.0) * vec3(1.0, 0.3, 1.0) + Vec3::Y;
            let size = random_point(&mut random, 1.3).abs() + 0.05;
            let block = game.block(center, size);
            game.edit::<Transform>(block).rotation = random_rotation(&mut random, 2.0);
            meshes.push(block);
        }
        Self { game, camera, meshes }
    }
}

/// Whether the light reaches what the camera's ray hits first. It is `None` if the ray hits nothing, or a surface that
/// does not clearly face the light. `light` is a homogeneous position.
fn is_lit(game: &Game, triangles: &[Triangle], ray: Ray, light: Vec4) -> Option<bool> {
    let surface = *ray.hits(triangles).first()?;
    let point = ray.point_at(surface.distance);
    let light = light.as_dvec4();
    let to_light = Ray { origin: point, direction: light.truncate() - point * light.w };

    // A local light is at distance 1 along that ray, and a directional light is past every hit.
    let casts_shadow = |hit: &Hit| {
        let is_between = hit.distance > 1e-7 && hit.distance * light.w < 1.0;
        is_between && !game.world().entity(hit.triangle.entity).contains::<NotShadowCaster>()
    };
    let receives_shadows = !game.world().entity(surface.triangle.entity).contains::<NotShadowReceiver>();
    let is_shadowed = receives_shadows && to_light.hits(triangles).iter().any(casts_shadow);

    let faces_light = surface.triangle.normal().dot(to_light.direction.normalize()) > 0.1;
    faces_light.then_some(!is_shadowed)
}

/// Draws a frame, and checks that the pixels that face the light are black exactly where rays find a shadow. Returns
/// how many of them are in shadow.
///
/// `light` is a homogeneous position, and a shadow's edge may be out by `slack` pixels.
#[track_caller]
pub fn assert_shadows_near_rays(game: &mut Game, camera: Entity, light: Vec4, slack: f64) -> usize {
    let image = game.screenshot();
    let triangles = brute_force::triangles(game);
    let is_lit_at = |point| is_lit(game, &triangles, Ray::through_pixel(game, camera, point), light);

    // This spiral fills the disc of the slack finely enough to find the tip of a wedge of light.
    let spiral_offset = |step: f64| DVec2::from_angle(step * 2.4) * slack * (step / 96.0).sqrt();
    let spiral: Vec<_> = (1..=96).map(f64::from).map(spiral_offset).collect();

    let mut shadowed_pixels = 0;
    for (x, y, pixel) in image.enumerate_pixels() {
        let center = UVec2::new(x, y).as_dvec2() + 0.5;
        let Some(should_be_lit) = is_lit_at(center) else { continue };
        shadowed_pixels += usize::from(!should_be_lit);

        let is_drawn_lit = pixel.0 != [0; 3];
        let is_at_edge = || spiral.iter().any(|&offset| is_lit_at(center + offset) != Some(should_be_lit));
        assert!(is_drawn_lit == should_be_lit || is_at_edge(), "{pixel:?} at {x}, {y}");
    }
    shadowed_pixels
}

/// [`assert_shadows_near_rays`], with no more slack than the bias of exact shadows, which is a sixth of a pixel.
#[track_caller]
fn assert_shadows_match_rays(game: &mut Game, camera: Entity, light: Vec4) -> usize {
    assert_shadows_near_rays(game, camera, light, 0.17)
}

#[test]
fn shadows_of_all_three_lights_are_exact() {
    let Yard { mut game, camera, meshes } = Yard::new(10.0);
    let directional = game.spawn(DirectionalLight { shadow_maps_enabled: true, ..default() });
    let point = game.spawn(PointLight { shadow_maps_enabled: true, range: 200.0, intensity: 1e8, ..default() });
    let spot = game.spawn(SpotLight {
        shadow_maps_enabled: true,
        range: 200.0,
        intensity: 1e8,
        inner_angle: 1.4,
        outer_angle: 1.5,
        ..default()
    });
    for light in [directional, point, spot] {
        game.insert(light, (Visibility::Hidden, looking(LIGHT_POSITION, Vec3::ZERO)));
    }
    game.edit::<Transform>(spot).look_to(Vec3::NEG_Y, Vec3::X);

    for (light, w) in [(directional, 0.0), (point, 1.0), (spot, 1.0)] {
        let position = LIGHT_POSITION.extend(w);
        game.insert(light, Visibility::Visible);
        let with_all = assert_shadows_match_rays(&mut game, camera, position);
        assert!(with_all > 300);

        for &block in &meshes[1..8] {
            game.insert(block, NotShadowCaster);
        }
        let with_fewer_casters = assert_shadows_match_rays(&mut game, camera, position);
        assert!(with_fewer_casters < with_all);

        game.insert(meshes[0], NotShadowReceiver);
        let without_floor = assert_shadows_match_rays(&mut game, camera, position);
        assert!(without_floor < with_fewer_casters);

        for &mesh in &meshes {
            game.remove::<(NotShadowCaster, NotShadowReceiver)>(mesh);
        }
        game.despawn(light);
    }
}

/// A position that is worked out from a pixel's depth loses precision with distance.
#[test]
fn a_directional_lights_shadows_are_as_exact_from_a_kilometre_away() {
    let Yard { mut game, camera, .. } = Yard::new(1000.0);
    let light = DirectionalLight { shadow_maps_enabled: true, ..default() };
    let cascades = CascadeShadowConfigBuilder { maximum_distance: 2000.0, ..default() }.build();
    game.spawn((light, cascades, looking(LIGHT_POSITION, Vec3::ZERO)));
    assert!(assert_shadows_match_rays(&mut game, camera, LIGHT_POSITION.extend(0.0)) > 300);
}

#[test]
fn lights_are_in_bevys_units() {
    const LUX: f32 = 1000.0;
    const DISTANCE: f32 = 2.0;
    let mut game = Game::drawing(33, 33);
    game.insert_resource(GlobalAmbientLight::NONE);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let wall = game.shape(Rectangle::from_length(100.0), default());
    game.paint(wall, StandardMaterial { reflectance: 0.0, ..default() });

    // Head on, a white matt surface gives off 1 / pi of the lux that fall on it.
    let expected = Srgba::from(LinearRgba::gray(LUX / PI * Exposure::default().exposure())).to_u8_array()[0];
    let lumens = LUX * 4.0 * PI * DISTANCE * DISTANCE;
    let lights = [
        game.spawn(DirectionalLight { illuminance: LUX, ..default() }),
        game.spawn(PointLight { intensity: lumens, range: 100.0, ..default() }),
        game.spawn(SpotLight { intensity: lumens, range: 100.0, ..default() }),
    ];
    for light in lights {
        game.insert(light, (Visibility::Hidden, Transform::from_xyz(0.0, 0.0, DISTANCE)));
    }

    for light in lights {
        game.insert(light, Visibility::Visible);
        assert!(game.screenshot()[(16, 16)][0].abs_diff(expected) <= 1);
        game.despawn(light);
    }
}

/// The renderer lights a patch of a flat face as a whole where it can. A map of one white texel changes no colour but
/// prevents that, and so gives the reference.
#[test]
fn flat_faces_are_lit_as_if_pixel_by_pixel() {
    let Yard { mut game, camera, mut meshes } = Yard::new(10.0);
    // This block's top is parallel to the floor, with the point light between the two.
    meshes.push(game.block([1.0, 3.0, 3.0], [1.0, 0.1, 1.0]));
    game.resize(640, 400);
    game.insert(camera, SoftwareCamera::default());
    game.directional_light([0.3, 0.5, -0.8]);
    game.spawn((PointLight { intensity: 2e5, ..default() }, Transform::from_xyz(2.0, 2.5, 1.0)));
    let white = game.add(Image::default());

    for perceptual_roughness in [0.1, 0.35, 0.5, 1.0] {
        let [by_patch, by_pixel] = [None, Some(white.clone())].map(|occlusion_texture| {
            let material =
                StandardMaterial { perceptual_roughness, occlusion_texture, ..Color::srgb(0.5, 0.3, 0.2).into() };
            let material = MeshMaterial3d(game.add::<StandardMaterial>(material));
            for &mesh in &meshes {
                game.insert(mesh, material.clone());
            }
            game.screenshot()
        });
        let difference = max_difference(&by_patch, &by_pixel);
        assert!(difference <= 3, "{difference} steps at a roughness of {perceptual_roughness}");
        assert!(by_patch.iter().any(|&channel| channel > 100), "the yard is lit");
    }
}
