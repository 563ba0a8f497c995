//! Bevy's shader library: the bindings of its views and meshes, and the functions that the caller has kernels for.
//! Any other function of it runs as the game's own do.

use std::f32::consts::E;

use naga::{AddressSpace, Function, GlobalVariable, Handle, Type, TypeInner};

use super::{context::Lowering, math::power, value::Value};
use crate::shader::{
    graph::{Operand, ValueId, ZERO},
    interface::{CompileError, HostCall, LightKind, MaterialDomain, ShaderBufferId, ShaderImage},
    kernels::Op,
};

/// naga_oil puts this after an imported name, and then its module's path in base 32.
const IMPORT_MARKER: &str = "X_naga_oil_mod_X";
/// How `bevy_pbr::` and `bevy_core_` begin in base 32.
const BEVY_MODULE_PREFIXES: [&str; 2] = ["MJSXM6K7OBRHEOR2", "MJSXM6K7MNXXEZK7"];
const ATTENUATION_FLAG: u32 = 1 << 13;

/// A structure, whose members can be found by name.
#[derive(Clone, Copy)]
struct StructValue<'a> {
    module: &'a naga::Module,
    value: &'a Value,
    ty: Handle<Type>,
}

impl StructValue<'_> {
    fn member(self, name: &str) -> Option<Self> {
        let TypeInner::Struct { members, .. } = &self.module.types[self.ty].inner else { return None };
        let (member, value) =
            members.iter().zip(self.value.components()).find(|(member, _)| member.name.as_deref() == Some(name))?;
        Some(Self { value, ty: member.ty, ..self })
    }

    fn scalars(self, name: &str) -> Option<Vec<ValueId>> {
        Some(self.member(name)?.value.scalars())
    }

    /// The first three, of a colour or a position.
    fn xyz(self, name: &str) -> Option<Vec<ValueId>> {
        Some(self.scalars(name)?.get(..3)?.to_vec())
    }
}

impl Lowering<'_> {
    pub fn lower_global(&self, handle: Handle<GlobalVariable>) -> Result<Value, CompileError> {
        let (global, surface) = (&self.module.global_variables[handle], self.options.domain);
        if global.space == AddressSpace::Private {
            return Ok(Value::VariablePointer { variable: self.private_variables[handle.index()], path: Vec::new() });
        }
        let (mesh_group, material_group) = match surface {
            MaterialDomain::Mesh3d => (Some(2), 3),
            MaterialDomain::Mesh2d => (Some(1), 2),
            MaterialDomain::Ui => (None, 1),
        };
        let buffer = match global.binding.map(|place| (surface, place.group, place.binding)) {
            Some((_, group, binding)) if group == material_group => match self.module.types[global.ty].inner {
                TypeInner::Image { .. } => return Ok(Value::Image(ShaderImage::Material(binding))),
                TypeInner::Sampler { .. } => return Ok(Value::Sampler(binding)),
                _ => ShaderBufferId::Material(binding),
            },
            Some((_, group, 0)) if Some(group) == mesh_group => ShaderBufferId::Mesh,
            Some((_, 0, 0)) => ShaderBufferId::View,
            Some((MaterialDomain::Mesh2d | MaterialDomain::Ui, 0, 1) | (MaterialDomain::Mesh3d, 0, 11)) => {
                ShaderBufferId::Globals
            }
            Some((MaterialDomain::Mesh3d, 0, 1)) => ShaderBufferId::Lights,
            Some((MaterialDomain::Mesh3d, 0, 8)) => ShaderBufferId::ClusteredLights,
            Some((MaterialDomain::Mesh3d, 0, 9)) => ShaderBufferId::ClusterIndexLists,
            Some((MaterialDomain::Mesh3d, 0, 10)) => ShaderBufferId::ClusterOffsetsAndCounts,
            Some((MaterialDomain::Mesh3d, 0, 13)) => ShaderBufferId::Fog,
            Some((MaterialDomain::Mesh3d, 0, 20)) => return Ok(Value::Image(ShaderImage::DepthPrepass)),
            Some((MaterialDomain::Mesh3d, 0, 24)) => return Ok(Value::Image(ShaderImage::ViewTransmission)),
            Some((MaterialDomain::Mesh3d, 0, 25)) => return Ok(Value::Sampler(u32::MAX)),
            _ => {
                let name = global.name.as_deref().and_then(|name| name.split(IMPORT_MARKER).next());
                return Err(format!("it reads {}", name.unwrap_or("a binding with no name")));
            }
        };
        Ok(Value::BufferPointer { buffer, base: ZERO, offset: 0 })
    }

    /// `None` for a function that is to be inlined.
    pub fn try_lower_intrinsic(&self, function: &Function, arguments: &[Value]) -> Option<Value> {
        let (name, path) = function.name.as_deref()?.split_once(IMPORT_MARKER)?;
        if !BEVY_MODULE_PREFIXES.iter().any(|module| path.starts_with(module)) {
            return None;
        }
        let g = self.graph;
        let shadow = |kind| {
            let [index, position, normal, ..] = arguments else { return None };
            let given = [position.scalars().get(..3)?, &normal.scalars(), &[index.id()]].concat();
            Some(Value::Scalar(g.call(HostCall::Shadow(kind), &given)[0]))
        };
        match name {
            "apply_pbr_lighting" => self.lower_pbr_lighting(StructValue {
                module: self.module,
                value: arguments.first()?,
                ty: function.arguments[0].ty,
            }),
            "tone_mapping" => {
                let &[red, green, blue, alpha] = &arguments.first()?.scalars()[..] else { return None };
                Some(g.call(HostCall::Tonemap, &[red, green, blue])[..3].iter().copied().chain([alpha]).collect())
            }
            "lightmap" => {
                let [uv, exposure, _] = arguments else { return None };
                Some(
                    g.call(HostCall::Lightmap, &uv.scalars())[..3]
                        .iter()
                        .map(|&light| g.mul(light, exposure.id()))
                        .collect(),
                )
            }
            "fetch_directional_shadow" => shadow(LightKind::Directional),
            "fetch_point_shadow" | "fetch_spot_shadow" => shadow(LightKind::Local),
            _ => None,
        }
    }

    fn lower_pbr_lighting(&self, input: StructValue) -> Option<Value> {
        let (g, material, layers) = (self.graph, input.member("material")?, self.options.lighting_features);
        let mut given = vec![input.xyz("world_position")?];
        given.extend([
            input.scalars("world_normal")?,
            input.scalars("flags")?,
            input.scalars("N")?,
            input.scalars("V")?,
        ]);
        given.extend([
            material.xyz("base_color")?,
            material.scalars("metallic")?,
            material.scalars("perceptual_roughness")?,
        ]);
        given.extend([material.scalars("reflectance")?, input.scalars("diffuse_occlusion")?]);
        if layers.has_clearcoat {
            given.extend([
                material.scalars("clearcoat")?,
                material.scalars("clearcoat_perceptual_roughness")?,
                input.scalars("clearcoat_N")?,
            ]);
        }
        if layers.has_transmission {
            for name in ["diffuse_transmission", "specular_transmission", "thickness", "ior"] {
                given.push(material.scalars(name)?);
            }
            let is_clear = g.binary(Op::IntEqual, g.and(material.scalars("flags")?[0], ATTENUATION_FLAG), ZERO);
            let distance = material.scalars("attenuation_distance")?[0];
            let absorption = |kept| g.and_not(g.div(power(g, g.sub(1.0, kept), E.id(g)), distance), is_clear);
            given.push(material.xyz("attenuation_color")?.into_iter().map(absorption).collect());
        }
        if layers.has_lightmap {
            given.push(input.scalars("lightmap_light")?);
        }
        let reflected = g.call(HostCall::PbrLighting(layers), &given.concat());

        let (emissive, alpha) = (material.scalars("emissive")?, *material.scalars("base_color")?.get(3)?);
        let strength = g.mul(alpha, g.ternary(Op::Mix, 1.0, self.load_exposure()?, *emissive.get(3)?));
        Some(
            (0..3)
                .map(|channel| g.add(g.mul(emissive[channel], strength), reflected[channel]))
                .chain([alpha])
                .collect(),
        )
    }

    fn load_exposure(&self) -> Option<ValueId> {
        /// After seven matrices and a position.
        const OFFSET: u32 = 7 * 16 + 3;
        let pointer = Value::BufferPointer { buffer: ShaderBufferId::View, base: ZERO, offset: OFFSET };
        Some(self.load(&pointer, &TypeInner::Scalar(naga::Scalar::F32)).ok()?.id())
    }
}
