//! Loads the level, and says why if it cannot.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    time::Duration,
};

use bevy::{
    asset::{AssetMetaCheck, AssetPath, LoadState, UnapprovedPathMode, VisitAssetDependencies},
    camera::primitives::Aabb,
    gltf::{Gltf, GltfLoaderSettings},
    platform::time::Instant,
    prelude::*,
    world_serialization::{WorldInstance, WorldInstanceSpawner},
};
use bevy_sightline::prelude::*;

use crate::{Options, views::Views};

/// Far longer than the largest level that the plugin accepts takes to load.
const TIMEOUT: Duration = Duration::from_secs(300);

fn load_error(path: &Path, cause: impl Display) -> String {
    format!("cannot load {}: {cause}", path.display())
}

/// The path of a level, split as Bevy's asset server needs it.
#[derive(Clone)]
pub struct LevelFile {
    /// As the user typed it.
    pub path: PathBuf,
    folder: String,
    name: PathBuf,
}

impl LevelFile {
    /// Checks that the file exists and is not empty. A browser cannot, and finds out when it loads the file.
    pub fn find(path: PathBuf) -> Result<Self, String> {
        let mut absolute = path.clone();
        if cfg!(not(target_family = "wasm")) {
            let metadata = std::fs::metadata(&path).map_err(|error| load_error(&path, error))?;
            if !metadata.is_file() {
                return Err(load_error(&path, "it is not a file"));
            }
            if metadata.len() == 0 {
                return Err(load_error(&path, "the file is empty"));
            }
            absolute = std::path::absolute(&path).map_err(|error| load_error(&path, error))?;
        }

        let folder = absolute.parent().and_then(Path::to_str);
        let name = absolute.file_name().and_then(|name| name.to_str());
        let (folder, name) = folder.zip(name).ok_or_else(|| load_error(&path, "its path is not valid Unicode"))?;
        Ok(Self { folder: folder.into(), name: name.into(), path })
    }

    /// The views in the `.views.json` beside the level, if there is a valid one.
    pub fn views(&self) -> Option<Views> {
        Views::read(&self.path.with_extension("views.json")).ok()
    }

    /// The level's folder is the root of assets, so that its side files are found.
    pub fn asset_plugin(&self) -> AssetPlugin {
        AssetPlugin {
            file_path: self.folder.clone(),
            meta_check: AssetMetaCheck::Never,
            unapproved_path_mode: UnapprovedPathMode::Allow,
            ..default()
        }
    }
}

/// Where a camera is, and how it projects.
#[derive(Bundle)]
pub struct Viewpoint {
    pub transform: Transform,
    pub projection: Projection,
}

/// A level that has spawned, and whose tree is built.
pub struct LoadedLevel {
    pub viewpoint: Viewpoint,
    /// The time that the build took, on the main thread and in the background together.
    pub build_time: Duration,
}

/// Loads a glTF file over several frames, and spawns its scene as a `StaticLevel`.
pub struct Loader {
    file: LevelFile,
    gltf: Handle<Gltf>,
    /// The level's entity, once the assets have loaded.
    root: Option<Entity>,
    start: Instant,
}

impl Loader {
    /// Starts to load the level with the file's own lights.
    pub fn with_lights(world: &World, file: &LevelFile) -> Self {
        Self::new(world, file, true)
    }

    /// Starts to load the level without them, so that all levels are measured under the same lights.
    pub fn without_lights(world: &World, file: &LevelFile) -> Self {
        Self::new(world, file, false)
    }

    fn new(world: &World, file: &LevelFile, load_lights: bool) -> Self {
        let settings = move |settings: &mut GltfLoaderSettings| settings.load_lights = load_lights;
        // Made from a path, so that a `#` in the name is not taken for a label.
        let path = AssetPath::from_path_buf(file.name.clone());
        let gltf = world.resource::<AssetServer>().load_builder().with_settings(settings).load(path);
        Self { file: file.clone(), gltf, root: None, start: Instant::now() }
    }

    /// Returns the level's root once its scene has spawned. Call it between frames.
    pub fn poll(&mut self, world: &mut World) -> Result<Option<Entity>, String> {
        if self.start.elapsed() > TIMEOUT {
            return Err(load_error(&self.file.path, "it took over five minutes"));
        }

        if let Some(root) = self.root {
            let Some(instance) = world.get::<WorldInstance>(root) else { return Ok(None) };
            let has_spawned = world.resource::<WorldInstanceSpawner>().instance_is_ready(**instance);
            return Ok(has_spawned.then_some(root));
        }
        if !self.is_loading(world)? {
            self.root = self.spawn_scene(world)?;
        }
        Ok(None)
    }

    /// Whether the file, or an image that a material uses, is still loading.
    fn is_loading(&self, world: &World) -> Result<bool, String> {
        // Bevy's recursive load state never settles for a file with an image that no material keeps.
        let mut needed = vec![self.gltf.id().untyped()];
        for (_, material) in world.resource::<Assets<StandardMaterial>>().iter() {
            material.visit_dependencies(&mut |image| needed.push(image));
        }

        for asset in needed {
            match world.resource::<AssetServer>().load_state(asset) {
                LoadState::Failed(error) => return Err(load_error(&self.file.path, error)),
                LoadState::Loading => return Ok(true),
                LoadState::Loaded | LoadState::NotLoaded => {}
            }
        }
        Ok(false)
    }

    /// Spawns the file's default scene, or else its first. Returns `None` if the file has not arrived yet.
    fn spawn_scene(&self, world: &mut World) -> Result<Option<Entity>, String> {
        let Some(gltf) = world.resource::<Assets<Gltf>>().get(&self.gltf) else { return Ok(None) };
        let Some(scene) = gltf.default_scene.as_ref().or(gltf.scenes.first()).cloned() else {
            return Err(load_error(&self.file.path, "it has no scene"));
        };

        if world.resource::<Options>().unlit {
            for (_, material) in world.resource_mut::<Assets<StandardMaterial>>().iter_mut() {
                material.unlit = true;
            }
        }

        let name = Name::new(self.file.name.display().to_string());
        Ok(Some(world.spawn((WorldAssetRoot(scene), StaticLevel, name)).id()))
    }

    /// Chooses where to look from first: the level's own camera, which this removes, or the first view of a
    /// `.views.json` beside it, or a point outside it.
    pub fn take_viewpoint(&self, world: &mut World) -> Viewpoint {
        if let Some(viewpoint) = take_level_cameras(world) {
            return viewpoint;
        }
        match self.file.views() {
            Some(views) => Viewpoint { transform: views.transforms()[0], projection: views.projection() },
            None => view_from_outside(world),
        }
    }

    /// Steps the app until the level has spawned and its tree is built.
    pub fn finish(mut self, app: &mut App) -> Result<LoadedLevel, String> {
        let mut chosen_viewpoint = None;
        let mut build_time = Duration::ZERO;
        let mut builds_counted = 0;
        loop {
            app.update();
            let main_thread_time = app.world().get_resource::<SightlineStats>().map(|stats| stats.level_time);
            let Some(root) = self.poll(app.world_mut())? else { continue };

            // The level's own cameras are removed as soon as they exist, so that they do not draw during the build.
            let viewpoint = chosen_viewpoint.take().unwrap_or_else(|| self.take_viewpoint(app.world_mut()));

            let status = app.world().get::<LevelStatus>(root).cloned().unwrap_or_default();
            build_time += main_thread_time.unwrap_or_default();
            if status.builds > builds_counted {
                build_time += status.build_time;
            }
            builds_counted = status.builds;

            // Without the plugin the status is the default, which has no meshes.
            if status.ready || status.meshes == 0 {
                return Ok(LoadedLevel { viewpoint, build_time });
            }
            chosen_viewpoint = Some(viewpoint);

            // Leave the processor to the build.
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Removes the cameras that came with the level, and returns the viewpoint of the first.
fn take_level_cameras(world: &mut World) -> Option<Viewpoint> {
    // The example's own camera has no parent.
    let mut query = world.query_filtered::<(Entity, &GlobalTransform, &Projection), (With<Camera>, With<ChildOf>)>();
    let first = query.iter(world).next().map(|(_, transform, projection)| Viewpoint {
        transform: transform.compute_transform().with_scale(Vec3::ONE),
        projection: projection.clone(),
    });

    let cameras: Vec<Entity> = query.iter(world).map(|(entity, ..)| entity).collect();
    for camera in cameras {
        world.entity_mut(camera).remove::<(Camera3d, Camera)>();
    }
    first
}

/// A viewpoint that looks at the bounds of all meshes, from above and to one side.
fn view_from_outside(world: &mut World) -> Viewpoint {
    let mut min = Vec3::MAX;
    let mut max = Vec3::MIN;
    for (aabb, transform) in world.query::<(&Aabb, &GlobalTransform)>().iter(world) {
        let center = transform.transform_point(aabb.center.into());
        let half_extents = transform.affine().matrix3.abs() * Vec3::from(aabb.half_extents);
        min = min.min(center - half_extents);
        max = max.max(center + half_extents);
    }

    let has_meshes = min.cmple(max).all();
    let center = if has_meshes { min.midpoint(max) } else { Vec3::ZERO };
    let diagonal = if has_meshes { min.distance(max).max(1e-4) } else { 1.0 };

    let eye = center + Vec3::new(0.55, 0.45, 1.0) * diagonal;
    // A tiny level needs a closer near plane than Bevy's default.
    let near = (diagonal * 0.01).min(0.1);
    Viewpoint {
        transform: Transform::from_translation(eye).looking_at(center, Vec3::Y),
        projection: PerspectiveProjection { near, ..default() }.into(),
    }
}
