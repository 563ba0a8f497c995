//! A whole level as a game ships it, filmed beside stock Bevy.

use std::path::PathBuf;

use bevy::{asset::AssetPath, light::cluster::GlobalClusterSettings, prelude::*};

use crate::{common, support::film::Film, views::Views};

/// `SIGHTLINE_LEVEL` names a `.glb` with a `.views.json` beside it. The default is the keep.
#[test]
#[ignore = "it takes minutes on lavapipe"]
fn each_view_of_a_level_as_it_ships_is_stock_bevys() {
    let level =
        std::path::absolute(std::env::var_os("SIGHTLINE_LEVEL").map_or("assets/keep.glb".into(), PathBuf::from))
            .unwrap();
    let views = Views::read(&level.with_extension("views.json")).unwrap();
    let assets = || AssetPlugin { file_path: level.parent().unwrap().to_str().unwrap().into(), ..default() };
    let Some(mut film) = Film::with(UVec2::new(1920, 1080), |plugins| plugins.set(assets()), |_| {}) else { return };
    film.change(|take| {
        // The GPU lists a cluster's lamps in any order, so that stock Bevy differs from itself by rounding.
        take.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
        let scene =
            take.world().load_asset(AssetPath::from_path_buf(level.file_name().unwrap().into()).with_label("Scene0"));
        take.game.insert(take.game.level, WorldAssetRoot(scene));
        take.game.edit::<Camera>(take.camera).is_active = false;
        while take.world().get::<Children>(take.level).is_none() {
            take.update();
        }
        take.settle();
        take.game.edit::<Camera>(take.camera).is_active = true;
        take.game.insert(take.camera, views.projection());
        take.spawn(common::sun(true));
        for view in views.transforms().iter().rev().take(8) {
            take.spawn(common::lamp(view.translation));
        }
        take.game.insert(take.camera, *views.transforms().last().unwrap());
        (0..4).for_each(|_| _ = take.shoot());
    });
    let film_view = |view| {
        film.change(|take| take.game.insert(take.camera, view));
        film.try_frame().err()
    };
    let faults: Vec<_> = views.transforms().into_iter().filter_map(film_view).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}
