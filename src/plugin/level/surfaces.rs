//! Whether a mesh hides things from a camera. It is read from the ECS when a polygon of the mesh is
//! first met in a frame, so it is never out of date and costs nothing for hidden meshes.

use std::sync::Arc;

use bevy::{
    asset::VisitAssetDependencies,
    camera::{
        primitives::Aabb,
        visibility::{NoFrustumCulling, RenderLayers, VisibilityRange, VisibleEntityRanges},
    },
    ecs::{
        archetype::{Archetype, ArchetypeId},
        query::QueryData,
        system::SystemParam,
    },
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
    render::render_resource::Face,
    utils::Parallel,
};

use super::{
    blocked::{BlockedOccluders, Blocker},
    components::{NeverOccludes, Occluder},
    opacity::Opacity,
    reasons::NotOccluding,
    shapes::{Shape, ShapeId, Shapes},
    solids::{Solid, Solids},
};
use crate::{
    geometry::Bounds,
    hiz::Role,
    plugin::{
        changes::Since,
        index::EntityIndex,
        material_types::{MaterialTypes, is_blended},
        raster_state::{RasterState, Sides, invert_if, sides_of},
        replaced_textures::ReplacedTextures,
        software_draws::SoftwareDraws,
        vouched::{Vouch, Vouched},
        warmup::{MeshKey, MeshKeys, NotReady, Pass, Warmup},
    },
};

/// The camera that is asking.
#[derive(Clone, Copy)]
pub struct Viewer<'a> {
    pub entity: Entity,
    pub position: Vec3A,
    pub layers: &'a RenderLayers,
    pub invert_culling: bool,
    /// `None` for the software renderer.
    pub pass: Option<Pass>,
    pub draws_deferred: bool,
    /// A blended wall writes no depth, so it hides nothing from effects that read it.
    pub reads_depth: bool,
}

impl<'a> Viewer<'a> {
    /// A shadow map. No `VisibilityRange` is measured from it, so no mesh with one occludes.
    pub fn light(layers: &'a RenderLayers, pass: Pass) -> Self {
        Self {
            entity: Entity::PLACEHOLDER,
            position: Vec3A::ZERO,
            layers,
            invert_culling: false,
            pass: Some(pass),
            draws_deferred: true,
            reads_depth: false,
        }
    }

    fn is_light(&self) -> bool {
        matches!(self.pass, Some(Pass::SunShadows | Pass::LampShadows))
    }
}

/// What a mesh is to a camera.
#[derive(Clone, Copy)]
pub struct Surface {
    /// Whether fronts and backs are drawn. `None` if its triangles do not tell what is drawn.
    pub sides: Option<Sides>,
    pub occludes: Result<(), NotOccluding>,
    /// The part of it that occludes, unless all does.
    solid_part: Option<ShapeId>,
    /// It occludes, and is blended.
    pub is_blended: bool,
}

impl Surface {
    const fn unknown(reason: NotOccluding) -> Self {
        Self { sides: None, occludes: Err(reason), solid_part: None, is_blended: false }
    }

    /// For polygons of this shape: its mesh's, or a part of that.
    pub fn role(self, shape: ShapeId) -> Role {
        let [draws_fronts, draws_backs] = self.sides.unwrap_or_default();
        let occludes = self.occludes.is_ok() && self.solid_part.is_none_or(|part| part == shape);
        Role { draws_fronts, draws_backs, occludes, is_sheet: false }
    }
}

fn require(condition: bool, reason: NotOccluding) -> Result<(), Blocker> {
    if condition { Ok(()) } else { Err(Blocker::Mesh(reason)) }
}

#[derive(QueryData)]
struct Wall {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    transform: &'static GlobalTransform,
    aabb: Option<&'static Aabb>,
    archetype: &'static Archetype,
    range: Option<&'static VisibilityRange>,
    no_frustum_culling: Has<NoFrustumCulling>,
    is_marked: Has<Occluder>,
    opted_out: Has<NeverOccludes>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// What is otherwise a cache miss away from an entity.
#[derive(Clone, Copy)]
pub struct KnownMesh {
    pub id: AssetId<Mesh>,
    pub bounds: Option<Bounds>,
}

/// A wall as it was when it hid things.
#[derive(PartialEq)]
pub struct UsedWall {
    pub entity: Entity,
    archetype: ArchetypeId,
    mesh: AssetId<Mesh>,
    look: Option<Look>,
    key: Option<MeshKey>,
    pub transform: GlobalTransform,
}

/// What a `StandardMaterial` made of a wall.
#[derive(PartialEq)]
struct Look {
    material: AssetId<StandardMaterial>,
    cull_mode: Option<Face>,
    solid_part: Option<ShapeId>,
}

impl UsedWall {
    fn new(wall: &WallItem, mesh: AssetId<Mesh>, look: Option<Look>, key: Option<MeshKey>) -> Self {
        Self { entity: wall.entity, archetype: wall.archetype.id(), mesh, look, key, transform: *wall.transform }
    }

    /// Whether it has a custom material.
    pub fn is_custom(&self) -> bool {
        self.look.is_none()
    }
}

/// The walls that this frame's culling rests on. One may be there several times.
#[derive(Resource, Default)]
pub struct UsedWalls(pub Parallel<Vec<UsedWall>>);

#[derive(SystemParam)]
pub struct Surfaces<'w, 's> {
    walls: Query<'w, 's, Wall>,
    archetypes: Query<'w, 's, (&'static Archetype, Has<MeshMaterial3d<StandardMaterial>>)>,
    ticks: Query<
        'w,
        's,
        (
            &'static Archetype,
            Ref<'static, Mesh3d>,
            Ref<'static, GlobalTransform>,
            Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
        ),
    >,
    in_range: Option<Res<'w, VisibleEntityRanges>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    images: Option<Res<'w, Assets<Image>>>,
    shapes: Res<'w, Shapes>,
    solids: Res<'w, Solids>,
    types: Res<'w, MaterialTypes>,
    vouched: Res<'w, Vouched>,
    keys: MeshKeys<'w, 's>,
    warmup: Res<'w, Warmup>,
    replaced_textures: Res<'w, ReplacedTextures>,
    software: Res<'w, SoftwareDraws>,
    index: Res<'w, EntityIndex>,
    used: Res<'w, UsedWalls>,
    blocked: Res<'w, BlockedOccluders>,
}

impl Surfaces<'_, '_> {
    pub fn of(&self, entity: Entity, viewer: &Viewer) -> Surface {
        self.with_mesh(entity, None, viewer)
    }

    /// It is quicker if the entity's mesh is at hand.
    pub fn with_mesh(&self, entity: Entity, mesh: Option<KnownMesh>, viewer: &Viewer) -> Surface {
        let is_drawn =
            |wall: &WallItem| wall.visibility.get() && viewer.layers.intersects(wall.layers.unwrap_or_default());
        let Some(wall) = self.walls.get(entity).ok().filter(is_drawn) else {
            return Surface::unknown(NotOccluding::NotDrawn);
        };
        if wall.is_skinned || wall.is_morphed {
            return self.blocked_by(Blocker::Mesh(NotOccluding::Deforms), &wall, viewer);
        }
        let mesh = mesh.unwrap_or_else(|| KnownMesh { id: wall.mesh.id(), bounds: None });
        let surface = match (self.types.count_in(wall.archetype), self.vouched.get(entity)) {
            (0, _) => self.of_standard(&wall, mesh, viewer),
            (1, Some(vouch)) => self.of_custom(&wall, mesh, vouch, viewer),
            _ => Err(Blocker::Mesh(NotOccluding::UnknownMaterial)),
        };
        surface.unwrap_or_else(|blocker| self.blocked_by(blocker, &wall, viewer))
    }

    /// It is reported unless the game means it so, or the level's own figures show it.
    #[cold]
    fn blocked_by(&self, blocker: Blocker, wall: &WallItem, viewer: &Viewer) -> Surface {
        let is_unexpected = match blocker {
            // A light may well see through what hides things from a camera.
            _ if viewer.is_light() => matches!(blocker, Blocker::Renderer(NotReady::Compiling | NotReady::Refused)),
            Blocker::Mesh(NotOccluding::OptedOut | NotOccluding::OutOfRange) => false,
            Blocker::Mesh(NotOccluding::NotOpaque) => {
                wall.is_marked || self.vouched.get(wall.entity).is_some_and(|vouch| vouch.is_opaque)
            }
            Blocker::Mesh(NotOccluding::UnknownMaterial | NotOccluding::TwoMaterials | NotOccluding::Deforms) => {
                wall.is_marked
            }
            _ => true,
        };
        if is_unexpected {
            self.blocked.note(wall.entity, blocker);
        }
        Surface::unknown(blocker.reason())
    }

    /// Whether its material is known to move no vertex.
    pub fn keeps_its_shape(&self, entity: Entity) -> bool {
        self.archetypes.get(entity).is_ok_and(|(archetype, is_standard)| match self.types.count_in(archetype) {
            0 => is_standard,
            count => count == 1 && self.vouched.get(entity).is_some(),
        })
    }

    /// The part of a mesh that its material leaves solid, or all of it.
    pub fn solid_shape(
        &self,
        mesh: &Mesh3d,
        material: Option<&MeshMaterial3d<StandardMaterial>>,
    ) -> Option<&Arc<Shape>> {
        let shape = self.shapes.get(mesh.id())?;
        let solid =
            material.and_then(|handle| Some(self.solids.of((mesh.id(), handle.id()), shape, self.material(handle)?)));
        Some(if let Some(Solid::Part(part)) = solid { part } else { shape })
    }

    /// Whether it would still hide what it did.
    pub fn is_unchanged(&self, used: &UsedWall, since: Since) -> bool {
        // Ticks lie close together, and the values do not.
        let is_untouched = |(archetype, mesh, transform, material): (
            &Archetype,
            Ref<Mesh3d>,
            Ref<GlobalTransform>,
            Option<Ref<MeshMaterial3d<StandardMaterial>>>,
        )| {
            let ticks = [
                Some(mesh.last_changed()),
                Some(transform.last_changed()),
                material.map(|material| material.last_changed()),
                self.materials.as_ref().map(Res::last_changed),
            ];
            archetype.id() == used.archetype && !ticks.into_iter().flatten().any(|tick| since.holds(tick))
        };
        if self.ticks.get(used.entity).is_ok_and(is_untouched) {
            return true;
        }
        let Ok(wall) = self.walls.get(used.entity) else { return false };
        let look = wall.material.and_then(|handle| self.look(wall.mesh.id(), handle, self.material(handle)?).ok());
        let key = used.key.and_then(|_| self.keys.get(used.entity));
        UsedWall::new(&wall, wall.mesh.id(), look, key) == *used
    }

    #[inline]
    fn material(&self, handle: &MeshMaterial3d<StandardMaterial>) -> Option<&StandardMaterial> {
        self.materials.as_ref()?.get(handle)
    }

    fn look(
        &self,
        mesh: AssetId<Mesh>,
        handle: &MeshMaterial3d<StandardMaterial>,
        material: &StandardMaterial,
    ) -> Result<Look, Blocker> {
        let solid = if Opacity::is_plain(material) {
            Solid::All
        } else {
            let shape = self.shapes.get(mesh).ok_or(Blocker::Mesh(NotOccluding::Loading))?;
            self.solids.of((mesh, handle.id()), shape, material)
        };
        let solid_part = match solid {
            Solid::All => None,
            Solid::Part(part) => Some(part.id()),
            Solid::Nothing | Solid::Unknown => return Err(Blocker::Mesh(NotOccluding::NotOpaque)),
        };
        Ok(Look { material: handle.id(), cull_mode: material.cull_mode, solid_part })
    }

    fn of_standard(&self, wall: &WallItem, mesh: KnownMesh, viewer: &Viewer) -> Result<Surface, Blocker> {
        let handle = wall.material.ok_or(Blocker::Mesh(NotOccluding::UnknownMaterial))?;
        let material = self.material(handle).ok_or(Blocker::Mesh(NotOccluding::Loading))?;
        let sides = Some(invert_if(viewer.invert_culling, sides_of(material.cull_mode)));
        let solid_part = match self.check_standard(wall, mesh, (handle, material), viewer) {
            Ok(solid_part) => solid_part,
            Err(blocker) => return Ok(Surface { sides, ..self.blocked_by(blocker, wall, viewer) }),
        };
        Ok(Surface { sides, occludes: Ok(()), solid_part, is_blended: is_blended(material) })
    }

    /// Returns the part that occludes, unless all does.
    fn check_standard(
        &self,
        wall: &WallItem,
        mesh: KnownMesh,
        (handle, material): (&MeshMaterial3d<StandardMaterial>, &StandardMaterial),
        viewer: &Viewer,
    ) -> Result<Option<ShapeId>, Blocker> {
        self.check_mesh(wall, mesh, viewer)?;
        let look = self.look(mesh.id, handle, material)?;
        self.check_material(material, viewer)?;
        let key = self.gpu_pass(viewer).and_then(|_| self.keys.get(wall.entity));
        if let Some((pass, key)) = self.gpu_pass(viewer).zip(key) {
            self.state_on_gpu(wall.entity, key, pass, viewer)?;
            if !Opacity::is_plain(material) && self.replaced_textures.affect(handle.id()) {
                return Err(Blocker::ReplacedTexture);
            }
        }
        let solid_part = look.solid_part;
        self.used.0.borrow_local_mut().push(UsedWall::new(wall, mesh.id, Some(look), key));
        Ok(solid_part)
    }

    fn of_custom(&self, wall: &WallItem, mesh: KnownMesh, vouch: Vouch, viewer: &Viewer) -> Result<Surface, Blocker> {
        // Of two materials on one entity, Bevy may draw either.
        require(wall.material.is_none(), NotOccluding::TwoMaterials)?;
        require(vouch.is_opaque, NotOccluding::NotOpaque)?;
        self.check_mesh(wall, mesh, viewer)?;
        let key = self.keys.get(wall.entity).ok_or(Blocker::Mesh(NotOccluding::NotDrawn))?;
        let state = self.custom_state(wall.entity, key, viewer)?;
        require(state.is_solid, NotOccluding::NotOpaque)?;
        self.used.0.borrow_local_mut().push(UsedWall::new(wall, mesh.id, None, Some(key)));
        let sides = Some(invert_if(viewer.invert_culling, state.sides));
        Ok(Surface { sides, occludes: Ok(()), solid_part: None, is_blended: false })
    }

    /// Only a renderer can tell how it draws a custom material. A light's casters may be drawn by both.
    fn custom_state(&self, entity: Entity, key: MeshKey, viewer: &Viewer) -> Result<RasterState, Blocker> {
        let on_gpu = self.gpu_pass(viewer).map(|pass| self.state_on_gpu(entity, key, pass, viewer)).transpose()?;
        let state_in_software =
            |camera| self.software.state((entity, camera), key).ok_or(Blocker::Mesh(NotOccluding::Loading));
        let in_software = match viewer.pass {
            None => Some(state_in_software(Some(viewer.entity))?),
            Some(_) if viewer.is_light() && self.software.is_in_use => Some(state_in_software(None)?),
            Some(_) => None,
        };
        // With no renderer at all, as on a server, it is taken to have Bevy's default state.
        let default = RasterState { sides: sides_of(Some(Face::Back)), is_solid: true };
        let state = on_gpu.or(in_software).unwrap_or(default);
        require(in_software.is_none_or(|other| other == state), NotOccluding::UnknownMaterial)?;
        Ok(state)
    }

    #[inline]
    fn check_mesh(&self, wall: &WallItem, mesh: KnownMesh, viewer: &Viewer) -> Result<(), Blocker> {
        require(!wall.opted_out, NotOccluding::OptedOut)?;
        require(wall.range.is_none_or(|range| self.is_fully_in(range, wall, viewer)), NotOccluding::OutOfRange)?;
        require(!self.index.moves_late(wall.entity), NotOccluding::Moving)?;
        let bounds = mesh
            .bounds
            .or_else(|| Some(self.shapes.get(mesh.id)?.bounds))
            .ok_or(Blocker::Mesh(NotOccluding::Loading))?;
        // Files round their bounds, and Bevy culls nothing by a box that is not numbers.
        let slack = bounds.half_size().max_element() * 1e-3 + bounds.magnitude() * 1e-6;
        let holds_mesh = |aabb: &Aabb| {
            aabb.center.is_nan() || Bounds::around(aabb.center, aabb.half_extents + slack).contains(bounds)
        };
        require(wall.no_frustum_culling || wall.aabb.is_none_or(holds_mesh), NotOccluding::OutsideAabb)
    }

    fn check_material(&self, material: &StandardMaterial, viewer: &Viewer) -> Result<(), Blocker> {
        let is_seen_past = || {
            viewer.reads_depth
                || (matches!(viewer.pass, Some(Pass::Camera(_))) && !self.keys.assets.refracting.is_empty())
        };
        require(!(is_blended(material) && is_seen_past()), NotOccluding::NotOpaque)?;
        // The software renderer blends with mip levels of its own, in which holes spread.
        if viewer.pass.is_none()
            && is_blended(material)
            && let Some(texture) = &material.base_color_texture
        {
            require(self.solids.is_all_opaque(texture.id()), NotOccluding::NotOpaque)?;
        }
        // Neither renderer draws a material until all of its textures are there.
        let mut is_loaded = true;
        material.visit_dependencies(&mut |texture| {
            is_loaded &= texture.try_typed().ok().and_then(|texture| self.images.as_ref()?.get(texture)).is_some();
        });
        require(is_loaded, NotOccluding::Loading)
    }

    /// `None` if Bevy's renderer does not draw for this viewer.
    fn gpu_pass(&self, viewer: &Viewer) -> Option<Pass> {
        viewer.pass.filter(|_| self.warmup.has_renderer)
    }

    fn state_on_gpu(&self, entity: Entity, key: MeshKey, pass: Pass, viewer: &Viewer) -> Result<RasterState, Blocker> {
        // The render world learns of a camera that has lost its prepass only after this frame.
        if !viewer.draws_deferred && self.warmup.is_deferred(entity) {
            return Err(Blocker::Renderer(NotReady::Deferred));
        }
        self.warmup.state(entity, key, pass).map_err(Blocker::Renderer)
    }

    /// In a range's margins Bevy dithers the mesh.
    fn is_fully_in(&self, range: &VisibilityRange, wall: &WallItem, viewer: &Viewer) -> bool {
        let center = wall.aabb.filter(|_| range.use_aabb).map_or(Vec3A::ZERO, |aabb| aabb.center);
        let is_solid = |point| {
            (range.start_margin.end..range.end_margin.start)
                .contains(&wall.transform.affine().transform_point3a(point).distance(viewer.position))
        };
        let is_listed =
            self.in_range.as_ref().is_none_or(|ranges| ranges.entity_is_in_range_of_view(wall.entity, viewer.entity));
        is_listed && (range.is_abrupt() || (is_solid(center) && is_solid(Vec3A::ZERO)))
    }
}
