//! Warns when much of a level cannot occlude, when there is no level, and when most meshes cannot be culled.

use bevy::{
    camera::visibility::NoCpuCulling,
    ecs::{archetype::Archetype, system::SystemParam},
    prelude::*,
};

use crate::plugin::{
    diagnostics::entity_names::EntityNames,
    level::{
        components::{LevelStatus, Occluder, Shortfall},
        membership::{members::Levels, roots::TreeId},
        reasons::NotOccluding,
    },
    materials::custom_types::CustomMaterialTypes,
};

/// There is a warning if more than this share of a level's would-be occluders cannot occlude, by area, or of a game's
/// meshes cannot be culled.
const WARNING_FRACTION: f64 = 0.5;
/// A game counts as loaded when its number of meshes has not doubled for this many frames.
const FRAMES_UNTIL_LOADED: u32 = 120;
/// It is given this many while it has a level that is still empty.
const FRAMES_UNTIL_LOADED_WITH_EMPTY_LEVEL: u32 = 10 * FRAMES_UNTIL_LOADED;
/// With fewer meshes than this, `NoCpuCulling` loses little.
const MIN_NO_CPU_CULLING_MESHES: usize = 64;

/// Adds up those figures of several levels that [`LargeShortfall::find`] reads.
fn sum_statuses<'a>(levels: impl Iterator<Item = &'a LevelStatus>) -> LevelStatus {
    let mut sum = LevelStatus::default();
    for status in levels {
        sum.tree_meshes += status.tree_meshes;
        sum.occluding_area += status.occluding_area;
        for shortfall in &status.shortfalls {
            match sum.shortfalls.iter_mut().find(|total| total.reason == shortfall.reason) {
                Some(total) => total.area += shortfall.area,
                None => sum.shortfalls.push(*shortfall),
            }
        }
    }
    sum.shortfalls.sort_by(|a, b| b.area.total_cmp(&a.area));
    sum
}

/// Too much of a level that ought to occlude does not.
struct LargeShortfall {
    /// The share that is lost, by area.
    fraction: f64,
    /// The shortfall that loses most.
    commonest: Shortfall,
}

impl LargeShortfall {
    /// `None` if no more than [`WARNING_FRACTION`] is lost. The status's shortfalls must be sorted.
    fn find(status: &LevelStatus) -> Option<Self> {
        let is_a_loss = |shortfall: &&Shortfall| match shortfall.reason {
            // The game has asked for the first, the second is temporary, and the third has no remedy.
            NotOccluding::OptedOut | NotOccluding::Loading | NotOccluding::Deforms => false,
            // Props are normal, unless the level has nothing else.
            NotOccluding::TooSmall => status.tree_meshes == 0 && status.occluding_area == 0.0,
            _ => true,
        };

        let lost_area: f64 = status.shortfalls.iter().filter(is_a_loss).map(|shortfall| shortfall.area).sum();
        // A level with no area gives NaN, which fails the comparison below.
        let fraction = lost_area / (lost_area + status.occluding_area);
        let commonest = *status.shortfalls.iter().find(is_a_loss)?;
        (fraction > WARNING_FRACTION).then_some(Self { fraction, commonest })
    }
}

/// Words the warnings of large shortfalls, and gives one for each reason, however many levels have it.
#[derive(SystemParam)]
pub struct ShortfallWarnings<'w, 's> {
    warned_reasons: Local<'s, Vec<NotOccluding>>,
    archetypes: Query<'w, 's, &'static Archetype>,
    material_types: Res<'w, CustomMaterialTypes>,
    names: EntityNames<'w, 's>,
}

impl ShortfallWarnings<'_, '_> {
    /// Warns if a status has a large shortfall. `describe_levels` names what it is the status of.
    fn check(&mut self, status: &LevelStatus, describe_levels: impl FnOnce(&EntityNames) -> String) {
        let Some(LargeShortfall { fraction, commonest }) = LargeShortfall::find(status) else { return };
        let Shortfall { reason, example, .. } = commonest;
        if self.warned_reasons.contains(&reason) {
            return;
        }
        self.warned_reasons.push(reason);

        let material = example.and_then(|example| self.material_types.name_in(self.archetypes.get(example).ok()?));
        let example = example.map_or(String::new(), |example| format!(", as with {}", self.names.describe(example)));
        warn!(
            "{:.0}% of the occluder area of {} cannot hide anything. \
             The commonest reason is that {reason}{example}. {}",
            fraction * 100.0,
            describe_levels(&self.names),
            reason.remedy(material)
        );
    }
}

/// Checks each level that has become ready, or has changed since. Those that share a tree are judged together.
pub fn warn_of_shortfalls(
    mut warnings: ShortfallWarnings,
    levels: Res<Levels>,
    changed: Query<(Entity, &LevelStatus), Changed<LevelStatus>>,
    statuses: Query<(Entity, &LevelStatus)>,
) {
    let is_shared = |root| levels.roots.get(&root).is_some_and(|level| level.tree == TreeId::Shared);
    let mut any_shared_changed = false;
    for (root, status) in changed.iter().filter(|(_, status)| status.ready) {
        if is_shared(root) {
            any_shared_changed = true;
        } else {
            warnings.check(status, |names| format!("level {}", names.describe(root)));
        }
    }

    if any_shared_changed {
        // Those that are not ready count too, since a level's areas are known before its tree is built.
        let shared = || statuses.iter().filter(|&(root, _)| is_shared(root)).map(|(_, status)| status);
        warnings.check(&sum_statuses(shared()), |_| format!("{} levels", shared().count()));
    }
}

/// The wait for a game to load, after which it is told if it has no level.
#[derive(Default)]
pub struct NoLevelWarningState {
    /// The game has had an occluder, or its warning.
    is_done: bool,
    /// The number of meshes when the wait last began again.
    mesh_count: usize,
    /// The frames since then.
    stable_frames: u32,
}

/// Warns once if a game has loaded, and none of its meshes is in a level or is an `Occluder`.
pub fn warn_of_no_level(
    mut waiting: Local<NoLevelWarningState>,
    levels: Query<&LevelStatus>,
    occluders: Query<(), With<Occluder>>,
    meshes: Query<(), With<Mesh3d>>,
    cameras: Query<(), With<Camera3d>>,
) {
    // A game that has once had an occluder is never warned, even if it later unloads its level.
    waiting.is_done = waiting.is_done || !occluders.is_empty() || levels.iter().any(|level| level.meshes > 0);
    if waiting.is_done {
        return;
    }

    // Only a doubling starts the wait again, since a game that keeps spawning bullets has loaded all the same.
    let count = meshes.count();
    if count == 0 || cameras.is_empty() || count > waiting.mesh_count * 2 {
        waiting.mesh_count = count;
        waiting.stable_frames = 0;
    }
    waiting.stable_frames += 1;

    // A level with no meshes is most likely a scene that is still loading.
    let frames_to_wait = if levels.is_empty() { FRAMES_UNTIL_LOADED } else { FRAMES_UNTIL_LOADED_WITH_EMPTY_LEVEL };
    if waiting.stable_frames > frames_to_wait {
        waiting.is_done = true;
        warn!(
            "None of the game's {count} meshes is in a StaticLevel or is an Occluder, so nothing is occluded. \
             Add StaticLevel to the entity that the level's meshes are below, or to each wall."
        );
    }
}

/// Warns once if most meshes have `NoCpuCulling`. Such meshes still occlude, and so let lights be culled.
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
