//! The identity of a Kubernetes object.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

pub type Uid = String;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ObjectId {
    pub namespace: String,
    pub name: String,
    pub uid: Uid,
}

impl From<&ObjectMeta> for ObjectId {
    fn from(metadata: &ObjectMeta) -> Self {
        let [namespace, name, uid] = [&metadata.namespace, &metadata.name, &metadata.uid]
            .map(|part| part.clone().unwrap_or_default());
        Self { namespace, name, uid }
    }
}
