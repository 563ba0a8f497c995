//! Seeded random input for the unit tests, and a brute-force ray caster in `f64` to check them by.

use fastrand::Rng;
use glam::{Affine3A, DVec2, DVec3, Mat4, Quat, Vec3};

use crate::geometry::{Bounds, Quad};

/// In a cube that reaches this far from the origin.
pub fn random_point(random: &mut Rng, reach: f32) -> Vec3 {
    (Vec3::new(random.f32(), random.f32(), random.f32()) * 2.0 - 1.0) * reach
}

pub fn random_rotation(random: &mut Rng) -> Quat {
    Quat::from_scaled_axis(random_point(random, 3.0))
}

pub fn random_bounds(random: &mut Rng, reach: f32, size: f32) -> Bounds {
    Bounds::from_center_half_size(
        random_point(random, reach).into(),
        (random_point(random, size).abs() * random.f32()).into(),
    )
}

pub fn triangle(corners: [Vec3; 3], source: u32) -> Quad {
    let [a, b, c] = corners;
    Quad { corners: [a, b, c, c], normal: (b - a).as_dvec3().cross((c - a).as_dvec3()).normalize().as_vec3(), source }
}

/// Walls on a grid, with stray triangles among them. Each is its own source.
pub fn polygon_soup(random: &mut Rng, count: u32, reach: f32) -> Vec<Quad> {
    let one = |source| {
        let centre = random_point(random, reach);
        if source % 3 == 0 {
            return triangle([(); 3].map(|()| centre + random_point(random, 1.5)), source);
        }
        let (axis, sign) = (random.usize(..3), if random.bool() { 1.0 } else { -1.0 });
        let (u, v) = (Vec3::AXES[(axis + 1) % 3] * random.u8(1..3) as f32, Vec3::AXES[(axis + 2) % 3] * sign);
        Quad {
            corners: [Vec3::ZERO, u, u + v, v].map(|corner| centre.round() + corner),
            normal: Vec3::AXES[axis] * sign,
            source,
        }
    };
    (0..count).map(one).collect()
}

/// A perspective or an orthographic projection with Bevy's reversed depth, and a pose.
pub fn random_camera(random: &mut Rng, aspect: f32, reach: f32) -> (Mat4, Affine3A) {
    let clip_from_view = match random.u8(..4) {
        0 => Mat4::orthographic_rh(-5.0 * aspect, 5.0 * aspect, -5.0, 5.0, 100.0, 0.0),
        _ => Mat4::perspective_infinite_reverse_rh(0.6 + random.f32(), aspect, 0.1),
    };
    (clip_from_view, Affine3A::from_rotation_translation(random_rotation(random), random_point(random, reach)))
}

/// From the near plane, through a point of the screen given from 0 to 1.
pub fn ray_through(camera: &(Mat4, Affine3A), screen: DVec2) -> (DVec3, DVec3) {
    let world_from_clip = Mat4::from(camera.1).as_dmat4() * camera.0.as_dmat4().inverse();
    let [near, farther] = [1.0, 0.5]
        .map(|depth| world_from_clip.project_point3(DVec3::new(screen.x * 2.0 - 1.0, 1.0 - screen.y * 2.0, depth)));
    (near, (farther - near).normalize())
}

/// Moller and Trumbore's test, on either side.
pub fn intersect_ray(quad: &Quad, (origin, direction): (DVec3, DVec3)) -> Option<f64> {
    let corners = quad.corners.map(DVec3::from);
    [[1, 2], [2, 3]].into_iter().find_map(|[second, third]| {
        let (u, v, offset) = (corners[second] - corners[0], corners[third] - corners[0], origin - corners[0]);
        let scale = 1.0 / u.dot(direction.cross(v));
        let (a, b, distance) = (
            offset.dot(direction.cross(v)) * scale,
            direction.dot(offset.cross(u)) * scale,
            v.dot(offset.cross(u)) * scale,
        );
        (a >= 0.0 && b >= 0.0 && a + b <= 1.0 && distance >= 0.0).then_some(distance)
    })
}

pub fn nearest_hit<'a>(quads: impl IntoIterator<Item = &'a Quad>, ray: (DVec3, DVec3)) -> Option<(u32, f64)> {
    quads
        .into_iter()
        .filter_map(|quad| Some((quad.source, intersect_ray(quad, ray)?)))
        .min_by(|a, b| a.1.total_cmp(&b.1))
}
