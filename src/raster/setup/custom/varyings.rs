//! What a fragment shader's inputs are at a triangle's corners.

use glam::{Affine3A, Mat3A, Mat4, Vec2, Vec3, Vec4};

use crate::{
    raster::scene::{Instance, ShaderInstance},
    shader::{AttributeComponent, ShaderInput},
};

/// How many locations Bevy's own vertex shader gives.
const VERTEX_OUTPUT_LOCATIONS: usize = 7;

/// What Bevy's own vertex shader works with.
#[derive(Clone, Copy, Default)]
pub struct DefaultVertexStage {
    world_from_local: Affine3A,
    normal_matrix: Mat3A,
    handedness: f32,
    pub screen_from_local: Mat4,
}

impl DefaultVertexStage {
    pub fn new(instance: &Instance, screen_from_local: Mat4) -> Self {
        let (world_from_local, linear) = (instance.world_from_local, instance.world_from_local.matrix3);
        let (normal_matrix, handedness) = (linear.inverse().transpose(), linear.determinant().signum());
        Self { world_from_local, normal_matrix, handedness, screen_from_local }
    }

    /// As `bevy_pbr::forward_io::VertexOutput` has them.
    fn vertex_output(&self, custom: &ShaderInstance, instance: &Instance, location: usize, vertex: usize) -> Vec4 {
        let vertices = &instance.mesh.vertices;
        let uv = |set: usize| Vec4::from((vertices.uvs[set].get(vertex).copied().unwrap_or_default(), Vec2::ZERO));
        match location {
            0 => self.world_from_local.transform_point3(vertices.positions[vertex]).extend(1.0),
            1 => {
                let normal = vertices.normals.get(vertex).copied().unwrap_or_default();
                (self.normal_matrix * normal.to_vec3a()).normalize_or_zero().extend(0.0)
            }
            2 | 3 => uv(location - 2),
            4 => {
                let tangent = vertices.tangents.get(vertex).copied().unwrap_or_default();
                self.world_from_local
                    .transform_vector3(tangent.truncate())
                    .normalize_or_zero()
                    .extend(tangent.w * self.handedness)
            }
            5 => vertices.colors.get(vertex).copied().unwrap_or(Vec4::ONE),
            _ => Vec4::splat(f32::from_bits(custom.instance_index)),
        }
    }

    /// Hands `take` each input at the three corners. Those that depend on the pixel alone are zero.
    pub fn for_each_input(
        &self,
        (custom, instance): (&ShaderInstance, &Instance),
        corners: [usize; 3],
        inputs: impl Iterator<Item = ShaderInput>,
        mut take: impl FnMut(Vec3),
    ) {
        let (varyings, vertices) = (&custom.pipeline.varyings, &instance.mesh.vertices);
        let (is_given, mut made) = (custom.pipeline.vertex.is_some(), [None; VERTEX_OUTPUT_LOCATIONS]);
        let given = |column: usize| Vec3::from(corners.map(|vertex| vertices.varyings[column][vertex]));
        for input in inputs {
            take(match input {
                ShaderInput::Smooth(varying) | ShaderInput::Flat(varying) if is_given => {
                    varyings.iter().position(|&own| own == varying).map_or(Vec3::ZERO, given)
                }
                ShaderInput::Smooth(AttributeComponent { location, component })
                | ShaderInput::Flat(AttributeComponent { location, component }) => {
                    let location = (location as usize).min(VERTEX_OUTPUT_LOCATIONS - 1);
                    let make = || corners.map(|vertex| self.vertex_output(custom, instance, location, vertex));
                    Vec3::from(made[location].get_or_insert_with(make).map(|value: Vec4| value[component]))
                }
                ShaderInput::ClipW if is_given => given(varyings.len()),
                ShaderInput::ClipW => self.clip_w(instance, corners),
                _ => Vec3::ZERO,
            });
        }
    }

    fn clip_w(&self, instance: &Instance, corners: [usize; 3]) -> Vec3 {
        let row = self.screen_from_local.row(3);
        Vec3::from(corners.map(|vertex| row.dot(instance.mesh.vertices.positions[vertex].extend(1.0))))
    }

    /// What each corner's weight is multiplied by, where a vertex shader's perspective is not the camera's.
    pub fn perspective_factors(
        &self,
        (custom, instance): (&ShaderInstance, &Instance),
        corners: [usize; 3],
    ) -> Option<Vec3> {
        let clip_w = instance.mesh.vertices.varyings.get(custom.pipeline.varyings.len())?;
        let factors = self.clip_w(instance, corners) / Vec3::from(corners.map(|vertex| clip_w[vertex]));
        (factors.is_finite() && factors.min_element() > 0.0).then_some(factors)
    }
}
