//! Adds the lines of Bevy's gizmos to a scene, both the immediate and the retained ones.

use bevy::{
    camera::visibility::RenderLayers,
    ecs::system::SystemParam,
    gizmos::{GizmoAsset, GizmoHandles},
    math::Affine3A,
    prelude::*,
};

use crate::raster::{BlendMode, Instance, LineStyle, RasterMaterial, RasterScene, Vertices, expand_lines};

/// Reads gizmos. Its resources are `None` in a game without Bevy's `GizmoPlugin`.
#[derive(SystemParam)]
pub struct GizmoExtractor<'w, 's> {
    handles: Option<Res<'w, GizmoHandles>>,
    configs: Option<Res<'w, GizmoConfigStore>>,
    assets: Option<Res<'w, Assets<GizmoAsset>>>,
    retained: Query<'w, 's, (&'static Gizmo, &'static GlobalTransform, Option<&'static RenderLayers>)>,
}

impl GizmoExtractor<'_, '_> {
    /// Adds an instance for each gizmo group and each `Gizmo` entity on the camera's layers.
    pub fn add_to_scene(&self, scene: &mut RasterScene, camera_layers: &RenderLayers) {
        let (Some(handles), Some(configs), Some(assets)) = (&self.handles, &self.configs, &self.assets) else { return };

        // Bevy gathers what each group has drawn in this frame into an asset, in world space.
        for (group, handle) in handles.handles() {
            if let Some(asset) = handle.as_ref().and_then(|handle| assets.get(handle))
                && let Some((config, _)) = configs.get_config_dyn(group)
                && config.enabled
                && config.render_layers.intersects(camera_layers)
            {
                add_gizmo_lines(scene, asset, &Affine3A::IDENTITY, &config.line, config.depth_bias);
            }
        }

        for (gizmo, transform, layers) in &self.retained {
            if let Some(asset) = assets.get(&gizmo.handle)
                && camera_layers.intersects(layers.unwrap_or_default())
            {
                add_gizmo_lines(scene, asset, &transform.affine(), &gizmo.line_config, gizmo.depth_bias);
            }
        }
    }
}

/// Adds all the lines of one gizmo asset, as one instance.
fn add_gizmo_lines(
    scene: &mut RasterScene,
    asset: &GizmoAsset,
    world_from_local: &Affine3A,
    config: &GizmoLineConfig,
    depth_bias: f32,
) {
    // The vertices of the line list come first, and then those of the strips.
    let buffer = asset.buffer();
    let vertices = Vertices {
        positions: [&buffer.list_positions[..], &buffer.strip_positions].concat(),
        colors: buffer.list_colors.iter().chain(&buffer.strip_colors).map(|color| color.to_vec4()).collect(),
        ..default()
    };
    let list_count = buffer.list_positions.len() as u32;
    let vertex_count = vertices.positions.len().min(vertices.colors.len()) as u32;

    // A strip ends at a position that is not a number, and no segment to one is drawn.
    let list_starts = (0..list_count).step_by(2);
    let strip_starts = list_count..vertex_count;
    let starts = list_starts.chain(strip_starts).filter(|start| start + 1 < vertex_count);
    let segments = starts.map(|start| [start, start + 1]);

    let style = LineStyle { width: config.width, perspective: config.perspective, depth_bias, axis_aligned: false };
    let mesh = expand_lines(&vertices, segments, world_from_local, &scene.camera, style);
    if mesh.triangles.is_empty() {
        return;
    }

    // The colours are in the vertices, so one white material serves all the lines.
    let is_translucent = mesh.vertices.colors.iter().any(|color| color.w < 1.0);
    let blend_mode = if is_translucent { BlendMode::Blend } else { BlendMode::Opaque };
    let material = scene.add_material(RasterMaterial::unlit(Vec4::ONE, blend_mode));
    // The expanded lines are in scene space.
    let world_from_scene = Affine3A::from_translation(scene.camera.origin.into());
    scene.instances.push(Instance::overlay(mesh, material, world_from_scene));
}
