//! A `MaterialNode` is drawn as a flat scene of one rectangle.

use bevy::{
    asset::RenderAssetUsages,
    math::Affine3A,
    mesh::{Indices, MeshVertexAttribute, PrimitiveTopology, VertexFormat},
    prelude::*,
};

use super::{
    attributes::MeshInput,
    reader::{Customs, Prepared, own_custom},
    request::Tools,
    uniforms::Outlook,
};
use crate::raster::{self, Alpha, Canvas, Flat, Instance, Material, Options, Scene, paint::Panel};

/// Bevy's camera for the user interface sees this far.
const FAR: f32 = 1000.0;

/// In the order of `UiMaterialPipeline`'s vertex layout.
const ATTRIBUTES: [MeshVertexAttribute; 5] = [
    MeshVertexAttribute::new("position", 0, VertexFormat::Float32x3),
    MeshVertexAttribute::new("uv", 1, VertexFormat::Float32x2),
    MeshVertexAttribute::new("size", 2, VertexFormat::Float32x2),
    MeshVertexAttribute::new("border widths", 3, VertexFormat::Float32x4),
    MeshVertexAttribute::new("border radii", 4, VertexFormat::Float32x4),
];

/// As in Bevy, it is clipped by moving its corners.
fn rectangle(&Panel { shape, screen_from_panel, clip }: &Panel, borders: Vec4) -> Mesh {
    let corners = [vec2(-0.5, -0.5), vec2(0.5, -0.5), vec2(0.5, 0.5), vec2(-0.5, 0.5)];
    let corners =
        corners.map(|corner| screen_from_panel.transform_point2(corner * shape.size).max(clip[0]).min(clip[1]));
    let uvs = corners.map(|corner| screen_from_panel.inverse().transform_point2(corner) / shape.size + 0.5);
    let [position, uv, size, widths, radii] = ATTRIBUTES;
    Mesh::new(PrimitiveTopology::TriangleList, RenderAssetUsages::MAIN_WORLD)
        .with_inserted_attribute(position, corners.map(|corner| corner.extend(1.0)).to_vec())
        .with_inserted_attribute(uv, uvs.to_vec())
        .with_inserted_attribute(size, vec![shape.size; 4])
        .with_inserted_attribute(widths, vec![borders; 4])
        .with_inserted_attribute(radii, vec![shape.radii; 4])
        .with_inserted_indices(Indices::U16(vec![0, 2, 3, 0, 1, 2]))
}

impl Customs<'_, '_> {
    pub fn paint_node(
        &mut self,
        entity: Entity,
        panel: &Panel,
        borders: Vec4,
        canvas: &mut Canvas,
        tools: &mut Tools,
    ) -> Option<()> {
        let ((id, custom), size) = (self.material_of(entity)?, canvas.size.as_vec2());
        let (clip_from_view, eye) = (
            Mat4::orthographic_rh(0.0, size.x, size.y, 0.0, 0.0, FAR),
            Affine3A::from_translation(Vec3::Z * (FAR - 0.1)),
        );
        let (outlook, mut scene) = (
            Outlook { clip_from_view, world_from_view: eye.into(), ..default() },
            Scene::new(raster::Camera::new(clip_from_view, &eye, canvas.size)?),
        );
        self.begin_scene(&outlook);

        let mesh = rectangle(panel, borders);
        let input = MeshInput::new(&mesh, &mut self.inputs.layouts)?;
        let Prepared { mut material, shading } = self.prepared((id, &custom), default(), &input, false, tools)?;
        let Some(shading) = shading else {
            canvas.fill_panel(panel, Vec4::ZERO, |_| material.base_color);
            return Some(());
        };
        material.custom = Some(own_custom(&custom, shading, &input, &mesh, None).into());
        let (material, all) =
            (scene.add_material(material), scene.add_material(Material::flat(Vec4::ONE, Alpha::Premultiplied)));
        scene.instances.push(Instance::overlaid(
            raster::Mesh::in_order(default(), Vec::new()),
            material,
            Affine3A::IDENTITY,
        ));
        (scene.visible, scene.flat) = (1, Some(Flat { material: all, ..default() }));
        self.finish_scene(&outlook, &mut scene, 1);
        self.renderer.draw(&scene, &Options { max_threads: usize::MAX, ..default() }, canvas);
        Some(())
    }
}
