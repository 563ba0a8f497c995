//! Finds the buffers and the images that a material's shaders read.

use std::sync::{Arc, OnceLock};

use bevy::{prelude::*, render::render_resource::TextureFormat};

use crate::{
    plugin::software::{
        custom::CustomMaterial,
        no_gpu::Bound,
        read::{
            formats::view_format,
            images::{Images, sampler_of},
        },
    },
    raster::{BoundImage, ExactImage, Resources, Uniforms},
    shader::{Call, Image as ShaderImage, ImageShape, Pipeline, Read},
};

/// `None` until its images have loaded.
pub fn resources_of(
    material: &CustomMaterial,
    pipeline: &Pipeline,
    uniforms: Arc<OnceLock<Uniforms>>,
    images: &mut Images,
) -> Option<Resources> {
    let buffers = material.bindings.0.iter().filter_map(|(binding, bound)| match bound {
        Bound::Buffer(bytes, 0) => Some((*binding, bytes.words())),
        Bound::Buffer(bytes, offset) => Some((*binding, bytes.words().get(offset / 4..)?.into())),
        _ => None,
    });
    let mut resources = Resources { buffers: buffers.collect(), images: Vec::new(), uniforms };
    for call in pipeline.programs().flat_map(|program| program.calls()) {
        if let Call::Image { image: ShaderImage::Material(binding), shape, read } = call
            && resources.images.iter().all(|(own, _)| *own != call)
        {
            resources.images.push((call, image_for(material, binding, shape, read, images)?));
        }
    }
    Some(resources)
}

fn image_for(
    material: &CustomMaterial,
    binding: u32,
    shape: ImageShape,
    read: Read,
    images: &mut Images,
) -> Option<BoundImage> {
    let sampler = match read {
        Read::Sample { sampler, .. } if let Some(Bound::Sampler(descriptor)) = material.bound(sampler) => {
            sampler_of(descriptor)
        }
        _ => sampler_of(&default()),
    };
    let white = |images: &mut Images| match read {
        Read::Size => BoundImage::Size(UVec4::ONE),
        Read::Texel => BoundImage::Exact(Arc::new(ExactImage::white()), sampler),
        Read::Sample { .. } => BoundImage::Layers(vec![images.white()]),
    };
    let Some(&Bound::Image(Some(id))) = material.bound(binding) else { return Some(white(images)) };
    let image = images.assets.get(id)?;
    Some(match (read, shape) {
        (Read::Size, _) => {
            let descriptor = &image.texture_descriptor;
            BoundImage::Size(
                image.size().extend(descriptor.size.depth_or_array_layers).extend(descriptor.mip_level_count),
            )
        }
        (_, ImageShape::Cube) => images.cubemap(id).map_or_else(|| white(images), BoundImage::Cube),
        (Read::Sample { offset: [0, 0, 0], gathers: None, .. }, ImageShape::Flat)
            if is_of_colors(view_format(image)) && images.sampler_for(image) == sampler =>
        {
            BoundImage::Layers(images.with_layers(id, <[_]>::to_vec)?)
        }
        _ => images.exact(id).map_or_else(|| white(images), |image| BoundImage::Exact(image, sampler)),
    })
}

/// Whether a `Texture` holds it as finely as it is given.
fn is_of_colors(format: TextureFormat) -> bool {
    use TextureFormat::*;
    format.is_compressed()
        || matches!(format.remove_srgb_suffix(), Rgba8Unorm | Bgra8Unorm | Rg8Unorm | R8Unorm | Rgb9e5Ufloat)
}
