//! What the device makes. Of these, only buffers hold anything.

use std::{
    future::ready,
    ops::Range,
    pin::Pin,
    sync::{Arc, Mutex},
};

use wgpu::{custom::*, *};

use crate::locking::lock;

/// Defines methods that do nothing.
macro_rules! do_nothing {
    ($receiver:ty: $($name:ident($($argument:ty),*);)*) => {$(
        fn $name(self: $receiver, $(_: $argument),*) {}
    )*};
}
pub(super) use do_nothing;

/// The instance, the adapter, the device, the queue, and everything that has no state.
#[derive(Debug)]
pub struct Idle;

/// The bytes up to the last that was written. The rest are zeros.
#[derive(Clone, Debug, Default)]
pub struct Bytes(Arc<Mutex<Contents>>);

#[derive(Debug, Default)]
struct Contents {
    bytes: Vec<u8>,
    /// A copy that is shared until the next write.
    words: Option<Arc<[u32]>>,
}

impl Bytes {
    pub fn write(&self, start: usize, data: &[u8]) {
        let Contents { bytes, words } = &mut *lock(&self.0);
        bytes.resize(bytes.len().max(start + data.len()), 0);
        bytes[start..][..data.len()].copy_from_slice(data);
        *words = None;
    }

    #[cfg(feature = "shaders")]
    pub fn replace(&self, bytes: Vec<u8>) {
        *lock(&self.0) = Contents { bytes, words: None };
    }

    #[cfg(feature = "shaders")]
    pub fn words(&self) -> Arc<[u32]> {
        let Contents { bytes, words } = &mut *lock(&self.0);
        words.get_or_insert_with(|| bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()).clone()
    }
}

/// A copy of a part of a buffer, which goes back to it if it has a `home`.
#[derive(Debug)]
pub struct Mapped {
    pub data: Vec<u8>,
    pub home: Option<(Bytes, usize)>,
}

impl Drop for Mapped {
    fn drop(&mut self) {
        self.home.iter().for_each(|(bytes, start)| bytes.write(*start, &self.data));
    }
}

impl BufferInterface for Bytes {
    fn map_async(&self, _: MapMode, _: Range<BufferAddress>, callback: BufferMapCallback) {
        // The caller holds a lock that the callback may need.
        bevy::tasks::IoTaskPool::get().spawn(async { callback(Ok(())) }).detach();
    }

    fn get_mapped_range(&self, range: Range<BufferAddress>) -> DispatchBufferMappedRange {
        let (start, len) = (range.start as usize, (range.end - range.start) as usize);
        let mut data: Vec<u8> = lock(&self.0).bytes.iter().skip(start).take(len).copied().collect();
        data.resize(len, 0);
        DispatchBufferMappedRange::custom(Mapped { data, home: Some((self.clone(), start)) })
    }

    do_nothing! { &Self: unmap(); destroy(); }
}

impl BufferMappedRangeInterface for Mapped {
    fn len(&self) -> usize {
        self.data.len()
    }

    unsafe fn read_slice(&self) -> &[u8] {
        &self.data
    }

    unsafe fn write_slice(&mut self) -> WriteOnly<'_, [u8]> {
        WriteOnly::from_mut(&mut self.data[..])
    }
}

impl QueueWriteBufferInterface for Mapped {
    fn len(&self) -> usize {
        self.data.len()
    }

    unsafe fn write_slice(&mut self) -> WriteOnly<'_, [u8]> {
        WriteOnly::from_mut(&mut self.data[..])
    }
}

impl ShaderModuleInterface for Idle {
    fn get_compilation_info(&self) -> Pin<Box<dyn ShaderCompilationInfoFuture>> {
        Box::pin(ready(CompilationInfo { messages: Vec::new() }))
    }
}

impl RenderPipelineInterface for Idle {
    fn get_bind_group_layout(&self, _: u32) -> DispatchBindGroupLayout {
        DispatchBindGroupLayout::custom(Idle)
    }
}

impl ComputePipelineInterface for Idle {
    fn get_bind_group_layout(&self, _: u32) -> DispatchBindGroupLayout {
        DispatchBindGroupLayout::custom(Idle)
    }
}

impl PipelineCacheInterface for Idle {
    fn get_data(&self) -> Option<Vec<u8>> {
        None
    }
}

impl BlasInterface for Idle {
    fn ready_for_compaction(&self) -> bool {
        false
    }

    do_nothing! { &Self: prepare_compact_async(BlasCompactCallback); }
}

impl ExternalTextureInterface for Idle {
    do_nothing! { &Self: destroy(); }
}

impl BindGroupLayoutInterface for Idle {}
impl CommandBufferInterface for Idle {}
impl PipelineLayoutInterface for Idle {}
impl QuerySetInterface for Idle {}
impl RenderBundleInterface for Idle {}
impl TlasInterface for Idle {}
