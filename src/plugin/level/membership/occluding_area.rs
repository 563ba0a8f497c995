//! Keeps the areas and the shortfalls of each level's status, as its members come and go.

use bevy::prelude::*;

use crate::plugin::level::{
    components::{LevelStatus, Shortfall},
    reasons::NotOccluding,
};

/// A mesh becomes a shortfall's example if its area is over this many times the mean of the others.
const EXAMPLE_AREA_RATIO: f64 = 2.0;

/// What one mesh adds to its level's status. The areas are in the world's units.
#[derive(Clone, Copy, Default)]
pub struct OccludingArea {
    occluding: f32,
    non_occluding: f32,
    /// Why `non_occluding` does not occlude. `None` if all of the mesh does.
    reason: Option<NotOccluding>,
}

impl OccludingArea {
    /// `occluding_fraction` of the area occludes, and the rest does not, for this reason.
    pub fn new(area: f32, occluding_fraction: f32, reason: Option<NotOccluding>) -> Self {
        // An area that is not finite could never be subtracted again.
        let area = if area.is_finite() { area } else { 0.0 };
        Self { occluding: area * occluding_fraction, non_occluding: area * (1.0 - occluding_fraction), reason }
    }

    /// Counts the mesh of `entity` in its level's status.
    pub fn add_to(self, status: &mut LevelStatus, entity: Entity) {
        status.occluding_area += f64::from(self.occluding);
        let Some(reason) = self.reason else { return };

        let shortfall = get_or_insert_shortfall(&mut status.shortfalls, reason);
        let area = f64::from(self.non_occluding);
        // This compares the area with the mean, `shortfall.area / shortfall.meshes`, without dividing by 0.
        let is_better_example = area * shortfall.meshes as f64 > EXAMPLE_AREA_RATIO * shortfall.area;
        if shortfall.example.is_none() || is_better_example {
            shortfall.example = Some(entity);
        }
        shortfall.meshes += 1;
        shortfall.area += area;
    }

    /// Undoes [`add_to`](Self::add_to). A shortfall goes with its last mesh.
    pub fn subtract_from(self, status: &mut LevelStatus, entity: Entity) {
        // Rounding could take the sum under zero.
        status.occluding_area = (status.occluding_area - f64::from(self.occluding)).max(0.0);

        status.shortfalls.retain_mut(|shortfall| {
            if Some(shortfall.reason) == self.reason {
                shortfall.meshes -= 1;
                shortfall.area -= f64::from(self.non_occluding);
                if shortfall.example == Some(entity) {
                    shortfall.example = None;
                }
            }
            shortfall.meshes > 0
        });
    }
}

fn get_or_insert_shortfall(shortfalls: &mut Vec<Shortfall>, reason: NotOccluding) -> &mut Shortfall {
    let position = shortfalls.iter().position(|shortfall| shortfall.reason == reason).unwrap_or_else(|| {
        shortfalls.push(Shortfall { reason, meshes: 0, area: 0.0, example: None });
        shortfalls.len() - 1
    });
    &mut shortfalls[position]
}
