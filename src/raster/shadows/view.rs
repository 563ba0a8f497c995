//! One map in one frame: a cascade, a cube face or a spot light's. Its pages are made ready as they are asked for.

use std::{hash::BuildHasher, sync::OnceLock};

use bevy::platform::hash::FixedHasher;
use glam::{DMat4, DVec2, I64Vec2, Mat4, UVec2, Vec4};

use super::{
    cache::{PageCache, PageKey},
    casters::{Caster, Casters},
    depths::{Lens, Pen, sides_of},
    page::{APRON, Drawn, PITCH, Page, SIDE},
};
use crate::raster::scene::{Scene, Stamp};

/// Tells whether the owner of a stamp is as it was.
pub type StampCheck<'a> = &'a (dyn Fn(Stamp) -> bool + Sync);

#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub scene: &'a Scene,
    pub cache: &'a PageCache,
    pub still_holds: StampCheck<'a>,
}

/// Where a map is. Its grid of texels has no end, and does not follow the camera.
pub struct Placement {
    /// Tells the map from all others.
    pub map: u64,
    pub map_from_world: DMat4,
    pub lens: Lens,
    /// The part of the grid that may be read.
    pub first_texel: DVec2,
    pub size: u32,
}

pub struct View {
    placement: Placement,
    /// Tells the placement from others that the map has had.
    version: u64,
    first_page: I64Vec2,
    /// To texels from the start of the first page's own.
    pub from_scene: Mat4,
    pub pages_across: u32,
    casters: Casters,
    pages: Vec<OnceLock<Box<Page>>>,
}

impl View {
    pub fn new(placement: Placement, scene: &Scene, casters: &Casters) -> Self {
        let first_page = ((placement.first_texel - 1.0) / PITCH as f64).floor().as_i64vec2();
        let pages_across = placement.size.div_ceil(PITCH as u32) + 2;
        let world_from_scene = DMat4::from_translation(scene.camera.origin.as_dvec3());
        let from_scene =
            (starting_at(first_page.as_dvec2() * PITCH as f64, &placement.map_from_world) * world_from_scene).as_mat4();
        let sides = sides_of(&from_scene, [-(SIDE as f32); 2], (pages_across as usize * PITCH + 2 * SIDE) as f32);
        let near = if let Lens::Perspective { near } = placement.lens { near } else { 0.0 };
        Self {
            version: FixedHasher.hash_one((placement.map_from_world.to_cols_array().map(f64::to_bits), near.to_bits())),
            placement,
            first_page,
            from_scene,
            pages_across,
            casters: Casters::of_sorted(casters.within(&sides)),
            pages: (0..pages_across * pages_across).map(|_| OnceLock::new()).collect(),
        }
    }

    pub fn lens(&self) -> Lens {
        self.placement.lens
    }

    /// By its index, row by row. A thread that asks while another draws it waits.
    #[inline(always)]
    pub fn page(&self, index: u32, sources: Sources) -> &Page {
        self.pages[index as usize].get_or_init(|| Box::new(self.make_ready(index, sources)))
    }

    fn place_of(&self, index: u32) -> UVec2 {
        UVec2::new(index % self.pages_across, index / self.pages_across)
    }

    #[inline(never)]
    fn make_ready(&self, index: u32, Sources { scene, cache, still_holds }: Sources) -> Page {
        let place = self.first_page + self.place_of(index).as_i64vec2();
        let mut page = cache.take(PageKey { map: self.placement.map, place }, self.version);
        let corner = (self.place_of(index) * PITCH as u32).as_vec2() - APRON as f32;
        let listed = self.casters.within(&sides_of(&self.from_scene, corner.to_array(), SIDE as f32));
        let missing = update_record(&mut page, listed, scene, still_holds);
        if !missing.is_empty() {
            let corner = place.as_dvec2() * PITCH as f64 - APRON as f64;
            let mut pen = Pen::new(&mut page, starting_at(corner, &self.placement.map_from_world), self.lens());
            // Nearest first: under a roof, the rest need no drawing.
            let mut missing: Vec<_> =
                missing.iter().map(|caster| (self.nearest_depth(caster), caster.instance)).collect();
            missing.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            for (nearest, index) in missing {
                if !pen.hides(nearest) {
                    let instance = &scene.instances[index as usize];
                    pen.draw(instance, scene.material_of(instance));
                }
            }
            pen.finish();
        }
        page
    }

    fn nearest_depth(&self, Caster { bounds, .. }: &Caster) -> f32 {
        let greatest = |row: Vec4| row.dot(bounds.center().extend(1.0)) + row.abs().dot(bounds.half_size().extend(0.0));
        match self.lens() {
            Lens::Parallel => greatest(self.from_scene.row(2)),
            Lens::Perspective { .. } => (-greatest(-self.from_scene.row(3))).max(0.0).recip(),
        }
    }

    pub fn finish(mut self, cache: &PageCache, owners: [u64; 2]) {
        let pages = (0..).zip(std::mem::take(&mut self.pages));
        let ready = pages.filter_map(|(index, page)| Some((index, page.into_inner()?)));
        let placed = ready.map(|(index, page)| (self.first_page + self.place_of(index).as_i64vec2(), *page));
        cache.put_back(self.placement.map, self.version, owners, placed);
    }
}

/// The same map with this texel as its origin.
fn starting_at(texel: DVec2, to_map: &DMat4) -> DMat4 {
    DMat4::from_translation(-texel.extend(0.0)) * *to_map
}

/// Notes the listed casters as drawn, and returns those that are still to be.
///
/// Lists hold only the casters that matter to this frame's view, so a page has others too. They may stay unless they
/// have changed; if one has, the page starts again.
fn update_record(page: &mut Page, mut listed: Vec<Caster>, scene: &Scene, still_holds: StampCheck) -> Vec<Caster> {
    let stamp_of = |caster: &Caster| scene.instances[caster.instance as usize].stamp;
    let is_listed = |drawn: &Drawn| listed.binary_search_by_key(&drawn.key, |caster| caster.key).is_ok();
    if !page.drawn.iter().all(|drawn| is_listed(drawn) || drawn.stamp.is_some_and(still_holds)) {
        page.clear();
    }
    listed.retain(|caster| {
        let known = page.drawn.binary_search_by_key(&caster.key, |drawn| drawn.key);
        known.map(|index| page.drawn[index].stamp = stamp_of(caster)).is_err()
    });
    if !listed.is_empty() {
        page.drawn.extend(listed.iter().map(|caster| Drawn { key: caster.key, stamp: stamp_of(caster) }));
        page.drawn.sort_by_key(|drawn| drawn.key);
    }
    listed
}
