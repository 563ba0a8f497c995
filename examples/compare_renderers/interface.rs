//! Scenes of `bevy_ui`.

use bevy::{color::palettes::css, prelude::*};

use crate::stage::{Scene, Stage};

pub const ALL: &[Scene] =
    &[("ui", ui), ("ui-gradients", gradients), ("ui-shadows-decorations", shadows_and_decorations)];

/// A node of a fixed size in pixels.
fn sized(width: i32, height: i32) -> Node {
    Node { width: px(width), height: px(height), flex_shrink: 0.0, ..default() }
}

/// Spawns a root node whose children fill the screen in rows.
fn rows(stage: &mut Stage) -> Entity {
    let camera = UiTargetCamera(stage.camera().id());
    let gap = px(16);
    let node = Node {
        flex_wrap: FlexWrap::Wrap,
        column_gap: gap,
        row_gap: gap,
        padding: UiRect::all(gap),
        width: percent(100),
        ..default()
    };
    stage.spawn((camera, node)).id()
}

/// A linear gradient in each colour space, a radial one and a conic one, all with gradient borders.
fn gradients(stage: &mut Stage) {
    use InterpolationColorSpace::*;

    let root = ChildOf(rows(stage));
    let stops = || {
        vec![
            ColorStop::auto(css::RED),
            ColorStop::percent(css::YELLOW, 40).with_hint(0.3),
            ColorStop::auto(css::BLUE.with_alpha(0.6)),
        ]
    };
    let spaces = [Oklaba, Oklcha, OklchaLong, Srgba, LinearRgba, Hsla, HslaLong, Hsva, HsvaLong].into_iter().zip(0u8..);
    let mut all: Vec<Gradient> = spaces
        .map(|(space, index)| LinearGradient::new(f32::from(index) * 0.7, stops()).in_color_space(space).into())
        .collect();
    all.push(
        RadialGradient::new(UiPosition::TOP_LEFT.at_px(30.0, 20.0), RadialGradientShape::FarthestCorner, stops())
            .into(),
    );
    all.push(
        ConicGradient::new(UiPosition::CENTER, [css::RED, css::LIME, css::BLUE].map(AngularColorStop::auto).into())
            .with_start(1.0)
            .into(),
    );

    for gradient in all {
        let node = Node { border: UiRect::all(px(8)), border_radius: BorderRadius::all(px(20)), ..sized(136, 96) };
        let border = BorderGradient::from(LinearGradient::to_right(vec![css::WHITE.into(), css::PURPLE.into()]));
        stage.spawn((node, BackgroundGradient::from(gradient), border, root.clone()));
    }
}

/// Box shadows, text decorations, and a colour outside a node's rounded corners.
fn shadows_and_decorations(stage: &mut Stage) {
    let root = ChildOf(rows(stage));
    for (radius, spread, blur) in [(0, 0, 6), (30, 12, 3), (10, -10, 14)] {
        let node = Node { margin: UiRect::all(px(24)), border_radius: BorderRadius::all(px(radius)), ..sized(130, 90) };
        stage.spawn((
            node,
            BackgroundColor(css::TAN.into()),
            BoxShadow::new(css::AQUA.into(), px(12), percent(15), px(spread), px(blur)),
            root.clone(),
        ));
    }

    let font = TextFont::from_font_size(44.0);
    stage.spawn((
        Text::new("Under"),
        font.clone(),
        Underline,
        UnderlineColor(css::RED.into()),
        TextShadow::default(),
        root.clone(),
    ));
    stage.spawn((Text::new("Through"), font, Strikethrough, TextBackgroundColor(css::GREEN.into()), root.clone()));
    stage.spawn((
        Node { border_radius: BorderRadius::MAX, ..sized(80, 80) },
        bevy::ui::OuterColor(css::ORANGE.into()),
        root,
    ));
}

/// Borders, outlines, images, a turned node, text and clipping, over a 3D scene.
fn ui(stage: &mut Stage) {
    stage.still_life();
    let image = stage
        .color_image(|uv| uv.extend(f32::from((uv - 0.5).abs().max_element() > 0.3)).extend(1.0))
        .unwrap_or_default();
    let sliced = NodeImageMode::Sliced(TextureSlicer { border: BorderRect::all(14.0), ..default() });
    let root = rows(stage);
    stage.world.entity_mut(root).insert(children![
        (
            Node {
                border: UiRect::new(px(4), px(12), px(8), px(8)),
                border_radius: BorderRadius::new(px(30), px(6), px(18), px(0)),
                ..sized(150, 90)
            },
            BackgroundColor(Color::srgba(0.1, 0.1, 0.4, 0.7)),
            BorderColor { left: css::RED.into(), top: css::LIME.into(), right: css::BLUE.into(), bottom: Color::WHITE },
            Outline::new(px(3), px(3), css::GOLD.into()),
        ),
        (
            Node { border_radius: BorderRadius::all(px(20)), ..sized(90, 90) },
            ImageNode::new(image.clone()).with_flip_x()
        ),
        (sized(170, 90), ImageNode::new(image).with_mode(sliced)),
        (sized(80, 50), BackgroundColor(css::TOMATO.into()), UiTransform::from_rotation(Rot2::degrees(25.0))),
        (
            Text::new("Health "),
            TextFont::from_font_size(40.0),
            TextShadow::default(),
            children![(TextSpan::new("87%"), TextColor(css::LIME.into()))]
        ),
        (
            Node { overflow: Overflow::clip(), ..sized(150, 40) },
            BackgroundColor(Color::BLACK),
            children![Text::new("This text is too long for its box, and is cut")]
        ),
    ]);
}
