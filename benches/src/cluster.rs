//! Two relays on three NATS servers, all on this machine: ingest, and latency between nodes.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use anyhow::Result;

use crate::load::{self, Measurement};
use crate::peers::{ADMIN_KEY, create_channels};
use crate::report::{Table, figure, median};
use crate::suite::Suite;
use crate::{Server, Workload};

const INGEST: Workload = Workload { events: 20_000, ..Workload::INGEST };
const LATENCY: Workload = Workload {
    name: "latency",
    subscribers: 1,
    events: 300,
    publishers: 1,
    rate: Some(100),
    ..Workload::PACED
};

/// Whether `nats-server` is on the path.
pub fn has_nats() -> bool {
    Command::new("nats-server").arg("--version").output().is_ok()
}

impl Suite {
    /// Senders post to one node, and subscribers read from the other.
    pub fn cluster(&self) -> Result<Table> {
        let mut columns = [Vec::new(), Vec::new()];
        for _ in 0..self.runs {
            for (column, sync_interval) in columns.iter_mut().zip(["2m", "always"]) {
                column.push(self.cluster_run(sync_interval)?);
            }
        }
        let mut table = Table::new("`sync_interval`", ["`2m`", "`always`"]);
        let labels = [
            "Events a second",
            "Latency between nodes, median, ms",
            "99th percentile, ms",
            "Deliveries per CPU-second",
            "KiB per idle subscriber",
        ];
        for (row, label) in labels.into_iter().enumerate() {
            table.row(
                label,
                columns.iter().map(|runs| figure(median(runs.iter().map(|run| run[row])))),
            );
        }
        Ok(table)
    }

    fn cluster_run(&self, sync_interval: &str) -> Result<[f64; 5]> {
        // Six processes on few cores: the scheduler places them.
        let cores = self.cores.for_server(self.cores.count());
        let nats = start_nats(cores, sync_interval)?;
        let store = nats
            .iter()
            .map(|server| format!("nats://{}", server.address()))
            .collect::<Vec<_>>()
            .join(",");
        let measure = |workload: Workload| -> Result<Measurement> {
            let workload = if self.smoke { workload.tiny() } else { workload };
            let node = || {
                let node = Server::start(&self.programs.relay, cores, |command, address, _| {
                    command.args([
                        "serve",
                        "--listen",
                        &address.to_string(),
                        "--admin-key",
                        ADMIN_KEY,
                        "--store",
                        &store,
                    ]);
                    command.args(["--max-clients", "10000", "--nats-prefix", workload.name]);
                    Ok(())
                })?;
                // It listens before it has joined, and answers after.
                load::block_on(async {
                    load::Connection::open(node.address())
                        .await?
                        .send(&b"GET /ready HTTP/1.1\r\n\r\n"[..])
                        .await
                })?;
                anyhow::Ok(node)
            };
            let (taking, giving) = (node()?, node()?);
            load::block_on(create_channels(taking.address(), 1))?;
            load::run_across(taking.address(), giving.address(), giving.pid(), workload)
        };
        let (ingest, latency, paced, idle) = (
            measure(INGEST)?,
            measure(LATENCY)?,
            measure(Workload::PACED)?,
            measure(Workload::IDLE)?,
        );
        Ok([
            ingest.deliveries as f64 / ingest.wall.as_secs_f64(),
            latency.p50.as_secs_f64() * 1000.0,
            latency.p99.as_secs_f64() * 1000.0,
            paced.deliveries as f64 / paced.cpu.as_secs_f64(),
            idle.memory as f64 / idle.deliveries as f64 / 1024.0,
        ])
    }
}

fn start_nats(cores: &[usize], sync_interval: &str) -> Result<Vec<Server>> {
    let reserved = (0..3)
        .map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        .collect::<Result<Vec<_>, _>>()?;
    let routes = reserved
        .into_iter()
        .map(|listener| listener.local_addr())
        .collect::<Result<Vec<_>, _>>()?;
    let all: Vec<_> = routes.iter().map(|route| format!("nats://{route}")).collect();
    let start = |route: &std::net::SocketAddr| {
        Server::start("nats-server", cores, |command, address, folder| {
            let (name, config) = (route.port(), folder.join("nats.conf"));
            let settings = format!(
                "server_name: n{name}\nlisten: \"{address}\"\n\
                 jetstream {{ store_dir: {folder:?}, sync_interval: \"{sync_interval}\" }}\n\
                 cluster {{ name: bench, listen: \"{route}\", routes: {all:?} }}\n"
            );
            std::fs::write(&config, settings)?;
            command.arg("--config").arg(config);
            Ok(())
        })
    };
    routes.iter().map(start).collect()
}
