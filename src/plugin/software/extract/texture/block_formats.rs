//! Decodes compressed textures: BC with `bcdec_rs`, and ETC2, EAC and ASTC with `texture2ddecoder`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bevy::{prelude::*, render::render_resource::TextureFormat};

use crate::raster::{Pixel, encode_rgb9e5};

/// The side of a BC block, in texels.
const BC_SIDE: usize = 4;
const BC_TEXELS: usize = BC_SIDE * BC_SIDE;
/// The size of a BC4 block. A BC5 block is two of them, for red and for green.
const BC4_BLOCK_BYTES: usize = 8;
/// A texel whose alpha is 1 and whose other channels are 0.
const OPAQUE_BLACK: u32 = 0xff00_0000;

/// Decodes one block into its texels, row by row. Each texel is the little-endian word of a [`Pixel`].
pub type BlockDecoder = Box<dyn Fn(&[u8], &mut [u32])>;

/// How many blocks cover this many texels. An uncompressed format has blocks of one texel.
pub fn size_in_blocks(size: UVec2, format: TextureFormat) -> UVec2 {
    let block_size = UVec2::from(format.block_dimensions());
    (size + block_size - 1) / block_size
}

/// Decodes a mip level of `size` texels. Returns `None` if the decoder panics, as that for ASTC does on some blocks
/// that no encoder writes.
pub fn decode_blocks(bytes: &[u8], size: UVec2, format: TextureFormat, decode: &BlockDecoder) -> Option<Vec<Pixel>> {
    let block_size = UVec2::from(format.block_dimensions());
    let block_bytes = format.block_copy_size(None)? as usize;
    let blocks_per_row = size_in_blocks(size, format).x;
    let mut pixels = vec![[0; 4]; size.element_product() as usize];
    let mut texels = vec![0; block_size.element_product() as usize];

    let decode_all = || {
        for (block, index) in bytes.chunks_exact(block_bytes).zip(0..) {
            decode(block, &mut texels);

            // A block may reach past the right and bottom edges, where each `zip` cuts it off.
            let corner = UVec2::new(index % blocks_per_row, index / blocks_per_row) * block_size;
            for (block_row, y) in texels.chunks(block_size.x as usize).zip(corner.y..size.y) {
                let rest_of_row = &mut pixels[(y * size.x + corner.x) as usize..((y + 1) * size.x) as usize];
                for (pixel, texel) in rest_of_row.iter_mut().zip(block_row) {
                    *pixel = texel.to_le_bytes();
                }
            }
        }
    };
    catch_unwind(AssertUnwindSafe(decode_all)).ok()?;
    Some(pixels)
}

/// The decoder of a compressed format, or `None` for any other format.
pub fn block_decoder(format: TextureFormat) -> Option<BlockDecoder> {
    use TextureFormat::*;
    use texture2ddecoder::*;

    Some(match format.remove_srgb_suffix() {
        Bc1RgbaUnorm => rgba_decoder(bcdec_rs::bc1),
        Bc2RgbaUnorm => rgba_decoder(bcdec_rs::bc2),
        Bc3RgbaUnorm => rgba_decoder(bcdec_rs::bc3),
        Bc7RgbaUnorm => rgba_decoder(bcdec_rs::bc7),
        Bc4RUnorm | Bc5RgUnorm => Box::new(|block, texels| decode_bc4_or_bc5(block, texels, false)),
        Bc4RSnorm | Bc5RgSnorm => Box::new(|block, texels| decode_bc4_or_bc5(block, texels, true)),
        Bc6hRgbUfloat => Box::new(|block, texels| decode_bc6h(block, texels, false)),
        Bc6hRgbFloat => Box::new(|block, texels| decode_bc6h(block, texels, true)),
        Etc2Rgb8Unorm => bgra_decoder(decode_etc2_rgb_block),
        Etc2Rgb8A1Unorm => bgra_decoder(decode_etc2_rgba1_block),
        Etc2Rgba8Unorm => bgra_decoder(decode_etc2_rgba8_block),
        EacR11Unorm => bgra_decoder(decode_eacr_block),
        EacR11Snorm => bgra_decoder(decode_eacr_signed_block),
        EacRg11Unorm => bgra_decoder(decode_eacrg_block),
        EacRg11Snorm => bgra_decoder(decode_eacrg_signed_block),
        Astc { .. } => {
            let (width, height) = format.block_dimensions();
            bgra_decoder(move |block, texels| decode_astc_block(block, width as usize, height as usize, texels))
        }
        _ => return None,
    })
}

/// Wraps a function of `bcdec_rs`, which writes RGBA bytes and takes the bytes in a row.
fn rgba_decoder(decode: fn(&[u8], &mut [u8], usize)) -> BlockDecoder {
    Box::new(move |block, texels| decode(block, bytemuck::cast_slice_mut(texels), BC_SIDE * size_of::<Pixel>()))
}

/// Wraps a function of `texture2ddecoder`, which writes BGRA, and only the channels that its format has.
fn bgra_decoder(decode: impl Fn(&[u8], &mut [u32]) + 'static) -> BlockDecoder {
    Box::new(move |block, texels| {
        texels.fill(OPAQUE_BLACK);
        decode(block, texels);
        for texel in texels {
            // Reversing the bytes turns BGRA into ARGB, and the rotation then moves alpha to the end.
            *texel = texel.swap_bytes().rotate_right(8);
        }
    })
}

/// Negative values of a signed format become 0.
fn decode_bc4_or_bc5(block: &[u8], texels: &mut [u32], is_signed: bool) {
    texels.fill(OPAQUE_BLACK);
    for (channel, channel_block) in block.chunks(BC4_BLOCK_BYTES).enumerate() {
        let mut values = [0.0; BC_TEXELS];
        bcdec_rs::bc4_float(channel_block, &mut values, BC_SIDE, is_signed);
        for (texel, value) in texels.iter_mut().zip(values) {
            // The cast saturates, and so clamps the value as it rounds it.
            let byte = (value * 255.0 + 0.5) as u8;
            *texel |= u32::from(byte) << (8 * channel);
        }
    }
}

/// The texels get a shared exponent.
fn decode_bc6h(block: &[u8], texels: &mut [u32], is_signed: bool) {
    let mut colors = [[0.0; 3]; BC_TEXELS];
    let floats_per_row = BC_SIDE * 3;
    bcdec_rs::bc6h_float(block, colors.as_flattened_mut(), floats_per_row, is_signed);
    for (texel, color) in texels.iter_mut().zip(colors) {
        *texel = u32::from_le_bytes(encode_rgb9e5(color.into()));
    }
}
