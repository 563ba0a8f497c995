//! Where the leaves' polygons are kept. Neighbours share an allocation: with one each they would lie on pages
//! of their own, and a walk would spend a tenth of its time finding those.

use std::{ops::Range, sync::Arc};

use crate::geometry::QuadPacket;

/// The packets in one allocation. It lives until updates have replaced all of its leaves.
const PACKETS_PER_ALLOCATION: usize = 32;

#[derive(Clone, Debug)]
pub struct BspLeaf {
    allocation: Arc<[QuadPacket]>,
    range: Range<u32>,
}

impl BspLeaf {
    #[inline(always)]
    pub fn packets(&self) -> &[QuadPacket] {
        &self.allocation[self.range.start as usize..self.range.end as usize]
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct LeafStorage {
    pub all: Vec<BspLeaf>,
    /// The packets of the latest new leaves, and those leaves' indices.
    pending_packets: Vec<QuadPacket>,
    pending_leaves: Vec<usize>,
}

impl LeafStorage {
    /// It can be read after [`Leaves::finish`].
    pub fn push_new(&mut self, packets: impl Iterator<Item = QuadPacket>) {
        let start = self.pending_packets.len() as u32;
        self.pending_packets.extend(packets);
        self.pending_leaves.push(self.all.len());
        self.all.push(BspLeaf { allocation: Arc::default(), range: start..self.pending_packets.len() as u32 });
        if self.pending_packets.len() >= PACKETS_PER_ALLOCATION {
            self.flush_pending();
        }
    }

    fn flush_pending(&mut self) {
        let store: Arc<[QuadPacket]> = self.pending_packets.drain(..).collect();
        self.pending_leaves.drain(..).for_each(|index| self.all[index].allocation = store.clone());
    }

    pub fn finish(&mut self) {
        self.flush_pending();
        (self.pending_packets, self.pending_leaves) = Default::default();
        self.all.shrink_to_fit();
    }
}
