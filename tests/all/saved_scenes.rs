//! Scenes that each release saved, loaded by today's. The files in `tests/scenes` must never be edited.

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

/// From commits 7defacb and 4027cd9.
const FORMAT_1: &str = include_str!("../scenes/format_1.scn.ron");
const FORMAT_2: &str = include_str!("../scenes/format_2.scn.ron");

fn read(game: &Game, text: &str) -> DynamicWorld {
    let type_registry = &game.world().resource::<AppTypeRegistry>().read();
    let load_from_path = &mut game.world().resource::<AssetServer>().clone();
    let reader = WorldDeserializer { type_registry, load_from_path };
    reader.deserialize(&mut ron::Deserializer::from_str(text).unwrap()).unwrap()
}

/// Returns the level, the door, the glass and the camera.
fn load(text: &str) -> (Game, [Entity; 4]) {
    let mut game = Game::new();
    read(&game, text).write_to_world(game.world_mut(), &mut EntityHashMap::new()).unwrap();
    let entities = ["level", "door", "glass", "camera"].map(|wanted| {
        game.run_system(move |named: Query<(Entity, &Name)>| {
            named.iter().find(|(_, name)| name.as_str() == wanted).unwrap().0
        })
    });
    (game, entities)
}

#[test]
fn a_scene_of_each_release_loads_whole() {
    for (text, is_second) in [(FORMAT_1, false), (FORMAT_2, true)] {
        let (game, [level, door, glass, camera]) = load(text);
        let world = game.world();
        assert!(world.entity(level).contains::<StaticLevel>() && world.entity(glass).contains::<NeverOccludes>());
        assert!(world.entity(door).contains::<Occluder>() && world.entity(door).contains::<NeverOccluded>());
        assert_eq!(world.entity(door).contains::<SolidMaterial>(), is_second);

        let status = game.get::<LevelStatus>(level);
        let counts = [status.meshes, status.tree_meshes, status.triangles, status.polygons, status.nodes, status.depth];
        assert_eq!((counts, status.bytes, status.builds), ([3, 2, 24, 12, 5, 4], 999, 7));
        assert_eq!((status.ready, status.progress, status.build_time), (true, 1.0, Duration::from_millis(6)));
        assert_eq!(
            status.shortfalls.first().map(|shortfall| shortfall.reason),
            is_second.then_some(NotOccluding::TooSmall)
        );

        // A field that the first release lacked has its default.
        let settings = game.get::<CullingSettings>(camera);
        assert_eq!(
            [settings.frustum, settings.octree, settings.occlusion, settings.shadows],
            [true, false, true, !is_second]
        );
        let mut software =
            SoftwareCamera::default().with_method(Method::Warnock).with_render_scale(0.5).with_anti_aliasing();
        software.debug_view = DebugView::Depth;
        software.max_threads = 3;
        if is_second {
            software = software
                .with_exact_shadows()
                .with_generated_mipmaps()
                .with_target_frame_time(Duration::from_millis(20));
        }
        assert_eq!(game.get::<SoftwareCamera>(camera), &software);
        let lines = game.get::<HiddenLineCamera>(camera);
        assert_eq!((lines.hidden, lines.crease_angle), (HiddenLines::Dashed, 0.25));

        let debug = world.resource::<SightlineDebug>();
        assert!(debug.plane_depth == 5 && debug.is_on(Switch::EntityBoxes) && !debug.is_on(Switch::Freeze));
        assert_eq!(world.resource::<SightlineStats>().level_time, Duration::from_millis(2));
        assert_eq!(world.resource::<ActiveRenderer>(), &ActiveRenderer::Software);
    }
}

#[test]
fn a_scene_is_saved_with_the_second_releases_type_paths() {
    let game = Game::new();
    let paths_in = |text: &str| {
        let mut paths: Vec<_> =
            text.split('"').filter(|part| part.starts_with("bevy_sightline::")).map(String::from).collect();
        paths.retain(|path| !path.ends_with("::SolidMaterial"));
        paths.sort();
        paths
    };
    let saved = read(&game, FORMAT_1).serialize(&game.world().resource::<AppTypeRegistry>().read()).unwrap();
    assert_eq!(paths_in(&saved), paths_in(FORMAT_2));
    assert_eq!(paths_in(&saved).len(), 11);
}

/// Editors such as Skein find a component by its short path.
#[test]
fn the_short_type_paths_name_todays_types() {
    let game = Game::new();
    let registry = game.world().resource::<AppTypeRegistry>().read();
    assert!(registry.get_with_short_type_path("StaticLevel").unwrap().type_info().is::<StaticLevel>());
}
