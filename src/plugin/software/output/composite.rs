//! How the cameras of one target share it, by Bevy's rules. Each draws into a *main* picture, which it shares with the
//! cameras that have the same `Hdr` and `Msaa`, and then writes its viewport of that to the target.

use bevy::{
    camera::{CameraOutputMode, MsaaWriteback},
    prelude::*,
    render::render_resource::{BlendComponent, BlendFactor, BlendOperation, BlendState},
};

use crate::{
    parallel,
    raster::{Canvas, Pixel, decode_pixel, encode_pixel},
};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct MainTextureKey {
    pub is_hdr: bool,
    pub samples: u32,
}

pub struct CompositePlan {
    /// `None` where drawing straight into the target gives the same picture.
    pub main_texture: Option<MainTextureKey>,
    /// For the main picture, in linear light. `None` draws over what is there.
    pub main_clear_color: Option<Vec4>,
    /// For the whole target.
    pub target_clear_color: Option<Vec4>,
    /// `None` if it does not write to the target.
    pub output_blend: Option<BlendState>,
}

/// For the cameras of a target, in their order.
pub fn plan_compositing(cameras: &[(&Camera, MainTextureKey)], default_clear: Color) -> Vec<CompositePlan> {
    let color_of = |config| match config {
        ClearColorConfig::Default => Some(default_clear.to_linear().to_vec4()),
        ClearColorConfig::Custom(color) => Some(color.to_linear().to_vec4()),
        ClearColorConfig::None => None,
    };
    let (mut plans, mut is_direct) = (Vec::<CompositePlan>::new(), true);
    // Whether the target is opaque and holds just what this main picture does.
    let mut mirrors = None;
    for (index, &(camera, key)) in cameras.iter().enumerate() {
        let is_later = cameras[..index].iter().any(|(_, earlier)| earlier.is_hdr == key.is_hdr);
        let writes_back = match camera.msaa_writeback {
            MsaaWriteback::Off => false,
            MsaaWriteback::Auto => is_later,
            MsaaWriteback::Always => true,
        };
        let clear = color_of(camera.clear_color).filter(|_| !writes_back || key.samples == 1);
        let (blend, clear_target) = match camera.output_mode {
            CameraOutputMode::Skip => (None, None),
            CameraOutputMode::Write { blend_state, clear_color } => (
                Some(blend_state.unwrap_or(if is_later { BlendState::ALPHA_BLENDING } else { BlendState::REPLACE })),
                color_of(clear_color).filter(|_| plans.iter().all(|earlier| earlier.output_blend.is_none())),
            ),
        };

        let (is_whole, is_opaque) = (
            camera.physical_viewport_size() == camera.physical_target_size(),
            clear.is_some_and(|color| color.w >= 1.0),
        );
        let is_plain = matches!(camera.output_mode, CameraOutputMode::Write { blend_state: None, .. });
        is_direct &= is_plain
            && if clear.is_some() {
                !is_later || is_opaque
            } else {
                mirrors == Some(key) || (cameras.len() == 1 && is_whole)
            };
        if clear.is_some() {
            mirrors = (is_opaque && (is_whole || clear_target == clear)).then_some(key);
        }
        plans.push(CompositePlan {
            main_texture: Some(key),
            main_clear_color: clear,
            target_clear_color: clear_target,
            output_blend: blend,
        });
    }
    plans.iter_mut().filter(|_| is_direct).for_each(|plan| plan.main_texture = None);
    plans
}

/// The two have one size.
pub fn blit(source: &Canvas, target: &mut Canvas, blend: BlendState) {
    let width = target.size.x as usize;
    let mut rows: Vec<_> = target.pixels.chunks_mut(target.stride).zip(source.pixels.chunks(source.stride)).collect();
    parallel::for_each(&mut rows, |(targets, sources)| {
        if blend == BlendState::REPLACE {
            return targets[..width].copy_from_slice(&sources[..width]);
        }
        let is_over = blend == BlendState::ALPHA_BLENDING || blend == BlendState::PREMULTIPLIED_ALPHA_BLENDING;
        for (target, &source) in targets[..width].iter_mut().zip(*sources) {
            *target = match source {
                [.., 255] if is_over => source,
                [0, 0, 0, 0] if is_over => *target,
                _ => blend_pixel(source, *target, blend),
            };
        }
    });
}

fn blend_pixel(source: Pixel, target: Pixel, blend: BlendState) -> Pixel {
    let (source, target) = (decode_pixel(source), decode_pixel(target));
    let factor = |factor| match factor {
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
        // Bevy sets no constant here, and has no second source.
        _ => Vec4::ZERO,
    };
    let apply = |BlendComponent { src_factor, dst_factor, operation }| {
        let (over, under) = (source * factor(src_factor), target * factor(dst_factor));
        match operation {
            BlendOperation::Add => over + under,
            BlendOperation::Subtract => over - under,
            BlendOperation::ReverseSubtract => under - over,
            BlendOperation::Min => source.min(target),
            BlendOperation::Max => source.max(target),
        }
    };
    encode_pixel(apply(blend.color).with_w(apply(blend.alpha).w))
}
