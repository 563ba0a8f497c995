//! Ways in which a wall may not be drawn, or a mesh come late, filmed beside stock Bevy.

use bevy::{
    asset::RenderAssetUsages,
    camera::{MainPassResolutionOverride, primitives::Aabb, visibility::NoAutoAabb},
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass},
    light::cluster::GlobalClusterSettings,
    material::OpaqueRendererMethod,
    pbr::{ExtendedMaterial, MaterialExtension},
    post_process::motion_blur::MotionBlur,
    prelude::*,
    render::{
        Render, RenderApp, RenderPlugin, RenderSystems,
        camera::ExtractedCamera,
        render_asset::RenderAssetBytesPerFrame,
        render_resource::{AsBindGroup, PipelineCache},
    },
};
use bevy_sightline::prelude::*;

use crate::support::{
    film::{Film, SMALL, Take},
    game::flat,
};

#[derive(Asset, AsBindGroup, Reflect, Clone, Default)]
pub struct Plain {}

impl MaterialExtension for Plain {}

pub type Custom = ExtendedMaterial<StandardMaterial, Plain>;

pub const WALL: usize = 0;
pub const CUBE: usize = 1;
pub const RED: Color = Color::srgb(1.0, 0.0, 0.0);

/// A wall that fills the view, and a red cube behind it.
pub fn walled_off(take: &mut Take) {
    take.things = vec![take.wall(Vec3::ZERO, [20.0, 20.0, 0.2]), take.block([0.0, 0.0, -3.0], Vec3::splat(2.0))];
    take.game.paint(take.things[CUBE], flat(RED, AlphaMode::Opaque));
}

pub fn shows_red(picture: &image::RgbaImage) -> bool {
    let [red, green, ..] = picture.get_pixel(SMALL.x / 2, SMALL.y / 2).0;
    red > 100 && red / 2 > green
}

fn compiling_in_the_background(configure: impl Fn(&mut App)) -> Option<Film> {
    Film::with(SMALL, |plugins| plugins.set(RenderPlugin::default()), configure)
}

/// Runs both until neither has had anything to compile for a few frames, without comparing.
fn let_compile(film: &mut Film) {
    let mut idle = 0;
    while idle < 10 {
        film.change(|take| _ = take.shoot());
        let is_busy =
            |take: &Take| take.sub_app(RenderApp).world().resource::<PipelineCache>().waiting_pipelines().count() > 0;
        idle = if is_busy(&film.stock) || is_busy(&film.ours) { 0 } else { idle + 1 };
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
}

#[test]
fn a_door_opens_on_materials_and_shadows_whose_pipelines_are_compiled_already() {
    let Some(mut film) = compiling_in_the_background(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default()))
    else {
        return;
    };
    film.change(|take| {
        walled_off(take);
        take.game.insert(take.things[WALL], Occluder);
        take.game.paint(take.things[CUBE], flat(RED, AlphaMode::Mask(0.5)));
        take.wall([0.0, 0.0, -9.0], [40.0, 40.0, 0.2]);
        let custom = take.add::<Custom>(Custom { base: flat(Color::WHITE, AlphaMode::Blend), extension: Plain {} });
        let other = take.cube([3.0, 0.0, -4.0]);
        take.remove::<MeshMaterial3d<StandardMaterial>>(other);
        take.insert(other, MeshMaterial3d(custom));
        let lamp = take.lamp([2.0, 2.0, -5.5], 5.0);
        take.things.extend([other, lamp]);
    });
    let_compile(&mut film);
    film.settle();
    assert!((1..4).all(|thing| !film.ours.keeps(thing)));
    film.change(|take| take.game.edit::<Transform>(take.things[WALL]).translation.x = 30.0);
    (0..4).for_each(|_| assert!(shows_red(&film.frame())));
}

/// How long a pipeline takes differs from run to run, so here the plugin's own frames are the measure.
#[test]
fn a_wall_hides_nothing_while_its_pipeline_is_compiling() {
    let Some(mut film) = compiling_in_the_background(|_| {}) else { return };
    film.change(walled_off);
    let_compile(&mut film);
    let closed = film.settle();
    assert!(!film.ours.keeps(CUBE));
    film.change(|take| _ = take.game.paint(take.things[WALL], StandardMaterial { depth_bias: 2.0, ..default() }));
    assert!(shows_red(&film.frame()));
    loop {
        let picture = film.ours.shoot();
        assert!(shows_red(&picture) || picture == closed);
        if !film.ours.keeps(CUBE) {
            break assert!(picture == closed);
        }
    }
}

#[test]
fn a_wall_that_bevy_does_not_draw_opaque_hides_nothing() {
    let Some(mut film) = Film::new(|app| _ = app.add_plugins(MaterialPlugin::<Custom>::default())) else { return };
    film.change(walled_off);
    fn deferred(take: &mut Take, wall: Entity) {
        take.paint(wall, StandardMaterial { opaque_render_method: OpaqueRendererMethod::Deferred, ..default() });
    }
    let changes: [fn(&mut Take, Entity); 4] = [
        |take, wall| {
            let glass = take.add::<Custom>(Custom {
                base: flat(Color::WHITE.with_alpha(0.05), AlphaMode::Blend),
                extension: Plain {},
            });
            take.insert(wall, MeshMaterial3d(glass));
        },
        |take, wall| {
            let mut mesh = Mesh::from(Cuboid::default());
            mesh.asset_usage = RenderAssetUsages::MAIN_WORLD;
            let mesh = take.add(mesh);
            take.insert(wall, Mesh3d(mesh));
        },
        deferred,
        |take, wall| take.insert(wall, (NoAutoAabb, Aabb::from_min_max(Vec3::splat(90.0), Vec3::splat(91.0)))),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        assert!(!shows_red(&film.settle()) && !film.ours.keeps(CUBE));
        film.change(|take| change(take, take.things[WALL]));
        assert!(shows_red(&film.settle()), "change {index}");
        film.change(|take| {
            take.game.despawn(take.things[WALL]);
            take.things[WALL] = take.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
        });
    }
    film.change(|take| {
        deferred(take, take.things[WALL]);
        take.game.insert(take.camera, (Msaa::Off, DepthPrepass, DeferredPrepass));
    });
    assert!(!shows_red(&film.settle()) && !film.ours.keeps(CUBE));
}

#[test]
fn a_wall_hides_nothing_while_its_mesh_is_held_back() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        walled_off(take);
        take.game.edit::<Transform>(take.things[WALL]).translation.x = 30.0;
    });
    film.settle();
    film.change(|take| {
        take.insert_resource(RenderAssetBytesPerFrame::new(0));
        let wall = take.shape(Cuboid::new(20.0, 20.0, 0.2), default());
        take.things[WALL] = take.join_level(wall);
    });
    assert!(shows_red(&film.settle()));
    film.change(|take| _ = take.insert_resource(RenderAssetBytesPerFrame::default()));
    film.settle();
    // Bevy does not try the wall again until it has been out of view.
    for z in [20.0, 0.0] {
        film.change(|take| take.look([0.0, 0.0, 8.0], [0.0, 0.0, z]));
        film.frame();
    }
    assert!(!shows_red(&film.settle()) && !film.ours.keeps(CUBE));
}

/// What a system in `Last` is to do in the next frame.
#[derive(Resource, Default)]
pub struct Late(pub Vec<Box<dyn FnOnce(&mut World) + Send + Sync>>);

pub fn change_late(world: &mut World) {
    std::mem::take(&mut world.resource_mut::<Late>().0).into_iter().for_each(|change| change(world));
}

#[test]
fn a_change_in_last_shows_in_that_frame() {
    let Some(mut film) = Film::new(|app| _ = app.init_resource::<Late>().add_systems(Last, change_late)) else {
        return;
    };
    film.change(|take| {
        take.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
        walled_off(take);
        take.wall([0.0, 0.0, -9.0], [40.0, 40.0, 0.2]);
        let lamp = take.lamp([2.0, 2.0, -5.5], 5.0);
        take.things.push(lamp);
    });
    let changes: [fn(&mut World, [Entity; 3]); 4] = [
        |world, [wall, ..]| _ = world.despawn(wall),
        |world, [wall, ..]| _ = world.entity_mut(wall).insert(GlobalTransform::from_xyz(9.0, 0.0, 0.0)),
        |world, [_, cube, _]| _ = world.entity_mut(cube).insert(GlobalTransform::from_xyz(0.0, 0.0, 3.0)),
        |world, [.., camera]| _ = world.entity_mut(camera).insert(GlobalTransform::from_xyz(0.0, 0.0, -0.5)),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        film.settle();
        assert!(!film.ours.keeps(2) && (index == 3 || !film.ours.keeps(CUBE)), "change {index}");
        film.change(|take| {
            let entities = [take.things[WALL], take.things[CUBE], take.camera];
            take.world_mut().resource_mut::<Late>().0.push(Box::new(move |world| change(world, entities)));
        });
        // Stock Bevy draws a despawned wall once more or loses its batch, by its order of drawing. It lights a camera that
        // moved with the clusters of its old place, which cut the light's rim off. Its next frame is right.
        let is_stock_late = index == 0 || index == 3;
        let first = if is_stock_late { [film.stock.shoot(), film.ours.shoot()][1].clone() } else { film.frame() };
        let second = film.frame();
        assert!(!is_stock_late || first == second, "change {index}");
        assert!(shows_red(&first), "change {index}");
        film.change(|take| {
            take.game.despawn(take.things[WALL]);
            take.things[WALL] = take.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
            take.game.edit::<Transform>(take.things[CUBE]).set_changed();
        });
    }
}

#[test]
fn a_mesh_that_comes_out_under_motion_blur_has_its_motion() {
    let Some(mut film) = compiling_in_the_background(|_| {}) else { return };
    film.change(|take| {
        walled_off(take);
        take.game.insert(take.camera, (Msaa::Off, MotionBlur { shutter_angle: 1.0, samples: 4 }));
        take.game.insert(take.things[WALL], Occluder);
        let [skinned, joint] = take.skinned_cube([0.0, 2.0, -3.0]);
        take.paint(skinned, flat(Color::WHITE, AlphaMode::Opaque));
        take.things.extend([skinned, joint]);
    });
    let_compile(&mut film);
    film.settle();
    for frame in 0..6 {
        assert_eq!([CUBE, 2].map(|thing| film.ours.keeps(thing)), [frame > 2; 2]);
        film.change(|take| {
            for thing in [CUBE, 3] {
                take.game.edit::<Transform>(take.things[thing]).translation.x += 0.4;
            }
            take.game.edit::<Transform>(take.things[WALL]).translation.x = if frame < 2 { 0.0 } else { 30.0 };
        });
        film.frame();
    }
}

#[test]
fn an_upscalers_samples_find_what_the_viewports_do_not() {
    let upscale = |mut commands: Commands, cameras: Query<Entity, With<ExtractedCamera>>| {
        cameras.iter().for_each(|camera| _ = commands.entity(camera).insert(MainPassResolutionOverride(SMALL / 2)));
    };
    let Some(mut film) = Film::new(|app| {
        _ = app.sub_app_mut(RenderApp).add_systems(Render, upscale.in_set(RenderSystems::PrepareViews))
    }) else {
        return;
    };
    // A slit a third of a pixel wide, which the camera strafes past.
    film.change(|take| {
        walled_off(take);
        take.game.insert(take.camera, Msaa::Off);
        take.game.insert(take.things[WALL], Transform::from_xyz(-10.01, 0.0, 0.0).with_scale(vec3(20.0, 20.0, 0.01)));
        take.wall([10.01, 0.0, 0.0], [20.0, 20.0, 0.01]);
    });
    film.settle();
    let (mut shown, mut culled) = (0, 0);
    for x in (0..30u8).map(|step| f32::from(step) * 0.009) {
        film.change(|take| take.look([x, 0.0, 8.0], [x, 0.0, 0.0]));
        shown += usize::from(film.frame().pixels().any(|pixel| pixel[0] / 2 > pixel[1]));
        culled += usize::from(!film.ours.keeps(CUBE));
    }
    assert!(shown > 0 && culled > 10, "shown {shown} times, culled {culled}");
}
