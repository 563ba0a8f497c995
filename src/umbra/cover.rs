//! What walls hide from a viewpoint, exactly: no grid of samples can close a gap here.

use glam::{DVec3, DVec4, Vec3A, Vec4Swizzles};
use smallvec::SmallVec;

use crate::geometry::{Bounds, Outline, Quad, centre_of, part_inside};

/// Walls reach this share of their coordinates past their edges, so that neighbours leave no seam.
const SEAM: f64 = 8.0 * f32::EPSILON as f64;

/// Visits the opaque polygons that face the viewpoint on a ray, given by its origin, its direction and
/// its reach. The visitor gets each with its distance, and returns the new reach.
pub type WallFinder<'a> = dyn Fn(Vec3A, Vec3A, f32, &mut dyn FnMut(&Quad, f32) -> f32) + 'a;

/// The space behind a convex polygon.
#[derive(Clone)]
pub struct WallShadow {
    /// The polygon's own, and then one through each edge. All point inwards.
    planes: SmallVec<[DVec4; 6]>,
}

impl WallShadow {
    /// `None` if the polygon is seen edge-on. `outline` runs counter-clockwise about `normal`.
    pub fn new(outline: &[DVec3], normal: DVec3, viewpoint: DVec4) -> Option<Self> {
        let plane = normal.extend(-normal.dot(outline[0]));
        let seam = outline.iter().map(|corner| corner.abs().max_element()).fold(0.0, f64::max) * SEAM;
        let side = plane.dot(viewpoint);
        if side.abs() <= (seam * viewpoint.w).max(1e-6) {
            return None;
        }
        let mut planes = SmallVec::from_slice(&[plane * -side.signum()]);
        for (index, &from) in outline.iter().enumerate() {
            let Some(edge) = (outline[(index + 1) % outline.len()] - from).try_normalize() else { continue };
            let from = from + edge.cross(normal) * seam;
            let inwards = (viewpoint.xyz() - from * viewpoint.w).cross(edge).try_normalize()? * side.signum();
            planes.push(inwards.extend(-inwards.dot(from)));
        }
        (planes.len() > 3).then_some(Self { planes })
    }

    pub fn of_quad(quad: &Quad, viewpoint: DVec4) -> Option<Self> {
        Self::new(&quad.corners.map(DVec3::from)[..quad.outline().len()], quad.normal.into(), viewpoint)
    }

    /// The polygon's plane, pointing away from the viewpoint.
    pub fn wall_plane(&self) -> DVec4 {
        self.planes[0]
    }

    /// The planes through its edges.
    pub fn sides(&self) -> &[DVec4] {
        &self.planes[1..]
    }

    #[inline]
    pub fn holds(&self, bounds: &Bounds) -> bool {
        let (center, half) = (bounds.center().as_dvec3().extend(1.0), bounds.half_size().as_dvec3());
        self.planes.iter().all(|plane| plane.dot(center) > plane.xyz().abs().dot(half))
    }

    fn holds_point(&self, point: DVec3) -> bool {
        self.planes.iter().all(|plane| plane.dot(point.extend(1.0)) > 0.0)
    }

    /// Adds the parts of a polygon that are not in it to `rest`.
    fn subtract_from(&self, mut polygon: Outline, rest: &mut Vec<Outline>) {
        for &plane in &self.planes {
            if polygon.iter().any(|corner| plane.dot(corner.extend(1.0)) < 0.0) {
                rest.extend(part_inside(&polygon, -plane));
                let Some(inside) = part_inside(&polygon, plane) else { return };
                polygon = inside;
            }
        }
    }
}

/// The walls around one viewpoint, found by rays as they are needed.
pub struct Cover<'a> {
    pub viewpoint: DVec4,
    /// A camera's near plane. Nothing outside it is drawn.
    pub near: Option<DVec4>,
    /// A wall hides only what is behind it by this share of its own distance, and by this length more.
    pub depth_share: f64,
    pub depth_margin: f64,
    find: &'a WallFinder<'a>,
    walls: Vec<WallShadow>,
    /// When these run out, all that is left counts as open.
    steps_left: usize,
}

impl<'a> Cover<'a> {
    /// `steps` limits its work.
    pub fn new(viewpoint: DVec4, find: &'a WallFinder<'a>, steps: usize) -> Self {
        Self { viewpoint, near: None, depth_share: 0.0, depth_margin: 0.0, find, walls: Vec::new(), steps_left: steps }
    }

    pub fn is_spent(&self) -> bool {
        self.steps_left == 0
    }

    /// The first wall on the way to a point, if one hides it.
    pub fn wall_before(&mut self, point: DVec3) -> Option<&WallShadow> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        let back = self.viewpoint.xyz() - point * self.viewpoint.w;
        let start = point + back * self.near.map_or(1.0, |near| near.dot(point.extend(1.0)) / -near.xyz().dot(back));
        let (mut first, mut reach) = (None, 1.0);
        (self.find)(start.as_vec3a(), (point - start).as_vec3a(), reach, &mut |quad, distance| {
            if let Some(wall) = self.shadow_of(quad).filter(|wall| wall.holds_point(point)) {
                (first, reach) = (Some(wall), distance);
            }
            reach
        });
        self.walls.push(first?);
        self.walls.last()
    }

    fn shadow_of(&self, quad: &Quad) -> Option<WallShadow> {
        let mut wall = match self.near {
            Some(near) => {
                let outline = part_inside(&quad.corners.map(DVec3::from)[..quad.outline().len()], near)?;
                WallShadow::new(&outline, quad.normal.into(), self.viewpoint)?
            }
            None => WallShadow::of_quad(quad, self.viewpoint)?,
        };
        wall.planes[0].w += wall.planes[0].dot(self.viewpoint) * self.depth_share - self.depth_margin;
        Some(wall)
    }

    /// Takes polygons off `pending`, and cuts off what is hidden, until it finds a piece whose centre is not.
    pub fn next_open(&mut self, pending: &mut Vec<Outline>) -> Option<Outline> {
        while let Some(piece) = pending.pop() {
            let centre = centre_of(&piece);
            self.steps_left = self.steps_left.saturating_sub(1);
            let known = self.walls.iter().position(|wall| wall.holds_point(centre)).filter(|_| !self.is_spent());
            let wall = match known {
                Some(index) => Some(&self.walls[index]),
                None => self.wall_before(centre),
            };
            match wall {
                Some(wall) => wall.subtract_from(piece, pending),
                None => return Some(piece),
            }
        }
        None
    }
}
