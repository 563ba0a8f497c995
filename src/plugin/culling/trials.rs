//! Chooses the meshes that are listed, hidden or not, so that Bevy compiles their kinds' pipelines.

use std::any::TypeId;

use bevy::{
    camera::visibility::{NoCpuCulling, RenderLayers, VisibilityRange, VisibleEntities},
    ecs::{
        resource::IsResource,
        system::{SystemChangeTick, SystemParam},
    },
    light::NotShadowCaster,
    prelude::*,
    render::view::RetainedViewEntity,
};

use super::{
    audience::{Audience, Audiences, Onlooker},
    settings::CullingSettings,
    shadow_lists::{Lists, Searched, ShadowFindings},
    view::RendererSamples,
};
use crate::plugin::{
    changes::{Since, for_each_change},
    drawn::{
        assets::GpuAssets,
        pipelines::{Kind, Pass, PassState, Pipelines, Traits, Trial},
    },
    index::EntityIndex,
    material_types::MaterialTypes,
    vouched::Vouched,
};

/// Any change to a custom material may change its pipeline. One that is animated is tried this seldom.
const CUSTOM_RETRY_FRAMES: u64 = 64;
/// A mesh can be listed only while it is in its `VisibilityRange`, so this many of those are looked at in each frame.
const RANGED_PER_FRAME: usize = 32;
/// A pass starts again past this many kinds. Each custom material is one, also after it has gone.
const MAX_KINDS: usize = 1 << 16;

#[derive(SystemParam)]
pub(super) struct Meshes<'w, 's> {
    index: Res<'w, EntityIndex>,
    gpu: Res<'w, GpuAssets>,
    types: Res<'w, MaterialTypes>,
    vouched: Res<'w, Vouched>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    audiences: Audiences<'w>,
    items: Query<
        'w,
        's,
        (EntityRef<'static>, &'static Mesh3d, Option<&'static MeshMaterial3d<StandardMaterial>>, Traits, Audience),
        Without<IsResource>,
    >,
    changes: Query<'w, 's, (Entity, Ref<'static, Mesh3d>, Ref<'static, InheritedVisibility>)>,
    ranged: Query<'w, 's, Entity, (With<Mesh3d>, With<VisibilityRange>)>,
}

struct Sorted {
    kind: Kind,
    is_custom: bool,
}

impl Meshes<'_, '_> {
    /// `None` if it cannot be listed for the pass without changing the picture.
    fn sort(&self, entity: Entity, pass: Pass, onlooker: &Onlooker) -> Option<Sorted> {
        let (whole, mesh, standard, traits, audience) = self.items.get(entity).ok()?;
        let is_drawn = match pass {
            Pass::Camera(_) => onlooker.draws(entity, &audience),
            Pass::SunShadows | Pass::LampShadows => audience.is_shown() && !whole.contains::<NotShadowCaster>(),
        };
        let vouch = self.vouched.get(entity);
        let custom = vouch.map(|vouch| vouch.fingerprint).or_else(|| self.types.fingerprint(whole));
        // A custom shader may draw it in view even while its box is not.
        if !is_drawn || (custom.is_some() && vouch.is_none() && !self.index.is_occludable(entity)) {
            return None;
        }
        let material = custom.or_else(|| Some(Kind::of_standard(self.materials.as_ref()?.get(standard?)?)))?;
        Some(Sorted { kind: Kind::new(&traits, self.gpu.layout_of(mesh.id())?, material), is_custom: custom.is_some() })
    }

    fn consider(
        &self,
        entity: Entity,
        has_changed: bool,
        (pass, onlooker): (Pass, &Onlooker),
        state: &mut PassState,
        frame: u64,
    ) {
        let Some(Sorted { kind, is_custom }) = self.sort(entity, pass, onlooker) else { return };
        // Only its pipeline tells whether it has become blended, or changed its cull mode.
        if has_changed && self.vouched.is_by_component(entity) {
            state.proven.remove(&kind);
            state.trials.remove(&kind);
        }
        let start = match state.proven.get(&kind) {
            None => frame,
            Some(proof) if is_custom && has_changed => frame.max(proof.frame + CUSTOM_RETRY_FRAMES),
            Some(_) => return,
        };
        state.trials.entry(kind).or_insert(Trial { entity, start, listing: None });
    }
}

#[derive(SystemParam)]
pub(super) struct Passes<'w, 's> {
    cameras: Query<
        'w,
        's,
        (Entity, &'static Camera, Option<&'static RenderLayers>, Option<&'static CullingSettings>),
        (With<Camera3d>, Without<RendererSamples>, Without<NoCpuCulling>),
    >,
    suns: Query<'w, 's, &'static DirectionalLight>,
    lamps: Query<'w, 's, AnyOf<(&'static PointLight, &'static SpotLight)>>,
}

impl Passes<'_, '_> {
    /// Those that are culled by occlusion. A camera that is switched off keeps its pass.
    fn list(&self) -> Vec<(Pass, &RenderLayers, bool)> {
        let cameras = self.cameras.iter().filter(|(.., settings)| settings.is_none_or(|settings| settings.occlusion));
        let mut passes: Vec<_> = cameras
            .map(|(entity, camera, layers, _)| (Pass::Camera(entity), layers.unwrap_or_default(), camera.is_active))
            .collect();
        if !passes.is_empty() {
            let has_sun = self.suns.iter().any(|sun| sun.shadow_maps_enabled);
            let has_lamp = self.lamps.iter().any(|(point, spot)| {
                point.is_some_and(|light| light.shadow_maps_enabled)
                    || spot.is_some_and(|light| light.shadow_maps_enabled)
            });
            passes.extend([(Pass::SunShadows, default(), has_sun), (Pass::LampShadows, default(), has_lamp)]);
        }
        passes
    }
}

pub(super) fn choose_trials(
    mut pipelines: ResMut<Pipelines>,
    mut next_ranged: Local<usize>,
    meshes: Meshes,
    passes: Passes,
    ticks: SystemChangeTick,
) {
    pipelines.frame += 1;
    let (frame, passes) = (pipelines.frame, passes.list());
    pipelines
        .passes
        .retain(|pass, state| state.proven.len() <= MAX_KINDS && passes.iter().any(|(own, ..)| own == pass));
    // Bevy marks a mesh as changed when its material is, of whatever type.
    let mut changed = Vec::new();
    for_each_change(&meshes.changes, Since::last_run(&ticks), |change| {
        changed.push((change.entity, change.first_changed))
    });
    changed.extend(pipelines.take_wanted().into_iter().map(|entity| (entity, false)));
    let before = changed.len();
    changed.extend(meshes.ranged.iter().skip(*next_ranged).take(RANGED_PER_FRAME).map(|entity| (entity, false)));
    *next_ranged = if changed.len() - before < RANGED_PER_FRAME { 0 } else { *next_ranged + RANGED_PER_FRAME };

    for (pass, layers, is_active) in passes {
        let state = pipelines.passes.entry(pass).or_default();
        if !is_active {
            (state.is_swept, state.trials) = (false, default());
            continue;
        }
        let camera = if let Pass::Camera(camera) = pass { Some(camera) } else { None };
        let onlooker = meshes.audiences.onlooker(layers, camera);
        state
            .trials
            .retain(|&kind, trial| meshes.sort(trial.entity, pass, &onlooker).is_some_and(|now| now.kind == kind));
        if !std::mem::replace(&mut state.is_swept, true) {
            meshes
                .changes
                .iter()
                .for_each(|(entity, ..)| meshes.consider(entity, false, (pass, &onlooker), state, frame));
        }
        for &(entity, has_changed) in &changed {
            meshes.consider(entity, has_changed, (pass, &onlooker), state, frame);
        }
    }
}

fn insert_sorted(list: &mut Vec<Entity>, entity: Entity) {
    if let Err(place) = list.binary_search(&entity) {
        list.insert(place, entity);
    }
}

/// A mesh that a view does not need changes nothing there: it is hidden, or outside the frustum.
pub(super) fn list_trials(
    mut pipelines: ResMut<Pipelines>,
    mut camera_lists: Query<&mut VisibleEntities>,
    mut lists: Lists,
    findings: Res<ShadowFindings>,
    audiences: Audiences,
    meshes: Query<(Audience, Has<NoCpuCulling>)>,
) {
    let Pipelines { frame, passes, .. } = &mut *pipelines;
    for (&pass, state) in passes {
        state.trials.retain(|_, trial| {
            let (entity, Ok((audience, is_unlisted))) = (trial.entity, meshes.get(trial.entity)) else { return false };
            let mut searches = findings.searches.iter().filter(|search| search.destination.pass() == pass).peekable();
            let view = match pass {
                _ if trial.start > *frame => return true,
                Pass::Camera(camera) => {
                    if let Some(mut lists) = camera_lists.get_mut(camera).ok().filter(|_| !is_unlisted) {
                        insert_sorted(lists.get_mut(TypeId::of::<Mesh3d>()), entity);
                    }
                    RetainedViewEntity::new(camera.into(), None, 0)
                }
                _ if searches.peek().is_none() => return true,
                _ => {
                    let draws_it = |search: &&Searched| {
                        audiences.onlooker(&search.layers, search.range_origin).draws(entity, &audience)
                    };
                    let Some(search) = searches.find(draws_it) else { return false };
                    lists.edit(search.destination, |lists| {
                        lists
                            .take(usize::from(!is_unlisted))
                            .for_each(|list| insert_sorted(&mut list.entities, entity));
                    });
                    search.destination.first_view()
                }
            };
            lists.mark_visible(&[entity]);
            trial.note_listed(view, *frame);
            true
        });
    }
}
