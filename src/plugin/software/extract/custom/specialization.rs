//! Turns a custom material's variant into the renderer's material: one with shaders, or else the fallback.

use std::sync::{Arc, OnceLock};

use bevy::{mesh::MeshVertexBufferLayoutRef, prelude::*};

use super::{
    attributes::VertexInput, base_material::decode_standard_material, bindings::resolve_bindings, request::AssetReaders,
};
use crate::{
    plugin::software::{
        custom_materials::{CompileStatus, CustomMaterial, CustomMaterialId, DrawState, MeshViewKey, VariantStatus},
        extract::{
            materials::fallback_material, mesh::meshes::PosedMesh, texture::images::TextureExtractor,
            unsupported::UnsupportedFeatures,
        },
    },
    raster::{BlendMode, MaterialBindings, RasterMaterial, ShaderInstance, Transmission, UniqueId, ViewBuffers},
    shader::{HostCall, LOOP_LIMIT, ShaderPipeline},
};

/// What the entities that share a [`SpecializedMaterial`] have in common.
#[derive(PartialEq, Eq, Hash)]
pub struct SpecializationKey {
    pub material_id: CustomMaterialId,
    pub view: MeshViewKey,
    pub layout: MeshVertexBufferLayoutRef,
    /// It is for the shadow of a material with no prepass shaders of its own, so its shaders are not to run.
    pub wants_fallback: bool,
}

/// A material on one kind of mesh, in the scene that is being extracted.
#[derive(Clone)]
pub struct SpecializedMaterial {
    /// Its `custom` is not set, since that differs from entity to entity.
    pub material: RasterMaterial,
    /// `None` for a fallback.
    pub shaders: Option<BoundShaders>,
}

impl SpecializedMaterial {
    /// Chooses between a variant's shaders and the fallback, and warns of what cannot be drawn. Returns `None` if
    /// nothing is to be drawn yet, as while the material's images load.
    pub fn new(
        custom: &CustomMaterial,
        variant: VariantStatus,
        wants_fallback: bool,
        view_buffers: &Arc<OnceLock<ViewBuffers>>,
        readers: &mut AssetReaders,
    ) -> Option<Self> {
        match (variant.shaders, &variant.draw_state) {
            (CompileStatus::Ready(pipeline), Some(state)) if !wants_fallback => {
                warn_of_limits(custom, state, &pipeline, readers.unsupported);
                let bindings = resolve_bindings(custom, &pipeline, view_buffers.clone(), readers.images)?;
                let material = shaded_material(custom, state, &pipeline);
                let shaders = BoundShaders { state: state.clone(), pipeline, bindings: Arc::new(bindings) };
                return Some(Self { material, shaders: Some(shaders) });
            }
            (CompileStatus::Failed(what), _) => {
                let outcome =
                    if custom.properties.extends_standard { "it is drawn as its base" } else { "it is plain grey" };
                readers.unsupported.warn(&what, outcome);
            }
            (CompileStatus::Compiling, Some(state)) if !wants_fallback => {
                // An occluder is drawn at once, since what is behind it may be culled. Others wait for their shaders.
                let may_occlude = !state.blend_mode.is_blended() && custom.properties.prepass_enabled;
                if !may_occlude {
                    return None;
                }
            }
            // The fallback was asked for, so it does not matter how far the shaders are.
            _ => {}
        }

        let material = fallback(custom, variant.draw_state.as_deref(), wants_fallback, readers.images)?;
        Some(Self { material, shaders: None })
    }
}

/// A variant's programs, with the material's buffers and images that they read.
#[derive(Clone)]
pub struct BoundShaders {
    state: Arc<DrawState>,
    pub pipeline: Arc<ShaderPipeline>,
    bindings: Arc<MaterialBindings>,
}

impl BoundShaders {
    /// Applies the shaders to a mesh. `posed` takes the place of the mesh's own positions, normals and tangents. The
    /// instance's mesh uniform and index are left as zeros.
    pub fn into_instance(
        self,
        custom: &CustomMaterial,
        input: &VertexInput,
        mesh: &Mesh,
        posed: Option<&PosedMesh>,
    ) -> ShaderInstance {
        let Self { state, pipeline, bindings } = self;
        let id = UniqueId::next();
        let posed_vertices = posed.map(|posed| &posed.mesh.vertices);
        let vertex_input =
            pipeline.vertex.as_ref().map(|program| input.for_program(program, mesh, &state, posed_vertices));

        ShaderInstance {
            id,
            pipeline,
            resources: bindings,
            vertex_input,
            mesh_uniform: [0; _],
            instance_index: 0,
            // Lines and points always face the front.
            front_facing: if input.is_triangles() { state.front_facing } else { [true; 2] },
            blend_fixup: state.blend_fixup,
            is_in_prepass: custom.properties.prepass_enabled,
        }
    }
}

/// Warns of the ways in which a material whose shaders run is not drawn as on a GPU.
fn warn_of_limits(
    custom: &CustomMaterial,
    state: &DrawState,
    pipeline: &ShaderPipeline,
    unsupported: &mut UnsupportedFeatures,
) {
    let name = custom.name;
    if let Some(part) = state.unsupported_state {
        unsupported.warn(&format!("the material {name} with {part}"), "that is left out");
    }

    if pipeline.programs().any(|program| program.hit_loop_limit()) {
        let path = state.descriptor.fragment.as_ref().and_then(|fragment| fragment.shader.path());
        let shader = path.map_or_else(String::new, |path| format!(" with the shader {path}"));
        let what = format!("all of the material {name}{shader} (its loops run over {LOOP_LIMIT} iterations)");
        unsupported.warn(&what, "they are cut short");
    }
}

/// The material of a surface that shaders colour. It holds what the renderer's stages around shading need to know.
fn shaded_material(custom: &CustomMaterial, state: &DrawState, pipeline: &ShaderPipeline) -> RasterMaterial {
    // The renderer runs the discard program for masked materials only.
    let blend_mode = if pipeline.discard_program.is_some() { BlendMode::Mask(0.5) } else { state.blend_mode };
    let asks_for_light = |call| matches!(call, HostCall::PbrLighting(_) | HostCall::Shadow(_));

    // Specular transmission puts the surface into a pass that can read what is behind it.
    let transmission = custom.properties.reads_view_transmission_texture.then_some(Transmission {
        diffuse: 0.0,
        specular: 1.0,
        thickness: 0.0,
        ior: 1.0,
        absorption: Vec3::ZERO,
        receives_shadows: false,
        pass: 0,
    });

    RasterMaterial {
        drawn_faces: state.drawn_faces,
        depth_bias: state.depth_bias,
        ignores_depth: state.ignores_depth,
        lit: pipeline.fragment.calls().any(asks_for_light),
        tonemapped: pipeline.is_tonemapped,
        transmission,
        ..RasterMaterial::unlit(Vec4::ONE, blend_mode)
    }
}

/// The material that is drawn without the shaders. Returns `None` until its images have loaded.
fn fallback(
    custom: &CustomMaterial,
    state: Option<&DrawState>,
    is_for_shadow: bool,
    images: &mut TextureExtractor,
) -> Option<RasterMaterial> {
    let mut material = match custom.base_uniform_words() {
        Some(words) => decode_standard_material(custom, &words, state, images)?,
        // Only the shaders know the material's alpha, so without them the whole mesh casts a shadow.
        None if is_for_shadow => fallback_material(AlphaMode::Opaque),
        None => fallback_material(custom.properties.alpha_mode),
    };
    // The pipeline's state is known without compiling, and includes what the material's `specialize` has changed.
    if let Some(state) = state {
        material.drawn_faces = state.drawn_faces;
        material.depth_bias = state.depth_bias;
    }
    Some(material)
}
