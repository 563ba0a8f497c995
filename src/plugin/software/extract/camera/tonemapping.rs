//! Makes a table for each of Bevy's tonemappers when a camera first has it.

use std::sync::Arc;

use bevy::{
    core_pipeline::tonemapping::{Tonemapping, TonemappingLuts},
    ecs::system::SystemParam,
    platform::collections::HashMap,
    prelude::*,
    render::render_resource::{TextureDimension, TextureFormat},
};

use crate::raster::{Lut3d, TexelEncoding, Tonemapper, TonemappingLut};

#[derive(SystemParam)]
pub struct TonemappingLutCache<'w, 's> {
    bevy_luts: Option<Res<'w, TonemappingLuts>>,
    tables: Local<'s, HashMap<Tonemapping, Option<Arc<TonemappingLut>>>>,
}

impl TonemappingLutCache<'_, '_> {
    pub fn get(&mut self, tonemapping: Tonemapping, images: &Assets<Image>) -> Option<Arc<TonemappingLut>> {
        let table = |pick: fn(&TonemappingLuts) -> &Handle<Image>, curve: fn(Lut3d) -> Tonemapper| {
            let volume = self.bevy_luts.as_ref().and_then(|luts| read_3d_lut(images.get(pick(luts))?));
            volume.map_or_else(
                || {
                    warn!("{tonemapping:?} needs Bevy's `tonemapping_luts` feature. The software renderer uses SomewhatBoringDisplayTransform.");
                    Tonemapper::SomewhatBoring
                },
                curve,
            )
        };
        let build = || {
            Some(Arc::new(TonemappingLut::new(&match tonemapping {
                Tonemapping::None => return None,
                Tonemapping::Reinhard => Tonemapper::Reinhard,
                Tonemapping::ReinhardLuminance => Tonemapper::ReinhardLuminance,
                Tonemapping::AcesFitted => Tonemapper::AcesFitted,
                Tonemapping::SomewhatBoringDisplayTransform => Tonemapper::SomewhatBoring,
                Tonemapping::KhronosPbrNeutral => Tonemapper::KhronosNeutral,
                Tonemapping::AgX => table(|luts| &luts.agx, Tonemapper::AgX),
                Tonemapping::TonyMcMapface => table(|luts| &luts.tony_mc_mapface, Tonemapper::TonyMcMapface),
                Tonemapping::BlenderFilmic => table(|luts| &luts.blender_filmic, Tonemapper::BlenderFilmic),
            })))
        };
        self.tables.entry(tonemapping).or_insert_with(build).clone()
    }
}

fn read_3d_lut(image: &Image) -> Option<Lut3d> {
    let side =
        Some(image.width()).filter(|&side| side > 1 && image.texture_descriptor.dimension == TextureDimension::D3)?;
    let colors = if image.texture_descriptor.format == TextureFormat::Rgb9e5Ufloat {
        image
            .data
            .as_ref()?
            .as_chunks()
            .0
            .iter()
            .map(|&texel| TexelEncoding::SharedExponent.decode(texel).truncate())
            .collect()
    } else {
        let read = |index| {
            Some(
                image
                    .get_color_at_3d(index % side, index / side % side, index / (side * side))
                    .ok()?
                    .to_linear()
                    .to_vec3(),
            )
        };
        (0..side.pow(3)).map(read).collect::<Option<Vec<_>>>()?
    };
    (colors.len() >= side.pow(3) as usize).then_some(Lut3d { size: side, colors })
}
