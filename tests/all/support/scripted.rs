//! Materials whose shaders a test writes, and one game under both renderers.

use std::sync::atomic::{AtomicU32, Ordering};

use bevy::{
    asset::uuid::Uuid,
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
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
use image::RgbaImage;

use super::{Game, Run, has_gpu};
use crate::common::headless;

/// A vertex shader gets it at location 8, if the mesh has it.
pub const PACKED: MeshVertexAttribute = MeshVertexAttribute::new("packed", 7_654_321, VertexFormat::Unorm8x4);

const BINDINGS: &str = "
@group(GROUP) @binding(100) var<uniform> tint: vec4f;
@group(GROUP) @binding(101) var picture: texture_2d<f32>;
@group(GROUP) @binding(102) var picture_sampler: sampler;
@group(GROUP) @binding(103) var layers: texture_2d_array<f32>;
@group(GROUP) @binding(104) var layers_sampler: sampler;
@group(GROUP) @binding(105) var cube: texture_cube<f32>;
@group(GROUP) @binding(106) var volume: texture_3d<f32>;
@group(GROUP) @binding(107) var<storage> words: array<vec4u>;
";

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Script {
    pub shader: Uuid,
    pub has_vertex_shader: bool,
    pub culls_fronts: bool,
}

#[derive(Asset, TypePath, AsBindGroup, Clone, Default)]
#[bind_group_data(Script)]
pub struct Scripted {
    #[uniform(100)]
    pub tint: Vec4,
    #[texture(101)]
    #[sampler(102)]
    pub picture: Option<Handle<Image>>,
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
    pub refracts: bool,
}

pub type Extended = ExtendedMaterial<StandardMaterial, Scripted>;

impl From<&Scripted> for Script {
    fn from(material: &Scripted) -> Self {
        material.script
    }
}

impl Script {
    /// A prepass keeps Bevy's shaders.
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
            descriptor.vertex.buffers[0]
                .attributes
                .extend(layout.0.get_layout(&[PACKED.at_shader_location(8)])?.attributes);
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

pub fn add_scripted(app: &mut App) {
    app.add_plugins((MaterialPlugin::<Scripted>::default(), MaterialPlugin::<Extended>::default()))
        .add_plugins((Material2dPlugin::<Scripted>::default(), SoftwareMaterial2dPlugin::<Scripted>::default()))
        .add_plugins((UiMaterialPlugin::<Scripted>::default(), SoftwareUiMaterialPlugin::<Scripted>::default()));
}

fn next_number() -> u32 {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    COUNT.fetch_add(1, Ordering::Relaxed)
}

/// With the bindings of `Scripted` after it.
pub fn shader(source: &str) -> Shader {
    let group = if source.contains("UiVertexOutput") { "1" } else { "#{MATERIAL_BIND_GROUP}" };
    let path = format!("script_{}.wgsl", next_number());
    Shader::from_wgsl(source.to_owned() + &BINDINGS.replace("GROUP", group), path)
}

/// A fragment shader for a 3D mesh with this body, which has `in` and `is_front`.
pub fn fragment(body: &str) -> String {
    format!(
        "#import bevy_pbr::{{forward_io::VertexOutput, mesh_functions, mesh_view_bindings as bound, pbr_functions as pbr, pbr_fragment}}
        @fragment fn fragment(in: VertexOutput, @builtin(front_facing) is_front: bool) -> @location(0) vec4f {{ {body} }}"
    )
}

impl Game {
    pub fn scripted(&mut self, source: &str) -> Scripted {
        let id = Uuid::from_u128(next_number().into());
        self.replace::<Shader>(&id.into(), shader(source));
        let script = Script { shader: id, has_vertex_shader: source.contains("@vertex"), culls_fronts: false };
        let words = self.add(ShaderBuffer::from(vec![UVec4::new(1, 2, 3, 4), UVec4::new(50, 100, 150, 200)]));
        Scripted { tint: vec4(0.9, 0.5, 0.2, 0.6), words, script, ..default() }
    }

    pub fn put<M: Material>(&mut self, mesh: impl Into<Mesh>, material: M, at: impl Into<Vec3>) -> Entity {
        let (mesh, material) = (self.add(mesh), self.add::<M>(material));
        self.spawn((Mesh3d(mesh), MeshMaterial3d(material), Transform::from_translation(at.into())))
    }
}

impl Run {
    pub fn without_effects(&mut self) {
        self.game.insert(self.camera, (Msaa::Off, Tonemapping::None, DebandDither::Disabled));
    }
}

/// Bevy's picture and then ours, or `None` if there is no driver.
pub fn both_pictures(size: UVec2, build: impl Fn(&mut Run)) -> Option<[RgbaImage; 2]> {
    has_gpu().then(|| [RendererChoice::Gpu, RendererChoice::Software].map(|choice| picture(choice, size, &build)))
}

pub fn picture(choice: RendererChoice, size: UVec2, build: &impl Fn(&mut Run)) -> RgbaImage {
    let mut run = Run::new(false, size, headless::plugins(choice, size), &add_scripted);
    build(&mut run);
    // The same number of frames, since shaders may read the time.
    let last = (0..8).map(|_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        run.render_frame()
    });
    let picture = last.collect::<Vec<_>>().remove(7);
    let faults: Vec<_> =
        run.warnings().into_iter().filter(|line| line.contains("ERROR") || line.contains("sightline")).collect();
    assert_eq!(faults, [""; 0]);
    picture
}
