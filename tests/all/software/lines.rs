//! Hidden-line drawings against rays, and floating-horizon plots.

use std::f32::consts::{FRAC_PI_2, FRAC_PI_8};

use bevy::prelude::*;
use bevy_sightline::{FloatingHorizon, HiddenLineCamera, HiddenLines, Line, LineDrawing};
use fastrand::Rng;

use crate::support::{
    Game,
    brute_force::{self, Ray, Triangle},
    orthographic, random_point, random_rotation,
};

/// Makes the camera a hidden-line camera, and returns its next drawing.
fn draw_lines(game: &mut Game, camera: Entity) -> LineDrawing {
    game.insert(camera, HiddenLineCamera::new(HiddenLines::Dashed));
    game.update();
    game.get::<LineDrawing>(camera).clone()
}

fn all_lines(drawing: &LineDrawing) -> Vec<Line> {
    drawing.groups.iter().flat_map(|group| &group.lines).copied().collect()
}

#[test]
fn a_cube_has_nine_edges_in_sight_and_three_hidden() {
    let mut game = Game::drawing(400, 300);
    let camera = game.camera([1.0, 0.8, 1.5], Vec3::ZERO);
    game.cube(Vec3::ZERO);
    let lines = all_lines(&draw_lines(&mut game, camera));
    assert_eq!(lines.len(), 12);
    assert_eq!(lines.iter().filter(|line| line.hidden).count(), 3);

    // The window shows them dark on white.
    let image = game.screenshot();
    assert_eq!(image[(0, 0)].0, [255; 3]);
    let visible_line = lines.iter().find(|line| !line.hidden).unwrap();
    let middle = visible_line.from.midpoint(visible_line.to).as_uvec2();
    assert!(image[(middle.x, middle.y)][0] < 220);
}

#[test]
fn a_smooth_ball_has_only_its_silhouette() {
    let mut game = Game::drawing(400, 400);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.shape(Sphere::new(1.0).mesh().ico(8).unwrap(), default());
    let lines = all_lines(&draw_lines(&mut game, camera));

    // A tangent from the eye touches the ball after sqrt(5 * 5 - 1) units.
    let radius_in_pixels = 200.0 / FRAC_PI_8.tan() / 24f32.sqrt();
    assert!(lines.len() > 20);
    assert!(lines.iter().all(|line| (line.from.distance(Vec2::splat(200.0)) - radius_in_pixels).abs() < 1.0));
}

/// An edge of a block, in world space.
struct Edge {
    /// The block's `Name`, which its group of lines has too.
    block_name: String,
    from: Vec3,
    to: Vec3,
}

/// Spawns turned blocks that pierce each other, and returns their edges.
fn scatter_blocks(game: &mut Game, random: &mut Rng) -> Vec<Edge> {
    let mut edges = Vec::new();
    for index in 0..12 {
        let transform = Transform {
            translation: random_point(random, 2.0),
            rotation: random_rotation(random, 2.0),
            scale: vec3(2.5, 1.0, 0.6),
        };
        let block = game.cube(Vec3::ZERO);
        game.insert(block, (transform, Name::new(index.to_string())));

        // The unit cube has four edges along each axis.
        for axis in 0..3 {
            let half_edge = Vec3::AXES[axis] * 0.5;
            for [u, v] in [[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]] {
                let middle = Vec3::AXES[(axis + 1) % 3] * u + Vec3::AXES[(axis + 2) % 3] * v;
                let from = transform * (middle - half_edge);
                let to = transform * (middle + half_edge);
                edges.push(Edge { block_name: index.to_string(), from, to });
            }
        }
    }
    edges
}

/// Whether any triangle is between the camera and a point, which is drawn at `pixel`.
fn is_hidden(game: &Game, camera: Entity, triangles: &[Triangle], point: Vec3, pixel: Vec2) -> bool {
    let origin = Ray::through_pixel(game, camera, pixel.into()).origin;
    let to_point = Ray { origin, direction: point.as_dvec3() - origin };
    to_point.hits(triangles).first().is_some_and(|hit| hit.distance < 0.9999)
}

#[test]
fn edges_are_cut_where_rays_say() {
    let mut random = Rng::with_seed(1);
    for is_orthographic in [false, true] {
        let mut game = Game::drawing(400, 300);
        let camera = game.camera([3.0, 4.0, 9.0], Vec3::ZERO);
        if is_orthographic {
            game.insert(camera, orthographic(0.03));
        }
        let edges = scatter_blocks(&mut game, &mut random);
        let drawing = draw_lines(&mut game, camera);
        let triangles = brute_force::triangles(&mut game);

        let mut hidden_points = 0;
        let mut visible_points = 0;
        for edge in edges {
            let lines = &drawing.groups.iter().find(|group| group.name == edge.block_name).unwrap().lines;
            for step in 1..10u8 {
                let point = edge.from.lerp(edge.to, f32::from(step) / 10.0);
                let pixel = game.get::<Camera>(camera).world_to_viewport(game.get(camera), point).unwrap();
                let hidden = is_hidden(&game, camera, &triangles, point, pixel);

                let distance_to = |line: &Line| Segment2d::new(line.from, line.to).closest_point(pixel).distance(pixel);
                let is_drawn = lines.iter().any(|line| line.hidden == hidden && distance_to(line) < 0.1);
                assert!(is_drawn, "{point} at {pixel}");
                hidden_points += usize::from(hidden);
                visible_points += usize::from(!hidden);
            }
        }
        assert!(hidden_points > 300 && visible_points > 300);
    }
}

/// A name can come from any file, so it must not be able to add markup or make the document invalid.
#[test]
fn names_in_an_svg_stay_text() {
    let mut game = Game::drawing(100, 100);
    let camera = game.camera([1.0, 0.8, 1.5], Vec3::ZERO);
    let cube = game.cube(Vec3::ZERO);
    let name = "</title><script>alert('é & ]]>')</script>\r\n\"";
    game.insert(cube, Name::new(format!("{name}\0")));
    let drawing = draw_lines(&mut game, camera);

    for (style, paths) in [(HiddenLines::Removed, 1), (HiddenLines::Dashed, 2), (HiddenLines::Dimmed, 2)] {
        let svg = drawing.to_svg(style);
        let document = roxmltree::Document::parse(&svg).unwrap();
        let tags: Vec<_> = document.descendants().filter(|node| node.is_element()).collect();
        assert_eq!(tags.len(), 3 + paths);
        // XML cannot hold a NUL, so it is replaced.
        assert_eq!(tags[2].text(), Some(&*format!("{name}\u{fffd}")));
    }
}

#[test]
fn a_ridge_hides_what_is_behind_it_in_a_plot() {
    const RIDGE_HEIGHT: f32 = 0.3;
    const ELEVATION: f32 = 0.5;
    let mut plot = FloatingHorizon::default();
    plot.curves = 21;
    plot.samples = 2;
    plot.elevation = ELEVATION;

    // The ridge is one curve wide, at z = 0. It hides the curves behind it that are lower on screen than its top.
    let height = |z: f32| (1.0 - z.abs() * 10.0).max(0.0) * RIDGE_HEIGHT;
    let is_below_top = |step: u8| f32::from(step) * 0.1 * ELEVATION.sin() < RIDGE_HEIGHT * ELEVATION.cos();
    let expected = (1..=10).filter(|&step| is_below_top(step)).count();

    for quarter_turns in 0..4u8 {
        plot.azimuth = f32::from(quarter_turns) * FRAC_PI_2;
        let drawing = plot.plot(-1.0..=1.0, -1.0..=1.0, |x, z| height(if quarter_turns % 2 == 0 { z } else { x }));
        let lines = all_lines(&drawing);
        let width = |hidden: bool| -> f32 {
            lines.iter().filter(|line| line.hidden == hidden).map(|line| (line.to.x - line.from.x).abs()).sum()
        };
        let hidden_curves = width(true) / (width(true) + width(false)) * 21.0;
        assert!((hidden_curves - expected as f32).abs() < 0.05, "{hidden_curves} curves hidden, not {expected}");
    }
}

#[test]
fn odd_height_fields_give_finite_drawings() {
    let plot = FloatingHorizon::default();
    assert!(all_lines(&plot.plot_heights(&[1.0], 0)).is_empty());
    assert!(all_lines(&plot.plot(0.0..=1.0, 0.0..=1.0, |_, _| f32::NAN)).is_empty());

    let with_gap = all_lines(&plot.plot_heights(&[0.0, 1.0, 0.0, 2.0, 0.0, 1.0, 0.0, 0.0, f32::INFINITY], 3));
    assert!(with_gap.len() > 100);
    assert!(with_gap.iter().all(|line| line.to.cmpge(Vec2::ZERO).all() && line.to.cmple(plot.size.as_vec2()).all()));
}
