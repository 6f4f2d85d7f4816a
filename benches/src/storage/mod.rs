//! The SQLite store: durable ingest beside Redis, and what a long history costs.

mod backlog;
mod redis;

use anyhow::Result;

pub use self::redis::is_installed as has_redis;
use crate::report::{Table, figure, median};
use crate::suite::Suite;
use crate::{Peer, Workload};

const DURABLE: Workload = Workload { name: "64 connections", subscribers: 0, ..Workload::INGEST };
const ALONE: Workload = Workload { name: "1 connection", publishers: 1, events: 3_000, ..DURABLE };

impl Suite {
    /// Events a second that are acknowledged after an fsync, by Redis and by the relay.
    pub fn durable_ingest(&self) -> Result<Table> {
        let mut table = Table::new("Events a second", ["Redis", "relay", "Ratio"]);
        let spread = Workload { name: "64 connections, two cores", ..DURABLE };
        for (workload, cores) in [(DURABLE, 1), (spread, 2), (ALONE, 1)] {
            let workload = if self.smoke { workload.tiny() } else { workload };
            let (cores, mut redis, mut relay) =
                (self.cores.for_server(cores), Vec::new(), Vec::new());
            for _ in 0..self.runs {
                let walls = [
                    redis::measure(cores, &workload)?,
                    Peer::Sqlite.measure(&self.programs, cores, workload)?.wall,
                ];
                eprintln!("{}, Redis and relay: {walls:.0?}", workload.name);
                redis.push(workload.events as f64 / walls[0].as_secs_f64());
                relay.push(workload.events as f64 / walls[1].as_secs_f64());
            }
            let (redis, relay) = (median(redis), median(relay));
            table.row(workload.name, [figure(redis), figure(relay), figure(relay / redis) + "×"]);
        }
        Ok(table)
    }

    /// What starting, resuming and replaying cost with a short history and with a long one.
    pub fn long_history(&self) -> Result<Table> {
        let sizes = if self.smoke { [200, 400] } else { [10_000, 1_000_000] };
        let mut table = Table::new("Stored events", sizes.map(|events| figure(events as f64)));
        let mut columns = Vec::new();
        for events in sizes {
            let backlog = backlog::Backlog::store(events)?;
            let runs = (0..self.runs)
                .map(|_| backlog.measure(&self.programs.relay, self.cores.for_server(1)));
            columns.push(runs.collect::<Result<Vec<_>>>()?);
        }
        for (row, label) in backlog::FIGURES.into_iter().enumerate() {
            table.row(
                label,
                columns.iter().map(|runs| figure(median(runs.iter().map(|run| run[row])))),
            );
        }
        Ok(table)
    }
}
