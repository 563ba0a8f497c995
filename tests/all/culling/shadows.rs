//! Which casters and local lights stay, in small scenes.

use bevy::{
    camera::visibility::{DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers},
    light::{NotShadowCaster, NotShadowReceiver, TransmittedShadowReceiver, VolumetricFog},
    prelude::*,
    render::render_resource::Face,
};
use bevy_sightline::prelude::*;

use crate::support::{Game, looking};

/// Runs a frame, and returns whether each of the meshes is in any of the light's lists.
fn cast<const N: usize>(game: &mut Game, light: Entity, camera: Entity, meshes: [Entity; N]) -> [bool; N] {
    game.update();
    let listed = game.caster_lists(light, camera).concat();
    meshes.map(|mesh| listed.contains(&mesh))
}

/// A camera before a wall, on a floor, under a directional light from high up on the right.
fn yard() -> (Game, Entity, Entity) {
    let mut game = Game::new();
    let camera = game.camera([0.0, 1.5, 8.0], [0.0, 1.0, 0.0]);
    game.wall([0.0, -0.1, 0.0], [80.0, 0.2, 80.0]);
    game.wall([0.0, 5.0, 0.0], [40.0, 10.0, 0.2]);
    let directional_light = game.directional_light([1.0, 2.0, 0.0]);
    game.settle();
    (game, camera, directional_light)
}

fn switched_off() -> CullingSettings {
    let mut settings = CullingSettings::default();
    settings.shadows = false;
    settings
}

#[test]
fn a_caster_stays_only_if_its_shadow_falls_in_view() {
    let (mut game, camera, directional_light) = yard();
    let casters = [[0.0, 0.3, 2.0], [10.0, 20.0, 2.0], [0.0, 0.3, -6.0], [-12.0, 0.3, 2.0]].map(|at| game.cube(at));
    assert_eq!(cast(&mut game, directional_light, camera, casters), [true, true, false, false]);
    assert!(!game.get::<ViewVisibility>(casters[2]).get());
    let counts = game.world().resource::<SightlineStats>().shadows;
    assert_eq!(counts.sun_draws, game.caster_lists(directional_light, camera).concat().len());
    assert_eq!(counts.out_of_sight, 2);
    // The far cascades shade nothing, since all that is seen is near.
    assert!(game.caster_lists(directional_light, camera)[2..].iter().all(|list| list.is_empty()));

    for settings in [switched_off(), CullingSettings::FRUSTUM_ONLY] {
        game.insert(camera, settings);
        assert_eq!(cast(&mut game, directional_light, camera, casters), [true; 4]);
    }
}

#[test]
fn a_mesh_that_may_leave_its_box_or_show_through_walls_keeps_its_shadows() {
    let (mut game, camera, directional_light) = yard();
    let [ghost, above, aside] = [[0.0, 0.3, -6.0], [5.0, 10.3, -6.0], [-20.0, 0.3, -6.0]].map(|at| game.cube(at));
    let point_light = game.spawn((PointLight { range: 2.0, ..default() }, Transform::from_xyz(0.0, 1.5, -6.0)));
    assert_eq!(cast(&mut game, directional_light, camera, [ghost, above, aside]), [false; 3]);
    assert!(!game.sees(camera, point_light));
    game.insert(ghost, NeverOccluded);
    assert_eq!(cast(&mut game, directional_light, camera, [ghost, above, aside]), [true, true, false]);
    assert!(game.sees(camera, point_light));
    game.insert(ghost, NoCpuCulling);
    assert_eq!(cast(&mut game, directional_light, camera, [above, aside]), [true, false]);
    assert!(game.sees(camera, point_light));
}

#[test]
fn receivers_that_are_in_no_box_and_fog_keep_the_shadows_in_mid_air() {
    type Change = fn(&mut Game, Entity);
    let changes: [Change; 4] = [
        |game, camera| game.insert(camera, VolumetricFog::default()),
        |game, _| {
            let mesh = game.cube([0.0, -500.0, 0.0]);
            game.insert(mesh, NoFrustumCulling);
        },
        |game, _| {
            let mesh = game.cube([0.0, 0.0, 0.0]);
            game.insert(mesh, NoCpuCulling);
        },
        |game, _| {
            let pane = game.cube([0.0, 0.0, 0.0]);
            game.paint(pane, Color::WHITE.with_alpha(0.5).into());
        },
    ];
    for change in changes {
        let mut game = Game::new();
        let (camera, directional_light) =
            (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.directional_light([0.01, 1.0, 0.0]));
        let casters = [game.cube([0.0, 30.0, 0.0]), game.cube([0.0, 30.0, 12.0])];
        assert_eq!(cast(&mut game, directional_light, camera, casters), [false, false]);
        change(&mut game, camera);
        assert_eq!(cast(&mut game, directional_light, camera, casters), [true, false]);
    }
}

#[test]
fn a_thick_translucent_mesh_reads_shadows_behind_itself() {
    let (mut game, camera, directional_light) = yard();
    let (leaf, caster) = (game.block([0.0, 1.0, 0.7], Vec3::ONE), game.cube([5.0, 11.0, -3.0]));
    game.paint(leaf, StandardMaterial { diffuse_transmission: 0.5, thickness: 4.2, ..default() });
    assert_eq!(cast(&mut game, directional_light, camera, [caster]), [false]);
    game.insert(leaf, TransmittedShadowReceiver);
    assert_eq!(cast(&mut game, directional_light, camera, [caster]), [true]);
}

#[test]
fn a_prop_under_a_roof_casts_no_directional_shadow_while_the_roof_does() {
    let (mut game, camera, directional_light) = yard();
    let (prop, roof) = (
        game.cube([0.0, 0.3, 2.0]),
        game.shape(Plane3d::new(Vec3::Y, Vec2::splat(9.0)), Transform::from_xyz(0.0, 6.0, 0.0)),
    );
    game.join_level(roof);
    game.settle();
    assert_eq!(cast(&mut game, directional_light, camera, [prop, roof]), [false, true]);
    assert!(game.sees(camera, prop) && game.world().resource::<SightlineStats>().shadows.behind_walls > 0);

    game.insert(roof, NotShadowCaster);
    assert_eq!(cast(&mut game, directional_light, camera, [prop]), [true]);
    game.remove::<NotShadowCaster>(roof);
    game.insert(roof, RenderLayers::layer(1));
    assert_eq!(cast(&mut game, directional_light, camera, [prop]), [true]);
    game.remove::<RenderLayers>(roof);
    for (material, stays) in [
        (StandardMaterial { cull_mode: Some(Face::Front), ..default() }, true),
        (Color::WHITE.with_alpha(0.01).into(), true),
        (StandardMaterial { cull_mode: None, ..default() }, false),
    ] {
        game.paint(roof, material);
        assert_eq!(cast(&mut game, directional_light, camera, [prop]), [stays]);
    }
}

#[test]
fn soft_shadows_keep_every_caster_in_the_open() {
    let (mut game, camera, directional_light) = yard();
    let caster = game.cube([0.0, 0.3, -6.0]);
    assert_eq!(cast(&mut game, directional_light, camera, [caster]), [false]);
    game.edit::<DirectionalLight>(directional_light).soft_shadow_size = Some(10.0);
    assert_eq!(cast(&mut game, directional_light, camera, [caster]), [true]);
}

#[test]
fn a_local_light_keeps_the_casters_of_every_camera_that_it_reaches() {
    let mut game = Game::new();
    game.wall([0.0, -0.1, 0.0], [80.0, 0.2, 80.0]);
    let point_light = game.point_light([0.0, 3.0, 0.0], 20.0);
    let casters = [-6.0, 6.0].map(|x| game.cube([x, 0.3, 0.0]));
    let west = game.camera([-3.0, 2.0, 0.0], [-7.0, 0.0, 0.0]);
    game.settle();
    assert_eq!(cast(&mut game, point_light, west, casters), [true, false]);
    let east = game.camera([3.0, 2.0, 0.0], [7.0, 0.0, 0.0]);
    game.edit::<Camera>(east).order = 1;
    assert_eq!(cast(&mut game, point_light, west, casters), [true, true]);
    game.insert(east, (looking([-3.0, 2.0, 1.0], [-7.0, 0.0, 0.0]), CullingSettings::FRUSTUM_ONLY));
    assert_eq!(cast(&mut game, point_light, west, casters), [true, true]);
}

#[test]
fn in_closed_rooms_only_the_own_point_light_stays() {
    for (thickness, turn) in [(0.2, 0.0), (0.2, 0.5), (0.5, 0.0)] {
        let mut game = Game::new();
        let (rooms, level, turn) = (game.closed_rooms(8, thickness), game.level, Quat::from_rotation_y(turn));
        game.insert(level, Transform::from_rotation(turn));
        let local_lights: Vec<_> =
            rooms.iter().map(|&room| game.point_light(turn * (room + Vec3::Y * 2.5), 20.0)).collect();
        let camera = game.camera(Vec3::ONE, Vec3::ZERO);
        game.insert(camera, Msaa::Sample4);
        game.spawn((Camera2d, Camera { order: 1, ..default() }));
        game.settle();
        for (room, eye, direction) in [
            (27, Vec3::ZERO, Vec3::X),
            (0, vec3(-3.0, 0.0, -3.0), vec3(1.0, -0.1, 1.0)),
            (36, Vec3::Z * 3.5, Vec3::NEG_Z),
        ] {
            let eye = turn * (rooms[room] + eye + Vec3::Y * 1.7);
            game.insert(camera, looking(eye, eye + turn * direction));
            game.update();
            let kept: Vec<_> = (0..local_lights.len())
                .filter(|&point_light| game.get::<ViewVisibility>(local_lights[point_light]).get())
                .collect();
            assert_eq!(kept, [room], "walls of {thickness}, turned by {turn}");
        }
    }
}

#[test]
fn a_local_light_behind_a_wall_stays_whenever_its_light_gets_through() {
    let mut game = Game::new();
    game.closed_rooms(2, 0.2);
    let camera = game.camera([-2.0, 1.7, 0.0], [4.0, 1.0, 0.0]);
    let prop = game.cube([2.0, 0.3, 0.0]);
    let local_lights =
        [game.point_light([8.0, 2.0, 0.0], 20.0), game.spot_light([8.0, 2.0, 0.0], [0.0, 0.0, 0.0], 20.0)];
    game.settle();
    let wall = game.run_system(|level: LevelQuery| level.cast_ray(Ray3d::new(Vec3::Y, Dir3::X), 9.0).unwrap().entity);
    game.expect(camera, &[], &local_lights);

    let changes: [&dyn Fn(&mut Game); 7] = [
        &|game| game.insert(wall, NotShadowCaster),
        &|game| game.insert(prop, NotShadowReceiver),
        &|game| game.remove::<MeshMaterial3d<StandardMaterial>>(prop),
        &|game| _ = game.paint(prop, StandardMaterial { diffuse_transmission: 0.5, ..default() }),
        &|game| game.insert(camera, switched_off()),
        &|game| local_lights.into_iter().for_each(|point_light| game.insert(point_light, NeverOccluded)),
        &|game| {
            game.edit::<PointLight>(local_lights[0]).shadow_maps_enabled = false;
            game.edit::<SpotLight>(local_lights[1]).shadow_depth_bias = 0.3;
        },
    ];
    for (index, change) in changes.into_iter().enumerate() {
        game.expect(camera, &[], &local_lights);
        change(&mut game);
        game.update();
        assert!(
            local_lights.iter().all(|&point_light| game.get::<ViewVisibility>(point_light).get()),
            "change {index}"
        );
        for entity in [wall, prop, camera, local_lights[0], local_lights[1]] {
            game.remove::<(NotShadowCaster, NotShadowReceiver, CullingSettings, NeverOccluded)>(entity);
        }
        game.paint(prop, default());
    }
}

#[test]
fn first_person_arms_keep_only_the_lights_that_reach_them() {
    let arms: [fn(&mut Game, Entity); 3] = [
        |_, _| {},
        |game, arm| game.remove::<DynamicSkinnedMeshBounds>(arm),
        |game, arm| game.insert(arm, NoFrustumCulling),
    ];
    for (index, change) in arms.into_iter().enumerate() {
        let mut game = Game::new();
        game.walled_off();
        let overlay = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
        let [arm, joint] = game.skinned_cube([0.5, -0.5, 6.0]);
        let point_light = game.point_light([0.0, 0.0, -6.0], 4.0);
        game.insert(overlay, RenderLayers::layer(1));
        game.insert(arm, RenderLayers::layer(1));
        game.insert(point_light, RenderLayers::from_layers(&[0, 1]));
        change(&mut game, arm);
        game.settle();
        assert!(!game.get::<ViewVisibility>(point_light).get(), "arms {index}");

        game.edit::<Transform>(joint).translation.z = -4.0;
        game.expect(overlay, &[point_light], &[]);
    }
}
