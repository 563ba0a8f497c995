//! Tells a mesh that keeps changing, such as a lift, from one that was edited once.

/// This many changes, each within [`SETTLE_FRAMES`] of the one before, make a mesh dynamic.
const CHANGES_UNTIL_DYNAMIC: u8 = 3;
/// How long a dynamic mesh must be still before it first settles. That doubles each time that it starts again.
const SETTLE_FRAMES: u32 = 120;
/// It doubles at most this many times.
const MAX_BACKOFF_EXPONENT: u8 = 8;

/// How a mesh has lately changed. A *dynamic* one stays out of its level's tree, and occludes as an `Occluder` does.
#[derive(Clone, Copy, Default)]
pub struct MotionHistory {
    last_change_frame: u32,
    /// The number of recent frames with a change. It stays at [`CHANGES_UNTIL_DYNAMIC`] until the mesh settles.
    change_streak: u8,
    /// How many times the wait before settling has doubled.
    backoff_exponent: u8,
    /// The latest change was to its vertices.
    vertices_changed: bool,
}

impl MotionHistory {
    #[inline]
    pub fn is_dynamic(self) -> bool {
        self.change_streak == CHANGES_UNTIL_DYNAMIC
    }

    /// Notes a change in this frame, and returns whether that has made the mesh dynamic.
    #[inline]
    pub fn record_change(&mut self, frame: u32, vertices_changed: bool) -> bool {
        let frames_since_change = frame.wrapping_sub(self.last_change_frame);
        let is_same_frame = frames_since_change == 0;
        // A move must not hide an edit of the vertices that was made in the same frame.
        self.vertices_changed = vertices_changed || (self.vertices_changed && is_same_frame);
        self.last_change_frame = frame;

        // Several changes in one frame count as one.
        if self.is_dynamic() || is_same_frame {
            return false;
        }
        self.change_streak = if frames_since_change <= SETTLE_FRAMES { self.change_streak + 1 } else { 1 };
        debug_assert!(self.change_streak <= CHANGES_UNTIL_DYNAMIC, "the streak stops once the mesh is dynamic");
        self.is_dynamic()
    }

    /// Notes a change to something that counts as dynamic from its first one.
    pub fn mark_dynamic(&mut self, frame: u32) {
        self.change_streak = CHANGES_UNTIL_DYNAMIC;
        self.last_change_frame = frame;
    }

    /// Ends a mesh's time as dynamic if it has been still for long enough, and returns whether it has.
    pub fn try_settle(&mut self, frame: u32) -> bool {
        let still_frames = frame.wrapping_sub(self.last_change_frame);
        // The wait doubles with each settling, so a lift that keeps stopping and starting costs ever fewer builds.
        let has_settled = still_frames > SETTLE_FRAMES << self.backoff_exponent;
        if has_settled {
            self.change_streak = 0;
            self.backoff_exponent = MAX_BACKOFF_EXPONENT.min(self.backoff_exponent + 1);
        }
        has_settled
    }

    /// Whether the vertices changed in this frame. A tree of them would then be out of date as soon as it was built.
    pub fn vertices_changed_in(self, frame: u32) -> bool {
        self.vertices_changed && self.last_change_frame == frame
    }
}
