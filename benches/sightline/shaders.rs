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
    drawing::grid,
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
    @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f { return textureSample(color_texture, filtered, in.uv * 9.0) * tint; }";

const POSTERIZED_SOURCE: &str = "
    #import bevy_pbr::{forward_io::VertexOutput, pbr_fragment, pbr_functions}
    @group(3) @binding(100) var<uniform> tint: vec4f;
    @fragment fn fragment(in: VertexOutput, @builtin(front_facing) is_front: bool) -> @location(0) vec4f {
        var surface = pbr_fragment::pbr_input_from_standard_material(in, is_front);
        surface.material.base_color = pbr_functions::alpha_discard(surface.material, surface.material.base_color * tint);
        let lit = pbr_functions::apply_pbr_lighting(surface);
        return pbr_functions::main_pass_post_lighting_processing(surface, floor(lit * 4.0) / 4.0);
    }";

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
/// It gets the texture, and whether to add the spheres.
type Cover = fn(&mut World, Handle<Image>, bool);

/// A ground that fills the window, alone and with 400 spheres, all of one material.
pub fn by_material() {
    const COLOR: LinearRgba = LinearRgba::rgb(0.9, 0.6, 0.3);
    let triplanar: Cover = |world, image, has_spheres| cover(world, rock(image), has_spheres);
    let materials: [(&str, RendererChoice, Cover); 5] = [
        ("plain", RendererChoice::Software, |world, _, has_spheres| {
            cover(world, StandardMaterial::default(), has_spheres)
        }),
        ("a texture times a colour", RendererChoice::Software, |world, image, has_spheres| {
            cover(world, Tint { color: COLOR, image }, has_spheres)
        }),
        ("an extension that posterizes", RendererChoice::Software, |world, image, has_spheres| {
            cover(world, Posterized { base: default(), extension: Tint { color: COLOR, image } }, has_spheres)
        }),
        ("triplanar with noise", RendererChoice::Software, triplanar),
        ("the same under Bevy's renderer", RendererChoice::Gpu, triplanar),
    ];
    let materials = &materials[..materials.len() - usize::from(!headless::has_driver())];
    for has_spheres in [false, true] {
        println!("  {}", if has_spheres { "with spheres" } else { "the ground" });
        let mut runs: Vec<_> =
            materials.iter().map(|&(_, choice, cover)| Run::new(choice, cover, has_spheres)).collect();
        // Frames take turns, so that the machine's drift falls on all alike.
        (0..25).for_each(|_| runs.iter_mut().for_each(Run::time));
        let plain = median(runs[0].times.clone());
        for ((name, ..), Run { times, first_frame, .. }) in materials.iter().zip(runs) {
            let time = median(times);
            println!("    {name}: {time:.1} ms, {:.1}x; its first frame {first_frame:.0} ms", time / plain);
        }
    }
}

fn cover<M: Material>(world: &mut World, material: M, has_spheres: bool) {
    let material = MeshMaterial3d(world.add_asset::<M>(material));
    let (ground, ball) = (Plane3d::new(Vec3::Y, Vec2::splat(99.0)), Sphere::new(0.5).mesh().uv(16, 8));
    let (ground, ball) = (Mesh3d(world.add_asset(ground)), Mesh3d(world.add_asset(ball)));
    world.spawn((ground, material.clone()));
    world.spawn_batch(grid().filter(move |_| has_spheres).map(move |at| (ball.clone(), material.clone(), at)));
}

struct Run {
    app: App,
    /// With all of the compiling, for which a frame with no window waits.
    first_frame: f64,
    times: Vec<f64>,
    _rock_shader: Handle<Shader>,
}

impl Run {
    fn new(choice: RendererChoice, cover: Cover, has_spheres: bool) -> Self {
        let mut app = App::new();
        app.add_plugins((headless::plugins(choice, SIZE).disable::<LogPlugin>(), MaterialPlugin::<Tint>::default()))
            .add_plugins((MaterialPlugin::<Posterized>::default(), MaterialPlugin::<Rock>::default()));
        let (target, world) = (headless::start(&mut app, SIZE), app.world_mut());
        for (handle, source) in [(TINTED, TINTED_SOURCE), (POSTERIZED, POSTERIZED_SOURCE)] {
            _ = world
                .resource_mut::<Assets<Shader>>()
                .insert(&handle, Shader::from_wgsl(source, format!("{handle:?}")));
        }
        let (image, _rock_shader) = (world.add_asset(grain()), world.load_asset("shaders/rock.wgsl"));
        world.spawn((DirectionalLight::default(), Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y)));
        world.spawn((
            Camera3d::default(),
            target,
            Msaa::Off,
            Transform::from_xyz(0.0, 20.0, 20.0).looking_at(Vec3::ZERO, Vec3::Y),
        ));
        let mut run = Self { app, first_frame: 0.0, times: Vec::new(), _rock_shader };
        // Bevy's own shaders load meanwhile.
        (0..20).for_each(|_| _ = run.frame());
        cover(run.app.world_mut(), image, has_spheres);
        run.first_frame = run.frame();
        (0..3).for_each(|_| _ = run.frame());
        run
    }

    /// In milliseconds.
    fn frame(&mut self) -> f64 {
        let start = Instant::now();
        headless::step(&mut self.app);
        milliseconds(start.elapsed())
    }

    fn time(&mut self) {
        let time = self.frame().min(self.frame());
        self.times.push(time);
    }
}
