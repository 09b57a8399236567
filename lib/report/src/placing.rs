//! Where the nodes of a map go.

use std::collections::VecDeque;

pub(crate) type Point = [f64; 2];

pub(crate) fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

/// A direction for each number, no two of them alike.
pub(crate) fn direction(number: usize) -> Point {
    const GOLDEN_ANGLE: f64 = 2.399_963;
    let (sine, cosine) = (number as f64 * GOLDEN_ANGLE).sin_cos();
    [cosine, sine]
}

/// A place for every node. One that has none goes among its neighbors.
pub(crate) fn complete(known: &[Option<Point>], adjacent: &[Vec<usize>]) -> Vec<Point> {
    let mut given = known.iter().flatten();
    let Some(&first) = given
        .next()
        .filter(|first| given.any(|other| other != *first))
    else {
        return by_hops(adjacent);
    };
    let mut places: Vec<_> = known.iter().map(|place| place.unwrap_or(first)).collect();
    for _ in 0..200 {
        for node in
            (0..known.len()).filter(|&node| known[node].is_none() && !adjacent[node].is_empty())
        {
            let sum = |axis: usize| {
                adjacent[node]
                    .iter()
                    .map(|&other| places[other][axis])
                    .sum::<f64>()
            };
            places[node] = [0, 1].map(|axis| sum(axis) / adjacent[node].len() as f64);
        }
    }
    places
}

/// Places whose distances are near the hop counts (stress majorization, after Gansner, Koren and North).
fn by_hops(adjacent: &[Vec<usize>]) -> Vec<Point> {
    let count = adjacent.len();
    let hops: Vec<_> = (0..count).map(|from| hops_from(from, adjacent)).collect();
    let apart = hops
        .iter()
        .flatten()
        .flatten()
        .fold(1.0, |most: f64, &hops| most.max(hops));
    let mut places: Vec<_> = (0..count)
        .map(|node| direction(node).map(|it| it * (node as f64).sqrt()))
        .collect();
    for _ in 0..(20_000_000 / count.max(1).pow(2)).clamp(30, 300) {
        for node in 0..count {
            let (mut sum, mut weights) = ([0.0; 2], f64::MIN_POSITIVE);
            for other in (0..count).filter(|&other| other != node) {
                let wanted = hops[node][other].unwrap_or(apart);
                let (own, theirs, weight) = (places[node], places[other], wanted.powi(-2));
                let stretch = wanted / distance(own, theirs).max(1e-9);
                sum = [0, 1].map(|axis| {
                    sum[axis] + weight * (theirs[axis] + stretch * (own[axis] - theirs[axis]))
                });
                weights += weight;
            }
            places[node] = sum.map(|sum| sum / weights);
        }
    }
    places
}

fn hops_from(start: usize, adjacent: &[Vec<usize>]) -> Vec<Option<f64>> {
    let (mut hops, mut queue) = (vec![None; adjacent.len()], VecDeque::from([(start, 0.0)]));
    while let Some((node, count)) = queue.pop_front() {
        if hops[node].is_none() {
            hops[node] = Some(count);
            queue.extend(adjacent[node].iter().map(|&next| (next, count + 1.0)));
        }
    }
    hops
}

/// Scales `places`, whose y runs upwards, into a page `width` wide. Returns its height.
pub(crate) fn fit(places: &mut [Point], width: f64, margin: f64) -> f64 {
    let along = |axis: usize| places.iter().map(move |place| place[axis]);
    let low = [0, 1].map(|axis| along(axis).fold(f64::INFINITY, f64::min));
    let span = [0, 1].map(|axis| {
        along(axis)
            .fold(0.0, |most: f64, it| most.max(it - low[axis]))
            .max(1e-9)
    });
    let inner = width - 2.0 * margin;
    let scale = (inner / span[0]).min(0.8 * inner / span[1]);
    let height = (span[1] * scale).max(0.25 * inner) + 2.0 * margin;
    for place in places {
        let from_centre = |axis: usize| (place[axis] - low[axis] - span[axis] / 2.0) * scale;
        *place = [width / 2.0 + from_centre(0), height / 2.0 - from_centre(1)];
    }
    height
}

/// Pushes apart the nodes that lie within each other's `room`, and keeps them within `page`.
pub(crate) fn spread(places: &mut [Point], room: &[f64], page: Point) {
    for _ in 0..100 {
        let mut has_moved = false;
        for node in 0..places.len() {
            for other in 0..node {
                let (a, b) = (places[node], places[other]);
                let (gap, wanted) = (distance(a, b), room[node] + room[other]);
                if gap > wanted - 0.5 {
                    continue;
                }
                let away = if gap > 1e-6 {
                    [0, 1].map(|axis| (a[axis] - b[axis]) / gap)
                } else {
                    direction(node)
                };
                for (moved, sign) in [(node, 0.5), (other, -0.5)] {
                    let edge = room[moved].clamp(10.0, 100.0);
                    let moved_along =
                        |axis: usize| places[moved][axis] + sign * away[axis] * (wanted - gap);
                    places[moved] =
                        [0, 1].map(|axis| moved_along(axis).clamp(edge, page[axis] - edge));
                }
                has_moved = true;
            }
        }
        if !has_moved {
            return;
        }
    }
}
