//! The hidden-surface methods, one a file. Each decides which opaque triangle every pixel shows;
//! set-up, shading and transparency are shared.

mod a_buffer;
mod bsp_order;
mod depth_sort;
mod hierarchical_z;
mod multisample;
mod painter;
mod piece;
mod ray_cast;
mod rect_overlap;
mod scan_line;
mod schumacker;
#[cfg(test)]
mod tests;
mod visibility_buffer;
mod warnock;
mod z_buffer;

use std::{fmt, str::FromStr};

use bevy::reflect::Reflect;
use glam::{Affine3A, IVec2};
use visibility_buffer::VisibilityBuffer;

use super::setup::{AttributeInterpolator, NO_TRIANGLE, SampleBuffer, TileColors, VisibilityLayer, block_at};
use crate::{bsp::Bsp, simd::LANES};

/// How the software renderer finds the nearest surface at each pixel.
///
/// All but [`Painter`](Self::Painter) give the right picture. The default is by far the fastest;
/// the others are there to be studied and compared.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[type_path = "bevy_sightline::raster::methods"]
#[non_exhaustive]
pub enum Method {
    /// Near to far, against a depth pyramid.
    #[default]
    HierarchicalZ,
    /// A depth test at every pixel of every triangle.
    ZBuffer,
    /// Sorts by depth and paints far to near. Wrong where the order of centres misleads: on cycles,
    /// on triangles that pierce each other, and on small ones in front of large ones.
    Painter,
    /// Newell, Newell and Sancha's sort, which swaps and splits until the order is right.
    DepthSort,
    /// Paints far to near in the order of a BSP tree.
    Bsp,
    /// Resolves each row of pixels into spans.
    ScanLine,
    /// Warnock's area subdivision.
    Warnock,
    /// Carpenter's fragment lists with 16 coverage samples a pixel, which smooths edges.
    ABuffer,
    /// A ray through each pixel.
    RayCast,
    /// Paints whole objects in the order that the planes between them give.
    Schumacker,
}

impl Method {
    /// Every method, the default first.
    pub const ALL: &[Self] = &[
        Self::HierarchicalZ,
        Self::ZBuffer,
        Self::Painter,
        Self::DepthSort,
        Self::Bsp,
        Self::ScanLine,
        Self::Warnock,
        Self::ABuffer,
        Self::RayCast,
        Self::Schumacker,
    ];

    /// The name that [`FromStr`] takes, such as `scan-line`.
    pub fn name(self) -> &'static str {
        match self {
            Self::HierarchicalZ => "hierarchical-z",
            Self::ZBuffer => "z-buffer",
            Self::Painter => "painter",
            Self::DepthSort => "depth-sort",
            Self::Bsp => "bsp",
            Self::ScanLine => "scan-line",
            Self::Warnock => "warnock",
            Self::ABuffer => "a-buffer",
            Self::RayCast => "ray-cast",
            Self::Schumacker => "schumacker",
        }
    }

    /// How far from a pixel's centre it may find a triangle, in subpixels.
    pub(super) fn sample_margin(self) -> i32 {
        match self {
            Self::ABuffer => a_buffer::SAMPLE_MARGIN,
            // Rays meet triangles where they were before snapping.
            Self::RayCast => 2,
            _ => 0,
        }
    }

    /// How many samples it takes along each side of a pixel.
    pub(crate) fn samples_per_side(self) -> u32 {
        if self == Self::ABuffer { 4 } else { 1 }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A name that is no [`Method`]'s.
#[derive(Clone, Debug, thiserror::Error)]
#[error("there is no method {name:?}; choose from {}", Method::ALL.iter().map(|method| method.name()).collect::<Vec<_>>().join(", "))]
pub struct UnknownMethod {
    name: String,
}

impl FromStr for Method {
    type Err = UnknownMethod;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .copied()
            .find(|method| method.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnknownMethod { name: name.into() })
    }
}

/// What a frame of the software renderer took. A count that a method has no use for stays zero.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::raster::methods"]
#[non_exhaustive]
pub struct RenderWork {
    /// Triangles that came through set-up.
    pub triangles: usize,
    /// Whether more were left out, past the limit of about two million for a sixteenth of the scene.
    pub dropped_triangles: bool,
    /// Polygons that were cut in two.
    pub splits: usize,
    /// Polygons that were moved ahead of another.
    pub swaps: usize,
    /// Runs of pixels that were filled as one.
    pub spans: usize,
    /// Windows that were cut in four.
    pub subdivisions: usize,
    /// Rays that were cast.
    pub rays: usize,
    /// Planes that were found between objects.
    pub separating_planes: usize,
    /// Objects that no plane separates from another.
    pub unseparated: usize,
    /// Pixels or fragments that were written. Divided by the screen's area, it is the overdraw.
    pub pixel_writes: usize,
}

impl RenderWork {
    /// Adds the counts that tiles make.
    pub(super) fn add_tile_counts(self, tile: &Self) -> Self {
        Self { rays: self.rays + tile.rays, pixel_writes: self.pixel_writes + tile.pixel_writes, ..self }
    }
}

/// A method, after whatever it does for the whole frame.
pub(super) enum VisibilityResolver {
    HierarchicalZ,
    ABuffer,
    RayCast(ray_cast::RayCastScene),
    /// The visibility buffer, row by row.
    Resolved(Vec<u32>),
}

pub(super) fn prepare(
    method: Method,
    surfaces: AttributeInterpolator,
    level: Option<(&Bsp, Affine3A)>,
    work: &mut RenderWork,
) -> VisibilityResolver {
    let resolve: &dyn Fn(&mut VisibilityBuffer) = match method {
        Method::HierarchicalZ => return VisibilityResolver::HierarchicalZ,
        Method::ABuffer => return VisibilityResolver::ABuffer,
        Method::RayCast => {
            return VisibilityResolver::RayCast(ray_cast::RayCastScene::new(surfaces.scene, surfaces.triangles));
        }
        Method::ZBuffer => &z_buffer::resolve,
        Method::Painter => &painter::resolve,
        Method::DepthSort => &depth_sort::resolve,
        Method::Bsp => &|screen| bsp_order::resolve(screen, level),
        Method::ScanLine => &scan_line::resolve,
        Method::Warnock => &warnock::resolve,
        Method::Schumacker => &schumacker::resolve,
    };
    let mut screen = VisibilityBuffer::new(surfaces, *work);
    resolve(&mut screen);
    *work = screen.work;
    VisibilityResolver::Resolved(screen.triangle_ids)
}

pub(super) struct TileJob<'a, 'b> {
    /// The opaque triangles whose rectangles touch the tile.
    pub triangle_ids: &'a [u32],
    pub origin: IVec2,
    pub size: IVec2,
    pub surfaces: &'a mut AttributeInterpolator<'b>,
    /// Cleared; the method leaves the nearest surfaces in it.
    pub visibility: &'a mut VisibilityLayer,
    /// Cleared too. With several samples, the default method leaves pixels' further surfaces in `ranks`.
    pub samples: &'a mut SampleBuffer,
    pub extra_layers: &'a mut Vec<Box<VisibilityLayer>>,
    pub colors: &'a mut TileColors,
    pub work: &'a mut RenderWork,
}

pub(super) type ShadeFn<'a> = dyn FnMut(&mut AttributeInterpolator, &VisibilityLayer, &mut TileColors) + 'a;

impl TileJob<'_, '_> {
    /// The tile's pixels, from its origin, row by row.
    fn pixels(&self) -> impl Iterator<Item = IVec2> + use<> {
        let size = self.size;
        (0..size.y).flat_map(move |y| (0..size.x).map(move |x| IVec2::new(x, y)))
    }

    fn write_visibility(&mut self, pixel: IVec2, id: u32) {
        let (block, lane) = block_and_lane(pixel);
        self.visibility.triangle_ids[block].0[lane] = id;
        if id != NO_TRIANGLE {
            // The pixel's centre may lie just outside the triangle, where its plane runs on.
            let triangle = self.surfaces.triangles.get(id);
            self.visibility.depths[block].0[lane] = triangle
                .depth_at(self.origin.x + pixel.x, self.origin.y + pixel.y)
                .min(triangle.nearest_depth)
                .max(1e-12);
        }
    }
}

/// The block and the lane of a tile's pixel.
fn block_and_lane(pixel: IVec2) -> (usize, usize) {
    (block_at(pixel.x >> 2, pixel.y >> 2), ((pixel.y & 3) * 4 + (pixel.x & 3)) as usize)
}

impl VisibilityResolver {
    /// Resolves and shades a tile's opaque surfaces.
    pub fn draw_tile(&self, mut job: TileJob, shade: &mut ShadeFn) {
        match self {
            Self::ABuffer => return a_buffer::draw_tile(job, shade),
            Self::HierarchicalZ if job.samples.pattern.count > 1 => {
                multisample::draw_tile(&mut job);
                shade(job.surfaces, job.visibility, job.colors);
                let ranks = job.extra_layers.iter().take_while(|layer| layer.used_masks != [0; LANES]);
                return ranks.for_each(|layer| shade(job.surfaces, layer, job.colors));
            }
            Self::HierarchicalZ => hierarchical_z::draw_tile(&mut job),
            Self::RayCast(world) => world.draw_tile(&mut job),
            Self::Resolved(ids) => {
                let width = job.surfaces.scene.camera.size.x as usize;
                for pixel in job.pixels() {
                    let at = job.origin + pixel;
                    job.write_visibility(pixel, ids[at.y as usize * width + at.x as usize]);
                }
            }
        }
        shade(job.surfaces, job.visibility, job.colors);
    }
}
