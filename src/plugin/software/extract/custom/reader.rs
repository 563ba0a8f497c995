//! Makes the renderer's material for each entity that has shaders of its own.

use std::sync::{Arc, OnceLock};

use bevy::{ecs::system::SystemParam, mesh::MeshTag, platform::collections::HashMap, prelude::*};

use super::{
    attributes::VertexInputs,
    request::{AssetReaders, CustomMeshRequest},
    specialization::{SpecializationKey, SpecializedMaterial},
    uniforms::{GlobalsSource, ViewUniformInputs, build_view_uniforms, mesh_words},
};
use crate::{
    plugin::software::{
        custom_materials::{CustomMaterial, CustomMaterialId, CustomMaterials, MeshViewKey, ShaderVariants},
        extract::mesh::meshes::{MeshExtractor, PosedMesh},
    },
    raster::{RasterMaterial, RasterScene, Renderer, ViewBuffers, shade_vertices},
    shader::{HostCall, ShaderImage},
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
            // Bevy's own test: a perspective projection has a zero there.
            is_orthographic: camera.clip_from_view.w_axis.w == 1.0,
            ..default()
        };
        *self.scene_state = CustomSceneState { view, ..default() };
    }

    /// Fills the view's buffers and runs the vertex shaders. Call it once the scene has all its instances and lights.
    pub fn finish_scene(&mut self, camera: &ViewUniformInputs, scene: &mut RasterScene, max_threads: usize) {
        let materials = self.scene_state.specialized.values().flatten();
        let mut shaders = materials.filter_map(|material| material.shaders.as_ref()).peekable();
        // A scene that runs no shaders needs none of the buffers.
        if shaders.peek().is_none() {
            return;
        }

        let reads_depth = |call| matches!(call, HostCall::Image { image: ShaderImage::DepthPrepass, .. });
        scene.needs_depth_prepass = shaders.any(|shaders| shaders.pipeline.fragment.calls().any(reads_depth));
        // Vertex shaders read the view's buffers too, so those are filled first.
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

        // Posing is put off, since a mesh with a vertex shader may not need it.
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
        // A fallback is drawn as any other mesh is.
        let Some(shaders) = shaders else { return Some((pose(readers.meshes)?, material)) };

        // A vertex shader makes its own mesh from the asset's attributes, unless they are to be deformed first.
        let needs_pose = shaders.pipeline.vertex.is_none() || (request.is_deformed && input.is_triangles());
        let posed = if needs_pose { pose(readers.meshes)? } else { PosedMesh::placeholder(request.transform) };
        let mesh = self.mesh_inputs.assets.get(request.mesh)?;
        let tag = self.tags.get(entity).map_or(0, |tag| tag.0);

        // Add what differs from entity to entity.
        let mut instance = shaders.into_instance(&custom, &input, mesh, needs_pose.then_some(&posed));
        instance.mesh_uniform = mesh_words(request, posed.world_from_local, tag, custom.domain);
        // Any number does for a lookup, since the array of meshes gives this instance's for every index.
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
        // A `None` is cached too, so a material that has to wait is tried only once for a scene.
        let material = specialized.entry(key).or_insert_with_key(|key| {
            let variant = self.variants.get_or_compile(custom, key.view, &key.layout);
            SpecializedMaterial::new(custom, variant, key.wants_fallback, view_buffers, readers)
        });
        material.clone()
    }
}
