//! Works out why an entity is drawn or culled.
//!
//! Culling records no reasons, so its tests are made again here for the one entity, against the same frame's buffer.

use std::fmt;

use bevy::{
    camera::visibility::{NoCpuCulling, RenderLayers, VisibilityRange, VisibleEntityRanges},
    ecs::{query::QueryData, system::SystemParam},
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

/// The cull result of an entity in one camera: whether it was drawn and, if not, which stage decided.
///
/// It is part of an [`Explanation`], and its `Display` is the sentence that the panel shows.
///
/// ```
/// use bevy_sightline::Fate;
///
/// fn is_behind_occluders(fate: Fate) -> bool {
///     matches!(fate, Fate::OccludedWithCell | Fate::OccludedByBox | Fate::OccludedByPolygons)
/// }
/// ```
#[doc(alias = "cull result", alias = "cull reason", alias = "visibility result")]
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
    /// It is a point or spot light whose range, or whose shadows, keep its light from all that is visible.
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
            Self::LightsNothingSeen => "Culled by occlusion: its light reaches nothing that is visible.",
        })
    }
}

/// Why an entity is drawn or culled, and whether it occludes: all that the panel says of it.
///
/// Select the entity with [`SightlineDebug::selected`]. [`SightlineDebug::explanation`] has the answer once that frame
/// has been culled.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// #[derive(Component)]
/// struct Boss;
///
/// fn explain_boss(boss: Single<Entity, With<Boss>>, mut panel: ResMut<SightlineDebug>) {
///     panel.selected = Some(*boss);
///     if let Some(explanation) = panel.explanation() {
///         info!("{} Behind: {:?}", explanation.fate, explanation.hidden_by);
///     }
/// }
/// ```
#[doc(alias = "why culled", alias = "why not culled")]
#[derive(Reflect, Clone, Debug, PartialEq)]
#[type_path = "bevy_sightline::plugin::debug::explain"]
#[non_exhaustive]
pub struct Explanation {
    /// The entity that is explained.
    pub entity: Entity,
    /// Its cull result in the camera that the panel shows.
    pub fate: Fate,
    /// If it is occluded, the occluders that rays to its box meet first.
    pub hidden_by: Vec<Entity>,
    /// Why it occludes nothing itself, or `None` if it is an occluder.
    pub not_occluding: Option<NotOccluding>,
}

/// The components of an entity that bear on its explanation.
#[derive(QueryData)]
struct InspectedEntity {
    entity: Entity,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    has_visibility_range: Has<VisibilityRange>,
    no_cpu_culling: Has<NoCpuCulling>,
    is_marked_occluder: Has<Occluder>,
}

/// Where an entity that occlusion may cull is in the octree.
#[derive(Clone, Copy)]
struct OctreeEntry {
    bounds: Bounds,
    /// Whether any of the cells that hold it is occluded as a whole.
    is_in_occluded_cell: bool,
}

/// The state of culling, as explaining and picking read it.
#[derive(SystemParam)]
pub(super) struct Inspector<'w, 's> {
    pub index: Res<'w, EntityIndex>,
    pub level_query: LevelQuery<'w, 's>,
    pub occluders: Occluders<'w, 's>,
    views: Res<'w, CameraViews>,
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    sight: CameraSight<'w, 's>,
    entities: Query<'w, 's, InspectedEntity>,
}

/// Explains the selected entity in the shown camera. It runs after the cameras are culled.
pub(super) fn explain_selected(mut debug: ResMut<SightlineDebug>, inspector: Inspector) {
    let camera_and_entity = debug.shown_camera.zip(debug.selected);
    debug.explanation = camera_and_entity.and_then(|(camera, entity)| inspector.explain(camera, entity));
}

impl Inspector<'_, '_> {
    /// Returns `None` if the camera was not culled in this frame, or the entity has no visibility.
    fn explain(&self, camera: Entity, entity: Entity) -> Option<Explanation> {
        let view = self.views.cameras.get(&camera)?;
        let item = self.entities.get(entity).ok()?;
        let viewer = view.viewer();
        let entry = self.find_in_octree(view, entity);

        let fate = match self.fate_before_culling(camera, &viewer, &item) {
            Some(fate) => fate,
            None => self.fate_in_culling(camera, view, entity, entry),
        };
        let is_occluded = matches!(fate, Fate::OccludedWithCell | Fate::OccludedByBox | Fate::OccludedByPolygons);
        let hidden_by = match entry {
            Some(entry) if is_occluded => self.find_occluders_of(view, &viewer, entity, entry.bounds),
            _ => Vec::new(),
        };

        // An occluder must be among the occluders' geometry, and its surface must be solid for this camera.
        let surface = self.occluders.surfaces.evaluate(entity, &viewer);
        let not_occluding = self.occluder_membership(&item).and(surface.occludes).err();
        Some(Explanation { entity, fate, hidden_by, not_occluding })
    }

    /// Returns `None` for an entity that is not in the tree of those that occlusion may cull.
    fn find_in_octree(&self, view: &CameraView, entity: Entity) -> Option<OctreeEntry> {
        // The whole tree is walked, and each cell tells its children whether it or a cell above it is occluded.
        let mut found = None;
        let enter_cell =
            |bounds: &Bounds, _, is_parent_occluded: bool| Some(is_parent_occluded || view.occlusion.occludes(bounds));
        self.index.occludable.walk(false, enter_cell, |other, &bounds, is_in_occluded_cell| {
            if other == entity && found.is_none() {
                found = Some(OctreeEntry { bounds, is_in_occluded_cell });
            }
        });
        found
    }

    /// The result of Bevy's own tests, other than the frustum's. Returns `None` if they leave the entity to be culled.
    fn fate_before_culling(&self, camera: Entity, viewer: &OccluderView, item: &InspectedEntityItem) -> Option<Fate> {
        if !item.visibility.get() {
            return Some(Fate::Hidden);
        }
        if !viewer.layers.intersects(item.layers.unwrap_or_default()) {
            return Some(Fate::OtherLayer);
        }
        // Such an entity is in no camera's list, so its absence from one says nothing.
        if item.no_cpu_culling {
            return Some(Fate::DrawnUntested);
        }
        let is_out_of_range = item.has_visibility_range
            && self.ranges.as_ref().is_some_and(|ranges| !ranges.entity_is_in_range_of_view(item.entity, camera));
        is_out_of_range.then_some(Fate::OutOfRange)
    }

    /// The result of frustum and occlusion culling.
    fn fate_in_culling(&self, camera: Entity, view: &CameraView, entity: Entity, entry: Option<OctreeEntry>) -> Fate {
        if view.culled_lights.contains(&entity) {
            return Fate::LightsNothingSeen;
        }
        if self.sight.sees_entity(camera, entity) {
            let was_tested = entry.is_some() || self.index.is_cullable_local_light(entity);
            return if was_tested { Fate::Drawn } else { Fate::DrawnUntested };
        }

        // The entity was culled: by the frustum, unless it is in the frustum and occlusion could cull it.
        let Some(entry) = entry else { return Fate::OutsideFrustum };
        if view.occlusion.buffer().is_none() || view.frustum_volume.overlap(&entry.bounds) == Overlap::Outside {
            Fate::OutsideFrustum
        } else if entry.is_in_occluded_cell && view.settings.octree {
            Fate::OccludedWithCell
        } else if view.occlusion.occludes_polygons(entity, &self.occluders).is_some() {
            Fate::OccludedByPolygons
        } else {
            Fate::OccludedByBox
        }
    }

    /// Whether an entity's polygons are drawn as occluders, in a level's tree or by themselves, or else why not.
    fn occluder_membership(&self, item: &InspectedEntityItem) -> Result<(), NotOccluding> {
        let levels = &self.occluders.levels;
        match levels.member(item.entity).map(|member| member.source) {
            // A mesh that is in no tree still occludes if the game has marked it, or if it is a dynamic occluder.
            Some(Err(NotOccluding::Moving)) | None if item.is_marked_occluder => Ok(()),
            Some(Err(NotOccluding::Moving)) if levels.dynamic_occluders.contains(&item.entity) => Ok(()),
            Some(Ok(_)) if self.occluders.is_in_level_tree(item.entity) => Ok(()),
            Some(Ok(_)) => Err(NotOccluding::Building),
            Some(Err(reason)) => Err(reason),
            None => Err(NotOccluding::NotInLevel),
        }
    }

    /// The occluders that rays from the camera meet first, on their way to a grid of points in an entity's box.
    fn find_occluders_of(
        &self,
        view: &CameraView,
        viewer: &OccluderView,
        entity: Entity,
        bounds: Bounds,
    ) -> Vec<Entity> {
        let is_occluder = |other| {
            // A ray also hits props and surfaces that are not solid, which cannot have occluded anything.
            let member = self.occluders.levels.member(other);
            let is_prop = member.is_some_and(|member| member.source == Err(NotOccluding::TooSmall));
            other != entity && !is_prop && self.occluders.surfaces.evaluate(other, viewer).occludes.is_ok()
        };
        let world_from_clip = Mat4::from(view.pose.world_from_view) * view.pose.clip_from_view.inverse();
        let clip_from_world = world_from_clip.inverse();

        let mut found = Vec::new();
        for target in grid_points(bounds) {
            // A ray starts on the near plane, so that it is right for an orthographic camera too.
            let target_ndc = clip_from_world.project_point3(target);
            let start = world_from_clip.project_point3(target_ndc.with_z(1.0));
            // A point outside the frustum is skipped, since no occluder is needed to explain it.
            if let Ok((direction, length)) = Dir3::new_and_length(target - start)
                && target_ndc.abs().max_element() <= 1.0
                && let Some(hit) = self.level_query.cast_ray_filtered(Ray3d::new(start, direction), length, is_occluder)
                && !found.contains(&hit.entity)
            {
                found.push(hit.entity);
            }
        }
        found
    }
}

/// The 27 points of a box that are its corners and the middles of its edges, its faces and itself.
fn grid_points(bounds: Bounds) -> impl Iterator<Item = Vec3> {
    (0..3 * 3 * 3).map(move |index| {
        // The index's three digits in base 3 give -1, 0 or 1 on each axis.
        let offset = UVec3::new(index % 3, index / 3 % 3, index / 9).as_vec3a() - 1.0;
        Vec3::from(bounds.center() + bounds.half_size() * offset)
    })
}
