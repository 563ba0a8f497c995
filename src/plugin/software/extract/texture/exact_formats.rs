//! Reads an image's texels as a shader gets them, with no rounding.

use bevy::{
    prelude::*,
    render::render_resource::{TextureFormat, TextureSampleType},
};

use super::formats::{decode, float_texel_reader, rgba8_texel_reader, split_layers_and_mips, view_format};
use crate::raster::{Pixel, RawImage, TexelDecoder, TexelEncoding, decode_pixel};

pub fn exact_image(image: &Image) -> Result<RawImage, String> {
    let format = view_format(image);
    let (levels, count, texel_bytes, read) = if format.is_compressed() {
        let decoded = decode(image)?;
        let layers: Vec<Vec<&[u8]>> =
            decoded.layers.iter().map(|levels| levels.iter().map(|level| level.as_flattened()).collect()).collect();
        (
            to_mip_major(&layers),
            layers.len(),
            4,
            decoding_texel_reader(decoded.encoding, |bytes| [bytes[0], bytes[1], bytes[2], bytes[3]]),
        )
    } else {
        let (layers, width) = (split_layers_and_mips(image)?, format.block_copy_size(None).unwrap_or(1) as usize);
        (
            to_mip_major(&layers),
            layers.len(),
            width,
            exact_texel_reader(format, width).ok_or_else(|| format!("it cannot read the format {format:?}"))?,
        )
    };
    Ok(RawImage { size: image.size().extend(count as u32), mips: levels, texel_bytes, decode: read })
}

fn to_mip_major(layers: &[Vec<&[u8]>]) -> Vec<Vec<u8>> {
    let count = layers.iter().map(Vec::len).min().unwrap_or(0);
    (0..count).map(|level| layers.iter().map(|levels| levels[level]).collect::<Vec<_>>().concat()).collect()
}

fn decoding_texel_reader(encoding: TexelEncoding, pixel: fn(&[u8]) -> Pixel) -> TexelDecoder {
    Box::new(
        move |bytes| {
            if encoding == TexelEncoding::Srgb { decode_pixel(pixel(bytes)) } else { encoding.decode(pixel(bytes)) }
        },
    )
}

fn exact_texel_reader(format: TextureFormat, texel_bytes: usize) -> Option<TexelDecoder> {
    use TextureFormat::*;
    let width = texel_bytes / usize::from(format.components());
    // `convert` gets each channel's bits at the top of a word.
    let channels = |last: f32, convert: fn(u32, u32) -> f32| -> Option<TexelDecoder> {
        Some(Box::new(move |bytes| {
            let mut texel = Vec4::ZERO.with_w(last);
            for (channel, bytes) in bytes.chunks(width).enumerate() {
                texel[channel] = convert(
                    bytes.iter().fold(0, |word, &byte| word >> 8 | u32::from(byte) << 24),
                    32 - 8 * width as u32,
                );
            }
            texel
        }))
    };
    match (format, format.sample_type(None, None)?) {
        (Rgb10a2Uint | R64Uint, _) => None,
        (_, TextureSampleType::Uint) => channels(f32::from_bits(1), |top, unused| f32::from_bits(top >> unused)),
        (_, TextureSampleType::Sint) => {
            channels(f32::from_bits(1), |top, unused| f32::from_bits((top as i32 >> unused) as u32))
        }
        (R16Unorm | Rg16Unorm | Rgba16Unorm, _) => channels(1.0, |top, _| (top >> 16) as f32 / 65_535.0),
        (R16Snorm | Rg16Snorm | Rgba16Snorm, _) => {
            channels(1.0, |top, _| ((top as i32 >> 16) as f32 / 32_767.0).max(-1.0))
        }
        (Rgb9e5Ufloat, _) => Some(decoding_texel_reader(TexelEncoding::SharedExponent, rgba8_texel_reader(format)?)),
        _ if let Some(color) = float_texel_reader(format) => Some(Box::new(color)),
        _ => Some(decoding_texel_reader(
            if format.is_srgb() { TexelEncoding::Srgb } else { TexelEncoding::Linear },
            rgba8_texel_reader(format)?,
        )),
    }
}
