//! Decodes compressed textures.

use bevy::{prelude::*, render::render_resource::TextureFormat};

use crate::raster::{Pixel, encode_rgb9e5};

pub fn size_in_blocks(size: UVec2, format: TextureFormat) -> UVec2 {
    let block = UVec2::from(format.block_dimensions());
    (size + block - 1) / block
}

/// Writes a block's texels, row by row.
type BlockDecoder = Box<dyn Fn(&[u8], &mut [u32])>;

pub fn block_decoder(format: TextureFormat) -> Option<BlockDecoder> {
    use TextureFormat::*;
    use texture2ddecoder::*;
    let bgra = |decode: BlockDecoder| -> BlockDecoder {
        Box::new(move |block, texels| {
            texels.fill(0xff00_0000);
            decode(block, texels);
            texels.iter_mut().for_each(|texel| *texel = texel.swap_bytes().rotate_right(8));
        })
    };
    let rgba = |decode: fn(&[u8], &mut [u8], usize)| -> BlockDecoder {
        Box::new(move |block, texels| decode(block, bytemuck::cast_slice_mut(texels), 16))
    };
    let (width, height) = format.block_dimensions();
    Some(match format.remove_srgb_suffix() {
        Bc1RgbaUnorm => rgba(bcdec_rs::bc1),
        Bc2RgbaUnorm => rgba(bcdec_rs::bc2),
        Bc3RgbaUnorm => rgba(bcdec_rs::bc3),
        Bc7RgbaUnorm => rgba(bcdec_rs::bc7),
        Bc4RUnorm | Bc4RSnorm | Bc5RgUnorm | Bc5RgSnorm => Box::new(move |block, texels| {
            texels.fill(0xff00_0000);
            for (channel, half) in block.chunks(8).enumerate() {
                let mut values = [0.0; 16];
                bcdec_rs::bc4_float(half, &mut values, 4, matches!(format, Bc4RSnorm | Bc5RgSnorm));
                texels
                    .iter_mut()
                    .zip(values)
                    .for_each(|(texel, value)| *texel |= u32::from((value * 255.0 + 0.5) as u8) << (8 * channel));
            }
        }),
        Bc6hRgbUfloat | Bc6hRgbFloat => Box::new(move |block, texels| {
            let mut colors = [[0.0; 3]; 16];
            bcdec_rs::bc6h_float(block, colors.as_flattened_mut(), 12, format == Bc6hRgbFloat);
            texels
                .iter_mut()
                .zip(colors)
                .for_each(|(texel, color)| *texel = u32::from_le_bytes(encode_rgb9e5(color.into())));
        }),
        Etc2Rgb8Unorm => bgra(Box::new(decode_etc2_rgb_block)),
        Etc2Rgb8A1Unorm => bgra(Box::new(decode_etc2_rgba1_block)),
        Etc2Rgba8Unorm => bgra(Box::new(decode_etc2_rgba8_block)),
        EacR11Unorm => bgra(Box::new(decode_eacr_block)),
        EacR11Snorm => bgra(Box::new(decode_eacr_signed_block)),
        EacRg11Unorm => bgra(Box::new(decode_eacrg_block)),
        EacRg11Snorm => bgra(Box::new(decode_eacrg_signed_block)),
        Astc { .. } => {
            bgra(Box::new(move |block, texels| decode_astc_block(block, width as usize, height as usize, texels)))
        }
        _ => return None,
    })
}

/// `None` if the decoder panics, as that for ASTC does on some blocks that no encoder writes.
pub fn decode_blocks(bytes: &[u8], size: UVec2, format: TextureFormat, decode: &BlockDecoder) -> Option<Vec<Pixel>> {
    let (side, columns) = (UVec2::from(format.block_dimensions()), size_in_blocks(size, format).x);
    let (mut pixels, mut texels) =
        (vec![[0; 4]; size.element_product() as usize], vec![0; side.element_product() as usize]);
    let blocks = bytes.chunks_exact(format.block_copy_size(None)? as usize).zip(0..);
    let decode_all = std::panic::AssertUnwindSafe(|| {
        for (block, index) in blocks {
            decode(block, &mut texels);
            let corner = UVec2::new(index % columns, index / columns) * side;
            for (row, y) in texels.chunks(side.x as usize).zip(corner.y..size.y) {
                let targets = &mut pixels[(y * size.x + corner.x) as usize..((y + 1) * size.x) as usize];
                targets.iter_mut().zip(row).for_each(|(pixel, texel)| *pixel = texel.to_le_bytes());
            }
        }
    });
    std::panic::catch_unwind(decode_all).ok().map(|()| pixels)
}
