mod nodes;
mod script;
