//! Finds a fragment shader's inputs at a triangle's corners: from the game's vertex shader, or as Bevy's makes them.

use glam::{Affine3A, Mat3A, Mat4, Vec2, Vec3, Vec4};

use crate::{
    bevy_compat::shading::vertex_output,
    raster::scene::{Instance, ShaderInstance},
    shader::{AttributeComponent, ShaderInput},
};

/// An instance that a game's own shaders draw, with those shaders.
#[derive(Clone, Copy)]
pub struct CustomInstance<'a> {
    pub custom: &'a ShaderInstance,
    pub instance: &'a Instance,
}

/// Stands in for Bevy's own vertex shader: `vertex` in `bevy_pbr/src/render/mesh.wgsl`.
#[derive(Clone, Copy, Default)]
pub struct DefaultVertexStage {
    world_from_local: Affine3A,
    normal_matrix: Mat3A,
    /// It is -1 for a mirrored instance.
    handedness: f32,
    pub screen_from_local: Mat4,
}

impl DefaultVertexStage {
    pub fn new(instance: &Instance, screen_from_local: Mat4) -> Self {
        let linear = instance.world_from_local.matrix3;
        Self {
            world_from_local: instance.world_from_local,
            normal_matrix: linear.inverse().transpose(),
            handedness: linear.determinant().signum(),
            screen_from_local,
        }
    }

    /// The value at one location of `bevy_pbr::forward_io::VertexOutput`.
    fn vertex_output(&self, drawn: CustomInstance, location: usize, vertex: usize) -> Vec4 {
        let vertices = &drawn.instance.mesh.vertices;
        let uv = |set: usize| Vec4::from((vertices.uvs[set].get(vertex).copied().unwrap_or_default(), Vec2::ZERO));
        match location {
            vertex_output::WORLD_POSITION => {
                self.world_from_local.transform_point3(vertices.positions[vertex]).extend(1.0)
            }
            vertex_output::WORLD_NORMAL => {
                let normal = vertices.normals.get(vertex).copied().unwrap_or_default();
                (self.normal_matrix * normal.to_vec3a()).normalize_or_zero().extend(0.0)
            }
            vertex_output::UV => uv(0),
            vertex_output::UV_B => uv(1),
            vertex_output::WORLD_TANGENT => {
                let tangent = vertices.tangents.get(vertex).copied().unwrap_or_default();
                let direction = self.world_from_local.transform_vector3(tangent.truncate()).normalize_or_zero();
                direction.extend(tangent.w * self.handedness)
            }
            vertex_output::COLOR => vertices.colors.get(vertex).copied().unwrap_or(Vec4::ONE),
            // What is left is the instance's index, which is an integer.
            _ => Vec4::splat(f32::from_bits(drawn.custom.instance_index)),
        }
    }

    /// Hands `take` each input's values at the three vertices in `corners`. An input that depends on the pixel alone is
    /// zero.
    pub fn for_each_input(
        &self,
        drawn: CustomInstance,
        corners: [usize; 3],
        inputs: impl Iterator<Item = ShaderInput>,
        mut take: impl FnMut(Vec3),
    ) {
        let varyings = &drawn.custom.pipeline.varyings;
        let has_vertex_shader = drawn.custom.pipeline.vertex.is_some();
        let vertices = &drawn.instance.mesh.vertices;
        let shader_output = |column: usize| Vec3::from(corners.map(|vertex| vertices.varyings[column][vertex]));

        // An input is one component, so each location is worked out once and kept for its other components.
        let mut default_outputs = [None; vertex_output::INSTANCE_INDEX + 1];
        for input in inputs {
            let at_corners = match input {
                ShaderInput::Smooth(varying) | ShaderInput::Flat(varying) if has_vertex_shader => {
                    // An input that the vertex shader does not write is zero.
                    varyings.iter().position(|&own| own == varying).map_or(Vec3::ZERO, shader_output)
                }
                ShaderInput::Smooth(AttributeComponent { location, component })
                | ShaderInput::Flat(AttributeComponent { location, component }) => {
                    let location = (location as usize).min(vertex_output::INSTANCE_INDEX);
                    let outputs = default_outputs[location]
                        .get_or_insert_with(|| corners.map(|vertex| self.vertex_output(drawn, location, vertex)));
                    Vec3::from(outputs.map(|output: Vec4| output[component]))
                }
                // A vertex shader's `w` is in the column after its varyings.
                ShaderInput::ClipW if has_vertex_shader => shader_output(varyings.len()),
                ShaderInput::ClipW => self.clip_w(drawn.instance, corners),
                _ => Vec3::ZERO,
            };
            take(at_corners);
        }
    }

    /// The clip-space `w` that the camera gives each corner.
    fn clip_w(&self, instance: &Instance, corners: [usize; 3]) -> Vec3 {
        let row = self.screen_from_local.row(3);
        Vec3::from(corners.map(|vertex| row.dot(instance.mesh.vertices.positions[vertex].extend(1.0))))
    }

    /// What each corner's weight is multiplied by, since a vertex shader's perspective need not be the camera's. `None`
    /// if there is no vertex shader, or if its `w` is of no use.
    pub fn perspective_factors(&self, drawn: CustomInstance, corners: [usize; 3]) -> Option<Vec3> {
        let shader_w = drawn.instance.mesh.vertices.varyings.get(drawn.custom.pipeline.varyings.len())?;
        // A perspective-correct weight has `1 / w` in it. The ratio takes out the camera's and puts in the shader's.
        let factors = self.clip_w(drawn.instance, corners) / Vec3::from(corners.map(|vertex| shader_w[vertex]));
        (factors.is_finite() && factors.min_element() > 0.0).then_some(factors)
    }
}
