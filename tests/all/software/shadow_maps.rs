//! The software renderer's shadow maps against rays, and the pages that it keeps against a game that has kept none.

use bevy::{
    camera::visibility::RenderLayers,
    light::{DirectionalLightShadowMap, NotShadowCaster},
    prelude::*,
};
use bevy_sightline::SoftwareCamera;
use fastrand::Rng;

use super::lighting::{LIGHT_POSITION, Yard, assert_shadows_near_rays};
use crate::support::{Game, atlas, looking, pick, random_point};

/// Adds the light, checks its shadows, and takes it away again. `w` is 0 for a directional light, and otherwise 1.
#[track_caller]
fn assert_map_is_near_rays(yard: &mut Yard, light: impl Bundle, target: Vec3, w: f32) {
    const FILTER_PIXELS: f64 = 3.0;
    let light = yard.game.spawn((light, looking(LIGHT_POSITION, target)));
    assert!(assert_shadows_near_rays(&mut yard.game, yard.camera, LIGHT_POSITION.extend(w), FILTER_PIXELS) > 300);
    yard.game.despawn(light);
}

#[test]
fn maps_of_all_three_lights_are_within_their_filter_of_rays() {
    let mut yard = Yard::new(10.0);
    yard.game.insert(yard.camera, SoftwareCamera::default());
    // The spot light's map has this size too, and spans 150 degrees.
    yard.game.insert_resource(DirectionalLightShadowMap { size: 4096 });

    let directional = DirectionalLight { shadow_maps_enabled: true, ..default() };
    assert_map_is_near_rays(&mut yard, directional, Vec3::ZERO, 0.0);

    let point = PointLight { shadow_maps_enabled: true, range: 200.0, intensity: 1e8, ..default() };
    assert_map_is_near_rays(&mut yard, point, Vec3::ZERO, 1.0);

    let spot = SpotLight {
        shadow_maps_enabled: true,
        range: 200.0,
        intensity: 1e8,
        inner_angle: 1.25,
        outer_angle: 1.3,
        ..default()
    };
    let almost_below = LIGHT_POSITION.with_y(0.0) + 0.01;
    assert_map_is_near_rays(&mut yard, spot, almost_below, 1.0);
}

/// A change that a kept page of a shadow map could miss.
#[derive(Clone, Copy, Debug)]
enum Edit {
    Move,
    Hide,
    StopCasting,
    ChangeLayer,
    Despawn,
    Spawn,
    ReplaceMesh,
    ReplaceMask,
    MoveLight,
    MoveCamera,
}

/// A [`Yard`] with shadow maps. Two with the same seed and the same edits have the same scene.
struct EditedYard {
    game: Game,
    camera: Entity,
    meshes: Vec<Entity>,
    lights: [Entity; 2],
    random: Rng,
}

impl EditedYard {
    fn new(seed: u64) -> Self {
        let Yard { mut game, camera, meshes } = Yard::new(10.0);
        game.insert(camera, SoftwareCamera::default());
        let lights = [game.directional_light([0.62, 0.72, 0.31]), game.point_light([1.0, 4.0, 0.0], 20.0)];
        Self { game, camera, meshes, lights, random: Rng::with_seed(seed) }
    }

    /// Makes the edit to a random block, or with a random position.
    fn edit(&mut self, edit: Edit) {
        let Self { game, camera, meshes, lights, random } = self;
        let block = meshes[random.usize(1..meshes.len())];
        let point = random_point(random, 3.0);
        match edit {
            Edit::Move => game.edit::<Transform>(block).translation = point.with_y(1.5),
            Edit::Hide => game.insert(block, Visibility::Hidden),
            Edit::StopCasting => game.insert(block, NotShadowCaster),
            Edit::ChangeLayer => game.insert(block, RenderLayers::layer(3)),
            Edit::Despawn => game.despawn(meshes.swap_remove(1)),
            Edit::Spawn => meshes.push(game.cube(point.with_y(2.0))),
            // These two draw a frame with a new asset, and then change only the asset.
            Edit::ReplaceMesh => {
                let mesh = game.add(Sphere::new(0.7));
                game.insert(block, Mesh3d(mesh.clone()));
                game.update();
                game.replace(&mesh, Cuboid::new(2.0, 0.1, 0.1));
            }
            Edit::ReplaceMask => {
                let stripes = |width: u32| atlas(false, move |texel| (texel.x / width).is_multiple_of(2));
                let image = game.add(stripes(16));
                let base_color_texture = Some(image.clone());
                game.paint(
                    block,
                    StandardMaterial { base_color_texture, alpha_mode: AlphaMode::Mask(0.5), ..default() },
                );
                game.update();
                game.replace(&image, stripes(4));
            }
            Edit::MoveLight => game.insert(pick(random, lights), looking(point.with_y(5.0), Vec3::ZERO)),
            Edit::MoveCamera => game.insert(*camera, looking(vec3(point.x * 3.0, 6.0, 8.0), point)),
        }
    }

    /// A yard that has had these edits with its camera off, so that it has drawn no page yet.
    fn fresh(seed: u64, edits: &[Edit]) -> Self {
        let mut yard = Self::new(seed);
        yard.game.edit::<Camera>(yard.camera).is_active = false;
        for &edit in edits {
            yard.edit(edit);
        }
        yard.game.edit::<Camera>(yard.camera).is_active = true;
        yard
    }
}

#[test]
fn kept_pages_show_what_fresh_ones_would_after_any_edit() {
    use Edit::*;

    for seed in 0..2 {
        let mut edits = vec![Move, Hide, StopCasting, ChangeLayer, Despawn, Spawn, ReplaceMesh, ReplaceMask, MoveLight];
        edits.extend([MoveCamera; 3]);
        Rng::with_seed(seed).shuffle(&mut edits);

        let mut kept = EditedYard::new(seed);
        kept.game.update();
        for (index, &edit) in edits.iter().enumerate() {
            kept.edit(edit);
            let edits_so_far = &edits[..=index];
            let mut fresh = EditedYard::fresh(seed, edits_so_far);
            assert!(kept.game.screenshot() == fresh.game.screenshot(), "seed {seed}, after {edits_so_far:?}");
        }
    }
}
