/// What stands in for figures that the input leaves out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Defaults {
    /// Seconds of a task.
    pub work: f64,
    /// Bytes of a task.
    pub memory: u64,
    /// Bytes per second of a node.
    pub bandwidth: f64,
}

impl Default for Defaults {
    fn default() -> Self {
        Self { work: 60.0, memory: 256 << 20, bandwidth: 125e6 }
    }
}

/// The start of a warning, such as `3 of 20 tasks have`.
pub(crate) fn counted(count: usize, total: usize, noun: &str) -> String {
    let plural = if total == 1 { "" } else { "s" };
    let verb = if count == 1 { "has" } else { "have" };
    format!("{count} of {total} {noun}{plural} {verb}")
}
