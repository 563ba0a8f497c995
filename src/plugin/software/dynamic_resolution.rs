//! Dynamic resolution: holds a frame rate by drawing scenes at a share of their cameras' render scale.
//!
//! One share serves every camera that has a `target_frame_time`. A scene's time is taken to grow with its pixels, and
//! so with the square of the share.

use std::time::Duration;

use bevy::{platform::time::Instant, prelude::*};

const MIN_SCALE: f32 = 0.3;
/// The share of the target time that is aimed at, so that most frames meet the target.
const HEADROOM: f32 = 0.9;
/// When the rest of a frame takes all of the target time, the scenes still get this share of it.
const MIN_SCENE_BUDGET: f32 = 0.25;
/// The least scene time that is divided by, in seconds.
const MIN_SCENE_TIME: f32 = 1e-6;
/// The scale follows the median of this many frames, so that one slow frame changes nothing.
const MEDIAN_WINDOW: usize = 5;
/// The scale stays as it is while it is within this fraction of the desired one.
const HYSTERESIS: f32 = 0.04;

/// The controller's state.
#[derive(Resource)]
pub struct DynamicResolution {
    scale: f32,
    /// The scale at which each of the latest frames would have met its target, the oldest first.
    desired_scales: [f32; MEDIAN_WINDOW],
    /// The frame that is under way. `None` before the first.
    timing: Option<FrameTiming>,
}

/// What has been measured of one frame.
struct FrameTiming {
    start: Instant,
    /// The time up to the end of presenting, with no wait for the next frame.
    busy_time: Duration,
    /// The time spent on the scenes of cameras that have a target.
    scene_time: Duration,
    /// The shortest of those cameras' targets. `None` if no such camera was drawn.
    target_time: Option<Duration>,
}

impl FrameTiming {
    fn start() -> Self {
        Self { start: Instant::now(), busy_time: Duration::ZERO, scene_time: Duration::ZERO, target_time: None }
    }
}

impl Default for DynamicResolution {
    fn default() -> Self {
        Self { scale: 1.0, desired_scales: [1.0; MEDIAN_WINDOW], timing: None }
    }
}

impl DynamicResolution {
    /// The share of their render scale at which cameras with a target are drawn. It is the same through a frame.
    pub fn scale(&self) -> f32 {
        self.scale
    }

    /// Adds the time that one camera's scene took, and notes that camera's target.
    pub fn record_scene_time(&mut self, time: Duration, target: Duration) {
        if let Some(frame) = &mut self.timing {
            frame.scene_time += time;
            frame.target_time = Some(frame.target_time.unwrap_or(target).min(target));
        }
    }

    /// Notes that the frame's work has gone on until this call.
    pub fn record_busy_time(&mut self) {
        if let Some(frame) = &mut self.timing {
            frame.busy_time = frame.start.elapsed();
        }
    }

    /// Takes in the times of a finished frame, in seconds.
    fn update_scale(&mut self, busy_time: f32, scene_time: f32, target_time: f32) {
        // The scenes get what the rest of the frame leaves over.
        let other_time = busy_time - scene_time;
        let scene_budget = (target_time * HEADROOM - other_time).max(target_time * MIN_SCENE_BUDGET);
        // Time goes with the square of the scale, hence the root.
        let desired_scale = self.scale * (scene_budget / scene_time.max(MIN_SCENE_TIME)).sqrt();
        self.desired_scales.rotate_left(1);
        self.desired_scales[MEDIAN_WINDOW - 1] = desired_scale.clamp(MIN_SCALE, 1.0);

        let mut sorted = self.desired_scales;
        sorted.sort_by(f32::total_cmp);
        let median = sorted[MEDIAN_WINDOW / 2];

        // Hysteresis must not hold the scale just short of either end of its range.
        let is_at_limit = median == 1.0 || median == MIN_SCALE;
        if is_at_limit || (median / self.scale - 1.0).abs() > HYSTERESIS {
            self.scale = median;
        }
    }
}

/// Starts timing a frame, and sets its scale from the frames before.
pub fn start_frame(mut resolution: ResMut<DynamicResolution>) {
    let last_frame = resolution.timing.replace(FrameTiming::start());
    // A frame in which no camera had a target leaves the scale as it is.
    if let Some(FrameTiming { busy_time, scene_time, target_time: Some(target_time), .. }) = last_frame {
        resolution.update_scale(busy_time.as_secs_f32(), scene_time.as_secs_f32(), target_time.as_secs_f32());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs frames of a game whose scene costs `full_cost` at its whole size, and returns the last one's time.
    fn run(resolution: &mut DynamicResolution, frames: usize, full_cost: f32) -> f32 {
        let mut busy_time = 0.0;
        for _ in 0..frames {
            let scene_time = 1.0 + full_cost * resolution.scale * resolution.scale;
            busy_time = 3.0 + scene_time;
            resolution.update_scale(busy_time, scene_time, 16.0);
        }
        busy_time
    }

    #[test]
    fn it_settles_under_the_target_ignores_one_slow_frame_and_comes_back() {
        let mut resolution = DynamicResolution::default();
        assert!((13.0..16.0).contains(&run(&mut resolution, 12, 50.0)));

        let settled = resolution.scale;
        run(&mut resolution, 1, 900.0);
        run(&mut resolution, 30, 50.0);
        assert_eq!(resolution.scale, settled);

        run(&mut resolution, 12, 900.0);
        assert_eq!(resolution.scale, MIN_SCALE);

        run(&mut resolution, 12, 8.0);
        assert_eq!(resolution.scale, 1.0);
    }
}
