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

use crate::support::{
    Game, atlas, brute_force, flat, looking, orthographic, perspective, pick, random_point, random_rotation,
};

/// Fills the level with a floor, a dense ball, and walls on a grid. The walls have narrow gaps between them, and some
/// are turned. Returns the meshes.
fn add_rooms(game: &mut Game, random: &mut Rng) -> Vec<Entity> {
    let floor = game.wall([0.0, -2.0, 0.0], [30.0, 0.2, 30.0]);
    let ball =
        game.shape(Sphere::new(1.5).mesh().ico(4).unwrap(), Transform::from_translation(random_point(random, 3.0)));
    game.join_level(ball);

    let mut meshes = vec![floor, ball];
    for _ in 0..40 {
        let grid_point = (random_point(random, 8.0) / 4.0).round().with_y(0.0) * 4.0;
        let length = 4.0 - random.f32().powi(4);
        let wall = if random.bool() {
            game.wall(grid_point + Vec3::X * 2.0, [length, 4.0, 0.1])
        } else {
            game.wall(grid_point + Vec3::Z * 2.0, [0.1, 4.0, length])
        };
        if random.u8(..6) == 0 {
            game.edit::<Transform>(wall).rotation = random_rotation(random, 1.0);
        }
        meshes.push(wall);
    }
    meshes
}

/// Adds the kinds of occluder that take special paths through the plugin to the level, and returns them.
fn add_ordinary_walls(game: &mut Game, random: &mut Rng, image: &Handle<Image>) -> Vec<Entity> {
    let mut meshes = Vec::new();
    let ball = game.add::<Mesh>(Sphere::new(1.1).mesh().ico(6).unwrap());

    // A wall of small blocks, with a few missing.
    let corner = random_point(random, 4.0).with_y(-1.0);
    for index in 0..96u8 {
        let cell = vec3(f32::from(index / 8), f32::from(index % 8), 0.0);
        if random.u8(..20) > 0 {
            meshes.push(game.wall(corner + cell * 0.4, Vec3::splat(0.4)));
        }
    }

    // Panels that use different parts of an atlas with holes.
    for _ in 0..8 {
        let transform = looking(random_point(random, 7.0).with_y(0.0), Vec3::ZERO);
        let panel = game.shape(Plane3d::new(Vec3::Z, Vec2::splat(2.0)).mesh().subdivisions(5), transform);
        let uv_scale = Vec2::splat(0.2 + random.f32());
        let uv_angle = random.f32();
        let uv_offset = random_point(random, 2.0).xy();
        let material = StandardMaterial {
            base_color_texture: Some(image.clone()),
            uv_transform: Affine2::from_scale_angle_translation(uv_scale, uv_angle, uv_offset),
            ..flat(Color::WHITE, pick(random, &[AlphaMode::Mask(0.9), AlphaMode::Blend]))
        };
        game.paint(panel, material);
        meshes.push(game.join_level(panel));
    }

    // Many instances of one large mesh.
    for _ in 0..14 {
        let copy = game.wall(random_point(random, 8.0).with_y(0.0), Vec3::ONE);
        game.insert(copy, Mesh3d(ball.clone()));
        meshes.push(copy);
    }
    meshes
}

/// An atlas with up to four holes, which may be filtered.
fn random_atlas(random: &mut Rng) -> Image {
    let holes: Vec<_> = (0..4).map(|_| UVec2::new(random.u32(..16), random.u32(..16))).collect();
    atlas(random.bool(), |texel| holes.contains(&texel))
}

/// A point in a flat box that covers the rooms.
fn random_position(random: &mut Rng) -> Vec3 {
    random_point(random, 9.0) * vec3(1.0, 0.2, 1.0)
}

/// Makes one random edit to the mesh at this index or to the atlas, or lets the level settle.
fn edit_mesh(game: &mut Game, meshes: &mut Vec<Entity>, index: usize, image: &Handle<Image>, random: &mut Rng) {
    let mesh = meshes[index];
    match random.u8(..9) {
        0 => game.edit::<Transform>(mesh).translation += random_point(random, 2.0),
        1 => game.edit::<Transform>(mesh).rotate_y(random.f32()),
        2 => game.edit::<Visibility>(mesh).toggle_inherited_hidden(),
        3 => game.insert(mesh, Occluder),
        4 => {
            let alpha_mode = pick(random, &[AlphaMode::Blend, AlphaMode::Opaque]);
            let base_color = Color::WHITE.with_alpha(pick(random, &[0.5, 1.0]));
            game.paint(mesh, StandardMaterial { alpha_mode, base_color, cull_mode: None, ..default() });
        }
        5 => game.despawn(meshes.swap_remove(index)),
        6 => _ = game.join_level(mesh),
        7 => game.settle(),
        _ => game.replace(image, random_atlas(random)),
    }
}

/// Gives the camera a random viewport, projection and place.
fn randomize_camera(game: &mut Game, camera: Entity, random: &mut Rng) {
    let viewport = Viewport { physical_size: UVec2::new(random.u32(1..260), random.u32(1..150)), ..default() };
    game.edit::<Camera>(camera).viewport = Some(viewport);
    let projection = if random.u8(..5) == 0 { orthographic(0.06) } else { perspective(0.4 + random.f32() * 1.6) };
    let eye = random_position(random);
    let target = random_point(random, 2.0);
    game.insert(camera, (looking(eye, target), projection));
}

/// This is the plugin's main promise. The counts at the end show that it is not kept by culling nothing.
#[test]
fn nothing_that_covers_a_sample_is_ever_culled() {
    let mut hidden = 0;
    let mut culled = 0;
    for seed in 0..8 {
        let mut game = Game::new();
        let mut random = Rng::with_seed(seed);
        let mut meshes = add_rooms(&mut game, &mut random);
        let image = game.add(random_atlas(&mut random));
        if seed >= 3 {
            meshes.splice(..0, add_ordinary_walls(&mut game, &mut random, &image));
        }
        let occluder_count = meshes.len();
        for _ in 0..150 {
            let center = random_position(&mut random);
            let size = 0.02 + random.f32().powi(3);
            meshes.push(game.block(center, Vec3::splat(size)));
        }
        let camera = game.camera(Vec3::ONE, Vec3::ZERO);
        game.settle();

        for frame in 0..60 {
            // Half of the edits go to the start of the list, where the occluders are.
            let candidates = if random.bool() { occluder_count } else { meshes.len() };
            let index = random.usize(..candidates);
            edit_mesh(&mut game, &mut meshes, index, &image, &mut random);
            randomize_camera(&mut game, camera, &mut random);
            game.insert(camera, if frame % 4 == 0 { Msaa::Sample4 } else { Msaa::Off });
            game.update();

            let visible = brute_force::visible_entities(&mut game, camera);
            let all_are_kept = visible.iter().all(|&entity| game.sees(camera, entity));
            assert!(all_are_kept, "a false cull with seed {seed}, in frame {frame}");

            let stats = game.camera_stats(camera);
            hidden += stats.occluded + stats.visible - visible.len();
            culled += stats.occluded;
        }
    }
    assert!(culled * 2 > hidden && culled > 5000, "culled {culled} of {hidden}");
}

/// One of two games that get the same random changes, so that their entities match by their places in the lists.
struct Twin {
    game: Game,
    random: Rng,
    cameras: Vec<Entity>,
    entities: Vec<Entity>,
}

/// What Bevy's visibility systems write for one entity.
#[derive(Debug, PartialEq)]
struct VisibilityResult {
    is_view_visible: Option<bool>,
    /// A camera's list for each class, or a light's list for each shadow map, as sorted indices of `Twin::entities`.
    lists: Vec<Vec<usize>>,
}

impl Twin {
    fn new(game: Game, seed: u64) -> Self {
        Self { game, random: Rng::with_seed(seed), cameras: Vec::new(), entities: Vec::new() }
    }

    /// Spawns, changes or despawns one entity, of any kind that Bevy's visibility systems know.
    fn change_at_random(&mut self) {
        type Markers = (NoFrustumCulling, NoCpuCulling, NotShadowCaster, VisibilityRange, RenderLayers, Disabled);

        let Self { game, random, entities, .. } = self;
        let transform = Transform {
            translation: random_point(random, 25.0),
            rotation: random_rotation(random, 3.0),
            scale: random_point(random, 3.0),
        };
        let unscaled = transform.with_scale(Vec3::ONE);
        // A unit of a 2D camera is a pixel.
        let in_pixels = Transform::from_translation(transform.translation * 30.0);
        let entity = pick(random, entities);
        let shadow_maps_enabled = random.bool();
        let range = 3.0 + random.f32() * 15.0;

        match random.u8(..30) {
            0..8 => {
                let cube = game.cube(Vec3::ZERO);
                game.insert(cube, transform);
                entities.push(cube);
            }
            8 => entities.push(game.wall(transform.translation, [9.0, 9.0, 0.3])),
            9 => entities.push(game.spawn((Sprite::from_color(Color::WHITE, Vec2::splat(9.0)), in_pixels))),
            10 => {
                let mesh = game.add(Circle::new(4.0));
                entities.push(game.spawn((Mesh2d(mesh), in_pixels)));
            }
            11 => entities.push(game.spawn((PointLight { shadow_maps_enabled, range, ..default() }, transform))),
            12 => entities.push(game.spawn((SpotLight { shadow_maps_enabled, range, ..default() }, unscaled))),
            13 => entities.push(game.spawn((Visibility::default(), transform))),
            14 => game.insert(entity, pick(random, &[Visibility::Hidden, Visibility::Inherited, Visibility::Visible])),
            15 => game.insert(entity, RenderLayers::layer(random.usize(..2))),
            16 => game.insert(entity, VisibilityRange::abrupt(0.0, range * 2.0)),
            17 => game.insert(entity, NoFrustumCulling),
            18 => game.insert(entity, NoCpuCulling),
            19 => game.insert(entity, NotShadowCaster),
            20 if entities.len() > 1 => {
                entities.retain(|&other| other != entity);
                game.despawn(entity);
            }
            21 => game.insert(entity, Disabled),
            22..25 => game.remove::<Markers>(entity),
            _ => game.insert(entity, unscaled),
        }
    }

    /// Turns a list of entities into sorted indices. Bevy's renderer needs the list itself to be sorted.
    fn indices(&self, list: &[Entity]) -> Vec<usize> {
        assert!(list.is_sorted());
        let index_of = |entity: &Entity| self.entities.iter().position(|other| other == entity);
        let mut indices: Vec<_> = list.iter().filter_map(index_of).collect();
        indices.sort_unstable();
        indices
    }

    fn result_of(&self, entity: Entity) -> VisibilityResult {
        let entity = self.game.world().entity(entity);
        let mut lists: Vec<&[Entity]> = Vec::new();
        if let Some(visible) = entity.get::<VisibleEntities>() {
            let mut classes: Vec<_> = visible.entities.iter().filter(|(_, list)| !list.is_empty()).collect();
            classes.sort();
            lists.extend(classes.into_iter().map(|(_, list)| &list[..]));
        }
        if let Some(by_camera) = entity.get::<CascadesVisibleEntities>() {
            let cascades = self.cameras.iter().filter_map(|camera| by_camera.entities.get(camera)).flatten();
            lists.extend(cascades.map(|cascade| &cascade.entities[..]));
        }
        if let Some(faces) = entity.get::<CubemapVisibleEntities>() {
            lists.extend(faces.iter().map(|face| &face.entities[..]));
        }
        if let Some(spot_map) = entity.get::<VisibleMeshEntities>() {
            lists.push(&spot_map.entities);
        }
        VisibilityResult {
            is_view_visible: entity.get::<ViewVisibility>().map(|visibility| visibility.get()),
            lists: lists.into_iter().map(|list| self.indices(list)).collect(),
        }
    }

    /// The results of the cameras, and then of the other entities.
    fn results(&self) -> Vec<VisibilityResult> {
        self.cameras.iter().chain(&self.entities).map(|&entity| self.result_of(entity)).collect()
    }
}

/// The total length of the results' lists.
fn count_listed(results: &[VisibilityResult]) -> usize {
    results.iter().flat_map(|result| &result.lists).map(Vec::len).sum()
}

/// Entities that keep moving leave the octree for a flat list, and go back when they rest. None may be lost on the way.
#[test]
fn a_world_in_which_everything_moves_and_then_rests_is_culled_as_ever() {
    let mut twins = [Game::stock(), Game::new()].map(|game| {
        let mut twin = Twin::new(game, 1);
        twin.entities = (0..6000).map(|_| twin.game.cube(random_point(&mut twin.random, 30.0))).collect();
        twin.cameras = vec![twin.game.camera([0.0, 0.0, 50.0], Vec3::ZERO)];
        twin
    });
    for frame in 0..50 {
        let moving = if frame < 15 { 6000 } else { 20 };
        let [stock, ours] = twins.each_mut().map(|Twin { game, random, cameras, entities }| {
            for &cube in &entities[..moving] {
                game.edit::<Transform>(cube).translation += random_point(random, 3.0);
            }
            game.update();

            // A search of the camera's list is slow, so only one cube is looked for in each frame.
            let mut answers: Vec<_> = entities.iter().map(|&cube| game.is_view_visible(cube)).collect();
            answers.push(game.sees(cameras[0], entities[frame]));
            answers
        });
        assert!(stock == ours, "frame {frame}");
        assert!(stock.contains(&true) && stock.contains(&false), "frame {frame}");
    }
}

#[test]
fn view_visibility_can_be_kept_as_stock_bevys_while_the_lists_are_culled() {
    let keeping = Game::without_renderer(|app| {
        app.add_plugins(SightlinePlugin::default().with_view_visibility_kept());
    });
    let mut twins = [Game::stock(), keeping].map(|game| {
        let mut twin = Twin::new(game, 1);
        twin.entities = add_rooms(&mut twin.game, &mut twin.random);
        twin.entities.push(twin.game.directional_light(Vec3::ONE));
        twin.cameras = vec![twin.game.camera(Vec3::ONE, Vec3::ZERO)];
        twin
    });

    let mut listed_by_stock = 0;
    let mut listed_by_ours = 0;
    for frame in 0..150 {
        let [stock, ours] = twins.each_mut().map(|twin| {
            for _ in 0..4 {
                twin.change_at_random();
            }
            let eye = random_point(&mut twin.random, 8.0).with_y(0.0);
            let target = random_point(&mut twin.random, 5.0);
            twin.game.insert(twin.cameras[0], looking(eye, target));
            twin.game.update();
            twin.results()
        });
        assert!(stock.iter().zip(&ours).all(|(a, b)| a.is_view_visible == b.is_view_visible), "frame {frame}");
        listed_by_stock += count_listed(&stock);
        listed_by_ours += count_listed(&ours);
    }
    assert!(listed_by_ours * 3 < listed_by_stock * 2, "{listed_by_ours} against stock Bevy's {listed_by_stock}");
}

/// A twin with a directional light and three cameras that do no occlusion culling: perspective, orthographic and 2D.
fn twin_without_occlusion(mut game: Game, seed: u64) -> Twin {
    let cameras = vec![game.camera(Vec3::ONE, Vec3::ZERO), game.camera(Vec3::ONE, Vec3::ZERO), game.spawn(Camera2d)];
    game.insert(cameras[1], (RenderLayers::from_layers(&[0, 1]), orthographic(0.05)));
    for (order, &camera) in (0..).zip(&cameras) {
        game.insert(camera, (CullingSettings::FRUSTUM_ONLY, Camera { order, ..default() }));
    }
    let entities = vec![game.directional_light(Vec3::ONE)];
    Twin { cameras, entities, ..Twin::new(game, seed) }
}

/// The plugin replaces Bevy's visibility checks, so it must follow every rule of theirs.
#[test]
fn without_occlusion_every_result_is_stock_bevys() {
    for seed in 0..3 {
        let mut twins = [Game::stock(), Game::new()].map(|game| twin_without_occlusion(game, seed));
        let mut casters_compared = 0;
        for frame in 0..120 {
            let [stock, ours] = twins.each_mut().map(|twin| {
                for _ in 0..8 {
                    twin.change_at_random();
                }
                let eye = random_point(&mut twin.random, 20.0);
                let target = random_point(&mut twin.random, 5.0);
                twin.game.insert(twin.cameras[frame % 2], looking(eye, target));
                twin.game.edit::<Camera>(twin.cameras[1]).is_active = frame % 7 != 0;
                twin.game.update();
                twin.results()
            });

            assert_eq!(ours.len(), stock.len());
            for (index, (ours, stock)) in ours.iter().zip(&stock).enumerate() {
                assert_eq!(ours, stock, "seed {seed}, frame {frame}, entity {index}");
            }
            casters_compared += count_listed(&stock[twins[0].cameras.len()..]);
        }
        assert!(casters_compared > 2000, "only {casters_compared} shadow casters were compared");
    }
}
