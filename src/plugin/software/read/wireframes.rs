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

use super::meshes::{Meshes, Posed};
use crate::raster::{Alpha, Camera, Instance, Material, Scene, Stroke, Vertices, ribbons};

/// It lifts a line off its own faces, by about three times its width. It is divided by the height in pixels.
const DEPTH_BIAS: f32 = -0.5;

#[derive(QueryData)]
struct Wired {
    entity: Entity,
    transform: &'static GlobalTransform,
    kinds: AnyOf<((&'static Mesh3d, &'static Mesh3dWireframe), (&'static Mesh2d, &'static Mesh2dWireframe))>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

#[derive(SystemParam)]
pub struct Wireframes<'w, 's> {
    wired: Query<'w, 's, Wired>,
    materials: Option<Res<'w, Assets<WireframeMaterial>>>,
    flat_materials: Option<Res<'w, Assets<Wireframe2dMaterial>>>,
}

impl Wireframes<'_, '_> {
    pub fn are_in_use(&self) -> bool {
        !self.wired.is_empty()
    }

    pub fn add_to(&self, scene: &mut Scene, entities: &[Entity], meshes: &mut Meshes) {
        for item in self.wired.iter_many(entities) {
            let Some((id, style)) = self.style_of(&item) else { continue };
            let deforms = scene.flat.is_none() && (item.is_skinned || item.is_morphed);
            let Some(posed) = meshes.get(item.entity, id, item.transform.affine(), deforms, &scene.camera) else {
                continue;
            };
            let edges = edges_of(&posed, scene.flat.is_none().then_some(&scene.camera), style.topology);
            let vertices = Vertices { positions: posed.mesh.vertices.positions.clone(), ..default() };
            let stroke = Stroke {
                width: style.line_width,
                perspective: false,
                depth_bias: (DEPTH_BIAS * style.line_width / scene.camera.size.y as f32).max(-0.5),
                axis_aligned: style.line_width <= 1.0,
            };
            let mesh = ribbons(&vertices, edges.into_iter(), &posed.world_from_local, &scene.camera, stroke);
            let material = scene.add_material(Material::flat(style.color.to_linear().to_vec4(), Alpha::Opaque));
            let instance = Instance::overlaid(mesh, material, Affine3A::from_translation(scene.camera.origin.into()));
            scene.instances.extend(Some(instance).filter(|instance| !instance.mesh.triangles.is_empty()));
        }
    }

    fn style_of(&self, item: &WiredItem) -> Option<(AssetId<Mesh>, WireframeMaterial)> {
        if let (Some((mesh, wireframe)), _) = item.kinds {
            return Some((mesh.id(), self.materials.as_ref()?.get(&wireframe.0)?.clone()));
        }
        let (mesh, wireframe) = item.kinds.1?;
        let color = self.flat_materials.as_ref()?.get(&wireframe.0)?.color;
        Some((mesh.id(), WireframeMaterial { color, line_width: 1.0, topology: default() }))
    }
}

/// With a camera, only those of the triangles that face it.
fn edges_of(
    Posed { mesh, world_from_local, is_ribbons, .. }: &Posed,
    camera: Option<&Camera>,
    topology: WireframeTopology,
) -> Vec<[u32; 2]> {
    let eye = camera.map(|camera| Mat4::from(camera.scene_from_local(world_from_local).inverse()) * camera.eye);
    // For each edge, how many of its triangles have it as their longest. A quad's diagonal has two.
    let mut edges = HashMap::<[u32; 2], u8>::new();
    for (index, triangle) in mesh.triangles.iter().enumerate().filter(|_| !is_ribbons) {
        let [a, b, c] = mesh.corners(index);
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
