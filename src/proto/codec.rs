//! Refuses requests that would take far more memory than their size suggests.
//!
//! An empty task is two bytes on the wire and hundreds in memory, so a limit on bytes is not enough.

use std::collections::HashMap;
use std::sync::LazyLock;

use prost::Message;
use prost::bytes::Buf;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost_types::{DescriptorProto, FileDescriptorSet};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstDecoder, ProstEncoder};

use super::DESCRIPTORS;

const LEAST_ALLOWED: usize = 4 << 20;
const BYTES_PER_MESSAGE: usize = 16;

/// For each type of message, the type of each field that is a message. No type holds itself.
static NESTING: LazyLock<HashMap<String, HashMap<u32, String>>> = LazyLock::new(|| {
    let files = FileDescriptorSet::decode(DESCRIPTORS).expect("the build made them").file;
    let named =
        |scope: &str, message: DescriptorProto| (format!("{scope}.{}", message.name()), message);
    let messages = files.into_iter().flat_map(|file| file.message_type);
    let mut open: Vec<_> = messages.map(|message| named(".dagstow.v1", message)).collect();
    let mut nesting = HashMap::new();
    while let Some((name, message)) = open.pop() {
        open.extend(message.nested_type.into_iter().map(|inner| named(&name, inner)));
        let fields = message
            .field
            .into_iter()
            .filter_map(|field| Some((field.number? as u32, field.type_name?)));
        nesting.insert(name, fields.collect());
    }
    nesting
});

/// Whether a request of so many bytes may hold so many messages.
pub fn check_density(messages: usize, bytes: usize) -> Result<(), String> {
    match LEAST_ALLOWED.max(bytes / BYTES_PER_MESSAGE) {
        limit if messages > limit => {
            Err(format!("it has more than {limit} tasks, edges and other parts"))
        }
        _ => Ok(()),
    }
}

/// Counts the messages inside one of type `name`, up to the first fault.
fn count_messages(name: &str, mut bytes: &[u8], count: &mut usize) -> Option<()> {
    let fields = NESTING.get(name)?;
    while !bytes.is_empty() {
        let (number, wire_type) = decode_key(&mut bytes).ok()?;
        match fields.get(&number).filter(|_| wire_type == WireType::LengthDelimited) {
            Some(inner) => {
                let length = decode_varint(&mut bytes).ok()?.try_into().ok()?;
                *count += 1;
                count_messages(inner, bytes.split_off(..length)?, count);
            }
            None => skip_field(wire_type, number, &mut bytes, DecodeContext::default()).ok()?,
        }
    }
    Some(())
}

#[derive(Default)]
pub struct Guarded<T>(T);

/// What the generated client and server use.
pub type GuardedCodec<Out, In> = Guarded<ProstCodec<Out, In>>;

impl<Out: Message + 'static, In: Message + Default + 'static> Codec for GuardedCodec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = ProstEncoder<Out>;
    type Decoder = Guarded<ProstDecoder<In>>;

    fn encoder(&mut self) -> Self::Encoder {
        self.0.encoder()
    }

    fn decoder(&mut self) -> Self::Decoder {
        Guarded(self.0.decoder())
    }
}

impl<In: Message + Default> Decoder for Guarded<ProstDecoder<In>> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf) -> Result<Option<In>, Status> {
        let (bytes, name) = (buffer.chunk(), std::any::type_name::<In>().rsplit("::").next());
        if let Some(name) =
            name.filter(|name| name.ends_with("Request") && bytes.len() > 2 * LEAST_ALLOWED)
        {
            let mut messages = 0;
            count_messages(&format!(".dagstow.v1.{name}"), bytes, &mut messages);
            check_density(messages, bytes.len())
                .map_err(|cause| Status::invalid_argument(format!("the request: {cause}")))?;
        }
        self.0.decode(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::{Edge, PlanRequest, Task, Workflow};

    #[test]
    fn messages_are_counted_at_any_depth_and_texts_are_not() {
        let task = Task {
            id: "\n\0".to_owned(),
            resources: [("gpu".to_owned(), 1.0)].into(),
            ..Task::default()
        };
        let workflow = Workflow {
            tasks: vec![task; 3],
            edges: vec![Edge::default(); 5],
            ..Workflow::default()
        };
        let bytes =
            PlanRequest { workflow: Some(workflow), ..PlanRequest::default() }.encode_to_vec();
        let mut count = 0;
        count_messages(".dagstow.v1.PlanRequest", &bytes, &mut count).unwrap();
        assert_eq!(count, 1 + 3 * 2 + 5);
    }
}
