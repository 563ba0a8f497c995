//! Seeded random input for the unit tests, and a brute-force ray caster in `f64` to check them by.

use fastrand::Rng;
use glam::{Affine3A, DVec2, DVec3, Mat4, Quat, Vec3};

use crate::geometry::{Bounds, Quad};

/// A ray's origin and its direction.
pub type Ray = (DVec3, DVec3);
/// A camera's `clip_from_view` and its `world_from_view`.
pub type TestCamera = (Mat4, Affine3A);

/// A point in the cube that reaches `extent` from the origin along each axis.
pub fn random_point(random: &mut Rng, extent: f32) -> Vec3 {
    (Vec3::new(random.f32(), random.f32(), random.f32()) * 2.0 - 1.0) * extent
}

pub fn random_rotation(random: &mut Rng) -> Quat {
    Quat::from_scaled_axis(random_point(random, 3.0))
}

/// A box whose centre is within `extent` of the origin along each axis.
pub fn random_bounds(random: &mut Rng, extent: f32, max_half_size: f32) -> Bounds {
    let center = random_point(random, extent);
    let half_size = random_point(random, max_half_size).abs() * random.f32();
    Bounds::from_center_half_size(center.into(), half_size.into())
}

pub fn triangle(corners: [Vec3; 3], source: u32) -> Quad {
    let [a, b, c] = corners;
    let normal = (b - a).as_dvec3().cross((c - a).as_dvec3()).normalize();
    Quad { corners: [a, b, c, c], normal: normal.as_vec3(), source }
}

/// Rectangles on a grid, as the walls of a level are, with every third polygon a triangle at any angle. Each polygon is
/// its own source.
pub fn polygon_soup(random: &mut Rng, count: u32, extent: f32) -> Vec<Quad> {
    let mut quads = Vec::new();
    for source in 0..count {
        let center = random_point(random, extent);
        if source % 3 == 0 {
            let corners = [(); 3].map(|()| center + random_point(random, 1.5));
            quads.push(triangle(corners, source));
        } else {
            quads.push(random_rectangle(random, center.round(), source));
        }
    }
    quads
}

/// A rectangle of one unit by one or two, which faces either way along an axis.
fn random_rectangle(random: &mut Rng, first_corner: Vec3, source: u32) -> Quad {
    let axis = random.usize(..3);
    let sign = if random.bool() { 1.0 } else { -1.0 };
    let u = Vec3::AXES[(axis + 1) % 3] * random.u8(1..3) as f32;
    let v = Vec3::AXES[(axis + 2) % 3] * sign;
    let corners = [Vec3::ZERO, u, u + v, v].map(|offset| first_corner + offset);
    Quad { corners, normal: Vec3::AXES[axis] * sign, source }
}

/// A perspective or an orthographic camera with Bevy's reversed depth, within `extent` of the origin along each axis.
pub fn random_camera(random: &mut Rng, aspect: f32, extent: f32) -> TestCamera {
    let clip_from_view = match random.u8(..4) {
        0 => Mat4::orthographic_rh(-5.0 * aspect, 5.0 * aspect, -5.0, 5.0, 100.0, 0.0),
        _ => Mat4::perspective_infinite_reverse_rh(0.6 + random.f32(), aspect, 0.1),
    };
    let world_from_view = Affine3A::from_rotation_translation(random_rotation(random), random_point(random, extent));
    (clip_from_view, world_from_view)
}

/// The ray from the near plane through a point of the screen, which runs from 0 at the top left to 1.
pub fn ray_through(&(clip_from_view, world_from_view): &TestCamera, screen: DVec2) -> Ray {
    let world_from_clip = Mat4::from(world_from_view).as_dmat4() * clip_from_view.as_dmat4().inverse();
    let ndc = DVec2::new(screen.x * 2.0 - 1.0, 1.0 - screen.y * 2.0);
    let near = world_from_clip.project_point3(ndc.extend(1.0));
    let farther = world_from_clip.project_point3(ndc.extend(0.5));
    (near, (farther - near).normalize())
}

/// The distance at which a ray hits a quad, from either side.
pub fn intersect_ray(quad: &Quad, ray: Ray) -> Option<f64> {
    let [a, b, c, d] = quad.corners.map(DVec3::from);
    intersect_triangle([a, b, c], ray).or_else(|| intersect_triangle([a, c, d], ray))
}

/// The test of Moller and Trumbore (1997). A triangle without area is never hit.
fn intersect_triangle([a, b, c]: [DVec3; 3], (origin, direction): Ray) -> Option<f64> {
    let edge_u = b - a;
    let edge_v = c - a;
    let offset = origin - a;
    let inverse_determinant = 1.0 / edge_u.dot(direction.cross(edge_v));

    let u = offset.dot(direction.cross(edge_v)) * inverse_determinant;
    let v = direction.dot(offset.cross(edge_u)) * inverse_determinant;
    let distance = edge_v.dot(offset.cross(edge_u)) * inverse_determinant;
    (u >= 0.0 && v >= 0.0 && u + v <= 1.0 && distance >= 0.0).then_some(distance)
}

/// The source of the first quad that a ray hits, and the distance to it.
pub fn nearest_hit<'a>(quads: impl IntoIterator<Item = &'a Quad>, ray: Ray) -> Option<(u32, f64)> {
    let hits = quads.into_iter().filter_map(|quad| Some((quad.source, intersect_ray(quad, ray)?)));
    hits.min_by(|(_, a), (_, b)| a.total_cmp(b))
}
