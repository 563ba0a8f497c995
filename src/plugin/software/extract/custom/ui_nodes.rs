//! A `MaterialNode` is drawn as a flat scene of one rectangle.

use bevy::{
    asset::RenderAssetUsages,
    math::Affine3A,
    mesh::{Indices, MeshVertexAttribute, PrimitiveTopology, VertexFormat},
    prelude::*,
};

use super::{
    attributes::VertexInput,
    reader::{CustomMaterialReader, SpecializedMaterial, build_custom_shading},
    request::AssetReaders,
    uniforms::ViewUniformInputs,
};
use crate::raster::{
    self, BlendMode, Canvas, Instance, RasterMaterial, RasterScene, RenderOptions, Scene2d, paint::UiRect,
};

/// Bevy's camera for the user interface sees this far.
const UI_CAMERA_FAR: f32 = 1000.0;

/// In the order of `UiMaterialPipeline`'s vertex layout.
const UI_VERTEX_ATTRIBUTES: [MeshVertexAttribute; 5] = [
    MeshVertexAttribute::new("position", 0, VertexFormat::Float32x3),
    MeshVertexAttribute::new("uv", 1, VertexFormat::Float32x2),
    MeshVertexAttribute::new("size", 2, VertexFormat::Float32x2),
    MeshVertexAttribute::new("border widths", 3, VertexFormat::Float32x4),
    MeshVertexAttribute::new("border radii", 4, VertexFormat::Float32x4),
];

/// As in Bevy, it is clipped by moving its corners.
fn node_quad(&UiRect { shape, screen_from_local: screen_from_panel, clip }: &UiRect, borders: Vec4) -> Mesh {
    let corners = [vec2(-0.5, -0.5), vec2(0.5, -0.5), vec2(0.5, 0.5), vec2(-0.5, 0.5)];
    let corners =
        corners.map(|corner| screen_from_panel.transform_point2(corner * shape.size).max(clip[0]).min(clip[1]));
    let uvs = corners.map(|corner| screen_from_panel.inverse().transform_point2(corner) / shape.size + 0.5);
    let [position, uv, size, widths, radii] = UI_VERTEX_ATTRIBUTES;
    Mesh::new(PrimitiveTopology::TriangleList, RenderAssetUsages::MAIN_WORLD)
        .with_inserted_attribute(position, corners.map(|corner| corner.extend(1.0)).to_vec())
        .with_inserted_attribute(uv, uvs.to_vec())
        .with_inserted_attribute(size, vec![shape.size; 4])
        .with_inserted_attribute(widths, vec![borders; 4])
        .with_inserted_attribute(radii, vec![shape.radii; 4])
        .with_inserted_indices(Indices::U16(vec![0, 2, 3, 0, 1, 2]))
}

impl CustomMaterialReader<'_, '_> {
    pub fn draw_ui_node(
        &mut self,
        entity: Entity,
        panel: &UiRect,
        borders: Vec4,
        canvas: &mut Canvas,
        tools: &mut AssetReaders,
    ) -> Option<()> {
        let ((id, custom), size) = (self.material_of(entity)?, canvas.size.as_vec2());
        let (clip_from_view, eye) = (
            Mat4::orthographic_rh(0.0, size.x, size.y, 0.0, 0.0, UI_CAMERA_FAR),
            Affine3A::from_translation(Vec3::Z * (UI_CAMERA_FAR - 0.1)),
        );
        let (outlook, mut scene) = (
            ViewUniformInputs { clip_from_view, world_from_view: eye.into(), ..default() },
            RasterScene::new(raster::RasterCamera::new(clip_from_view, &eye, canvas.size)?),
        );
        self.begin_scene(&outlook);

        let mesh = node_quad(panel, borders);
        let input = VertexInput::new(&mesh, &mut self.mesh_inputs.layouts)?;
        let SpecializedMaterial { mut material, shading } =
            self.specialize((id, &custom), default(), &input, false, tools)?;
        let Some(shading) = shading else {
            canvas.fill_rect(panel, Vec4::ZERO, |_| material.base_color);
            return Some(());
        };
        material.custom = Some(build_custom_shading(&custom, shading, &input, &mesh, None).into());
        let (material, all) = (
            scene.add_material(material),
            scene.add_material(RasterMaterial::unlit(Vec4::ONE, BlendMode::Premultiplied)),
        );
        scene.instances.push(Instance::overlay(
            raster::RasterMesh::from_sorted(default(), Vec::new()),
            material,
            Affine3A::IDENTITY,
        ));
        (scene.visible_count, scene.scene_2d) = (1, Some(Scene2d { material: all, ..default() }));
        self.finish_scene(&outlook, &mut scene, 1);
        self.ui_renderer.draw(&scene, &RenderOptions { max_threads: usize::MAX, ..default() }, canvas);
        Some(())
    }
}
