//! Fills the buffers that Bevy binds for a view and for a mesh. Their layouts are in `bevy_compat`.

use bevy::{
    diagnostic::FrameCount,
    ecs::system::SystemParam,
    math::{Affine3A, primitives::ViewFrustum},
    pbr::{MAX_DIRECTIONAL_LIGHTS, MeshFlags},
    prelude::*,
    render::{
        render_resource::encase::UniformBuffer,
        view::{ColorGrading, ViewUniform},
    },
};
use bytemuck::Zeroable;

use super::request::CustomMeshRequest;
use crate::{
    bevy_compat::shaders::layouts::{
        ClusterLayout, ClusteredLightLayout, DirectionalLightLayout, FogLayout, GlobalsLayout, LightsLayout,
        Mesh2dLayout, Mesh3dLayout, words_of,
    },
    raster::{Fog, FogMode, Light, LightShape, MESH_UNIFORM_WORDS, RasterScene, ViewBuffers},
    shader::{MaterialDomain, ShaderBufferId},
};

// An instance has room for either kind of mesh.
const _: () = assert!(size_of::<Mesh3dLayout>() <= size_of::<[u32; MESH_UNIFORM_WORDS]>());
const _: () = assert!(size_of::<Mesh2dLayout>() <= size_of::<[u32; MESH_UNIFORM_WORDS]>());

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

/// The resources that a shader's `globals` come from. Any that the app lacks gives zeros.
#[derive(SystemParam)]
pub struct GlobalsSource<'w> {
    time: Option<Res<'w, Time>>,
    frame_count: Option<Res<'w, FrameCount>>,
}

impl GlobalsSource<'_> {
    fn read(&self) -> GlobalsLayout {
        GlobalsLayout {
            time: self.time.as_ref().map_or(0.0, |time| time.elapsed_secs_wrapped()),
            delta_time: self.time.as_ref().map_or(0.0, |time| time.delta_secs()),
            frame_count: self.frame_count.as_ref().map_or(0, |count| count.0),
        }
    }
}

/// Fills every buffer of a view. All of the view is one cluster, which has every point and spot light.
pub fn build_view_uniforms(camera: &ViewUniformInputs, scene: &RasterScene, globals: &GlobalsSource) -> ViewBuffers {
    let globals = globals.read();
    let light_at = |index: u32| &scene.lights[index as usize];
    let is_directional = |&index: &u32| matches!(light_at(index).shape, LightShape::Directional { .. });
    // A shader's index of a light is its position in one of these two lists, which hold indices into the scene's.
    let all_lights = 0..scene.lights.len() as u32;
    let (mut directional_lights, mut local_lights) = all_lights.partition::<Vec<u32>, _>(is_directional);

    // As in Bevy, directional lights with shadows come first, and point lights come before spot lights.
    directional_lights.sort_by_key(|&index| light_at(index).shadow.is_none());
    directional_lights.truncate(MAX_DIRECTIONAL_LIGHTS);
    local_lights.sort_by_key(|&index| is_spot(light_at(index)));

    // The one cluster lists all local lights in their order, so its index list just counts up.
    let local_count = local_lights.len() as u32;
    let spot_light_count = local_lights.iter().filter(|&&index| is_spot(light_at(index))).count() as u32;
    let point_light_count = local_count - spot_light_count;
    let cluster = ClusterLayout { first_index: 0, point_light_count, spot_light_count, ..Zeroable::zeroed() };

    let mut clustered_lights = Vec::new();
    for light in local_lights.iter().filter_map(|&index| clustered_light(scene, light_at(index))) {
        clustered_lights.extend_from_slice(words_of(&light));
    }
    // An empty buffer reads as zeros, which mean no fog.
    let fog = scene.fog.as_ref().map(|fog| words_of(&fog_uniform(fog)).to_vec()).unwrap_or_default();

    let buffers = vec![
        (ShaderBufferId::View, view_words(camera, scene, globals.frame_count)),
        (ShaderBufferId::Globals, words_of(&globals).to_vec()),
        (ShaderBufferId::Fog, fog),
        (ShaderBufferId::Lights, words_of(&lights_uniform(scene, &directional_lights)).to_vec()),
        (ShaderBufferId::ClusteredLights, clustered_lights),
        (ShaderBufferId::ClusterIndexLists, (0..local_count).collect()),
        (ShaderBufferId::ClusterOffsetsAndCounts, words_of(&cluster).to_vec()),
    ];
    ViewBuffers { buffers, directional_lights, local_lights }
}

/// Mirrors `prepare_view_uniforms` in `bevy_render/src/view/mod.rs`, with no jitter.
fn view_words(camera: &ViewUniformInputs, scene: &RasterScene, frame_count: u32) -> Vec<u32> {
    let ViewUniformInputs { clip_from_view, world_from_view, .. } = *camera;
    let view_from_world = world_from_view.inverse();
    let view_from_clip = clip_from_view.inverse();
    let clip_from_world = clip_from_view * view_from_world;
    // The viewport begins at the origin, as fragments' positions do.
    let viewport = Vec4::from((Vec2::ZERO, scene.camera.size.as_vec2()));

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
        color_grading: camera.color_grading.clone().into(),
        mip_bias: 0.0,
        frame_count,
    };

    // A write to a `Vec` cannot run out of room.
    let mut buffer = UniformBuffer::new(Vec::<u8>::new());
    _ = buffer.write(&view);
    let bytes = buffer.into_inner();
    let (words, _) = bytes.as_chunks();
    words.iter().copied().map(u32::from_le_bytes).collect()
}

/// Mirrors `prepare_fog` in `bevy_pbr/src/render/fog.rs`.
fn fog_uniform(fog: &Fog) -> FogLayout {
    // `be` and `bi` are extinction and inscattering. The simpler modes keep their own parameters in `be`.
    let (mode, be, bi) = match fog.falloff {
        FogMode::Linear { start, end } => (FogLayout::MODE_LINEAR, vec3(start, end, 0.0), Vec3::ZERO),
        FogMode::Exponential { density } => (FogLayout::MODE_EXPONENTIAL, Vec3::X * density, Vec3::ZERO),
        FogMode::ExponentialSquared { density } => (FogLayout::MODE_EXPONENTIAL_SQUARED, Vec3::X * density, Vec3::ZERO),
        FogMode::Atmospheric { extinction, inscattering } => (FogLayout::MODE_ATMOSPHERIC, extinction, inscattering),
    };

    // The scene's colour has been multiplied by its alpha already.
    let has_glow = fog.directional_light_color != Vec3::ZERO;
    FogLayout {
        base_color: fog.color.into(),
        // Bevy's shader scales the glow by this alpha, and skips it at zero.
        directional_light_color: fog.directional_light_color.extend(f32::from(has_glow)).into(),
        be: be.into(),
        directional_light_exponent: fog.directional_light_exponent,
        bi: bi.into(),
        mode,
    }
}

/// The scene's lights have been multiplied by the exposure, and Bevy's shaders expect them without it.
fn unexposed(color: Vec3, scene: &RasterScene) -> Vec3 {
    color / scene.exposure
}

/// The ambient light and these directional lights. Their cascades are left empty: shaders read shadows through Bevy's
/// functions, which are intrinsics.
fn lights_uniform(scene: &RasterScene, directional_lights: &[u32]) -> LightsLayout {
    let mut uniform = LightsLayout {
        ambient_color: unexposed(scene.ambient, scene).extend(1.0).into(),
        // With the cluster factors at zero, every position falls into this one cluster.
        cluster_dimensions: [1; 4],
        n_directional_lights: directional_lights.len() as u32,
        ambient_light_affects_lightmapped_meshes: scene.ambient_affects_lightmapped_meshes.into(),
        ..Zeroable::zeroed()
    };
    for (slot, &index) in uniform.directional_lights.iter_mut().zip(directional_lights) {
        let light = &scene.lights[index as usize];
        let LightShape::Directional { towards_light } = light.shape else { continue };
        slot.color = unexposed(light.color, scene).extend(1.0).into();
        slot.direction_to_light = towards_light.into();
        slot.flags = flag_if(light.shadow.is_some(), DirectionalLightLayout::SHADOWS_ENABLED);
    }
    uniform
}

/// Tells a spot light from a point light, whose cone is `Vec4::W`: the one that lets all light through.
fn is_spot(light: &Light) -> bool {
    matches!(light.shape, LightShape::Local { cone, .. } if cone != Vec4::W)
}

/// A point or spot light, as `prepare_lights` in `bevy_pbr/src/render/light.rs` encodes it. A directional light gives
/// `None`.
fn clustered_light(scene: &RasterScene, light: &Light) -> Option<ClusteredLightLayout> {
    let LightShape::Local { position, range, radius, cone } = light.shape else { return None };

    // The cone is the reversed direction times the scale of the falloff, and then its offset.
    let direction = -cone.truncate().normalize_or_zero();
    let falloff_scale = cone.truncate().length();
    let flags = flag_if(light.shadow.is_some(), ClusteredLightLayout::SHADOWS_ENABLED)
        | flag_if(direction.y < 0.0, ClusteredLightLayout::SPOT_LIGHT_Y_NEGATIVE)
        | flag_if(is_spot(light), ClusteredLightLayout::SPOT_LIGHT);

    // The scene's positions are relative to the camera's origin.
    let world_position = position + Vec3::from(scene.camera.origin);
    Some(ClusteredLightLayout {
        // The shader rebuilds the direction's y from its x and z, and takes the sign from the flags.
        light_custom_data: [direction.x, direction.z, falloff_scale, cone.w],
        color_inverse_square_range: unexposed(light.color, scene).extend((range * range).recip()).into(),
        position_radius: world_position.extend(radius).into(),
        flags,
        decal_index: ClusteredLightLayout::NO_DECAL,
        range,
        ..Zeroable::zeroed()
    })
}

fn flag_if(condition: bool, flag: u32) -> u32 {
    if condition { flag } else { 0 }
}

/// An instance's `Mesh` or `Mesh2d`, followed by zeros. Its transform in the previous frame is taken to be this one.
pub fn mesh_words(
    request: &CustomMeshRequest,
    world_from_local: Affine3A,
    tag: u32,
    domain: MaterialDomain,
) -> [u32; MESH_UNIFORM_WORDS] {
    // Bevy stores an affine transform as its first three rows.
    let [rows @ .., _] = Mat4::from(world_from_local).transpose().to_cols_array_2d();
    let linear = world_from_local.matrix3;
    // Normals are transformed by the inverse transpose, whose nine floats Bevy splits into eight and one.
    let [normal_matrix_start @ .., normal_matrix_end] = linear.inverse().transpose().to_cols_array();

    let mut words = [0; MESH_UNIFORM_WORDS];
    let mut fill = |layout: &[u32]| words[..layout.len()].copy_from_slice(layout);
    if domain == MaterialDomain::Mesh3d {
        let mut flags = MeshFlags::empty();
        flags.set(MeshFlags::SHADOW_RECEIVER, request.receives_shadows);
        flags.set(MeshFlags::TRANSMITTED_SHADOW_RECEIVER, request.receives_transmitted_shadows);
        // The flag is clear for a mirrored mesh, whose tangents Bevy's shaders then give the other handedness.
        flags.set(MeshFlags::SIGN_DETERMINANT_MODEL_3X3, linear.determinant() > 0.0);

        fill(words_of(&Mesh3dLayout {
            world_from_local: rows,
            previous_world_from_local: rows,
            local_from_world_transpose_a: normal_matrix_start,
            local_from_world_transpose_b: normal_matrix_end,
            flags: flags.bits(),
            tag,
            ..Zeroable::zeroed()
        }));
    } else {
        fill(words_of(&Mesh2dLayout {
            world_from_local: rows,
            local_from_world_transpose_a: normal_matrix_start,
            local_from_world_transpose_b: normal_matrix_end,
            tag,
            ..Zeroable::zeroed()
        }));
    }
    words
}
