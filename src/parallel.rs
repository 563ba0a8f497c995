//! Spreads jobs over Bevy's compute pool and the calling thread.

use std::sync::{
    LazyLock, Mutex, PoisonError,
    atomic::{AtomicUsize, Ordering},
};

use bevy::tasks::ComputeTaskPool;

/// The compute pool's threads and the caller's, up to `limit` and to `SIGHTLINE_THREADS`.
pub fn thread_count(limit: usize) -> usize {
    static MOST: LazyLock<usize> = LazyLock::new(|| {
        std::env::var("SIGHTLINE_THREADS").ok().and_then(|count| count.parse().ok()).unwrap_or(usize::MAX)
    });
    ComputeTaskPool::try_get().map_or(1, |pool| pool.thread_num() + 1).min(limit).min(*MOST).max(1)
}

/// Runs jobs `0..count`, handing each to whichever worker is free. The caller is the first worker.
pub fn run<W: Send>(workers: &mut [W], count: usize, job: impl Fn(&mut W, usize) + Sync) {
    let next = AtomicUsize::new(0);
    let work = |worker: &mut W| {
        for index in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&index| index < count)
        {
            job(worker, index);
        }
    };
    let used = workers.len().min(count);
    match &mut workers[..used] {
        [] => {}
        [only] => work(only),
        [first, others @ ..] => {
            ComputeTaskPool::get().scope(|scope| {
                for worker in others {
                    scope.spawn(async { work(worker) });
                }
                work(first);
            });
        }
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
    let items: Vec<_> = items.iter_mut().map(Mutex::new).collect();
    run(&mut vec![(); thread_count(items.len())], items.len(), |(), index| {
        job(&mut items[index].lock().unwrap_or_else(PoisonError::into_inner));
    });
}
