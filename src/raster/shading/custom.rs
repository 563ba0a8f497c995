//! Shades the fragments of a game's own shaders, in batches of one instance.

use super::{context::ShadingContext, intrinsics::IntrinsicsHost};
use crate::{
    raster::{
        scene::{BlendFixup, ShaderInstance},
        setup::{BinnedTriangles, CustomFragment, FragmentShaderRunner, MaterialHost, ShadingPatch, block_offset},
    },
    shader::BATCH_VECTORS,
    simd::*,
};

/// The most light that a half float holds.
const MAX_HALF_FLOAT: f32 = 65_000.0;

/// `fragments` are in the order of their blocks.
pub fn shade(
    context: &ShadingContext,
    triangles: &BinnedTriangles,
    fragments: &mut [CustomFragment],
    feeder: &mut FragmentShaderRunner,
    patches: &mut [ShadingPatch],
    output: &mut dyn FnMut(&mut [ShadingPatch]),
) {
    fragments.sort_by_key(|fragment| fragment.material);
    for mut fragments in fragments.chunk_by(|a, b| a.material == b.material) {
        let Some(custom) = context.scene.materials[fragments[0].material as usize].custom.as_deref() else { continue };
        let (program, instance) =
            (&custom.pipeline.fragment, triangles.get(fragments[0].triangle_id).instance as usize);
        feeder.bind_instance(context.scene, (custom, &context.scene.instances[instance]), program);
        while !fragments.is_empty() {
            let count = dispatch!(detected_level(), simd => fill_batch(simd, context, triangles, custom, &mut fragments, feeder, patches));
            let (patches, mut lanes) = (&mut patches[..count], [0; BATCH_VECTORS]);
            for (lanes, patch) in lanes.iter_mut().zip(&*patches) {
                *lanes = if custom.pipeline.has_derivatives { with_helper_lanes(patch.lanes) } else { patch.lanes };
            }
            let material = MaterialHost { custom, taps: &mut feeder.taps };
            feeder.machine.run(program, &lanes[..count], &mut IntrinsicsHost { context, material, patches });
            dispatch!(detected_level(), simd => read_output_colors(simd, custom, feeder, patches));
            output(patches);
        }
    }
}

/// All of each square of four that has one of the lanes.
fn with_helper_lanes(lanes: u32) -> u32 {
    let in_rows = lanes | lanes >> 1;
    ((in_rows | in_rows >> 4) & 0x0505) * 0x33
}

/// Feeds a batch from the front of `fragments`, and returns its vectors' count. Each gets a patch.
#[inline(always)]
fn fill_batch<S: Simd>(
    simd: S,
    context: &ShadingContext,
    triangles: &BinnedTriangles,
    custom: &ShaderInstance,
    fragments: &mut &[CustomFragment],
    feeder: &mut FragmentShaderRunner,
    patches: &mut [ShadingPatch],
) -> usize {
    let mut count = 0;
    while let Some((&CustomFragment { material, block, lanes, triangle_id: id }, rest)) = fragments.split_first() {
        let joins = count > 0 && patches[count - 1].block == block && !custom.pipeline.has_derivatives;
        if joins {
            patches[count - 1].lanes |= lanes;
        } else if count == BATCH_VECTORS {
            break;
        } else {
            (patches[count].material, patches[count].block, patches[count].lanes) = (material, block, lanes);
            count += 1;
        }
        let (triangle, corner) = (triangles.get(id), context.tile_origin + block_offset(block));
        let drawn = (custom, &context.scene.instances[triangle.instance as usize]);
        feeder.write_inputs(
            simd,
            (drawn, &custom.pipeline.fragment),
            (id, triangle),
            corner,
            count - 1,
            joins.then_some(lanes),
        );
        *fragments = rest;
    }
    count
}

#[inline(always)]
fn read_output_colors<S: Simd>(
    simd: S,
    custom: &ShaderInstance,
    feeder: &FragmentShaderRunner,
    patches: &mut [ShadingPatch],
) {
    let (program, zero) = (&custom.pipeline.fragment, splat(simd, 0.0));
    for (vector, patch) in patches.iter_mut().enumerate() {
        let mut channels = [zero; 4];
        for (index, channel) in channels.iter_mut().enumerate() {
            let value = feeder.machine.output(program, index, vector).load(simd);
            // What is not a number becomes zero too.
            *channel = value.simd_gt(0.0).select(value.min(MAX_HALF_FLOAT), zero);
        }
        let [red, green, blue, alpha] = channels;
        let mut color = Vec3x16::new(red, green, blue);
        if custom.blend_fixup == BlendFixup::AddOneMinusAlpha {
            color = color + (-alpha + 1.0).max(0.0);
        }
        patch.color = color.store();
        patch.alpha = if custom.blend_fixup == BlendFixup::None { Lanes(alpha.to_array()) } else { Lanes::splat(1.0) };
        patch.lanes &= movemask(feeder.machine.output(program, 4, vector).load(simd).bitcast::<Uints<S>>().simd_eq(0));
    }
}
