//! The public choice of a hidden-surface method, and its names.

use std::{fmt, str::FromStr};

use bevy::reflect::Reflect;

/// How the software renderer finds the nearest surface at each pixel.
///
/// All but [`Painter`](Self::Painter) give the right image. The default is by far the fastest; the others are there to
/// be studied and compared, and they ignore `Msaa`. Each camera has its own method, in its
/// [`SoftwareCamera`](crate::SoftwareCamera).
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{Method, SoftwareCamera};
///
/// fn spawn_camera(mut commands: Commands) {
///     commands.spawn((Camera3d::default(), SoftwareCamera::default().with_method(Method::ScanLine)));
/// }
///
/// // A method also parses from its name, for a command line or a settings file.
/// assert_eq!("scan-line".parse::<Method>().unwrap(), Method::ScanLine);
/// ```
#[doc(alias = "hidden surface removal", alias = "visible surface determination", alias = "rasterizer")]
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[type_path = "bevy_sightline::raster::methods"]
#[non_exhaustive]
pub enum Method {
    /// Draws near to far, and skips what a pyramid of depths shows to be hidden.
    #[doc(alias = "hi-z")]
    #[default]
    HierarchicalZ,
    /// Tests depth at every pixel of every triangle.
    #[doc(alias = "depth buffer")]
    ZBuffer,
    /// Sorts by depth and paints far to near. It is wrong where the order of centres misleads: on cycles, on triangles
    /// that pierce each other, and on small ones in front of large ones.
    Painter,
    /// Newell, Newell and Sancha's sort, which swaps and splits until the order is right.
    DepthSort,
    /// Paints far to near in the order of a BSP tree.
    Bsp,
    /// Cuts each row of pixels into spans that show one triangle each.
    ScanLine,
    /// Warnock's area subdivision, which cuts the screen into quarters until each part is simple.
    Warnock,
    /// Carpenter's fragment lists with 16 coverage samples a pixel, which smooths edges. It ignores `Hdr`.
    ABuffer,
    /// Casts a ray through each pixel.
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

/// The error from parsing a name that no [`Method`] has. Its message lists the valid names.
///
/// ```
/// use bevy_sightline::Method;
///
/// let error = "voxels".parse::<Method>().unwrap_err();
/// assert!(error.to_string().contains("z-buffer"));
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("there is no method {name:?}; choose from {}", method_names())]
pub struct UnknownMethod {
    name: String,
}

fn method_names() -> String {
    let names: Vec<_> = Method::ALL.iter().map(|method| method.name()).collect();
    names.join(", ")
}

impl FromStr for Method {
    type Err = UnknownMethod;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.iter().find(|method| method.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| UnknownMethod { name: name.into() })
    }
}
