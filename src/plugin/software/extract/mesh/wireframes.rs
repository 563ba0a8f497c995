//! Draws the edges of the meshes that Bevy's wireframe plugins have given a material.

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    math::Affine3A,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::wireframe::{Mesh3dWireframe, WireframeMaterial, WireframeTopology},
    platform::collections::HashMap,
    prelude::*,
    sprite_render::{Mesh2dWireframe, Wireframe2dMaterial},
};

use super::meshes::{MeshExtractor, PosedMesh};
use crate::raster::{
    BlendMode, Instance, LineStyle, RasterCamera, RasterMaterial, RasterScene, Vertices, expand_lines,
};

/// It lifts a line off its own faces, by about three times its width. It is divided by the height in pixels.
const DEPTH_BIAS: f32 = -0.5;

#[derive(QueryData)]
struct WireframeData {
    entity: Entity,
    transform: &'static GlobalTransform,
    mesh_and_wireframe:
        AnyOf<((&'static Mesh3d, &'static Mesh3dWireframe), (&'static Mesh2d, &'static Mesh2dWireframe))>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

#[derive(SystemParam)]
pub struct WireframeExtractor<'w, 's> {
    wireframes: Query<'w, 's, WireframeData>,
    materials: Option<Res<'w, Assets<WireframeMaterial>>>,
    materials_2d: Option<Res<'w, Assets<Wireframe2dMaterial>>>,
}

impl WireframeExtractor<'_, '_> {
    pub fn has_wireframes(&self) -> bool {
        !self.wireframes.is_empty()
    }

    pub fn add_to_scene(&self, scene: &mut RasterScene, entities: &[Entity], meshes: &mut MeshExtractor) {
        for item in self.wireframes.iter_many(entities) {
            let Some((id, style)) = self.mesh_and_material(&item) else { continue };
            let deforms = scene.scene_2d.is_none() && (item.is_skinned || item.is_morphed);
            let Some(posed) = meshes.posed_mesh(item.entity, id, item.transform.affine(), deforms, &scene.camera)
            else {
                continue;
            };
            let edges = wireframe_edges(&posed, scene.scene_2d.is_none().then_some(&scene.camera), style.topology);
            let vertices = Vertices { positions: posed.mesh.vertices.positions.clone(), ..default() };
            let stroke = LineStyle {
                width: style.line_width,
                perspective: false,
                depth_bias: (DEPTH_BIAS * style.line_width / scene.camera.size.y as f32).max(-0.5),
                axis_aligned: style.line_width <= 1.0,
            };
            let mesh = expand_lines(&vertices, edges.into_iter(), &posed.world_from_local, &scene.camera, stroke);
            let material =
                scene.add_material(RasterMaterial::unlit(style.color.to_linear().to_vec4(), BlendMode::Opaque));
            let instance = Instance::overlay(mesh, material, Affine3A::from_translation(scene.camera.origin.into()));
            scene.instances.extend(Some(instance).filter(|instance| !instance.mesh.triangles.is_empty()));
        }
    }

    fn mesh_and_material(&self, item: &WireframeDataItem) -> Option<(AssetId<Mesh>, WireframeMaterial)> {
        if let (Some((mesh, wireframe)), _) = item.mesh_and_wireframe {
            return Some((mesh.id(), self.materials.as_ref()?.get(&wireframe.0)?.clone()));
        }
        let (mesh, wireframe) = item.mesh_and_wireframe.1?;
        let color = self.materials_2d.as_ref()?.get(&wireframe.0)?.color;
        Some((mesh.id(), WireframeMaterial { color, line_width: 1.0, topology: default() }))
    }
}

/// With a camera, only those of the triangles that face it.
fn wireframe_edges(
    PosedMesh { mesh, world_from_local, is_lines_or_points: is_ribbons, .. }: &PosedMesh,
    camera: Option<&RasterCamera>,
    topology: WireframeTopology,
) -> Vec<[u32; 2]> {
    let eye = camera.map(|camera| Mat4::from(camera.scene_from_local(world_from_local).inverse()) * camera.eye);
    // For each edge, how many of its triangles have it as their longest. A quad's diagonal has two.
    let mut edges = HashMap::<[u32; 2], u8>::new();
    for (index, triangle) in mesh.triangles.iter().enumerate().filter(|_| !is_ribbons) {
        let [a, b, c] = mesh.triangle_positions(index);
        if eye.is_none_or(|eye| (b - a).cross(c - a).dot(eye.truncate() - a * eye.w) > 0.0) {
            let longest = vec3(a.distance_squared(b), b.distance_squared(c), c.distance_squared(a)).max_position();
            for side in 0..3 {
                let (from, to) = (triangle[side], triangle[(side + 1) % 3]);
                let count = edges.entry([from.min(to), from.max(to)]).or_default();
                *count = count.saturating_add((side == longest).into());
            }
        }
    }
    edges
        .into_iter()
        .filter(|&(_, count)| topology == WireframeTopology::Triangles || count < 2)
        .map(|(edge, _)| edge)
        .collect()
}
