/// Keeps the part of a convex polygon where `distance` is not negative (Sutherland and Hodgman).
///
/// `between` always runs from the kept vertex to the lost one, so two polygons that share an edge
/// get the same new vertex to the last bit.
pub fn clip_polygon<V: Copy>(
    polygon: &[V],
    distance: impl Fn(V) -> f64,
    between: impl Fn(V, V, f64) -> V,
    kept: &mut impl Extend<V>,
) {
    let Some(&first) = polygon.first() else { return };
    let mut b = distance(first);
    for (&from, &to) in polygon.iter().zip(polygon[1..].iter().chain([&first])) {
        let a = std::mem::replace(&mut b, distance(to));
        if a >= 0.0 {
            kept.extend([from]);
        }
        if a > 0.0 && b < 0.0 {
            kept.extend([between(from, to, a / (a - b))]);
        } else if a < 0.0 && b > 0.0 {
            kept.extend([between(to, from, b / (b - a))]);
        }
    }
}
