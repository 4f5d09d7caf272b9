//! The records of what has been learnt.

use prost::Message;
use rustc_hash::FxHashMap;

use super::error::{StoreError, damaged};
use super::values::{Names, check_finite, each};
use crate::learn::{Clues, Kind, NodeOffset, Sample, Vote};
use crate::live::state::Name;

#[derive(Message)]
pub struct KindRecord {
    #[prost(string, tag = 1)]
    tenant: String,
    #[prost(string, tag = 2)]
    name: String,
    /// The distinct types of hardware, which samples and votes index.
    #[prost(string, repeated, tag = 3)]
    hardware: Vec<String>,
    #[prost(message, repeated, tag = 4)]
    samples: Vec<SampleRecord>,
    #[prost(message, repeated, tag = 5)]
    votes: Vec<VoteRecord>,
    #[prost(double, optional, tag = 6)]
    level: Option<f64>,
    #[prost(uint64, tag = 7)]
    runs: u64,
    #[prost(uint64, tag = 8)]
    kills: u64,
    #[prost(uint64, tag = 9)]
    requested_bytes: u64,
    #[prost(double, tag = 10)]
    seen_at: f64,
}

#[derive(Message)]
struct SampleRecord {
    #[prost(uint32, tag = 1)]
    hardware: u32,
    #[prost(float, optional, tag = 2)]
    stated: Option<f32>,
    #[prost(float, optional, tag = 3)]
    input: Option<f32>,
    #[prost(float, tag = 4)]
    parents: f32,
    #[prost(float, optional, tag = 5)]
    log_work: Option<f32>,
    #[prost(uint64, optional, tag = 6)]
    peak_bytes: Option<u64>,
    /// 1 if it is not set.
    #[prost(float, optional, tag = 7)]
    trust: Option<f32>,
}

#[derive(Message)]
struct VoteRecord {
    #[prost(uint32, tag = 1)]
    hardware: u32,
    #[prost(float, tag = 2)]
    weight: f32,
    #[prost(float, tag = 3)]
    offset: f32,
}

#[derive(Message)]
pub struct OffsetRecord {
    #[prost(string, tag = 1)]
    tenant: String,
    #[prost(string, tag = 2)]
    node: String,
    #[prost(double, tag = 3)]
    offset: f64,
    #[prost(double, tag = 4)]
    variance: f64,
    #[prost(double, tag = 5)]
    surprise: f64,
    #[prost(uint64, tag = 6)]
    runs: u64,
    #[prost(double, tag = 7)]
    seen_at: f64,
}

impl KindRecord {
    pub fn of(tenant: &str, name: &str, kind: &Kind) -> Self {
        let (mut hardware, mut indices) = (Vec::new(), FxHashMap::default());
        let mut index = |name: &Name| {
            *indices.entry(name.clone()).or_insert_with(|| {
                hardware.push(name.to_string());
                hardware.len() as u32 - 1
            })
        };
        let sample = |sample: &Sample| SampleRecord {
            hardware: index(&sample.hardware),
            stated: sample.clues.stated,
            input: sample.clues.input,
            parents: sample.clues.parents,
            log_work: sample.log_work,
            peak_bytes: sample.peak_bytes,
            trust: Some(sample.trust).filter(|&trust| trust != 1.0),
        };
        let samples = kind.samples.iter().map(sample).collect();
        let vote = |vote: &Vote| VoteRecord {
            hardware: index(&vote.hardware),
            weight: vote.weight,
            offset: vote.offset,
        };
        let votes = kind.votes.iter().map(vote).collect();
        let Kind { level, runs, kills, requested_bytes, seen_at, .. } = *kind;
        let (tenant, name) = (tenant.to_owned(), name.to_owned());
        Self {
            tenant,
            name,
            hardware,
            samples,
            votes,
            level,
            runs,
            kills,
            requested_bytes,
            seen_at,
        }
    }

    /// The tenant, the kind's name and the kind.
    pub fn restore(self, names: &mut Names) -> Result<(Name, Name, Kind), StoreError> {
        let known: Vec<_> = self.hardware.into_iter().map(|name| names.share(name)).collect();
        let hardware = |index: u32| {
            known.get(index as usize).cloned().ok_or_else(|| damaged("unknown hardware"))
        };
        let samples = each(self.samples, |record| {
            let SampleRecord { stated, input, parents, log_work, peak_bytes, trust, .. } = record;
            check_finite(
                [stated, input, Some(parents), log_work, trust]
                    .into_iter()
                    .flatten()
                    .map(f64::from),
            )?;
            let (clues, trust) =
                (Clues { stated, input, parents }, trust.unwrap_or(1.0).clamp(0.01, 1.0));
            Ok(Sample { hardware: hardware(record.hardware)?, clues, log_work, peak_bytes, trust })
        })?;
        let votes = each(self.votes, |VoteRecord { hardware: index, weight, offset }| {
            check_finite([weight, offset].map(f64::from))?;
            Ok(Vote { hardware: hardware(index)?, weight: weight.max(0.0), offset })
        })?;
        let Self { level, runs, kills, requested_bytes, seen_at, .. } = self;
        check_finite([level.unwrap_or(0.0), seen_at])?;
        let kind = Kind { samples, votes, level, runs, kills, requested_bytes, seen_at };
        Ok((names.share(self.tenant), names.share(self.name), kind))
    }
}

impl OffsetRecord {
    pub fn of(tenant: &str, node: &str, own: &NodeOffset) -> Self {
        let NodeOffset { offset, variance, surprise, runs, seen_at } = *own;
        Self {
            tenant: tenant.to_owned(),
            node: node.to_owned(),
            offset,
            variance,
            surprise,
            runs,
            seen_at,
        }
    }

    /// The tenant, the node and its offset.
    pub fn restore(self, names: &mut Names) -> Result<(Name, Name, NodeOffset), StoreError> {
        let Self { tenant, node, offset, variance, surprise, runs, seen_at } = self;
        check_finite([offset, variance, surprise, seen_at])?;
        Ok((
            names.share(tenant),
            names.share(node),
            NodeOffset { offset, variance, surprise, runs, seen_at },
        ))
    }
}
