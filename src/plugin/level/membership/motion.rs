//! Tells a mesh that keeps changing, such as a lift, from one that was edited once.

/// This many changes, none longer after the last than `MEMORY_FRAMES`, make a mesh restless.
const CHANGES_UNTIL_DYNAMIC: u8 = 3;
/// It is also how long a restless mesh must first be still. That doubles each time that it starts again.
const SETTLE_FRAMES: u32 = 120;
const MAX_BACKOFF_EXPONENT: u8 = 8;

/// A restless mesh stays out of its level's tree, and hides things as an `Occluder` does.
#[derive(Clone, Copy, Default)]
pub struct MotionHistory {
    last_change_frame: u32,
    change_streak: u8,
    backoff_exponent: u8,
    /// The latest change was to its vertices.
    vertices_changed: bool,
}

impl MotionHistory {
    #[inline]
    pub fn is_dynamic(self) -> bool {
        self.change_streak == CHANGES_UNTIL_DYNAMIC
    }

    /// Returns whether this change made it restless.
    #[inline]
    pub fn record_change(&mut self, frame: u32, is_reshaped: bool) -> bool {
        let (gap, before) = (frame.wrapping_sub(self.last_change_frame), self.change_streak);
        self.vertices_changed = is_reshaped || (self.vertices_changed && gap == 0);
        self.last_change_frame = frame;
        if !self.is_dynamic() && gap > 0 {
            self.change_streak = if gap <= SETTLE_FRAMES { self.change_streak + 1 } else { 1 };
        }
        self.is_dynamic() && before != CHANGES_UNTIL_DYNAMIC
    }

    /// For what counts as restless from its first change.
    pub fn mark_dynamic(&mut self, frame: u32) {
        self.change_streak = CHANGES_UNTIL_DYNAMIC;
        self.last_change_frame = frame;
    }

    /// Returns whether it has now been still for long enough.
    pub fn try_settle(&mut self, frame: u32) -> bool {
        let is_calm = frame.wrapping_sub(self.last_change_frame) > SETTLE_FRAMES << self.backoff_exponent;
        if is_calm {
            (self.change_streak, self.backoff_exponent) = (0, MAX_BACKOFF_EXPONENT.min(self.backoff_exponent + 1));
        }
        is_calm
    }

    /// Whether a tree of its vertices would be out of date as soon as it was built.
    pub fn vertices_changed_in(self, frame: u32) -> bool {
        self.vertices_changed && self.last_change_frame == frame
    }
}
