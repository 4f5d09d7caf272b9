//! Task ids, made from the names that Argo gives the nodes of its graph.
//!
//! An id is the name without the workflow, step groups and attempts: `wf[0].fit(2:b)(0)` is
//! `fit(2:b)`. What the writer adds to a name is left out too, so ids survive being written back.

/// The id of an entrypoint that is a pod itself.
const ENTRYPOINT: &str = "entrypoint";
/// Longer ids go without the text of their items.
pub const LABELLED_BYTES: usize = 200;
/// Joins a loop's name and an item's index, when the item becomes a task of its own.
pub const PIECE: &str = "-dagstow-";
/// Follows a template's name in the name of a copy that holds part of a plan.
pub const COPY: &str = "-pinned";
/// The start of the names of the parameters that hold a node.
pub const NODE_KEY: &str = "dagstow-node";
/// The key of a scalar item that had to become a map.
pub const ITEM_KEY: &str = "dagstow-item";

/// The ids that the pod with the annotation `node-name` may have, best first.
///
/// `workflow_name` is the pod's label `workflows.argoproj.io/workflow`.
pub fn task_ids(workflow_name: &str, node_name: &str) -> impl Iterator<Item = String> + use<> {
    let path = path_in(workflow_name, node_name);
    let mut ids = path.map_or_else(Vec::new, |path| vec![shorten(path, true), indexed_id(path)]);
    ids.dedup();
    ids.into_iter()
}

/// What follows the workflow's name in the name of one of its nodes.
pub fn path_in<'a>(workflow_name: &str, node_name: &'a str) -> Option<&'a str> {
    let path = node_name.strip_prefix(workflow_name)?;
    (path.is_empty() || path.starts_with(['.', '[', '('])).then_some(path)
}

/// Shows the text of items, unless it is long, not yet known, or something Argo would escape.
pub fn task_id(path: &str) -> String {
    let id = shorten(path, true);
    let is_plain =
        !id.contains(|c: char| c.is_control() || "\"\\{[<>&\u{2028}\u{2029}".contains(c));
    let is_usable = is_plain && id.len() <= LABELLED_BYTES && super::scope::is_known(&id);
    if is_usable { id } else { indexed_id(path) }
}

/// An id such as `fit(2)`, with items by their index alone.
pub fn indexed_id(path: &str) -> String {
    shorten(path, false)
}

/// `outer.fit` for the indexed id `outer(1).fit`.
pub fn without_indexes(id: &str) -> String {
    id.split(['(', ')']).step_by(2).collect()
}

/// Item text holds dots and brackets but never parentheses, so those are what is looked for.
fn shorten(mut path: &str, labelled: bool) -> String {
    let mut id = String::new();
    while let Some(at) = path.find(['(', '[']) {
        id.push_str(&path[..at]);
        let close = if path[at..].starts_with('(') { ')' } else { ']' };
        let (inside, rest) = path[at + 1..].split_once(close).unwrap_or_default();
        if let Some((index, label)) = inside.split_once(':') {
            let index = take_piece(&mut id).unwrap_or_else(|| index.to_owned());
            id += &match labelled {
                true => format!("({index}:{})", users_label(label)),
                false => format!("({index})"),
            };
        }
        path = rest;
    }
    id.push_str(path);
    id.strip_prefix('.').unwrap_or(ENTRYPOINT).to_owned()
}

/// Turns `fit-dagstow-2` into `fit`, and returns the index.
fn take_piece(id: &mut String) -> Option<String> {
    let (name, index) = id.rsplit_once(PIECE)?;
    let (length, index) = (name.len(), index.parse::<u32>().ok()?);
    id.truncate(length);
    Some(index.to_string())
}

/// An item's text without the keys that the writer added.
pub fn users_label(label: &str) -> String {
    let parts: Vec<_> = label.split(',').filter(|part| !part.starts_with(NODE_KEY)).collect();
    let label = parts.join(",");
    label
        .strip_prefix(ITEM_KEY)
        .and_then(|rest| rest.strip_prefix(':'))
        .unwrap_or(&label)
        .to_owned()
}

/// Whether `name` is one that the writer gives to a copy of the template `original`.
pub fn is_copy_of(name: &str, original: &str) -> bool {
    let number = name.strip_prefix(original).and_then(|rest| rest.strip_prefix(COPY));
    number.is_some_and(|number| number.chars().all(|c| c == '-' || c.is_ascii_digit()))
}
