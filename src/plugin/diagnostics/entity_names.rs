use bevy::{ecs::system::SystemParam, prelude::*};

/// Names entities for people.
#[derive(SystemParam)]
pub struct EntityNames<'w, 's> {
    names: Query<'w, 's, &'static Name>,
    mesh_parents: Query<'w, 's, &'static ChildOf, With<Mesh3d>>,
}

impl EntityNames<'_, '_> {
    /// A mesh's name has its parent's before it, since in a glTF scene the parent is the node.
    pub fn get(&self, entity: Entity) -> Option<String> {
        let parent = self.mesh_parents.get(entity).ok().and_then(|child| self.names.get(child.parent()).ok());
        match (parent, self.names.get(entity).ok()?) {
            (Some(parent), name) => Some(format!("{parent}/{name}")),
            (None, name) => Some(name.to_string()),
        }
    }

    /// For a log line.
    pub fn describe(&self, entity: Entity) -> String {
        self.get(entity).map_or_else(|| format!("entity {entity}"), |name| format!("{name:?} ({entity})"))
    }
}
