//! Makes a table for each of Bevy's tonemappers when a camera first has it.

use std::sync::Arc;

use bevy::{
    core_pipeline::tonemapping::{Tonemapping, TonemappingLuts},
    ecs::system::SystemParam,
    platform::collections::HashMap,
    prelude::*,
    render::render_resource::{TextureDimension, TextureFormat},
};

use crate::raster::{Encoding, ToneCurve, ToneTable, Volume};

#[derive(SystemParam)]
pub struct ToneTables<'w, 's> {
    luts: Option<Res<'w, TonemappingLuts>>,
    tables: Local<'s, HashMap<Tonemapping, Option<Arc<ToneTable>>>>,
}

impl ToneTables<'_, '_> {
    pub fn get(&mut self, tonemapping: Tonemapping, images: &Assets<Image>) -> Option<Arc<ToneTable>> {
        let table = |pick: fn(&TonemappingLuts) -> &Handle<Image>, curve: fn(Volume) -> ToneCurve| {
            let volume = self.luts.as_ref().and_then(|luts| volume_of(images.get(pick(luts))?));
            volume.map_or_else(
                || {
                    warn!("{tonemapping:?} needs Bevy's `tonemapping_luts` feature. The software renderer uses SomewhatBoringDisplayTransform.");
                    ToneCurve::SomewhatBoring
                },
                curve,
            )
        };
        let build = || {
            Some(Arc::new(ToneTable::new(&match tonemapping {
                Tonemapping::None => return None,
                Tonemapping::Reinhard => ToneCurve::Reinhard,
                Tonemapping::ReinhardLuminance => ToneCurve::ReinhardLuminance,
                Tonemapping::AcesFitted => ToneCurve::AcesFitted,
                Tonemapping::SomewhatBoringDisplayTransform => ToneCurve::SomewhatBoring,
                Tonemapping::KhronosPbrNeutral => ToneCurve::KhronosNeutral,
                Tonemapping::AgX => table(|luts| &luts.agx, ToneCurve::AgX),
                Tonemapping::TonyMcMapface => table(|luts| &luts.tony_mc_mapface, ToneCurve::TonyMcMapface),
                Tonemapping::BlenderFilmic => table(|luts| &luts.blender_filmic, ToneCurve::BlenderFilmic),
            })))
        };
        self.tables.entry(tonemapping).or_insert_with(build).clone()
    }
}

fn volume_of(image: &Image) -> Option<Volume> {
    let side =
        Some(image.width()).filter(|&side| side > 1 && image.texture_descriptor.dimension == TextureDimension::D3)?;
    let colors = if image.texture_descriptor.format == TextureFormat::Rgb9e5Ufloat {
        image
            .data
            .as_ref()?
            .as_chunks()
            .0
            .iter()
            .map(|&texel| Encoding::SharedExponent.decode(texel).truncate())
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
    (colors.len() >= side.pow(3) as usize).then_some(Volume { side, colors })
}
