//! A keep: a great hall with arcades and a gallery, a corridor around it, and rooms around that.

use std::f32::consts::{FRAC_PI_2, TAU};

use bevy::prelude::*;
use serde_json::json;

use crate::{glb::Glb, solid::Solid, textures};

/// Where the walls stand.
const XS: [f32; 8] = [-31.0, -21.0, -11.0, -7.5, 7.5, 11.0, 21.0, 31.0];
const ZS: [f32; 8] = [-28.5, -18.5, -15.0, -5.0, 5.0, 15.0, 18.5, 28.5];
const STOREY: f32 = 4.5;
const HALL_HEIGHT: f32 = 10.5;
const HALF_WALL: f32 = 0.3;
const DOOR: Vec2 = vec2(2.0, 2.2);

#[derive(Clone, Copy, PartialEq)]
enum Space {
    Outside,
    Room,
    Corridor,
    Hall,
}

fn space(cell: IVec2) -> Space {
    match (cell.x, cell.y) {
        (3, 2..=4) => Space::Hall,
        (2..=4, 1..=5) => Space::Corridor,
        (0..=6, 0..=6) => Space::Room,
        _ => Space::Outside,
    }
}

fn corner(cell: IVec2) -> Vec3 {
    vec3(XS[cell.x as usize], 0.0, ZS[cell.y as usize])
}

struct Keep {
    glb: Glb,
    random: fastrand::Rng,
    stone: usize,
    wood: usize,
    door: usize,
    torch: usize,
    props: Vec<(&'static str, usize)>,
}

/// A stretch of wall along x with an arched opening in its middle: `(width, sill, spring)`.
fn pierced(solid: &mut Solid, [from, to]: [f32; 2], [bottom, top]: [f32; 2], opening: Option<(f32, f32, f32)>) {
    let Some((width, sill, spring)) = opening else {
        solid.block([from, bottom, -HALF_WALL], [to, top, HALF_WALL]);
        return;
    };
    let (left, right) = ((from + to - width) * 0.5, (from + to + width) * 0.5);
    solid
        .block([from, bottom, -HALF_WALL], [left, top, HALF_WALL])
        .block([right, bottom, -HALF_WALL], [to, top, HALF_WALL]);
    solid.arch(left, right, bottom + spring, top, HALF_WALL);
    if sill > 0.0 {
        solid.block([left, bottom, -HALF_WALL], [right, bottom + sill, HALF_WALL]);
    }
}

impl Keep {
    fn wall(&mut self, start: Vec3, end: Vec3, sides: [Space; 2]) {
        let (length, turn) = (start.distance(end), if start.x == end.x { -FRAC_PI_2 } else { 0.0 });
        let mut solid = Solid::new(3.0);
        solid.placement = Transform::from_translation(start).with_rotation(Quat::from_rotation_y(turn));
        let is_doorway =
            length > 5.0 && !sides.contains(&Space::Outside) && (sides != [Space::Room; 2] || self.random.bool());
        let window = sides.contains(&Space::Outside).then_some((1.4, 1.3, 2.8));
        pierced(
            &mut solid,
            [0.0, length],
            [0.0, STOREY],
            if is_doorway { Some((DOOR.x, 0.0, DOOR.y)) } else { window },
        );
        if sides.contains(&Space::Hall) {
            for bay in (0..(length / 5.0) as u8).map(f32::from) {
                pierced(&mut solid, [bay * 5.0, bay * 5.0 + 5.0], [STOREY, HALL_HEIGHT], Some((2.4, 1.6, 4.2)));
            }
        }
        self.glb.add("wall", &solid, self.stone);
        if is_doorway && !sides.contains(&Space::Hall) && self.random.bool() {
            self.glb.place("door", self.door, start.midpoint(end), turn)["extras"] = json!({"door": 3.0});
        }
    }

    fn torch(&mut self, position: Vec3, candela: f32) {
        self.glb.place("torch", self.torch, position, 0.0);
        self.glb.point_light(position + Vec3::Y * 0.45, candela, 9.0);
    }

    fn scatter(&mut self, min: Vec3, max: Vec3, count: usize) {
        for _ in 0..count {
            let (name, mesh) = self.props[self.random.usize(..self.props.len())];
            let position = min + (max - min) * vec3(self.random.f32(), 0.0, self.random.f32());
            self.glb.place(name, mesh, position, self.random.f32() * TAU);
        }
    }

    fn table(&mut self, centre: Vec3, half: Vec2) {
        let mut table = Solid::new(1.5);
        table.placement.translation = centre;
        table.block([-half.x, 0.75, -half.y], [half.x, 0.85, half.y]);
        for end in [-half.y + 0.3, half.y - 0.4] {
            table.block([-half.x + 0.2, 0.0, end], [half.x - 0.2, 0.75, end + 0.1]);
        }
        self.glb.add("table", &table, self.wood);
        let reach = vec3(half.x - 0.2, 0.0, half.y - 0.2);
        for step in 0..(half.y * 3.0) as u8 {
            let (name, mesh) = self.props[2 + self.random.usize(..2)];
            let along = f32::from(step) / (half.y * 1.5) - 0.9;
            self.glb.place(
                name,
                mesh,
                centre + Vec3::Y * 0.85 + reach * vec3(self.random.f32() * 2.0 - 1.0, 0.0, along),
                0.0,
            );
        }
    }

    fn furnish(&mut self, min: Vec3, max: Vec3) {
        self.torch(min.midpoint(max) + Vec3::Y * 3.0, 9000.0);
        if (max - min).xz().min_element() > 5.0 {
            self.table(min.midpoint(max), vec2(0.8, 1.8));
            for corner in [
                min + vec3(0.8, 0.0, 0.8),
                vec3(max.x - 3.4, 0.0, min.z + 0.8),
                vec3(min.x + 0.8, 0.0, max.z - 3.4),
                max - vec3(3.4, 0.0, 3.4),
            ] {
                self.scatter(corner, corner + vec3(2.6, 0.0, 2.6), 14);
            }
        }
    }

    fn hall(&mut self) {
        let (carpet, banner) = (
            self.glb.textured(&textures::rough(vec3(0.55, 0.1, 0.1)), 1.0),
            self.glb.textured(&textures::rough(vec3(0.13, 0.22, 0.5)), 1.0),
        );
        let profile =
            [(0.0, 0.0), (0.55, 0.0), (0.55, 0.3), (0.36, 0.5), (0.32, 3.6), (0.55, 3.9), (0.55, 4.1), (0.0, 4.1)];
        let column = self.glb.mesh(&[(Solid::new(3.0).turned(&profile, 16), self.stone)]);
        for x in [-4.5f32, 4.5] {
            let mut arcade = Solid::new(3.0);
            arcade.placement = Transform::from_xyz(x, 0.0, 0.0).with_rotation(Quat::from_rotation_y(-FRAC_PI_2));
            for z in [-15.0, -10.0, -5.0, 0.0, 5.0, 10.0] {
                pierced(&mut arcade, [z, z + 5.0], [4.1, 6.7], Some((4.3, 0.0, 0.0)));
                self.glb.place("column", column, vec3(x, 0.0, z + 5.0), 0.0);
                self.glb.add(
                    "banner",
                    Solid::new(2.0).block([x * 0.915 - 0.02, 4.3, z + 4.55], [x * 0.915 + 0.02, 6.5, z + 5.45]),
                    banner,
                );
                self.torch(vec3(x * 0.89, 2.5, z + 5.0), 3500.0);
                self.scatter(vec3(x * 1.42 - 0.5, 0.0, z + 0.6), vec3(x * 1.42 + 0.5, 0.0, z + 3.4), 5);
            }
            self.glb.place("column", column, vec3(x, 0.0, -15.0), 0.0);
            self.glb.add("arcade", &arcade, self.stone);
            self.table(vec3(x * 0.58, 0.0, 3.0), vec2(0.6, 4.5));
        }
        let (mut stairs, mut runner) = (Solid::new(3.0), Solid::new(2.0));
        runner.block([-1.1, 0.0, -5.0], [1.1, 0.02, 14.5]);
        for step in (0..18u8).map(f32::from) {
            let (front, top) = (-5.0 - step * 0.35, step * 0.2 + 0.2);
            stairs.block([-2.0, 0.0, front - 0.35], [2.0, top, front]);
            runner.block([-1.1, top - 0.18, front - 0.35], [1.1, top + 0.02, front + 0.02]);
        }
        stairs.block([-7.2, 3.3, -14.7], [7.2, 3.6, -11.3]);
        self.glb.add("stairs", &stairs, self.stone);
        self.glb.add("carpet", &runner, carpet);
        let mut beams = Solid::new(1.5);
        for z in (0..12u8).map(|beam| f32::from(beam) * 2.5 - 13.9) {
            beams.block([-7.4, HALL_HEIGHT - 0.4, z], [7.4, HALL_HEIGHT, z + 0.3]);
        }
        self.glb.add("beams", &beams, self.wood);
    }
}

pub fn build() -> Glb {
    let mut glb = Glb::default();
    let stone = glb.textured(&textures::masonry(vec3(0.68, 0.64, 0.57), IVec2::new(4, 8)), 0.9);
    let flags = glb.textured(&textures::masonry(vec3(0.52, 0.5, 0.48), IVec2::new(4, 4)), 0.55);
    let wood = glb.textured(&textures::planks(vec3(0.5, 0.33, 0.19)), 0.7);
    let (clay, brass, flame) = (
        glb.plain([0.5, 0.2, 0.09], 0.4, 0.0),
        glb.plain([0.9, 0.62, 0.22], 0.35, 0.7),
        glb.glowing([1.0, 0.5, 0.12], 12.0),
    );
    let turned =
        |glb: &mut Glb, profile: &[(f32, f32)], material| glb.mesh(&[(Solid::new(1.0).turned(profile, 14), material)]);
    let props = vec![
        ("crate", glb.mesh(&[(Solid::new(1.0).block([-0.27, 0.0, -0.27], [0.27, 0.54, 0.27]), wood)])),
        ("barrel", turned(&mut glb, &[(0.22, 0.0), (0.28, 0.22), (0.28, 0.48), (0.22, 0.7), (0.0, 0.7)], wood)),
        (
            "jug",
            turned(&mut glb, &[(0.08, 0.0), (0.15, 0.1), (0.15, 0.2), (0.06, 0.32), (0.09, 0.4), (0.0, 0.36)], clay),
        ),
        (
            "goblet",
            turned(
                &mut glb,
                &[(0.07, 0.0), (0.015, 0.03), (0.015, 0.12), (0.07, 0.17), (0.08, 0.26), (0.0, 0.2)],
                brass,
            ),
        ),
    ];
    let torch = glb.mesh(&[
        (Solid::new(1.0).turned(&[(0.0, -0.4), (0.03, -0.1), (0.11, 0.05), (0.0, 0.05)], 8), brass),
        (Solid::new(1.0).turned(&[(0.05, 0.05), (0.08, 0.14), (0.0, 0.33)], 8), flame),
    ]);
    let door = glb.mesh(&[(Solid::new(1.5).block([-1.1, -0.1, -0.06], [1.1, DOOR.y + 1.1, 0.06]), wood)]);
    let mut keep = Keep { glb, random: fastrand::Rng::with_seed(7), stone, wood, door, torch, props };

    for cell in (0..64).map(|index| IVec2::new(index % 8, index / 8)) {
        for (along, across) in [(IVec2::X, IVec2::Y), (IVec2::Y, IVec2::X)] {
            let sides = [space(cell), space(cell - across)];
            if sides[0] != sides[1] || sides[0] == Space::Room {
                keep.wall(corner(cell), corner(cell + along), sides);
            }
        }
        if space(cell) != Space::Outside {
            let (min, max) = (corner(cell), corner(cell + 1));
            let height = if space(cell) == Space::Hall { HALL_HEIGHT } else { STOREY };
            keep.glb.add("floor", Solid::new(4.0).block(min - Vec3::Y * 0.3, max), flags);
            keep.glb.add(
                "ceiling",
                Solid::new(2.0).block(min + Vec3::Y * (height - 0.01), max + Vec3::Y * (height + 0.3)),
                wood,
            );
            if space(cell) != Space::Hall {
                keep.furnish(min, max);
            }
        }
    }
    keep.hall();
    let grass = keep.glb.textured(&textures::rough(vec3(0.33, 0.45, 0.22)), 1.0);
    keep.glb.add("ground", Solid::new(8.0).block([-90.0, -1.0, -90.0], [90.0, -0.1, 90.0]), grass);
    keep.glb
}
