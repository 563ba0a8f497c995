//! The device's buffers, which keep their bytes, and the objects that it makes with no state at all.

use std::{
    future::ready,
    ops::Range,
    pin::Pin,
    sync::{Arc, Mutex},
};

use wgpu::{custom::*, *};

use crate::locking::lock;

/// Defines methods that do nothing, from the type of their receiver and each one's name and parameter types.
macro_rules! do_nothing {
    ($receiver:ty: $($name:ident($($argument:ty),*);)*) => {$(
        fn $name(self: $receiver, $(_: $argument),*) {}
    )*};
}
pub(super) use do_nothing;

/// The instance, the adapter, the device, the queue, and every other object that has no state.
#[derive(Debug)]
pub struct NullBackend;

/// A buffer in main memory. Its clones share the contents.
#[derive(Clone, Debug, Default)]
pub struct CpuBuffer(Arc<Mutex<CpuBufferContents>>);

/// What a buffer holds.
#[derive(Debug, Default)]
struct CpuBufferContents {
    /// The bytes up to the last that was written. The rest of the buffer is zeros, and takes no memory.
    bytes: Vec<u8>,
    /// A copy of the bytes, which readers share until the next write.
    cached_words: Option<Arc<[u32]>>,
}

impl CpuBuffer {
    /// Writes from the byte `start` on, and grows the contents as needed.
    pub fn write(&self, start: usize, data: &[u8]) {
        let CpuBufferContents { bytes, cached_words } = &mut *lock(&self.0);
        let end = start + data.len();
        if bytes.len() < end {
            bytes.resize(end, 0);
        }
        bytes[start..end].copy_from_slice(data);
        // A reader that holds the old snapshot keeps it, unchanged.
        *cached_words = None;
    }

    /// Replaces all of the contents, whose length may change.
    #[cfg(feature = "shaders")]
    pub fn replace(&self, bytes: Vec<u8>) {
        *lock(&self.0) = CpuBufferContents { bytes, cached_words: None };
    }

    /// A snapshot of the contents, as a shader reads them.
    #[cfg(feature = "shaders")]
    pub fn words(&self) -> Arc<[u32]> {
        let CpuBufferContents { bytes, cached_words } = &mut *lock(&self.0);
        let words = cached_words.get_or_insert_with(|| {
            // Bytes after the last whole word are dropped.
            let (whole_words, _) = bytes.as_chunks();
            whole_words.iter().copied().map(u32::from_le_bytes).collect()
        });
        words.clone()
    }
}

/// A copy of a part of a buffer that is mapped, or a staging buffer.
#[derive(Debug)]
pub struct MappedRange {
    pub data: Vec<u8>,
    /// Where the data goes when this is dropped. A staging buffer has no such place.
    pub write_back: Option<WriteBack>,
}

/// The place in a buffer that a mapped range was copied from.
#[derive(Debug)]
pub struct WriteBack {
    buffer: CpuBuffer,
    start: usize,
}

impl Drop for MappedRange {
    fn drop(&mut self) {
        if let Some(WriteBack { buffer, start }) = &self.write_back {
            buffer.write(*start, &self.data);
        }
    }
}

impl BufferInterface for CpuBuffer {
    fn map_async(&self, _: MapMode, _: Range<BufferAddress>, callback: BufferMapCallback) {
        // The caller holds a lock that the callback may need, so the callback runs in a task.
        bevy::tasks::IoTaskPool::get().spawn(async { callback(Ok(())) }).detach();
    }

    fn get_mapped_range(&self, range: Range<BufferAddress>) -> DispatchBufferMappedRange {
        let start = range.start as usize;
        let len = (range.end - range.start) as usize;

        // The range may reach past the bytes that have been written.
        let mut data: Vec<u8> = lock(&self.0).bytes.iter().skip(start).take(len).copied().collect();
        data.resize(len, 0);

        // The mapping's mode is not tracked, so a range that was only read is written back too.
        let write_back = Some(WriteBack { buffer: self.clone(), start });
        DispatchBufferMappedRange::custom(MappedRange { data, write_back })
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
