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
use crate::{bsp::Bsp, raster::setup::AttributeInterpolator, simd::LANES};

impl Method {
    /// How far from a pixel's centre it may find a triangle, in subpixels.
    pub(in crate::raster) fn sample_margin(self) -> i32 {
        match self {
            Self::ABuffer => a_buffer::SAMPLE_MARGIN,
            // Rays meet triangles where they were before snapping.
            Self::RayCast => 2,
            _ => 0,
        }
    }
}

/// A method, after whatever it does for the whole frame.
pub(in crate::raster) enum VisibilityResolver {
    HierarchicalZ,
    ABuffer,
    RayCast(ray_cast::RayCastScene),
    /// The visibility buffer, row by row.
    Resolved(Vec<u32>),
}

pub(in crate::raster) fn prepare(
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
