//! Seeded random games that are edited in every schedule. `software::parity` plays them under the software renderer.

use bevy::{
    asset::AssetEventSystems,
    camera::visibility::{RenderLayers, VisibilityRange, VisibilitySystems},
    ecs::{entity_disabling::Disabled, schedule::ScheduleLabel},
    light::{NotShadowCaster, NotShadowReceiver},
    prelude::*,
    render::{render_asset::RenderAssetBytesPerFrame, render_resource::Face},
};
use bevy_sightline::{SightlineSystems, prelude::*};
use fastrand::Rng;

use crate::support::{
    Custom, FRAME_TIME, ParityTest, Renderer, Run, Shadowless, add_hud, add_monitor, atlas, custom, flat, looking,
    pick, random_point, random_point_in, readback::prepare_after_images, seeds,
};

/// What a game has besides rooms, props and lights.
#[derive(Clone, Copy, Debug)]
struct Features {
    msaa: bool,
    pipelined_rendering: bool,
    background_compiling: bool,
    /// Bevy uploads as few assets in a frame as it can.
    rationed_uploads: bool,
    hud: bool,
    /// A second camera is active in every other frame.
    blinking_camera: bool,
    many_lights: bool,
    /// Each wall is a level of its own.
    many_levels: bool,
    /// Custom materials are declared solid by `SolidMaterialPlugin`, and otherwise by `SolidMaterial`.
    solid_by_type: bool,
    gpu_clusters: bool,
}

impl Features {
    /// An odd seed has the opposite features of the seed before it, so that two seeds have them all.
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

/// Edits a game at random. Both runs get the same edits, since their editors have the same seed and matching lists.
#[derive(Resource)]
struct Editor {
    random: Rng,
    features: Features,
    is_on: bool,
    walls: Vec<Entity>,
    props: Vec<Entity>,
    glass: Vec<Entity>,
    local_lights: Vec<Entity>,
    /// The blinking camera.
    monitor: Option<Entity>,
    /// Textures that materials name, and that have not loaded yet.
    late_textures: Vec<Handle<Image>>,
    /// Meshes that entities name, and that have not loaded yet.
    late_meshes: Vec<Handle<Mesh>>,
    /// The entities that have been given such a mesh.
    remeshed: Vec<Entity>,
}

/// A material that is blended, masked away entirely, or most often opaque with some cull mode.
fn random_material(random: &mut Rng) -> StandardMaterial {
    let color = Color::hsl(random.f32() * 360.0, 0.7, 0.6);
    let cull_mode = pick(random, &[Some(Face::Back), Some(Face::Back), Some(Face::Front), None]);
    match random.u8(..8) {
        0 => color.with_alpha(0.4).into(),
        1 => flat(color.with_alpha(0.2), AlphaMode::Mask(0.5)),
        _ => StandardMaterial { cull_mode, ..color.into() },
    }
}

/// A point inside the rooms. No two things are placed alike, so that no two surfaces fight for a pixel: which would
/// win is up to Bevy's order of drawing.
fn random_position(random: &mut Rng) -> Vec3 {
    random_point_in(random, vec3(8.0, 1.5, 8.0), vec3(11.0, 1.0, 11.0))
}

/// A place inside the rooms, facing another.
fn random_pose(random: &mut Rng) -> Transform {
    looking(random_position(random), random_position(random))
}

/// Replaces the entity's material, whatever its type, and sets whether it has `SolidMaterial`.
fn repaint<M: Material>(world: &mut World, entity: Entity, material: M, is_solid: bool) {
    type AnyMaterial = (MeshMaterial3d<StandardMaterial>, MeshMaterial3d<Custom>, MeshMaterial3d<Shadowless>);
    let material = world.add_asset::<M>(material);
    let mut entity = world.entity_mut(entity);
    entity.remove::<(AnyMaterial, SolidMaterial)>().insert(MeshMaterial3d(material));
    if is_solid {
        entity.insert(SolidMaterial);
    }
}

impl Editor {
    fn paint_custom(&mut self, world: &mut World, entity: Entity) {
        if self.random.u8(..4) == 0 {
            return repaint(world, entity, Shadowless {}, true);
        }
        let base = random_material(&mut self.random);
        // Only a blend shows in the pipeline, so a mask with holes must not be declared solid.
        let is_solid = !self.features.solid_by_type && !matches!(base.alpha_mode, AlphaMode::Mask(_));
        repaint(world, entity, custom(base), is_solid);
    }

    /// Gives the entity a texture that has not loaded. Half of these never load.
    fn paint_with_late_texture(&mut self, world: &mut World, entity: Entity) {
        let texture = world.resource::<Assets<Image>>().reserve_handle();
        if self.random.bool() {
            self.late_textures.push(texture.clone());
        }
        let alpha_mode = if self.random.bool() { AlphaMode::Opaque } else { AlphaMode::Mask(0.5) };
        repaint(world, entity, StandardMaterial { base_color_texture: Some(texture), alpha_mode, ..default() }, false);
    }

    fn give_late_mesh(&mut self, world: &mut World, entity: Entity) {
        let mesh = world.resource::<Assets<Mesh>>().reserve_handle();
        world.entity_mut(entity).insert(Mesh3d(mesh.clone()));
        self.late_meshes.push(mesh);
        self.remeshed.push(entity);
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

    /// Makes one random edit. `is_late` says that the visibility check has run.
    ///
    /// Nothing is despawned late, since stock Bevy then has no one right image: see `frame_timing`.
    fn edit(&mut self, world: &mut World, is_late: bool) {
        type Markers = (NotShadowCaster, NotShadowReceiver, RenderLayers, VisibilityRange, Occluder, Disabled);

        let random = &mut self.random;
        let light = pick(random, &self.local_lights);
        let meshes = if random.u8(..3) == 0 { &mut self.props } else { &mut self.walls };
        let index = random.usize(..meshes.len());
        let entity = meshes[index];
        let choice = random.u8(..20);
        // The harness shows this only if the test fails.
        println!("edit {choice} of {entity} or {light}, late: {is_late}");

        let mut mesh = world.entity_mut(entity);
        match choice {
            0 if !is_late => {
                mesh.despawn();
                meshes.swap_remove(index);
            }
            1 | 2 => mesh.get_mut::<Transform>().unwrap().translation += random_point(random, 1.5),
            3 => mesh.get_mut::<Visibility>().unwrap().toggle_inherited_hidden(),
            4 => _ = mesh.insert(Occluder),
            5 => repaint(world, entity, random_material(random), false),
            6 | 7 => self.paint_custom(world, entity),
            8 => {
                if let Some(handle) = mesh.get::<MeshMaterial3d<StandardMaterial>>().cloned() {
                    let material = random_material(random);
                    world.resource_mut::<Assets<StandardMaterial>>().insert(&handle, material).unwrap();
                }
            }
            9 => _ = mesh.insert(NotShadowCaster),
            10 => {
                let new_layers = RenderLayers::layer(random.usize(..2));
                match mesh.get_mut::<RenderLayers>() {
                    Some(mut layers) => *layers = new_layers,
                    None => _ = mesh.insert(new_layers),
                }
            }
            11 => _ = mesh.insert((NotShadowReceiver, VisibilityRange::abrupt(0.0, 9.0))),
            12 => _ = mesh.remove::<Markers>(),
            13 => world.get_mut::<Visibility>(light).unwrap().toggle_inherited_hidden(),
            14 => self.paint_with_late_texture(world, entity),
            15 if !is_late => self.give_late_mesh(world, entity),
            16 | 17 if !is_late => self.load_late_assets(world),
            _ => _ = world.entity_mut(light).insert(random_pose(random)),
        }
    }
}

/// A system that makes an edit in one frame out of four.
fn sometimes_edit<const IS_LATE: bool>(world: &mut World) {
    world.try_resource_scope(|world, mut editor: Mut<Editor>| {
        if editor.is_on && editor.random.u8(..4) == 0 {
            editor.edit(world, IS_LATE);
        }
    });
}

/// A system for what goes on in every frame: the glass drifts, and the second camera blinks.
fn animate(
    mut editor: If<ResMut<Editor>>,
    mut transforms: Query<&mut Transform>,
    mut cameras: Query<&mut Camera>,
    mut meshes: Query<&mut Mesh3d>,
) {
    let Editor { random, is_on: true, glass, monitor, remeshed, .. } = &mut *editor.0 else { return };
    for &pane in glass.iter() {
        transforms.get_mut(pane).unwrap().translation += random_point(random, 0.8) * vec3(1.0, 0.05, 1.0);
    }
    if let Some(mut monitor) = monitor.and_then(|monitor| cameras.get_mut(monitor).ok()) {
        monitor.is_active = !monitor.is_active;
    }

    // Stock Bevy never draws a mesh that was held back while it was in view, unless the game does this.
    for &entity in remeshed.iter() {
        if let Ok(mut mesh) = meshes.get_mut(entity) {
            mesh.set_changed();
        }
    }
}

/// Builds rooms whose walls are a little out of line, some with gaps. Returns the level's meshes, the floor first.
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

    // These screens have one side, so their cull mode matters.
    for _ in 0..8 {
        let screen = run.shape(Rectangle::from_length(1.0), random_pose(random).with_scale(Vec3::splat(3.0)));
        run.join_level(screen);
    }
    run.get::<Children>(run.level).to_vec()
}

/// Spawns blocks whose sides are from `least_size` to `least_size + spread` long.
fn scatter_blocks(run: &mut Run, random: &mut Rng, count: usize, least_size: f32, spread: f32) -> Vec<Entity> {
    (0..count).map(|_| run.block(random_position(random), random_point(random, spread).abs() + least_size)).collect()
}

/// Spawns four lights with shadows, and some small ones without. Returns the local lights.
fn add_lights(run: &mut Run, random: &mut Rng, small_lights: usize) -> Vec<Entity> {
    let mut local_lights = vec![
        run.spot_light(random_position(random), random_position(random), 15.0),
        run.point_light(random_position(random), 10.0),
        run.point_light(random_position(random), 10.0),
    ];
    for _ in 0..small_lights {
        let light = PointLight { range: 2.0 + random.f32() * 2.0, intensity: 30_000.0, ..default() };
        local_lights.push(run.spawn((light, Transform::from_translation(random_position(random)))));
    }
    run.directional_light([0.62, 0.72, 0.31]);
    local_lights
}

/// Builds the seed's scene, and adds an [`Editor`] that is switched off.
fn build_game(run: &mut Run, seed: u64, features: Features) {
    let mut random = Rng::with_seed(seed);
    if !features.gpu_clusters {
        run.cluster_on_cpu();
    }

    let mut walls = build_rooms(run, &mut random);
    let props = scatter_blocks(run, &mut random, 80, 0.1, 0.6);
    let glass = scatter_blocks(run, &mut random, 16, 0.8, 1.0);
    for (meshes, alpha) in [(&walls, 1.0), (&props, 1.0), (&glass, 0.6)] {
        for &mesh in meshes {
            run.paint(mesh, Color::hsla(random.f32() * 360.0, 0.7, 0.6, alpha).into());
        }
    }
    if features.many_levels {
        run.split_level();
    }
    let local_lights = add_lights(run, &mut random, if features.many_lights { 60 } else { 1 });

    let monitor = features.blinking_camera.then(|| add_monitor(run, random_pose(&mut random)));
    let hud = features.hud.then(|| add_hud(run));
    for camera in [Some(run.camera), monitor, hud].into_iter().flatten() {
        run.insert(camera, if features.msaa { Msaa::Sample4 } else { Msaa::Off });
    }

    // The floor is never edited.
    walls.remove(0);
    let mut editor = Editor {
        random,
        features,
        is_on: false,
        walls,
        props,
        glass,
        local_lights,
        monitor,
        late_textures: Vec::new(),
        late_meshes: Vec::new(),
        remeshed: Vec::new(),
    };
    for wall in editor.walls.clone().into_iter().step_by(3) {
        editor.paint_custom(run.world_mut(), wall);
    }
    run.insert_resource(editor);
}

/// Adds the game's materials, and an editing system in each schedule.
fn configure(app: &mut App, features: Features) {
    app.add_plugins((MaterialPlugin::<Custom>::default(), MaterialPlugin::<Shadowless>::default()));
    prepare_after_images::<Custom>(app);
    if features.solid_by_type {
        app.add_plugins(SolidMaterialPlugin::<Custom>::default());
    }

    // `FixedUpdate` then runs once in each frame, however many frames the level takes to build.
    app.insert_resource(Time::<Fixed>::from_duration(FRAME_TIME));
    for schedule in [First.intern(), PreUpdate.intern(), FixedUpdate.intern()] {
        app.add_systems(schedule, sometimes_edit::<false>);
    }
    app.add_systems(Update, (sometimes_edit::<false>, animate).chain());

    // Unordered, a system could run before one of Bevy's in one run and after it in the other.
    let early = sometimes_edit::<false>
        .before(TransformSystems::Propagate)
        .before(VisibilitySystems::VisibilityPropagate)
        .before(AssetEventSystems);
    let late = sometimes_edit::<true>.after(VisibilitySystems::MarkNewlyHiddenEntitiesInvisible);
    app.add_systems(PostUpdate, (early, late));
    app.add_systems(Last, sometimes_edit::<true>.before(SightlineSystems::SoftwareRender));
}

/// Plays the seed's game, and compares every frame. Does nothing if the renderer needs a driver and there is none.
pub fn compare_random_game(seed: u64, renderer: Renderer) {
    let features = Features::of(seed);
    let Some(mut test) = ParityTest::under(renderer, |app| configure(app, features)) else { return };
    let context = format!("seed {seed}, {renderer:?}, {features:?}");
    test.context = context.clone();

    // Until Bevy's clustering is compiled it finds no depth for the clusters, and stock Bevy loses far lights.
    test.settle();
    test.change(|run| build_game(run, seed, features));
    test.settle();
    test.change(|run| {
        run.world_mut().resource_mut::<Editor>().is_on = true;
        if features.rationed_uploads {
            run.insert_resource(RenderAssetBytesPerFrame::new(1));
        }
    });

    let mut random = Rng::with_seed(seed);
    let mut view = Transform::IDENTITY;
    let mut occluded = 0;
    let mut casters_culled = 0;
    let mut frames_compared = 0;
    for frame in 0..80 {
        // The camera walks in a curve, and now and then jumps.
        if frame % 8 == 0 {
            view = random_pose(&mut random);
        }
        view.translation += view.forward() * 0.3;
        view.rotate_y(0.1);
        test.change(|run| run.insert_on_camera(view));
        println!("frame {frame}");
        test.frame();

        occluded += test.ours.camera_stats(test.ours.camera).occluded;
        casters_culled += test.ours.shadow_stats().out_of_sight;
        frames_compared += usize::from(!test.stock.was_compiling);
    }
    assert!(occluded > 300 && casters_culled > 300, "{context}: {occluded} occluded, {casters_culled} casters culled");
    assert!(frames_compared > 50, "{context}: {frames_compared} frames were compared");
}

#[test]
fn no_frame_of_a_random_game_differs_from_stock_bevys() {
    for seed in seeds() {
        let features = Features::of(seed);
        let renderer = Renderer::Gpu {
            is_pipelined: features.pipelined_rendering,
            compiles_in_background: features.background_compiling,
        };
        compare_random_game(seed, renderer);
    }
}
