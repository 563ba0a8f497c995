//! A material whose WGSL a test writes, for 3D meshes, 2D meshes and UI nodes.

use std::sync::atomic::{AtomicU32, Ordering};

use bevy::{
    asset::uuid::Uuid,
    mesh::{MeshVertexAttribute, MeshVertexBufferLayoutRef, VertexFormat},
    pbr::{
        ExtendedMaterial, MaterialExtension, MaterialExtensionKey, MaterialExtensionPipeline, MaterialPipeline,
        MaterialPipelineKey,
    },
    prelude::*,
    render::{
        render_resource::{AsBindGroup, Face, RenderPipelineDescriptor, SpecializedMeshPipelineError},
        storage::ShaderBuffer,
    },
    sprite_render::{AlphaMode2d, Material2d, Material2dKey, Material2dPlugin},
};
use bevy_sightline::prelude::*;

use super::Game;

/// A custom vertex attribute. A vertex shader gets it at location 8, if the mesh has it.
pub const PACKED: MeshVertexAttribute = MeshVertexAttribute::new("packed", 7_654_321, VertexFormat::Unorm8x4);

/// The bindings of [`Scripted`] in WGSL. `GROUP` stands for the index of the material's bind group.
const BINDINGS: &str = "
@group(GROUP) @binding(100) var<uniform> tint: vec4f;
@group(GROUP) @binding(101) var color_map: texture_2d<f32>;
@group(GROUP) @binding(102) var color_sampler: sampler;
@group(GROUP) @binding(103) var layers: texture_2d_array<f32>;
@group(GROUP) @binding(104) var layers_sampler: sampler;
@group(GROUP) @binding(105) var cube: texture_cube<f32>;
@group(GROUP) @binding(106) var volume: texture_3d<f32>;
@group(GROUP) @binding(107) var<storage> words: array<vec4u>;
";

/// The pipeline key of a [`Scripted`] material. The shader is part of the key, so one type serves every test.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Script {
    pub shader: Uuid,
    pub has_vertex_shader: bool,
    pub culls_fronts: bool,
}

/// A material with one binding of each kind, and any shader.
#[derive(Asset, TypePath, AsBindGroup, Clone, Default)]
#[bind_group_data(Script)]
pub struct Scripted {
    #[uniform(100)]
    pub tint: Vec4,
    #[texture(101)]
    #[sampler(102)]
    pub color_map: Option<Handle<Image>>,
    #[texture(103, dimension = "2d_array")]
    #[sampler(104)]
    pub layers: Option<Handle<Image>>,
    #[texture(105, dimension = "cube")]
    pub cube: Option<Handle<Image>>,
    #[texture(106, dimension = "3d")]
    pub volume: Option<Handle<Image>>,
    #[storage(107, read_only)]
    pub words: Handle<ShaderBuffer>,
    pub script: Script,
    pub alpha_mode: AlphaMode,
    /// Whether the shader reads the view's transmission texture.
    pub refracts: bool,
}

/// A `StandardMaterial` with a scripted shader.
pub type Extended = ExtendedMaterial<StandardMaterial, Scripted>;

impl From<&Scripted> for Script {
    fn from(material: &Scripted) -> Self {
        material.script
    }
}

impl Script {
    /// Puts the script's shader and settings into a pipeline. A prepass keeps Bevy's shaders.
    fn apply(
        self,
        descriptor: &mut RenderPipelineDescriptor,
        layout: Option<&MeshVertexBufferLayoutRef>,
    ) -> Result<(), SpecializedMeshPipelineError> {
        if descriptor.vertex.shader_defs.contains(&"PREPASS_PIPELINE".into()) {
            return Ok(());
        }

        descriptor.fragment.as_mut().unwrap().shader = self.shader.into();
        if self.has_vertex_shader {
            descriptor.vertex.shader = self.shader.into();
        }
        if let Some(layout) = layout.filter(|layout| layout.0.contains(PACKED)) {
            let packed = layout.0.get_layout(&[PACKED.at_shader_location(8)])?;
            descriptor.vertex.buffers[0].attributes.extend(packed.attributes);
        }
        if self.culls_fronts {
            descriptor.primitive.cull_mode = Some(Face::Front);
        }
        Ok(())
    }
}

impl Material for Scripted {
    fn alpha_mode(&self) -> AlphaMode {
        self.alpha_mode
    }

    fn reads_view_transmission_texture(&self) -> bool {
        self.refracts
    }

    fn specialize(
        _: &MaterialPipeline,
        descriptor: &mut RenderPipelineDescriptor,
        layout: &MeshVertexBufferLayoutRef,
        key: MaterialPipelineKey<Self>,
    ) -> Result<(), SpecializedMeshPipelineError> {
        key.bind_group_data.apply(descriptor, Some(layout))
    }
}

impl MaterialExtension for Scripted {
    fn specialize(
        _: &MaterialExtensionPipeline,
        descriptor: &mut RenderPipelineDescriptor,
        layout: &MeshVertexBufferLayoutRef,
        key: MaterialExtensionKey<Self>,
    ) -> Result<(), SpecializedMeshPipelineError> {
        key.bind_group_data.apply(descriptor, Some(layout))
    }
}

impl Material2d for Scripted {
    fn alpha_mode(&self) -> AlphaMode2d {
        if self.alpha_mode == AlphaMode::Opaque { AlphaMode2d::Opaque } else { AlphaMode2d::Blend }
    }

    fn specialize(
        descriptor: &mut RenderPipelineDescriptor,
        layout: &MeshVertexBufferLayoutRef,
        key: Material2dKey<Self>,
    ) -> Result<(), SpecializedMeshPipelineError> {
        key.bind_group_data.apply(descriptor, Some(layout))
    }
}

impl UiMaterial for Scripted {
    fn specialize(descriptor: &mut RenderPipelineDescriptor, key: UiMaterialKey<Self>) {
        key.bind_group_data.apply(descriptor, None).unwrap();
    }
}

/// Registers [`Scripted`] as every kind of material, for both renderers.
pub fn add_scripted_materials(app: &mut App) {
    app.add_plugins((MaterialPlugin::<Scripted>::default(), MaterialPlugin::<Extended>::default()))
        .add_plugins((Material2dPlugin::<Scripted>::default(), SoftwareMaterial2dPlugin::<Scripted>::default()))
        .add_plugins((UiMaterialPlugin::<Scripted>::default(), SoftwareUiMaterialPlugin::<Scripted>::default()));
}

/// A number that no other call in this process returns.
fn unique_number() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A shader of this source and the bindings of [`Scripted`]. Its path starts with `script_`.
pub fn shader(source: &str) -> Shader {
    let is_for_ui = source.contains("UiVertexOutput");
    let group = if is_for_ui { "1" } else { "#{MATERIAL_BIND_GROUP}" };
    let path = format!("script_{}.wgsl", unique_number());
    Shader::from_wgsl(source.to_owned() + &BINDINGS.replace("GROUP", group), path)
}

/// The source of a fragment shader for a 3D mesh. Its body can use the arguments `in` and `is_front`, and Bevy's
/// view bindings as `bound`.
pub fn fragment(body: &str) -> String {
    format!(
        "#import bevy_pbr::{{forward_io::VertexOutput, mesh_functions, mesh_view_bindings as bound, pbr_functions as pbr, pbr_fragment}}
        @fragment fn fragment(in: VertexOutput, @builtin(front_facing) is_front: bool) -> @location(0) vec4f {{ {body} }}"
    )
}

impl Game {
    /// Adds a shader of this source, and returns a material that uses it.
    pub fn scripted(&mut self, source: &str) -> Scripted {
        let id = Uuid::from_u128(unique_number().into());
        self.replace::<Shader>(&id.into(), shader(source));
        let script = Script { shader: id, has_vertex_shader: source.contains("@vertex"), culls_fronts: false };
        let words = self.add(ShaderBuffer::from(vec![UVec4::new(1, 2, 3, 4), UVec4::new(50, 100, 150, 200)]));
        Scripted { tint: vec4(0.9, 0.5, 0.2, 0.6), words, script, ..default() }
    }
}
