//! Requests to validated values.

use super::access::Access;
use super::error::ApiError;
use crate::formats::{self, Import, Imported, Source};
use crate::live::{Addition, DEFAULT_TENANT, NodeUpdate, Outcome, Pace, Report, Submission};
use crate::model::{Cluster, Network, check_range, limits};
use crate::proto::{self, MessageError, TaskIntake, TaskState, document, known};

/// A request gives a thing as a message or as a document.
fn one_of<M, D>(
    what: &str,
    message: Option<M>,
    document: Option<D>,
) -> Result<Result<M, D>, ApiError> {
    match (message, document) {
        (Some(message), None) => Ok(Ok(message)),
        (None, Some(document)) => Ok(Err(document)),
        _ => Err(ApiError::request(format!("it needs either {what} or {what}Document"))),
    }
}

fn source(document: proto::Document, role: &str) -> Source {
    let name =
        if document.name.is_empty() { role.to_owned() } else { format!("{:?}", document.name) };
    match document.content {
        Some(document::Content::Text(text)) => Source::new(name, text),
        Some(document::Content::Data(data)) => Source::new(name, data),
        None => Source::new(name, []),
    }
}

pub fn workflow(
    message: Option<proto::Workflow>,
    document: Option<proto::WorkflowDocument>,
    import: &Import,
) -> Result<Imported, ApiError> {
    let document = match one_of("workflow", message, document)? {
        Ok(message) => return Ok(Imported::from_message(message, import, Vec::new())?),
        Err(document) => document,
    };
    let sources =
        |documents: Vec<_>, role| documents.into_iter().map(|one| source(one, role)).collect();
    let storage: proto::Storage = known(document.storage, "storage", "the document")?;
    let import = Import {
        storage: (storage != proto::Storage::Unspecified).then(|| storage.to_model()),
        history: sources(document.history, "the history"),
        templates: sources(document.templates, "the templates"),
        parameters: document.parameters,
        ..import.clone()
    };
    let file = source(document.file.unwrap_or_default(), "the workflow document");
    let mut input = formats::read_workflow(&file, &import)?;
    if !document.name.is_empty() {
        input.workflow.rename(document.name);
    }
    Ok(input)
}

pub fn cluster(
    message: Option<proto::Cluster>,
    document: Option<proto::Document>,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<Cluster, ApiError> {
    Ok(match one_of("cluster", message, document)? {
        Ok(mut message) => {
            formats::speeds::rate(&mut message.nodes, import, warnings);
            message.into_model(&import.defaults, warnings)?
        }
        Err(document) => {
            formats::read_cluster(&source(document, "the cluster document"), import, warnings)?
        }
    })
}

/// Where `names_are_namespaced`, a workflow's name decides whose pods it governs.
pub fn submission(
    request: proto::SubmitWorkflowRequest,
    import: &Import,
    access: &Access,
    names_are_namespaced: bool,
) -> Result<Submission, ApiError> {
    let options = request.options.unwrap_or_default();
    let pace = match known(request.pace, "pace", "the request")? {
        proto::Pace::Unspecified | proto::Pace::Plan => Pace::Plan,
        proto::Pace::Released => Pace::Released,
        proto::Pace::Requested => Pace::Requested,
    };
    let Imported { workflow, commands, warnings, .. } =
        workflow(request.workflow, request.workflow_document, import)?;
    let namespace =
        workflow.name().split_once('/').map_or(DEFAULT_TENANT, |(namespace, _)| namespace);
    let namespace = names_are_namespaced.then_some(namespace);
    let tenant = match (request.tenant.as_str(), access.tenants()) {
        ("", Some([only])) => only,
        ("", _) => namespace.unwrap_or(DEFAULT_TENANT),
        (named, _) => named,
    };
    if let Some(other) = namespace.into_iter().chain([tenant]).find(|name| !access.may_see(name)) {
        return Err(ApiError::OtherTenant(other.to_owned()));
    }
    let sizing: proto::MemorySizing = known(options.memory_sizing, "memorySizing", "the options")?;
    Ok(Submission {
        tenant: tenant.into(),
        priority: request.priority,
        sizes_memory: sizing == proto::MemorySizing::Learned,
        options: options.to_model()?,
        time_budget: options.time_budget()?.map(|budget| budget.as_secs_f64()),
        pace,
        commands,
        warnings,
        ..Submission::new(workflow)
    })
}

pub fn addition(
    mut tasks: Vec<proto::Task>,
    edges: Vec<proto::Edge>,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<Addition, MessageError> {
    let (commands, mut intake) =
        (proto::take_commands(&mut tasks), TaskIntake::new(&import.defaults));
    let tasks = tasks.into_iter().map(|task| intake.take(task)).collect::<Result<_, _>>()?;
    intake.finish(warnings);
    let edge = |edge: proto::Edge| edge.size().map(|bytes| (edge.from, edge.to, bytes));
    Ok(Addition { tasks, commands, edges: edges.into_iter().map(edge).collect::<Result<_, _>>()? })
}

pub fn node_update(
    mut request: proto::UpdateNodesRequest,
    current: &Network,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<NodeUpdate, ApiError> {
    if let Some(document) = request.cluster_document.take() {
        request.merge(formats::read_cluster_message(
            &source(document, "the cluster document"),
            import,
            warnings,
        )?);
    }
    let cross_zone = request.cross_zone_bandwidth_bytes_per_second.or(current.cross_zone_bandwidth);
    let network = Network {
        bandwidth: request.bandwidth_bytes_per_second.unwrap_or(current.bandwidth),
        zone_label: if request.zone_label.is_empty() {
            current.zone_label.clone()
        } else {
            request.zone_label
        },
        cross_zone_bandwidth: cross_zone.filter(|&limit| limit != 0.0),
    };
    Ok(NodeUpdate {
        upsert: request
            .upsert
            .into_iter()
            .map(proto::Node::into_model)
            .collect::<Result<_, _>>()?,
        remove: request.remove,
        resync: request.resync,
        network: (network != *current).then_some(network),
    })
}

pub fn report(event: proto::TaskEvent) -> Result<Report, MessageError> {
    let outcome = match TaskState::try_from(event.state) {
        Ok(TaskState::Running) => Outcome::Running,
        Ok(TaskState::Succeeded) => Outcome::Succeeded,
        Ok(TaskState::Failed) => Outcome::Failed,
        Ok(TaskState::OutOfMemory) => Outcome::OutOfMemory,
        Ok(TaskState::Skipped) => Outcome::Skipped,
        Ok(TaskState::Abandoned) => Outcome::Abandoned,
        other => {
            let state = other.map_or("an unknown state", |state| state.as_str_name());
            return Err(MessageError::field(
                format!("task {:?}", event.task),
                format!("{state} cannot be reported"),
            ));
        }
    };
    let owner = || format!("task {:?}", event.task);
    check_range(owner, "runtimeSeconds", event.runtime_seconds.unwrap_or(0.0), limits::WORK)?;
    // Nothing is what a meter says that has not run.
    let bytes = |field, bytes: Option<i64>| match u64::try_from(bytes.unwrap_or(0)) {
        Ok(bytes) => Ok((bytes > 0).then_some(bytes.min(limits::BYTES))),
        Err(_) => Err(MessageError::field(owner(), format!("{field} is negative"))),
    };
    let peak_bytes = bytes("peakMemoryBytes", event.peak_memory_bytes)?;
    let given_bytes = bytes("givenMemoryBytes", event.given_memory_bytes)?;
    // A release that has lapsed may have been made again on another node, as the same attempt.
    if event.only_if_released && event.node.is_empty() {
        return Err(MessageError::field(owner(), "onlyIfReleased needs the node of the release"));
    }
    let node = (!event.node.is_empty()).then_some(event.node);
    Ok(Report {
        task: event.task,
        outcome,
        node,
        attempt: (event.attempt > 0).then_some(event.attempt),
        peak_bytes,
        given_bytes,
        seconds: event.runtime_seconds,
        only_if_released: event.only_if_released,
    })
}
