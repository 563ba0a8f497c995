//! An island with two custom materials, rock and water. The software renderer runs their WGSL shaders unchanged.

mod common;

use bevy::{core_pipeline::prepass::DepthPrepass, prelude::*, render::render_resource::AsBindGroup, shader::ShaderRef};
use bevy_sightline::prelude::*;
use common::rock::{Rock, grain, rock};

/// A translucent material whose vertex shader makes waves.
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
        // A custom material occludes only if it is declared solid. The rock's shader discards no fragment and moves
        // no vertex, so that is safe.
        .add_plugins(SolidMaterialPlugin::<Rock>::default())
        .insert_resource(common::daylight())
        .insert_resource(common::SKY)
        .add_systems(Startup, set_up)
        .run()
}

/// The height of the ground above the sea: one peak, roughened by ridges.
fn ground_height(x: f32, z: f32) -> f32 {
    let peak = 7.0 * (-(x * x + z * z) / 70.0).exp();
    let ridges = 0.25 * (x * 0.9).sin() * (z * 0.7).cos();
    let bumps = 0.08 * (x * 2.3 + z * 1.9).sin();
    peak * (1.0 + ridges + bumps) - 2.5
}

fn ground_mesh() -> Mesh {
    let mut mesh = Plane3d::new(Vec3::Y, Vec2::splat(20.0)).mesh().subdivisions(95).build();
    let flat = mesh.attribute(Mesh::ATTRIBUTE_POSITION).and_then(|values| values.as_float3()).unwrap_or_default();
    let raised: Vec<_> = flat.iter().map(|&[x, _, z]| [x, ground_height(x, z), z]).collect();
    mesh.insert_attribute(Mesh::ATTRIBUTE_POSITION, raised);
    mesh.with_computed_smooth_normals()
}

fn set_up(world: &mut World) {
    let ground = world.add_asset(ground_mesh());
    let grain = world.add_asset(grain());
    let rock = world.add_asset::<Rock>(rock(grain));
    world.spawn((Mesh3d(ground), MeshMaterial3d(rock), StaticLevel));

    let sea = world.add_asset(Plane3d::new(Vec3::Y, Vec2::splat(50.0)).mesh().subdivisions(127));
    let water = world.add_asset::<Water>(Water { color: LinearRgba::new(0.01, 0.12, 0.25, 1.0) });
    // The waves leave the mesh's bounding box, so the sea may be visible when its box is not.
    world.spawn((Mesh3d(sea), MeshMaterial3d(water), NeverOccluded));

    world.spawn(common::sun(true));
    // The water's shader reads the depth of the ground beneath it.
    world.spawn((common::fly_camera(vec3(9.0, 6.0, 17.0), Vec3::Y), DepthPrepass));
    world.spawn(common::caption(common::FLY_KEYS));
}
