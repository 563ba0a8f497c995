//! Adds up bevy_trenchbroom's lightmaps, which that crate leaves to a compute shader. We do not depend on it, so they
//! are found by their labels, and its light styles by reflection.

use bevy::{
    platform::collections::HashMap,
    prelude::*,
    reflect::{GetPath, PartialReflect},
    render::render_resource::TextureFormat,
};

/// The compute shader whose work is done here.
pub const REPLACED_SHADER: &str = "bevy_trenchbroom/bsp/lighting/composite_lightmaps.wgsl";
/// Quake's own rate. Each change prepares the whole atlas again.
const UPDATES_PER_SECOND: f32 = 10.0;
const LAYER_COUNT: usize = 4;
const STYLE_COUNT: usize = 256;

/// By the image that meshes read.
#[derive(Resource, Default)]
pub struct LightmapAtlases(HashMap<AssetId<Image>, LightmapAtlas>);

struct LightmapAtlas {
    /// In sRGB.
    layers: [AssetId<Image>; LAYER_COUNT],
    /// Each texel has a style for each layer.
    styles: AssetId<Image>,
    /// How bright each of its styles was when it was last added up.
    style_intensities: Option<Vec<(u8, Vec3)>>,
}

impl LightmapAtlas {
    fn from_output_image(output: AssetId<Image>, server: &AssetServer) -> Option<Self> {
        let path = server.get_path(output).filter(|path| path.label() == Some("LightmapOutput"))?.into_owned();
        let part = |label: String| Some(server.get_handle::<Image>(path.clone().with_label(label))?.id());
        let layers: Option<Vec<_>> = (0..LAYER_COUNT).map(|layer| part(format!("LightmapInput{layer}"))).collect();
        Some(Self { layers: layers?.try_into().ok()?, styles: part("LightmapStyles".into())?, style_intensities: None })
    }

    /// Texels of four floats.
    fn composite(&mut self, images: &Assets<Image>, levels: &[Vec3; STYLE_COUNT]) -> Option<Vec<[f32; 4]>> {
        let texels = |id| Some(images.get(id)?.data.as_deref()?.as_chunks::<4>().0);
        let linear: [f32; 256] = std::array::from_fn(|byte| Srgba::gamma_function(byte as f32 / 255.0));
        let (styles, mut is_used) = (texels(self.styles)?, [false; STYLE_COUNT]);
        let mut sums = vec![Vec3::ZERO; styles.len()];
        for (layer, &image) in self.layers.iter().enumerate() {
            for ((sum, styles), &[red, green, blue, _]) in sums.iter_mut().zip(styles).zip(texels(image)?) {
                let style = usize::from(styles[layer]);
                *sum += Vec3::from([red, green, blue].map(|byte| linear[usize::from(byte)])) * levels[style];
                is_used[style] = true;
            }
        }
        self.style_intensities =
            Some((0..=u8::MAX).zip(*levels).filter(|&(style, _)| is_used[usize::from(style)]).collect());
        Some(sums.into_iter().map(|sum| sum.extend(1.0).to_array()).collect())
    }
}

pub fn find_atlases(
    mut events: MessageReader<AssetEvent<Image>>,
    server: Res<AssetServer>,
    mut atlases: ResMut<LightmapAtlases>,
) {
    for event in events.read() {
        match *event {
            AssetEvent::LoadedWithDependencies { id } => {
                atlases.0.extend(LightmapAtlas::from_output_image(id, &server).map(|atlas| (id, atlas)))
            }
            AssetEvent::Removed { id } => _ = atlases.0.remove(&id),
            _ => {}
        }
    }
}

pub fn has_atlases(atlases: Res<LightmapAtlases>) -> bool {
    !atlases.0.is_empty()
}

pub fn composite_atlases(world: &mut World) {
    let seconds = world.get_resource::<Time>().map_or(0.0, Time::elapsed_secs_wrapped);
    let levels = light_style_intensities(world, (seconds * UPDATES_PER_SECOND).floor() / UPDATES_PER_SECOND)
        .unwrap_or([Vec3::ONE; STYLE_COUNT]);
    world.resource_scope(|world, mut atlases: Mut<LightmapAtlases>| {
        let mut images = world.resource_mut::<Assets<Image>>();
        for (&output, atlas) in &mut atlases.0 {
            let is_current =
                |old: &Vec<(u8, Vec3)>| old.iter().all(|&(style, level)| levels[usize::from(style)] == level);
            if !atlas.style_intensities.as_ref().is_some_and(is_current)
                && let Some(sums) = atlas.composite(&images, &levels)
                && let Some(mut image) = images.get_mut(output)
                && image.texture_descriptor.format == TextureFormat::Rgba32Float
                && image.size().element_product() as usize == sums.len()
            {
                image.data = Some(bytemuck::cast_slice(&sums).to_vec());
            }
        }
    });
}

/// From its `LightingAnimators`. A style that is not listed is at full strength.
fn light_style_intensities(world: &World, seconds: f32) -> Option<[Vec3; STYLE_COUNT]> {
    let kind = world.get_resource::<AppTypeRegistry>()?.read().get_with_short_type_path("LightingAnimators")?.type_id();
    let animators = world.get_reflect(world.resource_entities().get(world.components().get_id(kind)?)?, kind).ok()?;
    let mut levels = [Vec3::ONE; STYLE_COUNT];
    for (style, animator) in animators.reflect_path("values").ok()?.reflect_ref().as_map().ok()?.iter() {
        levels[usize::from(*style.try_as_reflect()?.path::<u8>(".0").ok()?)] = sample_animator(animator, seconds)?;
    }
    Some(levels)
}

/// Each frame of its sequence fades into the next, during the first `interpolate` of its time.
fn sample_animator(animator: &dyn PartialReflect, seconds: f32) -> Option<Vec3> {
    let animator = animator.try_as_reflect()?;
    let sequence = animator.reflect_path("sequence").ok()?.reflect_ref().as_array().ok()?;
    let count = *animator.path::<u32>("sequence_len").ok()? as usize;
    let (place, fade) = (seconds * animator.path::<f32>("speed").ok()?, *animator.path::<f32>("interpolate").ok()?);
    let frame = |later: usize| {
        sequence.get((place as usize).wrapping_add(later).checked_rem(count)?)?.try_downcast_ref::<Vec3>()
    };
    Some(frame(0)?.lerp(*frame(1)?, if fade > 0.0 { (place.fract() / fade).min(1.0) } else { 0.0 }))
}
