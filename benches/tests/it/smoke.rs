use std::process::Command;

fn tables(args: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_relay-benches"))
        .arg("--smoke")
        .args(args)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_workload_runs_on_the_baselines() {
    let tables = tables(&["compare", "--peers", "axum,floor,nchan"]);
    for workload in ["fanout", "github", "ingest", "paced", "idle"] {
        assert!(tables.contains(&format!("| {workload}, ")), "{tables}");
    }
    assert!(tables.contains("nchan |") || tables.contains("nchan is left out"), "{tables}");
}
