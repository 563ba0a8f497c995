//! Finds the members of levels whose materials or textures have changed.

use bevy::{ecs::system::SystemParam, platform::collections::HashSet, prelude::*};

use super::{members::Levels, placement::Scene, solids::Solids};
use crate::plugin::changes::{Since, for_each_change};

type Paint = MeshMaterial3d<StandardMaterial>;

#[derive(SystemParam)]
pub(super) struct LookChanges<'w, 's> {
    pub images: Option<Res<'w, Assets<Image>>>,
    image_events: MessageReader<'w, 's, AssetEvent<Image>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    painted: Query<'w, 's, (Entity, &'static Paint)>,
    repainted: Query<'w, 's, (Entity, Ref<'static, Paint>, Ref<'static, ChildOf>)>,
}

impl LookChanges<'_, '_> {
    /// Has them reviewed in this update.
    pub fn follow(&mut self, since: Since, levels: &mut Levels, scene: &Scene, solids: &mut Solids) {
        let mut changed = scene.vouched.changed.clone();
        for mesh in solids.begin_frame() {
            changed.extend(levels.mesh_users.take(mesh));
        }
        if let (Some(images), Some(materials)) = (&self.images, &scene.materials) {
            self.image_events.read().for_each(|event| solids.note_image(event, images, materials));
            let edited: HashSet<_> =
                self.material_events.read().filter_map(|event| solids.note_material(event, materials)).collect();
            if !edited.is_empty() {
                solids.forget(|&(_, material)| edited.contains(&material) && !materials.contains(material));
                let users = self.painted.iter().filter(|(_, material)| edited.contains(&material.id()));
                changed.extend(users.map(|(entity, _)| entity));
            }
        }
        for_each_change(&self.repainted, since, |change| changed.push(change.entity));
        changed.retain(|&entity| levels.member(entity).is_some());
        levels.changed.append(&mut changed);
    }
}
