use std::cell::Cell;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use super::{condition, evaluate, uses};

fn value(source: &str) -> Option<String> {
    let known = [
        ("item", "7"),
        ("inputs.parameters.max-size", "3"),
        ("workflow.parameters.zones", "north;south"),
        ("workflow.parameters.sizes", r#"{"fit": [{"gib": 2}, {"gib": 1.5}]}"#),
    ];
    let variables =
        |name: &str| known.iter().find(|(key, _)| *key == name).map(|&(_, value)| value.to_owned());
    evaluate(source, &variables, &Cell::new(usize::MAX))
}

fn holds(when: &str) -> Option<bool> {
    condition(when, |text| !text.contains("LATER"), &Cell::new(usize::MAX))
}

#[test]
fn expressions_give_the_text_that_argo_gives() {
    let cases = [
        ("(asInt(item) + 1) * asInt(inputs.parameters['max-size'])", "24"),
        ("1 + 2 * 3 - 4 - 1", "2"),
        ("6 / 3", "2"),
        ("7 / 2", "3.5"),
        ("-2 ** 2 + 2 ** 3 ** 2 + 7 % 4", "511"),
        ("item + 'Gi'", "7Gi"),
        ("item == '7' ? 'a' : item == '8' ? 'b' : 'c'", "a"),
        ("not (item in ['1', '2']) and 'x' not in ['y'] && item matches '^\\\\d$'", "true"),
        ("toJson(sprig.splitList(';', workflow.parameters.zones))", r#"["north","south"]"#),
        ("workflow.parameters.zones | split(';') | map(upper(#)) | join('+')", "NORTH+SOUTH"),
        (
            "map(filter(1..6, {# % 2 == 0}), {{size: # / 2}})",
            r#"[{"size":1},{"size":2},{"size":3}]"#,
        ),
        ("jsonpath(workflow.parameters.sizes, '$.fit[1].gib')", "1.5"),
        ("map(fromJSON(workflow.parameters.sizes).fit, .gib)[-1]", "1.5"),
        ("fromJSON(workflow.parameters.sizes).other ?? 4", "4"),
        ("let n = sprig.int(item); max(n, 2) + int(ceil(n / 2))", "11"),
        ("sprig.untilStep(10, 0, -4)", "[10,6,2]"),
        ("sprig.div(sprig.mul(item, 3), 2)", "10"),
        ("sprig.replace('o', '0', sprig.default('foo', ''))", "f00"),
        ("item == '1' && tasks.a.status == 'Failed'", "false"),
    ];
    for (source, expected) in cases {
        assert_eq!(value(source).as_deref(), Some(expected), "{source}");
    }
}

#[test]
fn what_is_unknown_wrong_or_too_costly_has_no_value() {
    let doubling = "let a = 'xx'; ".to_owned() + &"let a = a + a; ".repeat(40) + "a";
    let nesting = "let a = 1; ".to_owned() + &"let a = [[[[a]]]]; ".repeat(40) + "a";
    let cases = [
        "tasks.a.outputs.result ?? 'x'",
        "sprig.randInt(0, 9)",
        "item * 2",
        "1 / 0",
        "9223372036854775807 + 1",
        "1 +",
        "len(1..1000000000000)",
        "map(1..9999, map(1..9999, 1))",
        &doubling,
        &nesting,
        &"(".repeat(5000),
        &"!".repeat(5000),
        &("1+".repeat(5000) + "1"),
    ];
    for source in cases {
        assert_eq!(value(source), None, "{source}");
    }
}

#[test]
fn all_expressions_of_a_workflow_share_their_fuel() {
    let fuel = Cell::new(1 << 20);
    let count = (0..100).map_while(|_| evaluate("len(1..1000)", &|_| None, &fuel)).count();
    assert!((1..10).contains(&count), "{count}");
}

#[test]
fn conditions_are_judged_as_govaluate_judges_them() {
    let cases = [
        ("heads == tails", Some(false)),
        ("'' != ''", Some(false)),
        ("'dry-run' == \"full-run\"", Some(false)),
        ("10 > 9 && 1 == 1.0 && 4 % 2 == 0", Some(true)),
        ("'10' > '9'", Some(false)),
        ("1 == '1' || true == 'true'", Some(false)),
        ("!(a == a) || b IN ('a', 'c')", Some(false)),
        ("release =~ '^rel' && main !~ '^rel'", Some(true)),
        ("'2025-01-01' == '2025-01-02'", Some(false)),
        ("LATER == x && a == b", Some(false)),
        ("'xLATER' == x || a == b", None),
        ("'2025-01-01' != '2025-01-01 00:00'", None),
        ("dry-run == full-run", None),
        ("a.b == c", None),
        ("yes", None),
        ("", None),
    ];
    for (when, expected) in cases {
        assert_eq!(holds(when), expected, "{when}");
    }
}

#[test]
fn a_variable_is_told_from_keys_and_strings() {
    let found = uses("f(item, items, x.item, 'item', {item: item.k})", "item");
    assert_eq!(found, Some(vec![(2..6, false), (38..42, true)]));
}

#[test]
fn random_text_never_panics() {
    let pieces = "item 0 1 -1 2.5 9223372036854775807 'a' '' 'é' é ' ( ( ) ) [ ] { } , , : ? . .. + - \
                  * / % ** == < && ! | # let = ; in not nil map( split( max( abs( int( sprig. until( \
                  untilStep( div( jsonpath( '$[' \\";
    let pieces: Vec<_> = pieces.split(' ').collect();
    let mut random = Pcg64::seed_from_u64(1);
    let mut valid = 0;
    for _ in 0..30_000 {
        let length = random.random_range(1..9);
        let source: String = (0..length).map(|_| *pieces.choose(&mut random).unwrap()).collect();
        valid += usize::from(value(&source).is_some()) + usize::from(holds(&source).is_some());
    }
    assert!(valid > 300, "{valid}");
}
