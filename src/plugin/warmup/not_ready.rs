//! The reasons that warm-up gives culling for a mesh that must not occlude.

/// Why Bevy's renderer is not known to draw a mesh in a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NotReadyReason {
    /// The mesh has changed since the render world last looked.
    Changed,
    /// The mesh, its material or a texture is not on the GPU.
    Uploading,
    /// The entity was in view before its mesh was uploaded, and Bevy does not try it again.
    SkippedBeforeUpload,
    /// A pipeline has not been queued yet, or is not compiled.
    Compiling,
    /// The material refuses the mesh.
    SpecializationFailed,
    /// The material is deferred, and the camera has no `DeferredPrepass`.
    MissingDeferredPrepass,
    /// The mesh's material or its components leave it out of shadow maps.
    CastsNoShadows,
}
