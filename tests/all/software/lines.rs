//! Hidden-line drawings and floating-horizon plots, against rays.

use bevy::prelude::*;
use bevy_sightline::{FloatingHorizon, HiddenLineCamera, HiddenLines, Line, LineDrawing};

use crate::support::{Game, brute_force, random_point};

fn drawing(game: &mut Game, camera: Entity) -> LineDrawing {
    game.insert(camera, HiddenLineCamera::new(HiddenLines::Dashed));
    game.update();
    game.get::<LineDrawing>(camera).clone()
}

fn lines(drawing: &LineDrawing) -> Vec<Line> {
    drawing.groups.iter().flat_map(|group| &group.lines).copied().collect()
}

#[test]
fn a_cube_has_nine_edges_in_sight_and_three_hidden() {
    let mut game = Game::drawing(400, 300);
    let camera = game.camera([1.0, 0.8, 1.5], Vec3::ZERO);
    game.cube(Vec3::ZERO);
    let lines = lines(&drawing(&mut game, camera));
    assert_eq!((lines.len(), lines.iter().filter(|line| line.hidden).count()), (12, 3));
    let picture = game.picture();
    assert_eq!(picture[(0, 0)].0, [255; 3]);
    let on_line = lines.iter().find(|line| !line.hidden).map(|line| line.from.midpoint(line.to).as_uvec2()).unwrap();
    assert!(picture[(on_line.x, on_line.y)][0] < 220);
}

#[test]
fn a_smooth_ball_has_only_its_silhouette() {
    let mut game = Game::drawing(400, 400);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.shape(Sphere::new(1.0).mesh().ico(8).unwrap(), default());
    let (lines, radius) =
        (lines(&drawing(&mut game, camera)), 200.0 / (std::f32::consts::PI / 8.0).tan() / 24f32.sqrt());
    assert!(lines.len() > 20 && lines.iter().all(|line| (line.from.distance(Vec2::splat(200.0)) - radius).abs() < 1.0));
}

#[test]
fn edges_are_cut_where_rays_say() {
    let mut random = fastrand::Rng::with_seed(1);
    for is_orthographic in [false, true] {
        let mut game = Game::drawing(400, 300);
        let camera = game.camera([3.0, 4.0, 9.0], Vec3::ZERO);
        if is_orthographic {
            game.insert(
                camera,
                Projection::from(OrthographicProjection { scale: 0.03, ..OrthographicProjection::default_3d() }),
            );
        }
        let mut edges = Vec::new();
        for index in 0..12 {
            let place = Transform {
                translation: random_point(&mut random, 2.0),
                rotation: Quat::from_scaled_axis(random_point(&mut random, 2.0)),
                scale: Vec3::new(2.5, 1.0, 0.6),
            };
            let block = game.cube(Vec3::ZERO);
            game.insert(block, (place, Name::new(index.to_string())));
            for (axis, a, b) in (0..12).map(|edge| (edge % 3, (edge / 3 % 2) as f32 - 0.5, (edge / 6) as f32 - 0.5)) {
                edges.push((
                    index,
                    [-0.5, 0.5].map(|end| {
                        place
                            * (Vec3::AXES[axis] * end + Vec3::AXES[(axis + 1) % 3] * a + Vec3::AXES[(axis + 2) % 3] * b)
                    }),
                ));
            }
        }
        let (drawing, triangles) = (drawing(&mut game, camera), brute_force::triangles(&mut game));
        let mut counts = [0; 2];
        for (index, [from, to], step) in
            edges.into_iter().flat_map(|(index, ends)| (1..10u8).map(move |step| (index, ends, step)))
        {
            let point = from.lerp(to, f32::from(step) / 10.0);
            let pixel = game.get::<Camera>(camera).world_to_viewport(game.get(camera), point).unwrap();
            let (origin, _) = brute_force::ray(&game, camera, pixel.into());
            let is_hidden = brute_force::hits(&triangles, origin, point.as_dvec3() - origin)
                .first()
                .is_some_and(|hit| hit.1 < 0.9999);
            let own = &drawing.groups.iter().find(|group| group.name == index.to_string()).unwrap().lines;
            assert!(
                own.iter().any(|line| line.hidden == is_hidden
                    && Segment2d::new(line.from, line.to).closest_point(pixel).distance(pixel) < 0.1),
                "{point} at {pixel}"
            );
            counts[usize::from(is_hidden)] += 1;
        }
        assert!(counts[0] > 300 && counts[1] > 300);
    }
}

#[test]
fn names_in_an_svg_stay_text() {
    let mut game = Game::drawing(100, 100);
    let (camera, cube) = (game.camera([1.0, 0.8, 1.5], Vec3::ZERO), game.cube(Vec3::ZERO));
    let name = "</title><script>alert('é & ]]>')</script>\r\n\"";
    game.insert(cube, Name::new(format!("{name}\0")));
    let drawing = drawing(&mut game, camera);
    for (style, paths) in [(HiddenLines::Removed, 1), (HiddenLines::Dashed, 2), (HiddenLines::Dimmed, 2)] {
        let svg = drawing.to_svg(style);
        let document = roxmltree::Document::parse(&svg).unwrap();
        let tags: Vec<_> = document.descendants().filter(|node| node.is_element()).collect();
        assert_eq!((tags.len(), tags[2].text()), (3 + paths, Some(&*format!("{name}\u{fffd}"))));
    }
}

#[test]
fn a_ridge_hides_what_is_behind_it_in_a_plot() {
    let mut plot = FloatingHorizon::default();
    (plot.curves, plot.samples, plot.elevation) = (21, 2, 0.5);
    // Curves that lie lower on screen than the ridge's top, at z = 0, and are behind it.
    let height = |z: f32| (1.0 - z.abs() * 10.0).max(0.0) * 0.3;
    let hidden_curves = (1..=10u8).filter(|&step| f32::from(step) * 0.1 * 0.5f32.sin() < 0.3 * 0.5f32.cos()).count();
    for quarter in 0..4u8 {
        plot.azimuth = f32::from(quarter) * std::f32::consts::FRAC_PI_2;
        let drawing = plot.plot(-1.0..=1.0, -1.0..=1.0, |x, z| height(if quarter % 2 == 0 { z } else { x }));
        let length = |hidden| {
            lines(&drawing)
                .iter()
                .filter(|line| line.hidden == hidden)
                .map(|line| (line.to.x - line.from.x).abs())
                .sum::<f32>()
        };
        let share = length(true) / (length(true) + length(false));
        assert!(
            (share * 21.0 - hidden_curves as f32).abs() < 0.05,
            "{} curves hidden, not {hidden_curves}",
            share * 21.0
        );
    }
}

#[test]
fn odd_height_fields_give_finite_drawings() {
    let plot = FloatingHorizon::default();
    assert!(
        lines(&plot.plot_heights(&[1.0], 0)).is_empty()
            && lines(&plot.plot(0.0..=1.0, 0.0..=1.0, |_, _| f32::NAN)).is_empty()
    );
    let with_gap = lines(&plot.plot_heights(&[0.0, 1.0, 0.0, 2.0, 0.0, 1.0, 0.0, 0.0, f32::INFINITY], 3));
    assert!(
        with_gap.len() > 100
            && with_gap.iter().all(|line| line.to.cmpge(Vec2::ZERO).all() && line.to.cmple(plot.size.as_vec2()).all())
    );
}
