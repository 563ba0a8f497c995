//! Where a caster's shadow can show, given how far a shadow map's lookups stray from the shaded point.

use glam::{Vec3A, Vec4};

use crate::geometry::{Bounds, Quad, Sweep};

/// How far from a shaded point the texels that it reads may be, by biases and by filtering.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stray {
    pub fixed: f32,
    /// For each unit of distance from a lamp.
    pub per_distance: f32,
}

impl Stray {
    /// For a texel's ray at this distance from the lamp. It is endless for lookups that stray any way.
    pub fn at(self, distance: f32) -> f32 {
        (self.fixed + self.per_distance * distance) / (1.0 - self.per_distance).max(0.0)
    }

    /// The points whose lookups can find this box between themselves and a sun.
    #[inline]
    pub fn shadow_from_sun(self, towards_sun: Vec3A, caster: &Bounds) -> Sweep {
        Sweep {
            center: caster.center(),
            half_size: caster.half_size() + self.fixed,
            velocity: -towards_sun,
            growth: Vec3A::ZERO,
            end: f32::INFINITY,
        }
    }
}

/// A point or spot light with shadows.
#[derive(Clone, Copy, Debug)]
pub struct LampShape {
    pub position: Vec3A,
    pub range: f32,
    /// A plane that is nearer than this may be cut by a near plane of the map.
    pub blind_radius: f32,
    /// The sides of a spot light's map.
    pub sides: Option<[Vec4; 4]>,
    pub stray: Stray,
}

impl LampShape {
    /// The points in range whose lookups can find this box. `None` if it is too near to tell.
    #[inline]
    pub fn shadow_of(&self, caster: &Bounds) -> Option<Sweep> {
        let (offset, nearest) = (caster.center() - self.position, caster.distance_squared(self.position).sqrt());
        let farthest = (offset.abs() + caster.half_size()).length();
        let (stray, reach) = (self.stray.at(farthest), self.range + self.stray.at(self.range));
        // At time `t` it is the box scaled by `1 + t` about the lamp.
        (nearest > reach * 1e-3).then(|| Sweep {
            center: caster.center(),
            half_size: caster.half_size() + stray,
            velocity: offset,
            growth: caster.half_size() + (stray - self.stray.at(0.0)),
            end: reach / nearest - 1.0,
        })
    }

    /// The points in range that read the cube face along this axis, in 16 beams.
    pub fn beams_of_face(&self, axis: Vec3A) -> impl Iterator<Item = Sweep> {
        let axis = axis.round();
        let [u, v] = [1, 2].map(|turn| Vec3A::AXES[(axis.abs().max_position() + turn) % 3]);
        let (fixed, spread) = (self.stray.at(0.0), self.stray.at(3f32.sqrt()) - self.stray.at(0.0));
        let offset = |step: u8| f32::from(step) * 0.5 - 0.75;
        (0..16).map(move |beam| Sweep {
            center: self.position,
            half_size: Vec3A::splat(fixed),
            velocity: axis + u * offset(beam % 4) + v * offset(beam / 4),
            growth: (u + v) * 0.25 + spread,
            end: self.bounds().half_size().x,
        })
    }

    /// Whether the map's near planes leave all of a polygon.
    pub fn is_clear_of(&self, quad: &Quad) -> bool {
        quad.normal.dot(quad.corners[0] - glam::Vec3::from(self.position)).abs() > self.blind_radius
    }

    pub fn bounds(&self) -> Bounds {
        Bounds::around(self.position, Vec3A::splat(self.range + self.stray.at(self.range)))
    }
}
