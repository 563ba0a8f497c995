//! One scene under two hidden-surface methods, with the pixels in which they differ.
//!
//! `cargo run --release --example methods -- painter bsp` chooses the two to start with.

mod common;

use bevy::{
    camera::{RenderTarget, visibility::RenderLayers},
    prelude::*,
    render::render_resource::TextureFormat,
};
use bevy_sightline::{Method, SightlineSystems, SoftwareStats, prelude::*};
use clap::Parser;

const SIZE: UVec2 = UVec2::new(416, 416);
const SCENES: [&str; 4] =
    ["three triangles in a cycle", "two triangles that pierce", "separate convex objects", "a room"];

#[derive(Parser, Resource)]
struct Choice {
    #[arg(default_value_t = Method::Painter)]
    left: Method,
    #[arg(default_value_t = Method::ZBuffer)]
    right: Method,
    #[arg(skip)]
    scene: usize,
    #[arg(skip)]
    angle: f32,
}

/// The left camera's image, the right one's, and their difference.
#[derive(Resource)]
struct Panels([Handle<Image>; 3]);

/// Which of those a camera draws, or a text describes.
#[derive(Component)]
struct Side(usize);

fn main() -> AppExit {
    App::new()
        .insert_resource(Choice::parse())
        .add_plugins((common::window_plugins(RendererChoice::Software), SightlinePlugin::default()))
        .insert_resource(common::daylight())
        .add_systems(Startup, (build_scenes, build_screen))
        .add_systems(Update, choose)
        .add_systems(Last, compare.after(SightlineSystems::SoftwareRender))
        .run()
}

/// Each scene is on the render layer of its index, counted from the last.
fn layer_of(scene: usize) -> RenderLayers {
    RenderLayers::layer(SCENES.len() - 1 - scene)
}

fn build_scenes(
    mut commands: Commands,
    assets: Res<AssetServer>,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<StandardMaterial>>,
) {
    let mut add = |scene, mesh: Mesh, hue: f32| {
        let material = StandardMaterial {
            cull_mode: (scene == 2).then_some(bevy::render::render_resource::Face::Back),
            double_sided: true,
            ..Color::hsl(hue, 0.7, 0.55).into()
        };
        commands.spawn((Mesh3d(meshes.add(mesh)), MeshMaterial3d(materials.add(material)), layer_of(scene)));
    };
    for third in [0.0, 120.0, 240.0f32] {
        let blade = Triangle3d::new(vec3(-2.0, -0.2, 0.5), vec3(-2.0, -1.1, 0.5), vec3(2.6, -0.8, -0.5));
        add(0, Mesh::from(blade).rotated_by(Quat::from_rotation_z(third.to_radians())), third);
    }
    for side in [1.0, -1.0] {
        add(
            1,
            Triangle3d::new(vec3(-2.0, -1.5, side), vec3(2.0, -1.5, -side), vec3(0.3 * side, 2.0, 0.0)).into(),
            120.0 + 90.0 * side,
        );
    }
    add(2, Mesh::from(Cuboid::new(5.0, 0.2, 5.0)).translated_by(Vec3::NEG_Y * 1.2), 200.0);
    for index in (0..9u8).map(f32::from) {
        add(
            2,
            Mesh::from(Cuboid::new(0.9, 1.0, 0.9))
                .translated_by(vec3(index % 3.0 - 1.0, -0.35, (index / 3.0).floor() - 1.0) * 1.6),
            index * 40.0,
        );
    }
    commands.spawn((common::level(&assets, "keep.glb"), StaticLevel));
    commands.spawn((common::sun(false), RenderLayers::from_layers(&[0, 1, 2, 3])));
}

fn build_screen(mut commands: Commands, mut images: ResMut<Assets<Image>>) {
    let panels =
        [(); 3].map(|()| images.add(Image::new_target_texture(SIZE.x, SIZE.y, TextureFormat::Rgba8UnormSrgb, None)));
    let row = commands.spawn(Node { column_gap: px(8), padding: UiRect::all(px(8)), ..default() }).id();
    for (side, image) in panels.iter().enumerate() {
        if side < 2 {
            commands.spawn((
                Camera3d::default(),
                Msaa::Off,
                RenderTarget::from(image.clone()),
                SoftwareCamera::default(),
                layer_of(0),
                Side(side),
            ));
        }
        let column = Node { flex_direction: FlexDirection::Column, width: px(SIZE.x), row_gap: px(6), ..default() };
        commands.spawn((
            column,
            ChildOf(row),
            children![ImageNode::new(image.clone()), (Text::default(), TextFont::from_font_size(15.0), Side(side))],
        ));
    }
    commands.insert_resource(Panels(panels));
    commands.spawn(Camera2d);
    commands.spawn(common::caption("1, 2: the left and the right method    Space: next scene    Left, Right: turn"));
}

fn choose(
    keys: Res<ButtonInput<KeyCode>>,
    time: Res<Time>,
    mut choice: ResMut<Choice>,
    mut cameras: Query<(&Side, &mut SoftwareCamera, &mut Transform, &mut RenderLayers)>,
) {
    let next = |method: Method, key| {
        let place = Method::ALL.iter().position(|&other| other == method).unwrap_or(0);
        Method::ALL[(place + usize::from(keys.just_pressed(key))) % Method::ALL.len()]
    };
    (choice.left, choice.right) = (next(choice.left, KeyCode::Digit1), next(choice.right, KeyCode::Digit2));
    choice.scene = (choice.scene + usize::from(keys.just_pressed(KeyCode::Space))) % SCENES.len();
    choice.angle += (f32::from(keys.pressed(KeyCode::ArrowRight)) - f32::from(keys.pressed(KeyCode::ArrowLeft)))
        * time.delta_secs();
    let (target, offset) = [
        (Vec3::ZERO, Vec3::Z * 7.0),
        (Vec3::ZERO, Vec3::Z * 7.0),
        (Vec3::NEG_Y, vec3(2.0, 4.0, 7.0)),
        (vec3(0.0, 2.0, 8.0), Vec3::Z * 3.0),
    ][choice.scene];
    for (side, mut settings, mut transform, mut layers) in &mut cameras {
        settings.method = [choice.left, choice.right][side.0];
        *transform = Transform::from_translation(target + Quat::from_rotation_y(choice.angle) * offset)
            .looking_at(target, Vec3::Y);
        *layers = layer_of(choice.scene);
    }
}

fn compare(
    choice: Res<Choice>,
    panels: Res<Panels>,
    stats: Res<SoftwareStats>,
    mut images: ResMut<Assets<Image>>,
    cameras: Query<(Entity, &Side, &SoftwareCamera)>,
    mut texts: Query<(&Side, &mut Text)>,
) {
    let [left, right] =
        [0, 1].map(|side| images.get(&panels.0[side]).and_then(|image| image.data.clone()).unwrap_or_default());
    let differs: Vec<bool> =
        left.chunks(4).zip(right.chunks(4)).map(|(a, b)| a.iter().zip(b).any(|(a, b)| a.abs_diff(*b) > 8)).collect();
    if let Some(mut difference) = images.get_mut(&panels.0[2]) {
        difference.data = Some(
            differs.iter().flat_map(|&differs| if differs { [255, 60, 60, 255] } else { [0, 0, 0, 255] }).collect(),
        );
    }
    for (side, mut text) in &mut texts {
        let camera = cameras.iter().find(|camera| camera.1.0 == side.0);
        let Some((method, frame)) =
            camera.and_then(|(entity, _, settings)| Some((settings.method, stats.camera(entity)?)))
        else {
            text.0 = format!(
                "{} pixels differ\nin {}",
                differs.iter().filter(|&&differs| differs).count(),
                SCENES[choice.scene]
            );
            continue;
        };
        let work = frame.work;
        text.0 = format!("{method}: {:.1?}", frame.time);
        let counts = [
            (work.triangles, "triangles"),
            (work.splits, "splits"),
            (work.swaps, "swaps"),
            (work.spans, "spans"),
            (work.subdivisions, "subdivisions"),
            (work.rays, "rays"),
            (work.separating_planes, "separating planes"),
            (work.unseparated, "objects that no plane separates"),
        ];
        text.0.extend(counts.iter().filter(|count| count.0 > 0).map(|(count, what)| format!("\n{count} {what}")));
        if work.pixel_writes > 0 {
            text.0 += &format!("\n{:.2} writes a pixel", work.pixel_writes as f32 / SIZE.element_product() as f32);
        }
    }
}
