//! Where the leaves' polygons are kept. Neighbours share an allocation: with one each they would lie on pages
//! of their own, and a walk would spend a tenth of its time finding those.

use std::{ops::Range, sync::Arc};

use crate::geometry::QuadPacket;

/// The packets in one allocation. It lives until updates have replaced all of its leaves.
const PACKETS_TOGETHER: usize = 32;

#[derive(Clone, Debug)]
pub struct Leaf {
    store: Arc<[QuadPacket]>,
    range: Range<u32>,
}

impl Leaf {
    #[inline(always)]
    pub fn packets(&self) -> &[QuadPacket] {
        &self.store[self.range.start as usize..self.range.end as usize]
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Leaves {
    pub all: Vec<Leaf>,
    /// The packets of the latest new leaves, and those leaves' indices.
    unstored: Vec<QuadPacket>,
    waiting: Vec<usize>,
}

impl Leaves {
    /// It can be read after [`Leaves::finish`].
    pub fn push_new(&mut self, packets: impl Iterator<Item = QuadPacket>) {
        let start = self.unstored.len() as u32;
        self.unstored.extend(packets);
        self.waiting.push(self.all.len());
        self.all.push(Leaf { store: Arc::default(), range: start..self.unstored.len() as u32 });
        if self.unstored.len() >= PACKETS_TOGETHER {
            self.store();
        }
    }

    fn store(&mut self) {
        let store: Arc<[QuadPacket]> = self.unstored.drain(..).collect();
        self.waiting.drain(..).for_each(|index| self.all[index].store = store.clone());
    }

    pub fn finish(&mut self) {
        self.store();
        (self.unstored, self.waiting) = Default::default();
        self.all.shrink_to_fit();
    }
}
