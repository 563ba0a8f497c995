//! What each mesh adds to its level's figures.

use bevy::prelude::*;

use crate::plugin::level::{
    components::{LevelStatus, Shortfall},
    reasons::NotOccluding,
};

/// What one mesh adds to its level's figures.
#[derive(Clone, Copy, Default)]
pub struct OccludingArea {
    pub occluding: f32,
    pub non_occluding: f32,
    pub reason: Option<NotOccluding>,
}

impl OccludingArea {
    /// `share` of the area occludes, and the rest does not for this reason.
    pub fn new(area: f32, share: f32, reason: Option<NotOccluding>) -> Self {
        let area = if area.is_finite() { area } else { 0.0 };
        Self { occluding: area * share, non_occluding: area * (1.0 - share), reason }
    }

    pub fn add_to(self, status: &mut LevelStatus, entity: Entity) {
        status.occluding_area += f64::from(self.occluding);
        let Some(reason) = self.reason else { return };
        let place = status.shortfalls.iter().position(|shortfall| shortfall.reason == reason).unwrap_or_else(|| {
            status.shortfalls.push(Shortfall { reason, meshes: 0, area: 0.0, example: None });
            status.shortfalls.len() - 1
        });
        let shortfall = &mut status.shortfalls[place];
        if shortfall.example.is_none() || f64::from(self.non_occluding) * shortfall.meshes as f64 > 2.0 * shortfall.area
        {
            shortfall.example = Some(entity);
        }
        (shortfall.meshes, shortfall.area) = (shortfall.meshes + 1, shortfall.area + f64::from(self.non_occluding));
    }

    pub fn subtract_from(self, status: &mut LevelStatus, entity: Entity) {
        status.occluding_area = (status.occluding_area - f64::from(self.occluding)).max(0.0);
        status.shortfalls.retain_mut(|shortfall| {
            if Some(shortfall.reason) == self.reason {
                (shortfall.meshes, shortfall.area) =
                    (shortfall.meshes - 1, shortfall.area - f64::from(self.non_occluding));
                shortfall.example.take_if(|example| *example == entity);
            }
            shortfall.meshes > 0
        });
    }
}
