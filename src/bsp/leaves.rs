//! Where the leaves' polygons are kept. Neighbouring leaves share an allocation: with one each they would lie on
//! memory pages of their own, and a walk would spend a tenth of its time finding those.

use std::{ops::Range, sync::Arc};

use crate::geometry::QuadPacket;

/// An allocation is made once this many packets wait for one. It lives until updates have replaced all of its leaves.
const PACKETS_PER_ALLOCATION: usize = 32;

/// A leaf's polygons. A clone shares them.
#[derive(Clone, Debug)]
pub struct BspLeaf {
    allocation: Arc<[QuadPacket]>,
    /// The leaf's own packets in the allocation.
    range: Range<u32>,
}

impl BspLeaf {
    #[inline(always)]
    pub fn packets(&self) -> &[QuadPacket] {
        &self.allocation[self.range.start as usize..self.range.end as usize]
    }
}

/// A tree's leaves.
#[derive(Clone, Debug, Default)]
pub(super) struct LeafStorage {
    pub all: Vec<BspLeaf>,
    /// The packets of the new leaves that have no allocation yet.
    pending_packets: Vec<QuadPacket>,
    /// The indices of those leaves.
    pending_leaves: Vec<usize>,
}

impl LeafStorage {
    /// Adds a leaf of new packets, which can be read after [`LeafStorage::finish`].
    pub fn push_new(&mut self, packets: impl Iterator<Item = QuadPacket>) {
        let start = self.pending_packets.len() as u32;
        self.pending_packets.extend(packets);
        let end = self.pending_packets.len() as u32;

        self.pending_leaves.push(self.all.len());
        // The empty allocation is a placeholder until `flush_pending` makes the real one.
        self.all.push(BspLeaf { allocation: Arc::default(), range: start..end });
        if self.pending_packets.len() >= PACKETS_PER_ALLOCATION {
            self.flush_pending();
        }
    }

    /// Moves the pending packets into one allocation, and gives it to their leaves.
    fn flush_pending(&mut self) {
        let allocation: Arc<[QuadPacket]> = self.pending_packets.drain(..).collect();
        for index in self.pending_leaves.drain(..) {
            self.all[index].allocation = allocation.clone();
        }
    }

    /// Makes every leaf readable, and frees the memory that only building needs.
    pub fn finish(&mut self) {
        self.flush_pending();
        self.pending_packets = Vec::new();
        self.pending_leaves = Vec::new();
        self.all.shrink_to_fit();
    }
}
