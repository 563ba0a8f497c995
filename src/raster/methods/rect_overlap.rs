//! Finds the rectangles of a list that overlap one of them, 64 at a time.

use std::ops::Range;

use glam::IVec2;

const STRIP_COUNT: usize = 64;

pub struct RectOverlapIndex {
    /// Left, top, right and bottom.
    rects: Vec<[u16; 4]>,
    strip_size: usize,
    /// For each of those sides and each strip of the screen: a bit for each rectangle that starts
    /// in or before the strip, or that ends in or after it.
    strip_masks: [[Vec<u64>; STRIP_COUNT]; 4],
}

impl RectOverlapIndex {
    pub fn new(rects: Vec<[u16; 4]>, screen: IVec2) -> Self {
        let strip_size = (screen.max_element() as usize).div_ceil(STRIP_COUNT);
        let reaching = [0, 1, 2, 3].map(|side| {
            let mut strips: [_; STRIP_COUNT] = std::array::from_fn(|_| vec![0u64; rects.len().div_ceil(64)]);
            for (index, rect) in rects.iter().enumerate() {
                strips[usize::from(rect[side]) / strip_size][index / 64] |= 1 << (index % 64);
            }
            for step in 1..STRIP_COUNT {
                let (from, to) = if side < 2 { (step - 1, step) } else { (STRIP_COUNT - step, STRIP_COUNT - step - 1) };
                strips[to] = strips[to].iter().zip(&strips[from]).map(|(own, carried)| own | carried).collect();
            }
            strips
        });
        Self { rects, strip_size, strip_masks: reaching }
    }

    pub fn first_overlapping(&self, own: usize, among: Range<usize>) -> Option<usize> {
        let rect = self.rects[own];
        let sides =
            [0, 1, 2, 3].map(|side| &self.strip_masks[side][usize::from(rect[(side + 2) % 4]) / self.strip_size]);
        for word in among.start / 64..among.end.div_ceil(64) {
            let mut bits =
                sides.iter().fold(u64::MAX << among.start.saturating_sub(word * 64), |bits, side| bits & side[word]);
            while bits != 0 {
                let index = word * 64 + bits.trailing_zeros() as usize;
                let [left, top, right, bottom] = self.rects[index];
                if left <= rect[2] && top <= rect[3] && right >= rect[0] && bottom >= rect[1] {
                    return (index < among.end).then_some(index);
                }
                bits &= bits - 1;
            }
        }
        None
    }
}
