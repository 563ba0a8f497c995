//! Drops the faces by which two boxes of a kit touch, since each is inside the other's box.

use bevy::platform::collections::HashMap;

use super::quad::Quad;
use crate::time_slicing::{ITEMS_PER_YIELD, partition_in_place, yield_if_expired};

/// Of the quads at `candidates`, removes each two that have the same corners and face each other. The
/// others keep their order. Returns the pairs.
pub async fn remove_coincident_faces(quads: &mut Vec<Quad>, candidates: &[usize]) -> Vec<[Quad; 2]> {
    let (mut unpaired, mut is_dropped) = (HashMap::with_capacity(candidates.len()), vec![false; quads.len()]);
    let mut pairs = Vec::new();
    for (count, &index) in candidates.iter().enumerate() {
        if count % ITEMS_PER_YIELD == 0 {
            yield_if_expired().await;
        }
        // Corners that rounding has set apart mostly meet again on a grid this coarse.
        let mut key = quads[index].corners.map(|corner| (corner * 4096.0).round().as_i64vec3().to_array());
        key.sort_unstable();
        if let Some(other) = unpaired.insert(key, index)
            && quads[index].normal.dot(quads[other].normal) < -0.99
            && quads[index].source != quads[other].source
        {
            (is_dropped[index], is_dropped[other]) = (true, true);
            pairs.push([quads[index], quads[other]]);
            unpaired.remove(&key);
        }
    }
    let mut is_dropped = is_dropped.into_iter();
    let kept = partition_in_place(quads, |_| is_dropped.next() == Some(false)).await;
    quads.truncate(kept);
    pairs
}
