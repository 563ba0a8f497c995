//! The figures of `CameraStats`, against the lists of frustum culling alone.

use std::any::TypeId;

use bevy::{
    camera::visibility::{NoCpuCulling, RenderLayers, VisibilityRange, VisibleEntities},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Game, flat, looking, random_point};

#[test]
fn occluded_is_what_occlusion_removes_from_stock_bevys_list() {
    let (mut game, mut random, mut total) = (Game::new(), Rng::with_seed(1), 0);
    game.closed_rooms(5, 0.4);
    let mut spot = move || random_point(&mut random, 1.0) * vec3(18.0, 1.0, 18.0) + vec3(16.0, 1.5, 16.0);
    let props: Vec<_> = (0..3000).map(|_| game.cube(spot())).collect();
    props.iter().step_by(3).for_each(|&prop| game.edit::<Transform>(prop).look_at(spot(), Vec3::Y));
    let [culled, stock] = [(); 2].map(|()| game.camera(Vec3::Y, Vec3::X));
    game.insert(stock, CullingSettings::FRUSTUM_ONLY);
    game.settle();

    let changes: [fn(&mut Game, Entity); 6] = [
        |_, _| {},
        |game, prop| game.insert(prop, Visibility::Hidden),
        |game, prop| game.insert(prop, RenderLayers::layer(1)),
        |game, prop| game.insert(prop, VisibilityRange::abrupt(0.0, 12.0)),
        |game, prop| game.insert(prop, NoCpuCulling),
        |game, prop| _ = game.paint(prop, flat(Color::WHITE, AlphaMode::Blend)),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        props.iter().skip(index).step_by(10).for_each(|&prop| change(&mut game, prop));
        for _ in 0..6 {
            let view = looking(spot(), spot());
            game.insert(culled, view);
            game.insert(stock, view);
            game.update();
            let [ours, all] =
                [culled, stock].map(|camera| game.get::<VisibleEntities>(camera).len(TypeId::of::<Mesh3d>()));
            let stats = game.world().resource::<SightlineStats>().camera(culled).unwrap();
            assert_eq!((stats.visible, stats.occluded), (ours, all - ours), "change {index}");
            total += stats.occluded;
        }
    }
    assert!(total > 10_000);
}

#[test]
fn a_game_whose_meshes_all_have_no_cpu_culling_gets_one_warning() {
    let mut game = Game::new();
    let [camera, ..] = game.walled_off();
    for x in 0..100 {
        let cube = game.cube([x as f32 * 0.01, 0.0, -5.0]);
        game.insert(cube, NoCpuCulling);
    }
    game.settle();
    assert_eq!(game.world().resource::<SightlineStats>().camera(camera).unwrap().occluded, 1);
    assert!(matches!(&game.warnings()[..], [only] if only.contains("100 of the game's 102 meshes have NoCpuCulling")));
}
