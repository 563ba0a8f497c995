//! What ordinary games and their plugins ask of the software renderer.

use bevy::{
    camera::{Exposure, Hdr, RenderTarget, visibility::RenderLayers},
    image::ImageSampler,
    light::{GeneratedEnvironmentMapLight, VolumetricLight},
    math::{Affine2, DVec2},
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
    support::{BLUE, GREEN, Game, RED, brute_force::Ray, count_pixels, flat, max_difference, unlit_texture},
};

/// How many pipelines are waiting, as the render world reports it.
#[derive(Resource)]
struct WaitingPipelines(usize);

/// A plugin that takes it for granted that there is a render app with a device, as many do.
struct NeedsRenderApp;

impl Plugin for NeedsRenderApp {
    fn build(&self, app: &mut App) {
        let report = |mut main_world: ResMut<MainWorld>, pipelines: Res<PipelineCache>| {
            main_world.insert_resource(WaitingPipelines(pipelines.waiting_pipelines().count()));
        };
        app.sub_app_mut(RenderApp).add_systems(ExtractSchedule, report);
    }

    fn finish(&self, app: &mut App) {
        let device = app.sub_app(RenderApp).world().resource::<RenderDevice>();
        let usage = wgpu::BufferUsages::UNIFORM;
        let descriptor = wgpu::util::BufferInitDescriptor { label: None, contents: &[1; 8], usage };
        assert_eq!(device.create_buffer_with_data(&descriptor).size(), 8);
    }
}

#[test]
fn a_plugin_finds_a_render_app_and_a_device_and_its_reports_arrive() {
    let plugins = headless::plugins(RendererChoice::Software, UVec2::ONE).set(RenderPlugin::default());
    let mut game = Game::with_plugins(plugins, |app| _ = app.add_plugins(NeedsRenderApp));
    game.update();
    assert_eq!(game.world().resource::<WaitingPipelines>().0, 0);
    assert_eq!(game.world().resource::<ActiveRenderer>(), &ActiveRenderer::Software);
    assert!(game.run_system(|device: Res<RenderDevice>| device.limits().max_texture_dimension_2d) >= 8192);
}

/// Games rely on this without knowing it: the second camera has the default clear colour.
#[test]
fn a_second_camera_keeps_the_world_under_msaa_and_clears_it_without() {
    let mut game = Game::drawing(40, 30);
    let world_camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let hud_camera = game.spawn((Camera2d, Camera { order: 1, ..default() }));
    game.backdrop(0.0, flat(RED, AlphaMode::Opaque));
    game.spawn(Sprite::from_color(GREEN, Vec2::splat(10.0)));

    for (msaa, red_pixels) in [(Msaa::Sample4, 1100), (Msaa::Off, 0)] {
        game.insert(world_camera, msaa);
        game.insert(hud_camera, msaa);
        let image = game.screenshot();
        assert_eq!(count_pixels(&image, RED), red_pixels);
        assert_eq!(count_pixels(&image, GREEN), 100);
    }
    game.assert_no_warnings();
}

/// A game's code expects what a GPU gives, which pads each row to 256 bytes.
#[test]
fn a_readback_gets_the_target_in_padded_rows() {
    #[derive(Resource)]
    struct Received(Vec<u8>);

    let mut game = Game::drawing(8, 8);
    let image = game.add(Image::new_target_texture(3, 2, TextureFormat::Rgba8UnormSrgb, None));
    let camera = Camera { clear_color: BLUE.into(), ..default() };
    game.spawn((Camera3d::default(), camera, RenderTarget::from(image.clone())));
    let receive = |readback: On<ReadbackComplete>, mut commands: Commands| {
        commands.insert_resource(Received(readback.data.clone()));
    };
    game.world_mut().spawn(Readback::texture(image)).observe(receive);
    game.update();

    let row = [[0, 0, 255, 255].repeat(3), vec![0; 244]].concat();
    assert_eq!(game.world().resource::<Received>().0, row.repeat(2));
}

/// A square image with this data, which is not checked against its size.
fn square_image(side: u32, layers: u32, format: TextureFormat, data: Vec<u8>) -> Image {
    let size = Extent3d { width: side, height: side, depth_or_array_layers: layers };
    Image { data: Some(data), ..Image::new_uninit(size, TextureDimension::D2, format, default()) }
}

#[test]
fn compressed_images_are_decoded_and_a_short_one_is_named() {
    let mut game = Game::drawing(8, 8);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let wall = game.backdrop(0.0, default());

    // Each block has one colour, and is put together from its format's specification.
    let astc = TextureFormat::Astc { block: wgpu::AstcBlock::B6x6, channel: wgpu::AstcChannel::UnormSrgb };
    let astc_block = [[0xfc, 0xfd], [0xff; 2], [0xff; 2], [0xff; 2], [0; 2], [0x80; 2], [0xff; 2], [0xff; 2]].concat();
    let cases = [
        (TextureFormat::Bc1RgbaUnormSrgb, vec![0x00, 0xf8, 0, 0, 0, 0, 0, 0], [255, 0, 0]),
        // ETC2 adds its least offset, which is 2.
        (TextureFormat::Etc2Rgb8UnormSrgb, vec![0xff, 0x88, 0x44, 0, 0, 0, 0, 0], [255, 138, 70]),
        (astc, astc_block, [0, 128, 255]),
        // This block is too short, so the image is drawn white.
        (TextureFormat::Bc7RgbaUnormSrgb, vec![0; 3], [255; 3]),
    ];
    for (format, block, expected) in cases {
        let image = game.add(square_image(5, 1, format, block.repeat(4)));
        game.paint(wall, unlit_texture(image));
        assert!(game.screenshot().pixels().all(|pixel| max_difference(&pixel.0, &expected) <= 1), "{format:?}");
    }
    game.assert_one_warning(&["less data"]);
}

/// Bevy makes no mipmaps, so by default the software renderer must not mix texels that a GPU would keep apart.
#[test]
fn an_atlas_bleeds_only_when_mipmaps_are_asked_for() {
    let mut game = Game::drawing(4, 4);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let texels = (0..256 * 256).flat_map(|index| if index % 2 == 0 { [255, 0, 0, 255] } else { [0, 0, 255, 255] });
    let mut stripes = square_image(256, 1, TextureFormat::Rgba8UnormSrgb, texels.collect());
    stripes.sampler = ImageSampler::linear();
    let stripes = game.add(stripes);

    // Every pixel is on the middle of one red column, and 64 rows from the next pixel.
    let uv_transform = Affine2::from_cols(vec2(1e-3, 0.0), vec2(0.0, 1.0), vec2(0.5 / 256.0 - 5e-4, 0.0));
    let panel = game.shape(Rectangle::from_length(4.2), default());
    game.paint(panel, StandardMaterial { uv_transform, ..unlit_texture(stripes) });
    assert!(game.screenshot().pixels().all(|pixel| pixel[0] > 235));

    // Half red and half blue is 188 of each in sRGB.
    game.insert(camera, SoftwareCamera::default().with_generated_mipmaps());
    assert!(game.screenshot().pixels().all(|pixel| pixel[0].abs_diff(188) < 3 && pixel[2].abs_diff(188) < 3));
}

#[test]
fn an_unsupported_component_is_named_once_whichever_entity_has_it() {
    let mut game = Game::drawing(8, 8);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    for _ in 0..3 {
        game.point_light(Vec3::ZERO, 5.0);
    }
    game.update();
    game.assert_no_warnings();

    for _ in 0..2 {
        game.spawn((DirectionalLight::default(), VolumetricLight, RenderLayers::default()));
    }
    game.update();
    game.assert_one_warning(&["VolumetricLight"]);
}

/// The white furnace test: in even surroundings a white surface gives back all that it gets, whatever its roughness.
#[test]
fn white_balls_vanish_in_a_furnace() {
    let mut game = Game::drawing(48, 24);
    game.insert_resource(GlobalAmbientLight::NONE);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let environment_map = game.add(square_image(8, 6, TextureFormat::Rgba8Unorm, vec![255; 8 * 8 * 6 * 4]));
    let intensity = 0.25 / Exposure::default().exposure();
    game.insert(camera, GeneratedEnvironmentMapLight { environment_map, intensity, ..default() });
    game.insert_resource(ClearColor(LinearRgba::gray(0.25).into()));
    for (x, metallic, perceptual_roughness) in [(-2.5, 0.0, 0.9), (0.0, 1.0, 0.1), (2.5, 1.0, 0.7)] {
        let ball = game.shape(Sphere::new(1.2), Transform::from_xyz(x, 0.0, 0.0));
        game.paint(ball, StandardMaterial { metallic, perceptual_roughness, ..default() });
    }

    // A quarter of white is 137 in sRGB.
    assert!(game.screenshot().iter().all(|channel| channel.abs_diff(137) <= 2));
}

#[test]
fn hdr_blends_light_brighter_than_white_and_bloom_spreads_it_at_any_size() {
    const ON_PANEL: (u32, u32) = (45, 35);
    const BESIDE_PANEL: (u32, u32) = (60, 35);
    const FAR_FROM_PANEL: (u32, u32) = (85, 35);

    // A panel twice as bright as white is behind a filter that lets an eighth through.
    let mut game = Game::drawing(90, 70);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let panel = game.shape(Rectangle::from_length(1.0), default());
    game.paint(panel, flat(LinearRgba::gray(2.0).into(), AlphaMode::Opaque));
    game.backdrop(1.0, flat(Color::BLACK.with_alpha(0.875), AlphaMode::Blend));

    // Without HDR it is clipped to white first. An eighth of white is 99 in sRGB, and a quarter is 137.
    assert_eq!(game.screenshot()[ON_PANEL][0], 99);
    game.insert(camera, Hdr);
    assert_eq!(game.screenshot()[ON_PANEL][0], 137);
    assert_eq!(game.screenshot()[BESIDE_PANEL][0], 0);

    game.insert(camera, Bloom::NATURAL);
    let image = game.screenshot();
    assert!(image[ON_PANEL][0] < 137);
    assert!(image[BESIDE_PANEL][0] > image[FAR_FROM_PANEL][0]);

    for (width, height) in [(1, 1), (33, 2), (2, 301)] {
        game.resize(width, height);
        assert_eq!(game.screenshot().dimensions(), (width, height));
    }
}

const PROBE_CENTER: Vec3 = vec3(0.0, 0.4, 0.0);
const PROBE_SIZE: Vec3 = vec3(3.0, 1.2, 4.0);

/// The axis of the probe's face that the ray meets once the floor has mirrored it. It is `None` if the ray does not
/// meet the floor inside the probe.
fn reflected_axis(Ray { origin, direction }: Ray) -> Option<usize> {
    // In the probe's space, its box is the unit cube.
    let on_floor = origin - direction * origin.y / direction.y;
    let start = (on_floor.as_vec3() - PROBE_CENTER) / PROBE_SIZE;
    if direction.y >= 0.0 || start.abs().max_element() > 0.5 {
        return None;
    }
    let mirrored = direction.as_vec3() * vec3(1.0, -1.0, 1.0) / PROBE_SIZE;
    let distances = (mirrored.signum() * 0.5 - start) / mirrored;
    Some(distances.min_position())
}

/// A mirror floor inside a light probe must show the face of the probe's box that the mirrored ray meets.
#[test]
fn a_probe_reflects_its_own_walls_and_ends_at_them() {
    let mut game = Game::drawing(90, 60);
    game.insert_resource(GlobalAmbientLight::NONE);
    let camera = game.camera([0.5, 1.0, 2.5], [0.0, 0.0, 0.0]);
    let floor = game.shape(Plane3d::new(Vec3::Y, Vec2::splat(99.0)), default());
    game.paint(floor, StandardMaterial { metallic: 1.0, perceptual_roughness: 0.0, ..default() });

    // The two faces on each axis have the colour channel of that axis.
    let faces =
        [[255, 0, 0, 255], [255, 0, 0, 255], [0, 255, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255], [0, 0, 255, 255]];
    let texels = faces.iter().flat_map(|face| face.repeat(64 * 64)).collect();
    let map = game.add(square_image(64, 6, TextureFormat::Rgba8Unorm, texels));
    let light = EnvironmentMapLight { diffuse_map: map.clone(), specular_map: map, intensity: 900.0, ..default() };
    game.spawn((LightProbe::default(), light, Transform::from_translation(PROBE_CENTER).with_scale(PROBE_SIZE)));
    game.update();

    let mut pixels_on_axis = [0; 3];
    let mut pixels_outside = 0;
    for (x, y, pixel) in game.screenshot().enumerate_pixels() {
        // Pixels near a boundary are left out.
        let axes = [[-1.0, -1.0], [2.0, -1.0], [-1.0, 2.0], [2.0, 2.0]].map(|offset| {
            reflected_axis(Ray::through_pixel(&game, camera, UVec2::new(x, y).as_dvec2() + DVec2::from(offset)))
        });
        let expected = axes[0];
        if axes != [expected; 4] {
            continue;
        }

        let brightest_channel = (pixel.0 != [0; 3]).then(|| UVec3::from(pixel.0.map(u32::from)).max_position());
        assert_eq!(brightest_channel, expected, "at {x}, {y}");
        match expected {
            Some(axis) => pixels_on_axis[axis] += 1,
            None => pixels_outside += 1,
        }
    }
    assert!(pixels_on_axis.iter().all(|&count| count > 20), "{pixels_on_axis:?}");
    assert!(pixels_outside > 20, "{pixels_outside}");
}
