//! Bevy's shader library: the bindings of its views and meshes, and the functions that the caller has kernels for.
//! Any other function of it runs as the game's own do.

use std::f32::consts::E;

use naga::{AddressSpace, Function, GlobalVariable, Handle, Type, TypeInner};

use super::{math::power, scope::Lowering, value::Value};
use crate::shader::{
    graph::{Id, Term, ZERO},
    interface::{Buffer, Call, Fault, Image, LightKind, Surface},
    kernels::Op,
};

/// naga_oil puts this after an imported name, and then its module's path in base 32.
const IMPORTED: &str = "X_naga_oil_mod_X";
/// How `bevy_pbr::` and `bevy_core_` begin in base 32.
const BEVYS_MODULES: [&str; 2] = ["MJSXM6K7OBRHEOR2", "MJSXM6K7MNXXEZK7"];
const ATTENUATION_FLAG: u32 = 1 << 13;

/// A structure, whose members can be found by name.
#[derive(Clone, Copy)]
struct Named<'a> {
    module: &'a naga::Module,
    value: &'a Value,
    ty: Handle<Type>,
}

impl Named<'_> {
    fn member(self, name: &str) -> Option<Self> {
        let TypeInner::Struct { members, .. } = &self.module.types[self.ty].inner else { return None };
        let (member, value) =
            members.iter().zip(self.value.parts()).find(|(member, _)| member.name.as_deref() == Some(name))?;
        Some(Self { value, ty: member.ty, ..self })
    }

    fn get(self, name: &str) -> Option<Vec<Id>> {
        Some(self.member(name)?.value.scalars())
    }

    /// The first three, of a colour or a position.
    fn triple(self, name: &str) -> Option<Vec<Id>> {
        Some(self.get(name)?.get(..3)?.to_vec())
    }
}

impl Lowering<'_> {
    pub fn global(&self, handle: Handle<GlobalVariable>) -> Result<Value, Fault> {
        let (global, surface) = (&self.module.global_variables[handle], self.setting.surface);
        if global.space == AddressSpace::Private {
            return Ok(Value::Variable { cell: self.private_cells[handle.index()], path: Vec::new() });
        }
        let (mesh_group, material_group) = match surface {
            Surface::Mesh3d => (Some(2), 3),
            Surface::Mesh2d => (Some(1), 2),
            Surface::Ui => (None, 1),
        };
        let buffer = match global.binding.map(|place| (surface, place.group, place.binding)) {
            Some((_, group, binding)) if group == material_group => match self.module.types[global.ty].inner {
                TypeInner::Image { .. } => return Ok(Value::Image(Image::Material(binding))),
                TypeInner::Sampler { .. } => return Ok(Value::Sampler(binding)),
                _ => Buffer::Material(binding),
            },
            Some((_, group, 0)) if Some(group) == mesh_group => Buffer::Mesh,
            Some((_, 0, 0)) => Buffer::View,
            Some((Surface::Mesh2d | Surface::Ui, 0, 1) | (Surface::Mesh3d, 0, 11)) => Buffer::Globals,
            Some((Surface::Mesh3d, 0, 1)) => Buffer::Lights,
            Some((Surface::Mesh3d, 0, 8)) => Buffer::Lamps,
            Some((Surface::Mesh3d, 0, 9)) => Buffer::LampIndices,
            Some((Surface::Mesh3d, 0, 10)) => Buffer::Clusters,
            Some((Surface::Mesh3d, 0, 13)) => Buffer::Fog,
            Some((Surface::Mesh3d, 0, 20)) => return Ok(Value::Image(Image::Depths)),
            Some((Surface::Mesh3d, 0, 24)) => return Ok(Value::Image(Image::Backdrop)),
            Some((Surface::Mesh3d, 0, 25)) => return Ok(Value::Sampler(u32::MAX)),
            _ => {
                let name = global.name.as_deref().and_then(|name| name.split(IMPORTED).next());
                return Err(format!("it reads {}", name.unwrap_or("a binding with no name")));
            }
        };
        Ok(Value::Memory { buffer, base: ZERO, offset: 0 })
    }

    /// `None` for a function that is to be inlined.
    pub fn call_library(&self, function: &Function, arguments: &[Value]) -> Option<Value> {
        let (name, path) = function.name.as_deref()?.split_once(IMPORTED)?;
        if !BEVYS_MODULES.iter().any(|module| path.starts_with(module)) {
            return None;
        }
        let g = self.graph;
        let shadow = |kind| {
            let [index, position, normal, ..] = arguments else { return None };
            let given = [position.scalars().get(..3)?, &normal.scalars(), &[index.id()]].concat();
            Some(Value::Scalar(g.call(Call::Shadow(kind), &given)[0]))
        };
        match name {
            "apply_pbr_lighting" => {
                self.light(Named { module: self.module, value: arguments.first()?, ty: function.arguments[0].ty })
            }
            "tone_mapping" => {
                let &[red, green, blue, alpha] = &arguments.first()?.scalars()[..] else { return None };
                Some(g.call(Call::Tone, &[red, green, blue])[..3].iter().copied().chain([alpha]).collect())
            }
            "lightmap" => {
                let [uv, exposure, _] = arguments else { return None };
                Some(
                    g.call(Call::Lightmap, &uv.scalars())[..3]
                        .iter()
                        .map(|&light| g.mul(light, exposure.id()))
                        .collect(),
                )
            }
            "fetch_directional_shadow" => shadow(LightKind::Sun),
            "fetch_point_shadow" | "fetch_spot_shadow" => shadow(LightKind::Lamp),
            _ => None,
        }
    }

    fn light(&self, input: Named) -> Option<Value> {
        let (g, material, layers) = (self.graph, input.member("material")?, self.setting.layers);
        let mut given = vec![input.triple("world_position")?];
        given.extend([input.get("world_normal")?, input.get("flags")?, input.get("N")?, input.get("V")?]);
        given.extend([
            material.triple("base_color")?,
            material.get("metallic")?,
            material.get("perceptual_roughness")?,
        ]);
        given.extend([material.get("reflectance")?, input.get("diffuse_occlusion")?]);
        if layers.has_coat {
            given.extend([
                material.get("clearcoat")?,
                material.get("clearcoat_perceptual_roughness")?,
                input.get("clearcoat_N")?,
            ]);
        }
        if layers.has_transmission {
            for name in ["diffuse_transmission", "specular_transmission", "thickness", "ior"] {
                given.push(material.get(name)?);
            }
            let is_clear = g.binary(Op::IntEqual, g.and(material.get("flags")?[0], ATTENUATION_FLAG), ZERO);
            let distance = material.get("attenuation_distance")?[0];
            let absorption = |kept| g.and_not(g.div(power(g, g.sub(1.0, kept), E.id(g)), distance), is_clear);
            given.push(material.triple("attenuation_color")?.into_iter().map(absorption).collect());
        }
        if layers.has_lightmap {
            given.push(input.get("lightmap_light")?);
        }
        let reflected = g.call(Call::Light(layers), &given.concat());

        let (emissive, alpha) = (material.get("emissive")?, *material.get("base_color")?.get(3)?);
        let strength = g.mul(alpha, g.ternary(Op::Mix, 1.0, self.exposure()?, *emissive.get(3)?));
        Some(
            (0..3)
                .map(|channel| g.add(g.mul(emissive[channel], strength), reflected[channel]))
                .chain([alpha])
                .collect(),
        )
    }

    fn exposure(&self) -> Option<Id> {
        /// After seven matrices and a position.
        const OFFSET: u32 = 7 * 16 + 3;
        let pointer = Value::Memory { buffer: Buffer::View, base: ZERO, offset: OFFSET };
        Some(self.load(&pointer, &TypeInner::Scalar(naga::Scalar::F32)).ok()?.id())
    }
}
