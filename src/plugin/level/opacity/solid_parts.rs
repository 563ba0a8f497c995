//! Finds, in the background, which triangles of a masked or blended mesh are solid.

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
/// After changes in this many frames in a row, as of a scrolling texture, an answer is no longer waited for.
const MAX_CHANGE_STREAK: u8 = 3;

#[derive(Clone, Copy)]
pub enum Solidity<S> {
    All,
    Part(S),
    Nothing,
    /// It is being worked out.
    Pending,
}

/// A mesh with a material.
pub type MeshMaterialPair = (AssetId<Mesh>, AssetId<StandardMaterial>);

struct SolidPartRequest {
    shape: Arc<OccluderShape>,
    cutout: Cutout,
    /// `None` until the work has started.
    result: Option<Arc<OnceLock<Solidity<Arc<OccluderShape>>>>>,
    last_change_frame: u32,
    change_streak: u8,
}

/// A copy of an image, which the first task that needs its alpha reads and drops.
struct LazyAlphaMap {
    image: Mutex<Option<Arc<Image>>>,
    sampler: Option<ImageSamplerDescriptor>,
    map: OnceLock<Option<AlphaMap>>,
}

impl LazyAlphaMap {
    async fn get(&self) -> Option<&AlphaMap> {
        let unread = self.image.lock().ok()?.clone();
        if let Some(image) = unread {
            _ = self.map.set(AlphaMap::new(&image, self.sampler.clone()).await);
            self.image.lock().ok()?.take();
        }
        self.map.get()?.as_ref()
    }
}

#[derive(Resource, Default)]
pub struct SolidPartCache {
    requests: HashMap<MeshMaterialPair, SolidPartRequest>,
    pending: Vec<MeshMaterialPair>,
    alpha_maps: HashMap<AssetId<Image>, Arc<LazyAlphaMap>>,
    /// The materials that walls have, and whether each was plainly opaque.
    watched_materials: HashMap<AssetId<StandardMaterial>, bool>,
    default_sampler: Option<ImageSamplerDescriptor>,
    frame: u32,
}

pub fn sync_default_sampler(sampler: Res<DefaultSampler>, mut solids: ResMut<SolidPartCache>) {
    if sampler.is_changed() {
        let SolidPartCache {
            requests: questions, pending: unanswered, alpha_maps: alphas, default_sampler, frame, ..
        } = &mut *solids;
        *default_sampler = Some(sampler.0.clone());
        alphas.clear();
        unanswered.extend(questions.keys());
        questions.values_mut().for_each(|question| question.invalidate(*frame));
    }
}

impl SolidPartRequest {
    fn invalidate(&mut self, frame: u32) {
        self.change_streak = match frame.wrapping_sub(self.last_change_frame) {
            0 => self.change_streak,
            1 => self.change_streak.saturating_add(1),
            _ => 1,
        };
        (self.result, self.last_change_frame) = (None, frame);
    }

    fn result(&self) -> Option<Solidity<&Arc<OccluderShape>>> {
        Some(match self.result.as_ref()?.get()? {
            Solidity::All => Solidity::All,
            Solidity::Part(part) => Solidity::Part(part),
            Solidity::Nothing | Solidity::Pending => Solidity::Nothing,
        })
    }
}

impl SolidPartCache {
    /// It is never out of date, since the material is read again.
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
                let question =
                    self.requests.get(&pair).filter(|known| known.cutout == cutout && known.shape.id() == shape.id());
                question.and_then(SolidPartRequest::result).unwrap_or(Solidity::Pending)
            }
        }
    }

    /// The same, and has it worked out if it is not known.
    pub fn get_or_request(
        &mut self,
        pair: MeshMaterialPair,
        shape: &Arc<OccluderShape>,
        material: &StandardMaterial,
    ) -> Solidity<&Arc<OccluderShape>> {
        if let Opacity::Cutout(cutout) = Opacity::classify(material, shape) {
            let new = || SolidPartRequest {
                shape: shape.clone(),
                cutout: cutout.clone(),
                result: None,
                last_change_frame: self.frame,
                change_streak: 0,
            };
            let is_new = !self.requests.contains_key(&pair);
            let question = self.requests.entry(pair).or_insert_with(new);
            if is_new || question.cutout != cutout || question.shape.id() != shape.id() {
                question.invalidate(self.frame);
                (question.shape, question.cutout) = (shape.clone(), cutout);
                self.pending.push(pair);
            }
        }
        self.get(pair, shape, material)
    }

    /// False too if it has not been read.
    pub fn is_all_opaque(&self, image: AssetId<Image>) -> bool {
        self.alpha_maps.get(&image).and_then(|alpha| alpha.map.get()?.as_ref()).is_some_and(AlphaMap::is_all_opaque)
    }

    /// Whether an answer is on its way.
    pub fn is_busy(&self) -> bool {
        // One that has not started is waiting for its texture, or for its changes to end.
        let is_awaited = |question: &SolidPartRequest| match question.last_change_frame == self.frame {
            true => question.change_streak < MAX_CHANGE_STREAK,
            false => question.result.is_some(),
        };
        self.pending.iter().filter_map(|pair| self.requests.get(pair)).any(is_awaited)
    }

    pub fn remove_where(&mut self, is_gone: impl Fn(&MeshMaterialPair) -> bool) {
        self.requests.retain(|pair, _| !is_gone(pair));
    }

    /// Call it before [`Solids::ask`] in each frame. Returns the meshes for which there is a new answer.
    pub fn begin_frame(&mut self) -> Vec<AssetId<Mesh>> {
        self.frame = self.frame.wrapping_add(1);
        let mut answered = Vec::new();
        self.pending.sort_unstable();
        self.pending.dedup();
        self.pending.retain(|pair| {
            let is_answered = self.requests.get(pair).is_none_or(|question| question.result().is_some());
            answered.extend(is_answered.then_some(pair.0));
            !is_answered
        });
        answered
    }

    /// Has edits to a material reported, and its loading.
    pub fn watch_material(&mut self, id: AssetId<StandardMaterial>, material: Option<&StandardMaterial>) {
        self.watched_materials.entry(id).or_insert_with(|| material.is_some_and(Opacity::is_always_opaque));
    }

    /// Returns the material if it may now leave other parts of its walls solid.
    pub fn handle_material_event(
        &mut self,
        event: &AssetEvent<StandardMaterial>,
        materials: &Assets<StandardMaterial>,
    ) -> Option<AssetId<StandardMaterial>> {
        let id = changed_asset(event)?;
        let stays_plain = *self.watched_materials.get(&id)? && materials.get(id).is_some_and(Opacity::is_always_opaque);
        (!stays_plain).then(|| self.watched_materials.remove(&id).map(|_| id))?
    }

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
        for (&pair, question) in self.requests.iter_mut().filter(|(_, question)| question.cutout.texture == Some(id)) {
            question.invalidate(self.frame);
            self.pending.push(pair);
        }
        // Its data is about to leave for the GPU, and a level may come to use it.
        let cuts_out = |material: &StandardMaterial| {
            material.alpha_mode != AlphaMode::Opaque
                && material.base_color_texture.as_ref().is_some_and(|texture| texture.id() == id)
        };
        if images.get(id).is_some_and(|image| image.asset_usage == RenderAssetUsages::RENDER_WORLD)
            && materials.iter().any(|(_, material)| cuts_out(material))
            && let Some(alpha) = self.get_or_insert_alpha_map(id, images)
        {
            time_slicing::spawn_detached(async move { _ = alpha.get().await });
        }
    }

    fn get_or_insert_alpha_map(&mut self, id: AssetId<Image>, images: &Assets<Image>) -> Option<Arc<LazyAlphaMap>> {
        let image = images.get(id)?;
        let copy = || {
            let sampler = match &image.sampler {
                ImageSampler::Default => self.default_sampler.clone(),
                ImageSampler::Descriptor(sampler) => Some(sampler.clone()),
            };
            Arc::new(LazyAlphaMap { image: Mutex::new(Some(Arc::new(image.clone()))), sampler, map: OnceLock::new() })
        };
        Some(self.alpha_maps.entry(id).or_insert_with(copy).clone())
    }

    /// Starts on the questions whose textures have loaded, unless they keep changing.
    pub fn end_frame(&mut self, images: &Assets<Image>) {
        for pair in self.pending.clone() {
            let is_due = |question: &&SolidPartRequest| {
                question.result.is_none() && (question.change_streak <= 1 || question.last_change_frame != self.frame)
            };
            let Some(SolidPartRequest { shape, cutout, .. }) = self.requests.get(&pair).filter(is_due) else {
                continue;
            };
            let (shape, cutout) = (shape.clone(), cutout.clone());
            let alpha = cutout.texture.map(|texture| self.get_or_insert_alpha_map(texture, images));
            if matches!(alpha, Some(None)) {
                continue;
            }
            let answer = Arc::new(OnceLock::new());
            let wanted = Arc::downgrade(&answer);
            self.requests.entry(pair).and_modify(|question| question.result = Some(answer));
            let work = async move {
                if let Some(answer) = wanted.upgrade() {
                    _ = answer.set(compute_solid_part(&shape, &cutout, alpha.flatten().as_deref()).await);
                }
            };
            time_slicing::spawn_detached(work);
        }
    }
}

async fn compute_solid_part(
    shape: &OccluderShape,
    cutout: &Cutout,
    alpha: Option<&LazyAlphaMap>,
) -> Solidity<Arc<OccluderShape>> {
    let map = if let Some(alpha) = alpha { alpha.get().await } else { None };
    if alpha.is_some() && map.is_none() {
        return Solidity::Nothing;
    }
    match cutout.solid_part(shape, map).await {
        part if part.triangle_count() == shape.triangle_count() => Solidity::All,
        part if part.area >= shape.area * MIN_SOLID_FRACTION => Solidity::Part(Arc::new(part)),
        _ => Solidity::Nothing,
    }
}
