//! Reads Bevy's meshes without panicking on odd ones.

use bevy::{
    mesh::{Indices, MeshAccessError, PrimitiveTopology, VertexAttributeValues},
    prelude::*,
};

use crate::geometry::is_in_coordinate_range;

/// The index that ends a strip and starts the next.
const PRIMITIVE_RESTART: u32 = u32::MAX;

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

/// A mesh's usable primitives.
pub struct MeshData {
    pub positions: Vec<Vec3>,
    /// Indices into `positions`, all in range. Points and lines repeat their last index.
    pub primitives: Vec<[u32; 3]>,
    /// 1 for points, 2 for lines, 3 for triangles.
    pub vertices_per_primitive: usize,
    /// Why some primitives were left out: the first fault that was found.
    pub error: Option<MeshDataError>,
}

impl MeshData {
    /// Copies a mesh's positions and primitives. It leaves out the primitives that have a bad index or a bad vertex.
    pub fn from_mesh(mesh: &Mesh) -> Result<Self, MeshDataError> {
        let positions = read_positions(mesh)?;
        let indices = read_indices(mesh, positions.len())?;
        let topology = mesh.primitive_topology();
        let mut primitives = assemble_primitives(&indices, topology);
        let error = remove_unusable(&mut primitives, &positions);
        Ok(Self { positions, primitives, vertices_per_primitive: vertices_per_primitive(topology), error })
    }
}

fn read_positions(mesh: &Mesh) -> Result<Vec<Vec3>, MeshDataError> {
    match mesh.try_attribute(Mesh::ATTRIBUTE_POSITION) {
        Ok(VertexAttributeValues::Float32x3(positions)) => Ok(positions.iter().copied().map(Vec3::from).collect()),
        Err(MeshAccessError::ExtractedToRenderWorld) => Err(MeshDataError::OnGpuOnly),
        _ => Err(MeshDataError::NoPositions),
    }
}

/// The mesh's indices in 32 bits. A mesh that has none draws its vertices in order.
fn read_indices(mesh: &Mesh, vertex_count: usize) -> Result<Vec<u32>, MeshDataError> {
    let indices = mesh.try_indices_option().map_err(|_| MeshDataError::OnGpuOnly)?;
    Ok(match indices {
        Some(Indices::U32(indices)) => indices.clone(),
        // The largest index of either width restarts a strip.
        Some(Indices::U16(indices)) if mesh.primitive_topology().is_strip() => {
            indices.iter().map(|&index| if index == u16::MAX { PRIMITIVE_RESTART } else { index.into() }).collect()
        }
        Some(Indices::U16(indices)) => indices.iter().copied().map(u32::from).collect(),
        None => (0..vertex_count as u32).collect(),
    })
}

fn vertices_per_primitive(topology: PrimitiveTopology) -> usize {
    match topology {
        PrimitiveTopology::PointList => 1,
        PrimitiveTopology::LineList | PrimitiveTopology::LineStrip => 2,
        PrimitiveTopology::TriangleList | PrimitiveTopology::TriangleStrip => 3,
    }
}

/// Groups indices into primitives, as a GPU's input assembly does.
fn assemble_primitives(indices: &[u32], topology: PrimitiveTopology) -> Vec<[u32; 3]> {
    let strips = indices.split(|&index| index == PRIMITIVE_RESTART);
    match topology {
        PrimitiveTopology::PointList => indices.iter().map(|&a| [a; 3]).collect(),
        // In a list, indices that are left over after the last whole primitive are dropped.
        PrimitiveTopology::LineList => indices.as_chunks().0.iter().map(|&[a, b]| [a, b, b]).collect(),
        PrimitiveTopology::LineStrip => strips.flat_map(<[u32]>::array_windows).map(|&[a, b]| [a, b, b]).collect(),
        PrimitiveTopology::TriangleList => indices.as_chunks().0.to_vec(),
        PrimitiveTopology::TriangleStrip => {
            // Every second triangle of a strip is flipped, so that all have the same winding.
            let numbered = strips.flat_map(|strip| strip.array_windows().enumerate());
            numbered.map(|(number, &[a, b, c])| if number % 2 == 0 { [a, b, c] } else { [b, a, c] }).collect()
        }
    }
}

/// Removes the primitives that have a bad index or a bad vertex, and returns the first such fault.
fn remove_unusable(primitives: &mut Vec<[u32; 3]>, positions: &[Vec3]) -> Option<MeshDataError> {
    // One pass over the vertices spares a sound mesh the test at each corner.
    let all_in_range = positions.iter().copied().all(is_in_coordinate_range);
    let vertex_error = |&index: &u32| match positions.get(index as usize) {
        None => Some(MeshDataError::BadIndices),
        Some(&position) if !all_in_range && !is_in_coordinate_range(position) => Some(MeshDataError::BadVertices),
        Some(_) => None,
    };

    let mut first_error = None;
    primitives.retain(|primitive| {
        let error = primitive.iter().find_map(vertex_error);
        first_error = first_error.or(error);
        error.is_none()
    });
    first_error
}
