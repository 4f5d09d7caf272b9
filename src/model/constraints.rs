//! Which nodes a task may use, with the meaning that Kubernetes gives these words.

use std::collections::BTreeMap;

use super::{Node, Taint, TaintEffect};

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Constraints {
    /// Labels that the node must all have.
    pub selector: BTreeMap<String, String>,
    /// If there are any, the node must match at least one.
    pub terms: Vec<Term>,
    pub tolerations: Vec<Toleration>,
}

impl Constraints {
    pub const NONE: &Self =
        &Self { selector: BTreeMap::new(), terms: Vec::new(), tolerations: Vec::new() };

    pub fn admit(&self, node: &Node) -> bool {
        self.select(node) && self.untolerated(node).is_none()
    }

    /// Whether the node's labels and name satisfy the selector and the terms.
    pub fn select(&self, node: &Node) -> bool {
        self.selector.iter().all(|(key, value)| node.labels.get(key) == Some(value))
            && (self.terms.is_empty() || self.terms.iter().any(|term| term.matches(node)))
    }

    /// The first taint that keeps the task off the node.
    pub fn untolerated<'n>(&self, node: &'n Node) -> Option<&'n Taint> {
        let excludes = |taint: &&Taint| {
            taint.effect != TaintEffect::PreferNoSchedule
                && !self.tolerations.iter().any(|t| t.covers(taint))
        };
        node.taints.iter().find(excludes)
    }
}

/// Requirements that must all hold. An empty term matches no node.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Term {
    pub labels: Vec<Requirement>,
    /// Requirements on `metadata.name`, the only field there is.
    pub fields: Vec<Requirement>,
}

impl Term {
    pub const NAME_FIELD: &str = "metadata.name";

    fn matches(&self, node: &Node) -> bool {
        !(self.labels.is_empty() && self.fields.is_empty())
            && self.labels.iter().all(|rule| rule.holds_for(node.labels.get(&rule.key)))
            && self
                .fields
                .iter()
                .all(|rule| rule.key == Self::NAME_FIELD && rule.holds_for(Some(&node.name)))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Requirement {
    pub key: String,
    pub operator: Operator,
    pub values: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
    Gt,
    Lt,
}

impl Requirement {
    fn holds_for(&self, value: Option<&String>) -> bool {
        let listed = || value.is_some_and(|value| self.values.contains(value));
        let numbers = || match self.values.as_slice() {
            [bound] => value?.parse::<i64>().ok().zip(bound.parse::<i64>().ok()),
            _ => None,
        };
        match self.operator {
            Operator::In => listed(),
            Operator::NotIn => !listed(),
            Operator::Exists => value.is_some(),
            Operator::DoesNotExist => value.is_none(),
            Operator::Gt => numbers().is_some_and(|(value, bound)| value > bound),
            Operator::Lt => numbers().is_some_and(|(value, bound)| value < bound),
        }
    }
}

/// `None` in a field matches every taint.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Toleration {
    pub key: Option<String>,
    /// `None` is Kubernetes' operator `Exists`.
    pub value: Option<String>,
    pub effect: Option<TaintEffect>,
}

impl Toleration {
    fn covers(&self, taint: &Taint) -> bool {
        self.key.as_ref().is_none_or(|key| *key == taint.key)
            && self.value.as_ref().is_none_or(|value| *value == taint.value)
            && self.effect.is_none_or(|effect| effect == taint.effect)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node() -> Node {
        Node { labels: BTreeMap::from([("gpus".into(), "4".into())]), ..Node::new("n", 1.0, 1) }
    }

    fn rule(key: &str, operator: Operator, value: &str) -> Requirement {
        Requirement { key: key.into(), operator, values: vec![value.into()] }
    }

    #[test]
    fn operators_read_labels_as_kubernetes_does() {
        let cases = [
            ("gpus", Operator::In, "4", true),
            ("disk", Operator::In, "4", false),
            ("disk", Operator::NotIn, "4", true),
            ("gpus", Operator::Exists, "", true),
            ("gpus", Operator::DoesNotExist, "", false),
            ("gpus", Operator::Gt, "3", true),
            ("gpus", Operator::Lt, "4", false),
            ("gpus", Operator::Gt, "many", false),
        ];
        for (key, operator, value, expected) in cases {
            let term = Term { labels: vec![rule(key, operator, value)], fields: vec![] };
            assert_eq!(term.matches(&node()), expected, "{key} {operator:?} {value}");
        }
    }

    #[test]
    fn one_matching_term_is_enough_and_an_empty_one_matches_nothing() {
        let named =
            Term { labels: vec![], fields: vec![rule(Term::NAME_FIELD, Operator::In, "n")] };
        let admit = |terms| Constraints { terms, ..Constraints::default() }.admit(&node());
        assert!(admit(vec![Term::default(), named]));
        assert!(!admit(vec![Term::default()]));
    }

    #[test]
    fn only_hard_taints_need_a_toleration() {
        let tainted = |effect| Node {
            taints: vec![Taint { key: "k".into(), value: "v".into(), effect }],
            ..node()
        };
        let tolerating =
            |toleration| Constraints { tolerations: vec![toleration], ..Constraints::default() };
        let hard = tainted(TaintEffect::NoSchedule);
        assert!(Constraints::NONE.admit(&tainted(TaintEffect::PreferNoSchedule)));
        assert!(!Constraints::NONE.admit(&hard));
        assert!(tolerating(Toleration::default()).admit(&hard));
        assert!(
            !tolerating(Toleration { value: Some("w".into()), ..Toleration::default() })
                .admit(&hard)
        );
        assert!(
            !tolerating(Toleration {
                effect: Some(TaintEffect::NoExecute),
                ..Toleration::default()
            })
            .admit(&hard)
        );
    }
}
