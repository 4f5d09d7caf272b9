use std::path::PathBuf;
use std::time::Duration;

use crate::api::transport::{Address, ConnectionLimits, TlsFiles};
use crate::api::{self, Limits};
use crate::cli::inputs::{NodeDefaults, TaskDefaults};
use crate::cli::store::StoreArgs;
use crate::formats::{Import, units};
use crate::live;

#[derive(clap::Args)]
pub struct Args {
    /// Where to serve gRPC: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDRESS", default_value = api::DEFAULT_GRPC_ADDR)]
    pub grpc_addr: Address,
    /// Where to serve JSON, the extender, pages, probes and metrics [default: nowhere]
    #[arg(long, value_name = "ADDRESS")]
    pub http_addr: Option<Address>,
    /// Where other replicas reach this one's gRPC port [default: --grpc-addr]
    #[cfg(feature = "postgres")]
    #[arg(long, value_name = "HOST:PORT", requires = "store", value_parser = host_and_port)]
    pub advertise_addr: Option<String>,
    /// How long calls under way may take after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = seconds)]
    pub drain_timeout: f64,
    /// For replays: time starts at 0, and moves only by POST /clock
    #[arg(long, requires = "http_addr")]
    manual_clock: bool,
    #[command(flatten)]
    task_defaults: TaskDefaults,
    #[command(flatten)]
    node_defaults: NodeDefaults,
    #[command(flatten)]
    pub state: StoreArgs,
    #[command(flatten)]
    pub security: Security,
    #[command(flatten)]
    scheduling: Scheduling,
    #[cfg(feature = "kubernetes")]
    #[command(flatten)]
    pub kubernetes: super::kubernetes::Kubernetes,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// Bearer tokens, one a line, each followed by read-only or read-write, and perhaps tenants=A,B
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The certificate chain for TLS on both ports
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Demand a client certificate from this authority
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Allow an address beyond loopback with neither TLS nor tokens
    #[arg(long)]
    pub allow_insecure: bool,
    /// Let other machines call the extender without a token or a certificate
    #[arg(long)]
    pub open_extender: bool,
}

impl Security {
    pub fn tls_files(&self) -> Option<TlsFiles> {
        let (certificate, key) = self.tls_cert.clone().zip(self.tls_key.clone())?;
        Some(TlsFiles { certificate, key, client_ca: self.tls_client_ca.clone() })
    }

    pub fn authenticates(&self) -> bool {
        self.token_file.is_some() || self.tls_client_ca.is_some()
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Scheduling")]
struct Scheduling {
    /// The share of its remaining time that a workflow must gain before it moves to a new node
    #[arg(long, value_name = "SHARE", default_value_t = live().min_gain, value_parser = share)]
    min_gain: f64,
    /// Multiplies the memory of a task that was killed for lack of it
    #[arg(long, value_name = "FACTOR", default_value_t = live().memory_factor, value_parser = factor)]
    memory_factor: f64,
    /// Changes that break no plan are gathered for this long
    #[arg(long, value_name = "TIME", default_value_t = live().coalesce_seconds, value_parser = seconds)]
    coalesce: f64,
    /// A node that returns within this time is avoided until it has stayed as long
    #[arg(long, value_name = "TIME", default_value_t = live().flap_seconds, value_parser = seconds)]
    flap_window: f64,
    /// A released task that has not started by then can lose its room
    #[arg(long, value_name = "TIME", default_value_t = live().lease_seconds, value_parser = seconds)]
    lease: f64,
    /// A tenant's share of the cluster, against 1 for every other; may be repeated
    #[arg(long, value_name = "TENANT=WEIGHT", value_parser = tenant_weight, value_delimiter = ',')]
    tenant_weight: Vec<(String, f64)>,
    /// How long a finished workflow is kept
    #[arg(long, value_name = "TIME", default_value_t = live().retention_seconds, value_parser = seconds)]
    retention: f64,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitArgs {
    /// For one request
    #[arg(long, value_name = "SIZE", default_value = "64Mi", value_parser = units::bytes)]
    max_message_size: u64,
    /// Kept at once, finished ones included
    #[arg(long, value_name = "N", default_value_t = live().max_workflows)]
    max_workflows: usize,
    /// In all workflows together
    #[arg(long, value_name = "N", default_value_t = live().max_tasks)]
    max_tasks: usize,
    /// Open WatchPlan calls
    #[arg(long, value_name = "N", default_value_t = 1000)]
    max_watchers: usize,
    /// Plan calls at once; as many submitted workflows may await their first plan
    #[arg(long, value_name = "N", default_value_t = live().max_unplanned)]
    max_concurrent_plans: usize,
    /// Connections with a call under way, on each port
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// Closes a connection that has no call, and ends a request that stalls
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = positive_seconds)]
    idle_timeout: f64,
}

impl Args {
    pub fn import(&self) -> Import {
        let import = self.node_defaults.import();
        Import { defaults: self.task_defaults.apply(import.defaults), ..import }
    }

    /// The bandwidth that the inventory starts with, if one is set.
    pub fn bandwidth(&self) -> Option<f64> {
        self.node_defaults.default_bandwidth
    }

    pub fn live(&self) -> live::Settings {
        let Self { scheduling, limits, .. } = self;
        live::Settings {
            min_gain: scheduling.min_gain,
            memory_factor: scheduling.memory_factor,
            coalesce_seconds: scheduling.coalesce,
            flap_seconds: scheduling.flap_window,
            lease_seconds: scheduling.lease,
            tenant_weights: scheduling.tenant_weight.iter().cloned().collect(),
            #[cfg(feature = "kubernetes")]
            only_on_request: self.kubernetes.kubernetes,
            retention_seconds: scheduling.retention,
            max_workflows: limits.max_workflows,
            max_tasks: limits.max_tasks,
            max_unplanned: limits.max_concurrent_plans,
            ..live()
        }
    }

    pub fn clock(&self) -> live::Clock {
        if self.manual_clock { live::Clock::manual() } else { live::Clock::System }
    }

    pub fn limits(&self) -> Limits {
        Limits {
            message_bytes: self.limits.max_message_size.try_into().unwrap_or(usize::MAX),
            concurrent_plans: self.limits.max_concurrent_plans,
            watchers: self.limits.max_watchers,
        }
    }

    pub fn connection_limits(&self) -> ConnectionLimits {
        ConnectionLimits {
            connections: self.limits.max_connections as usize,
            idle: Duration::from_secs_f64(self.limits.idle_timeout),
        }
    }
}

fn live() -> live::Settings {
    live::Settings::default()
}

fn seconds(text: &str) -> Result<f64, String> {
    let seconds = units::seconds(text).map_err(|error| error.to_string())?;
    if seconds <= 1e9 { Ok(seconds) } else { Err("it is more than 30 years".to_owned()) }
}

fn positive_seconds(text: &str) -> Result<f64, String> {
    let seconds = seconds(text)?;
    if seconds > 0.0 { Ok(seconds) } else { Err("it must be more than 0".to_owned()) }
}

/// An IPv6 address may come without brackets, as it does when made from a pod's IP.
fn host_and_port(text: &str) -> Result<String, &'static str> {
    let address = match text.rsplit_once(':') {
        Some((host, port)) if host.parse::<std::net::Ipv6Addr>().is_ok() => {
            format!("[{host}]:{port}")
        }
        _ => text.to_owned(),
    };
    let parsed = address.parse::<axum::http::uri::Authority>().ok();
    parsed.and_then(|parsed| parsed.port_u16()).map(|_| address).ok_or("it must be HOST:PORT")
}

fn tenant_weight(text: &str) -> Result<(String, f64), &'static str> {
    let (tenant, weight) = text.rsplit_once('=').ok_or("it must be TENANT=WEIGHT")?;
    let weight = units::number(weight).ok().filter(|weight| (1e-6..=1e6).contains(weight));
    Ok((tenant.trim().to_owned(), weight.ok_or("the weight must be from 0.000001 to 1000000")?))
}

fn share(text: &str) -> Result<f64, &'static str> {
    units::number(text).ok().filter(|&share| share <= 1.0).ok_or("it must be from 0 to 1")
}

fn factor(text: &str) -> Result<f64, &'static str> {
    units::number(text).ok().filter(|&factor| factor >= 1.0).ok_or("it must be at least 1")
}
