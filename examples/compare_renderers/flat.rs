//! Scenes for a 2D camera.

use bevy::{
    color::palettes::css,
    prelude::*,
    sprite::{Anchor, Text2dShadow},
    sprite_render::{AlphaMode2d, Wireframe2d},
};

use crate::stage::{Scene, Stage};

pub const ALL: &[Scene] = &[
    ("sprites", |stage| {
        stage.use_2d_camera();
        sprites(stage);
    }),
    ("sprites-over-3d", |stage| {
        stage.still_life();
        let target = stage.target.clone();
        stage.camera().insert(Msaa::Sample4);
        stage.spawn((Camera2d, Camera { order: 1, ..default() }, target));
        sprites(stage);
    }),
    ("meshes-2d", meshes),
    ("text-2d", text),
];

/// A translucent gradient with a border, which shows flips, slices and crops.
fn framed(stage: &mut Stage) -> Handle<Image> {
    stage
        .color_image(|uv| uv.extend(f32::from((uv - 0.5).abs().max_element() > 0.3)).extend(1.0 - 0.6 * uv.x * uv.y))
        .unwrap_or_default()
}

/// A grid of sprites with each way to flip, crop, slice, tile and scale, and some that are turned and overlap.
fn sprites(stage: &mut Stage) {
    use SpriteScalingMode::*;

    let plain = Sprite::from_image(framed(stage));
    let layout = stage.world.add_asset(TextureAtlasLayout::from_grid(UVec2::splat(32), 2, 2, None, None));
    let sized =
        |width, height, image_mode| Sprite { custom_size: Some(vec2(width, height)), image_mode, ..plain.clone() };
    let mut all = vec![
        plain.clone(),
        Sprite { flip_x: true, color: css::ORANGE.into(), ..plain.clone() },
        Sprite { flip_y: true, rect: Some(Rect::new(8.0, 0.0, 64.0, 40.0)), ..plain.clone() },
        Sprite { texture_atlas: Some(TextureAtlas { layout, index: 1 }), ..sized(60.0, 60.0, default()) },
        sized(90.0, 70.0, SpriteImageMode::Sliced(TextureSlicer { border: BorderRect::all(13.0), ..default() })),
        sized(90.0, 70.0, SpriteImageMode::Tiled { tile_x: true, tile_y: true, stretch_value: 0.6 }),
    ];
    for (width, height) in [(90.0, 40.0), (40.0, 70.0)] {
        all.extend(
            [FillStart, FillCenter, FillEnd, FitStart, FitCenter, FitEnd]
                .map(|mode| sized(width, height, SpriteImageMode::Scale(mode))),
        );
    }
    for (sprite, index) in all.into_iter().zip(0u8..) {
        let x = f32::from(index % 6) * 100.3 - 255.0;
        let y = 135.0 - f32::from(index / 6) * 82.6;
        stage.spawn((sprite, Transform::from_xyz(x, y, 0.0)));
    }

    for (anchor, index) in [Anchor::TOP_LEFT, Anchor::CENTER, Anchor::BOTTOM_RIGHT].into_iter().zip([0.0, 1.0, 2.0]) {
        let place = Transform::from_xyz(index * 20.0, -120.0, 3.0 - index)
            .with_rotation(Quat::from_rotation_z(index * 0.4 + 0.2));
        stage.spawn((plain.clone(), anchor, place));
    }

    // This one is far wider than the screen.
    stage.spawn((Sprite::from_color(css::TEAL, vec2(1e5, 30.0)), Transform::from_xyz(0.0, -130.0, -1.0)));
}

/// A 2D mesh for each alpha mode, with a wireframe, a sprite and a gizmo among them.
fn meshes(stage: &mut Stage) {
    stage.use_2d_camera();
    let image = framed(stage);
    let textured = |alpha_mode| ColorMaterial { texture: Some(image.clone()), alpha_mode, ..default() };
    let materials = [
        Color::from(css::CRIMSON).into(),
        textured(AlphaMode2d::Opaque),
        textured(AlphaMode2d::Mask(0.8)),
        textured(AlphaMode2d::Blend),
    ];
    for (material, index) in materials.into_iter().zip([0.0, 1.0, 2.0, 3.0]) {
        let mesh = stage.world.add_asset(RegularPolygon::new(90.0, 7));
        let material = stage.world.add_asset(material);
        let mut shape = stage.spawn((
            Mesh2d(mesh),
            MeshMaterial2d::<ColorMaterial>(material),
            Transform::from_xyz(index * 130.0 - 200.0, 40.0, index),
        ));
        if index == 0.0 {
            shape.insert(Wireframe2d);
        }
    }
    stage
        .spawn((Sprite::from_color(css::GOLD.with_alpha(0.7), vec2(600.0, 40.0)), Transform::from_xyz(0.0, 20.0, 1.5)));

    let mut gizmo = GizmoAsset::new();
    gizmo.circle_2d(vec2(0.0, -60.0), 100.0, css::LIME);
    let handle = stage.world.add_asset(gizmo);
    stage.spawn(Gizmo { handle, line_config: GizmoLineConfig { width: 6.0, ..default() }, ..default() });
}

/// Text with spans and decorations, and text that is turned.
fn text(stage: &mut Stage) {
    stage.use_2d_camera();
    let font = TextFont::from_font_size(50.0);
    let span = (
        TextSpan::new(" 87%"),
        font.clone(),
        TextColor(css::LIME.into()),
        Strikethrough,
        TextBackgroundColor(css::NAVY.into()),
    );
    stage.spawn((Text2d::new("Health"), font, Underline, Text2dShadow::default(), children![span]));
    stage.spawn((
        Text2d::new("Turned"),
        // A size of its own gives it its own atlas. In a shared one, the place of its glyphs, and so the last bit of
        // its pixels, would depend on which text came first.
        TextFont::from_font_size(44.0),
        Anchor::TOP_LEFT,
        Transform::from_xyz(-250.0, 100.0, 0.0).with_rotation(Quat::from_rotation_z(0.3)),
    ));
}
