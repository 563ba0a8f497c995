//! Lowers what a shader uses of Bevy's shader library: the bindings of its views and meshes, and its *intrinsics*,
//! the functions that the host has native code for. Any other function of Bevy's is inlined, as the game's own are.

use std::f32::consts::E;

use naga::{AddressSpace, Function, GlobalVariable, Handle, Module, Type, TypeInner};

use super::{context::Lowering, math::power, value::Value};
use crate::{
    bevy_compat::shaders::{
        bindings::{MESH_2D_BINDINGS, MESH_3D_BINDINGS, ShaderResource, UI_BINDINGS},
        layouts::{StandardMaterialLayout, VIEW_EXPOSURE_WORD},
        library::{Intrinsic, Member, pbr_input, pbr_material, source_name},
    },
    shader::{
        graph::{Operand, ValueId, ZERO},
        interface::{CompileError, HostCall, LightKind, MaterialDomain, ShaderBufferId, ShaderImage},
        kernels::Op,
    },
};

/// Stands for the sampler of the transmission texture. No material has this binding, and the host ignores it.
const TRANSMISSION_SAMPLER: u32 = u32::MAX;

/// The arguments of [`HostCall::PbrLighting`], in their order. The optional ones are there if the call's
/// `LightingFeatures` have them. `raster/shading/intrinsics.rs` reads them by their positions.
struct LightingArguments {
    world_position: [ValueId; 3],
    /// The surface's own normal, without its normal map.
    world_normal: [ValueId; 3],
    mesh_flags: [ValueId; 1],
    shading_normal: [ValueId; 3],
    /// The direction towards the eye.
    view: [ValueId; 3],
    base_color: [ValueId; 3],
    metallic: [ValueId; 1],
    perceptual_roughness: [ValueId; 1],
    reflectance: [ValueId; 3],
    diffuse_occlusion: [ValueId; 3],
    clearcoat: Option<ClearcoatArguments>,
    transmission: Option<TransmissionArguments>,
    lightmap_light: Option<[ValueId; 3]>,
}

/// The arguments that a clearcoat adds.
struct ClearcoatArguments {
    strength: [ValueId; 1],
    perceptual_roughness: [ValueId; 1],
    normal: [ValueId; 3],
}

/// The arguments that transmission adds.
struct TransmissionArguments {
    diffuse: [ValueId; 1],
    specular: [ValueId; 1],
    thickness: [ValueId; 1],
    ior: [ValueId; 1],
    /// The extinction of each channel, for a unit of distance.
    absorption: [ValueId; 3],
}

impl LightingArguments {
    fn flatten(self) -> Vec<ValueId> {
        let mut scalars = Vec::new();
        scalars.extend(self.world_position);
        scalars.extend(self.world_normal);
        scalars.extend(self.mesh_flags);
        scalars.extend(self.shading_normal);
        scalars.extend(self.view);
        scalars.extend(self.base_color);
        scalars.extend(self.metallic);
        scalars.extend(self.perceptual_roughness);
        scalars.extend(self.reflectance);
        scalars.extend(self.diffuse_occlusion);
        if let Some(clearcoat) = self.clearcoat {
            scalars.extend(clearcoat.strength);
            scalars.extend(clearcoat.perceptual_roughness);
            scalars.extend(clearcoat.normal);
        }
        if let Some(transmission) = self.transmission {
            scalars.extend(transmission.diffuse);
            scalars.extend(transmission.specular);
            scalars.extend(transmission.thickness);
            scalars.extend(transmission.ior);
            scalars.extend(transmission.absorption);
        }
        if let Some(light) = self.lightmap_light {
            scalars.extend(light);
        }
        scalars
    }
}

/// A value with its type, so that its members can be found by name.
#[derive(Clone, Copy)]
struct StructValue<'a> {
    module: &'a Module,
    value: &'a Value,
    ty: Handle<Type>,
}

impl StructValue<'_> {
    fn member(self, name: &str) -> Option<Self> {
        let TypeInner::Struct { members, .. } = &self.module.types[self.ty].inner else { return None };
        let index = members.iter().position(|member| member.name.as_deref() == Some(name))?;
        Some(Self { value: self.value.components().get(index)?, ty: members[index].ty, ..self })
    }

    fn scalars<const N: usize>(self, Member(name): Member<N>) -> Option<[ValueId; N]> {
        self.member(name)?.value.scalars().try_into().ok()
    }

    /// The first three scalars of a colour or a position.
    fn xyz(self, member: Member<4>) -> Option<[ValueId; 3]> {
        let [x, y, z, _] = self.scalars(member)?;
        Some([x, y, z])
    }
}

impl Lowering<'_> {
    /// The pointer, texture or sampler that a global variable names. Fails for a resource that the host lacks.
    pub fn lower_global(&self, handle: Handle<GlobalVariable>) -> Result<Value, CompileError> {
        let global = &self.module.global_variables[handle];
        if global.space == AddressSpace::Private {
            return Ok(Value::VariablePointer { variable: self.private_variables[handle.index()], path: Vec::new() });
        }

        let bindings = match self.options.domain {
            MaterialDomain::Mesh3d => MESH_3D_BINDINGS,
            MaterialDomain::Mesh2d => MESH_2D_BINDINGS,
            MaterialDomain::Ui => UI_BINDINGS,
        };
        let Some(resource) = global.binding.and_then(|place| bindings.resource_at(place.group, place.binding)) else {
            let name = global.name.as_deref().map_or("a binding with no name", source_name);
            return Err(format!("it reads {name}"));
        };

        // A buffer's variable is a pointer to its first word. The type of a material's binding says what it is.
        let start_of = |buffer| Value::BufferPointer { buffer, base: ZERO, offset: 0 };
        Ok(match resource {
            ShaderResource::Material(binding) => match self.module.types[global.ty].inner {
                TypeInner::Image { .. } => Value::Image(ShaderImage::Material(binding)),
                TypeInner::Sampler { .. } => Value::Sampler(binding),
                _ => start_of(ShaderBufferId::Material(binding)),
            },
            ShaderResource::Mesh => start_of(ShaderBufferId::Mesh),
            ShaderResource::View => start_of(ShaderBufferId::View),
            ShaderResource::Globals => start_of(ShaderBufferId::Globals),
            ShaderResource::Lights => start_of(ShaderBufferId::Lights),
            ShaderResource::Fog => start_of(ShaderBufferId::Fog),
            ShaderResource::ClusteredLights => start_of(ShaderBufferId::ClusteredLights),
            ShaderResource::ClusterIndexLists => start_of(ShaderBufferId::ClusterIndexLists),
            ShaderResource::ClusterOffsetsAndCounts => start_of(ShaderBufferId::ClusterOffsetsAndCounts),
            ShaderResource::DepthPrepassTexture => Value::Image(ShaderImage::DepthPrepass),
            ShaderResource::TransmissionTexture => Value::Image(ShaderImage::ViewTransmission),
            ShaderResource::TransmissionSampler => Value::Sampler(TRANSMISSION_SAMPLER),
        })
    }

    /// Lowers a call of an intrinsic to a call to the host. Returns `None` for a function that is to be inlined, as an
    /// intrinsic is too if its arguments are not as expected.
    pub fn try_lower_intrinsic(&self, function: &Function, arguments: &[Value]) -> Option<Value> {
        match Intrinsic::from_composed_name(function.name.as_deref()?)? {
            Intrinsic::PbrLighting => {
                let value = arguments.first()?;
                self.lower_pbr_lighting(StructValue { module: self.module, value, ty: function.arguments[0].ty })
            }
            Intrinsic::Tonemap => self.lower_tonemap(arguments),
            Intrinsic::Lightmap => self.lower_lightmap(arguments),
            Intrinsic::DirectionalShadow => self.lower_shadow(LightKind::Directional, arguments),
            Intrinsic::LocalShadow => self.lower_shadow(LightKind::Local, arguments),
        }
    }

    /// The host uses the camera's colour grading, whatever the shader passes.
    fn lower_tonemap(&self, arguments: &[Value]) -> Option<Value> {
        // Alpha bypasses the call.
        let &[red, green, blue, alpha] = &arguments.first()?.scalars()[..] else { return None };
        let [red, green, blue, _] = self.graph.call(HostCall::Tonemap, &[red, green, blue]);
        Some(Value::from_iter([red, green, blue, alpha]))
    }

    fn lower_lightmap(&self, arguments: &[Value]) -> Option<Value> {
        // The host knows the instance, and so which lightmap is meant.
        let [uv, exposure, _instance_index] = arguments else { return None };
        let light = self.graph.call(HostCall::Lightmap, &uv.scalars());
        Some(light[..3].iter().map(|&channel| self.graph.mul(channel, exposure.id())).collect())
    }

    fn lower_shadow(&self, kind: LightKind, arguments: &[Value]) -> Option<Value> {
        let [light_index, position, normal, ..] = arguments else { return None };
        // Bevy's position is a `vec4`, whose `w` the host does not take.
        let scalars = [position.scalars().get(..3)?, &normal.scalars(), &[light_index.id()]].concat();
        let [lit_fraction, ..] = self.graph.call(HostCall::Shadow(kind), &scalars);
        Some(Value::Scalar(lit_fraction))
    }

    /// Mirrors `apply_pbr_lighting` in `bevy_pbr/src/render/pbr_functions.wgsl`. The host computes the reflected light,
    /// and the graph adds the emitted light.
    fn lower_pbr_lighting(&self, input: StructValue) -> Option<Value> {
        let graph = self.graph;
        let material = input.member(pbr_input::MATERIAL)?;
        let arguments = self.lighting_arguments(input, material)?.flatten();
        let reflected = graph.call(HostCall::PbrLighting(self.options.lighting_features), &arguments);

        // The emissive colour's alpha says how much the camera's exposure affects it.
        let [emissive @ .., exposure_weight] = material.scalars(pbr_material::EMISSIVE)?;
        let [.., alpha] = material.scalars(pbr_material::BASE_COLOR)?;
        let exposure = graph.load(ShaderBufferId::View, ZERO, VIEW_EXPOSURE_WORD);
        // As in Bevy, the emitted light is scaled by the base colour's alpha. Unlike there, a clearcoat does not dim
        // it.
        let emissive_scale = graph.mul(alpha, graph.ternary(Op::Mix, 1.0, exposure, exposure_weight));

        let rgb = (0..3).map(|channel| graph.add(graph.mul(emissive[channel], emissive_scale), reflected[channel]));
        Some(rgb.chain([alpha]).collect())
    }

    /// Picks the lighting call's arguments out of a `PbrInput` and its material.
    fn lighting_arguments(&self, input: StructValue, material: StructValue) -> Option<LightingArguments> {
        let mut arguments = LightingArguments {
            world_position: input.xyz(pbr_input::WORLD_POSITION)?,
            world_normal: input.scalars(pbr_input::WORLD_NORMAL)?,
            mesh_flags: input.scalars(pbr_input::MESH_FLAGS)?,
            shading_normal: input.scalars(pbr_input::NORMAL)?,
            view: input.scalars(pbr_input::VIEW)?,
            base_color: material.xyz(pbr_material::BASE_COLOR)?,
            metallic: material.scalars(pbr_material::METALLIC)?,
            perceptual_roughness: material.scalars(pbr_material::PERCEPTUAL_ROUGHNESS)?,
            reflectance: material.scalars(pbr_material::REFLECTANCE)?,
            diffuse_occlusion: input.scalars(pbr_input::DIFFUSE_OCCLUSION)?,
            clearcoat: None,
            transmission: None,
            lightmap_light: None,
        };

        // The members of the other layers count only if the pipeline's shader defs turn those on.
        let features = self.options.lighting_features;
        if features.has_clearcoat {
            arguments.clearcoat = Some(ClearcoatArguments {
                strength: material.scalars(pbr_material::CLEARCOAT)?,
                perceptual_roughness: material.scalars(pbr_material::CLEARCOAT_PERCEPTUAL_ROUGHNESS)?,
                normal: input.scalars(pbr_input::CLEARCOAT_NORMAL)?,
            });
        }
        if features.has_transmission {
            arguments.transmission = Some(TransmissionArguments {
                diffuse: material.scalars(pbr_material::DIFFUSE_TRANSMISSION)?,
                specular: material.scalars(pbr_material::SPECULAR_TRANSMISSION)?,
                thickness: material.scalars(pbr_material::THICKNESS)?,
                ior: material.scalars(pbr_material::IOR)?,
                absorption: self.lower_absorption(material)?,
            });
        }
        if features.has_lightmap {
            arguments.lightmap_light = Some(input.scalars(pbr_input::LIGHTMAP_LIGHT)?);
        }
        Some(arguments)
    }

    /// The extinction that `apply_pbr_lighting` derives from a material's attenuation, or zero if that is off.
    fn lower_absorption(&self, material: StructValue) -> Option<[ValueId; 3]> {
        let graph = self.graph;
        let [flags] = material.scalars(pbr_material::FLAGS)?;
        let [distance] = material.scalars(pbr_material::ATTENUATION_DISTANCE)?;
        let attenuation_flag = graph.and(flags, StandardMaterialLayout::ATTENUATION_ENABLED);
        let is_off = graph.binary(Op::IntEqual, attenuation_flag, ZERO);

        Some(material.xyz(pbr_material::ATTENUATION_COLOR)?.map(|transmitted| {
            // Bevy's formula is `pow(1 - attenuation_color, e) / attenuation_distance`.
            let absorbed = power(graph, graph.sub(1.0, transmitted), E.id(graph));
            // The mask clears all bits, which leaves a zero.
            graph.and_not(graph.div(absorbed, distance), is_off)
        }))
    }
}
