//! A whole level at 1080p, with the settings that a game would ship.

use std::path::{Path, PathBuf};

use bevy::{asset::AssetPath, prelude::*};

use crate::{
    common,
    support::{ParityTest, Run},
    views::Views,
};

/// Loads the level, and waits for its trees. The camera is off meanwhile, as each frame is slow.
fn load_level(run: &mut Run, file: &Path) {
    let scene_path = AssetPath::from_path_buf(file.file_name().unwrap().into()).with_label("Scene0");
    let scene = run.world().load_asset(scene_path);
    run.game.insert(run.game.level, WorldAssetRoot(scene));

    run.game.edit::<Camera>(run.camera).is_active = false;
    while run.world().get::<Children>(run.level).is_none() {
        run.update();
    }
    run.settle();
    run.game.edit::<Camera>(run.camera).is_active = true;
}

/// `SIGHTLINE_LEVEL` names a `.glb` with a `.views.json` beside it. The default is the keep.
#[test]
#[ignore = "it takes minutes on lavapipe"]
fn each_view_of_a_level_as_it_ships_is_stock_bevys() {
    let file = std::env::var_os("SIGHTLINE_LEVEL").map_or("assets/keep.glb".into(), PathBuf::from);
    let file = std::path::absolute(file).unwrap();
    let views = Views::read(&file.with_extension("views.json")).unwrap();
    let assets = || AssetPlugin { file_path: file.parent().unwrap().to_str().unwrap().into(), ..default() };
    let Some(mut test) = ParityTest::with_plugins(UVec2::new(1920, 1080), |plugins| plugins.set(assets()), |_| {})
    else {
        return;
    };

    test.change(|run| {
        run.cluster_on_cpu();
        load_level(run, &file);
        run.insert_on_camera(views.projection());
        run.spawn(common::sun(true));
        for view in views.transforms().iter().rev().take(8) {
            run.spawn(common::lamp(view.translation));
        }

        // The first frames are not compared.
        run.insert_on_camera(*views.transforms().last().unwrap());
        for _ in 0..4 {
            run.render_frame();
        }
    });

    let mut faults = Vec::new();
    for view in views.transforms() {
        test.change(|run| run.insert_on_camera(view));
        if let Err(fault) = test.try_frame() {
            faults.push(fault);
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
