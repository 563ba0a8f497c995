//! Scenes of environment maps, reflection probes and lightmaps.

use bevy::{
    color::palettes::css,
    light::{GeneratedEnvironmentMapLight, ParallaxCorrection, Skybox},
    pbr::Lightmap,
    prelude::*,
};

use crate::{
    scenes::{metal_and_roughness, tinted, waves},
    stage::{Scene, Stage},
};

pub const ALL: &[Scene] = &[
    ("environment", environment),
    ("generated-environment", |stage| {
        metal_and_roughness(stage);
        let environment_map = stage.cubemap(64, 1, landscape);
        stage.set_directional_light(0.0, false);
        stage.camera().insert(GeneratedEnvironmentMapLight { environment_map, intensity: 900.0, ..default() });
    }),
    ("reflection-probe", probe),
    ("lightmap", lightmap),
];

/// The light from a direction, for a cube map. Each mip level has less contrast than the last.
fn landscape(level: u32, direction: Vec3) -> Vec3 {
    let bands = (direction.x * 6.0).sin() * (direction.z * 4.0 + 1.0).sin() / (1 + level) as f32;
    (direction * 0.5 + 0.5) * (1.0 + 0.8 * bands) * (1.5 + direction.y)
}

/// An environment map of [`landscape`], turned a little.
pub fn surroundings(stage: &mut Stage) -> EnvironmentMapLight {
    let diffuse_map = stage.cubemap(8, 1, |_, direction| landscape(9, direction));
    let specular_map = stage.cubemap(64, 6, landscape);
    EnvironmentMapLight {
        diffuse_map,
        specular_map,
        intensity: 900.0,
        rotation: Quat::from_rotation_y(0.7),
        ..default()
    }
}

/// Spheres that only an environment map lights, with the same map as the skybox.
fn environment(stage: &mut Stage) {
    metal_and_roughness(stage);
    stage.set_directional_light(0.0, false);
    let light = surroundings(stage);
    stage.camera().insert((
        Skybox { image: Some(light.specular_map.clone()), brightness: 300.0, rotation: light.rotation },
        light,
    ));
}

/// A reflection probe around some of the spheres. The camera's own map, of one colour, lights the rest.
fn probe(stage: &mut Stage) {
    metal_and_roughness(stage);
    stage.put(
        Plane3d::new(Vec3::Y, Vec2::splat(9.0)),
        StandardMaterial { metallic: 1.0, perceptual_roughness: 0.1, ..default() },
        Vec3::NEG_Y * 2.2,
    );
    stage.set_directional_light(0.0, false);
    let light = surroundings(stage);
    let own = EnvironmentMapLight::solid_color(&mut stage.world.resource_mut(), css::TEAL);

    // Without arrays of textures, as on lavapipe, Bevy ignores probes. So Bevy's camera gets the probe's map instead,
    // which a probe that holds everything and has no parallax correction must match.
    if !stage.has_probes {
        let is_software = stage.world.get_resource() == Some(&bevy_sightline::ActiveRenderer::Software);
        stage.camera().insert(if is_software { own } else { light.clone() });
        stage.spawn((LightProbe::default(), light, ParallaxCorrection::None, Transform::from_scale(Vec3::splat(50.0))));
        return;
    }

    stage.camera().insert(EnvironmentMapLight { intensity: 900.0, ..own });
    stage.spawn((
        LightProbe { falloff: Vec3::splat(0.1) },
        light,
        Transform::from_xyz(-2.0, 0.0, 0.0).with_scale(vec3(7.0, 8.0, 9.0)),
    ));
}

/// Two panels with parts of one lightmap, sampled bilinearly and bicubically.
fn lightmap(stage: &mut Stage) {
    stage.directional_light().insert(DirectionalLight { affects_lightmapped_mesh_diffuse: false, ..default() });
    let image = stage.color_image(|uv| (waves(uv) * 0.5 + 0.5).extend(uv.x).extend(1.0)).unwrap_or_default();
    let mut panel = Mesh::from(Rectangle::new(3.5, 4.0));
    panel.insert_attribute(Mesh::ATTRIBUTE_UV_1, vec![[0.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, 0.0]]);
    for (x, side, bicubic_sampling) in [(-2.0, 0.6, false), (2.0, 0.15, true)] {
        let lightmap = Lightmap {
            image: image.clone(),
            uv_rect: Rect::from_center_size(Vec2::splat(0.4), Vec2::splat(side)),
            bicubic_sampling,
        };
        stage
            .put(panel.clone(), StandardMaterial { lightmap_exposure: 1500.0, ..tinted(css::BEIGE) }, Vec3::X * x)
            .insert(lightmap);
    }
}
