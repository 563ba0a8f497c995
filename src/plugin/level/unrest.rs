//! Tells a mesh that keeps changing, such as a lift, from one that was edited once.

/// This many changes, none longer after the last than `MEMORY_FRAMES`, make a mesh restless.
const STREAK: u8 = 3;
/// It is also how long a restless mesh must first be still. That doubles each time that it starts again.
const MEMORY_FRAMES: u32 = 120;
const MAX_DOUBLINGS: u8 = 8;

/// A restless mesh stays out of its level's tree, and hides things as an `Occluder` does.
#[derive(Clone, Copy, Default)]
pub struct Unrest {
    changed_in: u32,
    streak: u8,
    doublings: u8,
    /// The latest change was to its vertices.
    was_reshaped: bool,
}

impl Unrest {
    #[inline]
    pub fn is_restless(self) -> bool {
        self.streak == STREAK
    }

    /// Returns whether this change made it restless.
    #[inline]
    pub fn note(&mut self, frame: u32, is_reshaped: bool) -> bool {
        let (gap, before) = (frame.wrapping_sub(self.changed_in), self.streak);
        self.was_reshaped = is_reshaped || (self.was_reshaped && gap == 0);
        self.changed_in = frame;
        if !self.is_restless() && gap > 0 {
            self.streak = if gap <= MEMORY_FRAMES { self.streak + 1 } else { 1 };
        }
        self.is_restless() && before != STREAK
    }

    /// For what counts as restless from its first change.
    pub fn make_restless(&mut self, frame: u32) {
        self.streak = STREAK;
        self.changed_in = frame;
    }

    /// Returns whether it has now been still for long enough.
    pub fn calm_down(&mut self, frame: u32) -> bool {
        let is_calm = frame.wrapping_sub(self.changed_in) > MEMORY_FRAMES << self.doublings;
        if is_calm {
            (self.streak, self.doublings) = (0, MAX_DOUBLINGS.min(self.doublings + 1));
        }
        is_calm
    }

    /// Whether a tree of its vertices would be out of date as soon as it was built.
    pub fn is_being_reshaped(self, frame: u32) -> bool {
        self.was_reshaped && self.changed_in == frame
    }
}
