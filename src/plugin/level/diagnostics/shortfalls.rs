//! Counts what of a level cannot occlude, and says so when it is much, or when there is no level.

use bevy::{camera::visibility::NoCpuCulling, ecs::archetype::Archetype, prelude::*};

use crate::plugin::{
    diagnostics::entity_names::EntityNames,
    level::{
        components::{LevelStatus, Occluder, Shortfall},
        membership::{members::Levels, roots::TreeId},
        reasons::NotOccluding,
    },
    materials::custom_types::CustomMaterialTypes,
};

/// A level gets a warning if more than this share of its walls' area cannot occlude.
const WARNING_FRACTION: f64 = 0.5;
/// A game counts as loaded when its number of meshes has not doubled for this many frames, or for ten
/// times as many while it has a level that is still empty.
const FRAMES_UNTIL_LOADED: u32 = 120;

/// With fewer meshes than this, `NoCpuCulling` loses little.
const MIN_NO_CPU_CULLING_MESHES: usize = 64;

/// Levels that are judged together: one with a tree of its own, or all that share a tree.
fn sum_statuses<'a>(levels: impl Iterator<Item = &'a LevelStatus>) -> LevelStatus {
    let mut sum = LevelStatus::default();
    for status in levels {
        sum.tree_meshes += status.tree_meshes;
        sum.occluding_area += status.occluding_area;
        for shortfall in &status.shortfalls {
            match sum.shortfalls.iter_mut().find(|own| own.reason == shortfall.reason) {
                Some(own) => own.area += shortfall.area,
                None => sum.shortfalls.push(*shortfall),
            }
        }
    }
    sum.shortfalls.sort_by(|a, b| b.area.total_cmp(&a.area));
    sum
}

/// The share of the walls' area that cannot occlude and its commonest reason, if that share is large.
fn large_shortfall(status: &LevelStatus) -> Option<(f64, Shortfall)> {
    let is_of_walls = |shortfall: &&Shortfall| match shortfall.reason {
        NotOccluding::OptedOut | NotOccluding::Loading | NotOccluding::Deforms => false,
        NotOccluding::TooSmall => status.tree_meshes == 0 && status.occluding_area == 0.0,
        _ => true,
    };
    let lost: f64 = status.shortfalls.iter().filter(is_of_walls).map(|shortfall| shortfall.area).sum();
    let share = lost / (lost + status.occluding_area);
    let commonest = *status.shortfalls.iter().find(is_of_walls)?;
    (share > WARNING_FRACTION).then_some((share, commonest))
}

/// Once for each reason, however many levels have it.
pub fn warn_of_shortfalls(
    mut warned: Local<Vec<NotOccluding>>,
    levels: Res<Levels>,
    changed: Query<(Entity, &LevelStatus), Changed<LevelStatus>>,
    statuses: Query<(Entity, &LevelStatus)>,
    archetypes: Query<&Archetype>,
    types: Res<CustomMaterialTypes>,
    names: EntityNames,
) {
    let mut check = |status: &LevelStatus, subject: &dyn Fn() -> String| {
        let Some((share, Shortfall { reason, example, .. })) = large_shortfall(status) else { return };
        if warned.contains(&reason) {
            return;
        }
        warned.push(reason);
        let material = example.and_then(|example| types.name_in(archetypes.get(example).ok()?));
        let example = example.map_or(String::new(), |example| format!(", as with {}", names.describe(example)));
        warn!(
            "{:.0}% of the wall area of {} cannot hide anything. The commonest reason is that {reason}{example}. {}",
            share * 100.0,
            subject(),
            reason.remedy(material)
        );
    };

    let is_shared = |root| levels.roots.get(&root).is_some_and(|level| level.tree == TreeId::Shared);
    let mut any_shared_is_new = false;
    for (root, status) in changed.iter().filter(|(_, status)| status.ready) {
        if is_shared(root) {
            any_shared_is_new = true;
        } else {
            check(status, &|| format!("level {}", names.describe(root)));
        }
    }
    if any_shared_is_new {
        // A level's figures are known before its tree is built.
        let shared = || statuses.iter().filter(|&(root, _)| is_shared(root)).map(|(_, status)| status);
        check(&sum_statuses(shared()), &|| format!("{} levels", shared().count()));
    }
}

#[derive(Default)]
pub struct NoLevelWarningState {
    is_done: bool,
    mesh_count: usize,
    stable_frames: u32,
}

pub fn warn_of_no_level(
    mut waiting: Local<NoLevelWarningState>,
    levels: Query<&LevelStatus>,
    occluders: Query<(), With<Occluder>>,
    meshes: Query<(), With<Mesh3d>>,
    cameras: Query<(), With<Camera3d>>,
) {
    waiting.is_done = waiting.is_done || !occluders.is_empty() || levels.iter().any(|level| level.meshes > 0);
    if waiting.is_done {
        return;
    }
    // A game that keeps spawning bullets has loaded all the same.
    let count = meshes.count();
    if count == 0 || cameras.is_empty() || count > waiting.mesh_count * 2 {
        (waiting.mesh_count, waiting.stable_frames) = (count, 0);
    }
    waiting.stable_frames += 1;
    if waiting.stable_frames > FRAMES_UNTIL_LOADED * if levels.is_empty() { 1 } else { 10 } {
        waiting.is_done = true;
        warn!(
            "None of the game's {count} meshes is in a StaticLevel or is an Occluder, so nothing is hidden behind walls. \
             Add StaticLevel to the entity that the level's meshes are below, or to each wall."
        );
    }
}

/// Such meshes still occlude, and so let lights be culled.
pub fn warn_of_no_cpu_culling(
    mut has_warned: Local<bool>,
    meshes: Query<(), With<Mesh3d>>,
    opted_out: Query<(), (With<Mesh3d>, With<NoCpuCulling>)>,
) {
    if *has_warned {
        return;
    }
    let count = opted_out.count();
    let total = meshes.count();
    if count >= MIN_NO_CPU_CULLING_MESHES && count as f64 > total as f64 * WARNING_FRACTION {
        *has_warned = true;
        warn!(
            "{count} of the game's {total} meshes have NoCpuCulling, so the plugin cannot cull them or their shadows. \
             Remove it to have them culled on the CPU."
        );
    }
}
