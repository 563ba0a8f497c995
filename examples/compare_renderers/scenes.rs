//! Scenes of meshes, materials, lights and tone curves.

use bevy::{
    camera::{Exposure, ScalingMode, Viewport},
    color::palettes::css,
    core_pipeline::tonemapping::Tonemapping,
    image::{ImageAddressMode, ImageSamplerDescriptor},
    light::{NotShadowCaster, NotShadowReceiver},
    math::Affine2,
    mesh::{
        PrimitiveTopology, VertexAttributeValues,
        morph::{MeshMorphWeights, MorphAttributes},
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
    render::render_resource::{Face, TextureFormat},
};
use bevy_sightline::prelude::*;

use crate::stage::{Scene, Stage};

pub const ALL: &[Scene] = &[
    ("metal-rough", metal_and_roughness),
    ("reflectance-emissive", reflectance_and_emissive),
    ("maps", maps),
    ("faces", faces),
    ("samplers", samplers),
    ("mipmaps", mipmaps),
    ("alpha", alpha),
    ("lamps", local_lights),
    ("many-lamps", many_point_lights),
    ("sun-shadow", |stage| {
        shadow_casters(stage);
        stage.set_directional_light(3000.0, true);
    }),
    ("point-shadow", |stage| local_shadows(stage, PointLight { shadow_maps_enabled: true, ..default() })),
    ("spot-shadow", |stage| local_shadows(stage, SpotLight { shadow_maps_enabled: true, ..default() })),
    ("msaa", |stage| {
        alpha(stage);
        stage.camera().insert(Msaa::Sample4);
    }),
    ("exposure", |stage| still_life_with(stage, Exposure { ev100: 7.5 })),
    ("orthographic", |stage| {
        let scaling_mode = ScalingMode::FixedVertical { viewport_height: 7.0 };
        still_life_with(
            stage,
            Projection::from(OrthographicProjection { scaling_mode, ..OrthographicProjection::default_3d() }),
        );
    }),
    ("tone-none", |stage| still_life_with(stage, Tonemapping::None)),
    ("tone-reinhard", |stage| still_life_with(stage, Tonemapping::Reinhard)),
    ("tone-luminance", |stage| still_life_with(stage, Tonemapping::ReinhardLuminance)),
    ("tone-aces", |stage| still_life_with(stage, Tonemapping::AcesFitted)),
    ("tone-agx", |stage| still_life_with(stage, Tonemapping::AgX)),
    ("tone-boring", |stage| still_life_with(stage, Tonemapping::SomewhatBoringDisplayTransform)),
    ("tone-filmic", |stage| still_life_with(stage, Tonemapping::BlenderFilmic)),
    ("tone-neutral", |stage| still_life_with(stage, Tonemapping::KhronosPbrNeutral)),
    ("hdr", |stage| still_life_with(stage, bevy::camera::Hdr)),
    ("fog-linear", |stage| fog(stage, FogFalloff::Linear { start: 4.0, end: 20.0 })),
    ("fog-exponential", |stage| fog(stage, FogFalloff::Exponential { density: 0.08 })),
    ("fog-squared", |stage| fog(stage, FogFalloff::ExponentialSquared { density: 0.08 })),
    ("fog-atmospheric", |stage| {
        fog(stage, FogFalloff::Atmospheric { extinction: vec3(0.1, 0.06, 0.03), inscattering: vec3(0.03, 0.06, 0.1) })
    }),
    ("skin-morph", skin_and_morph),
    ("lines", lines),
    ("door-two-cameras", door_and_two_cameras),
];

/// The default material in one colour.
pub fn tinted(color: Srgba) -> StandardMaterial {
    Color::from(color).into()
}

/// The still life, with more components on its camera.
pub fn still_life_with(stage: &mut Stage, camera: impl Bundle) {
    stage.still_life();
    stage.camera().insert(camera);
}

/// The still life in fog, with a second light ahead of the camera for the fog to scatter.
fn fog(stage: &mut Stage, falloff: FogFalloff) {
    still_life_with(
        stage,
        DistanceFog {
            color: Color::srgb(0.5, 0.6, 0.8),
            directional_light_color: Color::srgb(1.0, 0.8, 0.5),
            falloff,
            ..default()
        },
    );
    stage.spawn((
        DirectionalLight { illuminance: 900.0, ..default() },
        Transform::from_xyz(1.0, 0.5, -3.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));
}

/// A grid of spheres: rougher to the right, and more metallic upwards.
pub fn metal_and_roughness(stage: &mut Stage) {
    for index in (0..18u8).map(f32::from) {
        let column = index % 6.0;
        let row = (index / 6.0).floor();
        stage.put(
            Sphere::new(0.7),
            StandardMaterial { metallic: row / 2.0, perceptual_roughness: column / 5.0, ..tinted(css::GOLD) },
            vec3(column * 1.5 - 3.75, row * 1.5 - 1.4, 0.0),
        );
    }
}

fn reflectance_and_emissive(stage: &mut Stage) {
    let reflecting = |reflectance| StandardMaterial { reflectance, ..tinted(css::NAVY) };
    let glowing = |emissive, emissive_exposure_weight| StandardMaterial {
        emissive,
        emissive_exposure_weight,
        ..tinted(css::GRAY)
    };
    let unlit = StandardMaterial { unlit: true, ..tinted(css::TEAL) };
    stage.row(
        Sphere::new(0.85),
        [
            reflecting(0.0),
            reflecting(1.0),
            glowing(LinearRgba::rgb(3.0, 0.4, 0.1), 0.0),
            glowing(LinearRgba::rgb(0.0, 600.0, 0.0), 1.0),
            unlit,
        ],
    );
}

/// A test pattern from -1 to 1, with about three waves along each axis.
pub fn waves(uv: Vec2) -> Vec2 {
    (uv * 19.0).map(f32::sin)
}

/// A block for each kind of texture in a `StandardMaterial`.
fn maps(stage: &mut Stage) {
    let bumps = stage.data_image(|uv| ((waves(uv) * 0.6).extend(1.0).normalize() * 0.5 + 0.5).extend(1.0));
    let blotches = stage.data_image(|uv| Vec4::from((waves(uv) * 0.5 + 0.5, waves(uv.yx()) * 0.5 + 0.5)));
    let colors = stage.color_image(|uv| uv.extend(waves(uv).x * 0.5 + 0.5).extend(1.0));
    let materials = [
        StandardMaterial { base_color_texture: colors.clone(), ..default() },
        StandardMaterial { normal_map_texture: bumps.clone(), ..tinted(css::SIENNA) },
        StandardMaterial { normal_map_texture: bumps, flip_normal_map_y: true, ..tinted(css::SIENNA) },
        StandardMaterial {
            metallic_roughness_texture: blotches.clone(),
            metallic: 1.0,
            perceptual_roughness: 1.0,
            ..tinted(css::GOLD)
        },
        StandardMaterial { occlusion_texture: blotches, ..default() },
        StandardMaterial { emissive_texture: colors, emissive: LinearRgba::WHITE, ..tinted(css::BLACK) },
    ];
    stage.row(
        Mesh::from(Cuboid::new(1.3, 2.5, 1.3))
            .with_generated_tangents()
            .expect("a cuboid has normals and texture coordinates"),
        materials,
    );

    // An occlusion texture dims only indirect light.
    stage.camera().insert(AmbientLight { brightness: 900.0, ..default() });
}

/// Cull modes on faces that look away, vertex colours, and a poster that only its bias puts in front.
fn faces(stage: &mut Stage) {
    let sided = |cull_mode, double_sided| StandardMaterial { cull_mode, double_sided, ..tinted(css::ORANGE) };
    stage.row(
        Mesh::from(Rectangle::from_length(1.8)).rotated_by(Quat::from_rotation_y(3.0)),
        [sided(Some(Face::Back), false), sided(Some(Face::Front), false), sided(None, false), sided(None, true)],
    );
    let colors =
        [css::RED, css::LIME, css::BLUE, css::WHITE].map(|color| LinearRgba::from(color).to_f32_array()).to_vec();
    stage.put(
        Mesh::from(Rectangle::new(3.0, 1.2)).with_inserted_attribute(Mesh::ATTRIBUTE_COLOR, colors),
        Color::WHITE,
        vec3(-2.0, 2.2, 0.0),
    );
    stage.put(Rectangle::new(3.0, 1.2), Color::WHITE, vec3(2.0, 2.2, 0.0));
    stage.put(
        Rectangle::new(2.0, 0.8),
        StandardMaterial { depth_bias: 30_000.0, ..tinted(css::PURPLE) },
        vec3(2.0, 2.2, -0.002),
    );
}

/// Address modes, filters and colour spaces, on an image of 4x4.
fn samplers(stage: &mut Stage) {
    use ImageAddressMode::*;

    let srgb = TextureFormat::Rgba8UnormSrgb;
    let linear = TextureFormat::Rgba8Unorm;
    let materials = [
        (Repeat, true, srgb),
        (MirrorRepeat, true, srgb),
        (ClampToEdge, true, srgb),
        (Repeat, false, srgb),
        (Repeat, true, linear),
    ]
    .map(|(mode, smooth, format)| {
        let filters = if smooth { ImageSamplerDescriptor::linear() } else { ImageSamplerDescriptor::nearest() };
        let sampler = ImageSamplerDescriptor { address_mode_u: mode, address_mode_v: mode, ..filters };
        StandardMaterial {
            base_color_texture: stage
                .image(4, 1, format, sampler, |_, uv| uv.extend((uv.x * 37.0 + uv.y * 91.0).fract()).extend(1.0)),
            uv_transform: Affine2::from_scale_angle_translation(Vec2::splat(2.5), 0.2, Vec2::splat(-0.7)),
            unlit: true,
            ..default()
        }
    });
    stage.row(Rectangle::new(1.7, 4.0), materials);
}

/// A ground that recedes, with a colour for each mip level.
fn mipmaps(stage: &mut Stage) {
    let sampler = ImageSamplerDescriptor {
        address_mode_u: ImageAddressMode::Repeat,
        address_mode_v: ImageAddressMode::Repeat,
        ..ImageSamplerDescriptor::linear()
    };
    let base_color_texture = stage.image(128, 8, TextureFormat::Rgba8UnormSrgb, sampler, |level, _| {
        Srgba::from(Hsla::hsl(level as f32 * 40.0, 0.7, 0.5)).to_vec4()
    });
    let material =
        StandardMaterial { base_color_texture, uv_transform: Affine2::from_scale(Vec2::splat(40.0)), ..default() };
    stage.put(Plane3d::new(Vec3::Y, Vec2::splat(30.0)), material, Vec3::ZERO);
}

/// A panel for each alpha mode, in front of the still life.
pub fn alpha(stage: &mut Stage) {
    stage.still_life();
    let texture = stage.color_image(|uv| vec4(0.9, uv.x, 0.3, (waves(uv).x * waves(uv).y).abs()));
    let modes = [
        AlphaMode::Mask(0.3),
        AlphaMode::Blend,
        AlphaMode::Premultiplied,
        AlphaMode::Add,
        AlphaMode::Multiply,
        AlphaMode::AlphaToCoverage,
    ];
    let materials =
        modes.map(|alpha_mode| StandardMaterial { base_color_texture: texture.clone(), alpha_mode, ..default() });
    stage.row(Mesh::from(Rectangle::new(1.4, 2.4)).translated_by(vec3(0.0, 0.5, 1.8)), materials);
}

/// Two point lights, one of them with a radius, and a spot light.
fn local_lights(stage: &mut Stage) {
    stage.still_life();
    stage.set_directional_light(0.0, false);
    stage.spawn((
        PointLight { color: css::ORANGE.into(), intensity: 2e5, range: 7.0, ..default() },
        Transform::from_xyz(-2.5, 1.8, 2.0),
    ));
    stage.spawn((PointLight { intensity: 2e5, radius: 0.8, ..default() }, Transform::from_xyz(0.0, 2.5, -4.0)));
    let spot = SpotLight { color: css::AQUA.into(), inner_angle: 0.2, outer_angle: 0.5, ..default() };
    stage.spawn((spot, Transform::from_xyz(3.0, 4.0, 3.0).looking_at(vec3(2.0, 0.0, 1.0), Vec3::Y)));
}

fn many_point_lights(stage: &mut Stage) {
    stage.still_life();
    stage.set_directional_light(0.0, false);
    for index in (0..300u16).map(f32::from) {
        let light =
            PointLight { color: Color::hsl(index * 47.0 % 360.0, 1.0, 0.6), intensity: 6e3, range: 1.2, ..default() };
        stage.spawn((light, Transform::from_xyz(index % 20.0 * 0.8 - 7.6, -0.3, 3.0 - (index / 20.0).floor())));
    }
}

/// The still life, with a mesh that casts no shadow, one that receives none, and a caster with an alpha mask.
fn shadow_casters(stage: &mut Stage) {
    stage.still_life();
    stage.put(Cuboid::from_length(0.6), Color::WHITE, vec3(-1.0, 2.0, 2.0)).insert(NotShadowCaster);
    stage.put(Cuboid::new(2.0, 0.1, 1.5), Color::WHITE, vec3(0.0, -0.65, 0.0)).insert(NotShadowReceiver);
    let base_color_texture = stage.color_image(|uv| Vec3::ONE.extend(waves(uv * 0.6).x.max(0.0)));
    stage.put(
        Plane3d::new(Vec3::Y, Vec2::ONE),
        StandardMaterial { base_color_texture, alpha_mode: AlphaMode::Mask(0.5), ..default() },
        vec3(1.5, 0.9, 3.2),
    );
}

/// The shadow casters under one point or spot light.
fn local_shadows(stage: &mut Stage, light: impl Bundle) {
    shadow_casters(stage);
    stage.set_directional_light(0.0, false);
    stage.spawn((light, Transform::from_xyz(2.5, 5.0, 3.5).looking_at(Vec3::ZERO, Vec3::Y)));
}

fn skin_and_morph(stage: &mut Stage) {
    stage.floor();
    skinned_limb(stage);
    morphed_ball(stage);
}

fn positions(mesh: &Mesh) -> Vec<Vec3> {
    let values = mesh.attribute(Mesh::ATTRIBUTE_POSITION).and_then(|values| values.as_float3());
    values.unwrap_or_default().iter().copied().map(Vec3::from).collect()
}

/// A cylinder that bends in the middle, where its two joints blend.
fn skinned_limb(stage: &mut Stage) {
    let limb = Cylinder::new(0.4, 3.0).mesh().segments(12).build();
    let mut weights = Vec::new();
    for position in positions(&limb) {
        let upper = (position.y + 0.5).clamp(0.0, 1.0);
        weights.push([1.0 - upper, upper, 0.0, 0.0]);
    }
    let joint_indices = VertexAttributeValues::Uint16x4(vec![[0, 1, 0, 0]; weights.len()]);
    let limb = limb
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, joint_indices)
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, weights);

    let pose = |angle| Transform::from_xyz(-2.5, 0.8, 0.0).with_rotation(Quat::from_rotation_z(angle));
    let joints = vec![stage.spawn(pose(0.2)).id(), stage.spawn(pose(-1.1)).id()];
    let inverse_bindposes = stage.world.add_asset(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY; 2]));
    stage.put(limb, tinted(css::SALMON), Vec3::ZERO).insert(SkinnedMesh { inverse_bindposes, joints });
}

/// A sphere with two morph targets: one stretches it, and one ripples it.
fn morphed_ball(stage: &mut Stage) {
    let ball = Mesh::from(Sphere::new(1.0));
    let stretch = |position: Vec3| Vec3::Y * position.y;
    let ripple = |position: Vec3| Vec3::X * (position.y * 4.0).sin();
    let mut offsets = Vec::new();
    for target in [stretch, ripple] {
        for position in positions(&ball) {
            offsets.push(MorphAttributes::new(target(position), Vec3::X * 0.2, Vec3::ZERO));
        }
    }
    stage
        .put(ball.with_morph_targets(offsets), tinted(css::SEA_GREEN), vec3(2.0, 1.0, 0.0))
        .insert(MeshMorphWeights::Value { weights: vec![0.6, 0.3] });
}

/// Meshes of lines and of points, and gizmos with and without a depth bias.
fn lines(stage: &mut Stage) {
    stage.put(Cuboid::from_length(1.5), tinted(css::GRAY), Vec3::ZERO);
    let helix = |x: f32| {
        (0..200u8).map(f32::from).map(move |step| vec3(x + (step * 0.3).cos(), step * 0.018 - 1.5, (step * 0.3).sin()))
    };
    for (x, topology) in
        [(-3.6, PrimitiveTopology::LineStrip), (-1.4, PrimitiveTopology::LineList), (1.2, PrimitiveTopology::PointList)]
    {
        let mesh = Mesh::new(topology, default())
            .with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, helix(x).collect::<Vec<_>>());
        stage.put(mesh, StandardMaterial { unlit: true, ..tinted(css::YELLOW) }, Vec3::ZERO);
    }

    for (depth_bias, color, x) in [(0.0, css::AQUA, 3.5), (-1.0, css::HOT_PINK, 0.0)] {
        let mut gizmo = GizmoAsset::new();
        gizmo.sphere(Isometry3d::IDENTITY, 0.7, color);
        // This line ends behind the camera, so it must be clipped.
        gizmo.line_gradient(Vec3::NEG_Y * 2.0, vec3(0.5, 2.0, 20.0), css::RED, css::LIME);
        let handle = stage.world.add_asset(gizmo);
        stage.spawn((
            Gizmo { handle, depth_bias, line_config: GizmoLineConfig { width: 4.0, ..default() } },
            Transform::from_xyz(x, 0.0, 0.0),
        ));
    }
}

/// Things behind a wall and a door, which cast shadows into view, under Bevy's default MSAA.
fn door_and_two_cameras(stage: &mut Stage) {
    stage.still_life();
    stage.set_directional_light(3000.0, true);
    stage.spawn((
        PointLight { shadow_maps_enabled: true, intensity: 3e5, ..default() },
        Transform::from_xyz(0.0, 3.5, -5.0),
    ));

    for x in [-4.0, 4.0] {
        stage.put(Cuboid::new(6.0, 3.4, 0.3), tinted(css::TAN), vec3(x, 1.0, -1.0)).insert(StaticLevel);
    }
    stage.put(Cuboid::new(2.0, 3.3, 0.1), tinted(css::SIENNA), vec3(0.3, 1.0, -1.0)).insert(Occluder);

    let half = |side: u32| Camera {
        order: side as isize,
        viewport: Some(Viewport {
            physical_position: UVec2::X * 320 * side,
            physical_size: UVec2::new(320, 360),
            ..default()
        }),
        ..default()
    };
    stage.camera().insert((half(0), Msaa::Sample4));
    let target = stage.target.clone();
    stage.spawn((
        Camera3d::default(),
        half(1),
        target,
        Transform::from_xyz(2.0, 2.0, -11.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));
}
