//! Finds the buffers and the images that a material's shaders read.

use std::sync::{Arc, OnceLock};

use bevy::{prelude::*, render::render_resource::TextureFormat};

use crate::{
    plugin::software::{
        custom_materials::CustomMaterial,
        device::BoundResource,
        extract::texture::{
            formats::view_format,
            images::{TextureExtractor, sampler_from_descriptor},
        },
    },
    raster::{BoundImage, MaterialBindings, RawImage, Sampler, ViewBuffers},
    shader::{HostCall, ImageOp, ImageViewDimension, Program, ShaderImage, ShaderPipeline},
};

/// Gathers what a material's programs read. Returns `None` until its images have loaded.
pub fn resolve_bindings(
    material: &CustomMaterial,
    pipeline: &ShaderPipeline,
    view_buffers: Arc<OnceLock<ViewBuffers>>,
    images: &mut TextureExtractor,
) -> Option<MaterialBindings> {
    // All buffers are taken, whether or not the programs read them.
    let entries = material.bindings.entries.iter();
    let buffers = entries.filter_map(|(binding, resource)| Some((*binding, buffer_words(resource)?))).collect();
    let mut bindings = MaterialBindings { buffers, images: Vec::new(), view_buffers };

    // An image is resolved for each distinct call, since the form that it is needed in depends on how it is read.
    for call in pipeline.programs().flat_map(Program::calls) {
        if let HostCall::Image { image: ShaderImage::Material(binding), dimension, op } = call
            && bindings.images.iter().all(|(resolved, _)| *resolved != call)
        {
            bindings.images.push((call, resolve_image(material, binding, dimension, op, images)?));
        }
    }
    Some(bindings)
}

/// The words of a bound buffer, from its offset on. With no offset they are shared, and not copied.
fn buffer_words(resource: &BoundResource) -> Option<Arc<[u32]>> {
    match resource {
        BoundResource::Buffer { buffer, byte_offset: 0 } => Some(buffer.words()),
        BoundResource::Buffer { buffer, byte_offset } => {
            buffer.words().get(byte_offset / size_of::<u32>()..).map(Arc::from)
        }
        _ => None,
    }
}

/// The image at a binding, in the form that suits one way of reading it. Returns `None` until it has loaded.
fn resolve_image(
    material: &CustomMaterial,
    binding: u32,
    dimension: ImageViewDimension,
    op: ImageOp,
    images: &mut TextureExtractor,
) -> Option<BoundImage> {
    let sampler = resolve_sampler(material, op);
    // For an optional image that is not set, Bevy binds its fallback image, which is no asset.
    let Some(&BoundResource::Image(Some(id))) = material.resource_at(binding) else {
        return Some(white_image(op, sampler, images));
    };
    let image = images.assets.get(id)?;

    let converted = match (op, dimension) {
        (ImageOp::Size, _) => {
            // A query needs no texels, so nothing is converted.
            let descriptor = &image.texture_descriptor;
            let size = image.size().extend(descriptor.size.depth_or_array_layers);
            Some(BoundImage::Dimensions(size.extend(descriptor.mip_level_count)))
        }
        (_, ImageViewDimension::Cube) => images.cubemap(id).map(BoundImage::Cube),
        // A plain sample takes the renderer's SIMD path, whose textures have the image's own sampler built in.
        (ImageOp::Sample { offset: [0, 0, 0], gather_component: None, .. }, ImageViewDimension::D2)
            if is_lossless_as_texture(view_format(image)) && images.sampler_for(image) == sampler =>
        {
            Some(BoundImage::Layers(images.with_layers(id, <[_]>::to_vec)?))
        }
        // Any other read is made one lane at a time, from the exact texels.
        _ => images.exact_image(id).map(|exact| BoundImage::Raw(exact, sampler)),
    };
    Some(converted.unwrap_or_else(|| white_image(op, sampler, images)))
}

/// The material's sampler that a read uses, or else the default one.
fn resolve_sampler(material: &CustomMaterial, op: ImageOp) -> Sampler {
    if let ImageOp::Sample { sampler: binding, .. } = op
        && let Some(BoundResource::Sampler(descriptor)) = material.resource_at(binding)
    {
        sampler_from_descriptor(descriptor)
    } else {
        sampler_from_descriptor(&default())
    }
}

/// One white texel, like Bevy's fallback image. It stands for an image that is not set, or cannot be converted.
fn white_image(op: ImageOp, sampler: Sampler, images: &mut TextureExtractor) -> BoundImage {
    match op {
        ImageOp::Size => BoundImage::Dimensions(UVec4::ONE),
        ImageOp::Load => BoundImage::Raw(Arc::new(RawImage::white()), sampler),
        ImageOp::Sample { .. } => BoundImage::Layers(vec![images.white_texture()]),
    }
}

/// Whether the renderer's `Texture` holds this format with no loss of precision.
fn is_lossless_as_texture(format: TextureFormat) -> bool {
    use TextureFormat::*;
    format.is_compressed()
        || matches!(format.remove_srgb_suffix(), Rgba8Unorm | Bgra8Unorm | Rg8Unorm | R8Unorm | Rgb9e5Ufloat)
}
