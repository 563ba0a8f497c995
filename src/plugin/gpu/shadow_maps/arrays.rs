//! Gives the shadow maps arrays that stay when the number of lights changes.
//!
//! Bevy allocates its arrays for exactly the visible lights, and culling changes that number often. So `prepare_lights`
//! is told that a map has one texel, which makes its arrays free, and its views are then pointed at the arrays here.

use bevy::{
    core_pipeline::core_3d::CORE_3D_DEPTH_FORMAT,
    light::{DirectionalLightShadowMap, PointLightShadowMap},
    pbr::{ShadowView, ViewShadowBindings},
    prelude::*,
    render::{
        Extract,
        occlusion_culling::OcclusionCullingSubview,
        render_resource::{
            Extent3d, Texture, TextureAspect, TextureDescriptor, TextureDimension, TextureUsages, TextureView,
            TextureViewDescriptor, TextureViewDimension,
        },
        renderer::{RenderAdapterInfo, RenderDevice},
        settings::Backends,
        texture::DepthAttachment,
        view::ExtractedView,
    },
};

use super::layers::{ShadowArray, ShadowLayers};
use crate::{
    bevy_compat::shadow_layers::{CLEAR_DEPTH, CUBE_FACES},
    plugin::culling::view::CameraViews,
};

/// An array is made smaller once at most half of it has been needed for this many frames.
const FRAMES_BEFORE_SHRINKING: u32 = 600;

#[derive(Resource, Default)]
pub struct ShadowArrays {
    cubes: Option<DepthArray>,
    flat: Option<DepthArray>,
    /// The game's sizes, while Bevy is being told others.
    true_sizes: Option<(PointLightShadowMap, DirectionalLightShadowMap)>,
    /// The lights that stock Bevy would have maps for, and that were culled. No more room than that is added.
    spare_lights: u32,
}

struct DepthArray {
    texture: Texture,
    /// What shaders sample.
    whole_view: TextureView,
    /// What passes draw into.
    layer_views: Vec<TextureView>,
    frames_half_empty: u32,
}

/// What an array must hold in this frame.
struct Need {
    array: ShadowArray,
    side: u32,
    layers: u32,
    spare_lights: u32,
}

impl DepthArray {
    fn new(device: &RenderDevice, need: &Need, layers: u32) -> Self {
        let (label, dimension) = match need.array {
            ShadowArray::Cubes => ("point_light_shadow_maps", TextureViewDimension::CubeArray),
            ShadowArray::Flat => ("directional_and_spot_light_shadow_maps", TextureViewDimension::D2Array),
        };
        let texture = device.create_texture(&TextureDescriptor {
            label: Some(label),
            size: Extent3d { width: need.side, height: need.side, depth_or_array_layers: layers },
            mip_level_count: 1,
            sample_count: 1,
            dimension: TextureDimension::D2,
            format: CORE_3D_DEPTH_FORMAT,
            usage: TextureUsages::RENDER_ATTACHMENT | TextureUsages::TEXTURE_BINDING,
            view_formats: &[],
        });
        let whole = TextureViewDescriptor { dimension: Some(dimension), aspect: TextureAspect::DepthOnly, ..default() };
        let layer = |base_array_layer| TextureViewDescriptor {
            dimension: Some(TextureViewDimension::D2),
            base_array_layer,
            array_layer_count: Some(1),
            ..default()
        };
        Self {
            whole_view: texture.create_view(&whole),
            layer_views: (0..layers).map(|index| texture.create_view(&layer(index))).collect(),
            texture,
            frames_half_empty: 0,
        }
    }

    /// Returns the array in `slot`, made anew if it is too small or has long been too large.
    fn fit<'a>(slot: &'a mut Option<Self>, device: &RenderDevice, need: Need) -> &'a Self {
        if let Some(array) = slot {
            let capacity = array.texture.depth_or_array_layers();
            array.frames_half_empty = if need.layers * 2 <= capacity { array.frames_half_empty + 1 } else { 0 };
            let fits = array.texture.width() == need.side && need.layers <= capacity;
            if !fits || array.frames_half_empty > FRAMES_BEFORE_SHRINKING {
                *slot = None;
            }
        }
        slot.get_or_insert_with(|| Self::new(device, &need, need.with_room_to_grow(device)))
    }
}

impl Need {
    /// Half as many layers again, in whole lights.
    fn with_room_to_grow(&self, device: &RenderDevice) -> u32 {
        let layers_per_light = if self.array == ShadowArray::Cubes { CUBE_FACES } else { 1 };
        let lights = self.layers / layers_per_light;
        let lights_left = (device.limits().max_texture_array_layers / layers_per_light).saturating_sub(lights);
        // Few of the culled lights are spot lights, and a flat map is large.
        let wanted = if self.array == ShadowArray::Cubes { lights / 2 } else { 0 };
        self.layers + wanted.min(self.spare_lights).min(lights_left) * layers_per_light
    }
}

pub fn extract_spare_lights(mut arrays: ResMut<ShadowArrays>, views: Extract<Res<CameraViews>>) {
    arrays.spare_lights = views.cameras.values().map(|view| view.culled_lights.len() as u32).max().unwrap_or(0);
}

pub fn shrink_bevys_arrays(
    mut arrays: ResMut<ShadowArrays>,
    mut cube_size: ResMut<PointLightShadowMap>,
    mut flat_size: ResMut<DirectionalLightShadowMap>,
    adapter: Res<RenderAdapterInfo>,
) {
    // WebGL2 and the iOS simulator have a single cube, and OpenGL tells a texture's kind by its number of layers.
    if cfg!(target_abi = "sim") || Backends::from(adapter.backend) == Backends::GL {
        return;
    }
    arrays.true_sizes = Some((cube_size.clone(), flat_size.clone()));
    cube_size.bypass_change_detection().size = 1;
    flat_size.bypass_change_detection().size = 1;
}

pub fn replace_bevys_arrays(
    mut arrays: ResMut<ShadowArrays>,
    mut cube_size: ResMut<PointLightShadowMap>,
    mut flat_size: ResMut<DirectionalLightShadowMap>,
    mut cameras: Query<&mut ViewShadowBindings, Changed<ViewShadowBindings>>,
    mut views: Query<(&mut ShadowView, &mut ExtractedView, Option<&mut OcclusionCullingSubview>)>,
    layers: Res<ShadowLayers>,
    device: Res<RenderDevice>,
) {
    let ShadowArrays { cubes, flat, true_sizes, spare_lights } = &mut *arrays;
    let Some((true_cube_size, true_flat_size)) = true_sizes.take() else { return };
    *cube_size.bypass_change_detection() = true_cube_size;
    *flat_size.bypass_change_detection() = true_flat_size;

    // Bevy's own arrays, which all cameras share, tell how many layers are needed.
    let Some(bevys) = cameras.iter().next() else { return };
    let need = |array, size: usize, texture: &Texture| Need {
        array,
        side: (size as u32).min(device.limits().max_texture_dimension_2d),
        layers: texture.depth_or_array_layers(),
        spare_lights: *spare_lights,
    };
    let cubes =
        DepthArray::fit(cubes, &device, need(ShadowArray::Cubes, cube_size.size, &bevys.point_light_depth_texture));
    let flat =
        DepthArray::fit(flat, &device, need(ShadowArray::Flat, flat_size.size, &bevys.directional_light_depth_texture));

    for mut bindings in &mut cameras {
        // A change of these marks the cameras that Bevy has prepared in this frame.
        *bindings.bypass_change_detection() = ViewShadowBindings {
            point_light_depth_texture: cubes.texture.clone(),
            point_light_depth_texture_view: cubes.whole_view.clone(),
            directional_light_depth_texture: flat.texture.clone(),
            directional_light_depth_texture_view: flat.whole_view.clone(),
        };
    }

    for &(view, layer) in &layers.0 {
        let array = if layer.array == ShadowArray::Cubes { cubes } else { flat };
        let Some(target) = array.layer_views.get(layer.index as usize) else { continue };
        let Ok((mut shadow_view, mut extracted, gpu_occlusion)) = views.get_mut(view) else { continue };
        let side = array.texture.width();
        shadow_view.depth_attachment = DepthAttachment::new(target.clone(), Some(CLEAR_DEPTH));
        extracted.viewport = UVec4::new(0, 0, side, side);
        if let Some(mut subview) = gpu_occlusion {
            *subview = OcclusionCullingSubview { depth_texture_view: target.clone(), depth_texture_size: side };
        }
    }
}
