//! Finds, in the background, which triangles of a masked or blended mesh are solid.

use std::sync::{Arc, Mutex, OnceLock};

use bevy::{
    asset::RenderAssetUsages,
    image::{ImageSampler, ImageSamplerDescriptor},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    alpha::AlphaMap,
    opacity::{Cutout, Opacity},
    shapes::Shape,
};
use crate::{
    plugin::{changes::changed_asset, default_sampler::DefaultSampler},
    slices,
};

/// A solid part with less than this share of a mesh's area is not worth having.
const MIN_SHARE: f32 = 0.25;
/// After changes in this many frames in a row, as of a scrolling texture, an answer is no longer waited for.
const MAX_STREAK: u8 = 3;

#[derive(Clone, Copy)]
pub enum Solid<S> {
    All,
    Part(S),
    Nothing,
    /// It is being worked out.
    Unknown,
}

/// A mesh with a material.
pub type Pair = (AssetId<Mesh>, AssetId<StandardMaterial>);

struct Question {
    shape: Arc<Shape>,
    cutout: Cutout,
    /// `None` until the work has started.
    answer: Option<Arc<OnceLock<Solid<Arc<Shape>>>>>,
    changed_in: u32,
    streak: u8,
}

/// A copy of an image, which the first task that needs its alpha reads and drops.
struct LazyAlpha {
    image: Mutex<Option<Arc<Image>>>,
    sampler: Option<ImageSamplerDescriptor>,
    map: OnceLock<Option<AlphaMap>>,
}

impl LazyAlpha {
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
pub struct Solids {
    questions: HashMap<Pair, Question>,
    unanswered: Vec<Pair>,
    alphas: HashMap<AssetId<Image>, Arc<LazyAlpha>>,
    /// The materials that walls have, and whether each was plainly opaque.
    materials: HashMap<AssetId<StandardMaterial>, bool>,
    default_sampler: Option<ImageSamplerDescriptor>,
    frame: u32,
}

pub fn follow_default_sampler(sampler: Res<DefaultSampler>, mut solids: ResMut<Solids>) {
    if sampler.is_changed() {
        let Solids { questions, unanswered, alphas, default_sampler, frame, .. } = &mut *solids;
        *default_sampler = Some(sampler.0.clone());
        alphas.clear();
        unanswered.extend(questions.keys());
        questions.values_mut().for_each(|question| question.reopen(*frame));
    }
}

impl Question {
    fn reopen(&mut self, frame: u32) {
        self.streak = match frame.wrapping_sub(self.changed_in) {
            0 => self.streak,
            1 => self.streak.saturating_add(1),
            _ => 1,
        };
        (self.answer, self.changed_in) = (None, frame);
    }

    fn answer(&self) -> Option<Solid<&Arc<Shape>>> {
        Some(match self.answer.as_ref()?.get()? {
            Solid::All => Solid::All,
            Solid::Part(part) => Solid::Part(part),
            Solid::Nothing | Solid::Unknown => Solid::Nothing,
        })
    }
}

impl Solids {
    /// It is never out of date, since the material is read again.
    pub fn of(&self, pair: Pair, shape: &Shape, material: &StandardMaterial) -> Solid<&Arc<Shape>> {
        match Opacity::of(material, shape) {
            Opacity::Everywhere => Solid::All,
            Opacity::Nowhere => Solid::Nothing,
            Opacity::Where(cutout) => {
                let question =
                    self.questions.get(&pair).filter(|known| known.cutout == cutout && known.shape.id() == shape.id());
                question.and_then(Question::answer).unwrap_or(Solid::Unknown)
            }
        }
    }

    /// The same, and has it worked out if it is not known.
    pub fn ask(&mut self, pair: Pair, shape: &Arc<Shape>, material: &StandardMaterial) -> Solid<&Arc<Shape>> {
        if let Opacity::Where(cutout) = Opacity::of(material, shape) {
            let new = || Question {
                shape: shape.clone(),
                cutout: cutout.clone(),
                answer: None,
                changed_in: self.frame,
                streak: 0,
            };
            let is_new = !self.questions.contains_key(&pair);
            let question = self.questions.entry(pair).or_insert_with(new);
            if is_new || question.cutout != cutout || question.shape.id() != shape.id() {
                question.reopen(self.frame);
                (question.shape, question.cutout) = (shape.clone(), cutout);
                self.unanswered.push(pair);
            }
        }
        self.of(pair, shape, material)
    }

    /// False too if it has not been read.
    pub fn is_all_opaque(&self, image: AssetId<Image>) -> bool {
        self.alphas.get(&image).and_then(|alpha| alpha.map.get()?.as_ref()).is_some_and(AlphaMap::is_all_opaque)
    }

    /// Whether an answer is on its way.
    pub fn is_busy(&self) -> bool {
        // One that has not started is waiting for its texture, or for its changes to end.
        let is_awaited = |question: &Question| match question.changed_in == self.frame {
            true => question.streak < MAX_STREAK,
            false => question.answer.is_some(),
        };
        self.unanswered.iter().filter_map(|pair| self.questions.get(pair)).any(is_awaited)
    }

    pub fn forget(&mut self, is_gone: impl Fn(&Pair) -> bool) {
        self.questions.retain(|pair, _| !is_gone(pair));
    }

    /// Call it before [`Solids::ask`] in each frame. Returns the meshes for which there is a new answer.
    pub fn begin_frame(&mut self) -> Vec<AssetId<Mesh>> {
        self.frame = self.frame.wrapping_add(1);
        let mut answered = Vec::new();
        self.unanswered.sort_unstable();
        self.unanswered.dedup();
        self.unanswered.retain(|pair| {
            let is_answered = self.questions.get(pair).is_none_or(|question| question.answer().is_some());
            answered.extend(is_answered.then_some(pair.0));
            !is_answered
        });
        answered
    }

    /// Has edits to a material reported, and its loading.
    pub fn watch(&mut self, id: AssetId<StandardMaterial>, material: Option<&StandardMaterial>) {
        self.materials.entry(id).or_insert_with(|| material.is_some_and(Opacity::is_plain));
    }

    /// Returns the material if it may now leave other parts of its walls solid.
    pub fn note_material(
        &mut self,
        event: &AssetEvent<StandardMaterial>,
        materials: &Assets<StandardMaterial>,
    ) -> Option<AssetId<StandardMaterial>> {
        let id = changed_asset(event)?;
        let stays_plain = *self.materials.get(&id)? && materials.get(id).is_some_and(Opacity::is_plain);
        (!stays_plain).then(|| self.materials.remove(&id).map(|_| id))?
    }

    pub fn note_image(
        &mut self,
        event: &AssetEvent<Image>,
        images: &Assets<Image>,
        materials: &Assets<StandardMaterial>,
    ) {
        let Some(id) = changed_asset(event) else {
            return;
        };
        self.alphas.remove(&id);
        for (&pair, question) in self.questions.iter_mut().filter(|(_, question)| question.cutout.texture == Some(id)) {
            question.reopen(self.frame);
            self.unanswered.push(pair);
        }
        // Its data is about to leave for the GPU, and a level may come to use it.
        let cuts_out = |material: &StandardMaterial| {
            material.alpha_mode != AlphaMode::Opaque
                && material.base_color_texture.as_ref().is_some_and(|texture| texture.id() == id)
        };
        if images.get(id).is_some_and(|image| image.asset_usage == RenderAssetUsages::RENDER_WORLD)
            && materials.iter().any(|(_, material)| cuts_out(material))
            && let Some(alpha) = self.alpha_of(id, images)
        {
            slices::detach(async move { _ = alpha.get().await });
        }
    }

    fn alpha_of(&mut self, id: AssetId<Image>, images: &Assets<Image>) -> Option<Arc<LazyAlpha>> {
        let image = images.get(id)?;
        let copy = || {
            let sampler = match &image.sampler {
                ImageSampler::Default => self.default_sampler.clone(),
                ImageSampler::Descriptor(sampler) => Some(sampler.clone()),
            };
            Arc::new(LazyAlpha { image: Mutex::new(Some(Arc::new(image.clone()))), sampler, map: OnceLock::new() })
        };
        Some(self.alphas.entry(id).or_insert_with(copy).clone())
    }

    /// Starts on the questions whose textures have loaded, unless they keep changing.
    pub fn end_frame(&mut self, images: &Assets<Image>) {
        for pair in self.unanswered.clone() {
            let is_due = |question: &&Question| {
                question.answer.is_none() && (question.streak <= 1 || question.changed_in != self.frame)
            };
            let Some(Question { shape, cutout, .. }) = self.questions.get(&pair).filter(is_due) else { continue };
            let (shape, cutout) = (shape.clone(), cutout.clone());
            let alpha = cutout.texture.map(|texture| self.alpha_of(texture, images));
            if matches!(alpha, Some(None)) {
                continue;
            }
            let answer = Arc::new(OnceLock::new());
            let wanted = Arc::downgrade(&answer);
            self.questions.entry(pair).and_modify(|question| question.answer = Some(answer));
            let work = async move {
                if let Some(answer) = wanted.upgrade() {
                    _ = answer.set(work_out(&shape, &cutout, alpha.flatten().as_deref()).await);
                }
            };
            slices::detach(work);
        }
    }
}

async fn work_out(shape: &Shape, cutout: &Cutout, alpha: Option<&LazyAlpha>) -> Solid<Arc<Shape>> {
    let map = if let Some(alpha) = alpha { alpha.get().await } else { None };
    if alpha.is_some() && map.is_none() {
        return Solid::Nothing;
    }
    match cutout.solid_part(shape, map).await {
        part if part.triangle_count() == shape.triangle_count() => Solid::All,
        part if part.area >= shape.area * MIN_SHARE => Solid::Part(Arc::new(part)),
        _ => Solid::Nothing,
    }
}
