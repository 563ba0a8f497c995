//! Finds the rectangles of a list that overlap one of them, 64 at a time.
//!
//! Each axis of the screen is cut into strips, and each strip has bit sets of the rectangles. The intersection of four
//! such sets holds every rectangle that may overlap a given one, and only those get the exact test.

use std::ops::Range;

use glam::IVec2;

const STRIP_COUNT: usize = 64;
const WORD_BITS: usize = u64::BITS as usize;

// The sides of a rectangle, as indices.
const LEFT: usize = 0;
const TOP: usize = 1;
const RIGHT: usize = 2;
const BOTTOM: usize = 3;

/// For each strip, a bit for each rectangle.
type StripMasks = [Vec<u64>; STRIP_COUNT];

/// A list of rectangles, indexed by the strips that they reach.
pub struct RectOverlapIndex {
    /// The first and last column and row of each: left, top, right and bottom.
    rects: Vec<[u16; 4]>,
    /// In pixels.
    strip_size: usize,
    /// For the left and top sides, the rectangles that start in or before each strip. For the right and bottom sides,
    /// those that end in or after it.
    strip_masks: [StripMasks; 4],
}

impl RectOverlapIndex {
    pub fn new(rects: Vec<[u16; 4]>, screen_size: IVec2) -> Self {
        let strip_size = (screen_size.max_element() as usize).div_ceil(STRIP_COUNT);
        let strip_masks = [LEFT, TOP, RIGHT, BOTTOM].map(|side| build_strip_masks(&rects, side, strip_size));
        Self { rects, strip_size, strip_masks }
    }

    /// The first index in `among` whose rectangle overlaps the one at `index`. That may be `index` itself.
    pub fn first_overlapping(&self, index: usize, among: Range<usize>) -> Option<usize> {
        // A rectangle overlaps this one if it starts before this one ends, and ends after this one starts.
        let rect = self.rects[index];
        let mask = |side: usize, limit: u16| &self.strip_masks[side][usize::from(limit) / self.strip_size];
        let masks =
            [mask(LEFT, rect[RIGHT]), mask(TOP, rect[BOTTOM]), mask(RIGHT, rect[LEFT]), mask(BOTTOM, rect[TOP])];

        for word in among.start / WORD_BITS..among.end.div_ceil(WORD_BITS) {
            // The first word may have bits before the start of the range.
            let from_start = u64::MAX << among.start.saturating_sub(word * WORD_BITS);
            let mut candidates = masks.iter().fold(from_start, |bits, mask| bits & mask[word]);
            while candidates != 0 {
                // Strips are coarser than pixels, so each candidate still needs the exact test.
                let other = word * WORD_BITS + candidates.trailing_zeros() as usize;
                let [left, top, right, bottom] = self.rects[other];
                if left <= rect[RIGHT] && top <= rect[BOTTOM] && right >= rect[LEFT] && bottom >= rect[TOP] {
                    // Candidates come in rising order, so one past the range ends the search.
                    return (other < among.end).then_some(other);
                }

                // Clear the lowest bit that is set.
                candidates &= candidates - 1;
            }
        }
        None
    }
}

fn build_strip_masks(rects: &[[u16; 4]], side: usize, strip_size: usize) -> StripMasks {
    // Mark each rectangle in the strip that holds this side of it.
    let mut strips: StripMasks = std::array::from_fn(|_| vec![0; rects.len().div_ceil(WORD_BITS)]);
    for (index, rect) in rects.iter().enumerate() {
        strips[usize::from(rect[side]) / strip_size][index / WORD_BITS] |= 1 << (index % WORD_BITS);
    }

    // Carry the marks forwards from where rectangles start, or backwards from where they end.
    let is_start = side == LEFT || side == TOP;
    for step in 1..STRIP_COUNT {
        let to = if is_start { step } else { STRIP_COUNT - 1 - step };
        let from = if is_start { to - 1 } else { to + 1 };
        strips[to] = strips[to].iter().zip(&strips[from]).map(|(own, carried)| own | carried).collect();
    }
    strips
}
