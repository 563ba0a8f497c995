//! Two custom materials, whose shaders the software renderer runs as they are: rock and water.

mod common;

use bevy::{core_pipeline::prepass::DepthPrepass, prelude::*, render::render_resource::AsBindGroup, shader::ShaderRef};
use bevy_sightline::prelude::*;
use common::rock::{Rock, grain, rock};

#[derive(Asset, TypePath, AsBindGroup, Clone)]
struct Water {
    #[uniform(0)]
    color: LinearRgba,
}

impl Material for Water {
    fn vertex_shader() -> ShaderRef {
        "shaders/water.wgsl".into()
    }

    fn fragment_shader() -> ShaderRef {
        "shaders/water.wgsl".into()
    }

    fn alpha_mode(&self) -> AlphaMode {
        AlphaMode::Blend
    }

    fn enable_shadows() -> bool {
        false
    }
}

fn main() -> AppExit {
    App::new()
        .add_plugins((
            common::window_plugins(RendererChoice::Auto),
            SightlinePlugin::default(),
            common::fly_camera_plugin,
        ))
        .add_plugins((MaterialPlugin::<Rock>::default(), MaterialPlugin::<Water>::default()))
        // The rock's shader cuts no holes and moves no vertex, so it may hide things.
        .add_plugins(SolidMaterialPlugin::<Rock>::default())
        .insert_resource(common::daylight())
        .insert_resource(common::SKY)
        .add_systems(Startup, set_up)
        .run()
}

fn hills() -> Mesh {
    let mut mesh = Plane3d::new(Vec3::Y, Vec2::splat(20.0)).mesh().subdivisions(95).build();
    let height = |x: f32, z: f32| {
        let peak = 7.0 * (-(x * x + z * z) / 70.0).exp();
        peak * (1.0 + 0.25 * (x * 0.9).sin() * (z * 0.7).cos() + 0.08 * (x * 2.3 + z * 1.9).sin()) - 2.5
    };
    let flat = mesh.attribute(Mesh::ATTRIBUTE_POSITION).and_then(|values| values.as_float3()).unwrap_or_default();
    let positions: Vec<_> = flat.iter().map(|&[x, _, z]| [x, height(x, z), z]).collect();
    mesh.insert_attribute(Mesh::ATTRIBUTE_POSITION, positions);
    mesh.with_computed_smooth_normals()
}

fn set_up(world: &mut World) {
    let (ground, grain) = (world.add_asset(hills()), world.add_asset(grain()));
    let rock = world.add_asset::<Rock>(rock(grain));
    world.spawn((Mesh3d(ground), MeshMaterial3d(rock), StaticLevel));
    let sea = world.add_asset(Plane3d::new(Vec3::Y, Vec2::splat(50.0)).mesh().subdivisions(127));
    let water = world.add_asset::<Water>(Water { color: LinearRgba::new(0.01, 0.12, 0.25, 1.0) });
    // Its waves leave its box.
    world.spawn((Mesh3d(sea), MeshMaterial3d(water), NeverOccluded));
    world.spawn(common::sun(true));
    world.spawn((common::fly_camera(vec3(9.0, 6.0, 17.0), Vec3::Y), DepthPrepass));
    world.spawn(common::caption(common::FLY_KEYS));
}
