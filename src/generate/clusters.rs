use crate::model::{Cluster, Cores, InputError, NamedResources, Network, Node, Workflow, limits};

pub const GIB: u64 = 1 << 30;

pub fn gpus(count: u32) -> Result<NamedResources, InputError> {
    let listed = [("nvidia.com/gpu".to_owned(), count.into())].into();
    NamedResources::of_task(&listed, || "the cluster".to_owned())
}

/// The mixes of machines in Tables 2 and 3 of Kulagina, Meyerhenke and Benoit (ICPP 2024).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ClusterKind {
    #[default]
    Default,
    MoreHet,
    LessHet,
    NoHet,
}

impl ClusterKind {
    pub const ALL: [Self; 4] = [Self::Default, Self::MoreHet, Self::LessHet, Self::NoHet];

    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::MoreHet => "morehet",
            Self::LessHet => "lesshet",
            Self::NoHet => "nohet",
        }
    }

    /// Name, speed and memory in GiB.
    fn machines(self) -> &'static [(&'static str, u8, u64)] {
        match self {
            Self::Default => &[
                ("c2", 32, 192),
                ("a1", 32, 32),
                ("a2", 6, 64),
                ("n1", 12, 16),
                ("n2", 8, 8),
                ("local", 4, 16),
            ],
            Self::MoreHet => &[
                ("c2", 64, 384),
                ("a1", 64, 64),
                ("a2", 3, 128),
                ("n1", 24, 8),
                ("n2", 4, 4),
                ("local", 2, 8),
            ],
            Self::LessHet => &[
                ("c2", 16, 192),
                ("a1", 16, 64),
                ("a2", 12, 128),
                ("n1", 12, 64),
                ("n2", 16, 32),
                ("local", 8, 64),
            ],
            Self::NoHet => &[("c2", 32, 192)],
        }
    }
}

/// How far all memories grow, in proportion, to suit a workflow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Headroom {
    /// Until the largest node also holds 384 GiB and a quarter of all edges, so that blocks fit.
    #[default]
    Roomy,
    /// Until the hungriest task just fits, as in the paper.
    Tight,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ClusterSpec {
    pub kind: ClusterKind,
    /// The paper uses 18, 36 and 60.
    pub nodes: usize,
    pub cores: Cores,
    /// On each node of every other set of machines, from the first on.
    pub gpus: u32,
    /// Bytes per second. The paper's β = 1 is 1 GiB/s.
    pub bandwidth: f64,
    pub headroom: Headroom,
}

impl Default for ClusterSpec {
    fn default() -> Self {
        Self {
            kind: ClusterKind::Default,
            nodes: 36,
            cores: Cores::ONE,
            gpus: 0,
            bandwidth: GIB as f64,
            headroom: Headroom::Roomy,
        }
    }
}

/// Takes the kind's machines in turn. Without a workflow they keep their published memory.
pub fn cluster(spec: &ClusterSpec, suited_to: Option<&Workflow>) -> Result<Cluster, InputError> {
    if spec.nodes > limits::NODES {
        return Err(InputError::TooMany { what: "nodes", count: spec.nodes, limit: limits::NODES });
    }
    let machines = spec.kind.machines();
    let published_top = machines[0].2 * GIB;
    let top =
        suited_to.map_or(0, |workflow| largest_memory(workflow, spec.headroom)).max(published_top);
    let gpus = gpus(spec.gpus)?;
    let node = |index: usize| {
        let (name, speed, gib) = machines[index % machines.len()];
        let memory =
            (u128::from(top) * u128::from(gib * GIB)).div_ceil(published_top.into()) as u64;
        Node {
            cores: spec.cores,
            named: if (index / machines.len()).is_multiple_of(2) {
                gpus.clone()
            } else {
                NamedResources::default()
            },
            ..Node::new(format!("{name}-{}", index / machines.len()), speed.into(), memory)
        }
    };
    Cluster::new((0..spec.nodes).map(node).collect(), Network::uniform(spec.bandwidth))
}

fn largest_memory(workflow: &Workflow, headroom: Headroom) -> u64 {
    let hungriest = workflow.dag().tasks().map(|task| workflow.need(task)).max().unwrap_or(0);
    match headroom {
        Headroom::Roomy => hungriest
            .max(384 * GIB + workflow.dag().edges().map(|edge| edge.bytes).sum::<u64>() / 4),
        Headroom::Tight => hungriest,
    }
}
