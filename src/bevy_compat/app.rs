//! Bevy's schedules, assets and material types, as the plugin relies on them.
