//! Stand-ins for what bevy_trenchbroom does: its animated lightmaps, and its change to the default sampler.
//!
//! The plugin finds that crate's types by reflection and its images by label, so the names here must match its own.

use std::{collections::HashMap, time::Duration};

use bevy::{
    asset::{AssetLoader, LoadContext, RenderAssetUsages, io::Reader},
    image::{ImageAddressMode, ImageSampler},
    math::Affine2,
    prelude::*,
    render::{
        RenderApp, RenderStartup,
        render_resource::{DefaultImageSamplerDescriptor, Extent3d, TextureDimension, TextureFormat},
    },
};
use bevy_sightline::{capture_after, prelude::*};

use crate::support::{Game, WINDOW_SIZE, atlas, capture_app, flat};

#[derive(Reflect, Clone, PartialEq, Eq, Hash)]
struct LightmapStyle(u8);

/// How one style's brightness changes over time.
#[derive(Reflect)]
struct LightingAnimator {
    sequence: [Vec3; 3],
    sequence_len: u32,
    speed: f32,
    interpolate: f32,
}

#[derive(Resource, Reflect)]
#[reflect(Resource)]
struct LightingAnimators {
    values: HashMap<LightmapStyle, LightingAnimator>,
}

/// A loaded map, which keeps its images alive.
#[derive(Asset, TypePath)]
struct Map {
    _images: Vec<Handle<Image>>,
}

/// Loads any file as a map with a lightmap of one texel: four layers, the style of each, and an image for their sum.
#[derive(TypePath)]
struct MapLoader;

impl AssetLoader for MapLoader {
    type Asset = Map;
    type Settings = ();
    type Error = std::io::Error;

    async fn load(&self, _: &mut dyn Reader, (): &(), context: &mut LoadContext<'_>) -> Result<Map, Self::Error> {
        let parts: [(_, &[u8], _); 6] = [
            ("Output", &[0; 16], TextureFormat::Rgba32Float),
            ("Input0", &[255, 0, 0, 255], TextureFormat::Rgba8UnormSrgb),
            ("Input1", &[0, 255, 0, 255], TextureFormat::Rgba8UnormSrgb),
            ("Input2", &[0, 0, 188, 255], TextureFormat::Rgba8UnormSrgb),
            ("Input3", &[255, 0, 0, 255], TextureFormat::Rgba8UnormSrgb),
            ("Styles", &[0, 7, 0, 9], TextureFormat::Rgba8Uint),
        ];
        let images = parts.map(|(label, texel, format)| {
            let usage = RenderAssetUsages::RENDER_WORLD;
            let image = Image::new_fill(Extent3d::default(), TextureDimension::D2, texel, format, usage);
            context.add_labeled_asset(format!("Lightmap{label}"), image)
        });
        Ok(Map { _images: images.into() })
    }
}

/// bevy_trenchbroom adds the layers up on the GPU, so the software renderer has to do that in its place.
#[test]
fn the_layers_of_a_lightmap_add_up_by_their_animated_styles() {
    let mut app = capture_app();
    app.init_asset::<Map>().register_asset_loader(MapLoader).register_type::<LightingAnimators>();
    // Only the green layer has this style. The NaN is past the end of the sequence, and must not be read.
    let blink = LightingAnimator {
        sequence: [Vec3::ZERO, Vec3::ONE, Vec3::NAN],
        sequence_len: 2,
        speed: 2.0,
        interpolate: 0.8,
    };
    app.insert_resource(LightingAnimators { values: [(LightmapStyle(7), blink)].into() });
    app.world_mut().spawn(Camera2d);
    let _map: Handle<Map> = app.world().load_asset("keep.views.json");

    for (milliseconds, green) in [(0, 0.0), (250, 0.5), (200, 1.0), (400, 0.25), (200, 0.0)] {
        capture_after(&mut app, Duration::from_millis(milliseconds)).unwrap();
        let assets = app.world().resource::<AssetServer>();
        let output = assets.get_handle::<Image>("keep.views.json#LightmapOutput").unwrap();
        let output = app.world().resource::<Assets<Image>>().get(&output).unwrap();
        let light = output.get_color_at(0, 0).unwrap().to_linear();
        assert!(light.to_vec3().abs_diff_eq(vec3(2.0, green, 0.5), 0.01), "{light:?} after {milliseconds} ms more");
    }
}

/// The wall's texture coordinates are all past its texture's solid edge, so it has a hole only if the texture repeats.
#[test]
fn a_default_sampler_that_is_changed_in_the_render_world_counts() {
    for mode in [ImageAddressMode::ClampToEdge, ImageAddressMode::Repeat] {
        let mut game = Game::with_renderer(|app| {
            let change = move |mut sampler: ResMut<DefaultImageSamplerDescriptor>| _ = sampler.0.set_address_mode(mode);
            app.add_plugins(SightlinePlugin::default());
            app.sub_app_mut(RenderApp).add_systems(RenderStartup, change);
        });
        let texture = Image {
            sampler: ImageSampler::Default,
            ..atlas(true, |texel| texel.min_element() > 3 && texel.max_element() < 12)
        };
        let material = StandardMaterial {
            base_color_texture: Some(game.add(texture)),
            uv_transform: Affine2::from_translation(Vec2::splat(2.0)),
            ..flat(Color::BLACK, AlphaMode::Mask(0.5))
        };
        let wall = game.wall(Vec3::ZERO, [8.0, 8.0, 0.2]);
        let cube = game.cube([0.0, 0.0, -3.0]);
        game.paint(wall, material);
        game.paint(cube, flat(Color::WHITE, AlphaMode::Opaque));
        let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
        game.update();

        // The renderer and the culler must both follow the sampler.
        let has_hole = mode == ImageAddressMode::Repeat;
        let shows_cube = game.screenshot().get_pixel(WINDOW_SIZE.x / 2, WINDOW_SIZE.y / 2)[0] > 128;
        assert_eq!(shows_cube, has_hole);
        game.settle();
        assert_eq!(game.sees(camera, cube), has_hole);
    }
}
