//! The real binary, used as people and programs use it. One test program, so that it links once.

mod calls;
mod commands;
mod connections;
mod durability;
mod extender;
mod http;
mod learning;
mod planning;
mod revocation;
mod security;
mod settings;
mod support;
mod tenants;
mod upgrade;
