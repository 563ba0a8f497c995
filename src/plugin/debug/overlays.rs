//! The views that are drawn in the scene, as gizmos.

use bevy::{
    camera::{
        primitives::Aabb,
        visibility::{CascadesVisibleEntities, CubemapVisibleEntities, VisibleMeshEntities},
    },
    color::palettes::css,
    ecs::{entity::EntityHashSet, system::SystemParam},
    math::Affine3A,
    prelude::*,
};

use super::{SightlineDebug, Switch, is_on};
use crate::{
    bsp::{Bsp, BspNodeKind},
    geometry::{Bounds, Overlap, Quad, clip_polygon},
    plugin::{
        common::sets::SightlineSystems,
        culling::{
            occluders::Occluders,
            shadows::lists::ShadowCullingResults,
            sight::CameraSight,
            view::{CameraView, CameraViews},
        },
        index::EntityIndex,
        level::Levels,
    },
};

pub(super) const DRAWN_COLOR: Srgba = css::LIME;
pub(super) const OUTSIDE_FRUSTUM_COLOR: Srgba = css::DODGER_BLUE;
pub(super) const OCCLUDED_COLOR: Srgba = css::RED;
pub(super) const OCCLUDED_CASTER_COLOR: Srgba = css::ORANGE;
/// Each view draws only this many of its nearest shapes, so that a large world stays usable.
const MAX_BOXES: usize = 4000;
const MAX_POLYGONS: usize = 20_000;

/// Lines that show through walls.
#[derive(Default, Reflect, GizmoConfigGroup)]
#[type_path = "bevy_sightline::plugin::debug::overlays"]
struct OnTop;

/// Lines that lie on surfaces.
#[derive(Default, Reflect, GizmoConfigGroup)]
#[type_path = "bevy_sightline::plugin::debug::overlays"]
struct OnSurface;

pub(super) fn build(app: &mut App) {
    let config =
        |width, depth_bias| GizmoConfig { line: GizmoLineConfig { width, ..default() }, depth_bias, ..default() };
    let views = (
        draw_frustum.run_if(is_on(Switch::Freeze)),
        draw_entity_boxes
            .run_if(is_on(Switch::EntityBoxes).or_else(is_on(Switch::Freeze)))
            .run_if(not(is_on(Switch::Casters))),
        draw_shadow_casters.run_if(is_on(Switch::Casters)),
        draw_bsp_polygons.run_if(is_on(Switch::BspByDepth).or_else(is_on(Switch::BspByOrder))),
        draw_splitting_planes.run_if(is_on(Switch::SplittingPlanes)),
        draw_occluders.run_if(is_on(Switch::Occluders)),
        draw_octree_cells.run_if(is_on(Switch::OctreeCells)),
        draw_selection.run_if(|debug: Res<SightlineDebug>| debug.explanation.is_some()),
    );
    app.insert_gizmo_config(OnTop, config(1.2, -0.99)).insert_gizmo_config(OnSurface, config(1.5, -0.003)).add_systems(
        PostUpdate,
        views.chain().after(SightlineSystems::CullCameras).after(SightlineSystems::CullShadows),
    );
}

fn shown_view<'a>(debug: &SightlineDebug, views: &'a CameraViews) -> Option<(Entity, &'a CameraView)> {
    debug.shown_camera.and_then(|camera| Some((camera, views.cameras.get(&camera)?)))
}

fn draw_nearest_boxes(gizmos: &mut Gizmos<OnTop>, mut boxes: Vec<(Bounds, Srgba)>, view: &CameraView) {
    if boxes.len() > MAX_BOXES {
        boxes.select_nth_unstable_by_key(MAX_BOXES, |(bounds, _)| {
            bounds.distance_squared(view.pose.world_from_view.translation).to_bits()
        });
    }
    for (bounds, color) in boxes.into_iter().take(MAX_BOXES) {
        gizmos.cube(
            Transform::from_translation(bounds.center().into()).with_scale((bounds.half_size() * 2.0).into()),
            color,
        );
    }
}

fn draw_frustum(debug: Res<SightlineDebug>, views: Res<CameraViews>, levels: Res<Levels>, mut gizmos: Gizmos<OnTop>) {
    let Some((_, view)) = shown_view(&debug, &views) else { return };
    // A frustum has no end, so it is drawn about as long as the level is large.
    let roots = levels.trees.values().filter_map(|level| Some(level.bsp.structure.bounds()?.half_size().length()));
    let length = roots.reduce(f32::max).unwrap_or(50.0);
    let view_from_clip = view.pose.clip_from_view.inverse();
    let rays = [(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)].map(|(x, y)| {
        let [near, farther] = [1.0, 0.5].map(|depth| view_from_clip.project_point3(Vec3::new(x, y, depth)));
        [near, near + (farther - near) * length / (near.z - farther.z)]
            .map(|point| view.pose.world_from_view.transform_point3(point))
    });
    for end in 0..2 {
        gizmos.lineloop(rays.map(|ray| ray[end]), css::YELLOW);
    }
    for [near, far] in rays {
        gizmos.line(near, far, css::YELLOW);
    }
}

/// The boxes of meshes. A level's own are left out: they would hide everything else.
#[derive(SystemParam)]
struct MeshBoxes<'w, 's> {
    index: Res<'w, EntityIndex>,
    occluders: Occluders<'w, 's>,
    meshes: Query<'w, 's, &'static InheritedVisibility, With<Mesh3d>>,
    gizmos: Gizmos<'w, 's, OnTop>,
}

impl MeshBoxes<'_, '_> {
    fn draw(&mut self, view: &CameraView, color_of: impl Fn(Entity, &Bounds) -> Srgba) {
        let mut boxes = Vec::new();
        for tree in [&self.index.occludable, &self.index.frustum_only] {
            tree.walk(
                (),
                |_, _, ()| Some(()),
                |entity, bounds, ()| {
                    if self.meshes.get(entity).is_ok_and(|shown| shown.get())
                        && !self.occluders.is_in_level_tree(entity)
                    {
                        boxes.push((*bounds, color_of(entity, bounds)));
                    }
                },
            );
        }
        draw_nearest_boxes(&mut self.gizmos, boxes, view);
    }
}

fn draw_entity_boxes(debug: Res<SightlineDebug>, views: Res<CameraViews>, sight: CameraSight, mut boxes: MeshBoxes) {
    let Some((camera, view)) = shown_view(&debug, &views) else { return };
    boxes.draw(view, |entity, bounds| match view.frustum_volume.overlap(bounds) {
        _ if sight.sees_entity(camera, entity) => DRAWN_COLOR,
        Overlap::Outside => OUTSIDE_FRUSTUM_COLOR,
        _ => OCCLUDED_COLOR,
    });
}

fn draw_shadow_casters(
    debug: Res<SightlineDebug>,
    views: Res<CameraViews>,
    findings: Res<ShadowCullingResults>,
    suns: Query<&CascadesVisibleEntities>,
    points: Query<(&PointLight, &ViewVisibility, &CubemapVisibleEntities)>,
    spots: Query<(&SpotLight, &ViewVisibility, &VisibleMeshEntities)>,
    mut boxes: MeshBoxes,
) {
    let Some((camera, view)) = shown_view(&debug, &views) else { return };
    let cascades = suns.iter().filter_map(|lists| lists.entities.get(&camera)).flatten();
    let points = points.iter().filter(|(light, shown, _)| light.shadow_maps_enabled && shown.get());
    let spots = spots.iter().filter(|(light, shown, _)| light.shadow_maps_enabled && shown.get());
    let lists = cascades.chain(points.flat_map(|(.., faces)| faces.iter())).chain(spots.map(|(.., list)| list));
    let drawn: EntityHashSet = lists.flat_map(|list| &list.entities).copied().collect();
    let behind_walls: EntityHashSet = findings.occluded_casters.iter().copied().collect();
    boxes.draw(view, |entity, _| match behind_walls.contains(&entity) {
        _ if drawn.contains(&entity) => DRAWN_COLOR,
        true => OCCLUDED_CASTER_COLOR,
        false => OCCLUDED_COLOR,
    });
}

/// The cells that the camera's walk reaches.
fn draw_octree_cells(
    debug: Res<SightlineDebug>,
    views: Res<CameraViews>,
    index: Res<EntityIndex>,
    mut gizmos: Gizmos<OnTop>,
) {
    let Some((_, view)) = shown_view(&debug, &views) else { return };
    let mut boxes = Vec::new();
    let enter = |bounds: &Bounds, _, ()| {
        let color = match view.frustum_volume.overlap(bounds) {
            Overlap::Outside => OUTSIDE_FRUSTUM_COLOR,
            _ if view.occlusion.occludes(bounds) => OCCLUDED_COLOR,
            _ => DRAWN_COLOR,
        };
        boxes.push((*bounds, color));
        (color == DRAWN_COLOR).then_some(())
    };
    index.occludable.walk((), enter, |_, _, ()| {});
    draw_nearest_boxes(&mut gizmos, boxes, view);
}

fn bsp_trees(levels: &Levels) -> impl Iterator<Item = (&Bsp, Affine3A)> {
    levels.trees.values().map(|level| (&level.bsp.structure, level.transform.affine()))
}

fn depth_color(depth: usize) -> Color {
    Color::hsl(depth as f32 * 47.0 % 360.0, 0.9, 0.55)
}

fn draw_bsp_polygons(
    debug: Res<SightlineDebug>,
    views: Res<CameraViews>,
    levels: Res<Levels>,
    mut gizmos: Gizmos<OnSurface>,
) {
    let Some((_, view)) = shown_view(&debug, &views) else { return };
    for (tree, transform) in bsp_trees(&levels) {
        let eye = transform.inverse().transform_point3a(view.pose.world_from_view.translation).extend(1.0);
        let mut found: Vec<(Quad, usize)> = Vec::new();
        tree.walk(eye, |node, depth| {
            let is_wanted = found.len() < MAX_POLYGONS
                && view.frustum_volume.overlap(&node.bounds.transformed(&transform)) != Overlap::Outside;
            found.extend(tree.quads(node).filter(|_| is_wanted).map(|quad| (quad, depth)));
            is_wanted
        });
        for (rank, (quad, depth)) in found.iter().enumerate() {
            // The root spreads the hues over the first polygons, which are the ones in sight.
            let by_order = Color::hsl(260.0 * (rank as f32 / found.len() as f32).sqrt(), 0.9, 0.55);
            let color = if debug.is_on(Switch::BspByOrder) { by_order } else { depth_color(*depth) };
            gizmos.lineloop(quad.distinct_corners().iter().map(|&corner| transform.transform_point3(corner)), color);
        }
    }
}

fn draw_splitting_planes(debug: Res<SightlineDebug>, levels: Res<Levels>, mut gizmos: Gizmos<OnTop>) {
    for (tree, transform) in bsp_trees(&levels) {
        tree.walk(Vec4::W, |node, depth| {
            let is_wanted = depth < debug.plane_depth && matches!(node.kind, BspNodeKind::Split { .. });
            if is_wanted {
                let outline: Vec<Vec3> = cross_section(node.bounds, node.plane)
                    .into_iter()
                    .map(|point| transform.transform_point3(point))
                    .collect();
                gizmos.lineloop(outline.iter().copied(), depth_color(depth));
                // Spokes make it read as a surface.
                let centre = outline.iter().sum::<Vec3>() / outline.len() as f32;
                outline.iter().for_each(|&corner| gizmos.line(centre, corner, depth_color(depth).with_alpha(0.35)));
            }
            is_wanted
        });
    }
}

/// The part of a plane that is inside a box.
fn cross_section(bounds: Bounds, plane: Vec4) -> Vec<Vec3> {
    let (normal, centre, bounds) =
        (plane.truncate(), Vec3::from(bounds.center()), bounds.grown(bounds.max_abs_coordinate() * 1e-5));
    let (origin, (u, v)) = (centre - normal * plane.dot(centre.extend(1.0)), normal.normalize().any_orthonormal_pair());
    let mut outline =
        [u + v, v - u, -u - v, u - v].map(|corner| origin + corner * bounds.half_size().length()).to_vec();
    for (axis, sign, limit) in (0..3).flat_map(|axis| [(axis, 1.0, bounds.min[axis]), (axis, -1.0, bounds.max[axis])]) {
        let whole = std::mem::take(&mut outline);
        clip_polygon(
            &whole,
            |point| f64::from(sign * (point[axis] - limit)),
            |from, to, share| from.lerp(to, share as f32),
            &mut outline,
        );
    }
    outline
}

fn draw_occluders(debug: Res<SightlineDebug>, views: Res<CameraViews>, mut gizmos: Gizmos<OnSurface>) {
    for quad in shown_view(&debug, &views)
        .and_then(|(_, view)| view.occlusion.stats()?.drawn_quads.as_ref())
        .into_iter()
        .flatten()
        .take(MAX_POLYGONS)
    {
        gizmos.lineloop(quad.distinct_corners().iter().copied(), css::ORANGE);
    }
}

fn draw_selection(debug: Res<SightlineDebug>, boxes: Query<(&Aabb, &GlobalTransform)>, mut gizmos: Gizmos<OnTop>) {
    let Some(explanation) = &debug.explanation else { return };
    for (entity, color) in
        explanation.hidden_by.iter().map(|&hider| (hider, css::MAGENTA)).chain([(explanation.entity, css::WHITE)])
    {
        if let Ok((aabb, transform)) = boxes.get(entity) {
            gizmos.cube(
                *transform
                    * Transform::from_translation(aabb.center.into()).with_scale((aabb.half_extents * 2.0).into()),
                color,
            );
        }
    }
}
