//! Which resource each of Bevy's pipelines binds where. Only those that the software renderer provides are listed.

use bevy::{pbr::MATERIAL_BIND_GROUP_INDEX, sprite_render::MATERIAL_2D_BIND_GROUP_INDEX};

/// What a shader's global variable is bound to.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum ShaderResource {
    /// One of the material's own, by its binding.
    Material(u32),
    Mesh,
    View,
    Globals,
    Lights,
    Fog,
    ClusteredLights,
    ClusterIndexLists,
    ClusterOffsetsAndCounts,
    DepthPrepassTexture,
    TransmissionTexture,
    TransmissionSampler,
}

/// The bind groups of one of Bevy's pipelines.
pub struct PipelineBindings {
    /// The resources of `VIEW_GROUP`, each with its binding.
    view: &'static [(u32, ShaderResource)],
    mesh_group: Option<u32>,
    material_group: u32,
}

const VIEW_GROUP: u32 = 0;
/// The binding of the array of meshes, in the mesh's group.
const MESH_BINDING: u32 = 0;

/// From `mesh_view_bindings.wgsl` and `mesh_bindings.wgsl` in `bevy_pbr/src/render`.
pub const MESH_3D_BINDINGS: PipelineBindings = PipelineBindings {
    view: &[
        (0, ShaderResource::View),
        (1, ShaderResource::Lights),
        (8, ShaderResource::ClusteredLights),
        (9, ShaderResource::ClusterIndexLists),
        (10, ShaderResource::ClusterOffsetsAndCounts),
        (11, ShaderResource::Globals),
        (13, ShaderResource::Fog),
        (20, ShaderResource::DepthPrepassTexture),
        (24, ShaderResource::TransmissionTexture),
        (25, ShaderResource::TransmissionSampler),
    ],
    mesh_group: Some(2),
    material_group: MATERIAL_BIND_GROUP_INDEX as u32,
};

/// From `mesh2d_view_bindings.wgsl` and `mesh2d_bindings.wgsl` in `bevy_sprite_render/src/mesh2d`.
pub const MESH_2D_BINDINGS: PipelineBindings = PipelineBindings {
    view: &[(0, ShaderResource::View), (1, ShaderResource::Globals)],
    mesh_group: Some(1),
    material_group: MATERIAL_2D_BIND_GROUP_INDEX as u32,
};

/// From `ui_material.wgsl` and `ui_material_pipeline.rs` in `bevy_ui_render/src`.
pub const UI_BINDINGS: PipelineBindings = PipelineBindings {
    view: &[(0, ShaderResource::View), (1, ShaderResource::Globals)],
    mesh_group: None,
    material_group: 1,
};

impl PipelineBindings {
    /// Returns `None` for a resource that the software renderer does not provide.
    pub fn resource_at(&self, group: u32, binding: u32) -> Option<ShaderResource> {
        if group == self.material_group {
            Some(ShaderResource::Material(binding))
        } else if Some(group) == self.mesh_group {
            (binding == MESH_BINDING).then_some(ShaderResource::Mesh)
        } else if group == VIEW_GROUP {
            self.view.iter().find(|(listed, _)| *listed == binding).map(|&(_, resource)| resource)
        } else {
            None
        }
    }
}

/// The binding of a `StandardMaterial`'s uniform, when the material is not bindless.
/// From `bevy_pbr/src/render/pbr_bindings.wgsl`.
pub const STANDARD_UNIFORM_BINDING: u32 = 0;

/// One of a `StandardMaterial`'s textures.
#[derive(Clone, Copy)]
pub struct StandardMap {
    /// From `bevy_pbr/src/render/pbr_bindings.wgsl`.
    pub binding: u32,
    /// The shader def that is set if the map reads the second UV channel. From `bevy_pbr/src/pbr_material.rs`.
    pub second_uv_def: &'static str,
}

impl StandardMap {
    pub const BASE_COLOR: Self = Self { binding: 1, second_uv_def: "STANDARD_MATERIAL_BASE_COLOR_UV_B" };
    pub const EMISSIVE: Self = Self { binding: 3, second_uv_def: "STANDARD_MATERIAL_EMISSIVE_UV_B" };
    pub const METALLIC_ROUGHNESS: Self =
        Self { binding: 5, second_uv_def: "STANDARD_MATERIAL_METALLIC_ROUGHNESS_UV_B" };
    pub const OCCLUSION: Self = Self { binding: 7, second_uv_def: "STANDARD_MATERIAL_OCCLUSION_UV_B" };
    pub const NORMAL: Self = Self { binding: 9, second_uv_def: "STANDARD_MATERIAL_NORMAL_MAP_UV_B" };
}

/// The location of `world_position` in `VertexOutput`. From `bevy_pbr/src/render/forward_io.wgsl`.
pub const WORLD_POSITION_LOCATION: u32 = 0;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::{shaders::wgsl::assert_binding, source::BevyFile};

    fn assert_view_bindings(bindings: &PipelineBindings, path: &str) {
        for &(binding, resource) in bindings.view {
            let variable = match resource {
                ShaderResource::View => "view",
                ShaderResource::Globals => "globals",
                ShaderResource::Lights => "lights",
                ShaderResource::Fog => "fog",
                ShaderResource::ClusteredLights => "clustered_lights",
                ShaderResource::ClusterIndexLists => "clusterable_object_index_lists",
                ShaderResource::ClusterOffsetsAndCounts => "cluster_offsets_and_counts",
                ShaderResource::DepthPrepassTexture => "depth_prepass_texture",
                ShaderResource::TransmissionTexture => "view_transmission_texture",
                ShaderResource::TransmissionSampler => "view_transmission_sampler",
                ShaderResource::Material(_) | ShaderResource::Mesh => panic!("{resource:?} is not of the view"),
            };
            assert_binding(path, variable, VIEW_GROUP, binding);
        }
    }

    #[test]
    fn a_3d_mesh_has_bevys_bindings() {
        assert_view_bindings(&MESH_3D_BINDINGS, "bevy_pbr/src/render/mesh_view_bindings.wgsl");
        let mesh_group = MESH_3D_BINDINGS.mesh_group.unwrap();
        assert_binding("bevy_pbr/src/render/mesh_bindings.wgsl", "mesh", mesh_group, MESH_BINDING);
    }

    #[test]
    fn a_2d_mesh_has_bevys_bindings() {
        assert_view_bindings(&MESH_2D_BINDINGS, "bevy_sprite_render/src/mesh2d/mesh2d_view_bindings.wgsl");
        let mesh_group = MESH_2D_BINDINGS.mesh_group.unwrap();
        assert_binding("bevy_sprite_render/src/mesh2d/mesh2d_bindings.wgsl", "mesh", mesh_group, MESH_BINDING);
    }

    #[test]
    fn a_ui_node_has_bevys_bindings() {
        assert_view_bindings(&UI_BINDINGS, "bevy_ui_render/src/ui_material.wgsl");
        let pipeline = BevyFile::open("bevy_ui_render/src/ui_material_pipeline.rs");
        pipeline.assert_contains(&format!("SetUiMaterialBindGroup<M, {}>", UI_BINDINGS.material_group));
    }

    #[test]
    fn a_standard_material_has_bevys_bindings() {
        let path = "bevy_pbr/src/render/pbr_bindings.wgsl";
        let group = "#{MATERIAL_BIND_GROUP}";
        assert_binding(path, "material", group, STANDARD_UNIFORM_BINDING);

        let material = BevyFile::open("bevy_pbr/src/pbr_material.rs");
        for (variable, map) in [
            ("base_color_texture", StandardMap::BASE_COLOR),
            ("emissive_texture", StandardMap::EMISSIVE),
            ("metallic_roughness_texture", StandardMap::METALLIC_ROUGHNESS),
            ("occlusion_texture", StandardMap::OCCLUSION),
            ("normal_map_texture", StandardMap::NORMAL),
        ] {
            assert_binding(path, variable, group, map.binding);
            material.assert_contains(&format!("\"{}\"", map.second_uv_def));
        }
    }

    #[test]
    fn the_world_position_is_at_bevys_location() {
        let output = BevyFile::open("bevy_pbr/src/render/forward_io.wgsl").item("struct VertexOutput ");
        output.assert_contains(&format!("@location({WORLD_POSITION_LOCATION}) world_position:"));
    }
}
