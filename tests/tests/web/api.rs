//! `/api/v1`, and its tokens.

use super::*;

const POLICY: &str = "[[policy]]\nname = 'open'\ncallees = []\nfilter = false\n";

fn call(lab: &Lab, token: &str, method: &str, path: &str, body: Value) -> Reply {
    let (header, body) = (format!("Authorization: Bearer {token}"), body.to_string());
    let flags = [
        &["-H", &header][..usize::from(!token.is_empty()) * 2],
        &["--json", &body][..usize::from(method == "POST") * 2],
    ];
    http::request(&lab.gateway, method, &format!("{SITE}/api/v1{path}"), &flags.concat()).unwrap()
}

/// Every item, page after page.
fn all(lab: &Lab, token: &str, path: &str, key: &str) -> Vec<Value> {
    let (mut items, mut after) = (Vec::new(), String::new());
    loop {
        let page = call(lab, token, "GET", &format!("{path}{after}"), Value::Null).json();
        let part = page[key].as_array().unwrap_or_else(|| panic!("{page}"));
        assert!(part.len() <= 2, "{page}");
        items.extend(part.iter().cloned());
        match page["next"].as_str() {
            Some(next) => after = format!("&after={next}"),
            None => return items,
        }
    }
}

#[test]
fn every_route_takes_its_role_and_no_less() {
    let (lab, _daemon) = running(POLICY);
    let tokens = ["view", "lists", "admin"].map(|role| token(&lab, role, role));
    let description = get(&lab, "/api/v1/openapi.json", &[]).json();
    let mut routes = 0;
    for (path, methods) in description["paths"].as_object().unwrap() {
        let path = path.strip_prefix("/api/v1").unwrap();
        for method in methods.as_object().unwrap().keys().filter(|_| path != "/openapi.json") {
            let needed = match (method.as_str(), path) {
                ("get", _) => 0,
                (_, "/block" | "/allow" | "/reports") => 1,
                _ => 2,
            };
            let status =
                |token: &str| call(&lab, token, &method.to_uppercase(), path, json!({})).status;
            assert_eq!([status(""), status("spit_guess")], [401, 401], "{method} {path}");
            for (rank, token) in tokens.iter().enumerate() {
                // An operation that needs a field has been given none.
                let expected: &[u16] = if rank < needed { &[403] } else { &[200, 400] };
                assert!(expected.contains(&status(token)), "{method} {path} as {rank}");
            }
            routes += 1;
        }
    }
    assert_eq!(routes, 18);
}

#[test]
fn a_change_is_in_force_and_recorded_and_a_token_is_kept_only_as_a_hash() {
    let (lab, mut daemon) = running(POLICY);
    let (line, portal) = (Line::new(&lab), token(&lab, "portal", "admin"));
    let change = |method: &str, path: &str, body: Value| call(&lab, &portal, method, path, body);
    let entry =
        json!({ "identity": "312 555 0199", "reason": "pest", "expires": "2h", "to": DESK });
    assert_eq!(change("POST", "/block", entry).json()["entry"]["to"], DESK);
    assert!(!line.rings(PEST));
    assert_eq!(
        change("GET", &format!("/explain?identity={PEST}&to={DESK}"), Value::Null).json()["blocked"],
        true
    );
    assert_eq!(
        change("POST", "/policies", json!({ "callee": DESK, "policy": "open" })).status,
        200
    );
    assert_eq!(change("DELETE", &format!("/policies?callee={DESK}"), Value::Null).status, 200);
    assert_eq!(change("DELETE", &format!("/block?identity={PEST}"), Value::Null).status, 404);
    assert_eq!(
        change("DELETE", &format!("/block?identity={PEST}&to={DESK}"), Value::Null).status,
        200
    );
    assert!(line.rings(PEST));
    assert_eq!(change("POST", "/reports", json!({ "caller": PEST, "callee": DESK })).status, 200);
    assert!(!line.rings(PEST));
    for (body, status, cause) in [
        (json!({ "identity": "1001" }), 422, "too short"),
        (json!({ "identity": "198.51.100.0/24" }), 422, "covers the trunk"),
        (json!({ "identity": PEST, "expires": "2020-01-01" }), 422, "in the past"),
        (json!({ "identity": PEST, "too": DESK }), 400, "unknown field"),
        (json!({ "identity": PEST, "reason": "x".repeat(20_000) }), 413, "longer than"),
    ] {
        let reply = change("POST", "/block", body);
        assert!(reply.status == status && reply.body.contains(cause), "{reply:?}");
    }
    let events = lab.events().unwrap();
    let kinds: Vec<_> =
        events.iter().filter(|it| it["token"] == "portal").map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["block", "policy", "policy", "unblock", "report"]);

    daemon.stop(Signal::SIGKILL).unwrap();
    let stored =
        String::from_utf8_lossy(&std::fs::read(lab.path("state/spit.db")).unwrap()).into_owned();
    assert!(!(stored + &daemon.log()).contains(&portal[5..]));
    let _daemon = lab.daemon_with(CONFIG).unwrap();
    assert_eq!(change("GET", "/status", Value::Null).status, 200);
    assert!(lab.cli(&["token", "add", "portal"]).is_err());
    lab.cli(&["token", "remove", "portal"]).unwrap();
    assert_eq!(change("GET", "/status", Value::Null).status, 401);
    assert_eq!(lab.json(&["token", "list"]).unwrap(), json!([]));
}

#[test]
fn pages_give_each_item_once() {
    let (lab, _daemon) = running(&format!(
        "{POLICY}[[customer]]\nname = 'a'\nhosts = '192.0.2.1'\n[[customer]]\nname = 'b'\nhosts = '192.0.2.2'"
    ));
    let (line, token) = (Line::new(&lab), token(&lab, "reader", "view"));
    let numbers: Vec<String> = (0..5).map(|end| format!("+1415555010{end}")).collect();
    for number in &numbers {
        assert!(line.rings(number));
        lab.cli(&["block", "add", number, "--to", DESK]).unwrap();
        lab.cli(&["report", number, "--by", BAKERY]).unwrap();
        lab.cli(&["policy", "set", number, "open"]).unwrap();
    }
    let field = |path: &str, key: &str, name: &str| -> Vec<String> {
        all(&lab, &token, path, key)
            .iter()
            .map(|it| it[name].as_str().unwrap().to_owned())
            .collect()
    };
    assert!(field("/calls?limit=2", "calls", "caller").iter().eq(numbers.iter().rev()));
    assert_eq!(field("/calls?limit=2&search=555-0103", "calls", "caller"), numbers[3..4]);
    assert_eq!(
        field("/block?limit=2", "entries", "identity"),
        [&numbers[..], &numbers[..]].concat()
    );
    assert_eq!(field("/block?limit=1&search=0102", "entries", "origin"), ["report", "operator"]);
    assert_eq!(field("/policies?limit=2", "policies", "callee"), numbers);
    assert_eq!(field("/reports?limit=2", "reports", "caller").len(), 5);
    assert_eq!(field("/traffic?limit=2", "traffic", "name").len(), 3);
}

#[test]
fn schemathesis_finds_no_fault() {
    let (lab, _daemon) = running(POLICY);
    let (line, token) = (Line::new(&lab), token(&lab, "tester", "admin"));
    assert!(line.rings(PEST));
    // No schema can say which texts are numbers, so those that are none get the 422 that is described.
    let config =
        "[checks.positive_data_acceptance]\nexpected-statuses = ['2xx', 401, 403, 404, 422]";
    let mut command =
        Command::new(concat!(env!("CARGO_TARGET_TMPDIR"), "/schemathesis/bin/schemathesis"));
    command.current_dir(lab.path("")).env("NO_PROXY", "*").env("no_proxy", "*");
    command.arg("--config-file").arg(lab.write("schemathesis.toml", config).unwrap());
    command.args([
        "run",
        &format!("{SITE}/api/v1/openapi.json"),
        "-H",
        &format!("Authorization: Bearer {token}"),
    ]);
    command.args([
        "--checks",
        "all",
        "--phases",
        "examples,coverage,fuzzing",
        "--max-examples",
        "10",
        "--seed",
        "1",
    ]);
    assert_says(&lab.gateway.enter(|| output(&mut command)).unwrap(), &["Tested: 18"]);
}

#[test]
fn off_loopback_it_serves_tls_or_warns_and_a_key_closes_the_page() {
    let lab = Lab::new().unwrap();
    let open = format!("http = '{GATEWAY}:9160'\n");
    let mut daemon = lab.daemon_with(&open).unwrap();
    assert_says(&daemon.log(), &["without TLS", "web.login"]);
    let status =
        |url: String, flags: &[&str]| http::request(&lab.world, "GET", &url, flags).unwrap().status;
    let plain = |path: &str| status(format!("http://{GATEWAY}:9160{path}"), &[]);
    assert_eq!(["/", "/metrics", "/calls", "/allowed"].map(plain), [200, 200, 401, 401]);
    let bearer = format!("Authorization: Bearer {}", token(&lab, "prometheus", "view"));
    daemon.stop(Signal::SIGTERM).unwrap();

    let [key, certificate] = spit_lab::tls::certificate(&lab, &GATEWAY.to_string()).unwrap();
    let daemon = lab
        .daemon_with(&format!(
            "{open}[web]\nlogin = true\nkey = {key:?}\ncertificate = {certificate:?}"
        ))
        .unwrap();
    assert!(!daemon.log().contains("without TLS"));
    let (url, trust) =
        (|path: &str| format!("https://{GATEWAY}:9160{path}"), certificate.to_str().unwrap());
    for path in ["/", "/metrics", "/details", "/explain?caller=%2B13125550199"] {
        assert_eq!(status(url(path), &["--cacert", trust]), 401);
        assert_eq!(status(url(path), &["--cacert", trust, "-H", &bearer]), 200);
    }
    let renewed = spit_lab::tls::certificate(&lab, &GATEWAY.to_string()).unwrap();
    renewed
        .iter()
        .zip([&key, &certificate])
        .for_each(|(new, old)| std::fs::rename(new, old).unwrap());
    let form = format!("token={}", bearer.rsplit(' ').next().unwrap());
    let reply =
        http::request(&lab.world, "POST", &url("/login"), &["--cacert", trust, "-d", &form])
            .unwrap();
    assert_says(&reply.head, &["HttpOnly", "SameSite=Strict", "Secure"]);
}
