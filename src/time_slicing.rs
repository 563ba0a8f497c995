//! Long work that can stop between its steps. It runs on another thread, or with no threads in a slice of each frame.

use std::{
    cell::Cell,
    collections::VecDeque,
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
    time::Duration,
};

use bevy::{
    platform::time::Instant,
    tasks::{AsyncComputeTaskPool, TaskPool, futures_lite::future::yield_now},
};

use crate::locking::lock;

/// How many polygons, or items as cheap, to take between two pauses.
pub const ITEMS_PER_YIELD: usize = 256;

/// With the step that is under way at its end, a slice is under 4 ms.
const TIME_SLICE: Duration = Duration::from_millis(3);
/// Work gets this much even in a frame whose slice has gone on other things, so that it ends.
const MIN_TIME_SLICE: Duration = Duration::from_micros(500);

type BoxedWork = Pin<Box<dyn Future<Output = ()> + Send>>;

/// It stays empty where there are threads.
static QUEUE: Mutex<VecDeque<BoxedWork>> = Mutex::new(VecDeque::new());

thread_local! {
    static SLICE_END: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Whether the work is in a slice that has run out.
pub fn is_slice_expired() -> bool {
    SLICE_END.get().is_some_and(|end| Instant::now() >= end)
}

/// Waits for the next frame, if the work is in a slice that has run out.
pub async fn yield_if_expired() {
    if is_slice_expired() {
        yield_now().await;
    }
}

/// Does the work here and now.
pub fn run_to_completion<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    loop {
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
    }
}

pub fn spawn_detached(work: impl Future<Output = ()> + Send + 'static) {
    if bevy::tasks::cfg::multi_threaded!() {
        AsyncComputeTaskPool::get_or_init(TaskPool::default).spawn(work).detach();
    } else {
        lock(&QUEUE).push_back(Box::pin(work));
    }
}

/// With no threads, gives the work what is left of the slice that began at `start`.
pub fn with_time_slice<T>(start: Instant, work: impl FnOnce() -> T) -> T {
    if !bevy::tasks::cfg::multi_threaded!() {
        SLICE_END.set(Some((start + TIME_SLICE).max(Instant::now() + MIN_TIME_SLICE)));
    }
    let result = work();
    SLICE_END.set(None);
    result
}

/// Goes on with the detached work until the slice runs out. Call it once a frame.
pub fn run_queue() {
    while !is_slice_expired() {
        let Some(mut work) = lock(&QUEUE).pop_front() else { break };
        if work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            // Small jobs need not wait for all of a large one.
            lock(&QUEUE).push_back(work);
        }
    }
}

/// Work with a result. Dropping it gives the work up.
pub struct BackgroundTask<T>(Arc<Mutex<Option<T>>>);

impl<T: Send + 'static> BackgroundTask<T> {
    pub fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        let result = Arc::default();
        let (wanted, mut work) = (Arc::downgrade(&result), Box::pin(work));
        spawn_detached(poll_fn(move |context| match wanted.upgrade() {
            Some(result) => work.as_mut().poll(context).map(|value| *lock(&result) = Some(value)),
            None => Poll::Ready(()),
        }));
        Self(result)
    }

    pub fn take_result(&self) -> Option<T> {
        lock(&self.0).take()
    }
}

/// As `select_nth_unstable_by`, with pauses.
pub async fn select_nth<T>(mut items: &mut [T], mut nth: usize, key: impl Fn(&T) -> f32) {
    while items.len() > 32 * ITEMS_PER_YIELD {
        let mut sample: Vec<f32> = items.iter().step_by(items.len() / ITEMS_PER_YIELD).map(&key).collect();
        let rank = (nth as u64 * sample.len() as u64 / items.len() as u64) as usize;
        let pivot = *sample.select_nth_unstable_by(rank, f32::total_cmp).1;
        let below = partition_in_place(items, |item| key(item).total_cmp(&pivot).is_lt()).await;
        if nth < below {
            items = &mut items[..below];
            continue;
        }
        let end = below + partition_in_place(&mut items[below..], |item| key(item).total_cmp(&pivot).is_eq()).await;
        if nth < end {
            return;
        }
        (items, nth) = (&mut items[end..], nth - end);
    }
    items.select_nth_unstable_by(nth, |a, b| key(a).total_cmp(&key(b)));
}

/// Moves the items that pass a test to the front, in their order, and counts them.
pub async fn partition_in_place<T>(items: &mut [T], mut passes: impl FnMut(&T) -> bool) -> usize {
    let mut count = 0;
    for start in (0..items.len()).step_by(ITEMS_PER_YIELD) {
        for index in start..items.len().min(start + ITEMS_PER_YIELD) {
            if passes(&items[index]) {
                items.swap(count, index);
                count += 1;
            }
        }
        yield_if_expired().await;
    }
    count
}

/// Stops the work at every pause. Returns its result, and the number of slices that it took.
#[cfg(test)]
pub fn run_yielding_always<T>(work: impl Future<Output = T>) -> (T, usize) {
    let (mut work, mut slices) = (pin!(work), 0);
    SLICE_END.set(Some(Instant::now()));
    let result = run_to_completion(poll_fn(|context| {
        slices += 1;
        work.as_mut().poll(context)
    }));
    SLICE_END.set(None);
    (result, slices)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nth_item_is_as_after_sorting_and_parts_the_others() {
        let mut random = fastrand::Rng::with_seed(3);
        for kinds in [1, 2, 7, 1000, 1 << 20] {
            let mut items: Vec<u32> = (0..50_000).map(|_| random.u32(..kinds)).collect();
            let (nth, mut sorted) = (random.usize(..items.len()), items.clone());
            sorted.sort_unstable();
            let ((), slices) = run_yielding_always(select_nth(&mut items, nth, |&item| item as f32));
            assert!(slices >= items.len() / ITEMS_PER_YIELD);
            items[..nth].sort_unstable();
            items[nth + 1..].sort_unstable();
            assert_eq!(items, sorted);
        }
    }
}
