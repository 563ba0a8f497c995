//! Morph targets and linear blend skinning.

use glam::{Affine3A, Vec3, Vec3A, Vec4};

use crate::{
    geometry::is_in_coordinate_range,
    raster::scene::{RasterMesh, Vertices},
    simd::*,
};

/// What one target adds to each vertex's position, normal and tangent.
pub type MorphTarget = Vec<[Vec3; 3]>;

/// Each vertex's joints and their weights.
pub type SkinWeights = Vec<([u16; 4], Vec4)>;

/// Makes `posed`, which has the attributes of `rest`, that mesh with its targets added, and then skinned into the space
/// that the joints map to.
pub fn deform<'a>(
    rest: &RasterMesh,
    targets: impl Iterator<Item = (&'a MorphTarget, f32)>,
    skin: Option<(&SkinWeights, &[Affine3A])>,
    posed: &mut RasterMesh,
) {
    let vertices = &mut posed.vertices;
    vertices.positions.clone_from(&rest.vertices.positions);
    vertices.normals.clone_from(&rest.vertices.normals);
    vertices.tangents.clone_from(&rest.vertices.tangents);
    for (target, weight) in targets.filter(|&(_, weight)| weight != 0.0) {
        vertices.positions.iter_mut().zip(target).for_each(|(position, offsets)| *position += offsets[0] * weight);
        vertices.normals.iter_mut().zip(target).for_each(|(normal, offsets)| *normal += offsets[1] * weight);
        let tangents = vertices.tangents.iter_mut().zip(target);
        tangents.for_each(|(tangent, offsets)| *tangent += offsets[2].extend(0.0) * weight);
    }
    if let Some((skin, joints)) = skin {
        dispatch!(detected_level(), _simd => apply_skin(vertices, skin, joints));
    }
    if posed.triangles.len() != rest.triangles.len() {
        posed.triangles.clone_from(&rest.triangles);
    }
    if !vertices.positions.iter().copied().all(is_in_coordinate_range) {
        posed.triangles.retain(|triangle| {
            triangle.iter().all(|&index| is_in_coordinate_range(vertices.positions[index as usize]))
        });
    }
    posed.rebuild_packets();
}

/// Normals are left at any length.
#[inline(always)]
fn apply_skin(vertices: &mut Vertices, skin: &SkinWeights, joints: &[Affine3A]) {
    for (index, (position, (indices, weights))) in vertices.positions.iter_mut().zip(skin).enumerate() {
        let [mut x, mut y, mut z, mut origin] = [Vec3A::ZERO; 4];
        for (&joint, weight) in indices.iter().zip(weights.to_array()) {
            let Affine3A { matrix3, translation } = joints.get(joint as usize).unwrap_or(&Affine3A::ZERO);
            (x, y) = (x + matrix3.x_axis * weight, y + matrix3.y_axis * weight);
            (z, origin) = (z + matrix3.z_axis * weight, origin + *translation * weight);
        }
        *position = (x * position.x + y * position.y + z * position.z + origin).into();
        if let Some(normal) = vertices.normals.get_mut(index) {
            // By the inverse transpose: the cofactors over the determinant.
            let across = x.cross(y);
            *normal = ((z.cross(x * normal.y - y * normal.x) + across * normal.z) * across.dot(z).signum()).into();
        }
        if let Some(tangent) = vertices.tangents.get_mut(index) {
            *tangent = (x * tangent.x + y * tangent.y + z * tangent.z).extend(tangent.w);
        }
    }
}
