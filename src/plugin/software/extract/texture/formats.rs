//! Decodes an image's bytes, whatever their format, into layers of mip levels of four bytes a texel.

use std::borrow::Cow;

use bevy::{
    prelude::*,
    render::render_resource::{TextureDataOrder, TextureDimension, TextureFormat},
};

use super::block_formats::{BlockDecoder, block_decoder, decode_blocks, size_in_blocks};
use crate::raster::{Pixel, TexelEncoding, Texture, encode_pixel, encode_rgb9e5};

/// The levels of the largest texture, down to one texel.
const MAX_MIP_LEVELS: u32 = Texture::MAX_SIZE.ilog2() + 1;
const CUBEMAP_FACES: usize = 6;

/// The error is a clause for the log, which says why the image cannot be read.
pub type DecodeResult<T> = Result<T, String>;

/// An image with four bytes a texel. It borrows the image's own bytes where they are in that form already.
pub struct DecodedImage<'a> {
    pub size: UVec2,
    /// The mip levels of each layer. There is at least one layer, and at least one level in each.
    pub layers: Vec<Vec<Cow<'a, [Pixel]>>>,
    pub encoding: TexelEncoding,
}

/// The format that an image's bytes are read and written in.
pub fn view_format(image: &Image) -> TextureFormat {
    image.texture_view_descriptor.as_ref().and_then(|view| view.format).unwrap_or(image.texture_descriptor.format)
}

/// The error for a format that has no decoder.
pub fn unreadable_format(format: TextureFormat) -> String {
    format!("it cannot read the format {format:?}")
}

/// Decodes every mip level of every layer.
pub fn decode(image: &Image) -> DecodeResult<DecodedImage<'_>> {
    let size = image.size();
    let format = view_format(image);
    let source_layers = split_layers_and_mips(image)?;
    let decoder = MipDecoder::new(format, &source_layers).ok_or_else(|| unreadable_format(format))?;

    let mut layers = Vec::with_capacity(source_layers.len());
    for source_mips in source_layers {
        let mut mips = Vec::with_capacity(source_mips.len());
        for (level, bytes) in source_mips.into_iter().enumerate() {
            mips.push(decoder.decode(bytes, mip_size(size, level), format).ok_or("its compressed data is damaged")?);
        }
        layers.push(mips);
    }
    Ok(DecodedImage { size, layers, encoding: decoder.encoding(format) })
}

/// The bytes of each mip level of each layer. A volume's slices count as layers of one level.
pub fn split_layers_and_mips(image: &Image) -> DecodeResult<Vec<Vec<&[u8]>>> {
    let mut data = image.data.as_deref().ok_or("its data is only on the GPU")?;
    let size = image.size();
    if size.min_element() == 0 || size.max_element() > Texture::MAX_SIZE {
        return Err(format!("its size is {size}, and a side must be from 1 to {}", Texture::MAX_SIZE));
    }
    let format = view_format(image);
    let block_bytes = format.block_copy_size(None).ok_or_else(|| unreadable_format(format))? as usize;

    // No image has more layers than bytes, so a wrong count cannot cause a huge allocation.
    let descriptor = &image.texture_descriptor;
    let layer_count = (descriptor.size.depth_or_array_layers.max(1) as usize).min(data.len().max(1));
    let is_volume = descriptor.dimension == TextureDimension::D3;
    let mip_count = if is_volume { 1 } else { descriptor.mip_level_count.clamp(1, MAX_MIP_LEVELS) as usize };

    // The data may end early, as long as every layer has its first level.
    let mut layers = vec![Vec::new(); layer_count];
    for index in 0..layer_count * mip_count {
        // The data has either all the levels of each layer in turn, or all the layers of each level.
        let (layer, level) = match image.data_order {
            TextureDataOrder::LayerMajor => (index / mip_count, index % mip_count),
            TextureDataOrder::MipMajor => (index % layer_count, index / layer_count),
        };
        let block_count = size_in_blocks(mip_size(size, level), format).element_product() as usize;
        let Some(bytes) = data.split_off(..block_count * block_bytes) else { break };
        layers[layer].push(bytes);
    }
    if layers.iter().any(Vec::is_empty) {
        return Err("it has less data than its size needs".into());
    }
    Ok(layers)
}

fn mip_size(size: UVec2, level: usize) -> UVec2 {
    (size >> level as u32).max(UVec2::ONE)
}

/// How the mip levels of one image are decoded.
enum MipDecoder {
    /// The bytes are texels of the renderer's as they are.
    Native,
    Blocks(BlockDecoder),
    Rgba8(fn(&[u8]) -> Pixel),
    /// Floats are kept with a shared exponent if `keeps_hdr`, and are otherwise clamped to sRGB with alpha.
    Float {
        read_color: fn(&[u8]) -> Vec4,
        keeps_hdr: bool,
    },
}

impl MipDecoder {
    /// Returns `None` for a format that cannot be read.
    fn new(format: TextureFormat, layers: &[Vec<&[u8]>]) -> Option<Self> {
        if matches!(format.remove_srgb_suffix(), TextureFormat::Rgba8Unorm | TextureFormat::Rgb9e5Ufloat) {
            return Some(Self::Native);
        }
        if let Some(decode_block) = block_decoder(format) {
            return Some(Self::Blocks(decode_block));
        }
        if let Some(read_pixel) = rgba8_texel_reader(format) {
            return Some(Self::Rgba8(read_pixel));
        }

        // Four bytes hold light of any strength only without alpha, which a cubemap does not need.
        let read_color = float_texel_reader(format)?;
        let is_opaque = |mips: &Vec<&[u8]>| texels(mips[0], format).all(|texel| read_color(texel).w >= 1.0);
        let keeps_hdr = layers.len() == CUBEMAP_FACES || layers.iter().all(is_opaque);
        Some(Self::Float { read_color, keeps_hdr })
    }

    /// The encoding of the texels that [`decode`](Self::decode) returns.
    fn encoding(&self, format: TextureFormat) -> TexelEncoding {
        use TextureFormat::{Bc6hRgbFloat, Bc6hRgbUfloat, Rgb9e5Ufloat};
        match self {
            Self::Float { keeps_hdr: true, .. } => TexelEncoding::SharedExponent,
            Self::Float { keeps_hdr: false, .. } => TexelEncoding::Srgb,
            _ if matches!(format, Rgb9e5Ufloat | Bc6hRgbUfloat | Bc6hRgbFloat) => TexelEncoding::SharedExponent,
            _ if format.is_srgb() => TexelEncoding::Srgb,
            _ => TexelEncoding::Linear,
        }
    }

    /// Decodes one mip level of `size` texels. Returns `None` if its compressed data is damaged.
    fn decode<'a>(&self, bytes: &'a [u8], size: UVec2, format: TextureFormat) -> Option<Cow<'a, [Pixel]>> {
        let pixels = match *self {
            Self::Native => return Some(Cow::Borrowed(bytes.as_chunks().0)),
            Self::Blocks(ref decode_block) => decode_blocks(bytes, size, format, decode_block)?,
            Self::Rgba8(read_pixel) => texels(bytes, format).map(read_pixel).collect(),
            Self::Float { read_color, keeps_hdr: true } => {
                texels(bytes, format).map(|texel| encode_rgb9e5(read_color(texel).truncate())).collect()
            }
            Self::Float { read_color, keeps_hdr: false } => {
                texels(bytes, format).map(|texel| encode_pixel(read_color(texel))).collect()
            }
        };
        Some(Cow::Owned(pixels))
    }
}

/// The bytes of each texel, in an uncompressed format.
fn texels(bytes: &[u8], format: TextureFormat) -> impl Iterator<Item = &[u8]> {
    bytes.chunks_exact(format.block_copy_size(None).unwrap_or(1) as usize)
}

/// The function that reads a texel of an integer format into four bytes. A 16-bit channel keeps its high byte. A
/// channel that the format lacks reads as 0, and alpha as 1, as on a GPU.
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

/// The function that reads a texel of a float, signed or packed format into a colour.
pub fn float_texel_reader(format: TextureFormat) -> Option<fn(&[u8]) -> Vec4> {
    use TextureFormat::*;
    Some(match format {
        R16Float | Rg16Float | Rgba16Float => read_f16_texel,
        R32Float | Rg32Float | Rgba32Float => read_f32_texel,
        R8Snorm | Rg8Snorm | Rgba8Snorm => read_snorm8_texel,
        Rgb10a2Unorm => read_rgb10a2_texel,
        Rg11b10Ufloat => read_rg11b10_texel,
        _ => return None,
    })
}

fn read_f16_texel(bytes: &[u8]) -> Vec4 {
    pad_to_rgba(bytes.as_chunks().0.iter().map(|&channel| half::f16::from_le_bytes(channel).to_f32()))
}

fn read_f32_texel(bytes: &[u8]) -> Vec4 {
    pad_to_rgba(bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes))
}

fn read_snorm8_texel(bytes: &[u8]) -> Vec4 {
    pad_to_rgba(bytes.iter().map(|&byte| (f32::from(byte as i8) / f32::from(i8::MAX)).max(-1.0)))
}

fn read_rgb10a2_texel(bytes: &[u8]) -> Vec4 {
    let unorm = |shift, width| bit_field(bytes, shift, width) as f32 / ((1 << width) - 1) as f32;
    vec4(unorm(0, 10), unorm(10, 10), unorm(20, 10), unorm(30, 2))
}

fn read_rg11b10_texel(bytes: &[u8]) -> Vec4 {
    // Each channel is a half float with no sign and a shorter mantissa, so it is moved up to just under the sign bit.
    let float = |shift, width| half::f16::from_bits((bit_field(bytes, shift, width) << (15 - width)) as u16).to_f32();
    vec4(float(0, 11), float(11, 11), float(22, 10), 1.0)
}

/// The `width` bits from bit `shift` up, of a texel that is one little-endian word.
fn bit_field(bytes: &[u8], shift: u32, width: u32) -> u32 {
    let word = bytes.first_chunk().copied().map_or(0, u32::from_le_bytes);
    (word >> shift) & ((1 << width) - 1)
}

/// Fills the channels that a format lacks with 0, and alpha with 1.
fn pad_to_rgba(channels: impl Iterator<Item = f32>) -> Vec4 {
    let mut color = Vec4::W;
    for (index, value) in channels.take(4).enumerate() {
        color[index] = value;
    }
    color
}
