//! Runs the chosen method: first its work on the whole screen, and then its work on each tile.

use glam::Affine3A;

use super::{
    a_buffer, bsp_order, depth_sort, hierarchical_z,
    method::Method,
    multisample, painter, ray_cast,
    render_work::RenderWork,
    scan_line, schumacker,
    tile_job::{ShadeFn, TileJob},
    visibility_buffer::VisibilityBuffer,
    warnock, z_buffer,
};
use crate::{bsp::Bsp, raster::setup::AttributeInterpolator};

impl Method {
    /// How far from a pixel's centre the method may find a triangle, in subpixels.
    pub(in crate::raster) fn sample_margin(self) -> i32 {
        match self {
            Self::ABuffer => a_buffer::SAMPLE_MARGIN,
            Self::RayCast => ray_cast::SAMPLE_MARGIN,
            _ => 0,
        }
    }
}

/// A method that has done its work for the whole screen, and is ready to draw tiles.
pub(in crate::raster) enum VisibilityResolver {
    HierarchicalZ,
    ABuffer,
    RayCast(ray_cast::RayCastScene),
    /// The triangle id of each pixel, row by row, from a method that works on the whole screen.
    Resolved(Vec<u32>),
}

/// Does the part of a method that needs the whole screen, and counts it in `work`. `level` is a level's tree and its
/// transform to the world.
pub(in crate::raster) fn prepare(
    method: Method,
    surfaces: AttributeInterpolator,
    level: Option<(&Bsp, Affine3A)>,
    work: &mut RenderWork,
) -> VisibilityResolver {
    // The first three work tile by tile. The others paint the whole screen here, and tiles only copy the result.
    let resolve_visibility: &dyn Fn(&mut VisibilityBuffer) = match method {
        Method::HierarchicalZ => return VisibilityResolver::HierarchicalZ,
        Method::ABuffer => return VisibilityResolver::ABuffer,
        Method::RayCast => {
            return VisibilityResolver::RayCast(ray_cast::RayCastScene::new(surfaces.scene, surfaces.triangles));
        }
        Method::ZBuffer => &z_buffer::resolve_visibility,
        Method::Painter => &painter::resolve_visibility,
        Method::DepthSort => &depth_sort::resolve_visibility,
        Method::Bsp => &|screen| bsp_order::resolve_visibility(screen, level),
        Method::ScanLine => &scan_line::resolve_visibility,
        Method::Warnock => &warnock::resolve_visibility,
        Method::Schumacker => &schumacker::resolve_visibility,
    };

    let mut screen = VisibilityBuffer::new(surfaces, *work);
    resolve_visibility(&mut screen);
    *work = screen.work;
    VisibilityResolver::Resolved(screen.triangle_ids)
}

impl VisibilityResolver {
    /// Finds the visible opaque surfaces of a tile, and calls `shade` for each layer of them.
    pub fn draw_tile(&self, mut job: TileJob, shade: &mut ShadeFn) {
        match self {
            // These two may find several surfaces in a pixel, so they call `shade` themselves.
            Self::ABuffer => return a_buffer::draw_tile(job, shade),
            Self::HierarchicalZ if job.samples.pattern.count > 1 => return multisample::draw_tile(job, shade),
            Self::HierarchicalZ => hierarchical_z::draw_tile(&mut job),
            Self::RayCast(scene) => scene.draw_tile(&mut job),
            Self::Resolved(triangle_ids) => copy_tile(triangle_ids, &mut job),
        }
        shade(job.surfaces, job.visibility, job.colors);
    }
}

/// Fills a tile's visibility layer from the triangle ids of the whole screen.
fn copy_tile(triangle_ids: &[u32], job: &mut TileJob) {
    let width = job.surfaces.scene.camera.size.x as usize;
    for pixel in job.pixels() {
        let on_screen = job.origin + pixel;
        job.write_visibility(pixel, triangle_ids[on_screen.y as usize * width + on_screen.x as usize]);
    }
}
