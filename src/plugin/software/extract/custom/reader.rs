//! Makes the renderer's material for each entity that has shaders of its own.

use std::sync::{Arc, OnceLock};

use bevy::{
    ecs::system::SystemParam,
    mesh::{MeshTag, MeshVertexBufferLayoutRef},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    attributes::{VertexInput, VertexInputs},
    base_material::decode_standard_material,
    bindings::resolve_bindings,
    request::{AssetReaders, CustomMeshRequest},
    uniforms::{GlobalsSource, ViewUniformInputs, build_view_uniforms, mesh_words},
};
use crate::{
    plugin::software::{
        custom_materials::{
            CompileStatus, CustomMaterial, CustomMaterialId, CustomMaterials, DrawState, MeshViewKey, ShaderVariants,
            VariantStatus,
        },
        extract::{
            materials::fallback_material,
            mesh::meshes::{MeshExtractor, PosedMesh},
            texture::images::TextureExtractor,
            unsupported::UnsupportedFeatures,
        },
    },
    raster::{
        BlendMode, MaterialBindings, RasterMaterial, RasterScene, Renderer, ShaderInstance, Transmission, UniqueId,
        ViewBuffers, shade_vertices,
    },
    shader::{HostCall, LOOP_LIMIT, ShaderImage, ShaderPipeline},
};

/// What is kept while one scene is extracted.
#[derive(Default)]
pub struct CustomSceneState {
    /// The camera's part of each key. The mesh's part is at its default.
    view: MeshViewKey,
    /// All materials of the scene share these, which are filled once its lights are known.
    view_buffers: Arc<OnceLock<ViewBuffers>>,
    /// `None` stands for a material that is not to be drawn yet.
    specialized: HashMap<SpecializationKey, Option<SpecializedMaterial>>,
}

/// Extracts the entities that have custom materials.
///
/// For each scene, call [`begin_scene`](Self::begin_scene), then [`read`](Self::read) for each entity, and then
/// [`finish_scene`](Self::finish_scene).
#[derive(SystemParam)]
pub struct CustomMaterialReader<'w, 's> {
    pub materials: Res<'w, CustomMaterials>,
    variants: ShaderVariants<'w, 's>,
    pub(super) mesh_inputs: VertexInputs<'w, 's>,
    globals: GlobalsSource<'w>,
    tags: Query<'w, 's, &'static MeshTag>,
    scene_state: Local<'s, CustomSceneState>,
    /// Draws the UI's nodes, each of which is a scene of its own.
    pub(super) ui_renderer: Local<'s, Renderer>,
}

impl CustomMaterialReader<'_, '_> {
    /// Takes in the changes to shaders and meshes. Call it once a frame.
    pub fn refresh(&mut self) {
        self.variants.refresh();
        self.mesh_inputs.refresh();
    }

    pub fn has_custom_material(&self, entity: Entity) -> bool {
        // Most games have none, and then pay for no lookup.
        !self.materials.entities.is_empty() && self.materials.entities.contains_key(&entity)
    }

    /// Whether the instance that a camera sees also casts the entity's shadow. A custom material with no prepass
    /// shaders of its own casts the shadow of its fallback, which takes another instance.
    pub fn main_instance_casts_shadow(&self, entity: Entity) -> bool {
        if !self.has_custom_material(entity) {
            return true;
        }
        self.material_of(entity)
            .is_some_and(|(_, custom)| custom.properties.casts_shadows && custom.properties.has_custom_prepass_shader)
    }

    /// An entity's custom material, if it has one that is ready.
    pub(super) fn material_of(&self, entity: Entity) -> Option<(CustomMaterialId, Arc<CustomMaterial>)> {
        let id = *self.materials.entities.get(&entity)?;
        Some((id, self.materials.assets.get(&id)?.clone()))
    }

    /// Forgets the last scene, and takes the camera of the next.
    pub fn begin_scene(&mut self, camera: &ViewUniformInputs) {
        let view = MeshViewKey {
            is_hdr: camera.is_hdr,
            has_fog: camera.has_fog,
            has_depth_prepass: camera.has_depth_prepass,
            is_orthographic: camera.clip_from_view.w_axis.w == 1.0,
            ..default()
        };
        *self.scene_state = CustomSceneState { view, ..default() };
    }

    /// Fills the view's buffers and runs the vertex shaders. Call it once the scene has all of its instances and lights.
    pub fn finish_scene(&mut self, camera: &ViewUniformInputs, scene: &mut RasterScene, max_threads: usize) {
        let materials = self.scene_state.specialized.values().flatten();
        let mut shaders = materials.filter_map(|material| material.shaders.as_ref()).peekable();
        if shaders.peek().is_none() {
            return;
        }

        let reads_depth = |call| matches!(call, HostCall::Image { image: ShaderImage::DepthPrepass, .. });
        scene.needs_depth_prepass = shaders.any(|shaders| shaders.pipeline.fragment.calls().any(reads_depth));
        self.scene_state.view_buffers.get_or_init(|| build_view_uniforms(camera, scene, &self.globals));
        shade_vertices(scene, max_threads);
    }

    /// The mesh and the material with which to draw an entity. Returns `None` if there is nothing to draw, or not yet.
    pub fn read(
        &mut self,
        entity: Entity,
        request: &CustomMeshRequest,
        scene: &RasterScene,
        readers: &mut AssetReaders,
    ) -> Option<(PosedMesh, RasterMaterial)> {
        let (material_id, custom) = self.material_of(entity)?;
        if request.is_shadow_pass && !custom.properties.casts_shadows {
            return None;
        }

        let pose = |meshes: &mut MeshExtractor| {
            meshes.posed_mesh(entity, request.mesh, request.transform, request.is_deformed, &scene.camera)
        };
        let Some(input) = self.mesh_inputs.get(request.mesh) else {
            // Extracting the mesh in the usual way reports why it cannot be used.
            pose(readers.meshes);
            return None;
        };

        let key = SpecializationKey {
            material_id,
            view: MeshViewKey { has_lightmap: request.has_lightmap, topology: input.topology, ..self.scene_state.view },
            layout: input.layout.clone(),
            wants_fallback: request.is_shadow_pass && !custom.properties.has_custom_prepass_shader,
        };
        let SpecializedMaterial { mut material, shaders } = self.specialize(key, &custom, readers)?;
        if !input.is_triangles() {
            // Lines and points have no back.
            material.drawn_faces = [true; 2];
            material.double_sided = false;
        }
        let Some(shaders) = shaders else { return Some((pose(readers.meshes)?, material)) };

        // A vertex shader makes its own mesh from the asset's attributes, unless they are to be deformed first.
        let needs_pose = shaders.pipeline.vertex.is_none() || (request.is_deformed && input.is_triangles());
        let posed = if needs_pose { pose(readers.meshes)? } else { PosedMesh::placeholder(request.transform) };
        let mesh = self.mesh_inputs.assets.get(request.mesh)?;
        let tag = self.tags.get(entity).map_or(0, |tag| tag.0);

        let mut instance = shaders.into_instance(&custom, &input, mesh, needs_pose.then_some(&posed));
        instance.mesh_uniform = mesh_words(request, posed.world_from_local, tag, custom.domain);
        instance.instance_index = entity.index_u32();
        material.custom = Some(Arc::new(instance));
        Some((posed, material))
    }

    /// Specialises a material once for a scene. Returns `None` if it is not to be drawn yet.
    pub(super) fn specialize(
        &mut self,
        key: SpecializationKey,
        custom: &CustomMaterial,
        readers: &mut AssetReaders,
    ) -> Option<SpecializedMaterial> {
        let CustomSceneState { specialized, view_buffers, .. } = &mut *self.scene_state;
        let material = specialized.entry(key).or_insert_with_key(|key| {
            let variant = self.variants.get_or_compile(custom, key.view, &key.layout);
            SpecializedMaterial::new(custom, variant, key.wants_fallback, view_buffers, readers)
        });
        material.clone()
    }
}

/// What the entities that share a [`SpecializedMaterial`] have in common.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct SpecializationKey {
    pub material_id: CustomMaterialId,
    pub view: MeshViewKey,
    pub layout: MeshVertexBufferLayoutRef,
    /// It is for the shadow of a material with no prepass shaders of its own, so its shaders are not to run.
    pub wants_fallback: bool,
}

/// A material on one kind of mesh, in the scene that is being extracted.
#[derive(Clone)]
pub(super) struct SpecializedMaterial {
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
            _ => {}
        }

        let material = fallback(custom, variant.draw_state.as_deref(), wants_fallback, readers.images)?;
        Some(Self { material, shaders: None })
    }
}

/// A variant's programs, with the material's buffers and images that they read.
#[derive(Clone)]
pub(super) struct BoundShaders {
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
        None if is_for_shadow => fallback_material(AlphaMode::Opaque),
        None => fallback_material(custom.properties.alpha_mode),
    };
    if let Some(state) = state {
        material.drawn_faces = state.drawn_faces;
        material.depth_bias = state.depth_bias;
    }
    Some(material)
}
