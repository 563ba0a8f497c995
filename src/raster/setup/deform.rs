//! Morph targets and linear blend skinning, as Bevy's vertex shader does them (`bevy_pbr/src/render/mesh.wgsl` and
//! `skinning.wgsl`).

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

/// Makes `posed` the mesh `rest` with its weighted targets added, and then skinned into the space that the joints map
/// to. `posed` must have the other attributes of `rest` already.
pub fn deform<'a>(
    rest: &RasterMesh,
    targets: impl Iterator<Item = (&'a MorphTarget, f32)>,
    skin: Option<(&SkinWeights, &[Affine3A])>,
    posed: &mut RasterMesh,
) {
    let vertices = &mut posed.vertices;
    // Start again from the rest pose, in the memory that the last pose had.
    vertices.positions.clone_from(&rest.vertices.positions);
    vertices.normals.clone_from(&rest.vertices.normals);
    vertices.tangents.clone_from(&rest.vertices.tangents);

    for (target, weight) in targets {
        if weight != 0.0 {
            apply_morph_target(vertices, target, weight);
        }
    }
    if let Some((weights, joints)) = skin {
        // The code is scalar, but it gains from being compiled for the best instruction set.
        dispatch!(detected_level(), _simd => apply_skin(vertices, weights, joints));
    }

    // A triangle with a corner out of range is left out. Those that an earlier pose lost are put back first.
    if posed.triangles.len() != rest.triangles.len() {
        posed.triangles.clone_from(&rest.triangles);
    }
    if !vertices.positions.iter().copied().all(is_in_coordinate_range) {
        let is_in_range = |&index: &u32| is_in_coordinate_range(vertices.positions[index as usize]);
        posed.triangles.retain(|triangle| triangle.iter().all(is_in_range));
    }
    posed.rebuild_packets();
}

fn apply_morph_target(vertices: &mut Vertices, target: &MorphTarget, weight: f32) {
    for (position, &[offset, _, _]) in vertices.positions.iter_mut().zip(target) {
        *position += offset * weight;
    }
    for (normal, &[_, offset, _]) in vertices.normals.iter_mut().zip(target) {
        *normal += offset * weight;
    }
    for (tangent, &[_, _, offset]) in vertices.tangents.iter_mut().zip(target) {
        *tangent += offset.extend(0.0) * weight;
    }
}

/// Moves each vertex by the weighted sum of its joints' transforms. Normals are left at any length.
#[inline(always)]
fn apply_skin(vertices: &mut Vertices, skin: &SkinWeights, joints: &[Affine3A]) {
    for (index, (position, (joint_indices, weights))) in vertices.positions.iter_mut().zip(skin).enumerate() {
        // These are the columns of the blended transform. A joint that does not exist adds nothing.
        let [mut x, mut y, mut z, mut origin] = [Vec3A::ZERO; 4];
        for (&joint, weight) in joint_indices.iter().zip(weights.to_array()) {
            let Affine3A { matrix3, translation } = joints.get(joint as usize).unwrap_or(&Affine3A::ZERO);
            x += matrix3.x_axis * weight;
            y += matrix3.y_axis * weight;
            z += matrix3.z_axis * weight;
            origin += *translation * weight;
        }

        *position = (x * position.x + y * position.y + z * position.z + origin).into();
        if let Some(normal) = vertices.normals.get_mut(index) {
            // The inverse transpose is the cofactors over the determinant, of which only the sign matters.
            // The cofactors' columns are `y × z`, `z × x` and `x × y`. The first two share one cross product here.
            let x_cross_y = x.cross(y);
            let by_cofactors = z.cross(x * normal.y - y * normal.x) + x_cross_y * normal.z;
            let determinant = x_cross_y.dot(z);
            *normal = (by_cofactors * determinant.signum()).into();
        }
        if let Some(tangent) = vertices.tangents.get_mut(index) {
            *tangent = (x * tangent.x + y * tangent.y + z * tangent.z).extend(tangent.w);
        }
    }
}
