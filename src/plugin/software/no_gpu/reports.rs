//! Of the systems that extract to the render world, runs those that a game has added to write back to the main world.
//! A loading screen waits on one, for instance.

use bevy::{
    ecs::schedule::{ScheduleBuildSettings, SingleThreadedExecutor, SystemKey},
    platform::collections::HashSet,
    prelude::*,
    render::{MainWorld, RenderApp, sync_world::TemporaryRenderEntity},
};

#[derive(Resource, Default)]
struct BevysOwn(HashSet<SystemKey>);

pub fn note_bevys_own(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let systems = render_app.get_schedule(ExtractSchedule).into_iter().flat_map(|all| all.graph().systems.iter());
    let keys = systems.map(|(key, ..)| key).collect();
    render_app.insert_resource(BevysOwn(keys));
}

pub struct Reports {
    /// It is never run as a whole.
    schedule: Schedule,
    chosen: Option<Vec<SystemKey>>,
}

impl Reports {
    pub fn replace_extraction(world: &mut World) {
        let Some(schedule) = world.resource_mut::<Schedules>().remove(ExtractSchedule) else { return };
        let (mut reports, mut ours) = (Self { schedule, chosen: None }, Schedule::new(ExtractSchedule));
        ours.set_build_settings(ScheduleBuildSettings { auto_insert_apply_deferred: false, ..default() })
            .set_executor(SingleThreadedExecutor::new())
            .add_systems((move |world: &mut World| reports.run(world), despawn_temporary_entities).chain());
        world.add_schedule(ours);
    }

    fn choose(&mut self, world: &mut World) -> Vec<SystemKey> {
        let (own, main_world) =
            (world.remove_resource::<BevysOwn>().unwrap_or_default(), world.component_id::<MainWorld>());
        let systems = &mut self.schedule.graph_mut().systems;
        let mut keys: Vec<_> = systems.iter().map(|(key, ..)| key).filter(|key| !own.0.contains(key)).collect();
        keys.retain(|&key| {
            let access = systems.get_mut(key).map(|system| system.initialize(world));
            systems.get_conditions_mut(key).into_iter().flatten().for_each(|condition| _ = condition.initialize(world));
            access.zip(main_world).is_some_and(|(access, id)| access.combined_access().has_write(id))
        });
        keys
    }

    fn run(&mut self, world: &mut World) {
        let chosen = self.chosen.take().unwrap_or_else(|| self.choose(world));
        let systems = &mut self.schedule.graph_mut().systems;
        for &key in &chosen {
            let mut conditions = systems.get_conditions_mut(key).into_iter().flatten();
            if conditions.all(|condition| condition.run((), world).unwrap_or(false)) {
                // One may lack a resource that only drawing makes.
                _ = systems.get_mut(key).map(|system| system.run((), world));
            }
        }
        self.chosen = Some(chosen);
    }
}

fn despawn_temporary_entities(mut commands: Commands, temporary: Query<Entity, With<TemporaryRenderEntity>>) {
    temporary.iter().for_each(|entity| commands.entity(entity).despawn());
}
