//! Masked, blended and declared solid walls must occlude only where Bevy draws them opaque.

use bevy::{prelude::*, render::render_resource::Face};
use bevy_sightline::prelude::*;

use crate::support::{
    CUBE, Custom, ParityTest, Run, WALL, add_red_cube, atlas, custom, deferred, fixed_handle, flat, left_half_material,
};

/// Spawns a wall with one side, which faces the camera, and a red cube behind it.
fn add_quad_and_cube(run: &mut Run) {
    let wall = run.shape(Rectangle::from_length(20.0), default());
    run.join_level(wall);
    run.label(WALL, wall);
    add_red_cube(run);
}

#[test]
fn a_hole_that_is_painted_into_an_atlas_shows_at_once() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    let image = fixed_handle();
    test.change(add_quad_and_cube);
    for alpha_mode in [AlphaMode::Mask(0.5), AlphaMode::Blend, AlphaMode::AlphaToCoverage] {
        // All holes are in the half of the atlas that the wall does not use.
        test.change(|run| {
            run.replace(&image, atlas(true, |texel| texel.x >= 8));
            run.game.paint(run.entity(WALL), left_half_material(&image, alpha_mode));
        });
        let without_hole = test.settle();
        assert!(!test.ours.keeps(CUBE), "{alpha_mode:?}");

        test.change(|run| run.replace(&image, atlas(true, |texel| texel == UVec2::new(4, 8))));
        assert!(test.settle() != without_hole, "{alpha_mode:?}");
        assert!(test.ours.keeps(CUBE), "{alpha_mode:?}");
    }
}

/// A blended wall writes no depth, and Bevy sorts blended meshes by their centres. So glass behind it can show.
#[test]
fn glass_that_bevy_draws_over_a_blended_wall_stays() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        add_quad_and_cube(run);
        let wall = run.entity(WALL);
        run.paint(wall, flat(Color::WHITE, AlphaMode::Blend));
        // The wall passes in front of the glass, but its centre is farther away.
        run.insert(wall, Transform::from_xyz(6.0, 0.0, -3.5).with_rotation(Quat::from_rotation_y(0.6)));
        let glass = run.block([-1.5, 0.0, 0.0], Vec3::splat(0.6));
        run.paint(glass, flat(Color::srgba(0.0, 0.0, 1.0, 0.5), AlphaMode::Blend));
    });
    let image = test.settle();
    assert!(!test.ours.keeps(CUBE));
    assert!(image.pixels().any(|pixel| pixel[2] > pixel[0].saturating_add(20)), "the blue glass shows");
}

/// Only its pipeline tells which faces of a custom material are culled.
#[test]
fn a_wall_declared_solid_hides_from_the_side_that_its_pipeline_draws() {
    let add_material = |app: &mut App| {
        app.add_plugins((MaterialPlugin::<Custom>::default(), SolidMaterialPlugin::<Custom>::default()));
    };
    let Some(mut test) = ParityTest::new(add_material) else { return };
    test.change(add_quad_and_cube);
    let material = fixed_handle::<Custom>();
    for cull_mode in [Some(Face::Back), Some(Face::Front), None] {
        test.change(|run| {
            run.replace(&material, custom(StandardMaterial { cull_mode, ..default() }));
            run.game.swap_material(run.entity(WALL), &material);
        });
        test.settle();
        assert_eq!(test.ours.keeps(CUBE), cull_mode == Some(Face::Front));
    }
}

/// The declaration must not outweigh what the renderer reports of the material.
#[test]
fn a_mesh_declared_solid_stops_hiding_as_it_fades_or_is_deferred() {
    for is_solid_by_type in [false, true] {
        let add_material = |app: &mut App| {
            app.add_plugins(MaterialPlugin::<Custom>::default());
            if is_solid_by_type {
                app.add_plugins(SolidMaterialPlugin::<Custom>::default());
            }
        };
        let Some(mut test) = ParityTest::new(add_material) else { return };
        let material = fixed_handle::<Custom>();
        test.change(|run| {
            add_quad_and_cube(run);
            run.replace(&material, custom(default()));
            let wall = run.entity(WALL);
            run.swap_material(wall, &material);
            if !is_solid_by_type {
                run.insert(wall, SolidMaterial);
            }
        });
        test.settle();
        assert!(!test.ours.keeps(CUBE));

        let base = if is_solid_by_type { deferred() } else { Color::WHITE.with_alpha(0.3).into() };
        test.change(|run| run.replace(&material, custom(base.clone())));
        test.settle();
        assert!(test.ours.keeps(CUBE));
    }
}
