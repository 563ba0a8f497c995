//! Seeded random games, edited in every schedule, compared with stock Bevy under both renderers.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange, VisibilitySystems},
    ecs::{entity_disabling::Disabled, schedule::ScheduleLabel},
    light::{NotShadowCaster, NotShadowReceiver, cluster::GlobalClusterSettings},
    prelude::*,
    render::{render_asset::RenderAssetBytesPerFrame, render_resource::Face},
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{
    Custom, ParityTest, Plain, Renderer, Run, Shadowless, add_hud, add_monitor, atlas, flat, looking, random_point,
    readback::prepare_after_images, seeds,
};

/// What a game has besides rooms, props and lights.
#[derive(Clone, Copy, Debug)]
struct Features {
    msaa: bool,
    pipelined_rendering: bool,
    background_compiling: bool,
    rationed_uploads: bool,
    hud: bool,
    blinking_camera: bool,
    many_lights: bool,
    many_levels: bool,
    /// By `SolidMaterialPlugin`, and otherwise by `SolidMaterial`.
    solid_by_type: bool,
    gpu_clusters: bool,
}

impl Features {
    /// An odd seed has the opposite of the one before, so that two seeds have every feature.
    fn of(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed / 2);
        let mut next = || random.bool() == seed.is_multiple_of(2);
        Self {
            msaa: next(),
            pipelined_rendering: next(),
            background_compiling: next(),
            rationed_uploads: next(),
            hud: next(),
            blinking_camera: next(),
            many_lights: next(),
            many_levels: next(),
            solid_by_type: next(),
            gpu_clusters: next(),
        }
    }
}

/// Makes the same edits in both runs, since it has the same seed and the same things.
#[derive(Resource)]
struct Director {
    random: Rng,
    features: Features,
    is_on: bool,
    walls: Vec<Entity>,
    props: Vec<Entity>,
    glass: Vec<Entity>,
    local_lights: Vec<Entity>,
    monitor: Option<Entity>,
    /// Textures and meshes that materials and entities name, and that have not loaded.
    late_textures: Vec<Handle<Image>>,
    late_meshes: Vec<Handle<Mesh>>,
    /// The entities that have been given such a mesh.
    remeshed: Vec<Entity>,
}

fn material(random: &mut Rng) -> StandardMaterial {
    let color = Color::hsl(random.f32() * 360.0, 0.7, 0.6);
    let cull_mode = [Some(Face::Back), Some(Face::Back), Some(Face::Front), None][random.usize(..4)];
    match random.u8(..8) {
        0 => color.with_alpha(0.4).into(),
        1 => flat(color.with_alpha(0.2), AlphaMode::Mask(0.5)),
        _ => StandardMaterial { cull_mode, ..color.into() },
    }
}

/// Nothing is placed twice alike, so that no two surfaces fight for a pixel: who wins is up to Bevy's order of drawing.
fn spot(random: &mut Rng) -> Vec3 {
    random_point(random, 1.0) * vec3(11.0, 1.0, 11.0) + vec3(8.0, 1.5, 8.0)
}

fn repaint<M: Material>(world: &mut World, thing: Entity, material: M, is_solid: bool) {
    type Paints = (MeshMaterial3d<StandardMaterial>, MeshMaterial3d<Custom>, MeshMaterial3d<Shadowless>, SolidMaterial);
    let material = world.add_asset::<M>(material);
    let mut thing = world.entity_mut(thing);
    thing.remove::<Paints>().insert(MeshMaterial3d(material));
    if is_solid {
        thing.insert(SolidMaterial);
    }
}

impl Director {
    fn paint_custom(&mut self, world: &mut World, thing: Entity) {
        if self.random.u8(..4) == 0 {
            return repaint(world, thing, Shadowless {}, true);
        }
        let base = material(&mut self.random);
        // Only a blend shows in the pipeline, so a mask with holes must not be declared solid.
        let is_solid = !self.features.solid_by_type && !matches!(base.alpha_mode, AlphaMode::Mask(_));
        repaint(world, thing, Custom { base, extension: Plain {} }, is_solid);
    }

    /// Half of these textures never load.
    fn paint_with_late_texture(&mut self, world: &mut World, thing: Entity) {
        let texture = world.resource::<Assets<Image>>().reserve_handle();
        if self.random.bool() {
            self.late_textures.push(texture.clone());
        }
        let alpha_mode = if self.random.bool() { AlphaMode::Opaque } else { AlphaMode::Mask(0.5) };
        repaint(world, thing, StandardMaterial { base_color_texture: Some(texture), alpha_mode, ..default() }, false);
    }

    fn give_late_mesh(&mut self, world: &mut World, thing: Entity) {
        let mesh = world.resource::<Assets<Mesh>>().reserve_handle();
        world.entity_mut(thing).insert(Mesh3d(mesh.clone()));
        self.late_meshes.push(mesh);
        self.remeshed.push(thing);
    }

    fn load_late_assets(&mut self, world: &mut World) {
        for texture in self.late_textures.drain(..) {
            let has_holes = self.random.bool();
            let image = atlas(false, |texel| has_holes && texel.x < 4);
            world.resource_mut::<Assets<Image>>().insert(&texture, image).unwrap();
        }
        for mesh in self.late_meshes.drain(..) {
            world.resource_mut::<Assets<Mesh>>().insert(&mesh, Cuboid::from_length(1.0).into()).unwrap();
        }
    }

    /// Stock Bevy has no one picture for a mesh that is despawned after its check: see `frame_timing`.
    fn edit(&mut self, world: &mut World, is_late: bool) {
        let random = &mut self.random;
        let point_light = self.local_lights[random.usize(..self.local_lights.len())];
        let things = if random.u8(..3) == 0 { &mut self.props } else { &mut self.walls };
        let place = random.usize(..things.len());
        let entity = things[place];
        let mut thing = world.entity_mut(entity);
        let choice = random.u8(..20);
        println!("edit {choice} of {entity} or {point_light}, late: {is_late}");
        match choice {
            0 if !is_late => {
                thing.despawn();
                things.swap_remove(place);
            }
            1 | 2 => thing.get_mut::<Transform>().unwrap().translation += random_point(random, 1.5),
            3 => thing.get_mut::<Visibility>().unwrap().toggle_inherited_hidden(),
            4 => _ = thing.insert(Occluder),
            5 => repaint(world, entity, material(random), false),
            6 | 7 => self.paint_custom(world, entity),
            8 => {
                if let Some(handle) = thing.get::<MeshMaterial3d<StandardMaterial>>().cloned() {
                    world.resource_mut::<Assets<StandardMaterial>>().insert(&handle, material(random)).unwrap();
                }
            }
            9 => _ = thing.insert(NotShadowCaster),
            10 => match thing.get_mut::<RenderLayers>() {
                Some(mut layers) => *layers = RenderLayers::layer(random.usize(..2)),
                None => _ = thing.insert(RenderLayers::layer(random.usize(..2))),
            },
            11 => _ = thing.insert((NotShadowReceiver, VisibilityRange::abrupt(0.0, 9.0))),
            12 => {
                _ = thing
                    .remove::<(NotShadowCaster, NotShadowReceiver, RenderLayers, VisibilityRange, Occluder, Disabled)>()
            }
            13 => world.get_mut::<Visibility>(point_light).unwrap().toggle_inherited_hidden(),
            14 => self.paint_with_late_texture(world, entity),
            15 if !is_late => self.give_late_mesh(world, entity),
            16 | 17 if !is_late => self.load_late_assets(world),
            _ => _ = world.entity_mut(point_light).insert(looking(spot(random), spot(random))),
        }
    }
}

fn edit<const IS_LATE: bool>(world: &mut World) {
    world.try_resource_scope(|world, mut director: Mut<Director>| {
        if director.is_on && director.random.u8(..4) == 0 {
            director.edit(world, IS_LATE);
        }
    });
}

/// What goes on in every frame.
fn play(
    mut director: If<ResMut<Director>>,
    mut transforms: Query<&mut Transform>,
    mut cameras: Query<&mut Camera>,
    mut meshes: Query<&mut Mesh3d>,
) {
    let Director { random, is_on: true, glass, monitor, remeshed, .. } = &mut *director.0 else { return };
    for &pane in glass.iter() {
        transforms.get_mut(pane).unwrap().translation += random_point(random, 0.8) * vec3(1.0, 0.05, 1.0);
    }
    if let Some(mut monitor) = monitor.and_then(|monitor| cameras.get_mut(monitor).ok()) {
        monitor.is_active = !monitor.is_active;
    }
    // Stock Bevy never draws a mesh that was held back while it was in view, unless the game does this.
    for &entity in remeshed.iter() {
        meshes.get_mut(entity).into_iter().for_each(|mut mesh| mesh.set_changed());
    }
}

fn build_rooms(run: &mut Run, random: &mut Rng) -> Vec<Entity> {
    run.closed_rooms(3, 0.4);
    for wall in run.get::<Children>(run.level).to_vec() {
        let mut transform = run.edit::<Transform>(wall);
        transform.scale += random_point(random, 0.05).abs();
        transform.translation += random_point(random, 0.01);
        if random.u8(..4) == 0 {
            transform.scale *= 0.7;
        }
    }
    // These have one side, so their cull mode matters.
    for _ in 0..8 {
        let screen =
            run.shape(Rectangle::from_length(1.0), looking(spot(random), spot(random)).with_scale(Vec3::splat(3.0)));
        run.join_level(screen);
    }
    run.get::<Children>(run.level).to_vec()
}

fn add_local_lights(run: &mut Run, random: &mut Rng, small_ones: usize) -> Vec<Entity> {
    let mut local_lights = vec![run.spot_light(spot(random), spot(random), 15.0)];
    local_lights.extend((0..2).map(|_| run.point_light(spot(random), 10.0)));
    for _ in 0..small_ones {
        let light = PointLight { range: 2.0 + random.f32() * 2.0, intensity: 30_000.0, ..default() };
        local_lights.push(run.spawn((light, Transform::from_translation(spot(random)))));
    }
    run.directional_light([0.62, 0.72, 0.31]);
    local_lights
}

fn set_up(run: &mut Run, seed: u64, features: Features) {
    let mut random = Rng::with_seed(seed);
    if !features.gpu_clusters {
        run.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
    }
    let mut walls = build_rooms(run, &mut random);
    let props: Vec<_> =
        (0..80).map(|_| run.block(spot(&mut random), random_point(&mut random, 0.6).abs() + 0.1)).collect();
    let glass: Vec<_> =
        (0..16).map(|_| run.block(spot(&mut random), random_point(&mut random, 1.0).abs() + 0.8)).collect();
    for (things, alpha) in [(&walls, 1.0), (&props, 1.0), (&glass, 0.6)] {
        for &thing in things {
            run.paint(thing, Color::hsla(random.f32() * 360.0, 0.7, 0.6, alpha).into());
        }
    }
    if features.many_levels {
        run.split_level();
    }
    let local_lights = add_local_lights(run, &mut random, if features.many_lights { 60 } else { 1 });
    let monitor = features.blinking_camera.then(|| add_monitor(run, looking(spot(&mut random), spot(&mut random))));
    let hud = features.hud.then(|| add_hud(run));
    for camera in [Some(run.camera), monitor, hud].into_iter().flatten() {
        run.insert(camera, if features.msaa { Msaa::Sample4 } else { Msaa::Off });
    }

    // The floor stays as it is.
    walls.remove(0);
    let (late_textures, late_meshes, remeshed) = default();
    let mut director = Director {
        random,
        features,
        is_on: false,
        walls,
        props,
        glass,
        local_lights,
        monitor,
        late_textures,
        late_meshes,
        remeshed,
    };
    for wall in director.walls.clone().into_iter().step_by(3) {
        director.paint_custom(run.world_mut(), wall);
    }
    run.insert_resource(director);
}

fn add_systems(app: &mut App, features: Features) {
    app.add_plugins((MaterialPlugin::<Custom>::default(), MaterialPlugin::<Shadowless>::default()));
    prepare_after_images::<Custom>(app);
    if features.solid_by_type {
        app.add_plugins(SolidMaterialPlugin::<Custom>::default());
    }
    // Once a frame, however many frames the level takes to build.
    app.insert_resource(Time::<Fixed>::from_duration(std::time::Duration::from_millis(16)));
    for schedule in [First.intern(), PreUpdate.intern(), FixedUpdate.intern()] {
        app.add_systems(schedule, edit::<false>);
    }
    app.add_systems(Update, (edit::<false>, play).chain());
    // Unordered, a system could run before one of Bevy's in one run and after it in the other.
    let early = edit::<false>
        .before(TransformSystems::Propagate)
        .before(VisibilitySystems::VisibilityPropagate)
        .before(bevy::asset::AssetEventSystems);
    let late = edit::<true>.after(VisibilitySystems::MarkNewlyHiddenEntitiesInvisible);
    app.add_systems(PostUpdate, (early, late));
    app.add_systems(Last, edit::<true>.before(bevy_sightline::SightlineSystems::SoftwareRender));
}

/// Draws one game. Returns `None` if there is no driver.
fn compare_game(seed: u64, features: Features, renderer: Renderer) -> Option<()> {
    let mut test = ParityTest::under(renderer, |app| add_systems(app, features))?;
    let context = format!("seed {seed}, {renderer:?}, {features:?}");
    test.context = context.clone();
    // Until Bevy's clustering is compiled it finds no depth for the clusters, and stock Bevy loses far lights.
    test.settle();
    test.change(|run| set_up(run, seed, features));
    test.settle();
    test.change(|run| {
        run.world_mut().resource_mut::<Director>().is_on = true;
        if features.rationed_uploads {
            run.insert_resource(RenderAssetBytesPerFrame::new(1));
        }
    });

    let (mut random, mut view) = (Rng::with_seed(seed), Transform::IDENTITY);
    let (mut occluded, mut casters_culled, mut compared) = (0, 0, 0);
    for frame in 0..80 {
        if frame % 8 == 0 {
            view = looking(spot(&mut random), spot(&mut random));
        }
        view.translation += view.forward() * 0.3;
        view.rotate_y(0.1);
        test.change(|run| run.game.insert(run.camera, view));
        println!("frame {frame}");
        test.frame();
        let stats = test.ours.world().resource::<SightlineStats>();
        occluded += stats.camera(test.ours.camera).unwrap().occluded;
        casters_culled += stats.shadows.out_of_sight;
        compared += usize::from(!test.stock.was_compiling);
    }
    assert!(occluded > 300 && casters_culled > 300, "{context}: {occluded} occluded, {casters_culled} casters culled");
    assert!(compared > 50, "{context}: {compared} frames were compared");
    Some(())
}

#[test]
fn no_frame_of_a_random_game_differs_from_stock_bevys() {
    for seed in seeds() {
        let features = Features::of(seed);
        let renderer = Renderer::Gpu {
            is_pipelined: features.pipelined_rendering,
            compiles_in_background: features.background_compiling,
        };
        if compare_game(seed, features, renderer).is_none() {
            return;
        }
    }
}

#[test]
fn culling_changes_no_software_frame_of_a_random_game() {
    for seed in seeds() {
        compare_game(seed, Features::of(seed), Renderer::Software).unwrap();
    }
}
