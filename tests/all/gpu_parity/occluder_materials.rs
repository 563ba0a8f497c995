//! Masked, blended and vouched-for walls, filmed beside stock Bevy.

use bevy::{prelude::*, render::render_resource::Face};
use bevy_sightline::prelude::*;

use super::frame_timing::{Custom, Plain};
use crate::{
    culling::ordinary_walls::of_left_half,
    support::{
        film::{Film, Take},
        game::{atlas, flat},
    },
};

const WALL: usize = 0;
const CUBE: usize = 1;

/// A wall with one side, and a red cube behind it.
fn wall_and_cube(take: &mut Take) {
    let (wall, cube) =
        (take.shape(Rectangle::from_length(20.0), default()), take.block([0.0, 0.0, -3.0], Vec3::splat(2.0)));
    take.join_level(wall);
    take.paint(cube, flat(Color::srgb(1.0, 0.0, 0.0), AlphaMode::Opaque));
    take.things = vec![wall, cube];
}

#[test]
fn a_hole_that_is_painted_into_an_atlas_shows_at_once() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    let image = Handle::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    film.change(wall_and_cube);
    for mode in [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::AlphaToCoverage] {
        film.change(|take| {
            take.replace(&image, atlas(true, |texel| texel.x >= 8));
            take.game.paint(take.things[WALL], of_left_half(&image, mode));
        });
        let whole = film.settle();
        assert!(!film.ours.keeps(CUBE), "{mode:?}");
        film.change(|take| take.replace(&image, atlas(true, |texel| texel == UVec2::new(4, 8))));
        assert!(film.settle() != whole && film.ours.keeps(CUBE));
    }
}

#[test]
fn glass_that_bevy_draws_over_a_blended_wall_stays() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        wall_and_cube(take);
        let wall = take.things[WALL];
        take.paint(wall, flat(Color::WHITE, AlphaMode::Blend));
        // The wall's centre is then farther than the glass's.
        take.insert(wall, Transform::from_xyz(6.0, 0.0, -3.5).with_rotation(Quat::from_rotation_y(0.6)));
        let glass = take.block([-1.5, 0.0, 0.0], Vec3::splat(0.6));
        take.paint(glass, flat(Color::srgba(0.0, 0.0, 1.0, 0.5), AlphaMode::Blend));
        take.things.push(glass);
    });
    let picture = film.settle();
    assert!(!film.ours.keeps(CUBE) && picture.pixels().any(|pixel| pixel[2] > pixel[0].saturating_add(20)));
}

#[test]
fn a_vouched_wall_hides_from_the_side_that_its_pipeline_draws() {
    let Some(mut film) = Film::new(|app| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
    }) else {
        return;
    };
    film.change(wall_and_cube);
    let handle = Handle::<Custom>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
    for cull_mode in [Some(Face::Back), Some(Face::Front), None] {
        film.change(|take| {
            take.replace(&handle, Custom { base: StandardMaterial { cull_mode, ..default() }, extension: Plain {} });
            take.game.remove::<MeshMaterial3d<StandardMaterial>>(take.things[WALL]);
            take.game.insert(take.things[WALL], MeshMaterial3d(handle.clone()));
        });
        film.settle();
        assert_eq!(film.ours.keeps(CUBE), cull_mode == Some(Face::Front));
    }
}

#[test]
fn a_vouched_mesh_stops_hiding_as_it_fades_or_is_deferred() {
    for by_type in [false, true] {
        let Some(mut film) = Film::new(|app| {
            app.add_plugins(MaterialPlugin::<Custom>::default());
            if by_type {
                app.add_plugins(SolidMaterialPlugin::<Custom>::default());
            }
        }) else {
            return;
        };
        let handle = Handle::<Custom>::Uuid(bevy::asset::uuid::Uuid::from_u128(1), default());
        film.change(|take| {
            wall_and_cube(take);
            take.replace(&handle, Custom { base: default(), extension: Plain {} });
            let wall = take.things[WALL];
            take.remove::<MeshMaterial3d<StandardMaterial>>(wall);
            take.insert(wall, MeshMaterial3d(handle.clone()));
            if !by_type {
                take.insert(wall, SolidMaterial);
            }
        });
        film.settle();
        assert!(!film.ours.keeps(CUBE));
        let deferred =
            StandardMaterial { opaque_render_method: bevy::material::OpaqueRendererMethod::Deferred, ..default() };
        let base = if by_type { deferred } else { Color::WHITE.with_alpha(0.3).into() };
        film.change(|take| take.replace(&handle, Custom { base: base.clone(), extension: Plain {} }));
        film.settle();
        assert!(film.ours.keeps(CUBE));
    }
}
