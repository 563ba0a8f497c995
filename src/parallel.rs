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
    /// See `time_in_parallel`.
    static PARALLEL_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// How long this thread has spent on work that more threads could share.
#[cfg(feature = "software")]
pub fn time_in_parallel() -> Duration {
    PARALLEL_TIME.get()
}

/// How many threads to use: those of the compute pool and the caller's, up to `limit` and to `SIGHTLINE_THREADS`. It is
/// at least 1.
pub fn thread_count(limit: usize) -> usize {
    static THREAD_LIMIT: LazyLock<usize> = LazyLock::new(|| {
        std::env::var("SIGHTLINE_THREADS").ok().and_then(|count| count.parse().ok()).unwrap_or(usize::MAX)
    });
    let available = ComputeTaskPool::try_get().map_or(1, |pool| pool.thread_num() + 1);
    available.min(limit).min(*THREAD_LIMIT).max(1)
}

/// The next job in one worker's share. It has a cache line to itself.
#[repr(align(64))]
struct JobCursor(AtomicUsize);

/// Runs jobs `0..job_count`, with a thread for each of `workers`, which hold the threads' own state. The calling thread
/// is the first worker.
///
/// Each worker starts on its own share of neighbouring jobs, which tend to use the same data as each other and as its
/// share of the last frame. It then helps with the others' shares.
pub fn run<W: Send>(workers: &mut [W], job_count: usize, job: impl Fn(&mut W, usize) + Sync) {
    // A single job cannot be shared, so it is not timed. The total is read first so that nested calls count once.
    let time_before = PARALLEL_TIME.get();
    let start = (job_count > 1).then(Instant::now);

    // The jobs are divided into equal shares, each with a cursor that any worker may advance.
    let worker_count = workers.len().min(job_count);
    let share_start = |share: usize| share * job_count / worker_count;
    let cursors: SmallVec<[JobCursor; 8]> =
        (0..worker_count).map(|share| JobCursor(AtomicUsize::new(share_start(share)))).collect();
    let run_worker = |worker: &mut W, own_share: usize| {
        // Each worker goes round the shares from its own, so those that finish early help with different ones.
        for share in (own_share..worker_count).chain(0..own_share) {
            let share_end = share_start(share + 1);
            loop {
                // The addition alone gives each job to one worker, so no ordering is needed. The cursor may pass the
                // end of its share.
                let index = cursors[share].0.fetch_add(1, Ordering::Relaxed);
                if index >= share_end {
                    break;
                }
                job(worker, index);
            }
        }
    };

    match &mut workers[..worker_count] {
        [] => {}
        // One worker needs no pool, and there may be none.
        [only] => run_worker(only, 0),
        [first, others @ ..] => {
            // The scope returns once every worker has, so the jobs may borrow from the caller.
            ComputeTaskPool::get().scope(|scope| {
                for (worker, own_share) in others.iter_mut().zip(1..) {
                    scope.spawn(async move { run_worker(worker, own_share) });
                }
                run_worker(first, 0);
            });
        }
    }

    if let Some(start) = start {
        PARALLEL_TIME.set(time_before + start.elapsed());
    }
}

/// Runs a job on each item, and returns the results in the items' order.
pub fn map<T: Sync, R: Send>(items: &[T], job: impl Fn(&T) -> R + Sync) -> Vec<R> {
    // Each worker collects its own results, with their items' indices.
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

/// Runs a job on each item, on up to `max_threads` threads.
pub fn for_each_limited<T: Send>(items: &mut [T], max_threads: usize, job: impl Fn(&mut T) + Sync) {
    // Each lock is taken once. They only let any thread borrow any item without unsafe code.
    let items: Vec<_> = items.iter_mut().map(Mutex::new).collect();
    let mut workers = vec![(); thread_count(max_threads)];
    run(&mut workers, items.len(), |(), index| job(&mut lock(&items[index])));
}
