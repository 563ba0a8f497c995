use std::{fmt, str::FromStr};

use bevy::reflect::Reflect;

/// How the software renderer finds the nearest surface at each pixel.
///
/// All but [`Painter`](Self::Painter) give the right picture. The default is by far the fastest;
/// the others are there to be studied and compared.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[type_path = "bevy_sightline::raster::methods"]
#[non_exhaustive]
pub enum Method {
    /// Near to far, against a depth pyramid.
    #[default]
    HierarchicalZ,
    /// A depth test at every pixel of every triangle.
    ZBuffer,
    /// Sorts by depth and paints far to near. Wrong where the order of centres misleads: on cycles,
    /// on triangles that pierce each other, and on small ones in front of large ones.
    Painter,
    /// Newell, Newell and Sancha's sort, which swaps and splits until the order is right.
    DepthSort,
    /// Paints far to near in the order of a BSP tree.
    Bsp,
    /// Resolves each row of pixels into spans.
    ScanLine,
    /// Warnock's area subdivision.
    Warnock,
    /// Carpenter's fragment lists with 16 coverage samples a pixel, which smooths edges.
    ABuffer,
    /// A ray through each pixel.
    RayCast,
    /// Paints whole objects in the order that the planes between them give.
    Schumacker,
}

impl Method {
    /// Every method, the default first.
    pub const ALL: &[Self] = &[
        Self::HierarchicalZ,
        Self::ZBuffer,
        Self::Painter,
        Self::DepthSort,
        Self::Bsp,
        Self::ScanLine,
        Self::Warnock,
        Self::ABuffer,
        Self::RayCast,
        Self::Schumacker,
    ];

    /// The name that [`FromStr`] takes, such as `scan-line`.
    pub fn name(self) -> &'static str {
        match self {
            Self::HierarchicalZ => "hierarchical-z",
            Self::ZBuffer => "z-buffer",
            Self::Painter => "painter",
            Self::DepthSort => "depth-sort",
            Self::Bsp => "bsp",
            Self::ScanLine => "scan-line",
            Self::Warnock => "warnock",
            Self::ABuffer => "a-buffer",
            Self::RayCast => "ray-cast",
            Self::Schumacker => "schumacker",
        }
    }

    /// How many samples it takes along each side of a pixel.
    pub(crate) fn samples_per_side(self) -> u32 {
        if self == Self::ABuffer { 4 } else { 1 }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A name that is no [`Method`]'s.
#[derive(Clone, Debug, thiserror::Error)]
#[error("there is no method {name:?}; choose from {}", Method::ALL.iter().map(|method| method.name()).collect::<Vec<_>>().join(", "))]
pub struct UnknownMethod {
    name: String,
}

impl FromStr for Method {
    type Err = UnknownMethod;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .copied()
            .find(|method| method.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnknownMethod { name: name.into() })
    }
}
