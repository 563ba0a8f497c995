//! Which shadow casters and local lights stay, in small scenes.

use bevy::{
    camera::visibility::{DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers},
    light::{NotShadowCaster, NotShadowReceiver, TransmittedShadowReceiver, VolumetricFog},
    prelude::*,
    render::render_resource::Face,
};
use bevy_sightline::prelude::*;

use crate::support::{Game, SkinnedCube, looking};

/// A game with one light and one camera that a test watches.
#[derive(Deref, DerefMut)]
struct LitScene {
    #[deref]
    game: Game,
    camera: Entity,
    light: Entity,
}

impl LitScene {
    /// A camera before a wall, on a floor, under a directional light from high up on the right.
    fn yard() -> Self {
        let mut game = Game::new();
        let camera = game.camera([0.0, 1.5, 8.0], [0.0, 1.0, 0.0]);
        game.wall([0.0, -0.1, 0.0], [80.0, 0.2, 80.0]);
        game.wall([0.0, 5.0, 0.0], [40.0, 10.0, 0.2]);
        let light = game.directional_light([1.0, 2.0, 0.0]);
        game.settle();
        Self { game, camera, light }
    }

    /// Runs a frame, and returns whether each of the meshes is in any of the light's lists.
    fn casts<const N: usize>(&mut self, meshes: [Entity; N]) -> [bool; N] {
        self.update();
        let casters = self.caster_lists(self.light, self.camera).concat();
        meshes.map(|mesh| casters.contains(&mesh))
    }
}

fn without_shadow_culling() -> CullingSettings {
    let mut settings = CullingSettings::default();
    settings.shadows = false;
    settings
}

#[test]
fn a_caster_stays_only_if_its_shadow_falls_in_view() {
    let mut yard = LitScene::yard();
    let in_view = yard.cube([0.0, 0.3, 2.0]);
    let towards_light = yard.cube([10.0, 20.0, 2.0]);
    let behind_wall = yard.cube([0.0, 0.3, -6.0]);
    let away_from_light = yard.cube([-12.0, 0.3, 2.0]);
    let casters = [in_view, towards_light, behind_wall, away_from_light];
    assert_eq!(yard.casts(casters), [true, true, false, false]);
    assert!(!yard.is_view_visible(behind_wall));

    let cascades = yard.caster_lists(yard.light, yard.camera);
    assert_eq!(yard.shadow_stats().sun_draws, cascades.concat().len());
    assert_eq!(yard.shadow_stats().out_of_sight, 2);
    // The far cascades shade nothing, since all that is visible is near.
    assert!(cascades[2..].iter().all(|list| list.is_empty()));

    for settings in [without_shadow_culling(), CullingSettings::FRUSTUM_ONLY] {
        yard.game.insert(yard.camera, settings);
        assert_eq!(yard.casts(casters), [true; 4]);
    }
}

/// Such a mesh is drawn though it is behind the wall, so it needs the shadows and the lights that reach it there.
#[test]
fn a_mesh_that_may_leave_its_box_or_show_through_walls_keeps_its_shadows() {
    let mut yard = LitScene::yard();
    let ghost = yard.cube([0.0, 0.3, -6.0]);
    let above = yard.cube([5.0, 10.3, -6.0]);
    let aside = yard.cube([-20.0, 0.3, -6.0]);
    let point_light = yard.spawn((PointLight { range: 2.0, ..default() }, Transform::from_xyz(0.0, 1.5, -6.0)));
    assert_eq!(yard.casts([ghost, above, aside]), [false; 3]);
    assert!(!yard.sees(yard.camera, point_light));

    yard.insert(ghost, NeverOccluded);
    assert_eq!(yard.casts([ghost, above, aside]), [true, true, false]);
    assert!(yard.sees(yard.camera, point_light));

    yard.insert(ghost, NoCpuCulling);
    assert_eq!(yard.casts([above, aside]), [true, false]);
    assert!(yard.sees(yard.camera, point_light));
}

/// In an empty view no shadow falls on anything. Each change adds a receiver that the occlusion buffer does not hold.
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
        let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
        let light = game.directional_light([0.01, 1.0, 0.0]);
        let above_view = game.cube([0.0, 30.0, 0.0]);
        let behind_camera = game.cube([0.0, 30.0, 12.0]);
        let mut scene = LitScene { game, camera, light };
        assert_eq!(scene.casts([above_view, behind_camera]), [false, false]);

        change(&mut scene, camera);
        assert_eq!(scene.casts([above_view, behind_camera]), [true, false]);
    }
}

/// Bevy reads the shadow of transmitted light at the material's thickness behind the surface, here past the wall.
#[test]
fn a_thick_translucent_mesh_reads_shadows_behind_itself() {
    let mut yard = LitScene::yard();
    let leaf = yard.block([0.0, 1.0, 0.7], Vec3::ONE);
    let caster = yard.cube([5.0, 11.0, -3.0]);
    yard.paint(leaf, StandardMaterial { diffuse_transmission: 0.5, thickness: 4.2, ..default() });
    assert_eq!(yard.casts([caster]), [false]);

    yard.insert(leaf, TransmittedShadowReceiver);
    assert_eq!(yard.casts([caster]), [true]);
}

#[test]
fn a_prop_under_a_roof_casts_no_directional_shadow_while_the_roof_does() {
    let mut yard = LitScene::yard();
    let prop = yard.cube([0.0, 0.3, 2.0]);
    let roof = yard.shape(Plane3d::new(Vec3::Y, Vec2::splat(9.0)), Transform::from_xyz(0.0, 6.0, 0.0));
    yard.join_level(roof);
    yard.settle();
    assert_eq!(yard.casts([prop, roof]), [false, true]);
    assert!(yard.sees(yard.camera, prop));
    assert!(yard.shadow_stats().behind_walls > 0);

    // The prop casts again whenever the roof is not solid in the light's shadow map.
    yard.insert(roof, NotShadowCaster);
    assert_eq!(yard.casts([prop]), [true]);
    yard.remove::<NotShadowCaster>(roof);

    yard.insert(roof, RenderLayers::layer(1));
    assert_eq!(yard.casts([prop]), [true]);
    yard.remove::<RenderLayers>(roof);

    for (material, prop_casts) in [
        (StandardMaterial { cull_mode: Some(Face::Front), ..default() }, true),
        (Color::WHITE.with_alpha(0.01).into(), true),
        (StandardMaterial { cull_mode: None, ..default() }, false),
    ] {
        yard.paint(roof, material);
        assert_eq!(yard.casts([prop]), [prop_casts]);
    }
}

/// A soft shadow's lookups reach far from the point that is shaded.
#[test]
fn soft_shadows_keep_every_caster_in_the_open() {
    let mut yard = LitScene::yard();
    let caster = yard.cube([0.0, 0.3, -6.0]);
    assert_eq!(yard.casts([caster]), [false]);

    yard.game.edit::<DirectionalLight>(yard.light).soft_shadow_size = Some(10.0);
    assert_eq!(yard.casts([caster]), [true]);
}

/// All cameras share a local light's shadow maps.
#[test]
fn a_local_light_keeps_the_casters_of_every_camera_that_it_reaches() {
    let mut game = Game::new();
    game.wall([0.0, -0.1, 0.0], [80.0, 0.2, 80.0]);
    let light = game.point_light([0.0, 3.0, 0.0], 20.0);
    let casters = [-6.0, 6.0].map(|x| game.cube([x, 0.3, 0.0]));
    let west = game.camera([-3.0, 2.0, 0.0], [-7.0, 0.0, 0.0]);
    game.settle();
    let mut scene = LitScene { game, camera: west, light };
    assert_eq!(scene.casts(casters), [true, false]);

    let east = scene.camera([3.0, 2.0, 0.0], [7.0, 0.0, 0.0]);
    scene.edit::<Camera>(east).order = 1;
    assert_eq!(scene.casts(casters), [true, true]);

    // A camera that does no occlusion culling keeps every caster, wherever it looks.
    scene.insert(east, (looking([-3.0, 2.0, 1.0], [-7.0, 0.0, 0.0]), CullingSettings::FRUSTUM_ONLY));
    assert_eq!(scene.casts(casters), [true, true]);
}

/// Each light's range spans several rooms, so only the walls' shadows keep it out of view.
#[test]
fn in_closed_rooms_only_the_own_point_light_stays() {
    for (thickness, angle) in [(0.2, 0.0), (0.2, 0.5), (0.5, 0.0)] {
        let mut game = Game::new();
        let rooms = game.closed_rooms(8, thickness);
        let turn = Quat::from_rotation_y(angle);
        game.insert(game.level, Transform::from_rotation(turn));
        let lights: Vec<_> = rooms.iter().map(|&room| game.point_light(turn * (room + Vec3::Y * 2.5), 20.0)).collect();
        let camera = game.camera(Vec3::ONE, Vec3::ZERO);
        game.insert(camera, Msaa::Sample4);
        // A HUD's camera must keep no light.
        game.spawn((Camera2d, Camera { order: 1, ..default() }));
        game.settle();

        for (room, offset, direction) in [
            (27, Vec3::ZERO, Vec3::X),
            (0, vec3(-3.0, 0.0, -3.0), vec3(1.0, -0.1, 1.0)),
            (36, Vec3::Z * 3.5, Vec3::NEG_Z),
        ] {
            let eye = turn * (rooms[room] + offset + Vec3::Y * 1.7);
            game.insert(camera, looking(eye, eye + turn * direction));
            game.update();
            let lit_rooms: Vec<_> = (0..lights.len()).filter(|&index| game.is_view_visible(lights[index])).collect();
            assert_eq!(lit_rooms, [room], "walls of {thickness}, turned by {angle}");
        }
    }
}

#[test]
fn a_local_light_behind_a_wall_stays_whenever_its_light_gets_through() {
    let mut game = Game::new();
    game.closed_rooms(2, 0.2);
    let camera = game.camera([-2.0, 1.7, 0.0], [4.0, 1.0, 0.0]);
    let prop = game.cube([2.0, 0.3, 0.0]);
    let point_light = game.point_light([8.0, 2.0, 0.0], 20.0);
    let spot_light = game.spot_light([8.0, 2.0, 0.0], [0.0, 0.0, 0.0], 20.0);
    let lights = [point_light, spot_light];
    game.settle();
    let towards_lights = Ray3d::new(Vec3::Y, Dir3::X);
    let wall = game.run_system(move |level: LevelQuery| level.cast_ray(towards_lights, 9.0).unwrap().entity);
    game.expect(camera, &[], &lights);

    let changes: [&dyn Fn(&mut Game); 7] = [
        &|game| game.insert(wall, NotShadowCaster),
        &|game| game.insert(prop, NotShadowReceiver),
        // Nothing is known of a receiver whose material is not a `StandardMaterial`.
        &|game| game.remove::<MeshMaterial3d<StandardMaterial>>(prop),
        &|game| _ = game.paint(prop, StandardMaterial { diffuse_transmission: 0.5, ..default() }),
        &|game| game.insert(camera, without_shadow_culling()),
        &|game| {
            game.insert(point_light, NeverOccluded);
            game.insert(spot_light, NeverOccluded);
        },
        // This bias is larger than the wall is thick. It is not undone, so it comes last.
        &|game| {
            game.edit::<PointLight>(point_light).shadow_maps_enabled = false;
            game.edit::<SpotLight>(spot_light).shadow_depth_bias = 0.3;
        },
    ];
    for (index, change) in changes.into_iter().enumerate() {
        game.expect(camera, &[], &lights);
        change(&mut game);
        game.update();
        assert!(lights.iter().all(|&light| game.is_view_visible(light)), "change {index}");

        for entity in [wall, prop, camera, point_light, spot_light] {
            game.remove::<(NotShadowCaster, NotShadowReceiver, CullingSettings, NeverOccluded)>(entity);
        }
        game.paint(prop, default());
    }
}

/// A skinned mesh with no trusted bounds could be anywhere, and so could keep every light of the level.
#[test]
fn first_person_arms_keep_only_the_lights_that_reach_them() {
    let changes: [fn(&mut Game, Entity); 3] = [
        |_, _| {},
        |game, arm| game.remove::<DynamicSkinnedMeshBounds>(arm),
        |game, arm| game.insert(arm, NoFrustumCulling),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let mut game = Game::new();
        game.walled_off();
        let overlay = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
        let SkinnedCube { mesh: arm, joint } = game.skinned_cube([0.5, -0.5, 6.0]);
        let point_light = game.point_light([0.0, 0.0, -6.0], 4.0);
        game.insert(overlay, RenderLayers::layer(1));
        game.insert(arm, RenderLayers::layer(1));
        game.insert(point_light, RenderLayers::from_layers(&[0, 1]));
        change(&mut game, arm);
        game.settle();
        assert!(!game.is_view_visible(point_light), "change {index}");

        game.edit::<Transform>(joint).translation.z = -4.0;
        game.expect(overlay, &[point_light], &[]);
    }
}
