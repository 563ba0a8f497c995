//! Custom materials in software, against Bevy's images of them.

use bevy::{
    camera::{Hdr, RenderTarget},
    core_pipeline::prepass::DepthPrepass,
    image::{ImageAddressMode, ImageSampler, ImageSamplerDescriptor},
    light::NotShadowCaster,
    mesh::{
        MeshTag, VertexAttributeValues,
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    pbr::{
        Lightmap,
        decal::{ForwardDecal, ForwardDecalMaterial, ForwardDecalMaterialExt},
    },
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat, TextureViewDescriptor, TextureViewDimension},
};
use bevy_sightline::RendererChoice;
use image::{Rgba, imageops::thumbnail};

use super::render_scene;
use crate::support::{
    Run, has_gpu, max_difference,
    scripted::{Extended, PACKED, Scripted, fragment},
    with_lightmap_uvs,
};

const SIZE: UVec2 = UVec2::new(320, 180);

/// Draws a scene under both renderers, saves the images under `name`, and compares them in blocks of 2 by 2 pixels.
///
/// Of the blocks that are not background, under 1% may be off by more than 12 steps of 255.
#[track_caller]
fn assert_as_in_bevy(name: &str, build: impl Fn(&mut Run)) {
    if !has_gpu() {
        return;
    }
    let bevys = render_scene(RendererChoice::Gpu, SIZE, &build);
    let ours = render_scene(RendererChoice::Software, SIZE, &build);
    let folder = env!("CARGO_TARGET_TMPDIR");
    bevys.save(format!("{folder}/shader_{name}.bevy.png")).unwrap();
    ours.save(format!("{folder}/shader_{name}.software.png")).unwrap();

    let bevys = thumbnail(&bevys, SIZE.x / 2, SIZE.y / 2);
    let ours = thumbnail(&ours, SIZE.x / 2, SIZE.y / 2);
    let differs = |a: &Rgba<u8>, b: &Rgba<u8>| max_difference(&a.0[..3], &b.0[..3]) > 12;
    let background = bevys.get_pixel(0, 0);
    let covered = bevys.pixels().filter(|block| differs(block, background)).count();
    let wrong = bevys.pixels().zip(ours.pixels()).filter(|(a, b)| differs(a, b)).count();
    assert!(covered > 500 && wrong * 100 < covered, "{wrong} of {covered} blocks are wrong");
}

/// A filtered image of 16 by 16 texels in which each layer and each mip level has its own colours. It has all of its
/// levels, unless it is a volume.
fn pattern(layers: u32, dimension: TextureDimension, format: TextureFormat) -> Image {
    let levels = if dimension == TextureDimension::D3 { 1 } else { 5 };
    let mut data = Vec::new();
    for layer in 0..layers {
        for level in 0..levels {
            push_pattern_level(&mut data, layer, level, format);
        }
    }

    let size = Extent3d { width: 16, height: 16, depth_or_array_layers: layers };
    let mut image = Image::new_uninit(size, dimension, format, default());
    image.data = Some(data);
    image.texture_descriptor.mip_level_count = levels;

    let mut sampler = ImageSamplerDescriptor::linear();
    sampler.set_address_mode(if layers == 1 { ImageAddressMode::Repeat } else { ImageAddressMode::MirrorRepeat });
    Image { sampler: ImageSampler::Descriptor(sampler), ..image }
}

/// Appends the texels of one mip level of one layer of a [`pattern`].
fn push_pattern_level(data: &mut Vec<u8>, layer: u32, level: u32, format: TextureFormat) {
    let side = 16 >> level;
    for index in 0..side * side {
        // The texel's position in the largest level.
        let x = index % side * 16 / side;
        let y = index / side * 16 / side;
        let checker = (x / 4 + y / 4) % 2;
        let texel = [x * 16, (y * 15 + layer * 70) % 256, level * 50 + checker * 50, 255 - x * 8];

        for channel in texel.map(|channel| channel as u8) {
            if format == TextureFormat::Rgba16Float {
                // A float texture gets values below zero and above one.
                data.extend(half::f16::from_f32(f32::from(channel) - 99.0).to_le_bytes());
            } else {
                data.push(channel);
            }
        }
    }
}

/// A scripted material with a [`pattern`] in each of its textures.
fn textured(run: &mut Run, source: &str) -> Scripted {
    let image = |layers, dimension| pattern(layers, dimension, TextureFormat::Rgba8UnormSrgb);
    let view = Some(TextureViewDescriptor { dimension: Some(TextureViewDimension::Cube), ..default() });
    Scripted {
        color_map: Some(run.add(image(1, TextureDimension::D2))),
        layers: Some(run.add(image(3, TextureDimension::D2))),
        cube: Some(run.add(Image { texture_view_descriptor: view, ..image(6, TextureDimension::D2) })),
        volume: Some(run.add(image(4, TextureDimension::D3))),
        ..run.scripted(source)
    }
}

/// A position in a grid that fills the view, with five in each row.
fn grid_position(index: usize) -> Vec3 {
    vec3((index % 5) as f32 * 2.2 - 4.4, 2.1 - (index / 5) as f32 * 2.1, 0.0)
}

/// Spawns a floor and a light of each kind, and has the camera look down on them.
fn add_lit_ground(run: &mut Run) {
    run.block([0.0, -1.5, 0.0], [30.0, 1.0, 12.0]);
    run.look([0.0, 3.0, 7.0], Vec3::ZERO);
    let directional_light = run.directional_light([1.0, 2.0, 0.6]);
    run.edit::<DirectionalLight>(directional_light).illuminance = 2000.0;
    run.point_light([-2.0, 2.0, 2.0], 12.0);
    run.spot_light([3.0, 3.0, 1.0], [2.0, 0.0, 0.0], 12.0);
}

#[test]
fn textures_of_every_shape_are_read_in_every_way() {
    let reads = [
        "textureSample(color_map, color_sampler, in.uv * 2.0) * tint",
        "textureSample(color_map, color_sampler, in.uv * 9.0)",
        "textureSampleBias(color_map, color_sampler, in.uv, 3.5)",
        "textureSampleLevel(color_map, color_sampler, in.uv, 1.5) + textureLoad(color_map, vec2(9, 12), 0)",
        "textureSampleGrad(color_map, color_sampler, in.uv, vec2f(0.25, 0.0), vec2f(0.0, 0.1))",
        "textureSample(color_map, layers_sampler, in.uv * 2.0, vec2(3, -2))",
        "textureSample(layers, layers_sampler, in.uv * 2.0, u32(in.uv.x * 3.0))",
        "textureSampleLevel(cube, color_sampler, vec3f(in.uv * 4.0 - 2.0, 1.0), 0.5)",
        "textureSample(cube, color_sampler, vec3f(in.uv * 4.0 - 2.0, -1.0))",
        "textureSample(volume, layers_sampler, in.uv.xyx * 1.5)",
        "textureLoad(layers, vec2i(in.uv * 7.9), 2, 1) + textureLoad(volume, vec3u(in.uv.xyx * 3.9), 0)",
        "textureGather(1, color_map, color_sampler, in.uv)",
        "vec4f(vec3f(vec3(textureDimensions(color_map, 1).x, textureNumLevels(cube), textureNumLayers(layers))) / 9.0, 1.0)",
    ];
    assert_as_in_bevy("textures", |run| {
        let reading = |run: &mut Run, read: &str| textured(run, &fragment(&format!("return {read};")));
        let mut materials: Vec<_> = reads.iter().map(|read| reading(run, read)).collect();

        let mut with_floats = reading(run, "textureSample(color_map, color_sampler, in.uv) * -0.01");
        with_floats.color_map = Some(run.add(pattern(1, TextureDimension::D2, TextureFormat::Rgba16Float)));
        let mut with_fallback = reading(run, "textureSample(color_map, color_sampler, in.uv) * tint");
        with_fallback.color_map = None;
        materials.extend([with_floats, with_fallback]);

        for (index, material) in materials.into_iter().enumerate() {
            run.shape_with(Rectangle::new(2.0, 1.9), material, grid_position(index));
        }
    });
}

#[test]
fn alpha_modes_culling_discards_and_derivatives() {
    let modes = [
        AlphaMode::Blend,
        AlphaMode::Premultiplied,
        AlphaMode::Add,
        AlphaMode::Multiply,
        AlphaMode::Mask(0.5),
        AlphaMode::Opaque,
    ];
    let striped = "if sin(in.world_position.y * 6.0) > 0.6 { discard; } return tint * vec4f(in.uv, 1.0, 1.0);";
    let derivatives =
        "return vec4f(normalize(cross(dpdy(in.world_position.xyz), dpdx(in.world_position.xyz))) * 0.5 + 0.5, 1.0);";
    let facing = "return vec4f(f32(is_front), in.world_normal.xy * 0.5 + 0.5, 1.0);";
    let position = "return vec4f(in.position.xy / bound::view.viewport.zw, in.position.z * 40.0 + in.position.w, 1.0);";
    let tag_and_time = "return vec4f(vec3f(words[mesh_functions::get_tag(in.instance_index)].xyz) / 150.0 + bound::globals.time, 1.0);";
    let bodies = [(derivatives, false), (facing, false), (position, false), (tag_and_time, false), (facing, true)];

    for is_hdr in [false, true] {
        assert_as_in_bevy(if is_hdr { "modes_hdr" } else { "modes" }, |run| {
            run.block([0.0, 1.0, -3.0], [15.0, 2.0, 1.0]);
            run.directional_light([0.0, 1.0, 1.0]);
            for (index, alpha_mode) in modes.into_iter().enumerate() {
                let material = Scripted { alpha_mode, ..run.scripted(&fragment(striped)) };
                run.shape_with(Sphere::new(1.0).mesh().uv(12, 8), material, grid_position(index));
            }
            for (index, (body, culls_fronts)) in (modes.len()..).zip(bodies) {
                let mut material = run.scripted(&fragment(body));
                material.script.culls_fronts = culls_fronts;
                let ball = run.shape_with(Sphere::new(1.0).mesh().ico(1).unwrap(), material, grid_position(index));
                run.insert(ball, MeshTag(1));
            }
            if is_hdr {
                run.insert_on_camera((Hdr, Msaa::Off));
            }
        });
    }
}

/// The shader reads a custom attribute and a texture, scales w, and passes values on with each kind of interpolation.
#[test]
fn vertex_shaders_move_vertices_and_pass_values_on() {
    let source = "
        #import bevy_pbr::{mesh_functions as mesh, mesh_view_bindings::globals, view_transformations::position_world_to_clip}
        struct Out {
            @builtin(position) clip: vec4f,
            @location(0) color: vec4f,
            @location(1) @interpolate(flat) index: u32,
            @location(3) @interpolate(linear) uv: vec2f,
        }
        @vertex fn vertex(
            @builtin(instance_index) instance: u32,
            @location(0) position: vec3f, @location(1) normal: vec3f, @location(2) uv: vec2f, @location(8) packed: vec4f,
        ) -> Out {
            let lift = textureSampleLevel(color_map, color_sampler, uv, 2.0).g
                + sin(position.x * 3.0 + globals.time * 9.0);
            let world = mesh::get_world_from_local(instance) * vec4f(position + normal * lift * 0.3, 1.0);
            let color = packed * (0.6 + 0.4 * mesh::mesh_normal_local_to_world(normal, instance).y);
            return Out(position_world_to_clip(world.xyz) * (1.0 + uv.x), color, mesh::get_tag(instance), uv);
        }
        @fragment fn fragment(in: Out) -> @location(0) vec4f {
            return in.color + vec4f(0.0, in.uv.y * 0.3, f32(in.index) * 0.2, 0.0);
        }";
    assert_as_in_bevy("vertices", |run| {
        run.look([0.0, 3.0, 7.0], Vec3::ZERO);
        let meshes = [
            Plane3d::default().mesh().size(3.0, 5.0).subdivisions(14).build(),
            Torus::default().into(),
            Cuboid::default().into(),
        ];
        for (index, mesh) in (0u8..).zip(meshes) {
            let packed = (0..mesh.count_vertices()).map(|vertex| [(vertex * 9) as u8, 200, 40, 255]).collect();
            let mesh = mesh.with_inserted_attribute(PACKED, VertexAttributeValues::Unorm8x4(packed));
            let material = textured(run, source);
            let entity = run.shape_with(mesh, material, Vec3::ZERO);

            let transform = Transform {
                translation: Vec3::X * (f32::from(index) * 3.2 - 3.0),
                rotation: Quat::from_rotation_x(f32::from(index) * 0.4),
                scale: vec3(1.0, 1.5, 1.2),
            };
            run.insert(entity, (MeshTag(index.into()), transform));
        }
    });
}

#[test]
fn a_vertex_shader_gets_a_skinned_mesh_posed() {
    let source = "
        #import bevy_pbr::{forward_io::Vertex, mesh_functions, skinning, view_transformations::position_world_to_clip}
        @vertex fn vertex(in: Vertex) -> @builtin(position) vec4f {
        #ifdef SKINNED
            let place = skinning::skin_model(in.joint_indices, in.joint_weights, in.instance_index);
        #else
            let place = mesh_functions::get_world_from_local(in.instance_index);
        #endif
            return position_world_to_clip((place * vec4f(in.position, 1.0)).xyz * 1.5);
        }
        @fragment fn fragment() -> @location(0) vec4f { return tint; }";
    assert_as_in_bevy("skinned", |run| {
        let joint_indices = VertexAttributeValues::Uint16x4(vec![[0; 4], [1; 4], [0; 4], [1; 4]]);
        let mesh = Mesh::from(Rectangle::new(2.0, 2.0))
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, joint_indices)
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![Vec4::X; 4]);
        let material = run.scripted(source);
        let entity = run.shape_with(mesh, material, Vec3::X);

        let joints = [Vec3::X, Vec3::NEG_X].map(|position| run.spawn(Transform::from_translation(position))).to_vec();
        let inverse_bindposes = run.add::<SkinnedMeshInverseBindposes>(vec![Mat4::IDENTITY; 2]);
        run.insert(entity, SkinnedMesh { inverse_bindposes, joints });
    });
}

#[test]
fn extensions_are_lit_shadowed_and_fogged_as_their_base_is() {
    let body = "
        var surface = pbr_fragment::pbr_input_from_standard_material(in, is_front);
        surface.material.base_color = pbr::alpha_discard(surface.material, surface.material.base_color * tint.bgra);
        return pbr::main_pass_post_lighting_processing(surface, pbr::apply_pbr_lighting(surface))";
    assert_as_in_bevy("extended", |run| {
        add_lit_ground(run);
        run.insert_on_camera(DistanceFog { falloff: FogFalloff::Linear { start: 5.0, end: 25.0 }, ..default() });

        let map = Some(run.add(pattern(1, TextureDimension::D2, TextureFormat::Rgba8Unorm)));
        let bases = [
            StandardMaterial { base_color_texture: map.clone(), alpha_mode: AlphaMode::Mask(0.45), ..default() },
            StandardMaterial {
                metallic: 1.0,
                metallic_roughness_texture: map.clone(),
                emissive: LinearRgba::RED * 0.2,
                ..default()
            },
            StandardMaterial { clearcoat: 1.0, diffuse_transmission: 0.4, occlusion_texture: map.clone(), ..default() },
            StandardMaterial { alpha_mode: AlphaMode::Add, ..default() },
            StandardMaterial { lightmap_exposure: 900.0, ..default() },
        ];
        for (index, base) in bases.into_iter().enumerate() {
            // The metal ball's shader goes on to change the lit colour.
            let ending = if base.metallic == 1.0 { " * 0.7;" } else { ";" };
            let extension = run.scripted(&fragment(&format!("{body}{ending}")));
            let has_lightmap = base.lightmap_exposure == 900.0;

            let mesh = with_lightmap_uvs(Sphere::new(0.9).mesh().uv(24, 12));
            let ball = run.shape_with(mesh, Extended { base, extension }, grid_position(index + 5));
            if has_lightmap {
                run.insert(ball, Lightmap { image: map.clone().unwrap(), ..default() });
            }
        }
    });
}

/// The shader does its own lighting, so it reads Bevy's lights, clusters and shadow maps directly.
#[test]
fn a_toon_shader_reads_the_lights_and_their_shadows() {
    let body = "
        let normal = normalize(in.world_normal);
        let depth = (bound::view.view_from_world * in.world_position).z;
        var light = bound::lights.ambient_color.rgb;
        for (var index = 0u; index < bound::lights.n_directional_lights; index++) {
            let directional_light = &bound::lights.directional_lights[index];
            let share = bevy_pbr::shadows::fetch_directional_shadow(index, in.world_position, normal, depth, in.position.xy);
            light += (*directional_light).color.rgb * share
                * smoothstep(0.2, 0.4, dot(normal, (*directional_light).direction_to_light)) * 0.2;
        }
        let cluster = bevy_pbr::clustered_forward::view_fragment_cluster_index(in.position.xy, depth, false);
        let ranges = bevy_pbr::clustered_forward::unpack_clusterable_object_index_ranges(cluster);
        for (var index = ranges.first_point_light_index_offset; index < ranges.first_spot_light_index_offset; index++) {
            let id = bevy_pbr::clustered_forward::get_clusterable_object_id(index);
            let point_light = bound::clustered_lights.data[id];
            let ray = point_light.position_radius.xyz - in.world_position.xyz;
            let share = bevy_pbr::shadows::fetch_point_shadow(id, in.world_position, normal, in.position.xy);
            let reach = saturate(1.0 - dot(ray, ray) * point_light.color_inverse_square_range.w * 3.0);
            light += point_light.color_inverse_square_range.rgb * vec3f(0.0, 0.01, 0.05) * share * reach
                * saturate(dot(normal, normalize(ray)));
        }
        return vec4f(light * bound::view.exposure * tint.rgb, 1.0);";
    assert_as_in_bevy("toon", |run| {
        add_lit_ground(run);
        let material = run.scripted(&fragment(body));
        run.shape_with(Plane3d::new(Vec3::Y, Vec2::splat(4.0)), material.clone(), [0.0, -0.9, 0.0]);
        for index in 6..9 {
            run.shape_with(Sphere::new(0.8), material.clone(), grid_position(index));
        }
    });
}

/// Spawns a forward decal on the ground.
fn add_decal(run: &mut Run) {
    // With mip levels, a GPU blurs a decal along the diagonal between its triangles.
    let sampler =
        ImageSampler::Descriptor(ImageSamplerDescriptor { lod_max_clamp: 0.0, ..ImageSamplerDescriptor::linear() });
    let image = Image { sampler, ..pattern(1, TextureDimension::D2, TextureFormat::Rgba8UnormSrgb) };
    let base = StandardMaterial { base_color_texture: Some(run.add(image)), ..default() };
    let extension = ForwardDecalMaterialExt { depth_fade_factor: 2.0 };
    let material = run.add::<ForwardDecalMaterial<StandardMaterial>>(ForwardDecalMaterial { base, extension });
    let transform = Transform::from_xyz(0.0, -1.1, 0.5).with_scale(Vec3::splat(2.5));
    run.spawn((ForwardDecal, MeshMaterial3d(material), transform));
}

/// They read the depth prepass and the transmission texture.
#[test]
fn decals_and_water_read_what_is_behind_them() {
    let depth = "
        let gap = bevy_pbr::view_transformations::depth_ndc_to_view_z(in.position.z)
            - bevy_pbr::view_transformations::depth_ndc_to_view_z(bevy_pbr::prepass_utils::prepass_depth(in.position, 0u));
        return vec4f(0.0, 0.3, 1.0, saturate(gap * 0.6));";
    let behind = "
        let uv = in.position.xy / bound::view.viewport.zw + vec2f(sin(in.uv.y * 9.0) * 0.03, 0.0);
        return textureSampleLevel(bound::view_transmission_texture, bound::view_transmission_sampler, uv, 0.0)
            * vec4f(0.3, 1.0, 0.3, 1.0);";
    assert_as_in_bevy("behind", |run| {
        add_lit_ground(run);
        run.insert_on_camera((DepthPrepass, Hdr, Msaa::Off));
        for index in 5..10 {
            run.cube(grid_position(index) - Vec3::Y * 0.6);
        }

        let material = Scripted { alpha_mode: AlphaMode::Blend, ..run.scripted(&fragment(depth)) };
        let water = run.shape_with(Plane3d::new(Vec3::Y, Vec2::splat(1.5)), material, [-3.0, -0.4, 0.0]);
        run.insert(water, NotShadowCaster);

        let material = Scripted { refracts: true, ..run.scripted(&fragment(behind)) };
        let glass = run.shape_with(Rectangle::new(2.0, 2.0), material, [2.5, 0.3, 2.0]);
        run.insert(glass, NotShadowCaster);

        add_decal(run);
    });
}

#[test]
fn materials_of_2d_meshes_and_of_nodes() {
    let flat = "
        #import bevy_sprite::{mesh2d_vertex_output::VertexOutput, mesh2d_view_bindings::globals}
        @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f {
            if length(in.uv - 0.5) < 0.2 { discard; }
            return textureSample(color_map, color_sampler, in.uv)
                + vec4f(in.world_position.x / 300.0, globals.time, 0.0, -0.2);
        }";
    let node = "
        #import bevy_ui::ui_vertex_output::UiVertexOutput
        @fragment fn fragment(in: UiVertexOutput) -> @location(0) vec4f {
            return vec4f(in.uv * in.size / 100.0, (in.border_widths.x + in.border_radius.z) / 20.0, tint.a);
        }";
    assert_as_in_bevy("flat", |run| {
        let target = run.get::<RenderTarget>(run.camera).clone();
        run.game.despawn(run.camera);
        run.spawn((Camera2d, target, IsDefaultUiCamera));

        for (index, alpha_mode) in (0u8..).zip([AlphaMode::Opaque, AlphaMode::Blend]) {
            let material = Scripted { alpha_mode, ..textured(run, flat) };
            let mesh = run.add(Circle::new(60.0));
            let material = run.add::<Scripted>(material);
            let transform = Transform::from_xyz(f32::from(index) * 70.0, 0.0, index.into());
            run.spawn((Mesh2d(mesh), MeshMaterial2d(material), transform));
        }

        // The node with the material is wider than its parent, which clips it.
        let material = run.scripted(node);
        let material = MaterialNode(run.add::<Scripted>(material));
        let inner = Node {
            min_width: px(120),
            height: px(90),
            border: px(4).all(),
            border_radius: BorderRadius::all(px(9)),
            ..default()
        };
        let outer = Node { left: px(20), top: px(30), width: px(100), overflow: Overflow::clip(), ..default() };
        run.spawn((outer, children![(inner, material)]));
    });
}
