//! Checks the invariants of built and updated trees, and compares their order and their rays with brute force.

use std::sync::atomic::AtomicUsize;

use fastrand::Rng;
use glam::{Affine3A, Vec3, Vec4};

use super::{leaves::BspLeaf, tree::BspNodeKind, *};
use crate::{
    geometry::{PlaneSide, Quad},
    testing,
    time_slicing::{run_to_completion, run_yielding_always},
};

/// Builds a tree, and validates it.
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
    assert!(tree.depth() <= MAX_DEPTH);

    let area = total_area(&all);
    let input_area = total_area(input);
    assert!((area - input_area).abs() <= input_area * 1e-4, "area {area} of {input_area}");

    for (index, node) in tree.nodes.iter().enumerate() {
        for quad in subtree_quads(tree, index) {
            assert!(node.bounds.contains(quad.bounds()));
            assert!(quad.area() <= node.largest_area);
            assert!(node.source == BspNode::MIXED_SOURCES || node.source == quad.source);
        }

        // A split's children keep to their own sides of its plane.
        if let (BspNodeKind::Split { .. }, Some([front, back])) = (node.kind, tree.children(index)) {
            for (child, side) in [(front, PlaneSide::Front), (back, PlaneSide::Back)] {
                for quad in subtree_quads(tree, child) {
                    assert!([side, PlaneSide::Coplanar].contains(&quad.plane_side(node.plane, 1e-3)));
                }
            }
        }
    }
}

/// The polygons of each leaf or cluster, in the order of a walk.
fn ordered_cells(tree: &Bsp, eye: Vec4) -> Vec<Vec<Quad>> {
    let mut cells = Vec::new();
    tree.walk(eye, |node, _| {
        let is_split = matches!(node.kind, BspNodeKind::Split { .. });
        if !is_split {
            let index = tree.nodes.element_offset(node).unwrap();
            cells.push(subtree_quads(tree, index));
        }
        is_split
    });
    cells
}

#[test]
fn a_walk_meets_polygons_in_the_order_that_any_ray_does() {
    let mut random = Rng::with_seed(1);
    let tree = build(&testing::polygon_soup(&mut random, 1500, 12.0));
    let mut compared_pairs = 0;
    for round in 0..20 {
        let eye = testing::random_point(&mut random, 14.0);
        let is_orthographic = round % 4 == 0;
        let homogeneous_eye = eye.extend(if is_orthographic { 0.0 } else { 1.0 });
        let cells = ordered_cells(&tree, homogeneous_eye);
        assert!(cells.len() > 30);
        assert!(cells.iter().rev().eq(&ordered_cells(&tree, -homogeneous_eye)));

        for _ in 0..40 {
            let target = testing::random_point(&mut random, 10.0);
            let origin = if is_orthographic { target + eye.normalize() * 100.0 } else { eye };
            let ray = (origin.into(), (target - origin).normalize().into());

            // No hit in a cell is nearer than a hit in an earlier cell.
            let mut farthest_hit = 0.0;
            for cell in &cells {
                let hits: Vec<f64> = cell.iter().filter_map(|quad| testing::intersect_ray(quad, ray)).collect();
                assert!(hits.iter().all(|&distance| distance > farthest_hit - 1e-3));
                compared_pairs += usize::from(farthest_hit > 0.0 && !hits.is_empty());
                farthest_hit = hits.into_iter().fold(farthest_hit, f64::max);
            }
        }
    }
    assert!(compared_pairs > 500, "only {compared_pairs} pairs were compared");
}

/// Checks that random rays hit the tree where they hit `quads`.
fn assert_rays_match(tree: &Bsp, quads: &[Quad], random: &mut Rng) {
    for _ in 0..300 {
        let origin = testing::random_point(random, 12.0);
        let direction = testing::random_point(random, 1.0).normalize();
        let hit = tree.cast_ray(origin.into(), direction.into(), f32::MAX, |_| true);
        let found = hit.map(|(_, distance)| f64::from(distance));
        let expected = testing::nearest_hit(quads, (origin.into(), direction.into())).map(|(_, distance)| distance);
        assert!((found.unwrap_or(-1.0) - expected.unwrap_or(-1.0)).abs() < 1e-2, "{found:?} is not {expected:?}");
    }
}

#[test]
fn updates_keep_the_tree_right_and_share_the_rest() {
    let mut random = Rng::with_seed(2);
    let mut quads = testing::polygon_soup(&mut random, 1200, 12.0);
    let mut tree = build(&quads);
    for round in 0..25 {
        // Each round removes one polygon, and adds a triangle or a rectangle in turn.
        let removed = quads[random.usize(..quads.len())].source;
        let added = Quad { source: 5000 + round, ..testing::polygon_soup(&mut random, 2, 14.0)[round as usize % 2] };
        quads.retain(|quad| quad.source != removed);
        quads.push(added);
        let next = run_to_completion(tree.updated(&|source| source == removed, vec![added], &AtomicUsize::new(0)));
        validate(&next, &quads);

        let is_shared = |leaf: &&BspLeaf| tree.leaves().iter().any(|old| std::ptr::eq(old.packets(), leaf.packets()));
        let shared_count = next.leaves().iter().filter(is_shared).count();
        assert!(shared_count * 10 >= next.leaves().len() * 8);
        tree = next;
    }
    assert_rays_match(&tree, &quads, &mut random);

    let emptied = run_to_completion(tree.updated(&|_| true, Vec::new(), &AtomicUsize::new(0)));
    assert_eq!(emptied.size_in_bytes(), 0);
}

#[test]
fn detail_is_kept_apart_and_loses_nothing() {
    const DETAIL_AREA: f32 = 1.01;
    let mut random = Rng::with_seed(3);
    let mut quads = testing::polygon_soup(&mut random, 900, 8.0);
    // There are three sources, each with enough small polygons to have detail.
    for quad in &mut quads {
        quad.source /= 300;
    }

    let level = run_to_completion(LevelBsp::default().updated(&|_| false, &quads, DETAIL_AREA, &AtomicUsize::new(0)));
    let (small, large): (Vec<Quad>, Vec<Quad>) = quads.iter().partition(|quad| quad.area() < DETAIL_AREA);
    validate(&level.detail, &small);
    validate(&level.structure, &large);
    assert_rays_match(&level.detail, &small, &mut random);
}

#[test]
fn hostile_input_has_bounded_depth_and_splits() {
    let mut random = Rng::with_seed(4);
    let square = Quad { corners: [Vec3::ZERO, Vec3::X, Vec3::X + Vec3::Y, Vec3::Y], normal: Vec3::Z, source: 0 };
    let moved = |transform: Affine3A| square.transformed(&transform, 0).unwrap();

    let stack = (0..10_000).map(|layer| moved(Affine3A::from_translation(Vec3::Z * layer as f32 * 0.01))).collect();
    let coplanar_fan = (0..2000).map(|turn| moved(Affine3A::from_rotation_z(turn as f32))).collect();
    let crossing_on_one_axis = (0..2000)
        .map(|turn| moved(Affine3A::from_rotation_y(turn as f32) * Affine3A::from_translation(Vec3::X * -0.5)))
        .collect();
    let duplicates = vec![square; 3000];
    let slivers_through_origin = (0..3000)
        .map(|_| testing::random_point(&mut random, 20.0))
        .map(|end| testing::triangle([end, -end, end + 0.01], 0))
        .collect();

    for input in [stack, coplanar_fan, crossing_on_one_axis, duplicates, slivers_through_origin] {
        let tree = build(&input);
        assert!(tree.polygon_count() <= input.len() * 3, "{} polygons", tree.polygon_count());
        assert!(tree.depth() <= 30, "depth {}", tree.depth());
    }
}

#[test]
fn a_build_that_stops_at_every_pause_gives_the_same_trees() {
    let mut quads = testing::polygon_soup(&mut Rng::with_seed(8), 20_000, 100.0);
    for quad in &mut quads {
        quad.source = 0;
    }
    let mut areas: Vec<_> = quads.iter().map(Quad::area).collect();
    let (_, &mut median_area, _) = areas.select_nth_unstable_by(quads.len() / 2, f32::total_cmp);

    let empty = LevelBsp::default();
    let placed_count = AtomicUsize::new(0);
    let build = || empty.updated(&|_| false, &quads, median_area, &placed_count);
    let unsliced = run_to_completion(build());
    let (sliced, slice_count) = run_yielding_always(build());
    assert!(slice_count > sliced.trees().map(Bsp::node_count).iter().sum());
    assert_eq!(format!("{unsliced:?}"), format!("{sliced:?}"));

    let (small, large): (Vec<_>, Vec<_>) = quads.iter().partition(|quad| quad.area() < median_area);
    validate(&sliced.detail, &small);
    validate(&sliced.structure, &large);
}
