//! Reads an image's texels as a shader gets them, with no rounding.
//!
//! The image keeps its own bytes, and comes with a function that decodes one texel. Only a compressed image is decoded
//! ahead. The value of an integer texel is carried in the bits of a float.

use bevy::{
    prelude::*,
    render::render_resource::{TextureFormat, TextureSampleType},
};

use super::formats::{
    DecodeResult, decode, float_texel_reader, rgba8_texel_reader, split_layers_and_mips, unreadable_format, view_format,
};
use crate::raster::{Pixel, RawImage, TexelDecoder, TexelEncoding, decode_pixel};

/// The alpha of an integer format that has none: the integer 1.
const INTEGER_ONE: f32 = f32::from_bits(1);

/// Copies an image into the form that custom shaders read.
pub fn exact_image(image: &Image) -> DecodeResult<RawImage> {
    let format = view_format(image);
    if format.is_compressed() {
        let decoded = decode(image)?;
        let layers: Vec<Vec<&[u8]>> =
            decoded.layers.iter().map(|mips| mips.iter().map(|mip| mip.as_flattened()).collect()).collect();
        let decoder = pixel_decoder(decoded.encoding, |bytes| [bytes[0], bytes[1], bytes[2], bytes[3]]);
        return Ok(raw_image(image.size(), &layers, size_of::<Pixel>(), decoder));
    }

    let layers = split_layers_and_mips(image)?;
    let texel_bytes = format.block_copy_size(None).unwrap_or(1) as usize;
    let decoder = exact_decoder(format, texel_bytes).ok_or_else(|| unreadable_format(format))?;
    Ok(raw_image(image.size(), &layers, texel_bytes, decoder))
}

/// Joins the layers of each mip level into one run of bytes. A level that any layer lacks is left out.
fn raw_image(size: UVec2, layers: &[Vec<&[u8]>], texel_bytes: usize, decode: TexelDecoder) -> RawImage {
    let mip_count = layers.iter().map(Vec::len).min().unwrap_or(0);
    let join_layers = |mip: usize| layers.iter().map(|mips| mips[mip]).collect::<Vec<_>>().concat();
    let mips = (0..mip_count).map(join_layers).collect();
    RawImage { size: size.extend(layers.len() as u32), mips, texel_bytes, decode }
}

/// The decoder of an uncompressed format, or `None` if it has none.
fn exact_decoder(format: TextureFormat, texel_bytes: usize) -> Option<TexelDecoder> {
    use TextureFormat::*;

    let channel_bytes = texel_bytes / usize::from(format.components());
    let decoder = match (format, format.sample_type(None, None)?) {
        // The channels of these are not whole bytes, or do not fit a word.
        (Rgb10a2Uint | R64Uint, _) => return None,
        (_, TextureSampleType::Uint) => {
            channel_decoder(channel_bytes, INTEGER_ONE, |word, padding| f32::from_bits(word >> padding))
        }
        // Shifting a signed word down extends the channel's sign.
        (_, TextureSampleType::Sint) => {
            channel_decoder(channel_bytes, INTEGER_ONE, |word, padding| f32::from_bits((word as i32 >> padding) as u32))
        }
        (R16Unorm | Rg16Unorm | Rgba16Unorm, _) => {
            channel_decoder(channel_bytes, 1.0, |word, _| (word >> 16) as f32 / f32::from(u16::MAX))
        }
        // The lowest integer would come to just under -1, and is clamped as on a GPU.
        (R16Snorm | Rg16Snorm | Rgba16Snorm, _) => {
            channel_decoder(channel_bytes, 1.0, |word, _| ((word as i32 >> 16) as f32 / f32::from(i16::MAX)).max(-1.0))
        }
        (Rgb9e5Ufloat, _) => pixel_decoder(TexelEncoding::SharedExponent, rgba8_texel_reader(format)?),
        _ if let Some(read_color) = float_texel_reader(format) => Box::new(read_color),
        _ => {
            let encoding = if format.is_srgb() { TexelEncoding::Srgb } else { TexelEncoding::Linear };
            pixel_decoder(encoding, rgba8_texel_reader(format)?)
        }
    };
    Some(decoder)
}

/// The decoder of a format that loses nothing in four bytes.
fn pixel_decoder(encoding: TexelEncoding, read_pixel: fn(&[u8]) -> Pixel) -> TexelDecoder {
    Box::new(move |bytes| {
        let pixel = read_pixel(bytes);
        if encoding == TexelEncoding::Srgb { decode_pixel(pixel) } else { encoding.decode(pixel) }
    })
}

/// The decoder of a format whose channels are little-endian integers of `channel_bytes` each.
///
/// `convert` gets a channel's bits at the top of a word, so that a shift can extend its sign, and the number of padding
/// bits under them. A channel that the format lacks is 0, or `default_alpha`.
fn channel_decoder(channel_bytes: usize, default_alpha: f32, convert: fn(u32, u32) -> f32) -> TexelDecoder {
    Box::new(move |bytes| {
        let padding_bits = u32::BITS - 8 * channel_bytes as u32;
        let mut texel = Vec4::ZERO.with_w(default_alpha);
        for (channel, bytes) in bytes.chunks(channel_bytes).enumerate() {
            // Each byte enters at the top and pushes the earlier ones down, so the last ends up highest.
            let word = bytes.iter().fold(0, |word, &byte| (word >> 8) | (u32::from(byte) << 24));
            texel[channel] = convert(word, padding_bits);
        }
        texel
    })
}
