//! Orders of tasks that follow a wish as far as their dependencies allow.

use crate::model::{PerTask, TaskId};

/// Lists all tasks as `wished`, but moves those that come `before` a task ahead of it.
pub fn respecting<I: Iterator<Item = TaskId>>(
    wished: &[TaskId],
    before: impl Fn(TaskId) -> I,
) -> Vec<TaskId> {
    let mut seen = PerTask::from_vec(vec![false; wished.len()]);
    let (mut order, mut stack) = (Vec::with_capacity(wished.len()), Vec::new());
    for &next in wished {
        stack.push((next, false));
        while let Some((task, is_due)) = stack.pop() {
            if is_due {
                order.push(task);
            } else if !std::mem::replace(&mut seen[task], true) {
                stack.push((task, true));
                stack.extend(before(task).filter(|&on| !seen[on]).map(|on| (on, false)));
            }
        }
    }
    order
}
