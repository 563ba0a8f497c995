//! The debug views that are drawn in the scene, as gizmos. Each is a system that runs while its switch is on.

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
/// For a shadow caster that an occluder keeps a light from.
pub(super) const OCCLUDED_CASTER_COLOR: Srgba = css::ORANGE;
const FRUSTUM_COLOR: Srgba = css::YELLOW;
const OCCLUDER_POLYGON_COLOR: Srgba = css::ORANGE;
const SELECTED_COLOR: Srgba = css::WHITE;
const OCCLUDER_OF_SELECTED_COLOR: Srgba = css::MAGENTA;

/// The step in hue, in degrees, from one depth of a tree to the next. It keeps neighbours apart and rarely repeats.
const HUE_PER_DEPTH: f32 = 47.0;
/// The hue of the last polygon in the order of traversal. The first has 0, which is red.
const LAST_POLYGON_HUE: f32 = 260.0;
const SPOKE_ALPHA: f32 = 0.35;

/// Each view draws only this many of its nearest shapes, so that a large world stays usable.
const MAX_BOXES: usize = 4000;
const MAX_POLYGONS: usize = 20_000;
/// How long a frustum is drawn in a game that has no level.
const DEFAULT_FRUSTUM_LENGTH: f32 = 50.0;
/// A box is grown by this share of its largest coordinate, so that a plane in one of its faces still cuts it.
const CROSS_SECTION_MARGIN: f32 = 1e-5;

/// Lines that show through everything.
#[derive(Default, Reflect, GizmoConfigGroup)]
#[type_path = "bevy_sightline::plugin::debug::overlays"]
struct OnTop;

/// Lines that lie on surfaces.
#[derive(Default, Reflect, GizmoConfigGroup)]
#[type_path = "bevy_sightline::plugin::debug::overlays"]
struct OnSurface;

/// Adds the two gizmo groups, and a system for each view.
pub(super) fn build(app: &mut App) {
    // A bias near -1 pulls a line almost to the near plane. A slight one only lifts it off its surface.
    let on_top = GizmoConfig { line: GizmoLineConfig { width: 1.2, ..default() }, depth_bias: -0.99, ..default() };
    let on_surface = GizmoConfig { line: GizmoLineConfig { width: 1.5, ..default() }, depth_bias: -0.003, ..default() };
    app.insert_gizmo_config(OnTop, on_top).insert_gizmo_config(OnSurface, on_surface);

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
    app.add_systems(
        PostUpdate,
        views.chain().after(SightlineSystems::CullCameras).after(SightlineSystems::CullShadows),
    );
}

/// The camera that the panel shows, and its state of culling.
#[derive(SystemParam)]
struct ShownCamera<'w> {
    debug: Res<'w, SightlineDebug>,
    views: Res<'w, CameraViews>,
}

impl ShownCamera<'_> {
    /// Returns `None` if there is no such camera, or it was not culled in this frame.
    fn get(&self) -> Option<(Entity, &CameraView)> {
        let camera = self.debug.shown_camera?;
        Some((camera, self.views.cameras.get(&camera)?))
    }
}

/// Draws the frustum that culling uses, which shows once the camera has moved away from a frozen one.
fn draw_frustum(shown: ShownCamera, levels: Res<Levels>, mut gizmos: Gizmos<OnTop>) {
    const NDC_CORNERS: [Vec2; 4] = [vec2(-1.0, -1.0), vec2(1.0, -1.0), vec2(1.0, 1.0), vec2(-1.0, 1.0)];

    let Some((_, view)) = shown.get() else { return };
    // A frustum has no end, so it is drawn about as long as the largest level is large.
    let level_radii = bsp_trees(&levels).filter_map(|(tree, _)| Some(tree.bounds()?.half_size().length()));
    let length = level_radii.reduce(f32::max).unwrap_or(DEFAULT_FRUSTUM_LENGTH);

    // Depth is 1 at the near plane, and a point at any other depth gives the direction of an edge.
    let view_from_clip = view.pose.clip_from_view.inverse();
    let edges = NDC_CORNERS.map(|corner| {
        let near = view_from_clip.project_point3(corner.extend(1.0));
        let farther = view_from_clip.project_point3(corner.extend(0.5));
        // The view looks down -z, so this ends the edge at `length` beyond the near plane.
        let far = near + (farther - near) * length / (near.z - farther.z);
        [near, far].map(|point| view.pose.world_from_view.transform_point3(point))
    });

    gizmos.lineloop(edges.map(|[near, _]| near), FRUSTUM_COLOR);
    gizmos.lineloop(edges.map(|[_, far]| far), FRUSTUM_COLOR);
    for [near, far] in edges {
        gizmos.line(near, far, FRUSTUM_COLOR);
    }
}

/// Draws the boxes of meshes. Those in a level's tree are left out, since they would hide everything else.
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
        for octree in [&self.index.occludable, &self.index.frustum_only] {
            let enter_every_cell = |_: &Bounds, _, ()| Some(());
            octree.walk((), enter_every_cell, |entity, bounds, ()| {
                let is_shown_mesh = self.meshes.get(entity).is_ok_and(|visibility| visibility.get());
                if is_shown_mesh && !self.occluders.is_in_level_tree(entity) {
                    boxes.push((*bounds, color_of(entity, bounds)));
                }
            });
        }
        draw_nearest_boxes(&mut self.gizmos, boxes, view);
    }
}

fn draw_nearest_boxes(gizmos: &mut Gizmos<OnTop>, mut boxes: Vec<(Bounds, Srgba)>, view: &CameraView) {
    if boxes.len() > MAX_BOXES {
        // The bits of floats that are not negative sort as the floats do.
        let eye = view.pose.world_from_view.translation;
        boxes.select_nth_unstable_by_key(MAX_BOXES, |(bounds, _)| bounds.distance_squared(eye).to_bits());
        boxes.truncate(MAX_BOXES);
    }
    for (bounds, color) in boxes {
        gizmos.cube(box_transform(bounds.center(), bounds.half_size()), color);
    }
}

/// The transform that makes a box of the unit cube.
fn box_transform(center: Vec3A, half_size: Vec3A) -> Transform {
    Transform::from_translation(center.into()).with_scale((half_size * 2.0).into())
}

/// Colours each mesh's box by its cull result in the camera.
fn draw_entity_boxes(shown: ShownCamera, sight: CameraSight, mut boxes: MeshBoxes) {
    let Some((camera, view)) = shown.get() else { return };
    boxes.draw(view, |entity, bounds| {
        if sight.sees_entity(camera, entity) {
            DRAWN_COLOR
        } else if view.frustum_volume.overlap(bounds) == Overlap::Outside {
            OUTSIDE_FRUSTUM_COLOR
        } else {
            OCCLUDED_COLOR
        }
    });
}

/// The lights' lists of shadow casters.
#[derive(SystemParam)]
struct CasterLists<'w, 's> {
    directional_lights: Query<'w, 's, &'static CascadesVisibleEntities>,
    point_lights: Query<'w, 's, (&'static PointLight, &'static ViewVisibility, &'static CubemapVisibleEntities)>,
    spot_lights: Query<'w, 's, (&'static SpotLight, &'static ViewVisibility, &'static VisibleMeshEntities)>,
}

impl CasterLists<'_, '_> {
    /// The meshes that are drawn into a camera's cascades, or into the shadow map of any visible local light.
    fn drawn_casters(&self, camera: Entity) -> EntityHashSet {
        let mut casters = EntityHashSet::new();
        let mut add = |list: &VisibleMeshEntities| casters.extend(list.entities.iter().copied());

        for cascades in &self.directional_lights {
            for cascade in cascades.entities.get(&camera).into_iter().flatten() {
                add(cascade);
            }
        }
        for (light, visibility, faces) in &self.point_lights {
            if light.shadow_maps_enabled && visibility.get() {
                for face in faces.iter() {
                    add(face);
                }
            }
        }
        for (light, visibility, list) in &self.spot_lights {
            if light.shadow_maps_enabled && visibility.get() {
                add(list);
            }
        }
        casters
    }
}

/// Colours each mesh's box by its cull result as a shadow caster. It counts as drawn if any light draws it.
fn draw_shadow_casters(
    shown: ShownCamera,
    results: Res<ShadowCullingResults>,
    lists: CasterLists,
    mut boxes: MeshBoxes,
) {
    let Some((camera, view)) = shown.get() else { return };
    let drawn = lists.drawn_casters(camera);
    let occluded: EntityHashSet = results.occluded_casters.iter().copied().collect();
    boxes.draw(view, |entity, _| {
        if drawn.contains(&entity) {
            DRAWN_COLOR
        } else if occluded.contains(&entity) {
            OCCLUDED_CASTER_COLOR
        } else {
            OCCLUDED_COLOR
        }
    });
}

/// Draws the octree's cells that the camera's walk reaches.
fn draw_octree_cells(shown: ShownCamera, index: Res<EntityIndex>, mut gizmos: Gizmos<OnTop>) {
    let Some((_, view)) = shown.get() else { return };
    let mut boxes = Vec::new();
    let enter_cell = |bounds: &Bounds, _, ()| {
        let color = if view.frustum_volume.overlap(bounds) == Overlap::Outside {
            OUTSIDE_FRUSTUM_COLOR
        } else if view.occlusion.occludes(bounds) {
            OCCLUDED_COLOR
        } else {
            DRAWN_COLOR
        };
        boxes.push((*bounds, color));

        // As in culling, a cell that is culled is not entered.
        (color == DRAWN_COLOR).then_some(())
    };
    index.occludable.walk((), enter_cell, |_, _, ()| {});
    draw_nearest_boxes(&mut gizmos, boxes, view);
}

/// Each level's tree, with its transform to the world.
fn bsp_trees(levels: &Levels) -> impl Iterator<Item = (&Bsp, Affine3A)> {
    levels.trees.values().map(|level| (&level.bsp.structure, level.transform.affine()))
}

fn vivid_color(hue: f32) -> Color {
    Color::hsl(hue, 0.9, 0.55)
}

fn depth_color(depth: usize) -> Color {
    vivid_color(depth as f32 * HUE_PER_DEPTH % 360.0)
}

/// Outlines the trees' nearest polygons in the frustum, coloured by their depth or by their order.
fn draw_bsp_polygons(shown: ShownCamera, levels: Res<Levels>, mut gizmos: Gizmos<OnSurface>) {
    let Some((_, view)) = shown.get() else { return };
    let is_by_order = shown.debug.is_on(Switch::BspByOrder);
    for (tree, world_from_level) in bsp_trees(&levels) {
        let polygons = nearest_polygons(tree, &world_from_level, view);
        for (rank, (quad, depth)) in polygons.iter().enumerate() {
            let color = if is_by_order {
                // The square root spreads the hues over the first polygons, which are the ones in sight.
                vivid_color(LAST_POLYGON_HUE * (rank as f32 / polygons.len() as f32).sqrt())
            } else {
                depth_color(*depth)
            };
            let corners = quad.distinct_corners().iter().map(|&corner| world_from_level.transform_point3(corner));
            gizmos.lineloop(corners, color);
        }
    }
}

/// About [`MAX_POLYGONS`] of a tree's polygons in the frustum at most, from near to far, each with its node's depth.
fn nearest_polygons(tree: &Bsp, world_from_level: &Affine3A, view: &CameraView) -> Vec<(Quad, usize)> {
    // The tree is in the level's space, and the frustum is in the world's.
    let eye = world_from_level.inverse().transform_point3a(view.pose.world_from_view.translation);
    let mut polygons = Vec::new();
    tree.walk(eye.extend(1.0), |node, depth| {
        let is_wanted = polygons.len() < MAX_POLYGONS
            && view.frustum_volume.overlap(&node.bounds.transformed(world_from_level)) != Overlap::Outside;
        if is_wanted {
            polygons.extend(tree.quads(node).map(|quad| (quad, depth)));
        }
        is_wanted
    });
    polygons
}

/// Draws the splitting planes of the trees' top levels, each within its node's box.
fn draw_splitting_planes(debug: Res<SightlineDebug>, levels: Res<Levels>, mut gizmos: Gizmos<OnTop>) {
    for (tree, world_from_level) in bsp_trees(&levels) {
        // The order does not matter, so the walk is from the origin.
        tree.walk(Vec4::W, |node, depth| {
            if depth >= debug.plane_depth || !matches!(node.kind, BspNodeKind::Split { .. }) {
                return false;
            }

            // The outline is cut in the level's space, and then moved to the world's.
            let mut outline = cross_section(node.bounds, node.plane);
            for corner in &mut outline {
                *corner = world_from_level.transform_point3(*corner);
            }
            let color = depth_color(depth);
            gizmos.lineloop(outline.iter().copied(), color);

            // Spokes make the outline read as a surface.
            let center = outline.iter().sum::<Vec3>() / outline.len() as f32;
            for corner in outline {
                gizmos.line(center, corner, color.with_alpha(SPOKE_ALPHA));
            }
            true
        });
    }
}

/// The part of a plane that is inside a box, as a convex polygon.
fn cross_section(bounds: Bounds, plane: Vec4) -> Vec<Vec3> {
    let center = Vec3::from(bounds.center());
    let bounds = bounds.grown(bounds.max_abs_coordinate() * CROSS_SECTION_MARGIN);

    // Start with a square in the plane that is larger than the box.
    let normal = plane.truncate();
    let center_on_plane = center - normal * plane.dot(center.extend(1.0));
    let (u, v) = normal.normalize().any_orthonormal_pair();
    let radius = bounds.half_size().length();
    let mut outline = [u + v, v - u, -u - v, u - v].map(|corner| center_on_plane + corner * radius).to_vec();

    // Cut it at each face of the box. The sign makes the distance positive on the inner side.
    for axis in 0..3 {
        for (sign, limit) in [(1.0, bounds.min[axis]), (-1.0, bounds.max[axis])] {
            let unclipped = std::mem::take(&mut outline);
            clip_polygon(
                &unclipped,
                |point| f64::from(sign * (point[axis] - limit)),
                |from, to, share| from.lerp(to, share as f32),
                &mut outline,
            );
        }
    }
    outline
}

/// Outlines the polygons that were drawn into the occlusion buffer in this frame.
fn draw_occluders(shown: ShownCamera, mut gizmos: Gizmos<OnSurface>) {
    let Some((_, view)) = shown.get() else { return };
    let Some(quads) = view.occlusion.stats().and_then(|stats| stats.drawn_quads.as_ref()) else { return };
    for quad in quads.iter().take(MAX_POLYGONS) {
        gizmos.lineloop(quad.distinct_corners().iter().copied(), OCCLUDER_POLYGON_COLOR);
    }
}

/// Draws the box of the selected entity, and those of the occluders in front of it.
fn draw_selection(debug: Res<SightlineDebug>, boxes: Query<(&Aabb, &GlobalTransform)>, mut gizmos: Gizmos<OnTop>) {
    let Some(explanation) = &debug.explanation else { return };
    let mut draw_box = |entity, color| {
        if let Ok((aabb, transform)) = boxes.get(entity) {
            // An `Aabb` is in the entity's space, so this box turns with the entity.
            gizmos.cube(*transform * box_transform(aabb.center, aabb.half_extents), color);
        }
    };

    for &occluder in &explanation.hidden_by {
        draw_box(occluder, OCCLUDER_OF_SELECTED_COLOR);
    }
    draw_box(explanation.entity, SELECTED_COLOR);
}
