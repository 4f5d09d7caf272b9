mod allocation;
mod nodes;
mod script;
