//! Masked, blended and declared solid walls, compared with stock Bevy.

use bevy::{prelude::*, render::render_resource::Face};
use bevy_sightline::prelude::*;

use crate::support::{Custom, ParityTest, Plain, Run, atlas, flat, of_left_half};

const WALL: usize = 0;
const CUBE: usize = 1;

/// A wall with one side, and a red cube behind it.
fn wall_and_cube(run: &mut Run) {
    let (wall, cube) =
        (run.shape(Rectangle::from_length(20.0), default()), run.block([0.0, 0.0, -3.0], Vec3::splat(2.0)));
    run.join_level(wall);
    run.paint(cube, flat(Color::srgb(1.0, 0.0, 0.0), AlphaMode::Opaque));
    run.things = vec![wall, cube];
}

#[test]
fn a_hole_that_is_painted_into_an_atlas_shows_at_once() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    let image = Handle::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    test.change(wall_and_cube);
    for mode in [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::AlphaToCoverage] {
        test.change(|run| {
            run.replace(&image, atlas(true, |texel| texel.x >= 8));
            run.game.paint(run.things[WALL], of_left_half(&image, mode));
        });
        let whole = test.settle();
        assert!(!test.ours.keeps(CUBE), "{mode:?}");
        test.change(|run| run.replace(&image, atlas(true, |texel| texel == UVec2::new(4, 8))));
        assert!(test.settle() != whole && test.ours.keeps(CUBE));
    }
}

#[test]
fn glass_that_bevy_draws_over_a_blended_wall_stays() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        wall_and_cube(run);
        let wall = run.things[WALL];
        run.paint(wall, flat(Color::WHITE, AlphaMode::Blend));
        // The wall's centre is then farther than the glass's.
        run.insert(wall, Transform::from_xyz(6.0, 0.0, -3.5).with_rotation(Quat::from_rotation_y(0.6)));
        let glass = run.block([-1.5, 0.0, 0.0], Vec3::splat(0.6));
        run.paint(glass, flat(Color::srgba(0.0, 0.0, 1.0, 0.5), AlphaMode::Blend));
        run.things.push(glass);
    });
    let picture = test.settle();
    assert!(!test.ours.keeps(CUBE) && picture.pixels().any(|pixel| pixel[2] > pixel[0].saturating_add(20)));
}

#[test]
fn a_wall_declared_solid_hides_from_the_side_that_its_pipeline_draws() {
    let Some(mut test) = ParityTest::new(|app| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
    }) else {
        return;
    };
    test.change(wall_and_cube);
    let handle = Handle::<Custom>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    for cull_mode in [Some(Face::Back), Some(Face::Front), None] {
        test.change(|run| {
            run.replace(&handle, Custom { base: StandardMaterial { cull_mode, ..default() }, extension: Plain {} });
            run.game.remove::<MeshMaterial3d<StandardMaterial>>(run.things[WALL]);
            run.game.insert(run.things[WALL], MeshMaterial3d(handle.clone()));
        });
        test.settle();
        assert_eq!(test.ours.keeps(CUBE), cull_mode == Some(Face::Front));
    }
}

#[test]
fn a_mesh_declared_solid_stops_hiding_as_it_fades_or_is_deferred() {
    for by_type in [false, true] {
        let Some(mut test) = ParityTest::new(|app| {
            app.add_plugins(MaterialPlugin::<Custom>::default());
            if by_type {
                app.add_plugins(SolidMaterialPlugin::<Custom>::default());
            }
        }) else {
            return;
        };
        let handle = Handle::<Custom>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
        test.change(|run| {
            wall_and_cube(run);
            run.replace(&handle, Custom { base: default(), extension: Plain {} });
            let wall = run.things[WALL];
            run.remove::<MeshMaterial3d<StandardMaterial>>(wall);
            run.insert(wall, MeshMaterial3d(handle.clone()));
            if !by_type {
                run.insert(wall, SolidMaterial);
            }
        });
        test.settle();
        assert!(!test.ours.keeps(CUBE));
        let deferred =
            StandardMaterial { opaque_render_method: bevy::material::OpaqueRendererMethod::Deferred, ..default() };
        let base = if by_type { deferred } else { Color::WHITE.with_alpha(0.3).into() };
        test.change(|run| run.replace(&handle, Custom { base: base.clone(), extension: Plain {} }));
        test.settle();
        assert!(test.ours.keeps(CUBE));
    }
}
