//! How the cameras of one target share it, by Bevy's rules.
//!
//! Each camera draws into a main texture, which it shares with the cameras that have the same `Hdr` and `Msaa`, and
//! then writes its viewport of that to the target. The rules mirror `prepare_view_targets` in
//! `bevy_render/src/view/mod.rs`, `bevy_core_pipeline/src/upscaling` and `bevy_post_process/src/msaa_writeback.rs`.

use bevy::{
    camera::{CameraOutputMode, MsaaWriteback},
    prelude::*,
    render::render_resource::{BlendComponent, BlendFactor, BlendOperation, BlendState},
};

use crate::{
    parallel,
    raster::{Canvas, Pixel, decode_pixel, encode_pixel},
};

/// Cameras of one target share a main texture if this is the same for them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct MainTextureKey {
    pub is_hdr: bool,
    pub samples: u32,
}

/// What one camera clears, draws into and writes. Colours are in linear light.
pub struct CompositePlan {
    /// `None` where drawing straight into the target gives the same image.
    pub main_texture: Option<MainTextureKey>,
    /// The colour that the main texture is cleared to. `None` draws over what is there.
    pub main_clear_color: Option<Vec4>,
    /// The colour that the whole target is cleared to.
    pub target_clear_color: Option<Vec4>,
    /// How the viewport is written to the target. `None` if the camera does not write to it.
    pub output_blend: Option<BlendState>,
}

/// Plans the cameras of one target, which are given in their order.
pub fn plan_compositing(cameras: &[(&Camera, MainTextureKey)], default_clear_color: Color) -> Vec<CompositePlan> {
    let mut plans = Vec::<CompositePlan>::new();
    // Whether every camera so far could draw straight into the target.
    let mut can_draw_directly = true;
    // The main texture that the target is a copy of, if the target is also opaque.
    let mut mirrored_texture = None;

    for (index, &(camera, key)) in cameras.iter().enumerate() {
        // Bevy counts a target's cameras apart by `Hdr`.
        let follows_another = cameras[..index].iter().any(|(_, earlier)| earlier.is_hdr == key.is_hdr);
        let is_target_unwritten = plans.iter().all(|earlier| earlier.output_blend.is_none());
        let plan = plan_camera(camera, key, follows_another, is_target_unwritten, default_clear_color);

        let fills_target = camera.physical_viewport_size() == camera.physical_target_size();
        // A blend state of the camera's own, or a skipped write, needs the camera's image apart from the target.
        can_draw_directly &= matches!(camera.output_mode, CameraOutputMode::Write { blend_state: None, .. });
        if let Some(clear_color) = plan.main_clear_color {
            // The camera's image must replace what is under it: by its blend state, or by being opaque.
            let is_opaque = clear_color.w >= 1.0;
            can_draw_directly &= !follows_another || is_opaque;

            // A clear covers the whole main texture, so the target matches it only if it has that colour all round the
            // viewport.
            let is_same_outside_viewport = fills_target || plan.target_clear_color == Some(clear_color);
            mirrored_texture = (is_opaque && is_same_outside_viewport).then_some(key);
        } else {
            // The camera draws over its main texture, so the target must hold the same pixels.
            can_draw_directly &= mirrored_texture == Some(key) || (cameras.len() == 1 && fills_target);
        }
        plans.push(plan);
    }

    // A later camera may draw over an earlier one's main texture, so all of them skip it or none does.
    if can_draw_directly {
        for plan in &mut plans {
            plan.main_texture = None;
        }
    }
    plans
}

/// What Bevy does for one camera, which always has a main texture.
fn plan_camera(
    camera: &Camera,
    key: MainTextureKey,
    follows_another: bool,
    is_target_unwritten: bool,
    default_clear_color: Color,
) -> CompositePlan {
    let resolve_color = |config| match config {
        ClearColorConfig::Default => Some(default_clear_color.to_linear().to_vec4()),
        ClearColorConfig::Custom(color) => Some(color.to_linear().to_vec4()),
        ClearColorConfig::None => None,
    };

    // With MSAA, writeback copies the image so far into the camera's samples, which takes the place of its clear.
    let writes_back = match camera.msaa_writeback {
        MsaaWriteback::Off => false,
        MsaaWriteback::Auto => follows_another,
        MsaaWriteback::Always => true,
    };
    let main_clear_color = if writes_back && key.samples != 1 { None } else { resolve_color(camera.clear_color) };

    let mut plan =
        CompositePlan { main_texture: Some(key), main_clear_color, target_clear_color: None, output_blend: None };
    if let CameraOutputMode::Write { blend_state, clear_color } = camera.output_mode {
        let default_blend = if follows_another { BlendState::ALPHA_BLENDING } else { BlendState::REPLACE };
        plan.output_blend = Some(blend_state.unwrap_or(default_blend));
        // Only the first camera that writes to a target clears it.
        if is_target_unwritten {
            plan.target_clear_color = resolve_color(clear_color);
        }
    }
    plan
}

/// Blends one canvas into another of the same size.
pub fn blit(source: &Canvas, target: &mut Canvas, blend: BlendState) {
    // A canvas may be part of a wider image, so only the first `width` pixels of each row are its own.
    let width = target.size.x as usize;
    let mut rows: Vec<_> = target.pixels.chunks_mut(target.stride).zip(source.pixels.chunks(source.stride)).collect();
    parallel::for_each(&mut rows, |(target_row, source_row)| {
        if blend == BlendState::REPLACE {
            target_row[..width].copy_from_slice(&source_row[..width]);
            return;
        }

        // Under the usual blends, opaque and empty pixels need no arithmetic.
        let is_over = blend == BlendState::ALPHA_BLENDING || blend == BlendState::PREMULTIPLIED_ALPHA_BLENDING;
        for (target, &source) in target_row[..width].iter_mut().zip(*source_row) {
            *target = match source {
                [.., 255] if is_over => source,
                [0, 0, 0, 0] if is_over => *target,
                _ => blend_pixel(source, *target, blend),
            };
        }
    });
}

/// Applies a GPU's blend equation, in linear light.
fn blend_pixel(source: Pixel, target: Pixel, blend: BlendState) -> Pixel {
    let source = decode_pixel(source);
    let target = decode_pixel(target);

    let weight = |factor| match factor {
        BlendFactor::One | BlendFactor::OneMinusConstant => Vec4::ONE,
        BlendFactor::Src => source,
        BlendFactor::OneMinusSrc => 1.0 - source,
        BlendFactor::SrcAlpha => source.wwww(),
        BlendFactor::OneMinusSrcAlpha => 1.0 - source.wwww(),
        BlendFactor::Dst => target,
        BlendFactor::OneMinusDst => 1.0 - target,
        BlendFactor::DstAlpha => target.wwww(),
        BlendFactor::OneMinusDstAlpha => 1.0 - target.wwww(),
        BlendFactor::SrcAlphaSaturated => Vec4::splat(source.w.min(1.0 - target.w)).with_w(1.0),
        // Bevy sets no blend constant here, and has no second source.
        _ => Vec4::ZERO,
    };
    let apply = |BlendComponent { src_factor, dst_factor, operation }| {
        let weighted_source = source * weight(src_factor);
        let weighted_target = target * weight(dst_factor);
        match operation {
            BlendOperation::Add => weighted_source + weighted_target,
            BlendOperation::Subtract => weighted_source - weighted_target,
            BlendOperation::ReverseSubtract => weighted_target - weighted_source,
            BlendOperation::Min => source.min(target),
            BlendOperation::Max => source.max(target),
        }
    };
    // Colour and alpha each have an equation of their own.
    encode_pixel(apply(blend.color).with_w(apply(blend.alpha).w))
}
