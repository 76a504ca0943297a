//! TLS and passwords.

use super::*;
use spit_lab::redis::ADDRESS;

const PASSWORD: &str = "hunter2-s3cret";

#[test]
fn tls_and_passwords_work_and_no_password_is_shown() {
    let redis = Redis::new().unwrap();
    let labs = [(); 2].map(|()| redis.new_lab().unwrap());
    let files = spit_lab::tls::certificate(&labs[0], &ADDRESS.to_string()).unwrap();
    let [key, certificate] = files.each_ref().map(|it| it.to_str().unwrap());
    let settings = format!(
        "--tls-port 6380 --tls-cert-file {certificate} --tls-key-file {key} \
         --tls-ca-cert-file {certificate} --requirepass {PASSWORD}/right"
    );
    let _server = redis.start(0, &settings.split(' ').collect::<Vec<_>>()).unwrap();
    let own =
        format!("[redis-tls]\nca = {certificate:?}\ncertificate = {certificate:?}\nkey = {key:?}");
    let start = |lab: &Lab, password: &str, tls: &str| {
        let url = format!("rediss://:{PASSWORD}%2F{password}@{ADDRESS}:6380");
        let config = lab.write("spit.toml", format!("redis = '{url}'\n{tls}")).unwrap();
        let mut command = lab.command(&["run", "--config", config.to_str().unwrap()]).unwrap();
        let mut daemon = lab.start(&lab.gateway, command.env("SPIT_LOG", "trace")).unwrap();
        daemon.wait_for_log("ready, and").unwrap();
        daemon
    };
    let shown = |lab: &Lab, daemon: &Process| {
        let status = [lab.cli(&["status"]).unwrap(), lab.cli(&["status", "--json"]).unwrap()];
        let all = status.concat() + &daemon.log() + &json!(lab.events().unwrap()).to_string();
        assert!(!all.contains(PASSWORD), "{all}");
        all
    };
    let [a, b] = &labs;
    for (password, tls, cause) in [("wrong", &*own, "password"), ("right", "", "ertificate")] {
        let mut daemon = start(a, password, tls);
        daemon.wait_for_log("going on without the fleet").unwrap();
        assert_says(&shown(a, &daemon), &[cause, "10.9.0.1:6380"]);
    }
    let daemons = [a, b].map(|it| start(it, "right", &own));
    a.cli(&["block", "add", SPAMMER]).unwrap();
    wait_for("the block", || Ok((!gets_through(b, SPAMMER)).then_some(()))).unwrap();
    assert_says(&shown(b, &daemons[1]), &["10.9.0.1:6380"]);
}

#[test]
fn a_mistyped_url_is_refused_without_its_password() {
    let lab = Lab::new().unwrap();
    for url in ["redis://:PW@", "redis://:PW/x@10.9.0.1", "http://u:PW@10.9.0.1", ":PW@10.9.0.1"] {
        let url = url.replace("PW", PASSWORD);
        let mut said = vec![refusal(&lab, &["run", "--redis", &url])];
        for config in ["redis = 'URL'", "redis = ['URL'", "redis = URL", "password = 'URL'"] {
            let path = lab.write("spit.toml", config.replace("URL", &url)).unwrap();
            said.push(refusal(&lab, &["check-config", path.to_str().unwrap()]));
        }
        assert!(said.iter().all(|it| !it.contains(PASSWORD)), "{said:#?}");
        assert_says(&said[0], &["not a Redis URL"]);
    }
}
