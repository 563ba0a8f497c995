//! One map in one frame: a cascade, a cube face or a spot light's. Its pages are made ready as they are asked for.

use std::{hash::BuildHasher, sync::OnceLock};

use bevy::platform::hash::FixedHasher;
use glam::{DMat4, DVec2, I64Vec2, Mat4, UVec2, Vec4};

use super::{
    cache::{PageCache, PageKey},
    casters::{ShadowMapCaster, ShadowMapCasters},
    page::{DrawnCaster, PAGE_BORDER, PAGE_SIZE, PAGE_STRIDE, ShadowPage},
    rasterize::{PageRasterizer, ShadowProjection, side_planes},
};
use crate::raster::scene::{CasterVersion, RasterScene};

/// Tells whether the owner of a stamp is as it was.
pub type StampValidator<'a> = &'a (dyn Fn(CasterVersion) -> bool + Sync);

#[derive(Clone, Copy)]
pub struct ShadowMapContext<'a> {
    pub scene: &'a RasterScene,
    pub cache: &'a PageCache,
    pub is_stamp_current: StampValidator<'a>,
}

/// Where a map is. Its grid of texels has no end, and does not follow the camera.
pub struct ShadowMapPlacement {
    /// Tells the map from all others.
    pub map_id: u64,
    pub map_from_world: DMat4,
    pub projection: ShadowProjection,
    /// The part of the grid that may be read.
    pub first_texel: DVec2,
    pub size: u32,
}

pub struct ShadowMapView {
    placement: ShadowMapPlacement,
    /// Tells the placement from others that the map has had.
    placement_hash: u64,
    first_page: I64Vec2,
    /// To texels from the start of the first page's own.
    pub map_from_scene: Mat4,
    pub pages_per_side: u32,
    casters: ShadowMapCasters,
    pages: Vec<OnceLock<Box<ShadowPage>>>,
}

impl ShadowMapView {
    pub fn new(placement: ShadowMapPlacement, scene: &RasterScene, casters: &ShadowMapCasters) -> Self {
        let first_page = ((placement.first_texel - 1.0) / PAGE_STRIDE as f64).floor().as_i64vec2();
        let pages_across = placement.size.div_ceil(PAGE_STRIDE as u32) + 2;
        let world_from_scene = DMat4::from_translation(scene.camera.origin.as_dvec3());
        let from_scene = (with_origin_at(first_page.as_dvec2() * PAGE_STRIDE as f64, &placement.map_from_world)
            * world_from_scene)
            .as_mat4();
        let sides = side_planes(
            &from_scene,
            [-(PAGE_SIZE as f32); 2],
            (pages_across as usize * PAGE_STRIDE + 2 * PAGE_SIZE) as f32,
        );
        let near = if let ShadowProjection::Perspective { near } = placement.projection { near } else { 0.0 };
        Self {
            placement_hash: FixedHasher
                .hash_one((placement.map_from_world.to_cols_array().map(f64::to_bits), near.to_bits())),
            placement,
            first_page,
            map_from_scene: from_scene,
            pages_per_side: pages_across,
            casters: ShadowMapCasters::from_sorted(casters.intersecting(&sides)),
            pages: (0..pages_across * pages_across).map(|_| OnceLock::new()).collect(),
        }
    }

    pub fn projection(&self) -> ShadowProjection {
        self.placement.projection
    }

    /// By its index, row by row. A thread that asks while another draws it waits.
    #[inline(always)]
    pub fn page(&self, index: u32, sources: ShadowMapContext) -> &ShadowPage {
        self.pages[index as usize].get_or_init(|| Box::new(self.prepare_page(index, sources)))
    }

    fn page_coords(&self, index: u32) -> UVec2 {
        UVec2::new(index % self.pages_per_side, index / self.pages_per_side)
    }

    #[inline(never)]
    fn prepare_page(
        &self,
        index: u32,
        ShadowMapContext { scene, cache, is_stamp_current: still_holds }: ShadowMapContext,
    ) -> ShadowPage {
        let place = self.first_page + self.page_coords(index).as_i64vec2();
        let mut page = cache.take(PageKey { map_id: self.placement.map_id, coords: place }, self.placement_hash);
        let corner = (self.page_coords(index) * PAGE_STRIDE as u32).as_vec2() - PAGE_BORDER as f32;
        let listed = self.casters.intersecting(&side_planes(&self.map_from_scene, corner.to_array(), PAGE_SIZE as f32));
        let missing = update_drawn_casters(&mut page, listed, scene, still_holds);
        if !missing.is_empty() {
            let corner = place.as_dvec2() * PAGE_STRIDE as f64 - PAGE_BORDER as f64;
            let mut pen = PageRasterizer::new(
                &mut page,
                with_origin_at(corner, &self.placement.map_from_world),
                self.projection(),
            );
            // Nearest first: under a roof, the rest need no drawing.
            let mut missing: Vec<_> =
                missing.iter().map(|caster| (self.nearest_depth(caster), caster.instance)).collect();
            missing.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            for (nearest, index) in missing {
                if !pen.occludes(nearest) {
                    let instance = &scene.instances[index as usize];
                    pen.draw(instance, scene.material_for(instance));
                }
            }
            pen.finish();
        }
        page
    }

    fn nearest_depth(&self, ShadowMapCaster { bounds, .. }: &ShadowMapCaster) -> f32 {
        let greatest = |row: Vec4| row.dot(bounds.center().extend(1.0)) + row.abs().dot(bounds.half_size().extend(0.0));
        match self.projection() {
            ShadowProjection::Orthographic => greatest(self.map_from_scene.row(2)),
            ShadowProjection::Perspective { .. } => (-greatest(-self.map_from_scene.row(3))).max(0.0).recip(),
        }
    }

    pub fn finish(mut self, cache: &PageCache, owners: [u64; 2]) {
        let pages = (0..).zip(std::mem::take(&mut self.pages));
        let ready = pages.filter_map(|(index, page)| Some((index, page.into_inner()?)));
        let placed = ready.map(|(index, page)| (self.first_page + self.page_coords(index).as_i64vec2(), *page));
        cache.put_back(self.placement.map_id, self.placement_hash, owners, placed);
    }
}

/// The same map with this texel as its origin.
fn with_origin_at(texel: DVec2, to_map: &DMat4) -> DMat4 {
    DMat4::from_translation(-texel.extend(0.0)) * *to_map
}

/// Notes the listed casters as drawn, and returns those that are still to be.
///
/// Lists hold only the casters that matter to this frame's view, so a page has others too. They may stay unless they
/// have changed; if one has, the page starts again.
fn update_drawn_casters(
    page: &mut ShadowPage,
    mut listed: Vec<ShadowMapCaster>,
    scene: &RasterScene,
    still_holds: StampValidator,
) -> Vec<ShadowMapCaster> {
    let stamp_of = |caster: &ShadowMapCaster| scene.instances[caster.instance as usize].caster_version;
    let is_listed = |drawn: &DrawnCaster| listed.binary_search_by_key(&drawn.key, |caster| caster.key).is_ok();
    if !page.drawn_casters.iter().all(|drawn| is_listed(drawn) || drawn.stamp.is_some_and(still_holds)) {
        page.clear();
    }
    listed.retain(|caster| {
        let known = page.drawn_casters.binary_search_by_key(&caster.key, |drawn| drawn.key);
        known.map(|index| page.drawn_casters[index].stamp = stamp_of(caster)).is_err()
    });
    if !listed.is_empty() {
        page.drawn_casters.extend(listed.iter().map(|caster| DrawnCaster { key: caster.key, stamp: stamp_of(caster) }));
        page.drawn_casters.sort_by_key(|drawn| drawn.key);
    }
    listed
}
