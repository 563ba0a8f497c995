//! Holds a frame rate, by the share of their render scale at which cameras are drawn.

use std::time::Duration;

use bevy::{platform::time::Instant, prelude::*};

const MIN_SCALE: f32 = 0.3;
/// It aims this far under the target, so that most frames meet it.
const HEADROOM: f32 = 0.9;
/// When the rest of a frame takes all of the time, the scenes still get this share of it.
const MIN_SCENE_BUDGET: f32 = 0.25;
/// It follows the median of this many frames, so that one slow frame changes nothing.
const MEDIAN_WINDOW: usize = 5;
/// It lets the share be, if that is right to this much.
const HYSTERESIS: f32 = 0.04;

#[derive(Resource)]
pub struct DynamicResolution {
    scale: f32,
    /// What each of the latest frames asked for.
    desired_scales: [f32; MEDIAN_WINDOW],
    timing: Option<FrameTiming>,
}

struct FrameTiming {
    start: Instant,
    /// Up to the end of presenting, with no wait for the next frame.
    busy_time: Duration,
    /// The time spent on paced cameras' scenes, and the shortest of their targets.
    scene_time: Duration,
    target_time: Option<Duration>,
}

impl Default for DynamicResolution {
    fn default() -> Self {
        Self { scale: 1.0, desired_scales: [1.0; MEDIAN_WINDOW], timing: None }
    }
}

impl DynamicResolution {
    /// It is the same through a frame.
    pub fn scale(&self) -> f32 {
        self.scale
    }

    pub fn record_scene_time(&mut self, time: Duration, target: Duration) {
        if let Some(frame) = &mut self.timing {
            (frame.scene_time, frame.target_time) =
                (frame.scene_time + time, Some(frame.target_time.unwrap_or(target).min(target)));
        }
    }

    /// The frame's work has gone on until now.
    pub fn record_busy_time(&mut self) {
        self.timing.iter_mut().for_each(|frame| frame.busy_time = frame.start.elapsed());
    }

    fn update_scale(&mut self, busy: f32, scenes: f32, target: f32) {
        let budget = (target * HEADROOM - (busy - scenes)).max(target * MIN_SCENE_BUDGET);
        self.desired_scales.rotate_left(1);
        self.desired_scales[MEDIAN_WINDOW - 1] =
            (self.scale * (budget / scenes.max(1e-6)).sqrt()).clamp(MIN_SCALE, 1.0);
        let mut sorted = self.desired_scales;
        sorted.sort_by(f32::total_cmp);
        let wish = sorted[MEDIAN_WINDOW / 2];
        if wish == 1.0 || wish == MIN_SCALE || (wish / self.scale - 1.0).abs() > HYSTERESIS {
            self.scale = wish;
        }
    }
}

pub fn start_frame(mut pace: ResMut<DynamicResolution>) {
    let next =
        FrameTiming { start: Instant::now(), busy_time: Duration::ZERO, scene_time: Duration::ZERO, target_time: None };
    if let Some(FrameTiming { busy_time: busy, scene_time: scenes, target_time: Some(target), .. }) =
        pace.timing.replace(next)
    {
        pace.update_scale(busy.as_secs_f32(), scenes.as_secs_f32(), target.as_secs_f32());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last of some frames' times, in a game whose scene costs `full` at its whole size.
    fn run(pace: &mut DynamicResolution, frames: usize, full: f32) -> f32 {
        let mut busy = 0.0;
        for _ in 0..frames {
            let scenes = 1.0 + full * pace.scale * pace.scale;
            busy = 3.0 + scenes;
            pace.update_scale(busy, scenes, 16.0);
        }
        busy
    }

    #[test]
    fn it_settles_under_the_target_ignores_one_slow_frame_and_comes_back() {
        let mut pace = DynamicResolution::default();
        assert!((13.0..16.0).contains(&run(&mut pace, 12, 50.0)));
        let settled = pace.scale;
        run(&mut pace, 1, 900.0);
        run(&mut pace, 30, 50.0);
        assert_eq!(pace.scale, settled);
        run(&mut pace, 12, 900.0);
        assert_eq!(pace.scale, MIN_SCALE);
        run(&mut pace, 12, 8.0);
        assert_eq!(pace.scale, 1.0);
    }
}
