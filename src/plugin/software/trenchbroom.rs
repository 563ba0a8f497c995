//! Adds up the lightmaps of bevy_trenchbroom 0.14, which that crate leaves to a compute shader.
//!
//! As in Quake, a map's lightmap *atlas* has four *layers*. Each texel of a layer belongs to a *light style*, whose
//! intensity may be animated. Meshes read the sum of the layers, each scaled by its style's intensity.
//!
//! We do not depend on that crate, so its images are found by their labels, and its light styles by reflection. For the
//! same reason its names cannot be tested against its source, and are here and not in `bevy_compat`. Check them by hand
//! against each new version: `tests/all/trenchbroom.rs` has only a mock with the same names.

use bevy::{
    platform::collections::HashMap,
    prelude::*,
    reflect::{GetPath, PartialReflect, TypeRegistration},
    render::render_resource::TextureFormat,
};

/// The compute shader whose work is done here.
pub const REPLACED_SHADER: &str = "bevy_trenchbroom/bsp/lighting/composite_lightmaps.wgsl";

/// The label, within a map's asset, of the image that meshes read.
const OUTPUT_LABEL: &str = "LightmapOutput";
/// The label of a layer, before its number.
const LAYER_LABEL_PREFIX: &str = "LightmapInput";
const STYLES_LABEL: &str = "LightmapStyles";

/// The short type path of the resource that animates the light styles.
const ANIMATORS_RESOURCE: &str = "LightingAnimators";
/// That resource's map from a style to its animator.
const ANIMATORS_FIELD: &str = "values";
/// The number within a style.
const STYLE_NUMBER_FIELD: &str = ".0";
/// An animator's array of keyframes, each an RGB intensity.
const KEYFRAMES_FIELD: &str = "sequence";
/// How many of those keyframes are used.
const KEYFRAME_COUNT_FIELD: &str = "sequence_len";
/// How many keyframes pass in a second.
const SPEED_FIELD: &str = "speed";
/// The share of a keyframe's time, from its start, in which it fades into the next.
const FADE_FIELD: &str = "interpolate";

/// Quake's own rate. It is kept low because each change prepares the whole atlas again.
const UPDATES_PER_SECOND: f32 = 10.0;
const LAYER_COUNT: usize = 4;
const STYLE_COUNT: usize = 256;

/// The RGB intensity of every light style.
type StyleIntensities = [Vec3; STYLE_COUNT];

/// The atlases of the loaded maps, by their output images.
#[derive(Resource, Default)]
pub struct LightmapAtlases(HashMap<AssetId<Image>, LightmapAtlas>);

/// The images from which one output image is added up.
struct LightmapAtlas {
    /// The light of each layer, in sRGB.
    layers: [AssetId<Image>; LAYER_COUNT],
    /// Each texel's four bytes are its style in each layer.
    styles: AssetId<Image>,
    /// The styles that the atlas uses, with their intensities when it was last added up. `None` before the first time.
    used_styles: Option<Vec<(u8, Vec3)>>,
}

impl LightmapAtlas {
    /// Finds the other images of the same map. Returns `None` if `output` is any other image.
    fn from_output_image(output: AssetId<Image>, server: &AssetServer) -> Option<Self> {
        let path = server.get_path(output).filter(|path| path.label() == Some(OUTPUT_LABEL))?.into_owned();
        let find_image = |label: String| Some(server.get_handle::<Image>(path.clone().with_label(label))?.id());

        let mut layers = [AssetId::default(); LAYER_COUNT];
        for (index, layer) in layers.iter_mut().enumerate() {
            *layer = find_image(format!("{LAYER_LABEL_PREFIX}{index}"))?;
        }
        Some(Self { layers, styles: find_image(STYLES_LABEL.into())?, used_styles: None })
    }

    /// Whether the atlas was last added up with these intensities, in all the styles that it uses.
    fn is_current(&self, intensities: &StyleIntensities) -> bool {
        let Some(used_styles) = &self.used_styles else { return false };
        used_styles.iter().all(|&(style, intensity)| intensities[usize::from(style)] == intensity)
    }

    /// Adds up the layers into linear RGBA texels. Returns `None` while any of the images has no data.
    fn composite(&mut self, images: &Assets<Image>, intensities: &StyleIntensities) -> Option<Vec<[f32; 4]>> {
        let texels_of = |id| Some(images.get(id)?.data.as_deref()?.as_chunks::<4>().0);
        // Light adds up only in linear space. A table saves converting each texel of each layer.
        let linear_from_srgb: [f32; 256] = std::array::from_fn(|byte| Srgba::gamma_function(byte as f32 / 255.0));
        let styles = texels_of(self.styles)?;

        let mut sums = vec![Vec3::ZERO; styles.len()];
        let mut is_style_used = [false; STYLE_COUNT];
        for (layer, &image) in self.layers.iter().enumerate() {
            for ((sum, texel_styles), &[red, green, blue, _]) in sums.iter_mut().zip(styles).zip(texels_of(image)?) {
                let style = usize::from(texel_styles[layer]);
                let light = Vec3::from([red, green, blue].map(|byte| linear_from_srgb[usize::from(byte)]));
                *sum += light * intensities[style];
                is_style_used[style] = true;
            }
        }

        // Only these styles are compared later, so that an animated one which the map lacks causes no work.
        let all_styles = (0..=u8::MAX).zip(*intensities);
        self.used_styles = Some(all_styles.filter(|&(style, _)| is_style_used[usize::from(style)]).collect());
        Some(sums.into_iter().map(|sum| sum.extend(1.0).to_array()).collect())
    }
}

/// Notes each atlas as its map loads, and forgets it when its output image is removed.
pub fn find_atlases(
    mut events: MessageReader<AssetEvent<Image>>,
    server: Res<AssetServer>,
    mut atlases: ResMut<LightmapAtlases>,
) {
    for event in events.read() {
        match *event {
            AssetEvent::LoadedWithDependencies { id } => {
                if let Some(atlas) = LightmapAtlas::from_output_image(id, &server) {
                    atlases.0.insert(id, atlas);
                }
            }
            AssetEvent::Removed { id } => {
                atlases.0.remove(&id);
            }
            _ => {}
        }
    }
}

/// The run condition of [`composite_atlases`], which takes the whole world.
pub fn has_atlases(atlases: Res<LightmapAtlases>) -> bool {
    !atlases.0.is_empty()
}

/// Writes the output image of each atlas in which a style has changed.
pub fn composite_atlases(world: &mut World) {
    let seconds = world.get_resource::<Time>().map_or(0.0, Time::elapsed_secs_wrapped);
    // Time moves in steps, so the intensities stay the same between them and the atlas is left alone.
    let stepped_seconds = (seconds * UPDATES_PER_SECOND).floor() / UPDATES_PER_SECOND;
    let intensities = light_style_intensities(world, stepped_seconds).unwrap_or([Vec3::ONE; STYLE_COUNT]);

    world.resource_scope(|world, mut atlases: Mut<LightmapAtlases>| {
        let mut images = world.resource_mut::<Assets<Image>>();
        for (&output, atlas) in &mut atlases.0 {
            if !atlas.is_current(&intensities)
                && let Some(texels) = atlas.composite(&images, &intensities)
                && let Some(mut image) = images.get_mut(output)
                && image.texture_descriptor.format == TextureFormat::Rgba32Float
                && image.size().element_product() as usize == texels.len()
            {
                image.data = Some(bytemuck::cast_slice(&texels).to_vec());
            }
        }
    });
}

/// The intensities at a time. A style that has no animator is at full strength. Returns `None` if the animators cannot
/// be found or read.
fn light_style_intensities(world: &World, seconds: f32) -> Option<StyleIntensities> {
    let resource = find_animators_resource(world)?;
    let animators = resource.reflect_path(ANIMATORS_FIELD).ok()?.reflect_ref().as_map().ok()?;

    let mut intensities = [Vec3::ONE; STYLE_COUNT];
    for (style, animator) in animators.iter() {
        let style = *style.try_as_reflect()?.path::<u8>(STYLE_NUMBER_FIELD).ok()?;
        intensities[usize::from(style)] = sample_animator(animator, seconds)?;
    }
    Some(intensities)
}

fn find_animators_resource(world: &World) -> Option<&dyn Reflect> {
    let registry = world.get_resource::<AppTypeRegistry>()?;
    let Some(type_id) = registry.read().get_with_short_type_path(ANIMATORS_RESOURCE).map(TypeRegistration::type_id)
    else {
        // A game without Bevy's `reflect_auto_register` feature has only the types that are registered by hand.
        warn_once!(
            "The software renderer cannot animate bevy_trenchbroom's light styles: call `register_type::<{ANIMATORS_RESOURCE}>()`."
        );
        return None;
    };

    // A resource is a component of an entity of its own.
    let component = world.components().get_id(type_id)?;
    let entity = world.resource_entities().get(component)?;
    world.get_reflect(entity, type_id).ok()
}

/// One style's intensity at a time. Its keyframes repeat.
fn sample_animator(animator: &dyn PartialReflect, seconds: f32) -> Option<Vec3> {
    let animator = animator.try_as_reflect()?;
    let keyframes = animator.reflect_path(KEYFRAMES_FIELD).ok()?.reflect_ref().as_array().ok()?;
    let keyframe_count = *animator.path::<u32>(KEYFRAME_COUNT_FIELD).ok()? as usize;
    let speed = *animator.path::<f32>(SPEED_FIELD).ok()?;
    let fade = *animator.path::<f32>(FADE_FIELD).ok()?;

    // The whole part of the position picks the keyframe, and the fraction is the time within it.
    let position = seconds * speed;
    let keyframe = |offset: usize| {
        let index = (position as usize).wrapping_add(offset).checked_rem(keyframe_count)?;
        keyframes.get(index)?.try_downcast_ref::<Vec3>()
    };
    let next_weight = if fade > 0.0 { (position.fract() / fade).min(1.0) } else { 0.0 };
    Some(keyframe(0)?.lerp(*keyframe(1)?, next_weight))
}
