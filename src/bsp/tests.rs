use std::sync::atomic::AtomicUsize;

use fastrand::Rng;
use glam::{Affine3A, Vec3, Vec4};

use super::{leaves::BspLeaf, *};
use crate::{
    geometry::{PlaneSide, Quad},
    testing,
    time_slicing::{run_to_completion, run_yielding_always},
};

fn build(quads: &[Quad]) -> Bsp {
    let tree = run_to_completion(Bsp::build(quads.to_vec(), &AtomicUsize::new(0)));
    validate(&tree, quads);
    tree
}

fn subtree_quads(tree: &Bsp, index: usize) -> Vec<Quad> {
    match tree.children(index) {
        Some([front, back]) => [subtree_quads(tree, front), subtree_quads(tree, back)].concat(),
        None => tree.quads(tree.node(index)).collect(),
    }
}

fn total_area(quads: &[Quad]) -> f64 {
    quads.iter().map(|quad| f64::from(quad.area())).sum()
}

/// Checks every invariant, and that the tree holds the area of `input`.
fn validate(tree: &Bsp, input: &[Quad]) {
    let all = tree.root().map_or(Vec::new(), |root| subtree_quads(tree, root));
    assert_eq!(all.len(), tree.polygon_count());
    assert!(
        (total_area(&all) - total_area(input)).abs() <= total_area(input) * 1e-4,
        "area {} of {}",
        total_area(&all),
        total_area(input)
    );
    assert!(tree.depth() <= MAX_DEPTH);
    for (index, node) in tree.nodes.iter().enumerate() {
        for quad in subtree_quads(tree, index) {
            assert!(node.bounds.contains(quad.bounds()) && quad.area() <= node.largest_area);
            assert!(node.source == BspNode::MIXED_SOURCES || node.source == quad.source);
        }
        if let (BspNodeKind::Split { .. }, Some([front, back])) = (node.kind, tree.children(index)) {
            let lies = |child, side| {
                subtree_quads(tree, child)
                    .iter()
                    .all(|quad| [side, PlaneSide::Coplanar].contains(&quad.plane_side(node.plane, 1e-3)))
            };
            assert!(lies(front, PlaneSide::Front) && lies(back, PlaneSide::Back));
        }
    }
}

/// The polygons of each leaf or cluster, in the order of a walk.
fn ordered_cells(tree: &Bsp, eye: Vec4) -> Vec<Vec<Quad>> {
    let mut cells = Vec::new();
    tree.walk(eye, |node, _| {
        let is_split = matches!(node.kind, BspNodeKind::Split { .. });
        cells.extend(tree.nodes.element_offset(node).filter(|_| !is_split).map(|index| subtree_quads(tree, index)));
        is_split
    });
    cells
}

#[test]
fn a_walk_meets_polygons_in_the_order_that_any_ray_does() {
    let mut random = Rng::with_seed(1);
    let tree = build(&testing::polygon_soup(&mut random, 1500, 12.0));
    let mut pairs = 0;
    for round in 0..20 {
        let (eye, is_orthographic) = (testing::random_point(&mut random, 14.0), round % 4 == 0);
        let homogeneous = eye.extend(if is_orthographic { 0.0 } else { 1.0 });
        let cells = ordered_cells(&tree, homogeneous);
        assert!(cells.len() > 30 && cells.iter().rev().eq(&ordered_cells(&tree, -homogeneous)));
        for _ in 0..40 {
            let target = testing::random_point(&mut random, 10.0);
            let origin = if is_orthographic { target + eye.normalize() * 100.0 } else { eye };
            let mut reached = 0.0;
            for cell in &cells {
                let hits: Vec<f64> = cell
                    .iter()
                    .filter_map(|quad| {
                        testing::intersect_ray(quad, (origin.into(), (target - origin).normalize().into()))
                    })
                    .collect();
                assert!(hits.iter().all(|&distance| distance > reached - 1e-3));
                pairs += usize::from(reached > 0.0 && !hits.is_empty());
                reached = hits.into_iter().fold(reached, f64::max);
            }
        }
    }
    assert!(pairs > 500, "only {pairs} pairs were compared");
}

fn assert_rays_match(tree: &Bsp, quads: &[Quad], random: &mut Rng) {
    for _ in 0..300 {
        let (origin, direction) = (testing::random_point(random, 12.0), testing::random_point(random, 1.0).normalize());
        let found = tree.cast_ray(origin.into(), direction.into(), f32::MAX, |_| true).map(|hit| f64::from(hit.1));
        let expected = testing::nearest_hit(quads, (origin.into(), direction.into())).map(|hit| hit.1);
        assert!((found.unwrap_or(-1.0) - expected.unwrap_or(-1.0)).abs() < 1e-2, "{found:?} is not {expected:?}");
    }
}

#[test]
fn updates_keep_the_tree_right_and_share_the_rest() {
    let mut random = Rng::with_seed(2);
    let mut quads = testing::polygon_soup(&mut random, 1200, 12.0);
    let mut tree = build(&quads);
    for round in 0..25 {
        let removed = quads[random.usize(..quads.len())].source;
        let added = Quad { source: 5000 + round, ..testing::polygon_soup(&mut random, 2, 14.0)[round as usize % 2] };
        quads.retain(|quad| quad.source != removed);
        quads.push(added);
        let next = run_to_completion(tree.updated(&|source| source == removed, vec![added], &AtomicUsize::new(0)));
        validate(&next, &quads);
        let is_old = |leaf: &&BspLeaf| tree.leaves().iter().any(|old| std::ptr::eq(old.packets(), leaf.packets()));
        let shared = next.leaves().iter().filter(is_old).count();
        assert!(shared * 10 >= next.leaves().len() * 8);
        tree = next;
    }
    assert_rays_match(&tree, &quads, &mut random);
    assert_eq!(run_to_completion(tree.updated(&|_| true, Vec::new(), &AtomicUsize::new(0))).size_in_bytes(), 0);
}

#[test]
fn detail_is_kept_apart_and_loses_nothing() {
    let mut random = Rng::with_seed(3);
    let mut quads = testing::polygon_soup(&mut random, 900, 8.0);
    quads.iter_mut().for_each(|quad| quad.source /= 300);
    let level = run_to_completion(LevelBsp::default().updated(&|_| false, &quads, 1.01, &AtomicUsize::new(0)));
    let (small, large): (Vec<Quad>, Vec<Quad>) = quads.iter().partition(|quad| quad.area() < 1.01);
    validate(&level.detail, &small);
    validate(&level.structure, &large);
    assert_rays_match(&level.detail, &small, &mut random);
}

#[test]
fn hostile_input_has_bounded_depth_and_splits() {
    let mut random = Rng::with_seed(4);
    let square = Quad { corners: [Vec3::ZERO, Vec3::X, Vec3::X + Vec3::Y, Vec3::Y], normal: Vec3::Z, source: 0 };
    let moved = |transform: Affine3A| square.transformed(&transform, 0).unwrap();
    let inputs: [Vec<Quad>; 5] = [
        (0..10_000).map(|layer| moved(Affine3A::from_translation(Vec3::Z * layer as f32 * 0.01))).collect(),
        (0..2000).map(|turn| moved(Affine3A::from_rotation_z(turn as f32))).collect(),
        (0..2000)
            .map(|turn| moved(Affine3A::from_rotation_y(turn as f32) * Affine3A::from_translation(Vec3::X * -0.5)))
            .collect(),
        vec![square; 3000],
        (0..3000)
            .map(|_| testing::random_point(&mut random, 20.0))
            .map(|end| testing::triangle([end, -end, end + 0.01], 0))
            .collect(),
    ];
    for input in inputs {
        let tree = build(&input);
        assert!(
            tree.polygon_count() <= input.len() * 3 && tree.depth() <= 30,
            "{} polygons, depth {}",
            tree.polygon_count(),
            tree.depth()
        );
    }
}

#[test]
fn a_build_that_stops_at_every_pause_gives_the_same_trees() {
    let mut quads = testing::polygon_soup(&mut Rng::with_seed(8), 20_000, 100.0);
    quads.iter_mut().for_each(|quad| quad.source = 0);
    let mut areas: Vec<_> = quads.iter().map(Quad::area).collect();
    let median = *areas.select_nth_unstable_by(quads.len() / 2, f32::total_cmp).1;
    let (empty, placed) = (LevelBsp::default(), AtomicUsize::new(0));
    let build = || empty.updated(&|_| false, &quads, median, &placed);
    let (whole, (sliced, slices)) = (run_to_completion(build()), run_yielding_always(build()));
    assert!(slices > sliced.trees().map(Bsp::node_count).iter().sum());
    assert_eq!(format!("{whole:?}"), format!("{sliced:?}"));
    let (small, large): (Vec<_>, Vec<_>) = quads.iter().partition(|quad| quad.area() < median);
    validate(&sliced.detail, &small);
    validate(&sliced.structure, &large);
}
