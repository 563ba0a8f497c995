//! A whole level as a game ships it, compared with stock Bevy.

use std::path::PathBuf;

use bevy::{asset::AssetPath, light::cluster::GlobalClusterSettings, prelude::*};

use crate::{common, support::ParityTest, views::Views};

/// `SIGHTLINE_LEVEL` names a `.glb` with a `.views.json` beside it. The default is the keep.
#[test]
#[ignore = "it takes minutes on lavapipe"]
fn each_view_of_a_level_as_it_ships_is_stock_bevys() {
    let level =
        std::path::absolute(std::env::var_os("SIGHTLINE_LEVEL").map_or("assets/keep.glb".into(), PathBuf::from))
            .unwrap();
    let views = Views::read(&level.with_extension("views.json")).unwrap();
    let assets = || AssetPlugin { file_path: level.parent().unwrap().to_str().unwrap().into(), ..default() };
    let Some(mut test) = ParityTest::with(UVec2::new(1920, 1080), |plugins| plugins.set(assets()), |_| {}) else {
        return;
    };
    test.change(|run| {
        // The GPU lists a cluster's local lights in any order, so that stock Bevy differs from itself by rounding.
        run.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
        let scene =
            run.world().load_asset(AssetPath::from_path_buf(level.file_name().unwrap().into()).with_label("Scene0"));
        run.game.insert(run.game.level, WorldAssetRoot(scene));
        run.game.edit::<Camera>(run.camera).is_active = false;
        while run.world().get::<Children>(run.level).is_none() {
            run.update();
        }
        run.settle();
        run.game.edit::<Camera>(run.camera).is_active = true;
        run.game.insert(run.camera, views.projection());
        run.spawn(common::sun(true));
        for view in views.transforms().iter().rev().take(8) {
            run.spawn(common::lamp(view.translation));
        }
        run.game.insert(run.camera, *views.transforms().last().unwrap());
        (0..4).for_each(|_| _ = run.render_frame());
    });
    let compare_view = |view| {
        test.change(|run| run.game.insert(run.camera, view));
        test.try_frame().err()
    };
    let faults: Vec<_> = views.transforms().into_iter().filter_map(compare_view).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}
