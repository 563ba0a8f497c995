//! Shades the fragments of a game's own shaders, in batches of one instance.

use super::{context::ShadingContext, intrinsics::IntrinsicsHost};
use crate::{
    raster::{
        scene::{BlendFixup, RasterScene, ShaderInstance},
        setup::{
            BinnedTriangles, CustomFragment, CustomInstance, FragmentBlock, FragmentShaderRunner, MaterialHost,
            ShadingPatch, block_offset,
        },
    },
    shader::{BATCH_VECTORS, Interpreter},
    simd::*,
};

/// About the most light that a half float holds.
const MAX_HALF_FLOAT: f32 = 65_000.0;
/// A fragment program gives red, green, blue and alpha, and then whether the fragment is discarded.
const DISCARD_OUTPUT: usize = 4;

/// Whether the shader of any of the fragments lights a point other than its pixel's own.
pub fn any_lights_other_points(scene: &RasterScene, fragments: &[CustomFragment]) -> bool {
    let mut shaders =
        fragments.iter().filter_map(|fragment| scene.materials[fragment.material as usize].custom.as_ref());
    shaders.any(|custom| custom.pipeline.overrides_lighting_position)
}

/// Runs the fragments' shaders, and hands `output` their colours. `fragments` are in the order of their blocks.
pub fn shade(
    context: &ShadingContext,
    triangles: &BinnedTriangles,
    fragments: &mut [CustomFragment],
    runner: &mut FragmentShaderRunner,
    patches: &mut [ShadingPatch],
    output: &mut dyn FnMut(&mut [ShadingPatch]),
) {
    // A custom material belongs to one instance. The sort is stable, so a block's fragments stay together.
    fragments.sort_by_key(|fragment| fragment.material);
    for mut pending in fragments.chunk_by(|a, b| a.material == b.material) {
        let first = pending[0];
        let Some(custom) = context.scene.materials[first.material as usize].custom.as_deref() else { continue };
        let program = &custom.pipeline.fragment;
        let instance = &context.scene.instances[triangles.get(first.triangle_id).instance as usize];
        let drawn = CustomInstance { custom, instance };
        runner.bind_instance(context.scene, drawn, program);

        while !pending.is_empty() {
            let count = dispatch!(detected_level(), simd => {
                fill_batch(simd, context, triangles, custom, &mut pending, runner, patches)
            });
            let patches = &mut patches[..count];
            // Helper lanes run too, but they are not in the patch, so their colours go nowhere.
            let mut active_lanes = [0; BATCH_VECTORS];
            for (lanes, patch) in active_lanes.iter_mut().zip(&*patches) {
                *lanes = if custom.pipeline.has_derivatives { with_helper_lanes(patch.lanes) } else { patch.lanes };
            }

            let material = MaterialHost { custom, taps: &mut runner.taps };
            runner.interpreter.run(program, &active_lanes[..count], &mut IntrinsicsHost { context, material, patches });
            dispatch!(detected_level(), simd => read_output_colors(simd, custom, &runner.interpreter, patches));
            output(patches);
        }
    }
}

/// Fills each 2x2 quad that has any of the lanes. As on a GPU, the others run only so that derivatives can be taken.
fn with_helper_lanes(lanes: u32) -> u32 {
    const FIRST_LANES_OF_QUADS: u32 = 0x0505;
    const FIRST_QUAD: u32 = 0x33;
    // Gather each quad's bits in its first lane, and then spread that bit over the quad.
    let in_rows = lanes | lanes >> 1;
    let in_quads = (in_rows | in_rows >> 4) & FIRST_LANES_OF_QUADS;
    in_quads * FIRST_QUAD
}

/// Takes a batch from the front of `pending` and writes its inputs. Returns how many vectors it has, and begins a patch
/// for each.
#[inline(always)]
fn fill_batch<S: Simd>(
    simd: S,
    context: &ShadingContext,
    triangles: &BinnedTriangles,
    custom: &ShaderInstance,
    pending: &mut &[CustomFragment],
    runner: &mut FragmentShaderRunner,
    patches: &mut [ShadingPatch],
) -> usize {
    let mut count = 0;
    while let Some((&CustomFragment { material, block, lanes, triangle_id }, rest)) = pending.split_first() {
        // A block's triangles share a vector, unless derivatives need each one's values past its edges.
        let joins_last = count > 0 && patches[count - 1].block == block && !custom.pipeline.has_derivatives;
        if joins_last {
            patches[count - 1].lanes |= lanes;
        } else if count == BATCH_VECTORS {
            break;
        } else {
            let patch = &mut patches[count];
            patch.material = material;
            patch.block = block;
            patch.lanes = lanes;
            count += 1;
        }

        let triangle = triangles.get(triangle_id);
        let drawn = CustomInstance { custom, instance: &context.scene.instances[triangle.instance as usize] };
        let fragments = FragmentBlock { triangle_id, triangle, corner: context.tile_origin + block_offset(block) };
        // The first triangle in a vector writes every lane, which gives the helper lanes their inputs.
        let written_lanes = joins_last.then_some(lanes);
        runner.write_inputs(simd, drawn, &custom.pipeline.fragment, fragments, count - 1, written_lanes);
        *pending = rest;
    }
    count
}

/// Copies each vector's colour into its patch, and takes the discarded pixels out of the patch.
#[inline(always)]
fn read_output_colors<S: Simd>(
    simd: S,
    custom: &ShaderInstance,
    interpreter: &Interpreter,
    patches: &mut [ShadingPatch],
) {
    let program = &custom.pipeline.fragment;
    let zero = splat(simd, 0.0);
    for (vector, patch) in patches.iter_mut().enumerate() {
        let mut channels = [zero; 4];
        for (index, channel) in channels.iter_mut().enumerate() {
            let value = interpreter.output(program, index, vector).load(simd);
            // A value that is negative or is not a number becomes zero.
            *channel = value.simd_gt(0.0).select(value.min(MAX_HALF_FLOAT), zero);
        }

        let [red, green, blue, alpha] = channels;
        let mut color = Vec3x16::new(red, green, blue);
        // The pipeline gives `background * (color + 1 - alpha)`, so the whole factor goes into the colour.
        if custom.blend_fixup == BlendFixup::AddOneMinusAlpha {
            color = color + (-alpha + 1.0).max(0.0);
        }
        patch.color = color.store();
        patch.alpha = if custom.blend_fixup == BlendFixup::None { Lanes(alpha.to_array()) } else { Lanes::splat(1.0) };

        let discarded: Uints<S> = interpreter.output(program, DISCARD_OUTPUT, vector).load(simd).bitcast();
        patch.lanes &= movemask(discarded.simd_eq(0));
    }
}
