//! The gRPC port: the service, health and reflection.

use std::sync::Arc;

use axum::Router;
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use tonic::Status;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_reflection::server::{Builder, Error};

use super::error::oversize_as_exhausted;
use super::gatekeeper::{self, Gatekeeper};
use super::service::Service;
use crate::proto::DESCRIPTORS;
use crate::proto::scheduler_service_server::{SERVICE_NAME, SchedulerServiceServer};

pub async fn router(service: Service, gatekeeper: Arc<Gatekeeper>) -> Result<Router, Error> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status(SERVICE_NAME, ServingStatus::Serving).await;
    let shutdown = service.shutdown.clone();
    tokio::spawn(async move {
        shutdown.cancelled().await;
        for name in ["", SERVICE_NAME] {
            reporter.set_service_status(name, ServingStatus::NotServing).await;
        }
    });
    let reflection = || {
        Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let limit = service.message_bytes;
    let routes = Routes::new(SchedulerServiceServer::new(service).max_decoding_message_size(limit))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(routes
        .into_axum_router()
        .layer(map_response(recode))
        .layer(from_fn_with_state(gatekeeper, gatekeeper::admit)))
}

async fn recode(mut response: Response) -> Response {
    if let Some(status) = Status::from_header_map(response.headers()).map(oversize_as_exhausted) {
        // A status that was just read from headers can be written to them.
        let _ = status.add_header(response.headers_mut());
        response.extensions_mut().insert(status.code());
    }
    response
}
