use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use dagstow::proto::scheduler_service_client::SchedulerServiceClient;
use serde_json::{Value, json};
use tonic::transport::Channel;

use super::{dagstow, fork, nodes};

pub type Client = SchedulerServiceClient<Channel>;

/// `dagstow serve` on ports of the system's choice. It is killed when dropped.
pub struct Server {
    child: Child,
    log: Mutex<Receiver<String>>,
    pub grpc: String,
    pub http: String,
}

impl Server {
    pub fn start(flags: &str) -> Self {
        Self::launch(&mut Self::command(flags))
    }

    pub fn command(flags: &str) -> Command {
        let mut command = dagstow(&format!("serve --log-format json {flags}"));
        command.env("DAGSTOW_GRPC_ADDR", "127.0.0.1:0").env("DAGSTOW_HTTP_ADDR", "127.0.0.1:0");
        command
    }

    pub fn launch(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut addresses = log.by_ref().filter_map(|line| {
            let entry: Value = serde_json::from_str(&line).expect(&line);
            assert_ne!(entry["level"], "ERROR", "{line}");
            Some(entry["address"].as_str()?.to_owned())
        });
        let (grpc, http) = (addresses.next().unwrap(), addresses.next().unwrap());
        let (sender, receiver) = channel();
        std::thread::spawn(move || log.for_each(|line| drop(sender.send(line))));
        Self { child, log: receiver.into(), grpc, http }
    }

    /// Reads the log up to a line that holds `words`.
    #[track_caller]
    pub fn await_log(&self, words: &str) {
        let log = self.log.lock().unwrap();
        while !log.recv_timeout(Duration::from_secs(60)).expect(words).contains(words) {}
    }

    /// With [`nodes`] and a [`fork`] called `w` that has three children.
    pub fn with_workflow(flags: &str) -> Self {
        let server = Self::start(flags);
        server.call("UpdateNodes", json!({"upsert": nodes()}));
        server.call("SubmitWorkflow", json!({"workflow": fork("w", 3)}));
        server
    }

    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.grpc)).unwrap().connect().await.unwrap()
    }

    pub async fn client(&self) -> Client {
        Client::new(self.channel().await)
    }

    /// A command that talks to this server.
    pub fn cli(&self, words: &str) -> Command {
        let mut command = dagstow(words);
        command.env("DAGSTOW_SERVER", &self.grpc);
        command
    }

    /// A GET, or with a body a POST. Returns the status and the text.
    pub fn fetch(
        &self,
        path: &str,
        headers: &[(&str, &str)],
        body: Option<&str>,
    ) -> Result<(u16, String), ureq::Error> {
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .build()
            .new_agent();
        let request = ureq::http::Request::builder().uri(format!("http://{}{path}", self.http));
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let mut response = match body {
            Some(body) => agent.run(request.method("POST").body(body)?)?,
            None => agent.run(request.body(())?)?,
        };
        Ok((response.status().as_u16(), response.body_mut().read_to_string()?))
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        self.fetch(path, &[], None).unwrap()
    }

    pub fn post(&self, path: &str, body: Value) -> (u16, Value) {
        let (status, text) = self.fetch(path, &[], Some(&body.to_string())).unwrap();
        (status, serde_json::from_str(&text).expect(&text))
    }

    /// A call over HTTP that must succeed.
    #[track_caller]
    pub fn call(&self, method: &str, request: Value) -> Value {
        let (status, answer) = self.post(&format!("/v1/{method}"), request);
        assert_eq!(status, 200, "{answer}");
        answer
    }

    pub fn report(&self, name: &str, task: &str, state: &str) -> Value {
        let events = json!([{"task": task, "state": format!("TASK_STATE_{state}")}]);
        self.call("ReportTasks", json!({"name": name, "events": events}))
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.wait();
    }
}
