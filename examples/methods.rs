//! One scene under two hidden-surface methods, with the pixels in which they differ.
//!
//! `cargo run --release --example methods -- painter bsp` chooses the two to start with.

mod common;

use bevy::{
    camera::{RenderTarget, visibility::RenderLayers},
    prelude::*,
    render::render_resource::{Face, TextureFormat},
};
use bevy_sightline::{Method, SightlineSystems, SoftwareStats, prelude::*};
use clap::Parser;

/// The size of each of the three images.
const SIZE: UVec2 = UVec2::new(416, 416);
/// Two pixels differ if a channel is off by more than this, out of 255.
const TOLERANCE: u8 = 8;

/// A test scene, and the orbit of the cameras around it.
struct TestScene {
    name: &'static str,
    /// The render layer that holds its meshes.
    layer: usize,
    target: Vec3,
    /// From the target to the eye, before the camera is turned.
    offset: Vec3,
}

const CYCLE: TestScene =
    TestScene { name: "three triangles in a cycle", layer: 3, target: Vec3::ZERO, offset: vec3(0.0, 0.0, 7.0) };
const PIERCING: TestScene =
    TestScene { name: "two triangles that pierce", layer: 2, target: Vec3::ZERO, offset: vec3(0.0, 0.0, 7.0) };
const CONVEX: TestScene =
    TestScene { name: "separate convex objects", layer: 1, target: Vec3::NEG_Y, offset: vec3(2.0, 4.0, 7.0) };
/// The meshes of a glTF file are on the default layer.
const ROOM: TestScene =
    TestScene { name: "a room", layer: 0, target: vec3(0.0, 2.0, 8.0), offset: vec3(0.0, 0.0, 3.0) };
const SCENES: [TestScene; 4] = [CYCLE, PIERCING, CONVEX, ROOM];

// What is shown. The command line sets the methods, and keys change everything. (Clap would print a doc comment.)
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

/// The three images on the screen.
#[derive(Resource)]
struct PanelImages {
    left: Handle<Image>,
    right: Handle<Image>,
    difference: Handle<Image>,
}

/// The panel that a camera draws, or that a text describes.
#[derive(Component, Clone, Copy, PartialEq)]
enum Panel {
    Left,
    Right,
    Difference,
}

fn main() -> AppExit {
    App::new()
        .insert_resource(Choice::parse())
        .add_plugins((common::window_plugins(RendererChoice::Software), SightlinePlugin::default()))
        .insert_resource(common::daylight())
        .add_systems(Startup, (build_scenes, build_screen))
        .add_systems(Update, (read_keys, update_cameras).chain())
        // The images and the statistics are this frame's once the software renderer has run.
        .add_systems(Last, (show_difference, show_work).after(SightlineSystems::SoftwareRender))
        .run()
}

/// Spawns all the scenes at once, each on its own render layer.
fn build_scenes(
    mut commands: Commands,
    assets: Res<AssetServer>,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<StandardMaterial>>,
) {
    let mut add = |scene: &TestScene, mesh: Mesh, hue: f32| {
        // Only closed objects can do without their back faces.
        let cull_mode = (scene.layer == CONVEX.layer).then_some(Face::Back);
        let material = StandardMaterial { cull_mode, double_sided: true, ..Color::hsl(hue, 0.7, 0.55).into() };
        let layers = RenderLayers::layer(scene.layer);
        commands.spawn((Mesh3d(meshes.add(mesh)), MeshMaterial3d(materials.add(material)), layers));
    };

    // Each triangle overlaps the next, so no order of whole triangles is right.
    for degrees in [0.0, 120.0, 240.0f32] {
        let blade = Triangle3d::new(vec3(-2.0, -0.2, 0.5), vec3(-2.0, -1.1, 0.5), vec3(2.6, -0.8, -0.5));
        add(&CYCLE, Mesh::from(blade).rotated_by(Quat::from_rotation_z(degrees.to_radians())), degrees);
    }

    for side in [1.0, -1.0] {
        let triangle = Triangle3d::new(vec3(-2.0, -1.5, side), vec3(2.0, -1.5, -side), vec3(0.3 * side, 2.0, 0.0));
        add(&PIERCING, triangle.into(), 120.0 + 90.0 * side);
    }

    // Nine boxes stand on a slab.
    add(&CONVEX, Mesh::from(Cuboid::new(5.0, 0.2, 5.0)).translated_by(Vec3::NEG_Y * 1.2), 200.0);
    for index in 0..9 {
        let column = (index % 3) as f32;
        let row = (index / 3) as f32;
        let center = vec3(column - 1.0, -0.35, row - 1.0) * 1.6;
        add(&CONVEX, Mesh::from(Cuboid::new(0.9, 1.0, 0.9)).translated_by(center), index as f32 * 40.0);
    }

    commands.spawn((common::level(&assets, "keep.glb"), StaticLevel));
    commands.spawn((common::sun(false), RenderLayers::from_layers(&SCENES.map(|scene| scene.layer))));
}

/// Spawns a row of three images with a text under each, and the cameras that draw the first two.
fn build_screen(mut commands: Commands, mut images: ResMut<Assets<Image>>) {
    let row = commands.spawn(Node { column_gap: px(8), padding: UiRect::all(px(8)), ..default() }).id();
    let [left, right, difference] = [Panel::Left, Panel::Right, Panel::Difference].map(|panel| {
        let image = images.add(Image::new_target_texture(SIZE.x, SIZE.y, TextureFormat::Rgba8UnormSrgb, None));
        if panel != Panel::Difference {
            commands.spawn((
                Camera3d::default(),
                Msaa::Off,
                RenderTarget::from(image.clone()),
                SoftwareCamera::default(),
                RenderLayers::layer(CYCLE.layer),
                panel,
            ));
        }

        let column = Node { flex_direction: FlexDirection::Column, width: px(SIZE.x), row_gap: px(6), ..default() };
        let text = (Text::default(), TextFont::from_font_size(15.0), panel);
        commands.spawn((column, ChildOf(row), children![ImageNode::new(image.clone()), text]));
        image
    });
    commands.insert_resource(PanelImages { left, right, difference });

    commands.spawn(Camera2d);
    commands.spawn(common::caption("1, 2: the left and the right method    Space: next scene    Left, Right: turn"));
}

fn next_method(method: Method) -> Method {
    let index = Method::ALL.iter().position(|&other| other == method).unwrap_or(0);
    Method::ALL[(index + 1) % Method::ALL.len()]
}

fn read_keys(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, mut choice: ResMut<Choice>) {
    if keys.just_pressed(KeyCode::Digit1) {
        choice.left = next_method(choice.left);
    }
    if keys.just_pressed(KeyCode::Digit2) {
        choice.right = next_method(choice.right);
    }
    if keys.just_pressed(KeyCode::Space) {
        choice.scene = (choice.scene + 1) % SCENES.len();
    }
    choice.angle += common::key_axis(&keys, KeyCode::ArrowLeft, KeyCode::ArrowRight) * time.delta_secs();
}

/// Points both cameras at the chosen scene, each with its own method.
fn update_cameras(
    choice: Res<Choice>,
    mut cameras: Query<(&Panel, &mut SoftwareCamera, &mut Transform, &mut RenderLayers)>,
) {
    let scene = &SCENES[choice.scene];
    let eye = scene.target + Quat::from_rotation_y(choice.angle) * scene.offset;
    for (&panel, mut settings, mut transform, mut layers) in &mut cameras {
        settings.method = if panel == Panel::Left { choice.left } else { choice.right };
        *transform = Transform::from_translation(eye).looking_at(scene.target, Vec3::Y);
        *layers = RenderLayers::layer(scene.layer);
    }
}

/// Paints the pixels in which the two images differ, and counts them.
fn show_difference(
    choice: Res<Choice>,
    panels: Res<PanelImages>,
    mut images: ResMut<Assets<Image>>,
    mut texts: Query<(&Panel, &mut Text)>,
) {
    const RED: [u8; 4] = [255, 60, 60, 255];
    const BLACK: [u8; 4] = [0, 0, 0, 255];

    // The software renderer writes to an image's `data`, so there is nothing to read back.
    let pixels = |handle| images.get(handle).and_then(|image| image.data.as_deref()).unwrap_or_default().chunks(4);
    let mut difference = Vec::new();
    let mut count = 0;
    for (left, right) in pixels(&panels.left).zip(pixels(&panels.right)) {
        let differs = left.iter().zip(right).any(|(left, right)| left.abs_diff(*right) > TOLERANCE);
        difference.extend(if differs { RED } else { BLACK });
        count += usize::from(differs);
    }

    if let Some(mut image) = images.get_mut(&panels.difference) {
        image.data = Some(difference);
    }
    for (&panel, mut text) in &mut texts {
        if panel == Panel::Difference {
            text.0 = format!("{count} pixels differ\nin {}", SCENES[choice.scene].name);
        }
    }
}

/// Lists the time and the work of each method under its image.
fn show_work(
    stats: Res<SoftwareStats>,
    cameras: Query<(Entity, &Panel, &SoftwareCamera)>,
    mut texts: Query<(&Panel, &mut Text)>,
) {
    for (camera, panel, settings) in &cameras {
        let Some(frame) = stats.camera(camera) else { continue };
        let Some((_, mut text)) = texts.iter_mut().find(|(other, _)| *other == panel) else { continue };
        text.0 = format!("{}: {:.1?}", settings.method, frame.time);

        // Each method does only some of these kinds of work.
        let work = frame.work;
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
        for (count, label) in counts {
            if count > 0 {
                text.0 += &format!("\n{count} {label}");
            }
        }
        if work.pixel_writes > 0 {
            let overdraw = work.pixel_writes as f32 / SIZE.element_product() as f32;
            text.0 += &format!("\n{overdraw:.2} writes a pixel");
        }
    }
}
