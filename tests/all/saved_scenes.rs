//! The scenes that each release saved must still load. The files in `tests/scenes` must never be edited.

use std::time::Duration;

use bevy::{
    ecs::entity::EntityHashMap,
    prelude::*,
    world_serialization::{DynamicWorld, serde::WorldDeserializer},
};
use bevy_sightline::{
    ActiveRenderer, DebugView, HiddenLineCamera, HiddenLines, Method, NotOccluding, Switch, prelude::*,
};
use serde::de::DeserializeSeed;

use crate::support::Game;

/// A scene in the first release's format, from commit 7defacb.
const FORMAT_1: &str = include_str!("../scenes/format_1.scn.ron");
/// The same scene in the second release's format, from commit 4027cd9.
const FORMAT_2: &str = include_str!("../scenes/format_2.scn.ron");

fn parse_scene(game: &Game, text: &str) -> DynamicWorld {
    let type_registry = &game.world().resource::<AppTypeRegistry>().read();
    let load_from_path = &mut game.world().resource::<AssetServer>().clone();
    let reader = WorldDeserializer { type_registry, load_from_path };
    reader.deserialize(&mut ron::Deserializer::from_str(text).unwrap()).unwrap()
}

/// The entity with this `Name`.
fn named(game: &mut Game, wanted: &'static str) -> Entity {
    game.run_system(move |names: Query<(Entity, &Name)>| {
        let (entity, _) = names.iter().find(|(_, name)| name.as_str() == wanted).unwrap();
        entity
    })
}

fn assert_markers_loaded(game: &mut Game, is_second_format: bool) {
    let entities = ["level", "door", "glass"].map(|name| named(game, name));
    let [level, door, glass] = game.world().entity(entities);
    assert!(level.contains::<StaticLevel>());
    assert!(glass.contains::<NeverOccludes>());
    assert!(door.contains::<Occluder>() && door.contains::<NeverOccluded>());
    assert_eq!(door.contains::<SolidMaterial>(), is_second_format);
}

fn assert_status_loaded(status: &LevelStatus, is_second_format: bool) {
    let counts = [status.meshes, status.tree_meshes, status.triangles, status.polygons, status.nodes, status.depth];
    assert_eq!(counts, [3, 2, 24, 12, 5, 4]);
    assert_eq!(status.bytes, 999);
    assert_eq!(status.builds, 7);
    assert!(status.ready);
    assert_eq!(status.progress, 1.0);
    assert_eq!(status.build_time, Duration::from_millis(6));

    let first_shortfall = status.shortfalls.first().map(|shortfall| shortfall.reason);
    assert_eq!(first_shortfall, is_second_format.then_some(NotOccluding::TooSmall));
}

/// A field that the first release lacked must have its default.
fn assert_camera_loaded(game: &Game, camera: Entity, is_second_format: bool) {
    let settings = game.get::<CullingSettings>(camera);
    assert!(settings.frustum && !settings.octree && settings.occlusion);
    assert_eq!(settings.shadows, !is_second_format);

    let mut software =
        SoftwareCamera::default().with_method(Method::Warnock).with_render_scale(0.5).with_anti_aliasing();
    software.debug_view = DebugView::Depth;
    software.max_threads = 3;
    if is_second_format {
        software =
            software.with_exact_shadows().with_generated_mipmaps().with_target_frame_time(Duration::from_millis(20));
    }
    assert_eq!(game.get::<SoftwareCamera>(camera), &software);

    let lines = game.get::<HiddenLineCamera>(camera);
    assert_eq!(lines.hidden, HiddenLines::Dashed);
    assert_eq!(lines.crease_angle, 0.25);
}

fn assert_resources_loaded(world: &World) {
    let debug = world.resource::<SightlineDebug>();
    assert_eq!(debug.plane_depth, 5);
    assert!(debug.is_on(Switch::EntityBoxes) && !debug.is_on(Switch::Freeze));
    assert_eq!(world.resource::<SightlineStats>().level_time, Duration::from_millis(2));
    assert_eq!(world.resource::<ActiveRenderer>(), &ActiveRenderer::Software);
}

/// Renaming or moving a type, or adding a field with no default, would break a game's saved scenes.
#[test]
fn a_scene_of_each_release_loads_whole() {
    for (text, is_second_format) in [(FORMAT_1, false), (FORMAT_2, true)] {
        let mut game = Game::new();
        parse_scene(&game, text).write_to_world(game.world_mut(), &mut EntityHashMap::new()).unwrap();
        let level = named(&mut game, "level");
        let camera = named(&mut game, "camera");

        assert_markers_loaded(&mut game, is_second_format);
        assert_status_loaded(game.get(level), is_second_format);
        assert_camera_loaded(&game, camera, is_second_format);
        assert_resources_loaded(game.world());
    }
}

/// The crate's type paths in a saved scene, sorted. It leaves out `SolidMaterial`, which the first format lacks.
fn type_paths(text: &str) -> Vec<&str> {
    let mut paths: Vec<_> = text.split('"').filter(|part| part.starts_with("bevy_sightline::")).collect();
    paths.retain(|path| !path.ends_with("::SolidMaterial"));
    paths.sort();
    paths
}

#[test]
fn a_scene_is_saved_with_the_second_releases_type_paths() {
    let game = Game::new();
    let scene = parse_scene(&game, FORMAT_1);
    let saved = scene.serialize(&game.world().resource::<AppTypeRegistry>().read()).unwrap();
    assert_eq!(type_paths(&saved), type_paths(FORMAT_2));
    assert_eq!(type_paths(&saved).len(), 11);
}

/// Editors such as Skein find a component by its short path, which the type for the first format's path must not take.
#[test]
fn the_short_type_paths_name_todays_types() {
    let game = Game::new();
    let registry = game.world().resource::<AppTypeRegistry>().read();
    assert!(registry.get_with_short_type_path("StaticLevel").unwrap().type_info().is::<StaticLevel>());
}
