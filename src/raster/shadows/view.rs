//! One map in one frame: a cascade, a cube's face or a spot light's map. Its pages are brought up to date as they are
//! asked for.

use std::{hash::BuildHasher, sync::OnceLock};

use bevy::platform::hash::FixedHasher;
use glam::{DMat4, DVec2, I64Vec2, Mat4, UVec2, Vec2, Vec4};

use super::{
    cache::{PageCache, PageKey},
    casters::{ShadowMapCaster, ShadowMapCasters},
    page::{DrawnCaster, PAGE_BORDER, PAGE_SIZE, PAGE_STRIDE, ShadowPage},
    rasterize::{PageRasterizer, ShadowProjection, side_planes},
};
use crate::{
    geometry::Bounds,
    raster::scene::{CasterVersion, RasterScene},
};

/// Tells whether a caster's owner is still at this version.
pub type StampValidator<'a> = &'a (dyn Fn(CasterVersion) -> bool + Sync);

/// What is needed to bring a page up to date.
#[derive(Clone, Copy)]
pub struct ShadowMapContext<'a> {
    pub scene: &'a RasterScene,
    pub cache: &'a PageCache,
    pub is_caster_unchanged: StampValidator<'a>,
}

/// Where a map is. Its grid of texels has no end and does not follow the camera, so pages outlast the camera's moves.
pub struct ShadowMapPlacement {
    /// Tells the map from all others.
    pub map_id: u64,
    /// To texels, as [`ShadowProjection`] describes.
    pub map_from_world: DMat4,
    pub projection: ShadowProjection,
    /// The corner and the side of the part of the grid that may be read.
    pub first_texel: DVec2,
    pub size: u32,
}

/// The pages that cover the readable part of one map.
pub struct ShadowMapView {
    placement: ShadowMapPlacement,
    /// Tells the placement from others that the map has had.
    placement_hash: u64,
    /// The coordinates of the top left page in the map's grid.
    first_page: I64Vec2,
    /// To texels, counted from the first that the top left page owns.
    pub map_from_scene: Mat4,
    pub pages_per_side: u32,
    /// Those of the light's casters that may touch one of the pages.
    casters: ShadowMapCasters,
    /// Row by row.
    pages: Vec<OnceLock<Box<ShadowPage>>>,
}

impl ShadowMapView {
    pub fn new(placement: ShadowMapPlacement, scene: &RasterScene, casters: &ShadowMapCasters) -> Self {
        // The readable part may start anywhere in a page, and a lookup may land just outside it.
        let first_page = ((placement.first_texel - 1.0) / PAGE_STRIDE as f64).floor().as_i64vec2();
        let pages_per_side = placement.size.div_ceil(PAGE_STRIDE as u32) + 2;

        // The large translations cancel in double precision, and what is left is small enough for floats.
        let map_from_world = with_origin_at(first_page.as_dvec2() * PAGE_STRIDE as f64, &placement.map_from_world);
        let world_from_scene = DMat4::from_translation(scene.camera.origin.as_dvec3());
        let map_from_scene = (map_from_world * world_from_scene).as_mat4();

        // Keep the casters that are within a page's side of the pages.
        let padded_size = pages_per_side as usize * PAGE_STRIDE + 2 * PAGE_SIZE;
        let sides = side_planes(&map_from_scene, Vec2::splat(-(PAGE_SIZE as f32)), padded_size as f32);

        // The hash has all that decides what a page holds. The readable part is left out, so moving it keeps the pages.
        let near = if let ShadowProjection::Perspective { near } = placement.projection { near } else { 0.0 };
        let matrix_bits = placement.map_from_world.to_cols_array().map(f64::to_bits);
        Self {
            placement,
            placement_hash: FixedHasher.hash_one((matrix_bits, near.to_bits())),
            first_page,
            map_from_scene,
            pages_per_side,
            casters: ShadowMapCasters::from_sorted(casters.intersecting(&sides)),
            pages: (0..pages_per_side * pages_per_side).map(|_| OnceLock::new()).collect(),
        }
    }

    pub fn projection(&self) -> ShadowProjection {
        self.placement.projection
    }

    /// The page at an index, row by row. A thread that asks while another draws it waits.
    #[inline(always)]
    pub fn page(&self, index: u32, context: ShadowMapContext) -> &ShadowPage {
        self.pages[index as usize].get_or_init(|| Box::new(self.prepare_page(index, context)))
    }

    /// A page's column and row in this view.
    fn coords_in_view(&self, index: u32) -> UVec2 {
        UVec2::new(index % self.pages_per_side, index / self.pages_per_side)
    }

    /// A page's column and row in the map's endless grid.
    fn coords_in_map(&self, index: u32) -> I64Vec2 {
        self.first_page + self.coords_in_view(index).as_i64vec2()
    }

    /// Takes a page from the cache, and draws the casters that it lacks.
    #[inline(never)]
    fn prepare_page(&self, index: u32, context: ShadowMapContext) -> ShadowPage {
        let coords = self.coords_in_map(index);
        let mut page = context.cache.take(PageKey { map_id: self.placement.map_id, coords }, self.placement_hash);

        // Find the casters that touch the page, its border included.
        let corner = (self.coords_in_view(index) * PAGE_STRIDE as u32).as_vec2() - PAGE_BORDER as f32;
        let listed = self.casters.intersecting(&side_planes(&self.map_from_scene, corner, PAGE_SIZE as f32));
        let missing = update_drawn_casters(&mut page, listed, context);
        if !missing.is_empty() {
            self.draw_casters(&mut page, coords, &missing, context.scene);
        }
        page
    }

    /// Draws casters into the page that is at `coords` in the map's grid.
    fn draw_casters(&self, page: &mut ShadowPage, coords: I64Vec2, casters: &[ShadowMapCaster], scene: &RasterScene) {
        // The nearest go first: under a roof, the rest need no drawing.
        let mut by_depth: Vec<_> =
            casters.iter().map(|caster| (self.nearest_depth(&caster.bounds), caster.instance)).collect();
        by_depth.sort_unstable_by(|(first, _), (second, _)| second.total_cmp(first));

        // The page is placed by the map's own grid and not by this view, so it comes out the same wherever the camera
        // is.
        let corner = coords.as_dvec2() * PAGE_STRIDE as f64 - PAGE_BORDER as f64;
        let page_from_world = with_origin_at(corner, &self.placement.map_from_world);
        let mut rasterizer = PageRasterizer::new(page, page_from_world, self.projection());
        for (nearest_depth, index) in by_depth {
            if !rasterizer.occludes(nearest_depth) {
                let instance = &scene.instances[index as usize];
                rasterizer.draw(instance, scene.material_for(instance));
            }
        }
        rasterizer.finish();
    }

    /// The greatest depth in a box in scene space.
    fn nearest_depth(&self, bounds: &Bounds) -> f32 {
        // A linear function is greatest at one of a box's corners.
        let greatest = |row: Vec4| row.dot(bounds.center().extend(1.0)) + row.abs().dot(bounds.half_size().extend(0.0));
        match self.projection() {
            ShadowProjection::Orthographic => greatest(self.map_from_scene.row(2)),
            ShadowProjection::Perspective { .. } => {
                let least_w = -greatest(-self.map_from_scene.row(3));
                // A box that reaches behind the light gets an infinite depth, so it is never skipped.
                least_w.max(0.0).recip()
            }
        }
    }

    /// Hands the pages that have been read back to the cache.
    pub fn finish(mut self, cache: &PageCache, owners: [u64; 2]) {
        let slots = (0..).zip(std::mem::take(&mut self.pages));
        let pages = slots.filter_map(|(index, slot)| slot.into_inner().map(|page| (self.coords_in_map(index), *page)));
        cache.put_back(self.placement.map_id, self.placement_hash, owners, pages);
    }
}

/// The same map with this texel as its origin.
fn with_origin_at(texel: DVec2, map_from_world: &DMat4) -> DMat4 {
    DMat4::from_translation(-texel.extend(0.0)) * *map_from_world
}

/// Notes the listed casters as drawn in the page, and returns those that are still to be. `listed` is sorted by key.
///
/// A light's list holds only the casters that matter to this frame's view, so a page has others too. They may stay
/// unless they have changed. If one has, the page starts again.
fn update_drawn_casters(
    page: &mut ShadowPage,
    listed: Vec<ShadowMapCaster>,
    context: ShadowMapContext,
) -> Vec<ShadowMapCaster> {
    // A key is a hash of all that decides a shadow, so a caster that is listed under it has not changed.
    let is_listed = |drawn: &DrawnCaster| listed.binary_search_by_key(&drawn.key, |caster| caster.key).is_ok();
    let is_current = |drawn: &DrawnCaster| is_listed(drawn) || drawn.version.is_some_and(context.is_caster_unchanged);
    if !page.drawn_casters.iter().all(is_current) {
        page.clear();
    }

    // A caster that the page holds already only has its version noted.
    let version_of = |caster: &ShadowMapCaster| context.scene.instances[caster.instance as usize].caster_version;
    let mut missing = listed;
    missing.retain(|caster| {
        let Ok(index) = page.drawn_casters.binary_search_by_key(&caster.key, |drawn| drawn.key) else { return true };
        page.drawn_casters[index].version = version_of(caster);
        false
    });

    if !missing.is_empty() {
        let records = missing.iter().map(|caster| DrawnCaster { key: caster.key, version: version_of(caster) });
        page.drawn_casters.extend(records);
        page.drawn_casters.sort_by_key(|drawn| drawn.key);
    }
    missing
}
