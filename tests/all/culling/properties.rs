//! Seeded random worlds, against brute force and against stock Bevy.

use bevy::{
    camera::{
        Viewport,
        visibility::{
            CascadesVisibleEntities, CubemapVisibleEntities, NoCpuCulling, NoFrustumCulling, RenderLayers,
            VisibilityRange, VisibleEntities, VisibleMeshEntities,
        },
    },
    ecs::entity_disabling::Disabled,
    light::NotShadowCaster,
    math::Affine2,
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Game, atlas, brute_force, flat, looking, random_point};

/// Walls on a grid with narrow gaps between them, some turned, with a floor and a dense ball.
fn rooms(game: &mut Game, random: &mut Rng) -> Vec<Entity> {
    let mut parts = vec![
        game.wall([0.0, -2.0, 0.0], [30.0, 0.2, 30.0]),
        game.shape(Sphere::new(1.5).mesh().ico(4).unwrap(), Transform::from_translation(random_point(random, 3.0))),
    ];
    game.join_level(parts[1]);
    for _ in 0..40 {
        let (centre, length) =
            ((random_point(random, 8.0) / 4.0).round().with_y(0.0) * 4.0, 4.0 - random.f32().powi(4));
        let (offset, size) = if random.bool() { (Vec3::X, [length, 4.0, 0.1]) } else { (Vec3::Z, [0.1, 4.0, length]) };
        let wall = game.wall(centre + offset * 2.0, size);
        if random.u8(..6) == 0 {
            game.edit::<Transform>(wall).rotation = Quat::from_scaled_axis(random_point(random, 1.0));
        }
        parts.push(wall);
    }
    parts
}

/// Walls of small blocks with a few missing, panels that share an atlas with holes, and many copies of a large ball.
fn ordinary_walls(game: &mut Game, random: &mut Rng, image: &Handle<Image>) -> Vec<Entity> {
    let (mut parts, ball) = (Vec::new(), game.add::<Mesh>(Sphere::new(1.1).mesh().ico(6).unwrap()));
    let corner = random_point(random, 4.0).with_y(-1.0);
    for place in (0..96u8).map(|index| vec3(f32::from(index / 8), f32::from(index % 8), 0.0)) {
        parts.extend((random.u8(..20) > 0).then(|| game.wall(corner + place * 0.4, Vec3::splat(0.4))));
    }
    for _ in 0..8 {
        let place = looking(random_point(random, 7.0).with_y(0.0), Vec3::ZERO);
        let panel = game.shape(Plane3d::new(Vec3::Z, Vec2::splat(2.0)).mesh().subdivisions(5), place);
        let material = StandardMaterial {
            base_color_texture: Some(image.clone()),
            uv_transform: Affine2::from_scale_angle_translation(
                Vec2::splat(0.2 + random.f32()),
                random.f32(),
                random_point(random, 2.0).xy(),
            ),
            ..flat(Color::WHITE, [AlphaMode::Mask(0.9), AlphaMode::Blend][random.usize(..2)])
        };
        game.paint(panel, material);
        parts.push(game.join_level(panel));
    }
    for _ in 0..14 {
        let copy = game.wall(random_point(random, 8.0).with_y(0.0), Vec3::ONE);
        game.insert(copy, Mesh3d(ball.clone()));
        parts.push(copy);
    }
    parts
}

fn random_atlas(random: &mut Rng) -> Image {
    let holes: Vec<_> = (0..4).map(|_| UVec2::new(random.u32(..16), random.u32(..16))).collect();
    atlas(random.bool(), |texel| holes.contains(&texel))
}

#[test]
fn nothing_that_covers_a_sample_is_ever_culled() {
    let (mut hidden, mut culled) = (0, 0);
    for seed in 0..8 {
        let (mut game, mut random) = (Game::new(), Rng::with_seed(seed));
        let mut things = rooms(&mut game, &mut random);
        let image = game.add(random_atlas(&mut random));
        if seed >= 3 {
            things.splice(..0, ordinary_walls(&mut game, &mut random, &image));
        }
        let walls = things.len();
        things.extend((0..150).map(|_| {
            game.block(
                random_point(&mut random, 9.0) * Vec3::new(1.0, 0.2, 1.0),
                Vec3::splat(0.02 + random.f32().powi(3)),
            )
        }));
        let camera = game.camera(Vec3::ONE, Vec3::ZERO);
        game.settle();
        for frame in 0..60 {
            let at = if random.bool() { random.usize(..walls) } else { random.usize(..things.len()) };
            match random.u8(..9) {
                8 => game.replace(&image, random_atlas(&mut random)),
                0 => game.edit::<Transform>(things[at]).translation += random_point(&mut random, 2.0),
                1 => game.edit::<Transform>(things[at]).rotate_y(random.f32()),
                2 => game.edit::<Visibility>(things[at]).toggle_inherited_hidden(),
                3 => game.insert(things[at], Occluder),
                4 => {
                    _ = game.paint(
                        things[at],
                        StandardMaterial {
                            alpha_mode: [AlphaMode::Blend, AlphaMode::Opaque][random.usize(..2)],
                            base_color: Color::WHITE.with_alpha([0.5, 1.0][random.usize(..2)]),
                            cull_mode: None,
                            ..default()
                        },
                    )
                }
                5 => game.despawn(things.swap_remove(at)),
                6 => _ = game.join_level(things[at]),
                _ => game.settle(),
            }
            let viewport = Viewport { physical_size: UVec2::new(random.u32(1..260), random.u32(1..150)), ..default() };
            game.edit::<Camera>(camera).viewport = Some(viewport);
            let projection = match random.u8(..5) {
                0 => OrthographicProjection { scale: 0.06, ..OrthographicProjection::default_3d() }.into(),
                _ => Projection::from(PerspectiveProjection { fov: 0.4 + random.f32() * 1.6, ..default() }),
            };
            let eye = random_point(&mut random, 9.0) * Vec3::new(1.0, 0.2, 1.0);
            game.insert(
                camera,
                (
                    looking(eye, random_point(&mut random, 2.0)),
                    projection,
                    if frame % 4 == 0 { Msaa::Sample4 } else { Msaa::Off },
                ),
            );
            game.update();

            let seen = brute_force::seen(&mut game, camera);
            assert!(
                seen.iter().all(|&entity| game.sees(camera, entity)),
                "a false cull with seed {seed}, in frame {frame}"
            );
            let stats = *game.world().resource::<SightlineStats>().camera(camera).unwrap();
            (hidden, culled) = (hidden + stats.occluded + stats.visible - seen.len(), culled + stats.occluded);
        }
    }
    assert!(culled * 2 > hidden && culled > 5000, "culled {culled} of {hidden}");
}

#[test]
fn a_world_in_which_everything_moves_and_then_rests_is_culled_as_ever() {
    let mut runs = [Game::with(false, |_| {}), Game::new()].map(|mut game| {
        let mut random = Rng::with_seed(1);
        let things: Vec<_> = (0..6000).map(|_| game.cube(random_point(&mut random, 30.0))).collect();
        ([game.camera([0.0, 0.0, 50.0], Vec3::ZERO)], game, things, random)
    });
    for frame in 0..50 {
        let [stock, ours] = runs.each_mut().map(|([camera], game, things, random)| {
            for &thing in &things[..if frame < 15 { 6000 } else { 20 }] {
                game.edit::<Transform>(thing).translation += random_point(random, 3.0);
            }
            game.update();
            things
                .iter()
                .map(|&thing| game.get::<ViewVisibility>(thing).get())
                .chain([game.sees(*camera, things[frame])])
                .collect::<Vec<_>>()
        });
        assert!(stock == ours && stock.contains(&true) && stock.contains(&false), "frame {frame}");
    }
}

/// One random change, made the same way in any game that has had the same ones.
fn change(game: &mut Game, things: &mut Vec<Entity>, random: &mut Rng) {
    let place = Transform {
        translation: random_point(random, 25.0),
        rotation: Quat::from_scaled_axis(random_point(random, 3.0)),
        scale: random_point(random, 3.0),
    };
    let (thing, shadow_maps_enabled, range) =
        (things[random.usize(..things.len())], random.bool(), 3.0 + random.f32() * 15.0);
    match random.u8(..30) {
        0..8 => {
            things.push(game.cube(Vec3::ZERO));
            game.insert(things[things.len() - 1], place);
        }
        8 => things.push(game.wall(place.translation, [9.0, 9.0, 0.3])),
        9 => things.push(game.spawn((
            Sprite::from_color(Color::WHITE, Vec2::splat(9.0)),
            Transform::from_translation(place.translation * 30.0),
        ))),
        10 => {
            let mesh = game.add(Circle::new(4.0));
            things.push(game.spawn((Mesh2d(mesh), Transform::from_translation(place.translation * 30.0))));
        }
        11 => things.push(game.spawn((PointLight { shadow_maps_enabled, range, ..default() }, place))),
        12 => things
            .push(game.spawn((SpotLight { shadow_maps_enabled, range, ..default() }, place.with_scale(Vec3::ONE)))),
        13 => things.push(game.spawn((Visibility::default(), place))),
        14 => game.insert(thing, [Visibility::Hidden, Visibility::Inherited, Visibility::Visible][random.usize(..3)]),
        15 => game.insert(thing, RenderLayers::layer(random.usize(..2))),
        16 => game.insert(thing, VisibilityRange::abrupt(0.0, range * 2.0)),
        17 => game.insert(thing, NoFrustumCulling),
        18 => game.insert(thing, NoCpuCulling),
        19 => game.insert(thing, NotShadowCaster),
        20 if things.len() > 1 => {
            things.retain(|&other| other != thing);
            game.despawn(thing);
        }
        21 => game.insert(thing, Disabled),
        22..25 => game
            .remove::<(NoFrustumCulling, NoCpuCulling, NotShadowCaster, VisibilityRange, RenderLayers, Disabled)>(
                thing,
            ),
        _ => game.insert(thing, place.with_scale(Vec3::ONE)),
    }
}

/// Every result of Bevy's visibility systems, with entities as their places in `things`.
fn results(game: &Game, things: &[Entity], cameras: &[Entity]) -> Vec<(Option<bool>, Vec<Vec<usize>>)> {
    let places = |list: &[Entity]| {
        assert!(list.is_sorted());
        let mut places: Vec<_> =
            list.iter().filter_map(|entity| things.iter().position(|thing| thing == entity)).collect();
        places.sort_unstable();
        places
    };
    let of = |&entity: &Entity| {
        let entity = game.world().entity(entity);
        let mut classes: Vec<_> = entity
            .get::<VisibleEntities>()
            .iter()
            .flat_map(|lists| &lists.entities)
            .filter(|class| !class.1.is_empty())
            .collect();
        classes.sort();
        let cascades = entity
            .get::<CascadesVisibleEntities>()
            .into_iter()
            .flat_map(|lists| cameras.iter().filter_map(|camera| lists.entities.get(camera)).flatten());
        let faces = entity.get::<CubemapVisibleEntities>().into_iter().flat_map(|faces| faces.iter());
        let casters =
            cascades.chain(faces).chain(entity.get::<VisibleMeshEntities>()).map(|list| places(&list.entities));
        (
            entity.get::<ViewVisibility>().map(|visibility| visibility.get()),
            classes.into_iter().map(|class| places(class.1)).chain(casters).collect(),
        )
    };
    cameras.iter().chain(things).map(of).collect()
}

#[test]
fn view_visibility_can_be_kept_as_stock_bevys_while_the_lists_are_culled() {
    let keeping = Game::with(false, |app| _ = app.add_plugins(SightlinePlugin::default().with_view_visibility_kept()));
    let mut runs = [Game::with(false, |_| {}), keeping].map(|mut game| {
        let mut random = Rng::with_seed(1);
        let mut things = rooms(&mut game, &mut random);
        things.push(game.directional_light(Vec3::ONE));
        (game.camera(Vec3::ONE, Vec3::ZERO), game, things, random)
    });
    let mut listed = [0; 2];
    for frame in 0..150 {
        let [stock, ours] = runs.each_mut().map(|(camera, game, things, random)| {
            (0..4).for_each(|_| change(game, things, random));
            game.insert(*camera, looking(random_point(random, 8.0).with_y(0.0), random_point(random, 5.0)));
            game.update();
            results(game, things, &[*camera])
        });
        assert!(stock.iter().zip(&ours).all(|(stock, ours)| stock.0 == ours.0), "frame {frame}");
        for (listed, results) in listed.iter_mut().zip([stock, ours]) {
            *listed += results.iter().flat_map(|result| &result.1).flatten().count();
        }
    }
    assert!(listed[1] * 3 < listed[0] * 2, "{listed:?}");
}

#[test]
fn without_occlusion_every_result_is_stock_bevys() {
    for seed in 0..3 {
        let mut runs = [Game::with(false, |_| {}), Game::new()].map(|mut game| {
            let cameras =
                [game.camera(Vec3::ONE, Vec3::ZERO), game.camera(Vec3::ONE, Vec3::ZERO), game.spawn(Camera2d)];
            game.insert(
                cameras[1],
                (
                    RenderLayers::from_layers(&[0, 1]),
                    Projection::from(OrthographicProjection { scale: 0.05, ..OrthographicProjection::default_3d() }),
                ),
            );
            for (order, camera) in (0..).zip(cameras) {
                game.insert(camera, (CullingSettings::FRUSTUM_ONLY, Camera { order, ..default() }));
            }
            let things =
                vec![game.spawn((
                    DirectionalLight { shadow_maps_enabled: true, ..default() },
                    looking(Vec3::ONE, Vec3::ZERO),
                ))];
            (game, things, cameras, Rng::with_seed(seed))
        });
        let mut listed = 0;
        for frame in 0..120 {
            let [stock, ours] = runs.each_mut().map(|(game, things, cameras, random)| {
                (0..8).for_each(|_| change(game, things, random));
                game.insert(cameras[frame % 2], looking(random_point(random, 20.0), random_point(random, 5.0)));
                game.edit::<Camera>(cameras[1]).is_active = frame % 7 != 0;
                game.update();
                results(game, things, cameras)
            });
            assert!(
                stock == ours,
                "seed {seed}, frame {frame}: {:?}",
                stock.iter().zip(&ours).enumerate().find(|(_, (a, b))| a != b)
            );
            listed += stock[3..].iter().flat_map(|result| &result.1).flatten().count();
        }
        assert!(listed > 2000, "only {listed} shadow casters were compared");
    }
}
