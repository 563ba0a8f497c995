//! Morph targets and linear blend skinning.

use glam::{Mat3, Mat4, Vec3, Vec4};

use crate::{geometry::is_usable, raster::scene::Mesh};

/// What one target adds to each vertex's position, normal and tangent.
pub type MorphTarget = Vec<[Vec3; 3]>;

/// Each vertex's joints and their weights.
pub type Skin = Vec<([u16; 4], Vec4)>;

/// The mesh with its targets added, and then skinned into the space that the joints map to.
pub fn deform<'a>(
    mesh: &Mesh,
    targets: impl Iterator<Item = (&'a MorphTarget, f32)>,
    skin: Option<(&Skin, &[Mat4])>,
) -> Mesh {
    let mut vertices = mesh.vertices.clone();
    for (target, weight) in targets.filter(|&(_, weight)| weight != 0.0) {
        vertices.positions.iter_mut().zip(target).for_each(|(position, offsets)| *position += offsets[0] * weight);
        vertices.normals.iter_mut().zip(target).for_each(|(normal, offsets)| *normal += offsets[1] * weight);
        vertices
            .tangents
            .iter_mut()
            .zip(target)
            .for_each(|(tangent, offsets)| *tangent += offsets[2].extend(0.0) * weight);
    }
    if let Some((skin, joints)) = skin {
        for (index, (position, (indices, weights))) in vertices.positions.iter_mut().zip(skin).enumerate() {
            let joint = |slot: usize| *joints.get(indices[slot] as usize).unwrap_or(&Mat4::ZERO) * weights[slot];
            let matrix = joint(0) + joint(1) + joint(2) + joint(3);
            *position = (matrix * position.extend(1.0)).truncate();
            let linear = Mat3::from_mat4(matrix);
            if let Some(normal) = vertices.normals.get_mut(index) {
                *normal = (linear.inverse().transpose() * *normal).normalize_or_zero();
            }
            if let Some(tangent) = vertices.tangents.get_mut(index) {
                *tangent = (linear * tangent.truncate()).extend(tangent.w);
            }
        }
    }
    let mut triangles = mesh.triangles.clone();
    if !vertices.positions.iter().copied().all(is_usable) {
        triangles.retain(|triangle| triangle.iter().all(|&index| is_usable(vertices.positions[index as usize])));
    }
    Mesh::in_order(vertices, triangles)
}
