//! The numbers that stand for enums in records. A number never changes its meaning.

use super::error::{StoreError, damaged};
use crate::live::request::Pace;
use crate::live::state::{Cause, TaskState};
use crate::model::{Model, Operator, Storage, TaintEffect};
use crate::planner::{Algorithm, Effort};

pub trait Coded: Sized {
    fn code(self) -> u32;
    fn from_code(code: u32) -> Result<Self, StoreError>;
}

macro_rules! codes {
    ($($kind:ident { $($variant:ident = $code:literal),+ })+) => {$(
        impl Coded for $kind {
            fn code(self) -> u32 {
                match self { $(Self::$variant => $code),+ }
            }

            fn from_code(code: u32) -> Result<Self, StoreError> {
                match code {
                    $($code => Ok(Self::$variant),)+
                    _ => Err(damaged(format!("{code} is no {}", stringify!($kind)))),
                }
            }
        }
    )+};
}

codes! {
    Algorithm { Auto = 0, DagHetPart = 1, DagHetMem = 2 }
    Cause {
        Added = 0, NodeLost = 1, NodeChanged = 2, Failed = 3, OutOfMemory = 4, DataLost = 5,
        FrontEnd = 6, Rebalanced = 7
    }
    Effort { Default = 0, Fast = 1, Thorough = 2 }
    Model { Task = 0, Block = 1 }
    Operator { In = 0, NotIn = 1, Exists = 2, DoesNotExist = 3, Gt = 4, Lt = 5 }
    Pace { Plan = 0, Released = 1, Requested = 2 }
    Storage { Memory = 0, Disk = 1 }
    TaintEffect { NoSchedule = 0, PreferNoSchedule = 1, NoExecute = 2 }
    TaskState {
        Pending = 0, Released = 1, Running = 2, Succeeded = 3, Skipped = 4, Abandoned = 5,
        Cancelled = 6
    }
}
