//! A task's `slurm` field.

use serde::de::MapAccess;

use super::fields::{Record, Scalar, value};
use crate::proto::SlurmSettings;

impl<'de> Record<'de> for SlurmSettings {
    const FIELDS: &'static [(&'static str, &'static [&'static str])] = &[
        ("timeLimit", &["timelimit", "time"]),
        ("account", &["account"]),
        ("qos", &["qos"]),
        ("partition", &["partition"]),
        ("options", &["options"]),
    ];

    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error> {
        match field {
            // People leave a number of minutes without quotes.
            "timeLimit" => {
                self.time_limit = value::<Scalar, _>(map)?.text().unwrap_or_default().into()
            }
            "account" => self.account = value(map)?,
            "qos" => self.qos = value(map)?,
            "partition" => self.partition = value(map)?,
            _ => self.options = value(map)?,
        }
        Ok(())
    }

    fn owner(&self) -> String {
        "its settings".to_owned()
    }
}
