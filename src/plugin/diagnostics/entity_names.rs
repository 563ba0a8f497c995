//! Names entities in logs and in the panel.

use bevy::{ecs::system::SystemParam, prelude::*};

/// Reads the `Name`s of entities, for people to recognise them by.
#[derive(SystemParam)]
pub struct EntityNames<'w, 's> {
    names: Query<'w, 's, &'static Name>,
    mesh_parents: Query<'w, 's, &'static ChildOf, With<Mesh3d>>,
}

impl EntityNames<'_, '_> {
    /// The entity's name, if it has one. A mesh's has its parent's before it, since in a glTF scene the parent is the
    /// node.
    pub fn get(&self, entity: Entity) -> Option<String> {
        let parent = self.mesh_parents.get(entity).ok();
        let parent_name = parent.and_then(|child_of| self.names.get(child_of.parent()).ok());
        let name = self.names.get(entity).ok()?;
        match parent_name {
            Some(parent_name) => Some(format!("{parent_name}/{name}")),
            None => Some(name.to_string()),
        }
    }

    /// The entity's name and id, for a log line.
    pub fn describe(&self, entity: Entity) -> String {
        match self.get(entity) {
            Some(name) => format!("{name:?} ({entity})"),
            None => format!("entity {entity}"),
        }
    }
}
