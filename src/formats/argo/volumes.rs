//! Volumes that cannot follow a pod to every node.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use petgraph::unionfind::UnionFind;
use serde_json::{Value, json};

use super::json::{is_set, list, text};
use super::scope::{is_all_known, is_known};
use crate::model::{Cluster, Constraints, Node, Operator, Requirement, Resources, Task, Term};

/// Lists volumes that every node can mount.
const SHARED: &str = "dagstow/shared-volumes";
/// The kinds of volume that may exist in one zone or on one node alone.
const PLACED: [&str; 6] = [
    "persistentVolumeClaim",
    "awsElasticBlockStore",
    "azureDisk",
    "cinder",
    "gcePersistentDisk",
    "vsphereVolume",
];

/// What a pod's volumes say about its node.
#[derive(Debug, Default)]
pub struct Mounts {
    /// Whether it mounts a volume that is somewhere already, and the workflow does not say where.
    pub has_unknown_place: bool,
    /// The `volumeClaimTemplates` that it mounts and that attach to one node at a time.
    pub claims: Vec<String>,
}

impl Mounts {
    /// All that [`Self::new`] depends on, with its tags still to be filled.
    pub fn excerpt(template: &Value, spec: &Value) -> Value {
        let is_single_node = |claim: &&Value| {
            !list(&claim["spec"]["accessModes"]).iter().any(|mode| text(mode).ends_with("Many"))
        };
        let is_bound = |claim: &&Value| {
            ["volumeName", "selector", "dataSource", "dataSourceRef"]
                .iter()
                .any(|&key| is_set(&claim["spec"][key]))
        };
        let claims = list(&spec["volumeClaimTemplates"]).iter().filter(is_single_node);
        let volumes = [template, spec].into_iter().flat_map(|level| list(&level["volumes"]));
        let bound = claims.clone().filter(is_bound).map(|claim| &claim["metadata"]);
        let placed: Vec<_> =
            volumes.filter(is_placed).chain(bound).map(|volume| &volume["name"]).collect();
        let claims: Vec<_> = claims.map(|claim| &claim["metadata"]["name"]).collect();
        let set = &template["containerSet"];
        let lists = [&template["sidecars"], &template["initContainers"], &set["containers"]];
        let containers = lists.into_iter().flat_map(list);
        let containers = containers.chain([&template["container"], &template["script"], set]);
        let mounts = containers.flat_map(|container| list(&container["volumeMounts"]));
        let mounted: Vec<_> = mounts.map(|mount| &mount["name"]).collect();
        let shared = &template["metadata"]["annotations"][SHARED];
        match mounted.is_empty() || (placed.is_empty() && claims.is_empty()) {
            true => json!({"shared": shared}),
            false => {
                json!({"shared": shared, "mounted": mounted, "placed": placed, "claims": claims})
            }
        }
    }

    /// Reads a filled [`Self::excerpt`]. `patched` are the volumes that a `podSpecPatch` adds.
    pub fn new(excerpt: &Value, patched: &Value) -> Self {
        let shared = text(&excerpt["shared"]);
        let shared: HashSet<_> = shared.split(',').map(str::trim).collect();
        let mounted: HashSet<_> = list(&excerpt["mounted"]).iter().map(text).collect();
        let is_any = mounted.iter().any(|name| !is_known(name));
        let bound = |key: &str| {
            let names = list(&excerpt[key]).iter().map(text);
            let names = names.filter(|name| is_any || !is_known(name) || mounted.contains(name));
            names.filter(|name| !shared.contains(&**name)).map(String::from).collect::<Vec<_>>()
        };
        let mut added = list(patched).iter().filter(is_placed);
        let is_patched = added.any(|volume| !shared.contains(&*text(&volume["name"])))
            || (patched.is_string() && !is_all_known(patched));
        Self {
            has_unknown_place: is_patched || !bound("placed").is_empty(),
            claims: bound("claims"),
        }
    }
}

fn is_placed(volume: &&Value) -> bool {
    PLACED.iter().any(|&kind| !volume[kind].is_null())
}

/// Tasks that must share a node, because each shares a claim with another of them.
#[derive(Debug, Default)]
pub struct VolumeGroup {
    pub claims: BTreeSet<String>,
    pub tasks: Vec<usize>,
}

impl VolumeGroup {
    /// `mounts` has an entry for each task.
    pub fn all(mounts: &[&Mounts]) -> Vec<Self> {
        let (mut sets, mut first_user) = (UnionFind::new(mounts.len()), BTreeMap::new());
        for (task, mounts) in mounts.iter().enumerate() {
            for claim in &mounts.claims {
                sets.union(task, *first_user.entry(claim).or_insert(task));
            }
        }
        let mut groups = BTreeMap::<usize, Self>::new();
        for task in (0..mounts.len()).filter(|&task| !mounts[task].claims.is_empty()) {
            groups.entry(sets.find_mut(task)).or_default().tasks.push(task);
        }
        for (claim, task) in first_user {
            groups.entry(sets.find_mut(task)).or_default().claims.insert(claim.clone());
        }
        groups.into_values().collect()
    }
}

/// Allows the tasks of each group only the node on which they should end soonest. A group that no
/// one node can take stays as it is.
pub fn confine(groups: &[VolumeGroup], tasks: &mut [Task], cluster: &Cluster) {
    let mut busy = vec![0.0; cluster.nodes().len()];
    for group in groups {
        let members = || group.tasks.iter().map(|&task| &tasks[task]);
        let largest = members().fold(Resources::default(), |most, task| most.max(&task.request()));
        let work: f64 = members().map(|task| task.work).sum();
        let longest = members().map(|task| task.work).fold(0.0, f64::max);
        let rules: HashSet<_> = members().map(|task| task.constraints.clone()).collect();
        let rules: Vec<_> = rules.into_iter().map(Option::unwrap_or_default).collect();
        let end = |(at, node): (usize, &Node)| {
            let capacity = node.capacity();
            let fits = capacity.holds(&largest) && rules.iter().all(|rules| rules.admit(node));
            let seconds = node.runtime(longest.max(work * largest.dominant_share(&capacity)));
            (fits && !node.cordoned).then_some((busy[at] + seconds, at))
        };
        let ends = cluster.nodes().iter().enumerate().filter_map(end);
        let Some((end, best)) = ends.min_by(|a, b| a.0.total_cmp(&b.0)) else { continue };
        busy[best] = end;
        // The node satisfies the tasks' own terms, so its name can replace them.
        let (key, values) =
            (Term::NAME_FIELD.to_owned(), vec![cluster.nodes().raw[best].name.clone()]);
        let fields = vec![Requirement { key, operator: Operator::In, values }];
        let terms = vec![Term { labels: Vec::new(), fields }];
        let mut confined = HashMap::new();
        for &task in &group.tasks {
            let own = tasks[task].constraints.take().unwrap_or_default();
            let narrowed = confined.entry(own).or_insert_with_key(|own| {
                Arc::new(Constraints { terms: terms.clone(), ..(**own).clone() })
            });
            tasks[task].constraints = Some(Arc::clone(narrowed));
        }
    }
}
