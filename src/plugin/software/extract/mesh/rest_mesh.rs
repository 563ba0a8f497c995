//! A mesh asset in the renderer's form, before any posing.

use std::sync::Arc;

use bevy::{
    mesh::{MeshVertexAttribute, VertexAttributeValues},
    prelude::*,
};

use crate::{
    plugin::assets::mesh_data::MeshData,
    raster::{MorphTarget, RasterMesh, SkinWeights, Vertices},
};

/// A mesh's geometry, and what is needed to skin it, morph it or expand its lines.
pub struct RestMesh {
    /// For lines and points it has vertices only.
    pub mesh: Arc<RasterMesh>,
    /// The vertices of each line or point. It is empty for a mesh of triangles.
    pub line_segments: Vec<[u32; 2]>,
    /// It is empty for a mesh that has no joints.
    pub skin: SkinWeights,
    pub morph_targets: Vec<MorphTarget>,
}

impl RestMesh {
    /// `data` holds the positions and primitives of `mesh`, which have been checked already.
    pub fn new(mesh: &Mesh, data: MeshData) -> Self {
        let vertex_count = data.positions.len();
        let mut vertices = read_vertices(mesh, data.positions);
        let mut triangles = &data.primitives[..];
        let mut line_segments = Vec::new();
        if data.vertices_per_primitive < 3 {
            // A line has no face to take a normal from, and in Bevy gets only ambient light.
            vertices.normals.resize(vertex_count, Vec3::ZERO);
            line_segments = data.primitives.iter().map(|&[from, to, _]| [from, to]).collect();
            triangles = &[];
        }

        Self {
            mesh: Arc::new(RasterMesh::new(vertices, triangles)),
            line_segments,
            skin: read_skin(mesh, vertex_count),
            morph_targets: read_morph_targets(mesh, vertex_count),
        }
    }
}

fn read_vertices(mesh: &Mesh, positions: Vec<Vec3>) -> Vertices {
    let count = positions.len();
    Vertices {
        positions,
        normals: read_attribute(mesh, Mesh::ATTRIBUTE_NORMAL, count, Vec4::truncate),
        tangents: read_attribute(mesh, Mesh::ATTRIBUTE_TANGENT, count, |tangent| tangent),
        uvs: [Mesh::ATTRIBUTE_UV_0, Mesh::ATTRIBUTE_UV_1].map(|channel| read_attribute(mesh, channel, count, Vec4::xy)),
        colors: read_attribute(mesh, Mesh::ATTRIBUTE_COLOR, count, |color| color),
        varyings: Vec::new(),
    }
}

fn read_skin(mesh: &Mesh, vertex_count: usize) -> SkinWeights {
    let Ok(VertexAttributeValues::Uint16x4(joints)) = mesh.try_attribute(Mesh::ATTRIBUTE_JOINT_INDEX) else {
        return Vec::new();
    };
    // If the weights are missing the `zip` gives nothing, and the mesh is not skinned.
    let weights = read_attribute(mesh, Mesh::ATTRIBUTE_JOINT_WEIGHT, vertex_count, |weights| weights);
    joints.iter().copied().zip(weights).collect()
}

/// Bevy stores the targets one after another, each with an entry for every vertex.
fn read_morph_targets(mesh: &Mesh, vertex_count: usize) -> Vec<MorphTarget> {
    let mut targets = Vec::new();
    for target in mesh.get_morph_targets().unwrap_or_default().chunks(vertex_count.max(1)) {
        targets.push(target.iter().map(|offsets| [offsets.position, offsets.normal, offsets.tangent]).collect());
    }
    targets
}

/// Reads an attribute of two to four floats, which `convert` gets padded as on a GPU. The result is empty if the
/// attribute is missing, has another format, or is too short.
fn read_attribute<T>(
    mesh: &Mesh,
    attribute: MeshVertexAttribute,
    vertex_count: usize,
    convert: impl Fn(Vec4) -> T,
) -> Vec<T> {
    let values: Vec<T> = match mesh.try_attribute(attribute) {
        Ok(VertexAttributeValues::Float32x2(values)) => {
            values.iter().map(|&[x, y]| convert(Vec4::new(x, y, 0.0, 1.0))).collect()
        }
        Ok(VertexAttributeValues::Float32x3(values)) => {
            values.iter().map(|&value| convert(Vec3::from(value).extend(1.0))).collect()
        }
        Ok(VertexAttributeValues::Float32x4(values)) => values.iter().map(|&value| convert(value.into())).collect(),
        _ => Vec::new(),
    };
    if values.len() >= vertex_count { values } else { Vec::new() }
}
