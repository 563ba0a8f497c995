use bevy::{
    camera::visibility::RenderLayers,
    ecs::system::SystemParam,
    gizmos::{GizmoAsset, GizmoHandles},
    math::Affine3A,
    prelude::*,
};

use crate::raster::{BlendMode, Instance, LineStyle, RasterMaterial, RasterScene, Vertices, expand_lines};

#[derive(SystemParam)]
pub struct GizmoExtractor<'w, 's> {
    handles: Option<Res<'w, GizmoHandles>>,
    configs: Option<Res<'w, GizmoConfigStore>>,
    assets: Option<Res<'w, Assets<GizmoAsset>>>,
    retained: Query<'w, 's, (&'static Gizmo, &'static GlobalTransform, Option<&'static RenderLayers>)>,
}

impl GizmoExtractor<'_, '_> {
    pub fn add_to_scene(&self, scene: &mut RasterScene, layers: &RenderLayers) {
        let (Some(handles), Some(configs), Some(assets)) = (&self.handles, &self.configs, &self.assets) else { return };
        for (group, handle) in handles.handles() {
            if let Some(asset) = handle.as_ref().and_then(|handle| assets.get(handle))
                && let Some((config, _)) = configs.get_config_dyn(group)
                && config.enabled
                && config.render_layers.intersects(layers)
            {
                add_gizmo_lines(scene, asset, &Affine3A::IDENTITY, &config.line, config.depth_bias);
            }
        }
        for (gizmo, transform, own_layers) in &self.retained {
            if let Some(asset) = assets.get(&gizmo.handle).filter(|_| layers.intersects(own_layers.unwrap_or_default()))
            {
                add_gizmo_lines(scene, asset, &transform.affine(), &gizmo.line_config, gizmo.depth_bias);
            }
        }
    }
}

fn add_gizmo_lines(
    scene: &mut RasterScene,
    asset: &GizmoAsset,
    transform: &Affine3A,
    line: &GizmoLineConfig,
    depth_bias: f32,
) {
    let buffer = asset.buffer();
    let vertices = Vertices {
        positions: [&buffer.list_positions[..], &buffer.strip_positions].concat(),
        colors: buffer.list_colors.iter().chain(&buffer.strip_colors).map(|color| color.to_vec4()).collect(),
        ..default()
    };
    // A strip ends at a position that is not a number, and no segment to one is drawn.
    let (listed, count) =
        (buffer.list_positions.len() as u32, vertices.positions.len().min(vertices.colors.len()) as u32);
    let starts = (0..listed).step_by(2).chain(listed..count).filter(|start| start + 1 < count);
    let stroke = LineStyle { width: line.width, perspective: line.perspective, depth_bias, axis_aligned: false };
    let mesh = expand_lines(&vertices, starts.map(|start| [start, start + 1]), transform, &scene.camera, stroke);
    if mesh.triangles.is_empty() {
        return;
    }
    let alpha =
        if mesh.vertices.colors.iter().any(|color| color.w < 1.0) { BlendMode::Blend } else { BlendMode::Opaque };
    let material = scene.add_material(RasterMaterial::unlit(Vec4::ONE, alpha));
    scene.instances.push(Instance::overlay(mesh, material, Affine3A::from_translation(scene.camera.origin.into())));
}
