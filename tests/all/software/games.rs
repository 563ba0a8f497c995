//! What ordinary games and their plugins ask of the software renderer. `compare_renderers` checks the pictures.

use bevy::{
    camera::{Hdr, RenderTarget, visibility::RenderLayers},
    image::ImageSampler,
    light::{GeneratedEnvironmentMapLight, VolumetricLight},
    post_process::bloom::Bloom,
    prelude::*,
    render::{
        MainWorld, RenderApp, RenderPlugin,
        gpu_readback::{Readback, ReadbackComplete},
        render_resource::{Extent3d, PipelineCache, TextureDimension, TextureFormat},
        renderer::RenderDevice,
    },
};
use bevy_sightline::{ActiveRenderer, prelude::*};

use crate::{
    common::headless,
    support::{BLUE, GREEN, Game, RED, backdrop, count, flat},
};

#[derive(Resource, Default)]
struct Answer(Option<Vec<u8>>);

struct AsksForTheRenderer;

impl Plugin for AsksForTheRenderer {
    fn build(&self, app: &mut App) {
        let report = |mut main: ResMut<MainWorld>, pipelines: Res<PipelineCache>| {
            main.insert_resource(Answer(Some(vec![pipelines.waiting_pipelines().count() as u8])));
        };
        app.sub_app_mut(RenderApp).add_systems(ExtractSchedule, report);
    }

    fn finish(&self, app: &mut App) {
        let device = app.sub_app(RenderApp).world().resource::<RenderDevice>();
        let usage = wgpu::BufferUsages::UNIFORM;
        assert_eq!(
            device
                .create_buffer_with_data(&wgpu::util::BufferInitDescriptor { label: None, contents: &[1; 8], usage })
                .size(),
            8
        );
    }
}

#[test]
fn a_plugin_finds_a_render_app_and_a_device_and_its_reports_arrive() {
    let plugins = headless::plugins(RendererChoice::Software, UVec2::ONE).set(RenderPlugin::default());
    let mut game = Game::on(plugins, |app| _ = app.add_plugins(AsksForTheRenderer));
    game.update();
    assert_eq!(game.world().resource::<Answer>().0, Some(vec![0]));
    assert_eq!(game.world().resource::<ActiveRenderer>(), &ActiveRenderer::Software);
    assert!(game.run_system(|device: Res<RenderDevice>| device.limits().max_texture_dimension_2d) >= 8192);
}

#[test]
fn a_second_camera_keeps_the_world_under_msaa_and_clears_it_without() {
    let mut game = Game::drawing(40, 30);
    let cameras = [game.camera([0.0, 0.0, 5.0], Vec3::ZERO), game.spawn((Camera2d, Camera { order: 1, ..default() }))];
    backdrop(&mut game, 0.0, flat(RED, AlphaMode::Opaque));
    game.spawn(Sprite::from_color(GREEN, Vec2::splat(10.0)));
    for (msaa, red) in [(Msaa::Sample4, 1100), (Msaa::Off, 0)] {
        cameras.iter().for_each(|&camera| game.insert(camera, msaa));
        let picture = game.picture();
        assert_eq!([count(&picture, RED), count(&picture, GREEN)], [red, 100]);
    }
    assert_eq!(game.warnings(), [""; 0]);
}

#[test]
fn a_readback_gets_the_target_in_padded_rows() {
    let mut game = Game::drawing(8, 8);
    let image = game.add(Image::new_target_texture(3, 2, TextureFormat::Rgba8UnormSrgb, None));
    game.spawn((
        Camera3d::default(),
        Camera { clear_color: BLUE.into(), ..default() },
        RenderTarget::from(image.clone()),
    ));
    let keep =
        |done: On<ReadbackComplete>, mut commands: Commands| commands.insert_resource(Answer(Some(done.data.clone())));
    game.world_mut().spawn(Readback::texture(image)).observe(keep);
    game.update();
    let row = [[0, 0, 255, 255].repeat(3), vec![0; 244]].concat();
    assert_eq!(game.world().resource::<Answer>().0, Some(row.repeat(2)));
}

fn image(size: [u32; 3], format: TextureFormat, data: Vec<u8>) -> Image {
    let size = Extent3d { width: size[0], height: size[1], depth_or_array_layers: size[2] };
    Image { data: Some(data), ..Image::new_uninit(size, TextureDimension::D2, format, default()) }
}

#[test]
fn compressed_images_are_decoded_and_a_short_one_is_named() {
    let mut game = Game::drawing(8, 8);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let wall = backdrop(&mut game, 0.0, default());
    let astc = TextureFormat::Astc { block: wgpu::AstcBlock::B6x6, channel: wgpu::AstcChannel::UnormSrgb };
    // Blocks of one colour, put together from the formats' specifications. ETC2 adds its least offset, 2.
    let cases = [
        (TextureFormat::Bc1RgbaUnormSrgb, vec![0x00, 0xf8, 0, 0, 0, 0, 0, 0], [255, 0, 0]),
        (TextureFormat::Etc2Rgb8UnormSrgb, vec![0xff, 0x88, 0x44, 0, 0, 0, 0, 0], [255, 138, 70]),
        (
            astc,
            [[0xfc, 0xfd], [0xff; 2], [0xff; 2], [0xff; 2], [0; 2], [0x80; 2], [0xff; 2], [0xff; 2]].concat(),
            [0, 128, 255],
        ),
        (TextureFormat::Bc7RgbaUnormSrgb, vec![0; 3], [255; 3]),
    ];
    for (format, block, expected) in cases {
        let base_color_texture = Some(game.add(image([5, 5, 1], format, block.repeat(4))));
        game.paint(wall, StandardMaterial { base_color_texture, unlit: true, ..default() });
        assert!(
            game.picture().pixels().all(|pixel| pixel.0.iter().zip(expected).all(|(a, b)| a.abs_diff(b) <= 1)),
            "{format:?}"
        );
    }
    assert!(matches!(&game.warnings()[..], [only] if only.contains("less data")));
}

#[test]
fn an_atlas_bleeds_only_when_mipmaps_are_asked_for() {
    let mut game = Game::drawing(4, 4);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let texels = (0..256 * 256).flat_map(|index| if index % 2 == 0 { [255, 0, 0, 255] } else { [0, 0, 255, 255] });
    let mut stripes = image([256, 256, 1], TextureFormat::Rgba8UnormSrgb, texels.collect());
    stripes.sampler = ImageSampler::linear();
    let base_color_texture = Some(game.add(stripes));
    // Every pixel is on the middle of one red column, and 64 rows from the next.
    let uv_transform = bevy::math::Affine2::from_cols(vec2(1e-3, 0.0), vec2(0.0, 1.0), vec2(0.5 / 256.0 - 5e-4, 0.0));
    let panel = game.shape(Rectangle::from_length(4.2), default());
    game.paint(panel, StandardMaterial { base_color_texture, uv_transform, unlit: true, ..default() });
    assert!(game.picture().pixels().all(|pixel| pixel[0] > 235));
    game.insert(camera, SoftwareCamera::default().with_generated_mipmaps());
    assert!(game.picture().pixels().all(|pixel| pixel[0].abs_diff(188) < 3 && pixel[2].abs_diff(188) < 3));
}

#[test]
fn what_stays_out_is_named_once_whichever_entity_has_it() {
    let mut game = Game::drawing(8, 8);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    (0..3).for_each(|_| _ = game.point_light(Vec3::ZERO, 5.0));
    game.update();
    assert_eq!(game.warnings(), [""; 0]);
    (0..2).for_each(|_| _ = game.spawn((DirectionalLight::default(), VolumetricLight, RenderLayers::default())));
    game.update();
    assert!(matches!(&game.warnings()[..], [only] if only.contains("VolumetricLight")));
}

/// In an even surrounding a white surface gives back all that it gets, whatever its roughness.
#[test]
fn white_balls_vanish_in_a_furnace() {
    let mut game = Game::drawing(48, 24);
    game.insert_resource(GlobalAmbientLight::NONE);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let environment_map = game.add(image([8, 8, 6], TextureFormat::Rgba8Unorm, vec![255; 8 * 8 * 6 * 4]));
    let intensity = 0.25 / bevy::camera::Exposure::default().exposure();
    game.insert(camera, GeneratedEnvironmentMapLight { environment_map, intensity, ..default() });
    game.insert_resource(ClearColor(LinearRgba::gray(0.25).into()));
    for (x, metallic, perceptual_roughness) in [(-2.5, 0.0, 0.9), (0.0, 1.0, 0.1), (2.5, 1.0, 0.7)] {
        let ball = game.shape(Sphere::new(1.2), Transform::from_xyz(x, 0.0, 0.0));
        game.paint(ball, StandardMaterial { metallic, perceptual_roughness, ..default() });
    }
    assert!(game.picture().iter().all(|channel| channel.abs_diff(137) <= 2));
}

#[test]
fn hdr_blends_light_brighter_than_white_and_bloom_spreads_it_at_any_size() {
    let mut game = Game::drawing(90, 70);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let point_light = game.shape(Rectangle::from_length(1.0), default());
    game.paint(point_light, flat(LinearRgba::gray(2.0).into(), AlphaMode::Opaque));
    backdrop(&mut game, 1.0, flat(Color::BLACK.with_alpha(0.875), AlphaMode::Blend));
    assert_eq!(game.picture()[(45, 35)][0], 99);
    game.insert(camera, Hdr);
    assert_eq!([game.picture()[(45, 35)][0], game.picture()[(60, 35)][0]], [137, 0]);
    game.insert(camera, Bloom::NATURAL);
    let picture = game.picture();
    assert!(picture[(45, 35)][0] < 137 && picture[(60, 35)][0] > picture[(85, 35)][0]);
    for (width, height) in [(1, 1), (33, 2), (2, 301)] {
        game.resize(width, height);
        assert_eq!(game.picture().dimensions(), (width, height));
    }
}

/// A mirror floor in a probe whose walls have a colour each shows the wall that the mirrored ray meets.
#[test]
fn a_probe_reflects_its_own_walls_and_ends_at_them() {
    let mut game = Game::drawing(90, 60);
    game.insert_resource(GlobalAmbientLight::NONE);
    let camera = game.camera([0.5, 1.0, 2.5], [0.0, 0.0, 0.0]);
    let floor = game.shape(Plane3d::new(Vec3::Y, Vec2::splat(99.0)), default());
    game.paint(floor, StandardMaterial { metallic: 1.0, perceptual_roughness: 0.0, ..default() });
    let faces =
        [[255, 0, 0, 255], [255, 0, 0, 255], [0, 255, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255], [0, 0, 255, 255]];
    let map = game.add(image(
        [64, 64, 6],
        TextureFormat::Rgba8Unorm,
        faces.iter().flat_map(|face| face.repeat(64 * 64)).collect(),
    ));
    let (centre, size) = (vec3(0.0, 0.4, 0.0), vec3(3.0, 1.2, 4.0));
    let light = EnvironmentMapLight { diffuse_map: map.clone(), specular_map: map, intensity: 900.0, ..default() };
    game.spawn((LightProbe::default(), light, Transform::from_translation(centre).with_scale(size)));
    game.update();
    let (picture, mut seen) = (game.picture(), [0; 4]);
    let wall_at = |point: bevy::math::DVec2| {
        let (origin, direction) = crate::support::brute_force::ray(&game, camera, point);
        let start = ((origin - direction * origin.y / direction.y).as_vec3() - centre) / size;
        let way = direction.as_vec3() * vec3(1.0, -1.0, 1.0) / size;
        if direction.y >= 0.0 || start.abs().max_element() > 0.5 {
            3
        } else {
            ((way.signum() * 0.5 - start) / way).min_position()
        }
    };
    for (x, y, pixel) in picture.enumerate_pixels() {
        let walls = [[-1.0, -1.0], [2.0, -1.0], [-1.0, 2.0], [2.0, 2.0]]
            .map(|side| wall_at(UVec2::new(x, y).as_dvec2() + bevy::math::DVec2::from(side)));
        if walls == [walls[0]; 4] {
            seen[walls[0]] += 1;
            assert_eq!(
                if pixel.0 == [0; 3] { 3 } else { UVec3::from(pixel.0.map(u32::from)).max_position() },
                walls[0],
                "{x}, {y}"
            );
        }
    }
    assert!(seen.iter().all(|&count| count > 20), "{seen:?}");
}
