//! Pipeline warm-up, and assets that come late or never, filmed beside stock Bevy.

use bevy::{
    camera::{RenderTarget, Viewport, visibility::VisibilityRange},
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass, MotionVectorPrepass, NormalPrepass},
    light::NotShadowCaster,
    material::descriptor::PipelineDescriptor,
    pbr::{
        DefaultOpaqueRendererMethod, Lightmap,
        wireframe::{Wireframe, WireframePlugin},
    },
    prelude::*,
    render::{
        RenderApp,
        render_asset::RenderAssetBytesPerFrame,
        render_resource::{AsBindGroup, CachedPipeline, PipelineCache},
    },
};
use bevy_sightline::prelude::*;

use super::frame_timing::{CUBE, Custom, Plain, RED, WALL, shows_red, walled_off};
use crate::support::{
    film::{Film, Renderer, Take},
    game::{atlas, flat},
};

/// Bevy's default shaders, and no shadow.
#[derive(Asset, AsBindGroup, TypePath, Clone, Default)]
pub struct Shadowless {}

impl Material for Shadowless {
    fn enable_shadows() -> bool {
        false
    }
}

fn behind_a_door(take: &mut Take) {
    walled_off(take);
    take.game.insert(take.things[WALL], (Occluder, NotShadowCaster));
}

fn open_door(take: &mut Take) {
    take.game.edit::<Transform>(take.things[WALL]).translation.x = 100.0;
}

/// A `Camera2d` over the picture.
pub fn add_hud(take: &mut Take) -> Entity {
    let target = RenderTarget::from(take.image.clone());
    take.spawn((Camera2d, Camera { order: 9, clear_color: ClearColorConfig::None, ..default() }, target))
}

/// A second 3D camera in a corner of the picture.
pub fn add_monitor(take: &mut Take, transform: Transform) -> Entity {
    let viewport = Viewport { physical_size: UVec2::new(64, 36), ..default() };
    let camera = Camera { order: 1, viewport: Some(viewport), clear_color: ClearColorConfig::None, ..default() };
    let target = RenderTarget::from(take.image.clone());
    take.spawn((Camera3d::default(), camera, target, transform))
}

fn our_warnings(film: &Film) -> Vec<String> {
    film.ours.warnings().into_iter().filter(|line| line.contains("bevy_sightline")).collect()
}

/// Each render pipeline's label and shader definitions, in sorted order.
fn pipelines(take: &Take) -> Vec<String> {
    let cache = take.sub_app(RenderApp).world().resource::<PipelineCache>();
    let describe = |pipeline: &CachedPipeline| match &pipeline.descriptor {
        PipelineDescriptor::RenderPipelineDescriptor(it) => Some(format!("{:?} {:?}", it.label, it.vertex.shader_defs)),
        PipelineDescriptor::ComputePipelineDescriptor(_) => None,
    };
    let mut pipelines: Vec<_> = cache.pipelines().filter_map(describe).collect();
    pipelines.sort();
    pipelines
}

#[track_caller]
fn assert_same_pipelines(film: &Film) {
    let (ours, stock) = (pipelines(&film.ours), pipelines(&film.stock));
    let copies = |list: &[String], pipeline: &String| list.iter().filter(|&other| other == pipeline).count();
    let odd: Vec<_> = ours.iter().chain(&stock).filter(|it| copies(&ours, it) != copies(&stock, it)).collect();
    assert!(odd.is_empty(), "{} pipelines against stock Bevy's {}: {odd:#?}", ours.len(), stock.len());
}

/// A key that differed from Bevy's would make one more pipeline, whenever it was asked for.
#[test]
fn warm_up_asks_for_the_pipelines_that_bevy_uses() {
    let Some(mut film) = Film::new(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default())) else { return };
    film.change(|take| {
        behind_a_door(take);
        take.sun([0.3, 1.0, 0.2]);
        take.lamp([0.0, 0.0, 3.0], 30.0);
        let modes = [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::Multiply, AlphaMode::AlphaToCoverage];
        for (mode, z) in modes.into_iter().zip([-3.0, -4.0, -5.0, -6.0]) {
            let cube = take.cube([2.0, 0.0, z]);
            take.paint(cube, flat(Color::WHITE, mode));
        }
        let custom = Custom { base: default(), extension: Plain {} };
        take.put(Cuboid::default(), custom, [-2.0, 0.0, -3.0]);
        let fading = take.cube([-2.0, 2.0, -3.0]);
        take.insert(fading, VisibilityRange { start_margin: 0.0..0.0, end_margin: 50.0..60.0, use_aabb: false });
        let mut mesh = Mesh::from(Cuboid::default());
        mesh.insert_attribute(Mesh::ATTRIBUTE_UV_1, mesh.attribute(Mesh::ATTRIBUTE_UV_0).unwrap().clone());
        let baked = take.shape(mesh, Transform::from_xyz(2.0, 2.0, -3.0));
        let image = take.add(atlas(true, |_| false));
        take.insert(baked, Lightmap { image, bicubic_sampling: true, ..default() });
        take.skinned_cube([0.0, 2.0, -3.0]);
    });
    let views: [fn(&mut Take); 3] = [
        |_| {},
        |take| take.game.insert(take.camera, (Msaa::Off, DepthPrepass, NormalPrepass, MotionVectorPrepass)),
        |take| {
            take.game.insert(take.camera, DeferredPrepass);
            let base =
                StandardMaterial { opaque_render_method: bevy::material::OpaqueRendererMethod::Deferred, ..default() };
            take.put(Cuboid::default(), base, [0.0, -2.0, -3.0]);
        },
    ];
    for (index, view) in views.into_iter().enumerate() {
        film.change(view);
        film.settle();
        assert!(!film.ours.keeps(CUBE), "view {index}");
        assert_same_pipelines(&film);
    }
    film.change(open_door);
    film.settle();
    assert_same_pipelines(&film);
}

#[test]
fn a_door_opens_on_a_mesh_whose_texture_came_late_and_on_its_shadow_beside_a_hud() {
    let Some(mut film) = Film::under(Renderer::AS_SHIPPED, |_| {}) else { return };
    let texture = Handle::<Image>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    film.change(|take| {
        behind_a_door(take);
        let floor = take.block([0.0, -2.0, -6.0], [10.0, 0.1, 10.0]);
        take.insert(floor, NotShadowCaster);
        take.sun([0.01, 1.0, 0.0]);
        add_hud(take);
        let material =
            StandardMaterial { base_color_texture: Some(texture.clone()), ..flat(RED, AlphaMode::Mask(0.5)) };
        take.game.paint(take.things[CUBE], material);
    });
    film.settle();
    film.change(|take| take.replace(&texture, atlas(false, |_| false)));
    film.frame();
    assert!(!film.ours.keeps(CUBE));

    // The very next frame is the first in which stock Bevy has the pipelines.
    film.change(open_door);
    assert!(shows_red(&film.frame()) && !film.stock.was_compiling);
}

#[test]
fn a_door_opens_on_what_another_plugin_draws() {
    let Some(mut film) = Film::under(Renderer::AS_SHIPPED, |app| _ = app.add_plugins(WireframePlugin::default()))
    else {
        return;
    };
    film.change(behind_a_door);
    film.settle();
    film.change(|take| {
        let cube = take.cube([2.0, 0.0, -3.0]);
        take.insert(cube, Wireframe);
        take.things.push(cube);
    });
    film.settle();
    assert!(!film.ours.keeps(2));
    film.change(open_door);
    film.frame();
    assert!(!film.stock.was_compiling && !film.ours.was_compiling);
}

#[test]
fn a_missing_texture_stops_only_its_own_wall_and_gets_one_warning() {
    for renderer in Renderer::BOTH {
        let Some(mut film) = Film::under(renderer, |_| {}) else { continue };
        film.change(|take| {
            let poster = take.wall([3.0, 0.0, 1.0], [2.0, 2.0, 0.2]);
            let texture = take.world().resource::<AssetServer>().load("no such file.png");
            take.paint(poster, StandardMaterial { base_color_texture: Some(texture), ..default() });
            take.insert(poster, Name::new("poster"));
            walled_off(take);
        });
        film.settle();
        assert!(!film.ours.keeps(CUBE) && our_warnings(&film).is_empty());
        // Each frame is 16 ms of the game's time.
        (0..140).for_each(|_| _ = film.ours.shoot());
        let tells = |warning: &str| warning.contains("poster") && warning.contains("no such file.png");
        let warnings = our_warnings(&film);
        assert!(matches!(&warnings[..], [only] if tells(only)), "{renderer:?}: {warnings:?}");
    }
}

#[test]
fn a_wall_occludes_after_the_game_has_left_deferred_rendering() {
    let Some(mut film) = Film::new(|app| _ = app.insert_resource(DefaultOpaqueRendererMethod::deferred())) else {
        return;
    };
    film.change(walled_off);
    film.settle();
    assert!(film.ours.keeps(CUBE));
    (0..70).for_each(|_| _ = film.frame());
    assert!(matches!(&our_warnings(&film)[..], [only] if only.contains("DeferredPrepass")));

    film.change(|take| _ = take.insert_resource(DefaultOpaqueRendererMethod::forward()));
    film.settle();
    assert!(film.ours.keeps(CUBE), "a material stays deferred until it is edited");
    film.change(|take| take.game.replace(&take.opaque.clone(), StandardMaterial::default()));
    film.settle();
    assert!(!film.ours.keeps(CUBE));
}

#[test]
fn rationed_meshes_behind_the_camera_are_there_when_it_turns() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.settle();
    film.change(|take| {
        take.insert_resource(RenderAssetBytesPerFrame::new(1));
        for x in -2..=2 {
            let ball = take.shape(Sphere::new(0.9), Transform::from_xyz(x as f32 * 2.0, 0.0, 18.0));
            take.paint(ball, flat(RED, AlphaMode::Opaque));
        }
    });
    film.settle();
    film.change(|take| take.look([0.0, 0.0, 8.0], [0.0, 0.0, 20.0]));
    assert!(shows_red(&film.frame()));
}

#[test]
fn a_camera_that_is_active_in_every_other_frame_is_culled() {
    let Some(mut film) = Film::under(Renderer::AS_SHIPPED, |_| {}) else { return };
    film.change(|take| {
        walled_off(take);
        let monitor = add_monitor(take, Transform::from_xyz(0.0, 0.0, 5.0));
        take.things.push(monitor);
    });
    let blink = |film: &mut Film, is_active| {
        film.change(|take| take.game.edit::<Camera>(take.things[2]).is_active = is_active);
        film.frame();
    };
    film.change(|take| take.game.edit::<Camera>(take.things[2]).is_active = false);
    film.settle();
    for is_active in [true, false, true, false, true] {
        blink(&mut film, is_active);
    }
    assert!(!film.ours.sees(film.ours.things[2], film.ours.things[CUBE]));
}

#[test]
fn meshes_whose_own_materials_cast_no_shadow_stay_out_of_the_cascades() {
    let Some(mut film) = Film::new(|app| _ = app.add_plugins(MaterialPlugin::<Shadowless>::default())) else { return };
    film.change(|take| {
        walled_off(take);
        let sun = take.sun([0.0, 1.0, 0.1]);
        take.things.push(sun);
        for x in 0..20 {
            let bar = take.put(Cuboid::default(), Shadowless {}, [x as f32, 0.0, 500.0]);
            take.things.push(bar);
        }
    });
    film.settle();
    let casters = film.ours.caster_lists(film.ours.things[2], film.ours.camera).concat();
    assert!(!casters.is_empty() && film.ours.things[3..].iter().all(|bar| !casters.contains(bar)));
}
