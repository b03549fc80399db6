//! The browser viewer and WHIP: in real Chromium, where a script holds the assertions, and by plain HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use nowcam_tests::{Scene, wait_until};

const OFFER: &str = include_str!("../../tools/offer.sdp");

fn play(script: &str, scenario: &str) {
    let command = format!("timeout 600 $ROOT/tests/tools/{script} {scenario}");
    println!("{}", Scene::default().text(&command));
}

fn in_chromium(scenario: &str) {
    play("web_viewer.py", scenario);
}

#[test]
fn the_page_plays_says_what_is_wrong_and_reconnects() {
    in_chromium("watching");
}

#[test]
fn the_page_drives_and_talks_only_with_its_own_token_over_https() {
    in_chromium("driving");
}

#[test]
fn the_page_names_a_stalled_camera_a_proxy_and_another_sender() {
    in_chromium("troubles");
}

#[test]
fn the_page_shows_a_lasting_delay_and_keeps_a_slow_stream() {
    in_chromium("delays");
}

#[test]
fn tiles_swap_by_click_tap_and_key_beside_telemetry_and_the_guard_follows_the_large_one() {
    play("web_cameras.py", "tiles");
}

#[test]
fn the_example_dashboard_watches_drives_and_uses_each_mode_from_another_origin() {
    play("web_cameras.py", "dashboard");
}

#[test]
fn the_page_shows_the_delay_by_stage_and_saves_a_snapshot() {
    play("web_delay.py", "stages");
}

#[test]
fn a_browser_and_a_window_set_a_real_camera_s_controls_and_a_hub_records_mcap() {
    // Its first run fetches a kernel, which it cannot from the scenario's own network.
    Scene::default().text("$ROOT/scripts/camera-vm true");
    play("web_delay.py", "controls");
}

#[test]
fn no_menu_keeps_a_key_going_and_keys_that_are_held_go_on() {
    play("web_keys.py", "menus");
}

#[test]
fn keys_held_all_along_or_pressed_during_a_hang_move_nothing() {
    play("web_keys.py", "presses");
}

#[test]
fn three_browsers_watch_beside_a_receiver_and_free_their_places_and_memory() {
    in_chromium("crowd");
}

/// `scripts/test` leaves this out where MediaMTX is missing.
#[test]
fn chromium_watches_through_mediamtx_also_after_its_restart() {
    in_chromium("mediamtx");
}

#[test]
fn a_robot_behind_a_nat_is_driven_through_a_hub_and_stops_when_that_dies_or_the_link_ends() {
    play("web_hub.py", "driving");
}

#[test]
fn a_hub_lists_its_robots_and_a_link_opens_only_its_own() {
    play("web_hub.py", "fleet");
}

#[test]
fn with_udp_blocked_the_pages_of_a_hub_and_of_a_sender_watch_and_drive_over_tcp() {
    play("web_hub.py", "firewall");
}

/// `scripts/test` leaves this out where the git history is missing.
#[test]
fn the_released_programs_work_through_a_hub_which_encodes_for_a_slow_watcher() {
    play("web_hub.py", "watchers");
}

#[test]
fn a_hub_gets_renews_and_keeps_its_certificate() {
    play("web_hub.py", "acme");
}

/// `scripts/test` leaves this out where MediaMTX is missing.
#[test]
fn a_hub_publishes_each_robot_to_mediamtx() {
    play("web_hub.py", "mediamtx");
}

/// Sends the text, and returns all that comes back.
fn exchange(port: u16, request: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), Vec::new());
    // The server may answer and close before it has read all.
    drop((stream.write_all(request.as_bytes()), stream.read_to_end(&mut reply)));
    String::from_utf8_lossy(&reply).into()
}

fn post(token: &str, kind: &str, body: &str) -> String {
    let headers = format!(
        "Authorization: Bearer {token}\r\nContent-Type: {kind}\r\nContent-Length: {}",
        body.len()
    );
    format!(
        "POST /whep HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n\r\n{body}"
    )
}

#[test]
fn bad_requests_get_a_clear_status_and_disturb_no_stream_and_the_log_holds_no_token() {
    let (scene, sdp) = (Scene::default(), "application/sdp");
    let (sender, port) = (scene.sender("--web 127.0.0.1:$P1"), scene.port + 1);
    let receiver = scene.receiver("--stats r.json");
    scene.await_pictures("r.json", 1);
    let link = scene.text("nowcam-sender --web 127.0.0.1:$P1 --web-link");
    let token = link.trim().split(['#']).nth(1).unwrap().split('.').next().unwrap();
    let get = |path: &str| format!("GET {path} HTTP/1.1\r\nConnection: close\r\n\r\n");
    for (request, status) in [
        (get("/"), "200"),
        (get("/../../etc/passwd"), "404"),
        (get("/whep"), "405"),
        ("\x16\x03junk\r\n\r\n".into(), "400"),
        (format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(40_000)), "431"),
        ("GET / HTTP/1.1\r\nHost: slow".into(), "408"),
        (post(token, sdp, OFFER).replace(OFFER, "v=0"), "408"),
        (post("", sdp, OFFER), "401"),
        (post(&"A".repeat(token.len()), sdp, OFFER), "401"),
        (post(token, "text/plain", OFFER), "415"),
        (post(token, sdp, "v=0\r\n"), "400"),
        (post(token, sdp, &OFFER.replace("H264", "H266")), "400"),
        (post(token, sdp, &"a".repeat(66_000)), "413"),
        (post(token, sdp, OFFER), "201"),
    ] {
        let reply = exchange(port, &request);
        assert_eq!(reply.split(' ').nth(1), Some(status), "{request:.200}\n{reply}");
    }
    let idle: Vec<_> = (0..40).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    let mut reply = String::new();
    idle[39].try_clone().unwrap().read_to_string(&mut reply).unwrap();
    assert!(reply.contains(" 429 "), "{reply}");

    scene.await_pictures("r.json", 1);
    assert!(!sender.log().contains(token) && sender.log().contains("--web-link"));
    assert_eq!(receiver.log().matches("connected").count(), 1);
}

/// Takes one request, and returns its first line and when it came.
fn answer(server: &TcpListener, status_and_headers: &str) -> (String, Instant) {
    let mut accepted = None;
    wait_until("a request", || {
        accepted = server.accept().ok();
        accepted.is_some()
    });
    let (mut stream, came) = (BufReader::new(accepted.unwrap().0), Instant::now());
    let head: Vec<_> =
        (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)).unwrap_or("0");
    stream.read_exact(&mut vec![0; header("content-length: ").parse().unwrap()]).unwrap();
    assert_eq!(header("authorization: "), "Bearer secret");
    write!(stream.get_mut(), "HTTP/1.1 {status_and_headers}\r\nContent-Length: 0\r\n\r\n").unwrap();
    (head[0].clone(), came)
}

#[test]
fn whip_backs_off_follows_a_redirect_and_deletes_a_session_that_it_cannot_use() {
    let scene = Scene::default();
    let server = TcpListener::bind(("127.0.0.1", scene.port + 1)).unwrap();
    server.set_nonblocking(true).unwrap();
    scene.write("token", "secret\n");
    let sender = scene.sender("--whip http://127.0.0.1:$P1/in --whip-token-file token");
    let (_, refused) = answer(&server, "503 Busy\r\nRetry-After: 2");
    let (_, again) = answer(&server, "401 Unauthorized");
    assert!((again - refused).as_secs() >= 2);
    let replies =
        ["307 Moved\r\nLocation: /other/in", "201 Created\r\nLocation: session/7", "200 OK"];
    assert_eq!(
        replies.map(|reply| answer(&server, reply).0),
        ["POST /in HTTP/1.1", "POST /other/in HTTP/1.1", "DELETE /other/session/7 HTTP/1.1"]
    );
    assert!(sender.log().contains("cannot publish") && !sender.log().contains("secret"));
}
