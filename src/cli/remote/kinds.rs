use std::io::Write;

use super::Call;
use crate::cli::Failure;
use crate::formats::output::learnt::{KIND_COLUMNS, SPEED_COLUMNS, kind_rows, speed_rows};
use crate::formats::output::text::columns;
use crate::proto::ListKindsRequest;

#[derive(clap::Args)]
pub struct Args {
    /// Only what this tenant's tasks have shown [default: all tenants]
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    call: Call,
}

impl Args {
    pub async fn run(self) -> Result<(), Failure> {
        let request = ListKindsRequest { tenant: self.tenant.unwrap_or_default() };
        let answer = self.call.connect().await?.list_kinds(request).await?;
        self.call.show(answer.get_ref(), |learnt, out| {
            if learnt.kinds.is_empty() {
                return writeln!(out, "Nothing is learnt yet: no task with a kind has ended.");
            }
            columns(KIND_COLUMNS, kind_rows(learnt), out)?;
            writeln!(out)?;
            columns(SPEED_COLUMNS, speed_rows(learnt), out)
        })
    }
}
