//! Draws a `MaterialNode`, as a 2D scene that has one rectangle.

use bevy::{
    asset::RenderAssetUsages,
    math::Affine3A,
    mesh::{Indices, PrimitiveTopology},
    prelude::*,
};

use super::{
    attributes::VertexInput,
    reader::CustomMaterialReader,
    request::AssetReaders,
    specialization::{SpecializationKey, SpecializedMaterial},
    uniforms::ViewUniformInputs,
};
use crate::{
    bevy_compat::shaders::ui,
    raster::{
        BlendMode, Canvas, Instance, RasterCamera, RasterMaterial, RasterMesh, RasterScene, RenderOptions, Scene2d,
        paint::UiRect,
    },
};

impl CustomMaterialReader<'_, '_> {
    /// Draws a node over the canvas, with its material's shaders. `borders` are the widths of its four borders. Returns
    /// `None` if there is nothing to draw, or not yet.
    pub fn draw_ui_node(
        &mut self,
        entity: Entity,
        rect: &UiRect,
        borders: Vec4,
        canvas: &mut Canvas,
        readers: &mut AssetReaders,
    ) -> Option<()> {
        let (material_id, custom) = self.material_of(entity)?;

        // The material's vertex shader expects Bevy's UI camera, for which a unit is a pixel and y runs down.
        let clip_from_view = ui::clip_from_view(canvas.size.as_vec2());
        let world_from_view = Affine3A::from_translation(Vec3::Z * ui::CAMERA_Z);
        let camera = ViewUniformInputs { clip_from_view, world_from_view: world_from_view.into(), ..default() };
        let mut scene = RasterScene::new(RasterCamera::new(clip_from_view, &world_from_view, canvas.size)?);
        self.begin_scene(&camera);

        // The quad is no asset, so its input is made anew and not cached.
        let mesh = node_quad(rect, borders);
        let input = VertexInput::new(&mesh, &mut self.mesh_inputs.layouts)?;
        let key =
            SpecializationKey { material_id, view: default(), layout: input.layout.clone(), wants_fallback: false };
        let SpecializedMaterial { mut material, shaders } = self.specialize(key, &custom, readers)?;
        let Some(shaders) = shaders else {
            // A fallback is one colour, which needs no scene.
            canvas.fill_rect(rect, Vec4::ZERO, |_| material.base_color);
            return Some(());
        };
        material.custom = Some(shaders.into_instance(&custom, &input, &mesh, None).into());

        add_node(&mut scene, material);
        // Four vertices are not worth more than one thread, but the pixels are.
        self.finish_scene(&camera, &mut scene, 1);
        self.ui_renderer.draw(&scene, &RenderOptions { max_threads: usize::MAX, ..default() }, canvas);
        Some(())
    }
}

/// Makes an empty scene a 2D one, whose only instance has this material.
fn add_node(scene: &mut RasterScene, material: RasterMaterial) {
    let node_material = scene.add_material(material);
    // A 2D scene is composited first, and the result goes over the canvas with this material.
    let composite_material = scene.add_material(RasterMaterial::unlit(Vec4::ONE, BlendMode::Premultiplied));

    // The mesh is empty until the vertex shader has made it.
    let mesh = RasterMesh::from_sorted(default(), Vec::new());
    scene.instances.push(Instance::overlay(mesh, node_material, Affine3A::IDENTITY));
    scene.visible_count = 1;
    scene.scene_2d = Some(Scene2d { material: composite_material, ..default() });
}

/// A node's vertices. As in `prepare_uimaterial_nodes` in `bevy_ui_render/src/ui_material_pipeline.rs`, the node is
/// clipped by moving its corners.
fn node_quad(rect: &UiRect, borders: Vec4) -> Mesh {
    let UiRect { shape, screen_from_local, clip: [clip_min, clip_max] } = *rect;
    let corners = ui::QUAD_CORNERS.map(|unit_corner| {
        let on_screen = screen_from_local.transform_point2(unit_corner * shape.size);
        on_screen.max(clip_min).min(clip_max)
    });
    // The UVs come from the clipped corners, so that clipping crops the node and does not squeeze it. The node's own
    // origin is its centre.
    let local_from_screen = screen_from_local.inverse();
    let uvs = corners.map(|corner| local_from_screen.transform_point2(corner) / shape.size + 0.5);

    Mesh::new(PrimitiveTopology::TriangleList, RenderAssetUsages::MAIN_WORLD)
        .with_inserted_attribute(ui::POSITION, corners.map(|corner| corner.extend(ui::VERTEX_Z)).to_vec())
        .with_inserted_attribute(ui::UV, uvs.to_vec())
        .with_inserted_attribute(ui::SIZE, vec![shape.size; 4])
        .with_inserted_attribute(ui::BORDER_WIDTHS, vec![borders; 4])
        .with_inserted_attribute(ui::BORDER_RADIUS, vec![shape.radii; 4])
        .with_inserted_indices(Indices::U16(ui::QUAD_INDICES.to_vec()))
}
