//! Ids for the things that caches are keyed by.

use std::sync::atomic::{AtomicU64, Ordering};

/// Tells a mesh or a texture from every other that the process has had. Its address would not, since memory is reused.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct UniqueId(u64);

impl UniqueId {
    pub fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}
