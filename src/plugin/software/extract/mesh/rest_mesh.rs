//! A mesh asset in the renderer's form, before any posing.

use std::sync::Arc;

use bevy::{
    mesh::{MeshVertexAttribute, VertexAttributeValues},
    prelude::*,
};

use crate::{
    plugin::assets::mesh_data::MeshData,
    raster::{self, MorphTarget, SkinWeights, Vertices},
};

pub struct RestMesh {
    /// For lines and points it has vertices only.
    pub mesh: Arc<raster::RasterMesh>,
    pub line_segments: Vec<[u32; 2]>,
    pub skin: SkinWeights,
    pub morph_targets: Vec<MorphTarget>,
}

/// An attribute as vectors, or nothing if it is missing or of the wrong length.
fn read_attribute<T>(mesh: &Mesh, attribute: MeshVertexAttribute, count: usize, convert: impl Fn(Vec4) -> T) -> Vec<T> {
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
    if values.len() >= count { values } else { Vec::new() }
}

impl RestMesh {
    pub fn new(mesh: &Mesh, data: MeshData) -> Self {
        let count = data.positions.len();
        let mut vertices = Vertices {
            positions: data.positions,
            normals: read_attribute(mesh, Mesh::ATTRIBUTE_NORMAL, count, Vec4::truncate),
            tangents: read_attribute(mesh, Mesh::ATTRIBUTE_TANGENT, count, |tangent| tangent),
            uvs: [Mesh::ATTRIBUTE_UV_0, Mesh::ATTRIBUTE_UV_1].map(|set| read_attribute(mesh, set, count, Vec4::xy)),
            colors: read_attribute(mesh, Mesh::ATTRIBUTE_COLOR, count, |color| color),
            varyings: Vec::new(),
        };
        // A line has no face to take a normal from, and in Bevy gets only ambient light.
        if data.vertices_per_primitive < 3 {
            vertices.normals.resize(count, Vec3::ZERO);
        }
        let skin = match mesh.try_attribute(Mesh::ATTRIBUTE_JOINT_INDEX) {
            Ok(VertexAttributeValues::Uint16x4(joints)) => joints
                .iter()
                .copied()
                .zip(read_attribute(mesh, Mesh::ATTRIBUTE_JOINT_WEIGHT, count, |weights| weights))
                .collect(),
            _ => Vec::new(),
        };
        let targets = mesh.get_morph_targets().unwrap_or_default().chunks(count.max(1));
        let targets = targets
            .map(|target| target.iter().map(|offsets| [offsets.position, offsets.normal, offsets.tangent]).collect())
            .collect();
        let (triangles, segments) = if data.vertices_per_primitive == 3 {
            (&data.primitives[..], &[][..])
        } else {
            (&[][..], &data.primitives[..])
        };
        Self {
            mesh: Arc::new(raster::RasterMesh::new(vertices, triangles)),
            line_segments: segments.iter().map(|&[a, b, _]| [a, b]).collect(),
            skin,
            morph_targets: targets,
        }
    }
}
