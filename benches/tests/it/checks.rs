use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::Result;
use relay_benches::Workload;
use relay_benches::load::{self, Measurement};

const WORKLOAD: Workload =
    Workload { subscribers: 2, events: 3, publishers: 1, ..Workload::FANOUT };

/// Runs the load on a server that sends each subscriber the events of its `plan`, without the
/// first `cut` bytes of each, and then hangs up.
fn run(plan: [&'static [usize]; 2], cut: usize) -> Result<Measurement> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let accept = || BufReader::new(listener.accept().unwrap().0);
        let mut publisher = accept();
        let subscribers = plan.map(|events| {
            let mut subscriber = accept();
            answer(&mut subscriber, 0);
            (subscriber.into_inner(), events)
        });
        let bodies = [(); WORKLOAD.events].map(|()| answer(&mut publisher, WORKLOAD.body_bytes));
        for (mut subscriber, events) in subscribers {
            let stream: Vec<_> =
                events.iter().flat_map(|event| &bodies[*event][cut..]).copied().collect();
            let _ = subscriber.write_all(&stream);
        }
    });
    load::run(address, std::process::id(), WORKLOAD)
}

fn answer(client: &mut BufReader<TcpStream>, body_bytes: usize) -> Vec<u8> {
    client.lines().find(|line| line.as_ref().unwrap().is_empty());
    let mut body = vec![0; body_bytes];
    client.read_exact(&mut body).unwrap();
    client.get_mut().write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
    body
}

#[test]
fn any_order_passes_if_all_subscribers_share_it() {
    assert_eq!(run([&[1, 0, 2], &[1, 0, 2]], 0).unwrap().deliveries, 6);
}

#[test]
fn a_faulty_run_has_no_figure() {
    let fault = |second, cut| run([&[0, 1, 2], second], cut).unwrap_err().to_string();
    assert_eq!(fault(&[0, 2], 0), "a stream ended with 1 events missing");
    assert_eq!(fault(&[0, 1, 1, 2], 0), "event 1 arrived twice");
    assert_eq!(fault(&[0, 2, 1], 0), "two subscribers got the events in different orders");
    assert_eq!(fault(&[0, 1, 2], 100), "a stream was 300 bytes shorter than its bodies");
}
