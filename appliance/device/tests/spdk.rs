//! SPDK's bdevs. SPDK starts once in a process, so one test opens them all.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::sched::sched_getaffinity;
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::conformance::{Driver, check};
use super::*;

fn send(socket: &Path, method: &str, params: Value) -> UnixStream {
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    stream.write_all(request.to_string().as_bytes()).unwrap();
    stream
}

fn answer(stream: UnixStream) -> Value {
    let mut reply: Value = serde_json::Deserializer::from_reader(stream).into_iter().next().unwrap().unwrap();
    assert!(reply["error"].is_null(), "{reply}");
    reply["result"].take()
}

fn inject(socket: &Path, operation: &str, error: &str, count: u32) {
    let params = json!({"name": "EE_disk", "io_type": operation, "error_type": error, "num": count});
    answer(send(socket, "bdev_error_inject_error", params));
}

#[test]
fn bdevs_conform_and_report_faults_and_removal() {
    let folder = tempfile::tempdir().unwrap();
    let [file, json, socket] = ["flash", "spdk.json", "rpc"].map(|name| folder.path().join(name));
    std::fs::File::create(&file).unwrap().set_len(DEVICE_BYTES).unwrap();
    let configuration = json!({"ripcache": {"rpc_socket": socket}, "subsystems": [{"subsystem": "bdev", "config": [
        {"method": "bdev_aio_create", "params": {"name": "disk", "filename": file, "block_size": 4096}},
        {"method": "bdev_error_create", "params": {"base_name": "disk"}},
    ]}]});
    std::fs::write(&json, configuration.to_string()).unwrap();

    let cores = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let specs = ["spdk:malloc:16M", "spdk:bdev:EE_disk"].map(|spec| spec.parse().unwrap());
    let options = OpenOptions { spdk_json: Some(json), workers: 3, ..OpenOptions::default() };
    let devices = open_all(&specs, &options).unwrap();
    assert_eq!(sched_getaffinity(Pid::from_raw(0)).unwrap(), cores);
    assert!(fixed_memory().contains(&("SPDK malloc bdevs", DEVICE_BYTES as usize)));
    assert!(devices[0].info().volatile && !devices[1].info().volatile);
    assert!(matches!(open_one(path_spec(&file, None), &options), Err(DeviceError::InUse { .. })));

    devices.iter().for_each(|device| check(&**device, "spdk"));
    the_modules_are_linked_and_nvme_flushes(&socket);
    injected_faults_reach_the_caller(&*devices[1], &socket);
    a_removed_bdev_fails_and_is_let_go(&*devices[1], &socket);
    let mut survivor = Driver::new(&*devices[0]);
    survivor.succeed(vec![survivor.read(0, 4096)]);
}

fn the_modules_are_linked_and_nvme_flushes(socket: &Path) {
    let methods = answer(send(socket, "rpc_get_methods", json!({}))).to_string();
    for method in ["bdev_nvme_attach_controller", "bdev_delay_create", "bdev_raid_create", "bdev_lvol_create"]
    {
        assert!(methods.contains(method), "{method} is missing");
    }
    let configuration = answer(send(socket, "framework_get_config", json!({"name": "bdev"})));
    assert!(configuration.to_string().contains("\"enable_flush\":true"));
}

fn injected_faults_reach_the_caller(device: &dyn Device, socket: &Path) {
    let mut driver = Driver::new(device);
    inject(socket, "read", "failure", 1);
    assert!(driver.run(vec![driver.read(0, 4096)])[0].result.is_err());
    inject(socket, "write", "failure", 1);
    assert!(driver.run(vec![driver.write(0, 4 << 20, false)])[0].result.is_err());

    // Only a durable write flushes.
    inject(socket, "flush", "failure", 1);
    driver.succeed(vec![driver.write(0, 4096, false)]);
    assert!(driver.run(vec![driver.write(0, 4096, true)])[0].result.is_err());

    inject(socket, "read", "nomem", 3);
    driver.succeed((0..16).map(|page| driver.read(page * 4096, 4096)).collect());
}

fn a_removed_bdev_fails_and_is_let_go(device: &dyn Device, socket: &Path) {
    let mut driver = Driver::new(device);
    let deletion = send(socket, "bdev_aio_delete", json!({"name": "disk"}));
    std::thread::scope(|scope| {
        // SPDK answers only when every channel and the descriptor are closed.
        let deleted = scope.spawn(|| answer(deletion));
        let start = Instant::now();
        while !deleted.is_finished() {
            driver.run(vec![driver.read(0, 4096)]);
            assert!(start.elapsed() < Duration::from_secs(60));
        }
    });
    let error = driver.run(vec![driver.read(0, 4096)]).remove(0).result.unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENODEV));
    assert!(device.channel().is_err());
}
