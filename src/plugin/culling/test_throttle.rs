//! Limits a costly culling test to where it pays.
//!
//! Each item costs one credit, and a test that culls earns some back. While there is credit every item is tested. After
//! that only a sample is, which notices when the test starts to pay again. An item that skips the test is kept, so the
//! throttle never culls anything.

/// The parameters of a [`TestThrottle`].
#[derive(Clone, Copy)]
pub struct ThrottlePolicy {
    initial_credit: i32,
    /// What a cull earns, after any debt is forgiven.
    refund: i32,
    max_credit: i32,
    /// Without credit, one item in this many is tested. It is a power of two.
    sample_interval: i32,
}

impl ThrottlePolicy {
    /// For entities against a camera's occlusion buffer. Where thousands in a row are visible, as in an open field,
    /// testing each costs more than it saves. A single cull restores all of the credit.
    pub const CAMERA_OCCLUSION: Self =
        Self { initial_credit: 4096, refund: 4096, max_credit: 4096, sample_interval: 16 };

    /// For shadow casters against the visible receivers. The test goes on for as long as it culls one in four.
    pub const SHADOW_RECEIVERS: Self =
        Self { initial_credit: 1024, refund: 4, max_credit: i32::MAX, sample_interval: 64 };
}

/// Decides, item by item, whether a test is worth making.
pub struct TestThrottle {
    policy: ThrottlePolicy,
    /// It goes on falling below zero, where it counts off the samples.
    credit: i32,
}

impl TestThrottle {
    #[inline]
    pub fn new(policy: ThrottlePolicy) -> Self {
        debug_assert_eq!(policy.sample_interval.count_ones(), 1, "the sample interval is used as a mask");
        Self { policy, credit: policy.initial_credit }
    }

    /// Whether to test the next item. Call it once for each.
    #[inline]
    pub fn should_test(&mut self) -> bool {
        self.credit -= 1;
        // In two's complement the mask finds the multiples of the interval below zero too.
        self.credit > 0 || self.credit & (self.policy.sample_interval - 1) == 0
    }

    /// Notes that a test has culled something.
    #[inline]
    pub fn record_culled(&mut self) {
        self.credit = (self.credit.max(0) + self.policy.refund).min(self.policy.max_credit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which of the next `count` items are tested, counting from one.
    fn tested(throttle: &mut TestThrottle, count: usize) -> Vec<usize> {
        (1..=count).filter(|_| throttle.should_test()).collect()
    }

    #[test]
    fn a_camera_samples_after_a_long_run_and_starts_over_at_a_cull() {
        let mut throttle = TestThrottle::new(ThrottlePolicy::CAMERA_OCCLUSION);
        for run in [5000, 10, 4097, 9000] {
            let expected: Vec<usize> = (1..=run).filter(|item| *item < 4096 || item % 16 == 0).collect();
            assert_eq!(tested(&mut throttle, run), expected);
            throttle.record_culled();
        }
    }

    #[test]
    fn each_culled_caster_pays_for_four_tests() {
        let mut throttle = TestThrottle::new(ThrottlePolicy::SHADOW_RECEIVERS);
        throttle.record_culled();
        assert_eq!(tested(&mut throttle, 1100), Vec::from_iter((1..=1028).chain([1028 + 64])));

        throttle.record_culled();
        throttle.record_culled();
        assert_eq!(tested(&mut throttle, 100), Vec::from_iter((1..=8).chain([8 + 64])));
    }
}
