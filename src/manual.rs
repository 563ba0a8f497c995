//! The manual. This module holds no code, and exists only in the documentation.
//!
//! Start with the [guide].

// Each page links to the others by labels, which it defines as file names. The first definition of a label wins, so
// the ones here turn those into links within rustdoc. A page whose snippets need a feature is tested only with it.

pub mod guide {
    //! [limits]: crate::manual::limits
    //! [the software renderer]: crate::manual::software_renderer
    //!
    #![doc = include_str!("../docs/guide.md")]
}

#[cfg(any(not(doctest), feature = "debug_ui"))]
pub mod debugging {
    //! [guide]: crate::manual::guide
    //!
    #![doc = include_str!("../docs/debugging.md")]
}

#[cfg(any(not(doctest), feature = "shaders"))]
pub mod software_renderer {
    //! [hidden-surface methods]: crate::manual::methods
    //! [limits]: crate::manual::limits
    //!
    #![doc = include_str!("../docs/software-renderer.md")]
}

#[cfg(any(not(doctest), feature = "software"))]
pub mod methods {
    //! [performance]: crate::manual::performance
    //!
    #![doc = include_str!("../docs/methods.md")]
}

pub mod examples {
    #![doc = include_str!("../docs/examples.md")]
}

pub mod performance {
    //! [hidden-surface methods]: crate::manual::methods
    //!
    #![doc = include_str!("../docs/performance.md")]
}

pub mod limits {
    //! [performance]: crate::manual::performance
    //!
    #![doc = include_str!("../docs/limits.md")]
}

pub mod architecture {
    #![doc = include_str!("../docs/architecture.md")]
}
