//! Remembers what each layer holds, and skips the shadow views that would draw the same again.
//!
//! Culling leaves out of a map the casters that shade nothing visible. So a layer is up to date if it was drawn from the
//! same place, none of its casters has changed, and it has at least the casters that are listed now.

use bevy::{
    camera::visibility::RenderLayers,
    core_pipeline::schedule::{Core3d, RootNonCameraView},
    ecs::{entity_disabling::Disabled, query::QueryData, schedule::ScheduleLabel},
    pbr::{LightEntity, ViewShadowBindings},
    platform::collections::HashMap,
    prelude::*,
    render::{
        MainWorld,
        occlusion_culling::OcclusionCulling,
        render_resource::TextureId,
        view::{ExtractedView, RenderShadowMapVisibleEntities, RetainedViewEntity},
    },
};

use super::{
    casters::{CasterHistory, ShadowCasters},
    completeness::ShadowPhases,
    layers::{Layer, ShadowArray, ShadowLayers},
    settings::ShadowMapStats,
};

#[derive(Resource, Default)]
pub struct ShadowMapCache {
    maps: HashMap<Layer, DrawnMap>,
    /// The views that are being drawn in this frame, and whose maps could be kept afterwards.
    being_drawn: Vec<(Entity, Layer, DrawnMap)>,
    disabled_views: Vec<Entity>,
    stats: ShadowMapStats,
}

/// What a layer holds.
struct DrawnMap {
    source: MapSource,
    /// Sorted.
    casters: Vec<Entity>,
    drawn_in: u64,
    is_directional: bool,
}

/// All that decides a map's contents, apart from its casters.
#[derive(PartialEq)]
struct MapSource {
    texture: TextureId,
    view: RetainedViewEntity,
    world_from_view: GlobalTransform,
    clip_from_view: Mat4,
    layers: RenderLayers,
}

#[derive(QueryData)]
pub struct ShadowViewData {
    view: &'static ExtractedView,
    light: &'static LightEntity,
    layers: &'static RenderLayers,
    has_gpu_occlusion_culling: Has<OcclusionCulling>,
    is_root: Has<RootNonCameraView>,
}

impl ShadowViewDataItem<'_, '_> {
    fn source(&self, texture: TextureId) -> MapSource {
        MapSource {
            texture,
            view: self.view.retained_view_entity,
            world_from_view: self.view.world_from_view,
            clip_from_view: self.view.clip_from_view,
            layers: self.layers.clone(),
        }
    }

    fn is_directional(&self) -> bool {
        matches!(self.light, LightEntity::Directional { .. })
    }

    fn is_unread(&self, casters: &ShadowCasters) -> bool {
        let LightEntity::Point { face_index, .. } = *self.light else { return false };
        let light = self.view.retained_view_entity.main_entity.id();
        casters.unread_faces.get(&light).is_some_and(|faces| faces >> face_index & 1 == 1)
    }

    /// The casters that Bevy would draw, sorted. `None` if one of them is not known to be unchanged in this frame.
    fn still_casters(
        &self,
        lists: &Query<&RenderShadowMapVisibleEntities>,
        casters: &ShadowCasters,
    ) -> Option<Vec<Entity>> {
        let (LightEntity::Point { light_entity, .. }
        | LightEntity::Spot { light_entity }
        | LightEntity::Directional { light_entity, .. }) = *self.light;
        let classes = lists.get(light_entity).ok()?.subviews.get(&self.view.retained_view_entity)?;
        let history = history_of(casters, self.is_directional());

        let mut still = Vec::new();
        for (_, caster) in classes.get::<Mesh3d>().into_iter().flat_map(|list| list.iter_visible()) {
            if !history.is_unchanged_since(caster.id(), casters.frame) {
                return None;
            }
            still.push(caster.id());
        }
        still.sort_unstable();
        Some(still)
    }
}

fn history_of(casters: &ShadowCasters, is_directional: bool) -> &CasterHistory {
    if is_directional { &casters.directional } else { &casters.local }
}

impl DrawnMap {
    fn is_up_to_date(&self, source: &MapSource, casters: &ShadowCasters) -> bool {
        let history = history_of(casters, self.is_directional);
        self.source == *source && self.casters.iter().all(|&caster| history.is_unchanged_since(caster, self.drawn_in))
    }

    fn has_all(&self, needed: &[Entity]) -> bool {
        needed.iter().all(|caster| self.casters.binary_search(caster).is_ok())
    }
}

/// Disables each view that need not be drawn, until [`record_drawn_maps`].
pub fn skip_views(
    mut commands: Commands,
    mut cache: ResMut<ShadowMapCache>,
    layers: Res<ShadowLayers>,
    casters: Res<ShadowCasters>,
    cameras: Query<&ViewShadowBindings, Changed<ViewShadowBindings>>,
    views: Query<ShadowViewData>,
    lists: Query<&RenderShadowMapVisibleEntities>,
    phases: ShadowPhases,
) {
    // What is not put back below is out of date, or is about to be drawn over.
    let mut old_maps = std::mem::take(&mut cache.maps);
    cache.stats = ShadowMapStats::default();
    let Some(bindings) = cameras.iter().next() else { return };

    let mut views_by_layer = HashMap::<Layer, usize>::default();
    for &(_, layer) in &layers.0 {
        *views_by_layer.entry(layer).or_default() += 1;
    }

    for &(entity, layer) in &layers.0 {
        let Ok(view) = views.get(entity) else { continue };
        let source = view.source(match layer.array {
            ShadowArray::Cubes => bindings.point_light_depth_texture.id(),
            ShadowArray::Flat => bindings.directional_light_depth_texture.id(),
        });
        // GPU occlusion culling carries state from each frame's pass to the next.
        let may_keep = casters.may_keep_maps
            && views_by_layer[&layer] == 1
            && !view.has_gpu_occlusion_culling
            && !phases.has_custom_items(source.view);
        let held = old_maps.remove(&layer).filter(|map| may_keep && map.is_up_to_date(&source, &casters));

        if view.is_unread(&casters) {
            cache.stats.unread += 1;
        } else {
            let needed = if may_keep { view.still_casters(&lists, &casters) } else { None };
            if held.as_ref().zip(needed.as_ref()).is_some_and(|(map, needed)| map.has_all(needed)) {
                cache.stats.kept += 1;
            } else {
                cache.stats.drawn += 1;
                let is_directional = view.is_directional();
                if let Some(needed) = needed {
                    let map = DrawnMap { source, casters: needed, drawn_in: casters.frame, is_directional };
                    cache.being_drawn.push((entity, layer, map));
                }
                // Bevy makes a view a root again only in a frame in which its light changes.
                if !is_directional && !view.is_root {
                    commands.entity(entity).insert(RootNonCameraView(Core3d.intern()));
                }
                continue;
            }
        }

        cache.maps.extend(held.map(|map| (layer, map)));
        cache.disabled_views.push(entity);
        commands.entity(entity).remove::<RootNonCameraView>().insert(Disabled);
    }
}

/// Records the maps that were drawn whole, and enables the views for the next frame's queueing.
pub fn record_drawn_maps(
    mut commands: Commands,
    mut cache: ResMut<ShadowMapCache>,
    mut casters: ResMut<ShadowCasters>,
    phases: ShadowPhases,
) {
    let ShadowMapCache { maps, being_drawn, disabled_views, .. } = &mut *cache;
    for view in disabled_views.drain(..) {
        commands.entity(view).try_remove::<Disabled>();
    }

    let can_draw_meshes = !being_drawn.is_empty() && phases.can_draw_meshes();
    for (entity, layer, map) in being_drawn.drain(..) {
        if can_draw_meshes && phases.was_drawn_whole(entity, map.source.view) {
            maps.insert(layer, map);
        }
    }

    for map in maps.values() {
        let history = if map.is_directional { &mut casters.directional } else { &mut casters.local };
        history.in_kept_maps.extend(&map.casters);
    }
}

pub fn report_stats(cache: Res<ShadowMapCache>, mut main_world: ResMut<MainWorld>) {
    if let Some(mut stats) = main_world.get_resource_mut::<ShadowMapStats>() {
        stats.set_if_neq(cache.stats);
    }
}
