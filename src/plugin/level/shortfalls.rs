//! Counts what of a level cannot occlude, and says so when it is much, or when there is no level.

use bevy::prelude::*;

use super::{
    components::{LevelStatus, Occluder, Shortfall},
    reasons::NotOccluding,
};
use crate::plugin::names::Names;

/// A level gets a warning if more than this share of its walls' area cannot occlude.
const LARGE_SHARE: f64 = 0.5;
/// A game counts as loaded when its number of meshes has not doubled for this many frames, or for ten
/// times as many while it has a level that is still empty.
const LOADED_FRAMES: u32 = 120;

/// What one mesh adds to its level's figures.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub occluding: f32,
    pub lost: f32,
    pub reason: Option<NotOccluding>,
}

impl Tally {
    /// `share` of the area occludes, and the rest does not for this reason.
    pub fn new(area: f32, share: f32, reason: Option<NotOccluding>) -> Self {
        let area = if area.is_finite() { area } else { 0.0 };
        Self { occluding: area * share, lost: area * (1.0 - share), reason }
    }

    pub fn add_to(self, status: &mut LevelStatus, entity: Entity) {
        status.occluding_area += f64::from(self.occluding);
        let Some(reason) = self.reason else { return };
        let place = status.shortfalls.iter().position(|shortfall| shortfall.reason == reason).unwrap_or_else(|| {
            status.shortfalls.push(Shortfall { reason, meshes: 0, area: 0.0, example: None });
            status.shortfalls.len() - 1
        });
        let shortfall = &mut status.shortfalls[place];
        if shortfall.example.is_none() || f64::from(self.lost) * shortfall.meshes as f64 > 2.0 * shortfall.area {
            shortfall.example = Some(entity);
        }
        (shortfall.meshes, shortfall.area) = (shortfall.meshes + 1, shortfall.area + f64::from(self.lost));
    }

    pub fn take_from(self, status: &mut LevelStatus, entity: Entity) {
        status.occluding_area = (status.occluding_area - f64::from(self.occluding)).max(0.0);
        status.shortfalls.retain_mut(|shortfall| {
            if Some(shortfall.reason) == self.reason {
                (shortfall.meshes, shortfall.area) = (shortfall.meshes - 1, shortfall.area - f64::from(self.lost));
                shortfall.example.take_if(|example| *example == entity);
            }
            shortfall.meshes > 0
        });
    }
}

/// Once for each reason, however many levels have it.
pub(super) fn warn_of_shortfalls(
    mut warned: Local<Vec<NotOccluding>>,
    levels: Query<(Entity, &LevelStatus), Changed<LevelStatus>>,
    names: Names,
) {
    for (level, status) in levels.iter().filter(|(_, status)| status.ready) {
        let is_of_walls = |shortfall: &&Shortfall| match shortfall.reason {
            NotOccluding::OptedOut | NotOccluding::Loading | NotOccluding::Deforms => false,
            NotOccluding::TooSmall => status.tree_meshes == 0 && status.occluding_area == 0.0,
            _ => true,
        };
        let lost: f64 = status.shortfalls.iter().filter(is_of_walls).map(|shortfall| shortfall.area).sum();
        let share = lost / (lost + status.occluding_area);
        let Some(&Shortfall { reason, example, .. }) = status.shortfalls.iter().find(is_of_walls) else { continue };
        if share > LARGE_SHARE && !warned.contains(&reason) {
            warned.push(reason);
            let example = example.map_or(String::new(), |example| format!(", as with {}", names.describe(example)));
            warn!(
                "{:.0}% of the wall area of level {} cannot hide anything. The commonest reason is that {reason}{example}. {}",
                share * 100.0,
                names.describe(level),
                reason.remedy()
            );
        }
    }
}

#[derive(Default)]
pub(super) struct Waiting {
    is_over: bool,
    meshes: usize,
    frames: u32,
}

pub(super) fn warn_of_no_level(
    mut waiting: Local<Waiting>,
    levels: Query<&LevelStatus>,
    occluders: Query<(), With<Occluder>>,
    meshes: Query<(), With<Mesh3d>>,
    cameras: Query<(), With<Camera3d>>,
) {
    waiting.is_over = waiting.is_over || !occluders.is_empty() || levels.iter().any(|level| level.meshes > 0);
    if waiting.is_over {
        return;
    }
    // A game that keeps spawning bullets has loaded all the same.
    let count = meshes.count();
    if count == 0 || cameras.is_empty() || count > waiting.meshes * 2 {
        (waiting.meshes, waiting.frames) = (count, 0);
    }
    waiting.frames += 1;
    if waiting.frames > LOADED_FRAMES * if levels.is_empty() { 1 } else { 10 } {
        waiting.is_over = true;
        warn!(
            "None of the game's {count} meshes is in a StaticLevel or is an Occluder, so nothing is hidden behind walls. \
             Add StaticLevel to the entity that the level's meshes are below."
        );
    }
}
