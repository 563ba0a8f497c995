//! The faces that a level's tree does without because they touch another block, until that block goes.

use bevy::platform::collections::HashMap;

use crate::geometry::Quad;

#[derive(Default)]
pub struct CoveredFaces {
    /// For each source, the faces of its neighbours that it covers.
    by_covering_source: HashMap<u32, Vec<Quad>>,
    /// Faces that the next build must add. Their sources may have gone since.
    uncovered: Vec<Quad>,
}

impl CoveredFaces {
    /// For two faces that a build left out. Either's source may have gone meanwhile.
    pub fn add(&mut self, [a, b]: [Quad; 2], is_present: impl Fn(u32) -> bool) {
        if is_present(a.source) && is_present(b.source) {
            self.by_covering_source.entry(a.source).or_default().push(b);
            self.by_covering_source.entry(b.source).or_default().push(a);
        } else {
            self.uncovered.extend([a, b]);
        }
    }

    pub fn remove(&mut self, source: u32) {
        for face in self.by_covering_source.remove(&source).unwrap_or_default() {
            self.by_covering_source.entry(face.source).and_modify(|faces| faces.retain(|own| own.source != source));
            self.uncovered.push(face);
        }
    }

    /// Call it for every build: once that has ended, the number of a source that has gone is used again.
    pub fn take_uncovered(&mut self, is_present: impl Fn(u32) -> bool) -> Vec<Quad> {
        self.uncovered.drain(..).filter(|face| is_present(face.source)).collect()
    }
}
