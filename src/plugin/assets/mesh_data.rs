//! Reads Bevy's meshes without panicking on odd ones.

use bevy::{
    mesh::{MeshAccessError, PrimitiveTopology, VertexAttributeValues},
    prelude::*,
};

use crate::geometry::is_in_coordinate_range;

/// Why a mesh, or a part of it, cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MeshDataError {
    #[error("its data has moved to the GPU; add `RenderAssetUsages::MAIN_WORLD` to the mesh")]
    OnGpuOnly,
    #[error("it has no 3D positions")]
    NoPositions,
    #[error("it has no triangles")]
    NoTriangles,
    #[error("it is made of lines or points")]
    LinesOrPoints,
    #[error("some of its indices are out of range")]
    BadIndices,
    #[error("some of its vertices are not finite, or are over 1e9 from its origin")]
    BadVertices,
}

/// A mesh's usable primitives. Points and lines repeat their last index.
pub struct MeshData {
    pub positions: Vec<Vec3>,
    pub primitives: Vec<[u32; 3]>,
    /// 1 for points, 2 for lines, 3 for triangles.
    pub vertices_per_primitive: usize,
    /// Why some primitives were left out.
    pub error: Option<MeshDataError>,
}

impl MeshData {
    pub fn from_mesh(mesh: &Mesh) -> Result<Self, MeshDataError> {
        let positions: Vec<Vec3> = match mesh.try_attribute(Mesh::ATTRIBUTE_POSITION) {
            Ok(VertexAttributeValues::Float32x3(positions)) => positions.iter().copied().map(Vec3::from).collect(),
            Err(MeshAccessError::ExtractedToRenderWorld) => return Err(MeshDataError::OnGpuOnly),
            _ => return Err(MeshDataError::NoPositions),
        };
        let indices: Vec<u32> = match mesh.try_indices_option().map_err(|_| MeshDataError::OnGpuOnly)? {
            Some(bevy::mesh::Indices::U32(indices)) => indices.clone(),
            // The largest index restarts a strip.
            Some(bevy::mesh::Indices::U16(indices)) if mesh.primitive_topology().is_strip() => {
                indices.iter().map(|&index| if index == u16::MAX { u32::MAX } else { index.into() }).collect()
            }
            Some(bevy::mesh::Indices::U16(indices)) => indices.iter().copied().map(u32::from).collect(),
            None => (0..positions.len() as u32).collect(),
        };

        let strips = indices.split(|&index| index == u32::MAX);
        let (corners, mut primitives): (_, Vec<[u32; 3]>) = match mesh.primitive_topology() {
            PrimitiveTopology::PointList => (1, indices.iter().map(|&a| [a; 3]).collect()),
            PrimitiveTopology::LineList => (2, indices.as_chunks().0.iter().map(|&[a, b]| [a, b, b]).collect()),
            PrimitiveTopology::LineStrip => {
                (2, strips.flat_map(<[u32]>::array_windows).map(|&[a, b]| [a, b, b]).collect())
            }
            PrimitiveTopology::TriangleList => (3, indices.as_chunks().0.to_vec()),
            PrimitiveTopology::TriangleStrip => {
                let numbered = strips.flat_map(|strip| strip.array_windows().enumerate());
                (3, numbered.map(|(at, &[a, b, c])| if at % 2 == 0 { [a, b, c] } else { [b, a, c] }).collect())
            }
        };

        let mut fault = None;
        let all_usable = positions.iter().copied().all(is_in_coordinate_range);
        primitives.retain(|primitive| {
            let found = primitive.iter().find_map(|&index| match positions.get(index as usize) {
                None => Some(MeshDataError::BadIndices),
                Some(&position) => {
                    (!all_usable && !is_in_coordinate_range(position)).then_some(MeshDataError::BadVertices)
                }
            });
            fault = fault.or(found);
            found.is_none()
        });
        Ok(Self { positions, primitives, vertices_per_primitive: corners, error: fault })
    }
}
