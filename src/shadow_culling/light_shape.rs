//! Where a caster's shadow can show, given how far a shadow map's lookups reach from the shaded point.

use glam::{Vec3, Vec3A, Vec4};

use crate::geometry::{Bounds, Quad, SweptBox};

/// A caster that is nearer to a local light than this fraction of the light's reach may shade any direction.
const MIN_RELATIVE_CASTER_DISTANCE: f32 = 1e-3;
/// A cube face is divided into this many beams along each side.
const BEAMS_PER_SIDE: u8 = 4;

/// How far from a shaded point the texels that it reads may be, because of biases and filtering.
#[derive(Clone, Copy, Debug, Default)]
pub struct FilterRadius {
    pub constant: f32,
    /// What each unit of distance from a local light adds.
    pub per_distance: f32,
}

impl FilterRadius {
    /// The radius around a texel's ray, at this distance from the light. It is infinite if lookups can go any way.
    pub fn at_distance(self, distance: f32) -> f32 {
        // The radius grows with the shaded point's own distance, which may be greater by the radius itself. So this
        // solves `radius = constant + per_distance * (distance + radius)`.
        (self.constant + self.per_distance * distance) / (1.0 - self.per_distance).max(0.0)
    }

    /// The points whose lookups can find a caster between themselves and a directional light.
    #[inline]
    pub fn directional_shadow_volume(self, towards_light: Vec3A, caster: &Bounds) -> SweptBox {
        SweptBox {
            center: caster.center(),
            half_size: caster.half_size() + self.constant,
            velocity: -towards_light,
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
    /// A polygon whose plane is nearer to the light than this may be cut by a near plane of the shadow map.
    pub near_clip_radius: f32,
    /// The sides of a spot light's map, pointing inwards. A point light has none.
    pub spot_planes: Option<[Vec4; 4]>,
    pub filter_radius: FilterRadius,
}

impl LocalLightShape {
    /// The light's range, with the filter radius at that distance.
    #[inline]
    fn reach(&self) -> f32 {
        self.range + self.filter_radius.at_distance(self.range)
    }

    /// The points in range whose lookups can find a caster. `None` if it is too near to the light to tell.
    #[inline]
    pub fn shadow_volume(&self, caster: &Bounds) -> Option<SweptBox> {
        let offset = caster.center() - self.position;
        let nearest = caster.distance_squared(self.position).sqrt();
        // The filter radius is taken at the box's farthest corner, where it is largest.
        let farthest = (offset.abs() + caster.half_size()).length();
        let filter_radius = self.filter_radius.at_distance(farthest);
        let reach = self.reach();

        // At time `t` the shadow is the box scaled by `1 + t` about the light. Only the part of the filter radius that
        // grows with distance scales with it.
        (nearest > reach * MIN_RELATIVE_CASTER_DISTANCE).then(|| SweptBox {
            center: caster.center(),
            half_size: caster.half_size() + filter_radius,
            velocity: offset,
            growth_rate: caster.half_size() + (filter_radius - self.filter_radius.at_distance(0.0)),
            // By then even the box's nearest point has been carried out of the light's reach.
            end_time: reach / nearest - 1.0,
        })
    }

    /// The points in range that read the cube face along `axis`, as 16 beams. Their time is the distance along the
    /// axis.
    pub fn cube_face_beams(&self, axis: Vec3A) -> impl Iterator<Item = SweptBox> {
        // Rounding makes the direction exactly that of a world axis. `u` and `v` are the other two.
        let axis = axis.round();
        let axis_index = axis.abs().max_position();
        let u = Vec3A::AXES[(axis_index + 1) % 3];
        let v = Vec3A::AXES[(axis_index + 2) % 3];

        // At time 1 the face runs from -1 to 1 along `u` and `v`, and its corners are the root of 3 from the light.
        let initial_radius = self.filter_radius.at_distance(0.0);
        let radius_growth = self.filter_radius.at_distance(3f32.sqrt()) - initial_radius;
        let beam_half_width = 1.0 / f32::from(BEAMS_PER_SIDE);
        let beam_center = move |index: u8| f32::from(2 * index + 1) * beam_half_width - 1.0;

        (0..BEAMS_PER_SIDE * BEAMS_PER_SIDE).map(move |beam| SweptBox {
            center: self.position,
            half_size: Vec3A::splat(initial_radius),
            velocity: axis + u * beam_center(beam % BEAMS_PER_SIDE) + v * beam_center(beam / BEAMS_PER_SIDE),
            growth_rate: (u + v) * beam_half_width + radius_growth,
            // This is the light's reach.
            end_time: self.bounds().half_size().x,
        })
    }

    /// Whether the shadow map's near planes cut nothing off a polygon.
    pub fn is_past_near_planes(&self, quad: &Quad) -> bool {
        let plane_distance = quad.normal.dot(quad.corners[0] - Vec3::from(self.position)).abs();
        plane_distance > self.near_clip_radius
    }

    /// A cube around all that the light and its lookups reach.
    pub fn bounds(&self) -> Bounds {
        Bounds::from_center_half_size(self.position, Vec3A::splat(self.reach()))
    }
}
