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
    raster::{BoundImage, MaterialBindings, RawImage, ViewBuffers},
    shader::{HostCall, ImageOp, ImageViewDimension, ShaderImage, ShaderPipeline},
};

/// `None` until its images have loaded.
pub fn resolve_resources(
    material: &CustomMaterial,
    pipeline: &ShaderPipeline,
    uniforms: Arc<OnceLock<ViewBuffers>>,
    images: &mut TextureExtractor,
) -> Option<MaterialBindings> {
    let buffers = material.bindings.0.iter().filter_map(|(binding, bound)| match bound {
        BoundResource::Buffer(bytes, 0) => Some((*binding, bytes.words())),
        BoundResource::Buffer(bytes, offset) => Some((*binding, bytes.words().get(offset / 4..)?.into())),
        _ => None,
    });
    let mut resources = MaterialBindings { buffers: buffers.collect(), images: Vec::new(), view_buffers: uniforms };
    for call in pipeline.programs().flat_map(|program| program.calls()) {
        if let HostCall::Image { image: ShaderImage::Material(binding), dimension: shape, op: read } = call
            && resources.images.iter().all(|(own, _)| *own != call)
        {
            resources.images.push((call, resolve_image(material, binding, shape, read, images)?));
        }
    }
    Some(resources)
}

fn resolve_image(
    material: &CustomMaterial,
    binding: u32,
    shape: ImageViewDimension,
    read: ImageOp,
    images: &mut TextureExtractor,
) -> Option<BoundImage> {
    let sampler = match read {
        ImageOp::Sample { sampler, .. }
            if let Some(BoundResource::Sampler(descriptor)) = material.resource_at(sampler) =>
        {
            sampler_from_descriptor(descriptor)
        }
        _ => sampler_from_descriptor(&default()),
    };
    let white = |images: &mut TextureExtractor| match read {
        ImageOp::Size => BoundImage::Dimensions(UVec4::ONE),
        ImageOp::Load => BoundImage::Raw(Arc::new(RawImage::white()), sampler),
        ImageOp::Sample { .. } => BoundImage::Layers(vec![images.white_texture()]),
    };
    let Some(&BoundResource::Image(Some(id))) = material.resource_at(binding) else { return Some(white(images)) };
    let image = images.assets.get(id)?;
    Some(match (read, shape) {
        (ImageOp::Size, _) => {
            let descriptor = &image.texture_descriptor;
            BoundImage::Dimensions(
                image.size().extend(descriptor.size.depth_or_array_layers).extend(descriptor.mip_level_count),
            )
        }
        (_, ImageViewDimension::Cube) => images.cubemap(id).map_or_else(|| white(images), BoundImage::Cube),
        (ImageOp::Sample { offset: [0, 0, 0], gather_component: None, .. }, ImageViewDimension::D2)
            if is_lossless_as_texture(view_format(image)) && images.sampler_for(image) == sampler =>
        {
            BoundImage::Layers(images.with_layers(id, <[_]>::to_vec)?)
        }
        _ => images.exact_image(id).map_or_else(|| white(images), |image| BoundImage::Raw(image, sampler)),
    })
}

/// Whether a `Texture` holds it as finely as it is given.
fn is_lossless_as_texture(format: TextureFormat) -> bool {
    use TextureFormat::*;
    format.is_compressed()
        || matches!(format.remove_srgb_suffix(), Rgba8Unorm | Bgra8Unorm | Rg8Unorm | R8Unorm | Rgb9e5Ufloat)
}
