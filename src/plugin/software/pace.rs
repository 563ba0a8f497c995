//! Holds a frame rate, by the share of their render scale at which cameras are drawn.

use std::time::Duration;

use bevy::{platform::time::Instant, prelude::*};

const LEAST_SHARE: f32 = 0.3;
/// It aims this far under the target, so that most frames meet it.
const HEADROOM: f32 = 0.9;
/// When the rest of a frame takes all of the time, the scenes still get this share of it.
const LEAST_BUDGET: f32 = 0.25;
/// It follows the median of this many frames, so that one slow frame changes nothing.
const FRAMES: usize = 5;
/// It lets the share be, if that is right to this much.
const TOLERANCE: f32 = 0.04;

#[derive(Resource)]
pub struct Pace {
    share: f32,
    /// What each of the latest frames asked for.
    wishes: [f32; FRAMES],
    frame: Option<Frame>,
}

struct Frame {
    start: Instant,
    /// Up to the end of presenting, with no wait for the next frame.
    busy: Duration,
    /// The time spent on paced cameras' scenes, and the shortest of their targets.
    scenes: Duration,
    target: Option<Duration>,
}

impl Default for Pace {
    fn default() -> Self {
        Self { share: 1.0, wishes: [1.0; FRAMES], frame: None }
    }
}

impl Pace {
    /// It is the same through a frame.
    pub fn share(&self) -> f32 {
        self.share
    }

    pub fn note_scene(&mut self, time: Duration, target: Duration) {
        if let Some(frame) = &mut self.frame {
            (frame.scenes, frame.target) = (frame.scenes + time, Some(frame.target.unwrap_or(target).min(target)));
        }
    }

    /// The frame's work has gone on until now.
    pub fn note_busy(&mut self) {
        self.frame.iter_mut().for_each(|frame| frame.busy = frame.start.elapsed());
    }

    fn follow(&mut self, busy: f32, scenes: f32, target: f32) {
        let budget = (target * HEADROOM - (busy - scenes)).max(target * LEAST_BUDGET);
        self.wishes.rotate_left(1);
        self.wishes[FRAMES - 1] = (self.share * (budget / scenes.max(1e-6)).sqrt()).clamp(LEAST_SHARE, 1.0);
        let mut sorted = self.wishes;
        sorted.sort_by(f32::total_cmp);
        let wish = sorted[FRAMES / 2];
        if wish == 1.0 || wish == LEAST_SHARE || (wish / self.share - 1.0).abs() > TOLERANCE {
            self.share = wish;
        }
    }
}

pub fn start_frame(mut pace: ResMut<Pace>) {
    let next = Frame { start: Instant::now(), busy: Duration::ZERO, scenes: Duration::ZERO, target: None };
    if let Some(Frame { busy, scenes, target: Some(target), .. }) = pace.frame.replace(next) {
        pace.follow(busy.as_secs_f32(), scenes.as_secs_f32(), target.as_secs_f32());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last of some frames' times, in a game whose scene costs `full` at its whole size.
    fn run(pace: &mut Pace, frames: usize, full: f32) -> f32 {
        let mut busy = 0.0;
        for _ in 0..frames {
            let scenes = 1.0 + full * pace.share * pace.share;
            busy = 3.0 + scenes;
            pace.follow(busy, scenes, 16.0);
        }
        busy
    }

    #[test]
    fn it_settles_under_the_target_ignores_one_slow_frame_and_comes_back() {
        let mut pace = Pace::default();
        assert!((13.0..16.0).contains(&run(&mut pace, 12, 50.0)));
        let settled = pace.share;
        run(&mut pace, 1, 900.0);
        run(&mut pace, 30, 50.0);
        assert_eq!(pace.share, settled);
        run(&mut pace, 12, 900.0);
        assert_eq!(pace.share, LEAST_SHARE);
        run(&mut pace, 12, 8.0);
        assert_eq!(pace.share, 1.0);
    }
}
