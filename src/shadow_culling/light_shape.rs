//! Where a caster's shadow can show, given how far a shadow map's lookups stray from the shaded point.

use glam::{Vec3A, Vec4};

use crate::geometry::{Bounds, Quad, SweptBox};

/// How far from a shaded point the texels that it reads may be, by biases and by filtering.
#[derive(Clone, Copy, Debug, Default)]
pub struct FilterRadius {
    pub constant: f32,
    /// For each unit of distance from a lamp.
    pub per_distance: f32,
}

impl FilterRadius {
    /// For a texel's ray at this distance from the lamp. It is endless for lookups that stray any way.
    pub fn at_distance(self, distance: f32) -> f32 {
        (self.constant + self.per_distance * distance) / (1.0 - self.per_distance).max(0.0)
    }

    /// The points whose lookups can find this box between themselves and a sun.
    #[inline]
    pub fn directional_shadow_volume(self, towards_sun: Vec3A, caster: &Bounds) -> SweptBox {
        SweptBox {
            center: caster.center(),
            half_size: caster.half_size() + self.constant,
            velocity: -towards_sun,
            growth_rate: Vec3A::ZERO,
            end_time: f32::INFINITY,
        }
    }
}

/// A point or spot light with shadows.
#[derive(Clone, Copy, Debug)]
pub struct LocalLightShape {
    pub position: Vec3A,
    pub range: f32,
    /// A plane that is nearer than this may be cut by a near plane of the map.
    pub near_clip_radius: f32,
    /// The sides of a spot light's map.
    pub spot_planes: Option<[Vec4; 4]>,
    pub filter_radius: FilterRadius,
}

impl LocalLightShape {
    /// The points in range whose lookups can find this box. `None` if it is too near to tell.
    #[inline]
    pub fn shadow_volume(&self, caster: &Bounds) -> Option<SweptBox> {
        let (offset, nearest) = (caster.center() - self.position, caster.distance_squared(self.position).sqrt());
        let farthest = (offset.abs() + caster.half_size()).length();
        let (stray, reach) =
            (self.filter_radius.at_distance(farthest), self.range + self.filter_radius.at_distance(self.range));
        // At time `t` it is the box scaled by `1 + t` about the lamp.
        (nearest > reach * 1e-3).then(|| SweptBox {
            center: caster.center(),
            half_size: caster.half_size() + stray,
            velocity: offset,
            growth_rate: caster.half_size() + (stray - self.filter_radius.at_distance(0.0)),
            end_time: reach / nearest - 1.0,
        })
    }

    /// The points in range that read the cube face along this axis, in 16 beams.
    pub fn cube_face_beams(&self, axis: Vec3A) -> impl Iterator<Item = SweptBox> {
        let axis = axis.round();
        let [u, v] = [1, 2].map(|turn| Vec3A::AXES[(axis.abs().max_position() + turn) % 3]);
        let (fixed, spread) = (
            self.filter_radius.at_distance(0.0),
            self.filter_radius.at_distance(3f32.sqrt()) - self.filter_radius.at_distance(0.0),
        );
        let offset = |step: u8| f32::from(step) * 0.5 - 0.75;
        (0..16).map(move |beam| SweptBox {
            center: self.position,
            half_size: Vec3A::splat(fixed),
            velocity: axis + u * offset(beam % 4) + v * offset(beam / 4),
            growth_rate: (u + v) * 0.25 + spread,
            end_time: self.bounds().half_size().x,
        })
    }

    /// Whether the map's near planes leave all of a polygon.
    pub fn is_past_near_planes(&self, quad: &Quad) -> bool {
        quad.normal.dot(quad.corners[0] - glam::Vec3::from(self.position)).abs() > self.near_clip_radius
    }

    pub fn bounds(&self) -> Bounds {
        Bounds::from_center_half_size(
            self.position,
            Vec3A::splat(self.range + self.filter_radius.at_distance(self.range)),
        )
    }
}
