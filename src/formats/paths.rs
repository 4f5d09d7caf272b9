//! Paths between tasks through vertices that are none, such as operators and join points.

use super::FormatError;
use super::budget::{Budget, Cost};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Work,
    /// It hands on each input as it comes.
    Passes,
    /// It waits for all of its input.
    Gathers,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Path {
    pub from: usize,
    pub to: usize,
    pub gathers: bool,
}

/// Every pair of [`Role::Work`] vertices with no other between them: once if paths between them
/// gather, and once if paths do not.
pub fn between_work(
    roles: &[Role],
    edges: impl Iterator<Item = (usize, usize)>,
    budget: &Budget,
) -> Result<Vec<Path>, FormatError> {
    let mut children = vec![Vec::new(); roles.len()];
    edges.for_each(|(from, to)| children[from].push(to));
    // The start of the last search that reached each vertex, without and with gathering.
    let (mut reached_from, mut paths) = (vec![[None; 2]; roles.len()], Vec::new());
    let found = budget.afresh();
    for from in (0..roles.len()).filter(|&vertex| roles[vertex] == Role::Work) {
        let mut open = vec![(from, false)];
        while let Some((vertex, gathers)) = open.pop() {
            budget.spend(Cost::Steps, children[vertex].len())?;
            for &to in &children[vertex] {
                if reached_from[to][usize::from(gathers)].replace(from) == Some(from) {
                    continue;
                }
                if roles[to] == Role::Work {
                    found.spend(Cost::Edges, 1)?;
                    paths.push(Path { from, to, gathers });
                } else {
                    open.push((to, gathers || roles[to] == Role::Gathers));
                }
            }
        }
    }
    Ok(paths)
}
