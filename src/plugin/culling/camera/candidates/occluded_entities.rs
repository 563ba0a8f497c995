//! Counts the entities that occlusion removes from stock Bevy's list.
//!
//! Not all that is behind an occluder would have been in that list. Most entities need no look at their components to
//! tell, and the rest are kept for Bevy's own tests.

use bevy::camera::visibility::RenderLayers;

use super::candidate::Candidate;
use crate::plugin::index::EntityIndex;

/// The entities that one camera found behind occluders.
#[derive(Default)]
pub struct OccludedEntities {
    draws_default_layer: bool,
    /// How many of them stock Bevy is sure to list.
    pub confirmed_count: usize,
    /// Those that stock Bevy lists if they pass its tests.
    pub unconfirmed: Vec<Candidate>,
    /// Those of either kind that were listed after all.
    pub restored: Vec<Candidate>,
}

impl OccludedEntities {
    pub fn reset(&mut self, camera_layers: &RenderLayers) {
        self.draws_default_layer = camera_layers.intersects(&RenderLayers::default());
        self.confirmed_count = 0;
        self.unconfirmed.clear();
        self.restored.clear();
    }

    /// Counts an occluded entity, or keeps it for Bevy's tests if those could drop it.
    #[inline]
    pub fn add(&mut self, candidate: Candidate, index: &EntityIndex) {
        // An entity that is not view-filtered is on the default layer alone. A camera without that layer never lists
        // it, and for any other only the frustum is in doubt.
        if index.is_view_filtered(candidate.entity) || (self.draws_default_layer && candidate.tests.frustum) {
            self.unconfirmed.push(candidate);
        } else {
            self.add_confirmed(1);
        }
    }

    /// Counts entities that are inside the frustum, and have nothing that keeps them from a camera on the default
    /// layer.
    #[inline]
    pub fn add_confirmed(&mut self, count: usize) {
        if self.draws_default_layer {
            self.confirmed_count += count;
        }
    }
}
