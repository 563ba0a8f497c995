//! The reasons that warm-up gives culling.

/// Why Bevy's renderer is not known to draw a mesh in a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NotReadyReason {
    /// It has changed since the render world last looked.
    Changed,
    /// Its mesh, its material or a texture is not on the GPU.
    Uploading,
    /// It was in view before its mesh was uploaded, and Bevy does not try it again.
    SkippedBeforeUpload,
    Compiling,
    /// Its material refuses its mesh.
    SpecializationFailed,
    /// It is deferred, and the camera has no `DeferredPrepass`.
    MissingDeferredPrepass,
    /// Its material or its components leave it out of shadow maps.
    CastsNoShadows,
}
