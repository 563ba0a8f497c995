//! Drops the faces by which two boxes of a modular kit touch, since each face is inside the other's box.

use bevy::platform::collections::HashMap;

use super::quad::Quad;
use crate::time_slicing::{ITEMS_PER_YIELD, partition_in_place, yield_if_expired};

/// Corners are compared on a grid with this many steps to a unit. Those that rounding has set apart mostly meet again
/// on a grid this coarse.
const GRID_STEPS_PER_UNIT: f32 = 4096.0;
/// Two quads face each other if the dot product of their normals is below this.
const MAX_OPPOSED_NORMAL_DOT: f32 = -0.99;

/// Removes each pair of quads that have the same corners, face each other and come from different sources, and returns
/// those pairs. Only the quads at the indices in `candidates` are looked at. The quads that stay keep their order.
pub async fn remove_coincident_faces(quads: &mut Vec<Quad>, candidates: &[usize]) -> Vec<[Quad; 2]> {
    let mut unpaired = HashMap::with_capacity(candidates.len());
    let mut is_removed = vec![false; quads.len()];
    let mut pairs = Vec::new();
    for (count, &index) in candidates.iter().enumerate() {
        if count % ITEMS_PER_YIELD == 0 {
            yield_if_expired().await;
        }

        let key = corner_key(&quads[index]);
        // Each quad is compared with the latest unpaired one that has its corners.
        if let Some(other) = unpaired.insert(key, index)
            && quads[index].normal.dot(quads[other].normal) < MAX_OPPOSED_NORMAL_DOT
            && quads[index].source != quads[other].source
        {
            is_removed[index] = true;
            is_removed[other] = true;
            pairs.push([quads[index], quads[other]]);
            unpaired.remove(&key);
        }
    }

    // The partition tests each quad once, in order, so the flags can be read in step with it.
    let mut is_removed = is_removed.into_iter();
    let kept_count = partition_in_place(quads, |_| is_removed.next() == Some(false)).await;
    quads.truncate(kept_count);
    pairs
}

/// A quad's corners on the grid, sorted so that neither its winding nor its first corner matters.
fn corner_key(quad: &Quad) -> [[i64; 3]; 4] {
    let mut key = quad.corners.map(|corner| (corner * GRID_STEPS_PER_UNIT).round().as_i64vec3().to_array());
    key.sort_unstable();
    key
}
