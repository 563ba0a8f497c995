//! Why an entity is drawn or culled.

use std::fmt;

use bevy::{
    camera::visibility::{NoCpuCulling, RenderLayers, VisibilityRange, VisibleEntityRanges},
    ecs::system::SystemParam,
    prelude::*,
};

use super::SightlineDebug;
use crate::{
    geometry::{Bounds, Overlap},
    plugin::{
        culling::{
            occluders::Occluders,
            sight::CameraSight,
            view::{CameraView, CameraViews},
        },
        index::EntityIndex,
        level::{LevelQuery, NotOccluding, Occluder, OccluderView},
    },
};

/// What became of an entity in one camera, and which stage decided.
#[derive(Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[type_path = "bevy_sightline::plugin::debug::explain"]
#[non_exhaustive]
pub enum Fate {
    /// It passed every test.
    Drawn,
    /// It is in the frustum, and is not of a kind that occlusion may cull.
    DrawnUntested,
    /// Its `Visibility`, or a parent's, hides it.
    Hidden,
    /// It shares no render layer with the camera.
    OtherLayer,
    /// It is outside its `VisibilityRange`.
    OutOfRange,
    /// It is outside the frustum.
    OutsideFrustum,
    /// The whole octree cell that holds it is behind occluders.
    OccludedWithCell,
    /// Its box is behind occluders.
    OccludedByBox,
    /// It is a part of a level, and none of its polygons shows.
    OccludedByPolygons,
    /// It is a lamp whose range, or whose shadows, keep its light from all that is seen.
    LightsNothingSeen,
}

impl fmt::Display for Fate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Drawn => "Drawn: some of it may show.",
            Self::DrawnUntested => {
                "Drawn: it opts out, deforms, has a depth bias or has no box, so occlusion is not tested."
            }
            Self::Hidden => "Not drawn: its Visibility, or a parent's, hides it.",
            Self::OtherLayer => "Not drawn: it is on no layer of the camera's.",
            Self::OutOfRange => "Not drawn: it is outside its VisibilityRange.",
            Self::OutsideFrustum => "Culled by the frustum.",
            Self::OccludedWithCell => "Culled by occlusion, with its whole octree cell.",
            Self::OccludedByBox => "Culled by occlusion: its box is hidden.",
            Self::OccludedByPolygons => "Culled by occlusion: none of its polygons shows.",
            Self::LightsNothingSeen => "Culled by occlusion: its light reaches nothing that is seen.",
        })
    }
}

/// All that the panel says of an entity.
#[derive(Reflect, Clone, Debug, PartialEq)]
#[type_path = "bevy_sightline::plugin::debug::explain"]
#[non_exhaustive]
pub struct Explanation {
    /// The entity that is explained.
    pub entity: Entity,
    /// What became of it.
    pub fate: Fate,
    /// If it is occluded, the occluders that rays to its box meet first.
    pub hidden_by: Vec<Entity>,
    /// Why it hides nothing itself; `None` if it is an occluder.
    pub not_occluding: Option<NotOccluding>,
}

#[derive(SystemParam)]
pub(super) struct Inspector<'w, 's> {
    views: Res<'w, CameraViews>,
    pub index: Res<'w, EntityIndex>,
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    sight: CameraSight<'w, 's>,
    pub level_query: LevelQuery<'w, 's>,
    pub occluders: Occluders<'w, 's>,
    entities: Query<
        'w,
        's,
        (
            &'static InheritedVisibility,
            Option<&'static RenderLayers>,
            Has<VisibilityRange>,
            Has<NoCpuCulling>,
            Has<Occluder>,
        ),
    >,
}

/// The entity's box, and whether a cell above it is occluded.
fn find_in_octree(index: &EntityIndex, view: &CameraView, entity: Entity) -> Option<(Bounds, bool)> {
    let mut found = None;
    let enter = |bounds: &Bounds, _, is_hidden: bool| Some(is_hidden || view.occlusion.occludes(bounds));
    index
        .occludable
        .walk(false, enter, |key, bounds, is_hidden| found = found.or((key == entity).then_some((*bounds, is_hidden))));
    found
}

impl Inspector<'_, '_> {
    fn explain(&self, camera: Entity, entity: Entity) -> Option<Explanation> {
        let view = self.views.cameras.get(&camera)?;
        let (visibility, layers, has_range, no_cpu_culling, is_occluder) = self.entities.get(entity).ok()?;
        let viewer = view.viewer();

        let placed = find_in_octree(&self.index, view, entity);
        let fate = match placed {
            _ if !visibility.get() => Fate::Hidden,
            _ if !viewer.layers.intersects(layers.unwrap_or_default()) => Fate::OtherLayer,
            _ if no_cpu_culling => Fate::DrawnUntested,
            _ if has_range
                && self.ranges.as_ref().is_some_and(|ranges| !ranges.entity_is_in_range_of_view(entity, camera)) =>
            {
                Fate::OutOfRange
            }
            _ if view.culled_lights.contains(&entity) => Fate::LightsNothingSeen,
            None if self.index.is_cullable_local_light(entity) && self.sight.sees_entity(camera, entity) => Fate::Drawn,
            Some(_) if self.sight.sees_entity(camera, entity) => Fate::Drawn,
            None if self.sight.sees_entity(camera, entity) => Fate::DrawnUntested,
            Some((bounds, in_hidden_cell))
                if view.occlusion.buffer().is_some() && view.frustum_volume.overlap(&bounds) != Overlap::Outside =>
            {
                if in_hidden_cell && view.settings.octree {
                    Fate::OccludedWithCell
                } else if view.occlusion.occludes_polygons(entity, &self.occluders).is_some() {
                    Fate::OccludedByPolygons
                } else {
                    Fate::OccludedByBox
                }
            }
            _ => Fate::OutsideFrustum,
        };
        let is_occluded = matches!(fate, Fate::OccludedWithCell | Fate::OccludedByBox | Fate::OccludedByPolygons);
        let hidden_by = placed.filter(|_| is_occluded).map_or(Vec::new(), |(bounds, _)| {
            find_occluders_of(&self.level_query, &self.occluders, view, &viewer, entity, bounds)
        });

        let levels = &self.occluders.levels;
        let membership = match levels.member(entity).map(|member| member.source) {
            Some(Err(NotOccluding::Moving)) | None if is_occluder => Ok(()),
            Some(Err(NotOccluding::Moving)) if levels.dynamic_occluders.contains(&entity) => Ok(()),
            Some(Ok(_)) => self.occluders.is_in_level_tree(entity).then_some(()).ok_or(NotOccluding::Building),
            Some(Err(reason)) => Err(reason),
            None => Err(NotOccluding::NotInLevel),
        };
        Some(Explanation {
            entity,
            fate,
            hidden_by,
            not_occluding: membership.and(self.occluders.surfaces.evaluate(entity, &viewer).occludes).err(),
        })
    }
}

fn find_occluders_of(
    rays: &LevelQuery,
    occluders: &Occluders,
    view: &CameraView,
    viewer: &OccluderView,
    entity: Entity,
    bounds: Bounds,
) -> Vec<Entity> {
    let occludes = |other| {
        let is_prop = occluders.levels.member(other).is_some_and(|member| member.source == Err(NotOccluding::TooSmall));
        other != entity && !is_prop && occluders.surfaces.evaluate(other, viewer).occludes.is_ok()
    };
    let world_from_clip = Mat4::from(view.pose.world_from_view) * view.pose.clip_from_view.inverse();
    let mut found = Vec::new();
    for step in 0..27 {
        let target = Vec3::from(
            bounds.center() + bounds.half_size() * (UVec3::new(step % 3, step / 3 % 3, step / 9).as_vec3a() - 1.0),
        );
        let on_screen = world_from_clip.inverse().project_point3(target);
        let start = world_from_clip.project_point3(on_screen.with_z(1.0));
        if let Ok((direction, length)) = Dir3::new_and_length(target - start)
            && on_screen.abs().max_element() <= 1.0
            && let Some(hit) = rays.cast_ray_filtered(Ray3d::new(start, direction), length, occludes)
            && !found.contains(&hit.entity)
        {
            found.push(hit.entity);
        }
    }
    found
}

pub(super) fn explain_selected(mut debug: ResMut<SightlineDebug>, inspector: Inspector) {
    debug.explanation =
        debug.shown_camera.zip(debug.selected).and_then(|(camera, entity)| inspector.explain(camera, entity));
}
