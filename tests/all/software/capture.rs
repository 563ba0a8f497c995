//! `capture_after`, with which a game writes image tests of its own.

use std::{collections::HashSet, time::Duration};

use bevy::{
    asset::{AssetLoader, LoadContext, io::Reader},
    prelude::*,
};
use bevy_sightline::{CaptureError, capture_after};

use crate::support::capture_app;

/// Loads any `.views.json` file as a red image, slowly.
#[derive(TypePath)]
struct SlowLoader;

impl AssetLoader for SlowLoader {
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

/// The colour this many pixels to the right of the middle of a default window.
fn color_right_of_center(image: &Image, x: u32) -> [u8; 3] {
    image.get_color_at(640 + x, 360).unwrap().to_srgba().to_u8_array_no_alpha()
}

/// If the clock ran during a load, the image would depend on the speed of the machine.
#[test]
fn time_stands_still_while_assets_load_also_those_that_begin_late() {
    let mut app = capture_app();
    app.register_asset_loader(SlowLoader);
    app.world_mut().spawn(Camera2d);

    // The sprite moves a pixel in each millisecond, and asks for its image just before the second capture.
    let sprite = app.world_mut().spawn(Sprite::sized(Vec2::splat(10.0))).id();
    let animate =
        move |time: Res<Time>, assets: Res<AssetServer>, mut sprites: Query<(&mut Sprite, &mut Transform)>| {
            let (mut sprite, mut transform) = sprites.get_mut(sprite).unwrap();
            transform.translation.x = time.elapsed_secs() * 1000.0;
            if time.elapsed() > Duration::from_millis(190) {
                sprite.image = assets.load("keep.views.json");
            }
        };
    app.add_systems(Update, animate);

    let early = capture_after(&mut app, Duration::from_millis(100)).unwrap();
    let background = color_right_of_center(&early, 0);
    for inside in [95, 104] {
        assert!(color_right_of_center(&early, inside)[1] > 150, "at {inside}");
    }
    for outside in [94, 105] {
        assert_eq!(color_right_of_center(&early, outside), background, "at {outside}");
    }

    let late = capture_after(&mut app, Duration::from_millis(100)).unwrap();
    let color = color_right_of_center(&late, 200);
    assert!(matches!(color, [150..=255, 0..60, 0..60]), "{color:?} is not red");
    assert_eq!(app.world().resource::<Time>().elapsed(), Duration::from_millis(200));
}

#[test]
fn a_level_is_there_in_the_first_image() {
    let mut app = capture_app();
    app.add_systems(Startup, |mut commands: Commands, assets: Res<AssetServer>| {
        commands.spawn(WorldAssetRoot(assets.load("keep.glb#Scene0")));
        commands.spawn((Camera3d::default(), Transform::from_xyz(1.0, 1.8, 12.0)));
    });
    let first = capture_after(&mut app, Duration::ZERO).unwrap().data.unwrap();
    let colors: HashSet<_> = first.chunks(4).collect();
    assert!(colors.len() > 100);

    let later = capture_after(&mut app, Duration::from_millis(200)).unwrap().data.unwrap();
    assert!(first == later);
}

#[test]
fn a_capture_that_fails_names_the_cause() {
    assert!(matches!(capture_after(&mut App::new(), Duration::ZERO), Err(CaptureError::NoSoftwareRenderer)));

    let mut app = capture_app();
    assert!(matches!(capture_after(&mut app, Duration::ZERO), Err(CaptureError::NoPicture)));

    let _missing: Handle<Image> = app.world().load_asset("missing.png");
    let error = capture_after(&mut app, Duration::ZERO).unwrap_err().to_string();
    assert!(error.starts_with("cannot load missing.png"), "{error}");
}
