//! What Bevy does when a mesh or an image is edited.

/// In `PostUpdate`, this marks each `Mesh3d` as changed whose asset has been edited.
/// From `bevy_mesh/src/components.rs`.
pub use bevy::mesh::mark_3d_meshes_as_changed_if_their_assets_changed;
use bevy::render::render_resource::TextureUsages;

/// An edit to an image is written into its GPU texture only if that has this usage, and its descriptor stays the same.
/// From `GpuImage::prepare_asset` in `bevy_render/src/texture/gpu_image.rs`.
pub const IN_PLACE_EDIT_USAGE: TextureUsages = TextureUsages::COPY_DST;

#[cfg(test)]
mod tests {
    use bevy::{mesh::MeshPlugin, prelude::*};

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn an_edit_to_a_mesh_marks_its_component_as_changed_in_the_same_frame() {
        #[derive(Resource, Default)]
        struct ChangedCount(usize);

        fn count_changed(changed: Query<(), Changed<Mesh3d>>, mut count: ResMut<ChangedCount>) {
            count.0 = changed.iter().count();
        }

        let mut app = App::new();
        app.add_plugins((TaskPoolPlugin::default(), AssetPlugin::default(), MeshPlugin));
        app.init_resource::<ChangedCount>();
        app.add_systems(PostUpdate, count_changed.after(mark_3d_meshes_as_changed_if_their_assets_changed));
        let mesh = app.world_mut().resource_mut::<Assets<Mesh>>().add(Cuboid::default());
        app.world_mut().spawn(Mesh3d(mesh.clone()));
        app.update();
        app.update();
        assert_eq!(app.world().resource::<ChangedCount>().0, 0);

        app.world_mut().resource_mut::<Assets<Mesh>>().get_mut(&mesh).unwrap().translate_by(Vec3::X);
        app.update();
        assert_eq!(app.world().resource::<ChangedCount>().0, 1);
    }

    #[test]
    fn a_texture_is_kept_only_if_it_has_the_same_descriptor_and_can_be_written() {
        let prepare = BevyFile::open("bevy_render/src/texture/gpu_image.rs").item("fn prepare_asset");
        prepare.assert_contains("prev.texture_descriptor == image.texture_descriptor");
        prepare.assert_contains("prev.texture_view_descriptor == image.texture_view_descriptor");
        let (usage, _) = IN_PLACE_EDIT_USAGE.iter_names().next().unwrap();
        prepare.assert_contains(&format!("prev.texture_descriptor.usage.contains(TextureUsages::{usage})"));
    }
}
