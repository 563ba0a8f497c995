//! The buffers that Bevy binds for a view and for a mesh, word for word as its shaders declare them.

use bevy::{
    diagnostic::FrameCount,
    ecs::system::SystemParam,
    math::{Affine3A, primitives::ViewFrustum},
    pbr::{MAX_CASCADES_PER_LIGHT, MAX_DIRECTIONAL_LIGHTS},
    prelude::*,
    render::{
        render_resource::encase::UniformBuffer,
        view::{ColorGrading, ViewUniform},
    },
};

use super::request::CustomMeshRequest;
use crate::{
    raster::{Fog, FogMode, Light, LightShape, MESH_UNIFORM_WORDS, RasterScene, ViewBuffers},
    shader::{MaterialDomain, ShaderBufferId},
};

const CASCADES_WORDS: usize = MAX_CASCADES_PER_LIGHT * 20;
const DIRECTIONAL_LIGHT_WORDS: usize = CASCADES_WORDS + 20;

/// What shaders know of a camera, besides what its scene has.
#[derive(Default)]
pub struct ViewUniformInputs {
    pub clip_from_view: Mat4,
    pub world_from_view: Mat4,
    pub color_grading: ColorGrading,
    pub is_hdr: bool,
    pub has_fog: bool,
    pub has_depth_prepass: bool,
}

#[derive(SystemParam)]
pub struct GlobalsSource<'w> {
    time: Option<Res<'w, Time>>,
    frame_count: Option<Res<'w, FrameCount>>,
}

fn float_bits<const N: usize>(floats: impl Into<[f32; N]>) -> [u32; N] {
    floats.into().map(f32::to_bits)
}

pub fn build_view_uniforms(outlook: &ViewUniformInputs, scene: &RasterScene, clock: &GlobalsSource) -> ViewBuffers {
    let frame = clock.frame_count.as_ref().map_or(0, |frame| frame.0);
    let [time, delta] =
        float_bits(clock.time.as_ref().map_or([0.0; 2], |time| [time.elapsed_secs_wrapped(), time.delta_secs()]));
    let (mut suns, mut lamps): (Vec<u32>, Vec<u32>) = (0..scene.lights.len() as u32)
        .partition(|&index| matches!(scene.lights[index as usize].shape, LightShape::Directional { .. }));
    let light = |index: &u32| &scene.lights[*index as usize];
    suns.sort_by_key(|index| light(index).shadow.is_none());
    suns.truncate(MAX_DIRECTIONAL_LIGHTS);
    lamps.sort_by_key(|index| is_spot(light(index)));
    let spots = lamps.iter().filter(|index| is_spot(light(index))).count() as u32;
    let buffers = vec![
        (ShaderBufferId::View, view_words(outlook, scene, frame)),
        (ShaderBufferId::Globals, vec![time, delta, frame]),
        (ShaderBufferId::Fog, scene.fog.as_ref().map(fog_words).unwrap_or_default()),
        (ShaderBufferId::Lights, lights_words(scene, &suns)),
        (
            ShaderBufferId::ClusteredLights,
            lamps.iter().flat_map(|index| local_light_words(scene, light(index))).collect(),
        ),
        // All of the view is one cluster.
        (ShaderBufferId::ClusterIndexLists, (0..lamps.len() as u32).collect()),
        (ShaderBufferId::ClusterOffsetsAndCounts, vec![0, lamps.len() as u32 - spots, spots, 0, 0, 0, 0, 0]),
    ];
    ViewBuffers { buffers, directional_lights: suns, local_lights: lamps }
}

/// The viewport begins at the origin, as fragments' positions do.
fn view_words(
    &ViewUniformInputs { clip_from_view, world_from_view, color_grading: ref grading, .. }: &ViewUniformInputs,
    scene: &RasterScene,
    frame_count: u32,
) -> Vec<u32> {
    let (view_from_world, view_from_clip) = (world_from_view.inverse(), clip_from_view.inverse());
    let (clip_from_world, viewport) =
        (clip_from_view * view_from_world, Vec4::from((Vec2::ZERO, scene.camera.size.as_vec2())));
    let view = ViewUniform {
        clip_from_world,
        unjittered_clip_from_world: clip_from_world,
        world_from_clip: world_from_view * view_from_clip,
        world_from_view,
        view_from_world,
        clip_from_view,
        view_from_clip,
        world_position: scene.camera.origin.into(),
        exposure: scene.exposure,
        viewport,
        main_pass_viewport: viewport,
        frustum: ViewFrustum::from_clip_from_world(&clip_from_world).half_spaces.map(|side| side.normal_d()),
        lod_view_world_position: scene.camera.origin.into(),
        color_grading: grading.clone().into(),
        mip_bias: 0.0,
        frame_count,
    };
    let mut bytes = UniformBuffer::new(Vec::<u8>::new());
    _ = bytes.write(&view);
    bytes.into_inner().as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

fn fog_words(fog: &Fog) -> Vec<u32> {
    let (mode, first, second) = match fog.falloff {
        FogMode::Linear { start, end } => (1, vec3(start, end, 0.0), Vec3::ZERO),
        FogMode::Exponential { density } => (2, Vec3::X * density, Vec3::ZERO),
        FogMode::ExponentialSquared { density } => (3, Vec3::X * density, Vec3::ZERO),
        FogMode::Atmospheric { extinction, inscattering } => (4, extinction, inscattering),
    };
    let glow = fog.directional_light_color.extend(f32::from(fog.directional_light_color != Vec3::ZERO));
    [fog.color, glow, first.extend(fog.directional_light_exponent), second.extend(f32::from_bits(mode))]
        .map(float_bits)
        .concat()
}

/// The cascades are left empty: shadows are read through Bevy's functions, for which we have kernels.
fn lights_words(scene: &RasterScene, suns: &[u32]) -> Vec<u32> {
    let mut words = vec![0; DIRECTIONAL_LIGHT_WORDS * MAX_DIRECTIONAL_LIGHTS];
    for (words, light) in
        words.chunks_mut(DIRECTIONAL_LIGHT_WORDS).zip(suns.iter().map(|&index| &scene.lights[index as usize]))
    {
        let LightShape::Directional { towards_light } = light.shape else { continue };
        let flags = f32::from_bits(light.shadow.is_some().into());
        let own = [(light.color / scene.exposure).extend(1.0), towards_light.extend(flags)].map(float_bits).concat();
        words[CASCADES_WORDS..][..own.len()].copy_from_slice(&own);
    }
    let (ambient, clusters, factors) = (float_bits((scene.ambient / scene.exposure).extend(1.0)), [1; 4], [0; 4]);
    words.extend(
        [ambient, clusters, factors, [suns.len() as u32, 0, scene.ambient_affects_lightmapped_meshes.into(), 0]]
            .concat(),
    );
    words
}

fn is_spot(light: &Light) -> bool {
    matches!(light.shape, LightShape::Local { cone, .. } if cone != Vec4::W)
}

fn local_light_words(scene: &RasterScene, light: &Light) -> Vec<u32> {
    let LightShape::Local { position, range, radius, cone } = light.shape else { return Vec::new() };
    let (direction, scale) = (-cone.truncate().normalize_or_zero(), cone.truncate().length());
    let flags = u32::from(light.shadow.is_some()) | u32::from(direction.y < 0.0) << 1 | u32::from(is_spot(light)) << 5;
    let parts = [
        float_bits([direction.x, direction.z, scale, cone.w]),
        float_bits((light.color / scene.exposure).extend((range * range).recip())),
        float_bits((position + Vec3::from(scene.camera.origin)).extend(radius)),
        [flags, 0, 0, 0],
        [0, 0, u32::MAX, range.to_bits()],
    ];
    parts.concat()
}

/// As `Mesh` or `Mesh2d`. The previous frame's place is this one's.
pub fn mesh_words(
    request: &CustomMeshRequest,
    world_from_local: Affine3A,
    tag: u32,
    surface: MaterialDomain,
) -> [u32; MESH_UNIFORM_WORDS] {
    let (rows, linear) = (Mat4::from(world_from_local).transpose().to_cols_array(), world_from_local.matrix3);
    let (rows, for_normals) = (&float_bits(rows)[..12], &float_bits(linear.inverse().transpose().to_cols_array())[..]);
    let flags = u32::from(request.receives_shadows) << 29
        | u32::from(request.receives_transmitted_shadows) << 30
        | u32::from(linear.determinant() > 0.0) << 31;
    let parts: [&[u32]; 4] = match surface {
        MaterialDomain::Mesh3d => [rows, rows, for_normals, &[flags, 0, 0, 0, 0, 0, tag]],
        _ => [rows, for_normals, &[0, tag], &[]],
    };
    let mut words = [0; MESH_UNIFORM_WORDS];
    words.iter_mut().zip(parts.into_iter().flatten()).for_each(|(word, part)| *word = *part);
    words
}
