//! The device's command encoders and passes, which accept every command and record none.

use std::ops::Range;

use wgpu::{custom::*, *};

use super::resources::{NullBackend, do_nothing};

/// A command encoder, a render or compute pass, or the encoder of a render bundle.
#[derive(Debug)]
pub struct NullEncoder;

/// wgpu's traits for passes require `Drop`.
impl Drop for NullEncoder {
    fn drop(&mut self) {}
}

impl CommandEncoderInterface for NullEncoder {
    fn begin_compute_pass(&self, _: &ComputePassDescriptor) -> DispatchComputePass {
        DispatchComputePass::custom(Self)
    }

    fn begin_render_pass(&self, _: &RenderPassDescriptor) -> DispatchRenderPass {
        DispatchRenderPass::custom(Self)
    }

    fn finish(&mut self) -> DispatchCommandBuffer {
        DispatchCommandBuffer::custom(NullBackend)
    }

    do_nothing! { &Self:
        copy_buffer_to_buffer(&DispatchBuffer, u64, &DispatchBuffer, u64, Option<u64>);
        copy_buffer_to_texture(TexelCopyBufferInfo, TexelCopyTextureInfo, Extent3d);
        copy_texture_to_buffer(TexelCopyTextureInfo, TexelCopyBufferInfo, Extent3d);
        copy_texture_to_texture(TexelCopyTextureInfo, TexelCopyTextureInfo, Extent3d);
        clear_texture(&DispatchTexture, &ImageSubresourceRange);
        clear_buffer(&DispatchBuffer, u64, Option<u64>);
        insert_debug_marker(&str);
        push_debug_group(&str);
        pop_debug_group();
        write_timestamp(&DispatchQuerySet, u32);
        resolve_query_set(&DispatchQuerySet, u32, u32, &DispatchBuffer, u64);
        mark_acceleration_structures_built(&mut dyn Iterator<Item = &Blas>, &mut dyn Iterator<Item = &Tlas>);
        build_acceleration_structures(&mut dyn Iterator<Item = &BlasBuildEntry>, &mut dyn Iterator<Item = &Tlas>);
    }

    do_nothing! { &mut Self:
        transition_resources(
            &mut dyn Iterator<Item = BufferTransition<&DispatchBuffer>>,
            &mut dyn Iterator<Item = TextureTransition<&DispatchTexture>>
        );
    }
}

/// Defines the methods that render and compute passes share.
macro_rules! pass_methods {
    () => {
        do_nothing! { &mut Self:
            insert_debug_marker(&str);
            push_debug_group(&str);
            pop_debug_group();
            write_timestamp(&DispatchQuerySet, u32);
            begin_pipeline_statistics_query(&DispatchQuerySet, u32);
            end_pipeline_statistics_query();
        }
    };
}

/// Defines the methods that render passes and render bundles share.
macro_rules! draw_methods {
    () => {
        do_nothing! { &mut Self:
            set_pipeline(&DispatchRenderPipeline);
            set_bind_group(u32, Option<&DispatchBindGroup>, &[u32]);
            set_index_buffer(&DispatchBuffer, IndexFormat, u64, Option<BufferSize>);
            set_vertex_buffer(u32, &DispatchBuffer, u64, Option<BufferSize>);
            set_immediates(u32, &[u8]);
            draw(Range<u32>, Range<u32>);
            draw_indexed(Range<u32>, i32, Range<u32>);
            draw_indirect(&DispatchBuffer, u64);
            draw_indexed_indirect(&DispatchBuffer, u64);
        }
    };
}

impl ComputePassInterface for NullEncoder {
    pass_methods!();
    do_nothing! { &mut Self:
        set_pipeline(&DispatchComputePipeline);
        set_bind_group(u32, Option<&DispatchBindGroup>, &[u32]);
        set_immediates(u32, &[u8]);
        dispatch_workgroups(u32, u32, u32);
        dispatch_workgroups_indirect(&DispatchBuffer, u64);
    }
}

impl RenderPassInterface for NullEncoder {
    pass_methods!();
    draw_methods!();
    do_nothing! { &mut Self:
        set_blend_constant(Color);
        set_stencil_reference(u32);
        set_scissor_rect(u32, u32, u32, u32);
        set_viewport(f32, f32, f32, f32, f32, f32);
        draw_mesh_tasks(u32, u32, u32);
        draw_mesh_tasks_indirect(&DispatchBuffer, u64);
        multi_draw_indirect(&DispatchBuffer, u64, u32);
        multi_draw_indexed_indirect(&DispatchBuffer, u64, u32);
        multi_draw_mesh_tasks_indirect(&DispatchBuffer, u64, u32);
        multi_draw_indirect_count(&DispatchBuffer, u64, &DispatchBuffer, u64, u32);
        multi_draw_indexed_indirect_count(&DispatchBuffer, u64, &DispatchBuffer, u64, u32);
        multi_draw_mesh_tasks_indirect_count(&DispatchBuffer, u64, &DispatchBuffer, u64, u32);
        begin_occlusion_query(u32);
        end_occlusion_query();
        execute_bundles(&mut dyn Iterator<Item = &DispatchRenderBundle>);
    }
}

impl RenderBundleEncoderInterface for NullEncoder {
    draw_methods!();

    fn finish(self, _: &RenderBundleDescriptor) -> DispatchRenderBundle {
        DispatchRenderBundle::custom(NullBackend)
    }
}
