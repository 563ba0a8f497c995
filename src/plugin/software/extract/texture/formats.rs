//! Decodes an image's bytes, whatever their format, into layers of mip levels of four bytes a texel.

use std::borrow::Cow;

use bevy::{
    prelude::*,
    render::render_resource::{TextureDataOrder, TextureDimension, TextureFormat},
};

use super::block_formats::{block_decoder, decode_blocks, size_in_blocks};
use crate::raster::{Pixel, TexelEncoding, Texture, encode_pixel, encode_rgb9e5};

pub struct DecodedImage<'a> {
    pub size: UVec2,
    /// There is at least one, and one level in each.
    pub layers: Vec<Vec<Cow<'a, [Pixel]>>>,
    pub encoding: TexelEncoding,
}

/// The format that an image's bytes are read and written in.
pub fn view_format(image: &Image) -> TextureFormat {
    image.texture_view_descriptor.as_ref().and_then(|view| view.format).unwrap_or(image.texture_descriptor.format)
}

/// The bytes of each level of each layer. A volume's slices count as layers of one level.
pub fn split_layers_and_mips(image: &Image) -> Result<Vec<Vec<&[u8]>>, String> {
    let (size, format, descriptor) = (image.size(), view_format(image), &image.texture_descriptor);
    let mut data = image.data.as_deref().ok_or("its data is only on the GPU")?;
    if size.min_element() == 0 || size.max_element() > Texture::MAX_SIZE {
        return Err(format!("its size is {size}, and a side must be from 1 to {}", Texture::MAX_SIZE));
    }
    let block_bytes =
        format.block_copy_size(None).ok_or_else(|| format!("it cannot read the format {format:?}"))? as usize;
    let count = (descriptor.size.depth_or_array_layers.max(1) as usize).min(data.len().max(1));
    let levels =
        if descriptor.dimension == TextureDimension::D3 { 1 } else { descriptor.mip_level_count.clamp(1, 15) as usize };
    let mut layers = vec![Vec::new(); count];
    for index in 0..count * levels {
        let (layer, level) = match image.data_order {
            TextureDataOrder::LayerMajor => (index / levels, index % levels),
            TextureDataOrder::MipMajor => (index % count, index / count),
        };
        let blocks = size_in_blocks((size >> level as u32).max(UVec2::ONE), format);
        let Some(bytes) = data.split_off(..blocks.element_product() as usize * block_bytes) else { break };
        layers[layer].push(bytes);
    }
    if layers.iter().any(Vec::is_empty) { Err("it has less data than its size needs".into()) } else { Ok(layers) }
}

pub fn decode(image: &Image) -> Result<DecodedImage<'_>, String> {
    let (size, format, layers) = (image.size(), view_format(image), split_layers_and_mips(image)?);
    let mut encoding = if format.is_srgb() { TexelEncoding::Srgb } else { TexelEncoding::Linear };
    let width = format.block_copy_size(None).unwrap_or(1) as usize;
    let level: Box<dyn Fn(&[u8], UVec2) -> Option<Vec<Pixel>>> = if let Some(block) = block_decoder(format) {
        Box::new(move |bytes, size| decode_blocks(bytes, size, format, &block))
    } else if let Some(pixel) = rgba8_texel_reader(format) {
        Box::new(move |bytes, _| Some(bytes.chunks_exact(width).map(pixel).collect()))
    } else if let Some(color) = float_texel_reader(format) {
        // Light of any strength can be kept only without alpha.
        let is_opaque = layers.iter().all(|levels| levels[0].chunks_exact(width).all(|bytes| color(bytes).w >= 1.0));
        let is_light = is_opaque || layers.len() == 6;
        encoding = if is_light { TexelEncoding::SharedExponent } else { TexelEncoding::Srgb };
        let pixel = move |color: Vec4| if is_light { encode_rgb9e5(color.truncate()) } else { encode_pixel(color) };
        Box::new(move |bytes, _| Some(bytes.chunks_exact(width).map(color).map(pixel).collect()))
    } else {
        return Err(format!("it cannot read the format {format:?}"));
    };
    if matches!(format, TextureFormat::Rgb9e5Ufloat | TextureFormat::Bc6hRgbUfloat | TextureFormat::Bc6hRgbFloat) {
        encoding = TexelEncoding::SharedExponent;
    }
    let is_native = matches!(format.remove_srgb_suffix(), TextureFormat::Rgba8Unorm | TextureFormat::Rgb9e5Ufloat);
    let layers = layers.into_iter().map(|levels| {
        let levels = levels.into_iter().zip(0u32..).map(|(bytes, index)| match is_native {
            true => Some(Cow::Borrowed(bytes.as_chunks().0)),
            false => level(bytes, (size >> index).max(UVec2::ONE)).map(Cow::Owned),
        });
        levels.collect()
    });
    Ok(DecodedImage { size, layers: layers.collect::<Option<_>>().ok_or("its compressed data is damaged")?, encoding })
}

/// A channel that a format lacks reads as 0, and alpha as 1, as on a GPU.
pub fn rgba8_texel_reader(format: TextureFormat) -> Option<fn(&[u8]) -> Pixel> {
    use TextureFormat::*;
    Some(match format.remove_srgb_suffix() {
        Rgba8Unorm | Rgb9e5Ufloat => |bytes| [bytes[0], bytes[1], bytes[2], bytes[3]],
        Bgra8Unorm => |bytes| [bytes[2], bytes[1], bytes[0], bytes[3]],
        Rg8Unorm => |bytes| [bytes[0], bytes[1], 0, 255],
        R8Unorm => |bytes| [bytes[0], 0, 0, 255],
        Rgba16Unorm => |bytes| [bytes[1], bytes[3], bytes[5], bytes[7]],
        Rg16Unorm | Rg16Uint => |bytes| [bytes[1], bytes[3], 0, 255],
        R16Unorm | R16Uint => |bytes| [bytes[1], 0, 0, 255],
        _ => return None,
    })
}

pub fn float_texel_reader(format: TextureFormat) -> Option<fn(&[u8]) -> Vec4> {
    use TextureFormat::*;
    fn pad_to_rgba(channels: impl Iterator<Item = f32>) -> Vec4 {
        let mut color = Vec4::W;
        channels.take(4).enumerate().for_each(|(index, value)| color[index] = value);
        color
    }
    fn unpack_bit_fields(bytes: &[u8], widths: [u32; 4]) -> impl Iterator<Item = (u32, u32)> {
        let word = bytes.first_chunk().copied().map_or(0, u32::from_le_bytes);
        let field = move |shift: &mut u32, width: u32| {
            Some((word >> std::mem::replace(shift, *shift + width) & ((1 << width) - 1), width))
        };
        widths.into_iter().filter(|&width| width > 0).scan(0, field)
    }
    Some(match format {
        R16Float | Rg16Float | Rgba16Float => {
            |bytes| pad_to_rgba(bytes.as_chunks().0.iter().map(|&half| half::f16::from_le_bytes(half).to_f32()))
        }
        R32Float | Rg32Float | Rgba32Float => {
            |bytes| pad_to_rgba(bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes))
        }
        R8Snorm | Rg8Snorm | Rgba8Snorm => {
            |bytes| pad_to_rgba(bytes.iter().map(|&byte| (f32::from(byte as i8) / 127.0).max(-1.0)))
        }
        Rgb10a2Unorm => |bytes| {
            pad_to_rgba(
                unpack_bit_fields(bytes, [10, 10, 10, 2])
                    .map(|(value, width)| value as f32 / ((1 << width) - 1) as f32),
            )
        },
        // Halves with no sign, and fewer digits.
        Rg11b10Ufloat => |bytes| {
            pad_to_rgba(
                unpack_bit_fields(bytes, [11, 11, 10, 0])
                    .map(|(value, width)| half::f16::from_bits((value << (15 - width)) as u16).to_f32()),
            )
        },
        _ => return None,
    })
}
