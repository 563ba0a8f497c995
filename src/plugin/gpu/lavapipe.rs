//! Works round a fault of lavapipe that makes Bevy's own `OcclusionCulling` drop visible meshes.
//!
//! Asked for a texture's size at a mip level that differs between invocations, lavapipe answers for the first of a
//! batch. Bevy then reads the wrong part of its depth pyramid. Which meshes are lost depends on their neighbours in the
//! list, so culling some changes it. The same size is worked out from that of the first level instead.

use bevy::{asset::AssetEventSystems, prelude::*, render::renderer::RenderAdapterInfo, shader::Source};

const SHADER_PATH: &str = "bevy_pbr/render/occlusion_culling.wgsl";
const ORIGINAL_MIP_SIZE: &str = "textureDimensions(depth_pyramid, depth_level)";
const PATCHED_MIP_SIZE: &str = "max(textureDimensions(depth_pyramid, 0) >> vec2(u32(depth_level)), vec2(1u))";

pub(super) fn build(app: &mut App) {
    if app.world().get_resource::<RenderAdapterInfo>().is_some_and(|adapter| adapter.name.contains("llvmpipe")) {
        app.add_systems(PostUpdate, patch_shader.after(AssetEventSystems));
    }
}

fn patch_shader(mut events: MessageReader<AssetEvent<Shader>>, mut shaders: ResMut<Assets<Shader>>) {
    for event in events.read() {
        // Untracked, since the render world is about to take it anyway.
        if let AssetEvent::Added { id } | AssetEvent::Modified { id } = *event
            && let Some(shader) = shaders.get_mut_untracked(id)
            && shader.path.replace('\\', "/").ends_with(SHADER_PATH)
            && let Source::Wgsl(source) = &mut shader.source
        {
            *source = source.replace(ORIGINAL_MIP_SIZE, PATCHED_MIP_SIZE).into();
        }
    }
}
