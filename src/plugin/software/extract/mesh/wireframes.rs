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

/// The depth bias of a line that is as wide as the viewport is high. In proportion, it lifts any line off its own faces
/// by about three times its width.
const DEPTH_BIAS_PER_WIDTH: f32 = -0.5;
/// The strongest depth bias, however wide the line is.
const STRONGEST_DEPTH_BIAS: f32 = -0.5;

/// A 3D or 2D mesh that has a wireframe.
#[derive(QueryData)]
struct WireframeData {
    entity: Entity,
    transform: &'static GlobalTransform,
    mesh_and_wireframe:
        AnyOf<((&'static Mesh3d, &'static Mesh3dWireframe), (&'static Mesh2d, &'static Mesh2dWireframe))>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// Reads wireframes. Its assets are `None` in a game without Bevy's wireframe plugins.
#[derive(SystemParam)]
pub struct WireframeExtractor<'w, 's> {
    wireframes: Query<'w, 's, WireframeData>,
    materials: Option<Res<'w, Assets<WireframeMaterial>>>,
    materials_2d: Option<Res<'w, Assets<Wireframe2dMaterial>>>,
}

impl WireframeExtractor<'_, '_> {
    /// Whether any entity in the world has a wireframe.
    pub fn has_wireframes(&self) -> bool {
        !self.wireframes.is_empty()
    }

    /// Adds an instance for the wireframe of each of `entities` that has one.
    pub fn add_to_scene(&self, scene: &mut RasterScene, entities: &[Entity], meshes: &mut MeshExtractor) {
        let is_3d = scene.scene_2d.is_none();
        for item in self.wireframes.iter_many(entities) {
            let Some((mesh, material)) = self.mesh_and_material(&item) else { continue };
            let is_deformed = is_3d && (item.is_skinned || item.is_morphed);
            let transform = item.transform.affine();
            let Some(posed) = meshes.posed_mesh(item.entity, mesh, transform, is_deformed, &scene.camera) else {
                continue;
            };

            // A 2D mesh has no back faces to leave out.
            let edges = wireframe_edges(&posed, is_3d.then_some(&scene.camera), material.topology);
            add_edges(scene, &posed, edges, &material);
        }
    }

    /// The entity's mesh and its wireframe's material. A 2D material is given as the 3D one that draws the same.
    fn mesh_and_material(&self, item: &WireframeDataItem) -> Option<(AssetId<Mesh>, WireframeMaterial)> {
        let (in_3d, in_2d) = item.mesh_and_wireframe;
        if let Some((mesh, wireframe)) = in_3d {
            let material = self.materials.as_ref()?.get(&wireframe.0)?;
            return Some((mesh.id(), material.clone()));
        }

        let (mesh, wireframe) = in_2d?;
        let color = self.materials_2d.as_ref()?.get(&wireframe.0)?.color;
        Some((mesh.id(), WireframeMaterial { color, line_width: 1.0, topology: default() }))
    }
}

/// Expands a mesh's edges, and adds them as one instance.
fn add_edges(scene: &mut RasterScene, posed: &PosedMesh, edges: Vec<[u32; 2]>, source: &WireframeMaterial) {
    let depth_bias = DEPTH_BIAS_PER_WIDTH * source.line_width / scene.camera.size.y as f32;
    let style = LineStyle {
        width: source.line_width,
        perspective: false,
        depth_bias: depth_bias.max(STRONGEST_DEPTH_BIAS),
        axis_aligned: source.line_width <= 1.0,
    };
    // Only positions are passed on, so that the mesh's vertex colours do not tint the lines.
    let vertices = Vertices { positions: posed.mesh.vertices.positions.clone(), ..default() };
    let mesh = expand_lines(&vertices, edges.into_iter(), &posed.world_from_local, &scene.camera, style);

    let material = scene.add_material(RasterMaterial::unlit(source.color.to_linear().to_vec4(), BlendMode::Opaque));
    if !mesh.triangles.is_empty() {
        // The expanded lines are in scene space.
        let world_from_scene = Affine3A::from_translation(scene.camera.origin.into());
        scene.instances.push(Instance::overlay(mesh, material, world_from_scene));
    }
}

/// Each edge of a mesh's triangles once, as a pair of vertex indices. With a camera, only the triangles that face it
/// count.
fn wireframe_edges(posed: &PosedMesh, camera: Option<&RasterCamera>, topology: WireframeTopology) -> Vec<[u32; 2]> {
    // Its triangles are those of expanded lines, and not the mesh's own.
    if posed.is_lines_or_points {
        return Vec::new();
    }
    // The eye is homogeneous, in the mesh's space: a direction for an orthographic camera.
    let eye = camera.map(|camera| Mat4::from(camera.scene_from_local(&posed.world_from_local).inverse()) * camera.eye);

    // For each edge, how many of its triangles have it as their longest.
    let mut longest_counts = HashMap::<[u32; 2], u8>::new();
    for (index, triangle) in posed.mesh.triangles.iter().enumerate() {
        let [a, b, c] = posed.mesh.triangle_positions(index);
        // This is the normal dotted with the way to the eye: `eye - a` if `w` is 1, or the direction if it is 0.
        let faces_eye = eye.is_none_or(|eye| (b - a).cross(c - a).dot(eye.truncate() - a * eye.w) > 0.0);
        if !faces_eye {
            continue;
        }

        let longest_side = vec3(a.distance_squared(b), b.distance_squared(c), c.distance_squared(a)).max_position();
        for side in 0..3 {
            let from = triangle[side];
            let to = triangle[(side + 1) % 3];
            // The lower index comes first, so that both triangles of an edge find the same entry.
            let count = longest_counts.entry([from.min(to), from.max(to)]).or_default();
            *count = count.saturating_add((side == longest_side).into());
        }
    }

    // A quad's diagonal is the longest edge of both of its triangles.
    let is_drawn = |longest_count| topology == WireframeTopology::Triangles || longest_count < 2;
    longest_counts.into_iter().filter(|&(_, count)| is_drawn(count)).map(|(edge, _)| edge).collect()
}
