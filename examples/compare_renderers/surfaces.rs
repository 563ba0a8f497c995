//! Scenes of a material's rarer features, of compressed images, and of cross-fades, wireframes and lines.

use bevy::{
    camera::{Hdr, visibility::VisibilityRange},
    color::palettes::css,
    image::ImageSampler,
    mesh::PrimitiveTopology,
    pbr::wireframe::{Wireframe, WireframeColor},
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
};

use crate::{
    light::surroundings,
    scenes::{tinted, waves},
    stage::{Scene, Stage},
};

pub const ALL: &[Scene] = &[
    ("parallax", parallax),
    ("clearcoat", clearcoat),
    ("transmission", transmission),
    ("transmission-hdr", |stage| {
        transmission(stage);
        stage.camera().insert(Hdr);
    }),
    ("compressed", compressed),
    ("cross-fade", cross_fade),
    ("wireframe", wireframe),
    ("lit-lines", lit_lines),
];

/// A block for each method of parallax mapping.
fn parallax(stage: &mut Stage) {
    let depth_map = stage.data_image(|uv| Vec4::splat(waves(uv).element_product() * 0.5 + 0.5));
    let base_color_texture = stage.color_image(|uv| (waves(uv * 1.5) * 0.5 + 0.5).extend(uv.y).extend(1.0));
    let material = |parallax_mapping_method| StandardMaterial {
        base_color_texture: base_color_texture.clone(),
        depth_map: depth_map.clone(),
        parallax_depth_scale: 0.15,
        parallax_mapping_method,
        ..default()
    };
    let block =
        Mesh::from(Cuboid::from_length(2.6)).with_generated_tangents().expect("a cuboid has texture coordinates");
    stage.row(block, [ParallaxMappingMethod::Occlusion, ParallaxMappingMethod::DEFAULT_RELIEF_MAPPING].map(material));
}

/// Spheres with several strengths and roughnesses of clearcoat, under each kind of light.
fn clearcoat(stage: &mut Stage) {
    let coated = |(clearcoat, clearcoat_perceptual_roughness)| StandardMaterial {
        clearcoat,
        clearcoat_perceptual_roughness,
        perceptual_roughness: 0.8,
        ..tinted(css::MAROON)
    };
    stage.row(Sphere::new(1.1), [(0.0, 0.0), (1.0, 0.1), (1.0, 0.4), (0.5, 0.3)].map(coated));
    stage.spawn((PointLight::default(), Transform::from_xyz(-2.0, 3.0, 4.0)));
    let light = surroundings(stage);
    stage.camera().insert(light);
}

/// Clear, frosted and tinted glass, and diffuse transmission, in front of the still life.
fn transmission(stage: &mut Stage) {
    stage.still_life();
    stage.spawn((PointLight { intensity: 1e5, ..default() }, Transform::from_xyz(2.6, 1.6, 0.5)));
    let glass = |perceptual_roughness| StandardMaterial {
        specular_transmission: 1.0,
        thickness: 1.0,
        perceptual_roughness,
        ..default()
    };
    let materials = [
        glass(0.0),
        glass(0.4),
        StandardMaterial { attenuation_color: css::AQUA.into(), attenuation_distance: 1.0, ior: 1.2, ..glass(0.1) },
        StandardMaterial { diffuse_transmission: 0.8, thickness: 0.2, ..tinted(css::BISQUE) },
    ];
    stage
        .row(Mesh::from(Sphere::new(0.7)).scaled_by(vec3(1.0, 1.0, 0.6)).translated_by(vec3(0.0, 0.6, 2.0)), materials);
}

/// A panel for each block-compressed format. Any bytes are a block in these formats, so the data is random.
fn compressed(stage: &mut Stage) {
    use TextureFormat::*;
    let mut random = fastrand::Rng::with_seed(1);
    let formats =
        [Bc1RgbaUnormSrgb, Bc2RgbaUnorm, Bc3RgbaUnormSrgb, Bc4RUnorm, Bc5RgUnorm, Bc6hRgbUfloat, Bc7RgbaUnorm];
    let materials = formats.map(|format| {
        let mut image = Image::new_uninit(
            Extent3d { width: 8, height: 24, depth_or_array_layers: 1 },
            TextureDimension::D2,
            format,
            default(),
        );
        // The image is 2 by 6 blocks.
        image.data = Some((0..12 * format.block_copy_size(None).unwrap_or(0)).map(|_| random.u8(..)).collect());
        image.sampler = ImageSampler::nearest();
        StandardMaterial { base_color_texture: Some(stage.world.add_asset(image)), unlit: true, ..default() }
    });
    stage.row(Rectangle::new(1.2, 4.0), materials);
}

/// Pairs of levels of detail, at distances where one fades into the other.
fn cross_fade(stage: &mut Stage) {
    for (x, use_aabb) in [(-3.0, false), (0.0, true), (2.0, true)] {
        let ranges = [(css::RED, 0.0..0.0, 7.0..8.5), (css::BLUE, 7.0..8.5, 90.0..90.0)];
        for (color, start_margin, end_margin) in ranges {
            let ball = Sphere::new(if color == css::RED { 1.0 } else { 0.8 });
            stage.put(ball, tinted(color), Vec3::X * x).insert(VisibilityRange { start_margin, end_margin, use_aabb });
        }
    }
}

fn wireframe(stage: &mut Stage) {
    stage.floor();
    for (x, mesh) in [(-2.0, Cuboid::from_length(2.0).into()), (2.0, Sphere::new(1.2).mesh().uv(10, 6))] {
        stage
            .put(mesh, tinted(css::SLATE_BLUE), vec3(x, 0.6, 0.0))
            .insert((Wireframe, WireframeColor { color: css::YELLOW.into() }));
    }
}

/// Lines with a lit material, without and with normals.
fn lit_lines(stage: &mut Stage) {
    let points: Vec<_> = (0..400u16)
        .map(f32::from)
        .map(|step| vec3((step * 0.3).cos(), step * 0.009 - 1.5, (step * 0.3).sin()))
        .collect();
    let helix = Mesh::new(PrimitiveTopology::LineStrip, default())
        .with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, points.clone());
    let normals: Vec<_> = points.iter().map(|point| point.with_y(0.0)).collect();
    stage.put(helix.clone(), tinted(css::YELLOW), Vec3::X * -2.0);
    stage.put(helix.with_inserted_attribute(Mesh::ATTRIBUTE_NORMAL, normals), tinted(css::YELLOW), Vec3::X * 2.0);
}
