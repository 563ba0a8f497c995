//! Custom materials that change, that fail, or that ask for too much.
//!
//! A material whose shader cannot run is drawn with a *stand-in*: its base if it is an extension, and otherwise grey.

use bevy::{
    asset::io::embedded::EmbeddedAssetRegistry,
    core_pipeline::{Core3d, prepass::DepthPrepass, tonemapping::Tonemapping},
    prelude::*,
    render::{RenderApp, render_resource::AsBindGroup, storage::ShaderBuffer},
    shader::ShaderRef,
};
use bevy_sightline::prelude::*;

use crate::support::{
    Game, atlas, count_covered_pixels,
    scripted::{Extended, Scripted, add_scripted_materials, fragment, shader},
};

/// An additive material whose shader file does not exist.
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

/// A game in which Bevy's own shaders have loaded, and its camera. That looks at the origin, with no light and no
/// tonemapping.
fn game_and_camera() -> (Game, Entity) {
    let mut game = Game::with_renderer(|app| {
        app.add_plugins((SightlinePlugin::default(), MaterialPlugin::<Lost>::default()));
        add_scripted_materials(app);
    });
    game.insert_resource(ClearColor(Color::BLACK));
    game.resize(64, 48);
    let camera = game.camera([0.0, 0.0, 3.0], Vec3::ZERO);
    game.insert(camera, Tonemapping::None);

    // Bevy's own shaders load in the background, so wait until a material that imports them is drawn.
    let lit_red = "
        let surface = pbr_fragment::pbr_input_from_vertex_output(in, true, true);
        return pbr::apply_pbr_lighting(surface) + vec4f(1.0, 0.0, 0.0, 0.0);";
    let material = game.scripted(&fragment(lit_red));
    let cube = game.shape_with(Cuboid::default(), material, Vec3::ZERO);
    assert!((0..200).any(|_| center_color(&mut game)[0] == 255));
    game.despawn(cube);
    game.assert_no_warnings();
    (game, camera)
}

/// Draws a frame, and returns the middle pixel with each channel rounded to 0, 128 or 255.
fn center_color(game: &mut Game) -> [u8; 3] {
    game.screenshot().get_pixel(32, 24).0.map(|channel| match channel {
        0..=30 => 0,
        31..=235 => 128,
        236.. => 255,
    })
}

/// Runs a few frames, and checks that there is one warning, which has all of the phrases. It may span several lines.
#[track_caller]
fn assert_warns_once(game: &mut Game, phrases: &[&str]) {
    game.run_frames(3);
    let log = game.warnings().join("\n");
    assert_eq!(log.matches("WARN").count(), 1, "{log}");
    assert!(phrases.iter().all(|phrase| log.contains(phrase)), "{log}");
}

#[test]
fn an_edit_of_the_material_its_buffer_or_its_shader_shows_in_the_next_frame() {
    let (mut game, _) = game_and_camera();
    let source = fragment("return tint + vec4f(0.0, f32(words[0].x == 9u), 0.0, 0.0);");
    let material = Scripted { tint: Vec4::X, ..game.scripted(&source) };
    let cube = game.shape_with(Cuboid::default(), material.clone(), Vec3::ZERO);
    assert_eq!(center_color(&mut game), [255, 0, 0]);

    let handle = game.get::<MeshMaterial3d<Scripted>>(cube).0.clone();
    game.replace(&handle, Scripted { tint: Vec4::Z, ..material.clone() });
    assert_eq!(center_color(&mut game), [0, 0, 255]);

    game.replace(&material.words, ShaderBuffer::from(vec![UVec4::splat(9)]));
    assert_eq!(center_color(&mut game), [0, 255, 255]);

    let shader_handle = Handle::<Shader>::from(material.script.shader);
    game.replace(&shader_handle, shader("not WGSL"));
    assert_eq!(center_color(&mut game), [128; 3]);
    assert_warns_once(&mut game, &["Scripted", "script_", "does not compile", "not WGSL"]);

    game.replace(&shader_handle, shader(&fragment("return tint.zzxx;")));
    assert_eq!(center_color(&mut game), [255, 255, 0]);
    game.assert_no_warnings();
}

/// A shader that calls the last of a chain of functions. `call` makes a function's result from the name of the one
/// before it.
fn call_chain(length: u32, call: fn(&str) -> String) -> String {
    let mut source = fragment(&format!("return vec4f(f{}x(in.uv.x));", length - 1));
    source += "\nfn f0x(x: f32) -> f32 { return sin(x); }\n";
    for level in 1..length {
        let result = call(&format!("f{}x", level - 1));
        source += &format!("fn f{level}x(x: f32) -> f32 {{ return {result}; }}\n");
    }
    source
}

#[test]
fn what_cannot_run_is_named_and_an_extension_is_drawn_as_its_base() {
    let (mut game, _) = game_and_camera();
    let faults = [
        ("@fragment fn fragment() -> @builtin(frag_depth) f32 { return 0.5; }".to_owned(), "frag_depth"),
        (fragment("return vec4f(f32(bound::light_probes.view_cubemap_index));"), "light_probes"),
        (fragment("return vec4f(subgroupAdd(in.uv.x));"), "Subgroup"),
        (fragment("var big: array<vec4f, 99999>; return big[u32(in.uv.x)];"), "bytes"),
        // Every call is inlined, so this doubles in size at each level.
        (call_chain(30, |callee| format!("{callee}({callee}(x))")), "operations"),
        (call_chain(200, |callee| format!("{callee}(x)")), "nested"),
    ];
    for (source, construct) in faults {
        let base = StandardMaterial { base_color: LinearRgba::GREEN.into(), unlit: true, ..default() };
        let extension = game.scripted(&source);
        let cube = game.shape_with(Cuboid::default(), Extended { base, extension }, Vec3::ZERO);
        assert_eq!(center_color(&mut game), [0, 255, 0], "{construct}");
        assert_warns_once(&mut game, &["ExtendedMaterial<StandardMaterial, Scripted>", "script_", construct]);
        game.despawn(cube);
    }
}

#[test]
fn a_stand_in_keeps_the_alpha_mode_and_a_missing_file_is_named() {
    let (mut game, _) = game_and_camera();
    game.insert_resource(ClearColor(LinearRgba::RED.into()));
    game.shape_with(Cuboid::default(), Lost {}, Vec3::ZERO);
    // Once the load has failed, grey is added to the red.
    assert!((0..200).any(|_| center_color(&mut game) == [255, 128, 128]));
    assert_warns_once(&mut game, &["Lost", "no such.wgsl", "did not load"]);
}

/// The shader runs in the game's own process, so it must not be able to read out of bounds or hang the frame.
#[test]
fn an_index_is_clamped_and_an_endless_loop_is_cut_off() {
    let (mut game, _) = game_and_camera();
    let body = "
        let far = u32(in.position.x) + 4000000000u;
        var own = array(0.0, 0.0, in.uv.x * 0.001);
        own[far] = 1.0;
        var turns = 0u;
        loop { loop { turns++; if in.uv.x > 9.0 { break; } } if in.uv.y > 9.0 { break; } }
        return vec4f(own[i32(far)], f32(words[far][far] == 200u), f32(turns > 0u), 1.0);";
    let material = game.scripted(&fragment(body));
    game.shape_with(Cuboid::default(), material, Vec3::ZERO);
    assert_eq!(center_color(&mut game), [255; 3]);
    assert_warns_once(&mut game, &["Scripted", "65536"]);
}

/// Random bits, many of them NaN, go into lighting, texture lookups and vertex positions. Nothing may panic or hang.
#[test]
fn numbers_that_are_not_finite_stop_nothing() {
    let (mut game, camera) = game_and_camera();
    game.directional_light([1.0, 2.0, 3.0]);
    game.point_light([1.0, 1.0, 2.0], 9.0);
    game.spot_light([0.0, 1.0, 2.0], Vec3::ZERO, 9.0);
    let sky = EnvironmentMapLight::solid_color(&mut game.world_mut().resource_mut(), Color::WHITE);
    game.insert(camera, (sky, DepthPrepass, DistanceFog::default()));

    let body = "
        let hash = (u32(in.position.x) * 747796405u ^ u32(in.position.y) * 2891336453u)
            * vec4u(277803737u, 1664525u, 69069u, 22695477u);
        let wild = select(bitcast<vec4f>(hash), bitcast<vec4f>(hash | vec4(0x7f800000u)), hash % 3u == vec4(0u));
        var surface = pbr_fragment::pbr_input_from_standard_material(in, is_front);
        if hash.x % 5u < 2u { surface.world_position = wild; surface.world_normal = wild.yzw; }
        surface.N = wild.zyx; surface.V = wild.wxy; surface.material.perceptual_roughness = wild.y;
        surface.material.thickness = wild.x;
        let read = textureSampleLevel(color_map, color_sampler, wild.xy, wild.z)
            + textureSample(color_map, layers_sampler, wild.xy, vec2(1))
            + textureLoad(color_map, bitcast<vec2i>(hash.xy), hash.z)
                + bevy_pbr::prepass_utils::prepass_depth(wild, 0u);
        return pbr::main_pass_post_lighting_processing(surface, pbr::apply_pbr_lighting(surface) + read) * wild;";
    let color_map = Some(game.add(atlas(true, |_| false)));
    let extension = Scripted { color_map, ..game.scripted(&fragment(body)) };
    let base = StandardMaterial { specular_transmission: 0.5, ..default() };
    game.shape_with(Cuboid::from_length(2.0), Extended { base, extension }, Vec3::ZERO);

    let vertices = "
        @vertex fn vertex(@builtin(vertex_index) index: u32) -> @builtin(position) vec4f {
            return bitcast<vec4f>(index * vec4u(277803737u, 747796405u, 2891336453u, 1664525123u));
        }
        @fragment fn fragment() -> @location(0) vec4f { return vec4f(0.0); }";
    let material = Scripted { alpha_mode: AlphaMode::Blend, ..game.scripted(vertices) };
    game.shape_with(Sphere::new(1.0), material, Vec3::ZERO);

    assert!(count_covered_pixels(&game.screenshot()) > 50);
    game.assert_no_warnings();
}

/// The shader discards, so it runs while the method decides what is visible, and it takes derivatives there.
#[test]
fn every_method_and_any_number_of_threads_give_one_image() {
    let (mut game, camera) = game_and_camera();
    game.resize(200, 150);
    let body = "if fract(in.uv.x * 4.0) < 0.4 { discard; } return vec4f(fwidth(in.uv) * 9.0, in.uv);";
    let material = game.scripted(&fragment(body));
    game.shape_with(Sphere::new(1.0).mesh().uv(9, 5), material.clone(), Vec3::ZERO);
    game.shape_with(Cuboid::default(), material, [1.0, 0.0, -2.0]);
    game.insert(camera, Msaa::Off);
    let expected = game.screenshot();
    assert!(count_covered_pixels(&expected) > 3000);

    let mut one_thread = SoftwareCamera::default();
    one_thread.max_threads = 1;
    game.insert(camera, one_thread);
    assert!(game.screenshot() == expected);

    for method in ["z-buffer", "scan-line", "warnock", "ray-cast", "depth-sort", "bsp"] {
        game.insert(camera, SoftwareCamera::default().with_method(method.parse().unwrap()));
        let wrong_pixels = game.screenshot().pixels().zip(expected.pixels()).filter(|(a, b)| a != b).count();
        assert!(wrong_pixels < 30, "{method}: {wrong_pixels}");
    }
}

/// The software renderer runs neither. The warning guesses which crates added the passes from their shaders' paths.
#[test]
fn compute_shaders_and_render_passes_get_a_warning_each() {
    let mut game = Game::with_renderer(|app| {
        app.sub_app_mut(RenderApp).add_systems(Core3d, (|| {}, || {}));
        // One path is as in Cargo's registry, and one is that of an embedded asset.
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

/// Exact shadows hold results only for the lights that have shadows.
#[test]
fn a_shader_that_asks_for_the_shadow_of_a_light_without_shadows_is_lit() {
    let (mut game, camera) = game_and_camera();
    game.insert(camera, SoftwareCamera::default().with_exact_shadows());
    game.directional_light(Vec3::Z);
    game.spawn((PointLight::default(), Transform::from_xyz(0.0, 0.0, 2.0)));
    let body =
        "return vec4f(bevy_pbr::shadows::fetch_point_shadow(0u, in.world_position, in.world_normal, in.position.xy));";
    let material = game.scripted(&fragment(body));
    game.shape_with(Cuboid::default(), material, Vec3::ZERO);
    assert_eq!(center_color(&mut game), [255; 3]);
}
