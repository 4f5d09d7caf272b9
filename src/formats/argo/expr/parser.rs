//! Tokens to a tree, by expr-lang's precedences.

use std::iter::Peekable;
use std::vec::IntoIter;

use serde_json::Value;

use super::lexer::Token;

/// Of the tree, and so of all recursion over it.
const DEPTH: usize = 100;

pub enum Node<'a> {
    Literal(Value),
    Variable(&'a str),
    List(Vec<Self>),
    Map(Vec<(String, Self)>),
    /// A whole, and the key or index of its part.
    Part(Box<[Self; 2]>),
    Call(String, Vec<Self>),
    Unary(&'a str, Box<Self>),
    Binary(&'a str, Box<[Self; 2]>),
    /// A condition and its two outcomes.
    Choice(Box<[Self; 3]>),
    /// A name, its value, and the expression that uses it.
    Let(&'a str, Box<[Self; 2]>),
}

pub fn parse(tokens: Vec<Token<'_>>) -> Option<Node<'_>> {
    let mut parser = Parser { tokens: tokens.into_iter().peekable() };
    let (node, _) = parser.expression(0, 0)?;
    parser.tokens.next().is_none().then_some(node)
}

/// How tightly an operator between two operands binds.
fn precedence(operator: &str) -> Option<u16> {
    Some(match operator {
        "|" | "?" => 1,
        "||" | "or" => 10,
        "&&" | "and" => 15,
        "==" | "!=" | "<" | ">" | "<=" | ">=" | "=~" | "!~" => 20,
        "in" | "not" | "matches" | "contains" | "startsWith" | "endsWith" => 20,
        ".." => 25,
        "+" | "-" => 30,
        "*" | "/" | "%" => 60,
        "**" | "^" => 100,
        "??" => 500,
        "." | "?." | "[" => 1000,
        _ => return None,
    })
}

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token<'a>>>,
}

/// A tree and its height. A chain such as `1+1+1` grows in height without any recursion.
type Parsed<T> = Option<(T, usize)>;

/// In these methods, `depth` counts the expressions around the current one.
impl<'a> Parser<'a> {
    /// Takes the operators that bind more tightly than `floor`.
    fn expression(&mut self, floor: u16, depth: usize) -> Parsed<Node<'a>> {
        if depth == DEPTH {
            return None;
        }
        let (mut left, mut height) = self.operand(depth + 1)?;
        while height < DEPTH {
            let next = self.peek().and_then(|name| Some((name, precedence(name)?)));
            let Some((operator, strength)) = next.filter(|&(_, strength)| strength > floor) else {
                return Some((left, height + 1));
            };
            self.tokens.next();
            let right_height;
            (left, right_height) = self.operation(left, operator, strength, depth + 1)?;
            height = height.max(right_height) + 1;
        }
        None
    }

    /// Returns the height of what follows the operator.
    fn operation(
        &mut self,
        left: Node<'a>,
        operator: &'a str,
        strength: u16,
        depth: usize,
    ) -> Parsed<Node<'a>> {
        match operator {
            "?" => {
                let (yes, first) = self.until(":", depth)?;
                let (no, second) = self.expression(0, depth)?;
                Some((Node::Choice(Box::new([left, yes, no])), first.max(second)))
            }
            "|" => {
                let name = self.word()?;
                self.eat("(")?;
                let (mut arguments, height) = self.list(")", depth)?;
                arguments.insert(0, left);
                Some((Node::Call(name.to_owned(), arguments), height))
            }
            "." | "?." => match (left, self.word()?) {
                (Node::Variable("sprig"), name) => {
                    self.eat("(")?;
                    let (arguments, height) = self.list(")", depth)?;
                    Some((Node::Call(format!("sprig.{name}"), arguments), height))
                }
                (whole, key) => Some((Node::Part(Box::new([whole, Node::Literal(key.into())])), 1)),
            },
            "[" => {
                let (key, height) = self.until("]", depth)?;
                Some((Node::Part(Box::new([left, key])), height))
            }
            "not" => {
                let negated = self.word()?;
                let (right, height) = self.expression(strength, depth)?;
                let inner = Node::Binary(negated, Box::new([left, right]));
                Some((Node::Unary("!", Box::new(inner)), height + 1))
            }
            _ => {
                let binds_right = matches!(operator, "**" | "^");
                let (right, height) = self.expression(strength - u16::from(binds_right), depth)?;
                Some((Node::Binary(operator, Box::new([left, right])), height))
            }
        }
    }

    fn operand(&mut self, depth: usize) -> Parsed<Node<'a>> {
        let name = match self.tokens.next()? {
            Token::Literal(value) => return Some((Node::Literal(value), 0)),
            Token::Word(name) | Token::Symbol(name) => name,
        };
        match name {
            "!" | "not" | "-" | "+" => {
                let floor = if matches!(name, "-" | "+") { 90 } else { 50 };
                let (operand, height) = self.expression(floor, depth)?;
                Some((Node::Unary(name, Box::new(operand)), height))
            }
            // Several in parentheses are govaluate's list.
            "(" => match self.list(")", depth)? {
                (mut items, height) if items.len() == 1 => Some((items.pop()?, height)),
                (items, height) => Some((Node::List(items), height)),
            },
            "[" => self.list("]", depth).map(|(items, height)| (Node::List(items), height)),
            "{" => self.braces(depth),
            "." => {
                let key = Node::Literal(self.word()?.into());
                Some((Node::Part(Box::new([Node::Variable("#"), key])), 1))
            }
            "let" => {
                let name = self.word()?;
                self.eat("=")?;
                let (value, first) = self.until(";", depth)?;
                let (body, second) = self.expression(0, depth)?;
                Some((Node::Let(name, Box::new([value, body])), first.max(second)))
            }
            _ if !name.starts_with(|c: char| c.is_alphabetic() || "_#".contains(c)) => None,
            _ if self.eat("(").is_some() => {
                let (arguments, height) = self.list(")", depth)?;
                Some((Node::Call(name.to_owned(), arguments), height))
            }
            _ => Some((Node::Variable(name), 0)),
        }
    }

    /// A map, or the body of a predicate as in `map(list, {# * 2})`.
    fn braces(&mut self, depth: usize) -> Parsed<Node<'a>> {
        let (mut entries, mut height) = (Vec::new(), 0);
        while self.eat("}").is_none() {
            let (first, first_height) = self.expression(0, depth)?;
            let key = match (first, self.eat(":")) {
                (body, None) if entries.is_empty() => {
                    return self.eat("}").map(|()| (body, first_height));
                }
                (Node::Variable(key), Some(())) => key.to_owned(),
                (Node::Literal(Value::String(key)), Some(())) => key,
                _ => return None,
            };
            let (value, value_height) = self.expression(0, depth)?;
            entries.push((key, value));
            height = height.max(value_height);
            self.separator("}")?;
        }
        Some((Node::Map(entries), height))
    }

    fn list(&mut self, close: &str, depth: usize) -> Parsed<Vec<Node<'a>>> {
        let (mut items, mut height) = (Vec::new(), 0);
        while self.eat(close).is_none() {
            let (item, item_height) = self.expression(0, depth)?;
            items.push(item);
            height = height.max(item_height);
            self.separator(close)?;
        }
        Some((items, height))
    }

    fn until(&mut self, close: &str, depth: usize) -> Parsed<Node<'a>> {
        let parsed = self.expression(0, depth)?;
        self.eat(close).map(|()| parsed)
    }

    fn separator(&mut self, close: &str) -> Option<()> {
        if self.peek() == Some(close) { Some(()) } else { self.eat(",") }
    }

    fn peek(&mut self) -> Option<&'a str> {
        match *self.tokens.peek()? {
            Token::Word(name) | Token::Symbol(name) => Some(name),
            Token::Literal(_) => None,
        }
    }

    fn eat(&mut self, symbol: &str) -> Option<()> {
        (self.peek() == Some(symbol)).then(|| drop(self.tokens.next()))
    }

    fn word(&mut self) -> Option<&'a str> {
        if let Token::Word(word) = self.tokens.next()? { Some(word) } else { None }
    }
}
