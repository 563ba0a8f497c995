//! Custom materials that change, that fail, or that ask for too much.

use bevy::{
    asset::io::embedded::EmbeddedAssetRegistry,
    prelude::*,
    render::{render_resource::AsBindGroup, storage::ShaderBuffer},
    shader::ShaderRef,
};
use bevy_sightline::prelude::*;

use crate::support::{
    Game, atlas,
    scripted::{Extended, Scripted, add_scripted, fragment, shader},
};

#[derive(Asset, TypePath, AsBindGroup, Clone)]
struct Lost {}

impl Material for Lost {
    fn fragment_shader() -> ShaderRef {
        "no such.wgsl".into()
    }

    fn alpha_mode(&self) -> AlphaMode {
        AlphaMode::Add
    }
}

/// It looks at the origin, with no light and no tonemapping.
fn game() -> (Game, Entity) {
    let mut game = Game::with(true, |app| {
        add_scripted(app.add_plugins((SightlinePlugin::default(), MaterialPlugin::<Lost>::default())))
    });
    game.insert_resource(ClearColor(Color::BLACK));
    game.resize(64, 48);
    let camera = game.camera([0.0, 0.0, 3.0], Vec3::ZERO);
    game.insert(camera, bevy::core_pipeline::tonemapping::Tonemapping::None);
    // Bevy's own shaders load in the background.
    let material = game.scripted(&fragment("return pbr::apply_pbr_lighting(pbr_fragment::pbr_input_from_vertex_output(in, true, true)) + vec4f(1.0, 0.0, 0.0, 0.0);"));
    let first = game.put(Cuboid::default(), material, Vec3::ZERO);
    assert!((0..200).any(|_| centre(&mut game)[0] == 255));
    game.despawn(first);
    assert_eq!(game.warnings(), [""; 0]);
    (game, camera)
}

/// Each channel is nothing, half or all.
fn centre(game: &mut Game) -> [u8; 3] {
    game.picture()
        .get_pixel(32, 24)
        .0
        .map(|channel| [0, 128, 255][usize::from(channel > 30) + usize::from(channel > 235)])
}

#[track_caller]
fn assert_warns_once(game: &mut Game, parts: &[&str]) {
    (0..3).for_each(|_| game.update());
    let log = game.warnings().join("\n");
    assert!(log.matches("WARN").count() == 1 && parts.iter().all(|part| log.contains(part)), "{log}");
}

#[test]
fn an_edit_of_the_material_its_buffer_or_its_shader_shows_in_the_next_picture() {
    let (mut game, _) = game();
    let material = Scripted {
        tint: Vec4::X,
        ..game.scripted(&fragment("return tint + vec4f(0.0, f32(words[0].x == 9u), 0.0, 0.0);"))
    };
    let cube = game.put(Cuboid::default(), material.clone(), Vec3::ZERO);
    assert_eq!(centre(&mut game), [255, 0, 0]);
    let handle = game.get::<MeshMaterial3d<Scripted>>(cube).0.clone();
    game.replace(&handle, Scripted { tint: Vec4::Z, ..material.clone() });
    assert_eq!(centre(&mut game), [0, 0, 255]);
    game.replace(&material.words, ShaderBuffer::from(vec![UVec4::splat(9)]));
    assert_eq!(centre(&mut game), [0, 255, 255]);
    game.replace::<Shader>(&material.script.shader.into(), shader("not WGSL"));
    assert_eq!(centre(&mut game), [128; 3]);
    assert_warns_once(&mut game, &["Scripted", "script_", "does not compile", "not WGSL"]);
    game.replace::<Shader>(&material.script.shader.into(), shader(&fragment("return tint.zzxx;")));
    assert_eq!(centre(&mut game), [255, 255, 0]);
    assert_eq!(game.warnings(), [""; 0]);
}

#[test]
fn what_cannot_run_is_named_and_an_extension_is_drawn_as_its_base() {
    let (mut game, _) = game();
    let vast: String = (1..30)
        .map(|level| format!("fn f{level}x(x: f32) -> f32 {{ return f{0}x(f{0}x(x)); }}\n", level - 1))
        .collect();
    let deep: String =
        (1..200).map(|level| format!("fn f{level}x(x: f32) -> f32 {{ return f{}x(x); }}\n", level - 1)).collect();
    let calling = |functions: &str, last: &str| {
        format!(
            "{}\nfn f0x(x: f32) -> f32 {{ return sin(x); }}\n{functions}",
            fragment(&format!("return vec4f({last}(in.uv.x));"))
        )
    };
    let faults = [
        ("@fragment fn fragment() -> @builtin(frag_depth) f32 { return 0.5; }".to_owned(), "frag_depth"),
        (fragment("return vec4f(f32(bound::light_probes.view_cubemap_index));"), "light_probes"),
        (fragment("return vec4f(subgroupAdd(in.uv.x));"), "Subgroup"),
        (fragment("var big: array<vec4f, 99999>; return big[u32(in.uv.x)];"), "bytes"),
        (calling(&vast, "f29x"), "operations"),
        (calling(&deep, "f199x"), "nested"),
    ];
    for (source, construct) in faults {
        let base = StandardMaterial { base_color: LinearRgba::GREEN.into(), unlit: true, ..default() };
        let extension = game.scripted(&source);
        let cube = game.put(Cuboid::default(), Extended { base, extension }, Vec3::ZERO);
        assert_eq!(centre(&mut game), [0, 255, 0], "{construct}");
        assert_warns_once(&mut game, &["ExtendedMaterial<StandardMaterial, Scripted>", "script_", construct]);
        game.despawn(cube);
    }
}

#[test]
fn a_stand_in_keeps_the_alpha_mode_and_a_missing_file_is_named() {
    let (mut game, _) = game();
    game.insert_resource(ClearColor(LinearRgba::RED.into()));
    game.put(Cuboid::default(), Lost {}, Vec3::ZERO);
    assert!((0..200).any(|_| centre(&mut game) == [255, 128, 128]));
    assert_warns_once(&mut game, &["Lost", "no such.wgsl", "did not load"]);
}

#[test]
fn an_index_is_clamped_and_an_endless_loop_is_cut_off() {
    let (mut game, _) = game();
    let body = "
        let far = u32(in.position.x) + 4000000000u;
        var own = array(0.0, 0.0, in.uv.x * 0.001);
        own[far] = 1.0;
        var turns = 0u;
        loop { loop { turns++; if in.uv.x > 9.0 { break; } } if in.uv.y > 9.0 { break; } }
        return vec4f(own[i32(far)], f32(words[far][far] == 200u), f32(turns > 0u), 1.0);";
    let material = game.scripted(&fragment(body));
    game.put(Cuboid::default(), material, Vec3::ZERO);
    assert_eq!(centre(&mut game), [255; 3]);
    assert_warns_once(&mut game, &["Scripted", "65536"]);
}

#[test]
fn numbers_that_are_not_finite_stop_nothing() {
    let (mut game, camera) = game();
    game.directional_light([1.0, 2.0, 3.0]);
    game.point_light([1.0, 1.0, 2.0], 9.0);
    game.spot_light([0.0, 1.0, 2.0], Vec3::ZERO, 9.0);
    let sky = EnvironmentMapLight::solid_color(&mut game.world_mut().resource_mut(), Color::WHITE);
    game.insert(camera, (sky, bevy::core_pipeline::prepass::DepthPrepass, DistanceFog::default()));
    let body = "
        let hash = (u32(in.position.x) * 747796405u ^ u32(in.position.y) * 2891336453u) * vec4u(277803737u, 1664525u, 69069u, 22695477u);
        let wild = select(bitcast<vec4f>(hash), bitcast<vec4f>(hash | vec4(0x7f800000u)), hash % 3u == vec4(0u));
        var surface = pbr_fragment::pbr_input_from_standard_material(in, is_front);
        if hash.x % 5u < 2u { surface.world_position = wild; surface.world_normal = wild.yzw; }
        surface.N = wild.zyx; surface.V = wild.wxy; surface.material.perceptual_roughness = wild.y; surface.material.thickness = wild.x;
        let read = textureSampleLevel(picture, picture_sampler, wild.xy, wild.z) + textureSample(picture, layers_sampler, wild.xy, vec2(1))
            + textureLoad(picture, bitcast<vec2i>(hash.xy), hash.z) + bevy_pbr::prepass_utils::prepass_depth(wild, 0u);
        return pbr::main_pass_post_lighting_processing(surface, pbr::apply_pbr_lighting(surface) + read) * wild;";
    let picture = Some(game.add(atlas(true, |_| false)));
    let extension = Scripted { picture, ..game.scripted(&fragment(body)) };
    game.put(
        Cuboid::from_length(2.0),
        Extended { base: StandardMaterial { specular_transmission: 0.5, ..default() }, extension },
        Vec3::ZERO,
    );
    let vertices = "
        @vertex fn vertex(@builtin(vertex_index) index: u32) -> @builtin(position) vec4f {
            return bitcast<vec4f>(index * vec4u(277803737u, 747796405u, 2891336453u, 1664525123u));
        }
        @fragment fn fragment() -> @location(0) vec4f { return vec4f(0.0); }";
    let material = Scripted { alpha_mode: AlphaMode::Blend, ..game.scripted(vertices) };
    game.put(Sphere::new(1.0), material, Vec3::ZERO);
    assert!(game.picture().pixels().filter(|pixel| pixel.0 != [0; 3]).count() > 50);
    assert_eq!(game.warnings(), [""; 0]);
}

#[test]
fn every_method_and_any_number_of_threads_give_one_picture() {
    let (mut game, camera) = game();
    game.resize(200, 150);
    let material = game
        .scripted(&fragment("if fract(in.uv.x * 4.0) < 0.4 { discard; } return vec4f(fwidth(in.uv) * 9.0, in.uv);"));
    game.put(Sphere::new(1.0).mesh().uv(9, 5), material.clone(), Vec3::ZERO);
    game.put(Cuboid::default(), material, [1.0, 0.0, -2.0]);
    game.insert(camera, Msaa::Off);
    let expected = game.picture();
    assert!(expected.pixels().filter(|pixel| pixel.0 != [0; 3]).count() > 3000);
    let mut one_thread = SoftwareCamera::default();
    one_thread.max_threads = 1;
    game.insert(camera, one_thread);
    assert!(game.picture() == expected);
    for method in ["z-buffer", "scan-line", "warnock", "ray-cast", "depth-sort", "bsp"] {
        game.insert(camera, SoftwareCamera::default().with_method(method.parse().unwrap()));
        let wrong = game.picture().pixels().zip(expected.pixels()).filter(|(a, b)| a != b).count();
        assert!(wrong < 30, "{method}: {wrong}");
    }
}

#[test]
fn compute_shaders_and_render_passes_get_a_warning_each() {
    let mut game = Game::with(true, |app| {
        app.sub_app_mut(bevy::render::RenderApp).add_systems(bevy::core_pipeline::Core3d, (|| {}, || {}));
        let blur = Shader::from_wgsl("", "src/index/soft-glow-0.3.0-rc.1/src/pass/blur.wgsl");
        app.world_mut().resource_mut::<Assets<Shader>>().insert(AssetId::default(), blur).unwrap();
        let embedded = app.world().resource::<EmbeddedAssetRegistry>();
        embedded.insert_asset(default(), "outlines/pass/edge.wgsl".as_ref(), b"");
    });
    assert_warns_once(&mut game, &["render passes", "shaders: outlines, soft-glow."]);
    let source = "@compute @workgroup_size(1) fn main() {}";
    let embedded = game.world().resource::<EmbeddedAssetRegistry>();
    embedded.insert_asset(default(), "game/life.wgsl".as_ref(), source.as_bytes());
    let shader: Handle<Shader> = game.world().resource::<AssetServer>().load("embedded://game/life.wgsl");
    while !game.world().resource::<Assets<Shader>>().contains(&shader) {
        game.update();
    }
    assert_warns_once(&mut game, &["compute shader", "game/life.wgsl"]);
}
