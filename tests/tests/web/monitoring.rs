//! The dashboard and the alert rules, in a real Prometheus.

use super::*;

#[test]
fn prometheus_scrapes_with_a_token_and_answers_each_query_of_the_dashboard() {
    let (lab, _daemon) = running("[web]\nlogin = true");
    let (line, token) = (Line::new(&lab), token(&lab, "prometheus", "view"));
    let config = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "rule_files": [lab.write("alerts.yml", include_str!("../../../packaging/alerts.yml")).unwrap()],
        "scrape_configs": [{
            "job_name": "spit",
            "authorization": { "credentials": token },
            "static_configs": [{ "targets": ["127.0.0.1:9160"] }],
        }],
    });
    let mut command = Command::new("prometheus");
    command.arg("--config.file").arg(lab.write("prometheus.yml", config.to_string()).unwrap());
    command.args(["--web.listen-address=127.0.0.1:9090", "--storage.tsdb.path=samples"]);
    let mut prometheus = lab.start(&lab.gateway, &mut command).unwrap();
    prometheus.wait_for_log("ready to receive").unwrap();
    let ask = |path: &str, flags: &[&str]| {
        http::request(&lab.gateway, "GET", &format!("http://127.0.0.1:9090/api/v1/{path}"), flags)
            .unwrap()
            .json()
    };

    let dashboard: Value =
        serde_json::from_str(include_str!("../../../packaging/grafana.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let queries: Vec<&str> = panels
        .iter()
        .flat_map(|it| it["targets"].as_array().unwrap())
        .map(|it| it["expr"].as_str().unwrap())
        .collect();
    assert!(queries.len() >= panels.len());
    for query in queries {
        let query =
            format!("query={}", query.replace("$instance", ".*").replace("$__rate_interval", "1m"));
        let has_data = || {
            assert!(line.rings(BAKERY));
            let reply = ask("query", &["-G", "--data-urlencode", &query]);
            assert_eq!(reply["status"], "success", "{reply}");
            Ok(reply["data"]["result"][0]["value"][1]
                .as_str()
                .filter(|value| *value != "NaN")
                .map(drop))
        };
        wait_for(&query, has_data).unwrap();
    }
    let are_healthy = || {
        let rules = ask("rules", &[])["data"]["groups"][0]["rules"].take();
        Ok(rules
            .as_array()
            .filter(|all| all.len() > 10 && all.iter().all(|rule| rule["health"] == "ok"))
            .map(drop))
    };
    wait_for("the rules", are_healthy).unwrap();
}
