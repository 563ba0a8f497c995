//! Compares the octree with brute force through random edits, and checks that it frees its cells.

use std::collections::BTreeMap;

use fastrand::Rng;
use glam::Vec3A;

use super::{cell::NONE, tree::ItemLocation, *};
use crate::{geometry::Bounds, testing};

impl OctreeKey for u16 {
    fn slot(self) -> usize {
        self.into()
    }
}

/// Checks a subtree's boxes, links and counts, and returns the number of its items.
fn validate(tree: &Octree<u16>, index: u32) -> u32 {
    let cell = tree.cell(index);
    for (place, item) in (0..).zip(&cell.items) {
        assert!(cell.content_bounds.contains(item.bounds()));
        assert_eq!(tree.item_locations[item.key.slot()], ItemLocation { cell: index, place });
    }

    let mut item_count = cell.items.len() as u32;
    for child in cell.children() {
        assert!(cell.content_bounds.contains(tree.cell(child).content_bounds));
        assert_eq!(tree.cell(child).parent, index);
        item_count += validate(tree, child);
    }
    assert!(item_count > 0);
    assert_eq!(item_count, cell.item_count);
    item_count
}

/// A box that is infinite, not a number, or very far away.
fn extreme_bounds(random: &mut Rng) -> Bounds {
    let not_a_number = Bounds::from_center_half_size(Vec3A::NAN, Vec3A::ONE);
    let far_away = testing::random_bounds(random, 1e8, 1e3);
    [Bounds::INFINITE, not_a_number, far_away][random.usize(..3)]
}

/// Checks that a search of a random sphere finds the boxes that touch it, and the unbounded ones.
fn assert_search_matches(tree: &Octree<u16>, boxes: &BTreeMap<u16, Bounds>, random: &mut Rng) {
    let center = testing::random_point(random, 50.0).into();
    let radius_squared = random.f32() * 900.0;
    let touches_sphere = |bounds: &Bounds| bounds.distance_squared(center) <= radius_squared;

    let mut found = Vec::new();
    tree.search(touches_sphere, |key| found.push(key));
    found.sort_unstable();

    let expected = boxes.iter().filter(|(_, bounds)| !bounds.is_in_coordinate_range() || touches_sphere(bounds));
    assert_eq!(found, expected.map(|(&key, _)| key).collect::<Vec<_>>());
}

#[test]
fn searches_match_brute_force_through_random_edits() {
    let mut random = Rng::with_seed(1);
    let mut tree = Octree::default();
    let mut boxes = BTreeMap::<u16, Bounds>::new();
    for step in 0..12_000 {
        let key = random.u16(..900);
        let nudge = Vec3A::from(testing::random_point(&mut random, 1.0));
        let new_bounds = match random.u8(..20) {
            // The last steps only remove items, so that the tree shrinks.
            _ if step > 10_000 => None,
            0..3 => None,
            3 => Some(Bounds::from_center_half_size(Vec3A::ZERO, Vec3A::ZERO)),
            4 => Some(extreme_bounds(&mut random)),
            5..12 => boxes.get(&key).map(|old| Bounds { min: old.min + nudge, max: old.max + nudge }),
            _ => Some(testing::random_bounds(&mut random, 50.0, 3.0)),
        };

        if let Some(bounds) = new_bounds {
            match step % 7 {
                0 => tree.set_in_flat_list(key, bounds),
                1 => {
                    tree.set_in_place(key, bounds);
                    tree.refit();
                }
                _ => tree.set(key, bounds),
            }
            boxes.insert(key, bounds);
        } else {
            tree.remove(key);
            boxes.remove(&key);
        }
        tree.reinsert_from_flat_list(if step % 500 == 0 { 30 } else { 0 });

        assert_eq!(tree.len(), boxes.len());
        if tree.root != NONE {
            validate(&tree, tree.root);
        }
        if step % 20 == 0 {
            assert_search_matches(&tree, &boxes, &mut random);
        }
    }
}

#[test]
fn a_body_that_falls_for_ever_leaves_no_cells_behind() {
    let mut random = Rng::with_seed(2);
    let mut tree = Octree::default();
    for key in 1..500u16 {
        tree.set(key, testing::random_bounds(&mut random, 20.0, 0.5));
    }
    let cells_in_use = |tree: &Octree<u16>| tree.cells.len() - tree.free_cells.len();
    let cells_before = cells_in_use(&tree);

    for step in 0..3000 {
        tree.set(0, Bounds::from_center_half_size(Vec3A::NEG_Y * 1.03f32.powi(step), Vec3A::ONE));
        assert!(tree.cells.len() < cells_before + 50);
    }
    assert!(cells_in_use(&tree) <= cells_before + 2);
    assert!(tree.unbounded().eq([0]));
}
