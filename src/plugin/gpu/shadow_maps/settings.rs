//! The switch and the counts of shadow map caching.

use bevy::prelude::*;

/// Whether Bevy's renderer keeps the shadow maps that have not changed. It is on by default.
///
/// A cube face, a spot light's map or a cascade is then drawn again only if its light or one of its shadow casters has
/// changed, or if it lacks a caster that is now needed. The image is the same. Turn it off if your own render code writes
/// to the vertices or the alpha texture of a shadow caster, since the plugin cannot see that.
///
/// ```
/// # use bevy::prelude::*;
/// use bevy_sightline::ShadowMapCaching;
///
/// fn draw_every_shadow_map(mut caching: ResMut<ShadowMapCaching>) {
///     caching.enabled = false;
/// }
/// ```
#[derive(Resource, Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[type_path = "bevy_sightline"]
#[doc(alias("static shadows", "cached shadows", "shadow cache"))]
#[non_exhaustive]
pub struct ShadowMapCaching {
    /// If false, every shadow map that is read is drawn in every frame.
    pub enabled: bool,
}

impl ShadowMapCaching {
    /// Insert this as a resource to turn caching off.
    pub const OFF: Self = Self { enabled: false };
}

impl Default for ShadowMapCaching {
    fn default() -> Self {
        Self { enabled: true }
    }
}

/// What Bevy's renderer did with the shadow maps in its latest frame. A point light has six, and a directional light
/// has one for each cascade.
///
/// ```
/// # use bevy::prelude::*;
/// use bevy_sightline::ShadowMapStats;
///
/// fn report(maps: Res<ShadowMapStats>) {
///     info!("{} shadow maps were drawn, and {} kept", maps.drawn, maps.kept);
/// }
/// ```
#[derive(Resource, Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline"]
#[non_exhaustive]
pub struct ShadowMapStats {
    /// The maps that were drawn.
    pub drawn: usize,
    /// The maps that were kept from an earlier frame.
    pub kept: usize,
    /// The cube faces that were skipped because nothing visible reads them.
    pub unread: usize,
}
