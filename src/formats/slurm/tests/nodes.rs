use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::formats::testing::cluster;
use crate::formats::{Import, Source, read_cluster};

const EXAMPLE: &str = include_str!("../../../../examples/slurm/nodes.txt");

/// Each node as `name MiB cores`.
fn sizes(text: &str) -> String {
    let (cluster, _) = cluster(text).unwrap();
    let nodes = cluster.nodes().iter().filter(|node| !node.cordoned);
    let sizes = nodes.map(|node| format!("{} {} {}", node.name, node.memory >> 20, node.cores));
    sizes.collect::<Vec<_>>().join(", ")
}

/// The labels of the first node.
fn labels(text: &str) -> String {
    let (cluster, _) = cluster(text).unwrap();
    let labels = cluster.nodes()[0].labels.iter().filter(|(key, _)| key.starts_with("slurm/"));
    let labels = labels.map(|(key, value)| format!("{key}={value}"));
    labels.collect::<Vec<_>>().join(" ").replace("slurm/", "").replace("=true", "")
}

fn warns(text: &str, part: &str) -> bool {
    cluster(text).unwrap().1.iter().any(|warning| warning.contains(part))
}

fn record(name: &str, rest: &str) -> String {
    format!("NodeName={name} {rest} CPUTot=4 RealMemory=1000 State=IDLE Partitions=p\n")
}

#[test]
fn jobs_and_the_system_keep_their_share_and_free_memory_does_not_count() {
    assert_eq!(sizes(EXAMPLE), "big1 253952 30, fast1 49152 12");
    assert_eq!(labels(EXAMPLE), "feature.ssd feature.xeon node partition.large partition.main");
    assert!(warns(EXAMPLE, "1 of 3 nodes has been left out: fast2 (IDLE+DRAIN)"));
}

#[test]
fn records_read_alike_however_they_are_laid_out() {
    let one_line = EXAMPLE.replace("\n   ", " ").replace("\n\n", "\n");
    let pasted = format!("\u{FEFF}$ scontrol show nodes\n  {}", EXAMPLE.replace('\n', "\r\n  "));
    for text in [one_line, pasted] {
        assert_eq!(cluster(&text), cluster(EXAMPLE));
    }
}

#[test]
fn free_text_sets_no_field() {
    let node = record("a", "OS=Linux 6.1 #1 SMP AllocMem=N/A AvailableFeatures=(null) AllocTRES=");
    for key in ["Reason", "Comment", "Extra"] {
        let text = format!("{node}   {key}=was State=DOWN MemSpecLimit=9\n     NodeName=ghost\n");
        assert_eq!((sizes(&text), labels(&text)), ("a 1000 4".into(), "node partition.p".into()));
    }
}

#[test]
fn only_nodes_that_take_jobs_are_kept() {
    let open = "IDLE MIXED ALLOCATED IDLE+COMPLETING MIXED+PLANNED IDLE+CLOUD+POWERED_DOWN \
                IDLE+DYNAMIC_NORM+POWERING_UP IDLE+NEW_IN_2030 idle~ idle# idle! idle% mixed- \
                alloc+ comp plnd";
    let closed = "DOWN ERROR FUTURE UNKNOWN IDLE+DRAIN MIXED+FAIL IDLE+NOT_RESPONDING NEW_IN_2030 \
                  IDLE+MAINTENANCE IDLE+INVALID_REG IDLE+RESERVED MIXED+REBOOT_REQUESTED \
                  IDLE+REBOOT_ISSUED idle* idle$ mixed@ alloc^ drained draining drng down~ inval";
    for (states, expected) in [(open, "a 1000 4, b 1000 4"), (closed, "a 1000 4")] {
        for state in states.split(' ') {
            let records = record("a", "") + &record("b", &format!("State={state}"));
            assert_eq!(sizes(&records), expected, "{state}");
            assert_eq!(sizes(&format!("a 4 1000 idle p\nb 4 1000 {state} p")), expected, "{state}");
        }
    }
}

#[test]
fn a_node_needs_configured_memory_and_a_partition() {
    let refusal = cluster(&record("a", "RealMemory=1")).unwrap_err();
    assert!(refusal.ends_with("no node takes jobs: a (no RealMemory in slurm.conf)"), "{refusal}");
    assert_eq!(sizes(&(record("a", "") + &record("b", "Partitions="))), "a 1000 4");
    assert_eq!(sizes("NODELIST CPUS MEMORY PARTITION AVAIL\na 1 9 p up\nb 1 9 q down"), "a 9 1");
}

#[test]
fn speed_comes_from_the_closest_key() {
    let features = ["old", "old,new", "speed-1.5", "speed_2,new", "speed-fast"];
    let node = |(name, features)| record(name, &format!("AvailableFeatures={features}"));
    let text: String = ["a", "b", "c", "d", "e"].into_iter().zip(features).map(node).collect();
    let speeds = [("a", 9.0), ("old", 0.5), ("new", 3.0), ("p", 0.8), ("typo", 1.0)];
    let import = Import { speeds: speeds.map(|(k, v)| (k.into(), v)).into(), ..Import::default() };
    let mut warnings = Vec::new();
    let cluster = read_cluster(&Source::new("file", &*text), &import, &mut warnings).unwrap();
    assert_eq!(Vec::from_iter(cluster.nodes().iter().map(|n| n.speed)), [9.0, 0.5, 1.5, 3.0, 0.8]);
    assert_eq!(warnings[0], r#"the speed of "typo" fits no node, feature or partition"#);
    assert!(warns(&text, "3 of 5 nodes have no speed"));
}

#[test]
fn sinfo_repeats_nodes_and_stars_the_default_partition() {
    let rows = "a 4 1000 mixed long\na 4 1000 mixed short*\nn[08-09] 2+ 500+ idle long\n";
    for text in [rows.to_owned(), format!("NODELIST CPUS MEMORY STATE PARTITION\n{rows}")] {
        assert_eq!(sizes(&text), "a 1000 4, n08 500 2, n09 500 2");
        assert_eq!(labels(&text), "default-partition=short node partition.long partition.short");
        assert!(warns(&text, "no allocated memory"));
    }
}

#[test]
fn sinfo_may_have_any_columns() {
    let long = "Mon Mar  2 09:00:00 2026
NODELIST NODES PARTITION   STATE CPUS S:C:T MEMORY TMP_DISK WEIGHT AVAIL_FE REASON
a            1     main*    idle 4    4:1:1 103189        0      1 epyc,ssd none
b            1     main* drained 2    2:1:1   1024        0      1   (null) bad disk";
    assert_eq!(sizes(long), "a 103189 4");
    assert!(warns(long, "cuts memory at 6 digits") && labels(long).contains("feature.ssd"));
    let bars = "REASON |MEMORY|ALLOCMEM|CPUS(A/I/O/T)|NODELIST\nin a test|900|100|2/6/0/8|n[1-2]";
    assert_eq!(sizes(bars), "n1 800 3, n2 800 3");
    assert_eq!(sizes("PARTITION CPUS MEMORY STATE NODELIST\nnone 0 0 n/a\np 1 9 idle a"), "a 9 1");
}

#[test]
fn json_reads_alike_in_every_release() {
    let wrap = |number: u64| json!({"set": true, "infinite": false, "number": number});
    let old = |name, flags: &[&str]| {
        json!({"name": name, "cpus": 4, "alloc_cpus": 1, "real_memory": 1000, "alloc_memory": 100,
               "state": "mixed", "state_flags": flags, "partitions": ["p"], "features": "x,y"})
    };
    let new = |name, state: &[&str]| {
        json!({"name": name, "cpus": 6, "effective_cpus": 4, "alloc_cpus": 1, "state": state,
               "real_memory": wrap(1024), "specialized_memory": 24, "alloc_memory": wrap(100),
               "free_mem": {"set": false}, "partitions": ["p"], "features": ["x", "y"]})
    };
    let group = |names: &[&str], state: &[&str]| {
        json!({"nodes": {"nodes": names}, "node": {"state": state}, "features": {"total": "x,y"},
               "cpus": {"minimum": 4, "allocated": names.len(), "total": 4 * names.len()},
               "memory": {"minimum": 1000, "allocated": 100}, "partition": {"name": "p"}})
    };
    let answers: [Value; 3] = [
        json!({"errors": [], "nodes": [old("a", &[]), old("b", &[]), old("c", &["DRAIN"])]}),
        json!({"nodes": [new("a", &["MIXED"]), new("b", &["MIXED", "NEW"]), new("c", &["DOWN"])]}),
        json!({"sinfo": [group(&["a", "b"], &["MIXED"]), group(&[], &[]),
                         group(&["c"], &["IDLE", "NOT_RESPONDING"])]}),
    ];
    for text in answers.map(|answer| format!("{answer:#}")) {
        assert_eq!(sizes(&text), "a 900 3, b 900 3");
        assert_eq!(labels(&text), "allocated=cpu=1 mem=100 feature.x feature.y node partition.p");
    }
}

#[test]
fn refusals_name_the_cause_and_the_cure() {
    let default = "PARTITION AVAIL TIMELIMIT NODES STATE NODELIST\np* up infinite 1 idle a";
    let cases = [
        (default, "does not show memory; use `scontrol show nodes` or `sinfo -N -o"),
        ("NodeName=a CPUTot=4 RealMemory=1000", r#"node "a": it has no State"#),
        ("NodeName=a[1-4] CPUs=4 RealMemory=1000", "whole output of `scontrol show nodes`"),
        (&record("a", "RealMemory=-5"), r#"RealMemory "-5" is not a count"#),
        (&record("a", "RealMemory=18446744073709551615"), "over 1 EiB"),
        ("a 4 1000 idle p\nb 4 1000", "line 2: it has 3 columns instead of 5"),
        ("n[1-4,1 4 1000 idle p", "a narrow column may have cut it short"),
        ("n[1-60000] 4 9 idle p\nm[1-60000] 4 9 idle p", "more than 65,536 nodes"),
        (r#"{"nodes": [], "errors": [{"error": "no controller"}]}"#, "no controller"),
        (r#"{"nodes": [{"name": "a", "real_memory": "lots"}]}"#, "real_memory is not a count"),
    ];
    for (text, expected) in cases {
        let refusal = cluster(text).unwrap_err();
        assert!(refusal.contains(expected), "{refusal}");
    }
}

#[test]
fn a_file_that_is_cut_short_shows_no_other_sizes() {
    let read = (0..EXAMPLE.len()).filter_map(|end| cluster(&EXAMPLE[..end]).ok());
    let sizes = read.flat_map(|(cluster, _)| cluster.nodes().clone()).map(|node| node.memory >> 20);
    assert_eq!(BTreeSet::from_iter(sizes), [49_152, 253_952].into());
}

/// The further resources of the first node.
fn resources(text: &str) -> String {
    let resources = cluster(text).unwrap().0.nodes()[0].named.to_units();
    resources.iter().map(|(name, amount)| format!("{name}={amount}")).collect::<Vec<_>>().join(" ")
}

#[test]
fn every_listing_gives_free_gres_and_scratch_space() {
    let (gres, used) = ("gpu:a100:4(S:0,1),fpga:2", "gpu:a100:1(IDX:0),fpga:0");
    let node = json!({"name": "a", "cpus": 4, "real_memory": 9, "state": "mixed", "gres": gres,
                      "gres_used": used, "temporary_disk": 2});
    let group = json!({"nodes": {"nodes": ["a"]}, "node": {"state": ["MIXED"]}, "disk": {"minimum": 2},
                       "cpus": {"minimum": 4}, "memory": {"minimum": 9}, "partition": {"name": "p"},
                       "gres": {"total": gres, "used": used}});
    let listings = [
        record("a", &format!("Gres={gres} GresUsed={used} TmpDisk=2")),
        record("a", &format!("Gres={gres} AllocTRES=cpu=1,gres/gpu=1 TmpDisk=2")),
        format!("NODELIST CPUS MEMORY GRES GRES_USED TMP_DISK\na 4 9 {gres} {used} 2"),
        json!({"nodes": [node]}).to_string(),
        json!({"sinfo": [group]}).to_string(),
    ];
    for text in listings {
        let expected = "ephemeral-storage=2097152 fpga=2 nvidia.com/gpu=3 nvidia.com/gpu:a100=3";
        assert_eq!(resources(&text), expected, "{text}");
    }
    assert!(warns(&record("a", "Gres=gpu:1 State=MIXED"), "use `scontrol --details show nodes`"));
}

#[test]
fn unequal_nodes_in_one_group_are_named_as_such() {
    let group = json!({"nodes": {"nodes": ["a", "b"]}, "node": {"state": ["IDLE"]},
                       "cpus": {"minimum": 4}, "memory": {"minimum": 100, "maximum": 900},
                       "resource_spec": {"memory": 10}, "partition": {"name": "p"}});
    for text in [json!({"sinfo": [group]}).to_string(), "a,b 4 90+ idle p".to_owned()] {
        assert_eq!(sizes(&text), "a 90 4, b 90 4");
        assert!(warns(&text, "each counts as the smallest: a, b; use `scontrol show nodes`"));
    }
    let node = json!({"name": "a", "cpus": 4, "real_memory": 100, "state": ["IDLE"],
                      "resource_spec": {"cpus": "", "memory": 10}});
    assert_eq!(sizes(&json!({"nodes": [node]}).to_string()), "a 90 4");
}

#[test]
fn a_record_is_found_however_it_is_indented() {
    for between in ["  ", "   Reason=old\n\t", "   Reason=old\n\n    "] {
        let text = [record("a", ""), record("b", "")].join(between);
        assert_eq!(sizes(&format!("{text}{}", record("c", ""))), "a 1000 4, b 1000 4, c 1000 4");
    }
}

#[test]
fn a_setting_with_commas_does_not_make_the_text_a_table() {
    let config = "Configuration data as of now\nAccountingStorageTRES = cpu,mem,energy,node\n";
    assert_eq!(sizes(&format!("{config}{}", record("a", ""))), "a 1000 4");
}

#[test]
fn like_nodes_have_one_instance_type() {
    let rests = ["", "RealMemory=1010 AllocMem=5", "AvailableFeatures=new", "Gres=gpu:1"];
    let text: String = ["a", "b", "c", "d"].iter().zip(rests).map(|(a, b)| record(a, b)).collect();
    let (cluster, _) = cluster(&text).unwrap();
    let types = cluster.nodes().iter().map(|node| &node.labels["node.kubernetes.io/instance-type"]);
    assert_eq!(Vec::from_iter(types), ["4c-1g", "4c-1g", "4c-1g-new", "4c-1g-gpux1"]);
}
