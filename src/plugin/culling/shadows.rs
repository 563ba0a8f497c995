//! The replacement for Bevy's search for shadow casters. The octree finds the candidates, and they
//! get Bevy's own tests. Occlusion plays no part: a hidden mesh keeps its shadow.

use std::any::TypeId;

use bevy::{
    camera::{
        RenderTarget, ShadowLodOrigin,
        primitives::{Aabb, CascadesFrusta, CubemapFrusta, Frustum, Sphere},
        visibility::{
            CascadesVisibleEntities, CubemapVisibleEntities, NoCpuCulling, NoFrustumCulling, RenderLayers,
            SetViewVisibility, VisibleEntities, VisibleEntityRanges, VisibleMeshEntities,
        },
    },
    ecs::system::SystemParam,
    light::{NotShadowCaster, cluster::ClusterVisibilityClass, get_shadow_lod_origin},
    math::Affine3A,
    platform::time::Instant,
    prelude::*,
};

use super::{
    audience::{Audience, Onlooker},
    view::volume_of,
};
use crate::{
    geometry::{Bounds, Overlap},
    plugin::{index::EntityIndex, sets::SightlineSystems, stats::SightlineStats},
};

pub(super) fn build(app: &mut App) {
    app.add_systems(PostUpdate, find_casters.in_set(SightlineSystems::CullShadows));
}

#[derive(SystemParam)]
struct Casters<'w, 's> {
    index: Res<'w, EntityIndex>,
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    meshes: Query<
        'w,
        's,
        (
            Audience,
            &'static mut ViewVisibility,
            Option<(&'static Aabb, &'static GlobalTransform)>,
            Has<NoFrustumCulling>,
        ),
        (With<Mesh3d>, Without<NotShadowCaster>, Without<DirectionalLight>, Without<NoCpuCulling>),
    >,
}

/// What one light draws into: a frustum for each cascade or cube face.
struct ShadowViews<'a> {
    frusta: &'a [Frustum],
    layers: Option<&'a RenderLayers>,
    /// A directional light has none, and takes casters from before its near plane too.
    range: Option<Sphere>,
    /// The view whose distance decides `VisibilityRange`s.
    range_origin: Option<Entity>,
}

impl Casters<'_, '_> {
    fn find<'a>(&mut self, views: ShadowViews, lists: impl IntoIterator<Item = &'a mut VisibleMeshEntities>) {
        let mut lists: smallvec::SmallVec<[_; 6]> = lists.into_iter().collect();
        for list in &mut lists {
            list.entities.clear();
        }
        let volumes: smallvec::SmallVec<[_; 6]> =
            views.frusta.iter().map(|frustum| volume_of(frustum, views.range.is_some(), true)).collect();
        let may_cast = |bounds: &Bounds| {
            // Bevy's test against the range passes boxes that are up to their own size outside it.
            views.range.is_none_or(|range| {
                bounds.distance_squared(range.center).sqrt() <= range.radius + bounds.half_size().length()
            }) && volumes.iter().any(|volume| volume.overlap(bounds) != Overlap::Outside)
        };
        let onlooker = Onlooker::new(views.layers.unwrap_or_default(), views.range_origin, self.ranges.as_deref());
        self.index.search(may_cast, |entity| {
            let Ok((audience, mut visibility, bounds, no_frustum_culling)) = self.meshes.get_mut(entity) else {
                return;
            };
            if !onlooker.draws(entity, &audience) {
                return;
            }
            let bounds: Option<(&Aabb, Affine3A)> =
                bounds.filter(|_| !no_frustum_culling).map(|(aabb, transform)| (aabb, transform.affine()));
            if bounds.zip(views.range).is_some_and(|((aabb, transform), range)| !range.intersects_obb(aabb, &transform))
            {
                return;
            }
            for (frustum, list) in views.frusta.iter().zip(&mut lists) {
                if bounds.is_none_or(|(aabb, transform)| {
                    frustum.intersects_obb(aabb, &transform, views.range.is_some(), true)
                }) {
                    visibility.set_visible();
                    list.entities.push(entity);
                }
            }
        });
        for list in lists {
            list.shrink();
            list.entities.sort_unstable();
        }
    }
}

fn find_casters(
    mut stats: ResMut<SightlineStats>,
    mut casters: Casters,
    mut suns: Query<
        (&DirectionalLight, &CascadesFrusta, &mut CascadesVisibleEntities, Option<&RenderLayers>, &ViewVisibility),
        Without<SpotLight>,
    >,
    mut points: Query<(
        &PointLight,
        &GlobalTransform,
        &CubemapFrusta,
        &mut CubemapVisibleEntities,
        Option<&RenderLayers>,
    )>,
    mut spots: Query<(&SpotLight, &GlobalTransform, &Frustum, &mut VisibleMeshEntities, Option<&RenderLayers>)>,
    mut cameras: Query<(Entity, &RenderTarget), With<Camera>>,
    mut lod_origins: Query<Entity, With<ShadowLodOrigin>>,
    mut lamps: Query<Entity, Or<(With<PointLight>, With<SpotLight>)>>,
    mut visible_lamps: Local<Vec<Entity>>,
    camera_lists: Query<&VisibleEntities>,
) {
    let start = Instant::now();
    for (light, cascades, mut lists, layers, visibility) in &mut suns {
        let casts = light.shadow_maps_enabled && visibility.get();
        lists.entities.retain(|view, _| casts && cascades.frusta.contains_key(view));
        for (&view, frusta) in cascades.frusta.iter().filter(|_| casts) {
            let lists = lists.entities.entry(view).or_default();
            lists.resize_with(frusta.len(), default);
            casters.find(ShadowViews { frusta, layers, range: None, range_origin: Some(view) }, lists);
        }
    }

    visible_lamps.clear();
    visible_lamps.extend(camera_lists.iter().flat_map(|lists| lists.iter(TypeId::of::<ClusterVisibilityClass>())));
    visible_lamps.sort_unstable();
    visible_lamps.dedup();
    let range_origin = casters.ranges.as_ref().filter(|_| !visible_lamps.is_empty()).and_then(|_| {
        get_shadow_lod_origin(
            cameras.transmute_lens_filtered(),
            lod_origins.transmute_lens_filtered(),
            lamps.transmute_lens_filtered(),
        )
    });
    let range = |transform: &GlobalTransform, radius| Some(Sphere { center: transform.translation_vec3a(), radius });
    for &lamp in &*visible_lamps {
        if let Ok((light, transform, faces, mut lists, layers)) = points.get_mut(lamp)
            && light.shadow_maps_enabled
        {
            casters.find(
                ShadowViews { frusta: &faces.frusta, layers, range: range(transform, light.range), range_origin },
                lists.iter_mut(),
            );
        }
        if let Ok((light, transform, frustum, mut list, layers)) = spots.get_mut(lamp)
            && light.shadow_maps_enabled
        {
            casters.find(
                ShadowViews { frusta: &[*frustum], layers, range: range(transform, light.range), range_origin },
                [&mut *list],
            );
        }
    }
    stats.shadow_time = start.elapsed();
}
