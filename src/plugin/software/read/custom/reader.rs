//! Makes the materials of entities that have shaders of their own.

use std::sync::{Arc, OnceLock};

use bevy::{ecs::system::SystemParam, mesh::MeshTag, platform::collections::HashMap, prelude::*};

use super::{
    attributes::{MeshInput, MeshInputs},
    base, bindings,
    request::{Request, Tools},
    uniforms::{Clock, Outlook, mesh_words, uniforms_of},
};
use crate::{
    plugin::software::{
        custom::{CustomMaterial, CustomMaterials, DrawState, MaterialId, Progress, Variants, ViewKey},
        read::{
            materials::stand_in,
            meshes::{Meshes, Posed},
        },
    },
    raster::{Alpha, Custom, Identity, Material, Renderer, Resources, Scene, Transmission, Uniforms, shade_vertices},
    shader::{Call, Image as ShaderImage, LOOP_LIMIT, Pipeline},
};

/// A material on one kind of mesh, in the scene that is being read.
#[derive(Clone)]
pub(super) struct Prepared {
    /// Without `custom`.
    pub(super) material: Material,
    pub(super) shading: Option<(Arc<DrawState>, Arc<Pipeline>, Arc<Resources>)>,
}

#[derive(Default)]
pub struct Reading {
    view: ViewKey,
    uniforms: Arc<OnceLock<Uniforms>>,
    prepared: HashMap<(MaterialId, ViewKey, bevy::mesh::MeshVertexBufferLayoutRef, bool), Option<Prepared>>,
}

#[derive(SystemParam)]
pub struct Customs<'w, 's> {
    pub materials: Res<'w, CustomMaterials>,
    variants: Variants<'w, 's>,
    pub(super) inputs: MeshInputs<'w, 's>,
    clock: Clock<'w>,
    tags: Query<'w, 's, &'static MeshTag>,
    reading: Local<'s, Reading>,
    /// For nodes of the user interface.
    pub(super) renderer: Local<'s, Renderer>,
}

impl Customs<'_, '_> {
    pub fn refresh(&mut self) {
        self.variants.refresh();
        self.inputs.refresh();
    }

    pub fn has(&self, entity: Entity) -> bool {
        !self.materials.entities.is_empty() && self.materials.entities.contains_key(&entity)
    }

    /// Whether the instance that a camera sees also casts the entity's shadow.
    pub fn casts_as_seen(&self, entity: Entity) -> bool {
        !self.has(entity)
            || self.material_of(entity).is_some_and(|(_, own)| own.traits.casts_shadows && own.traits.shapes_its_shadow)
    }

    pub(super) fn material_of(&self, entity: Entity) -> Option<(MaterialId, Arc<CustomMaterial>)> {
        let id = *self.materials.entities.get(&entity)?;
        Some((id, self.materials.assets.get(&id)?.clone()))
    }

    pub fn begin_scene(&mut self, outlook: &Outlook) {
        let (is_hdr, has_fog, has_depths) = (outlook.is_hdr, outlook.has_fog, outlook.has_depths);
        let view = ViewKey {
            is_hdr,
            has_fog,
            has_depths,
            is_orthographic: outlook.clip_from_view.w_axis.w == 1.0,
            ..default()
        };
        *self.reading = Reading { view, ..default() };
    }

    /// Call it once the scene has all of its instances and lights.
    pub fn finish_scene(&mut self, outlook: &Outlook, scene: &mut Scene, max_threads: usize) {
        let mut pipelines =
            self.reading.prepared.values().flatten().filter_map(|own| Some(&own.shading.as_ref()?.1)).peekable();
        if pipelines.peek().is_some() {
            let reads_depths = |call| matches!(call, Call::Image { image: ShaderImage::Depths, .. });
            scene.needs_depths = pipelines.any(|pipeline| pipeline.fragment.calls().any(reads_depths));
            self.reading.uniforms.get_or_init(|| uniforms_of(outlook, scene, &self.clock));
            shade_vertices(scene, max_threads);
        }
    }

    /// `None` if there is nothing to draw, or not yet.
    pub fn read(
        &mut self,
        entity: Entity,
        request: &Request,
        scene: &Scene,
        tools: &mut Tools,
    ) -> Option<(Posed, Material)> {
        let (id, custom) =
            self.material_of(entity).filter(|(_, own)| own.traits.casts_shadows || !request.is_for_shadow)?;
        let (pose, input) = (
            |meshes: &mut Meshes| meshes.get(entity, request.mesh, request.transform, request.deforms, &scene.camera),
            self.inputs.get(request.mesh),
        );
        // Reading the mesh reports why it cannot be used.
        let Some(input) = input else { return pose(tools.meshes).and(None) };
        let view = ViewKey { has_lightmap: request.has_lightmap, topology: input.topology, ..self.reading.view };
        let is_plain = request.is_for_shadow && !custom.traits.shapes_its_shadow;
        let Prepared { mut material, shading } = self.prepared((id, &custom), view, &input, is_plain, tools)?;
        if !input.is_triangles() {
            (material.sides, material.double_sided) = ([true; 2], false);
        }
        let Some(shading) = shading else { return Some((pose(tools.meshes)?, material)) };

        let is_as_given = shading.1.vertex.is_some() && !(request.deforms && input.is_triangles());
        let posed = if is_as_given { Posed::unmade(request.transform) } else { pose(tools.meshes)? };
        let tag = self.tags.get(entity).map_or(0, |tag| tag.0);
        let mut own = own_custom(
            &custom,
            shading,
            &input,
            self.inputs.assets.get(request.mesh)?,
            (!is_as_given).then_some(&posed),
        );
        (own.mesh, own.index) = (mesh_words(request, posed.world_from_local, tag, custom.surface), entity.index_u32());
        material.custom = Some(Arc::new(own));
        Some((posed, material))
    }

    pub(super) fn prepared(
        &mut self,
        (id, custom): (MaterialId, &CustomMaterial),
        view: ViewKey,
        input: &MeshInput,
        is_plain: bool,
        tools: &mut Tools,
    ) -> Option<Prepared> {
        let Reading { prepared, uniforms, .. } = &mut *self.reading;
        let prepare = || {
            let (state, progress) = self.variants.get(custom, view, &input.layout);
            let (name, fallback) = (
                custom.name,
                if custom.traits.extends_standard { "it is drawn as its base" } else { "it is plain grey" },
            );
            match (progress, state.clone()) {
                (Progress::Ready(pipeline), Some(state)) if !is_plain => {
                    if let Some(part) = state.left_out {
                        tools.unsupported.warn(&format!("the material {name} with {part}"), "that is left out");
                    }
                    if pipeline.programs().any(|program| program.has_overrun()) {
                        let shader = state.descriptor.fragment.as_ref().and_then(|fragment| fragment.shader.path());
                        let shader = shader.map_or_else(String::new, |path| format!(" with the shader {path}"));
                        let what =
                            format!("all of the material {name}{shader} (its loops turn over {LOOP_LIMIT} times)");
                        tools.unsupported.warn(&what, "they are cut short");
                    }
                    let resources =
                        Arc::new(bindings::resources_of(custom, &pipeline, uniforms.clone(), tools.images)?);
                    return Some(Prepared {
                        material: shell(custom, &state, &pipeline),
                        shading: Some((state, pipeline, resources)),
                    });
                }
                (Progress::Failed(what), _) => tools.unsupported.warn(&what, fallback),
                // A wall is there at once, since it may hide what is behind it.
                (Progress::Compiling, Some(state))
                    if !is_plain && (state.alpha.is_blended() || !custom.traits.is_in_prepass) =>
                {
                    return None;
                }
                _ => {}
            }
            let mut material = match custom.base_words() {
                Some(words) => base::material_of(custom, &words, state.as_deref(), tools.images)?,
                None => stand_in(if is_plain { AlphaMode::Opaque } else { custom.traits.alpha_mode }),
            };
            state.iter().for_each(|state| (material.sides, material.depth_bias) = (state.sides, state.depth_bias));
            Some(Prepared { material, shading: None })
        };
        prepared.entry((id, view, input.layout.clone(), is_plain)).or_insert_with(prepare).clone()
    }
}

/// What the renderer's stages around shading need to know.
fn shell(custom: &CustomMaterial, state: &DrawState, pipeline: &Pipeline) -> Material {
    let refraction = Transmission {
        diffuse: 0.0,
        specular: 1.0,
        thickness: 0.0,
        ior: 1.0,
        absorption: Vec3::ZERO,
        takes_shadows: false,
        pass: 0,
    };
    Material {
        sides: state.sides,
        depth_bias: state.depth_bias,
        ignores_depth: state.ignores_depth,
        lit: pipeline.fragment.calls().any(|call| matches!(call, Call::Light(_) | Call::Shadow(_))),
        tonemapped: pipeline.is_tonemapped,
        transmission: custom.traits.refracts.then_some(refraction),
        ..Material::flat(Vec4::ONE, if pipeline.discards.is_some() { Alpha::Mask(0.5) } else { state.alpha })
    }
}

/// With no place and no index yet. `posed` takes the place of the mesh's own positions, normals and tangents.
pub(super) fn own_custom(
    custom: &CustomMaterial,
    (state, pipeline, resources): (Arc<DrawState>, Arc<Pipeline>, Arc<Resources>),
    input: &MeshInput,
    mesh: &Mesh,
    posed: Option<&Posed>,
) -> Custom {
    Custom {
        identity: Identity::fresh(),
        source: pipeline
            .vertex
            .as_ref()
            .map(|program| input.source(mesh, &state, program, posed.map(|posed| &posed.mesh.vertices))),
        pipeline,
        resources,
        mesh: [0; _],
        index: 0,
        facing: if input.is_triangles() { state.facing } else { [true; 2] },
        rework: state.rework,
        is_in_prepass: custom.traits.is_in_prepass,
    }
}
