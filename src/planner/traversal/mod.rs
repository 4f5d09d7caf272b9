//! Orders of tasks that keep peak memory low.
