//! The helper for picture tests.

use std::time::Duration;

use bevy::{
    asset::{AssetLoader, LoadContext, io::Reader},
    log::LogPlugin,
    prelude::*,
    winit::WinitPlugin,
};
use bevy_sightline::{CaptureError, capture_after, prelude::*};

pub fn app() -> App {
    let mut app = App::new();
    let plugins = DefaultPlugins.build().disable::<WinitPlugin>().disable::<LogPlugin>();
    app.add_plugins(plugins.with_renderer(RendererChoice::Software));
    app
}

/// Any file is a red image, after a while.
#[derive(TypePath)]
struct Dawdler;

impl AssetLoader for Dawdler {
    type Asset = Image;
    type Settings = ();
    type Error = std::io::Error;

    async fn load(&self, _: &mut dyn Reader, (): &(), _: &mut LoadContext<'_>) -> Result<Image, Self::Error> {
        std::thread::sleep(Duration::from_millis(700));
        Ok(Image { data: Some(vec![255, 0, 0, 255]), ..default() })
    }

    fn extensions(&self) -> &[&str] {
        &["views.json"]
    }
}

#[test]
fn time_stands_still_while_assets_load_also_those_that_begin_late() {
    let mut app = app();
    app.register_asset_loader(Dawdler).world_mut().spawn(Camera2d);
    let sprite = app.world_mut().spawn(Sprite::sized(Vec2::splat(10.0))).id();
    app.add_systems(
        Update,
        move |time: Res<Time>, assets: Res<AssetServer>, mut sprites: Query<(&mut Sprite, &mut Transform)>| {
            let (mut sprite, mut transform) = sprites.get_mut(sprite).unwrap();
            transform.translation.x = time.elapsed_secs() * 1000.0;
            if time.elapsed() > Duration::from_millis(190) {
                sprite.image = assets.load("keep.views.json");
            }
        },
    );
    let at = |picture: &Image, x: u32| picture.get_color_at(640 + x, 360).unwrap().to_srgba().to_u8_array_no_alpha();
    let early = capture_after(&mut app, Duration::from_millis(100)).unwrap();
    assert_eq!([at(&early, 95), at(&early, 104)].map(|color| color[1] > 150), [true; 2]);
    assert_eq!([at(&early, 94), at(&early, 105)], [at(&early, 0); 2]);
    let late = capture_after(&mut app, Duration::from_millis(100)).unwrap();
    assert!(matches!(at(&late, 200), [150..=255, 0..60, 0..60]), "{:?}", at(&late, 200));
    assert_eq!(app.world().resource::<Time>().elapsed(), Duration::from_millis(200));
}

#[test]
fn a_level_is_there_in_the_first_picture() {
    let mut app = app();
    app.add_systems(Startup, |mut commands: Commands, assets: Res<AssetServer>| {
        commands.spawn(WorldAssetRoot(assets.load("keep.glb#Scene0")));
        commands.spawn((Camera3d::default(), Transform::from_xyz(1.0, 1.8, 12.0)));
    });
    let first = capture_after(&mut app, Duration::ZERO).unwrap().data.unwrap();
    assert!(first.chunks(4).collect::<std::collections::HashSet<_>>().len() > 100);
    assert!(Some(first) == capture_after(&mut app, Duration::from_millis(200)).unwrap().data);
}

#[test]
fn what_keeps_it_from_a_picture_is_named() {
    assert!(matches!(capture_after(&mut App::new(), Duration::ZERO), Err(CaptureError::NoSoftwareRenderer)));
    let mut app = app();
    assert!(matches!(capture_after(&mut app, Duration::ZERO), Err(CaptureError::NoPicture)));
    let _missing: Handle<Image> = app.world().load_asset("missing.png");
    let error = capture_after(&mut app, Duration::ZERO).unwrap_err().to_string();
    assert!(error.starts_with("cannot load missing.png"), "{error}");
}
