//! Warns if the kernels were compiled in a way that makes them slow.

use std::sync::Once;

use bevy::log::warn;

/// Warns of a build without optimisation, or for WebAssembly without SIMD. Only the first call has an effect.
pub fn warn_if_slow() {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        // `build.rs` sets this flag.
        if cfg!(unoptimised) {
            warn!(
                "bevy_sightline is built without optimisation, and is far too slow. Use --release, or add to \
                 Cargo.toml:\n\n[profile.dev.package.\"*\"]\nopt-level = 3\n"
            );
        } else if cfg!(all(target_family = "wasm", not(target_feature = "simd128"))) {
            warn!("bevy_sightline is built without SIMD, and is slow. Set RUSTFLAGS=-Ctarget-feature=+simd128.");
        }
    });
}
