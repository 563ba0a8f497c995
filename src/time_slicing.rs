//! Long work that can pause between its steps.
//!
//! Such work is an `async` function that awaits [`yield_if_expired`] every few hundred items. Where Bevy has threads,
//! it runs on one of them and never pauses. Where it has none, as on the web, the work waits in a queue, and runs on
//! the main thread for a *slice* of each frame.

use std::{
    cell::Cell,
    collections::VecDeque,
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bevy::{
    platform::time::Instant,
    tasks::{AsyncComputeTaskPool, TaskPool, futures_lite::future::yield_now},
};

use crate::locking::lock;

/// How many polygons, or items as cheap, to take between two pauses.
pub const ITEMS_PER_YIELD: usize = 256;

/// The length of a slice. With the step that is under way at its end, it stays under 4 ms.
const TIME_SLICE: Duration = Duration::from_millis(3);
/// Work gets this much even in a frame whose slice has gone on other things, so that it always ends.
const MIN_TIME_SLICE: Duration = Duration::from_micros(500);

/// [`select_nth`] handles up to this many items without a pause.
const MAX_UNPAUSED_SELECTION: usize = 32 * ITEMS_PER_YIELD;

type BoxedWork = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The work that waits for a slice. It stays empty where there are threads.
static QUEUE: Mutex<VecDeque<BoxedWork>> = Mutex::new(VecDeque::new());

thread_local! {
    /// When the current slice ends. It is `None` outside a slice, where work never pauses.
    static SLICE_END: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Whether the caller is in a slice that has run out.
pub fn is_slice_expired() -> bool {
    SLICE_END.get().is_some_and(|end| Instant::now() >= end)
}

/// Pauses until the next frame, if the caller is in a slice that has run out.
pub async fn yield_if_expired() {
    if is_slice_expired() {
        yield_now().await;
    }
}

/// Runs work until it ends or pauses. It needs no waker, since paused work is always ready to go on.
fn poll_once<T>(work: Pin<&mut (impl Future<Output = T> + ?Sized)>) -> Poll<T> {
    work.poll(&mut Context::from_waker(Waker::noop()))
}

/// Runs work to its end on this thread, through any pauses.
pub fn run_to_completion<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    loop {
        if let Poll::Ready(result) = poll_once(work.as_mut()) {
            return result;
        }
    }
}

/// Starts work in the background: on a thread if there are any, and otherwise in the queue of [`run_queue`].
pub fn spawn_detached(work: impl Future<Output = ()> + Send + 'static) {
    if bevy::tasks::cfg::multi_threaded!() {
        AsyncComputeTaskPool::get_or_init(TaskPool::default).spawn(work).detach();
    } else {
        lock(&QUEUE).push_back(Box::pin(work));
    }
}

/// Runs `work` in what is left of the slice that began at `start`. Where there are threads, it has no limit.
pub fn with_time_slice<T>(start: Instant, work: impl FnOnce() -> T) -> T {
    if !bevy::tasks::cfg::multi_threaded!() {
        let end = (start + TIME_SLICE).max(Instant::now() + MIN_TIME_SLICE);
        SLICE_END.set(Some(end));
    }
    let result = work();
    SLICE_END.set(None);
    result
}

/// Goes on with the queued work until the slice runs out. Call it once a frame.
pub fn run_queue() {
    while !is_slice_expired() {
        // The lock is released before the work runs, since that may queue more.
        let Some(mut work) = lock(&QUEUE).pop_front() else { break };
        if poll_once(work.as_mut()).is_pending() {
            // Paused work goes to the back, so that small jobs need not wait for all of a large one.
            lock(&QUEUE).push_back(work);
        }
    }
}

/// Background work with a result. Dropping this abandons the work at its next pause, or before it starts.
pub struct BackgroundTask<T> {
    result: Arc<Mutex<Option<T>>>,
}

impl<T: Send + 'static> BackgroundTask<T> {
    pub fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        let result = Arc::default();
        // The work holds the result weakly, which is how it finds out that the task has been dropped.
        let weak_result = Arc::downgrade(&result);
        let mut work = Box::pin(work);
        spawn_detached(poll_fn(move |context| {
            // If the task has been dropped, nothing wants the result.
            let Some(result) = weak_result.upgrade() else { return Poll::Ready(()) };
            let value = ready!(work.as_mut().poll(context));
            *lock(&result) = Some(value);
            Poll::Ready(())
        }));
        Self { result }
    }

    /// The result, if the work has ended and it has not been taken before.
    pub fn take_result(&self) -> Option<T> {
        lock(&self.result).take()
    }
}

/// Reorders items as `select_nth_unstable_by` does, with pauses: the one at `nth` gets its sorted place, with no
/// greater key before it and no lesser key after it.
pub async fn select_nth<T>(mut items: &mut [T], mut nth: usize, key: impl Fn(&T) -> f32) {
    // Quickselect narrows the range until it is short enough to finish in one step.
    while items.len() > MAX_UNPAUSED_SELECTION {
        // The range is put in three parts: keys below the pivot, equal to it, and above it. Only the part with `nth`
        // needs more work.
        let pivot = estimate_nth_key(items, nth, &key);
        let equal_start = partition_in_place(items, |item| key(item).total_cmp(&pivot).is_lt()).await;
        if nth < equal_start {
            items = &mut items[..equal_start];
            continue;
        }

        // Setting the pivot's equals apart shortens the range even if all keys are the same.
        let equal_count =
            partition_in_place(&mut items[equal_start..], |item| key(item).total_cmp(&pivot).is_eq()).await;
        let equal_end = equal_start + equal_count;
        if nth < equal_end {
            return;
        }
        items = &mut items[equal_end..];
        nth -= equal_end;
    }
    items.select_nth_unstable_by(nth, |a, b| key(a).total_cmp(&key(b)));
}

/// The key that has the same relative rank in a sample of the items as `nth` has in all of them.
fn estimate_nth_key<T>(items: &[T], nth: usize, key: impl Fn(&T) -> f32) -> f32 {
    let mut sample: Vec<f32> = items.iter().step_by(items.len() / ITEMS_PER_YIELD).map(key).collect();
    // The product may overflow a 32-bit `usize`.
    let rank = (nth as u64 * sample.len() as u64 / items.len() as u64) as usize;
    let (_, estimate, _) = sample.select_nth_unstable_by(rank, f32::total_cmp);
    *estimate
}

/// Moves the items that pass a test to the front, in their order, and counts them. It tests each item once, in order.
pub async fn partition_in_place<T>(items: &mut [T], mut passes: impl FnMut(&T) -> bool) -> usize {
    let mut passed_count = 0;
    for start in (0..items.len()).step_by(ITEMS_PER_YIELD) {
        let end = items.len().min(start + ITEMS_PER_YIELD);
        for index in start..end {
            if passes(&items[index]) {
                // This disturbs only items that have been tested. Those that failed may lose their order.
                items.swap(passed_count, index);
                passed_count += 1;
            }
        }
        yield_if_expired().await;
    }
    passed_count
}

/// Runs work so that it pauses at every chance. Returns its result, and the number of slices that it took.
#[cfg(test)]
pub fn run_yielding_always<T>(work: impl Future<Output = T>) -> (T, usize) {
    let mut work = pin!(work);
    let mut slice_count = 0;
    SLICE_END.set(Some(Instant::now()));
    let result = run_to_completion(poll_fn(|context| {
        slice_count += 1;
        work.as_mut().poll(context)
    }));
    SLICE_END.set(None);
    (result, slice_count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nth_item_is_as_after_sorting_and_parts_the_others() {
        let mut random = fastrand::Rng::with_seed(3);
        for key_count in [1, 2, 7, 1000, 1 << 20] {
            let mut items: Vec<u32> = (0..50_000).map(|_| random.u32(..key_count)).collect();
            let nth = random.usize(..items.len());
            let mut sorted = items.clone();
            sorted.sort_unstable();

            let ((), slice_count) = run_yielding_always(select_nth(&mut items, nth, |&item| item as f32));
            assert!(slice_count >= items.len() / ITEMS_PER_YIELD);

            // Sorting each side on its own sorts the whole only if the sides were parted rightly.
            items[..nth].sort_unstable();
            items[nth + 1..].sort_unstable();
            assert_eq!(items, sorted);
        }
    }
}
