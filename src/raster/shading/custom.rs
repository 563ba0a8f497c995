//! Shades the fragments of a game's own shaders, in batches of one instance.

use super::{context::Context, natives::Natives};
use crate::{
    raster::{
        scene::{Custom, Rework},
        setup::{Feeder, Fragment, MaterialHost, Patch, Triangles, block_offset},
    },
    shader::WIDTH,
    simd::*,
};

/// The most light that a half float holds.
const BRIGHTEST: f32 = 65_000.0;

/// `fragments` are in the order of their blocks.
pub fn shade(
    context: &Context,
    triangles: &Triangles,
    fragments: &mut [Fragment],
    feeder: &mut Feeder,
    patches: &mut [Patch],
    output: &mut dyn FnMut(&mut [Patch]),
) {
    fragments.sort_by_key(|fragment| fragment.material);
    for mut fragments in fragments.chunk_by(|a, b| a.material == b.material) {
        let Some(custom) = context.scene.materials[fragments[0].material as usize].custom.as_deref() else { continue };
        let (program, instance) = (&custom.pipeline.fragment, triangles.get(fragments[0].id).instance as usize);
        feeder.begin(context.scene, (custom, &context.scene.instances[instance]), program);
        while !fragments.is_empty() {
            let count =
                dispatch!(level(), simd => fill(simd, context, triangles, custom, &mut fragments, feeder, patches));
            let (patches, mut lanes) = (&mut patches[..count], [0; WIDTH]);
            for (lanes, patch) in lanes.iter_mut().zip(&*patches) {
                *lanes = if custom.pipeline.has_derivatives { with_neighbours(patch.lanes) } else { patch.lanes };
            }
            let material = MaterialHost { custom, taps: &mut feeder.taps };
            feeder.machine.run(program, &lanes[..count], &mut Natives { context, material, patches });
            dispatch!(level(), simd => take_colors(simd, custom, feeder, patches));
            output(patches);
        }
    }
}

/// All of each square of four that has one of the lanes.
fn with_neighbours(lanes: u32) -> u32 {
    let in_rows = lanes | lanes >> 1;
    ((in_rows | in_rows >> 4) & 0x0505) * 0x33
}

/// Feeds a batch from the front of `fragments`, and returns its vectors' count. Each gets a patch.
#[inline(always)]
fn fill<S: Simd>(
    simd: S,
    context: &Context,
    triangles: &Triangles,
    custom: &Custom,
    fragments: &mut &[Fragment],
    feeder: &mut Feeder,
    patches: &mut [Patch],
) -> usize {
    let mut count = 0;
    while let Some((&Fragment { material, block, lanes, id }, rest)) = fragments.split_first() {
        let joins = count > 0 && patches[count - 1].block == block && !custom.pipeline.has_derivatives;
        if joins {
            patches[count - 1].lanes |= lanes;
        } else if count == WIDTH {
            break;
        } else {
            (patches[count].material, patches[count].block, patches[count].lanes) = (material, block, lanes);
            count += 1;
        }
        let (triangle, corner) = (triangles.get(id), context.tile + block_offset(block));
        let drawn = (custom, &context.scene.instances[triangle.instance as usize]);
        feeder.feed(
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
fn take_colors<S: Simd>(simd: S, custom: &Custom, feeder: &Feeder, patches: &mut [Patch]) {
    let (program, zero) = (&custom.pipeline.fragment, splat(simd, 0.0));
    for (vector, patch) in patches.iter_mut().enumerate() {
        let mut channels = [zero; 4];
        for (index, channel) in channels.iter_mut().enumerate() {
            let value = feeder.machine.output(program, index, vector).load(simd);
            // What is not a number becomes zero too.
            *channel = value.simd_gt(0.0).select(value.min(BRIGHTEST), zero);
        }
        let [red, green, blue, alpha] = channels;
        let mut color = Vectors::new(red, green, blue);
        if custom.rework == Rework::AddClearness {
            color = color + (-alpha + 1.0).max(0.0);
        }
        patch.color = color.store();
        patch.alpha = if custom.rework == Rework::None { Lanes(alpha.to_array()) } else { Lanes::splat(1.0) };
        patch.lanes &= bits(feeder.machine.output(program, 4, vector).load(simd).bitcast::<Words<S>>().simd_eq(0));
    }
}
