use std::collections::BTreeMap;

use fastrand::Rng;
use glam::Vec3A;

use super::{cell::NONE, *};
use crate::{geometry::Bounds, testing};

impl OctreeKey for u16 {
    fn slot(self) -> usize {
        self.into()
    }
}

/// Returns the subtree's population.
fn validate(tree: &Octree<u16>, index: u32) -> u32 {
    let cell = &tree.cells[index as usize];
    for (place, item) in (0..).zip(&cell.items) {
        assert!(cell.content_bounds.contains(item.bounds()));
        assert_eq!(tree.item_locations[item.key.slot()], (index, place));
    }
    let mut population = cell.items.len() as u32;
    for child in cell.children() {
        assert!(
            cell.content_bounds.contains(tree.cells[child as usize].content_bounds)
                && tree.cells[child as usize].parent == index
        );
        population += validate(tree, child);
    }
    assert!(population > 0 && population == cell.item_count);
    population
}

#[test]
fn searches_match_brute_force_through_random_edits() {
    let mut random = Rng::with_seed(1);
    let (mut tree, mut boxes) = (Octree::default(), BTreeMap::<u16, Bounds>::new());
    for step in 0..12_000 {
        let key = random.u16(..900);
        let nudge = Vec3A::from(testing::random_point(&mut random, 1.0));
        let bounds = match random.u8(..20) {
            _ if step > 10_000 => None,
            0..3 => None,
            3 => Some(Bounds::from_center_half_size(Vec3A::ZERO, Vec3A::ZERO)),
            4 => Some(
                [
                    Bounds::INFINITE,
                    Bounds::from_center_half_size(Vec3A::NAN, Vec3A::ONE),
                    testing::random_bounds(&mut random, 1e8, 1e3),
                ][random.usize(..3)],
            ),
            5..12 => boxes.get(&key).map(|old| Bounds { min: old.min + nudge, max: old.max + nudge }),
            _ => Some(testing::random_bounds(&mut random, 50.0, 3.0)),
        };
        match bounds {
            Some(bounds) if step % 7 == 0 => (tree.set_in_flat_list(key, bounds), boxes.insert(key, bounds)),
            Some(bounds) if step % 7 == 1 => {
                tree.set_in_place(key, bounds);
                (tree.refit(), boxes.insert(key, bounds))
            }
            Some(bounds) => (tree.set(key, bounds), boxes.insert(key, bounds)),
            None => (tree.remove(key), boxes.remove(&key)),
        };
        tree.reinsert_from_flat_list(if step % 500 == 0 { 30 } else { 0 });
        assert_eq!(tree.len(), boxes.len());
        if tree.root != NONE {
            validate(&tree, tree.root);
        }
        if step % 20 == 0 {
            let (centre, reach) = (testing::random_point(&mut random, 50.0).into(), random.f32() * 900.0);
            let test = |bounds: &Bounds| bounds.distance_squared(centre) <= reach;
            let mut found = Vec::new();
            tree.search(test, |key| found.push(key));
            found.sort_unstable();
            assert!(
                found.into_iter().eq(boxes
                    .iter()
                    .filter(|(_, bounds)| !bounds.is_in_coordinate_range() || test(bounds))
                    .map(|(&key, _)| key))
            );
        }
    }
}

#[test]
fn a_body_that_falls_for_ever_leaves_no_cells_behind() {
    let (mut tree, mut random) = (Octree::default(), Rng::with_seed(2));
    for key in 1..500u16 {
        tree.set(key, testing::random_bounds(&mut random, 20.0, 0.5));
    }
    let in_use = |tree: &Octree<u16>| tree.cells.len() - tree.free_cells.len();
    let before = in_use(&tree);
    for step in 0..3000 {
        tree.set(0, Bounds::from_center_half_size(Vec3A::NEG_Y * 1.03f32.powi(step), Vec3A::ONE));
        assert!(tree.cells.len() < before + 50);
    }
    assert!(in_use(&tree) <= before + 2 && tree.unbounded().eq([0]));
}
