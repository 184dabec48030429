//! Groups the cameras of a bundle adjustment by what they see, after Kushal and Agarwal,
//! "Visibility based preconditioning for bundle adjustment" (2012).

use crate::matrix::structure::Structure;
use crate::options::VisibilityClusteringType;
use piazzi_base::disjoint_sets::DisjointSets;
use piazzi_base::sorting::{rank_of, sort_by_rank};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A partition of the column blocks that are not eliminated, perhaps with links between clusters.
pub struct Clusters {
    labels: Vec<u32>,
    links: FxHashSet<(u32, u32)>,
}

impl Clusters {
    pub fn new(structure: &Structure, method: VisibilityClusteringType, with_links: bool) -> Self {
        let n = structure.num_column_blocks() - structure.num_leading();
        let shared = count_shared(structure, |camera| camera);
        let mut seen = vec![0.0; n];
        shared
            .iter()
            .filter(|((a, b), _)| a == b)
            .for_each(|&((camera, _), count)| seen[camera as usize] = count);
        // The cosine between the cameras' vectors of visible points.
        let mut similar = vec![Vec::new(); n];
        for &((a, b), count) in &shared {
            let similarity = count / (seen[a as usize] * seen[b as usize]).sqrt();
            similar[a as usize].push((b, similarity));
            if a != b {
                similar[b as usize].push((a, similarity));
            }
        }
        let labels = match method {
            VisibilityClusteringType::CanonicalViews => canonical_views(&similar),
            VisibilityClusteringType::SingleLinkage => single_linkage(&similar),
        };
        let links = if with_links {
            chains(n, count_shared(structure, |camera| labels[camera as usize]))
        } else {
            FxHashSet::default()
        };
        Self { labels, links }
    }

    pub fn together(&self, a: u32, b: u32) -> bool {
        self.labels[a as usize] == self.labels[b as usize]
    }

    pub fn couples(&self, a: u32, b: u32) -> bool {
        let a = self.labels[a as usize];
        let b = self.labels[b as usize];
        a == b || self.links.contains(&(a.min(b), a.max(b)))
    }
}

/// For each pair of labels `a <= b`, how many points are seen by a camera of each.
fn count_shared(structure: &Structure, label: impl Fn(u32) -> u32) -> Vec<((u32, u32), f64)> {
    let first = structure.num_leading();
    let mut counts = FxHashMap::default();
    for point in 0..first {
        let cameras =
            structure.rows_of_leading(point).flat_map(|row| &structure.row(row).blocks[1..]);
        let mut labels: Vec<u32> = cameras.map(|&camera| label(camera - first as u32)).collect();
        labels.sort_unstable();
        labels.dedup();
        for (k, &b) in labels.iter().enumerate() {
            labels[..=k].iter().for_each(|&a| *counts.entry((a, b)).or_insert(0.0) += 1.0);
        }
    }
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_unstable_by_key(|(pair, _)| *pair);
    counts
}

/// Greedily picks centres that raise `Σ max similarity to a centre` by more than a fixed price, and
/// gives each camera to its most similar centre. Gains only fall, so stale ones are upper bounds.
fn canonical_views(similar: &[Vec<(u32, f64)>]) -> Vec<u32> {
    const PRICE: f64 = 3.0;
    const MIN_CENTRES: usize = 3;
    let (mut labels, mut best): (Vec<u32>, _) =
        ((0..similar.len() as u32).collect(), vec![0.0; similar.len()]);
    // Non-negative floats sort like their bits.
    let mut queue: BinaryHeap<_> =
        labels.iter().map(|&camera| (u64::MAX, Reverse(camera))).collect();
    let mut centres = 0;
    while let Some((bound, Reverse(camera))) = queue.pop() {
        let neighbours = &similar[camera as usize];
        let gain = neighbours.iter().fold(0.0, |gain: f64, &(other, similarity)| {
            gain + (similarity - best[other as usize]).max(0.0)
        });
        if gain.to_bits() < bound {
            queue.push((gain.to_bits(), Reverse(camera)));
            continue;
        }
        if gain <= PRICE && centres >= MIN_CENTRES {
            break;
        }
        centres += 1;
        for &(other, similarity) in neighbours {
            if similarity > best[other as usize] {
                best[other as usize] = similarity;
                labels[other as usize] = camera;
            }
        }
    }
    labels
}

/// The connected components of the pairs with a similarity of at least 0.9.
fn single_linkage(similar: &[Vec<(u32, f64)>]) -> Vec<u32> {
    let mut sets = DisjointSets::new(similar.len());
    for (camera, neighbours) in similar.iter().enumerate() {
        neighbours
            .iter()
            .filter(|(_, similarity)| *similarity >= 0.9)
            .for_each(|&(other, _)| _ = sets.join(camera as u32, other));
    }
    (0..similar.len() as u32).map(|camera| sets.find(camera)).collect()
}

/// A heavy spanning forest in which no cluster has more than two links, by Kruskal's method.
fn chains(n: usize, mut edges: Vec<((u32, u32), f64)>) -> FxHashSet<(u32, u32)> {
    sort_by_rank(&mut edges, |edge| !rank_of(edge.1));
    let mut sets = DisjointSets::new(n);
    let mut degrees = vec![0; n];
    let mut links = FxHashSet::default();
    for ((a, b), _) in edges {
        if degrees[a as usize] < 2 && degrees[b as usize] < 2 && sets.join(a, b) {
            degrees[a as usize] += 1;
            degrees[b as usize] += 1;
            links.insert((a, b));
        }
    }
    links
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StructureBuilder;

    #[test]
    fn both_methods_find_planted_clusters_and_chain_the_neighbours() {
        // Four groups of five cameras with 30 points each, and two points between neighbouring groups.
        let mut tracks: Vec<Vec<u32>> =
            (0..120).map(|point| (0..5).map(|k| point / 30 * 5 + k).collect()).collect();
        tracks.extend((0..6).map(|point| vec![point / 2 * 5, point / 2 * 5 + 6]));
        let mut builder = StructureBuilder::new(vec![1; 146], 126, 612, 1224, 1).unwrap();
        for (point, track) in tracks.iter().enumerate() {
            track.iter().for_each(|camera| builder.push(1, &[point as u32, 126 + camera]).unwrap());
        }
        let structure = builder.finish();
        for method in
            [VisibilityClusteringType::CanonicalViews, VisibilityClusteringType::SingleLinkage]
        {
            let clusters = Clusters::new(&structure, method, true);
            for (a, b) in (0..400).map(|pair| (pair / 20, pair % 20)) {
                assert_eq!(clusters.together(a, b), a / 5 == b / 5);
                assert_eq!(clusters.couples(a, b), (a / 5).abs_diff(b / 5) <= 1);
            }
        }
    }
}
