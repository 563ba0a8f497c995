//! Spreads jobs over Bevy's compute pool and the calling thread.

use std::{
    cell::Cell,
    sync::{
        LazyLock, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bevy::{platform::time::Instant, tasks::ComputeTaskPool};
use smallvec::SmallVec;

use crate::locking::lock;

thread_local! {
    static PARALLEL_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// How long this thread has spent on work that more threads could share.
#[cfg(feature = "software")]
pub fn time_in_parallel() -> Duration {
    PARALLEL_TIME.get()
}

/// The compute pool's threads and the caller's, up to `limit` and to `SIGHTLINE_THREADS`.
pub fn thread_count(limit: usize) -> usize {
    static THREAD_LIMIT: LazyLock<usize> = LazyLock::new(|| {
        std::env::var("SIGHTLINE_THREADS").ok().and_then(|count| count.parse().ok()).unwrap_or(usize::MAX)
    });
    ComputeTaskPool::try_get().map_or(1, |pool| pool.thread_num() + 1).min(limit).min(*THREAD_LIMIT).max(1)
}

/// The next job of a run of them. It has a cache line to itself.
#[repr(align(64))]
struct JobCursor(AtomicUsize);

/// Runs jobs `0..count`. The caller is the first worker. Each starts on a run of neighbouring jobs, which tend to share
/// data with each other and with its run of the last frame, and then helps with the others' runs.
pub fn run<W: Send>(workers: &mut [W], count: usize, job: impl Fn(&mut W, usize) + Sync) {
    let (used, start) = (workers.len().min(count), (count > 1).then(|| (PARALLEL_TIME.get(), Instant::now())));
    let first_of = |run: usize| run * count / used;
    let cursors: SmallVec<[_; 8]> = (0..used).map(|run| JobCursor(AtomicUsize::new(first_of(run)))).collect();
    let work = |worker: &mut W, own: usize| {
        for run in (own..used).chain(0..own) {
            let next = std::iter::repeat_with(|| cursors[run].0.fetch_add(1, Ordering::Relaxed));
            next.take_while(|&index| index < first_of(run + 1)).for_each(|index| job(worker, index));
        }
    };
    match &mut workers[..used] {
        [] => {}
        [only] => work(only, 0),
        [first, others @ ..] => {
            ComputeTaskPool::get().scope(|scope| {
                for (worker, own) in others.iter_mut().zip(1..) {
                    scope.spawn(async move { work(worker, own) });
                }
                work(first, 0);
            });
        }
    }
    if let Some((before, start)) = start {
        PARALLEL_TIME.set(before + start.elapsed());
    }
}

/// The result of a job for each item, in their order.
pub fn map<T: Sync, R: Send>(items: &[T], job: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let mut workers: Vec<Vec<(usize, R)>> = (0..thread_count(items.len())).map(|_| Vec::new()).collect();
    run(&mut workers, items.len(), |results, index| results.push((index, job(&items[index]))));
    let mut results: Vec<_> = workers.into_iter().flatten().collect();
    results.sort_unstable_by_key(|&(index, _)| index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Runs a job on each item.
pub fn for_each<T: Send>(items: &mut [T], job: impl Fn(&mut T) + Sync) {
    for_each_limited(items, usize::MAX, job);
}

pub fn for_each_limited<T: Send>(items: &mut [T], max_threads: usize, job: impl Fn(&mut T) + Sync) {
    let items: Vec<_> = items.iter_mut().map(Mutex::new).collect();
    run(&mut vec![(); thread_count(max_threads)], items.len(), |(), index| {
        job(&mut lock(&items[index]));
    });
}
