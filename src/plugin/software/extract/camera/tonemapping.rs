//! Makes a lookup table for each of Bevy's tonemappers when a camera first has it.

use std::sync::Arc;

use bevy::{
    core_pipeline::tonemapping::{Tonemapping, TonemappingLuts},
    ecs::system::SystemParam,
    platform::collections::HashMap,
    prelude::*,
    render::render_resource::{TextureDimension, TextureFormat},
};

use crate::raster::{Lut3d, TexelEncoding, Tonemapper, TonemappingLut};

/// The renderer's tables, which are kept for as long as the app runs.
#[derive(SystemParam)]
pub struct TonemappingLutCache<'w, 's> {
    /// The 3D images that define three of Bevy's tonemappers.
    bevy_luts: Option<Res<'w, TonemappingLuts>>,
    tables: Local<'s, HashMap<Tonemapping, Option<Arc<TonemappingLut>>>>,
}

impl TonemappingLutCache<'_, '_> {
    /// A tonemapper's table, or `None` for `Tonemapping::None`.
    pub fn get(&mut self, tonemapping: Tonemapping, images: &Assets<Image>) -> Option<Arc<TonemappingLut>> {
        let build_table = || {
            let tonemapper = tonemapper_for(tonemapping, self.bevy_luts.as_deref(), images)?;
            Some(Arc::new(TonemappingLut::new(&tonemapper)))
        };
        self.tables.entry(tonemapping).or_insert_with(build_table).clone()
    }
}

/// The curve that a table is made from. One that needs an image which the game lacks is replaced, with a warning.
fn tonemapper_for(
    tonemapping: Tonemapping,
    bevy_luts: Option<&TonemappingLuts>,
    images: &Assets<Image>,
) -> Option<Tonemapper> {
    let read = |handle: Option<&Handle<Image>>| read_3d_lut(images.get(handle?)?);
    let tonemapper = match tonemapping {
        Tonemapping::None => return None,
        Tonemapping::Reinhard => Some(Tonemapper::Reinhard),
        Tonemapping::ReinhardLuminance => Some(Tonemapper::ReinhardLuminance),
        Tonemapping::AcesFitted => Some(Tonemapper::AcesFitted),
        Tonemapping::SomewhatBoringDisplayTransform => Some(Tonemapper::SomewhatBoring),
        Tonemapping::KhronosPbrNeutral => Some(Tonemapper::KhronosNeutral),
        Tonemapping::AgX => read(bevy_luts.map(|luts| &luts.agx)).map(Tonemapper::AgX),
        Tonemapping::TonyMcMapface => read(bevy_luts.map(|luts| &luts.tony_mc_mapface)).map(Tonemapper::TonyMcMapface),
        Tonemapping::BlenderFilmic => read(bevy_luts.map(|luts| &luts.blender_filmic)).map(Tonemapper::BlenderFilmic),
    };

    if tonemapper.is_none() {
        warn!(
            "{tonemapping:?} needs Bevy's `tonemapping_luts` feature. The software renderer uses SomewhatBoringDisplayTransform."
        );
        return Some(Tonemapper::SomewhatBoring);
    }
    tonemapper
}

/// Reads a cube of colours. Returns `None` if the image cannot be read, or is the single texel that Bevy has in its
/// place without the `tonemapping_luts` feature.
fn read_3d_lut(image: &Image) -> Option<Lut3d> {
    let size = image.width();
    if size <= 1 || image.texture_descriptor.dimension != TextureDimension::D3 {
        return None;
    }

    let colors: Vec<Vec3> = if image.texture_descriptor.format == TextureFormat::Rgb9e5Ufloat {
        // `Image` cannot read this format itself.
        let texels = image.data.as_ref()?.as_chunks().0;
        texels.iter().map(|&texel| TexelEncoding::SharedExponent.decode(texel).truncate()).collect()
    } else {
        // The colours are listed with `x` changing fastest and `z` slowest, as the image's bytes are.
        let color_at = |index| {
            let color = image.get_color_at_3d(index % size, index / size % size, index / (size * size)).ok()?;
            Some(color.to_linear().to_vec3())
        };
        (0..size.pow(3)).map(color_at).collect::<Option<_>>()?
    };
    // The size came from the width alone, so the image may be too small for a cube.
    (colors.len() >= size.pow(3) as usize).then_some(Lut3d { size, colors })
}
