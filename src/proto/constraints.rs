//! Selectors, taints and tolerations. Errors are plain text; the caller names the task or node.

use std::collections::BTreeMap;

use super::{
    NodeAffinity, NodeSelector, NodeSelectorRequirement, NodeSelectorTerm, Taint, Toleration,
};
use crate::model::{self, Constraints, Operator, Requirement, TaintEffect, Term};

const OPERATORS: [Operator; 6] = [
    Operator::In,
    Operator::NotIn,
    Operator::Exists,
    Operator::DoesNotExist,
    Operator::Gt,
    Operator::Lt,
];
const EFFECTS: [TaintEffect; 3] =
    [TaintEffect::NoSchedule, TaintEffect::PreferNoSchedule, TaintEffect::NoExecute];

fn operator_name(operator: Operator) -> &'static str {
    match operator {
        Operator::In => "In",
        Operator::NotIn => "NotIn",
        Operator::Exists => "Exists",
        Operator::DoesNotExist => "DoesNotExist",
        Operator::Gt => "Gt",
        Operator::Lt => "Lt",
    }
}

fn effect_name(effect: TaintEffect) -> &'static str {
    match effect {
        TaintEffect::NoSchedule => "NoSchedule",
        TaintEffect::PreferNoSchedule => "PreferNoSchedule",
        TaintEffect::NoExecute => "NoExecute",
    }
}

fn one_of<T: Copy>(
    what: &str,
    word: &str,
    choices: &[T],
    name: fn(T) -> &'static str,
) -> Result<T, String> {
    choices.iter().copied().find(|&choice| name(choice).eq_ignore_ascii_case(word)).ok_or_else(
        || {
            let names: Vec<_> = choices.iter().copied().map(name).collect();
            format!("the {what} is {word:?}, but must be one of {}", names.join(", "))
        },
    )
}

fn each<T, U>(items: Vec<T>, read: fn(T) -> Result<U, String>) -> Result<Vec<U>, String> {
    items.into_iter().map(read).collect()
}

pub(super) fn read(
    selector: BTreeMap<String, String>,
    terms: Vec<NodeSelectorTerm>,
    tolerations: Vec<Toleration>,
) -> Result<Constraints, String> {
    let terms = each(terms, NodeSelectorTerm::into_model)?;
    Ok(Constraints { selector, terms, tolerations: each(tolerations, Toleration::into_model)? })
}

impl NodeSelectorTerm {
    pub(crate) fn into_model(self) -> Result<Term, String> {
        if let Some(rule) = self.match_fields.iter().find(|rule| rule.key != Term::NAME_FIELD) {
            return Err(format!("matchFields knows only {}, not {:?}", Term::NAME_FIELD, rule.key));
        }
        Ok(Term {
            labels: each(self.match_expressions, NodeSelectorRequirement::into_model)?,
            fields: each(self.match_fields, NodeSelectorRequirement::into_model)?,
        })
    }
}

impl NodeSelectorRequirement {
    fn into_model(self) -> Result<Requirement, String> {
        let Self { key, operator, values } = self;
        let operator = one_of("operator", &operator, &OPERATORS, operator_name)?;
        let (well_formed, wanted) = match operator {
            Operator::In | Operator::NotIn => (!values.is_empty(), "at least one value"),
            Operator::Exists | Operator::DoesNotExist => (values.is_empty(), "no values"),
            Operator::Gt | Operator::Lt => {
                (matches!(&values[..], [bound] if bound.parse::<i64>().is_ok()), "one integer")
            }
        };
        if !well_formed {
            return Err(format!("{} on {key:?} takes {wanted}", operator_name(operator)));
        }
        Ok(Requirement { key, operator, values })
    }
}

impl Taint {
    pub(crate) fn into_model(self) -> Result<model::Taint, String> {
        let effect = one_of("effect of a taint", &self.effect, &EFFECTS, effect_name)?;
        Ok(model::Taint { key: self.key, value: self.value, effect })
    }
}

impl Toleration {
    pub(crate) fn into_model(self) -> Result<model::Toleration, String> {
        let Self { key, operator, value, effect } = self;
        let name = |any_value| if any_value { "Exists" } else { "Equal" };
        let any_value = !operator.is_empty()
            && one_of("operator of a toleration", &operator, &[false, true], name)?;
        if any_value && !value.is_empty() {
            return Err(format!(
                "the toleration of {key:?} has both a value and the operator Exists"
            ));
        }
        if !any_value && key.is_empty() && value.is_empty() {
            return Err("a toleration without a key needs the operator Exists".to_owned());
        }
        let effect = (!effect.is_empty())
            .then(|| one_of("effect of a toleration", &effect, &EFFECTS, effect_name));
        Ok(model::Toleration {
            key: (!key.is_empty()).then_some(key),
            value: (!any_value).then_some(value),
            effect: effect.transpose()?,
        })
    }
}

impl NodeAffinity {
    /// Matches by name, since the label `kubernetes.io/hostname` can differ from it.
    pub(crate) fn to_node(name: &str) -> Self {
        let (key, values) = (Term::NAME_FIELD.to_owned(), vec![name.to_owned()]);
        let fields = vec![Requirement { key, operator: Operator::In, values }];
        let node_selector_terms = vec![(&Term { labels: Vec::new(), fields }).into()];
        let required = Some(NodeSelector { node_selector_terms });
        Self { required_during_scheduling_ignored_during_execution: required }
    }
}

impl From<&Term> for NodeSelectorTerm {
    fn from(term: &Term) -> Self {
        let message = |rule: &Requirement| NodeSelectorRequirement {
            key: rule.key.clone(),
            operator: operator_name(rule.operator).to_owned(),
            values: rule.values.clone(),
        };
        Self {
            match_expressions: term.labels.iter().map(message).collect(),
            match_fields: term.fields.iter().map(message).collect(),
        }
    }
}

impl From<&model::Taint> for Taint {
    fn from(taint: &model::Taint) -> Self {
        let effect = effect_name(taint.effect).to_owned();
        Self { key: taint.key.clone(), value: taint.value.clone(), effect }
    }
}

impl From<&model::Toleration> for Toleration {
    fn from(toleration: &model::Toleration) -> Self {
        Self {
            key: toleration.key.clone().unwrap_or_default(),
            operator: if toleration.value.is_some() { "Equal" } else { "Exists" }.to_owned(),
            value: toleration.value.clone().unwrap_or_default(),
            effect: toleration.effect.map_or("", effect_name).to_owned(),
        }
    }
}
