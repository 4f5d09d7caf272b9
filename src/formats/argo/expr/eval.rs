//! A tree to its value.

use std::cell::Cell;

use serde_json::Value;

use super::lexer::Token;
use super::parser::{self, Node};
use super::values::Fuel;
use super::{functions, operators};
use crate::formats::argo::budget::{VALUE_BYTES, weight};

/// The bytes that one expression may handle: enough to make a list as long as a loop may be.
const FUEL: usize = 64 << 20;
/// Of a value that `let` or `#` holds. They could else nest one deeper than any tree.
const VALUE_DEPTH: usize = 32;
/// The functions whose second argument is evaluated for each item of the first, as `#`.
const WITH_PREDICATE: [&str; 6] = ["map", "filter", "count", "all", "any", "none"];

/// Gives the value of a dotted name such as `inputs.parameters.size`. Argo's are all strings.
pub type Variables<'v> = &'v dyn Fn(&str) -> Option<String>;

pub struct Evaluator<'a, 'v> {
    variables: Variables<'v>,
    /// What `let` and predicates have bound, innermost last.
    locals: Vec<(&'a str, Value)>,
    fuel: Fuel,
}

impl<'a, 'v> Evaluator<'a, 'v> {
    pub fn run(
        tokens: Vec<Token<'a>>,
        variables: Variables<'v>,
        shared_fuel: &Cell<usize>,
    ) -> Option<Value> {
        let granted = shared_fuel.get().min(FUEL);
        let mut evaluator = Self { variables, locals: Vec::new(), fuel: Fuel(Cell::new(granted)) };
        let value = evaluator.fuel.spend(tokens.len() * VALUE_BYTES);
        let value = value.and_then(|()| evaluator.value(&parser::parse(tokens)?));
        shared_fuel.set(shared_fuel.get().saturating_sub(granted - evaluator.fuel.0.get()));
        value.filter(|value| !value.is_null())
    }

    fn value(&mut self, node: &Node<'a>) -> Option<Value> {
        self.fuel.spend(VALUE_BYTES)?;
        let value = match node {
            Node::Literal(value) => value.clone(),
            Node::Variable(name) => match self.local(name) {
                Some(value) => value.clone(),
                None => (self.variables)(name)?.into(),
            },
            Node::List(items) => self.values(items)?.into(),
            Node::Map(entries) => {
                let entry = |(key, value): &(String, _)| Some((key.clone(), self.value(value)?));
                Value::Object(entries.iter().map(entry).collect::<Option<_>>()?)
            }
            Node::Part(parts) => match self.dotted_name(node) {
                Some(name) => (self.variables)(&name)?.into(),
                None => part(self.value(&parts[0])?, &self.value(&parts[1])?)?,
            },
            Node::Call(name, arguments) => self.call(name, arguments)?,
            Node::Unary(operator, operand) => operators::unary(operator, &self.value(operand)?)?,
            Node::Binary(operator, operands) => self.binary(operator, operands)?,
            Node::Choice(parts) => {
                let holds = self.value(&parts[0])?.as_bool()?;
                self.value(&parts[if holds { 1 } else { 2 }])?
            }
            Node::Let(name, parts) => {
                let value = self.value(&parts[0])?;
                self.with(name, value, &parts[1])?
            }
        };
        self.fuel.spend(weight(&value) - VALUE_BYTES).map(|()| value)
    }

    fn values(&mut self, nodes: &[Node<'a>]) -> Option<Vec<Value>> {
        nodes.iter().map(|node| self.value(node)).collect()
    }

    fn local(&self, name: &str) -> Option<&Value> {
        self.locals.iter().rfind(|(known, _)| *known == name).map(|(_, value)| value)
    }

    fn with(&mut self, name: &'a str, value: Value, body: &Node<'a>) -> Option<Value> {
        if depth(&value) > VALUE_DEPTH {
            return None;
        }
        self.locals.push((name, value));
        let result = self.value(body);
        self.locals.pop();
        result
    }

    /// `inputs.parameters.a-b` for `inputs.parameters['a-b']`.
    fn dotted_name(&mut self, node: &Node<'a>) -> Option<String> {
        self.fuel.spend(VALUE_BYTES)?;
        match node {
            Node::Variable(name) => self.local(name).is_none().then(|| (*name).to_owned()),
            Node::Part(parts) => {
                Some(self.dotted_name(&parts[0])? + "." + self.value(&parts[1])?.as_str()?)
            }
            _ => None,
        }
    }

    fn binary(&mut self, operator: &str, [left, right]: &[Node<'a>; 2]) -> Option<Value> {
        let decisive = match operator {
            "||" | "or" => true,
            "&&" | "and" => false,
            "??" => {
                let left = self.value(left)?;
                return if left.is_null() { self.value(right) } else { Some(left) };
            }
            _ => {
                let (left, right) = (self.value(left)?, self.value(right)?);
                return operators::binary(operator, &left, &right, &self.fuel);
            }
        };
        // One side can decide, even if the other is not known.
        let left = self.value(left).and_then(|value| value.as_bool());
        if left == Some(decisive) {
            return Some(decisive.into());
        }
        let right = self.value(right)?.as_bool()?;
        (right == decisive || left.is_some()).then_some(right.into())
    }

    fn call(&mut self, name: &str, arguments: &[Node<'a>]) -> Option<Value> {
        let ([list, predicate], true) = (arguments, WITH_PREDICATE.contains(&name)) else {
            return functions::call(name, &self.values(arguments)?, &self.fuel);
        };
        let Value::Array(items) = self.value(list)? else { return None };
        let (count, mut kept) = (items.len(), Vec::new());
        for item in items {
            let result = self.with("#", item.clone(), predicate)?;
            kept.extend(if name == "map" {
                Some(result)
            } else {
                result.as_bool()?.then_some(item)
            });
        }
        Some(match name {
            "count" => kept.len().into(),
            "all" => (kept.len() == count).into(),
            "any" => (!kept.is_empty()).into(),
            "none" => kept.is_empty().into(),
            _ => kept.into(),
        })
    }
}

fn part(mut whole: Value, key: &Value) -> Option<Value> {
    let Some(index) = key.as_i64() else {
        return Some(whole.as_object_mut()?.swap_remove(key.as_str()?).unwrap_or_default());
    };
    let from_start = if index < 0 { index + whole.as_array()?.len() as i64 } else { index };
    whole.get_mut(usize::try_from(from_start).ok()?).map(Value::take)
}

fn depth(value: &Value) -> usize {
    let fields = value.as_object().into_iter().flat_map(|fields| fields.values());
    fields.chain(value.as_array().into_iter().flatten()).map(depth).max().map_or(0, |most| most + 1)
}
