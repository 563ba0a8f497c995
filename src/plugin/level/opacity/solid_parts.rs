//! Finds, in the background, which triangles of a masked or blended mesh are solid.
//!
//! There is one *request* for each pair of a mesh and a cutout material. A change to either, or to the texture, drops
//! its result at once and makes it pending again.

use std::sync::{Arc, Mutex, OnceLock};

use bevy::{
    asset::RenderAssetUsages,
    image::{ImageSampler, ImageSamplerDescriptor},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    alpha_map::AlphaMap,
    material::{Cutout, Opacity},
};
use crate::{
    plugin::{
        assets::default_sampler::DefaultSampler, common::change_detection::changed_asset, level::shapes::OccluderShape,
    },
    time_slicing,
};

/// A solid part with less than this share of a mesh's area is not worth having.
const MIN_SOLID_FRACTION: f32 = 0.25;
/// After changes in this many frames in a row, as of a scrolling texture, a result is no longer waited for.
const MAX_CHANGE_STREAK: u8 = 3;

/// How much of a mesh is solid. `S` is a shape, or a reference to one.
#[derive(Clone, Copy)]
pub enum Solidity<S> {
    All,
    Part(S),
    /// None of it, or too little to be worth having.
    Nothing,
    /// It is being worked out.
    Pending,
}

/// A mesh with a material.
pub type MeshMaterialPair = (AssetId<Mesh>, AssetId<StandardMaterial>);

/// The inputs and the result of the search for one solid part.
struct SolidPartRequest {
    shape: Arc<OccluderShape>,
    cutout: Cutout,
    /// Where the task puts its result. `None` until the task has been started.
    result: Option<Arc<OnceLock<Solidity<Arc<OccluderShape>>>>>,
    last_change_frame: u32,
    /// In how many frames in a row the inputs have changed.
    change_streak: u8,
}

/// An image's alpha map, which the first task that needs it makes.
struct LazyAlphaMap {
    /// A copy of the image, which is dropped once the map is made.
    image: Mutex<Option<Arc<Image>>>,
    sampler: Option<ImageSamplerDescriptor>,
    map: OnceLock<Option<AlphaMap>>,
}

impl LazyAlphaMap {
    /// `None` if the image's alpha cannot be read.
    async fn get(&self) -> Option<&AlphaMap> {
        // The lock cannot be held across a pause, so two tasks may both read the image. The first to end sets the map.
        let unread = self.image.lock().ok()?.clone();
        if let Some(image) = unread {
            _ = self.map.set(AlphaMap::new(&image, self.sampler.clone()).await);
            self.image.lock().ok()?.take();
        }
        self.map.get()?.as_ref()
    }
}

/// The solid parts that are known or wanted.
#[derive(Resource, Default)]
pub struct SolidPartCache {
    requests: HashMap<MeshMaterialPair, SolidPartRequest>,
    /// The requests that had no result when the frame began, or have changed since. One may be there several times.
    pending: Vec<MeshMaterialPair>,
    alpha_maps: HashMap<AssetId<Image>, Arc<LazyAlphaMap>>,
    /// The materials that occluders have, and whether each was opaque whatever the mesh.
    watched_materials: HashMap<AssetId<StandardMaterial>, bool>,
    default_sampler: Option<ImageSamplerDescriptor>,
    frame: u32,
}

/// Drops every result when the default sampler changes, since any of them may depend on it.
pub fn sync_default_sampler(sampler: Res<DefaultSampler>, mut solid_parts: ResMut<SolidPartCache>) {
    if !sampler.is_changed() {
        return;
    }

    let cache = &mut *solid_parts;
    cache.default_sampler = Some(sampler.0.clone());
    cache.alpha_maps.clear();
    for (&pair, request) in &mut cache.requests {
        request.invalidate(cache.frame);
        cache.pending.push(pair);
    }
}

impl SolidPartRequest {
    /// Drops the result, because an input has changed in this frame.
    fn invalidate(&mut self, frame: u32) {
        // Several changes in one frame count as one, and a frame with none starts the streak again.
        self.change_streak = match frame.wrapping_sub(self.last_change_frame) {
            0 => self.change_streak,
            1 => self.change_streak.saturating_add(1),
            _ => 1,
        };
        self.result = None;
        self.last_change_frame = frame;
    }

    /// Whether this request has exactly these inputs.
    fn is_for(&self, shape: &OccluderShape, cutout: &Cutout) -> bool {
        self.cutout == *cutout && self.shape.id() == shape.id()
    }

    /// Whether its task should be started in this frame. Inputs that keep changing must first stay still for a frame.
    fn is_due(&self, frame: u32) -> bool {
        self.result.is_none() && (self.change_streak <= 1 || self.last_change_frame != frame)
    }

    /// Whether a result can be expected soon.
    fn is_awaited(&self, frame: u32) -> bool {
        if self.last_change_frame == frame {
            self.change_streak < MAX_CHANGE_STREAK
        } else {
            // An older request that has not started is waiting for its texture, which may never load.
            self.result.is_some()
        }
    }

    /// `None` until the task has ended.
    fn result(&self) -> Option<Solidity<&Arc<OccluderShape>>> {
        Some(match self.result.as_ref()?.get()? {
            Solidity::All => Solidity::All,
            Solidity::Part(part) => Solidity::Part(part),
            Solidity::Nothing | Solidity::Pending => Solidity::Nothing,
        })
    }
}

impl SolidPartCache {
    /// How much of a mesh is solid. The answer is never out of date, since the material is read again.
    pub fn get(
        &self,
        pair: MeshMaterialPair,
        shape: &OccluderShape,
        material: &StandardMaterial,
    ) -> Solidity<&Arc<OccluderShape>> {
        match Opacity::classify(material, shape) {
            Opacity::Opaque => Solidity::All,
            Opacity::NotOpaque => Solidity::Nothing,
            Opacity::Cutout(cutout) => {
                // A result counts only if it was found for this very shape and these settings.
                let request = self.requests.get(&pair).filter(|request| request.is_for(shape, &cutout));
                request.and_then(SolidPartRequest::result).unwrap_or(Solidity::Pending)
            }
        }
    }

    /// As [`get`](Self::get), and has the solid part worked out if it is not known.
    pub fn get_or_request(
        &mut self,
        pair: MeshMaterialPair,
        shape: &Arc<OccluderShape>,
        material: &StandardMaterial,
    ) -> Solidity<&Arc<OccluderShape>> {
        if let Opacity::Cutout(cutout) = Opacity::classify(material, shape) {
            let new_request = || SolidPartRequest {
                shape: shape.clone(),
                cutout: cutout.clone(),
                result: None,
                last_change_frame: self.frame,
                change_streak: 0,
            };
            let is_new = !self.requests.contains_key(&pair);
            let request = self.requests.entry(pair).or_insert_with(new_request);
            if is_new || !request.is_for(shape, &cutout) {
                request.invalidate(self.frame);
                request.shape = shape.clone();
                request.cutout = cutout;
                self.pending.push(pair);
            }
        }
        self.get(pair, shape, material)
    }

    /// Whether an image is known to have no holes. It is false for one that has not been read.
    pub fn is_all_opaque(&self, image: AssetId<Image>) -> bool {
        let map = self.alpha_maps.get(&image).and_then(|lazy| lazy.map.get()?.as_ref());
        map.is_some_and(AlphaMap::is_all_opaque)
    }

    /// Whether any result is on its way.
    pub fn is_busy(&self) -> bool {
        self.pending.iter().filter_map(|pair| self.requests.get(pair)).any(|request| request.is_awaited(self.frame))
    }

    /// Forgets the requests whose mesh or material has gone.
    pub fn remove_where(&mut self, is_gone: impl Fn(&MeshMaterialPair) -> bool) {
        self.requests.retain(|pair, _| !is_gone(pair));
    }

    /// Returns the meshes for which there is a new result. Call it in each frame, before any
    /// [`get_or_request`](Self::get_or_request).
    pub fn begin_frame(&mut self) -> Vec<AssetId<Mesh>> {
        self.frame = self.frame.wrapping_add(1);
        self.pending.sort_unstable();
        self.pending.dedup();

        let mut finished_meshes = Vec::new();
        self.pending.retain(|pair @ &(mesh, _)| {
            // A request that has been removed counts as finished, which takes it off the list.
            let is_finished = self.requests.get(pair).is_none_or(|request| request.result().is_some());
            if is_finished {
                finished_meshes.push(mesh);
            }
            !is_finished
        });
        finished_meshes
    }

    /// Has [`handle_material_event`](Self::handle_material_event) report when this material loads or is edited.
    pub fn watch_material(&mut self, id: AssetId<StandardMaterial>, material: Option<&StandardMaterial>) {
        self.watched_materials.entry(id).or_insert_with(|| material.is_some_and(Opacity::is_always_opaque));
    }

    /// Returns the event's material if it is watched, and the solid parts of its meshes may have changed. It is then no
    /// longer watched.
    pub fn handle_material_event(
        &mut self,
        event: &AssetEvent<StandardMaterial>,
        materials: &Assets<StandardMaterial>,
    ) -> Option<AssetId<StandardMaterial>> {
        let id = changed_asset(event)?;
        let was_opaque = *self.watched_materials.get(&id)?;
        // An edit that leaves a material opaque, such as an animated colour, needs no review.
        if was_opaque && materials.get(id).is_some_and(Opacity::is_always_opaque) {
            return None;
        }
        // The reviews of its meshes watch it again, with its new state.
        self.watched_materials.remove(&id);
        Some(id)
    }

    /// Drops all that was worked out from an image which has changed.
    pub fn handle_image_event(
        &mut self,
        event: &AssetEvent<Image>,
        images: &Assets<Image>,
        materials: &Assets<StandardMaterial>,
    ) {
        let Some(id) = changed_asset(event) else {
            return;
        };
        self.alpha_maps.remove(&id);
        for (&pair, request) in &mut self.requests {
            if request.cutout.texture == Some(id) {
                request.invalidate(self.frame);
                self.pending.push(pair);
            }
        }

        // An image whose data is about to leave for the GPU is read at once, if a level may come to need its alpha.
        let is_cut_out_by_image = |material: &StandardMaterial| {
            material.alpha_mode != AlphaMode::Opaque
                && material.base_color_texture.as_ref().is_some_and(|texture| texture.id() == id)
        };
        if images.get(id).is_some_and(|image| image.asset_usage == RenderAssetUsages::RENDER_WORLD)
            && materials.iter().any(|(_, material)| is_cut_out_by_image(material))
            && let Some(alpha_map) = self.get_or_insert_alpha_map(id, images)
        {
            time_slicing::spawn_detached(async move {
                alpha_map.get().await;
            });
        }
    }

    /// The image's alpha map, for which the image is copied if need be. `None` until it has loaded.
    fn get_or_insert_alpha_map(&mut self, id: AssetId<Image>, images: &Assets<Image>) -> Option<Arc<LazyAlphaMap>> {
        let image = images.get(id)?;
        let new_map = || {
            let sampler = match &image.sampler {
                ImageSampler::Default => self.default_sampler.clone(),
                ImageSampler::Descriptor(sampler) => Some(sampler.clone()),
            };
            // The task cannot borrow the asset, so it gets a copy.
            let image = Mutex::new(Some(Arc::new(image.clone())));
            Arc::new(LazyAlphaMap { image, sampler, map: OnceLock::new() })
        };
        Some(self.alpha_maps.entry(id).or_insert_with(new_map).clone())
    }

    /// Starts the tasks of the requests whose textures have loaded, unless they keep changing.
    pub fn end_frame(&mut self, images: &Assets<Image>) {
        for pair in self.pending.clone() {
            self.start_if_due(pair, images);
        }
    }

    fn start_if_due(&mut self, pair: MeshMaterialPair, images: &Assets<Image>) {
        let Some(request) = self.requests.get(&pair).filter(|request| request.is_due(self.frame)) else { return };
        let shape = request.shape.clone();
        let cutout = request.cutout.clone();
        let alpha_map = cutout.texture.and_then(|texture| self.get_or_insert_alpha_map(texture, images));
        // The texture has not loaded. The request stays pending, and is tried again in the next frame.
        if cutout.texture.is_some() && alpha_map.is_none() {
            return;
        }

        // The task's reference is weak, so it does nothing if the request has changed before it starts.
        let result = Arc::new(OnceLock::new());
        let weak_result = Arc::downgrade(&result);
        if let Some(request) = self.requests.get_mut(&pair) {
            request.result = Some(result);
        }
        time_slicing::spawn_detached(async move {
            if let Some(result) = weak_result.upgrade() {
                _ = result.set(compute_solid_part(&shape, &cutout, alpha_map.as_deref()).await);
            }
        });
    }
}

/// Finds how much of a shape is solid. `texture` is the cutout's, if it has one.
async fn compute_solid_part(
    shape: &OccluderShape,
    cutout: &Cutout,
    texture: Option<&LazyAlphaMap>,
) -> Solidity<Arc<OccluderShape>> {
    let alpha_map = if let Some(texture) = texture { texture.get().await } else { None };
    // A texture that cannot be read may have holes anywhere.
    if texture.is_some() && alpha_map.is_none() {
        return Solidity::Nothing;
    }

    let part = cutout.solid_part(shape, alpha_map).await;
    // If every triangle is solid, the mesh's own shape will do, and no copy is kept.
    if part.triangle_count() == shape.triangle_count() {
        Solidity::All
    } else if part.area >= shape.area * MIN_SOLID_FRACTION {
        Solidity::Part(Arc::new(part))
    } else {
        Solidity::Nothing
    }
}
