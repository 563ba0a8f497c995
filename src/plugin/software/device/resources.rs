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
pub struct NullBackend;

/// The bytes up to the last that was written. The rest are zeros.
#[derive(Clone, Debug, Default)]
pub struct CpuBuffer(Arc<Mutex<CpuBufferContents>>);

#[derive(Debug, Default)]
struct CpuBufferContents {
    bytes: Vec<u8>,
    /// A copy that is shared until the next write.
    cached_words: Option<Arc<[u32]>>,
}

impl CpuBuffer {
    pub fn write(&self, start: usize, data: &[u8]) {
        let CpuBufferContents { bytes, cached_words: words } = &mut *lock(&self.0);
        bytes.resize(bytes.len().max(start + data.len()), 0);
        bytes[start..][..data.len()].copy_from_slice(data);
        *words = None;
    }

    #[cfg(feature = "shaders")]
    pub fn replace(&self, bytes: Vec<u8>) {
        *lock(&self.0) = CpuBufferContents { bytes, cached_words: None };
    }

    #[cfg(feature = "shaders")]
    pub fn words(&self) -> Arc<[u32]> {
        let CpuBufferContents { bytes, cached_words: words } = &mut *lock(&self.0);
        words.get_or_insert_with(|| bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()).clone()
    }
}

/// A copy of a part of a buffer, which goes back to it if it has a `home`.
#[derive(Debug)]
pub struct MappedRange {
    pub data: Vec<u8>,
    pub write_back: Option<(CpuBuffer, usize)>,
}

impl Drop for MappedRange {
    fn drop(&mut self) {
        self.write_back.iter().for_each(|(bytes, start)| bytes.write(*start, &self.data));
    }
}

impl BufferInterface for CpuBuffer {
    fn map_async(&self, _: MapMode, _: Range<BufferAddress>, callback: BufferMapCallback) {
        // The caller holds a lock that the callback may need.
        bevy::tasks::IoTaskPool::get().spawn(async { callback(Ok(())) }).detach();
    }

    fn get_mapped_range(&self, range: Range<BufferAddress>) -> DispatchBufferMappedRange {
        let (start, len) = (range.start as usize, (range.end - range.start) as usize);
        let mut data: Vec<u8> = lock(&self.0).bytes.iter().skip(start).take(len).copied().collect();
        data.resize(len, 0);
        DispatchBufferMappedRange::custom(MappedRange { data, write_back: Some((self.clone(), start)) })
    }

    do_nothing! { &Self: unmap(); destroy(); }
}

impl BufferMappedRangeInterface for MappedRange {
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

impl QueueWriteBufferInterface for MappedRange {
    fn len(&self) -> usize {
        self.data.len()
    }

    unsafe fn write_slice(&mut self) -> WriteOnly<'_, [u8]> {
        WriteOnly::from_mut(&mut self.data[..])
    }
}

impl ShaderModuleInterface for NullBackend {
    fn get_compilation_info(&self) -> Pin<Box<dyn ShaderCompilationInfoFuture>> {
        Box::pin(ready(CompilationInfo { messages: Vec::new() }))
    }
}

impl RenderPipelineInterface for NullBackend {
    fn get_bind_group_layout(&self, _: u32) -> DispatchBindGroupLayout {
        DispatchBindGroupLayout::custom(NullBackend)
    }
}

impl ComputePipelineInterface for NullBackend {
    fn get_bind_group_layout(&self, _: u32) -> DispatchBindGroupLayout {
        DispatchBindGroupLayout::custom(NullBackend)
    }
}

impl PipelineCacheInterface for NullBackend {
    fn get_data(&self) -> Option<Vec<u8>> {
        None
    }
}

impl BlasInterface for NullBackend {
    fn ready_for_compaction(&self) -> bool {
        false
    }

    do_nothing! { &Self: prepare_compact_async(BlasCompactCallback); }
}

impl ExternalTextureInterface for NullBackend {
    do_nothing! { &Self: destroy(); }
}

impl BindGroupLayoutInterface for NullBackend {}
impl CommandBufferInterface for NullBackend {}
impl PipelineLayoutInterface for NullBackend {}
impl QuerySetInterface for NullBackend {}
impl RenderBundleInterface for NullBackend {}
impl TlasInterface for NullBackend {}
