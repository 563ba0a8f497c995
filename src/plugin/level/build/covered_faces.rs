//! Remembers the faces that a level's tree does without because they lie against another block, and gives them back
//! when that block goes.

use bevy::platform::collections::HashMap;

use crate::geometry::Quad;

/// The faces that are left out of one tree.
#[derive(Default)]
pub struct CoveredFaces {
    /// For each source, the faces of its neighbours that it covers.
    by_covering_source: HashMap<u32, Vec<Quad>>,
    /// Faces that the next build must add. Their sources may have gone since.
    uncovered: Vec<Quad>,
}

impl CoveredFaces {
    /// Takes two faces that cover each other, which a build has left out. The source of either may have gone while the
    /// build ran.
    pub fn add(&mut self, [a, b]: [Quad; 2], is_present: impl Fn(u32) -> bool) {
        if is_present(a.source) && is_present(b.source) {
            // Each face is filed under the other's source, whose removal uncovers it.
            self.by_covering_source.entry(a.source).or_default().push(b);
            self.by_covering_source.entry(b.source).or_default().push(a);
        } else {
            // `take_uncovered` drops the face whose source has gone.
            self.uncovered.extend([a, b]);
        }
    }

    /// Uncovers the faces that a source has covered, and forgets its own.
    pub fn remove(&mut self, source: u32) {
        for face in self.by_covering_source.remove(&source).unwrap_or_default() {
            // The neighbour covered a face of this source in turn. That must never come back, since the index is used
            // again.
            if let Some(covered_by_neighbor) = self.by_covering_source.get_mut(&face.source) {
                covered_by_neighbor.retain(|covered| covered.source != source);
            }
            self.uncovered.push(face);
        }
    }

    /// Takes the faces that must go back into the tree.
    ///
    /// Call it for every build: once that has ended, the number of a source that has gone is used again.
    pub fn take_uncovered(&mut self, is_present: impl Fn(u32) -> bool) -> Vec<Quad> {
        self.uncovered.drain(..).filter(|face| is_present(face.source)).collect()
    }
}
