//! Custom materials in software: beside a plain lit frame, and beside Bevy's renderer.

use std::time::Instant;

use bevy::{
    asset::uuid_handle,
    log::LogPlugin,
    pbr::{ExtendedMaterial, MaterialExtension},
    prelude::*,
    render::render_resource::AsBindGroup,
    shader::ShaderRef,
};
use bevy_sightline::prelude::*;

use crate::{
    common::{
        headless,
        rock::{Rock, grain, rock},
    },
    drawing::{directional_light, overhead_camera, spawn_meshes},
    harness::{median, milliseconds},
};

const SIZE: UVec2 = UVec2::new(1280, 720);
const TINTED: Handle<Shader> = uuid_handle!("7a3c1f0e-52b4-4c7d-9d61-0e8f3b2a4c51");
const POSTERIZED: Handle<Shader> = uuid_handle!("7a3c1f0e-52b4-4c7d-9d61-0e8f3b2a4c52");

const TINTED_SOURCE: &str = "
    #import bevy_pbr::forward_io::VertexOutput
    @group(3) @binding(100) var<uniform> tint: vec4f;
    @group(3) @binding(101) var color_texture: texture_2d<f32>;
    @group(3) @binding(102) var filtered: sampler;
    @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f {
        return textureSample(color_texture, filtered, in.uv * 9.0) * tint;
    }";

const POSTERIZED_SOURCE: &str = "
    #import bevy_pbr::{forward_io::VertexOutput, pbr_fragment, pbr_functions}
    @group(3) @binding(100) var<uniform> tint: vec4f;
    @fragment fn fragment(in: VertexOutput, @builtin(front_facing) is_front: bool) -> @location(0) vec4f {
        var surface = pbr_fragment::pbr_input_from_standard_material(in, is_front);
        surface.material.base_color = pbr_functions::alpha_discard(surface.material, surface.material.base_color * tint);
        let lit = pbr_functions::apply_pbr_lighting(surface);
        return pbr_functions::main_pass_post_lighting_processing(surface, floor(lit * 4.0) / 4.0);
    }";

/// A material with the tinted shader, and an extension with the posterizing one.
#[derive(Asset, TypePath, AsBindGroup, Clone)]
struct Tint {
    #[uniform(100)]
    color: LinearRgba,
    #[texture(101)]
    #[sampler(102)]
    image: Handle<Image>,
}

impl Material for Tint {
    fn fragment_shader() -> ShaderRef {
        TINTED.into()
    }
}

impl MaterialExtension for Tint {
    fn fragment_shader() -> ShaderRef {
        POSTERIZED.into()
    }
}

type Posterized = ExtendedMaterial<StandardMaterial, Tint>;

/// Spawns the meshes with one material. It gets a texture, and whether to add the spheres.
type SpawnMeshes = fn(&mut World, Handle<Image>, bool);

/// Times each material on a ground that fills the window, alone and with 400 spheres.
pub fn by_material() {
    const COLOR: LinearRgba = LinearRgba::rgb(0.9, 0.6, 0.3);

    let plain: SpawnMeshes = |world, _, has_spheres| spawn_meshes(world, StandardMaterial::default(), has_spheres);
    let tinted: SpawnMeshes =
        |world, image, has_spheres| spawn_meshes(world, Tint { color: COLOR, image }, has_spheres);
    let posterized: SpawnMeshes = |world, image, has_spheres| {
        spawn_meshes(world, Posterized { base: default(), extension: Tint { color: COLOR, image } }, has_spheres)
    };
    let triplanar: SpawnMeshes = |world, image, has_spheres| spawn_meshes(world, rock(image), has_spheres);
    let mut cases = vec![
        ("plain", RendererChoice::Software, plain),
        ("a texture times a colour", RendererChoice::Software, tinted),
        ("an extension that posterizes", RendererChoice::Software, posterized),
        ("triplanar with noise", RendererChoice::Software, triplanar),
    ];
    if headless::has_driver() {
        cases.push(("the same under Bevy's renderer", RendererChoice::Gpu, triplanar));
    }

    for has_spheres in [false, true] {
        println!("  {}", if has_spheres { "with spheres" } else { "the ground" });
        let mut runs: Vec<_> = cases.iter().map(|&(_, choice, spawn)| Run::new(choice, spawn, has_spheres)).collect();

        // Frames take turns, so that the machine's drift falls on all alike.
        for _ in 0..25 {
            for run in &mut runs {
                run.sample();
            }
        }

        let plain_time = median(runs[0].times.clone());
        for ((name, ..), Run { times, first_frame, .. }) in cases.iter().zip(runs) {
            let time = median(times);
            println!("    {name}: {time:.1} ms, {:.1}x; its first frame {first_frame:.0} ms", time / plain_time);
        }
    }
}

/// An app that draws one material, and its times in milliseconds.
struct Run {
    app: App,
    /// This includes all of the compiling, for which a frame with no window waits.
    first_frame: f64,
    times: Vec<f64>,
    /// Keeps the shader loaded, so that the first frame does not wait for its file.
    _rock_shader: Handle<Shader>,
}

impl Run {
    fn new(choice: RendererChoice, spawn: SpawnMeshes, has_spheres: bool) -> Self {
        let mut app = App::new();
        app.add_plugins((headless::plugins(choice, SIZE).disable::<LogPlugin>(), MaterialPlugin::<Tint>::default()))
            .add_plugins((MaterialPlugin::<Posterized>::default(), MaterialPlugin::<Rock>::default()));
        let target = headless::start(&mut app, SIZE);

        let world = app.world_mut();
        for (handle, source) in [(TINTED, TINTED_SOURCE), (POSTERIZED, POSTERIZED_SOURCE)] {
            let shader = Shader::from_wgsl(source, format!("{handle:?}"));
            _ = world.resource_mut::<Assets<Shader>>().insert(&handle, shader);
        }
        let image = world.add_asset(grain());
        let _rock_shader = world.load_asset("shaders/rock.wgsl");
        world.spawn(directional_light());
        world.spawn((overhead_camera(), target));

        // Bevy's own shaders load during these frames.
        let mut run = Self { app, first_frame: 0.0, times: Vec::new(), _rock_shader };
        run.warm_up(20);

        spawn(run.app.world_mut(), image, has_spheres);
        run.first_frame = run.frame();
        run.warm_up(3);
        run
    }

    fn warm_up(&mut self, frames: usize) {
        for _ in 0..frames {
            headless::step(&mut self.app);
        }
    }

    /// Runs a frame, and returns its time.
    fn frame(&mut self) -> f64 {
        let start = Instant::now();
        headless::step(&mut self.app);
        milliseconds(start.elapsed())
    }

    /// Records the faster of two frames.
    fn sample(&mut self) {
        let time = self.frame().min(self.frame());
        self.times.push(time);
    }
}
