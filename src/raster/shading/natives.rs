//! Answers a fragment shader's calls into Bevy's library with our own kernels.

use glam::{UVec2, Vec3};

use super::{
    context::Context,
    layered::{Coat, Surface, Through},
    lighting, lightmaps,
    model::{Finish, Point},
};
use crate::{
    raster::{
        setup::{MaterialHost, Patch, answer_size},
        shadows::Receivers,
    },
    shader::{Arguments, Buffer, Call, Host, Image, Layers, LightKind, Read, Results},
    simd::*,
};

/// Of a mesh's flags.
const TAKES_SHADOWS: u32 = 1 << 29;
const TAKES_SHADOWS_INSIDE: u32 = 1 << 30;
/// A shader may ask about any place, or about none.
const FARTHEST: f32 = 1e9;

/// Where each of a lighting call's arguments begins, after the position and the surface's own normal.
const FLAGS: usize = 6;
const NORMAL: usize = 7;
const VIEW: usize = 10;
const BASE: usize = 13;
const METALLIC: usize = 16;
const ROUGHNESS: usize = 17;
const REFLECTANCE: usize = 18;
const OCCLUSION: usize = 21;
const LAYERS: usize = 24;

type Triple = [Lanes<f32>; 3];

pub struct Natives<'a> {
    pub context: &'a Context<'a>,
    pub material: MaterialHost<'a>,
    /// One for each vector.
    pub patches: &'a [Patch],
}

impl Host for Natives<'_> {
    fn buffer(&self, buffer: &Buffer) -> &[u32] {
        self.material.buffer(buffer)
    }

    fn call(&mut self, call: Call, arguments: Arguments, results: &mut [Results]) {
        let (context, size) = (self.context, self.context.scene.camera.size);
        match call {
            Call::Image { image: Image::Material(_), .. } => return self.material.call(call, arguments, results),
            Call::Image { shape, read: Read::Size, .. } => {
                return answer_size(size.extend(1).extend(1), shape, arguments, results);
            }
            Call::Light(layers) if layers == Layers::default() && context.scene.probes.is_empty() => {
                return dispatch!(level(), simd => self.light_one_layer(simd, arguments, results));
            }
            _ => {}
        }
        for (vector, (patch, [red, green, blue, alpha])) in self.patches.iter().zip(results).enumerate() {
            let material = context.material(patch);
            [*red, *green, *blue] = match call {
                Call::Light(layers) => dispatch!(level(), simd => self.light(simd, layers, arguments, vector)),
                Call::Shadow(kind) => [self.lit_share(kind, arguments, vector); 3],
                Call::Tone => (context.illumination.tone)(&arguments.array(0, vector)),
                Call::Lightmap => material
                    .lightmap
                    .as_ref()
                    .map_or_else(Triple::default, |map| lightmaps::sample(map, &arguments.array(0, vector))),
                Call::Image { image: Image::Depths, read, .. } => {
                    [self.depths(&self.on_screen(read, arguments, vector)); 3]
                }
                Call::Image { read, .. } => {
                    let pass = material.transmission.and_then(|through| usize::from(through.pass).checked_sub(1));
                    let Some(backdrop) = pass.and_then(|pass| context.illumination.backdrops.get(pass)) else {
                        continue;
                    };
                    let [red, green, blue, own] = backdrop.sample_sharp(&self.on_screen(read, arguments, vector));
                    *alpha = own;
                    [red, green, blue]
                }
            };
        }
    }
}

/// Moved by `-origin`, and made finite.
#[inline(always)]
fn tamed<S: Simd>(simd: S, arguments: Arguments, first: usize, vector: usize, origin: Vec3) -> Triple {
    let mut triple = Triple::default();
    for (axis, lanes) in triple.iter_mut().enumerate() {
        let value = arguments.get(first + axis, vector).load(simd) - origin[axis];
        lanes.0 = value.abs().simd_lt(FARTHEST).select(value, splat(simd, 0.0)).to_array();
    }
    triple
}

impl Natives<'_> {
    /// From 0 to 1.
    fn on_screen(&self, read: Read, arguments: Arguments, vector: usize) -> [Lanes<f32>; 2] {
        let size = self.context.scene.camera.size.as_vec2();
        [0, 1].map(|axis| match (read, arguments.get(axis, vector)) {
            (Read::Texel, pixels) => Lanes(pixels.0.map(|pixel| (pixel.to_bits() as i32 as f32 + 0.5) / size[axis])),
            (_, shares) => *shares,
        })
    }

    fn depths(&self, [u, v]: &[Lanes<f32>; 2]) -> Lanes<f32> {
        let (size, depths) = (self.context.scene.camera.size, self.context.illumination.depths);
        Lanes(std::array::from_fn(|lane| {
            let UVec2 { x, y } = (glam::vec2(u.0[lane], v.0[lane]) * size.as_vec2()).as_uvec2().min(size - 1);
            depths.get((y * size.x + x) as usize).map_or(0.0, |&bytes| f32::from_le_bytes(bytes))
        }))
    }

    /// The first six arguments.
    #[inline(always)]
    fn place<S: Simd>(&self, simd: S, arguments: Arguments, vector: usize) -> [Triple; 2] {
        let origin = self.context.scene.camera.origin.into();
        [tamed(simd, arguments, 0, vector, origin), tamed(simd, arguments, 3, vector, Vec3::ZERO)]
    }

    fn lit_share(&self, kind: LightKind, arguments: Arguments, vector: usize) -> Lanes<f32> {
        let ([position, normal], patch) =
            (&dispatch!(level(), simd => self.place(simd, arguments, vector)), &self.patches[vector]);
        let (indices, mut shares, mut rest) =
            (arguments.get(6, vector).0.map(f32::to_bits), Lanes::splat(1.0), patch.lanes);
        let Some(uniforms) = self.material.custom.resources.uniforms.get() else { return shares };
        while let Some(first) = set_bits(rest).next() {
            let lanes =
                set_bits(rest).filter(|&lane| indices[lane] == indices[first]).fold(0, |all, lane| all | 1 << lane);
            rest &= !lanes;
            let light =
                if kind == LightKind::Sun { &uniforms.suns } else { &uniforms.lamps }.get(indices[first] as usize);
            let Some(slot) = self.context.lights.iter().position(|own| Some(own) == light) else { continue };
            let receivers = Receivers { block: patch.block, lanes, position, normal };
            let own = dispatch!(level(), simd => self.context.shadows.lit_share(simd, slot, &receivers).to_array());
            set_bits(lanes).for_each(|lane| shares.0[lane] = own[lane]);
        }
        shares
    }

    /// Most shaders ask for no more, and it is much quicker than [`Self::light`].
    #[inline(always)]
    fn light_one_layer<S: Simd>(&self, simd: S, arguments: Arguments, results: &mut [Results]) {
        let mut place = [Triple::default(); 2];
        for (vector, (patch, [red, green, blue, _])) in self.patches.iter().zip(results).enumerate() {
            let (one, three) = (
                #[inline(always)]
                |index| arguments.get(index, vector).load(simd),
                #[inline(always)]
                |first| Vectors::load(simd, &arguments.array(first, vector)),
            );
            if self.context.needs_positions {
                place = self.place(simd, arguments, vector);
            }
            let finish = Finish {
                base: three(BASE),
                metallic: one(METALLIC),
                perceptual_roughness: one(ROUGHNESS),
                reflectance: three(REFLECTANCE),
            };
            let point = Point::new(simd, three(NORMAL), three(VIEW), finish);
            let receivers =
                Receivers { block: patch.block, lanes: patch.lanes, position: &place[0], normal: &place[1] };
            let takes_shadows = self.flags(arguments, vector) & TAKES_SHADOWS != 0;
            [*red, *green, *blue] =
                lighting::reflected(simd, self.context, &point, receivers, takes_shadows, three(OCCLUSION)).store();
        }
    }

    #[inline(always)]
    fn flags(&self, arguments: Arguments, vector: usize) -> u32 {
        arguments.get(FLAGS, vector).0[self.patches[vector].lanes.trailing_zeros() as usize % LANES].to_bits()
    }

    #[inline(always)]
    fn light<S: Simd>(&self, simd: S, layers: Layers, arguments: Arguments, vector: usize) -> Triple {
        let ([position, own_normal], patch) = (&self.place(simd, arguments, vector), &self.patches[vector]);
        let (one, three) = (
            #[inline(always)]
            |index| *arguments.get(index, vector),
            #[inline(always)]
            |first| arguments.array::<3>(first, vector),
        );
        let (flags, coat) = (self.flags(arguments, vector), LAYERS);
        let through = coat + 5 * usize::from(layers.has_coat);
        let baked = through + 7 * usize::from(layers.has_transmission);
        let coat_normal = layers.has_coat.then(|| three(coat + 2));
        let surface = Surface {
            receivers: Receivers { block: patch.block, lanes: patch.lanes, position, normal: own_normal },
            takes_shadows: flags & TAKES_SHADOWS != 0,
            normal: &three(NORMAL),
            view: &three(VIEW),
            base: &three(BASE),
            metallic: one(METALLIC),
            perceptual_roughness: one(ROUGHNESS),
            reflectance: three(REFLECTANCE),
            occlusion: three(OCCLUSION),
            coat: coat_normal.as_ref().map(|normal| Coat {
                strength: one(coat),
                perceptual_roughness: one(coat + 1),
                normal,
            }),
            through: layers.has_transmission.then(|| Through {
                diffuse: one(through),
                specular: one(through + 1),
                thickness: one(through + 2),
                ior: one(through + 3),
                absorption: three(through + 4),
                takes_shadows: flags & TAKES_SHADOWS_INSIDE != 0,
                pass: self.context.material(patch).transmission.map_or(0, |through| through.pass),
            }),
            baked: (layers.has_lightmap)
                .then(|| three(baked).map(|light| Lanes(light.0.map(|light| light * self.context.scene.exposure)))),
        };
        surface.reflected(self.context)
    }
}
