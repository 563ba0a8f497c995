//! Clips a convex polygon against one plane (Sutherland and Hodgman, 1974), for any type of vertex.

/// Adds to `kept` the part of a convex polygon where `distance` is not negative.
///
/// `interpolate` makes the vertex at a fraction of the way along an edge. It always runs from the kept vertex to the
/// lost one, so two polygons that share an edge get the same new vertex to the last bit.
pub fn clip_polygon<V: Copy>(
    polygon: &[V],
    distance: impl Fn(V) -> f64,
    interpolate: impl Fn(V, V, f64) -> V,
    kept: &mut impl Extend<V>,
) {
    let Some(&first) = polygon.first() else { return };
    // Each edge adds its start if that is kept, and then its crossing of the plane if it has one.
    let edge_ends = polygon[1..].iter().chain([&first]);

    let mut from_distance = distance(first);
    for (&from, &to) in polygon.iter().zip(edge_ends) {
        let to_distance = distance(to);
        if from_distance >= 0.0 {
            kept.extend([from]);
        }

        // An edge that only touches the plane needs no new vertex.
        if from_distance > 0.0 && to_distance < 0.0 {
            kept.extend([interpolate(from, to, from_distance / (from_distance - to_distance))]);
        } else if from_distance < 0.0 && to_distance > 0.0 {
            kept.extend([interpolate(to, from, to_distance / (to_distance - from_distance))]);
        }
        from_distance = to_distance;
    }
}
