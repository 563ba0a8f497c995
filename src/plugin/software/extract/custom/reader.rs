//! Makes the materials of entities that have shaders of their own.

use std::sync::{Arc, OnceLock};

use bevy::{ecs::system::SystemParam, mesh::MeshTag, platform::collections::HashMap, prelude::*};

use super::{
    attributes::{VertexInput, VertexInputs},
    base_material, bindings,
    request::{AssetReaders, CustomMeshRequest},
    uniforms::{GlobalsSource, ViewUniformInputs, build_view_uniforms, mesh_words},
};
use crate::{
    plugin::software::{
        custom_materials::{
            CompileStatus, CustomMaterial, CustomMaterialId, CustomMaterials, DrawState, MeshViewKey, ShaderVariants,
        },
        extract::{
            materials::fallback_material,
            mesh::meshes::{MeshExtractor, PosedMesh},
        },
    },
    raster::{
        BlendMode, MaterialBindings, RasterMaterial, RasterScene, Renderer, ShaderInstance, Transmission, UniqueId,
        ViewBuffers, shade_vertices,
    },
    shader::{HostCall, LOOP_LIMIT, ShaderImage, ShaderPipeline},
};

/// A material on one kind of mesh, in the scene that is being read.
#[derive(Clone)]
pub(super) struct SpecializedMaterial {
    /// Without `custom`.
    pub(super) material: RasterMaterial,
    pub(super) shading: Option<(Arc<DrawState>, Arc<ShaderPipeline>, Arc<MaterialBindings>)>,
}

#[derive(Default)]
pub struct CustomSceneState {
    view: MeshViewKey,
    uniforms: Arc<OnceLock<ViewBuffers>>,
    specialized: HashMap<
        (CustomMaterialId, MeshViewKey, bevy::mesh::MeshVertexBufferLayoutRef, bool),
        Option<SpecializedMaterial>,
    >,
}

#[derive(SystemParam)]
pub struct CustomMaterialReader<'w, 's> {
    pub materials: Res<'w, CustomMaterials>,
    variants: ShaderVariants<'w, 's>,
    pub(super) mesh_inputs: VertexInputs<'w, 's>,
    clock: GlobalsSource<'w>,
    tags: Query<'w, 's, &'static MeshTag>,
    scene_state: Local<'s, CustomSceneState>,
    /// For nodes of the user interface.
    pub(super) ui_renderer: Local<'s, Renderer>,
}

impl CustomMaterialReader<'_, '_> {
    pub fn refresh(&mut self) {
        self.variants.refresh();
        self.mesh_inputs.refresh();
    }

    pub fn has_custom_material(&self, entity: Entity) -> bool {
        !self.materials.entities.is_empty() && self.materials.entities.contains_key(&entity)
    }

    /// Whether the instance that a camera sees also casts the entity's shadow.
    pub fn main_instance_casts_shadow(&self, entity: Entity) -> bool {
        !self.has_custom_material(entity)
            || self
                .material_of(entity)
                .is_some_and(|(_, own)| own.properties.casts_shadows && own.properties.has_custom_prepass_shader)
    }

    pub(super) fn material_of(&self, entity: Entity) -> Option<(CustomMaterialId, Arc<CustomMaterial>)> {
        let id = *self.materials.entities.get(&entity)?;
        Some((id, self.materials.assets.get(&id)?.clone()))
    }

    pub fn begin_scene(&mut self, outlook: &ViewUniformInputs) {
        let (is_hdr, has_fog, has_depths) = (outlook.is_hdr, outlook.has_fog, outlook.has_depth_prepass);
        let view = MeshViewKey {
            is_hdr,
            has_fog,
            has_depth_prepass: has_depths,
            is_orthographic: outlook.clip_from_view.w_axis.w == 1.0,
            ..default()
        };
        *self.scene_state = CustomSceneState { view, ..default() };
    }

    /// Call it once the scene has all of its instances and lights.
    pub fn finish_scene(&mut self, outlook: &ViewUniformInputs, scene: &mut RasterScene, max_threads: usize) {
        let mut pipelines =
            self.scene_state.specialized.values().flatten().filter_map(|own| Some(&own.shading.as_ref()?.1)).peekable();
        if pipelines.peek().is_some() {
            let reads_depths = |call| matches!(call, HostCall::Image { image: ShaderImage::DepthPrepass, .. });
            scene.needs_depth_prepass = pipelines.any(|pipeline| pipeline.fragment.calls().any(reads_depths));
            self.scene_state.uniforms.get_or_init(|| build_view_uniforms(outlook, scene, &self.clock));
            shade_vertices(scene, max_threads);
        }
    }

    /// `None` if there is nothing to draw, or not yet.
    pub fn read(
        &mut self,
        entity: Entity,
        request: &CustomMeshRequest,
        scene: &RasterScene,
        tools: &mut AssetReaders,
    ) -> Option<(PosedMesh, RasterMaterial)> {
        let (id, custom) =
            self.material_of(entity).filter(|(_, own)| own.properties.casts_shadows || !request.is_shadow_pass)?;
        let (pose, input) = (
            |meshes: &mut MeshExtractor| {
                meshes.posed_mesh(entity, request.mesh, request.transform, request.is_deformed, &scene.camera)
            },
            self.mesh_inputs.get(request.mesh),
        );
        // Reading the mesh reports why it cannot be used.
        let Some(input) = input else { return pose(tools.meshes).and(None) };
        let view =
            MeshViewKey { has_lightmap: request.has_lightmap, topology: input.topology, ..self.scene_state.view };
        let is_plain = request.is_shadow_pass && !custom.properties.has_custom_prepass_shader;
        let SpecializedMaterial { mut material, shading } =
            self.specialize((id, &custom), view, &input, is_plain, tools)?;
        if !input.is_triangles() {
            (material.drawn_faces, material.double_sided) = ([true; 2], false);
        }
        let Some(shading) = shading else { return Some((pose(tools.meshes)?, material)) };

        let is_as_given = shading.1.vertex.is_some() && !(request.is_deformed && input.is_triangles());
        let posed = if is_as_given { PosedMesh::placeholder(request.transform) } else { pose(tools.meshes)? };
        let tag = self.tags.get(entity).map_or(0, |tag| tag.0);
        let mut own = build_custom_shading(
            &custom,
            shading,
            &input,
            self.mesh_inputs.assets.get(request.mesh)?,
            (!is_as_given).then_some(&posed),
        );
        (own.mesh_uniform, own.instance_index) =
            (mesh_words(request, posed.world_from_local, tag, custom.domain), entity.index_u32());
        material.custom = Some(Arc::new(own));
        Some((posed, material))
    }

    pub(super) fn specialize(
        &mut self,
        (id, custom): (CustomMaterialId, &CustomMaterial),
        view: MeshViewKey,
        input: &VertexInput,
        is_plain: bool,
        tools: &mut AssetReaders,
    ) -> Option<SpecializedMaterial> {
        let CustomSceneState { specialized: prepared, uniforms, .. } = &mut *self.scene_state;
        let prepare = || {
            let (state, progress) = self.variants.get_or_compile(custom, view, &input.layout);
            let (name, fallback) = (
                custom.name,
                if custom.properties.extends_standard { "it is drawn as its base" } else { "it is plain grey" },
            );
            match (progress, state.clone()) {
                (CompileStatus::Ready(pipeline), Some(state)) if !is_plain => {
                    if let Some(part) = state.unsupported_state {
                        tools.unsupported.warn(&format!("the material {name} with {part}"), "that is left out");
                    }
                    if pipeline.programs().any(|program| program.hit_loop_limit()) {
                        let shader = state.descriptor.fragment.as_ref().and_then(|fragment| fragment.shader.path());
                        let shader = shader.map_or_else(String::new, |path| format!(" with the shader {path}"));
                        let what =
                            format!("all of the material {name}{shader} (its loops turn over {LOOP_LIMIT} times)");
                        tools.unsupported.warn(&what, "they are cut short");
                    }
                    let resources =
                        Arc::new(bindings::resolve_resources(custom, &pipeline, uniforms.clone(), tools.images)?);
                    return Some(SpecializedMaterial {
                        material: base_raster_material(custom, &state, &pipeline),
                        shading: Some((state, pipeline, resources)),
                    });
                }
                (CompileStatus::Failed(what), _) => tools.unsupported.warn(&what, fallback),
                // A wall is there at once, since it may hide what is behind it.
                (CompileStatus::Compiling, Some(state))
                    if !is_plain && (state.alpha.is_blended() || !custom.properties.prepass_enabled) =>
                {
                    return None;
                }
                _ => {}
            }
            let mut material = match custom.base_uniform_words() {
                Some(words) => base_material::decode_standard_material(custom, &words, state.as_deref(), tools.images)?,
                None => fallback_material(if is_plain { AlphaMode::Opaque } else { custom.properties.alpha_mode }),
            };
            state
                .iter()
                .for_each(|state| (material.drawn_faces, material.depth_bias) = (state.drawn_sides, state.depth_bias));
            Some(SpecializedMaterial { material, shading: None })
        };
        prepared.entry((id, view, input.layout.clone(), is_plain)).or_insert_with(prepare).clone()
    }
}

/// What the renderer's stages around shading need to know.
fn base_raster_material(custom: &CustomMaterial, state: &DrawState, pipeline: &ShaderPipeline) -> RasterMaterial {
    let refraction = Transmission {
        diffuse: 0.0,
        specular: 1.0,
        thickness: 0.0,
        ior: 1.0,
        absorption: Vec3::ZERO,
        receives_shadows: false,
        pass: 0,
    };
    RasterMaterial {
        drawn_faces: state.drawn_sides,
        depth_bias: state.depth_bias,
        ignores_depth: state.ignores_depth,
        lit: pipeline.fragment.calls().any(|call| matches!(call, HostCall::PbrLighting(_) | HostCall::Shadow(_))),
        tonemapped: pipeline.is_tonemapped,
        transmission: custom.properties.reads_view_transmission_texture.then_some(refraction),
        ..RasterMaterial::unlit(
            Vec4::ONE,
            if pipeline.discard_program.is_some() { BlendMode::Mask(0.5) } else { state.alpha },
        )
    }
}

/// With no place and no index yet. `posed` takes the place of the mesh's own positions, normals and tangents.
pub(super) fn build_custom_shading(
    custom: &CustomMaterial,
    (state, pipeline, resources): (Arc<DrawState>, Arc<ShaderPipeline>, Arc<MaterialBindings>),
    input: &VertexInput,
    mesh: &Mesh,
    posed: Option<&PosedMesh>,
) -> ShaderInstance {
    ShaderInstance {
        id: UniqueId::next(),
        vertex_input: pipeline
            .vertex
            .as_ref()
            .map(|program| input.vertex_source(mesh, &state, program, posed.map(|posed| &posed.mesh.vertices))),
        pipeline,
        resources,
        mesh_uniform: [0; _],
        instance_index: 0,
        front_facing: if input.is_triangles() { state.front_facing } else { [true; 2] },
        blend_fixup: state.blend_fixup,
        is_in_prepass: custom.properties.prepass_enabled,
    }
}
